"""Prints formulas as NumPy code. An index variable is an array of positions, on an axis of its own."""

from __future__ import annotations

import keyword
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Subscript
from compartc._model.functions import FUNCTIONS, built_in
from compartc._model.notation import Precedence, decimal, whole_family
from compartc._model.system import Parameter, System
from compartc._model.templates import ARGUMENTS, UNDEFINED, template
from compartc._model.walk import nodes_through_formulas, unused_name

_COMPARISONS = {
    "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal", "==": "equal", "!=": "not_equal",
}  # fmt: skip
# Python's compiler recurses on a chain of operators.
_LONGEST_CHAIN = 30
Code = tuple[str, Precedence]


class Identifiers:
    """Chooses a Python identifier for each name of the model, unlike any other in the module."""

    def __init__(self, system: System, reserved: Collection[str]) -> None:
        self._reserved = {*reserved, *keyword.kwlist, "__debug__"}
        self._taken = self._reserved | set(system.family)
        self._identifiers = {name: name for name in system.family if self._is_usable(name)}

    def _is_usable(self, name: str) -> bool:
        return name.isidentifier() and name not in self._reserved and ex.canonical(name) == name

    def fresh(self, wanted: str) -> str:
        """Reserve and return an unused identifier that is as close to `wanted` as Python allows."""
        wanted = ex.canonical(wanted)
        if not wanted.isidentifier():
            wanted = "_" + re.sub(r"\W", "_", wanted, flags=re.ASCII)
        name = unused_name(f"{wanted}_" if wanted in self._taken else wanted, self._taken.__contains__)
        self._taken.add(name)
        return name

    def of(self, name: str) -> str:
        """Return the identifier of a compartment, parameter, `let` or output."""
        if name not in self._identifiers:
            self._identifiers[name] = self.fresh(name)
        return self._identifiers[name]

    def variable(self, binding: Binding) -> str:
        """Return the identifier of an index variable. One name over two indices has two identifiers."""
        key = " in ".join(binding)
        if key not in self._identifiers:
            self._identifiers[key] = self.fresh(binding.variable)
        return self._identifiers[key]


class NumPyPrinter:
    """Prints the formulas of one statement, and collects in `bindings` the index variables that they need.

    `data` holds the names of the module's array constants, and is added to. `scope` lists the variables that are
    bound already.
    """

    def __init__(
        self, system: System, names: Identifiers, data: dict[Expr, str], scope: Iterable[Binding] = ()
    ) -> None:
        self._system, self._names, self._data = system, names, data
        self._scope = dict(scope)
        self.bindings: dict[Binding, None] = {}

    def enter(self, domain: Domain) -> list[str]:
        """Bring the variables of `domain` into scope, and return their identifiers."""
        self._scope.update(domain.bindings)
        self.bindings.update(dict.fromkeys(domain.bindings))
        return [self._names.variable(binding) for binding in domain.bindings]

    def value(self, node: Expr, least: int = Precedence.IF) -> str:
        """Print `node`, in parentheses if its operator has a lower precedence than `least`."""
        code, binds = self._code(node)
        return f"({code})" if binds < least else code

    def condition(self, node: Expr) -> str:
        """Write a condition as code that gives True or False, and that raises an error where it is NaN."""
        return f"is_true({self.value(node)})" if self._may_be_nan(node) else self._boolean(node)

    def _may_be_nan(self, node: Expr) -> bool:
        """Whether a condition needs the slower code that passes NaN on, where NumPy would take it for False."""
        return any(map(_is_partial, nodes_through_formulas(self._system, node)))

    def _truth_value(self, node: ex.Compare | ex.Logic | ex.Not) -> str:
        """Write a condition as code that gives 1, 0 or NaN."""
        match node:
            case ex.Compare(operator, left, right):
                return f"compare(np.{_COMPARISONS[operator]}, {self.value(left)}, {self.value(right)})"
            case ex.Logic(connective, operands):
                return f"{'all' if connective == 'and' else 'any'}_of({', '.join(map(self.value, operands))})"
            case ex.Not(operand):
                return self._truth_value(ex.Compare("==", operand, ex.ZERO))

    def _boolean(self, node: Expr) -> str:
        """Print a condition that cannot be NaN as code that gives True or False."""
        match node:
            case ex.Compare(operator, left, right):
                return f"{self.value(left)} {operator} {self.value(right)}"
            case ex.Logic(connective, operands):
                parts = [f"({self._boolean(operand)})" for operand in operands]
                if len(parts) > _LONGEST_CHAIN:
                    return f"functools.reduce(np.logical_{connective}, [{', '.join(parts)}])"
                return (" & " if connective == "and" else " | ").join(parts)
            case ex.Not(operand):
                return f"np.logical_not({self._boolean(operand)})"
        return f"{self.value(node)} != 0"

    def positions(self, subscripts: Sequence[Subscript], sizes: Sequence[int] | None = None) -> list[str]:
        """Print each subscript. With `sizes` it is kept in range, as NumPy computes both branches of a choice."""
        written = []
        for axis, (variable, offset) in enumerate(subscripts):
            if variable is None:
                written.append(str(min(max(offset, 0), sizes[axis] - 1) if sizes else offset))
                continue
            name = self._names.variable(Binding(variable, self._scope[variable]))
            moved = f"shift({name}, {offset}, {self._scope[variable]!r})" if sizes else f"{name} + {offset}"
            written.append(moved.replace("+ -", "- ") if offset else name)
        return written

    def _at(self, array: str, subscripts: Sequence[Subscript], sizes: Sequence[int]) -> str:
        """Print the element of `array` at `subscripts`."""
        return f"{array}[{', '.join(self.positions(subscripts, sizes))}]" if subscripts else array

    def _code(self, node: Expr) -> Code:
        """Print `node`, and also return the precedence of its outermost operator."""
        match node:
            case ex.Number(value):
                written = decimal(value) or f"{value.numerator} / {value.denominator}"
                # Products of Python's integers can outgrow NumPy's.
                written += ".0" * (written.isdigit() and len(written) > 4)
                return written, Precedence.PRODUCT if "/" in written or value < 0 else Precedence.ATOM
            case ex.Negate(operand):
                return f"-{self.value(operand, Precedence.PRODUCT)}", Precedence.PRODUCT
            case ex.Add(terms):
                return self._sum(terms)
            case ex.Product(factors, divisors):
                return self._quotient(factors, divisors)
            case ex.Power(ex.Ref() | ex.Time() as base, ex.Number(value) as exponent) if value in (2, 3, 4):
                return f"{self.value(base)} ** {self.value(exponent, Precedence.ATOM)}", Precedence.POWER
            case ex.Compare() | ex.Logic() | ex.Not():
                if self._may_be_nan(node):
                    return self._truth_value(node), Precedence.ATOM
                return f"1.0 * ({self._boolean(node)})", Precedence.PRODUCT
            case ex.IndexValue(variable, index):
                name, first = self._names.variable(Binding(variable, index)), self._system.index[index].first
                return (f"{name} + {first}", Precedence.ADD) if first else (name, Precedence.ATOM)
            case ex.Label(index, position):
                return self._code(ex.number(self._system.index[index].first + position))
            case ex.FlowCount(kind, flows):
                return " + ".join(self._flowed(kind, flow) for flow in flows), Precedence.ADD
        return self._atom(node), Precedence.ATOM

    def _atom(self, node: Expr) -> str:
        """Print a node that becomes a name or a call, and so never needs parentheses."""
        match node:
            case ex.Pi():
                return "np.pi"
            case ex.Time():
                return "t"
            case ex.Ref(name, subscripts):
                return self._at(self._names.of(name), subscripts, self._system.shape(self._system.family[name].domain))
            case ex.Power(base, exponent):
                return f"np.float_power({self.value(base)}, {self.value(exponent)})"
            case ex.Call() if node == UNDEFINED:
                return "np.nan"
            case ex.Call(function, arguments):
                name, listed = built_in(function).numpy or function, ", ".join(map(self.value, arguments))
                return f"functools.reduce({name}, [{listed}])" if len(arguments) > 2 else f"{name}({listed})"
            case ex.If(condition, then, otherwise):
                if self._may_be_nan(condition):
                    return f"choose({self.value(condition)}, {self.value(then)}, {self.value(otherwise)})"
                return f"np.where({self._boolean(condition)}, {self.value(then)}, {self.value(otherwise)})"
            case ex.Sum():
                return self._total(node)
            case ex.Series(subscripts=subscripts):
                strata = self.positions(subscripts, node.coefficients.shape[2:])
                return f"series({', '.join([self.constant_name(node), self.lagged_time(node), *strata])})"
            case ex.Table(cells, subscripts):
                return self._at(self.constant_name(node), subscripts, cells.shape)
            case ex.Listed(items, subscript):
                return f"pick({self.positions([subscript])[0]}, [{', '.join(map(self.value, items))}])"
        raise TypeError(f"{type(node).__name__} is not an atom")

    def lagged_time(self, node: ex.Series) -> str:
        """Print the time at which a series reads its data."""
        return "t" if node.lag == ex.ZERO else f"round_time(t - {self.value(node.lag, Precedence.PRODUCT)})"

    def constant_name(self, node: ex.Series | ex.Table) -> str:
        """Return the name of the module's constant that holds the numbers of a table or a data series."""
        node = replace(node, subscripts=(), lag=ex.ZERO) if isinstance(node, ex.Series) else node
        if node not in self._data:
            self._data[node] = self._names.fresh(f"{type(node).__name__.upper()}_{len(self._data) + 1}")
        return self._data[node]

    def _sum(self, terms: Sequence[Expr]) -> Code:
        if len(terms) > _LONGEST_CHAIN:
            return f"sum([{', '.join(map(self.value, terms))}])", Precedence.ATOM
        code = self.value(terms[0])
        for term in terms[1:]:
            sign, size = ("-", term.operand) if isinstance(term, ex.Negate) else ("+", term)
            code += f" {sign} {self.value(size, Precedence.PRODUCT)}"
        return code, Precedence.ADD

    def _product(self, factors: Sequence[Expr]) -> str:
        if len(factors) > _LONGEST_CHAIN:
            return f"math.prod([{', '.join(map(self.value, factors))}])"
        return " * ".join(self.value(factor, Precedence.POWER) for factor in factors) or "1"

    def _quotient(self, factors: Sequence[Expr], divisors: Sequence[Expr]) -> Code:
        """Print a quotient. It calls `divide`, in which 0/0 is 0, unless the divisors are numbers other than 0."""
        if not divisors:
            return self._product(factors), Precedence.PRODUCT
        if all(isinstance(divisor, ex.Number) and float(divisor.value) for divisor in divisors):
            below = self._product(divisors)
            return f"{self._product(factors)} / {below if len(divisors) == 1 else f'({below})'}", Precedence.PRODUCT
        above, below = (self.value(side[0]) if len(side) == 1 else self._product(side) for side in (factors, divisors))
        return f"divide({above}, {below})", Precedence.ATOM

    def _total(self, node: ex.Sum) -> str:
        """Print a sum over index variables."""
        name = whole_family(node)
        if name and self._system.family[name].indices == tuple(index for _, index in node.domain.bindings):
            return f"{self._names.of(name)}.sum()"
        outer = dict(self._scope)
        variables = self.enter(node.domain)
        term = self.value(ex.If(node.domain.condition, node.body, ex.ZERO) if node.domain.condition else node.body)
        self._scope = outer
        return f"total({term}, {', '.join(variables)})"

    def _flowed(self, kind: str, flow: ex.FlowRef) -> str:
        """Print the incidence or the cumulative count of a flow, or of one of its members."""
        counts, sizes = f"{kind}[{flow.name!r}]", self._system.shape(self._system.flow[flow.name].domain)
        return self._at(counts, flow.subscripts, sizes) if flow.subscripts else counts + ".sum()" * bool(sizes)


def function_definitions() -> str:
    """Write the built-in functions that NumPy and SciPy lack, from their definitions."""
    sources = []
    for name, function in FUNCTIONS.items():
        if function.numpy is None and function.definition is not None:
            steps, result = template(function.definition)
            arguments = ARGUMENTS[: function.arity]
            local = tuple(Parameter(own, Domain()) for own in (*arguments, *dict(steps)))
            system = System(name, (), (), parameters=local)
            write = NumPyPrinter(system, Identifiers(system, ()), {}).value
            lines = [f"def {name}({', '.join(arguments)}):", f'"""The function `{name}` as compartc defines it."""']
            lines += [*(f"{step} = {write(formula)}" for step, formula in steps), f"return {write(result)}"]
            sources.append("\n\n" + "\n    ".join(lines) + "\n")
    return "".join(sources)


def _is_partial(node: Expr) -> bool:
    """Whether an operation gives NaN for some finite operands."""
    match node:
        case ex.Call(name):
            function = built_in(name)
            return function.domain != (-math.inf, math.inf) or function.numpy is None
        case ex.Power(_, exponent):
            return not (isinstance(exponent, ex.Number) and exponent.value.denominator == 1)
    return isinstance(node, ex.Series)

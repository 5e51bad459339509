"""Converts libSBML's MathML trees to formulas. Function definitions are inlined where they are called."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple, Protocol
from xml.etree.ElementTree import tostring

from compartc._base import limits
from compartc._base.errors import SpecError
from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr
from compartc._model.functions import FUNCTIONS
from compartc._model.templates import UNDEFINED
from compartc._sbml.annotation import external_definition
from compartc._sbml.arithmetic import Arithmetic, constant_value, negated
from compartc._sbml.document import Document, Element, child_nodes
from compartc._sbml.export.mathml import RELATIONS, defined_operations, function_lambda

# The value that SBML Level 3 fixes.
_AVOGADRO = ex.Number(Fraction("6.02214179e23"))
# Longer piecewise formulas are halved, to stay inside the limit on nesting.
_LONGEST_CHAIN = 24

_RECIPROCAL = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
# The formulas for these operators hold this many copies of each operand.
_COPIES = {"rem": 3, "quotient": 3}


class IdResolver(Protocol):
    """Gives the formula for an id, and for its `rateOf`. `where` is the element to point at in an error."""

    def value(self, sid: str, where: Element) -> Expr: ...

    def rate(self, sid: str, where: Element) -> Expr: ...


class _Argument(NamedTuple):
    """The value of a function's argument or of a local parameter, and the number of nodes that each use of it adds."""

    formula: Expr
    size: int = 1


class _Scope(NamedTuple):
    """The context of a MathML node: its element, the local names, the functions being inlined, and the
    nesting depth.
    """

    where: Element
    bound: Mapping[str, _Argument]
    calls: tuple[str, ...] = ()
    depth: int = 0


class MathReader:
    """Reads the math of one document, and limits the total size of the formulas that inlining produces."""

    def __init__(self, document: Document, symbols: IdResolver, arithmetic: Arithmetic) -> None:
        self._document, self._symbols, self._arithmetic = document, symbols, arithmetic
        self._kinds = {
            code: name.split("_", 2)[-1].lower()
            for name, code in vars(document.libsbml).items()
            if name.startswith("AST_")
        }
        self._kinds[document.libsbml.AST_FUNCTION_RATE_OF] = "rateOf"
        self._kinds[document.libsbml.AST_REAL_E] = "scientific"
        self._kinds[document.libsbml.AST_CSYMBOL_FUNCTION] = "csymbol"
        self._constants: dict[str, Expr] = {
            "time": ex.Time(), "avogadro": _AVOGADRO, "pi": ex.Pi(), "e": ex.Call("exp", (ONE,)),
            "true": ONE, "false": ZERO,
        }  # fmt: skip
        self._functions = {f.getId(): f for f in document.model.getListOfFunctionDefinitions()}
        self._random_functions: set[str] = set()
        # These count the nodes produced and the nodes visited. An unused argument is visited but produces none.
        self._size = self._steps = 0

    def read(self, element: Element, local: Mapping[str, Expr] | None = None) -> Expr:
        """Return the formula of an element that has math. Names in `local` hide the model's ids."""
        bound = {sid: _Argument(formula) for sid, formula in (local or {}).items()}
        return self._formula(element.getMath(), _Scope(element, bound))

    def number(self, value: float, where: Element) -> Expr:
        """Return a number as a formula. NaN and infinity are refused."""
        if not math.isfinite(value):
            shown = "NaN" if math.isnan(value) else "INF"
            raise self._document.unsupported(where, "values that are not finite", f"this one is {shown}")
        return ex.number(value)

    def _formula(self, node: Element, scope: _Scope) -> Expr:
        kind = self._kinds.get(node.getType(), "unknown")
        scope = scope._replace(depth=scope.depth + 1)
        self._count_nodes(1, scope)
        if kind in self._constants:
            return self._constants[kind]
        match kind:
            case "integer":
                return ex.number(node.getInteger())
            case "real":
                return self.number(node.getReal(), scope.where)
            case "scientific":
                return self.number(_scientific(node), scope.where)
            case "rational":
                return self._arithmetic.product([ex.number(node.getNumerator())], [ex.number(node.getDenominator())])
            case "name":
                return self._name(node.getName(), scope)
            case "function":
                return self._call(node, scope)
            case "rateOf":
                return self._rate(node, scope)
            case "piecewise":
                return self._piecewise(child_nodes(node), scope)
        before = self._size
        operands = [self._formula(child, scope) for child in _operands(node, kind)]
        copies = 2 if kind in RELATIONS and len(operands) > 2 else _COPIES.get(kind, 1)
        self._count_nodes((copies - 1) * (self._size - before), scope)
        if (formula := self._operation(kind, operands)) is None:
            raise self._unknown_operator(kind, node, scope)
        return formula

    def _count_nodes(self, nodes: int, scope: _Scope) -> None:
        """Add `nodes` to the size of the formulas so far, and raise if they are too large or too deep."""
        self._size += nodes
        self._steps += 1
        if scope.depth > limits.NESTING:
            detail = f"this one is nested more than {limits.NESTING} deep"
        elif max(self._size, self._steps) > limits.EXPANDED_NODES:
            detail = f"with its functions written out, the model has over {limits.EXPANDED_NODES:,} terms"
        else:
            return
        raise self._document.unsupported(scope.where, "formulas this large", detail)

    def _unknown_operator(self, kind: str, node: Element, scope: _Scope) -> SpecError:
        if kind == "delay":
            return self._document.unsupported(scope.where, "delays", "this formula calls `delay`")
        message = f"`{node.getName() or kind}` with {node.getNumChildren()} arguments is not SBML's MathML"
        return self._document.invalid(scope.where, message)

    def _name(self, sid: str, scope: _Scope) -> Expr:
        if sid not in scope.bound:
            return self._symbols.value(sid, scope.where)
        self._count_nodes(scope.bound[sid].size, scope)
        return scope.bound[sid].formula

    def _call(self, node: Element, scope: _Scope) -> Expr:
        """Return the body of the function that `node` calls, with its arguments filled in."""
        name = node.getName()
        function = self._functions.get(name)
        if function is not None and _is_rate_of(function):
            return self._rate(node, scope)
        if function is None or function.getBody() is None:
            raise self._document.invalid(scope.where, f"the function `{name}` is not defined")
        self._check_annotation(function, scope)
        if name in scope.calls:
            raise self._document.invalid(function, f"the function `{name}` calls itself")
        names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(names) != node.getNumChildren():
            message = f"`{name}` takes {len(names)} arguments, and is given {node.getNumChildren()}"
            raise self._document.invalid(scope.where, message)
        bound = {}
        for argument, child in zip(names, child_nodes(node), strict=True):
            before = self._size
            bound[argument] = _Argument(self._formula(child, scope), self._size - before)
            # An argument's size is counted at each place where the body uses it, and not here.
            self._size = before
        if operation := self._exported_operations.get(self._text(function.getMath())):
            inner = _Scope(scope.where, bound)
            return operation(*(self._name(argument, inner) for argument in names))
        return self._formula(function.getBody(), _Scope(scope.where, bound, (*scope.calls, name), scope.depth))

    def _check_annotation(self, function: Element, scope: _Scope) -> None:
        """Refuse, or warn of, a function whose annotation says that its body is only a placeholder."""
        name, body = function.getId(), function.getBody()
        has_no_value = body.isReal() and math.isnan(body.getReal())
        distribution, symbol = (external_definition(function, kind) for kind in ("distribution", "symbols"))
        if has_no_value and distribution is not None:
            raise self._document.unsupported(scope.where, "random draws", f"`{name}` draws from {distribution}")
        if has_no_value and symbol is not None:
            raise self._document.unsupported(scope.where, "external functions", f"`{name}` stands for {symbol}")
        if distribution is not None and name not in self._random_functions:
            self._random_functions.add(name)
            message = f"`{name}` stands for a random draw from {distribution}, but its formula is used instead"
            hint = "COPASI writes the mean there; to draw a parameter for each run, use `simulate --samples`"
            self._document.warn("W601", function, message, hint)

    @cached_property
    def _exported_operations(self) -> dict[str, Callable[..., Expr]]:
        """The operations that the export writes as function definitions, keyed by the text of each definition."""
        read, operations = self._document.libsbml.readMathMLFromString, defined_operations()
        operations["ratio"] = lambda above, below: self._arithmetic.product([above], [below])
        known = {self._text(read(tostring(function_lambda(name), "unicode"))): o for name, o in operations.items()}
        # Earlier releases wrote `mod` without its allowance for rounding.
        return known | {"lambda(a, b, a - b * floor(a / b))": operations["mod"]}

    def _text(self, node: Element) -> str:
        return str(self._document.libsbml.formulaToL3String(node))

    def _rate(self, node: Element, scope: _Scope) -> Expr:
        """Return the formula for a call of `rateOf`. The rate of a local parameter is 0."""
        names = [child.getName() for child in child_nodes(node) if self._kinds.get(child.getType()) == "name"]
        if len(names) != 1 or node.getNumChildren() != 1:
            raise self._document.invalid(scope.where, "`rateOf` takes one id")
        if names[0] not in scope.bound:
            return self._symbols.rate(names[0], scope.where)
        if scope.calls:
            detail = f"`{scope.calls[-1]}` calls `rateOf`"
            raise self._document.unsupported(scope.where, "rates of a function's arguments", detail)
        return ZERO

    def _piecewise(self, children: list[Element], scope: _Scope) -> Expr:
        def branch(node: Element) -> Expr:
            finite = not node.isReal() or math.isfinite(node.getReal())
            return self._formula(node, scope) if finite else UNDEFINED

        before = self._size
        pairs = zip(children[::2], children[1::2], strict=False)
        pieces = [(self._formula(condition, scope), branch(value)) for value, condition in pairs]
        self._count_nodes((len(pieces) // _LONGEST_CHAIN).bit_length() * (self._size - before) // 2, scope)
        return _nested_choice(pieces, branch(children[-1]) if len(children) % 2 else UNDEFINED)

    def _operation(self, kind: str, operands: list[Expr]) -> Expr | None:
        """Return the formula for a MathML operator, or None if there is none with this name and number of operands."""
        product, add = self._arithmetic.product, self._arithmetic.add
        match kind, operands:
            case "plus", _:
                return add(operands)
            case "times", _:
                return product(operands)
            case "minus", [x]:
                return negated(x)
            case "minus", [x, y]:
                return add([x, negated(y)])
            case "divide", [x, y]:
                return product([x], [y])
            case "power", [x, y]:
                return ex.Power(x, y)
            case "root", [degree, x]:
                return ex.Call("sqrt", (x,)) if constant_value(degree) == 2 else ex.Power(x, product([], [degree]))
            case "log", [base, x] if constant_value(base) == 10:
                return ex.Call("log10", (x,))
            case "log", [base, x]:
                return product([ex.Call("log", (x,))], [ex.Call("log", (base,))])
            case "min" | "max", [x]:
                return x
            case "quotient", [x, y]:
                return _odd_extension(product([x], [y]), lambda value: ex.Call("floor", (value,)))
            case "rem", [x, y]:
                return _odd_extension(x, lambda value: ex.Call("mod", (value, ex.Call("abs", (y,)))))
            case "delay", [x, lag] if constant_value(lag) == 0:
                return x
            case _, [x] if kind in _RECIPROCAL:
                return product([], [ex.Call(_RECIPROCAL[kind], (x,))])
            case _, [x] if kind.removeprefix("arc") in _RECIPROCAL:
                return ex.Call("a" + _RECIPROCAL[kind.removeprefix("arc")], (product([], [x]),))
        for name, function in FUNCTIONS.items():
            if function.mathml == kind and function.accepts(len(operands)):
                return ex.Call(name, tuple(operands))
        return _logic(kind, operands)


def _is_rate_of(function: Element) -> bool:
    """Say whether this is the function that COPASI and libSBML write for `rateOf` before Level 3 Version 2."""
    return (external_definition(function, "symbols") or "").endswith("/wiki/Derivative")


def _scientific(node: Element) -> float:
    """Return the value of a number in e-notation. It is parsed as text, because libSBML would round it twice."""
    mantissa, _, exponent = repr(node.getMantissa()).partition("e")
    finite = math.isfinite(node.getMantissa())
    return float(f"{mantissa}e{int(exponent or 0) + node.getExponent()}" if finite else mantissa)


def _operands(node: Element, kind: str) -> list[Element]:
    """Return an operator's operands. libSBML nests a long sum or product pair by pair, so those are flattened."""
    if kind not in ("plus", "times"):
        return child_nodes(node)
    operands, pending = [], [node]
    while pending:
        part = pending.pop()
        if part.getType() == node.getType():
            pending += reversed(child_nodes(part))
        else:
            operands.append(part)
    return operands


def _odd_extension(x: Expr, of_magnitude: Callable[[Expr], Expr]) -> Expr:
    """Return `f(x)` for x >= 0 and `-f(-x)` otherwise, where f is `of_magnitude`.

    MathML's quotient and remainder round towards 0, whereas `floor` and `mod` round down.
    """
    return ex.If(ex.Compare("<", x, ZERO), negated(of_magnitude(negated(x))), of_magnitude(x))


def _logic(kind: str, operands: list[Expr]) -> Expr | None:
    """Return the formula for a logical operator or a relation, or None if `kind` is neither."""
    match kind, operands:
        case "and", _:
            return _connective("and", operands)
        case "or", _:
            return _connective("or", operands)
        case "xor", _:
            count = ex.add(*(ex.If(operand, ONE, ZERO) for operand in operands))
            return ex.Compare("==", ex.Call("mod", (count, ex.number(2))), ONE)
        case "not", [x]:
            return ex.Not(x)
        case "implies", [x, y]:
            return _connective("or", [ex.Not(x), y])
        case _, [_, _, *others] if kind in RELATIONS and not (others and kind == "neq"):
            return _connective("and", [ex.Compare(RELATIONS[kind], x, y) for x, y in pairwise(operands)])
    return None


def _connective(operator: Literal["and", "or"], operands: Sequence[Expr]) -> Expr:
    """Join any number of operands with `and` or `or`, so that the result is always 0 or 1."""
    if len(operands) > 1:
        return ex.Logic(operator, tuple(operands))
    if not operands:
        return ONE if operator == "and" else ZERO
    is_truth = isinstance(operands[0], ex.Compare | ex.Logic | ex.Not)
    return operands[0] if is_truth else ex.Compare("!=", operands[0], ZERO)


def _any_of(conditions: Sequence[Expr]) -> Expr:
    """Return the disjunction of `conditions`. If they are `x < a`, `x < b` and so on, the widest is enough."""
    tests = [test for test in conditions if isinstance(test, ex.Compare)]
    bounds = [bound for test in tests if (bound := constant_value(test.right)) is not None]
    alike = {(test.operator, test.left) for test in tests}
    if len(bounds) == len(conditions) and len(alike) == 1 and tests[0].operator in ("<", "<="):
        return tests[bounds.index(max(bounds))]
    return _connective("or", conditions)


def _nested_choice(pieces: Sequence[tuple[Expr, Expr]], otherwise: Expr) -> Expr:
    """Return a formula for the value of the first (condition, value) piece whose condition holds."""
    if len(pieces) > _LONGEST_CHAIN:
        first, second = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        in_first = _any_of([condition for condition, _ in first])
        return ex.If(in_first, _nested_choice(first[:-1], first[-1][1]), _nested_choice(second, otherwise))
    for condition, value in reversed(pieces):
        otherwise = ex.If(condition, value, otherwise)
    return otherwise

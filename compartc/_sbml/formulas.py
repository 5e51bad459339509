"""MathML, as libSBML's trees, to formulas. Function definitions are written out where they are called."""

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
from compartc._sbml.arithmetic import Arithmetic, literal, negated
from compartc._sbml.document import Document, Element, child_nodes
from compartc._sbml.export.mathml import RELATIONS, defined_operations, function_lambda

# The value that SBML Level 3 fixes.
_AVOGADRO = ex.Number(Fraction("6.02214179e23"))
# Longer piecewise formulas are halved, to stay inside the limit on nesting.
_LONGEST_CHAIN = 24

_RECIPROCAL = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
# How often the translation repeats each operand.
_COPIES = {"rem": 3, "quotient": 3}


class Symbols(Protocol):
    def value(self, sid: str, where: Element) -> Expr: ...

    def rate(self, sid: str, where: Element) -> Expr: ...


class _Bound(NamedTuple):
    """An argument of a function or a local parameter, and the nodes that each use of it adds."""

    formula: Expr
    size: int = 1


class _Scope(NamedTuple):
    where: Element
    bound: Mapping[str, _Bound]
    calls: tuple[str, ...] = ()
    depth: int = 0


class Formulas:
    def __init__(self, document: Document, symbols: Symbols, arithmetic: Arithmetic) -> None:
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
        # Nodes in the formulas so far, and steps taken, which an unused argument adds to all the same.
        self._size = self._steps = 0

    def of(self, element: Element, local: Mapping[str, Expr] | None = None) -> Expr:
        """The formula of an element that has math. `local` hides the model's ids."""
        bound = {sid: _Bound(formula) for sid, formula in (local or {}).items()}
        return self._formula(element.getMath(), _Scope(element, bound))

    def number(self, value: float, where: Element) -> Expr:
        if not math.isfinite(value):
            shown = "NaN" if math.isnan(value) else "INF"
            raise self._document.uncovered(where, "values that are not finite", f"this one is {shown}")
        return ex.number(value)

    def _formula(self, node: Element, scope: _Scope) -> Expr:
        kind = self._kinds.get(node.getType(), "unknown")
        scope = scope._replace(depth=scope.depth + 1)
        self._grow(1, scope)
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
        self._grow((copies - 1) * (self._size - before), scope)
        if (formula := self._operation(kind, operands)) is None:
            raise self._refusal(kind, node, scope)
        return formula

    def _grow(self, nodes: int, scope: _Scope) -> None:
        self._size += nodes
        self._steps += 1
        if scope.depth > limits.NESTING:
            detail = f"this one is nested more than {limits.NESTING} deep"
        elif max(self._size, self._steps) > limits.EXPANDED_NODES:
            detail = f"with its functions written out, the model has over {limits.EXPANDED_NODES:,} terms"
        else:
            return
        raise self._document.uncovered(scope.where, "formulas this large", detail)

    def _refusal(self, kind: str, node: Element, scope: _Scope) -> SpecError:
        if kind == "delay":
            return self._document.uncovered(scope.where, "delays", "this formula calls `delay`")
        message = f"`{node.getName() or kind}` with {node.getNumChildren()} arguments is not SBML's MathML"
        return self._document.invalid(scope.where, message)

    def _name(self, sid: str, scope: _Scope) -> Expr:
        if sid not in scope.bound:
            return self._symbols.value(sid, scope.where)
        self._grow(scope.bound[sid].size, scope)
        return scope.bound[sid].formula

    def _call(self, node: Element, scope: _Scope) -> Expr:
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
            bound[argument] = _Bound(self._formula(child, scope), self._size - before)
            # An argument counts where the body uses it.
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
            raise self._document.uncovered(scope.where, "random draws", f"`{name}` draws from {distribution}")
        if has_no_value and symbol is not None:
            raise self._document.uncovered(scope.where, "external functions", f"`{name}` stands for {symbol}")
        if distribution is not None and name not in self._random_functions:
            self._random_functions.add(name)
            message = f"`{name}` stands for a random draw from {distribution}, but its formula is used instead"
            hint = "COPASI writes the mean there; to draw a parameter for each run, use `simulate --samples`"
            self._document.warn("W601", function, message, hint)

    @cached_property
    def _exported_operations(self) -> dict[str, Callable[..., Expr]]:
        """The operations that the export writes as function definitions, by the text of each definition."""
        read, operations = self._document.libsbml.readMathMLFromString, defined_operations()
        operations["ratio"] = lambda above, below: self._arithmetic.product([above], [below])
        known = {self._text(read(tostring(function_lambda(name), "unicode"))): o for name, o in operations.items()}
        # Earlier releases wrote `mod` without its allowance for rounding.
        return known | {"lambda(a, b, a - b * floor(a / b))": operations["mod"]}

    def _text(self, node: Element) -> str:
        return str(self._document.libsbml.formulaToL3String(node))

    def _rate(self, node: Element, scope: _Scope) -> Expr:
        names = [child.getName() for child in child_nodes(node) if self._kinds.get(child.getType()) == "name"]
        if len(names) != 1 or node.getNumChildren() != 1:
            raise self._document.invalid(scope.where, "`rateOf` takes one id")
        if names[0] not in scope.bound:
            return self._symbols.rate(names[0], scope.where)
        if scope.calls:
            detail = f"`{scope.calls[-1]}` calls `rateOf`"
            raise self._document.uncovered(scope.where, "rates of a function's arguments", detail)
        return ZERO

    def _piecewise(self, children: list[Element], scope: _Scope) -> Expr:
        def branch(node: Element) -> Expr:
            finite = not node.isReal() or math.isfinite(node.getReal())
            return self._formula(node, scope) if finite else UNDEFINED

        before = self._size
        pairs = zip(children[::2], children[1::2], strict=False)
        pieces = [(self._formula(condition, scope), branch(value)) for value, condition in pairs]
        self._grow((len(pieces) // _LONGEST_CHAIN).bit_length() * (self._size - before) // 2, scope)
        return _choice(pieces, branch(children[-1]) if len(children) % 2 else UNDEFINED)

    def _operation(self, kind: str, operands: list[Expr]) -> Expr | None:
        product, total = self._arithmetic.product, self._arithmetic.total
        match kind, operands:
            case "plus", _:
                return total(operands)
            case "times", _:
                return product(operands)
            case "minus", [x]:
                return negated(x)
            case "minus", [x, y]:
                return total([x, negated(y)])
            case "divide", [x, y]:
                return product([x], [y])
            case "power", [x, y]:
                return ex.Power(x, y)
            case "root", [degree, x]:
                return ex.Call("sqrt", (x,)) if literal(degree) == 2 else ex.Power(x, product([], [degree]))
            case "log", [base, x] if literal(base) == 10:
                return ex.Call("log10", (x,))
            case "log", [base, x]:
                return product([ex.Call("log", (x,))], [ex.Call("log", (base,))])
            case "min" | "max", [x]:
                return x
            case "quotient", [x, y]:
                return _odd(product([x], [y]), lambda value: ex.Call("floor", (value,)))
            case "rem", [x, y]:
                return _odd(x, lambda value: ex.Call("mod", (value, ex.Call("abs", (y,)))))
            case "delay", [x, lag] if literal(lag) == 0:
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
    """Read as decimal text, since libSBML's own product of mantissa and power is rounded twice."""
    mantissa, _, exponent = repr(node.getMantissa()).partition("e")
    finite = math.isfinite(node.getMantissa())
    return float(f"{mantissa}e{int(exponent or 0) + node.getExponent()}" if finite else mantissa)


def _operands(node: Element, kind: str) -> list[Element]:
    """libSBML holds a long sum or product as a tree that is as deep as it is long."""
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


def _odd(x: Expr, of_size: Callable[[Expr], Expr]) -> Expr:
    """MathML's quotient and remainder round towards 0, where `floor` and `mod` round down."""
    return ex.If(ex.Compare("<", x, ZERO), negated(of_size(negated(x))), of_size(x))


def _logic(kind: str, operands: list[Expr]) -> Expr | None:
    match kind, operands:
        case "and", _:
            return _joined("and", operands)
        case "or", _:
            return _joined("or", operands)
        case "xor", _:
            count = ex.add(*(ex.If(operand, ONE, ZERO) for operand in operands))
            return ex.Compare("==", ex.Call("mod", (count, ex.number(2))), ONE)
        case "not", [x]:
            return ex.Not(x)
        case "implies", [x, y]:
            return _joined("or", [ex.Not(x), y])
        case _, [_, _, *others] if kind in RELATIONS and not (others and kind == "neq"):
            return _joined("and", [ex.Compare(RELATIONS[kind], x, y) for x, y in pairwise(operands)])
    return None


def _joined(operator: Literal["and", "or"], operands: Sequence[Expr]) -> Expr:
    if len(operands) > 1:
        return ex.Logic(operator, tuple(operands))
    if not operands:
        return ONE if operator == "and" else ZERO
    is_truth = isinstance(operands[0], ex.Compare | ex.Logic | ex.Not)
    return operands[0] if is_truth else ex.Compare("!=", operands[0], ZERO)


def _any(conditions: Sequence[Expr]) -> Expr:
    """Where the conditions are `x < a`, `x < b` and so on, as in a table, the widest stands for all."""
    tests = [test for test in conditions if isinstance(test, ex.Compare)]
    bounds = [bound for test in tests if (bound := literal(test.right)) is not None]
    alike = {(test.operator, test.left) for test in tests}
    if len(bounds) == len(conditions) and len(alike) == 1 and tests[0].operator in ("<", "<="):
        return tests[bounds.index(max(bounds))]
    return _joined("or", conditions)


def _choice(pieces: Sequence[tuple[Expr, Expr]], otherwise: Expr) -> Expr:
    """The value of the first piece whose condition holds."""
    if len(pieces) > _LONGEST_CHAIN:
        first, second = pieces[: len(pieces) // 2], pieces[len(pieces) // 2 :]
        in_first = _any([condition for condition, _ in first])
        return ex.If(in_first, _choice(first[:-1], first[-1][1]), _choice(second, otherwise))
    for condition, value in reversed(pieces):
        otherwise = ex.If(condition, value, otherwise)
    return otherwise

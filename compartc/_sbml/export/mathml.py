"""Writes scalar formulas as content MathML."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Literal, cast
from xml.etree.ElementTree import Element

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.functions import FUNCTIONS, built_in
from compartc._model.notation import decimal
from compartc._model.templates import ARGUMENTS, UNDEFINED
from compartc._sbml.arithmetic import constant_value
from compartc._sbml.export.ids import Ids
from compartc._sbml.export.xml import element, text_element

_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
RELATIONS: dict[str, Literal["<", "<=", ">", ">=", "==", "!="]] = {
    "lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!=",
}  # fmt: skip
# The operand that MathML's roots and logarithms have besides their argument.
_QUALIFIERS = {"root": ("degree", 2), "log": ("logbase", 10)}
# The function definition for a quotient in which 0/0 is 0.
_RATIO = "ratio"
_RELATIONS = {ours: theirs for theirs, ours in RELATIONS.items()}


class MathML:
    """Writes formulas. `symbol` gives the id for a name, a series or a count of what has flowed.

    What MathML lacks becomes a call of a function definition, whose id comes from `ids`. Without `ids` it is
    written out in place.
    """

    def __init__(self, ids: Ids | None, symbol: Callable[[Ref | ex.Series | ex.FlowCount], str]) -> None:
        self._ids, self._symbol = ids, symbol
        self._defined: dict[str, str] = {}

    def number(self, formula: Expr) -> Element:
        """Return the `<math>` element for a formula whose value is a number."""
        return element("math", self._number(formula), xmlns=_NAMESPACE)

    def truth(self, formula: Expr) -> Element:
        """Return the `<math>` element for a condition."""
        return element("math", self._truth(formula), xmlns=_NAMESPACE)

    def total(self, sids: Sequence[str]) -> Element:
        """Return the `<math>` element for the sum of these ids."""
        terms = [text_element("ci", sid) for sid in sids]
        return element("math", _apply("plus", *terms) if len(terms) > 1 else terms[0], xmlns=_NAMESPACE)

    def definitions(self) -> list[Element]:
        """Return the function definitions that the formulas so far have called."""
        return [element("functionDefinition", function_lambda(name), id=sid) for name, sid in self._defined.items()]

    def _number(self, node: Expr) -> Element:
        write = self._number
        match node:
            case ex.Number(value):
                return _cn(value)
            case ex.Pi():
                return element("pi")
            case ex.Time():
                return text_element(
                    "csymbol", "time", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"
                )
            case Ref() | ex.Series() | ex.FlowCount():
                return text_element("ci", self._symbol(node))
            case ex.Negate(operand):
                return _apply("minus", write(operand))
            case ex.Add((left, ex.Negate(right))):
                return _apply("minus", write(left), write(right))
            case ex.Add(terms):
                return _apply("plus", *map(write, terms))
            case ex.Product(factors, divisors):
                return self._product(factors, divisors)
            case ex.Power(base, exponent):
                return _apply("power", write(base), write(exponent))
            case ex.Call():
                return self._call(node)
            case ex.If():
                return self._choice(node)
        assert isinstance(node, ex.Compare | ex.Logic | ex.Not), "the model is expanded"
        return self._choice(ex.If(node, ONE, ZERO))

    def _truth(self, node: Expr) -> Element:
        """Write a condition. A number is compared with 0, because few tools accept one as a condition by itself."""
        match node:
            case ex.Compare(operator, left, right):
                return _apply(_RELATIONS[operator], self._number(left), self._number(right))
            case ex.Logic(connective, operands):
                return _apply(connective, *map(self._truth, operands))
            case ex.Not(operand):
                return _apply("not", self._truth(operand))
        return _apply("neq", self._number(node), _cn(0))

    def _choice(self, node: Expr) -> Element:
        pieces = []
        while isinstance(node, ex.If):
            pieces.append((self._number(node.then), self._truth(node.condition)))
            node = node.otherwise
        return _piecewise(pieces, self._number(node))

    def _product(self, factors: tuple[Expr, ...], divisors: tuple[Expr, ...]) -> Element:
        """Write a product. A quotient that could be 0/0 is written so that it gives 0 there, as in a spec."""

        def times(parts: tuple[Expr, ...]) -> Element:
            return _apply("times", *map(self._number, parts)) if len(parts) > 1 else self._number(parts[0])

        above = times(factors or (ONE,))
        if not divisors:
            return above
        # 0/0 is 0 in a spec and undefined in SBML.
        if all(map(constant_value, factors)) or all(map(constant_value, divisors)):
            return _apply("divide", above, times(divisors))
        if self._ids is None:
            empty = _apply("and", _apply("eq", times(factors), _cn(0)), _apply("eq", times(divisors), _cn(0)))
            return _piecewise([(_cn(0), empty)], _apply("divide", above, times(divisors)))
        return self._defined_call(self._ids, _RATIO, above, times(divisors))

    def _call(self, node: ex.Call) -> Element:
        function = built_in(node.function)
        if node == UNDEFINED and self._ids is None:
            return element("notanumber")
        if function.mathml is None and self._ids is None:
            return self._number(function.expand(node.arguments))
        arguments = list(map(self._number, node.arguments))
        if function.mathml is None:
            assert self._ids is not None
            return self._defined_call(self._ids, node.function, *arguments)
        if function.mathml_caveat and not all(map(_is_count, node.arguments)):
            message = f"other tools may give another value for `{node.function}`: {function.mathml_caveat}"
            warn("W603", message, node.span, "compare their result with that of `compartc simulate`")
        if qualifier := _QUALIFIERS.get(function.mathml):
            arguments.insert(0, element(qualifier[0], _cn(qualifier[1])))
        return _apply(function.mathml, *arguments)

    def _defined_call(self, ids: Ids, name: str, *arguments: Element) -> Element:
        """Write a call of the function definition for `name`, and record that the file needs that definition."""
        if name not in self._defined:
            # `mod` and the like are operators in the formula syntax of some tools.
            self._defined[name] = ids.fresh(name if name == _RATIO else f"{name}_function")
        return element("apply", text_element("ci", self._defined[name]), *arguments)


def defined_operations() -> dict[str, Callable[..., Expr]]:
    """Return a constructor for each operation that is exported as a function definition, by its name."""

    def call(name: str) -> Callable[..., Expr]:
        return lambda *arguments: ex.Call(name, arguments)

    calls = {name: call(name) for name, function in FUNCTIONS.items() if function.mathml is None}
    return {_RATIO: lambda above, below: ex.Product((above,), (below,)), **calls}


def function_lambda(name: str) -> Element:
    """Write the definition of one of `defined_operations`. The importer recognises the operation by it."""
    arguments = ("a", "b") if name == _RATIO else ARGUMENTS[: built_in(name).arity]
    formula = defined_operations()[name](*map(Ref, arguments))
    body = MathML(None, lambda ref: cast(Ref, ref).name)._number(formula)
    variables = (element("bvar", text_element("ci", argument)) for argument in arguments)
    return element("math", element("lambda", *variables, body), xmlns=_NAMESPACE)


def _is_count(node: Expr) -> bool:
    return isinstance(node, ex.Number) and node.value.denominator == 1


def _apply(operator: str, *operands: Element) -> Element:
    return element("apply", element(operator), *operands)


def _piecewise(pieces: list[tuple[Element, Element]], otherwise: Element) -> Element:
    return element("piecewise", *(element("piece", *piece) for piece in pieces), element("otherwise", otherwise))


def _cn(value: Fraction | int) -> Element:
    """Write an exact number: in decimal digits if it has finitely many, and otherwise as a quotient."""
    if (written := decimal(Fraction(value))) is None:
        return _apply("divide", _cn(value.numerator), _cn(value.denominator))
    mantissa, _, exponent = written.partition("e")
    if not exponent:
        return text_element("cn", written)
    number = text_element("cn", mantissa, type="e-notation")
    number.append(element("sep"))
    number[0].tail = exponent
    return number

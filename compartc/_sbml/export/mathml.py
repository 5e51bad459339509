"""Scalar formulas as content MathML."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from xml.etree.ElementTree import Element

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.notation import decimal
from compartc._sbml.arithmetic import literal
from compartc._sbml.export.ids import Ids
from compartc._sbml.export.xml import element, holding
from compartc._sbml.formulas import RELATIONS, SAME_FUNCTION

_NAMESPACE = "http://www.w3.org/1998/Math/MathML"
_FUNCTIONS = {ours: theirs for theirs, ours in SAME_FUNCTION.items()} | {"min": "min", "max": "max"}
_RELATIONS = {ours: theirs for theirs, ours in RELATIONS.items()}


class MathML:
    """`symbol` gives the id for a name, a series or a count of what has flowed."""

    def __init__(self, ids: Ids, symbol: Callable[[Ref | ex.Series | ex.Flowed], str]) -> None:
        self._ids, self._symbol = ids, symbol
        self._defined: dict[str, str] = {}

    def number(self, formula: Expr) -> Element:
        return element("math", self._number(formula), xmlns=_NAMESPACE)

    def truth(self, formula: Expr) -> Element:
        return element("math", self._truth(formula), xmlns=_NAMESPACE)

    def total(self, sids: Sequence[str]) -> Element:
        terms = [holding("ci", sid) for sid in sids]
        return element("math", _apply("plus", *terms) if len(terms) > 1 else terms[0], xmlns=_NAMESPACE)

    def definitions(self) -> list[Element]:
        """The functions that the formulas so far have called. Import knows them by their bodies."""

        def a() -> Element:
            return holding("ci", "a")

        def b() -> Element:
            return holding("ci", "b")

        empty = _apply("and", _apply("eq", a(), _cn(0)), _apply("eq", b(), _cn(0)))
        bodies = {
            "ratio": _piecewise([(_cn(0), empty)], _apply("divide", a(), b())),
            "modulo": _apply("minus", a(), _apply("times", b(), _apply("floor", _apply("divide", a(), b())))),
        }
        lambdas = {
            sid: element("lambda", element("bvar", a()), element("bvar", b()), bodies[name])
            for name, sid in self._defined.items()
        }
        return [
            element("functionDefinition", element("math", body, xmlns=_NAMESPACE), id=sid)
            for sid, body in lambdas.items()
        ]

    def _number(self, node: Expr) -> Element:
        write = self._number
        match node:
            case ex.Number(value):
                return _cn(value)
            case ex.Pi():
                return element("pi")
            case ex.Time():
                return holding(
                    "csymbol", "time", encoding="text", definitionURL="http://www.sbml.org/sbml/symbols/time"
                )
            case Ref() | ex.Series() | ex.Flowed():
                return holding("ci", self._symbol(node))
            case ex.Rounded(operand):
                return write(operand)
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
            case ex.Call(function, arguments):
                return self._call(function, [write(argument) for argument in arguments])
            case ex.If():
                return self._choice(node)
        assert isinstance(node, ex.Compare | ex.Logic | ex.Not), "the model is expanded"
        return self._choice(ex.If(node, ONE, ZERO))

    def _truth(self, node: Expr) -> Element:
        """Level 3 Version 2 lets a number stand for a condition, but few tools do."""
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
        def times(parts: tuple[Expr, ...]) -> Element:
            return _apply("times", *map(self._number, parts)) if len(parts) > 1 else self._number(parts[0])

        above = times(factors or (ONE,))
        if not divisors:
            return above
        # 0/0 is 0 in a spec and undefined in SBML.
        if all(map(literal, factors)) or all(map(literal, divisors)):
            return _apply("divide", above, times(divisors))
        return self._defined_call("ratio", above, times(divisors))

    def _call(self, function: str, arguments: list[Element]) -> Element:
        match function:
            case "mod":
                return self._defined_call("modulo", *arguments)
            case "sqrt":
                return _apply("root", element("degree", _cn(2)), *arguments)
            case "log10":
                return _apply("log", element("logbase", _cn(10)), *arguments)
        return _apply(_FUNCTIONS[function], *arguments)

    def _defined_call(self, name: str, *arguments: Element) -> Element:
        if name not in self._defined:
            self._defined[name] = self._ids.fresh(name)
        return element("apply", holding("ci", self._defined[name]), *arguments)


def _apply(operator: str, *operands: Element) -> Element:
    return element("apply", element(operator), *operands)


def _piecewise(pieces: list[tuple[Element, Element]], otherwise: Element) -> Element:
    return element("piecewise", *(element("piece", *piece) for piece in pieces), element("otherwise", otherwise))


def _cn(value: Fraction | int) -> Element:
    if (written := decimal(Fraction(value))) is None:
        return _apply("divide", _cn(value.numerator), _cn(value.denominator))
    mantissa, _, exponent = written.partition("e")
    if not exponent:
        return holding("cn", written)
    number = holding("cn", mantissa, type="e-notation")
    number.append(element("sep"))
    number[0].tail = exponent
    return number

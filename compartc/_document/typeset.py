"""Typesetting of formulas and cells as boxes, which decides each node's notation and where brackets are needed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from compartc._document import boxes as bx
from compartc._document.blocks import Cell, Derivative, Equation, Math, Matrix, Several
from compartc._document.boxes import COMMA, MINUS, THIN, Atom, Box, Fenced, Scripted, joined, row
from compartc._document.cells import digits, is_number, plain
from compartc._document.names import is_name, label_box, name_box
from compartc._model import expression as ex
from compartc._model.elements import split_element
from compartc._model.expression import Expr
from compartc._model.flow_rates import flow_of_rate
from compartc._model.notation import text, whole_family
from compartc._model.system import System
from compartc._model.walk import is_static

EQUALS = Atom("operator", "=")
_RELATIONS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "<": "<", ">": ">"}
_BRACKETED = {"abs": ("|", "|"), "floor": ("⌊", "⌋"), "ceil": ("⌈", "⌉")}
_DECIMAL = re.compile(r"(-?)([\d.]+)(?:e\+?(-?)0*(\d+))?")
_POWER = re.compile(r"(\w+)\^(-?\d+)")


def cell_box(cell: Cell, alone: bool = True) -> Box:
    """Typeset a cell. A condition that is not `alone` is used as a number, and is set in square brackets."""
    match cell:
        case Math(ex.Compare() | ex.Logic() | ex.Not() as formula, system) if alone:
            return Typesetter(system).condition(formula)
        case Math(formula, system):
            return Typesetter(system).value(formula)
        case Derivative(of):
            d = Atom("letters", "d")
            return bx.Fraction(row(d, cell_box(of)), row(d, Atom("letters", "t")))
        case Several(items):
            return joined([cell_box(item) for item in items], COMMA, Atom("text", " "))
        case str():
            return _caption(cell)
    if cell is None or not is_number(cell):
        return Atom("text", plain(cell))
    real = _decimal(digits(cell.real))
    if not cell.imag:
        return real
    sign = Atom("operator", MINUS if cell.imag < 0 else "+")
    return row(real, sign, _decimal(digits(abs(cell.imag))), THIN, Atom("letters", "i"))


def equation_sides(equation: Equation) -> list[Box]:
    """Typeset each side of an equation that is not None."""
    sides = [side for side in equation.sides if side is not None]
    return [cell_box(side, alone=len(sides) == 1) for side in sides] or [Atom("text")]


def matrix_box(matrix: Matrix) -> Box:
    grid = bx.Grid(tuple(tuple(map(cell_box, cells)) for cells in matrix.rows))
    return row(cell_box(matrix.name), EQUALS, Fenced(grid))


def _caption(caption: str) -> Box:
    """Typeset a string that stands among formulas: as mathematics if it is like `R0` or `K = F V^-1`, or as text."""
    if is_name(caption):
        return name_box(caption)
    parts: list[Box] = []
    for word in caption.split():
        power = _POWER.fullmatch(word)
        name = power[1] if power else word
        if word == "=":
            parts.append(EQUALS)
        elif not is_name(name) or len(name) > 3 or name.islower():
            return Atom("text", caption)
        else:
            parts.append(_with_exponent(name_box(name), _decimal(power[2])) if power else name_box(name))
    return row(*parts)


def _decimal(shown: str) -> Box:
    """Typeset a formatted number, with any exponent as a power of ten."""
    parts = _DECIMAL.fullmatch(shown)
    if parts is None:
        return Atom("text", shown.replace("inf", "∞").replace("-", MINUS))
    sign: list[Box] = [Atom("sign", MINUS)] if parts[1] else []
    if parts[4] is None:
        return row(*sign, Atom("number", parts[2]))
    power = Scripted(Atom("number", "10"), above=_decimal(parts[3] + parts[4]))
    scale: list[Box] = [] if parts[2] == "1" else [Atom("number", parts[2]), Atom("operator", "×")]
    return row(*sign, *scale, power)


def _with_exponent(base: Box, exponent: Box) -> Box:
    if isinstance(base, Scripted) and base.above is None:
        return Scripted(base.base, base.below, exponent)
    return Scripted(base if isinstance(base, Atom | Fenced) else Fenced(base), above=exponent)


def _is_indicator(node: Expr) -> bool:
    """Tell whether `node` is a term that only some members of a family have, which takes an Iverson bracket."""
    return isinstance(node, ex.If) and node.otherwise == ex.ZERO and is_static(node.condition)


def _edge(box: Box, end: int) -> Box:
    """Return the first (`end` = 0) or last (`end` = -1) box on the baseline."""
    while isinstance(box, bx.Row | Scripted):
        box = box.base if isinstance(box, Scripted) else box.items[end] if box.items else THIN
    return box


def _multiplication_sign(left: Box, right: Box, call: bool) -> Box:
    """Return a thin space between two factors, or a dot if they would read as one number, one word or a call.

    `call` says that the right factor is a call of a function.
    """
    before, after = _edge(left, -1), _edge(right, 0)
    kinds = [box.kind if isinstance(box, Atom) else None for box in (before, after)]
    mixed_number = kinds[0] == "number" and isinstance(after, bx.Fraction)
    word = kinds[0] == "word" or (kinds[1] == "word" and kinds[0] != "number" and not call)
    return Atom("operator", "⋅") if kinds[1] == "number" or mixed_number or word else THIN


class Typesetter:
    """Turns expressions into boxes. `system` supplies the labels of subscripts."""

    def __init__(self, system: System | None) -> None:
        self._system = system

    def value(self, node: Expr) -> Box:
        """Typeset `node` as a number."""
        match node:
            case ex.Number():
                return self._number(node)
            case ex.Pi():
                return Atom("letters", "π")
            case ex.Time():
                return Atom("letters", "t")
            case ex.Ref():
                return self._ref(node)
            case ex.IndexValue(variable):
                return name_box(variable)
            case ex.Label(index, position) if self._system:
                return label_box(self._system.index[index].labels[position])
            case ex.Negate(operand):
                return row(Atom("sign", MINUS), self._term(operand))
            case ex.Add(terms):
                return row(self.value(terms[0]), *(self._signed_term(term) for term in terms[1:]))
            case ex.Product(factors, ()):
                return self._product(factors)
            case ex.Product(factors, divisors):
                return bx.Fraction(self._product(factors), self._product(divisors))
            case ex.Power(base, exponent):
                return _with_exponent(self.value(base), self.value(exponent))
            case ex.Call(function, arguments):
                return self._call(function, arguments)
            case ex.Compare() | ex.Logic() | ex.Not():
                return Fenced(self.condition(node), "[", "]")
            case ex.If(knots=ex.Knots(kind, times, values)):
                lists = (Fenced(self._comma_separated(items), "[", "]") for items in (times, values))
                return row(Atom("word", kind), Fenced(row(next(lists), COMMA, next(lists))))
            case ex.If(condition, then) if _is_indicator(node):
                return row(Fenced(self.condition(condition), "[", "]"), THIN, self._term(then))
            case ex.If():
                return self._cases(node)
            case ex.Sum() if flow_of_rate(family := whole_family(node) or ""):
                return self._ref(ex.Ref(family))
            case ex.Sum(domain, body):
                return row(bx.Summation(self._summation_range(domain)), self._term(body))
            case ex.Series():
                return self._series(node)
            case ex.Listed(items):
                return Fenced(self._comma_separated(items), "[", "]")
        return Atom("text", text(node, self._system))

    def _series(self, node: ex.Series) -> Box:
        """Typeset a series from a table by the name of its data, its strata and the time that it is read at."""
        parts: list[Box] = [Atom("text", node.origin.title)] if node.origin.title else []
        parts += map(self.value, map(ex.position_value, node.subscripts, node.indices))
        time = ex.Time() if node.lag == ex.ZERO else ex.Add((ex.Time(), ex.Negate(node.lag)))
        listed = (box for part in parts for box in (part, COMMA))
        return row(Atom("word", node.kind), Fenced(row(*listed, self.value(time))))

    def condition(self, node: Expr) -> Box:
        """Typeset `node` as a condition. A number is compared with 0."""
        match node:
            case ex.Compare(operator, left, right):
                return row(self.value(left), Atom("operator", _RELATIONS[operator]), self.value(right))
            case ex.Logic(connective, operands):
                parts = [self._clause(operand) for operand in operands]
                return joined(parts, Atom("text", f" {connective} "))
            case ex.Not(operand):
                return row(Atom("text", "not "), Fenced(self.condition(operand)))
        return self.condition(ex.Compare("!=", node, ex.ZERO))

    def _clause(self, node: Expr) -> Box:
        return Fenced(self.condition(node)) if isinstance(node, ex.Logic) else self.condition(node)

    def _number(self, node: ex.Number) -> Box:
        shown = text(node).strip("()")
        if "/" not in shown:
            return _decimal(shown)
        above, below = (Atom("number", str(abs(part))) for part in node.value.as_integer_ratio())
        sign: list[Box] = [Atom("sign", MINUS)] if node.value < 0 else []
        return row(*sign, bx.Fraction(above, below))

    def _ref(self, ref: ex.Ref) -> Box:
        subscripts: list[Box] = []
        for axis, (variable, offset) in enumerate(ref.subscripts):
            if variable:
                shift = [Atom("sign", "+" if offset > 0 else MINUS), Atom("number", str(abs(offset)))]
                subscripts.append(row(name_box(variable), *(shift if offset else [])))
            elif self._system:
                index = self._system.family[ref.name].indices[axis]
                subscripts.append(self.value(ex.Label(index, offset)))
            else:
                subscripts.append(Atom("number", str(offset)))
        if flow := flow_of_rate(ref.name):
            name, labels = split_element(flow)
            below = [*map(label_box, labels), *subscripts]
            member = Scripted(Atom("word", name), joined(below, COMMA)) if below else Atom("word", name)
            return row(Atom("word", "rate"), Fenced(member))
        return name_box(ref.name, subscripts)

    def _term(self, node: Expr) -> Box:
        """Typeset a term or a factor, in brackets if it is a sum, a conditional or negative."""
        box = self.value(node)
        negative = _edge(box, 0) == Atom("sign", MINUS)
        needs_brackets = isinstance(node, ex.Add | ex.If) and not _is_indicator(node)
        return Fenced(box) if needs_brackets or negative else box

    def _signed_term(self, node: Expr) -> Box:
        if isinstance(node, ex.Negate):
            return row(Atom("operator", MINUS), self._term(node.operand))
        return row(Atom("operator", "+"), self._term(node))

    def _product(self, factors: Sequence[Expr]) -> Box:
        if len(factors) == 1:
            return self.value(factors[0])
        parts: list[Box] = []
        for i, factor in enumerate(factors):
            leading_minus = i == 0 and isinstance(factor, ex.Negate)
            box = self.value(factor) if leading_minus else self._term(factor)
            # A summation sign applies to all that follows it in a product, so it needs brackets unless it is last.
            if i < len(factors) - 1 and any(isinstance(b, bx.Summation) for b in getattr(box, "items", ())):
                box = Fenced(box)
            parts += [_multiplication_sign(parts[-1], box, isinstance(factor, ex.Call)), box] if parts else [box]
        return row(*parts)

    def _comma_separated(self, items: Iterable[Expr]) -> Box:
        return joined([self.value(item) for item in items], COMMA)

    def _call(self, function: str, arguments: Sequence[Expr]) -> Box:
        body = self._comma_separated(arguments)
        if function == "sqrt":
            return bx.Root(body)
        if function in _BRACKETED:
            return Fenced(body, *_BRACKETED[function])
        name: Box = Atom("word", function)
        if function == "log10":
            name = Scripted(Atom("word", "log"), Atom("number", "10"))
        return row(name, Fenced(body))

    def _cases(self, node: Expr) -> Box:
        cases: list[tuple[Box, ...]] = []
        while isinstance(node, ex.If):
            cases.append((self.value(node.then), row(Atom("text", "if "), self.condition(node.condition))))
            node = node.otherwise
        return bx.Grid((*cases, (self.value(node), Atom("text", "otherwise"))), cases=True)

    def _summation_range(self, domain: ex.Domain) -> Box:
        parts = [name_box(variable) for variable, _ in domain.bindings]
        below = joined(parts, COMMA)
        if domain.condition is None:
            return below
        return row(below, Atom("operator", ":"), self.condition(domain.condition))

"""The printer of expressions in the syntax of a spec. What it prints parses back to an equal tree."""

from __future__ import annotations

import re
from decimal import MAX_EMAX, MAX_PREC, MIN_EMIN, Context, Decimal
from enum import IntEnum
from fractions import Fraction
from typing import assert_never

from compartc._base.limits import NUMBER_BITS
from compartc._model import expression as ex
from compartc._model.elements import quoted, split_element
from compartc._model.expression import Domain, Expr, Floats, Subscript
from compartc._model.flow_rates import flow_of_rate
from compartc._model.system import System
from compartc._model.units import Unit
from compartc._model.walk import own_subscripts

RESERVED = frozenset({"t", "if", "then", "else", "and", "or", "not", "for", "in", "per"})
_EXACT, _ROUNDED = (Context(digits, Emin=MIN_EMIN, Emax=MAX_EMAX) for digits in (MAX_PREC, 17))


class Precedence(IntEnum):
    """The precedence of each form of expression, from the lowest to the highest."""

    IF = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARE = 4
    ADD = 5
    PRODUCT = 6
    NEGATE = 7
    POWER = 8
    ATOM = 9


def precedence(node: Expr) -> Precedence:
    """Return the precedence of `node` as it is printed."""
    match node:
        case ex.Number(unit=Unit()) | ex.Table(unit=Unit()):
            return Precedence.ADD
        case ex.If(knots=None):
            return Precedence.IF
        case ex.Logic(operator):
            return Precedence.OR if operator == "or" else Precedence.AND
        case ex.Not():
            return Precedence.NOT
        case ex.Compare():
            return Precedence.COMPARE
        case ex.Add():
            return Precedence.ADD
        case ex.Product():
            return Precedence.PRODUCT
        case ex.Number(value) if decimal(value) is None:
            return Precedence.PRODUCT
        case ex.Number(value) if value < 0:
            return Precedence.NEGATE
        case ex.Negate(operand):
            return Precedence.PRODUCT if precedence(operand) == Precedence.PRODUCT else Precedence.NEGATE
        case ex.Power():
            return Precedence.POWER
    return Precedence.ATOM


def decimal(value: Fraction) -> str | None:
    """Return `value` as a decimal literal, or None if it does not terminate. One too long for a spec is rounded."""
    if max(value.numerator.bit_length(), value.denominator.bit_length()) > NUMBER_BITS:
        return f"{_ROUNDED.divide(value.numerator, value.denominator).normalize(_ROUNDED):e}".replace("e+", "e")
    places = value.denominator.bit_length()
    scaled, rest = divmod(abs(value.numerator) * 10**places, value.denominator)
    if rest:
        return None
    # Decimal has no limit on the digits that it prints, as `str` has.
    number = Decimal(-scaled if value < 0 else scaled).scaleb(-places, _EXACT).normalize(_EXACT)
    return f"{number:f}" if -5 < number.adjusted() < 15 else f"{number:e}".replace("e+", "e")


def label_text(label: str) -> str:
    """Return a label as a spec writes it, in quotes unless it is a name or a plain whole number."""
    bare = (label.isidentifier() and label not in RESERVED) or (label.isascii() and label.isdigit())
    return label if bare and (label == "0" or label[0] != "0") else quoted(label)


def whole_family(node: ex.Sum) -> str | None:
    """Return the name of the family that `node` sums in full, or None if it is any other sum."""
    whole = isinstance(node.body, ex.Ref) and node.body.subscripts == own_subscripts(node.domain)
    return node.body.name if isinstance(node.body, ex.Ref) and whole and node.domain.condition is None else None


def _shorthand(node: ex.Sum) -> str | None:
    """Return the family's name if `node` is exactly what `sum(name)` parses to, including its variables."""
    chosen = all(re.fullmatch(rf"{re.escape(index)}(_[0-9]+)?", variable) for variable, index in node.domain.bindings)
    return whole_family(node) if chosen else None


def text(node: Expr, system: System | None = None) -> str:
    """Return `node` in the syntax of a spec. `system` supplies the labels, so a formula with subscripts needs it."""
    return _FormulaPrinter(system or System("", (), ())).write(node)


def bindings_text(domain: Domain, system: System) -> str:
    """Return a domain as a declaration's brackets hold it, such as `a in age, p in patch if a != senior`."""
    written = ", ".join(f"{variable} in {index}" for variable, index in domain.bindings)
    return written + _FormulaPrinter(system).condition(domain)


class _FormulaPrinter:
    def __init__(self, system: System) -> None:
        self.system = system
        # A derived formula can hold one node many times. The node is kept here so that its id stays its own.
        self._written: dict[int, tuple[Expr, str]] = {}

    def write(self, node: Expr, least: int = Precedence.IF) -> str:
        """Return the text of `node`, in brackets if its precedence is below `least`."""
        if id(node) not in self._written:
            self._written[id(node)] = node, self._unbracketed(node)
        written = self._written[id(node)][1]
        return f"({written})" if precedence(node) < least else written

    def condition(self, domain: Domain) -> str:
        return "" if domain.condition is None else f" if {self.write(domain.condition, Precedence.OR)}"

    def _unbracketed(self, node: Expr) -> str:
        write = self.write
        match node:
            case ex.Number(value, unit=Unit() as unit):
                amount = write(ex.Number(value / unit.scale), Precedence.ATOM)
                return f"{amount} {unit.text(plural=amount != '1')}"
            case ex.Number(value):
                return decimal(value) or f"{value.numerator}/{value.denominator}"
            case ex.Pi():
                return "acos(-1)" if "pi" in self.system.family else "pi"
            case ex.Time():
                return "t"
            case ex.Ref(name, subscripts):
                indices = self.system.family[name].indices if subscripts else ()
                flow = flow_of_rate(name)
                written = self._subscripted(flow or name, subscripts, indices)
                return f"rate({written})" if flow else written
            case ex.IndexValue(variable):
                return variable
            case ex.Label(index, position):
                # Without quotes, a label that is a number would be read back as that number.
                known = self.system.index[index]
                return quoted(known.labels[position]) if known.is_numeric else self._label(index, position)
            case ex.Negate(operand):
                return "-" + write(operand, Precedence.POWER if isinstance(operand, ex.Negate) else Precedence.PRODUCT)
            case ex.Add(terms):
                return write(terms[0], Precedence.PRODUCT) + "".join(map(self._term, terms[1:]))
            case ex.Product(factors, divisors):
                return self._product(factors, divisors)
            case ex.Power(base, exponent):
                return f"{write(base, Precedence.ATOM)}^{write(exponent, Precedence.POWER)}"
            case ex.Call(function, arguments):
                return f"{function}({', '.join(map(write, arguments))})"
            case ex.Compare(operator, left, right):
                return f"{write(left, Precedence.ADD)} {operator} {write(right, Precedence.ADD)}"
            case ex.Logic(connective, operands):
                return f" {connective} ".join(write(operand, precedence(node) + 1) for operand in operands)
            case ex.Not(operand):
                return f"not {write(operand, Precedence.NOT)}"
            case ex.If(knots=ex.Knots(kind, times, values)):
                return f"{kind}([{', '.join(map(write, times))}], [{', '.join(map(write, values))}])"
            case ex.If(condition, then, otherwise):
                return f"if {write(condition, Precedence.OR)} then {write(then, Precedence.OR)} else {write(otherwise)}"
            case ex.Sum() if flow := flow_of_rate(_shorthand(node) or ""):
                return f"rate({flow})"
            case ex.Sum(domain, body):
                loops = "".join(f" for {variable} in {index}" for variable, index in domain.bindings)
                return f"sum({_shorthand(node) or write(body, Precedence.OR) + loops + self.condition(domain)})"
            case ex.Series():
                return self._series(node)
            case ex.FlowCount(kind, flows):
                return f"{kind}({', '.join(map(self._flow, flows))})"
            case ex.Table(cells, _, source):
                unit_text = f" {node.unit.text()}" if node.unit else ""
                return f"read({_arguments(source)}){unit_text}" if source else _nested_list(cells)
            case ex.Listed(items):
                return f"[{', '.join(map(write, items))}]"
        assert_never(node)

    def _term(self, term: Expr) -> str:
        if isinstance(term, ex.Negate):
            return f" - {self.write(term.operand, Precedence.PRODUCT)}"
        return f" + {self.write(term, Precedence.PRODUCT)}"

    def _product(self, factors: tuple[Expr, ...], divisors: tuple[Expr, ...]) -> str:
        if all(isinstance(part, ex.Number) for part in factors + divisors) and len(factors) == len(divisors) == 1:
            return "/".join(self.write(part, Precedence.POWER) for part in factors + divisors)
        above = " * ".join(self.write(factor, Precedence.POWER) for factor in factors) or "1"
        below = " * ".join(self.write(divisor, Precedence.POWER) for divisor in divisors)
        return above if not divisors else f"{above} / {below if len(divisors) == 1 else f'({below})'}"

    def _series(self, node: ex.Series) -> str:
        path, time, column, rows, options = node.origin
        strata = (
            quoted(self.system.index[index].labels[at.offset]) if at.variable is None else _shifted(at)
            for at, index in zip(node.subscripts, node.indices, strict=True)
        )
        written = [_arguments((path, time)), next(strata) if column is None else _arguments((column,))]
        written += map(quoted, options)
        written += [f"{heading} = {next(strata) if label is None else quoted(label)}" for heading, label in rows]
        written += [f"lag = {self.write(node.lag)}"] if node.lag != ex.ZERO else []
        return f"{node.kind}({', '.join(written)})"

    def _flow(self, flow: ex.FlowRef) -> str:
        bindings = self.system.flow[flow.name].domain.bindings if flow.subscripts else ()
        return self._subscripted(flow.name, flow.subscripts, tuple(binding.index for binding in bindings))

    def _subscripted(self, name: str, subscripts: tuple[Subscript, ...], indices: tuple[str, ...]) -> str:
        name, labels = split_element(name)
        written = [label_text(label) for label in labels]
        for at, index in zip(subscripts, indices, strict=True):
            written.append(self._label(index, at.offset) if at.variable is None else _shifted(at))
        return f"{name}[{', '.join(written)}]" if written else name

    def _label(self, index: str, position: int) -> str:
        label = self.system.index[index].labels[position]
        return quoted(label) if label in self.system.family else label_text(label)


def _shifted(subscript: Subscript) -> str:
    variable, offset = subscript
    return f"{variable} {'+' if offset > 0 else '-'} {abs(offset)}" if offset else str(variable)


def _arguments(origin: tuple[str | float, ...]) -> str:
    return ", ".join(quoted(part) if isinstance(part, str) else text(ex.number(part)) for part in origin)


def _nested_list(cells: Floats) -> str:
    if cells.ndim == 0:
        return text(ex.number(float(cells)))
    return f"[{', '.join(map(_nested_list, cells))}]"

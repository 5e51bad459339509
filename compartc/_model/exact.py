"""Exact values of formulas, as far as arithmetic on fractions reaches."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from fractions import Fraction

from compartc._base.limits import NUMBER_BITS
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import built_in
from compartc._model.walk import children

_COMPARISONS: dict[str, Callable[..., bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def exact_value(node: Expr, values: Mapping[str, Fraction]) -> Fraction | None:
    """Return the value of `node`, or None if it is not a fraction that `values` determines.

    Raises OverflowError, before the work is done, where a part would have too many digits.
    """
    if isinstance(node, ex.Number):
        return node.value
    if isinstance(node, ex.Ref):
        return None if node.subscripts else values.get(node.name)
    parts = [exact_value(child, values) for child in children(node)]
    if isinstance(node, ex.If):
        return None if parts[0] is None else parts[1] if parts[0] else parts[2]
    if isinstance(node, ex.Logic):
        deciding = node.operator == "or"
        if any(part is not None and bool(part) == deciding for part in parts):
            return Fraction(deciding)
        return None if None in parts else Fraction(not deciding)
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    try:
        result = _apply(node, known)
    except ZeroDivisionError:
        return None
    return None if result is None else _check_size(Fraction(result))


def _apply(node: Expr, parts: list[Fraction]) -> Fraction | int | None:
    match node:
        case ex.Negate():
            return -parts[0]
        case ex.Not():
            return not parts[0]
        case ex.Add():
            return _fold(operator.add, parts, 0)
        case ex.Product(factors):
            above = _fold(operator.mul, parts[: len(factors)], 1)
            return above and above / _fold(operator.mul, parts[len(factors) :], 1)
        case ex.Power():
            base, exponent = parts
            if base not in (-1, 0, 1) and (_bits(base) - 1) * abs(exponent) > NUMBER_BITS:
                raise OverflowError
            return base**exponent.numerator if exponent.denominator == 1 else None
        case ex.Call(name) if exact := built_in(name).exact:
            return exact(*parts)
        case ex.Compare(relation):
            return _COMPARISONS[relation](*parts)
    return None


def _fold(step: Callable[[Fraction, Fraction], Fraction], parts: list[Fraction], start: int) -> Fraction:
    result = Fraction(start)
    for part in parts:
        result = _check_size(step(result, part))
    return result


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _check_size(value: Fraction) -> Fraction:
    if _bits(value) > NUMBER_BITS:
        raise OverflowError
    return value

"""The values of numbers and dates as they are written in a spec."""

from __future__ import annotations

import datetime
import math
from fractions import Fraction

from compartc._base.errors import Span, SpecError
from compartc._base.limits import NUMBER_DIGITS
from compartc._front.checking.symbol_table import error_at
from compartc._front.syntax.grammar import Syntax


def too_many_digits(span: Span | None) -> SpecError:
    message = f"the exact value of this needs more than {NUMBER_DIGITS:,} digits"
    return SpecError._of("E233", message, span, "check the exponents, or make a part of it a `param`")


def exact_number(token: Syntax) -> Fraction:
    """Return a number's exact value, or raise if it has too many digits or overflows a float."""
    mantissa, _, exponent = token.text.lower().partition("e")
    if len(token.text) > NUMBER_DIGITS or len(mantissa) + abs(int(exponent or 0)) > NUMBER_DIGITS:
        raise too_many_digits(token.span)
    if math.isinf(float(token.text)):
        raise error_at("E211", "this is too large to be a finite number", token, "numbers end at 1.8e308")
    return Fraction(token.text)


def whole_number(node: Syntax) -> int | None:
    """Return the value of a literal such as `3` or `-3`, or None for any other syntax."""
    if node.kind == "minus":
        inner = whole_number(node.parts[1])
        return inner and -inner
    value = exact_number(node) if node.kind == "NUMBER" else None
    return value.numerator if value is not None and value.denominator == 1 else None


def date(token: Syntax) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(token.text)
    except ValueError:
        raise error_at("E214", f"`{token.text}` is not a date", token, "a date is year-month-day") from None

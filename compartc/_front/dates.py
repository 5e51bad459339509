"""Converts dates to times in a spec's unit."""

from __future__ import annotations

import datetime
from fractions import Fraction

from compartc._base.errors import Span, SpecError

# A year is 365.25 days.
SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800, "year": 31_557_600}


def elapsed(moment: datetime.datetime, start_date: str | None, unit: str | None, span: Span | None) -> Fraction:
    """Return the value of `t` at a date."""
    if start_date is None:
        hint = f"say which date is t = 0: `time day from {moment:%Y-%m-%d}`"
        raise SpecError._of("E214", "a date has no meaning without a start date", span, hint)
    length = SECONDS.get((unit or "").lower().removesuffix("s"))
    if length is None:
        hint = f"with dates, the unit of time is one of {', '.join(SECONDS)}"
        raise SpecError._of("E214", f"a `{unit}` has no fixed number of days", span, hint)
    seconds = (moment - datetime.datetime.fromisoformat(start_date)) // datetime.timedelta(seconds=1)
    return Fraction(seconds, length)

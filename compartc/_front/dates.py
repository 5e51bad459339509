"""Converts between dates and the values of `t`."""

from __future__ import annotations

import calendar
import datetime
import re
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Span, SpecError
from compartc._model import units
from compartc._model.expression import Floats

Dates = NDArray[np.datetime64]

# The units of time that dates can be counted in. Calendar months differ too much in length.
SECONDS = {name: length for name, length in units.SECONDS.items() if name != "month"}
# An ISO 8601 week, with or without its day: 2024-W05, 2024W05, 2024-W05-3 or 2024W053.
ISO_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)(?:-?(\d))?", re.ASCII | re.IGNORECASE)
_SECOND = datetime.timedelta(seconds=1)
_FIRST, _LAST = np.datetime64(datetime.datetime.min, "s"), np.datetime64(datetime.datetime.max, "s")


class _Start(float):
    """The type of `START`, which sets it apart from a 0 that a caller gives."""


# The default of an `at` argument. It stands for the model's start time, which is 0 unless the spec says otherwise.
START = _Start()


class _HasTimeLine(Protocol):
    """What a `time` statement declares, as a model and the checker's symbol table both hold it."""

    @property
    def time_unit(self) -> str | None: ...
    @property
    def start_date(self) -> str | None: ...
    @property
    def start_time(self) -> Fraction: ...


class Calendar(NamedTuple):
    """The relation between dates and `t` that a spec's `time` statement gives.

    With `time day from 2024-01-01`, t counts units of a fixed length from that date. With `time year from 1950`,
    t is the decimal year: the number of the year, plus the share of its 365 or 366 days that has passed.
    """

    time_unit: str | None = None
    start_date: str | None = None
    start_time: Fraction = Fraction(0)

    @classmethod
    def of(cls, model: _HasTimeLine) -> Calendar:
        return cls(model.time_unit, model.start_date, model.start_time)

    @property
    def unit_seconds(self) -> int | None:
        """The length of the unit of time, or None if it has no fixed length."""
        return SECONDS.get(units.singular(self.time_unit))

    @property
    def is_decimal_year(self) -> bool:
        # A smaller start, as in `time year from 15`, is more likely to be an age than a year.
        return self.unit_seconds == SECONDS["year"] and 1000 <= self.start_time < 10_000

    @property
    def has_dates(self) -> bool:
        return self.is_decimal_year or (self.start_date is not None and self.unit_seconds is not None)

    def time(self, moment: datetime.datetime, span: Span | None = None) -> Fraction:
        """Return the value of `t` at a date, or raise an error at `span` if the model has no dates."""
        if self.is_decimal_year:
            passed = (moment - datetime.datetime(moment.year, 1, 1)) // _SECOND
            return moment.year + Fraction(passed, (365 + calendar.isleap(moment.year)) * SECONDS["day"])
        if self.start_date is None:
            hint = f"say which date is t = 0: `time {self.time_unit or 'day'} from {moment:%Y-%m-%d}`"
            if self.unit_seconds == SECONDS["year"]:
                hint = f"make t the calendar year, as in `time year from {moment.year}`"
            raise SpecError._of("E214", "a date has no meaning without a start date", span, hint)
        if self.unit_seconds is None:
            hint = f"with dates, the unit of time is one of {', '.join(SECONDS)}"
            raise SpecError._of("E214", f"a `{self.time_unit}` has no fixed number of days", span, hint)
        return Fraction((moment - datetime.datetime.fromisoformat(self.start_date)) // _SECOND, self.unit_seconds)

    def dates(self, times: Floats) -> Dates | None:
        """Return the date of each time, or None if the model has no dates or one is outside the years 1 to 9999.

        They are whole days if every time falls on one, and have seconds otherwise. Decimal years seldom fall on
        a midnight, so they go to the nearest day unless that would give two different times one date.
        """
        times = np.asarray(times, np.float64)
        if not self.has_dates or not (np.abs(times) * (self.unit_seconds or 0) < 1e12).all():
            return None
        if self.is_decimal_year:
            years = (np.floor(times) - 1970).astype("datetime64[Y]")
            origin = years.astype("datetime64[s]")
            seconds = times % 1 * ((years + 1).astype("datetime64[s]") - origin).astype(np.float64)
        else:
            origin, seconds = np.array(self.start_date, "datetime64[s]"), times * (self.unit_seconds or 0)
        dates: Dates = origin + np.round(seconds).astype("timedelta64[s]")
        if ((dates < _FIRST) | (dates > _LAST)).any():
            return None
        # A noon belongs to its own day.
        days: Dates = (dates + np.timedelta64(SECONDS["day"] // 2 - 1, "s")).astype("datetime64[D]")
        is_daily = len(np.unique(days)) == len(np.unique(times)) if self.is_decimal_year else (days == dates).all()
        return days if is_daily else dates

    def describe(self, time: float) -> str:
        """Return a time for a message, with its date if it has one, as in `31 (2024-02-01)`."""
        dates = self.dates(np.array([time]))
        return f"{time:.12g}" + ("" if dates is None else f" ({dates[0]})")


def week_date(year: int, week: int, day: int = 1) -> datetime.datetime | None:
    """Return a day of an ISO week, which is Monday by default, or None if the year has no such week."""
    try:
        return datetime.datetime.fromisocalendar(year, week, day)
    except (ValueError, OverflowError):
        return None


def iso_week(text: str) -> datetime.datetime | None:
    """Return the date that text such as `2024-W05` names, or None if it is not a valid ISO week."""
    found = ISO_WEEK.fullmatch(text)
    return week_date(int(found[1]), int(found[2]), int(found[3] or 1)) if found else None

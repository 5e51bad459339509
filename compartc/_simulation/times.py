"""Reads the times and durations that users give, as numbers, dates, formulas or objects of Python and NumPy."""

from __future__ import annotations

import datetime
import math
import re
import sys
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from compartc._base.errors import Source, SpecError, UsageError
from compartc._front.checking.checker import check_formula
from compartc._front.dates import ISO_WEEK, SECONDS, Calendar, iso_week
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Floats
from compartc._model.system import System
from compartc._model.values import parameter_values, require_values

Time: TypeAlias = float | str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
Duration: TypeAlias = float | str | datetime.timedelta | np.timedelta64
Times: TypeAlias = Time | Iterable[Time]

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d)?Z?)?", re.ASCII)
# Read as formulas, these would be quotients and differences, which nobody means.
_OTHER_DATE = re.compile(r"\d{4}-\d\d|\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(?:19|20)\d\d", re.ASCII)
_SHORT_DATE = re.compile(r"\d\d?([-/.])\d\d?\1\d\d", re.ASCII)
_NUMBER_WITH_UNIT = re.compile(r"[\d.][\d._]*(?:[eE][-+]?\d+)?\s*[^\W\d]+")


def read_time(system: System, given: object, name: str) -> float:
    """Return the value of `t` that a caller gave for the option `name`. It is finite.

    A duration that stands alone, such as "10 years", counts from the model's start time.
    """
    if (type(given) is float or type(given) is int) and abs(given) <= sys.float_info.max:
        return given + 0.0
    if (moment := _as_date(given, name)) is not None:
        try:
            return float(Calendar.of(system).time(moment))
        except SpecError as error:
            [found] = error.diagnostics
            raise UsageError._of(found.code, f"in `{name}`, {found.message}", hint=found.hint) from None
    if isinstance(given, str) and _SHORT_DATE.fullmatch(given.strip()):
        raise _unreadable_date(given, name)
    value = _as_number(system, given, name)
    if not math.isfinite(value):
        raise _time_error(f"`{name}` must be a finite number, a date or a formula, not {given!r}")
    is_duration = isinstance(given, datetime.timedelta | np.timedelta64) or (
        isinstance(given, str) and _NUMBER_WITH_UNIT.fullmatch(given.strip())
    )
    return value + (float(system.start_time) if is_duration else 0.0)


def read_duration(system: System, given: object, name: str) -> float:
    """Return the length of time that a caller gave for the option `name`, in the model's unit. It is above 0."""
    if type(given) is float and 0 < given < math.inf:
        return given
    if _as_date(given, name) is not None:
        raise _time_error(f"`{name}` is a length of time, but {given} is a date", 'give one such as 7 or "1 week"')
    value = _as_number(system, given, name)
    if not 0 < value < math.inf:
        raise _time_error(f"`{name}` must be a finite number above 0, or a duration, not {given!r}")
    return value


def read_times(system: System, given: Any, name: str) -> Floats:
    """Return several times as a read-only array. They are a sequence, or text with commas between them."""
    items: Sequence[object] | np.ndarray
    if isinstance(given, str):
        items = split_at_commas(given)
    elif isinstance(given, list | tuple):
        items = given
    else:
        items = np.atleast_1d(given if hasattr(given, "__array__") or not isinstance(given, Iterable) else list(given))
    if isinstance(items, np.ndarray) and items.ndim == 1 and items.dtype.kind in "fiu" and np.isfinite(items).all():
        times = items.astype(np.float64) + 0.0
    else:
        times = np.array([read_time(system, item, name) for item in items])
    if not len(times):
        raise _time_error(f"`{name}` must be one or more times, such as 1, 2.5 and 7")
    for earlier in np.flatnonzero(np.diff(times) <= 0)[:1]:
        first, second = (Calendar.of(system).describe(time) for time in times[earlier : earlier + 2])
        raise _time_error(f"`{name}` must increase, but {second} comes after {first}")
    times.flags.writeable = False
    return times


def split_at_commas(text: str) -> list[str]:
    """Split text at the commas that are outside brackets and quotes."""
    parts, depth, quoted = [""], 0, False
    for character in text:
        quoted ^= character == '"'
        depth += 0 if quoted else (character in "([") - (character in ")]")
        if character == "," and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _time_error(message: str, hint: str | None = None) -> UsageError:
    return UsageError._of("E560", message, hint=hint)


def _unreadable_date(given: object, name: str) -> UsageError:
    hint = "write a date as 2024-12-31, 2024-12-31T18:30 or 2024-W05; in a formula, put spaces around the signs"
    return _time_error(f"`{name}` is {given}, which cannot be read as a date", hint)


def _as_date(given: object, name: str) -> datetime.datetime | None:
    """Return the date that `given` is, or None if it is not meant as one. A time zone is ignored."""
    moment: object = given
    if isinstance(given, str):
        text = given.strip()
        if not (_ISO_DATE.fullmatch(text) or ISO_WEEK.fullmatch(text) or _OTHER_DATE.fullmatch(text)):
            return None
        try:
            moment = datetime.datetime.fromisoformat(text) if _ISO_DATE.fullmatch(text) else iso_week(text)
        except ValueError:
            moment = None
    elif isinstance(given, np.datetime64):
        moment = given.astype("datetime64[s]").item()
    elif not isinstance(given, datetime.date):
        return None
    # The missing date of pandas is a `datetime` that differs from itself.
    if not isinstance(moment, datetime.date) or moment != moment:
        raise _unreadable_date(given, name)
    return datetime.datetime(*moment.timetuple()[:6])


def _as_number(system: System, given: Any, name: str) -> float:
    """Return a number, a formula or a duration as a float, and anything else as NaN."""
    if isinstance(given, datetime.timedelta | np.timedelta64):
        return _in_model_unit(system, given, name)
    try:
        return math.nan if isinstance(given, bool | np.bool_ | bytes) or np.ndim(given) else float(given)
    except (TypeError, ValueError, OverflowError):
        if not isinstance(given, str) or not given.strip():
            return math.nan
    formula = check_formula(system, Source(f"<{name}>", " ".join(given.splitlines())), "setting", Domain(), ex.Time())
    values = parameter_values(system)
    require_values(system, values, [formula])
    return Evaluator(system, values).number(formula)


def _in_model_unit(system: System, duration: datetime.timedelta | np.timedelta64, name: str) -> float:
    unit = Calendar.of(system).unit_seconds
    if unit is None:
        hint = f"give a number, or declare the unit, as in `time day`; it may be {', '.join(SECONDS)}"
        raise _time_error(f"`{name}` is a duration, but the model has no unit of time to convert it to", hint)
    if isinstance(duration, np.timedelta64):
        base = np.datetime_data(duration.dtype)[0]
        if np.isnat(duration) or base == "generic":
            return math.nan
        if base in ("Y", "M"):
            return float(Fraction(int(duration // np.timedelta64(1, "M")) * SECONDS["year"], 12 * unit))
        return float(duration / np.timedelta64(unit, "s"))
    return duration / datetime.timedelta(seconds=unit)

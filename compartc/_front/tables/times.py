"""Reads a column of times, which are numbers or dates."""

from __future__ import annotations

import contextlib
import datetime
import re

from compartc._base.errors import Diagnostic
from compartc._front.dates import ISO_WEEK, Calendar, iso_week
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import TextRow, TextTable, is_number
from compartc._model.serial_dates import excel_date, looks_like_excel_dates

_CLOCK = r"(?:[T ]+(\d{1,2}):(\d\d)(?::(\d\d)(?:\.0+)?)?(?:Z| UTC|\+00:?00)?)?"
_DATE = re.compile(
    r"(\d{1,4}|[A-Za-z]{3,9})([-/. ])\s*(\d{1,2}|[A-Za-z]{3,9})(?:\2|, |\. )\s*(\d{1,4})" + _CLOCK, re.ASCII
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# The positions of year, month and day.
_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))
_EXCLUDED_ORDER = {"day first": (2, 0, 1), "month first": (2, 1, 0)}


def read_times(sheet: TextTable, rows: list[TextRow], column: int, calendar: Calendar) -> list[float]:
    """Return the time in each row as a value of `t`. An ISO week stands for its Monday."""
    place, first = sheet.span(rows[0], column), rows[0].cell(column)
    if ISO_WEEK.fullmatch(first):
        moments = [_week(sheet, row, column) for row in rows]
    elif _DATE.fullmatch(first) or re.match(r"[0-9]+[-/]", first):
        moments = _dates(sheet, rows, column)
    else:
        times: list[float] = numbers(sheet, rows, [column])[:, 0].tolist()
        if sheet.conventions.dates != "excel dates":
            if looks_like_excel_dates(times):
                _warn_of_excel_dates(sheet, rows[0], column, times[0], calendar)
            return times
        moments = [_excel_date(sheet, row, column, serial) for row, serial in zip(rows, times, strict=True)]
    known = {moment: float(calendar.time(moment, place)) for moment in set(moments)}
    return [known[moment] for moment in moments]


def _week(sheet: TextTable, row: TextRow, column: int) -> datetime.datetime:
    if (moment := iso_week(row.cell(column))) is None:
        hint = "write weeks as 2024-W05; only some years have a week 53, and epidemiological weeks need their dates"
        raise sheet.error("E128", f"`{row.cell(column)[:40]}` is not an ISO week", row, column, hint)
    return moment


def _excel_date(sheet: TextTable, row: TextRow, column: int, serial: float) -> datetime.datetime:
    """Return the date and time that a spreadsheet stores as the number `serial`."""
    if (moment := excel_date(serial)) is None:
        message = f"`{row.cell(column)}` is not the serial number of a date from March 1900 on"
        raise sheet.error("E128", message, row, column, 'leave out "excel dates" if the column holds values of `t`')
    return moment


def _warn_of_excel_dates(sheet: TextTable, row: TextRow, column: int, serial: float, calendar: Calendar) -> None:
    date = f"{_excel_date(sheet, row, column, serial):%Y-%m-%d}"
    message = f"`{row.cell(column)}` is taken as a value of `t`, but looks like Excel's serial number for {date}"
    hint = "to read the column as dates, " + sheet.conventions.dates_option.format('"excel dates"')
    hint += "" if calendar.has_dates else f", and give the spec a start date, as in `time day from {date}`"
    sheet.warnings.append(Diagnostic("W128", f"row {row.line}: {message}", sheet.span(row, column), hint))


def is_time(cell: str) -> bool:
    """Say whether a cell holds a number, a date or an ISO week."""
    return is_number(cell) or is_date(cell)


def is_date(cell: str) -> bool:
    """Say whether a cell holds a date or an ISO week."""
    return bool(_DATE.fullmatch(cell) or ISO_WEEK.fullmatch(cell))


def _dates(sheet: TextTable, rows: list[TextRow], column: int) -> list[datetime.datetime]:
    """Return the dates in a column, read in the only order of day, month and year that fits all of them."""
    excluded = _EXCLUDED_ORDER.get(sheet.conventions.dates or "")
    readings: dict[tuple[int, int, int], list[datetime.datetime]] = {o: [] for o in _ORDERS if o != excluded}
    for row in rows:
        cell = row.cell(column)
        moments = {order: moment for order in readings if (moment := _date(cell, order))}
        if not moments:
            problem = f"`{cell[:40]}` is not a date like those above it" if cell else f"column {column + 1} is blank"
            problem = (
                f"`{cell[:40]}` is not a date with a day, a month and a four-digit year" if row is rows[0] else problem
            )
            raise sheet.error("E128", problem, row, column, "write dates as 2024-01-31, 2024-01-31 18:30 or 2024-W05")
        for order, moment in moments.items():
            readings[order].append(moment)
        readings = {order: readings[order] for order in moments}
    first, *others = readings.values()
    for row, one, other in zip(rows, first, others[0] if others else first, strict=True):
        if one != other:
            message = f"`{row.cell(column)}` could be {one:%d %B} or {other:%d %B}"
            hint = sheet.conventions.dates_option.format('"day first" or "month first"')
            raise sheet.error("E126", message, row, column, hint)
    return first


def _date(cell: str, order: tuple[int, int, int]) -> datetime.datetime | None:
    """Return the date in a cell, or None if it is not a valid date in this order of year, month and day."""
    if not (found := _DATE.fullmatch(cell)):
        return None
    year, month, day = ((found[1], found[3], found[4])[position] for position in order)
    # Dots are written only with the day first.
    if len(year) != 4 or (found[2] == "." and order == (2, 0, 1)):
        return None
    with contextlib.suppress(ValueError):
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        hour, minute, second = (int(part or 0) for part in found.groups()[4:])
        return datetime.datetime(int(year), number, int(day), hour, minute, second)
    return None

"""Reads a table as a time series, whose times are numbers or dates."""

from __future__ import annotations

from itertools import pairwise

from compartc._front.tables.body import find_body
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import TextTable
from compartc._front.tables.times import is_time, read_times


def series(
    sheet: TextTable, time: str | int, value: str | int, start_date: str | None, unit: str | None
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the times in increasing order, and the value at each. Dates are counted in `unit` from `start_date`."""
    heading = next((column for column in (time, value) if isinstance(column, str)), None)
    table = find_body(sheet, heading, (), lambda row: isinstance(time, int) and is_time(row.cell(time - 1)))
    sheet, when = table.sheet, table.column(time)
    # A row with a time of its own is data, even if it is for "all" of something.
    rows = sorted(table.rows + [row for row in table.totals if is_time(row.cell(when))])
    times = read_times(sheet, rows, when, start_date, unit)
    points = sorted(zip(times, numbers(sheet, rows, [table.column(value)])[:, 0].tolist(), rows, strict=True))
    for earlier, later in pairwise(points):
        if earlier[0] == later[0]:
            first, second = sorted((earlier[2], later[2]))
            message = f"the time `{second.cell(when)}` is also in row {first.line}"
            raise sheet.error("E128", message, second, when, "keep one row for each time")
    if len(points) < 2:
        raise sheet.error("E128", "a series needs at least two times", rows[0], when, "use a `param` for one number")
    return tuple(point[0] for point in points), tuple(point[1] for point in points)

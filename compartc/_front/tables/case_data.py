"""Reads a table of case data: the value of each observation, its time, and the period that a count covers."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from compartc._base.errors import Diagnostic, Source, Span, UsageError, listing
from compartc._front.dates import Calendar
from compartc._front.tables.body import is_missing
from compartc._front.tables.case_columns import ColumnFinder, StreamColumns
from compartc._front.tables.case_periods import Periods, count_periods
from compartc._front.tables.matching import CellPosition, positions
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import Conventions, TextRow, TextTable, read_table
from compartc._front.tables.times import read_times
from compartc._model.distributions import DISTRIBUTIONS
from compartc._model.elements import element_names
from compartc._model.expression import Floats
from compartc._model.system import Observation, System
from compartc._model.walk import counts_flows


class DataOptions(NamedTuple):
    """How to read a table, as `Model.fit` describes. Times and durations are numbers in the model's unit.

    `periods` has the length of a count's period by observation, and under None that for all others.
    """

    start: float
    time: str | None
    columns: Mapping[str, str]
    periods: Mapping[str | None, float]
    dated_at: Literal["start", "end"]
    since: float
    until: float
    conventions: Conventions


class Stream(NamedTuple):
    """The data of one observation, in order of time.

    Attributes:
        elements: The names of the observation's elements.
        periods: The time of each row, and the period that it covers.
        values: An array (rows, elements), with NaN where there is no value.
        cells: The place in the table of each value, by its row and element.
        description: A sentence that says what was read, and how.
    """

    name: str
    elements: list[str]
    periods: Periods
    values: Floats
    cells: dict[tuple[int, int], CellPosition]
    description: str


class CaseData(NamedTuple):
    """The streams of a table, with sentences and warnings about the way it was read."""

    sheet: TextTable
    streams: list[Stream]
    notes: list[str]
    warnings: list[Diagnostic]

    def span(self, stream: Stream, row: int, element: int) -> Span:
        return self.sheet.span(*stream.cells[row, element])


def read_case_data(given: Any, system: System, options: DataOptions) -> CaseData:
    """Read a file, a data frame or a mapping of columns."""
    warnings: list[Diagnostic] = []
    if isinstance(given, str | os.PathLike):
        sheet = read_table(Path(given), None, warnings, options.conventions)
    else:
        sheet = _table_of_columns(given, warnings, options.conventions)
    finder = ColumnFinder(sheet, system, options.columns)
    found = {o: columns for o in system.observations if (columns := finder.stream(o))}
    taken = {c for columns in found.values() for c in (*columns.members.values(), columns.value, *columns.labels)}
    time = finder.time(options.time, {column for column in taken if column is not None})
    if unit := finder.other_unit(time):
        message = f"the column `{finder.header.cell(time)}` is read as a number of {system.time_unit}s, not of {unit}s"
        hint = f"give dates, or write the model in {unit}s"
        warnings.append(Diagnostic("W902", message, sheet.span(finder.header, time), hint))
    reader = _Reader(finder, system, options, time, warnings)
    streams = [stream for pair in found.items() if (stream := reader.stream(*pair))]
    if not streams:
        limited = math.isfinite(options.since) or math.isfinite(options.until)
        raise sheet.error("E901", "the table has no values" + " between `since` and `until`" * limited, finder.header)
    read = {element for stream in streams for k, element in enumerate(stream.elements) if _has_values(stream, k)}
    elements = (name for o in system.observations for name in element_names(system, o.name, o.domain))
    if lacking := [name for name in elements if name not in read]:
        message = f"the table has no values for {listing(lacking)}, so the likelihood leaves that out"
        hint = f"if they are there, name the column, as in --column {lacking[0]}=HEADING"
        warnings.append(Diagnostic("W902", message, sheet.span(finder.header), hint))
    notes = [f"Times are from the column `{finder.header.cell(time)}` of `{Path(sheet.source.name).name}`."]
    notes += [stream.description for stream in streams]
    notes += [f"Row {row.line} is taken for a total, and is left out." for row in finder.table.totals[:1]]
    return CaseData(sheet, streams, notes, warnings)


def _has_values(stream: Stream, element: int) -> bool:
    return not np.isnan(stream.values[:, element]).all()


class _Reader:
    """Reads the streams of a table whose columns are known."""

    def __init__(
        self, finder: ColumnFinder, system: System, options: DataOptions, time: int, warnings: list[Diagnostic]
    ) -> None:
        self._sheet, self._header, self._rows = finder.table.sheet, finder.header, finder.table.rows
        self._system, self._options, self._time, self._warnings = system, options, time, warnings
        self._calendar = Calendar.of(system)
        times = read_times(self._sheet, self._rows, time, self._calendar)
        self._times, self._time_numbers = np.unique(times, return_inverse=True)

    def stream(self, observation: Observation, columns: StreamColumns) -> Stream | None:
        """Return the values of `observation`, or None if it has none."""
        elements = element_names(self._system, observation.name, observation.domain)
        cells = self._cells(observation, columns, elements)
        if not cells:
            return None
        rows = np.unique([row for row, _ in cells])
        first_cells = {row: CellPosition(cell.row, self._time) for (row, _), cell in reversed(cells.items())}
        places = [first_cells[row] for row in rows]
        options, times = self._options, self._times
        if (earliest := times[rows[0]]) < options.start - 1e-9 * abs(options.start):
            when, start = self._calendar.describe(earliest), self._calendar.describe(options.start)
            hint = "start the model earlier, with its `time` line or --from, or leave earlier rows out with --since"
            raise self._sheet.error("E902", f"t = {when} is before the model starts, at {start}", *places[0], hint)
        if counts_flows(self._system, "incidence", *observation.distribution.arguments):
            periods, covered = count_periods(observation.name, times, rows, options, self._sheet, places)
        else:
            periods = Periods(times[rows], np.maximum(times[rows], options.start), None)
            covered = "Each is the value at its row's time."
        renumbered = {(int(np.searchsorted(rows, row)), element): cell for (row, element), cell in cells.items()}
        values = np.full((len(rows), len(elements)), math.nan)
        for column in sorted({cell.column for cell in cells.values()}):
            own = {key: cell for key, cell in renumbered.items() if cell.column == column}
            read = numbers(self._sheet, [cell.row for cell in own.values()], [column])[:, 0]
            self._check_values(observation, list(own.values()), read)
            values[tuple(zip(*own, strict=True))] = read
        first, last = (self._calendar.describe(time) for time in times[rows[[0, -1]]])
        extent = f"{len(cells):,} value{'s' * (len(cells) > 1)} from t = {first} to {last}"
        description = f"`{observation.name}` is {self._source(columns, elements)}: {extent}. {covered}"
        return Stream(observation.name, elements, periods, values, renumbered, description)

    def _cells(
        self, observation: Observation, columns: StreamColumns, elements: list[str]
    ) -> dict[tuple[int, int], CellPosition]:
        """Return the cells that hold a value, by the number of their time and by their element."""
        options, slack = self._options, 1e-9 * np.abs(self._times)
        wanted = (self._times >= options.since - slack) & (self._times <= options.until + slack)
        rows = [(row, int(time)) for row, time in zip(self._rows, self._time_numbers, strict=True) if wanted[time]]
        if columns.value is None:
            found = [(t, k, CellPosition(row, c)) for row, t in rows for k, c in columns.members.items()]
        else:
            rows = [(row, time) for row, time in rows if not is_missing(row.cell(columns.value))]
            labels = [
                positions(self._sheet, [CellPosition(row, column) for row, _ in rows], self._system.index[index])
                for column, index in zip(columns.labels, observation.indices, strict=True)
            ]
            offsets = np.ravel_multi_index(np.array(labels, dtype=int), self._system.shape(observation.domain))
            found = [(t, int(k), CellPosition(row, columns.value)) for (row, t), k in zip(rows, offsets, strict=True)]
        cells: dict[tuple[int, int], CellPosition] = {}
        for time, element, cell in found:
            if not is_missing(cell.text) and (first := cells.setdefault((time, element), cell)) is not cell:
                when = self._calendar.describe(self._times[time])
                message = f"`{elements[element]}` has a value for t = {when} already, in row {first.row.line}"
                hint = "add the rows up, give the observation an index for what tells them apart, or choose --time"
                raise self._sheet.error("E901", message, cell.row, self._time, hint)
        return cells

    def _check_values(self, observation: Observation, cells: list[CellPosition], values: Floats) -> None:
        name = observation.distribution.name
        kind = DISTRIBUTIONS[name]
        if kind.is_count:
            wrong, needed = (values < 0) | (values != np.floor(values)), "a whole number from 0"
        else:
            wrong, needed = values <= kind.support[0], "above 0"
        if wrong.any():
            cell = cells[int(wrong.argmax())]
            message = f"`{observation.name}` is {cell.text}, but a `{name}` observation must be {needed}"
            hint = "leave the cell blank if the value is unknown, or choose a distribution that allows it"
            raise self._sheet.error("E901", message, *cell, hint)

    def _source(self, columns: StreamColumns, elements: list[str]) -> str:
        heading = self._header.cell
        if columns.value is not None:
            return f"the column `{heading(columns.value)}`, with labels from {listing(map(heading, columns.labels))}"
        if len(elements) == 1:
            return f"the column `{heading(columns.members[0])}`"
        pairs = [f"`{heading(column)}` for `{elements[k]}`" for k, column in columns.members.items()]
        return f"the columns {', '.join(pairs[:4])}" + (f" and {len(pairs) - 4} more" if len(pairs) > 4 else "")


def _table_of_columns(given: Any, warnings: list[Diagnostic], conventions: Conventions) -> TextTable:
    """Write a data frame or a mapping as a table, so that it is read and checked as a file is.

    A row has the number that it would have in a file, in which the header is row 1.
    """
    hint = 'such as {"day": [1, 2, 3], "cases": [0, 4, 9]}'
    if hasattr(given, "reset_index") and (any(given.index.names) or given.index.dtype.kind == "M"):
        given = given.reset_index()
    if not hasattr(given, "items"):
        raise UsageError._of("E901", "the data must be a file, a data frame or a mapping of columns", hint=hint)
    try:
        columns = [[str(name), *map(_cell_text, _as_list(values))] for name, values in given.items()]
        lines = list(zip(*columns, strict=True))
    except (TypeError, ValueError):
        raise UsageError._of("E901", "the columns of the data must be lists of one length", hint=hint) from None
    if not lines:
        raise UsageError._of("E901", "the data have no columns", hint=hint)
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(lines)
    rows = [TextRow(number, list(cells)) for number, cells in enumerate(lines, 1) if any(cells)]
    return TextTable(Source("<data>", text.getvalue()), ",", rows, warnings, conventions)


def _as_list(values: Any) -> list[Any]:
    if isinstance(values, str | bytes):
        raise TypeError
    return list(values)


def _cell_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    text = " ".join(str(value).split())
    return "" if text in ("NaT", "<NA>", "--") else text

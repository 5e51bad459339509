"""Reads a table as a time series, or as one series for each stratum. Its times are numbers or dates."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from compartc._base.errors import SpecError, listing
from compartc._front.dates import Calendar
from compartc._front.tables.body import TableBody, find_body
from compartc._front.tables.matching import label_keys, label_position
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import TextRow, TextTable, is_total, match_key
from compartc._front.tables.times import is_time, read_times
from compartc._model.expression import Floats, SeriesKind, SeriesOrigin
from compartc._model.series import piece_coefficients, refined
from compartc._model.system import Index


def series(
    sheet: TextTable, kind: SeriesKind, origin: SeriesOrigin, indices: Sequence[Index], calendar: Calendar
) -> tuple[Floats, Floats]:
    """Return `Series.times` and `Series.coefficients`. `indices` has one index for each None in `origin`.

    Strata may have different times. The result covers the span that all of them have.
    """
    heading = next((column for column in (origin.time, origin.column) if isinstance(column, str)), None)
    time = origin.time
    table = find_body(sheet, heading, (), lambda row: isinstance(time, int) and is_time(row.cell(time - 1)))
    sheet, when = table.sheet, table.column(time)
    by_column, by_row = (indices[0], indices[1:]) if origin.column is None else (None, indices)
    columns = _stratum_columns(table, by_column, when) if by_column else [table.column(origin.column or 0)]
    # A row with a time of its own is data, even if it is for "all" of something.
    groups = _groups(table, sorted(table.rows + [r for r in table.totals if is_time(r.cell(when))]), origin, by_row)
    # Reading all strata together gives them one decimal mark and one order of day and month.
    rows = sorted(itertools.chain(*groups))
    times = np.array(read_times(sheet, rows, when, calendar))
    values, place = numbers(sheet, rows, columns), {row.line: k for k, row in enumerate(rows)}
    orders = [_in_order(table, group, times[[place[row.line] for row in group]], when) for group in groups]
    picks = [[place[row.line] for row in order] for order in orders]
    first, last = max(times[pick[0]] for pick in picks), min(times[pick[-1]] for pick in picks)
    if not first < last:
        latest = max(orders, key=lambda order: times[place[order[0].line]])[0]
        raise sheet.error("E128", "this stratum's times begin only after another's have ended", latest, when)
    shared = np.unique(times[(times >= first) & (times <= last)])
    parts = [_on_times(kind, times[pick], values[pick], shared) for pick in picks]
    shape = (len(index.labels) for index in indices)
    return shared, np.stack(parts, axis=-1).reshape(len(shared), -1, *shape)


def _on_times(kind: SeriesKind, times: Floats, values: Floats, shared: Floats) -> Floats:
    """Return the coefficients of each column of `values`, for pieces that begin at the times `shared`."""
    coefficients = piece_coefficients(kind, times, values)
    if np.array_equal(times, shared):
        return coefficients
    return np.stack([refined(times, own, shared) for own in np.moveaxis(coefficients, -1, 0)], axis=-1)


def _in_order(table: TableBody, rows: list[TextRow], times: Floats, when: int) -> list[TextRow]:
    """Sort the rows of one series by time, and check that it has two times or more, each only once."""
    points = sorted(zip(times.tolist(), rows, strict=True))
    for (earlier, first), (later, second) in itertools.pairwise(points):
        if earlier == later:
            message = f"the time `{second.cell(when)}` is also in row {first.line}"
            hint = "keep one row for each time; if the table has strata, choose among them, as in `age = a`"
            raise table.sheet.error("E128", message, second, when, hint)
    if len(points) < 2:
        hint = "use a `param` for one number"
        raise table.sheet.error("E128", "a series needs at least two times", rows[0], when, hint)
    return [row for _, row in points]


def _stratum_columns(table: TableBody, index: Index, when: int) -> list[int]:
    """Return the column that each label of `index` heads."""
    keys, found = label_keys(index), dict[int, int]()
    header = table.header or table.rows[0]
    for column, cell in enumerate(header.cells if table.header else ()):
        position = None if column == when else label_position(keys, cell)
        if position is not None and found.setdefault(position, column) != column:
            raise table.sheet.error("E123", f"two columns are headed `{cell}`", header, column, "rename one of them")
    if missing := [label for position, label in enumerate(index.labels) if position not in found]:
        message = f"the table has no column for {listing(missing)} of `{index.name}`"
        hint = f"its headings are {listing(header.cells)}" if table.header else "name each column in a first row"
        raise table.sheet.error("E127", message, header, 0, hint)
    return [found[position] for position in range(len(index.labels))]


def _groups(
    table: TableBody, rows: list[TextRow], origin: SeriesOrigin, indices: Sequence[Index]
) -> list[list[TextRow]]:
    """Return the rows of each combination of labels, with the last index fastest. Other rows are left out."""
    columns = []
    for heading, label in origin.rows:
        column = _keyword_column(table, heading)
        if label is None:
            columns.append(column)
        elif kept := [row for row in rows if match_key(row.cell(column)) == match_key(label)]:
            rows = kept
        else:
            raise _absent_error(table, rows, [column], f"`{heading}` = `{label}`")
    groups: dict[tuple[int | None, ...], list[TextRow]] = defaultdict(list)
    keys = [label_keys(index) for index in indices]
    for row in rows:
        groups[tuple(label_position(own, row.cell(c)) for own, c in zip(keys, columns, strict=True))].append(row)
    wanted = list(itertools.product(*(range(len(index.labels)) for index in indices)))
    for absent in (positions for positions in wanted if positions not in groups):
        pairs = (f"`{index.labels[at]}` of `{index.name}`" for index, at in zip(indices, absent, strict=True))
        raise _absent_error(table, rows, columns, " with ".join(pairs))
    chosen = [groups[positions] for positions in wanted]
    if len(set(map(len, chosen))) > 1:
        _warn_of_unmatched(table, groups, columns, indices)
    return chosen


def _warn_of_unmatched(
    table: TableBody, groups: dict[tuple[int | None, ...], list[TextRow]], columns: list[int], indices: Sequence[Index]
) -> None:
    """Warn of the first row whose label may be misspelt, in a table where some strata have fewer rows than others."""
    for positions, rows in groups.items():
        if None in positions:
            column, index = columns[positions.index(None)], indices[positions.index(None)]
            if not is_total(cell := rows[0].cell(column)):
                message = f"`{cell[:40]}` is not a label of `{index.name}`, so the row is left out"
                hint = "some strata have fewer rows than others; check the spelling"
                return table.sheet.warn(message, rows[0], column, hint)


def _keyword_column(table: TableBody, name: str) -> int:
    """Return the column that a named argument means. A name cannot hold a space, so `age_group` finds `Age group`."""
    headings = table.header.cells if table.header else []
    if match_key(name) not in map(match_key, headings):
        name = next((cell for cell in headings if _letters(cell) == _letters(name)), name)
    return table.column(name)


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, match_key(text)))


def _absent_error(table: TableBody, rows: list[TextRow], columns: list[int], subject: str) -> SpecError:
    present = dict.fromkeys(", ".join(row.cell(column) for column in columns) for row in rows)
    hint = f"it has rows for {listing(present)}"
    return table.sheet.error("E127", f"the table has no rows for {subject}", table.header or rows[0], columns[0], hint)

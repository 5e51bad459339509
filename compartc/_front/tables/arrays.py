"""Tables as arrays over indices, as lists of labels and as named columns."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartc._base.errors import printable
from compartc._front.tables import matching
from compartc._front.tables.body import Body, body
from compartc._front.tables.matching import Cell
from compartc._front.tables.matrices import matrix, without_totals
from compartc._front.tables.numbers import numbers
from compartc._front.tables.sheet import Row, Sheet, is_number, key
from compartc._model.elements import element_name
from compartc._model.expression import Floats
from compartc._model.system import Index

_LABEL_HEADINGS = {"label", "labels", "name", "names", "group", "groups", "id"}
_ROW_HEADINGS = {"", "id", "#", "no", "no.", "row", "index", "x", "unnamed:0"}


def array(sheet: Sheet, indices: Sequence[Index], column: str | int | None, absent: float | None) -> Floats:
    """The table's numbers, with an axis for each index.

    With a column, each row is one element, and `absent` is the value of elements that have no row.
    """
    if column is None and len(indices) == 2 and not _is_long(sheet, indices):
        return matrix(sheet, *indices)
    expected = {key(label) for index in indices for label in index.labels}
    headed = all(key(cell) in expected and not is_number(cell) for cell in sheet.rows[0].cells)
    if column is None and len(indices) == 1 and min(sheet.width, len(indices[0].labels)) > (1 if headed else 2):
        sheet = _upright(sheet)
    table = body(sheet, column if isinstance(column, str) else None, expected)
    wanted = None if column is None else table.column(column)
    keyed = _label_columns(table, indices, wanted, partial=absent is not None)
    wanted = _only_numbers(table, keyed) if wanted is None else wanted
    if len(indices) == 1 and (not keyed or _is_row_numbers(table, keyed[0])):
        _doubt_other_columns(table, indices[0], wanted)
    if len(keyed) == len(indices) > 0:
        return _by_label(table, indices, keyed, wanted, absent)
    if len(indices) > 1:
        message = f"no column has the labels of `{indices[len(keyed)].name}`"
        hint = "with a column named, each row needs a label for each index; for a matrix, leave the column out"
        raise table.sheet.fault("E127", message, table.header or table.rows[0], 0, hint)
    return _by_position(table, indices, wanted)


def _is_long(sheet: Sheet, indices: Sequence[Index]) -> bool:
    """Whether a table has a row for each pair, which a matrix with labels in its first column has not."""
    return sheet.width == 3 and sum(not is_number(row.cell(1)) for row in sheet.rows) > len(sheet.rows) / 2 > 1.5


def _upright(sheet: Sheet) -> Sheet:
    """One row of numbers, perhaps under its labels, as a column."""
    wide = [row for row in sheet.rows if row.filled >= sheet.width - 1]
    if not 1 <= len(wide) <= 2:
        return sheet
    rows = [Row(wide[-1].line, [row.cell(column) for row in wide]) for column in range(sheet.width)]
    return replace(sheet, rows=rows)


def _label_columns(table: Body, indices: Sequence[Index], wanted: int | None, *, partial: bool) -> list[int]:
    """For each index in turn, the column headed by its name, or else the leftmost one left, that has its labels."""
    left = [column for column in range(table.width) if column != (table.width - 1 if wanted is None else wanted)]
    if 1 < len(indices) < len(left) and _is_row_numbers(table, left[0]):
        del left[0]
    named = {column: key(table.heading(column)) for column in left}
    keyed: list[int] = []
    for index in indices:
        own, others = key(index.name), {key(other.name) for other in indices if other.name != index.name}
        free = [column for column in left if column not in keyed and named[column] not in others - {own}]
        for column in sorted(free, key=lambda column: named[column] != own):
            texts = [row.cell(column) for row in table.rows]
            # Numbers could be data, so they count as labels only at the left or under the index's name.
            likely = (column == free[0] and (column == 0 or len(indices) > 1)) or named[column] == own
            possible = likely or len(indices) > 1 or not all(is_number(text) for text in texts if text)
            if possible and (matching.are_labels(texts, index) or (partial and likely)):
                keyed.append(column)
                break
        else:
            break
    return keyed


def _is_row_numbers(table: Body, column: int) -> bool:
    counting = matching.is_numbering([row.cell(column) for row in table.rows])
    return counting and table.header is not None and key(table.heading(column)) in _ROW_HEADINGS


def _doubt_other_columns(table: Body, index: Index, wanted: int) -> None:
    """Where only its place says whose a row is, warn of a later column that could say otherwise."""
    for column in range(1, table.width):
        texts = [row.cell(column) for row in table.rows]
        if column == wanted or not all(texts) or len(set(texts)) < max(len(texts), 2):
            continue
        shuffled = matching.are_labels(texts, index) and list(map(key, texts)) != list(map(key, index.labels))
        if shuffled or not (index.is_numeric or any(map(is_number, texts))):
            matching.doubt_order(table.sheet, Cell(table.rows[0], column), index)
            return


def _only_numbers(table: Body, keyed: list[int]) -> int:
    columns = [c for c in range(table.width) if c not in keyed and any(is_number(row.cell(c)) for row in table.rows)]
    if len(columns) != 1:
        hint = 'name the column, as in `read("file.csv", "count")` or `read("file.csv", 2)`'
        hint += "; if its commas are decimal commas, give it a heading" if not table.header else ""
        raise table.sheet.fault("E123", f"{len(columns)} columns hold numbers", table.rows[0], 0, hint)
    return columns[0]


def _by_label(table: Body, indices: Sequence[Index], keyed: list[int], wanted: int, absent: float | None) -> Floats:
    sheet, rows = table.sheet, table.rows
    values = numbers(sheet, rows, [wanted])[:, 0]
    if len(rows) > 1 and not any(rows[-1].cell(column) for column in keyed):
        values = without_totals(values, len(rows) - 1)
        rows = rows[: len(values)]
    axes = [matching.positions(sheet, [Cell(row, c) for row in rows], i) for c, i in zip(keyed, indices, strict=True)]
    result = np.full([len(index.labels) for index in indices], np.nan)
    for row, value, *element in zip(rows, values, *axes, strict=True):
        if not np.isnan(result[tuple(element)]):
            written = ", ".join(row.cell(column) for column in keyed)
            raise sheet.fault("E127", f"`{written}` appears twice", row, keyed[0], "keep one row for each")
        result[tuple(element)] = value
    if absent is None and np.isnan(result).any():
        first = np.unravel_index(np.isnan(result).argmax(), result.shape)
        lacking = element_name("", [index.labels[at] for index, at in zip(indices, first, strict=True)])[1:-1]
        hint = 'add the row, or give a value for absent rows: `read("file.csv", "column", 0)`'
        raise sheet.fault("E127", f"the table ends without a row for `{lacking}`", rows[-1], 0, hint)
    return np.where(np.isnan(result), absent or 0.0, result)


def _by_position(table: Body, indices: Sequence[Index], wanted: int) -> Floats:
    sheet, size = table.sheet, math.prod(len(index.labels) for index in indices)
    values = numbers(sheet, table.rows, [wanted])[:, 0]
    values = values if table.totals else without_totals(values, size)
    if indices and wanted > 0:
        cells = [Cell(row, 0) for row in table.rows[: len(values)]]
        matching.check_positional(sheet, cells, indices[0], table.heading(0))
    if len(values) != size:
        needed = f"`{indices[0].name}` has {size} labels" if indices else "one number is expected"
        raise sheet.fault("E125", f"the table has {len(values)} rows of data, but {needed}", table.rows[-1])
    return values.reshape([len(index.labels) for index in indices])


def labels(sheet: Sheet, column: str | int, index: str) -> tuple[str, ...]:
    """The labels in a column, each once, in the table's order."""
    if isinstance(column, str):
        table = body(sheet, column)
    elif any(is_number(cell) for cell in sheet.rows[-1].cells):
        table = body(sheet)
    else:
        # With no numbers to go by, only its words can show that the first row is a header.
        headings = {key(index), *_LABEL_HEADINGS}
        table = body(sheet, is_data=lambda row: key(row.cell(column - 1)) not in headings)
    position = table.column(column)
    rows = table.rows if table.rows[-1].cell(position) else table.rows[:-1]
    texts = []
    for row in rows or table.rows:
        if not (text := row.cell(position)):
            raise table.sheet.fault("E124", f"column {position + 1} is blank", row, position, "write the label")
        if row.filled == 1 < table.sheet.width and row is rows[-1]:
            raise table.sheet.fault(
                "E124", "it has a label and nothing else", row, position, "fill it in, or remove it"
            )
        tidy = " ".join(printable(unicodedata.normalize("NFC", text)).split())
        texts.append(key(text) if is_number(text) else tidy)
    if not table.header and len(texts) > 2 and _style(texts[0]) not in map(_style, texts[1:]):
        hint = f'if it is a heading, name the column: `labels("file.csv", "{texts[0][:40]}")`'
        table.sheet.doubt(f"`{texts[0][:40]}` is taken as a label", table.rows[0], position, hint)
    # With one row for each, `AA` and `Aa` are two labels. In a list that repeats its labels they are one.
    if len(set(texts)) == len(texts):
        return tuple(texts)
    first = {key(text): text for text in reversed(texts)}
    for text, row in zip(texts, table.rows, strict=False):
        if text != first[key(text)]:
            hint = "spell it one way, or list the labels in the spec if they differ"
            table.sheet.doubt(f"`{text[:40]}` is taken as the label `{first[key(text)][:40]}`", row, position, hint)
            break
    return tuple(dict.fromkeys(first[key(text)] for text in texts))


def _style(text: str) -> tuple[bool, bool]:
    """What may set a heading apart from the labels below it."""
    return text[:1].isupper(), any(map(str.isdigit, text))

"""Reads a table as an array over indices, or as a list of labels."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartc._base.errors import printable
from compartc._front.tables import matching
from compartc._front.tables.body import TableBody, find_body
from compartc._front.tables.matching import CellPosition
from compartc._front.tables.matrices import matrix, without_totals
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import TextRow, TextTable, is_number, match_key
from compartc._model.elements import element_name
from compartc._model.expression import Floats
from compartc._model.system import Index

_LABEL_HEADINGS = {"label", "labels", "name", "names", "group", "groups", "id"}
_ROW_HEADINGS = {"", "id", "#", "no", "no.", "row", "index", "x", "unnamed:0"}


def array(sheet: TextTable, indices: Sequence[Index], column: str | int | None, absent: float | None) -> Floats:
    """Return the table's numbers, with an axis for each index.

    If a column is given, each row is one element, and `absent` is the value of the elements that have no row.
    """
    if column is None and len(indices) == 2 and not _is_long_format(sheet, indices):
        return matrix(sheet, *indices)
    expected = {match_key(label) for index in indices for label in index.labels}
    has_labels = all(match_key(cell) in expected and not is_number(cell) for cell in sheet.rows[0].cells)
    if column is None and len(indices) == 1 and min(sheet.width, len(indices[0].labels)) > (1 if has_labels else 2):
        sheet = _transposed(sheet)
    table = find_body(sheet, column if isinstance(column, str) else None, expected)
    wanted = None if column is None else table.column(column)
    label_columns = _label_columns(table, indices, wanted, partial=absent is not None)
    wanted = _only_numeric_column(table, label_columns) if wanted is None else wanted
    if len(indices) == 1 and (not label_columns or _is_row_numbers(table, label_columns[0])):
        _warn_of_other_labels(table, indices[0], wanted)
    if len(label_columns) == len(indices) > 0:
        return _by_label(table, indices, label_columns, wanted, absent)
    if len(indices) > 1:
        message = f"no column has the labels of `{indices[len(label_columns)].name}`"
        hint = "with a column named, each row needs a label for each index; for a matrix, leave the column out"
        raise table.sheet.error("E127", message, table.header or table.rows[0], 0, hint)
    return _by_position(table, indices, wanted)


def _is_long_format(sheet: TextTable, indices: Sequence[Index]) -> bool:
    """Say whether a table has a row for each pair of labels, and so is not a matrix."""
    return sheet.width == 3 and sum(not is_number(row.cell(1)) for row in sheet.rows) > len(sheet.rows) / 2 > 1.5


def _transposed(sheet: TextTable) -> TextTable:
    """Turn a single row of numbers, perhaps under its labels, into a column. Any other table is returned as it is."""
    wide = [row for row in sheet.rows if row.filled >= sheet.width - 1]
    if not 1 <= len(wide) <= 2:
        return sheet
    rows = [TextRow(wide[-1].line, [row.cell(column) for row in wide]) for column in range(sheet.width)]
    return replace(sheet, rows=rows)


def _label_columns(table: TableBody, indices: Sequence[Index], wanted: int | None, *, partial: bool) -> list[int]:
    """Return the column that holds the labels of each index, stopping at the first index that has none.

    A column headed by the index's name is preferred, and then the leftmost. `wanted` is the column of values, and
    `partial` says that some elements may have no row.
    """
    left = [column for column in range(table.width) if column != (table.width - 1 if wanted is None else wanted)]
    if 1 < len(indices) < len(left) and _is_row_numbers(table, left[0]):
        del left[0]
    named = {column: match_key(table.heading(column)) for column in left}
    label_columns: list[int] = []
    for index in indices:
        own, others = match_key(index.name), {match_key(other.name) for other in indices if other.name != index.name}
        free = [column for column in left if column not in label_columns and named[column] not in others - {own}]
        for column in sorted(free, key=lambda column: named[column] != own):
            texts = [row.cell(column) for row in table.rows]
            # Numbers could be data, so they count as labels only at the left or under the index's name.
            likely = (column == free[0] and (column == 0 or len(indices) > 1)) or named[column] == own
            possible = likely or len(indices) > 1 or not all(is_number(text) for text in texts if text)
            if possible and (matching.are_labels(texts, index) or (partial and likely)):
                label_columns.append(column)
                break
        else:
            break
    return label_columns


def _is_row_numbers(table: TableBody, column: int) -> bool:
    """Say whether a column only numbers the rows, under a heading such as `id`."""
    counting = matching.is_numbering([row.cell(column) for row in table.rows])
    return counting and table.header is not None and match_key(table.heading(column)) in _ROW_HEADINGS


def _warn_of_other_labels(table: TableBody, index: Index, wanted: int) -> None:
    """When rows are matched by position, warn of a later column that looks like labels in another order."""
    for column in range(1, table.width):
        texts = [row.cell(column) for row in table.rows]
        if column == wanted or not all(texts) or len(set(texts)) < max(len(texts), 2):
            continue
        shuffled = matching.are_labels(texts, index) and list(map(match_key, texts)) != list(
            map(match_key, index.labels)
        )
        if shuffled or not (index.is_numeric or any(map(is_number, texts))):
            matching.warn_of_order(table.sheet, CellPosition(table.rows[0], column), index)
            return


def _only_numeric_column(table: TableBody, label_columns: list[int]) -> int:
    """Return the one column of numbers besides the labels, and raise if there is not exactly one."""
    columns = [
        c for c in range(table.width) if c not in label_columns and any(is_number(row.cell(c)) for row in table.rows)
    ]
    if len(columns) != 1:
        hint = 'name the column, as in `read("file.csv", "count")` or `read("file.csv", 2)`'
        hint += "; if its commas are decimal commas, give it a heading" if not table.header else ""
        raise table.sheet.error("E123", f"{len(columns)} columns hold numbers", table.rows[0], 0, hint)
    return columns[0]


def _by_label(
    table: TableBody, indices: Sequence[Index], label_columns: list[int], wanted: int, absent: float | None
) -> Floats:
    """Return the column `wanted` as an array, with each row placed by its labels."""
    sheet, rows = table.sheet, table.rows
    values = numbers(sheet, rows, [wanted])[:, 0]
    if len(rows) > 1 and not any(rows[-1].cell(column) for column in label_columns):
        values = without_totals(values, len(rows) - 1)
        rows = rows[: len(values)]
    axes = [
        matching.positions(sheet, [CellPosition(row, c) for row in rows], i)
        for c, i in zip(label_columns, indices, strict=True)
    ]
    result = np.full([len(index.labels) for index in indices], np.nan)
    for row, value, *element in zip(rows, values, *axes, strict=True):
        if not np.isnan(result[tuple(element)]):
            written = ", ".join(row.cell(column) for column in label_columns)
            raise sheet.error("E127", f"`{written}` appears twice", row, label_columns[0], "keep one row for each")
        result[tuple(element)] = value
    if absent is None and np.isnan(result).any():
        first = np.unravel_index(np.isnan(result).argmax(), result.shape)
        lacking = element_name("", [index.labels[at] for index, at in zip(indices, first, strict=True)])[1:-1]
        hint = 'add the row, or give a value for absent rows: `read("file.csv", "column", 0)`'
        raise sheet.error("E127", f"the table ends without a row for `{lacking}`", rows[-1], 0, hint)
    return np.where(np.isnan(result), absent or 0.0, result)


def _by_position(table: TableBody, indices: Sequence[Index], wanted: int) -> Floats:
    """Return the column `wanted` as an array, in the order of the rows."""
    sheet, size = table.sheet, math.prod(len(index.labels) for index in indices)
    values = numbers(sheet, table.rows, [wanted])[:, 0]
    values = values if table.totals else without_totals(values, size)
    if indices and wanted > 0:
        cells = [CellPosition(row, 0) for row in table.rows[: len(values)]]
        matching.check_positional(sheet, cells, indices[0], table.heading(0))
    if len(values) != size:
        needed = f"`{indices[0].name}` has {size} labels" if indices else "one number is expected"
        raise sheet.error("E125", f"the table has {len(values)} rows of data, but {needed}", table.rows[-1])
    return values.reshape([len(index.labels) for index in indices])


def labels(sheet: TextTable, column: str | int, index: str) -> tuple[str, ...]:
    """Return the labels in a column, each once, in the table's order."""
    if isinstance(column, str):
        table = find_body(sheet, column)
    elif any(is_number(cell) for cell in sheet.rows[-1].cells):
        table = find_body(sheet)
    else:
        # With no numbers to go by, only its words can show that the first row is a header.
        headings = {match_key(index), *_LABEL_HEADINGS}
        table = find_body(sheet, is_data=lambda row: match_key(row.cell(column - 1)) not in headings)
    position = table.column(column)
    rows = table.rows if table.rows[-1].cell(position) else table.rows[:-1]
    texts = []
    for row in rows or table.rows:
        if not (text := row.cell(position)):
            raise table.sheet.error("E124", f"column {position + 1} is blank", row, position, "write the label")
        if row.filled == 1 < table.sheet.width and row is rows[-1]:
            raise table.sheet.error(
                "E124", "it has a label and nothing else", row, position, "fill it in, or remove it"
            )
        tidy = " ".join(printable(unicodedata.normalize("NFC", text)).split())
        texts.append(match_key(text) if is_number(text) else tidy)
    if not table.header and len(texts) > 2 and _style(texts[0]) not in map(_style, texts[1:]):
        hint = f'if it is a heading, name the column: `labels("file.csv", "{texts[0][:40]}")`'
        table.sheet.warn(f"`{texts[0][:40]}` is taken as a label", table.rows[0], position, hint)
    # With one row for each, `AA` and `Aa` are two labels. In a list that repeats its labels they are one.
    if len(set(texts)) == len(texts):
        return tuple(texts)
    first = {match_key(text): text for text in reversed(texts)}
    for text, row in zip(texts, table.rows, strict=False):
        if text != first[match_key(text)]:
            hint = "spell it one way, or list the labels in the spec if they differ"
            table.sheet.warn(
                f"`{text[:40]}` is taken as the label `{first[match_key(text)][:40]}`", row, position, hint
            )
            break
    return tuple(dict.fromkeys(first[match_key(text)] for text in texts))


def _style(text: str) -> tuple[bool, bool]:
    """Return whether a text is capitalised and whether it has digits, which may set a heading apart from labels."""
    return text[:1].isupper(), any(map(str.isdigit, text))

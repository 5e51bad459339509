"""Reads tables that have a row for each label of one index and a column for each label of another."""

from __future__ import annotations

import numpy as np

from compartc._front.tables import matching
from compartc._front.tables.body import TableBody, find_body
from compartc._front.tables.matching import CellPosition
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import TextRow, TextTable, is_number, is_total, match_key
from compartc._model.expression import Floats
from compartc._model.system import Index


def without_totals(values: Floats, size: int) -> Floats:
    """Return `values` without its last row, if that is one more than `size` and is the rounded sum of the others."""
    if len(values) == size + 1 > 2 and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-4, atol=0):
        return values[:-1]
    return values


def matrix(sheet: TextTable, down: Index, across: Index) -> Floats:
    """Return the numbers with the index `down` along the rows and `across` along the columns, in the indices' order."""
    table = _matrix_body(sheet, down, across)
    rows, (height, width) = table.rows, (len(down.labels), len(across.labels))
    keys = matching.label_keys(across)
    columns = [c for c in range(table.width) if not is_total(table.heading(c)) or match_key(table.heading(c)) in keys]
    first = [row.cell(0) for row in rows]
    has_text_labels = not is_number(first[0]) and not all(map(is_number, first[1:] or first))
    has_blank_corner = table.header is not None and not table.heading(0)
    labelled = has_text_labels or (
        (has_blank_corner or len(columns) == width + 1) and _could_label(first[:height], down)
    )
    if labelled and table.header and match_key(table.heading(0)) == match_key(across.name) != match_key(down.name):
        message = f"the table's rows are `{across.name}`, but the parameter's first index is `{down.name}`"
        raise sheet.error("E127", message, table.header, 0, "a matrix's rows are its first index: swap the indices")
    columns = columns[1:] if labelled else columns
    # A short row in a table with too few columns is one fault, not a blank cell.
    if len(columns) not in (width, width + 1) and not table.header:
        raise _size_error(table, f"{len(columns)} columns", across)
    values = numbers(sheet, rows, columns)
    values = values if table.totals else without_totals(values, height)
    values = without_totals(values.T, width).T
    rows, columns = rows[: len(values)], columns[: values.shape[1]]
    row_order = _order(table, [CellPosition(row, 0) for row in rows] if labelled else [], down)
    column_order = _order(table, [CellPosition(table.header, c) for c in columns] if table.header else [], across)
    if row_order is None and len(rows) != height:
        raise _size_error(table, f"{len(rows)} rows", down)
    if column_order is None and len(columns) != width:
        raise _size_error(table, f"{len(columns)} columns", across)
    known = row_order or column_order
    if down.name == across.name and known and None in (row_order, column_order) and known != sorted(known):
        message = "only one side has labels, and they are not in the index's order, so the other's order is unknown"
        raise sheet.error("E127", message, table.header or rows[0], 0, "label both the rows and the columns")
    return values[np.ix_(row_order or range(height), column_order or range(width))]


def _matrix_body(sheet: TextTable, down: Index, across: Index) -> TableBody:
    """Return the body of a matrix, allowing for a header whose labels are numbers."""
    expected = {match_key(label) for label in (*down.labels, *across.labels)}
    table = find_body(sheet, None, expected)
    top = table.rows[0]
    if table.header and len(table.header.cells) >= table.width - 1 and len(table.rows) <= len(down.labels):
        return _with_corner_cell(table)
    # Labels that are numbers make a header look like data.
    numbered = _could_label(top.cells[-len(across.labels) :], across) or not top.cells[0]
    if len(table.rows) > len(down.labels) and numbered:
        return _with_corner_cell(TableBody(sheet, top, table.rows[1:], table.totals))
    return _with_corner_cell(table)


def _with_corner_cell(table: TableBody) -> TableBody:
    """Add the blank cell above the row labels to a header that leaves it out."""
    if table.header and len(table.header.cells) == table.width - 1 and table.header.cells[0]:
        return TableBody(table.sheet, TextRow(table.header.line, ["", *table.header.cells]), table.rows, table.totals)
    return table


def _could_label(texts: list[str], index: Index) -> bool:
    """Say whether cells are the labels of `index`, or a numbering of the right length."""
    return (len(texts) == len(index.labels) and matching.is_numbering(texts)) or matching.are_labels(texts, index)


def _order(table: TableBody, cells: list[CellPosition], index: Index) -> list[int] | None:
    """Return where each label of `index` lies among `cells`, or None if the table is matched by position."""
    if cells and matching.are_labels([cell.text for cell in cells], index):
        return matching.permutation(table.sheet, cells, index)
    if cells:
        matching.check_positional(table.sheet, cells, index)
    return None


def _size_error(table: TableBody, found: str, index: Index) -> Exception:
    message = f"the table has {found} of numbers, but `{index.name}` has {len(index.labels)} labels"
    return table.sheet.error("E125", message, table.rows[-1], 0, "a matrix's rows are its first index")

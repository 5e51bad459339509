"""Converts cells to numbers. The decimal mark is the one that the user stated, or that the table as a whole shows."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from compartc._front.tables.text_table import TextRow, TextTable, is_number
from compartc._model.expression import Floats

_GROUPING = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}(?![0-9]))")
# `1,234` and `1.234` may each mean 1234 or 1.234.
_AMBIGUOUS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# The form of a number, for each decimal mark.
_FORMS = {
    ".": re.compile(r"[-+]?([1-9][0-9]{0,2}(,[0-9]{2,3})*,[0-9]{3}|[0-9]*)(\.[0-9]*)?([eE][-+]?[0-9]+)?"),
    ",": re.compile(r"[-+]?([1-9][0-9]{0,2}(\.[0-9]{3})+|[0-9]*)(,[0-9]*)?([eE][-+]?[0-9]+)?"),
}


def numbers(sheet: TextTable, rows: Sequence[TextRow], columns: Sequence[int]) -> Floats:
    """Return the cells at `rows` and `columns` as a two-dimensional array."""
    cells = [[row.cell(column) for column in columns] for row in rows]
    mark: str | None = sheet.conventions.decimal_mark
    if sheet.delimiter == "," and mark != ",":
        # Large matrices come from programs, in plain notation.
        with contextlib.suppress(ValueError):
            plain = np.array(cells, dtype=np.float64).reshape(len(rows), len(columns))
            if np.isfinite(plain).all():
                return plain
    mark = mark or _decimal_mark(cell for row in cells for cell in row)
    mark = mark or _decimal_mark(cell for row in rows for cell in row.cells)
    if mark is None and not _may_group_by_points(sheet, cells):
        mark = None if any("," in cell for row in cells for cell in row) else "."
    values = [[_number(sheet, row, column, mark) for column in columns] for row in rows]
    return np.array(values, dtype=np.float64).reshape(len(rows), len(columns))


def _may_group_by_points(sheet: TextTable, cells: list[list[str]]) -> bool:
    """Say whether a point might separate thousands in this table.

    Semicolons go with decimal commas. With tabs, `1.200` is ambiguous beside a count such as `900`.
    """
    if sheet.delimiter in ";,":
        return sheet.delimiter == ";"
    return any(re.fullmatch("[1-9][0-9]{1,2}", cell) for row in cells for cell in row)


def _normalised(cell: str) -> str:
    """Return a cell without grouping spaces or a per cent sign, and with an ASCII minus sign."""
    return _GROUPING.sub("", cell).replace("−", "-").replace("–", "-").removesuffix("%").strip()


def _decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first cell that can be read in only one way, or None if there is no such cell."""
    for cell in cells:
        if ("," in cell or "." in cell) and is_number(cell):
            fitting = [mark for mark, form in _FORMS.items() if form.fullmatch(_normalised(cell))]
            if len(fitting) == 1:
                return fitting[0]
    return None


def _number(sheet: TextTable, row: TextRow, column: int, mark: str | None) -> float:
    """Return the number in one cell. `mark` is the decimal mark, or None if it is unknown."""
    cell = row.cell(column)
    if not cell:
        raise sheet.error("E124", f"column {column + 1} is blank", row, column, "write a number, and 0 if it is 0")
    plain = _normalised(cell)
    if mark is None and _AMBIGUOUS.fullmatch(plain):
        whole, decimal = re.sub("[.,]", "", plain), plain.replace(",", ".")
        for_whole, for_decimal = ("point", "comma") if "," in plain else ("comma", "point")
        option = sheet.conventions.decimal_option
        hint = f"for {whole}, {option.format(for_whole)}; for {decimal}, {option.format(for_decimal)}"
        raise sheet.error("E126", f"`{cell}` could be {whole} or {decimal}", row, column, hint)
    mark = mark or "."
    other = "," if mark == "." else "."
    if is_number(cell) and _FORMS[mark].fullmatch(plain):
        with contextlib.suppress(ValueError):
            value = float(plain.replace(other, "").replace(mark, ".") + ("e-2" if cell.endswith("%") else ""))
            if math.isfinite(value):
                return value
    if is_number(cell) and _FORMS[other].fullmatch(plain) and other in plain:
        reason = "the decimal mark was stated to be" if sheet.conventions.decimal_mark else "other cells have"
        message = f"`{cell}` has `{other}` for decimals, but {reason} `{mark}`"
        raise sheet.error("E126", message, row, column, "use one notation in the whole table")
    raise sheet.error("E124", f"`{cell[:40]}` in column {column + 1} is not a finite number", row, column)

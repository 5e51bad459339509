"""Cells as plain text, with numbers rounded for reading and formulas in `.cmp` syntax."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from numbers import Integral

from compartc._document.blocks import Cell, Derivative, Math, Several, Table
from compartc._model.notation import text

_DIGITS = 6
_DIGITS_NEAR_ONE = 12
_QUOTED = re.compile(r"`([^`]+)`")


def digits(value: float) -> str:
    """Format a number to six significant digits, or to more if six would show it as the threshold value 1."""
    if isinstance(value, Integral):
        return str(value)
    if 10**_DIGITS - 1 <= abs(value) < 1e12:
        return f"{value:.0f}"
    shown = f"{value + 0.0:.{_DIGITS}g}"
    if shown == "1":
        shown = f"{value:.{_DIGITS_NEAR_ONE}g}"
    return re.sub(r"e\+?(-?)0*", r"e\1", shown)


def plain(cell: Cell) -> str:
    """Return the plain text of a cell."""
    match cell:
        case None:
            return ""
        case str():
            return cell
        case Math(formula, system):
            return text(formula, system)
        case Derivative(of):
            return f"d{plain(of)}/dt"
        case Several(items):
            return ", ".join(map(plain, items))
    if isinstance(cell, bool) or getattr(cell, "dtype", None) == "bool":
        return "yes" if cell else "no"
    if cell.imag:
        return f"{digits(cell.real)} {'-' if cell.imag < 0 else '+'} {digits(abs(cell.imag))}i"
    return digits(cell.real)


def is_number(cell: Cell) -> bool:
    return not (cell is None or isinstance(cell, str | bool | Math | Derivative | Several))


def numeric_columns(table: Table) -> list[bool]:
    """Tell for each column whether it holds only numbers and blanks, and so is aligned on the right."""

    def numeric(cells: Sequence[Cell]) -> bool:
        return any(map(is_number, cells)) and all(is_number(cell) or cell in (None, "") for cell in cells)

    return [numeric([row[i] for row in table.rows]) for i in range(len(table.header))]


def prose(sentence: str) -> Iterator[tuple[str, bool]]:
    """Split a sentence at its backticks, and yield each part with whether it was between them."""
    return ((part, i % 2 == 1) for i, part in enumerate(_QUOTED.split(sentence)) if part)

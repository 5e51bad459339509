"""Rendering of blocks as CSV, at full precision, with no cell that a spreadsheet would run as a formula."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral

from compartc._base.errors import printable
from compartc._document.blocks import Block, Cell, Math, Matrix, Table, grouped
from compartc._document.cells import is_number, plain


def escape_cell(text: str) -> str:
    """Escape text for a CSV cell, since a spreadsheet takes a leading `=`, `+`, `-` or `@` for a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def to_csv(blocks: Iterable[Block]) -> str:
    """Return the tables, matrices and equations, with an empty line between them. Prose is left out."""
    parts = []
    for rows in _grids(blocks):
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows([_field(cell) for cell in row] for row in rows)
        parts.append(buffer.getvalue())
    return "\n".join(parts)


def _grids(blocks: Iterable[Block]) -> Iterator[Sequence[Sequence[Cell]]]:
    """Yield the rows of each table, matrix and group of equations."""
    for block in grouped(blocks):
        match block:
            case Table(header, rows):
                yield [header, *rows]
            case Matrix(name, rows, labels):
                margin = labels or [""] * len(rows)
                yield [[name, *labels], *([label, *row] for label, row in zip(margin, rows, strict=True))]
            case list():
                yield [[*each.sides, each.remark] if each.remark else each.sides for each in block]


def _field(cell: Cell) -> str:
    if isinstance(cell, Math):
        # Brackets hide a leading minus from the spreadsheet and, unlike a quote, leave valid `.cmp` syntax.
        formula = plain(cell)
        return escape_cell(f"({formula})" if formula.startswith("-") else formula)
    if is_number(cell) and isinstance(cell, float | complex) and not isinstance(cell, Integral):
        return repr(complex(cell)) if cell.imag else repr(float(cell.real))
    return plain(cell) if is_number(cell) else escape_cell(plain(cell))

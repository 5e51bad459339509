"""Rendering of blocks as aligned text for a terminal."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from compartc._base.errors import printable
from compartc._document.blocks import Block, Cell, Equation, Heading, Matrix, Note, Paragraph, Table, grouped
from compartc._document.cells import numeric_columns, plain

_WIDTH = 100


def to_text(blocks: Iterable[Block]) -> str:
    parts = ("\n".join(line.rstrip() for line in _lines(block)) for block in grouped(blocks))
    return "\n\n".join(parts)


def _lines(block: Heading | Paragraph | Note | Table | Matrix | list[Equation]) -> Iterable[str]:
    match block:
        case Heading(title):
            return _cell_text(title), "=" * min(_width(_cell_text(title)), _WIDTH)
        case Paragraph(sentence):
            return _wrap(sentence)
        case Note(sentence):
            return _wrap(f"Note: {sentence}")
        case Table(header, rows):
            head, *body = _align([header, *rows], numeric_columns(block), ruled=any(header))
            return (head, *body) if any(header) else body
        case Matrix(name, rows, labels):
            grid: Sequence[Sequence[Cell]] = rows
            if labels:
                grid = [["", *labels], *([label, *row] for label, row in zip(labels, rows, strict=True))]
            lines = _align(grid, [False] * len(grid[0])) if grid else []
            return f"{_cell_text(name)} =", *(f"  {line}" for line in lines)
    return _equations(block)


def _cell_text(cell: Cell) -> str:
    """Return a cell's text. Backticks set code apart from prose, so they are removed from around a whole cell."""
    shown = printable(plain(cell))
    return shown[1:-1] if shown.count("`") == 2 and shown[0] == shown[-1] == "`" else shown


def _wrap(sentence: str) -> list[str]:
    return textwrap.wrap(printable(sentence), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _width(text: str) -> int:
    """Return the width of `text` in a terminal, where an accent takes no column and an East Asian character two."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _pad(text: str, width: int, right: bool = False) -> str:
    gap = " " * (width - _width(text))
    return gap + text if right else text + gap


def _column_width(texts: Iterable[str]) -> int:
    """Return the width of a column. A huge entry overflows it, so that the other rows stay readable."""
    return max((width for width in map(_width, texts) if width <= _WIDTH), default=0)


def _align(rows: Sequence[Sequence[Cell]], right: Sequence[bool], ruled: bool = False) -> list[str]:
    """Return the lines of a table. `right` marks right-aligned columns, and `ruled` underlines the header."""
    grid = [[_cell_text(cell) for cell in row] for row in rows]
    widths = [_column_width(column) for column in zip(*grid, strict=True)]
    if ruled:
        grid.insert(1, ["-" * width for width in widths])
    return ["  ".join(map(_pad, row, widths, right)) for row in grid]


def _equations(equations: Sequence[Equation]) -> Iterator[str]:
    """Yield equations aligned at their first equals sign. A long one takes a line for each side."""
    rows = [[_cell_text(side) for side in equation.sides if side is not None] or [""] for equation in equations]
    width = _column_width(first for first, *rest in rows if rest)
    for (first, *rest), equation in zip(rows, equations, strict=True):
        line = " = ".join([_pad(first, width), *rest])
        if len(line) > _WIDTH:
            line = f"{_pad(first, width)} = " * bool(rest) + f"\n{' ' * width} = ".join(rest or [first])
        remark = f"    # {printable(equation.remark)}" * bool(equation.remark)
        fits = len(line.rpartition("\n")[2]) + len(remark) <= _WIDTH
        yield line + ("" if fits or not remark else "\n" + " " * width) + remark

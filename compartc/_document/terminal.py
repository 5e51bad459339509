"""Blocks as aligned text for a terminal."""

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
            return _shown(title), "=" * min(_width(_shown(title)), _WIDTH)
        case Paragraph(sentence):
            return _wrapped(sentence)
        case Note(sentence):
            return _wrapped(f"Note: {sentence}")
        case Table(header, rows):
            head, *body = _aligned([header, *rows], numeric_columns(block), ruled=any(header))
            return (head, *body) if any(header) else body
        case Matrix(name, rows, labels):
            grid: Sequence[Sequence[Cell]] = rows
            if labels:
                grid = [["", *labels], *([label, *row] for label, row in zip(labels, rows, strict=True))]
            lines = _aligned(grid, [False] * len(grid[0])) if grid else []
            return f"{_shown(name)} =", *(f"  {line}" for line in lines)
    return _equations(block)


def _shown(cell: Cell) -> str:
    """Backticks set code apart from prose, and so are not needed round a whole cell."""
    shown = printable(plain(cell))
    return shown[1:-1] if shown.count("`") == 2 and shown[0] == shown[-1] == "`" else shown


def _wrapped(sentence: str) -> list[str]:
    return textwrap.wrap(printable(sentence), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _width(text: str) -> int:
    """Columns taken in a terminal, where accents take none and East Asian characters two."""
    if text.isascii():
        return len(text)
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def _padded(text: str, width: int, right: bool = False) -> str:
    gap = " " * (width - _width(text))
    return gap + text if right else text + gap


def _column_width(texts: Iterable[str]) -> int:
    """A huge entry overflows its column rather than pushing every other row aside."""
    return max((width for width in map(_width, texts) if width <= _WIDTH), default=0)


def _aligned(rows: Sequence[Sequence[Cell]], right: Sequence[bool], ruled: bool = False) -> list[str]:
    grid = [[_shown(cell) for cell in row] for row in rows]
    widths = [_column_width(column) for column in zip(*grid, strict=True)]
    if ruled:
        grid.insert(1, ["-" * width for width in widths])
    return ["  ".join(map(_padded, row, widths, right)) for row in grid]


def _equations(equations: Sequence[Equation]) -> Iterator[str]:
    rows = [[_shown(side) for side in equation.sides if side is not None] or [""] for equation in equations]
    width = _column_width(first for first, *rest in rows if rest)
    for (first, *rest), equation in zip(rows, equations, strict=True):
        line = " = ".join([_padded(first, width), *rest])
        if len(line) > _WIDTH:
            line = f"{_padded(first, width)} = " * bool(rest) + f"\n{' ' * width} = ".join(rest or [first])
        yield f"{line}    # {printable(equation.remark)}" if equation.remark else line

"""Rendering of blocks as Markdown, with formulas in `.cmp` syntax so that every viewer shows them."""

from __future__ import annotations

import re
from collections.abc import Iterable

from compartc._base.errors import printable
from compartc._document.blocks import (
    Block,
    Cell,
    Derivative,
    Equation,
    Heading,
    Math,
    Matrix,
    Note,
    Paragraph,
    Several,
    Table,
    grouped,
)
from compartc._document.cells import is_number, numeric_columns, plain, prose
from compartc._document.terminal import to_text

# An underscore inside a word is not markup, so the many in names are left unescaped.
_MARKUP = re.compile(r"[\\`*\[\]<>&|$~#]|(?<![^\W_])_|_(?![^\W_])|^[-+=]")


def to_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_block, grouped(blocks))) + "\n"


def _block(block: Heading | Paragraph | Note | Table | Matrix | list[Equation]) -> str:
    match block:
        case Heading(title):
            return f"### {_prose(title)}"
        case Paragraph(sentence):
            return _prose(sentence)
        case Note(sentence):
            return f"> **Note.** {_prose(sentence)}"
        case Table(header, rows):
            rule = ["---:" if numeric else "---" for numeric in numeric_columns(block)]
            lines = [[_cell(cell) for cell in row] for row in (header, *rows)]
            return "\n".join(f"| {' | '.join(line)} |" for line in (lines[0], rule, *lines[1:]))
    body = to_text(block if isinstance(block, list) else [block])
    fence = _fence(body, 3)
    return f"{fence}text\n{body}\n{fence}"


def _fence(body: str, least: int) -> str:
    """Return a run of at least `least` backticks that is longer than any run in `body`."""
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", body))])


def _code(body: str) -> str:
    """Return `body` as inline code that is also safe inside a table."""
    fence, gap = _fence(body, 1), " " * ("`" in body)
    return f"{fence}{gap}{printable(body)}{gap}{fence}".replace("|", r"\|")


def _prose(sentence: str) -> str:
    parts = prose(printable(sentence))
    return "".join(_code(part) if quoted else _MARKUP.sub(r"\\\g<0>", part) for part, quoted in parts)


def _cell(cell: Cell) -> str:
    if isinstance(cell, Math | Derivative | Several):
        return _code(plain(cell))
    return plain(cell) if is_number(cell) else _prose(plain(cell))

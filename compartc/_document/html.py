"""Rendering of blocks as HTML with typeset formulas, for the report and for notebooks."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from functools import cache
from html import escape
from pathlib import Path

from compartc._base.errors import printable
from compartc._document import boxes as bx
from compartc._document.blocks import Block, Cell, Equation, Heading, Matrix, Note, Paragraph, Table, grouped
from compartc._document.cells import numeric_columns, plain, prose
from compartc._document.latex import to_latex
from compartc._document.mathml import math
from compartc._document.names import is_symbol, name_box
from compartc._document.typeset import EQUALS, cell_box, equation_sides, matrix_box


@cache
def style() -> str:
    """Return the style sheet for blocks."""
    return Path(__file__).with_name("blocks.css").read_text(encoding="utf-8")


@cache
def _font() -> str:
    """Return the rule that embeds the maths font. Without one, browsers misplace subscripts, fractions and roots."""
    content = base64.b64encode((Path(__file__).with_name("font") / "compartc-math.woff2").read_bytes()).decode()
    return f'@font-face {{ font-family: "compartc Math"; src: url(data:font/woff2;base64,{content}); }}\n'


def text(words: str) -> str:
    """Escape text for an element or a quoted attribute."""
    return escape(printable(words))


def to_html(blocks: Iterable[Block], copyable: bool = False) -> str:
    """Return the blocks as HTML. With `copyable`, each formula and table carries its LaTeX in `data-latex`."""
    parts = []
    for block in grouped(blocks):
        body = _block(block)
        if isinstance(block, Table | Matrix | list):
            source = to_latex(block if isinstance(block, list) else [block]) if copyable else ""
            attribute = f' data-latex="{escape(source)}"' if source else ""
            body = f'<div class="display"{attribute}><div class="scroll">{body}</div></div>'
        parts.append(body)
    return "\n".join(parts)


def picture(content: bytes, kind: str, description: str) -> str:
    """Return an image that is embedded in the page. `kind` is `png` or `svg+xml`."""
    return f'<img alt="{text(description)}" src="data:image/{kind};base64,{base64.b64encode(content).decode()}">'


def fragment(body: str) -> str:
    """Wrap `body` with its own styles, for a notebook. The classes keep MathJax away from dollar signs."""
    return f'<div class="compartc tex2jax_ignore mathjax_ignore"><style>{style()}</style>\n{body}\n</div>'


def page(title: str, body: str, styles: str = "body { margin: 2rem; font-family: sans-serif; }") -> str:
    """Return a whole, self-contained page. `styles` is added to the style sheet for blocks."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'
        f"<title>{text(title)}</title>\n<style>\n{_font() * ('<math' in body)}{style()}{styles}</style>\n</head>\n"
        f'<body class="compartc">\n{body}\n</body>\n</html>\n'
    )


def sentence(words: str) -> str:
    """Escape a sentence, and typeset the names that it has between backticks."""

    def quoted(part: str) -> str:
        return math(name_box(part)) if is_symbol(part) else f"<code>{text(part)}</code>"

    return "".join(quoted(part) if is_quoted else text(part) for part, is_quoted in prose(words))


def _block(block: Heading | Paragraph | Note | Table | Matrix | list[Equation]) -> str:
    match block:
        case Heading(title):
            return f"<h3>{sentence(title)}</h3>"
        case Paragraph(words):
            return f"<p>{sentence(words)}</p>"
        case Note(words):
            return f'<p class="note">{sentence(words)}</p>'
        case Table():
            return _table(block)
        case Matrix(labels=labels):
            order = ", ".join(math(name_box(label)) for label in labels)
            return math(matrix_box(block)) + (f'<p class="remark">Rows and columns: {order}</p>' * bool(labels))
    return _equations(block)


def _breakable(box: bx.Box, width: float = 0) -> str:
    """Split a formula into `<math>` elements, because browsers do not break a line inside one.

    Each holds as many terms as fit in `width` characters, and at least one.
    """
    return "<wbr>".join(map(math, bx.lines(box, width)))


def _equations(equations: Sequence[Equation]) -> str:
    rows = []
    for equation in equations:
        first, *rest = equation_sides(equation)
        right = bx.row(*(part for side in rest for part in (EQUALS, side))) if rest else first
        remark = f' <span class="remark">{sentence(equation.remark)}</span>' if equation.remark else ""
        left = math(first) if rest else ""
        rows.append(f'<div class="left">{left}</div><div class="right">{_breakable(right)}{remark}</div>')
    return '<div class="equations">' + "\n".join(rows) + "</div>"


def _cell(cell: Cell) -> str:
    return sentence(plain(cell)) if isinstance(cell, str | bool | None) else _breakable(cell_box(cell), 45)


def _table(table: Table) -> str:
    classes = [' class="number"' if numeric else "" for numeric in numeric_columns(table)]

    def line(tag: str, cells: Sequence[Cell]) -> str:
        pairs = zip(classes, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{kind}>{_cell(cell)}</{tag}>" for kind, cell in pairs) + "</tr>"

    head = f"<thead>{line('th', table.header)}</thead>" if any(table.header) else ""
    return f"<table>{head}<tbody>\n" + "\n".join(line("td", row) for row in table.rows) + "\n</tbody></table>"

"""Rendering of blocks as LaTeX, either as a fragment that needs only amsmath or as a whole document."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from compartc._document import boxes as bx
from compartc._document.blocks import Block, Cell, Equation, Heading, Matrix, Note, Paragraph, Table, grouped
from compartc._document.cells import numeric_columns, plain, prose
from compartc._document.names import is_symbol, name_box
from compartc._document.tex import escaped, tex
from compartc._document.typeset import EQUALS, cell_box, equation_sides, matrix_box

_LINE_WIDTH = 72
# Long output is split up, because TeX holds a whole alignment in memory and cannot break a table across pages.
_LINES_PER_ALIGN = 200
_ROWS_PER_TABLE = 24
_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\begin{document}
"""


def to_latex(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_block, grouped(blocks))) + "\n"


def latex_document(fragment: str) -> str:
    return f"{_PREAMBLE}\n{fragment}\n\\end{{document}}\n"


def _block(block: Heading | Paragraph | Note | Table | Matrix | list[Equation]) -> str:
    match block:
        case Heading(title):
            return f"\\subsection*{{{_prose(title)}}}"
        case Paragraph(sentence):
            return _prose(sentence)
        case Note(sentence):
            return f"\\textbf{{Note.}} {_prose(sentence)}"
        case Table():
            return _table(block)
        case Matrix(labels=labels):
            order = ", ".join(f"${tex(name_box(label))}$" for label in labels)
            return f"\\[\n{tex(matrix_box(block))}\n\\]" + (f"\nRows and columns: {order}." if labels else "")
    return _equations(block)


def _prose(sentence: str) -> str:
    """Escape a sentence, and typeset the names that it has between backticks."""

    def quoted(part: str) -> str:
        return f"${tex(name_box(part)).strip()}$" if is_symbol(part) else f"\\texttt{{{escaped(part)}}}"

    return "".join(quoted(part) if is_quoted else escaped(part) for part, is_quoted in prose(sentence))


def _equations(equations: Sequence[Equation]) -> str:
    lines: list[str] = []
    for equation in equations:
        first, *rest = equation_sides(equation)
        right = bx.row(*(part for side in rest for part in (EQUALS, side))) if rest else first
        head, *tail = bx.lines(right, _LINE_WIDTH)
        lines.append(
            f"{{}}{tex(first)} &{tex(head)}".removeprefix("{}" * _can_start_line(first)) if rest else f"&{tex(head)}"
        )
        for line in map(tex, tail):
            lines.append(f"&{line}" if line.startswith(" =") else f"&\\quad{line}")
        if equation.remark:
            remark = f"\\text{{({_prose(equation.remark)})}}"
            if bx.width((tail or [head])[-1]) + len(equation.remark) > _LINE_WIDTH:
                lines.append(f"&\\qquad {remark}")
            else:
                lines[-1] += f" \\qquad {remark}"
    parts = (lines[i : i + _LINES_PER_ALIGN] for i in range(0, len(lines), _LINES_PER_ALIGN))
    return "\n".join("\\begin{align*}\n" + " \\\\\n".join(part) + "\n\\end{align*}" for part in parts)


def _can_start_line(first: bx.Box) -> bool:
    """Tell whether a box can start a line. A leading `[` would be read as an option of the previous line break."""
    return not tex(first).startswith("[")


def _cell(cell: Cell) -> str:
    if isinstance(cell, str | bool | None):
        return _prose(plain(cell))
    box = cell_box(cell)
    lines = [tex(line).strip() for line in bx.lines(box, _LINE_WIDTH * 0.7)]
    if len(lines) > 1:
        return "$\\begin{aligned}[t] &" + " \\\\ &".join(lines) + "\\end{aligned}$"
    return f"$\\displaystyle {lines[0]}$" if bx.is_tall(box) else f"${lines[0]}$"


def _table(table: Table) -> str:
    columns = "".join("r" if numeric else "l" for numeric in numeric_columns(table))
    rows = [" & ".join(map(_cell, row)) for row in table.rows]
    rows = [row + (r" \\[2ex]" if r"\displaystyle" in row else r" \\") for row in rows]
    head = [" & ".join(map(_prose, table.header)) + r" \\", r"\hline"] if any(table.header) else []
    opening = [r"\begin{center}", r"\renewcommand{\arraystretch}{1.4}", f"\\begin{{tabular}}{{{columns}}}"]
    closing = [r"\hline", r"\end{tabular}", r"\end{center}"]
    parts = (rows[i : i + _ROWS_PER_TABLE] for i in range(0, len(rows) or 1, _ROWS_PER_TABLE))
    return "\n".join(line for part in parts for line in (*opening, r"\hline", *head, *part, *closing))

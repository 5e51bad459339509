"""Rendering of boxes as MathML Core, which current browsers typeset with no script and no download."""

from __future__ import annotations

from html import escape

from compartc._base.errors import printable
from compartc._document import boxes as bx
from compartc._document.boxes import Atom, Box


def math(box: Box, display: bool = True) -> str:
    """Return a `<math>` element. With `display`, fractions and sums are set at full size."""
    style = ' displaystyle="true"' if display and bx.is_tall(box) else ""
    return f"<math{style}>{_element(box)}</math>"


def _element(box: Box) -> str:
    match box:
        case Atom():
            return _atom(box)
        case bx.Row(items):
            # An operator with nothing but text beside it would lose its spacing.
            padding = (
                "<mi></mi>" if items and all(getattr(i, "kind", None) in ("operator", "text") for i in items) else ""
            )
            return f"<mrow>{padding}{''.join(map(_element, items))}</mrow>"
        case bx.Fraction(above, below):
            return f"<mfrac>{_element(above)}{_element(below)}</mfrac>"
        case bx.Scripted(base, below, above):
            tag = "msubsup" if below and above else "msub" if below else "msup"
            # Chromium would hang the subscripts of β and μ lower than those of other letters.
            inner = f'<mpadded depth="0">{_element(base)}</mpadded>' if _descends(base) else _element(base)
            return f"<{tag}>{inner}{''.join(_element(part) for part in (below, above) if part)}</{tag}>"
        case bx.Fenced(body, opening, closing):
            mo = f'<mo stretchy="{str(bx.is_tall(body)).lower()}" lspace="0" rspace="0">'
            return f"<mrow>{mo}{opening}</mo>{_element(body)}{mo}{closing}</mo></mrow>"
        case bx.Root(body):
            return f"<msqrt>{_element(body)}</msqrt>"
        case bx.Summation(below):
            return f"<munder><mo>∑</mo>{_element(below)}</munder>"
    rows = "".join(f"<mtr>{''.join(f'<mtd>{_element(c)}</mtd>' for c in cells)}</mtr>" for cells in box.rows)
    if box.cases:
        return f'<mrow><mo>{{</mo><mtable class="cases" columnalign="left">{rows}</mtable></mrow>'
    return f'<mtable displaystyle="true">{rows}</mtable>'


def _descends(box: Box) -> bool:
    """Tell whether a box has a letter that reaches below the baseline."""
    return isinstance(box, Atom) and any(letter in "fgjpqyQβγζημξρϕφχψ" for letter in box.text)


def _atom(atom: Atom) -> str:
    # In a notebook, MathJax would take a plain dollar sign for the start of a formula.
    text = escape(printable(atom.text)).replace("$", "&#36;")
    match atom.kind:
        case "space":
            return '<mspace width="0.12em"></mspace>'
        case "operator":
            return f'<mo form="infix">{text}</mo>'
        case "sign":
            return f'<mo lspace="0" rspace="{"0.1em" if text == "," else 0}">{text}</mo>'
        case "number":
            return f"<mn>{text}</mn>"
        case "letters" if len(text) > 1:
            return f"<mrow>{''.join(f'<mi>{letter}</mi>' for letter in text)}</mrow>"
        case "letters" | "word":
            upright = len(text) == 1 and "Α" <= text <= "Ω"
            return f'<mi mathvariant="normal">{text}</mi>' if upright else f"<mi>{text}</mi>"
    return f"<mtext>{text.replace(' ', '&#160;')}</mtext>"

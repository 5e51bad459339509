"""Formulas set in type: each box becomes letters and rules with exact places, so its size is known."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from compartc._base.errors import printable
from compartc._diagram.fonts import glyph
from compartc._diagram.geometry import Curve
from compartc._diagram.marks import Letters, Mark, Stroke
from compartc._document import boxes as bx
from compartc._document.boxes import Atom, Box

# Shares of the font's size.
_ASCENT, _DESCENT, _AXIS, _RULE = 0.72, 0.22, 0.26, 0.05
_SCRIPT = 0.72


class Lettering(NamedTuple):
    """Marks around a baseline that starts at 0."""

    width: float
    ascent: float
    descent: float
    marks: tuple[Mark, ...] = ()

    @property
    def size(self) -> complex:
        return complex(self.width, self.ascent + self.descent)

    def moved(self, shift: complex) -> Lettering:
        marks = tuple(mark.moved(shift) for mark in self.marks)
        return Lettering(self.width + shift.real, self.ascent - shift.imag, self.descent + shift.imag, marks)

    def centred(self, centre: complex) -> tuple[Mark, ...]:
        return self.moved(centre - self.size / 2 + 1j * self.ascent).marks


def paragraph(lines: Sequence[Box], size: float, centred: bool = True) -> Lettering:
    return _stacked([lettering(line, size) for line in lines], (0.12 if centred else 0.5) * size, centred)


def lettering(box: Box, size: float) -> Lettering:
    match box:
        case Atom():
            return _atom(box, size)
        case bx.Row(items):
            return _beside(*(lettering(item, size) for item in items))
        case bx.Fraction(above, below):
            return _fraction(lettering(above, size), lettering(below, size), size)
        case bx.Scripted(base, below, above):
            return _scripted(lettering(base, size), below, above, size)
        case bx.Fenced(body, opening, closing):
            inner = lettering(body, size)
            if bx.is_tall(body):
                return _beside(_fence(opening, inner, size), inner, _fence(closing, inner, size))
            return _beside(_letters(opening, size), inner, _letters(closing, size))
        case bx.Root(body):
            return _root(lettering(body, size), size)
        case bx.Summation(below):
            return _beside(_scripted(_letters("∑", size), below, None, size), _gap(0.15 * size))
    rows = [_beside(*(_beside(lettering(c, size), _gap(0.6 * size)) for c in cells)) for cells in box.rows]
    grid = _stacked(rows, 0.15 * size, centred=False)
    grid = grid.moved(1j * ((grid.ascent - grid.descent) / 2 - _AXIS * size))
    return _beside(_fence("{", grid, size), grid) if box.cases else grid


def _gap(width: float) -> Lettering:
    return Lettering(width, 0, 0)


def _overlaid(*parts: Lettering) -> Lettering:
    widths, ascents, descents, marks = zip(_gap(0), *parts, strict=True)
    return Lettering(max(widths), max(ascents), max(descents), tuple(m for each in marks for m in each))


def _beside(*parts: Lettering) -> Lettering:
    placed = [_gap(0)]
    for part in parts:
        placed.append(part.moved(placed[-1].width))
    return _overlaid(*placed)


def _stacked(lines: Sequence[Lettering], leading: float, centred: bool) -> Lettering:
    width = max((line.width for line in lines), default=0)
    placed: list[Lettering] = []
    for line in lines:
        drop = placed[-1].descent + leading + line.ascent if placed else 0
        placed.append(line.moved(complex((width - line.width) / 2 * centred, drop)))
    return _overlaid(*placed)


def _letters(text: str, size: float, italic: bool = False) -> Lettering:
    marks, width = [], 0.0
    for font, group in groupby(printable(text), lambda character: glyph(character, italic)[0]):
        run = "".join(group)
        marks.append(Letters(run, complex(width), size, font, italic))
        width += size * sum(glyph(character, italic)[1] for character in run)
    return Lettering(width, _ASCENT * size, _DESCENT * size, tuple(marks))


def _atom(atom: Atom, size: float) -> Lettering:
    match atom.kind:
        case "space":
            return _gap(0.06 * size)
        case "operator":
            return _beside(_gap(0.2 * size), _letters(atom.text, size), _gap(0.2 * size))
        case "letters" if not "Α" <= atom.text <= "Ω":
            # Slanted letters overhang their advance.
            return _beside(_letters(atom.text, size, italic=True), _gap(0.06 * size))
    return _letters(atom.text, size)


def _rule(corners: Sequence[complex], size: float, radius: float = 0) -> tuple[Mark, ...]:
    return (Stroke(Curve.through(corners, radius), _RULE * size),)


def _fraction(above: Lettering, below: Lettering, size: float) -> Lettering:
    width, axis, gap = max(above.width, below.width) + 0.15 * size, -_AXIS * size, 0.1 * size
    whole = _overlaid(
        above.moved(complex((width - above.width) / 2, axis - gap - above.descent)),
        below.moved(complex((width - below.width) / 2, axis + gap + below.ascent)),
        Lettering(width, 0, 0, _rule([1j * axis, complex(width, axis)], size)),
    )
    return _beside(_gap(0.08 * size), whole, _gap(0.08 * size))


def _scripted(base: Lettering, below: Box | None, above: Box | None, size: float) -> Lettering:
    parts = [base]
    if below:
        parts.append(lettering(below, _SCRIPT * size).moved(complex(base.width - 0.04 * size, 0.2 * size)))
    if above:
        exponent = lettering(above, _SCRIPT * size)
        parts.append(exponent.moved(complex(base.width, 0.2 * size - base.ascent - exponent.descent / 4)))
    return _overlaid(*parts)


def _root(body: Lettering, size: float) -> Lettering:
    top, sign = -body.ascent - 0.12 * size, 0.6 * size
    hook = complex(0.15 * size, body.descent - 0.5 * size)
    corners = [
        hook - 0.12 * size + 0.08j * size,
        hook,
        complex(0.32 * size, body.descent),
        complex(sign, top),
    ]
    width = sign + body.width + 0.1 * size
    return _overlaid(body.moved(sign), Lettering(width, -top, 0, _rule([*corners, complex(width, top)], size)))


def _fence(sign: str, body: Lettering, size: float) -> Lettering:
    """A bracket as tall as `body`, drawn as an opening one and mirrored if it closes."""
    width = 0.45 * size
    back, tip = 0.2 * width, 0.85 * width
    top, bottom = -1j * body.ascent, 1j * body.descent
    middle, third = (top + bottom) / 2, (bottom - top) / 3
    if sign in "()":
        curve = Curve((top + tip, top + third / 1.5, bottom - third / 1.5, bottom + tip))
    elif sign == "{":
        spine = width / 2
        corners = [
            top + tip,
            top + spine,
            middle + spine,
            middle,
            middle + spine,
            bottom + spine,
            bottom + tip,
        ]
        curve = Curve.through(corners, width / 3)
    else:
        head, foot = [top + tip] * (sign in "[]⌈⌉"), [bottom + tip] * (sign in "[]⌊⌋")
        curve = Curve.through([*head, top + back, bottom + back, *foot])
    if sign in ")]⌉⌋":
        curve = Curve(tuple(width - point.conjugate() for point in curve.controls))
    return Lettering(width, body.ascent, body.descent, (Stroke(curve, 1.15 * _RULE * size),))

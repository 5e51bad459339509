"""Typeset formulas as text runs and lines at exact positions, so that their sizes are known before layout."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from compartc._base.errors import printable
from compartc._diagram.fonts import glyph
from compartc._diagram.geometry import Curve
from compartc._diagram.primitives import Primitive, Stroke, TextRun
from compartc._document import boxes as bx
from compartc._document.boxes import Atom, Box

# These are fractions of the font size. The axis is the height of a fraction bar, and a rule is a thin line.
_ASCENT, _DESCENT, _AXIS, _RULE = 0.72, 0.22, 0.26, 0.05
_SCRIPT = 0.72


class TypesetText(NamedTuple):
    """Primitives placed relative to a baseline that starts at 0, with their extent above and below it."""

    width: float
    ascent: float
    descent: float
    primitives: tuple[Primitive, ...] = ()

    @property
    def size(self) -> complex:
        return complex(self.width, self.ascent + self.descent)

    def translated(self, shift: complex) -> TypesetText:
        primitives = tuple(primitive.translated(shift) for primitive in self.primitives)
        return TypesetText(self.width + shift.real, self.ascent - shift.imag, self.descent + shift.imag, primitives)

    def centred(self, centre: complex) -> tuple[Primitive, ...]:
        """Give the primitives, moved so that the middle of the whole is at `centre`."""
        return self.translated(centre - self.size / 2 + 1j * self.ascent).primitives


def typeset_lines(lines: Sequence[Box], size: float, centred: bool = True) -> TypesetText:
    """Typeset lines one below another, centred or else aligned on the left."""
    return _vertical([typeset(line, size) for line in lines], (0.12 if centred else 0.5) * size, centred)


def typeset(box: Box, size: float) -> TypesetText:
    """Typeset one formula at the font size `size`."""
    match box:
        case Atom():
            return _atom(box, size)
        case bx.Row(items):
            return _horizontal(*(typeset(item, size) for item in items))
        case bx.Fraction(above, below):
            return _fraction(typeset(above, size), typeset(below, size), size)
        case bx.Scripted(base, below, above):
            return _scripted(typeset(base, size), below, above, size)
        case bx.Fenced(body, opening, closing):
            inner = typeset(body, size)
            if bx.is_tall(body):
                return _horizontal(_fence(opening, inner, size), inner, _fence(closing, inner, size))
            return _horizontal(_text(opening, size), inner, _text(closing, size))
        case bx.Root(body):
            return _root(typeset(body, size), size)
        case bx.Summation(below):
            return _horizontal(_scripted(_text("∑", size), below, None, size), _space(0.15 * size))
    rows = [_horizontal(*(_horizontal(typeset(c, size), _space(0.6 * size)) for c in cells)) for cells in box.rows]
    grid = _vertical(rows, 0.15 * size, centred=False)
    grid = grid.translated(1j * ((grid.ascent - grid.descent) / 2 - _AXIS * size))
    return _horizontal(_fence("{", grid, size), grid) if box.cases else grid


def _space(width: float) -> TypesetText:
    return TypesetText(width, 0, 0)


def _overlay(*parts: TypesetText) -> TypesetText:
    """Combine parts without moving them."""
    widths, ascents, descents, primitives = zip(_space(0), *parts, strict=True)
    return TypesetText(max(widths), max(ascents), max(descents), tuple(m for each in primitives for m in each))


def _horizontal(*parts: TypesetText) -> TypesetText:
    """Place parts side by side on one baseline."""
    placed = [_space(0)]
    for part in parts:
        placed.append(part.translated(placed[-1].width))
    return _overlay(*placed)


def _vertical(lines: Sequence[TypesetText], leading: float, centred: bool) -> TypesetText:
    """Stack lines with `leading` between them. The result has the first line's baseline."""
    width = max((line.width for line in lines), default=0)
    placed: list[TypesetText] = []
    for line in lines:
        baseline = placed[-1].descent + leading + line.ascent if placed else 0
        placed.append(line.translated(complex((width - line.width) / 2 * centred, baseline)))
    return _overlay(*placed)


def _text(text: str, size: float, italic: bool = False) -> TypesetText:
    """Typeset plain text, as one run for each stretch that uses one font."""
    primitives, width = [], 0.0
    for font, group in groupby(printable(text), lambda character: glyph(character, italic)[0]):
        run = "".join(group)
        primitives.append(TextRun(run, complex(width), size, font, italic))
        width += size * sum(glyph(character, italic)[1] for character in run)
    return TypesetText(width, _ASCENT * size, _DESCENT * size, tuple(primitives))


def _atom(atom: Atom, size: float) -> TypesetText:
    match atom.kind:
        case "space":
            return _space(0.06 * size)
        case "operator":
            return _horizontal(_space(0.2 * size), _text(atom.text, size), _space(0.2 * size))
        case "letters" if not "Α" <= atom.text <= "Ω":
            # An italic letter overhangs its advance width, so it needs an italic correction.
            return _horizontal(_text(atom.text, size, italic=True), _space(0.06 * size))
    return _text(atom.text, size)


def _line(corners: Sequence[complex], size: float, radius: float = 0) -> tuple[Primitive, ...]:
    return (Stroke(Curve.through(corners, radius), _RULE * size),)


def _fraction(above: TypesetText, below: TypesetText, size: float) -> TypesetText:
    width, axis, gap = max(above.width, below.width) + 0.15 * size, -_AXIS * size, 0.1 * size
    whole = _overlay(
        above.translated(complex((width - above.width) / 2, axis - gap - above.descent)),
        below.translated(complex((width - below.width) / 2, axis + gap + below.ascent)),
        TypesetText(width, 0, 0, _line([1j * axis, complex(width, axis)], size)),
    )
    return _horizontal(_space(0.08 * size), whole, _space(0.08 * size))


def _scripted(base: TypesetText, below: Box | None, above: Box | None, size: float) -> TypesetText:
    """Attach a subscript and a superscript to `base`."""
    parts = [base]
    if below:
        parts.append(typeset(below, _SCRIPT * size).translated(complex(base.width - 0.04 * size, 0.2 * size)))
    if above:
        exponent = typeset(above, _SCRIPT * size)
        parts.append(exponent.translated(complex(base.width, 0.2 * size - base.ascent - exponent.descent / 4)))
    return _overlay(*parts)


def _root(body: TypesetText, size: float) -> TypesetText:
    """Draw a square root sign over `body`."""
    top, sign = -body.ascent - 0.12 * size, 0.6 * size
    hook = complex(0.15 * size, body.descent - 0.5 * size)
    corners = [
        hook - 0.12 * size + 0.08j * size,
        hook,
        complex(0.32 * size, body.descent),
        complex(sign, top),
    ]
    width = sign + body.width + 0.1 * size
    return _overlay(body.translated(sign), TypesetText(width, -top, 0, _line([*corners, complex(width, top)], size)))


def _fence(sign: str, body: TypesetText, size: float) -> TypesetText:
    """Draw a bracket as tall as `body`. A closing bracket is the mirror image of the opening one."""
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
    return TypesetText(width, body.ascent, body.descent, (Stroke(curve, 1.15 * _RULE * size),))

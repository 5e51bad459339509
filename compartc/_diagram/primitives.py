"""The graphics primitives that a diagram is made of, in every file format."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from compartc._diagram.geometry import Curve, Rect

INK = "#1f2328"


@dataclass(frozen=True)
class Stroke:
    """A line, or a closed shape if it has a fill. `dashes` alternates the lengths of dashes and gaps."""

    curve: Curve
    width: float
    colour: str = INK
    fill: str | None = None
    dashes: tuple[float, ...] = ()

    def translated(self, shift: complex) -> Stroke:
        return replace(self, curve=self.curve.translated(shift))


@dataclass(frozen=True)
class TextRun:
    """Text in a single font. `start` is the left end of its baseline, and `font` is the path of a font file."""

    text: str
    start: complex
    size: float
    font: str
    italic: bool = False

    def translated(self, shift: complex) -> TextRun:
        return replace(self, start=self.start + shift)


Primitive = Stroke | TextRun


class PrimitiveGroup(NamedTuple):
    """The primitives of one box or arrow. In SVG, `kind` is their class and `title` their tooltip."""

    kind: str
    title: str
    primitives: list[Primitive]


class Drawing(NamedTuple):
    """A finished diagram, ready to be written in any format."""

    title: str
    bounds: Rect
    groups: list[PrimitiveGroup]

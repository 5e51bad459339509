"""What a figure is made of, whatever its file format."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

from compartc._diagram.geometry import Curve, Rect

INK = "#1f2328"


@dataclass(frozen=True)
class Stroke:
    """A line, or a closed shape when it has a fill. Dashes are lengths on and off."""

    curve: Curve
    width: float
    colour: str = INK
    fill: str | None = None
    dashes: tuple[float, ...] = ()

    def moved(self, shift: complex) -> Stroke:
        return replace(self, curve=self.curve.moved(shift))


@dataclass(frozen=True)
class Letters:
    """Text in one font file, from the left end of its baseline."""

    text: str
    start: complex
    size: float
    font: str
    italic: bool = False

    def moved(self, shift: complex) -> Letters:
        return replace(self, start=self.start + shift)


Mark = Stroke | Letters


class Part(NamedTuple):
    """The marks of one box or arrow, with what a tooltip says of it."""

    kind: str
    title: str
    marks: list[Mark]


class Scene(NamedTuple):
    title: str
    bounds: Rect
    parts: list[Part]

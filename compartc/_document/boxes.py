"""The layout tree of a typeset formula, from which MathML, LaTeX and a diagram's labels are all written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Atom:
    """A run of characters of one kind. Letters are italic and words are upright; `text` may hold anything."""

    kind: Literal["letters", "word", "number", "operator", "sign", "text", "space"]
    text: str = ""


@dataclass(frozen=True)
class Row:
    """Boxes side by side on one baseline."""

    items: tuple[Box, ...]


@dataclass(frozen=True)
class Fraction:
    above: Box
    below: Box


@dataclass(frozen=True)
class Scripted:
    """A base with an optional subscript and superscript."""

    base: Box
    below: Box | None = None
    above: Box | None = None


@dataclass(frozen=True)
class Fenced:
    """A box between brackets."""

    body: Box
    opening: str = "("
    closing: str = ")"


@dataclass(frozen=True)
class Root:
    """A square root."""

    body: Box


@dataclass(frozen=True)
class Summation:
    """A summation sign with its range. The term follows it in the row."""

    below: Box


@dataclass(frozen=True)
class Grid:
    """The cells of a matrix or, with `cases`, the values and conditions of a conditional."""

    rows: tuple[tuple[Box, ...], ...]
    cases: bool = False


Box = Atom | Row | Fraction | Scripted | Fenced | Root | Summation | Grid

THIN = Atom("space")
COMMA = Atom("sign", ",")
MINUS = "−"


def row(*items: Box) -> Box:
    """Put boxes side by side, flattening any that are rows themselves."""
    flat = tuple(part for item in items for part in (item.items if isinstance(item, Row) else (item,)))
    return flat[0] if len(flat) == 1 else Row(flat)


def joined(items: list[Box], *between: Box) -> Box:
    """Put boxes side by side, with the boxes `between` as the separator."""
    return row(*[part for item in items for part in (*between, item)][len(between) :])


def is_tall(box: Box) -> bool:
    """Tell whether the box is taller than a line of text, so that brackets around it must stretch."""
    match box:
        case Row(items):
            return any(map(is_tall, items))
        case Scripted(inner) | Fenced(inner) | Root(inner):
            return is_tall(inner)
    return not isinstance(box, Atom)


def width(box: Box | None) -> float:
    """Estimate the width of a box in characters, for breaking lines."""
    match box:
        case Atom(kind, text):
            return {"space": 0.3, "operator": 2.4}.get(kind, len(text))
        case Row(items):
            return sum(map(width, items))
        case Fraction(above, below):
            return max(width(above), width(below)) + 0.5
        case Scripted(base, below, above):
            return width(base) + 0.8 * max(width(below), width(above))
        case Fenced(body) | Root(body):
            return width(body) + 2
        case Summation(below):
            return max(3, 0.8 * width(below))
        case Grid(rows):
            return sum(max(map(width, column)) + 2 for column in zip(*rows, strict=True))
    return 0


def pieces(box: Box) -> list[Box]:
    """Split a row before each top-level `+`, `−` or `=`, which is where a line may break."""
    if not isinstance(box, Row):
        return [box]
    terms: list[list[Box]] = []
    for item in box.items:
        if not terms or (isinstance(item, Atom) and item.kind == "operator" and item.text in "+−="):
            terms.append([])
        terms[-1].append(item)
    return [row(*items) for items in terms]


def lines(box: Box, max_width: float) -> list[Box]:
    """Break a box between its top-level terms into lines that are about `max_width` characters wide."""
    filled: list[list[Box]] = []
    used = 0.0
    for term in pieces(box):
        used += width(term)
        if not filled or used > max_width:
            filled.append([])
            used = width(term)
        filled[-1].append(term)
    return [row(*line) for line in filled]

"""The shape of a typeset formula, from which MathML, LaTeX and a diagram's labels are all written."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Atom:
    """Characters of one kind. Letters are italic, and words upright; `text` may hold anything."""

    kind: Literal["letters", "word", "number", "operator", "sign", "text", "space"]
    text: str = ""


@dataclass(frozen=True)
class Row:
    items: tuple[Box, ...]


@dataclass(frozen=True)
class Fraction:
    above: Box
    below: Box


@dataclass(frozen=True)
class Scripted:
    base: Box
    below: Box | None = None
    above: Box | None = None


@dataclass(frozen=True)
class Fenced:
    body: Box
    opening: str = "("
    closing: str = ")"


@dataclass(frozen=True)
class Root:
    body: Box


@dataclass(frozen=True)
class Summation:
    """The sign alone; its term follows it in a row."""

    below: Box


@dataclass(frozen=True)
class Grid:
    """The cells of a matrix, or the values and conditions of a choice."""

    rows: tuple[tuple[Box, ...], ...]
    cases: bool = False


Box = Atom | Row | Fraction | Scripted | Fenced | Root | Summation | Grid

THIN = Atom("space")
COMMA = Atom("sign", ",")
MINUS = "−"


def row(*items: Box) -> Box:
    flat = tuple(part for item in items for part in (item.items if isinstance(item, Row) else (item,)))
    return flat[0] if len(flat) == 1 else Row(flat)


def joined(items: list[Box], *between: Box) -> Box:
    return row(*[part for item in items for part in (*between, item)][len(between) :])


def is_tall(box: Box) -> bool:
    """Whether brackets round it have to grow."""
    match box:
        case Row(items):
            return any(map(is_tall, items))
        case Scripted(inner) | Fenced(inner) | Root(inner):
            return is_tall(inner)
    return not isinstance(box, Atom)


def width(box: Box | None) -> float:
    """About how many characters wide it is, for breaking lines."""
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
    """The stretches between which a line may break: each outer term, with its sign."""
    if not isinstance(box, Row):
        return [box]
    stretches: list[list[Box]] = []
    for item in box.items:
        if not stretches or (isinstance(item, Atom) and item.kind == "operator" and item.text in "+−="):
            stretches.append([])
        stretches[-1].append(item)
    return [row(*stretch) for stretch in stretches]


def lines(box: Box, most: float) -> list[Box]:
    """The box broken before its outer signs into lines about `most` characters wide."""
    filled: list[list[Box]] = []
    used = 0.0
    for piece in pieces(box):
        used += width(piece)
        if not filled or used > most:
            filled.append([])
            used = width(piece)
        filled[-1].append(piece)
    return [row(*line) for line in filled]

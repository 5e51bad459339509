"""The blocks from which a result is described once, for the terminal, the report and notebooks.

Strings are always plain text, and each renderer escapes them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby

from compartc._model.expression import Expr, Ref
from compartc._model.system import System


@dataclass(frozen=True)
class Math:
    """A formula. `system` supplies labels where it has subscripts."""

    formula: Expr
    system: System | None = None


def named(name: str) -> Math:
    """Return a name such as `beta_h` or `S[child]` as a formula, to be typeset with Greek letters and subscripts."""
    return Math(Ref(name))


@dataclass(frozen=True)
class Derivative:
    """The rate of change of a compartment."""

    of: Math


@dataclass(frozen=True)
class Several:
    """Several formulas in one cell, with commas between them."""

    items: Sequence[Math]


# None is an empty cell. A float is rounded for display, except in CSV.
Cell = str | int | float | complex | Math | Derivative | Several | None


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    """A paragraph of prose. Names between backticks are typeset as names."""

    text: str


@dataclass(frozen=True)
class Note:
    """A caveat that the reader must not miss, such as algebra that ran out of time."""

    text: str


@dataclass(frozen=True)
class Equation:
    """Sides joined by equals signs, such as a name, its formula and its value."""

    sides: Sequence[Cell]
    remark: str = ""


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]


@dataclass(frozen=True)
class Matrix:
    name: str
    rows: Sequence[Sequence[Cell]]
    # Names of the rows, which are also those of the columns.
    labels: Sequence[str] = ()


Block = Heading | Paragraph | Note | Equation | Table | Matrix


def grouped(
    blocks: Iterable[Block],
) -> Iterator[Heading | Paragraph | Note | Table | Matrix | list[Equation]]:
    """Yield the blocks, with consecutive equations gathered in one list so that they can be aligned."""
    for _, run in groupby(blocks, lambda block: isinstance(block, Equation)):
        members = list(run)
        if equations := [block for block in members if isinstance(block, Equation)]:
            yield equations
        yield from (block for block in members if not isinstance(block, Equation))

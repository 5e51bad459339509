"""What a result shows, said once for the terminal, the report and notebooks.

Strings are always plain text, to be escaped by whatever renders them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from compartc._model.expression import Expr
from compartc._model.system import System


@dataclass(frozen=True)
class Math:
    """A formula. `system` supplies labels where it has subscripts."""

    formula: Expr
    system: System | None = None


# None is an empty cell. A float is shown to the digits that people read.
Cell = str | int | float | complex | Math | None


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    """Prose. Names between backticks are set as names."""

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

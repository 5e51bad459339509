"""The expression tree of rates and formulas.

Every node is a real number: a condition is 1 or 0, and any value but 0 counts as true.

Every node has a `span`, which is its place in the source, or None if a pass generated the node. Spans take
no part in equality or hashing, so two formulas are equal when they have the same structure.
"""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Span
from compartc._model.units import Unit

Floats = NDArray[np.float64]
SeriesKind = Literal["interpolate", "step", "spline"]
SERIES_KINDS: tuple[SeriesKind, ...] = get_args(SeriesKind)


class Binding(NamedTuple):
    """An index variable with its index, as in `a in age`. No variable hides another one or a declared name."""

    variable: str
    index: str  # type: ignore[assignment]


class Subscript(NamedTuple):
    """A position along an index, from 0: that of `variable` plus `offset`, or `offset` alone for a fixed label."""

    variable: str | None
    offset: int = 0


@dataclass(frozen=True)
class Domain:
    """The members of a family or the terms of a sum. With no bindings it has one member.

    `condition` reads index variables only, so no parameter's value changes a model's shape.
    """

    bindings: tuple[Binding, ...] = ()
    condition: Expr | None = None


@dataclass(frozen=True, kw_only=True)
class Node:
    """The base of the nodes that take their span by keyword. `Ref` also takes it by position."""

    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Number(Node):
    """An exact number. If it was written with a `unit`, `value` has been converted to the model's unit of time."""

    value: Fraction
    unit: Unit | None = field(default=None, compare=False, repr=False, kw_only=True)


ZERO = Number(Fraction(0))
ONE = Number(Fraction(1))


@dataclass(frozen=True)
class Pi(Node):
    """The constant 3.14159..."""


@dataclass(frozen=True)
class Time(Node):
    """The time, `t`."""


@dataclass(frozen=True)
class Ref:
    """A compartment, parameter, `let` or output, with one subscript for each of its indices.

    A subscript leaves its index only in a branch of an `If` that is not taken there.
    """

    name: str
    subscripts: tuple[Subscript, ...] = ()
    span: Span | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class IndexValue(Node):
    """An index variable as a number, which is `Index.first` plus its position."""

    variable: str
    index: str


@dataclass(frozen=True)
class Label(Node):
    """A label as a number, on the scale of `IndexValue`."""

    index: str
    position: int


@dataclass(frozen=True)
class Negate(Node):
    operand: Expr


@dataclass(frozen=True)
class Add(Node):
    """Terms that are added from left to right. A subtracted term is wrapped in a `Negate`."""

    terms: tuple[Expr, ...]


@dataclass(frozen=True)
class Product(Node):
    """The product of `factors` over the product of `divisors`, where 0/0 is 0."""

    factors: tuple[Expr, ...]
    divisors: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Power(Node):
    base: Expr
    exponent: Expr


@dataclass(frozen=True)
class Call(Node):
    """A call of a built-in function, which `functions.built_in` describes."""

    function: str
    arguments: tuple[Expr, ...]


@dataclass(frozen=True)
class Compare(Node):
    operator: Literal["<", "<=", ">", ">=", "==", "!="]
    left: Expr
    right: Expr


@dataclass(frozen=True)
class Logic(Node):
    """The conjunction or disjunction of two or more conditions."""

    operator: Literal["and", "or"]
    operands: tuple[Expr, ...]


@dataclass(frozen=True)
class Not(Node):
    operand: Expr


class Knots(NamedTuple):
    """The two lists of an inline series, such as `step([0, 38], [1, k])`."""

    kind: SeriesKind
    times: tuple[Expr, ...]
    values: tuple[Expr, ...]


@dataclass(frozen=True)
class If(Node):
    """A conditional. The value of the branch that is not taken, finite or not, has no effect."""

    condition: Expr
    then: Expr
    otherwise: Expr
    # The inline series that this was written as, for printing and for checking its times. Only substitution keeps it.
    knots: Knots | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True)
class Sum(Node):
    """The sum of `body` over `domain`. For `sum(I)`, the checker chooses the variables."""

    domain: Domain
    body: Expr


class SeriesOrigin(NamedTuple):
    """The arguments of a series as the spec wrote them. Each None stands for the next of its subscripts."""

    path: str
    time: str | int
    column: str | int | None
    # For each named argument such as `age = a`, the heading and the label that the rows hold.
    rows: tuple[tuple[str, str | None], ...] = ()
    options: tuple[str, ...] = ()

    @property
    def title(self) -> str:
        """A short name for the data, such as `rate` or `rate, child`."""
        parts = (self.column, *(label for _, label in self.rows))
        return ", ".join(str(part) for part in parts if part is not None)


@dataclass(frozen=True, eq=False)
class Series(Node):
    """Data from a table at the time `t - lag`, as a piecewise polynomial. It is undefined outside `times`.

    From `times[k]` to the next time, it is the sum over n of `coefficients[k, n]` times the n-th power of the time
    since `times[k]`. `coefficients` has a further axis for each of `indices`, along which `subscripts` choose.
    `lag` is the same throughout a run, and reads no index variable.
    """

    kind: SeriesKind
    times: tuple[float, ...] = field(repr=False)
    coefficients: Floats = field(repr=False)
    origin: SeriesOrigin
    indices: tuple[str, ...] = ()
    subscripts: tuple[Subscript, ...] = ()
    lag: Expr = ZERO

    @property
    def degree(self) -> int:
        return int(self.coefficients.shape[1]) - 1

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Series)
            and (self.times, self.indices, self.subscripts) == (other.times, other.indices, other.subscripts)
            and self.lag == other.lag
            and (self.coefficients is other.coefficients or np.array_equal(self.coefficients, other.coefficients))
        )

    def __hash__(self) -> int:
        # A sample of the numbers tells most series apart, and is quick for a large one.
        sample = self.coefficients.flat[:: self.coefficients.size // 8 + 1].tolist()
        return hash((self.times[0], self.subscripts, *sample))


class FlowRef(NamedTuple):
    """One member of a flow, or all its members when there are no subscripts."""

    name: str
    subscripts: tuple[Subscript, ...] = ()


@dataclass(frozen=True)
class FlowCount(Node):
    """A count of flows, `incidence(...)` or `cumulative(...)`. Only outputs and stopping conditions hold it."""

    kind: Literal["incidence", "cumulative"]
    flows: tuple[FlowRef, ...]


@dataclass(frozen=True, eq=False)
class Table(Node):
    """An array of numbers with an axis for each subscript. Only parameters and initial values hold it."""

    cells: Floats = field(repr=False)
    subscripts: tuple[Subscript, ...]
    # The arguments of `read`, as the spec wrote them: the path first.
    origin: tuple[str, *tuple[str | float, ...]] | None = None
    # As in `Number`.
    unit: Unit | None = field(default=None, repr=False, kw_only=True)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Table) and self.subscripts == other.subscripts and np.array_equal(self.cells, other.cells)
        )

    def __hash__(self) -> int:
        return hash((self.cells.shape, self.subscripts))


@dataclass(frozen=True)
class Listed(Node):
    """The item of the list `[a, b, c]` at `subscript`. Only parameters and initial values hold it."""

    items: tuple[Expr, ...]
    subscript: Subscript


Expr = (
    Number | Pi | Time | Ref | IndexValue | Label | Negate | Add | Product | Power | Call
    | Compare | Logic | Not | If | Sum | Series | FlowCount | Table | Listed
)  # fmt: skip


def exact(value: float | Fraction) -> Fraction:
    """Return the number that a float's shortest decimal form shows, so that 0.1 gives 1/10."""
    return Fraction(*Decimal(float.__repr__(value)).as_integer_ratio()) if isinstance(value, float) else Fraction(value)


def number(value: float | Fraction) -> Expr:
    """Return a finite number as the parser would read it, with a negative sign as a `Negate`."""
    return Negate(Number(exact(-value))) if value < 0 else Number(exact(value))


def add(*terms: Expr) -> Expr:
    """Return the sum of `terms`, without those that are a literal 0."""
    kept = tuple(term for term in terms if term != ZERO)
    return Add(kept) if len(kept) > 1 else kept[0] if kept else ZERO


def multiply(*factors: Expr, over: tuple[Expr, ...] = ()) -> Expr:
    """Return the product of `factors` divided by `over`, without factors that are a literal 1.

    Nested products are flattened, so that a zero in any factor gives 0/0, and hence 0, if a divisor is zero.
    """
    above: list[Expr] = []
    below: list[Expr] = []
    for factor in factors:
        above += factor.factors if isinstance(factor, Product) else [factor]
        below += factor.divisors if isinstance(factor, Product) else []
    above = [factor for factor in above if factor != ONE] or [ONE]
    below += over
    return Product(tuple(above), tuple(below)) if below or len(above) > 1 else above[0]


def position_value(position: Subscript, index: str) -> Expr:
    """Return a position along `index` as a number, so that it can be compared."""
    if position.variable is None:
        return Label(index, position.offset)
    return add(IndexValue(position.variable, index), number(position.offset))


def canonical(name: str) -> str:
    """Return a name in Unicode's NFKC form, in which the micro sign and Greek mu, for example, are equal."""
    return name if name.isascii() else unicodedata.normalize("NFKC", name)

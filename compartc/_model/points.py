"""Sets of values of index variables, over which formulas are evaluated without expanding them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Subscript
from compartc._model.system import System
from compartc._model.walk import conjuncts, free_variables, is_constant

Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Points:
    """A set of `count` points. `positions` holds, for each bound variable, its position at every point."""

    bindings: tuple[Binding, ...]
    positions: Mapping[str, Ints]
    count: int

    def take(self, rows: Ints) -> Points:
        """Return the points in the given rows."""
        return Points(self.bindings, {name: at[rows] for name, at in self.positions.items()}, len(rows))

    def beside(self, other: Points) -> Points:
        """Join each point with the one in the same row of `other`, which binds other variables."""
        return Points(self.bindings + other.bindings, {**self.positions, **other.positions}, self.count)

    def offsets(self, subscripts: tuple[Subscript, ...], shape: tuple[int, ...]) -> Ints:
        """Return, for each point, the flat offset of the element at `subscripts` in an array of this shape.

        A position outside the array is clipped to it, since the checker has shown that its value is not used.
        """
        flat = np.zeros(self.count, np.int64)
        for (variable, offset), size in zip(subscripts, shape, strict=True):
            flat *= size
            if variable is None:
                flat += min(max(offset, 0), size - 1)
            else:
                at = self.positions[variable]
                flat += np.clip(at + offset, 0, size - 1) if offset else at
        return flat

    def member(self, row: int) -> tuple[int, ...]:
        """Return the positions of the point in `row`, in the order of the bindings."""
        return tuple(int(self.positions[binding.variable][row]) for binding in self.bindings)


SCALAR = Points((), {}, 1)


def grid(system: System, bindings: tuple[Binding, ...], offsets: Ints | None = None) -> Points:
    """Return every combination of positions, last variable fastest, or only those at `offsets` in that order."""
    shape = system.shape(Domain(bindings))
    rest = np.arange(math.prod(shape), dtype=np.int64) if offsets is None else offsets
    positions, count = {}, len(rest)
    for binding, size in zip(reversed(bindings), reversed(shape), strict=True):
        rest, positions[binding.variable] = np.divmod(rest, size)
    return Points(bindings, positions, count)


@dataclass(frozen=True)
class Pattern:
    """The sparsity pattern of a sum: the terms that can differ from 0, in compressed sparse row form.

    Row r belongs to the r-th point in the grid of `outer`. Its terms are `inner[starts[r]:starts[r + 1]]`, as
    offsets in the grid of the sum's own variables.
    """

    outer: tuple[Binding, ...]
    starts: Ints
    inner: Ints


def guards(system: System, domain: Domain, body: Expr) -> list[Expr]:
    """Return formulas that are constant through a run, and whose being 0 makes a term of the sum of `body` vanish."""
    own = {binding.variable for binding in domain.bindings}
    factors = [f for f in _factors(body) if free_variables(f) & own and is_constant(system, f)]
    return conjuncts(domain.condition) + factors


def _factors(node: Expr) -> list[Expr]:
    """Return the factors and conditions of `node`, any of which makes it 0 by being 0."""
    match node:
        case ex.Product(factors):
            return [part for factor in factors for part in _factors(factor)]
        case ex.Negate(operand):
            return _factors(operand)
        case ex.If(condition, then, ex.ZERO):
            return conjuncts(condition) + _factors(then)
    return [node]

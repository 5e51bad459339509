"""A numeric search for the values at which a function of one parameter crosses 1."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import optimize

from compartc._base.errors import CompartcError

# The search reaches this many powers of ten either side of the present value.
_DECADES = 6


class Crossings:
    """`function` may raise CompartcError where it is not defined. `fine` is for one that is quick."""

    def __init__(self, function: Callable[[float], float], lower: float, upper: float, fine: bool) -> None:
        self.lower, self.upper, self._fine = lower, upper, fine
        self._function = function
        self.excess = functools.cache(self._excess)
        # The points of the search at which the function is defined, in order.
        self.tried: list[float] = []

    def _excess(self, value: float) -> float:
        try:
            return self._function(value) - 1 if self.lower <= value <= self.upper else math.nan
        except CompartcError:
            return math.nan

    def find(self, present: float, guesses: Iterable[float]) -> list[float]:
        found = [value for value in map(self._clipped, guesses) if abs(self.excess(value)) <= 1e-8]
        # Either side of each known root, so that it cannot hide another in the same interval.
        points = sorted({*self._grid(present), *(value * (1 + side * 1e-6) for value in found for side in (-1, 1))})
        if self._fine:
            points = sorted({*points, *self._edges(points), *self._turns(points)})
        self.tried = [point for point in points if not math.isnan(self.excess(point))]
        for left, right in itertools.pairwise(points):
            known = any(left <= value <= right for value in found)
            if not known and self.excess(left) * self.excess(right) < 0:
                try:
                    root = optimize.brentq(self.excess, left, right, xtol=1e-300, rtol=1e-13, disp=False)
                except ValueError:
                    continue  # It is undefined somewhere between.
                # Bisection never arrives at a jump that lies at 0.
                found.append(0.0 if abs(root) < 1e-12 * (right - left) and self.jumps(root) else root)
        level = [point for point in self.tried if abs(self.excess(point)) <= 1e-14]
        found = sorted(found + (level if len(level) <= 2 else []))
        return [v for k, v in enumerate(found) if not k or not math.isclose(v, found[k - 1], rel_tol=1e-7)]

    def jumps(self, value: float) -> bool:
        """Whether the function crosses 1 here without taking that value."""
        return abs(self.excess(value)) > 1e-6

    def beside(self, value: float) -> tuple[float, float]:
        """The excess over 1 just below and just above."""
        step = 1e-5 * (abs(value) or 1e-3)
        return self.excess(value - step), self.excess(value + step)

    def _clipped(self, value: float) -> float:
        inside = min(max(value, self.lower), self.upper)
        return inside if abs(inside - value) <= 1e-12 else value

    def _grid(self, present: float) -> list[float]:
        count = 6 if self._fine else 0.5
        sizes = (abs(present) or 1.0) * np.logspace(-_DECADES, _DECADES, int(2 * _DECADES * count) + 1)
        points = [present, 0.0, self.lower, self.upper, *sizes, *-sizes]
        if math.isfinite(self.upper - self.lower):
            points = [*points[:4], *sizes[::3], *np.linspace(self.lower, self.upper, 61 if self._fine else 5)]
        return [float(point) for point in points if self.lower <= point <= self.upper and math.isfinite(point)]

    def _edges(self, points: list[float]) -> Iterable[float]:
        """Points that close in on where the function stops being defined."""
        for left, right in itertools.pairwise(points):
            if math.isnan(self.excess(left)) != math.isnan(self.excess(right)):
                for _ in range(10):
                    yield (middle := (left + right) / 2)
                    if math.isnan(self.excess(middle)) == math.isnan(self.excess(left)):
                        left = middle
                    else:
                        right = middle

    def _turns(self, points: list[float]) -> Iterable[float]:
        """The peaks below 1 and troughs above it, which may reach it between points."""
        for left, middle, right in zip(points, points[1:], points[2:], strict=False):
            side = math.copysign(1.0, self.excess(middle))
            before, here, after = (side * self.excess(point) for point in (left, middle, right))
            if before - here > 1e-9 and after - here > 1e-9:
                options = {"xatol": 1e-6 * (right - left)}
                turn = optimize.minimize_scalar(
                    lambda value, side=side: side * self.excess(value), bounds=(left, right), options=options
                )
                yield float(turn.x)

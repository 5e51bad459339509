"""Pseudo-arclength continuation of one branch of equilibria.

A branch keeps the same compartments empty. The others are followed in logarithms, with their equations divided by
their sizes. So a branch is resolved at every scale, cannot become negative, and cannot jump onto another.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import brentq

from compartc._analysis.bifurcation.parametric import ParametricProblem
from compartc._dynamics.matrices import Mask
from compartc._model.expression import Floats

# The length of the parameter's whole range, in units in which every compartment changing by a factor e has length 1.
_RANGE_LENGTH = 5.0
_LONGEST_STEP, _SHORTEST_STEP = 2.5, 1e-8
_MOST_OF_RANGE = 1 / 40
_MOST_POINTS = 3000
# The cosine of the largest turn of the tangent in one step.
_STRAIGHT = 0.97
# A branch has reached its end once the parameter changes by less than this for each unit of length.
_SETTLED = 1e-9

End = Literal["range", "boundary", "unbounded", "loop", "lost"]


class Point(NamedTuple):
    """An equilibrium on a branch. `place` has its coordinates, of which the parameter's is the last."""

    state: Floats
    value: float
    place: Floats
    tangent: Floats
    jacobian: Floats

    @property
    def position(self) -> float:
        return float(self.place[-1]) / _RANGE_LENGTH

    def reversed(self) -> Point:
        return self._replace(tangent=-self.tangent)


class Continuation:
    """Follows branches on which only the compartments in `support` are occupied. `like` is one of their states."""

    def __init__(self, problem: ParametricProblem, support: Mask, like: Floats) -> None:
        self.problem, self.support = problem, support
        self._signed = problem.base.signed[support]
        self._scale = math.sqrt(max(int(support.sum()), 1))
        self._units = np.maximum(np.abs(like[support]), 1.0)
        self._columns = np.append(np.flatnonzero(support), problem.size)
        self.totals = problem.totals.pivoted_in(support)
        is_total = np.isin(np.arange(problem.size), self.totals.pivots)
        self._is_per_head = ~self._signed & ~is_total[support]
        self.along_parameter = np.eye(len(self._columns))[-1]

    def place(self, state: Floats, position: float) -> Floats:
        own = state[self.support]
        coordinates = np.where(self._signed, own / self._units, np.log(np.where(self._signed, 1.0, own)))
        return np.append(coordinates / self._scale, position * _RANGE_LENGTH)

    def corrected(self, guess: Floats, normal: Floats, iterations: int = 8, tolerance: float = 1e-10) -> Point | None:
        """Return the equilibrium in the hyperplane through `guess` with this `normal`, by Newton's method.

        Its tangent points to the side that `normal` does. The last step is below `tolerance`, which is then the
        error of the tangent and the Jacobian. That of the state is its square.
        """
        place, previous = guess, math.inf
        with np.errstate(all="ignore"):
            for _ in range(iterations):
                jacobian, residual, matrix = self._linearised(place)
                sizes = np.append(np.abs(matrix).max(axis=1, initial=0.0), 1.0)[:, None]
                sides = np.column_stack([np.append(-residual, normal @ (guess - place)), self.along_parameter])
                try:
                    step, tangent = np.linalg.solve(np.vstack([matrix, normal]) / sizes, sides / sizes).T
                except np.linalg.LinAlgError:
                    return None
                if not (size := float(np.abs(step).max())) < math.inf:
                    return None
                place = place + step * min(1.0, 1 / max(size, 1e-300))
                # Close to a singular point, rounding keeps the steps from getting smaller.
                if size < tolerance or previous / 2 < size < 1e-7:
                    return Point(*self._unknowns(place), place, tangent / np.linalg.norm(tangent), jacobian)
                previous = size
        return None

    def _unknowns(self, place: Floats) -> tuple[Floats, float]:
        """Return the state and the parameter's value at these coordinates."""
        state, coordinates = np.zeros(self.problem.size), place[:-1] * self._scale
        state[self.support] = np.where(self._signed, coordinates * self._units, np.exp(coordinates))
        return state, self.problem.range.value(float(place[-1]) / _RANGE_LENGTH)

    def _linearised(self, place: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the model's Jacobian, and the residuals with their derivatives by `place`."""
        problem, (state, value) = self.problem, self._unknowns(place)
        jacobian = problem.jacobian(state, value)
        residual, matrix = problem.equations(state, value, jacobian, self.totals)
        residual, matrix = residual[self.support], matrix[self.support][:, self._columns]
        by_coordinate = np.where(self._signed, self._units, state[self.support]) * self._scale
        matrix = matrix * np.append(by_coordinate, problem.range.slope(value) / _RANGE_LENGTH)
        matrix[:, :-1] -= np.diag(residual * self._is_per_head * self._scale)
        return jacobian, residual, matrix

    def follow(self, start: Point) -> tuple[list[Point], End]:
        """Return the points from `start` in the direction of its tangent, and how the branch ends."""
        points, step = [start], 0.05
        while len(points) < _MOST_POINTS:
            last = points[-1]
            if (last.position >= 1 and last.tangent[-1] > 0) or (last.position <= 0 and last.tangent[-1] < 0):
                return points, "range"
            if end := self._asymptote(points):
                return points, end
            step = min(step, _MOST_OF_RANGE * _RANGE_LENGTH / max(abs(last.tangent[-1]), 1e-12))
            found = self._step(last, step)
            while found is None and step > _SHORTEST_STEP:
                found = self._step(last, step := step / 4)
            if found is None and (found := self._round_corner(last)) is None:
                return points, self._stuck(last)
            if len(points) > 4 and _passes(last, found, start):
                return [*points, start], "loop"
            points.append(found)
            step = min(max(step, 1e-6) * (2 if found.tangent @ last.tangent > 0.995 else 1.1), _LONGEST_STEP)
        return points, "lost"

    def _step(self, last: Point, step: float) -> Point | None:
        guess = last.place + step * last.tangent
        if 0 <= guess[-1] <= _RANGE_LENGTH:
            found = self.corrected(guess, last.tangent, 6, 1e-6 if abs(last.tangent[-1]) > 1e-3 else 1e-10)
        else:
            edge = _RANGE_LENGTH * (guess[-1] > 0)
            guess = last.place + (edge - last.place[-1]) / last.tangent[-1] * last.tangent
            guess[-1] = edge
            found = self.corrected(guess, self.along_parameter * np.sign(last.tangent[-1]), 6)
            found = found and found._replace(
                place=np.append(found.place[:-1], edge), value=self.problem.range.value(edge / _RANGE_LENGTH)
            )
        if found is None or not 0 <= found.position <= 1 or np.linalg.norm(found.place - guess) > 0.3 * step:
            return None
        return found if found.tangent @ last.tangent > _STRAIGHT else None

    def _stuck(self, last: Point) -> End:
        """Say how a branch ends where no step succeeds. The equations can be singular at a proper end."""
        if min(last.position, 1 - last.position) < 1e-6:
            return "range"
        return "boundary" if abs(last.tangent[-1]) < 1e-5 and self.vanishing(last).any() else "lost"

    def _round_corner(self, last: Point) -> Point | None:
        """Continue past a kink in a rate, such as that of `min(I, beds)`, where the branch has a corner."""
        beyond = last.place + 1e-7 * last.tangent
        with np.errstate(all="ignore"):
            matrix = self._linearised(beyond)[-1]
            matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        if not np.isfinite(matrix).all():
            return None
        tangent = np.linalg.svd(matrix)[2][-1]
        for direction in (tangent, -tangent) if abs(tangent @ last.tangent) < 0.999 else ():
            found = self.corrected(beyond + 1e-6 * direction, direction)
            if found and found.tangent @ direction > 0.9999 and np.linalg.norm(found.place - beyond) < 1e-4:
                return found
        return None

    def _asymptote(self, points: list[Point]) -> End | None:
        """Say whether compartments are tending to 0 or to infinity, while the parameter tends to a limit."""
        recent = points[-3:]
        if len(recent) < 3 or max(abs(point.tangent[-1]) for point in recent) > _SETTLED:
            return None
        # A branch that has just left the boundary has not yet begun to move.
        has_moved = abs(recent[-1].position - points[0].position) > 1e-7 or len(points) > 40
        if not has_moved or np.linalg.norm(recent[-1].place - recent[0].place) < 1:
            return None
        rates = recent[-1].tangent[:-1]
        return "unbounded" if rates.max() > 0.05 or (np.abs(rates[self._signed]) > 0.05).any() else "boundary"

    def vanishing(self, point: Point) -> Mask:
        """Return the compartments that tend to 0 beyond the last point of a branch that ends on the boundary."""
        found = np.zeros_like(self.support)
        found[self.support] = point.tangent[:-1] * self._scale < -0.1
        return found

    def between(self, first: Point, second: Point, share: float) -> Point | None:
        """Return the equilibrium at this share of the way between two neighbours."""
        chord = second.place - first.place
        return self.corrected(first.place + share * chord, chord / np.linalg.norm(chord))

    def root(self, first: Point, second: Point, function: Callable[[Point], float]) -> Point:
        """Return the point between two neighbours at which `function`, which differs in sign at them, is 0."""
        tried = {0.0: first, 1.0: second}

        def at(share: float) -> float:
            if share not in tried:
                if (found := self.between(first, second, share)) is None:
                    return 0.0
                tried[share] = found
            return function(tried[share])

        share = brentq(at, 0.0, 1.0, xtol=1e-12, disp=False)
        return tried[min(tried, key=lambda other: abs(other - share))]

    def filled(self, points: list[Point]) -> list[Point]:
        """Return `points` with others between them, until a plot on linear axes is smooth."""
        sizes = np.abs([point.state for point in points]).max(axis=0) + 1e-300
        for _ in range(5):
            denser = points[:1]
            for first, second in itertools.pairwise(points):
                is_far = (np.abs(second.state - first.state) / sizes).max() > 0.05
                denser += [own for own in (is_far and self.between(first, second, 0.5), second) if own]
            if len(denser) == len(points):
                break
            points = denser
        return points


def _passes(first: Point, second: Point, target: Point) -> bool:
    """Return whether the step between two points goes through `target`, in the same direction."""
    chord, offset = second.place - first.place, target.place - first.place
    share = float(chord @ offset / (chord @ chord))
    is_close = np.linalg.norm(offset - share * chord) < 0.1 * np.linalg.norm(chord)
    return bool(0 < share <= 1 and is_close and chord @ target.tangent > 0)

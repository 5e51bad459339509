"""The stability along a branch, and the folds, Hopf points and transcritical points on it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from compartc._analysis.bifurcation.continuation import Continuation, Point
from compartc._analysis.bifurcation.parametric import ParametricProblem
from compartc._dynamics.matrices import block_labels
from compartc._model.expression import Floats
from compartc._model.points import Ints

# Where the parameter moves by less than this for each unit of length, the branch is about to meet another, and
# eigenvalues that are close to 0 have no reliable sign.
_NEAR_END = 1e-6


class Special(NamedTuple):
    """A point at which stability can change. `other` is a change that has none of the three standard kinds."""

    kind: Literal["transcritical", "fold", "hopf", "other"]
    point: Point
    # At a transcritical point, the empty compartments that can invade on one side of it.
    invading: Ints | None = None
    # At a Hopf point, the period of the cycles that are born there.
    period: float | None = None


class Spectrum:
    """The eigenvalues along one branch, apart for its occupied compartments and for each block of the empty ones."""

    def __init__(self, continuation: Continuation, points: list[Point]) -> None:
        self._continuation, (weights, pivots) = continuation, continuation.totals
        is_free = ~np.isin(np.arange(continuation.problem.size), pivots)
        # An empty population whose total is conserved cannot be entered.
        fixed = weights[~continuation.support[pivots]]
        self._occupied = continuation.support[is_free]
        empty = np.flatnonzero(~continuation.support & ~fixed.any(axis=0))
        pattern = np.any([_without_traces(p.jacobian[np.ix_(empty, empty)]) != 0 for p in points], axis=0)
        labels = block_labels(pattern.astype(float)) if len(empty) else np.zeros(0)
        self._blocks = [empty[labels == label] for label in np.unique(labels)]

    def within(self, point: Point) -> Floats:
        """Return the eigenvalues among the occupied compartments, with the largest real part first."""
        with np.errstate(all="ignore"):
            reduced = self._continuation.totals.reduced(np.nan_to_num(point.jacobian[:, :-1]))
        values = np.linalg.eigvals(reduced[np.ix_(self._occupied, self._occupied)])
        return np.asarray(values[np.argsort(-values.real)])

    @staticmethod
    def invasion_rate(block: Ints, point: Point) -> float:
        """Return the rate at which a trace in these empty compartments grows."""
        matrix = _without_traces(np.nan_to_num(point.jacobian[np.ix_(block, block)]))
        rate = float(np.linalg.eigvals(matrix).real.max())
        return rate if abs(rate) > 1e-13 * np.abs(matrix).max() else 0.0

    def is_stable(self, point: Point) -> bool:
        rates = [*self.within(point).real[:1], *(self.invasion_rate(block, point) for block in self._blocks)]
        return max(rates, default=-1.0) < 0

    def special_points(self, points: list[Point]) -> Iterator[tuple[int, Special]]:
        """Yield each special point, with the position in `points` of the one before it."""
        root, folds = self._continuation.root, set[int]()
        turning = [point.tangent[-1] if abs(point.tangent[-1]) > 1e-11 else 0.0 for point in points]
        for k in _sign_changes(turning):
            folds.add(k)
            yield k, Special("fold", root(points[k], points[k + 1], lambda point: float(point.tangent[-1])))
        is_clear = [abs(point.tangent[-1]) > _NEAR_END or {k - 1, k} & folds for k, point in enumerate(points)]
        for block in self._blocks:
            rate = partial(self.invasion_rate, block)
            for k in _sign_changes([rate(p) if clear else 0.0 for p, clear in zip(points, is_clear, strict=True)]):
                if self._has_hosts(block, points[k]):
                    yield k, Special("transcritical", root(points[k], points[k + 1], rate), block)
        unstable = [int((self.within(point).real > 0).sum()) for point in points]
        for k, (before, after) in enumerate(itertools.pairwise(unstable)):
            if before != after and is_clear[k] and is_clear[k + 1]:
                for found in self._crossings(points[k], points[k + 1], range(*sorted((before, after))), k in folds):
                    yield k, found

    def _has_hosts(self, block: Ints, point: Point) -> bool:
        """Return whether an invasion rate is the model's own, and not that of a ratio such as S / N at N = 0."""
        other = point._replace(jacobian=self._continuation.problem.jacobian(point.state, point.value, even=True))
        return math.isclose(self.invasion_rate(block, point), self.invasion_rate(block, other), rel_tol=1e-6)

    def _crossings(self, first: Point, second: Point, ranks: range, has_fold: bool) -> Iterator[Special]:
        """Locate where the eigenvalues of these ranks cross the imaginary axis, apart from the one of a fold."""
        remaining = list(ranks)
        while remaining:
            rank = remaining.pop(0)
            point = self._continuation.root(first, second, lambda point, k=rank: float(self.within(point)[k].real))  # type: ignore[misc]
            value = complex(self.within(point)[rank])
            if abs(value.real) < 1e-6 * abs(value.imag):
                remaining = remaining[1:]
                yield Special("hopf", point, period=2 * math.pi / abs(value.imag))
            elif not has_fold:
                yield Special("other", point)
                return


def _sign_changes(values: list[float]) -> Iterator[int]:
    """Yield each position after which `values` change sign. A 0 stands for a value whose sign is not known."""
    return (k for k, (first, second) in enumerate(itertools.pairwise(values)) if first * second < 0)


def _without_traces(matrix: Floats) -> Floats:
    """Set to 0 the derivatives that are there only because empty compartments hold a trace."""
    return np.where(np.abs(matrix) > 1e-30, matrix, 0.0)


class NormalForm(NamedTuple):
    """The flow on the centre manifold of a transcritical point: dz/dt = a z^2 / 2 + b z (p - p*).

    `direction` is the null vector, scaled so that z is the sum of the invading compartments. `a` is 0 if it cannot
    be told from 0.
    """

    a: float
    b: float
    direction: Floats


def normal_form(continuation: Continuation, special: Special) -> NormalForm | None:
    """Return the coefficients of Castillo-Chavez and Song (2004), or None if the eigenvalue 0 is not simple."""
    problem, support, point, block = continuation.problem, continuation.support, special.point, special.invading
    assert block is not None
    jacobian = _without_traces(np.nan_to_num(point.jacobian))
    matrix = problem.equations(point.state, point.value, jacobian, continuation.totals)[1]
    reached = np.isin(np.arange(problem.size), block)
    while (fed := (matrix[:, :-1][:, reached] != 0).any(axis=1) & ~reached & ~support).any():
        reached |= fed
    inner = matrix[np.ix_(block, block)]
    right, left, drift = np.zeros(problem.size), np.zeros(problem.size), np.zeros(problem.size)
    right[block], left[block] = (np.abs(np.linalg.svd(own)[2][-1]) for own in (inner, inner.T))
    right /= right.sum()
    left /= left @ right
    others = (support | reached) & (right == 0)
    try:
        right[others] = np.linalg.solve(matrix[others][:, :-1][:, others], -matrix[others][:, :-1] @ right)
        drift[support] = np.linalg.solve(matrix[support][:, :-1][:, support], -matrix[support][:, -1])
    except np.linalg.LinAlgError:
        return None
    growth = partial(_growth_slope, problem, point, left, right)
    size = float(np.abs(point.state[support] / np.where(right == 0, 1e-300, right)[support]).min(initial=1e6))
    inward = 1 if problem.range.position(point.value) < 0.5 else -1
    b = inward * growth(inward * np.append(drift, 1.0), problem.range.slope(point.value) / 20)
    return NormalForm(growth(np.append(right, 0.0), size / 20), b, right)


def _growth_slope(
    problem: ParametricProblem, point: Point, left: Floats, right: Floats, direction: Floats, longest: float
) -> float:
    """Return the derivative of left J right in a direction of the state and the parameter.

    The Jacobian J is exact. Its one-sided differences are extrapolated twice, and the step is that at which
    successive results agree best, since the scale on which the model bends is not known.
    """
    steps = longest * 0.5 ** np.arange(44)
    moved = np.append(point.state, point.value) + steps[:, None] * direction
    rows = np.flatnonzero(left)
    jacobians = np.nan_to_num(problem.jacobian(moved[:, :-1], moved[:, -1])[:, rows, :-1])
    here = np.nan_to_num(point.jacobian[rows, :-1])
    slopes = (jacobians - here) @ right @ left[rows] / steps
    once = 2 * slopes[1:] - slopes[:-1]
    twice = (4 * once[1:] - once[:-1]) / 3
    rounding = 1e-14 * float(left[rows] @ np.abs(here) @ np.abs(right)) / steps[3:]
    errors = np.abs(np.diff(twice)) + rounding
    best = int(np.argmin(errors))
    return float(twice[best + 1]) if abs(twice[best + 1]) > 10 * errors[best] else 0.0

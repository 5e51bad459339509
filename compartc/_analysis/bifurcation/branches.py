"""The search for every branch in a range: from equilibria at a few values, and from each transcritical point."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from compartc._analysis.bifurcation.continuation import Continuation, End, Point
from compartc._analysis.bifurcation.parametric import TYPICAL_POSITION, ParametricProblem
from compartc._analysis.bifurcation.special import NormalForm, Special, Spectrum, normal_form
from compartc._base.errors import CompartcError
from compartc._dynamics.matrices import Mask
from compartc._dynamics.problem import SteadyState
from compartc._dynamics.search import search
from compartc._dynamics.stability import stability
from compartc._model.expression import Floats

# The positions in the range at which equilibria are sought. At its ends a rate is often 0, a special case.
SEED_POSITIONS = (TYPICAL_POSITION, 0.002, 0.998, 0.21, 0.72)
_MOST_BRANCHES = 60


class Row(NamedTuple):
    """One equilibrium of a branch. `stable` is None at a bifurcation."""

    value: float
    state: Floats
    stable: bool | None


class TracedBranch(NamedTuple):
    continuation: Continuation
    points: list[Point]
    rows: list[Row]
    ends: tuple[End, End]
    special: list[Special]


class Crossing(NamedTuple):
    """A transcritical point, its normal form, and whether the branch that crosses there was followed."""

    special: Special
    form: NormalForm | None
    is_followed: bool


class BranchSearch:
    """Follows each branch through the equilibria at `positions` and, with `switch`, each that crosses one of those.

    `missed` has the values at which an equilibrium could not be followed.
    """

    def __init__(self, problem: ParametricProblem, positions: Sequence[float], switch: bool = True) -> None:
        self.problem, self._switch = problem, switch
        self.branches: list[TracedBranch] = []
        self.crossings: list[Crossing] = []
        self.has_continuum = False
        self.missed: list[float] = []
        seeds: list[tuple[float, SteadyState]] = []
        for position in positions:
            with contextlib.suppress(CompartcError):
                there = problem.at(problem.range.value(position))
                for steady in search(there):
                    # An eigenvalue of 0 at an arbitrary value belongs to a continuum, also at its edge.
                    is_isolated = not steady.free and 0 not in stability(there, steady).eigenvalues
                    seeds += [(position, steady)] * is_isolated
                    self.has_continuum |= not is_isolated
        for position, steady in sorted(seeds, key=lambda seed: np.count_nonzero(seed[1].interior)):
            if (switch or steady.state[problem.base.infected].any()) and not self._is_known(position, steady.state):
                self._from_seed(position, steady.state)

    def _support(self, state: Floats) -> Mask:
        return np.asarray((state != 0) | self.problem.base.signed)

    def _is_known(self, position: float, state: Floats) -> bool:
        for branch in (b for b in self.branches if (b.continuation.support == self._support(state)).all()):
            continuation = branch.continuation
            for first, second in itertools.pairwise(branch.points):
                if (first.position - position) * (second.position - position) <= 0:
                    found = continuation.root(first, second, lambda point: point.position - position)
                    if np.allclose(found.place, continuation.place(state, position), rtol=0, atol=1e-4):
                        return True
        return False

    def _from_seed(self, position: float, state: Floats) -> None:
        continuation = Continuation(self.problem, self._support(state), state)
        start = continuation.corrected(continuation.place(state, position), continuation.along_parameter)
        if start is None or len(self.branches) >= _MOST_BRANCHES:
            self.missed.append(self.problem.range.value(position))
            return
        onward, end = continuation.follow(start)
        back, beginning = ([start], end) if end == "loop" else continuation.follow(start.reversed())
        self._add(continuation, [*(point.reversed() for point in back[:0:-1]), *onward], (beginning, end))

    def _add(self, continuation: Continuation, points: list[Point], ends: tuple[End, End]) -> None:
        points = continuation.filled(points)
        spectrum = Spectrum(continuation, points)
        found = sorted(spectrum.special_points(points), key=lambda own: _distance(points[own[0]], own[1].point))
        rows: list[Row] = []
        for k, point in enumerate(points):
            rows.append(Row(point.value, point.state, spectrum.is_stable(point)))
            rows += [Row(own.point.value, own.point.state, None) for before, own in found if before == k]
        if ends[0] == "boundary":
            rows = _to_boundary(continuation, points[0].reversed(), rows[::-1])[::-1]
        if ends[1] == "boundary":
            rows = _to_boundary(continuation, points[-1], rows)
        self.branches.append(TracedBranch(continuation, points, rows, ends, [own for _, own in found]))
        for _, special in found:
            if special.kind == "transcritical" and self._switch:
                form = normal_form(continuation, special)
                self.crossings.append(Crossing(special, form, form is not None and self._cross(special.point, form)))

    def _cross(self, point: Point, form: NormalForm) -> bool:
        """Follow the branch that leaves a transcritical point, and return whether that could be done."""
        problem = self.problem
        # The first point is where the normal form puts it a negligible share of the range away.
        sizes = np.abs(
            point.state[point.state != 0] / np.where(form.direction == 0, 1e-300, form.direction)[point.state != 0]
        )
        size = 1e-4 * float(sizes.min(initial=1.0))
        if form.a and form.b:
            size = min(size, 2e-10 * abs(form.b / form.a) * problem.range.slope(point.value))
        state = _with_fed_compartments(
            problem,
            np.maximum(point.state + size * form.direction, np.where(problem.base.signed, -np.inf, 0)),
            point.value,
        )
        continuation = Continuation(problem, self._support(state), state)
        for branch in self.branches:
            if (branch.continuation.support == continuation.support).all():
                ends = (row for row in (branch.rows[0], branch.rows[-1]) if row.stable is None)
                if any(abs(problem.range.position(row.value) - point.position) < 1e-5 for row in ends):
                    return True
        normal = np.append((point.state == 0)[continuation.support], 0.0)
        start = continuation.corrected(continuation.place(state, point.position), normal / np.linalg.norm(normal), 40)
        if start is None or abs(start.position - point.position) > 1e-3 or len(self.branches) >= _MOST_BRANCHES:
            return False
        points, end = continuation.follow(start)
        self._add(continuation, points, ("boundary", end))
        return True


def _distance(first: Point, second: Point) -> float:
    return float(np.linalg.norm(first.place - second.place))


def _with_fed_compartments(problem: ParametricProblem, state: Floats, value: float) -> Floats:
    """Return `state` with each empty compartment that has an inflow at the size that balances it."""
    for _ in range(problem.size):
        inflow = problem.rates_of_change(state, value)
        if not (fed := (state == 0) & (inflow > 0)).any():
            break
        exits = np.abs(np.diag(problem.jacobian(state, value)))
        state = np.where(fed, inflow / np.where(exits > 1e-30, exits, 1.0), state)
    return state


def _to_boundary(continuation: Continuation, last: Point, rows: list[Row]) -> list[Row]:
    """Replace the rows that are as good as on the boundary by their limit, in which some compartments are empty."""
    values, vanishing = continuation.problem.range, continuation.vanishing(last)
    limit = values.value(round(last.position) if min(last.position, 1 - last.position) < 1e-7 else last.position)
    while len(rows) > 1 and rows[-1].stable is not None and abs(values.position(rows[-1].value) - last.position) < 1e-6:
        rows = rows[:-1]
    return [*rows, Row(limit, np.where(vanishing, 0.0, last.state), None)]

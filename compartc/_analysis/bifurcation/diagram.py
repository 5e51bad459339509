"""The driver of `bifurcation`, and the check for infection that persists below a threshold."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np
from scipy.optimize import brentq

from compartc._analysis.bifurcation.branches import SEED_POSITIONS, BranchSearch, Crossing, Row
from compartc._analysis.bifurcation.parametric import TYPICAL_POSITION, ParametricProblem, Range
from compartc._analysis.bifurcation.result import Bifurcation, BifurcationPoint, Branch
from compartc._analysis.bifurcation.special import Special
from compartc._analysis.formatting import compartment_parts
from compartc._analysis.freezing import freezing_notes
from compartc._analysis.invasion.linearisation import linearise
from compartc._base import limits
from compartc._base.errors import AnalysisError, CompartcError, UsageError, issue_warning
from compartc._document.cells import digits
from compartc._dynamics.targets import R0
from compartc._model.baselines import with_baselines
from compartc._model.elements import split_element
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.settings import with_values
from compartc._model.system import System
from compartc._simulation.columns import recording

# With more compartments than this, a search for equilibria takes seconds. A diagram then makes only one, and
# `threshold` does not look for infection below the threshold.
_MOST_FOR_SEARCHES = 30


def bifurcation(
    system: System, vary: Mapping[str, tuple[float, float]], of: str | None, against: str | None, time: float
) -> Bifurcation:
    """Follow the equilibria as the one parameter or element in `vary` goes through its range."""
    (name, (low, high)), *further = vary.items()
    if further or split_element(name)[0] not in {parameter.name for parameter in system.parameters}:
        hint = "to vary a population's size, give `init` a parameter" if not further else "fix the others with --set"
        raise UsageError._of("E454", "a bifurcation diagram varies one parameter", hint=hint)
    baselines = with_baselines(system, [name])
    system, label, against = baselines.system, baselines.target(name), None if against == name else against
    for warning in baselines.warnings:
        issue_warning(warning)
    if against not in (None, R0):
        raise UsageError._of("E454", f"a diagram is drawn against `{name}` or `R0`, not `{against}`")
    if (size := unstage(system).state_size) > limits.BIFURCATION_COMPARTMENTS:
        message = f"this model has {size:,} compartments, and branches are followed for up to "
        hint = "`compartc sweep --of 'equilibrium(X)'` gives the stable equilibrium of a larger model"
        raise AnalysisError._of("E454", f"{message}{limits.BIFURCATION_COMPARTMENTS}", system.span, hint)
    # An end outside the declared range is refused here, with its cause.
    for end in (low, high):
        with_values(system, {label: end})
    if of is not None:
        system, layout = recording(system, [of])
        column, *others = layout.columns.values()
        if column.indices or others:
            raise UsageError._of("E454", f"`{of}` is not one number", hint=f"ask for an element, or for sum({of})")
        of = column.name
    problem = ParametricProblem(system, label, Range(low, high), time)
    return _Diagram(system, problem, of, against == R0).result()


class _Diagram:
    """Turns the branches that a search finds into the public result."""

    def __init__(self, system: System, problem: ParametricProblem, of: str | None, against_r0: bool) -> None:
        self.system, self.problem, self.of, self.against_r0 = system, problem, of, against_r0
        self.number = f"{R0}_share" if problem.base.in_proportions else R0
        self.parts = compartment_parts(system)
        self.r0 = cache(self._r0)
        if against_r0:
            linearise(
                with_values(system, {problem.label: problem.range.value(TYPICAL_POSITION)}), self.number, problem.time
            )
        self.search = BranchSearch(problem, SEED_POSITIONS[: None if problem.size <= _MOST_FOR_SEARCHES else 1])

    def _r0(self, value: float) -> float | None:
        with contextlib.suppress(CompartcError):
            system = with_values(self.system, {self.problem.label: value})
            return linearise(system, self.number, self.problem.time, thorough=False).radius
        return None

    def result(self) -> Bifurcation:
        search, problem = self.search, self.problem
        special = [(s, None) for branch in search.branches for s in branch.special if s.kind in ("fold", "hopf")]
        found = sorted([*special, *((c.special, c) for c in search.crossings)], key=lambda own: own[0].point.value)
        points, measured = list[BifurcationPoint](), list[float]()
        for own, crossing in found:
            point = self._point(own, crossing)
            value = float(self._measured(own.point.state[None], np.array([own.point.value]))[0])
            # Equal strains have the same bifurcations.
            if not any(
                p.kind == point.kind and np.allclose([p.at, v], [point.at, value], 1e-7, 0)
                for p, v in zip(points, measured, strict=True)
            ):
                points.append(point)
                measured.append(value)
        problems = list(self._problems())
        notes = [*problems, *self._remarks(points), *freezing_notes(self.system, problem.time)]
        default = "infected" if problem.base.infected.any() else next(iter(self.parts))
        return Bifurcation(
            problem.label,
            (problem.range.low, problem.range.high),
            self.of or default,
            tuple(self._branch(branch.rows) for branch in search.branches),
            tuple(points),
            not problems,
            problem.base.in_proportions,
            tuple(dict.fromkeys(notes)),
            self.number,
            tuple(measured),
        )

    def _by_compartment(self, states: Floats) -> dict[str, Floats]:
        columns = dict(zip(self.problem.base.names, states.T, strict=True))
        return {name: np.sum([columns[part] for part in parts], axis=0) for name, parts in self.parts.items()}

    def _measured(self, states: Floats, values: Floats) -> Floats:
        if self.of is not None:
            with np.errstate(all="ignore"):
                own = self.problem.dynamics.evaluator(np.column_stack([states, values])).family(self.of)
            return np.broadcast_to(own, values.shape).copy()
        infected = self.problem.base.infected
        return states[:, infected].sum(axis=1) if infected.any() else next(iter(self._by_compartment(states).values()))

    def _branch(self, rows: list[Row]) -> Branch:
        rows = rows if rows[0].value <= rows[-1].value else rows[::-1]
        at, states = np.array([row.value for row in rows]), np.array([row.state for row in rows])
        infected = self.problem.base.infected
        return Branch(
            kind=("endemic" if states[:, infected].any() else "disease-free") if infected.any() else None,
            at=at,
            values=self._by_compartment(states),
            measured=self._measured(states, at),
            stable=tuple(row.stable for row in rows),
            r0=np.array(list(map(self.r0, at.tolist())), dtype=float) if self.against_r0 else None,
        )

    def _point(self, special: Special, crossing: Crossing | None) -> BifurcationPoint:
        assert special.kind != "other"
        value, form = special.point.value, crossing.form if crossing else None
        values = {name: float(own) for name, own in self._by_compartment(special.point.state).items()}
        members = {self.problem.base.names[at] for at in (() if special.invading is None else special.invading)}
        return BifurcationPoint(
            special.kind,
            value,
            values,
            self.r0(value),
            direction=None if form is None or form.a == 0 else "backward" if form.a > 0 else "forward",
            a=form and form.a,
            b=form and form.b,
            invading=tuple(name for name, parts in self.parts.items() if members.intersection(parts)),
            period=special.period,
        )

    def _problems(self) -> Iterator[str]:
        """Yield a sentence for each part of the diagram that is missing."""
        search, label = self.search, self.problem.label
        if search.has_continuum:
            yield (
                "The equilibria form a continuum, as those of an epidemic without births or waning do, and a "
                f"continuum has no branches to follow.{self._threshold()}"
            )
        elif not search.branches and not search.missed:
            yield "No equilibrium was found in this range."
        for branch in search.branches:
            for point, end in zip((branch.points[0], branch.points[-1]), branch.ends, strict=True):
                if end == "lost":
                    yield (
                        f"A branch was lost at `{label}` = {digits(point.value)}, where a rate may jump or have no "
                        "value. It is shown as far as it was followed."
                    )
        for value in [
            *search.missed * (not search.has_continuum),
            *(c.special.point.value for c in search.crossings if not c.is_followed),
        ]:
            yield f"A branch through `{label}` = {digits(value)} could not be followed."

    def _threshold(self) -> str:
        """Return a sentence with a value at which R0 is 1, if R0 is on different sides of 1 at the range's ends."""
        ends = self.problem.range.low, self.problem.range.high
        below, above = map(self.r0, ends)
        if below is None or above is None or (below - 1) * (above - 1) >= 0:
            return ""
        value = brentq(lambda value: (self.r0(value) or 0.0) - 1, *ends, xtol=1e-12 * (ends[1] - ends[0]))
        return f" R0 passes 1 at `{self.problem.label}` = {digits(value)}."

    def _remarks(self, points: list[BifurcationPoint]) -> Iterator[str]:
        search, label = self.search, self.problem.label
        if self.problem.base.in_proportions:
            yield "The population grows or shrinks exponentially, so these are the equilibria of its shares."
        for branch in search.branches:
            for point, end in zip((branch.points[0], branch.points[-1]), branch.ends, strict=True):
                if end == "unbounded":
                    yield f"A branch grows without bound as `{label}` approaches {digits(round(point.value, 12))}."
            for own in (own for own in branch.special if own.kind == "other"):
                yield (
                    f"At `{label}` = {digits(own.point.value)} an eigenvalue changes sign without a fold. Another "
                    "branch may cross there, or a rate has a kink."
                )
        if any(point.kind == "hopf" for point in points):
            yield "Cycles are born at a Hopf point. They are not followed; `simulate` shows them."
        infected = self.problem.base.infected
        endemic = (row for b in search.branches for row in b.rows if row.stable and row.state[infected].any())
        folds = [point.r0 for point in points if point.kind == "fold" and point.r0 is not None and point.r0 < 1]
        if folds and any(endemic):
            yield f"Infection can persist below `{self.number}` = 1, down to the fold at {digits(min(folds))}."


def persistence_note(system: System, label: str, value: float, bound: float, time: float) -> str | None:
    """Say how far infection persists on the side of the threshold `value` where R0 < 1, if it does.

    `bound` is the end of the parameter's declared range on that side, and may be infinite.
    """
    if unstage(system).state_size > _MOST_FOR_SEARCHES or bound == value:
        return None
    far = bound if math.isfinite(bound) else value + math.copysign(1000 * (abs(value) or 1), bound)
    values = Range(*sorted((value, far)))
    start = values.position(value + math.copysign(1e-5 * min(abs(value) or 1, abs(far - value)), far - value))
    try:
        problem = ParametricProblem(system, label, values, time)
        rows = [row for branch in BranchSearch(problem, [start], switch=False).branches for row in branch.rows]
        if not rows:
            return None
        last = min(rows, key=lambda row: abs(row.value - far))
        number = linearise(with_values(system, {label: last.value}), None, time, thorough=False).radius
    except CompartcError:
        return None
    reach = "as far as" if last.stable is None else "at least as far as"
    return (
        f"Bringing R0 below 1 may not end infection that is established. There are endemic equilibria {reach} "
        f"`{label}` = {digits(last.value)}, where R0 is {digits(number)}; `compartc bifurcation` shows them."
    )

"""Evaluates the quantities at a range of the grid's points. This is the task that a cluster's worker gets."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._analysis.extinction.branching import Branching
from compartc._analysis.invasion.caveats import point_remark
from compartc._analysis.invasion.linearisation import Linearisation, Splitting, linearise
from compartc._analysis.periodic.radius import periodic_radius
from compartc._base.errors import CompartcError, UsageError
from compartc._model.baselines import Baselines
from compartc._model.elements import split_element
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.settings import make_assignment, totals_first, with_assignments
from compartc._model.system import Compartment, Parameter, System
from compartc._simulation.options import Options
from compartc._simulation.plan import plan
from compartc._sweep.request import RUN_KINDS, EquilibriumStrategy, SweptQuantity
from compartc._sweep.runs import RunValues, from_rows, reads_count, solved, with_refined_peaks
from compartc._sweep.shortcut import Shortcut

NOT_PERIODIC = "the model does not repeat with this period"
UNFINISHED = "highest at the end of the run"


class SweepJob(NamedTuple):
    """Everything that is needed to evaluate any point. Points are numbered with the last axis fastest."""

    baselines: Baselines
    axes: Mapping[str, Floats]
    quantities: Sequence[SweptQuantity]
    at: float
    # Runs take `until`, `step` and `threads` from these options.
    options: Options
    # The number of rows in the first search for a run's peak.
    rows: int = 2
    shortcuts: Sequence[Shortcut] = ()
    strategy: EquilibriumStrategy = EquilibriumStrategy()
    # If this is false, `axes` are the columns of a table of samples, and each of its rows is a point.
    is_grid: bool = True
    # If threshold numbers are periodic: the period, and its start unless that is the default.
    period: tuple[float, float | None] | None = None

    @property
    def system(self) -> System:
        return self.baselines.system

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = tuple(len(axis) for axis in self.axes.values())
        return sizes if self.is_grid else sizes[:1] or (1,)

    def extremes(self) -> Iterator[int]:
        """Yield the corners of the grid, or the samples that have the lowest and the highest value of a name."""
        ends = [(axis.argmin(), axis.argmax()) for axis in self.axes.values()]
        if self.is_grid:
            return (int(np.ravel_multi_index(corner, self.shape)) for corner in itertools.product(*ends))
        rows = (int(at) // axis[0].size for axis, pair in zip(self.axes.values(), ends, strict=True) for at in pair)
        return iter(dict.fromkeys([0, *rows]))

    def values(self, points: Ints) -> dict[str, Floats]:
        """Return the value of each varied name at these points."""
        positions = np.unravel_index(points, self.shape) if self.is_grid else [points] * len(self.axes)
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), positions, strict=True)}

    def samples(self, points: Ints) -> dict[str, Floats]:
        """Return the same as `values`, under the names that they have in `system`."""
        return {self.baselines.target(name): values for name, values in self.values(points).items()}

    def kind(self, name: str) -> type[Compartment | Parameter]:
        """Say whether a varied name is a compartment or a parameter."""
        return Compartment if isinstance(self.system.family[split_element(name)[0]], Compartment) else Parameter

    def model(self, point: int) -> System:
        """Return the model at one point."""
        settings = []
        for name, value in self.samples(np.array([point])).items():
            settings.append(make_assignment(self.system, name, value[0], self.kind(name)))
        return with_assignments(self.system, totals_first(self.system, settings))


class PointValues(NamedTuple):
    # This has a row for each point and a column for each quantity, with NaN where the quantity is undefined.
    values: Floats
    # For a point and a quantity's position, this says why it is undefined or gives a caveat about its value.
    remarks: dict[tuple[int, int], str | CompartcError]


def evaluate_points(job: SweepJob, points: range) -> PointValues:
    """Evaluate every quantity at `points`. An error at one point becomes a remark, unless the call itself is wrong."""
    found = PointValues(np.full((len(points), len(job.quantities)), np.nan), {})
    for subject in dict.fromkeys(q.subject for q in job.quantities if q.kind in RUN_KINDS):
        _evaluate_runs(job, subject, np.array(points), points.start, found)
    linearisations = _Linearisations(job, points)
    for k, quantity in enumerate(job.quantities):
        for point in points if quantity.kind not in RUN_KINDS else ():
            remark: str | CompartcError | None
            try:
                found.values[point - points.start, k], remark = _analyse_point(job, quantity, point, linearisations)
            except UsageError:
                raise
            except CompartcError as error:
                remark = error.with_traceback(None)
            if remark:
                found.remarks[point, k] = remark
    return found


class _Linearisations:
    """The linearisation about the disease-free state at each point, from a shortcut where one applies."""

    def __init__(self, job: SweepJob, points: range) -> None:
        self._job = job
        self._from_shortcuts = {
            (shortcut.name, points[position]): found
            for shortcut in job.shortcuts
            for position, found in shortcut.splittings(job.samples(np.array(points))).items()
        }

    def at(self, name: str, point: int) -> tuple[Splitting, Floats | None]:
        """Return F and V for the threshold number `name`, and the point's initial state if they came from a
        shortcut.
        """
        return self._from_shortcuts.get((name, point)) or (linearise(self._job.model(point), name, self._job.at), None)


def _analyse_point(
    job: SweepJob, quantity: SweptQuantity, point: int, linearisations: _Linearisations
) -> tuple[float, str | None]:
    """Return a quantity that needs no run at one point, and any remark about it."""
    if quantity.kind == "threshold" and job.period:
        found = periodic_radius(job.model(point), quantity.subject, *job.period)
        return found.value, None if found.repeats else NOT_PERIODIC
    if quantity.kind in ("threshold", "extinction"):
        splitting, start = linearisations.at(quantity.subject, point)
        remark = point_remark(splitting) if isinstance(splitting, Linearisation) else None
        if quantity.kind == "threshold":
            return splitting.radius, remark
        process = Branching(splitting, start)
        return math.exp(process.log_probability), remark if process.counts.any() else "nobody is infected at the start"
    # The import loads SymPy, which other quantities can do without.
    from compartc._sweep.equilibrium import at_equilibrium

    return at_equilibrium(job.model(point), quantity.subject, job.at, job.strategy)


def _evaluate_runs(job: SweepJob, subject: str, points: Ints, first: int, found: PointValues) -> None:
    """Fill in the quantities of `subject` that come from runs. `first` is the point in the first row of `found`.

    The runs go through the solver together. If one fails, the points are bisected until that run is alone.
    """
    wanted = {k: q.kind for k, q in enumerate(job.quantities) if q.kind in RUN_KINDS and q.subject == subject}
    try:
        if len(points) == 1:
            job.model(int(points[0]))
        measured = _run_values(job, subject, points, set(wanted.values()) != {"final"})
    except UsageError:
        raise
    except CompartcError as error:
        if len(points) == 1:
            found.remarks.update({(int(points[0]), k): error for k in wanted})
        for half in np.array_split(points, 2) if len(points) > 1 else ():
            _evaluate_runs(job, subject, half, first, found)
        return
    for k, kind in wanted.items():
        found.values[points - first, k] = getattr(measured, kind)
        marked = points[measured.peaks_at_end] if kind != "final" else points[:0]
        found.remarks.update({(point, k): UNFINISHED for point in marked.tolist()})


def _run_values(job: SweepJob, subject: str, points: Ints, with_peaks: bool) -> RunValues:
    """Solve the ODEs at these points, and measure `subject`."""
    planned = plan(job.system, replace(job.options, columns=[subject], samples=job.samples(points)))
    if not (is_count := reads_count(job.system, subject, "incidence")) and with_peaks:
        return with_refined_peaks(planned, subject, job.rows, slice(None))
    times = planned.request.times if is_count else planned.request.times[[0, -1]]
    return from_rows(times, *solved(planned, subject, np.arange(len(points)), times), is_ode=True)

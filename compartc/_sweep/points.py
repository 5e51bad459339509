"""The quantities at a stretch of the grid's points. This is the task that a cluster's worker gets."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from compartc._analysis.extinction.branching import Branching
from compartc._analysis.invasion.linearisation import Linearisation, Splitting, linearise
from compartc._base.errors import CompartcError, UsageError
from compartc._model import expression as ex
from compartc._model.baselines import Baselines
from compartc._model.elements import split_element
from compartc._model.expression import Floats, Ref
from compartc._model.points import Ints
from compartc._model.settings import assigned, setting, totals_first
from compartc._model.system import Compartment, Parameter, System
from compartc._model.walk import nodes_through_formulas
from compartc._simulation.columns import recording
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate
from compartc._sweep.peaks import peaks
from compartc._sweep.request import OF_A_RUN, EquilibriumStrategy, Quantity
from compartc._sweep.shortcut import Shortcut


class Job(NamedTuple):
    baselines: Baselines
    axes: Mapping[str, Floats]
    quantities: Sequence[Quantity]
    at: float
    # How runs are made: `until`, `step` and `threads`; and the rows on which peaks are first sought.
    options: Options
    rows: int = 2
    shortcuts: Sequence[Shortcut] = ()
    strategy: EquilibriumStrategy = EquilibriumStrategy()

    @property
    def system(self) -> System:
        return self.baselines.system

    def values(self, points: Ints) -> dict[str, Floats]:
        """What each point, counted with the last axis fastest, gives each name."""
        positions = np.unravel_index(points, [len(axis) for axis in self.axes.values()])
        return {name: axis[at] for (name, axis), at in zip(self.axes.items(), positions, strict=True)}

    def samples(self, points: Ints) -> dict[str, Floats]:
        """Return the same as `values`, under the names that they have in `system`."""
        return {self.baselines.target(name): values for name, values in self.values(points).items()}

    def kind(self, name: str) -> type[Compartment | Parameter]:
        return Compartment if isinstance(self.system.family[split_element(name)[0]], Compartment) else Parameter

    def model(self, point: int) -> System:
        settings = []
        for name, value in self.samples(np.array([point])).items():
            settings.append(setting(self.system, name, float(value[0]), self.kind(name)))
        return assigned(self.system, totals_first(self.system, settings))


class Measured(NamedTuple):
    # Points by quantities, with NaN where a quantity is undefined.
    values: Floats
    # By point and the quantity's position: why it is undefined, or what a reader should know of its value.
    remarks: dict[tuple[int, int], str | CompartcError]


def measure(job: Job, points: range) -> Measured:
    found = Measured(np.full((len(points), len(job.quantities)), np.nan), {})
    for subject in dict.fromkeys(q.subject for q in job.quantities if q.kind in OF_A_RUN):
        _of_runs(job, subject, np.array(points), points.start, found)
    linear = _Linearisations(job, points)
    for k, quantity in enumerate(job.quantities):
        for point in points if quantity.kind not in OF_A_RUN else ():
            remark: str | CompartcError | None
            try:
                found.values[point - points.start, k], remark = _analysed(job, quantity, point, linear)
            except UsageError:
                raise
            except CompartcError as fault:
                remark = fault.with_traceback(None)
            if remark:
                found.remarks[point, k] = remark
    return found


class _Linearisations:
    def __init__(self, job: Job, points: range) -> None:
        self._job = job
        self._quick = {
            (shortcut.name, points[position]): found
            for shortcut in job.shortcuts
            for position, found in shortcut.splittings(job.samples(np.array(points))).items()
        }

    def at(self, name: str, point: int) -> tuple[Splitting, Floats | None]:
        """With the initial state, where that is not the splitting's own."""
        return self._quick.get((name, point)) or (linearise(self._job.model(point), name, self._job.at), None)


def _analysed(job: Job, quantity: Quantity, point: int, linear: _Linearisations) -> tuple[float, str | None]:
    if quantity.kind in ("threshold", "extinction"):
        splitting, start = linear.at(quantity.subject, point)
        drained = splitting.drained if isinstance(splitting, Linearisation) else None
        remark = drained and f"without infection, `{drained}` empties and nothing refills it"
        if quantity.kind == "threshold":
            return splitting.radius, remark
        process = Branching(splitting, start)
        return math.exp(process.log_probability), remark if process.counts.any() else "nobody is infected at the start"
    # The import loads SymPy, which other quantities can do without.
    from compartc._sweep.equilibrium import at_equilibrium

    return at_equilibrium(job.model(point), quantity.subject, job.at, job.strategy)


def _of_runs(job: Job, subject: str, points: Ints, first: int, found: Measured) -> None:
    """Runs go through the solver together. If one fails, they are halved until it stands alone."""
    wanted = {k: q.kind for k, q in enumerate(job.quantities) if q.kind in OF_A_RUN and q.subject == subject}
    try:
        if len(points) == 1:
            job.model(int(points[0]))
        summaries, unfinished = _summaries(job, subject, points, set(wanted.values()) != {"final"})
    except UsageError:
        raise
    except CompartcError as fault:
        if len(points) == 1:
            found.remarks.update({(int(points[0]), k): fault for k in wanted})
        for half in np.array_split(points, 2) if len(points) > 1 else ():
            _of_runs(job, subject, half, first, found)
        return
    for k, kind in wanted.items():
        found.values[points - first, k] = summaries[kind]
        marked = points[unfinished] if kind != "final" else points[:0]
        found.remarks.update({(point, k): "highest at the end of the run" for point in marked.tolist()})


def _summaries(job: Job, subject: str, points: Ints, with_peaks: bool) -> tuple[dict[str, Floats], Ints]:
    """The quantities of each run, and which runs are at their highest when they end."""

    def paths(runs: Ints, times: Floats | None) -> tuple[Floats, Floats]:
        options = Options(until=until, step=job.options.step, threads=job.options.threads, times=times)
        options.columns, options.samples = [subject], job.samples(points[runs])
        made = simulate(job.system, options)
        return made.time, made[subject].reshape(len(runs), -1)

    until, everyone = job.options.until or 0.0, np.arange(len(points))
    if _counts_between_rows(job.system, subject):
        times, values = paths(everyone, None)
        highest, when = values.max(axis=1), times[values.argmax(axis=1)]
    else:
        times, values = paths(everyone, np.linspace(0, until, job.rows if with_peaks else 2))
        if not with_peaks:
            return {"final": values[:, -1]}, everyone[:0]
        highest, when = peaks(times, values, lambda runs, finer: paths(runs, finer)[1])
    # On a plateau, the solver's error would decide the time.
    level = highest - 1e-7 * np.abs(highest)
    unfinished = (values[:, -1] >= level) & (values[:, 0] < level)
    summaries = {"final": values[:, -1], "peak": highest, "peak_time": np.where(unfinished, until, when)}
    return summaries, np.flatnonzero(unfinished)


def _counts_between_rows(system: System, subject: str) -> bool:
    """Whether the subject reads `incidence`, which has no value apart from the grid."""
    used = nodes_through_formulas(recording(system, [subject])[0], Ref(subject))
    return any(isinstance(node, ex.Flowed) and node.kind == "incidence" for node in used)

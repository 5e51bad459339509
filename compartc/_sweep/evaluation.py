"""Runs a sweep over its whole grid, in this process or on a cluster."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.targets import caveats, frozen_time
from compartc._analysis.invasion.caveats import sweep_notes
from compartc._base.errors import CompartcError, issue_warning, listing, warn
from compartc._model.baselines import with_baselines
from compartc._model.expression import Floats
from compartc._model.system import Compartment, System
from compartc._model.values import initial_state
from compartc._simulation import grid
from compartc._simulation.options import Options, checked
from compartc._simulation.progress import Progress
from compartc._sweep.points import PointValues, SweepJob, evaluate_points
from compartc._sweep.request import RUN_KINDS, axes, quantities
from compartc._sweep.shortcut import shortcut

_FEWEST_ROWS, _MOST_ROWS = 400, 50_000
# The most values of runs that one task holds at a time.
_TASK_VALUES = 2**21
# The number of points in one task, for runs, for thresholds with a shortcut, and for other analyses.
_TASK_RUNS, _TASK_SHORTCUTS, _TASK_ANALYSES = 2048, 256, 32
# With fewer points, deriving the disease-free state, or all equilibria, would take longer than it saves.
_FEWEST_FOR_SHORTCUT, _FEWEST_FOR_CLOSED_FORMS = 100, 20


class Evaluation(NamedTuple):
    """Each quantity at each point of a grid, by the quantity's name. `Sweep` describes the fields."""

    job: SweepJob
    values: Mapping[str, Floats]
    remarks: Mapping[str, NDArray[np.object_]]
    notes: tuple[str, ...]


def evaluate(
    system: System,
    vary: Mapping[str, Any],
    of: str | Iterable[str] = "R0",
    at: float = 0.0,
    options: Options | None = None,
) -> Evaluation:
    """Evaluate the quantities `of` at every combination of the values in `vary`.

    `at` is the time at which analyses freeze the model. `options` gives `until`, `step`, `threads` and `client`.
    """
    options = checked(options or Options())
    options.until = options.until or grid.default_until(system, options.step)
    varied, wanted = axes(system, vary), quantities(system, of)
    job = SweepJob(with_baselines(system, varied), varied, wanted, frozen_time(at), replace(options, client=None))
    for warning in job.baselines.warnings:
        issue_warning(warning)
    kinds = {quantity.kind for quantity in job.quantities}
    if kinds & {"peak", "peak_time"}:
        job = job._replace(rows=_peak_rows(job, options.until))
    shape = tuple(len(axis) for axis in job.axes.values())
    job = _with_formulas(job, shape)
    values, remarks = _evaluate_grid(job, math.prod(shape), options.client)
    _report_undefined(job, values, remarks)
    notes = caveats(system, job.at) if kinds - set(RUN_KINDS) else []
    if kinds & set(RUN_KINDS):
        notes += ["That does not apply to peaks and final values, whose runs follow the whole model."] * bool(notes)
        notes.append(f"Each run ends at t = {options.until:g}.")
    for name in dict.fromkeys(q.subject for q in job.quantities if q.kind == "threshold"):
        with contextlib.suppress(CompartcError):
            notes += sweep_notes(_middle(job, shape), name, job.at)
    if adjusted := listing(job.baselines.names):
        notes.append(f"The values shown for {adjusted} are baselines: each relative setting is applied to them.")
    texts = {q.name: np.full(len(values), "", dtype=object) for q in job.quantities}
    for (point, k), remark in remarks.items():
        texts[job.quantities[k].name][point] = remark if isinstance(remark, str) else remark.diagnostics[0].message
    return Evaluation(
        job,
        {quantity.name: values[:, k].reshape(shape) for k, quantity in enumerate(job.quantities)},
        {name: own.reshape(shape) for name, own in texts.items()},
        tuple(notes),
    )


def _evaluate_grid(job: SweepJob, count: int, client: Any) -> PointValues:
    """Evaluate all `count` points, showing progress."""
    parts: list[PointValues] = []
    with Progress(count, "Sweeping") as progress:
        for part in _evaluate_tasks(job, count, client):
            parts.append(part)
            progress.advance(len(part.values))
    remarks = {key: remark for part in parts for key, remark in part.remarks.items()}
    return PointValues(np.vstack([part.values for part in parts]), remarks)


def _evaluate_tasks(job: SweepJob, count: int, client: Any) -> Iterator[PointValues]:
    """Split the points into tasks, and return their results in order."""
    with_shortcut = {found.name for found in job.shortcuts}
    sizes = (
        _TASK_RUNS
        if q.kind in RUN_KINDS
        else _TASK_SHORTCUTS
        if q.kind != "equilibrium" and q.subject in with_shortcut
        else _TASK_ANALYSES
        for q in job.quantities
    )
    size = min(*sizes, _TASK_VALUES // job.rows)
    if client is None:
        return (evaluate_points(job, range(first, min(first + size, count))) for first in range(0, count, size))
    from compartc._simulation.cluster import cluster_map, cluster_threads

    with contextlib.suppress(AttributeError):
        size = min(size, math.ceil(count / (4 * max(1, cluster_threads(client)))))
    tasks = (range(first, min(first + size, count)) for first in range(0, count, size))
    return cluster_map(client, evaluate_points, job._replace(options=replace(job.options, threads=1)), tasks)


def _middle(job: SweepJob, shape: tuple[int, ...]) -> System:
    """Return the model at the middle of the grid."""
    return job.model(int(np.ravel_multi_index([size // 2 for size in shape], shape)))


def _with_formulas(job: SweepJob, shape: tuple[int, ...]) -> SweepJob:
    """Return the job with the formulas that are derived once, at the middle of the grid, to speed up every point.

    They hold for one initial state only, so they are not used if an initial value is varied.
    """
    try:
        middle = _middle(job, shape)
    except CompartcError:
        return job
    same_start, count = Compartment not in map(job.kind, job.axes), math.prod(shape)
    if any(quantity.kind == "equilibrium" for quantity in job.quantities) and count > 1:
        from compartc._sweep.equilibrium import choose_strategy

        job = job._replace(strategy=choose_strategy(middle, job.at, same_start and count >= _FEWEST_FOR_CLOSED_FORMS))
    if not same_start or count < _FEWEST_FOR_SHORTCUT:
        return job
    names = dict.fromkeys(q.subject for q in job.quantities if q.kind in ("threshold", "extinction"))
    return job._replace(shortcuts=[found for name in names if (found := shortcut(middle, name, job.at))])


def _peak_rows(job: SweepJob, until: float) -> int:
    """Return the number of rows on which to look for peaks.

    There are two for each mean stay in the fastest compartment at any corner of the grid, so that no peak fits
    between two rows.
    """
    shape, fastest = [len(axis) for axis in job.axes.values()], 0.0
    ends = [(axis.argmin(), axis.argmax()) for axis in job.axes.values()]
    for corner in itertools.islice(itertools.product(*ends), 32):
        with contextlib.suppress(CompartcError):
            dynamics = Dynamics(job.model(int(np.ravel_multi_index(corner, shape))))
            rate_jacobian_at_start = dynamics.rate_jacobian(initial_state(dynamics.system, dynamics.parameters))
            rates = abs(dynamics.stoichiometry).multiply(abs(rate_jacobian_at_start).T).sum(axis=1)
            fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return math.ceil(min(max(2 * fastest * until, _FEWEST_ROWS), _MOST_ROWS)) + 1


def _report_undefined(
    job: SweepJob, values: np.ndarray, remarks: Mapping[tuple[int, int], str | CompartcError]
) -> None:
    """Warn of a quantity that is undefined at some points, and raise the error if one leaves it undefined at all."""
    for k, quantity in enumerate(job.quantities):
        if not len(undefined := np.flatnonzero(np.isnan(values[:, k]))):
            continue
        cause = remarks[int(undefined[0]), k]
        if len(undefined) == len(values) and isinstance(cause, CompartcError):
            raise cause
        where = ", ".join(f"{name} = {value[0]:g}" for name, value in job.values(undefined[:1]).items())
        reason = cause if isinstance(cause, str) else cause.diagnostics[0].message
        warn(
            "W470",
            f"`{quantity.name}` is undefined at {len(undefined):,} of {len(values):,} points; at {where}, {reason}",
        )

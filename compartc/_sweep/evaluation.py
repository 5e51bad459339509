"""Runs a sweep over its whole grid, in this process or on a cluster."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._analysis.freezing import freezing_notes, freezing_time, period_and_start
from compartc._analysis.invasion.caveats import sweep_notes
from compartc._base.errors import CompartcError, issue_warning, listing, warn
from compartc._front.dates import Calendar
from compartc._model.baselines import with_baselines
from compartc._model.expression import Floats
from compartc._model.system import Compartment, System
from compartc._simulation import grid
from compartc._simulation.options import Options, checked
from compartc._simulation.progress import Progress
from compartc._simulation.times import Duration, Time
from compartc._sweep.points import NOT_PERIODIC, PointValues, SweepJob, evaluate_points
from compartc._sweep.request import RUN_KINDS, axes, quantities, sweep_error
from compartc._sweep.runs import TASK_VALUES, peak_rows
from compartc._sweep.shortcut import shortcut

NOT_FOR_RUNS = "That does not apply to peaks and final values, whose runs follow the whole model."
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
    # For each quantity that an error left undefined somewhere, one such error.
    errors: Mapping[str, CompartcError]


def evaluate(
    system: System,
    vary: Mapping[str, Any],
    of: str | Iterable[str] = "R0",
    at: Time | None = None,
    options: Options | None = None,
    period: Duration | None = None,
    is_grid: bool = True,
) -> Evaluation:
    """Evaluate the quantities `of` at every combination of the values in `vary`.

    `at` is the time at which analyses freeze the model. `options` gives `until`, `step`, `threads` and `client`.
    With a `period`, threshold numbers are periodic. Unless `is_grid`, `vary` has the columns of a table of points.
    """
    options, start = checked(system, options or Options()), float(system.start_time)
    if options.until is None:
        options.until = grid.default_until(system, options.step, start, start)
    until = options.until
    job = _job(system, axes(system, vary) if is_grid else vary, of, at)
    job = job._replace(options=replace(options, client=None), is_grid=is_grid)
    kinds = {quantity.kind for quantity in job.quantities}
    if period is not None:
        if "threshold" not in kinds or kinds & {"extinction", "equilibrium"}:
            raise sweep_error("a period applies to threshold numbers such as R0, and to no other analysis")
        job = job._replace(period=period_and_start(system, period, at))
    if kinds & {"peak", "peak_time"}:
        job = job._replace(rows=peak_rows(job.model, job.extremes(), until - start))
    result = _evaluated(job, options.client, strict=True)
    notes = list(result.notes)
    if kinds & set(RUN_KINDS):
        notes += [NOT_FOR_RUNS] * bool(notes)
        notes.append(f"Each run ends at t = {Calendar.of(system).describe(until)}.")
    if job.period:
        notes.append(f"Threshold numbers are those of the periodic model, with the period {job.period[0]:g}.")
        if any(NOT_PERIODIC in remarks for remarks in result.remarks.values()):
            warn("W404", NOT_PERIODIC, hint="give a common multiple of the periods of all its rates and events")
    for name in dict.fromkeys(q.subject for q in job.quantities if q.kind == "threshold" and not job.period):
        with contextlib.suppress(CompartcError):
            notes += sweep_notes(_middle(job), name, job.at)
    if adjusted := listing(job.baselines.names):
        notes.append(f"The values shown for {adjusted} are baselines: each relative setting is applied to them.")
    return result._replace(notes=tuple(notes))


def evaluate_sets(
    system: System,
    samples: Mapping[str, Floats],
    of: str | Iterable[str] = "R0",
    at: Time | None = None,
    client: Any = None,
) -> Evaluation:
    """Evaluate quantities that need no run for each row of `samples`, or once for `system` if there are none.

    The names in `samples` have their standard spelling. Where a quantity is undefined, its value is NaN and its
    remark says why. It is for the caller to warn of that.
    """
    return _evaluated(sets_job(system, samples, of, at), client, strict=False)


def sets_job(system: System, samples: Mapping[str, Floats], of: str | Iterable[str], at: Time | None) -> SweepJob:
    """Return a job that has a point for each row of `samples`."""
    return _job(system, samples, of, at)._replace(is_grid=False)


def _job(system: System, varied: Mapping[str, Floats], of: str | Iterable[str], at: Time | None) -> SweepJob:
    time = freezing_time(system, at)
    job = SweepJob(with_baselines(system, varied), varied, quantities(system, of), time, Options())
    for warning in job.baselines.warnings:
        issue_warning(warning)
    return job


def _evaluated(job: SweepJob, client: Any, strict: bool) -> Evaluation:
    """Evaluate every point of a job. With `strict`, undefined values lead to a warning or an error."""
    job = _with_formulas(job)
    values, remarks = _evaluate_grid(job, math.prod(job.shape), client)
    if strict:
        _report_undefined(job, values, remarks)
    texts = {q.name: np.full(len(values), "", dtype=object) for q in job.quantities}
    for (point, k), remark in remarks.items():
        texts[job.quantities[k].name][point] = remark if isinstance(remark, str) else remark.diagnostics[0].message
    is_frozen = not job.period and any(quantity.kind not in RUN_KINDS for quantity in job.quantities)
    return Evaluation(
        job,
        {quantity.name: values[:, k].reshape(job.shape) for k, quantity in enumerate(job.quantities)},
        {name: own.reshape(job.shape) for name, own in texts.items()},
        tuple(freezing_notes(job.system, job.at)) if is_frozen else (),
        {job.quantities[k].name: error for (_, k), error in remarks.items() if not isinstance(error, str)},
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
    size = min(*sizes, TASK_VALUES // job.rows)
    if client is None:
        return (evaluate_points(job, range(first, min(first + size, count))) for first in range(0, count, size))
    from compartc._simulation.cluster import cluster_map, cluster_threads

    with contextlib.suppress(AttributeError):
        size = min(size, math.ceil(count / (4 * max(1, cluster_threads(client)))))
    tasks = (range(first, min(first + size, count)) for first in range(0, count, size))
    return cluster_map(client, evaluate_points, job._replace(options=replace(job.options, threads=1)), tasks)


def _middle(job: SweepJob) -> System:
    """Return the model at the middle of the grid."""
    return job.model(int(np.ravel_multi_index([size // 2 for size in job.shape], job.shape)))


def _with_formulas(job: SweepJob) -> SweepJob:
    """Return the job with the formulas that are derived once, at the middle of the grid, to speed up every point.

    They hold for one initial state only, so they are not used if an initial value is varied.
    """
    try:
        middle = _middle(job)
    except CompartcError:
        return job
    same_start, count = Compartment not in map(job.kind, job.axes), math.prod(job.shape)
    if any(quantity.kind == "equilibrium" for quantity in job.quantities) and count > 1:
        from compartc._sweep.equilibrium import choose_strategy

        job = job._replace(strategy=choose_strategy(middle, job.at, same_start and count >= _FEWEST_FOR_CLOSED_FORMS))
    if job.period or not same_start or count < _FEWEST_FOR_SHORTCUT:
        return job
    names = dict.fromkeys(q.subject for q in job.quantities if q.kind in ("threshold", "extinction"))
    return job._replace(shortcuts=[found for name in names if (found := shortcut(middle, name, job.at))])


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

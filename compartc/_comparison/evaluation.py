"""Evaluates quantities in every scenario, with the same parameter sets, seed, rows and leaps in each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._analysis.freezing import freezing_notes, freezing_time
from compartc._base.errors import CompartcError, warn
from compartc._comparison.scenarios import BASELINE, default_quantities
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._simulation.columns import column_names
from compartc._simulation.execution import batches, for_workers
from compartc._simulation.options import Options
from compartc._simulation.plan import Plan, plan, warn_of_short_period
from compartc._simulation.simulate import SummaryBuilder, log_choices
from compartc._simulation.summary import Summary
from compartc._simulation.threads import spans
from compartc._simulation.times import Time
from compartc._sweep.evaluation import NOT_FOR_RUNS, evaluate_sets, sets_job
from compartc._sweep.request import RUN_KINDS, SweptQuantity, quantities
from compartc._sweep.runs import TASK_VALUES, RunValues, from_rows, peak_rows, reads_count, with_refined_peaks

# The quantiles of an interval, with the median between them for plots.
LEVELS = 0.025, 0.5, 0.975


class Evaluation(NamedTuple):
    """What a comparison found.

    Attributes:
        quantities: What was measured.
        counts: The names of the quantities that are final counts of flows, of which a scenario can avert some.
        values: For each scenario and quantity, an array with a row for each parameter set and a column for each of
            its runs. A quantity that needs no run has one column.
        summaries: The course of each scenario's runs. It is empty if nothing needed a run.
        plan: The plan of the baseline's runs, if there are any.
        notes: What a reader should know of the values.
    """

    quantities: tuple[SweptQuantity, ...]
    counts: frozenset[str]
    values: dict[str, dict[str, Floats]]
    summaries: dict[str, Summary]
    plan: Plan | None
    notes: tuple[str, ...]


def evaluate(
    models: Mapping[str, System], of: str | Iterable[str] | None, at: Time | None, options: Options
) -> Evaluation:
    """Evaluate the quantities `of` in each model. `options.columns` are recorded too, for a plot."""
    system = models[BASELINE]
    wanted = quantities(system, default_quantities(system) if of is None else of)
    of_runs = [quantity for quantity in wanted if quantity.kind in RUN_KINDS]
    plotted = column_names(options.columns) if options.columns is not None else ()
    columns = list(dict.fromkeys([*plotted, *(quantity.subject for quantity in of_runs)]))
    plans: dict[str, Plan] = {}
    if columns:
        plans = _paired_plans(models, replace(options, columns=columns, quantiles=LEVELS))
        samples = plans[BASELINE].inputs.samples
    else:
        samples = _samples(system, options)
    values: dict[str, dict[str, Floats]] = {name: {} for name in models}
    summaries, notes = {}, []
    frozen = [quantity.name for quantity in wanted if quantity not in of_runs]
    for name, model in models.items():
        try:
            if frozen:
                notes += _analyse(name, model, samples, frozen, freezing_time(system, at), options, values[name])
            if plans:
                summaries[name] = _run(name, plans[name], of_runs, values[name])
        except CompartcError as error:
            raise _in_scenario(error, name) from None
    notes = list(dict.fromkeys(notes))
    if of_runs:
        first = plans[BASELINE]
        notes += [NOT_FOR_RUNS] * bool(frozen and freezing_notes(system, 0.0))
        notes.append(f"Each run ends at t = {first.layout.calendar.describe(first.request.times[-1])}.")
        if first.request.method != "ode" and any(quantity.kind != "final" for quantity in of_runs):
            notes.append("The peak of a stochastic run is its highest row, so a shorter --step may find a higher one.")
    counts = frozenset(q.name for q in of_runs if q.kind == "final" and reads_count(system, q.subject, "cumulative"))
    return Evaluation(wanted, counts, values, summaries, plans.get(BASELINE), tuple(notes))


def _in_scenario(error: CompartcError, name: str) -> CompartcError:
    return type(error)(*(replace(d, message=f"in `{name}`, {d.message}") for d in error.diagnostics))


def _samples(system: System, options: Options) -> dict[str, Floats]:
    """Return the parameter sets of a comparison that makes no runs."""
    if options.samples is None and options.vary is None:
        return {}
    planned = plan(system, replace(options, method="ode", runs=1, dt=None, state=None))
    log_choices(planned)
    return planned.inputs.samples


def _paired_plans(models: Mapping[str, System], options: Options) -> dict[str, Plan]:
    """Plan the baseline, and give every scenario the choices that were made for it."""
    first = plan(models[BASELINE], options)
    shared = replace(options, seed=first.seed, vary=None, design=None, samples=first.inputs.samples or None)
    if options.times is None:
        shared = replace(shared, until=float(first.request.times[-1]), step=first.step)
    plans = {BASELINE: first}
    for name in list(models)[1:]:
        try:
            plans[name] = plan(models[name], shared)
        except CompartcError as error:
            raise _in_scenario(error, name) from None
    if first.request.dt and options.dt is None:
        # The error of tau-leaping depends on its step, so different steps would bias the differences.
        shortest = min(each.request.dt or np.inf for each in plans.values())
        plans = {name: each._replace(request=replace(each.request, dt=shortest)) for name, each in plans.items()}
    log_choices(plans[BASELINE])
    warn_of_short_period(first)
    return plans


def _analyse(
    name: str,
    model: System,
    samples: Mapping[str, Floats],
    of: Sequence[str],
    at: float,
    options: Options,
    values: dict[str, Floats],
) -> list[str]:
    """Add to `values` the quantities that need no run, and return the notes on them."""
    found = evaluate_sets(model, samples, of, at, options.client)
    notes = list(found.notes)
    for quantity, own in found.values.items():
        values[quantity], remarks = own[:, None], found.remarks[quantity]
        undefined = np.isnan(own)
        if undefined.all() and quantity in found.errors:
            raise found.errors[quantity]
        if undefined.any():
            message = f"in `{name}`, `{quantity}` is undefined for {undefined.sum():,} of {len(own):,} parameter sets"
            warn("W480", f"{message}: {remarks[undefined][0]}", hint="means and intervals leave those sets out")
        notes += (f"`{quantity}` in `{name}`: {remark}." for remark in dict.fromkeys(remarks[~undefined]) if remark)
    return notes[: len(found.notes) + 3]


def _run(name: str, planned: Plan, wanted: Sequence[SweptQuantity], values: dict[str, Floats]) -> Summary:
    """Make one scenario's runs, add their quantities to `values`, and return their summary."""
    builder, times, is_ode = SummaryBuilder(planned), planned.request.times, planned.request.method == "ode"
    parts: dict[str, list[RunValues]] = {quantity.subject: [] for quantity in wanted}
    with closing(batches(planned, builder.size)) as made:
        for _, rows in builder.add_batches(made):
            for subject, found in parts.items():
                paths = rows.values[:, :, planned.layout.find(subject).place.start]
                found.append(from_rows(times, paths, rows.stop_times, is_ode))
    for subject in dict.fromkeys(quantity.subject for quantity in wanted if quantity.kind != "final"):
        if is_ode and not reads_count(planned.model, subject, "incidence"):
            parts[subject] = _exact_peaks(planned, subject)
        if peaks_at_end := sum(int(part.peaks_at_end.sum()) for part in parts[subject]):
            extent = f" in {peaks_at_end:,} of {planned.runs:,} runs" * (planned.runs > 1)
            message = f"in `{name}`, `{subject}` is highest at the end{extent}, so its peak may be still to come"
            warn("W480", message, hint="choose a later --until")
    for quantity in wanted:
        joined = np.concatenate([getattr(part, quantity.kind) for part in parts[quantity.subject]])
        values[quantity.name] = joined.reshape(planned.inputs.sets, -1)
    return builder.summary()


def _exact_peaks(planned: Plan, subject: str) -> list[RunValues]:
    """Locate the peaks of ODE solutions between their rows, as a sweep does."""
    job, times = sets_job(planned.model, planned.inputs.samples, f"peak({subject})", None), planned.request.times
    rows = peak_rows(job.model, job.extremes(), times[-1] - planned.request.start)
    tasks = [(subject, rows, runs) for runs in spans(0, planned.runs, max(1, TASK_VALUES // rows))]
    if planned.client is None:
        return [_peaks_task(planned, task) for task in tasks]
    from compartc._simulation.cluster import cluster_map

    return list(cluster_map(planned.client, _peaks_task, for_workers(planned), tasks))


def _peaks_task(planned: Plan, task: tuple[str, int, slice]) -> RunValues:
    return with_refined_peaks(planned, *task)

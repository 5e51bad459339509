"""Make the runs of a plan a batch at a time, on threads or on a cluster.

Functions here take a list `outcomes`. If the plan's request has `keep_states`, they append to it the outcome
of each call of the simulator, in the order of the runs.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from compartc._base.errors import captured_warnings
from compartc._native.runtime.request import Outcome, Rows
from compartc._native.simulators import simulator
from compartc._simulation.capacity import require_memory
from compartc._simulation.observed import draw_columns
from compartc._simulation.plan import Plan
from compartc._simulation.progress import Progress
from compartc._simulation.threads import for_each, spans

# The most values in a batch that is streamed, in a task of a cluster, and in the inputs of one native call.
BATCH_VALUES = 2**22
# Vector lanes are idle while the last runs of a call finish, which matters little in a call of this many.
_FULL_CALL = 512
_NEVER_CANCELLED = threading.Event()

Outcomes = list[Outcome]


def empty_rows(plan: Plan, runs: int) -> Rows:
    return Rows(np.empty((runs, len(plan.request.times), plan.layout.width)), np.empty(runs))


def batch_runs(plan: Plan) -> int:
    """The number of runs in a batch that is streamed to a file."""
    return min(plan.runs, max(plan.threads, min(BATCH_VALUES // max(1, plan.cells), 2**16)))


def all_rows(plan: Plan, outcomes: Outcomes) -> Rows:
    """Make every run, and return all their rows at once."""
    if plan.client is not None:
        [(_, rows)] = batches(plan, plan.runs, outcomes)
        return rows
    rows = empty_rows(plan, plan.runs)
    with Progress(plan.runs, "Simulating") as progress:
        outcomes += _fill(plan, 0, rows, progress.advance)
    return rows


def batches(
    plan: Plan, size: int | None = None, outcomes: Outcomes | None = None
) -> Generator[tuple[int, Rows], None, None]:
    """Yield the number of the first run and the rows of each batch, in order. Each overwrites the last."""
    size, outcomes = size or batch_runs(plan), [] if outcomes is None else outcomes
    store = empty_rows(plan, size)
    with Progress(plan.runs, "Simulating") as progress, closing(_remote_rows(plan, size)) as remote:
        for first in range(0, plan.runs, size):
            rows = _part(store, slice(plan.runs - first))
            if plan.client is None:
                outcomes += _fill(plan, first, rows, progress.advance)
            else:
                outcomes += _gather(remote, rows, progress.advance)
            yield first, rows


def repeat_for_states(plan: Plan) -> Outcomes:
    """Make the runs again for the sake of their final states. Their warnings have been given already."""
    require_room_for_states(plan)
    outcomes: Outcomes = []
    with captured_warnings():
        for _ in batches(plan._replace(request=replace(plan.request, keep_states=True)), None, outcomes):
            pass
    return outcomes


def require_room_for_states(plan: Plan) -> None:
    require_memory(32.0 * plan.state_values, f"the states of {plan.runs:,} runs", "save fewer runs")


def run_task(plan: Plan, runs: slice) -> tuple[Rows, Outcomes]:
    """Make some of the runs, as one task on a worker of a cluster."""
    rows = empty_rows(plan, runs.stop - runs.start)
    return rows, _fill(plan, runs.start, rows, lambda done: None)


def for_workers(plan: Plan) -> Plan:
    """The plan to send to a cluster. A worker runs as many tasks as it has threads, so each task takes one."""
    return plan._replace(threads=1, client=None)


def _fill(plan: Plan, first: int, rows: Rows, advance: Callable[[float], None]) -> Outcomes:
    """Fill `rows` with the runs from number `first` on, sharing them among the plan's threads."""
    if not (draws := plan.layout.draws):
        return _fill_recorded(plan, first, rows, advance)
    width = max(plan.layout.width, *(place.stop for column in draws for place in column.places))
    recorded = Rows(np.empty((*rows.values.shape[:2], width)), rows.stop_times)
    outcomes = _fill_recorded(plan, first, recorded, advance)
    draw_columns(draws, recorded.values, first, plan.request.seed, plan.request.times)
    rows.values[:] = recorded.values[..., : plan.layout.width]
    return outcomes


def _fill_recorded(plan: Plan, first: int, rows: Rows, advance: Callable[[float], None]) -> Outcomes:
    """Do as `_fill` does, with the columns that the simulator records."""
    count, native = len(rows.stop_times), simulator(plan.inputs.system, plan.request)
    if count == 1:
        outcome = native.run(plan.batch(first, 1), rows, _NEVER_CANCELLED, advance)
        return [outcome] if plan.request.keep_states else []
    cancel = threading.Event()
    outcomes: dict[int, Outcome] = {}

    def run(part: slice) -> None:
        runs = plan.batch(first + part.start, part.stop - part.start)
        outcomes[part.start] = native.run(runs, _part(rows, part), cancel, advance)

    # Several calls for each thread even out runs of unequal length.
    calls = plan.threads * max(1, min(8, count // (plan.threads * _FULL_CALL))) if plan.threads > 1 else 1
    size = min(math.ceil(count / calls), max(1, BATCH_VALUES // (plan.inputs.values_per_run + 8)))
    for_each(run, spans(0, count, size), plan.threads, cancel)
    return [outcomes[start] for start in sorted(outcomes)] if plan.request.keep_states else []


def _remote_rows(plan: Plan, size: int) -> Generator[tuple[Rows, Outcomes], None, None]:
    """Yield the results of the cluster's tasks. No task straddles two batches of `size` runs."""
    from compartc._simulation.cluster import cluster_map, cluster_threads

    share = math.ceil(plan.runs / (4 * cluster_threads(plan.client)))
    task = max(1, min(share, BATCH_VALUES // max(1, plan.cells), 2**16))
    starts = range(0, plan.runs, size)
    tasks = (runs for first in starts for runs in spans(first, min(first + size, plan.runs), task))
    yield from cluster_map(plan.client, run_task, for_workers(plan), tasks)


def _gather(remote: Iterator[tuple[Rows, Outcomes]], rows: Rows, advance: Callable[[float], None]) -> Outcomes:
    """Fill `rows` from the results of the next tasks."""
    filled, outcomes = 0, []
    while filled < len(rows.stop_times):
        (values, stop_times), ended = next(remote)
        part = slice(filled, filled := filled + len(stop_times))
        rows.values[part], rows.stop_times[part] = values, stop_times
        outcomes += ended
        advance(len(stop_times))
    return outcomes


def _part(rows: Rows, runs: slice) -> Rows:
    return Rows(rows.values[runs], rows.stop_times[runs])

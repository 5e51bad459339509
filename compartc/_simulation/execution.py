"""Making the runs of a plan, on threads or on a cluster, a batch at a time."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import closing

import numpy as np

from compartc._native.runtime.request import Rows
from compartc._native.simulators import simulator
from compartc._simulation.plan import Plan
from compartc._simulation.progress import Progress
from compartc._simulation.threads import for_each, spans

# The values in a batch that streams, in a task of a cluster, and in the inputs of one native call.
BATCH_VALUES = 2**22
# Vector lanes idle while the last runs of a call finish, which matters little in a call of this many.
_FULL_CALL = 512
_NEVER = threading.Event()


def empty_rows(plan: Plan, runs: int) -> Rows:
    return Rows(np.empty((runs, len(plan.request.times), plan.layout.width)), np.empty(runs))


def batch_runs(plan: Plan) -> int:
    return min(plan.runs, max(plan.threads, min(BATCH_VALUES // max(1, plan.cells), 2**16)))


def all_rows(plan: Plan) -> Rows:
    if plan.client is not None:
        [(_, rows)] = batches(plan, plan.runs)
        return rows
    rows = empty_rows(plan, plan.runs)
    with Progress(plan.runs, "Simulating") as progress:
        _fill(plan, 0, rows, progress.advance)
    return rows


def batches(plan: Plan, size: int | None = None) -> Generator[tuple[int, Rows], None, None]:
    """The number of the first run and the rows of each batch, in order. Each overwrites the last."""
    size = size or batch_runs(plan)
    store = empty_rows(plan, size)
    with Progress(plan.runs, "Simulating") as progress, closing(_remote_rows(plan, size)) as remote:
        for first in range(0, plan.runs, size):
            rows = _part(store, slice(plan.runs - first))
            if plan.client is None:
                _fill(plan, first, rows, progress.advance)
            else:
                _gather(remote, rows, progress.advance)
            yield first, rows


def task_rows(plan: Plan, runs: slice) -> Rows:
    """What a worker of a cluster does with one task."""
    rows = empty_rows(plan, runs.stop - runs.start)
    _fill(plan, runs.start, rows, lambda done: None)
    return rows


def for_workers(plan: Plan) -> Plan:
    """A worker runs as many tasks at once as it has threads, so each task takes one."""
    return plan._replace(threads=1, client=None)


def _fill(plan: Plan, first: int, rows: Rows, advance: Callable[[float], None]) -> None:
    inputs, count = plan.inputs, len(rows.stop_times)
    native = simulator(inputs.system, plan.request)
    if count == 1:
        native.run(inputs.runs(first, 1), rows, _NEVER, advance)
        return
    cancel = threading.Event()

    def run(part: slice) -> None:
        native.run(inputs.runs(first + part.start, part.stop - part.start), _part(rows, part), cancel, advance)

    # Several calls for each thread even out runs of unequal length.
    calls = plan.threads * max(1, min(8, count // (plan.threads * _FULL_CALL))) if plan.threads > 1 else 1
    size = min(math.ceil(count / calls), max(1, BATCH_VALUES // (inputs.values_per_run + 8)))
    for_each(run, spans(0, count, size), plan.threads, cancel)


def _remote_rows(plan: Plan, size: int) -> Generator[Rows, None, None]:
    """Rows from the cluster, in tasks that never straddle two batches."""
    from compartc._simulation.cluster import cluster_map, cluster_threads

    share = math.ceil(plan.runs / (4 * cluster_threads(plan.client)))
    task = max(1, min(share, BATCH_VALUES // max(1, plan.cells), 2**16))
    starts = range(0, plan.runs, size)
    tasks = (runs for first in starts for runs in spans(first, min(first + size, plan.runs), task))
    yield from cluster_map(plan.client, task_rows, for_workers(plan), tasks)


def _gather(remote: Iterator[Rows], rows: Rows, advance: Callable[[float], None]) -> None:
    filled = 0
    while filled < len(rows.stop_times):
        values, stop_times = next(remote)
        part = slice(filled, filled := filled + len(stop_times))
        rows.values[part], rows.stop_times[part] = values, stop_times
        advance(len(stop_times))


def _part(rows: Rows, runs: slice) -> Rows:
    return Rows(rows.values[runs], rows.stop_times[runs])

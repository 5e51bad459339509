"""The three things to do with a plan: keep every run, summarise them, or stream them to a file."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from compartc._base.errors import SimulationError
from compartc._base.extras import require
from compartc._base.files import StrPath, extension, replacing
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.runtime.request import Rows
from compartc._simulation import statistics
from compartc._simulation.capacity import RECORD_LESS, SURE_BYTES, require_disk, require_memory
from compartc._simulation.execution import all_rows, batch_runs, batches, for_workers, task_rows
from compartc._simulation.options import Options, wrong
from compartc._simulation.plan import Plan, plan
from compartc._simulation.progress import Progress
from compartc._simulation.recorded import TABLE_FORMATS, Setting
from compartc._simulation.sheets import STREAMED, Sheet, write_sheets
from compartc._simulation.summary import Summary
from compartc._simulation.trajectories import Trajectories

_OR_STREAM = f"use `--summary`, stream the runs with `-o runs.parquet`, or {RECORD_LESS}"


def simulate(system: System, options: Options) -> Trajectories:
    return collected(plan(system, options))


def simulated(system: System, options: Options, summary: bool, path: StrPath | None) -> Trajectories | Summary:
    """What `Model.simulate` does."""
    if path is not None:
        check_writable(path, TABLE_FORMATS if summary else STREAMED)
    elif options.quantiles is not None and not summary:
        raise wrong("`quantiles` belong to a summary", "add `summary=True`")
    planned = plan(system, options)
    try:
        if not summary:
            return collected(planned) if path is None else summarised(planned, path)
        result = summarised(planned)
    except SimulationError as error:
        # No result will report it, and the fault cannot be found again without it.
        if planned.seed is not None and options.seed is None:
            error.add_note(f"The seed was {planned.seed}.")
        raise
    if path is not None:
        result.save(path)
    return result


def check_writable(path: StrPath, formats: Sequence[str]) -> None:
    """Find out before a long run, and not after it, that its file cannot be written."""
    if extension(path, formats) == "parquet":
        require("pyarrow.parquet", "tables", "Parquet")
    with suppress(_OnlyTried), replacing(path) as scratch:
        if scratch.is_dir():
            scratch.open("wb")
        raise _OnlyTried


class _OnlyTried(Exception):
    pass


def collected(plan: Plan) -> Trajectories:
    _require_room(plan, plan.runs, _OR_STREAM if plan.runs > 1 else RECORD_LESS)
    return _trajectories(plan, 0, all_rows(plan))


def summarised(plan: Plan, path: StrPath | None = None) -> Summary:
    """The summary of the runs, which are also written to `path` if that is given."""
    tally = _Tally(plan)
    if path is not None:
        with closing(batches(plan, tally.size)) as made:
            _write(plan, path, tally.passing(made))
    elif _digests_remotely(plan, tally.size):
        from compartc._simulation.cluster import cluster_map

        firsts = range(0, plan.runs, tally.size)
        with Progress(plan.runs, "Simulating") as progress:
            for digest, stop_times in cluster_map(plan.client, _digest_task, for_workers(plan), firsts):
                tally.add(digest, stop_times)
                progress.advance(digest.runs)
    else:
        with closing(batches(plan, tally.size)) as made:
            for _ in tally.passing(made):
                pass
    return tally.summary()


def streamed(plan: Plan, path: StrPath) -> None:
    with closing(sheets(plan)) as made:
        _require_disk(plan, path)
        write_sheets(path, made, setting(plan).facts)


def sheets(plan: Plan) -> Generator[Sheet, None, None]:
    """The table of all runs, a batch at a time."""
    _require_room(plan, batch_runs(plan), RECORD_LESS)
    with closing(batches(plan)) as made:
        for first, rows in made:
            yield _trajectories(plan, first, rows)._sheet()


def setting(plan: Plan) -> Setting:
    request, inputs = plan.request, plan.inputs
    return Setting(
        plan.layout, request.times, request.method, plan.seed, request.dt, plan.runs,
        inputs.samples, inputs.repeats, request.stop_when is not None, plan.dated,
    )  # fmt: skip


class _Tally:
    """A summary in the making."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.size = statistics.batch_runs(plan.runs, plan.cells)
        stops = plan.request.stop_when is not None
        needed = statistics.bytes_needed(plan.runs, plan.cells, len(plan.quantiles)) + 8.0 * plan.runs * stops
        require_memory(needed, f"summarising {_extent(plan, plan.runs)}", RECORD_LESS)
        self._stop_times = np.empty(plan.runs) if stops else None
        self._accumulator = statistics.Accumulator(plan.cells, plan.threads)
        self._exact: statistics.Statistics | None = None
        self._runs = 0

    def passing(self, made: Iterable[tuple[int, Rows]]) -> Iterator[tuple[int, Rows]]:
        """Take in each batch, and hand it on."""
        for first, rows in made:
            if self.size == self._plan.runs:
                self._exact = statistics.exact(_cells(rows), self._plan.quantiles, self._plan.threads)
                self._note(rows.stop_times)
            else:
                self.add(statistics.digest(_cells(rows), first, self.size, self._plan.threads), rows.stop_times)
            yield first, rows

    def add(self, digest: statistics.Digest, stop_times: Floats) -> None:
        self._accumulator.add(digest)
        self._note(stop_times)

    def _note(self, stop_times: Floats) -> None:
        if self._stop_times is not None:
            self._stop_times[self._runs : self._runs + len(stop_times)] = stop_times
        self._runs += len(stop_times)

    def summary(self) -> Summary:
        plan = self._plan
        found = self._exact or self._accumulator.statistics(plan.quantiles)
        stop_times = np.broadcast_to(np.nan, plan.runs) if self._stop_times is None else self._stop_times
        return Summary._of(setting(plan), stop_times, found, plan.quantiles)


def _digests_remotely(plan: Plan, size: int) -> bool:
    """Workers send digests, a quarter of the size of rows, unless so few batches would leave some idle."""
    if plan.client is None:
        return False
    from compartc._simulation.cluster import cluster_threads

    return math.ceil(plan.runs / size) >= 2 * cluster_threads(plan.client)


def _digest_task(plan: Plan, first: int) -> tuple[statistics.Digest, Floats]:
    size = statistics.batch_runs(plan.runs, plan.cells)
    rows = task_rows(plan, slice(first, min(first + size, plan.runs)))
    return statistics.digest(_cells(rows), first, size, 1), rows.stop_times


def _write(plan: Plan, path: StrPath, made: Iterable[tuple[int, Rows]]) -> None:
    _require_disk(plan, path)
    write_sheets(path, (_trajectories(plan, *batch)._sheet() for batch in made), setting(plan).facts)


def _trajectories(plan: Plan, first: int, rows: Rows) -> Trajectories:
    return Trajectories(setting(plan), rows.stop_times, rows.values, first)


def _cells(rows: Rows) -> Floats:
    return rows.values.reshape(len(rows.values), -1)


def _extent(plan: Plan, runs: int) -> str:
    return f"{runs:,} run{'s' * (runs > 1)} of {len(plan.request.times):,} rows by {plan.layout.width:,} columns"


def _require_room(plan: Plan, runs: int, hint: str) -> None:
    if (size := 8.0 * runs * (plan.cells + 1)) > SURE_BYTES:
        require_memory(size, _extent(plan, runs), hint)


def _require_disk(plan: Plan, path: StrPath) -> None:
    # A digit and a comma for each number in CSV. Parquet packs counts into a few bits.
    each = 2.0 if extension(path, STREAMED) == "csv" else 0.1
    size = each * plan.runs * len(plan.request.times) * (plan.layout.width + 2)
    require_disk(size, Path(path), f"use `--summary`, or {RECORD_LESS}")

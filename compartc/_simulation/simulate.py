"""Carry out a plan in one of three ways: keep every run, summarise the runs, or stream them to a file."""

from __future__ import annotations

import io
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from compartc._base.errors import SimulationError
from compartc._base.extras import require
from compartc._base.files import StrPath, extension, replacing
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.lowering.layout import Status
from compartc._native.runtime.request import Rows
from compartc._simulation import statistics
from compartc._simulation.capacity import RECORD_LESS, SURE_BYTES, require_disk, require_memory
from compartc._simulation.execution import (
    Outcomes,
    all_rows,
    batch_runs,
    batches,
    for_workers,
    require_room_for_states,
    run_task,
)
from compartc._simulation.options import LOG, Options, option_error
from compartc._simulation.plan import Plan, plan, warn_of_short_period
from compartc._simulation.progress import Progress
from compartc._simulation.recorded import TABLE_FORMATS, Ending, RunSettings
from compartc._simulation.sheets import STREAMED, csv_pieces, write_sheets
from compartc._simulation.summary import Summary
from compartc._simulation.trajectories import FEWEST_FOR_BANDS, Trajectories

# A path, or an open binary file that gets CSV.
Output = StrPath | BinaryIO

_OR_STREAM = f"use `--summary`, stream the runs with `-o runs.parquet`, or {RECORD_LESS}"
# Final states are kept without being asked for if they have no more numbers than this, or than a quarter of
# the rows that are held. Keeping more would slow down an ensemble of short runs.
_KEPT_STATE_VALUES = 2**18


def simulate(system: System, options: Options) -> Trajectories:
    """Simulate for an analysis, which needs every run and no final state."""
    return collected(plan(system, options))


def simulate_for_user(
    system: System, options: Options, summary: bool | None, output: Output | None, save_state: StrPath | None
) -> Trajectories | Summary | None:
    """Do what `Model.simulate` describes."""
    _check_arguments(options, summary, output, save_state)
    planned = plan(system, options)
    held = planned.runs * planned.cells if not summary and output is None else 0
    if save_state is not None:
        require_room_for_states(planned)
    planned.request.keep_states = save_state is not None or planned.state_values <= max(_KEPT_STATE_VALUES, held // 4)
    log_choices(planned)
    warn_of_short_period(planned)
    outcomes: Outcomes = []
    result: Trajectories | Summary | None = None
    try:
        if summary:
            result = summarised(planned, None, outcomes)
        elif output is None:
            result = collected(planned, outcomes)
        elif summary is None:
            _stream(planned, output, outcomes)
        else:
            result = summarised(planned, output, outcomes)
    except SimulationError as error:
        # No result will report the seed, and the fault cannot be reproduced without it.
        if planned.seed is not None and planned.options.seed is None:
            error.add_note(f"The seed was {planned.seed}.")
        raise
    if summary and output is not None and result is not None:
        result._write(output)
    if save_state is not None:
        Ending(planned, outcomes).state.save(save_state)
    return result


def log_choices(plan: Plan) -> None:
    """Log the seed and the step of tau-leaping, if they were chosen for the user."""
    if plan.seed is not None and plan.options.seed is None:
        LOG.info("seed %d was drawn; --seed %d repeats this", plan.seed, plan.seed)
    if plan.request.dt and plan.options.dt is None:
        LOG.info("dt %.12g was chosen; --dt sets another", plan.request.dt)


def _check_arguments(options: Options, summary: bool | None, output: Output | None, save_state: StrPath | None) -> None:
    """Check the arguments that only users give."""
    if output is None:
        if options.quantiles is not None and not summary:
            raise option_error("`quantiles` belong to a summary", "add `summary=True`")
    elif isinstance(output, str | os.PathLike):
        check_writable(output, TABLE_FORMATS if summary else STREAMED)
    elif isinstance(output, io.TextIOBase) or not hasattr(output, "writelines"):
        raise option_error(
            f"`output` must be a path, or a file that is open in binary mode, not {type(output).__name__}"
        )
    if save_state is not None:
        if not isinstance(save_state, str | os.PathLike):
            raise option_error(f"`save_state` must be the path of a file, not {save_state!r}")
        if isinstance(output, str | os.PathLike) and Path(output).resolve() == Path(save_state).resolve():
            raise option_error(f"the state and the rows cannot both be written to `{output}`")
        check_writable(save_state)


def check_writable(path: StrPath, formats: Sequence[str] | None = None) -> None:
    """Find out before a long run, and not after it, that its file cannot be written in one of `formats`."""
    if formats and extension(path, formats) == "parquet":
        require("pyarrow.parquet", "tables", "Parquet")
    with suppress(_OnlyTried), replacing(path) as scratch:
        if scratch.is_dir():
            scratch.open("wb")
        raise _OnlyTried


class _OnlyTried(Exception):
    """Leaves `replacing` without touching the file."""


def collected(plan: Plan, outcomes: Outcomes | None = None) -> Trajectories:
    """Make every run and keep its rows."""
    outcomes = [] if outcomes is None else outcomes
    _require_room(plan, plan.runs, _OR_STREAM if plan.runs > 1 else RECORD_LESS)
    rows = all_rows(plan, outcomes)
    return Trajectories(_setting(plan), rows.stop_times, rows.values, _ending=Ending(plan, outcomes))


def summarised(plan: Plan, output: Output | None = None, outcomes: Outcomes | None = None) -> Summary:
    """Make every run and return their summary. The runs are also written to `output` if that is given."""
    outcomes = [] if outcomes is None else outcomes
    builder = SummaryBuilder(plan)
    if output is not None:
        with closing(batches(plan, builder.size, outcomes)) as made:
            _write(plan, output, builder.add_batches(made))
    elif _digests_remotely(plan, builder.size):
        from compartc._simulation.cluster import cluster_map

        firsts = range(0, plan.runs, builder.size)
        with Progress(plan.runs, "Simulating") as progress:
            for digest, stop_times, ended in cluster_map(plan.client, _digest_task, for_workers(plan), firsts):
                builder.add_digest(digest, stop_times)
                outcomes += ended
                progress.advance(digest.runs)
    else:
        with closing(batches(plan, builder.size, outcomes)) as made:
            for _ in builder.add_batches(made):
                pass
    return replace(builder.summary(), _ending=Ending(plan, outcomes))


def _stream(plan: Plan, output: Output, outcomes: Outcomes) -> None:
    """Write the runs to `output` a batch at a time, and keep nothing of them."""
    _require_room(plan, batch_runs(plan), RECORD_LESS)
    with closing(batches(plan, None, outcomes)) as made:
        _write(plan, output, made)


def _setting(plan: Plan) -> RunSettings:
    request, inputs = plan.request, plan.inputs
    stops = request.stop_when is not None or (plan.states is not None and Status.STOPPED in plan.states.status)
    return RunSettings(
        plan.layout, request.times, request.method, plan.seed, request.dt, plan.runs,
        inputs.samples, inputs.repeats, stops, bool(plan.options.dates),
    )  # fmt: skip


class SummaryBuilder:
    """Builds a summary from batches of `size` runs, which must come in order."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._setting = plan, _setting(plan)
        self.size = statistics.batch_runs(plan.runs, plan.cells)
        stops = self._setting.stops
        needed = statistics.bytes_needed(plan.runs, plan.cells, len(plan.quantiles)) + 8.0 * plan.runs * stops
        require_memory(needed, f"summarising {_extent(plan, plan.runs)}", RECORD_LESS)
        self._stop_times = np.empty(plan.runs) if stops else None
        self._accumulator = statistics.Accumulator(plan.cells, plan.threads)
        self._exact: statistics.Statistics | None = None
        self._paths: Floats | None = None
        self._runs = 0

    def add_batches(self, made: Iterable[tuple[int, Rows]]) -> Iterator[tuple[int, Rows]]:
        """Add each batch to the summary, and yield it for the caller to write."""
        plan = self._plan
        for first, rows in made:
            if self.size == plan.runs:
                self._exact = statistics.exact(_cells(rows), plan.quantiles, plan.threads)
                self._paths = rows.values if plan.runs < FEWEST_FOR_BANDS else None
                self._add_stop_times(rows.stop_times)
            else:
                self.add_digest(statistics.digest(_cells(rows), first, self.size, plan.threads), rows.stop_times)
            yield first, rows

    def add_digest(self, digest: statistics.Digest, stop_times: Floats) -> None:
        self._accumulator.add(digest)
        self._add_stop_times(stop_times)

    def _add_stop_times(self, stop_times: Floats) -> None:
        if self._stop_times is not None:
            self._stop_times[self._runs : self._runs + len(stop_times)] = stop_times
        self._runs += len(stop_times)

    def summary(self) -> Summary:
        plan = self._plan
        found = self._exact or self._accumulator.statistics(plan.quantiles)
        stop_times = np.broadcast_to(np.nan, plan.runs) if self._stop_times is None else self._stop_times
        paths = None if self._paths is None else Trajectories(self._setting, stop_times, self._paths)
        return replace(Summary._of(self._setting, stop_times, found, plan.quantiles), _paths=paths)


def _digests_remotely(plan: Plan, size: int) -> bool:
    """Whether workers should send digests, which are a quarter of the size of rows.

    They should not if there are so few batches of `size` runs that some workers would be idle.
    """
    if plan.client is None:
        return False
    from compartc._simulation.cluster import cluster_threads

    return math.ceil(plan.runs / size) >= 2 * cluster_threads(plan.client)


def _digest_task(plan: Plan, first: int) -> tuple[statistics.Digest, Floats, Outcomes]:
    size = statistics.batch_runs(plan.runs, plan.cells)
    rows, outcomes = run_task(plan, slice(first, min(first + size, plan.runs)))
    return statistics.digest(_cells(rows), first, size, 1), rows.stop_times, outcomes


def _write(plan: Plan, output: Output, made: Iterable[tuple[int, Rows]]) -> None:
    setting = _setting(plan)
    sheets = (Trajectories(setting, rows.stop_times, rows.values, first)._sheet() for first, rows in made)
    if isinstance(output, str | os.PathLike):
        _require_disk(plan, output)
        write_sheets(output, sheets, setting.facts)
    else:
        output.writelines(csv_pieces(sheets))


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

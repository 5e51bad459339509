"""Call a kernel repeatedly, for about 50 ms at a time, until a batch of runs is done."""

from __future__ import annotations

import math
import struct
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from compartc._base.errors import SimulationError
from compartc._model.expression import Floats
from compartc._native.codegen.batch import Job
from compartc._native.lowering.layout import ROW, RUN, STATUS, TIME, Status
from compartc._native.runtime.packing import Packed
from compartc._native.runtime.packing import address as address
from compartc._native.runtime.records import RecordFormat
from compartc._native.runtime.request import Outcome, Request, Rows, Runs

_SLICE_SECONDS = 0.05
# The doubles in a cache line.
_CACHE_LINE = 8
_INFINITY = np.array([math.inf])
_NO_RECORDS = np.empty((0, 0))
# The words of `Job`, in order.
_JOB = struct.Struct("4Q2qQ4q3dqdq2Q2q2Q2q")
_NO_TRANSFER = 0, 0, 0, 0
# Looking up a member of an enumeration takes long enough to show in a small solve.
_FINISHED, _IDLE = int(Job.FINISHED), float(Status.IDLE)


class Cancelled(Exception):
    """The caller has given up on the batch."""


def new_frames(slots: int, lanes: int) -> Floats:
    """Idle frames as an array [slot][lane], aligned so that no vector lies across two cache lines."""
    memory = np.zeros(slots * lanes + _CACHE_LINE)
    first = -(address(memory) // 8) % _CACHE_LINE
    frames = memory[first : first + slots * lanes].reshape(slots, lanes)
    frames[STATUS] = _IDLE
    return frames


class Driver:
    """Carries out one batch on one thread, for any solver.

    A kernel is a native function `(frames, data, index, job, budget)`. It takes runs from the job into its
    idle lanes, and returns when none is left, when a lane needs Python, or after `budget` units of work.
    `format` is needed only if the solver adds quantities of its own to a run's state. The other arguments
    are those of `Simulator.run`, the packed values and the frames.
    """

    def __init__(
        self,
        request: Request,
        runs: Runs,
        rows: Rows,
        packed: Packed,
        frames: Floats,
        cancel: threading.Event,
        advance: Callable[[float], None],
        format: RecordFormat | None = None,
    ) -> None:
        self.request, self.runs, self.packed, self.frames = request, runs, packed, frames
        self._rows, self._cancel, self._advance, self._reported = rows, cancel, advance, 0.0
        self._format = format = format or packed.format
        self.times = np.concatenate((request.times, _INFINITY))
        inputs, seed, load, save = packed.inputs, request.seed, _NO_TRANSFER, _NO_TRANSFER
        self._saved = _NO_RECORDS
        if runs.states is not None:
            # The kernel reads these arrays, so they are held here.
            slots, values = self._loaded = format.encode(runs.states, runs.parameters, request.times[0])
            load = address(slots), address(values), len(slots), values.shape[1]
            seed = seed if runs.states.seed is None else runs.states.seed
        if request.keep_states:
            self._saved = np.zeros((runs.count, format.width))
            save = address(format.slots), address(self._saved), len(format.slots), format.width
        words = _JOB.pack(
            *map(address, (inputs, self.times, rows.values, rows.stop_times)),
            *(inputs.shape[1] if len(inputs) > 1 else 0, len(request.times), seed % 2**64),
            *(runs.first, runs.count, 0, 0, request.rtol, request.atol, request.dt or 0.0, 0),
            *(request.start, request.cut_leaps, *load, *save),
        )
        self.job = np.frombuffer(bytearray(words), np.int64)
        self.pools = packed.pools

    def run(self, kernel: Callable[..., Any], budget: int, handle: Callable[[Floats], None]) -> Outcome:
        """Call `kernel` until every run has ended.

        `budget` is the work of the first call; later calls are sized by the clock. `handle` is given the
        frame of a lane that waits for Python, and either sets it going again or raises its fault.
        """
        job, count = self.job, self.runs.count
        faults: dict[int, SimulationError] = {}
        arguments = address(self.frames), *self.pools, address(job)
        try:
            while True:
                self.check_cancel()
                started = time.perf_counter()
                kernel(*arguments, budget)
                seconds = time.perf_counter() - started
                if job.item(_FINISHED) == count:
                    break
                if not self._handle_waiting(handle, faults):
                    budget = max(1, int(budget * min(4.0, _SLICE_SECONDS / max(seconds, 1e-6))))
                if faults and not self.request.keep_going and self._abandon_after(min(faults)):
                    raise faults[min(faults)]
                self.report(np.sum(self.share_done(self.frames[TIME, self.frames[STATUS] == Status.GOING])))
            self._advance(count - self._reported)
        except Cancelled:
            pass
        given, names = self.runs.parameters, self._format.settable
        settable = {name: given[name] for name in names if name in given} if names else {}
        return Outcome(faults, self.times.item(-2), self._format, self._saved, settable)

    def check_cancel(self) -> None:
        if self._cancel.is_set():
            raise Cancelled

    def share_done(self, now: Any) -> Any:
        """The fraction of this call's span of time that a run at the time `now` has covered."""
        first = self.request.start if self.runs.states is None else self.runs.states.time
        return np.clip((now - first) / ((self.request.times[-1] - first) or 1.0), 0.0, 1.0)

    def report(self, under_way: float) -> None:
        """Report progress. `under_way` is the sum of the fractions done of the unfinished runs."""
        done = float(self.job[Job.FINISHED] + under_way)
        if done > self._reported:
            self._advance(done - self._reported)
            self._reported = done

    def label(self, frame: Floats) -> int | None:
        """The number of a lane's run for a message, or None for a single ODE solution."""
        several = self.runs.first or self.runs.count > 1 or self.request.method != "ode"
        return self.runs.first + int(frame[RUN]) if several else None

    def _handle_waiting(self, handle: Callable[[Floats], None], faults: dict[int, SimulationError]) -> bool:
        """Deal with each lane that waits for Python, and say whether there was one."""
        waiting = np.flatnonzero(self.frames[STATUS] > Status.IDLE)
        for lane in waiting:
            frame = self.frames[:, lane]
            if frame[STATUS] == Status.FAILED:
                self._end_failed_run(frame)
                continue
            try:
                handle(frame)
            except SimulationError as fault:
                faults[int(frame[RUN])] = fault
                self._end_failed_run(frame)
                if not self.request.keep_going:
                    self.job[Job.STARTED] = self.job[Job.COUNT]
        return len(waiting) > 0

    def _end_failed_run(self, frame: Floats) -> None:
        """Free the lane of a run that has failed, in this call or before its state was saved."""
        run = int(frame[RUN])
        self._rows.values[run, int(frame[ROW]) :] = self._rows.stop_times[run] = math.nan
        if self.request.keep_states:
            self._saved[run, : len(self._format.slots)] = frame[self._format.slots]
            self._saved[run, 0] = Status.FAILED
        if self.request.keep_going or frame[STATUS] == Status.FAILED:
            self.job[Job.FINISHED] += 1
        frame[STATUS] = Status.IDLE

    def _abandon_after(self, run: int) -> bool:
        """Drop the runs after a failed one, and say whether all lanes are idle.

        The runs before it go on, because one of them may fail too, and the lowest is the one to report.
        """
        self.frames[STATUS, self.frames[RUN] > run] = Status.IDLE
        return bool(np.all(self.frames[STATUS] == Status.IDLE))

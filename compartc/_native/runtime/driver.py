"""Call a kernel in slices of time until a batch of runs is done."""

from __future__ import annotations

import ctypes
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
from compartc._native.lowering.layout import END, RUN, STATUS, TIME, Status
from compartc._native.runtime.packing import Packed
from compartc._native.runtime.request import Request, Rows, Runs

_SLICE_SECONDS = 0.05
_CACHE_LINE = 8
_BYTES = ctypes.c_char * 0
_NEVER = np.array([math.inf])
_JOB = struct.Struct("4Q2qQ4q3dq")


class Cancelled(Exception):
    """The caller has given up on the batch."""


def address(array: Any) -> int:
    try:
        # Three times as quick as NumPy's own way, which shows in a small solve.
        return ctypes.addressof(_BYTES.from_buffer(array))
    except TypeError:  # It is read-only.
        return int(array.ctypes.data)


def new_frames(slots: int, lanes: int) -> Floats:
    """Idle frames, as [slot][lane], with no vector across two cache lines."""
    room = np.zeros(slots * lanes + _CACHE_LINE)
    first = -(address(room) // 8) % _CACHE_LINE
    frames = room[first : first + slots * lanes].reshape(slots, lanes)
    frames[STATUS] = Status.IDLE.value
    return frames


class Driver:
    """One batch on one thread. A kernel is `(frames, data, index, job, budget)`, and does at most `budget`
    rounds of work, whatever it takes a round to be."""

    def __init__(
        self,
        request: Request,
        runs: Runs,
        rows: Rows,
        packed: Packed,
        frames: Floats,
        cancel: threading.Event,
        advance: Callable[[float], None],
    ) -> None:
        self.request, self.runs, self.packed, self.frames = request, runs, packed, frames
        self._cancel, self._advance, self._reported = cancel, advance, 0.0
        self.times = np.concatenate((request.times, _NEVER))
        inputs = packed.inputs
        words = _JOB.pack(
            *map(address, (inputs, self.times, rows.values, rows.stop_times)),
            *(inputs.shape[1] if len(inputs) > 1 else 0, len(request.times), request.seed % 2**64),
            *(runs.first, runs.count, 0, 0, request.rtol, request.atol, request.dt or 0.0, 0),
        )
        self.job = np.frombuffer(bytearray(words), np.int64)
        self.pools = address(packed.data), address(packed.index)

    def run(self, kernel: Callable[..., Any], budget: int, attend: Callable[[Floats], None]) -> None:
        """`attend` is given the frame of a lane that waits, and sets it going or raises its fault.

        `budget` is for the first slice; later ones are sized by the clock.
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
                if job.item(Job.FINISHED) == count:
                    break
                if not self._attend(attend, faults):
                    budget = max(1, int(budget * min(4.0, _SLICE_SECONDS / max(seconds, 1e-6))))
                if faults and self._only_fault_left(min(faults)):
                    raise faults[min(faults)]
                going = self.frames[STATUS] == Status.GOING
                self.report(np.sum(self.frames[TIME, going] / self.frames[END, going]))
        except Cancelled:
            return
        self._advance(count - self._reported)

    def check_cancel(self) -> None:
        if self._cancel.is_set():
            raise Cancelled

    def report(self, under_way: float) -> None:
        done = float(self.job[Job.FINISHED] + under_way)
        if done > self._reported:
            self._advance(done - self._reported)
            self._reported = done

    def label(self, frame: Floats) -> int | None:
        """The number of a lane's run, if there are others to tell it from."""
        several = self.runs.first or self.runs.count > 1 or self.request.method != "ode"
        return self.runs.first + int(frame[RUN]) if several else None

    def _attend(self, attend: Callable[[Floats], None], faults: dict[int, SimulationError]) -> bool:
        waiting = np.flatnonzero(self.frames[STATUS] > Status.IDLE)
        for lane in waiting:
            frame = self.frames[:, lane]
            try:
                attend(frame)
            except SimulationError as fault:
                faults[int(frame[RUN])] = fault
                frame[STATUS] = Status.IDLE
                self.job[Job.STARTED] = self.job[Job.COUNT]
        return len(waiting) > 0

    def _only_fault_left(self, run: int) -> bool:
        """Drop the runs after a faulty one. Those before it go on, as one of them may fail too."""
        self.frames[STATUS, self.frames[RUN] > run] = Status.IDLE
        return bool(np.all(self.frames[STATUS] == Status.IDLE))

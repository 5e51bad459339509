"""Code that feeds the runs of a batch through a kernel's lanes and writes their rows."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from functools import cached_property

from compartc._native.codegen.frame import Frame
from compartc._native.codegen.routines import Routines
from compartc._native.llvm.function import Function
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import END, ROW, ROW_TIME, RUN, STATUS, TIME, Status


class Job(IntEnum):
    """The words of the array that describes a batch to a kernel."""

    # Addresses.
    INPUTS, TIMES, VALUES, STOP_TIMES = range(4)
    # Integers. The inputs of consecutive runs lie INPUT_STEP apart, which is 0 if they are shared.
    INPUT_STEP, ROWS, SEED, FIRST, COUNT, STARTED, FINISHED = range(4, 11)
    # Reals.
    RTOL, ATOL, DT = range(11, 14)
    # An integer that a kernel sets when it has seen something to warn of.
    NOTICED = 14


def has_status(frame: Frame, status: int) -> Value:
    return frame[STATUS].eq(float(status))


def is_busy(frame: Frame) -> Value:
    """Whether a kernel should go on: some lane has a run, and none waits for Python."""
    return has_status(frame, Status.GOING).any() & ~(frame[STATUS] > float(Status.IDLE)).any()


class Batch:
    """`begin(lane, job)` sets the method's own slots for a new run, before its events at 0."""

    def __init__(self, routines: Routines, begin: Callable[[Frame, Pointer], None]) -> None:
        self.routines, self._begin = routines, begin

    def write_rows(self, frame: Frame, job: Pointer, before: Value, prepare: Callable[[Value], None]) -> None:
        """Write a lane's rows before a time. `prepare(time)` puts the state at that time in the frame.

        A row may end the run. Then STATUS says why and TIME is the row's, and `resume` must come next.
        """
        with frame.fn.loop() as loop:
            time = frame[ROW_TIME]
            loop.exit_if(time >= before)
            prepare(time)
            status = self._write_row(frame, job, time)
            with frame.fn.when(status.ne(Status.GOING), rarely=True):
                frame[STATUS], frame[TIME] = status.to_real(), time
                loop.exit_if(frame.fn.value(True))

    def fill_rows(self, frame: Frame, job: Pointer, before: Value, values: Callable[[Value], Value]) -> None:
        """As `write_rows`, but quicker, where `values(time)` is the whole row as one vector."""
        fn, times = frame.fn, job.pointer(Job.TIMES, REAL)
        rows = job.pointer(Job.VALUES, REAL.wide(frame.program.row_width)) + frame[RUN].to_int() * job[Job.ROWS]
        row = fn.variable(frame[ROW].to_int())
        with fn.loop() as loop:
            loop.exit_if((time := times[row.value]) >= before)
            rows[row.value] = values(time)
            row.value = row.value + 1
        frame[ROW], frame[ROW_TIME] = row.value.to_real(), times[row.value]

    @cached_property
    def resume(self) -> Function:
        """(job). Takes a lane on from TIME, with its rows before then written and its state in the frame.

        A run that is going arrives there. One that is over writes its last rows, and an idle lane takes
        the next run. Afterwards the lane is going with TIME before STOP, idle, or has a fault.
        """
        frame, (address,) = self.routines.new(ADDRESS)
        fn, job = frame.fn, Pointer(address, INT)
        with fn.loop() as loop:
            with fn.when(has_status(frame, Status.GOING)):
                frame[STATUS] = frame.call(self.routines.arrive).to_real()
            with fn.when(has_status(frame, Status.STOPPED) | (frame[TIME] >= frame[END])):
                self._finish(frame, job)
            loop.exit_if(~has_status(frame, Status.IDLE) | (job[Job.STARTED] >= job[Job.COUNT]))
            run = job[Job.STARTED]
            job[Job.STARTED] = run + 1
            inputs = job.pointer(Job.INPUTS, REAL) + run * job[Job.INPUT_STEP]
            frame[STATUS] = frame.call(self.routines.start, inputs).to_real()
            frame[RUN] = run.to_real()
            self._begin(frame, job)
        return fn

    def _finish(self, frame: Frame, job: Pointer) -> None:
        fn = frame.fn
        with fn.loop() as loop:
            loop.exit_if((frame[STATUS] >= float(Status.IDLE)) | frame[ROW_TIME].eq(math.inf))
            status = self._write_row(frame, job, frame[TIME])
            frame[STATUS] = select(status.eq(Status.GOING), frame[STATUS], status.to_real())
        with fn.when(frame[STATUS] < float(Status.IDLE)):
            stop_time = select(has_status(frame, Status.STOPPED), frame[TIME], math.nan)
            job.pointer(Job.STOP_TIMES, REAL)[frame[RUN].to_int()] = stop_time
            job[Job.FINISHED] = job[Job.FINISHED] + 1
            frame[STATUS] = Status.IDLE

    def _write_row(self, frame: Frame, job: Pointer, time: Value) -> Value:
        row, rows = frame[ROW].to_int(), job[Job.ROWS]
        place = (frame[RUN].to_int() * rows + row) * frame.program.row_width
        frame[ROW] = frame[ROW] + 1.0
        # The times end with an infinite one.
        frame[ROW_TIME] = job.pointer(Job.TIMES, REAL)[row + 1]
        return frame.call(self.routines.record, time, job.pointer(Job.VALUES, REAL) + place)

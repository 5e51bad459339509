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
from compartc._native.lowering.layout import END, ROW, ROW_TIME, RUN, SAVED, START, STATUS, TIME, Status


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
    # `Request.start`, a real, and `Request.cut_leaps`, an integer.
    START, CUT_LEAPS = 15, 16
    # For the records to load and to save: the addresses of the list of slots and of the records, the number
    # of slots, and the length of a record. All four are 0 if there is nothing to load, or to save.
    LOAD_SLOTS, LOAD_RECORDS, LOAD_COUNT, LOAD_WIDTH = range(17, 21)
    SAVE_SLOTS, SAVE_RECORDS, SAVE_COUNT, SAVE_WIDTH = range(21, 25)


def has_status(frame: Frame, status: int) -> Value:
    return frame[STATUS].eq(float(status))


def is_busy(frame: Frame) -> Value:
    """Whether a kernel should go on: some lane has a run, and none waits for Python."""
    return has_status(frame, Status.GOING).any() & ~(frame[STATUS] > float(Status.IDLE)).any()


def loaded_record(frame: Frame, job: Pointer) -> Pointer:
    """The record that a lane's run is continued from."""
    return job.pointer(Job.LOAD_RECORDS, REAL) + frame[RUN].to_int() * job[Job.LOAD_WIDTH]


def _saved_record(frame: Frame, job: Pointer) -> Pointer:
    return job.pointer(Job.SAVE_RECORDS, REAL) + frame[RUN].to_int() * job[Job.SAVE_WIDTH]


class Batch:
    """Generates the code, common to all solvers, that starts, records, saves and ends the run in one lane.

    `begin(lane, job)` resets the solver's own slots for a new run, before any saved state is loaded.
    `save_more(lane, destination)` saves the part of the solver's state that does not lie in the frame.
    """

    def __init__(
        self,
        routines: Routines,
        begin: Callable[[Frame, Pointer], None],
        save_more: Callable[[Frame, Pointer], None] | None = None,
    ) -> None:
        self.routines, self._begin, self._save_more = routines, begin, save_more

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
        """A function (job) that resumes a lane's run at TIME, once its state is loaded and earlier rows are written.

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
            self._start_next_run(frame, job)
        return fn

    def save(self, frame: Frame, job: Pointer) -> None:
        """Copy a lane's state to its record, unless the job wants none or it has been saved already."""
        with frame.fn.when(job[Job.SAVE_WIDTH].ne(0) & frame[SAVED].eq(0.0)):
            record, slots = _saved_record(frame, job), job.pointer(Job.SAVE_SLOTS, INT)
            with frame.fn.range(0, job[Job.SAVE_COUNT]) as column:
                record[column] = frame[slots[column]]
            if self._save_more:
                self._save_more(frame, record + job[Job.SAVE_COUNT])
            frame[SAVED] = 1.0

    def _start_next_run(self, frame: Frame, job: Pointer) -> None:
        fn, run = frame.fn, job[Job.STARTED]
        job[Job.STARTED] = run + 1
        frame.call(self.routines.initialise, job.pointer(Job.INPUTS, REAL) + run * job[Job.INPUT_STEP])
        frame[RUN], frame[ROW_TIME] = run.to_real(), job.pointer(Job.TIMES, REAL)[0]
        frame[TIME] = frame[START] = job.cast(REAL)[Job.START]
        self._begin(frame, job)
        record, slots = loaded_record(frame, job), job.pointer(Job.LOAD_SLOTS, INT)
        with fn.range(0, job[Job.LOAD_COUNT]) as column:
            frame[slots[column]] = record[column]
        with fn.when(~has_status(frame, Status.FAILED)):
            status = frame.call(self.routines.prepare, job[Job.LOAD_COUNT])
            frame[STATUS] = select(status.eq(Status.GOING), frame[STATUS], status.to_real())

    def _finish(self, frame: Frame, job: Pointer) -> None:
        """Write the remaining rows of a run that has ended, save its state and free its lane."""
        fn, saved_earlier = frame.fn, frame[SAVED].ne(0.0)
        with fn.loop() as loop:
            loop.exit_if((frame[STATUS] >= float(Status.IDLE)) | frame[ROW_TIME].eq(math.inf))
            # Writing a row resets the incidence counters, and a continued run must be able to repeat the last.
            with fn.when((frame[ROW].to_int() + 1).eq(job[Job.ROWS])):
                self.save(frame, job)
            status = self._write_row(frame, job, frame[TIME])
            frame[STATUS] = select(status.eq(Status.GOING), frame[STATUS], status.to_real())
        with fn.when(frame[STATUS] < float(Status.IDLE)):
            stop_time = select(has_status(frame, Status.STOPPED), frame[TIME], math.nan)
            job.pointer(Job.STOP_TIMES, REAL)[frame[RUN].to_int()] = stop_time
            # The last row may itself have stopped the run.
            with fn.when(job[Job.SAVE_WIDTH].ne(0) & ~saved_earlier):
                _saved_record(frame, job)[0] = frame[STATUS]
            job[Job.FINISHED] = job[Job.FINISHED] + 1
            frame[STATUS] = Status.IDLE

    def _write_row(self, frame: Frame, job: Pointer, time: Value) -> Value:
        row, rows = frame[ROW].to_int(), job[Job.ROWS]
        place = (frame[RUN].to_int() * rows + row) * frame.program.row_width
        frame[ROW] = frame[ROW] + 1.0
        # The times end with an infinite one.
        frame[ROW_TIME] = job.pointer(Job.TIMES, REAL)[row + 1]
        return frame.call(self.routines.record, time, job.pointer(Job.VALUES, REAL) + place)

"""What happens in an exact run between two firings: rows, stops, and windows of time.

Rates that drift are simulated by thinning (Lewis and Shedler 1979). Over a window, interval arithmetic
splits each rate into a part that is certain and a part that is in doubt. Candidates come at the sum of both;
one that falls in doubt fires only if the true rate at its time is high enough. Windows are sized so that
few do, and they depend on the path alone, never on the rows.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

from compartc._native.codegen import schedule
from compartc._native.codegen.arithmetic import neighbour
from compartc._native.codegen.batch import has_status
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.formulas import Formulas
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval
from compartc._native.codegen.search import first_change
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, BOOL, INT, REAL, Value, select
from compartc._native.lowering.layout import END, ROW_TIME, ROWS_BEFORE, STATUS, STOP, TIME, Status
from compartc._native.lowering.program import Program
from compartc._native.random.streams import Draws
from compartc._native.solvers.stochastic.drift import Drift
from compartc._native.solvers.stochastic.runs import resume, stochastic_batch, stream
from compartc._native.solvers.stochastic.slots import RUNAWAY, ExactSlots

# A total rate from here on counts as infinite.
HUGE_RATE = 1e80
# Doubt is swollen where a rate may be negative, so that candidates soon find out whether it is.
_SUSPICION = 1e3
# Rounding must not use a wait up before its time.
_SHORTEST_WAIT = 1e-17
# Doubles are dense near 0, and nothing happens in a time as short as this.
_INSTANT = 1e-40
# A run is given up if, at the pace of its last `_SAMPLE` steps, it would need over `MOST_STEPS` more.
MOST_STEPS, _SAMPLE = 1e11, 2.0**24


def split(rate: Interval) -> tuple[Value, Value]:
    """The certain and the doubtful part of a rate. NaN passes into the second."""
    certain = maths.maximum(rate.low, 0.0)
    return certain, (rate.high - rate.low) + _SUSPICION * (certain - rate.low)


def _next_instant(time: Value) -> Value:
    return maths.maximum(neighbour(time, 1), time + _INSTANT)


def _last_instant(first: Value, end: Value) -> Value:
    """The last time in a window that begins at `first` and does not include `end`."""
    return select(end > _next_instant(first), neighbour(end, -1), first)


class Course(ABC):
    """Functions on one lane, for a method that says how rates are bounded."""

    def __init__(self, module: Module, program: Program, slots: ExactSlots, drift: Drift, lanes: int) -> None:
        self.program, self.slots, self.drift = program, slots, drift
        self.batch = stochastic_batch(module, program, slots, lanes, self.begin, self.save_more)
        self.new = self.batch.routines.new

    @abstractmethod
    def allowance(self, frame: Frame) -> Value:
        """The candidates in doubt that a window may expect: more where a new window costs more."""

    @abstractmethod
    def settle(self, frame: Frame) -> None:
        """Compute afresh whatever is kept between firings, as anything may have changed."""

    @abstractmethod
    def sample(self, frame: Frame, time: Value) -> Value:
        """The doubt that is left at a single time. It is not finite if a rate is at fault then."""

    @abstractmethod
    def bound(self, frame: Frame, first: Value, last: Value) -> Value:
        """Bound the rates over a span of time, and give the total doubt."""

    @abstractmethod
    def restore_bounds(self, frame: Frame, job: Pointer, first: Value, last: Value) -> None:
        """Rebuild the bounds that a continued run had when it was saved, for the window from `first` to `last`."""

    def save_more(self, frame: Frame, destination: Pointer) -> None:  # noqa: B027
        """Save whatever `restore_bounds` needs that does not lie in the frame."""

    def draw(self, frame: Frame) -> None:
        draws = Draws(*(frame[slot] for slot in self.slots.draws)).following(stream(frame, self.slots).bits())
        for slot, value in zip(self.slots.draws, draws, strict=True):
            frame[slot] = value

    @cached_property
    def restart(self) -> Function:
        """(job). Resumes the lane at TIME, or gives it a new run."""
        frame, (job,) = self.new(ADDRESS)
        resume(frame, self.batch, Pointer(job, INT))
        with frame.fn.when(~maths.is_nan(frame[self.slots.wait_from]), rarely=True):
            self._resume_wait(frame, Pointer(job, INT))
            frame.fn.ret()
        self.settle(frame)
        frame.call(self.review)
        return frame.fn

    def _resume_wait(self, frame: Frame, job: Pointer) -> None:
        """Go back to the start of the wait that a saved run was in, and to the window that it had then.

        Nothing fired between then and the saved time, so the run goes on exactly as if it had not paused.
        """
        slots = self.slots
        frame[TIME], frame[slots.wait] = frame[slots.wait_from], frame[slots.whole_wait]
        frame[slots.wait_from] = math.nan
        first, end = frame[slots.bounds_from], frame[slots.bounds_until]
        self.restore_bounds(frame, job, first, _last_instant(first, end))
        frame[slots.window_end] = maths.minimum(end, frame[STOP]) if self.drift.in_rates else frame[STOP]
        frame[slots.cleared] = frame[TIME]
        self._set_horizon(frame)

    @cached_property
    def review(self) -> Function:
        """(). Looks for a fault in the rates at TIME, and opens a window there."""
        frame, _ = self.new()
        with frame.fn.when(~maths.is_finite(self.sample(frame, frame[TIME]))):
            frame[STATUS] = Status.BAD_RATE
            frame.fn.ret()
        frame.call(self.open_window)
        return frame.fn

    @cached_property
    def open_window(self) -> Function:
        frame, _ = self.new()
        if self.drift.in_rates:
            self._size_window(frame)
        else:
            frame[self.slots.window_end] = frame[STOP]
        frame[self.slots.cleared] = frame[TIME]
        self._set_horizon(frame)
        return frame.fn

    @cached_property
    def approach(self) -> Function:
        """(job, total rate) -> whether the next candidate is reached with nothing but rows before it.

        If it is not, the lane has moved on to whatever came first.
        """
        frame, (address, total) = self.new(ADDRESS, REAL, result=BOOL)
        fn, slots, now = frame.fn, self.slots, frame[TIME]
        candidate = now + frame[slots.wait] / total
        crossing = self._first_crossing(frame, maths.minimum(candidate, frame[slots.window_end]))
        barrier = maths.minimum(crossing, frame[slots.window_end])
        before = maths.minimum(maths.minimum(candidate, barrier), frame[ROWS_BEFORE])
        self.batch.write_rows(frame, Pointer(address, INT), before, lambda time: None)
        going = has_status(frame, Status.GOING)
        with fn.when(going & (candidate < barrier)):
            frame[slots.cleared] = candidate
            self._set_horizon(frame)
            fn.ret(True)
        with fn.when(going):
            with fn.when((barrier >= frame[END]) & (barrier < crossing) & ~schedule.ends_at_breakpoint(frame)):
                frame[slots.wait_from], frame[slots.whole_wait] = now, frame[slots.wait]
            # What is left of an exponential wait is exponential too, so no stop uses up a random number.
            frame[slots.wait] = maths.maximum(frame[slots.wait] - total * (barrier - now), _SHORTEST_WAIT)
            frame[TIME] = barrier
            with fn.when((barrier < frame[STOP]) & (barrier < crossing)):
                frame.call(self.open_window)
                fn.ret(False)
        frame.call(self.restart, address)
        fn.ret(False)
        return fn

    def check_pace(self, frame: Frame) -> None:
        """Give up the runs, in any number of lanes, that would not finish."""
        steps, now = frame[self.slots.steps], frame[TIME]
        due = (steps >= _SAMPLE) & has_status(frame, Status.GOING)
        pace = steps / (now - frame[self.slots.counted_from])
        # A burst that is dying down, or that a switch will end, is no runaway.
        hopeless = due & (pace >= 0.998 * frame[self.slots.pace]) & (pace * (frame[STOP] - now) > MOST_STEPS)
        frame[STATUS] = select(hopeless, float(RUNAWAY), frame[STATUS])
        frame[self.slots.pace] = select(due, pace, frame[self.slots.pace])
        frame[self.slots.steps] = select(due, 0.0, steps)
        frame[self.slots.counted_from] = select(due, now, frame[self.slots.counted_from])

    def begin(self, frame: Frame) -> None:
        """Reset the slots of the exact methods for a new run."""
        slots = self.slots
        frame[slots.width], frame[slots.pace], frame[slots.counted_from] = 1.0, math.inf, frame[TIME]
        frame[slots.wait_from] = math.nan
        for slot in slots.steps, slots.bounds_from, slots.bounds_until, slots.cut_window, slots.whole_wait:
            frame[slot] = 0.0
        # The first draw only begins a wait.
        self.draw(frame)
        self.draw(frame)

    def _size_window(self, frame: Frame) -> None:
        """Shrink the window until little is in doubt. That closes in on a pulse, a pole or a fault."""
        fn, slots, now, stop = frame.fn, self.slots, frame[TIME], frame[STOP]
        nearest, width = _next_instant(now), fn.variable(frame[slots.width])
        # A longer run must begin with the path of a shorter one, so a window takes no notice of END.
        breakpoint = schedule.next_breakpoint(frame, maths.maximum(now + width.value, nearest))
        limit = fn.variable(math.inf)
        with fn.loop() as loop:
            end = maths.minimum(maths.maximum(now + width.value, nearest), limit.value)
            last = _last_instant(now, end)
            inherent = self.sample(frame, last)
            with fn.when(~maths.is_finite(inherent) & (end > stop)):
                # The rates need not be valid after the next breakpoint, nor after the end of the run.
                limit.value = select(end > breakpoint, breakpoint, stop)
                frame[slots.cut_window] = select(limit.value < breakpoint, 1.0, frame[slots.cut_window])
                loop.repeat_if(fn.value(True))
            expected = (self.bound(frame, now, last) - inherent) * (end - now)
            loop.exit_if((maths.is_finite(inherent) & (expected <= self.allowance(frame))) | (end <= nearest))
            width.value = (end - now) / 2
        roomy = (expected <= self.allowance(frame) / 4) & (end < maths.minimum(breakpoint, limit.value))
        frame[slots.width] = select(roomy, 2 * (end - now), width.value)
        frame[slots.bounds_from], frame[slots.bounds_until] = now, end
        frame[slots.window_end] = maths.minimum(end, stop)
        with fn.when(~maths.is_finite(inherent)):
            frame[STATUS] = Status.BAD_RATE

    def _set_horizon(self, frame: Frame) -> None:
        horizon = neighbour(frame[self.slots.window_end], -1)
        # A row at the time of an event waits for it.
        row = select(frame[ROW_TIME] < frame[ROWS_BEFORE], frame[ROW_TIME], math.inf)
        if self.drift.conditions:
            horizon = maths.minimum(horizon, frame[self.slots.cleared])
        frame[self.slots.horizon] = maths.minimum(horizon, row)

    def _first_crossing(self, frame: Frame, last: Value) -> Value:
        """When a condition such as `I > 10 + t` first changes with no firing, up to `last`, or infinity."""
        earliest, now = frame.fn.variable(math.inf), frame[TIME]
        if self.drift.conditions:
            Formulas(frame).compute(self.program.lets(*(level for _, level in self.drift.conditions)))
        for condition in self.drift.conditions:
            with Formulas(frame).members(condition.domain) as at:
                resolution = (last - now) * 1e-15, (last - now) * 1e-4
                change = first_change(frame, condition, at, Enclosure, (now, last), resolution)
                earliest.value = maths.minimum(change, earliest.value)
        return earliest.value

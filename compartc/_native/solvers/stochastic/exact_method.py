"""The part of exact simulation that the direct method and the dependency graph share.

It covers what happens between two firings: rows, breakpoints, and the windows of time over which rates are bounded.

Rates that change continuously with time are simulated by thinning (Lewis and Shedler 1979). Over a window, interval
arithmetic gives each rate a lower bound, its certain part, and an uncertain part that reaches up to its upper
bound. Candidate firings arrive at the sum of both. A candidate that falls in an uncertain part fires only if the
true rate at its time is high enough. Windows are sized so that few candidates do. They depend on the path alone,
and never on the rows.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

from compartc._native.codegen import schedule
from compartc._native.codegen.arithmetic import adjacent_float
from compartc._native.codegen.batch import has_status
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval
from compartc._native.codegen.search import first_change
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, BOOL, INT, REAL, Value, select
from compartc._native.lowering.layout import END, ROW_TIME, ROWS_BEFORE, STATUS, STOP, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.random.streams import Draws
from compartc._native.solvers.stochastic.runs import resume, stochastic_batch, stream
from compartc._native.solvers.stochastic.slots import RUNAWAY, ExactSlots
from compartc._native.solvers.stochastic.time_dependence import TimeDependence

# A total rate of this or more counts as infinite.
HUGE_RATE = 1e80
# Where a rate may be negative, its uncertain part is enlarged by this factor, so that a candidate soon finds out
# whether it is.
_NEGATIVE_WEIGHT = 1e3
# Rounding must not use up what is left of a wait, so at least this much is kept.
_SHORTEST_WAIT = 1e-17
# Doubles are dense near 0, and nothing happens in a time as short as this.
_INSTANT = 1e-40
# A run is given up if, at its recent number of steps in a unit of time, it would need over `MOST_STEPS` more.
MOST_STEPS, _STEPS_BETWEEN_CHECKS = 1e11, 2.0**24


def split_rate(rate: Interval) -> tuple[Value, Value]:
    """Split the bounds of a rate into its certain and its uncertain part. NaN passes into the second."""
    certain = maths.maximum(rate.low, 0.0)
    return certain, (rate.high - rate.low) + _NEGATIVE_WEIGHT * (certain - rate.low)


def _next_instant(time: Value) -> Value:
    """The earliest time after `time` at which a window may end."""
    return maths.maximum(adjacent_float(time, 1), time + _INSTANT)


def _last_instant(first: Value, end: Value) -> Value:
    """The last time in a window that begins at `first` and does not include `end`."""
    return select(end > _next_instant(first), adjacent_float(end, -1), first)


class ExactMethod(ABC):
    """Generates the functions that work on one lane. A subclass says how rates are bounded, and fires them."""

    def __init__(
        self, module: Module, program: LoweredModel, slots: ExactSlots, time_dependence: TimeDependence, lanes: int
    ) -> None:
        self.program, self.slots, self.time_dependence = program, slots, time_dependence
        self.batch = stochastic_batch(module, program, slots, lanes, self.begin, self.save_more)
        self.new = self.batch.routines.new

    @abstractmethod
    def candidate_budget(self, frame: Frame) -> Value:
        """The expected number of uncertain candidates that a window may have. It is more where windows cost more."""

    @abstractmethod
    def recompute(self, frame: Frame) -> None:
        """Compute again whatever is kept between firings, because the state or the parameters may have changed."""

    @abstractmethod
    def uncertainty_at(self, frame: Frame, time: Value) -> Value:
        """The total uncertain rate that remains at a single time. It is not finite if a rate is invalid then."""

    @abstractmethod
    def bound_rates(self, frame: Frame, first: Value, last: Value) -> Value:
        """Bound the rates over the times from `first` to `last`, and return the total of their uncertain parts."""

    @abstractmethod
    def restore_bounds(self, frame: Frame, job: Pointer, first: Value, last: Value) -> None:
        """Rebuild the bounds that a continued run had when it was saved, for the window from `first` to `last`."""

    def save_more(self, frame: Frame, destination: Pointer) -> None:  # noqa: B027
        """Save whatever `restore_bounds` needs that does not lie in the frame."""

    def draw(self, frame: Frame) -> None:
        """Draw the random numbers of the next step."""
        draws = Draws(*(frame[slot] for slot in self.slots.draws)).following(stream(frame, self.slots).bits())
        for slot, value in zip(self.slots.draws, draws, strict=True):
            frame[slot] = value

    @cached_property
    def restart(self) -> Function:
        """A function (job) that resumes the lane's run at TIME, or gives the lane a new run."""
        frame, (job,) = self.new(ADDRESS)
        resume(frame, self.batch, Pointer(job, INT))
        with frame.fn.when(~maths.is_nan(frame[self.slots.wait_from]), rarely=True):
            self._resume_wait(frame, Pointer(job, INT))
            frame.fn.ret()
        self.recompute(frame)
        frame.call(self.check_rates)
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
        frame[slots.window_end] = maths.minimum(end, frame[STOP]) if self.time_dependence.in_rates else frame[STOP]
        frame[slots.checked_until] = frame[TIME]
        self._set_horizon(frame)

    @cached_property
    def check_rates(self) -> Function:
        """A function that marks the run as failed if a rate is invalid at TIME, and otherwise opens a window."""
        frame, _ = self.new()
        with frame.fn.when(~maths.is_finite(self.uncertainty_at(frame, frame[TIME]))):
            frame[STATUS] = Status.BAD_RATE
            frame.fn.ret()
        frame.call(self.open_window)
        return frame.fn

    @cached_property
    def open_window(self) -> Function:
        """A function that bounds the rates over a new window, which begins at TIME."""
        frame, _ = self.new()
        if self.time_dependence.in_rates:
            self._size_window(frame)
        else:
            frame[self.slots.window_end] = frame[STOP]
        frame[self.slots.checked_until] = frame[TIME]
        self._set_horizon(frame)
        return frame.fn

    @cached_property
    def advance_to_candidate(self) -> Function:
        """A function (job, total rate) that writes the rows before the next candidate, and says if it is reached.

        It is not reached if a breakpoint, a change of a condition or the end of the window comes first. The lane
        has then been moved on to that time.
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
            frame[slots.checked_until] = candidate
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

    def check_runaway(self, frame: Frame) -> None:
        """Mark as failed the runs, in any number of lanes, that would take too many steps to finish."""
        steps, now = frame[self.slots.steps], frame[TIME]
        due = (steps >= _STEPS_BETWEEN_CHECKS) & has_status(frame, Status.GOING)
        step_rate = steps / (now - frame[self.slots.counted_from])
        # A burst of firings that is dying down, or that a switch will end, is not a runaway.
        is_runaway = (
            due & (step_rate >= 0.998 * frame[self.slots.step_rate]) & (step_rate * (frame[STOP] - now) > MOST_STEPS)
        )
        frame[STATUS] = select(is_runaway, float(RUNAWAY), frame[STATUS])
        frame[self.slots.step_rate] = select(due, step_rate, frame[self.slots.step_rate])
        frame[self.slots.steps] = select(due, 0.0, steps)
        frame[self.slots.counted_from] = select(due, now, frame[self.slots.counted_from])

    def begin(self, frame: Frame) -> None:
        """Reset the slots of the exact methods for a new run."""
        slots = self.slots
        frame[slots.width], frame[slots.step_rate], frame[slots.counted_from] = 1.0, math.inf, frame[TIME]
        frame[slots.wait_from] = math.nan
        for slot in slots.steps, slots.bounds_from, slots.bounds_until, slots.cut_window, slots.whole_wait:
            frame[slot] = 0.0
        # Each draw finishes the wait that the one before began, so the first gives no wait.
        self.draw(frame)
        self.draw(frame)

    def _size_window(self, frame: Frame) -> None:
        """Choose and bound the next window, halving it until few of its candidates are uncertain.

        The halving closes in on a pulse, a pole or an invalid rate.
        """
        fn, slots, now, stop = frame.fn, self.slots, frame[TIME], frame[STOP]
        nearest, width = _next_instant(now), fn.variable(frame[slots.width])
        # A longer run must begin with the path of a shorter one, so a window takes no notice of END.
        breakpoint = schedule.next_breakpoint(frame, maths.maximum(now + width.value, nearest))
        limit = fn.variable(math.inf)
        with fn.loop() as loop:
            end = maths.minimum(maths.maximum(now + width.value, nearest), limit.value)
            last = _last_instant(now, end)
            irreducible = self.uncertainty_at(frame, last)
            with fn.when(~maths.is_finite(irreducible) & (end > stop)):
                # The rates need not be valid after the next breakpoint, nor after the end of the run.
                limit.value = select(end > breakpoint, breakpoint, stop)
                frame[slots.cut_window] = select(limit.value < breakpoint, 1.0, frame[slots.cut_window])
                loop.repeat_if(fn.value(True))
            expected = (self.bound_rates(frame, now, last) - irreducible) * (end - now)
            loop.exit_if((maths.is_finite(irreducible) & (expected <= self.candidate_budget(frame))) | (end <= nearest))
            width.value = (end - now) / 2
        can_grow = (expected <= self.candidate_budget(frame) / 4) & (end < maths.minimum(breakpoint, limit.value))
        frame[slots.width] = select(can_grow, 2 * (end - now), width.value)
        frame[slots.bounds_from], frame[slots.bounds_until] = now, end
        frame[slots.window_end] = maths.minimum(end, stop)
        with fn.when(~maths.is_finite(irreducible)):
            frame[STATUS] = Status.BAD_RATE

    def _set_horizon(self, frame: Frame) -> None:
        """Set the time up to which the kernel may fire without looking at rows, conditions or the window."""
        horizon = adjacent_float(frame[self.slots.window_end], -1)
        # A row at the time of an event waits for it.
        row = select(frame[ROW_TIME] < frame[ROWS_BEFORE], frame[ROW_TIME], math.inf)
        if self.time_dependence.conditions:
            horizon = maths.minimum(horizon, frame[self.slots.checked_until])
        frame[self.slots.horizon] = maths.minimum(horizon, row)

    def _first_crossing(self, frame: Frame, last: Value) -> Value:
        """The first time up to `last` at which a condition such as `I > 10 + t` changes by itself, or infinity."""
        earliest, now = frame.fn.variable(math.inf), frame[TIME]
        if self.time_dependence.conditions:
            FormulaCompiler(frame).compute(self.program.lets(*(level for _, level in self.time_dependence.conditions)))
        for condition in self.time_dependence.conditions:
            with FormulaCompiler(frame).members(condition.domain) as at:
                resolution = (last - now) * 1e-15, (last - now) * 1e-4
                change = first_change(frame, condition, at, Enclosure, (now, last), resolution)
                earliest.value = maths.minimum(change, earliest.value)
        return earliest.value

"""Code that works out the next time at which a run must stop: an event, a data point or a switch."""

from __future__ import annotations

import math
from collections.abc import Iterator

from compartc._model.expression import ZERO
from compartc._model.system import At, Event, Every
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.codegen.search import first_change
from compartc._native.llvm import maths
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.lowering.counters import segment_names
from compartc._native.lowering.layout import (
    AMOUNT,
    BREAKPOINT,
    END,
    FAULT_SOURCE,
    ROWS_BEFORE,
    STOP,
    TIME,
    EventSlots,
    Status,
    segment_size,
)
from compartc._native.lowering.reads import Reads
from compartc._native.lowering.switches import Switch

# Times that differ by less than this, relatively, are one time rounded two ways, as 3 * 0.1 and 0.3 are.
_ROUNDING = 2.0**-50
MOST_FIRINGS = 1e9
# The resolution of the search for a switch, as fractions of the whole run. It starts far below the spacing
# of doubles, so that an ordinary search ends before it can pass `t == 30`, which holds at just one.
_FINEST, _COARSEST = 1e-30, 1e-6


def set_timers(frame: Frame) -> None:
    """Work out when each timed event first fires from TIME on, or return a fault."""
    now = frame[TIME] * (1 - _ROUNDING)
    for number, (event, slots) in enumerate(_events(frame)):
        formulas = FormulaCompiler(frame)
        match event.trigger:
            case At(times):
                for position, formula in enumerate(times):
                    time = formulas.value(formula)
                    _require(frame, ~maths.is_nan(time), number, time)
                    frame[slots.memory + position] = select(time >= now, time, math.inf)
            case Every() as every:
                period, start, last = _series_of_times(frame, every)
                _require(frame, maths.is_finite(start) & ~maths.is_nan(last), number, start + last)
                span = maths.minimum(last, frame[END]) - maths.maximum(start, now)
                sound = maths.is_finite(period) & (period > 0.0) & (span <= period * MOST_FIRINGS)
                _require(frame, sound, number, period)
                skipped = maths.ceil((now - start) / period * (1 - _ROUNDING))
                _set_timer(frame, every, slots, maths.maximum(skipped, 0.0))


def advance_timers(frame: Frame, fire: bool = True) -> None:
    """Move the timers that are due on to their next times, and with `fire` mark their events as pending."""
    now = frame[TIME] * (1 + _ROUNDING)
    for event, slots in _events(frame):
        for timer in _timers(frame, event, slots):
            with frame.fn.when(frame[timer] <= now):
                if fire:
                    frame[slots.pending] = frame[slots.pending] + 1.0
                frame[timer] = math.inf
                if isinstance(event.trigger, Every):
                    _set_timer(frame, event.trigger, slots, frame[slots.memory + 1] + 1.0)


def load_segments(frame: Frame) -> None:
    """Bring each series forward to the segment that holds the present time."""
    program, layout = frame.program, frame.program.layout
    for number, (series, (cursor, pool)) in enumerate(zip(program.series, layout.series, strict=True)):
        with frame.fn.loop() as loop:
            loop.exit_if(~(_segment_start(frame, number, 1) <= frame[TIME]))
            frame[cursor] = frame[cursor] + 1.0
        start, *powers = segment_names(number, series)
        frame[layout.slots[start]] = _segment_start(frame, number, 0)
        first, members = frame[cursor].to_int() * segment_size(series) + (pool + 1), series.coefficients[0, 0].size
        for power, name in enumerate(powers):
            for member in frame.each(members):
                frame[layout.slots[name] + member] = frame.data[first + member + power * members]


def reset_switch_times(frame: Frame) -> None:
    """Forget when switches were due, as a parameter has changed."""
    for clock, first in frame.program.switch_time_slots.items():
        for member in frame.each(frame.program.system.size(clock.domain)):
            frame[first + member] = 0.0


def set_stop(frame: Frame) -> None:
    """Set BREAKPOINT, STOP and ROWS_BEFORE for the run at TIME."""
    fn, program = frame.fn, frame.program
    now, end = frame[TIME], frame[END]
    data_point = fn.value(math.inf)
    for number in range(len(program.series)):
        data_point = maths.minimum(data_point, _segment_start(frame, number, 1))
    stop = fn.variable(data_point)
    for clock, first in program.switch_time_slots.items():
        # A switch that reads data can be foreseen only as far as the next data point.
        limit = data_point if program.reads(clock.level) & Reads.DATA else fn.value(math.inf)
        with FormulaCompiler(frame).members(clock.domain) as at:
            switch_time = first + frame.offset(clock.domain, at)
            with fn.when((frame[switch_time] <= now) & (now < end)):
                frame[switch_time] = maths.minimum(_next_switch(frame, clock, at, maths.minimum(limit, end)), limit)
            stop.value = maths.minimum(stop.value, frame[switch_time])
    due = fn.variable(math.inf)
    for event, slots in _events(frame):
        for timer in _timers(frame, event, slots):
            due.value = maths.minimum(due.value, frame[timer])
    frame[BREAKPOINT] = maths.minimum(stop.value, due.value)
    frame[STOP] = maths.minimum(frame[BREAKPOINT], end)
    frame[ROWS_BEFORE] = maths.minimum(frame[STOP], due.value * (1 - _ROUNDING))


def ends_at_breakpoint(frame: Frame) -> Value:
    """Whether a longer run would also stop at END. Ask before the run arrives there."""
    return frame[BREAKPOINT] <= frame[END] * (1 + _ROUNDING)


def next_breakpoint(frame: Frame, last: Value) -> Value:
    """BREAKPOINT as a run that went on until `last`, which may be after END, would have it."""
    found = frame.fn.variable(frame[BREAKPOINT])
    for clock in frame.program.switch_time_slots:
        unsearched = (found.value > frame[END]) & (last > frame[END])
        with frame.fn.when(unsearched), FormulaCompiler(frame).members(clock.domain) as at:
            change = _next_switch(frame, clock, at, maths.minimum(found.value, last))
            found.value = maths.minimum(found.value, change)
    return found.value


def _next_switch(frame: Frame, clock: Switch, at: Positions, last: Value) -> Value:
    """The first time after TIME and up to `last` at which a member of a clock changes, or infinity."""
    end = frame[END]
    return first_change(frame, clock, at, Enclosure, (frame[TIME], last), (end * _FINEST, end * _COARSEST))


def _events(frame: Frame) -> list[tuple[Event, EventSlots]]:
    return list(zip(frame.program.system.events, frame.program.layout.events, strict=True))


def _timers(frame: Frame, event: Event, slots: EventSlots) -> Iterator[Operand]:
    count = len(event.trigger.times) if isinstance(event.trigger, At) else isinstance(event.trigger, Every)
    return (slots.memory + timer for timer in frame.each(count))


def _segment_start(frame: Frame, number: int, ahead: int) -> Value:
    """Return the time at which a series enters its present segment, or the one that is `ahead` after it."""
    series, (cursor, pool) = frame.program.series[number], frame.program.layout.series[number]
    start = frame.data[(frame[cursor].to_int() + ahead) * segment_size(series) + pool]
    if series.lag == ZERO:
        return start
    lag = FormulaCompiler(frame).value(series.lag)
    # A lag that is not finite would keep the search for a segment from ending.
    return start + select(maths.is_finite(lag), lag, math.inf)


def _series_of_times(frame: Frame, every: Every) -> tuple[Value, Value, Value]:
    formulas = FormulaCompiler(frame)
    last = frame.fn.value(math.inf) if every.end is None else formulas.value(every.end)
    return formulas.value(every.period), formulas.value(every.start), last


def _set_timer(frame: Frame, every: Every, slots: EventSlots, count: Value) -> None:
    period, start, last = _series_of_times(frame, every)
    # Multiplying keeps rounding from building up over many firings.
    time = maths.maximum(start + count * period, 0.0)
    frame[slots.memory] = select(time * (1 - _ROUNDING) <= last, time, math.inf)
    frame[slots.memory + 1] = count


def _require(frame: Frame, sound: Value, event: int, amount: Value) -> None:
    with frame.fn.when(~sound):
        frame[FAULT_SOURCE], frame[AMOUNT] = event, amount
        frame.fn.ret(Status.BAD_TIMING)

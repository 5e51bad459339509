"""Code that works out the next time at which a run must stop: an event, a data point or a switch."""

from __future__ import annotations

import math
from collections.abc import Iterator

from compartc._model.system import At, Event, Every
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.formulas import Formulas
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.search import first_change
from compartc._native.llvm import maths
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.lowering.counters import segment_names
from compartc._native.lowering.layout import (
    AMOUNT,
    CULPRIT,
    END,
    ROWS_BEFORE,
    SEGMENT,
    STOP,
    TIME,
    EventSlots,
    Status,
)
from compartc._native.lowering.reads import Reads

# Times that differ by less than this, relatively, are one time rounded two ways, as 3 * 0.1 and 0.3 are.
_ROUNDING = 2.0**-50
MOST_FIRINGS = 1e9
# The resolution of the search for a switch, as fractions of the whole run. It starts far below the spacing
# of doubles, so that an ordinary search ends before it can pass `t == 30`, which holds at just one.
_FINEST, _COARSEST = 1e-30, 1e-6


def set_timers(frame: Frame) -> None:
    """Work out when each timed event first fires, or return a fault."""
    for number, (event, slots) in enumerate(_events(frame)):
        formulas = Formulas(frame)
        match event.trigger:
            case At(times):
                for position, formula in enumerate(times):
                    time = formulas.value(formula)
                    _require(frame, ~maths.is_nan(time), number, time)
                    frame[slots.memory + position] = select(time >= 0.0, time, math.inf)
            case Every() as every:
                period, start, last = _series_of_times(frame, every)
                _require(frame, maths.is_finite(start) & ~maths.is_nan(last), number, start + last)
                span = maths.minimum(last, frame[END]) - maths.maximum(start, 0.0)
                sound = maths.is_finite(period) & (period > 0.0) & (span <= period * MOST_FIRINGS)
                _require(frame, sound, number, period)
                skipped = maths.ceil(-start / period * (1 - _ROUNDING))
                _set_timer(frame, every, slots, maths.maximum(skipped, 0.0))


def ring_timers(frame: Frame) -> None:
    """Mark the timed events that are due as pending, and set their next times."""
    now = frame[TIME] * (1 + _ROUNDING)
    for event, slots in _events(frame):
        for timer in _timers(frame, event, slots):
            with frame.fn.when(frame[timer] <= now):
                frame[slots.pending] = frame[slots.pending] + 1.0
                frame[timer] = math.inf
                if isinstance(event.trigger, Every):
                    _set_timer(frame, event.trigger, slots, frame[slots.memory + 1] + 1.0)


def load_segments(frame: Frame) -> None:
    """Bring each series forward to the segment that holds the present time."""
    layout = frame.program.layout
    for number, (cursor, pool) in enumerate(layout.series):
        with frame.fn.loop() as loop:
            loop.exit_if(~(_segment(frame, cursor, pool + SEGMENT) <= frame[TIME]))
            frame[cursor] = frame[cursor] + 1.0
        for part, name in enumerate(segment_names(number)):
            frame[layout.slots[name]] = _segment(frame, cursor, pool + part)


def reset_alarms(frame: Frame) -> None:
    """Forget when switches were due, as a parameter has changed."""
    for clock, first in frame.program.alarms.items():
        for member in frame.each(frame.program.system.size(clock.domain)):
            frame[first + member] = 0.0


def set_stop(frame: Frame) -> None:
    fn, program = frame.fn, frame.program
    now, end = frame[TIME], frame[END]
    data_point = end
    for cursor, pool in program.layout.series:
        data_point = maths.minimum(data_point, _segment(frame, cursor, pool + SEGMENT))
    stop = fn.variable(data_point)
    for clock, first in program.alarms.items():
        limit = data_point if program.reads(clock.level) & Reads.DATA else end
        with Formulas(frame).members(clock.domain) as at:
            alarm = first + frame.offset(clock.domain, at)
            with fn.when((frame[alarm] <= now) & (now < end)):
                change = first_change(frame, clock, at, Enclosure, (now, limit), (end * _FINEST, end * _COARSEST))
                frame[alarm] = maths.minimum(change, limit)
            stop.value = maths.minimum(stop.value, frame[alarm])
    due = fn.variable(math.inf)
    for event, slots in _events(frame):
        for timer in _timers(frame, event, slots):
            due.value = maths.minimum(due.value, frame[timer])
    frame[STOP] = maths.minimum(stop.value, due.value)
    frame[ROWS_BEFORE] = maths.minimum(stop.value, due.value * (1 - _ROUNDING))


def _events(frame: Frame) -> list[tuple[Event, EventSlots]]:
    return list(zip(frame.program.system.events, frame.program.layout.events, strict=True))


def _timers(frame: Frame, event: Event, slots: EventSlots) -> Iterator[Operand]:
    count = len(event.trigger.times) if isinstance(event.trigger, At) else isinstance(event.trigger, Every)
    return (slots.memory + timer for timer in frame.each(count))


def _segment(frame: Frame, cursor: int, offset: int) -> Value:
    return frame.data[frame[cursor].to_int() * SEGMENT + offset]


def _series_of_times(frame: Frame, every: Every) -> tuple[Value, Value, Value]:
    formulas = Formulas(frame)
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
        frame[CULPRIT], frame[AMOUNT] = event, amount
        frame.fn.ret(Status.BAD_TIMING)

"""Gillespie's direct method for small models, with one run in each vector lane.

Every step computes all rates and picks a flow by comparisons alone, so lanes never branch apart. A step that
any lane cannot simply take is left untaken by all; that lane is attended to, and the step is tried again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from itertools import accumulate
from operator import add
from typing import NamedTuple

from compartc._native.code.batch import has_status, is_busy
from compartc._native.code.events import alert
from compartc._native.code.frame import Frame, routine
from compartc._native.code.intervals import Interval, point
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Variable
from compartc._native.llvm.values import ADDRESS, INT, REAL, Operand, Value, select
from compartc._native.lowering.layout import STATUS, TIME, Status
from compartc._native.lowering.program import Program
from compartc._native.random import streams
from compartc._native.stochastic.cells import Cells
from compartc._native.stochastic.course import HUGE_RATE, Course, split
from compartc._native.stochastic.drift import Drift
from compartc._native.stochastic.runs import stream
from compartc._native.stochastic.slots import ExactSlots
from compartc._native.stochastic.unrolled import Pace, Unrolled

# No sound total rate gives a gap as short as this, and one that is negative or NaN fails to exceed it.
_SHORTEST_GAP = 1e-20 / HUGE_RATE
# Why a lane needs attention, the most urgent last.
_FREE, _OBSTACLE, _TROUBLE, _ALERT = 0.0, 1.0, 2.0, 3.0
# What attending to a lane costs, in steps.
_ATTENTION = 32


class _Totals(NamedTuple):
    # The running sums of the certain parts of rates.
    certain: list[Value]
    doubt: Value | None
    # The lowest of the rates that could be negative, at their highest.
    lowest: Value | None

    @property
    def total(self) -> Value:
        return self.certain[-1] if self.doubt is None else self.certain[-1] + self.doubt


class DirectMethod(Course):
    def __init__(self, module: Module, program: Program, drift: Drift, lanes: int) -> None:
        super().__init__(module, program, slots := ExactSlots(program), drift, lanes)
        self.unrolled = Unrolled(program, drift)
        self.cells = Cells(self.unrolled, slots)
        # What the step that was left untaken found.
        self.cause, self.total, self.certain = slots.reserve(), slots.reserve(), slots.reserve()
        self._write_kernel(module, lanes)

    def allowance(self, frame: Frame) -> Value:
        return frame.fn.value(4.0)

    def settle(self, frame: Frame) -> None:
        self.cells.store_steady(frame, frame[TIME])

    def sample(self, frame: Frame, time: Value) -> Value:
        return frame.call(self._sample, time)

    def bound(self, frame: Frame, first: Value, last: Value) -> Value:
        self.cells.store_forcings(frame, first, last)
        doubt = self._totals(frame, self.cells.rates_in_window(frame, {})).doubt
        return frame.fn.value(0.0 if doubt is None else doubt)

    @cached_property
    def _sample(self) -> Function:
        frame, (time,) = self.new(REAL, result=REAL)
        frame.fn.ret(select(self._are_sound(frame, self.cells.rates_at(frame, time)), 0.0, math.inf))
        return frame.fn

    def _are_sound(self, frame: Frame, rates: Sequence[Value]) -> Value:
        totals = self._totals(frame, list(map(point, rates)))
        sound = (totals.total >= 0.0) & (totals.total < HUGE_RATE)
        return sound if totals.lowest is None else sound & (totals.lowest >= frame[self.slots.least_rate])

    def _totals(self, frame: Frame, rates: Sequence[Interval]) -> _Totals:
        certain, doubts, risky = [], [], []
        for rate, transition in zip(rates, self.unrolled.transitions, strict=True):
            safe = self.unrolled.never_negative(transition.rate)
            risky += [] if safe else [rate.high]
            if len(rate.ends) == 1:
                # NaN and infinity of either sign must reach the total or the lowest.
                certain.append(rate.low if safe else maths.maximum(0.0, rate.low))
            else:
                sure, doubt = split(rate)
                certain.append(sure)
                doubts.append(doubt)
        sums = list(accumulate(certain or [frame.fn.value(0.0)], add))
        return _Totals(sums, reduce(add, doubts) if doubts else None, reduce(maths.minimum, risky) if risky else None)

    def _write_kernel(self, module: Module, lanes: int) -> None:
        frame, (job, budget) = routine(module, self.program, ADDRESS, INT, lanes=lanes, name="simulate")
        fn, spent, race = frame.fn, frame.fn.variable(0), self._race(module, lanes)
        with fn.each_lane(has_status(frame, Status.IDLE)) as lane:
            frame.lane(lane).call(self.restart, job)
        with fn.loop() as loop:
            loop.exit_if(~is_busy(frame) | (spent.value >= budget))
            steps = frame.call(race, budget - spent.value)
            spent.value += steps + 1
            with fn.each_lane(frame[self.cause].ne(_FREE)) as lane:
                frame.lane(lane).call(self._attend, job)
                spent.value += _ATTENTION
        self.check_pace(frame)

    def _race(self, module: Module, lanes: int) -> Function:
        """(most) -> steps taken before a lane was blocked. With no calls in it, the state stays in registers."""
        frame, (most,) = routine(module, self.program, INT, result=INT, lanes=lanes)
        fn, slots, transitions = frame.fn, self.slots, self.unrolled.transitions
        going = has_status(frame, Status.GOING)
        state = {slot: fn.variable(frame[slot]) for t in transitions for slot in t.changes}
        held = {slot: fn.variable(frame[slot]) for slot in (TIME, *slots.draws)}
        time, *draws = held.values()
        words, steps = [fn.variable(word) for word in stream(frame, slots).words], fn.variable(0)
        with fn.loop() as loop:
            counts = {slot: count.value for slot, count in state.items()}
            totals = self._totals(frame, self.cells.rates_in_window(frame, counts))
            total = totals.total.spread(frame.lanes)
            # A sum of rates that were not shown to be positive may be -0.
            total = total if totals.lowest is None else maths.absolute(total)
            drawn = streams.Draws(*(variable.value for variable in draws))
            gap, target = drawn.wait / total, drawn.pick * total
            sound, arrival = gap > _SHORTEST_GAP, time.value + gap
            if totals.lowest is not None:
                sound &= totals.lowest >= frame[slots.least_rate]
            free = sound & (arrival <= frame[slots.horizon])
            if totals.doubt is not None:
                free &= target < totals.certain[-1]
            alerted = self._alerted(frame, {TIME: time, **state})
            blocked = going & ~(free if alerted is None else free & ~alerted)
            loop.exit_if(blocked.any() | (steps.value >= most))
            for slot, change in _chosen([t.changes for t in transitions], totals.certain, target).items():
                state[slot].value = counts[slot] + change
            time.value, steps.value = arrival, steps.value + 1
            before = [word.value for word in words]
            after = [*drawn.following(streams.output(before)), *streams.successor(before)]
            for variable, value in zip((*draws, *words), after, strict=True):
                variable.value = value
        for slot, variable in (state | held).items():
            frame[slot] = variable.value
        stream(frame, slots).words = [word.value for word in words]
        cause = select(sound, _OBSTACLE, _TROUBLE)
        frame[self.cause] = select(blocked, cause if alerted is None else select(alerted, _ALERT, cause), _FREE)
        frame[self.total], frame[self.certain] = total, totals.certain[-1]
        frame[slots.steps] += (steps.value + 1).to_real()
        fn.ret(steps.value)
        return fn

    def _alerted(self, frame: Frame, held: Mapping[int, Variable]) -> Value | None:
        if not self.program.conditions:
            return None
        for slot, variable in held.items():
            frame[slot] = variable.value
        return alert(frame)

    @cached_property
    def _attend(self) -> Function:
        frame, (job,) = self.new(ADDRESS)
        fn, total = frame.fn, frame[self.total]
        with fn.when(frame[self.cause].ne(_OBSTACLE), rarely=True):
            with fn.when(frame[self.cause].eq(_ALERT)):
                frame.call(self.restart, job)
                fn.ret()
            frame.call(self.review)
            fn.ret()
        reached = frame.call(self.approach, job, total)
        if self.drift.in_rates:
            excess = frame[self.slots.pick] * total - frame[self.certain]
            with fn.when(reached & (excess >= 0.0)):
                self._try_candidate(frame, total, excess)
        return fn

    def _try_candidate(self, frame: Frame, total: Value, excess: Value) -> None:
        """The pick fell `excess` into the doubt. Fire the flow whose true rate covers that, if one does."""
        fn, slots, transitions = frame.fn, self.slots, self.unrolled.transitions
        frame[TIME] = now = frame[TIME] + frame[slots.wait] / total
        bounds, rates = self.cells.rates_in_window(frame, {}), self.cells.rates_at(frame, now)
        with fn.when(~self._are_sound(frame, rates), rarely=True):
            frame[STATUS] = Status.BAD_RATE
            fn.ret()
        drifting = [i for i, t in enumerate(transitions) if self.unrolled.pace(t.rate) & Pace.DRIFTS]
        extras = (maths.maximum(rates[i] - split(bounds[i])[0], 0.0) for i in drifting)
        outcomes = [*(transitions[i].changes for i in drifting), {}]
        for slot, change in _chosen(outcomes, list(accumulate(extras, add)), excess).items():
            frame[slot] = frame[slot] + change
        self.draw(frame)
        # The state may have grown since the window was sized.
        expected = (total - frame[self.certain]) * frame[slots.width]
        with fn.when(expected > 2 * self.allowance(frame)):
            frame.call(self.open_window)


def _chosen(outcomes: Sequence[Mapping[int, float]], sums: Sequence[Value], target: Value) -> dict[int, Operand]:
    """The changes of the first outcome whose running sum is above `target`, or else of the last."""
    within = [target < running for running in sums[: len(outcomes) - 1]]
    found: dict[int, Operand] = {}
    for slot in dict.fromkeys(slot for changes in outcomes for slot in changes):
        steps = [changes.get(slot, 0.0) for changes in outcomes]
        found[slot] = steps[-1]
        for i in reversed(range(len(within))):
            if steps[i] != steps[i + 1]:
                found[slot] = select(within[i], steps[i], found[slot])
    return found

"""Gillespie's direct method for small models, with one run in each vector lane.

Every step computes all rates and picks a flow by comparisons alone, so lanes never branch apart. A step that
any lane cannot simply take is left untaken by all; that lane is attended to, and the step is tried again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from operator import add

from compartc._native.codegen.batch import has_status, is_busy
from compartc._native.codegen.events import alert
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import STATUS, TIME, Status
from compartc._native.lowering.program import Program
from compartc._native.random import streams
from compartc._native.solvers.stochastic.cells import Cells
from compartc._native.solvers.stochastic.course import Course, split
from compartc._native.solvers.stochastic.drift import Drift
from compartc._native.solvers.stochastic.runs import stream
from compartc._native.solvers.stochastic.slots import ExactSlots
from compartc._native.solvers.stochastic.speculative import BLOCK, take_blocks
from compartc._native.solvers.stochastic.steps import Stepper, chosen
from compartc._native.solvers.stochastic.unrolled import Pace, Unrolled

# Why a lane needs attention, the most urgent last.
_FREE, _OBSTACLE, _TROUBLE, _ALERT = 0.0, 1.0, 2.0, 3.0
# What attending to a lane costs, in steps.
_ATTENTION = 32


class DirectMethod(Course):
    """With one lane, steps are taken in blocks, which do not look at conditions."""

    def __init__(self, module: Module, program: Program, drift: Drift, lanes: int) -> None:
        super().__init__(module, program, slots := ExactSlots(program), drift, lanes)
        self.unrolled = Unrolled(program, drift)
        self.cells = Cells(self.unrolled, slots)
        self.stepper = Stepper(self.cells, slots)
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
        doubt = self.stepper.totals(frame, self.cells.rates_in_window(frame, {})).doubt
        return frame.fn.value(0.0 if doubt is None else doubt)

    def restore_bounds(self, frame: Frame, job: Pointer, first: Value, last: Value) -> None:
        self.settle(frame)
        self.cells.store_forcings(frame, first, last)

    @cached_property
    def _sample(self) -> Function:
        frame, (time,) = self.new(REAL, result=REAL)
        frame.fn.ret(select(self.stepper.are_sound(frame, self.cells.rates_at(frame, time)), 0.0, math.inf))
        return frame.fn

    def _write_kernel(self, module: Module, lanes: int) -> None:
        frame, (job, budget) = routine(module, self.program, ADDRESS, INT, lanes=lanes, name="simulate")
        fn, spent, race = frame.fn, frame.fn.variable(0), self._race(module, lanes)
        with fn.each_lane(has_status(frame, Status.IDLE)) as lane:
            frame.lane(lane).call(self.restart, job)
        with fn.loop() as loop:
            loop.exit_if(~is_busy(frame) | (spent.value >= budget))
            most = budget - spent.value
            if lanes == 1:
                spent.value += frame.call(self._sprint, most)
            spent.value += frame.call(race, BLOCK if lanes == 1 else most) + 1
            with fn.each_lane(frame[self.cause].ne(_FREE)) as lane:
                frame.lane(lane).call(self._attend, job)
                spent.value += _ATTENTION
        self.check_pace(frame)

    def _race(self, module: Module, lanes: int) -> Function:
        """(most) -> steps taken before a lane was blocked. With no calls in it, the state stays in registers."""
        frame, (most,) = routine(module, self.program, INT, result=INT, lanes=lanes)
        fn, slots, going = frame.fn, self.slots, has_status(frame, Status.GOING)
        state = {slot: fn.variable(frame[slot]) for slot in self.stepper.moving}
        held = {slot: fn.variable(frame[slot]) for slot in (TIME, *slots.draws)}
        time, *draws = held.values()
        words, steps = [fn.variable(word) for word in stream(frame, slots).words], fn.variable(0)
        with fn.loop() as loop:
            drawn = streams.Draws(*(variable.value for variable in draws))
            step = self.stepper.step(frame, {slot: count.value for slot, count in state.items()}, drawn)
            arrival = time.value + step.gap
            free = step.fires & (arrival <= frame[slots.horizon])
            alerted = self._alerted(frame, {TIME: time, **state})
            blocked = going & ~(free if alerted is None else free & ~alerted)
            loop.exit_if(blocked.any() | (steps.value >= most))
            for slot, change in step.changes.items():
                state[slot].value += change
            time.value, steps.value = arrival, steps.value + 1
            before = [word.value for word in words]
            after = [*drawn.following(streams.output(before)), *streams.successor(before)]
            for variable, value in zip((*draws, *words), after, strict=True):
                variable.value = value
        for slot, variable in (state | held).items():
            frame[slot] = variable.value
        stream(frame, slots).words = [word.value for word in words]
        cause = select(step.sound, _OBSTACLE, _TROUBLE)
        frame[self.cause] = select(blocked, cause if alerted is None else select(alerted, _ALERT, cause), _FREE)
        frame[self.total], frame[self.certain] = step.total, step.certain
        frame[slots.steps] += (steps.value + 1).to_real()
        fn.ret(steps.value)
        return fn

    @cached_property
    def _sprint(self) -> Function:
        """(most) -> steps taken in whole blocks, where a few are likely to fit before the horizon."""
        frame, (most,) = self.new(INT, result=INT)
        with frame.fn.when(~(frame[self.total] * (frame[self.slots.horizon] - frame[TIME]) > 2.0 * BLOCK)):
            frame.fn.ret(0)
        steps = take_blocks(frame, self.slots, self.stepper, most)
        frame[self.slots.steps] += steps.to_real()
        frame.fn.ret(steps)
        return frame.fn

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
        with fn.when(~self.stepper.are_sound(frame, rates), rarely=True):
            frame[STATUS] = Status.BAD_RATE
            fn.ret()
        drifting = [i for i, t in enumerate(transitions) if self.unrolled.pace(t.rate) & Pace.DRIFTS]
        extras = (maths.maximum(rates[i] - split(bounds[i])[0], 0.0) for i in drifting)
        outcomes = [*(transitions[i].changes for i in drifting), {}]
        for slot, change in chosen(outcomes, list(accumulate(extras, add)), excess).items():
            frame[slot] = frame[slot] + change
        self.draw(frame)
        # The state may have grown since the window was sized.
        expected = (total - frame[self.certain]) * frame[slots.width]
        with fn.when(expected > 2 * self.allowance(frame)):
            frame.call(self.open_window)

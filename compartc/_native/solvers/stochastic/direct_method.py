"""Gillespie's direct method for small models, with one run in each vector lane.

Every step computes all rates and picks a reaction by comparisons alone, so the lanes never branch apart. If any
lane is blocked, because a row, a breakpoint or an uncertain candidate comes first, no lane takes the step. The
blocked lane is handled by scalar code, and then the step is tried again.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from itertools import accumulate
from operator import add

from compartc._native.codegen.batch import has_status, is_busy
from compartc._native.codegen.events import triggers_changed
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import STATUS, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.random import streams
from compartc._native.solvers.stochastic.direct_step import DirectStep, select_changes
from compartc._native.solvers.stochastic.exact_method import ExactMethod, split_rate
from compartc._native.solvers.stochastic.rate_code import RateCode
from compartc._native.solvers.stochastic.runs import stream
from compartc._native.solvers.stochastic.slots import ExactSlots
from compartc._native.solvers.stochastic.speculative import BLOCK, take_blocks
from compartc._native.solvers.stochastic.time_dependence import TimeDependence
from compartc._native.solvers.stochastic.unrolled_rates import UnrolledRates, Variability

# Why a lane is blocked, with the most urgent cause last. `_NEEDS_CHECK` means that the candidate is past the
# horizon, or is uncertain.
_NOT_BLOCKED, _NEEDS_CHECK, _INVALID_RATE, _CONDITION_CHANGED = 0.0, 1.0, 2.0, 3.0
# The cost of handling a blocked lane, in steps.
_HANDLING_COST = 32


class DirectMethod(ExactMethod):
    """Generates the kernel. With one lane it takes steps in speculative blocks, which do not test conditions."""

    def __init__(self, module: Module, program: LoweredModel, time_dependence: TimeDependence, lanes: int) -> None:
        super().__init__(module, program, slots := ExactSlots(program), time_dependence, lanes)
        self.unrolled = UnrolledRates(program, time_dependence)
        self.code = RateCode(self.unrolled, slots)
        self.stepper = DirectStep(self.code, slots)
        # What the step that was not taken found: why it was blocked, the total rate, and the certain part of that.
        self.cause, self.total, self.certain = slots.reserve(), slots.reserve(), slots.reserve()
        self._write_kernel(module, lanes)

    def candidate_budget(self, frame: Frame) -> Value:
        return frame.fn.value(4.0)

    def recompute(self, frame: Frame) -> None:
        self.code.store_constants(frame, frame[TIME])

    def uncertainty_at(self, frame: Frame, time: Value) -> Value:
        return frame.call(self._uncertainty_at, time)

    def bound_rates(self, frame: Frame, first: Value, last: Value) -> Value:
        self.code.store_forcings(frame, first, last)
        uncertain = self.stepper.totals(frame, self.code.rates_in_window(frame, {})).uncertain
        return frame.fn.value(0.0 if uncertain is None else uncertain)

    def restore_bounds(self, frame: Frame, job: Pointer, first: Value, last: Value) -> None:
        self.recompute(frame)
        self.code.store_forcings(frame, first, last)

    @cached_property
    def _uncertainty_at(self) -> Function:
        """A function (time) that gives 0 if all rates are valid then, and otherwise infinity."""
        frame, (time,) = self.new(REAL, result=REAL)
        frame.fn.ret(select(self.stepper.are_valid(frame, self.code.rates_at(frame, time)), 0.0, math.inf))
        return frame.fn

    def _write_kernel(self, module: Module, lanes: int) -> None:
        frame, (job, budget) = routine(module, self.program, ADDRESS, INT, lanes=lanes, name="simulate")
        fn, spent, step_loop = frame.fn, frame.fn.variable(0), self._step_loop(module, lanes)
        with fn.each_lane(has_status(frame, Status.IDLE)) as lane:
            frame.lane(lane).call(self.restart, job)
        with fn.loop() as loop:
            loop.exit_if(~is_busy(frame) | (spent.value >= budget))
            most = budget - spent.value
            if lanes == 1:
                spent.value += frame.call(self._speculate, most)
            spent.value += frame.call(step_loop, BLOCK if lanes == 1 else most) + 1
            with fn.each_lane(frame[self.cause].ne(_NOT_BLOCKED)) as lane:
                frame.lane(lane).call(self._handle_blocked_lane, job)
                spent.value += _HANDLING_COST
        self.check_runaway(frame)

    def _step_loop(self, module: Module, lanes: int) -> Function:
        """A function (most steps) that takes steps in all lanes until one is blocked, and gives their number.

        It makes no calls, so that the state stays in registers.
        """
        frame, (most,) = routine(module, self.program, INT, result=INT, lanes=lanes)
        fn, slots, going = frame.fn, self.slots, has_status(frame, Status.GOING)
        state = {slot: fn.variable(frame[slot]) for slot in self.stepper.varying}
        variables = {slot: fn.variable(frame[slot]) for slot in (TIME, *slots.draws)}
        time, *draws = variables.values()
        words, steps = [fn.variable(word) for word in stream(frame, slots).words], fn.variable(0)
        with fn.loop() as loop:
            drawn = streams.Draws(*(variable.value for variable in draws))
            step = self.stepper.step(frame, {slot: count.value for slot, count in state.items()}, drawn)
            arrival = time.value + step.gap
            free = step.fires & (arrival <= frame[slots.horizon])
            condition_changed = self._condition_changed(frame, {TIME: time, **state})
            blocked = going & ~(free if condition_changed is None else free & ~condition_changed)
            loop.exit_if(blocked.any() | (steps.value >= most))
            for slot, change in step.changes.items():
                state[slot].value += change
            time.value, steps.value = arrival, steps.value + 1
            before = [word.value for word in words]
            after = [*drawn.following(streams.output(before)), *streams.successor(before)]
            for variable, value in zip((*draws, *words), after, strict=True):
                variable.value = value
        for slot, variable in (state | variables).items():
            frame[slot] = variable.value
        stream(frame, slots).words = [word.value for word in words]
        cause = select(step.valid, _NEEDS_CHECK, _INVALID_RATE)
        frame[self.cause] = select(
            blocked,
            cause if condition_changed is None else select(condition_changed, _CONDITION_CHANGED, cause),
            _NOT_BLOCKED,
        )
        frame[self.total], frame[self.certain] = step.total, step.certain
        frame[slots.steps] += (steps.value + 1).to_real()
        fn.ret(steps.value)
        return fn

    @cached_property
    def _speculate(self) -> Function:
        """A function (most steps) that takes whole blocks of steps if a few are likely to fit before the horizon."""
        frame, (most,) = self.new(INT, result=INT)
        with frame.fn.when(~(frame[self.total] * (frame[self.slots.horizon] - frame[TIME]) > 2.0 * BLOCK)):
            frame.fn.ret(0)
        steps = take_blocks(frame, self.slots, self.stepper, most)
        frame[self.slots.steps] += steps.to_real()
        frame.fn.ret(steps)
        return frame.fn

    def _condition_changed(self, frame: Frame, variables: Mapping[int, Variable]) -> Value | None:
        """In each lane, whether a condition has changed, or None if the model has no conditions."""
        if not self.program.conditions:
            return None
        for slot, variable in variables.items():
            frame[slot] = variable.value
        return triggers_changed(frame)

    @cached_property
    def _handle_blocked_lane(self) -> Function:
        """A function (job) that deals with whatever kept a lane from taking its step."""
        frame, (job,) = self.new(ADDRESS)
        fn, total = frame.fn, frame[self.total]
        with fn.when(frame[self.cause].ne(_NEEDS_CHECK), rarely=True):
            with fn.when(frame[self.cause].eq(_CONDITION_CHANGED)):
                frame.call(self.restart, job)
                fn.ret()
            frame.call(self.check_rates)
            fn.ret()
        reached = frame.call(self.advance_to_candidate, job, total)
        if self.time_dependence.in_rates:
            excess = frame[self.slots.pick] * total - frame[self.certain]
            with fn.when(reached & (excess >= 0.0)):
                self._try_candidate(frame, total, excess)
        return fn

    def _try_candidate(self, frame: Frame, total: Value, excess: Value) -> None:
        """Decide a candidate whose pick fell `excess` into the uncertain parts of the rates.

        The reaction whose true rate covers that point fires, if there is one.
        """
        fn, slots, reactions = frame.fn, self.slots, self.unrolled.reactions
        frame[TIME] = now = frame[TIME] + frame[slots.wait] / total
        bounds, rates = self.code.rates_in_window(frame, {}), self.code.rates_at(frame, now)
        with fn.when(~self.stepper.are_valid(frame, rates), rarely=True):
            frame[STATUS] = Status.BAD_RATE
            fn.ret()
        time_dependent = [i for i, t in enumerate(reactions) if self.unrolled.variability(t.rate) & Variability.TIME]
        extras = (maths.maximum(rates[i] - split_rate(bounds[i])[0], 0.0) for i in time_dependent)
        outcomes = [*(reactions[i].changes for i in time_dependent), {}]
        for slot, change in select_changes(outcomes, list(accumulate(extras, add)), excess).items():
            frame[slot] = frame[slot] + change
        self.draw(frame)
        # The state may have grown since the window was sized.
        expected = (total - frame[self.certain]) * frame[slots.width]
        with fn.when(expected > 2 * self.candidate_budget(frame)):
            frame.call(self.open_window)

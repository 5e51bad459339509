"""Code for what happens in one lane after a step, whichever method took it: crossings, rows and stops."""

from __future__ import annotations

import math
from functools import cached_property

from compartc._native.codegen.batch import Batch, has_status
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.events import triggers_changed
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.routines import Routines
from compartc._native.codegen.search import first_change
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, Value, select
from compartc._native.lowering.layout import END, FAULT_SOURCE, ROWS_BEFORE, STATUS, STOP, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.shares import has_share_checks
from compartc._native.solvers.ode import negatives, troughs
from compartc._native.solvers.ode.interpolant import Interpolant
from compartc._native.solvers.ode.slots import CHATTERING, Slots

# The first step, and the fixed step along a switch, as fractions of the time at which the run ends.
_FIRST_STEP, SLIDING_STEP = 1e-5, 1e-6
# Rates chatter when they switch this often, beyond once for each member, within as many sliding steps.
_CHATTERING_SWITCHES = 32
# The resolution of the search for a crossing, as fractions of the step.
_FINEST, _COARSEST = 1e-16, 1 / 64
# The largest state whose interpolant is held in registers while rows are written.
_MOST_IN_REGISTERS = 32


class StepHandler:
    """Generates functions that work on one lane among `stride`."""

    def __init__(self, module: Module, program: LoweredModel, stride: int) -> None:
        self.program, self.slots = program, Slots(program)
        self.routines = Routines(module, program, stride)
        self.batch = Batch(self.routines, self._begin_run)

    @cached_property
    def restart(self) -> Function:
        """A function (job) that resumes the lane at TIME, or starts its next run, and prepares the next step."""
        frame, (job,) = self.routines.new(ADDRESS)
        slots = self.slots
        # `troughs` compares the state before the events with the state after them.
        for i in frame.each(slots.n if slots.trough_count else 0):
            frame[slots.y + i] = frame[slots.state + i]
        frame.call(self.batch.resume, job)
        troughs.forget_if_reseeded(frame, slots, Pointer(job, INT))
        for i in frame.each(slots.n):
            frame[slots.y + i] = frame[slots.state + i]
        frame[slots.now], frame[slots.stale] = frame[TIME], 1.0
        frame[slots.attempts] = frame[slots.failures] = 0.0
        return frame.fn

    @cached_property
    def after_step(self) -> Function:
        """A function (job) that writes the rows in the last step, and restarts the lane at a stop or a crossing.

        A crossing is a change in a switch that depends on the state. The part of the step after it is discarded.
        """
        frame, (address,) = self.routines.new(ADDRESS)
        fn, job, slots = frame.fn, Pointer(address, INT), self.slots
        interpolant = Interpolant(frame, slots)
        crossing, guard = self._first_crossing(frame)
        reached = maths.minimum(crossing, frame[slots.now])
        before = maths.minimum(reached, frame[ROWS_BEFORE])
        if self._rows_are_small_states:
            self.batch.fill_rows(frame, job, before, interpolant.in_registers())
        else:
            self.batch.write_rows(frame, job, before, interpolant.load)
        going = has_status(frame, Status.GOING)
        with fn.when(frame[slots.maybe_negative] > 0.0, rarely=True):
            negatives.search_step(frame, slots, job, select(going, reached, frame[TIME]))
        if self.program.switches.guards:
            frame[slots.sliding] = maths.maximum(frame[slots.sliding] - 1.0, 0.0)
        must_restart = ~going | (crossing < math.inf) | (reached >= frame[STOP])
        if has_share_checks(self.program.system):
            must_restart |= self._triggers_changed(frame, interpolant, reached, ~must_restart)
        with fn.when(must_restart, rarely=True):
            with fn.when(going):
                frame[TIME] = reached
                interpolant.load(reached, may_be_end=True)
            frame.call(self.restart, job)
            self._check_chattering(frame, guard, reached)
        return fn

    @staticmethod
    def _triggers_changed(frame: Frame, interpolant: Interpolant, time: Value, wanted: Value) -> Value:
        """Return whether the condition of an event has changed by `time`, or false if the answer is not `wanted`."""
        changed = frame.fn.variable(False)
        with frame.fn.when(wanted):
            frame[TIME] = time
            interpolant.load(time, may_be_end=True)
            changed.value = triggers_changed(frame)
        return changed.value

    @property
    def _rows_are_small_states(self) -> bool:
        program = self.program
        plain = program.columns == program.system.compartments and program.stop_at_row is None
        return plain and 0 < program.row_width == self.slots.n <= _MOST_IN_REGISTERS

    def _begin_run(self, frame: Frame, job: Pointer) -> None:
        slots = self.slots
        for slot in range(slots.before, slots.y):
            frame[slot] = 0.0
        for i in frame.each(slots.trough_count):
            frame[slots.troughs + i] = 0.0
        negatives.reset_peaks(frame, slots)
        frame[slots.step], frame[slots.last_error] = frame[END] * _FIRST_STEP, 1e-4

    def _first_crossing(self, frame: Frame) -> tuple[Value, Value]:
        """Return the time of the first crossing, or infinity, and its guard's number if that is in a rate, or -1."""
        fn, slots = frame.fn, self.slots
        before, now = frame[slots.before], frame[slots.now]
        earliest, culprit, step = fn.variable(math.inf), fn.variable(-1.0), now - before
        sliding = frame[slots.sliding] > 0.0

        def bounds(lane: Frame, first: Value, last: Value) -> Enclosure:
            return Interpolant(lane, slots).enclosure(first, last)

        for number, (guard, owner) in enumerate(self.program.switches.guards.items()):
            ignored = sliding & fn.value(owner.is_rate and not owner.is_condition)
            with fn.when(~ignored), FormulaCompiler(frame).members(guard.domain) as at:
                span = before, maths.minimum(earliest.value, now)
                change = first_change(frame, guard, at, bounds, span, (step * _FINEST, step * _COARSEST))
                culprit.value = select(change < earliest.value, number if owner.is_rate else -1, culprit.value)
                earliest.value = maths.minimum(change, earliest.value)
        return earliest.value, culprit.value

    def _check_chattering(self, frame: Frame, guard: Value, time: Value) -> None:
        """Count a crossing of `guard` at `time`, and set the status CHATTERING if they come too quickly."""
        slots, system = self.slots, self.program.system
        members = sum(system.size(g.domain) for g, owner in self.program.switches.guards.items() if owner.is_rate)
        if not members:
            return
        # The lane may have gone on to another run.
        with frame.fn.when((guard >= 0.0) & has_status(frame, Status.GOING) & frame[TIME].eq(time)):
            frame[slots.switches] = count = frame[slots.switches] + 1.0
            with frame.fn.when(count > float(_CHATTERING_SWITCHES + members)):
                crowded = time - frame[slots.switches_since] < _CHATTERING_SWITCHES * SLIDING_STEP * frame[END]
                frame[STATUS], frame[FAULT_SOURCE] = select(crowded, CHATTERING, frame[STATUS]), guard
                frame[slots.switches], frame[slots.switches_since] = 0.0, time

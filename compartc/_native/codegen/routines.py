"""The functions that every method calls to start a run, stop it at an event and record it.

They are scalar, and work on one lane of a vector of frames. They are rarely the cost of a run, and so
they need no masks, and cannot differ between lane widths.
"""

from __future__ import annotations

from functools import cached_property

from compartc._model.expression import ZERO, Ref
from compartc._model.system import Compartment
from compartc._model.walk import event_formulas, own_subscripts
from compartc._native.codegen import events, schedule
from compartc._native.codegen.arithmetic import holds
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, VOID, Type, Value, select
from compartc._native.lowering.counters import cumulative_name, previous_cumulative_name
from compartc._native.lowering.layout import (
    AMOUNT,
    BURST,
    BURST_START,
    END,
    FAULT_SOURCE,
    PLACE,
    START,
    STOP,
    TIME,
    Status,
)
from compartc._native.lowering.program import LoweredModel

# Events are endless when this many fire, beyond one round of all their members, in next to no time.
_ENDLESS = 10_000


class Routines:
    """Call one as `lane.call(routines.arrive)`. Each is written when it is first asked for.

    `stride` is the number of lanes, and `uniform` draws from a run's random stream.
    """

    def __init__(
        self, module: Module, program: LoweredModel, stride: int, uniform: events.Uniform | None = None
    ) -> None:
        self.module, self.program, self.stride, self._uniform = module, program, stride, uniform

    def new(self, *parameters: Type, result: Type = VOID, name: str | None = None) -> tuple[Frame, list[Value]]:
        """A new function on one lane."""
        return routine(self.module, self.program, *parameters, result=result, stride=self.stride, name=name)

    @cached_property
    def initialise(self) -> Function:
        """(address of a row of inputs). Clears a frame, and copies in a run's parameters and initial state."""
        frame, (address,) = self.new(ADDRESS)
        layout, inputs = self.program.layout, Pointer(address, REAL)
        with frame.fn.range(0, layout.size) as slot:
            frame[slot] = 0.0
        with frame.fn.range(0, layout.inputs) as slot:
            frame[slot + END] = inputs[slot]
        events.arm_triggers(frame)
        return frame.fn

    @cached_property
    def prepare(self) -> Function:
        """(continued) -> status. Computes what follows from the parameters and TIME. `arrive` comes next.

        `continued` is not 0 if the run's state was loaded. The events at TIME have then fired already.
        """
        frame, (continued,) = self.new(INT, result=INT)
        frame.call(self._constants)
        schedule.load_segments(frame)
        schedule.set_timers(frame)
        with frame.fn.when(continued.ne(0)):
            schedule.advance_timers(frame, fire=False)
        frame.fn.ret(Status.GOING)
        return frame.fn

    @cached_property
    def arrive(self) -> Function:
        """() -> status. Fires what is due at TIME, tests the stopping condition and sets STOP.

        Call it when TIME reaches STOP, and when `events.alert` holds. It may change the state.
        """
        frame, _ = self.new(result=INT)
        frame[FAULT_SOURCE] = events.STOP_CONDITION
        schedule.load_segments(frame)
        schedule.advance_timers(frame)
        stopped = self._fire_pending(frame)
        self._check_progress(frame)
        with frame.fn.when(stopped):
            frame.fn.ret(Status.STOPPED)
        schedule.set_stop(frame)
        frame.fn.ret(Status.GOING)
        return frame.fn

    @cached_property
    def record(self) -> Function:
        """(time, address of a row) -> status. Writes the columns, from the frame's state."""
        frame, (time, address) = self.new(REAL, ADDRESS, result=INT)
        frame.fn.unaliased.add(4)
        program, formulas, row = self.program, FormulaCompiler(frame, time), Pointer(address, REAL)
        stop = program.stop_at_row or ZERO
        formulas.compute(program.lets(stop, *(Ref(column.name) for column in program.columns)))
        for number, column in enumerate(program.columns):
            with formulas.members(column.domain) as at:
                element = frame.offset(column.domain, at)
                row[element] = value = formulas.value(Ref(column.name, own_subscripts(column.domain)), at)
                if not isinstance(column, Compartment):
                    with frame.fn.when(~maths.is_finite(value), rarely=True):
                        frame[FAULT_SOURCE], frame[AMOUNT] = number, value
                        frame[PLACE] = frame.fn.value(element).to_real()
                        frame.fn.ret(Status.BAD_COLUMN)
            row += program.system.size(column.domain)
        stopped, slots = holds(formulas.value(stop)), program.layout.slots
        for flow in program.system.flows:
            if previous_cumulative_name(flow.name) in slots:
                for member in frame.each(program.system.size(flow.domain)):
                    frame[slots[previous_cumulative_name(flow.name)] + member] = frame[
                        slots[cumulative_name(flow.name)] + member
                    ]
        frame.fn.ret(select(stopped, Status.STOPPED.value, Status.GOING.value))
        return frame.fn

    @cached_property
    def _constants(self) -> Function:
        frame, _ = self.new()
        FormulaCompiler(frame).compute(self.program.constants)
        return frame.fn

    def _fire_pending(self, frame: Frame) -> Value:
        """Fire pending events one at a time, the first in the spec first. Gives whether the run stops."""
        fn, program = frame.fn, self.program
        roots = [formula for event in program.system.events for formula in event_formulas(event)]
        firings, stopped, held_on_arrival = fn.variable(0), fn.variable(False), fn.variable(False)
        with fn.loop() as loop:
            formulas = FormulaCompiler(frame)
            formulas.compute(program.lets(*roots, *program.conditions))
            events.note_triggers(formulas)
            stopped.value = events.stop_holds(formulas)
            # An event may undo the condition in the instant that it is met. Those at the start set the run up.
            arriving = firings.value.eq(0) & (frame[TIME] > frame[START])
            held_on_arrival.value = held_on_arrival.value | (stopped.value & arriving)
            with fn.when(firings.value > _ENDLESS + self._members):
                fn.ret(Status.ENDLESS)
            firings.value = firings.value + 1
            for number, event in enumerate(program.system.events):
                with FormulaCompiler(frame).members(event.domain) as at:
                    pending = program.layout.events[number].pending + frame.offset(event.domain, at)
                    with fn.when(frame[pending] > 0.0):
                        frame[pending], frame[FAULT_SOURCE] = frame[pending] - 1.0, number
                        events.fire(frame, number, at, self._uniform)
                        if events.sets_parameters(frame, event):
                            frame.call(self._constants)
                            schedule.reset_switch_times(frame)
                        loop.repeat_if(fn.value(True))
            loop.exit_if(fn.value(True))
        return stopped.value | held_on_arrival.value

    def _check_progress(self, frame: Frame) -> None:
        """Stops may also crowd toward one time without ever sharing it."""
        frame[BURST] = count = frame[BURST] + 1.0
        # Only an event that has just fired, or a switch in time, is to blame.
        blamed = (frame[FAULT_SOURCE] >= 0.0) | (frame[TIME] >= frame[STOP])
        with frame.fn.when((count > float(_ENDLESS + self._members)) & blamed, rarely=True):
            now = frame[TIME]
            with frame.fn.when(now - frame[BURST_START] <= maths.maximum(1e-6 * now, 1e-9 * frame[END])):
                frame.fn.ret(Status.ENDLESS)
            frame[BURST], frame[BURST_START] = 0.0, now

    @property
    def _members(self) -> int:
        system = self.program.system
        domains = [event.domain for event in system.events] + [clock.domain for clock in self.program.switch_time_slots]
        return sum(map(system.size, domains))

"""Turn the frame of a run that cannot go on into an error that names the cause and its place."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartc._base.errors import SimulationError, Span
from compartc._model.constraints import share_error
from compartc._model.elements import element_name
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.functions import is_draw
from compartc._model.serial_dates import looks_like_excel_dates
from compartc._model.system import Event, Every, Family, Parameter, When
from compartc._model.values import range_text
from compartc._model.walk import event_formulas, nodes_through_formulas
from compartc._native.codegen.events import STOP_CONDITION
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import routine
from compartc._native.codegen.schedule import MOST_FIRINGS
from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Module
from compartc._native.llvm.values import INT
from compartc._native.lowering.counters import segment_names
from compartc._native.lowering.layout import AMOUNT, END, FAULT_SOURCE, PLACE, START, STATUS, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.shares import ShareCheck
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.driver import address
from compartc._native.runtime.packing import Packed

_NOT_FINITE_HINT = "look for a division by 0, or a logarithm, root or power of a negative number"
_SHOWN_VALUES = 6


@dataclass(frozen=True)
class Snapshot:
    """One run at the moment of its fault. `run` is its number, where that is worth saying."""

    program: LoweredModel
    packed: Packed
    frame: Floats
    run: int | None

    @property
    def when(self) -> str:
        return f"at t = {self.frame[TIME]:.10g}" + ("" if self.run is None else f" in run {self.run}")

    @property
    def evaluator(self) -> Evaluator:
        """An evaluator of the lowered model's formulas, at this run's values and time."""
        system, layout = self.program.system, self.program.layout
        values = {}
        for family in (*system.parameters, *system.compartments, *system.outputs):
            is_pooled = family.name in layout.pooled
            source, first = (self.packed.data, layout.pooled) if is_pooled else (self.frame, layout.slots)
            cells = source[first[family.name] :][: system.size(family.domain)]
            values[family.name] = cells.reshape(system.shape(family.domain))
        return Evaluator(system, values, self.frame[TIME])

    def fault(self) -> SimulationError:
        """The error for a status that all methods share."""
        status, culprit = self.frame[STATUS], int(self.frame[FAULT_SOURCE])
        if status == Status.BAD_RATE:
            error = self.rate_fault()
            return error or self.not_finite("a sum of rates", self.program.system.span, [], math.inf)
        if status == Status.BAD_COLUMN:
            column = self.program.columns[culprit]
            name = self.member_name(column.name, column.domain, int(self.frame[PLACE]))
            return self.not_finite(f"`{name}`", column.span, [Ref(column.name)], self.frame[AMOUNT])
        event = None if culprit == STOP_CONDITION else self.program.system.events[culprit]
        if status == Status.BAD_CONDITION:
            subject = f"the condition of event `{event.name}`" if event else "the stopping condition"
            span = (event or self.program.system).span
            return self.not_finite(subject, span, self.program.conditions, math.nan)
        if status == Status.ENDLESS or event is None:
            return self._endless(event)
        return self._bad_action(event) if status == Status.BAD_ACTION else self._bad_timing(event)

    def rate_fault(self) -> SimulationError | None:
        """The error for the first rate that is not finite at the frame's time and state, if there is one."""
        probe = compiled(self.program, "probe", lambda: _probe(self.program))["probe"]
        frame = self.frame.copy()
        if not probe(address(frame), address(self.packed.data), address(self.packed.index)):
            return None
        flow = self.program.system.flows[int(frame[FAULT_SOURCE])]
        name = self.member_name(flow.name, flow.domain, int(frame[PLACE]))
        return self.not_finite(f"the rate of flow `{name}`", flow.span, [flow.rate], frame[AMOUNT])

    def member_name(self, name: str, domain: Domain, member: int) -> str:
        system = self.program.system
        return element_name(name, system.labels(domain, map(int, np.unravel_index(member, system.shape(domain)))))

    def element_at(self, slot: int) -> tuple[Family, str]:
        """The family that a slot belongs to, and the name of its element there."""
        slots = self.program.layout.slots
        name = max((name for name in slots if slots[name] <= slot), key=slots.__getitem__)
        family = self.program.system.family[name]
        return family, self.member_name(name, family.domain, slot - slots[name])

    def _state_read_by(self, *formulas: Expr) -> str:
        """`, with S = 1, I = 2`: the scalar compartments that formulas read."""
        system, slots = self.program.system, self.program.layout.slots
        read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}
        names = [c.name for c in system.compartments if c.name in read and not c.indices]
        shown = ", ".join(f"{name} = {self.frame[slots[name]]:.6g}" for name in names[:_SHOWN_VALUES])
        return f", with {shown}" if shown else ""

    def not_finite(self, subject: str, span: Span | None, formulas: list[Expr], value: float) -> SimulationError:
        read = {n.name for n in nodes_through_formulas(self.program.system, *formulas) if isinstance(n, Ref)}
        for number, series in enumerate(self.program.series):
            level = segment_names(number, series)[1]
            if level in read and math.isnan(self.frame[self.program.layout.slots[level]]):
                lag = self.evaluator.number(series.lag)
                first, last = series.times[0] + lag, series.times[-1] + lag
                early = self.frame[TIME] < first
                needed = f"t = {self.frame[START]:.10g}" if early else f"t = {self.frame[END]:.10g}"
                covered = f"t = {first:.10g} to {last:.10g}" + f" with its lag of {lag:.10g}" * bool(lag)
                hint = f"extend the data to {needed}" + ("" if early else ", or end the run sooner with --until")
                if early and looks_like_excel_dates(series.times):
                    hint = 'these times look like Excel\'s serial dates; if so, add "excel dates" as the last argument'
                return SimulationError._of(
                    "E502",
                    f"{subject} needs data outside `{series.origin.path}`, which covers {covered}",
                    series.span or span,
                    hint,
                )
        word = "undefined (NaN)" if math.isnan(value) else "infinite"
        message = f"{subject} is {word} {self.when}{self._state_read_by(*formulas)}"
        hint = _NOT_FINITE_HINT
        if any(map(is_draw, nodes_through_formulas(self.program.system, *formulas))):
            hint += ", or a draw with a negative argument or a probability above 1"
        return SimulationError._of("E501", message, span, hint)

    def _endless(self, event: Event | None) -> SimulationError:
        if event is None:
            message = f"a rate or condition switches without end {self.when}"
            hint = "look for a `floor`, `mod`, `sin` or comparison whose argument runs away at that time"
            return SimulationError._of("E504", message, self.program.system.span, hint)
        hint = "leave a gap between the value that sets an event off and the one that its actions give"
        message = f"event `{event.name}` fires without end {self.when}"
        return SimulationError._of("E504", message, event.span, hint if isinstance(event.trigger, When) else None)

    def _bad_action(self, event: Event) -> SimulationError:
        place, amount = int(self.frame[PLACE]), self.frame[AMOUNT]
        family, name = self.element_at(max(place, -1 - place))
        if isinstance(event, ShareCheck):
            member = event.fork.name + name.removeprefix(family.name)
            return SimulationError(share_error(event.system, event.fork, event.share, member, None, self.when))
        if not math.isfinite(amount):
            subject = f"the amount that event `{event.name}` gives for `{name}`"
            return self.not_finite(subject, event.span, list(event_formulas(event)), amount)
        if place < 0:
            deed, hint = f"moves {amount:.6g} from `{name}`", "an amount to move cannot be negative"
        elif isinstance(family, Parameter):
            deed, hint = f"sets `{name}` to {amount:.6g}", f"its range is {range_text(family)}"
        else:
            deed = f"sets `{name}` to {amount:.6g}"
            hint = "use `max(..., 0)`, or `move`, which takes no more than there is"
        return SimulationError._of("E505", f"event `{event.name}` {deed} {self.when}", event.span, hint)

    def _bad_timing(self, event: Event) -> SimulationError:
        amount, run = self.frame[AMOUNT], "" if self.run is None else f" in run {self.run}"
        if isinstance(event.trigger, Every) and math.isfinite(amount):
            why = "is not above 0" if amount <= 0 else f"would fire it over {MOST_FIRINGS:,.0f} times"
            message = f"event `{event.name}` has the period {amount:.6g}{run}, which {why}"
        else:
            message = f"a time of event `{event.name}` is {amount}{run}"
        return SimulationError._of("E506", message, event.span)


def _probe(program: LoweredModel) -> jit.CompiledModule:
    """A function that finds the first rate that is not finite. Kernels only notice that there is one."""
    module = Module()
    frame, _ = routine(module, program, result=INT, name="probe")
    formulas = FormulaCompiler(frame)
    formulas.compute(program.lets(*(flow.rate for flow in program.system.flows)))
    for number, flow in enumerate(program.system.flows):
        with formulas.members(flow.domain, body=flow.rate) as at:
            rate = formulas.value(flow.rate, at)
            with frame.fn.when(~maths.is_finite(rate)):
                frame[FAULT_SOURCE], frame[AMOUNT] = number, rate
                frame[PLACE] = frame.fn.value(frame.offset(flow.domain, at)).to_real()
                frame.fn.ret(1)
    frame.fn.ret(0)
    return jit.CompiledModule(module)

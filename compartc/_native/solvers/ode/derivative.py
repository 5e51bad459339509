"""Code for the right-hand side of the ODEs."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace

from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow
from compartc._native.codegen.arithmetic import real
from compartc._native.codegen.formulas import Formulas
from compartc._native.codegen.frame import Frame, Positions, routine
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, REAL, Operand, Value
from compartc._native.lowering.program import Program
from compartc._native.solvers.ode.slots import Slots


def derivative(module: Module, program: Program, lanes: int, held: Collection[str] = ()) -> Function:
    """(time, address). Writes the slope of the frame's state there. `let`s in `held` keep their values."""
    type = REAL.wide(lanes)
    frame, (time, address) = routine(module, program, type, ADDRESS, lanes=lanes)
    # The slopes may lie in the frame too, but in slots that are reached by no other route here.
    frame.fn.unaliased.add(4)
    slopes, formulas, flows = Pointer(address, type), Formulas(frame, time), program.system.flows
    formulas.compute(let for let in program.lets(*(flow.rate for flow in flows)) if let.name not in held)

    sums: dict[int, Value] = {}
    for flow in flows:
        if not flow.domain.bindings:
            for element, change in _changes(frame, flow, {}, formulas.value(flow.rate)):
                assert isinstance(element, int)
                sums[element] = sums[element] + change if element in sums else change
    if len(sums) < program.layout.state_size:
        arrays = Slots(program).arrays(replace(frame, cells=slopes))
        for element in arrays.each(program.layout.state_size):
            arrays[element] = 0.0
    for element, total in sums.items():
        slopes[element] = total

    for flow in flows:
        if flow.domain.bindings:
            with formulas.members(flow.domain, body=flow.rate) as at:
                for element, change in _changes(frame, flow, at, formulas.value(flow.rate, at)):
                    slopes[element] = slopes[element] + change
    return frame.fn


def _changes(frame: Frame, flow: Flow, at: Positions, rate: Value) -> Iterator[tuple[Operand, Value]]:
    first = frame.program.layout.state
    for compartment, count in net_changes(flow).items():
        yield (
            frame.place(compartment, at) - first,
            rate if count == 1 else -rate if count == -1 else rate * real(count),
        )
    if frame.program.is_counted(flow.name):
        yield frame.tally(flow, at) - first, rate

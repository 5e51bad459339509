"""Code for the right-hand side of the ODEs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow
from compartc._native.codegen.arithmetic import real
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions, routine
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, REAL, Operand, Value
from compartc._native.lowering.program import LoweredModel
from compartc._native.solvers.ode.slots import vectorised


def right_hand_side(module: Module, program: LoweredModel, lanes: int) -> Function:
    """Generate a function (time, address) that writes the derivative of the frame's state to that address."""
    type = REAL.wide(lanes)
    frame, (time, address) = routine(module, program, type, ADDRESS, lanes=lanes)
    # The result may lie in the frame too, but in slots that this function reaches by no other route.
    frame.fn.unaliased.add(4)
    dydt, formulas, flows = Pointer(address, type), FormulaCompiler(frame, time), program.system.flows
    formulas.compute(program.lets(*(flow.rate for flow in flows)))

    # Flows without indices are added up in registers.
    sums: dict[int, Value] = {}
    for flow in flows:
        if not flow.domain.bindings:
            rate = formulas.value(flow.rate)
            for element, count in stoichiometry(frame, flow, {}):
                assert isinstance(element, int)
                sums[element] = sums[element] + scaled(rate, count) if element in sums else scaled(rate, count)
    if len(sums) < program.layout.state_size:
        arrays = vectorised(replace(frame, cells=dydt))
        for element in arrays.each(program.layout.state_size):
            arrays[element] = 0.0
    for element, total in sums.items():
        dydt[element] = total

    for flow in flows:
        if flow.domain.bindings:
            with formulas.members(flow.domain, body=flow.rate) as at:
                rate = formulas.value(flow.rate, at)
                for element, count in stoichiometry(frame, flow, at):
                    dydt[element] = dydt[element] + scaled(rate, count)
    return frame.fn


def stoichiometry(frame: Frame, flow: Flow, at: Positions) -> Iterator[tuple[Operand, Fraction]]:
    """Yield each element of the state that one member of a flow changes, and its change for each unit of flow.

    The counter of a flow whose total is recorded is such an element.
    """
    first = frame.program.layout.state
    for compartment, count in net_changes(flow).items():
        yield frame.place(compartment, at) - first, count
    if frame.program.is_counted(flow.name):
        yield frame.counter_slot(flow, at) - first, Fraction(1)


def scaled(rate: Value, count: Fraction) -> Value:
    """Multiply by a stoichiometric coefficient, which is nearly always 1 or -1."""
    return rate if count == 1 else -rate if count == -1 else rate * real(count)

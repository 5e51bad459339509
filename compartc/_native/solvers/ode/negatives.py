"""Notice when a compartment becomes negative, and find the flow that is responsible.

Every step bounds each compartment from below, which is cheap. Only when a bound is negative is the interpolant
searched. The first find in a lane is kept as a snapshot of its frame, for Python to report afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartc._base.errors import warn
from compartc._model.expression import Floats
from compartc._native.codegen.arithmetic import adjacent_float
from compartc._native.codegen.batch import Job
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.llvm.maths import absolute, maximum, minimum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import INT, REAL, Value, select
from compartc._native.lowering.layout import AMOUNT, FAULT_SOURCE, PLACE, RUN, TIME
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.runtime.driver import Driver, address
from compartc._native.solvers.ode.equations import scaled, stoichiometry
from compartc._native.solvers.ode.interpolant import Interpolant
from compartc._native.solvers.ode.slots import Slots

# The number of points at which a step is searched, and the bisections that then locate the zero.
_SAMPLES, _BISECTIONS = 32, 40


def absolute_allowance(atol: Value) -> Value:
    """How far below 0 the solver's own error may take any compartment."""
    return 100.0 * atol


def relative_allowance(rtol: Value) -> Value:
    """The further allowance for a compartment, as a fraction of the largest value that it has had."""
    return 10.0 * rtol + 1e-13


def lower_bound(end: Value, curvature: Sequence[Value]) -> Value:
    """A bound that an element stays above during a step, unless it was below it at the start.

    `end` is its value at the end, and `curvature` has the terms c, d and e of its interpolant.
    """
    c, d, e = map(absolute, curvature)
    return end - (c + d + e)


def reset_peaks(frame: Frame, slots: Slots) -> None:
    """Begin a run. Counters and compartments that may be negative get an infinite peak, which exempts them."""
    system = frame.program.system
    with frame.fn.range(0, slots.n) as i:
        frame[slots.peak + i] = select(i < system.state_size, 0.0, math.inf)
    for compartment in system.compartments:
        if compartment.signed:
            with frame.fn.range(system.slots[compartment.name].start, system.slots[compartment.name].stop) as i:
                frame[slots.peak + i] = math.inf


def search_step(frame: Frame, slots: Slots, job: Pointer, last: Value) -> None:
    """Take a snapshot if a compartment of one lane is negative during the last step, up to the time `last`.

    In the snapshot, PLACE is the element, AMOUNT the time of its zero, and TIME a time at which it is negative.
    """
    fn, interpolant = frame.fn, Interpolant(frame, slots)
    rtol, atol = (job.cast(REAL)[word] for word in (Job.RTOL, Job.ATOL))
    limit, element, found = interpolant.fraction(last), fn.variable(-1), fn.variable(math.inf)
    with fn.range(0, slots.n) as i:
        start, rise, *curvature = (frame[term + i] for term in slots.interpolant)
        # The fixed steps of a state that slides along 0 overshoot it. Raising the peak allows for that from now on.
        overshoot = -2.0 * lower_bound(-absolute(rise), curvature) / relative_allowance(rtol)
        frame[slots.peak + i] = peak = maximum(
            select(frame[slots.sliding] > 0.0, overshoot, 0.0), frame[slots.peak + i]
        )
        lowest = -(absolute_allowance(atol) + relative_allowance(rtol) * peak)
        with fn.when(lower_bound(start + rise, curvature) < lowest), fn.range(1, _SAMPLES + 1) as sample:
            x = limit * sample.to_real() / _SAMPLES
            earlier = (interpolant.value(i, x) < lowest) & (x < found.value)
            element.value, found.value = select(earlier, i, element.value), select(earlier, x, found.value)
    with fn.when(element.value >= 0):
        low, high = fn.variable(0.0), fn.variable(found.value)
        with fn.range(0, _BISECTIONS):
            middle = 0.5 * (low.value + high.value)
            negative = interpolant.value(element.value, middle) < 0.0
            low.value, high.value = select(negative, low.value, middle), select(negative, middle, high.value)
        with fn.range(0, frame.program.layout.size) as slot:
            frame[slots.snapshot + slot] = frame[slot]
        with fn.range(0, slots.n) as i:
            frame[slots.snapshot + slots.state + i] = interpolant.value(i, found.value)
        before, size = frame[slots.before], frame[slots.now] - frame[slots.before]
        frame[slots.snapshot + TIME] = minimum(before + found.value * size, adjacent_float(last, -1))
        frame[slots.snapshot + AMOUNT] = before + low.value * size
        frame[slots.snapshot + PLACE], frame[slots.has_snapshot] = element.value.to_real(), 1.0


def warn_of_negative(program: LoweredModel, slots: Slots, driver: Driver) -> None:
    """Report the lowest run among the snapshots of a batch, of which there must be at least one."""
    snapshots: Floats = driver.frames[slots.snapshot : slots.snapshot + program.layout.size]
    snapshots = snapshots[:, driver.frames[slots.has_snapshot] > 0]
    frame = snapshots[:, snapshots[RUN].argmin()].copy()
    element, zero_time = int(frame[PLACE]), frame[AMOUNT]
    probe = compiled(program, "largest loss", lambda: _compile_largest_loss(program))["largest_loss"]
    loss = probe(address(frame), *driver.pools, element)
    frame[TIME] = float(f"{zero_time:.6g}")
    snapshot = Snapshot(program, driver.packed, frame, driver.label(frame))
    compartment, name = snapshot.element_at(slots.state + element)
    message, span = f"`{name}` falls below 0 {snapshot.when}", compartment.span
    remedy = "solve again with smaller --rtol and --atol"
    if loss > 0:
        flow = program.system.flows[int(frame[FAULT_SOURCE])]
        message += f", because flow `{snapshot.member_name(flow.name, flow.domain, int(frame[PLACE]))}` "
        if frame[AMOUNT] > 0:
            message += f"goes on taking from it, at the rate {frame[AMOUNT]:.3g}"
            remedy = f"make the rate 0 when `{name}` is empty, as in `if {name} > 0 then ... else 0`"
        else:
            message += f"has the negative rate {frame[AMOUNT]:.3g}"
            remedy = "keep the rate from being negative, as with `max(..., 0)`"
        span = flow.span
    warn("W504", message, span, f"{remedy}; if it may be negative, declare it `in [-inf, inf]`")


def _compile_largest_loss(program: LoweredModel) -> jit.CompiledModule:
    """Compile a function (element) that returns the fastest rate at which one flow lowers that element.

    It sets FAULT_SOURCE to the number of that flow, PLACE to its member and AMOUNT to its rate.
    """
    module = Module()
    frame, (element,) = routine(module, program, INT, result=REAL, name="largest_loss")
    formulas, largest = FormulaCompiler(frame), frame.fn.variable(0.0)
    formulas.compute(program.lets(*(flow.rate for flow in program.system.flows)))
    for number, flow in enumerate(program.system.flows):
        with formulas.members(flow.domain, body=flow.rate) as at:
            rate = formulas.value(flow.rate, at)
            for changed, count in stoichiometry(frame, flow, at):
                loss = scaled(rate, -count)
                with frame.fn.when(element.eq(changed) & (loss > largest.value)):
                    largest.value, frame[FAULT_SOURCE], frame[AMOUNT] = loss, number, rate
                    frame[PLACE] = frame.fn.value(frame.offset(flow.domain, at)).to_real()
    frame.fn.ret(largest.value)
    return jit.CompiledModule(module)

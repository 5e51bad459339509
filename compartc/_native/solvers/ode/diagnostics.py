"""The errors and warnings of the ODE solver, for when it cannot go on or cannot keep to its tolerance."""

from __future__ import annotations

import numpy as np

from compartc._base.errors import SimulationError, listing, warn
from compartc._model import expression as ex
from compartc._model.functions import built_in
from compartc._model.stoichiometry import net_changes
from compartc._model.walk import nodes_through_formulas
from compartc._native.lowering.layout import END, FAULT_SOURCE, STOP, TIME
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.switches import Owner
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.solvers.ode.dormand_prince import NODES, WEIGHTS, stage_slots
from compartc._native.solvers.ode.slots import Slots
from compartc._native.solvers.ode.step_handler import SLIDING_STEP

# No count is this large, and its square overflows.
_HUGE = 1e150


def step_underflow(snapshot: Snapshot, slots: Slots) -> SimulationError:
    """Return the error that says why the explicit method's step has shrunk to nothing."""
    frame, n = snapshot.frame, slots.n
    y, now, step = frame[slots.y : slots.y + n], frame[slots.now], frame[slots.step]
    stages = np.array([slots.array(frame, first) for first in stage_slots(slots)])
    with np.errstate(all="ignore"):
        sizes = np.abs(y)
        if frame[slots.sliding] and np.nanmax(np.abs(stages)) >= _HUGE:
            return _unstable_sliding(snapshot)
        # The first stage that is not finite is evaluated again, to find the flow.
        for stage in np.flatnonzero(~np.isfinite(stages).all(axis=1))[:1] if sizes.max() < _HUGE else ():
            frame[slots.state : slots.state + n] = y + step * (np.array(WEIGHTS[stage]) @ stages[:stage])
            frame[TIME] = min(now + NODES[stage] * step, np.nextafter(frame[STOP], 0))
            if error := snapshot.rate_fault():
                return error
        growth = sizes if sizes.max() >= _HUGE else np.nan_to_num(np.abs(stages[0]), nan=np.inf)
    return _blow_up(snapshot, slots, int(np.argmax(growth[: snapshot.program.system.state_size or n])))


def _blow_up(snapshot: Snapshot, slots: Slots, element: int) -> SimulationError:
    """Return the error for an element of the state that grows without limit."""
    frame, system = snapshot.frame, snapshot.program.system
    family, name = snapshot.element_at(slots.state + element)
    flows = [flow for flow in system.flows if any(ref.name == family.name for ref in net_changes(flow))]
    frame[TIME] = frame[slots.now]
    value, dydt = frame[slots.y + element], frame[slots.dydt + element]
    message = f"the solution blows up {snapshot.when}: `{name}` is {value:.6g} and changes at the rate {dydt:.3g}"
    hint = f"look for a rate that grows without limit in {listing(flow.name for flow in flows)}" if flows else None
    return SimulationError._of("E503", message, flows[0].span if len(flows) == 1 else family.span, hint)


def too_slow(snapshot: Snapshot, slots: Slots) -> SimulationError:
    message = (
        f"the solver's step has fallen to {snapshot.frame[slots.step]:.2g} {snapshot.when}, so the run would never end"
    )
    hint = "look for a rate that jumps or oscillates there, or loosen --rtol and --atol"
    return SimulationError._of("E503", message, snapshot.program.system.span, hint)


def stiff_failure(snapshot: Snapshot) -> SimulationError:
    message = f"the problem is stiff, and the stiff solver cannot get past the state {snapshot.when}"
    hint = "look for a rate that jumps or has no derivative there, or loosen --rtol and --atol"
    return SimulationError._of("E503", message, snapshot.program.system.span, hint)


def _unstable_sliding(snapshot: Snapshot) -> SimulationError:
    owner = next(owner for owner in snapshot.program.switches.guards.values() if owner.is_rate)
    message = f"the state slides along a switch {snapshot.when}, and the model is too stiff to follow it there"
    return SimulationError._of("E503", message, owner.span, "make the switch smooth, or use two `when` events")


def warn_of_sliding(snapshot: Snapshot) -> None:
    owner = list(snapshot.program.switches.guards.values())[int(snapshot.frame[FAULT_SOURCE])]
    step = snapshot.frame[END] * SLIDING_STEP
    message = (
        f"a switch in {owner.subject} holds the state on its threshold, first {snapshot.when}; "
        f"there the solver takes fixed steps of {step:.3g}, and the tolerances do not apply"
    )
    warn("W501", message, owner.span, "for full accuracy make the switch smooth, or use two `when` events")


def warn_of_trough(program: LoweredModel, atol: float) -> None:
    message = (
        f"an infected compartment falls to the absolute tolerance ({atol:g}), so its return may be mistimed or missed"
    )
    span = program.system.family[program.system.infected[0]].span
    warn("W503", message, span, f"solve again with --atol {max(atol * 1e-90, 1e-300):.0e}")


def state_equality(program: LoweredModel) -> Owner | None:
    """Find a condition that tests with `==` a value that flows change continuously."""
    system = program.system
    flowing = {ref.name for flow in system.flows for ref in net_changes(flow)}
    flowing |= {kept.name for kept in system.outputs if isinstance(kept.value, ex.FlowCount)}
    for guard, owner in program.switches.guards.items():
        if owner.is_condition and isinstance(guard.level, ex.Compare) and guard.level.operator == "==":
            parts = list(nodes_through_formulas(system, guard.level.left, guard.level.right))
            is_discrete = any(
                isinstance(n, ex.Compare) or (isinstance(n, ex.Call) and built_in(n.function).is_piecewise_constant)
                for n in parts
            )
            if not is_discrete and any(isinstance(node, ex.Ref) and node.name in flowing for node in parts):
                return owner
    return None


def warn_of_equality(owner: Owner) -> None:
    message = f"{owner.subject} tests with `==` a value that an ODE changes smoothly, so it may never hold"
    warn("W502", message, owner.span, "use `<` or `>`, as in `I < 1`")

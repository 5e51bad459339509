"""What a reader of the equilibria must also be told."""

from __future__ import annotations

from compartc._dynamics.problem import SteadyState
from compartc._dynamics.stability import Stability
from compartc._model import expression as ex
from compartc._model.system import System
from compartc._model.walk import nodes_through_formulas


def has_switch(system: System) -> bool:
    """Return whether a rate compares a compartment with something other than 0."""
    used = nodes_through_formulas(system, *(flow.rate for flow in system.flows))
    tests = (node for node in used if isinstance(node, ex.Compare) and ex.ZERO not in (node.left, node.right))
    read = nodes_through_formulas(system, *tests)
    return any(isinstance(node, ex.Ref) and node.name in system.slots for node in read)


def stability_notes(steady: SteadyState, linear: Stability) -> list[str]:
    """Return what the eigenvalues at an equilibrium leave open, or imply."""
    if not linear.smooth:
        outcome = "" if linear.stable is None else ", but a trace in an empty compartment grows"
        return [f"A rate has no derivative here, so there are no eigenvalues{outcome}."]
    if steady.free:
        return [
            "Each choice of the free compartments is an equilibrium, and the path decides which is reached. "
            "The eigenvalues are those across the continuum."
        ]
    if linear.stable is None:
        return ["An eigenvalue has the real part 0, so the linear terms do not decide stability."]
    if not linear.stable and linear.eigenvalues[0].imag:
        return ["Oscillations about it grow, as they do beyond a Hopf point."]
    return []

"""Linearises a model at many points at once, using a formula for its disease-free state.

Finding that state is most of the work of computing a threshold number. Its formula is derived at one point of the
grid, and used at every point where the same flows are active, the same compartments are occupied and the state is
stable. Any other point is analysed in full.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._analysis.invasion.caveats import point_remark
from compartc._analysis.invasion.linearisation import Splitting, linearise
from compartc._base.errors import CompartcError
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask
from compartc._dynamics.targets import state_mask
from compartc._model.elements import element_names, state_names
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.passes.expand import expand
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._simulation.inputs import Inputs


class Shortcut(NamedTuple):
    """The formula of the disease-free state for the threshold number `name`, with the model frozen at `time`."""

    # The model at the point where the formulas were derived.
    system: System
    name: str
    time: float
    # A formula for each compartment, and the conditions under which they hold.
    state: tuple[Expr, ...]
    conditions: tuple[Expr, ...]

    def splittings(self, samples: Mapping[str, Floats]) -> dict[int, tuple[Splitting, Floats]]:
        """Return F and V and the initial state, by position, for each set of `samples` at which the formula applies."""
        try:
            inputs = Inputs(
                replace(self.system, starts_at_equilibrium=False) if self.system.starts_at_equilibrium else self.system,
                samples,
                1,
                False,
                float(self.system.start_time),
            )
        except CompartcError:
            return {}
        parameters, initial = inputs.values(slice(None))
        base, dynamics = linearise(self.system, self.name, self.time), Dynamics(self.system, parameters, self.time)
        if dynamics.flow_slots != base.dynamics.flow_slots:
            return {}
        states, applies = self._states(parameters, inputs.sets)
        rate_jacobians = dynamics.dense_rate_jacobian(states)
        active = _active_flows(base.dynamics, base.state, base.dynamics.dense_rate_jacobian(base.state))
        applies &= (_active_flows(dynamics, states, rate_jacobians) == active).all(axis=1)
        applies &= (np.sign(states) == np.sign(base.state)).all(axis=1)
        for name, values in base.dynamics.parameters.items():
            became_nonzero = (parameters[name] != 0) & (values == 0)
            applies &= ~became_nonzero.any(axis=tuple(range(became_nonzero.ndim - values.ndim, became_nonzero.ndim)))
        infected_columns = rate_jacobians[..., base.infected]
        applies &= _is_stable(
            dynamics, rate_jacobians, np.flatnonzero(~state_mask(dynamics.system, base.target.absent))
        )
        starts, found = np.broadcast_to(initial, states.shape), {}
        for at in np.flatnonzero(applies & np.isfinite(infected_columns).all(axis=(1, 2))).tolist():
            splitting = Splitting(base.dynamics, base.target, base.infected, base.new, infected_columns[at])
            with contextlib.suppress(CompartcError):
                splitting.check()
                found[at] = splitting, starts[at]
        return found

    def _states(self, parameters: Mapping[str, Floats], count: int) -> tuple[Floats, Mask]:
        """Return the disease-free state of each set, and whether the formula's conditions hold there."""
        scalars: dict[str, Floats] = {}
        for name, values in parameters.items():
            elements = element_names(self.system, name)
            scalars |= dict(zip(elements, values.reshape(-1, len(elements)).T, strict=True))
        evaluator = Evaluator(expand(self.system), scalars, self.time)
        states, tests = (
            np.array([np.broadcast_to(evaluator.at(formula).ravel(), count) for formula in formulas])
            .reshape(-1, count)
            .T
            for formulas in (self.state, self.conditions)
        )
        return states, np.isfinite(states).all(axis=1) & tests.all(axis=1)


def _active_flows(dynamics: Dynamics, states: Floats, rate_jacobians: Floats) -> Mask:
    """Mark the flows whose rate is not 0. A net rate such as r S (1 - S / K) is 0 only to within rounding."""
    parts = np.abs(np.nan_to_num(rate_jacobians, posinf=0, neginf=0) * np.nan_to_num(states)[..., None, :]).sum(axis=-1)
    return np.asarray(~(np.abs(dynamics.rates(states)) <= 1e-12 * parts))


def _is_stable(dynamics: Dynamics, rate_jacobians: Floats, present: Ints) -> Mask:
    """Say whether each state is stable in the absence of infection, which it is not past a Hopf bifurcation."""
    jacobians = dynamics.dense_stoichiometry[present] @ np.nan_to_num(rate_jacobians[..., present], posinf=0, neginf=0)
    growth = np.linalg.eigvals(jacobians).real.max(axis=1, initial=0.0)
    return np.asarray(growth <= 1e-12 * np.abs(jacobians).max(axis=(1, 2), initial=0.0))


def shortcut(system: System, name: str, time: float) -> Shortcut | None:
    """Derive the shortcut for a threshold number. Return None if the model is large or the state has no formula."""
    from compartc._algebra.symbols import from_sympy
    from compartc._analysis.invasion.derivation import derive

    with contextlib.suppress(CompartcError):
        # Each point with a remark needs its own, and only a regular linearisation follows from the Jacobian.
        if not (numbers := linearise(system, name, time)).is_regular or point_remark(numbers):
            return None
        derivation = derive(system, name, time)
        small = isinstance(derivation.numbers.rate_jacobian, np.ndarray)
        if (formulas := derivation.formulas) and small and not derivation.missing_error:
            state = (formulas.state[element] for element in state_names(derivation.numbers.dynamics.system))
            trees = (
                tuple(from_sympy(formula.xreplace(formulas.totals)) for formula in part)
                for part in (state, formulas.reference.conditions)
            )
            return Shortcut(system, name, time, *trees)
    return None

"""Linearisations at many points at once, from the formula of the disease-free state.

Finding that state is most of the work of a threshold number. Its formula, derived at one point of the grid,
serves every point that is like that one. Any other point takes the long way.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.matrices import Mask
from compartc._analysis.dynamics.targets import state_mask
from compartc._analysis.invasion.linearisation import Splitting, linearise
from compartc._base.errors import CompartcError
from compartc._model.elements import element_names, state_names
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.passes.expand import expand
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._simulation.inputs import Inputs


class Shortcut(NamedTuple):
    # The model at the point where the formulas were derived.
    system: System
    name: str
    time: float
    # A formula for each compartment, and the conditions under which they hold.
    state: tuple[Expr, ...]
    conditions: tuple[Expr, ...]

    def splittings(self, samples: Mapping[str, Floats]) -> dict[int, tuple[Splitting, Floats]]:
        """For the sets of values that the formulas serve, by position: F and V, and the initial state."""
        try:
            inputs = Inputs(self.system, samples, 1, whole=False)
        except CompartcError:
            return {}
        parameters, initial = inputs.values(slice(None))
        base, dynamics = linearise(self.system, self.name, self.time), Dynamics(self.system, parameters, self.time)
        if dynamics.flow_slots != base.dynamics.flow_slots:
            return {}
        states, alike = self._states(parameters, inputs.sets)
        every = dynamics.dense_rate_jacobian(states)
        flowing = _flowing(base.dynamics, base.state, base.dynamics.dense_rate_jacobian(base.state))
        alike &= (_flowing(dynamics, states, every) == flowing).all(axis=1)
        alike &= (np.sign(states) == np.sign(base.state)).all(axis=1)
        for name, values in base.dynamics.parameters.items():
            woken = (parameters[name] != 0) & (values == 0)
            alike &= ~woken.any(axis=tuple(range(woken.ndim - values.ndim, woken.ndim)))
        local = every[..., base.infected]
        alike &= _settles(dynamics, every, np.flatnonzero(~state_mask(dynamics.system, base.target.absent)))
        starts, found = np.broadcast_to(initial, states.shape), {}
        for at in np.flatnonzero(alike & np.isfinite(local).all(axis=(1, 2))).tolist():
            splitting = Splitting(base.dynamics, base.target, base.infected, base.new, local[at])
            with contextlib.suppress(CompartcError):
                splitting.check()
                found[at] = splitting, starts[at]
        return found

    def _states(self, parameters: Mapping[str, Floats], count: int) -> tuple[Floats, Mask]:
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


def _flowing(dynamics: Dynamics, states: Floats, slopes: Floats) -> Mask:
    """The flows that are running. A net rate such as r S (1 - S / K) is 0 only to within rounding."""
    parts = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0) * np.nan_to_num(states)[..., None, :]).sum(axis=-1)
    return np.asarray(~(np.abs(dynamics.rates(states)) <= 1e-12 * parts))


def _settles(dynamics: Dynamics, slopes: Floats, present: Ints) -> Mask:
    """Whether each state is stable without infection, as it ceases to be past a Hopf point."""
    jacobians = dynamics.dense_stoichiometry[present] @ np.nan_to_num(slopes[..., present], posinf=0, neginf=0)
    growth = np.linalg.eigvals(jacobians).real.max(axis=1, initial=0.0)
    return np.asarray(growth <= 1e-12 * np.abs(jacobians).max(axis=(1, 2), initial=0.0))


def shortcut(system: System, name: str, time: float) -> Shortcut | None:
    from compartc._algebra.symbols import from_sympy
    from compartc._analysis.invasion.derivation import derive

    with contextlib.suppress(CompartcError):
        derivation = derive(system, name, time)
        small = isinstance(derivation.numbers.rate_jacobian, np.ndarray)
        if (formulas := derivation.formulas) and small and not derivation.lack and not derivation.numbers.drained:
            state = (formulas.state[element] for element in state_names(derivation.numbers.dynamics.system))
            trees = (
                tuple(from_sympy(formula.xreplace(formulas.totals)) for formula in part)
                for part in (state, formulas.reference.conditions)
            )
            return Shortcut(system, name, time, *trees)
    return None

"""The numeric steady-state problem: no compartment changes, and conserved totals keep their initial values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc._base import limits
from compartc._base.errors import AnalysisError
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask, dense, rate_jacobian_matrix, stoichiometry_matrix
from compartc._dynamics.pseudo_transient import unread_compartments
from compartc._dynamics.targets import R0, find_target, state_mask, target_names
from compartc._dynamics.totals import Totals, binding_totals, sample_states
from compartc._model.elements import state_names
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.system import System
from compartc._model.values import initial_state

# A compartment is steady if its net change is at most this share of the flows through it.
_TOLERANCE = 1e-9


class SteadyState(NamedTuple):
    """An equilibrium, or a continuum of them along which the compartments at the positions `free` can be chosen."""

    state: Floats
    free: tuple[int, ...]
    # Another point of the continuum, away from its edges. For an isolated equilibrium, it is `state`.
    interior: Floats


class SteadyStateProblem:
    """The equations that the equilibria of `system` solve, with the model frozen at `time`.

    `counters` names the compartments that only fill and affect nothing; their inflows are left out. `levels` holds
    the value of each of the conserved `totals`. `in_proportions` marks a system whose compartments are shares.
    `initial` is the state that gives the totals, in place of that of the `init` assignments.
    """

    def __init__(
        self,
        system: System,
        time: float,
        parameters: Mapping[str, Floats] | None = None,
        in_proportions: bool = False,
        initial: Floats | None = None,
    ) -> None:
        self.in_proportions = in_proportions
        if (size := unstage(system).state_size) > limits.EQUILIBRIUM_COMPARTMENTS:
            message = f"this model has {size:,} compartments, and equilibria are sought for up to "
            hint = "use fewer groups, or follow the model to its end with `simulate`; `r0` has no such limit"
            raise AnalysisError._of("E451", f"{message}{limits.EQUILIBRIUM_COMPARTMENTS:,}", system.span, hint)
        if not size:
            hint = "equilibria are those of compartments and the flows between them"
            raise AnalysisError._of("E451", "this model has no compartments", system.span, hint)
        self.dynamics = Dynamics(system, parameters, time)
        _refuse_undefined(self.dynamics)
        self.totals: Totals = binding_totals(self.dynamics)
        self.counters = _counters(self.dynamics.system, self.totals)
        if self.counters:
            self.dynamics = Dynamics(_without_inflows(self.dynamics.system, self.counters), parameters, time)
            self.totals = binding_totals(self.dynamics)
        self.system = self.dynamics.system
        self.initial = initial_state(self.system, self.dynamics.parameters) if initial is None else initial
        self.levels = self.totals.weights @ self.initial
        self.signed = state_mask(self.system, (c.name for c in self.system.compartments if c.signed))

    @cached_property
    def names(self) -> list[str]:
        return state_names(self.system)

    @cached_property
    def infected(self) -> Mask:
        """Which compartments are infected. None are if the model does not say."""
        known = R0 in target_names(self.system)
        return state_mask(self.system, find_target(self.system).absent if known else ())

    @cached_property
    def named_totals(self) -> list[int]:
        """The rows of `totals` that the user is told of, which are those that do not merely hold a counter fixed."""
        is_counter = state_mask(self.system, self.counters)
        return [row for row, pivot in enumerate(self.totals.pivots) if not is_counter[pivot]]

    def jacobian(self, state: Floats) -> tuple[Floats, Floats]:
        """Return the Jacobian at `state`, and for each cell the sum of the absolute values of its terms."""
        stoichiometry, local = (
            stoichiometry_matrix(self.dynamics),
            rate_jacobian_matrix(self.dynamics, state, np.arange(len(state))),
        )
        with np.errstate(all="ignore"):
            return dense(stoichiometry @ local), dense(abs(stoichiometry) @ abs(local))

    def holds(self, state: Floats) -> bool:
        """Return whether `state` is a non-negative equilibrium with the right totals."""
        if not (np.isfinite(state) & ((state >= 0) | self.signed)).all():
            return False
        weights, size = self.totals.weights, np.abs(state)
        if (np.abs(weights @ state - self.levels) > _TOLERANCE * (np.abs(weights) @ size)).any():
            return False
        stoichiometry, rates = stoichiometry_matrix(self.dynamics), self.dynamics.rates(state)
        if not np.isfinite(rates).all():
            return False
        change, gross = np.abs(stoichiometry @ rates), abs(stoichiometry) @ np.abs(rates)
        if (change > _TOLERANCE * gross).any():
            # A rate such as r N (1 - N / K) is itself a difference, and its derivative shows the size of its terms.
            occupied = np.flatnonzero(state)
            gross += abs(stoichiometry) @ (abs(rate_jacobian_matrix(self.dynamics, state, occupied)) @ size[occupied])
        return bool((change <= _TOLERANCE * gross).all() and np.isfinite(gross).all())

    def distinct(self, steady_states: Iterable[SteadyState]) -> list[SteadyState]:
        """Drop repeats and points that lie on a listed continuum, and put those with less infection first."""
        kept: list[SteadyState] = []
        for steady in sorted(steady_states, key=lambda steady: -len(steady.free)):
            if not any(self.contains(other, steady.interior) for other in kept):
                kept.append(steady)
        return sorted(kept, key=lambda steady: (steady.interior[self.infected].sum(), steady.state.sum()))

    def contains(self, steady: SteadyState, state: Floats) -> bool:
        """Return whether `state` is the equilibrium `steady`, or lies on it if that is a continuum."""
        if steady.free and not state[steady.interior == 0].any():
            return self.holds(0.6 * steady.interior + 0.4 * state)
        return bool(np.allclose(steady.interior, state, rtol=1e-7, atol=0))


def _refuse_undefined(dynamics: Dynamics) -> None:
    """Raise an error if a rate has no finite value at any of a few states."""
    states = np.vstack(
        [sample_states(dynamics.system.state_size, 3), initial_state(dynamics.system, dynamics.parameters)]
    )
    if not (defined := np.isfinite(dynamics.rates(states)).any(axis=0)).all():
        row = int(np.argmin(defined))
        message = f"the rate of `{dynamics.member_name(row)}` has no finite value at t = {dynamics.time:g}"
        hint = "look for a division by a parameter that is 0, or a time outside the data (--at)"
        raise AnalysisError._of("E451", message, dynamics.flow_of(row).span, hint)


def _counters(system: System, totals: Totals) -> tuple[str, ...]:
    """Return the compartments that only fill and affect nothing, such as a count of deaths in an open population.

    Strictly, a model with such a count has no equilibrium at which anyone dies, which is not what its user means.
    """
    is_unread = unread_compartments(system) & ~totals.weights.any(axis=0)
    sources = {term.compartment.name for flow in system.flows for term in flow.sources}
    return tuple(name for name, slot in system.slots.items() if is_unread[slot].all() and name not in sources)


def _without_inflows(system: System, counters: tuple[str, ...]) -> System:
    """Return `system` with the compartments `counters` removed from the targets of every flow."""

    def make() -> System:
        flows = (
            replace(flow, targets=tuple(t for t in flow.targets if t.compartment.name not in counters))
            for flow in system.flows
        )
        return replace(system, flows=tuple(flows))

    return system.memo.get(("unfilled", counters), make).revalued(system.parameters, system.initial)

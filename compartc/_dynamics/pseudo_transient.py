"""The stable equilibrium that some compartments reach while the rest are held.

The method is pseudo-transient continuation: implicit Euler steps that grow until they are Newton's.
Unlike Newton's method it keeps conserved totals, and follows the dynamics away from unstable states.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import (
    Mask,
    Matrix,
    connected_labels,
    entries,
    identity,
    rate_jacobian_matrix,
    solver,
    stoichiometry_matrix,
)
from compartc._dynamics.spectra import instabilities
from compartc._dynamics.targets import state_mask
from compartc._model.expression import Floats, Ref
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.walk import nodes_through_formulas

# Net change, as a share of the flows through a compartment, that is rounding.
_BALANCED = 2e-14
_STEPS = 500
_UNBOUNDED = 1e25


@dataclass
class NoSteadyState(Exception):
    """No stable equilibrium was reached. `where` is the compartment that shows it best."""

    cause: Literal["grows", "falls", "dies", "cycles", "undefined"]
    where: int


@dataclass(frozen=True)
class ReachedState:
    state: Floats
    # Whether the Jacobian was the same wherever it was seen, which leaves no room for a second state.
    linear: bool
    # Compartments that no rate reads and that fill without end, such as a count of deaths.
    counters: Mask


def unread_compartments(system: System) -> Mask:
    """The compartments on which no rate depends."""

    def find() -> Mask:
        used = nodes_through_formulas(system, *(flow.rate for flow in system.flows))
        read = {node.name for node in used if isinstance(node, Ref)}
        return ~state_mask(system, read & system.slots.keys())

    return system.memo.get("unread compartments", find)


class LocalDynamics:
    """A state, with the rates of change of the compartments at `free` and their Jacobian."""

    def __init__(self, dynamics: Dynamics, state: Floats, free: Ints) -> None:
        self.dynamics, self.state, self.free = dynamics, state, free
        self.values = state[free]
        moved, rates = stoichiometry_matrix(dynamics)[free], dynamics.rates(state)
        local = rate_jacobian_matrix(dynamics, state, free)
        with np.errstate(all="ignore"):
            self.change: Floats = moved @ rates
            self.jacobian: Matrix = moved @ local
            # A rate such as r N (1 - N / K) is itself a difference, whose parts show in its slope.
            self.turnover: Floats = abs(moved) @ (np.abs(rates) + abs(local) @ np.abs(self.values))
            self._noise: Floats = _BALANCED * 10 * (abs(moved) @ abs(local)).diagonal()
        self.finite = bool(np.isfinite(self.turnover).all())
        self.moving: Mask = ~(np.abs(self.change) <= _BALANCED * self.turnover)
        self.balanced = not (self.moving & ~unread_compartments(dynamics.system)[free]).any()

    @cached_property
    def growth(self) -> Floats:
        rates = instabilities(self.jacobian)
        return np.where(np.abs(rates) <= self._noise, 0.0, rates)

    def unconserved(self) -> Mask:
        """The compartments that return to their values after a push, as those in a conserved total do not."""
        groups = connected_labels(self.jacobian)
        neutral = (self.growth >= 0) & ~unread_compartments(self.dynamics.system)[self.free]
        return np.asarray(~np.isin(groups, groups[neutral]) & (self.growth < 0))

    def at(self, values: Floats) -> LocalDynamics:
        state = self.state.copy()
        state[self.free] = values
        return LocalDynamics(self.dynamics, state, self.free)

    def stepped(self, duration: float) -> Floats:
        # Over a long step, the rounding in a compartment that has settled would add up and spoil a total.
        change = np.where(np.abs(self.change) <= _BALANCED / 20 * self.turnover, 0.0, self.change)
        return self.values + solver(identity(self.jacobian) / duration - self.jacobian)(change)

    def same_jacobian(self, other: LocalDynamics) -> bool:
        difference = entries(self.jacobian - other.jacobian)[2]
        return not len(difference) or np.abs(difference).max() <= 1e-14 * abs(self.jacobian).max()


def integrate_to_steady_state(dynamics: Dynamics, start: Floats, free: Ints) -> ReachedState:
    first = LocalDynamics(dynamics, start, free)
    if not first.finite:
        raise NoSteadyState("undefined", int(free[np.argmin(np.isfinite(first.turnover))]))
    _refuse_linear_growth(first)
    last = _linear_shortcut(first) or _Continuation(first).run()
    counters = np.zeros(len(start), dtype=bool)
    counters[free[last.moving]] = True
    linear = last is not first and last.same_jacobian(first)
    return ReachedState(np.where(counters, start, last.state), linear, counters)


def _refuse_linear_growth(first: LocalDynamics) -> None:
    """Raise `NoSteadyState` at once for an unstable system that stays linear as it grows, to save following it."""
    if first.balanced or not (unstable := (first.growth > 0) & (first.values > 0)).any():
        return
    # A compartment that starts empty may be the one that limits the growth once it has filled.
    filled = np.where(first.values == 0, first.values.max(), first.values)
    is_linear = all(first.at(factor * filled).same_jacobian(first) for factor in (3, 100, 1e6, _UNBOUNDED))
    # A constant outflow can still win against growth.
    if is_linear and (first.change >= first.jacobian @ first.values - _BALANCED * first.turnover).all():
        raise NoSteadyState("grows", int(first.free[np.argmax(unstable)]))


def _linear_shortcut(first: LocalDynamics) -> LocalDynamics | None:
    """One step of Newton's method, if that settles a linear and stable system."""
    if first.balanced or first.growth.max() >= 0:
        return None
    values = first.stepped(np.inf)
    values[np.abs(values) <= 1e-13 * np.abs(first.values)] = 0.0
    if not (values >= 0).all():
        return None
    last = first.at(values)
    return last if last.balanced and last.same_jacobian(first) else None


class _Continuation:
    def __init__(self, first: LocalDynamics) -> None:
        system = first.dynamics.system
        self.here = first
        self.peaks = np.abs(first.values)
        self.scale = max(float(self.peaks.max()), 1.0)
        self.counts = ~state_mask(system, (c.name for c in system.compartments if c.signed))[first.free]
        self.read = ~unread_compartments(system)[first.free]
        self.duration = 1 / (float(abs(first.jacobian).max()) or 1.0)
        self.seeded = np.zeros(len(first.free), dtype=bool)

    def run(self) -> LocalDynamics:
        for _ in range(_STEPS):
            here = self.here
            if found := self._without_faded(1e-8 if here.balanced else 1e-14):
                return found
            unstable = here.growth > 0
            if (waiting := unstable & (here.values == 0) & ~self.seeded).any():
                self._seed(waiting)
            elif not here.balanced:
                self._advance()
            elif unstable.any():
                raise self._fault("cycles", unstable)
            else:
                return here
        raise self._fault("cycles", self.here.moving & self.read)

    def _fault(self, cause: Literal["grows", "falls", "cycles"], where: Mask) -> NoSteadyState:
        return NoSteadyState(cause, int(self.here.free[np.argmax(where)]))

    def _without_faded(self, share: float) -> LocalDynamics | None:
        """The stable state in which what has all but died out is empty, if there is one."""
        values = self.here.values
        faded = (values != 0) & (np.abs(values) <= share * self.peaks)
        if not faded.any():
            return None
        emptied = self.here.at(np.where(faded, 0.0, values))
        return emptied if emptied.balanced and emptied.finite and emptied.growth.max() <= 0 else None

    def _seed(self, empty: Mask) -> None:
        """Put a trace in empty compartments that would grow from one."""
        self.seeded |= empty
        self.here = self.here.at(np.where(empty, 1e-14 * self.scale, self.here.values))
        self.peaks[empty] = 0.0

    def _advance(self) -> None:
        here = self.here
        if (fastest := here.growth.max()) > 0:
            # A longer implicit step would turn growth into decay.
            self.duration = min(self.duration, 0.75 / fastest)
        for _ in range(60):
            values = here.stepped(self.duration)
            negative = self.counts & ~(values >= -1e-13 * np.abs(here.values) - 1e-17 * self.peaks.max())
            if not negative.any() and np.isfinite(values).all():
                there = here.at(np.where(self.counts, np.maximum(values, 0.0), values))
                if there.finite and self._follows(there):
                    break
            self.duration /= 4
        else:
            raise self._fault("falls" if negative.any() else "cycles", negative if negative.any() else here.moving)
        self.here, self.peaks = there, np.maximum(self.peaks, np.abs(there.values))
        if (huge := self.read & (self.peaks > _UNBOUNDED * self.scale)).any():
            raise self._fault("grows", huge)
        # An outflow that vanishes with its source is about its slope times what is left.
        unchecked = there.moving & (there.change < -100 * np.abs(there.jacobian.diagonal()) * there.values)
        if (drained := self.counts & unchecked & (there.values <= 1e-6 * self.peaks)).any():
            raise self._fault("falls", drained)
        self.duration *= 30 if there.same_jacobian(here) else 3

    def _follows(self, there: LocalDynamics) -> bool:
        """Whether the step was close enough to linear not to have jumped towards another equilibrium."""
        here = self.here
        step = there.values - here.values
        surprise = there.change - here.change - here.jacobian @ step
        correction = solver(identity(here.jacobian) / self.duration - here.jacobian)(surprise)
        allowed = 0.2 * np.maximum(np.abs(here.values), np.abs(there.values)) + 1e-9 * self.peaks.max()
        return bool((np.abs(correction) <= allowed)[self.read].all())

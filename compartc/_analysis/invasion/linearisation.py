"""The infected compartments' equations near the disease-free state, split into F and V, as numbers.

The conditions that are checked are those of van den Driessche and Watmough (2002), under which the spectral
radius of F V^-1 is above 1 exactly when the state is unstable.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from compartc._analysis.dynamics import spectra
from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.matrices import (
    Mask,
    Matrix,
    block_labels,
    changes,
    entries,
    part,
    scaled_rows,
    slopes,
    solver,
)
from compartc._analysis.dynamics.targets import R0, Target, find_target, state_mask
from compartc._analysis.invasion.disease_free import DiseaseFree, disease_free
from compartc._analysis.invasion.inflows import refuse_feeding
from compartc._analysis.invasion.populations import scattered
from compartc._base.errors import AnalysisError, listing
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats, Ref
from compartc._model.passes.stages import unstage
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import initial_state
from compartc._model.walk import nodes_through_formulas

# Visits to one compartment in the course of one infection, beyond which nobody is taken to leave.
_TRAPPED = 1e14
_LARGEST = 1e100


@dataclass(frozen=True)
class Splitting:
    """F holds the arrivals through new-infection flows, and V all else, so that the Jacobian is F - V."""

    dynamics: Dynamics
    target: Target
    # The places of the target's compartments in the state, and which flow members are new infections.
    infected: Ints
    new: Mask
    # Flow members by `infected`.
    rate_jacobian: Matrix

    @cached_property
    def _changes(self) -> tuple[Matrix, Matrix]:
        moved = changes(self.dynamics)[self.infected]
        arrivals = scaled_rows(((moved + abs(moved)) / 2).T, self.new).T
        return arrivals, arrivals - moved

    @cached_property
    def F(self) -> Matrix:
        return self._changes[0] @ self.rate_jacobian

    @cached_property
    def V(self) -> Matrix:
        return self._changes[1] @ self.rate_jacobian

    @cached_property
    def dominant(self) -> spectra.Dominant:
        return spectra.dominant(self.F, self.V)

    @property
    def radius(self) -> float:
        return self.dominant.radius

    @cached_property
    def growth_rate(self) -> float:
        # The two cross their thresholds together, and at that point F - V is only rounding.
        return 0.0 if abs(self.radius - 1) < 1e-14 else spectra.growth_rate(self.F - self.V)

    @cached_property
    def names(self) -> list[str]:
        names = state_names(self.dynamics.system)
        return [names[at] for at in self.infected]

    @property
    def receiving(self) -> Mask:
        """The infected compartments in which new infections arrive."""
        return np.asarray(self._changes[0].sum(axis=1) > 0)

    def check(self) -> None:
        for moved, matrix, sign in zip(self._changes, (self.F, self.V), (1, -1), strict=True):
            rows, columns, values = entries(matrix)
            wrong = (sign * values < -1e-13 * np.abs(values).max(initial=0.0)) & ((rows != columns) | (sign > 0))
            if wrong.any():
                raise self._wrong_sign(moved, rows[wrong][0], columns[wrong][0], sign)
        if not drains(self.V):
            raise self._trap()
        if float(abs(self.F).max()) > _LARGEST * float(self.V.diagonal().min()):
            message = f"{self.target.name} is too large to compute, as rates differ by a factor above {_LARGEST:g}"
            raise AnalysisError._of("E412", message, self.target.span, "check the parameters' values")

    def _wrong_sign(self, moved: Matrix, row: int, column: int, sign: int) -> AnalysisError:
        unit = np.eye(1, len(self.infected), column)[0], np.eye(1, len(self.infected), row)[0]
        member = int(np.argmin(sign * (self.rate_jacobian @ unit[0]) * (moved.T @ unit[1])))
        flow, cause, effect = self.dynamics.member_name(member), self.names[column], self.names[row]
        if sign > 0:
            message = f"`{flow}` gives a negative number of new infections for each one in `{cause}`"
            hint = "look for a proportion above 1, and write a net rate as two flows"
        else:
            message = f"`{flow}` takes from `{effect}` at a rate that `{cause}` sets, even when `{effect}` is empty"
            hint = "make the rate positive, and proportional to the compartment that it leaves"
        message += f", so {self.target.name} is not defined"
        return AnalysisError._of("E408", message, self.dynamics.flow_of(member).span, hint)

    def _trap(self) -> AnalysisError:
        labels = block_labels(self.V)
        members = (np.flatnonzero(labels == label) for label in np.unique(labels))
        trap = next((m for m in members if not drains(part(self.V, m))), np.arange(len(labels)))
        names = listing((self.names[at] for at in trap), most=4)
        if spectra.growth_rate(-part(self.V, trap)) > 1e-12 * abs(self.V).max():
            message = f"infection grows in {names} without the new-infection flows"
            hint = "add the flows that make it grow to those after `by`, and check the signs of the rates"
        else:
            message = f"nobody ever leaves {names}, so V is singular"
            hint = "add a flow out, such as recovery or death; a compartment that only counts is not infected"
        span = self.dynamics.system.family[split_element(self.names[trap[0]])[0]].span
        return AnalysisError._of("E409", f"{message} and {self.target.name} is not defined", span, hint)


@dataclass(frozen=True)
class Linearisation(Splitting):
    disease_free: DiseaseFree

    @property
    def state(self) -> Floats:
        return self.disease_free.state

    @property
    def drained(self) -> str | None:
        """Susceptibles who are there at the start, but all leave, as when a model forgets births."""
        dynamics, moved = self.dynamics, changes(self.dynamics)
        rates = np.abs(self.disease_free.populations.probe_rates)
        drained = self.disease_free.emptied & ((abs(moved) + moved) @ rates == 0) & (abs(moved) @ rates > 0)
        drained &= initial_state(dynamics.system, dynamics.parameters) > 0
        return state_names(dynamics.system)[int(np.argmax(drained))] if drained.any() else None


def drains(losses: Matrix) -> bool:
    """Whether a matrix with nothing positive off its diagonal is a non-singular M-matrix."""
    visits = solver(losses.T)(losses.diagonal().copy())
    return bool((losses.diagonal() > 0).all() and ((visits > 0) & (visits < _TRAPPED)).all())


def linearise(
    system: System,
    name: str | None = None,
    time: float = 0.0,
    *,
    parameters: Mapping[str, Floats] | None = None,
    thorough: bool = True,
) -> Linearisation:
    """The linearisation for the threshold number `name`, or a refusal that says why there is none.

    Without `thorough` it skips the search for a second disease-free state, for calls that are repeated.
    """
    target = find_target(unstage(system), name)
    dynamics = Dynamics(system, parameters, time)
    found = disease_free(dynamics, target, thorough)
    infected = np.flatnonzero(state_mask(dynamics.system, target.compartments))
    local = _checked_slopes(dynamics, target, found, infected)
    result = Linearisation(dynamics, target, infected, new_infections(dynamics, target), local, found)
    result.check()
    if len(target.absent) > len(target.compartments):
        _check_routes_outside(result)
    return result


def new_infections(dynamics: Dynamics, target: Target) -> Mask:
    """The flow members that were chosen, or else raise the infected total at a rate that depends on it."""
    system = dynamics.system
    moved = changes(dynamics)[np.flatnonzero(state_mask(system, target.compartments))]
    chosen = np.zeros(moved.shape[1], dtype=bool)
    driven = system.memo.get(("driven flows", target.name), lambda: _driven(system, target))
    for name in target.flows or driven:
        chosen[dynamics.flow_slots[name]] = True
    if not target.flows:
        raising = np.asarray(moved.sum(axis=0) > 1e-12)
        if not (chosen & raising).any() and not _switched_off(dynamics, target):
            total = listing(target.compartments)
            message = f"no flow is a new infection: none raises the total of {total} at a rate that depends on it"
            hint = "list every compartment that carries infection, and check that the rate of infection reads one"
            raise AnalysisError._of("E410", message, target.span, hint)
        return np.asarray(chosen & raising)
    arriving = np.asarray((moved + abs(moved)).sum(axis=0) > 0)
    for name in target.flows:
        if (members := arriving[dynamics.flow_slots[name]]).size and not members.any():
            message = (
                f"`{name}` brings nobody into {listing(target.compartments)}, so it cannot count for {target.name}"
            )
            raise AnalysisError._of("E410", message, target.span, "list the compartment that it leads to")
    return np.asarray(chosen & arriving)


def _driven(system: System, target: Target) -> list[str]:
    infected = set(target.compartments)
    return [
        flow.name
        for flow in system.flows
        if any(isinstance(node, Ref) and node.name in infected for node in nodes_through_formulas(system, flow.rate))
    ]


def _switched_off(dynamics: Dynamics, target: Target) -> bool:
    """Whether a flow into the target has no members, as when its table of rates is all 0."""
    return any(
        slot.start == slot.stop
        and any(t.compartment.name in target.compartments for t in dynamics.system.flow[name].targets)
        for name, slot in dynamics.flow_slots.items()
    )


def _checked_slopes(dynamics: Dynamics, target: Target, found: DiseaseFree, infected: Ints) -> Matrix:
    """The rates' derivatives, once it is seen that a few cases do meet rates in proportion to them."""
    state, transfers = found.state, found.populations.transfers
    local = slopes(dynamics, state, infected)
    # Nobody is infected in an empty group, where I / N is 0/0.
    possible = (transfers.reached(state > 0) | ~transfers.reached(transfers.susceptible))[infected]
    spread = 10 ** (4 * scattered(len(infected)) - 2)
    directions = np.array([spread, 1 / spread]) * possible
    relevant = np.asarray(abs(changes(dynamics)[infected]).sum(axis=0) > 0)

    def rates(*sizes: float) -> Floats:
        states = np.tile(state, (2 * len(sizes), 1))
        states[:, infected] = np.concatenate([size * directions for size in sizes])
        return dynamics.rates(states).reshape(len(sizes), 2, -1)

    with np.errstate(all="ignore"):
        expected, allowed = (local @ directions.T).T, 1e-4 * (abs(local) @ directions.T).T
        error = np.abs(rates(1e-100)[0] / 1e-100 - expected)
        wrong = relevant & ~((error <= allowed) & np.isfinite(expected))
        if wrong.any():
            refuse_feeding(dynamics, target, state, dynamics.rates(state))
            # A power above 1 approaches its slope slowly, and rounding makes 0 of 1 - exp(-x) for a tiny x.
            wrong &= ~(error < 0.5 * np.abs(rates(1e-30)[0] / 1e-30 - expected))
            for size in (1e-12, 1e-9, 1e-6, 1e-3):
                wrong &= ~((np.abs(rates(size)[0] / size - expected) <= 100 * allowed) & np.isfinite(expected))
    if wrong.any():
        member = int(np.argmax(wrong.any(axis=0)))
        message = (
            f"the rate of `{dynamics.member_name(member)}` has no derivative at the disease-free state, "
            f"so {target.name} is not defined"
        )
        hint = "near 0 a rate must be linear in the infected: look for a power below 1, a jump or an empty divisor"
        raise AnalysisError._of("E405", message, dynamics.flow_of(member).span, hint)
    return local if np.isfinite(entries(local)[2]).all() else finite_slopes(local)


def finite_slopes(local: Matrix) -> Matrix:
    """Slopes of flows that leave the infected alone do not count, but 0 times infinity would spoil F."""
    cells = local if isinstance(local, np.ndarray) else local.data
    cells[~np.isfinite(cells)] = 0.0
    return local


def _check_routes_outside(result: Linearisation) -> None:
    """A number that lists only part of a cycle of transmission is no threshold."""
    dynamics, target = result.dynamics, result.target
    absent = np.flatnonzero(state_mask(dynamics.system, target.absent))
    labels = block_labels(changes(dynamics)[absent] @ finite_slopes(slopes(dynamics, result.state, absent)))
    inside = np.isin(absent, result.infected)
    if not (outside := absent[~inside & np.isin(labels, labels[inside])]).size:
        return
    names = state_names(dynamics.system)
    others = listing(dict.fromkeys(split_element(names[at])[0] for at in outside))
    if target.name == R0:
        message = f"infection also passes through {others}, which `reproduction R0` leaves out"
        raise AnalysisError._of("E402", message, target.span, "list it there, or give the number another name")
    result.disease_free.notes.append(f"{target.name} leaves out transmission through {others}.")

"""The infected compartments' equations near the disease-free state, split into F and V, as numbers.

The conditions that are checked are those of van den Driessche and Watmough (2002), under which the spectral
radius of F V^-1 is above 1 exactly when the state is unstable.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from compartc._analysis.invasion.derivatives import rate_jacobian, zero_non_finite
from compartc._analysis.invasion.disease_free import (
    DiseaseFree,
    NoStationaryPopulation,
    disease_free,
    exponential_refusal,
    initial_without_infection,
)
from compartc._analysis.invasion.populations import NOWHERE
from compartc._base.errors import AnalysisError, listing
from compartc._document.cells import digits
from compartc._dynamics import spectra
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import (
    Mask,
    Matrix,
    block_labels,
    entries,
    identity,
    part,
    rate_jacobian_matrix,
    scaled_rows,
    solver,
    stoichiometry_matrix,
)
from compartc._dynamics.targets import R0, Target, find_target, state_mask
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats, Ref
from compartc._model.passes.stages import unstage
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import initial_state
from compartc._model.walk import nodes_through_formulas

# Visits to one compartment in the course of one infection, beyond which nobody is taken to leave.
_MOST_VISITS = 1e14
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
    # Rates that are added to the diagonal of V, for the shares of a population that changes in size.
    dilution: Floats | None = field(default=None, kw_only=True)

    @cached_property
    def _changes(self) -> tuple[Matrix, Matrix]:
        moved = stoichiometry_matrix(self.dynamics)[self.infected]
        arrivals = scaled_rows(((moved + abs(moved)) / 2).T, self.new).T
        return arrivals, arrivals - moved

    @cached_property
    def F(self) -> Matrix:
        return self._changes[0] @ self.rate_jacobian

    @cached_property
    def V(self) -> Matrix:
        losses = self._changes[1] @ self.rate_jacobian
        return losses if self.dilution is None else losses + scaled_rows(identity(losses), self.dilution)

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

    def radius_counting(self, gains: Matrix) -> float:
        """The spectral radius if only `gains`, a part of F, counts as new, and the rest of F as transitions.

        It is infinite if the rest sustains infection by itself. That includes a rest whose own radius is 1 to
        within rounding, as that of a strain is at its own endemic equilibrium.
        """
        rest = self.F - gains
        losses = self.V - rest
        if spectra.dominant(rest, self.V).radius >= 1 - 1e-10 or not drains(losses):
            return math.inf
        return spectra.dominant(gains, losses).radius

    def gains_through(self, flows: Mask) -> Matrix:
        """The part of F that these flow members contribute."""
        return self._changes[0] @ scaled_rows(self.rate_jacobian, flows)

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
    """F and V at the disease-free state."""

    disease_free: DiseaseFree
    # Whether some derivative is a limit, because the chain rule meets 0/0 when nobody is infected.
    has_limits: bool = False

    @property
    def state(self) -> Floats:
        return self.disease_free.state

    @property
    def is_regular(self) -> bool:
        """Whether the state is an equilibrium, and F - V is the model's own Jacobian there."""
        return not (self.has_limits or self.disease_free.exponential or self.target.variant)

    @property
    def drained(self) -> str | None:
        """A susceptible compartment that starts with members and loses them all, as when a model lacks births."""
        dynamics, moved = self.dynamics, stoichiometry_matrix(self.dynamics)
        rates = np.abs(self.disease_free.populations.probe_rates)
        drained = self.disease_free.emptied & ((abs(moved) + moved) @ rates == 0) & (abs(moved) @ rates > 0)
        drained &= initial_state(dynamics.system, dynamics.parameters) > 0
        return state_names(dynamics.system)[int(np.argmax(drained))] if drained.any() else None

    @cached_property
    def host_populations(self) -> Ints:
        """For each infected compartment, the place of its population in `disease_free.exponential`, or NOWHERE.

        A compartment that no susceptible enters, such as a reservoir, belongs to the population that feeds it.
        """
        found = self.disease_free
        population = np.full(len(found.state), NOWHERE)
        for place, (members, _, _) in enumerate(found.exponential):
            population[members] = place
        home = found.populations.home[self.infected]
        placed = home != NOWHERE
        hosts = np.where(placed, population[home], np.argmax([p.rate for p in found.exponential]))
        rows, columns, _ = entries(stoichiometry_matrix(self.dynamics)[self.infected] @ self.rate_jacobian)
        while (fed := placed[columns] & ~placed[rows]).any():
            hosts[rows[fed]], placed[rows[fed]] = hosts[columns[fed]], True
        return hosts

    def for_shares(self) -> Linearisation:
        """The linearisation of the infected shares, which growth dilutes at the rate of their population."""
        if not self.disease_free.exponential:
            return self
        rates = np.array([population.rate for population in self.disease_free.exponential])
        return replace(self, dilution=np.where(self.host_populations == NOWHERE, 0.0, rates[self.host_populations]))

    def radius_at(self, state: Floats) -> float | None:
        """The threshold number at another state without infection, or None if it is not defined there."""
        try:
            return _linearised(self.dynamics, self.target, replace(self.disease_free, state=state)).radius
        except AnalysisError:
            return None


def drains(losses: Matrix) -> bool:
    """Whether a matrix with no positive entry off its diagonal is a non-singular M-matrix."""
    visits = solver(losses.T)(losses.diagonal().copy())
    return bool((losses.diagonal() > 0).all() and ((visits > 0) & (visits < _MOST_VISITS)).all())


def linearise(
    system: System,
    name: str | None = None,
    time: float = 0.0,
    *,
    parameters: Mapping[str, Floats] | None = None,
    thorough: bool = True,
) -> Linearisation:
    """Compute F and V for the threshold number `name`, or raise an error that says why it is not defined.

    Without `thorough` it skips the search for a second disease-free state, for calls that are repeated.
    """
    target = find_target(unstage(system), name)
    dynamics = Dynamics(system, parameters, time)
    try:
        result = _linearised(dynamics, target, disease_free(dynamics, target, thorough, exponential=True))
        if result.disease_free.exponential and _depends_on_size(result):
            raise exponential_refusal(dynamics.system, target, result.disease_free)
    except NoStationaryPopulation as refusal:
        raise _with_initial_number(refusal, dynamics, target) from None
    if target.variant == "share":
        result = result.for_shares()
        result.check()
    if len(target.absent) > len(target.compartments):
        _check_routes_outside(result)
    return result


def linearise_initial(dynamics: Dynamics, target: Target) -> Linearisation:
    """Compute F and V for the population as it starts, whether or not the model has a disease-free state."""
    target = replace(target, variant="initial")
    return _linearised(dynamics, target, initial_without_infection(dynamics, target))


def _linearised(dynamics: Dynamics, target: Target, found: DiseaseFree) -> Linearisation:
    infected = np.flatnonzero(state_mask(dynamics.system, target.compartments))
    jacobian, has_limits = rate_jacobian(dynamics, target, found.populations.transfers, found.state, infected)
    result = Linearisation(dynamics, target, infected, new_infections(dynamics, target), jacobian, found, has_limits)
    result.check()
    return result


def _depends_on_size(result: Linearisation) -> bool:
    """Whether the number changes as the populations grow or shrink, as it does under mass action."""
    later, exponential = result.state.copy(), result.disease_free.exponential
    fastest = max(abs(population.rate) for population in exponential)
    for members, _, rate in exponential:
        later[members] *= 1e12 ** (rate / fastest)
    radius = result.radius_at(later)
    return radius is None or not math.isclose(radius, result.radius, rel_tol=1e-9)


def _with_initial_number(refusal: AnalysisError, dynamics: Dynamics, target: Target) -> AnalysisError:
    """Add to a refusal the number for the population as it starts, which needs no equilibrium."""
    diagnostic = refusal.diagnostics[0]
    with contextlib.suppress(AnalysisError):
        initial = linearise_initial(dynamics, target)
        number = digits(initial.radius)
        message = f"{diagnostic.message}; for the population as it starts, {target.base_name} is {number}"
        diagnostic = replace(diagnostic, message=message, hint=f"{diagnostic.hint}; {selection(initial.target.name)}")
    return AnalysisError(diagnostic)


def selection(name: str) -> str:
    """The clause that tells a user how to ask for a variant of a threshold number."""
    return f"that number is called `{name}` in --name and --of"


def new_infections(dynamics: Dynamics, target: Target) -> Mask:
    """The flow members that were chosen, or else raise the infected total at a rate that depends on it."""
    system = dynamics.system
    moved = stoichiometry_matrix(dynamics)[np.flatnonzero(state_mask(system, target.compartments))]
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


def _check_routes_outside(result: Linearisation) -> None:
    """A number that lists only part of a cycle of transmission is no threshold."""
    dynamics, target = result.dynamics, result.target
    absent = np.flatnonzero(state_mask(dynamics.system, target.absent))
    labels = block_labels(
        stoichiometry_matrix(dynamics)[absent] @ zero_non_finite(rate_jacobian_matrix(dynamics, result.state, absent))
    )
    inside = np.isin(absent, result.infected)
    if not (outside := absent[~inside & np.isin(labels, labels[inside])]).size:
        return
    names = state_names(dynamics.system)
    others = listing(dict.fromkeys(split_element(names[at])[0] for at in outside))
    if target.base_name == R0:
        message = f"infection also passes through {others}, which `reproduction R0` leaves out"
        raise AnalysisError._of("E402", message, target.span, "list it there, or give the number another name")
    result.disease_free.notes.append(f"{target.name} leaves out transmission through {others}.")

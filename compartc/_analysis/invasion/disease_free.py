"""The disease-free state as numbers: the state that the model reaches from its start once infection is removed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from compartc._analysis.invasion.exponential import (
    ExponentialPopulation,
    growing_populations,
    shrinking_populations,
    vital_rates,
)
from compartc._analysis.invasion.inflows import refuse_inflows, refuse_relapse
from compartc._analysis.invasion.populations import NOWHERE, Populations, populations
from compartc._base.errors import AnalysisError, Span, listing
from compartc._document.cells import digits
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask, stoichiometry_matrix
from compartc._dynamics.pseudo_transient import (
    LocalDynamics,
    NoSteadyState,
    integrate_to_steady_state,
    unread_compartments,
)
from compartc._dynamics.targets import Target, state_mask
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import assigned_state, initial_state

# The relative imbalance that a stated state may have, since it may be typed to six digits.
_STATED_TOLERANCE = 1e-5
# The share of a population whose compartment of origin may be guessed, as that of the first few cases is.
_GUESSED_SHARE = 0.02
_STATE_IT = "state the one you mean with `disease_free`"


class NoPopulation(AnalysisError):
    """The susceptibles start empty and nothing fills them. `empty` names their families."""

    empty: tuple[str, ...] = ()


class NoStationaryPopulation(AnalysisError):
    """The population grows without bound or dies out, so only its initial state gives a threshold number."""


@dataclass(frozen=True)
class DiseaseFree:
    state: Floats
    # The initial state, with the infected and the recovered returned to the compartments that they came from.
    start: Floats
    populations: Populations
    # For each compartment, the one in which its initial value is counted, less any value that the spec states.
    home: Ints
    # The compartments that `state` holds at their values in `start`.
    held: Mask
    # The populations that have no equilibrium. `state` has each at its initial size and stable composition.
    exponential: tuple[ExponentialPopulation, ...]
    notes: list[str]

    @property
    def emptied(self) -> Mask:
        """The susceptible compartments that are empty in `state`."""
        return np.asarray(self.populations.primary & (self.state == 0))


class _Limit(NamedTuple):
    """The state that the uninfected compartments approach from one start."""

    state: Floats
    # The compartments that keep filling but affect no rate, and are therefore held at their initial values.
    counters: Mask
    # Whether a different start could lead to another equilibrium with the same conserved totals.
    may_not_be_unique: bool = False
    exponential: tuple[ExponentialPopulation, ...] = ()


def disease_free(dynamics: Dynamics, target: Target, thorough: bool = True, exponential: bool = False) -> DiseaseFree:
    """Find the disease-free state for a threshold number, or raise an error that says why there is none.

    Without `thorough`, it does not look for a second state, which suits callers that have already done so.
    With `exponential`, a population may grow or shrink exponentially, and the state is then no equilibrium.
    """
    problem = _problem(dynamics, target, exponential)
    groups = problem.groups
    refuse_inflows(dynamics, target, groups.probe, groups.probe_rates)
    refuse_relapse(dynamics, target, groups)
    home = problem.with_stated_homes(groups.home)
    start = problem.start(home)
    try:
        limit = problem.limit(start)
    except NoSteadyState as failure:
        raise problem.refusal(failure) from None
    if problem.given.any() and target.variant != "initial":
        _check_stated(problem, limit.state)
    notes = _check_someone_is_left(problem, start, limit.state) if target.of_infection else []
    if thorough:
        notes += _check_homes(problem, limit.state)
        notes += _check_other_equilibria(problem, start, limit.state) if limit.may_not_be_unique else []
        notes += _lost_immunity_notes(problem, limit.state)
    if limit.counters.any():
        counters = _listed(dynamics.system, limit.counters)
        notes.append(f"Shown at its initial value, as it keeps filling but affects no rate: {counters}.")
    held = ~problem.absent & ~problem.given if target.variant == "initial" else limit.counters
    return DiseaseFree(limit.state, start, groups, home, held, limit.exponential, notes)


def initial_without_infection(dynamics: Dynamics, target: Target) -> DiseaseFree:
    """The initial state with infection removed, without the checks that a disease-free state must pass."""
    problem = _problem(dynamics, target, exponential=False)
    home = problem.with_stated_homes(problem.groups.home)
    start = problem.start(home)
    return DiseaseFree(start, start, problem.groups, home, ~problem.absent & ~problem.given, (), [])


def exponential_refusal(system: System, target: Target, found: DiseaseFree) -> AnalysisError:
    """The error for a threshold number that keeps changing with the size of a growing or shrinking population."""
    population = max(found.exponential, key=lambda population: abs(population.rate))
    where = int(population.members[np.argmax(population.shares)])
    failure = NoSteadyState("grows" if population.rate > 0 else "dies", where)
    return _no_limit(system, failure, f"and {target.name} changes with its size")


@dataclass(frozen=True)
class _Problem:
    """The model without infection, and the part of the disease-free state that the spec states itself."""

    dynamics: Dynamics
    target: Target
    allows_exponential: bool
    absent: Mask
    # The values in `disease_free`, with NaN elsewhere, and the mask of those that are given.
    stated: Floats
    given: Mask
    initial: Floats
    groups: Populations

    @property
    def free(self) -> Ints:
        """The compartments whose disease-free values must be computed."""
        return np.flatnonzero(~self.absent & ~self.given if self.given.any() else self.groups.kept)

    def with_stated_homes(self, home: Ints) -> Ints:
        """Adjust `home`, so that a stated compartment's difference from `init` goes to its own susceptibles."""
        if not self.given.any():
            return home
        home = home.copy()
        origin = self.groups.transfers.origins(np.flatnonzero(self.groups.primary & ~self.given))
        moved = self.given & self.groups.kept & ~self.groups.primary
        home[moved] = origin[moved]
        return np.where((home != NOWHERE) & self.given[home], NOWHERE, home)

    def start(self, home: Ints) -> Floats:
        """The initial state with everyone counted in their `home` compartment, and the stated values in place."""
        system, surplus = self.dynamics.system, self.initial - np.nan_to_num(self.stated)
        placed = home != NOWHERE
        start = np.bincount(home[placed], surplus[placed], len(home))
        if (negative := (start < -1e-9 * np.abs(surplus).max()) & self.groups.primary & ~self.given).any():
            names = _listed(system, negative)
            message = f"the stated state holds more than the initial population, which leaves {names} negative"
            raise AnalysisError._of("E403", message, system.disease_free[0].span, "state that too")
        return np.where(self.given, self.stated, np.where(self.groups.primary, np.maximum(start, 0), start))

    def limit(self, start: Floats) -> _Limit:
        """The state that `start` leads to. It raises `NoSteadyState` if there is none."""
        unmoved = _Limit(start, np.zeros(len(start), dtype=bool))
        if self.target.variant == "initial" or not (self.groups.probe_rates.any() or self.given.any()):
            return unmoved
        if not self.allows_exponential or self.given.any():
            return self._equilibrium(start, self.free)
        try:
            limit = self._equilibrium(start, self.free)
        except NoSteadyState as failure:
            if failure.cause == "grows" and not start.any():
                return unmoved
            growing = growing_populations(self.dynamics, start, self.groups.probe, self.free)
            if failure.cause != "grows" or not growing:
                raise
            return self._with_exponential(start, growing)
        if not self.target.of_infection or not self.groups.primary.any() or self.has_survivors(limit.state):
            return limit
        emptied = self.free[limit.state[self.free] == 0]
        shrinking = shrinking_populations(self.dynamics, start, self.groups.probe, emptied)
        # A population with no births at all is more likely a mistake in the spec, and is refused.
        shrinking = [p for p in shrinking if p.rate < 0 and vital_rates(self.dynamics, limit.state, p).max() > 0]
        return self._with_exponential(start, shrinking) if shrinking else limit

    def has_survivors(self, state: Floats) -> bool:
        """Whether any population that has susceptibles is still there in `state`."""
        return bool(state[self.groups.transfers.reached(self.groups.primary & ~(self.stated == 0))].any())

    def refusal(self, failure: NoSteadyState) -> AnalysisError:
        system = self.dynamics.system
        if not self.given.any():
            return _no_limit(system, failure)
        what = f"{_listed(system, [failure.where])} {_FAILURES[failure.cause][0]}"
        message = f"with the stated disease-free values, {what}"
        return AnalysisError._of("E403", message, system.disease_free[0].span, "correct them")

    def _equilibrium(self, start: Floats, free: Ints) -> _Limit:
        if not len(free):
            return _Limit(start, np.zeros(len(start), dtype=bool))
        found = integrate_to_steady_state(self.dynamics, start, free)
        return _Limit(found.state, found.counters, may_not_be_unique=not found.linear)

    def _with_exponential(self, start: Floats, exponential: list[ExponentialPopulation]) -> _Limit:
        """Hold these populations at their initial sizes and stable compositions, while the rest equilibrate."""
        start = start.copy()
        for members, shares, _ in exponential:
            start[members] = start[members].sum() * shares
        others = np.setdiff1d(self.free, np.concatenate([population.members for population in exponential]))
        return self._equilibrium(start, others)._replace(may_not_be_unique=False, exponential=tuple(exponential))


# For each cause of `NoSteadyState`: what the compartment does, and the hint.
_FAILURES = {
    "grows": ("grows without bound", "balance births and deaths, or limit the growth, as a logistic term does"),
    "falls": ("is driven below 0", "make every flow out of it vanish when it is empty"),
    "dies": ("dies out", "add births that balance the deaths, or follow the run with `compartc effective`"),
    "cycles": ("does not settle", f"if an unstable equilibrium will do, {_STATE_IT}"),
    "undefined": ("changes at a rate that is not finite", f"give it an initial value, or {_STATE_IT}"),
}


def _no_limit(
    system: System, failure: NoSteadyState, outcome: str = "so no disease-free state follows"
) -> AnalysisError:
    what, hint = _FAILURES[failure.cause]
    message = f"without infection, {_listed(system, [failure.where])} {what}, {outcome}"
    kind = NoStationaryPopulation if failure.cause in ("grows", "dies") else AnalysisError
    return kind._of("E404", message, _span(system, failure.where), hint)


def _listed(system: System, where: Mask | list[int]) -> str:
    return listing(np.array(state_names(system), dtype=object)[where], most=4)


def _span(system: System, at: int) -> Span | None:
    """The statement that gives a compartment's disease-free value, or else its declaration."""
    family = split_element(state_names(system)[at])[0]
    statements = (s.span for s in reversed(system.disease_free) if s.target.name == family)
    return next(statements, system.family[family].span)


def _problem(dynamics: Dynamics, target: Target, exponential: bool) -> _Problem:
    system = dynamics.system
    absent, stated = state_mask(system, target.absent), np.full(system.state_size, np.nan)
    if system.disease_free:
        stated = assigned_state(system, system.disease_free, dynamics.parameters, np.nan)
        if (wrong := absent & state_mask(system, system.infected) & (np.abs(stated) > 0)).any():
            message = f"{_listed(system, wrong)} is infected, so it is 0 in a disease-free state"
            raise AnalysisError._of("E403", message, _span(system, int(np.argmax(wrong))), "leave it out")
        stated = np.where(absent, np.nan, stated)
    initial = initial_state(system, dynamics.parameters)
    groups = populations(dynamics, absent, initial)
    return _Problem(dynamics, target, exponential, absent, stated, ~np.isnan(stated), initial, groups)


def _check_stated(problem: _Problem, state: Floats) -> None:
    """Refuse a stated disease-free state that is not an equilibrium."""
    system = problem.dynamics.system
    free = np.flatnonzero(~problem.absent & ~unread_compartments(system))
    point = LocalDynamics(problem.dynamics, state, free)
    if (wrong := ~(np.abs(point.change) <= _STATED_TOLERANCE * point.turnover)).any():
        at = int(np.argmax(wrong))
        message = (
            f"the stated disease-free state is not an equilibrium: {_listed(system, [free[at]])} changes "
            f"by {digits(point.change[at])} per {system.time_unit or 'unit of time'}"
        )
        span = _span(system, free[at]) if problem.given[free[at]] else system.disease_free[0].span
        raise AnalysisError._of("E403", message, span, "correct it, or remove it to have the state derived")


def _check_someone_is_left(problem: _Problem, start: Floats, state: Floats) -> list[str]:
    """Refuse an empty population, whose R0 of 0 would say nothing about the infection. Note an empty group."""
    system = problem.dynamics.system
    if not (empty := problem.groups.primary & ~(problem.stated == 0) & (state == 0)).any():
        return []
    untouched = abs(stoichiometry_matrix(problem.dynamics)) @ np.abs(problem.groups.probe_rates) == 0
    unknown = empty & untouched if state.any() else empty
    never = [name for name, slot in system.slots.items() if unknown[slot].any()]
    if never and not start.any() and not (system.initial and state.any()):
        hint = "give the size of the population with `init`, or with `disease_free`"
        message = f"nobody starts in {listing(never)}, so the size of the population is unknown"
        error = NoPopulation._of("E406", message, system.family[never[0]].span, hint)
        error.empty = tuple(never)
        raise error
    if not problem.has_survivors(state):
        raise problem.refusal(NoSteadyState("dies", int(np.argmax(empty))))
    return [f"Without infection, there is nobody in {_listed(system, empty)}."]


def _check_homes(problem: _Problem, state: Floats) -> list[str]:
    """Refuse or note a guess about which susceptibles the initially infected came from, if the guess matters."""
    system, groups, initial = problem.dynamics.system, problem.groups, problem.initial
    plausible = (initial[groups.other_home] != 0) | (initial[groups.home] == 0)
    if not (unsure := (groups.home != groups.other_home) & plausible & (initial != 0) & ~problem.given).any():
        return []
    try:
        other = problem.limit(problem.start(problem.with_stated_homes(groups.other_home))).state
    except NoSteadyState:
        return []
    at = int(np.argmax(unsure))
    who, here, there = (_listed(system, [place]) for place in (at, groups.home[at], groups.other_home[at]))
    differs = np.abs(other - state) > 1e-9 * np.abs(state)
    if np.abs(other - state)[differs].sum() > 2 * _GUESSED_SHARE * state[differs].sum():
        message = f"no single disease-free state follows: those who start in {who} may belong to {here} or {there}"
        raise AnalysisError._of("E407", message, _span(system, at), _STATE_IT)
    note = (
        f"Those who start in {who} are counted in {here}, though they may belong to {there}; "
        "`disease_free` can say otherwise."
    )
    return [note] if differs.any() else []


def _check_other_equilibria(problem: _Problem, start: Floats, state: Floats) -> list[str]:
    """Look for a second stable equilibrium, starting from far smaller and far larger populations.

    Only the compartments outside every conserved total are changed, since another total is another population.
    """
    dynamics, free, notes = problem.dynamics, problem.free, []
    unconserved = free[LocalDynamics(dynamics, state, free).unconserved()]
    sizes = np.maximum(np.maximum(start, state), problem.groups.probe)[unconserved]
    for factor in (1e-4, 1e4) if len(unconserved) else ():
        restart = state.copy()
        restart[unconserved] = factor * sizes
        try:
            other = integrate_to_steady_state(dynamics, restart, unconserved).state
        except NoSteadyState:
            continue
        differs = np.abs(other - state) > 1e-4 * np.maximum(other, state)
        if other[differs].any():
            at = int(np.argmax(differs))
            message = (
                f"no single disease-free state follows: without infection, {_listed(dynamics.system, [at])} can "
                f"settle at {state[at]:.8g} or at {other[at]:.8g}"
            )
            raise AnalysisError._of("E407", message, _span(dynamics.system, at), _STATE_IT)
        if differs.any():
            notes.append(f"Extinction of {_listed(dynamics.system, differs)} is stable too; it is taken to persist.")
    return notes


def _lost_immunity_notes(problem: _Problem, state: Floats) -> list[str]:
    """Note that the initially recovered count as susceptible, since a user may expect them to stay immune."""
    dynamics, groups = problem.dynamics, problem.groups
    returned = ~groups.kept & ~problem.absent & ~problem.given & (groups.home != NOWHERE) & (problem.initial > 0)
    if not returned.any() or not problem.target.of_infection:
        return []
    flowing = dynamics.rates(np.where(returned, problem.initial, state)) != 0
    lasting = returned & (abs(stoichiometry_matrix(dynamics)) @ flowing.astype(np.float64) == 0)
    if not lasting.any():
        return []
    return [
        f"Those who start in {_listed(dynamics.system, lasting)} are counted as susceptible, since only infection "
        "leads there. If they are immune from the start, give their number with `disease_free`."
    ]

"""The disease-free state as numbers: the equilibrium that is stable while there is no infection."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.matrices import Mask, changes
from compartc._analysis.dynamics.steady_state import Point, Settled, Unsettled, settle, unread
from compartc._analysis.dynamics.targets import Target, state_mask
from compartc._analysis.invasion.inflows import refuse_feeding, refuse_relapse
from compartc._analysis.invasion.populations import NOWHERE, Populations, populations
from compartc._base.errors import AnalysisError, Span, listing
from compartc._document.cells import digits
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.values import assigned_state, initial_state

# A stated state may be typed to six digits.
_STATED = 1e-5
# The share of a population whose place may be a guess, as that of the first few cases is.
_GUESSED = 0.02
_STATE_IT = "state the one you mean with `disease_free`"


class NoPopulation(AnalysisError):
    """The susceptibles start empty and nothing fills them. `empty` names their families."""

    empty: tuple[str, ...] = ()


@dataclass
class DiseaseFree:
    state: Floats
    populations: Populations
    # Where what a compartment starts with, beyond its stated value, is counted.
    home: Ints
    counters: Mask
    notes: list[str]

    @property
    def emptied(self) -> Mask:
        """The susceptibles of whom none are left."""
        return np.asarray(self.populations.primary & (self.state == 0))


def disease_free(dynamics: Dynamics, target: Target, thorough: bool = True) -> DiseaseFree:
    """Unless `thorough`, it does not look for a second state, which is for callers that have done so."""
    return _Derivation(dynamics, target).result(thorough)


class _Derivation:
    def __init__(self, dynamics: Dynamics, target: Target) -> None:
        self.dynamics, self.target, self.system = dynamics, target, dynamics.system
        self.absent = state_mask(self.system, target.absent)
        self.stated = self._stated()
        self.given = ~np.isnan(self.stated)
        self.initial = initial_state(self.system, dynamics.parameters)
        self.groups = populations(dynamics, self.absent, self.initial)
        self.notes: list[str] = []

    def result(self, thorough: bool) -> DiseaseFree:
        groups = self.groups
        refuse_feeding(self.dynamics, self.target, groups.probe, groups.probe_rates)
        refuse_relapse(self.dynamics, self.target, groups)
        home = self._with_surplus(groups.home)
        start = self._start(home)
        try:
            settled = self._settled(start)
        except Unsettled as fault:
            raise self._refusal(fault) from None
        if self.given.any():
            self._check_stated(settled.state)
        if self.target.of_infection:
            self._check_someone_is_left(start, settled.state)
        if thorough:
            self._check_homes(settled.state)
            self._check_other_states(start, settled)
            self._note_lost_immunity(settled.state)
        if settled.counters.any():
            counters = self._names(settled.counters)
            self.notes.append(f"Shown at its initial value, as it keeps filling but affects no rate: {counters}.")
        return DiseaseFree(settled.state, groups, home, settled.counters, self.notes)

    def _names(self, where: Mask | list[int]) -> str:
        return listing(np.array(state_names(self.system), dtype=object)[where], most=4)

    def _span(self, at: int) -> Span | None:
        """The statement that gives a compartment's disease-free value, or else its declaration."""
        family = split_element(state_names(self.system)[at])[0]
        statements = (s.span for s in reversed(self.system.disease_free) if s.target.name == family)
        return next(statements, self.system.family[family].span)

    def _stated(self) -> Floats:
        if not self.system.disease_free:
            return np.full(self.system.state_size, np.nan)
        stated = assigned_state(self.system, self.system.disease_free, self.dynamics.parameters, np.nan)
        if (wrong := self.absent & state_mask(self.system, self.system.infected) & (np.abs(stated) > 0)).any():
            message = f"{self._names(wrong)} is infected, so it is 0 in a disease-free state"
            raise AnalysisError._of("E403", message, self._span(int(np.argmax(wrong))), "leave it out")
        return np.where(self.absent, np.nan, stated)

    def _with_surplus(self, home: Ints) -> Ints:
        """`home`, with a stated compartment's difference from `init` falling to its population's susceptibles."""
        if not self.given.any():
            return home
        transfers, home = self.groups.transfers, home.copy()
        takers = np.flatnonzero(self.groups.primary & ~self.given)
        origin = transfers.origins(takers)
        own = self.given & self.groups.kept & ~self.groups.primary
        home[own] = origin[own]
        return np.where((home != NOWHERE) & self.given[home], NOWHERE, home)

    def _start(self, home: Ints) -> Floats:
        surplus = self.initial - np.nan_to_num(self.stated)
        placed = home != NOWHERE
        start = np.bincount(home[placed], surplus[placed], len(home))
        if (short := (start < -1e-9 * np.abs(surplus).max()) & self.groups.primary & ~self.given).any():
            message = (
                f"the stated state holds more than the initial population, which leaves {self._names(short)} negative"
            )
            raise AnalysisError._of("E403", message, self.system.disease_free[0].span, "state that too")
        return np.where(self.given, self.stated, np.where(self.groups.primary, np.maximum(start, 0), start))

    def _free(self) -> Ints:
        if self.given.any():
            return np.flatnonzero(~self.absent & ~self.given)
        return np.flatnonzero(self.groups.kept)

    def _settled(self, start: Floats) -> Settled:
        free = self._free()
        if not len(free) or not (self.groups.probe_rates.any() or self.given.any()):
            return Settled(start, True, np.zeros(len(start), dtype=bool))
        return settle(self.dynamics, start, free)

    def _refusal(self, fault: Unsettled) -> AnalysisError:
        name = self._names([fault.where])
        what, hint = {
            "grows": (
                "grows without bound",
                "balance births and deaths, or limit the growth, as a logistic term does",
            ),
            "falls": ("is driven below 0", "make every flow out of it vanish when it is empty"),
            "dies": ("dies out", "add births that balance the deaths, or follow the run with `compartc effective`"),
            "cycles": ("does not settle", f"if an unstable equilibrium will do, {_STATE_IT}"),
            "undefined": (
                "changes at a rate that is not finite",
                "give it an initial value, or " + _STATE_IT,
            ),
        }[fault.cause]
        if self.given.any():
            message = f"with the stated disease-free values, {name} {what}"
            return AnalysisError._of("E403", message, self.system.disease_free[0].span, "correct them")
        message = f"without infection, {name} {what}, so no disease-free state follows"
        return AnalysisError._of("E404", message, self._span(fault.where), hint)

    def _check_stated(self, state: Floats) -> None:
        free = np.flatnonzero(~self.absent & ~unread(self.system))
        point = Point(self.dynamics, state, free)
        if (wrong := ~(np.abs(point.change) <= _STATED * point.turnover)).any():
            at = int(np.argmax(wrong))
            message = (
                f"the stated disease-free state is not an equilibrium: {self._names([free[at]])} changes "
                f"by {digits(point.change[at])} per {self.system.time_unit or 'unit of time'}"
            )
            span = self._span(free[at]) if self.given[free[at]] else self.system.disease_free[0].span
            raise AnalysisError._of("E403", message, span, "correct it, or remove it to have the state derived")

    def _check_someone_is_left(self, start: Floats, state: Floats) -> None:
        """An empty population would give 0, which says nothing about the infection."""
        primary, transfers = self.groups.primary & ~(self.stated == 0), self.groups.transfers
        if not (empty := primary & (state == 0)).any():
            return
        untouched = abs(changes(self.dynamics)) @ np.abs(self.groups.probe_rates) == 0
        unknown = empty & untouched if state.any() else empty
        never = [name for name, slot in self.system.slots.items() if unknown[slot].any()]
        if never and not start.any() and not (self.system.initial and state.any()):
            hint = "give the size of the population with `init`, or with `disease_free`"
            message = f"nobody starts in {listing(never)}, so the size of the population is unknown"
            error = NoPopulation._of("E406", message, self.system.family[never[0]].span, hint)
            error.empty = tuple(never)
            raise error
        if not state[transfers.reached(primary)].any():
            raise self._refusal(Unsettled("dies", int(np.argmax(empty))))
        self.notes.append(f"Without infection, there is nobody in {self._names(empty)}.")

    def _check_homes(self, state: Floats) -> None:
        """Those who start infected may have come from several compartments, and it may matter which."""
        groups = self.groups
        rival = (self.initial[groups.other_home] != 0) | (self.initial[groups.home] == 0)
        unsure = (groups.home != groups.other_home) & rival & (self.initial != 0) & ~self.given
        if not unsure.any():
            return
        try:
            other = self._settled(self._start(self._with_surplus(groups.other_home))).state
        except Unsettled:
            return
        at = int(np.argmax(unsure))
        who, here, there = (self._names([place]) for place in (at, groups.home[at], groups.other_home[at]))
        differs = np.abs(other - state) > 1e-9 * np.abs(state)
        if np.abs(other - state)[differs].sum() > 2 * _GUESSED * state[differs].sum():
            message = f"no single disease-free state follows: those who start in {who} may belong to {here} or {there}"
            raise AnalysisError._of("E407", message, self._span(at), _STATE_IT)
        if differs.any():
            self.notes.append(
                f"Those who start in {who} are counted in {here}, though they may belong to {there}; "
                "`disease_free` can say otherwise."
            )

    def _note_lost_immunity(self, state: Floats) -> None:
        """Whoever starts a closed model with recovered people may well expect them to stay immune."""
        groups = self.groups
        returned = ~groups.kept & ~self.absent & ~self.given & (groups.home != NOWHERE) & (self.initial > 0)
        if not returned.any() or not self.target.of_infection:
            return
        flowing = self.dynamics.rates(np.where(returned, self.initial, state)) != 0
        if (lasting := returned & (abs(changes(self.dynamics)) @ flowing.astype(np.float64) == 0)).any():
            self.notes.append(
                f"Those who start in {self._names(lasting)} are counted as susceptible, since only infection leads "
                "there. If they are immune from the start, give their number with `disease_free`."
            )

    def _check_other_states(self, start: Floats, settled: Settled) -> None:
        """Start again from far fewer and far more, in the compartments that no conserved total ties."""
        if settled.linear:
            return
        free = self._free()
        loose = free[Point(self.dynamics, settled.state, free).untied()]
        sizes = np.maximum(np.maximum(start, settled.state), self.groups.probe)[loose]
        for factor in (1e-4, 1e4) if len(loose) else ():
            again = settled.state.copy()
            again[loose] = factor * sizes
            try:
                other = settle(self.dynamics, again, loose).state
            except Unsettled:
                continue
            differs = np.abs(other - settled.state) > 1e-4 * np.maximum(other, settled.state)
            if other[differs].any():
                at = int(np.argmax(differs))
                message = (
                    f"no single disease-free state follows: without infection, {self._names([at])} can "
                    f"settle at {settled.state[at]:.8g} or at {other[at]:.8g}"
                )
                raise AnalysisError._of("E407", message, self._span(at), _STATE_IT)
            if differs.any():
                self.notes.append(f"Extinction of {self._names(differs)} is stable too; it is taken to persist.")

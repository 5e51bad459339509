"""The pairing of each equilibrium with a closed form and a short form, within the time budget."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from compartc._algebra.budget import Budget
from compartc._algebra.existence import ClosedForm
from compartc._algebra.reference import NoClosedForm
from compartc._algebra.short.forces import ForceSolver, ShortState
from compartc._algebra.steady import NotSolvable
from compartc._algebra.symbols import Symbolic
from compartc._analysis.equilibria.formulas import MatchedForms, match_boundary_forms, match_forms
from compartc._analysis.equilibria.short import StateShortener, as_closed_form
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._dynamics.matrices import Mask
from compartc._dynamics.problem import SteadyState
from compartc._model.expression import Floats

T = TypeVar("T")


# With more forces than this, eliminating all but one is too slow.
_MOST_ELIMINATED = 2


class _ForceRoute(NamedTuple):
    solver: ForceSolver | None
    states: list[ShortState]


def attempt(budget: Budget, work: Callable[[], T], share: float = 1.0) -> T | None:
    """Run some algebra within `share` of the time that is left. Return None if it fails or takes too long."""
    with contextlib.suppress(NotSolvable, NoClosedForm, ZeroDivisionError):
        return budget.attempt(work, share)
    return None


class Matching:
    """Finds the formulas of `steady_states`, and those of the equilibria that exist at other values.

    `matched` has the closed forms, and `is_complete` says whether every solution has one. Without a `shortener`
    there are no short forms.
    """

    def __init__(
        self,
        symbolic: SymbolicProblem | None,
        shortener: StateShortener | None,
        steady_states: Sequence[SteadyState],
        solvable: bool,
        budget: Budget,
    ) -> None:
        self._shortener, self._steady_states, self._budget = shortener, steady_states, budget
        self.matched, self.is_complete = MatchedForms([None] * len(steady_states), [], {}), False
        self._by_forces: dict[tuple[bytes, frozenset[tuple[str, Symbolic]]], _ForceRoute] = {}
        # The closed forms that were written out from a short form, each with that.
        self._origins: list[tuple[ClosedForm, ShortState]] = []
        if symbolic is None:
            return
        self._symbolic, self._infected = symbolic, symbolic.problem.infected
        # The states without infection are derived first, in case time runs out.
        if self._infected.any():
            self._try(partial(match_forms, symbolic, steady_states, self._infected), 0.3)
        if solvable:
            self._eliminate()
        self._fill_in()

    def _try(self, work: Callable[[], MatchedForms], share: float, budget: Budget | None = None) -> bool:
        found = attempt(budget or self._budget, work, share)
        self.matched = found or self.matched
        return found is not None

    def _eliminate(self) -> None:
        """Solve for every closed form at once. If the forces of infection give them all, that gets little time."""
        nothing = np.zeros_like(self._infected)
        endemic = [steady for steady in self._steady_states if steady.interior[self._infected].any()]
        solutions = [state for state in self._route(nothing, {}).states if state.is_closed]
        is_spare = bool(solutions) and all(self._closed_solution(steady) for steady in endemic)
        budget = Budget(self._budget.seconds / 8) if is_spare else self._budget
        work = partial(match_forms, self._symbolic, self._steady_states, nothing)
        if self._try(work, 1.0 if is_spare else 0.7, budget):
            self.is_complete = not self._symbolic.without_closed_form
        else:
            used = [self._closed_solution(steady) for steady in endemic]
            absent = [state for state in solutions if not any(state is other for other in used)]
            self.matched.others.extend(map(self._written_out, absent))

    def _written_out(self, state: ShortState) -> ClosedForm:
        self._origins.append((as_closed_form(state), state))
        return self._origins[-1][0]

    def _fill_in(self) -> None:
        """Look again for the forms that are missing, with the compartments that are empty in them left out."""
        for position, steady in enumerate(self._steady_states):
            if self.matched.forms[position] is not None:
                continue
            if (empty := self._infected & (steady.interior == 0)).any():
                self._try(partial(match_boundary_forms, self._symbolic, self._steady_states, self.matched, empty), 0.3)
            if self.matched.forms[position] is None and (state := self._closed_solution(steady)):
                self.matched.forms[position] = self._written_out(state)

    def _route(self, empty: Mask, given: Mapping[str, Symbolic]) -> _ForceRoute:
        """Return the solutions through the forces of infection in which the compartments `empty` are 0."""
        key, shortener = (empty.tobytes(), frozenset(given.items())), self._shortener
        if key not in self._by_forces and shortener and (self._infected & ~empty).any():
            # This route has its own time, since no note is due if it is slow.
            budget = Budget(self._budget.seconds / 4)
            solver = attempt(budget, partial(shortener.solver, empty, given))
            states = attempt(budget, solver.states) if solver and len(solver.forces) <= _MOST_ELIMINATED else None
            self._by_forces[key] = _ForceRoute(solver, states or [])
        return self._by_forces.get(key, _ForceRoute(None, []))

    def _solution_for(self, state: Floats, implicit: bool = False) -> ShortState | None:
        """Return the solution through the forces that gives `state`. With `implicit`, they may be only numbers."""
        for given in ({}, self.matched.given):
            solver, states = self._route(self._infected & (state == 0), given)
            if solver and implicit:
                values = dict(zip(self._symbolic.problem.names, state.tolist(), strict=True))
                states = [own] if (own := attempt(self._budget, partial(solver.implicit, values), 0.2)) else []
            for found in states:
                if self._shortener and np.allclose(self._shortener.numbers(found), state, rtol=1e-7, atol=0):
                    return found
        return None

    def _closed_solution(self, steady: SteadyState) -> ShortState | None:
        found = None if steady.free else self._solution_for(steady.state)
        return found if found and found.is_closed else None

    def short_states(self, steady: SteadyState | None, form: ClosedForm | None) -> list[ShortState]:
        """Return the short forms of an equilibrium that is given by its numbers or its closed form, the best first."""
        if (shortener := self._shortener) is None:
            return []
        if origin := next((state for own, state in self._origins if own is form), None):
            return [origin]
        if form and form.root:
            solver = self._route(np.zeros_like(self._infected), self.matched.given).solver
            if solver and attempt(self._budget, partial(solver.is_positive_with, root := form.root.symbol), 0.2):
                form = form._replace(conditions=tuple(c for c in form.conditions if not c.has(root) or root in c.args))
        found = [attempt(self._budget, partial(shortener.from_closed_form, form), 0.2)] if form else []
        if steady and not steady.free:
            found.append(self._solution_for(steady.state))
            found = found if any(found) else [self._solution_for(steady.state, implicit=True)]
        elif found and found[0] and form and not form.free:
            found.append(self._solution_for(shortener.numbers(found[0])))
        return sorted((state for state in found if state), key=lambda state: state.cost)

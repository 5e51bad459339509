"""Every non-negative equilibrium: numbers first, then whatever formulas the time budget allows."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.existence import Form
from compartc._algebra.steady import OutOfReach
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.dynamics.targets import caveats, find_target, state_mask
from compartc._analysis.equilibria.balance import Balance, Rest
from compartc._analysis.equilibria.exact_rests import ExactBalance
from compartc._analysis.equilibria.forms import (
    Matching,
    agrees,
    boundary_matching,
    matching,
    numeric_factors,
    symbolic_factors,
)
from compartc._analysis.equilibria.proportions import Proportions, proportions
from compartc._analysis.equilibria.result import Equilibria, Equilibrium, Factor
from compartc._analysis.equilibria.search import polished, search
from compartc._analysis.equilibria.stability import Stability, stability
from compartc._analysis.formatting import Notation, compartment_parts
from compartc._analysis.invasion.disease_free import disease_free
from compartc._analysis.invasion.placeholders import draws
from compartc._base.errors import AnalysisError, CompartcError, SpecError, listing
from compartc._document.cells import digits
from compartc._model import expression as ex
from compartc._model.expression import Floats
from compartc._model.notation import text
from compartc._model.system import System
from compartc._model.values import parameter_values, require_values
from compartc._model.walk import nodes_through_formulas

T = TypeVar("T")

_NONE_STABLE = (
    "The search found no stable equilibrium. It may have missed one, or runs may cycle or grow without end; "
    "`simulate` shows which."
)
_ELSEWHERE_ON_CONTINUUM = " They may also end at another point of a continuum."


class Located(NamedTuple):
    rests: list[Rest]
    # Why a numeric search was needed, as a clause; None if elimination found them all.
    doubt: str | None
    # Whether closed forms are worth looking for.
    solvable: bool


def locate(balance: Balance, budget: Budget) -> Located:
    """The equilibria as numbers."""
    try:
        exact = budget.attempt(lambda: ExactBalance(balance).rests(), share=0.4)
    except OutOfReach as reason:
        return Located(search(balance), str(reason), False)
    if exact is None:
        return Located(search(balance), "exact elimination ran out of time", False)
    if not exact[0] and (rests := search(balance)):
        return Located(rests, "its rates balance only to within rounding", False)
    return Located(exact[0], None, exact[1] <= 2)


def equilibria(system: System, time: float = 0.0) -> Equilibria:
    """Return every non-negative equilibrium, or those of the proportions if the counts have only the empty one."""
    missing, counts = _problem(system, time)
    shares = proportions(counts)
    if shares and any(rest.inside.any() for rest in (search(counts) if missing else locate(counts, Budget()).rests)):
        shares = None
    return _Analysis(system, counts, missing, shares).result()


def endemic(system: System, time: float = 0.0) -> Equilibrium:
    """The endemic equilibrium that a question about "the" endemic state means."""
    find_target(system)
    missing, counts = _problem(system, time)
    if missing:
        raise missing
    found = [e for e in _Analysis(system, counts, polynomials=False).result() if e.kind == "endemic"]
    chosen = [equilibrium for equilibrium in found if equilibrium.stable] or found
    if len(chosen) == 1 and not chosen[0].free:
        return chosen[0]
    what = "no endemic equilibrium" if not chosen else "more than one endemic equilibrium"
    hint = "`compartc equilibria` lists the equilibria, and when each exists"
    raise AnalysisError._of("E452", f"at these values the model has {what}", system.span, hint)


def continued(system: System, equilibrium: Equilibrium, time: float = 0.0) -> dict[str, float]:
    """The values of the same equilibrium in `system`, which has slightly different parameters."""
    assert equilibrium._state is not None
    if (state := polished(balance := Balance(system, time), equilibrium._state)) is None:
        message = "the endemic equilibrium does not survive a small change in the parameters"
        hint = "it lies at a bifurcation, or needs parameters to be equal; tie those with a formula"
        raise AnalysisError._of("E452", message, system.span, hint)
    return compartment_values(system, balance.names, state)


def compartment_values(system: System, names: list[str], state: Floats) -> dict[str, float]:
    values = dict(zip(names, state.tolist(), strict=True))
    return {name: sum(values[part] for part in parts) for name, parts in compartment_parts(system).items()}


class _Analysis:
    def __init__(
        self,
        system: System,
        counts: Balance,
        missing: SpecError | None = None,
        shares: Proportions | None = None,
        polynomials: bool = True,
    ) -> None:
        self.system, self.lacking, self.shares, self.polynomials = system, missing, shares, polynomials
        self.budget = Budget()
        self.counters = counts.counters
        self.balance = shares.problem if shares else counts
        self.notation = Notation(self.balance.system)
        self.parts = compartment_parts(system)
        self.exact = self._attempt(lambda: ExactBalance(self.balance))

    def _attempt(self, work: Callable[[], T], share: float = 1.0) -> T | None:
        with contextlib.suppress(OutOfReach):
            return self.budget.attempt(work, share)
        return None

    def result(self) -> Equilibria:
        located = Located([], None, True) if self.lacking else locate(self.balance, self.budget)
        rests = [self._at_the_disease_free_state(rest) for rest in located.rests]
        matched, whole = self._matching(rests, located.solvable)
        if self.lacking and not matched.others:
            raise self.lacking
        found = [self._equilibrium(r, form, matched.given) for r, form in zip(rests, matched.forms, strict=True)]
        others = [self._equilibrium(None, form, matched.given) for form in matched.others]
        if self.lacking:
            found, others = others, []
        totals = self._totals(matched.given)
        notes = self._notes(located, matched, whole, totals)
        if located.doubt and found and all(equilibrium.stable is False for equilibrium in found):
            notes.append(_NONE_STABLE + _ELSEWHERE_ON_CONTINUUM * any(equilibrium.free for equilibrium in found))
        complete = whole if self.lacking else located.doubt is None
        return Equilibria(tuple(found), tuple(others), complete, totals, tuple(notes))

    def _matching(self, rests: list[Rest], solvable: bool) -> tuple[Matching, bool]:
        """And whether it covers states with infection. Those without come first, in case time runs out."""
        best, infected = Matching([None] * len(rests), [], {}), self.balance.infected
        if (exact := self.exact) is None:
            return best, False
        if infected.any():
            best = self._attempt(partial(matching, exact, rests, infected), 0.3) or best
        if solvable and (whole := self._attempt(partial(matching, exact, rests, np.zeros_like(infected)), 0.7)):
            return whole, not exact.without_closed_form
        for position, rest in enumerate(rests):
            if best.forms[position] is None and (empty := infected & (rest.inside == 0)).any():
                best = self._attempt(partial(boundary_matching, exact, rests, best, empty), 0.3) or best
        return best, False

    def _at_the_disease_free_state(self, rest: Rest) -> Rest:
        """Of a continuum, the point that R0 is about is the one to show."""
        if rest.free and self.balance.infected.any():
            with contextlib.suppress(AnalysisError):
                state = disease_free(self.balance.dynamics, find_target(self.balance.system), False).state
                if self.balance.holds(state) and self.balance.contains(rest, state):
                    return rest._replace(state=state)
        return rest

    def _equilibrium(self, rest: Rest | None, form: Form | None, given: Mapping[str, Symbolic]) -> Equilibrium:
        names = self.balance.names
        verdict = stability(self.balance, rest) if rest else Stability(None, (), True)
        stages = {part for parts in self.parts.values() for part in parts} - self.parts.keys()
        return Equilibrium(
            kind=self._kind(rest, form),
            values=compartment_values(self.system, names, rest.state) if rest else None,
            expressions={name: self._expression(form, parts) for name, parts in self.parts.items()},
            conditions=tuple(plain(form.closed(condition)) for condition in form.conditions) if form else None,
            stable=verdict.stable,
            eigenvalues=verdict.eigenvalues,
            free=tuple([s.name for s in form.free] if form else [names[at] for at in rest.free] if rest else []),
            stages={n: float(rest.state[at]) for at, n in enumerate(names) if n in stages} if rest else {},
            factors=self._factors(rest, form, given, verdict),
            notes=(*self._growth_notes(rest), *_remarks(rest, verdict)) if rest else (),
            _notation=self.notation,
            _form=form,
            _state=rest.state if rest else None,
            proportions=self.shares is not None,
        )

    def _growth_notes(self, rest: Rest) -> list[str]:
        if self.shares is None:
            return []
        rate, unit = self.shares.growth_rate(rest.state), self.system.time_unit or "unit of time"
        direction = "shrinks" if rate < 0 else "grows"
        return [f"With these shares, the population {direction} at the rate {digits(abs(rate))} per {unit}."]

    def _kind(self, rest: Rest | None, form: Form | None) -> Literal["disease-free", "endemic"] | None:
        if not self.balance.infected.any():
            return None
        filled = rest.inside != 0 if rest else [form is not None and form.values[n] != 0 for n in self.balance.names]
        return "endemic" if (self.balance.infected & filled).any() else "disease-free"

    def _expression(self, form: Form | None, parts: list[str]) -> Symbolic | None:
        if form is None or (exact := self.exact) is None:
            return None
        total = sympy.Add(*(form.values[part] for part in parts))
        if len(parts) > 1 and (shorter := self._attempt(lambda: exact.tidier.tidy(total))) is not None:
            total = min(shorter, total, key=sympy.count_ops)
        return plain(form.closed(total))

    def _factors(
        self, rest: Rest | None, form: Form | None, given: Mapping[str, Symbolic], verdict: Stability
    ) -> tuple[Factor, ...]:
        if not self.polynomials or not verdict.smooth or not (rest or self.lacking):
            return ()
        found = self.exact and self._attempt(partial(symbolic_factors, self.exact, given, form, rest), 0.5)
        if found and (rest is None or agrees(found, verdict.eigenvalues)):
            return found
        return numeric_factors(verdict.eigenvalues)

    def _totals(self, given: Mapping[str, Symbolic]) -> dict[str, float | None]:
        """Return the value of each conserved total by its formula, in which a weight may read parameters."""
        problem, totals = self.balance, dict[str, float | None]()
        is_counter = state_mask(problem.system, self.counters)
        general = self.exact and self._attempt(partial(self.exact.general_totals, given))
        for row in problem.named_totals:
            weights, terms = problem.totals.weights[row], []
            for at in np.flatnonzero(weights):
                size = "" if abs(weights[at]) == 1 else f"{digits(abs(weights[at]))} * "
                term = size + problem.names[at]
                if general and (weight := general[row].weights[at]).free_symbols:
                    positive = weight if weights[at] > 0 else -weight
                    term = text(ex.multiply(self.notation.tree(positive), ex.Ref(problem.names[at])))
                terms.append(f"{'-' if weights[at] < 0 else '+'} {term}")
            # Without formulas for the weights, their numbers may come from placeholders.
            if not is_counter[problem.totals.pivots[row]] and (general or not self.lacking):
                totals[" ".join(terms).removeprefix("+ ")] = None if self.lacking else float(problem.levels[row])
        return totals

    def _notes(self, located: Located, matched: Matching, whole: bool, totals: Mapping[str, float | None]) -> list[str]:
        notes = caveats(self.system, self.balance.dynamics.time)
        if self.shares:
            notes.append(
                "The population grows or shrinks exponentially, so the counts have no equilibrium but 0. "
                "These are the equilibria of each compartment divided by the size of the population."
            )
        if self.lacking:
            cause = self.lacking.diagnostics[0].message.partition(", and")[0]
            notes.append(f"There are no numbers, as {cause}. Each equilibrium exists under its conditions.")
            notes += [] if whole else ["There may be further equilibria, which have no closed form."]
        if located.doubt:
            notes.append(f"These come from a numeric search, as {located.doubt}. It cannot promise to find them all.")
        if self.counters:
            shown = "as 0" if self.shares else "at its initial value"
            notes.append(f"Shown {shown}, as it only fills and affects no rate: {listing(self.counters)}.")
        if empty := [total for total, level in totals.items() if level == 0 and " - " not in total]:
            notes.append(f"Nobody starts in {listing(empty, most=3)}, which therefore stays 0; `init` sets its size.")
        if _switches(self.balance.system):
            notes.append("A rate switches with the state. A path may stick at the switch, which is not listed here.")
        if matched.given:
            settings = (f"{name} = {self.notation.text(value)}" for name, value in matched.given.items())
            notes.append(f"The formulas hold for {listing(settings, most=len(matched.given))}.")
        return notes + [self.budget.note()] * self.budget.ran_out


def _switches(system: System) -> bool:
    """Whether a rate compares a compartment with something other than 0."""
    used = nodes_through_formulas(system, *(flow.rate for flow in system.flows))
    tests = (node for node in used if isinstance(node, ex.Compare) and ex.ZERO not in (node.left, node.right))
    read = nodes_through_formulas(system, *tests)
    return any(isinstance(node, ex.Ref) and node.name in system.slots for node in read)


def _remarks(rest: Rest, verdict: Stability) -> list[str]:
    if not verdict.smooth:
        outcome = "" if verdict.stable is None else ", but a trace in an empty compartment grows"
        return [f"A rate has no derivative here, so there are no eigenvalues{outcome}."]
    if rest.free:
        return [
            "Each choice of the free compartments is an equilibrium, and the path decides which is reached. "
            "The eigenvalues are those across the continuum."
        ]
    if verdict.stable is None:
        return ["An eigenvalue has the real part 0, so the linear terms do not decide stability."]
    if not verdict.stable and verdict.eigenvalues[0].imag:
        return ["Oscillations about it grow, as they do beyond a Hopf point."]
    return []


def _problem(system: System, time: float) -> tuple[SpecError | None, Balance]:
    """Return the missing-value error, if any, and the problem. Placeholders then show the model's structure."""
    values = parameter_values(system)
    try:
        require_values(system, values, [*(f.rate for f in system.flows), *(a.value for a in system.initial)])
    except SpecError as missing:
        failure: CompartcError = missing
        for placeholders in draws(system):
            try:
                return missing, Balance(system, time, parameter_values(system, placeholders))
            except AnalysisError as error:
                failure = error
        raise failure from None
    return None, Balance(system, time, values)

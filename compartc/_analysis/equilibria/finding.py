"""The driver of `equilibria`. It finds the numbers first, and then whatever formulas the time budget allows."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.existence import ClosedForm
from compartc._algebra.short.forces import ShortState
from compartc._algebra.short.glossary import length
from compartc._algebra.steady import NotSolvable
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.equilibria.caveats import has_switch, stability_notes
from compartc._analysis.equilibria.formulas import (
    MatchedForms,
    have_roots,
    numeric_factors,
    symbolic_factors,
)
from compartc._analysis.equilibria.global_stability import GlobalAnalysis, GlobalStability, InvariantRegion
from compartc._analysis.equilibria.matching import Matching, attempt
from compartc._analysis.equilibria.result import Equilibria, Equilibrium, Factor
from compartc._analysis.equilibria.short import StateShortener
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.formatting import Notation, compartment_parts
from compartc._analysis.freezing import freezing_notes, is_autonomous
from compartc._analysis.invasion.derivation import Derivation, derive
from compartc._analysis.invasion.disease_free import disease_free
from compartc._analysis.invasion.placeholders import draws
from compartc._analysis.short import ShortForm, ShortFormulas
from compartc._base.errors import AnalysisError, CompartcError, SpecError, listing
from compartc._document.cells import digits
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.proportions import Proportions, proportions
from compartc._dynamics.search import refined_by_newton, search
from compartc._dynamics.stability import Stability, stability
from compartc._dynamics.targets import find_target, state_mask
from compartc._model import expression as ex
from compartc._model.expression import Floats
from compartc._model.notation import text
from compartc._model.system import System
from compartc._model.values import parameter_values, require_values

T = TypeVar("T")

# The most characters in a coefficient that is printed, and in a closed form that is given in parameters alone.
_LONGEST_COEFFICIENT, _LONGEST_FORM = 400, 30_000
_MOST_FOR_PROOFS = 40
_NONE_STABLE = (
    "The search found no stable equilibrium. It may have missed one, or runs may cycle or grow without end; "
    "`simulate` shows which."
)
_ELSEWHERE_ON_CONTINUUM = " They may also end at another point of a continuum."


class NumericEquilibria(NamedTuple):
    """The equilibria as numbers, and how they were found."""

    steady_states: list[SteadyState]
    # Why a numeric search was needed, as a clause. It is None if elimination found them all.
    search_reason: str | None
    # Whether closed forms are worth looking for.
    solvable: bool


def locate(problem: SteadyStateProblem, budget: Budget) -> NumericEquilibria:
    """Find the equilibria as numbers, by exact elimination if that works in time, and otherwise by a search."""
    try:
        solved = budget.attempt(lambda: SymbolicProblem(problem).steady_states(), share=0.3)
    except NotSolvable as reason:
        return NumericEquilibria(search(problem), str(reason), False)
    if solved is None:
        return NumericEquilibria(search(problem), "exact elimination ran out of time", False)
    steady_states, degree = solved
    if not steady_states and (searched := search(problem)):
        return NumericEquilibria(searched, "its rates balance only to within rounding", False)
    return NumericEquilibria(steady_states, None, degree <= 2)


def equilibria(system: System, time: float = 0.0) -> Equilibria:
    """Return every non-negative equilibrium, or those of the proportions if the counts have only the empty one."""
    missing, counts = _problem(system, time)
    shares = proportions(counts)
    if shares and any(
        steady.interior.any() for steady in (search(counts) if missing else locate(counts, Budget()).steady_states)
    ):
        shares = None
    return _EquilibriumAnalysis(system, counts, missing, shares).result()


def endemic(system: System, time: float = 0.0) -> Equilibrium:
    """Return the only stable endemic equilibrium, or the only endemic one. Raise an error if there is no such."""
    find_target(system)
    missing, counts = _problem(system, time)
    if missing:
        raise missing
    found = [e for e in _EquilibriumAnalysis(system, counts, in_full=False).result() if e.kind == "endemic"]
    chosen = [equilibrium for equilibrium in found if equilibrium.stable] or found
    if len(chosen) == 1 and not chosen[0].free:
        return chosen[0]
    what = "no endemic equilibrium" if not chosen else "more than one endemic equilibrium"
    hint = "`compartc equilibria` lists the equilibria, and when each exists"
    raise AnalysisError._of("E452", f"at these values the model has {what}", system.span, hint)


def continued(system: System, equilibrium: Equilibrium, time: float = 0.0) -> dict[str, float]:
    """Return the same equilibrium in `system`, which has slightly different parameters, with its stages too."""
    assert equilibrium._state is not None
    if (state := refined_by_newton(problem := SteadyStateProblem(system, time), equilibrium._state)) is None:
        message = "the endemic equilibrium does not survive a small change in the parameters"
        hint = "it lies at a bifurcation, or needs parameters to be equal; tie those with a formula"
        raise AnalysisError._of("E452", message, system.span, hint)
    return compartment_values(system, problem.names, state) | dict(zip(problem.names, state.tolist(), strict=True))


def compartment_values(system: System, names: list[str], state: Floats) -> dict[str, float]:
    """Return the value of each of the spec's compartments, with stages summed. `names` labels `state`."""
    values = dict(zip(names, state.tolist(), strict=True))
    return {name: sum(values[part] for part in parts) for name, parts in compartment_parts(system).items()}


class _EquilibriumAnalysis:
    """Assembles the result for the problem `counts`, or for `shares` if that is given.

    `missing` is the missing-value error of a model that can only have formulas. `in_full` asks for the short forms,
    the characteristic polynomials and global stability.
    """

    def __init__(
        self,
        system: System,
        counts: SteadyStateProblem,
        missing: SpecError | None = None,
        shares: Proportions | None = None,
        in_full: bool = True,
    ) -> None:
        self.system, self.missing, self.shares, self.in_full = system, missing, shares, in_full
        self.budget = Budget()
        self.counters = counts.counters
        self.problem = shares.problem if shares else counts
        self.notation = Notation(self.problem.system)
        self.parts = compartment_parts(system)
        self.symbolic = self._attempt(lambda: SymbolicProblem(self.problem))
        self.derivation = self._derivation() if in_full else None
        self.shortener = self._attempt(self._shortener, 0.3) if in_full else None

    def _attempt(self, work: Callable[[], T], share: float = 1.0) -> T | None:
        return attempt(self.budget, work, share)

    def _derivation(self) -> Derivation | None:
        """Return the derivation of R0, if the model has one. Its problems are for `r0` to report."""
        if self.shares or not self.problem.infected.any() or not self.symbolic:
            return None
        with contextlib.suppress(CompartcError):
            return derive(self.system, None, self.problem.dynamics.time, Budget(self.budget.seconds / 4), False)
        return None

    def _shortener(self) -> StateShortener | None:
        unknown = frozenset(p.name for p in self.system.parameters) - parameter_values(self.system).keys()
        unknown |= self.derivation.open if self.derivation else frozenset()
        return StateShortener(self.symbolic, self.derivation, unknown) if self.symbolic else None

    def result(self) -> Equilibria:
        located = NumericEquilibria([], None, True) if self.missing else locate(self.problem, self.budget)
        steady_states = [self._representative_point(steady) for steady in located.steady_states]
        matching = Matching(self.symbolic, self.shortener, steady_states, located.solvable, self.budget)
        matched, all_forms = matching.matched, matching.is_complete
        if self.missing and not matched.others:
            raise self.missing
        found = [self._equilibrium(r, form, matching) for r, form in zip(steady_states, matched.forms, strict=True)]
        others = [self._equilibrium(None, form, matching) for form in matched.others]
        if self.missing:
            found, others = others, []
        totals = self._totals(matched.given)
        region, proof = self._global_results(found) if self.in_full else (None, None)
        found = [replace(own, global_stability=self._own_proof(own, proof)) for own in found]
        notes = self._notes(located, matched, all_forms, totals)
        if located.search_reason and found and all(equilibrium.stable is False for equilibrium in found):
            notes.append(_NONE_STABLE + _ELSEWHERE_ON_CONTINUUM * any(equilibrium.free for equilibrium in found))
        complete = all_forms if self.missing else located.search_reason is None
        return Equilibria(
            tuple(found), tuple(others), complete, totals, tuple(notes), region, proof, self.problem.system
        )

    def _own_proof(self, equilibrium: Equilibrium, proof: GlobalStability | None) -> GlobalStability | None:
        """Return `proof` if the equilibrium is the disease-free state that it is about."""
        if proof is None or equilibrium.kind != "disease-free":
            return None
        state, derivation = equilibrium._state, self.derivation
        if derivation and state is not None and ((state != 0) != (derivation.numbers.state != 0)).any():
            return GlobalStability(False, "This is not the disease-free state that R0 is about.")
        return proof

    def _global_results(self, found: Sequence[Equilibrium]) -> tuple[InvariantRegion, GlobalStability | None]:
        """Return the invariant region and the global stability of the disease-free state, or why they are missing."""
        symbolic, shortener, system = self.symbolic, self.shortener, self.system
        region, proof, budget = None, None, Budget(self.budget.seconds / 3)
        if self.shares:
            cause = "the population grows or shrinks exponentially"
        elif not is_autonomous(system):
            cause = "the model has events or rates that change in time"
        elif len(self.problem.names) > _MOST_FOR_PROOFS:
            cause = f"the model has more than {_MOST_FOR_PROOFS} compartments"
        else:
            cause = "algebra could not finish it in time"
            if (
                symbolic
                and shortener
                and (analysis := attempt(budget, lambda: GlobalAnalysis(system, symbolic, shortener, self.derivation)))
            ):
                region = attempt(budget, analysis.region)
                has_endemic = not self.missing and any(equilibrium.kind == "endemic" for equilibrium in found)
                if region and self.problem.infected.any():
                    proof = attempt(budget, partial(analysis.stability, region, has_endemic))
        region = region or InvariantRegion(False, (), (f"No region was derived, since {cause}.",))
        proof = proof or GlobalStability(False, f"There is no proof, since {cause}.")
        return region, proof if self.problem.infected.any() else None

    def _representative_point(self, steady: SteadyState) -> SteadyState:
        """Represent a continuum by the disease-free state that R0 is about, if that lies on it."""
        if steady.free and self.problem.infected.any():
            with contextlib.suppress(AnalysisError):
                state = disease_free(self.problem.dynamics, find_target(self.problem.system), False).state
                if self.problem.holds(state) and self.problem.contains(steady, state):
                    return steady._replace(state=state)
        return steady

    def _equilibrium(self, steady: SteadyState | None, form: ClosedForm | None, matching: Matching) -> Equilibrium:
        """Build the public record of an equilibrium from its numbers, its closed form, or both."""
        names = self.problem.names
        linear = stability(self.problem, steady) if steady else Stability(None, (), True)
        stages = {part for parts in self.parts.values() for part in parts} - self.parts.keys()
        values = compartment_values(self.system, names, steady.state) if steady else None
        short = self._short_form(matching.short_states(steady, form), values, steady)
        factors = self._factors(steady, form, matching.matched.given, linear)
        form = form.with_values(self.symbolic.sizes) if form and self.symbolic else form
        is_printable = form is not None and max(map(length, form.values.values())) <= _LONGEST_FORM
        closed = form if is_printable else None
        return Equilibrium(
            kind=self._kind(steady, form),
            values=values,
            expressions={name: self._expression(closed, parts) for name, parts in self.parts.items()},
            conditions=tuple(plain(closed.closed(condition)) for condition in closed.conditions) if closed else None,
            stable=linear.stable,
            eigenvalues=linear.eigenvalues,
            free=tuple([s.name for s in form.free] if form else [names[at] for at in steady.free] if steady else []),
            stages={n: float(steady.state[at]) for at, n in enumerate(names) if n in stages} if steady else {},
            factors=factors,
            notes=(*self._growth_notes(steady), *stability_notes(steady, linear)) if steady else (),
            _notation=self.notation,
            _form=form,
            _state=steady.state if steady else None,
            proportions=self.shares is not None,
            short=short,
            _short_factors=self._short_factors(factors, short),
        )

    def _short_form(
        self, states: list[ShortState], values: Mapping[str, float] | None, steady: SteadyState | None
    ) -> ShortForm | None:
        """Return the first of `states` that can be laid out, and then gives `values`."""
        free = {self.problem.names[at]: float(steady.state[at]) for at in steady.free} if steady else {}
        for state in states:
            assert self.shortener
            state.glossary.reference.values |= free
            if short := self._attempt(partial(self.shortener.published, state, self.parts, values), 0.2):
                return short
        return None

    def _short_factors(self, factors: Sequence[Factor], short: ShortForm | None) -> ShortFormulas | None:
        formulas = [formula for factor in factors for formula in factor.coefficients or ()]
        if not formulas or not self.shortener:
            return None
        # A formula that would need many further names is left to the JSON output.
        readable = [formula if length(formula) <= _LONGEST_COEFFICIENT else None for formula in formulas]
        return self._attempt(partial(self.shortener.coefficients, readable, short.where if short else ()), 0.2)

    def _growth_notes(self, steady: SteadyState) -> list[str]:
        if self.shares is None:
            return []
        rate, unit = self.shares.growth_rate(steady.state), self.system.time_unit or "unit of time"
        direction = "shrinks" if rate < 0 else "grows"
        return [f"With these shares, the population {direction} at the rate {digits(abs(rate))} per {unit}."]

    def _kind(self, steady: SteadyState | None, form: ClosedForm | None) -> Literal["disease-free", "endemic"] | None:
        if not self.problem.infected.any():
            return None
        occupied = (
            steady.interior != 0 if steady else [form is not None and form.values[n] != 0 for n in self.problem.names]
        )
        return "endemic" if (self.problem.infected & occupied).any() else "disease-free"

    def _expression(self, form: ClosedForm | None, parts: list[str]) -> Symbolic | None:
        """Return the closed form of a compartment whose stages are `parts`."""
        if form is None or (symbolic := self.symbolic) is None:
            return None
        total = sympy.Add(*(form.values[part] for part in parts))
        if len(parts) > 1 and (shorter := self._attempt(lambda: symbolic.simplifier.tidy(total))) is not None:
            total = min(shorter, total, key=sympy.count_ops)
        return plain(form.closed(total))

    def _factors(
        self, steady: SteadyState | None, form: ClosedForm | None, given: Mapping[str, Symbolic], linear: Stability
    ) -> tuple[Factor, ...]:
        """Return the factors of the characteristic polynomial, as formulas if those give the eigenvalues."""
        if not self.in_full or not linear.smooth or not (steady or self.missing):
            return ()
        found = self.symbolic and self._attempt(partial(symbolic_factors, self.symbolic, given, form, steady), 0.5)
        if found and (steady is None or have_roots(found, linear.eigenvalues)):
            return found
        return numeric_factors(linear.eigenvalues)

    def _totals(self, given: Mapping[str, Symbolic]) -> dict[str, float | None]:
        """Return the value of each conserved total by its formula, in which a weight may read parameters."""
        problem, totals = self.problem, dict[str, float | None]()
        is_counter = state_mask(problem.system, self.counters)
        general = self.symbolic and self._attempt(partial(self.symbolic.general_totals, given))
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
            if not is_counter[problem.totals.pivots[row]] and (general or not self.missing):
                totals[" ".join(terms).removeprefix("+ ")] = None if self.missing else float(problem.levels[row])
        return totals

    def _notes(
        self, located: NumericEquilibria, matched: MatchedForms, all_forms: bool, totals: Mapping[str, float | None]
    ) -> list[str]:
        notes = freezing_notes(self.system, self.problem.dynamics.time)
        if self.shares:
            notes.append(
                "The population grows or shrinks exponentially, so the counts have no equilibrium but 0. "
                "These are the equilibria of each compartment divided by the size of the population."
            )
        if self.missing:
            cause = self.missing.diagnostics[0].message.partition(", and")[0]
            notes.append(f"There are no numbers, as {cause}. Each equilibrium exists under its conditions.")
            notes += [] if all_forms else ["There may be further equilibria, which have no closed form."]
        if located.search_reason:
            notes.append(
                f"These come from a numeric search, as {located.search_reason}. It cannot promise to find them all."
            )
        if self.counters:
            shown = "as 0" if self.shares else "at its initial value"
            notes.append(f"Shown {shown}, as it only fills and affects no rate: {listing(self.counters)}.")
        if empty := [total for total, level in totals.items() if level == 0 and " - " not in total]:
            notes.append(f"Nobody starts in {listing(empty, most=3)}, which therefore stays 0; `init` sets its size.")
        if has_switch(self.problem.system):
            notes.append("A rate switches with the state. A path may stick at the switch, which is not listed here.")
        if matched.given:
            settings = (f"{name} = {self.notation.text(value)}" for name, value in matched.given.items())
            notes.append(f"The formulas hold for {listing(settings, most=len(matched.given))}.")
        return notes + [self.budget.note()] * self.budget.ran_out


def _problem(system: System, time: float) -> tuple[SpecError | None, SteadyStateProblem]:
    """Return the missing-value error, if any, and the problem. Placeholders then show the model's structure."""
    values = parameter_values(system)
    try:
        require_values(system, values, [*(f.rate for f in system.flows), *(a.value for a in system.initial)])
    except SpecError as missing:
        failure: CompartcError = missing
        for placeholders in draws(system):
            try:
                return missing, SteadyStateProblem(system, time, parameter_values(system, placeholders))
            except AnalysisError as error:
                failure = error
        raise failure from None
    return None, SteadyStateProblem(system, time, values)

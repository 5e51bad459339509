"""Invasion numbers: the reproduction number of one strain at the equilibrium that the others reach without it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.disease_free import SymbolicState
from compartc._algebra.next_generation import Linearised, symbolic_linearisation
from compartc._algebra.reference import NoClosedForm, Reference, RequiresSpecialValue
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.equilibria.finding import compartment_values
from compartc._analysis.equilibria.formulas import match_forms
from compartc._analysis.equilibria.matching import attempt
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.formatting import compartment_parts, condition_notes, public
from compartc._analysis.freezing import freezing_notes
from compartc._analysis.invasion.derivation import element_values
from compartc._analysis.invasion.derivatives import rate_jacobian, zero_non_finite
from compartc._analysis.invasion.linearisation import Splitting
from compartc._analysis.invasion.populations import Transfers
from compartc._analysis.short import ShortForm, short_formulas, vocabulary
from compartc._analysis.thresholds.reproduction_result import Reproduction
from compartc._base.errors import AnalysisError, UsageError, listing, suggestion
from compartc._dynamics.matrices import Mask, block_labels, rate_jacobian_matrix, stoichiometry_matrix
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.search import search
from compartc._dynamics.stability import is_stable_without
from compartc._dynamics.targets import find_target
from compartc._model.elements import element_name, split_element
from compartc._model.system import System

NAME = "R_inv"


def invasion_number(system: System, invaders: Sequence[str], time: float, steps: bool) -> Reproduction:
    """The reproduction number of the compartments `invaders`, at the stable equilibrium at which they are empty."""
    find_target(system)
    problem, budget = SteadyStateProblem(system, time), Budget()
    chosen = _chosen(system, problem, invaders)
    symbolic = attempt(budget, lambda: SymbolicProblem(problem))
    steady, notes = _resident(problem, symbolic, chosen, invaders, budget)
    numbers = _splitting(problem, steady, chosen)
    new = [problem.dynamics.member_name(row) for row in np.flatnonzero(numbers.new).tolist()]
    formulas = attempt(budget, lambda: _formulas(symbolic, steady, chosen, numbers, new)) if symbolic else None
    is_closed = formulas is not None and not any(value.is_Float for value in formulas.state.values())
    closed = formulas if formulas and is_closed else None
    conditions = [plain(condition) for condition in formulas.reference.conditions] if formulas else []
    return Reproduction._of_numbers(
        system,
        NAME,
        numbers.radius,
        compartment_values(system, problem.names, steady.state),
        tuple(name for name, slot in problem.dynamics.flow_slots.items() if numbers.new[slot].any()),
        (numbers.F, numbers.V),
        growth_rate=numbers.growth_rate,
        notes=(*notes, *freezing_notes(system, time), *condition_notes(conditions, system)),
        infected=tuple(numbers.names),
        invaders=tuple(invaders),
        expression=public(closed.radius) if closed else None,
        conditions=tuple(conditions),
        totals={name.name: plain(total) for name, total in closed.totals.items()} if closed else {},
        short=attempt(budget, lambda: _short_form(formulas, numbers.radius)) if formulas else None,
        _steps=steps,
    )


def _chosen(system: System, problem: SteadyStateProblem, invaders: Sequence[str]) -> Mask:
    """The infected compartments that `invaders` name, as elements or as whole families, with their stages."""
    infected = set(compress(problem.names, problem.infected))
    parts = {name: own for name, own in compartment_parts(system).items() if own[0] in infected}
    chosen: set[str] = set()
    for wanted in invaders:
        family, labels = split_element(wanted)
        found = [
            own
            for name, own in parts.items()
            if name == element_name(family, labels) or (not labels and split_element(name)[0] == family)
        ]
        if not found:
            hint = suggestion(wanted, parts) or f"the infected compartments are {listing(parts)}"
            raise UsageError._of("E804", f"`{wanted}` is not an infected compartment", hint=hint)
        chosen.update(*found)
    if chosen == infected:
        message = "every infected compartment is an invader, so there is no resident"
        raise UsageError._of("E415", message, hint="name those of one strain, or leave out --invader for R0")
    return np.isin(problem.names, list(chosen))


def _resident(
    problem: SteadyStateProblem, symbolic: SymbolicProblem | None, chosen: Mask, invaders: Sequence[str], budget: Budget
) -> tuple[SteadyState, list[str]]:
    """Return the equilibrium without the invaders that is stable while they stay away, and the notes about it."""
    empty, who = list(compress(problem.names, chosen)), listing(invaders)
    exact = attempt(budget, lambda: symbolic.steady_states(empty)[0], 0.3) if symbolic else None
    candidates = [steady for steady in exact or search(problem) if not steady.interior[chosen].any()]
    stable = [steady for steady in candidates if not steady.free and is_stable_without(problem, steady.state, chosen)]
    if not stable:
        message = f"without {who} the model has no stable equilibrium, so there is no invasion number"
        hint = "the resident may cycle, burn out or turn into the invader; `compartc equilibria` lists the equilibria"
        raise AnalysisError._of("E415", message, problem.system.span, hint)
    residents = [name for name, held in zip(problem.names, stable[-1].state * problem.infected, strict=True) if held]
    if not residents:
        notes = [f"No other infection persists without {who}, so this is their number at the disease-free state."]
    else:
        notes = [f"`{NAME}` is the invasion number of {who}, at the equilibrium with {listing(residents)}."]
    if len(stable) > 1:
        notes.append(f"Without them there are {len(stable)} stable equilibria, and this one has the most infection.")
    return stable[-1], notes


def _splitting(problem: SteadyStateProblem, steady: SteadyState, chosen: Mask) -> Splitting:
    """Return F and V of the invaders. Their new infections are the flows that raise their total."""
    dynamics, moved = problem.dynamics, stoichiometry_matrix(problem.dynamics)
    target, infected = replace(find_target(problem.system), base_name=NAME), np.flatnonzero(chosen)
    empty = np.flatnonzero(steady.state == 0)
    labels = block_labels(moved[empty] @ zero_non_finite(rate_jacobian_matrix(dynamics, steady.state, empty)))
    if (outside := empty[~chosen[empty] & np.isin(labels, labels[chosen[empty]])]).size:
        others = listing(problem.names[at] for at in outside)
        message = f"the invader is also passed on through {others}"
        raise AnalysisError._of("E415", message, target.span, "add that to the invader's compartments")
    new = np.asarray(moved[infected].sum(axis=0) > 1e-12)
    if target.flows:
        new &= [dynamics.flow_of(row).name in target.flows for row in range(len(new))]
    jacobian = rate_jacobian(dynamics, target, Transfers(dynamics, chosen), steady.state, infected).jacobian
    (numbers := Splitting(dynamics, target, infected, new, jacobian)).check()
    return numbers


def _formulas(
    symbolic: SymbolicProblem, steady: SteadyState, chosen: Mask, numbers: Splitting, new: list[str]
) -> Linearised | None:
    """Return F and V as formulas. The resident's state is in them as its closed form, or else as numbers."""
    problem = symbolic.problem
    matched = attempt(Budget(), lambda: match_forms(symbolic, [steady], problem.infected & (steady.state == 0)), 0.3)
    state: dict[str, Symbolic] = {
        n: sympy.Float(x, 15) if x else sympy.S.Zero for n, x in zip(problem.names, steady.state, strict=True)
    }
    given, totals = dict[str, Symbolic](), {}
    if matched and (form := matched.forms[0]):
        form, given = form.with_values(symbolic.sizes), dict(matched.given)
        state = {name: form.closed(form.values[name]) for name in problem.names}
        pairs = zip(symbolic.levels, symbolic.starts, strict=True)
        totals = {level: start for level, start in pairs if level.is_Symbol and not level.is_Dummy and level != start}
    values = element_values(problem.system, problem.dynamics.parameters)
    values |= {level.name: float(symbolic.numbers[level]) for level in totals}
    reference = Reference(symbolic.symbols, values | dict(zip(problem.names, steady.state.tolist(), strict=True)))
    with contextlib.suppress(RequiresSpecialValue):
        found = symbolic_linearisation(
            reference, SymbolicState(state, totals, {}), numbers.names, new, given | symbolic.time
        )
        reference.conditions += [sympy.Eq(symbolic.symbols[n], value, evaluate=False) for n, value in given.items()]
        if found.radius is not None and reference.agrees(found.radius, numbers.radius):
            return found
    return None


def _short_form(formulas: Linearised, value: float) -> ShortForm:
    words = vocabulary(formulas, NAME, resident=True)
    found = short_formulas(words.glossary, [words.parts.formula if words.parts else words.own(formulas.radius)])
    if not found.gives([value]):
        raise NoClosedForm
    return ShortForm(found.formulas[0], _names=found.names)

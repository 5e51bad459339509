"""Evaluates a formula at the equilibrium of one point of a sweep."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from compartc._algebra.budget import Budget
from compartc._algebra.steady import NotSolvable
from compartc._algebra.symbols import from_sympy
from compartc._analysis.equilibria.finding import locate
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.invasion.derivation import element_values
from compartc._base.errors import CompartcError
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.search import search
from compartc._dynamics.stability import stability
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr
from compartc._model.passes.expand import expand
from compartc._model.passes.stages import unstage
from compartc._model.system import System
from compartc._model.values import state_values
from compartc._simulation.columns import recording
from compartc._sweep.request import EquilibriumStrategy


def choose_strategy(system: System, time: float, with_forms: bool) -> EquilibriumStrategy:
    """Find the equilibria of `system` once, to learn how to find them at other points.

    `with_forms` asks for their closed forms too.
    """
    with contextlib.suppress(CompartcError, NotSolvable):
        problem, budget = SteadyStateProblem(system, time), Budget()
        located = locate(problem, budget)
        forms = (
            budget.attempt(lambda: _closed_forms(SymbolicProblem(problem))) if with_forms and located.solvable else None
        )
        return EquilibriumStrategy(located.search_reason is not None, forms or ())
    return EquilibriumStrategy()


def _closed_forms(exact: SymbolicProblem) -> tuple[tuple[Expr, ...], ...]:
    """Return the formulas of every equilibrium, or nothing unless all are isolated and have a closed form."""
    forms = exact.forms({}, ())
    if exact.without_closed_form or any(form.free for form in forms):
        return ()
    starts = {level: start for level, start in zip(exact.levels, exact.starts, strict=True) if level.is_Symbol}
    return tuple(
        tuple(from_sympy(form.closed(form.values[name]).xreplace(starts)) for name in exact.problem.names)
        for form in forms
    )


def at_equilibrium(
    system: System, subject: str, time: float, strategy: EquilibriumStrategy
) -> tuple[float, str | None]:
    """Return `subject` at the stable equilibrium with the most infection, and a remark if the value needs one."""
    problem, searched = SteadyStateProblem(system, time), strategy.search_only
    equilibria = stable = _stable_closed_forms(problem, strategy)
    if not stable:
        located = None if searched else locate(problem, Budget())
        equilibria, searched = (
            (located.steady_states, located.search_reason is not None) if located else (search(problem), True)
        )
        stable = [equilibrium for equilibrium in equilibria if stability(problem, equilibrium).stable is not False]
    if not equilibria:
        return math.nan, "no equilibrium was found"
    equilibrium = (stable or equilibria)[-1]
    recorded, parameters = unstage(recording(system, [subject])[0]), problem.dynamics.parameters
    value, nearby = (
        float(Evaluator(recorded, {**parameters, **state_values(recorded, state)}, time).family(subject))
        for state in (equilibrium.state, equilibrium.interior)
    )
    if not math.isfinite(value):
        return math.nan, "it is not finite at the equilibrium"
    if not math.isclose(value, nearby, rel_tol=1e-9):
        return math.nan, "the equilibria form a continuum, so it depends on the path; ask for its final value"
    remarks = ["the equilibrium is unstable"] * (not stable and not equilibrium.free)
    remarks += [f"one of {len(stable)} stable equilibria"] * (len(stable) > 1)
    remarks += ["found by a numeric search, which may miss some"] * searched
    return value, "; ".join(remarks) or None


def _stable_closed_forms(problem: SteadyStateProblem, strategy: EquilibriumStrategy) -> list[SteadyState]:
    """Return the stable equilibria among the closed forms.

    The list is empty if a form fails or its stability is undecided at these values, so that the caller solves the
    problem afresh.
    """
    if not strategy.closed_forms:
        return []
    values = element_values(problem.system, problem.dynamics.parameters)
    evaluator = Evaluator(expand(problem.system), {name: np.array(value) for name, value in values.items()})
    states = (np.array([evaluator.number(formula) for formula in form]) for form in strategy.closed_forms)
    candidates = [state for state in states if not ((state < 0) & ~problem.signed).any()]
    # NaN comes from the square root of a negative number, so that equilibrium does not exist here.
    real = [state for state in candidates if not np.isnan(state).any()]
    if not all(map(problem.holds, real)):
        return []
    equilibria = problem.distinct(SteadyState(state, (), state) for state in real)
    stabilities = [stability(problem, equilibrium).stable for equilibrium in equilibria]
    return (
        []
        if None in stabilities
        else [equilibrium for equilibrium, stable in zip(equilibria, stabilities, strict=True) if stable]
    )

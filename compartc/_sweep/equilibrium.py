"""The value of a formula at the equilibrium that a sweep follows."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from compartc._algebra.budget import Budget
from compartc._algebra.steady import OutOfReach
from compartc._algebra.symbols import from_sympy
from compartc._analysis.equilibria.balance import Balance, Rest
from compartc._analysis.equilibria.exact_rests import ExactBalance
from compartc._analysis.equilibria.finding import locate
from compartc._analysis.equilibria.search import search
from compartc._analysis.equilibria.stability import stability
from compartc._analysis.invasion.derivation import element_values
from compartc._base.errors import CompartcError
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr
from compartc._model.passes.expand import expand
from compartc._model.passes.stages import unstage
from compartc._model.system import System
from compartc._model.values import state_values
from compartc._simulation.columns import recording
from compartc._sweep.request import EquilibriumStrategy


def choose_strategy(system: System, time: float, with_forms: bool) -> EquilibriumStrategy:
    with contextlib.suppress(CompartcError, OutOfReach):
        balance, budget = Balance(system, time), Budget()
        located = locate(balance, budget)
        forms = budget.attempt(lambda: _forms(ExactBalance(balance))) if with_forms and located.solvable else None
        return EquilibriumStrategy(located.doubt is not None, forms or ())
    return EquilibriumStrategy()


def _forms(exact: ExactBalance) -> tuple[tuple[Expr, ...], ...]:
    forms = exact.forms({}, ())
    if exact.without_closed_form or any(form.free for form in forms):
        return ()
    starts = {level: start for level, start in zip(exact.levels, exact.starts, strict=True) if level.is_Symbol}
    return tuple(
        tuple(from_sympy(form.closed(form.values[name]).xreplace(starts)) for name in exact.balance.names)
        for form in forms
    )


def at_equilibrium(
    system: System, subject: str, time: float, strategy: EquilibriumStrategy
) -> tuple[float, str | None]:
    """At the stable equilibrium with the most infection, with a remark if that is not the whole story."""
    balance, searched = Balance(system, time), strategy.search_only
    rests = stable = _stable_forms(balance, strategy)
    if not stable:
        located = None if searched else locate(balance, Budget())
        rests, searched = (located.rests, located.doubt is not None) if located else (search(balance), True)
        stable = [rest for rest in rests if stability(balance, rest).stable is not False]
    if not rests:
        return math.nan, "no equilibrium was found"
    rest = (stable or rests)[-1]
    recorded, parameters = unstage(recording(system, [subject])[0]), balance.dynamics.parameters
    value, nearby = (
        float(Evaluator(recorded, {**parameters, **state_values(recorded, state)}, time).family(subject))
        for state in (rest.state, rest.inside)
    )
    if not math.isfinite(value):
        return math.nan, "it is not finite at the equilibrium"
    if not math.isclose(value, nearby, rel_tol=1e-9):
        return math.nan, "the equilibria form a continuum, so it depends on the path; ask for its final value"
    remarks = ["the equilibrium is unstable"] * (not stable and not rest.free)
    remarks += [f"one of {len(stable)} stable equilibria"] * (len(stable) > 1)
    remarks += ["found by a numeric search, which may miss some"] * searched
    return value, "; ".join(remarks) or None


def _stable_forms(balance: Balance, strategy: EquilibriumStrategy) -> list[Rest]:
    """The stable equilibria among the closed forms; none if anything suggests that the values are special."""
    if not strategy.closed_forms:
        return []
    values = element_values(balance.system, balance.dynamics.parameters)
    evaluator = Evaluator(expand(balance.system), {name: np.array(value) for name, value in values.items()})
    states = (np.array([evaluator.number(formula) for formula in form]) for form in strategy.closed_forms)
    candidates = [state for state in states if not ((state < 0) & ~balance.signed).any()]
    # NaN is the root of a negative number: that form is absent here.
    real = [state for state in candidates if not np.isnan(state).any()]
    if not all(map(balance.holds, real)):
        return []
    rests = balance.distinct(Rest(state, (), state) for state in real)
    verdicts = [stability(balance, rest).stable for rest in rests]
    return [] if None in verdicts else [rest for rest, stable in zip(rests, verdicts, strict=True) if stable]

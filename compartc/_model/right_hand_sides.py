"""The right-hand side of each compartment's ODE, with one equation for a whole family."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.exact import exact_value
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Compartment, Flow, System
from compartc._model.walk import (
    conjunction,
    conjuncts,
    free_variables,
    map_children,
    own_subscripts,
    substitute_variables,
    unused_name,
)


class CompartmentEquation(NamedTuple):
    """The equation d `compartment`/dt = `derivative`, for each member of `domain`."""

    compartment: Ref
    domain: Domain
    derivative: Expr


class _Contribution(NamedTuple):
    """One firing of `flow` changes the compartment element `at` by `amount`."""

    flow: Flow
    at: Ref
    amount: Fraction


def right_hand_sides(system: System) -> list[CompartmentEquation]:
    """Return the equations of a model without stays. Gains come before losses, each in the order of the flows."""
    contributions: dict[str, list[_Contribution]] = defaultdict(list)
    for flow in system.flows:
        for at, amount in net_changes(flow).items():
            contributions[at.name].append(_Contribution(flow, at, amount))
    return [
        _right_hand_side(system, compartment, contributions[compartment.name]) for compartment in system.compartments
    ]


def _right_hand_side(
    system: System, compartment: Compartment, contributions: list[_Contribution]
) -> CompartmentEquation:
    domain = _equation_domain(compartment, contributions)
    terms: list[Expr] = []
    for contribution in sorted(contributions, key=lambda contribution: contribution.amount < 0):
        term = _term(system, domain, contribution)
        if contribution.amount < 0:
            terms.append(ex.Negate(term))
        else:
            terms += term.terms if isinstance(term, ex.Add) else [term]
    return CompartmentEquation(Ref(compartment.name, own_subscripts(domain)), domain, ex.add(*terms))


def _equation_domain(compartment: Compartment, contributions: list[_Contribution]) -> Domain:
    """Return the compartment's domain, in the index variables that its flows use if there are any."""
    for contribution in contributions:
        variables = [subscript.variable for subscript in contribution.at.subscripts if subscript.variable]
        if len(set(variables)) == len(compartment.indices):
            return Domain(tuple(map(Binding, variables, compartment.indices)))
    return compartment.domain


def _term(system: System, domain: Domain, contribution: _Contribution) -> Expr:
    """Return the total rate of those members of a flow that change the current member of `domain`."""
    size = abs(contribution.amount)
    rate = contribution.flow.rate if size == 1 else ex.multiply(ex.number(size), contribution.flow.rate)
    if not domain.bindings and not contribution.flow.domain.bindings:
        return rate
    solved, conditions = _match_subscripts(system, domain, contribution.at)
    summed = _summation_variables(contribution.flow.domain, domain, solved)
    renamed = solved | {old: Subscript(new.variable) for old, new in summed.items()}
    inner: list[Expr] = []
    for condition in conjuncts(contribution.flow.domain.condition):
        if free_variables(condition) <= solved.keys():
            conditions.append(substitute_variables(condition, solved))
        else:
            inner.append(substitute_variables(condition, renamed))
    term = substitute_variables(rate, renamed)
    if summed:
        term = ex.Sum(Domain(tuple(summed.values()), conjunction(inner)), term)
    when = conjunction(_simplify_conditions(system, domain, conditions))
    return _fold_shifts(term if when is None else ex.If(when, term, ex.ZERO))


def _fold_shifts(node: Expr) -> Expr:
    """Simplify nested shifts of an index variable, so that `(a - 1) + 1` becomes `a`."""
    match node:
        case ex.Add((ex.Add((ex.IndexValue() as variable, first)), second)):
            if (steps := exact_value(ex.Add((first, second)), {})) is not None:
                return ex.add(variable, ex.number(steps))
    return map_children(node, _fold_shifts)


def _summation_variables(flow: Domain, equation: Domain, solved: dict[str, Subscript]) -> dict[str, Binding]:
    """Map each variable of the flow that is not `solved` to the binding that the term sums over.

    A variable that clashes with one of the equation's takes the name of a solved one if it can. Arrivals at `p`
    from `q` therefore swap the two names.
    """
    own = {variable for variable, _ in equation.bindings}
    spare = [variable for variable, _ in flow.bindings if variable in solved and variable not in own]
    taken = own | {variable for variable, _ in flow.bindings}
    summed = {}
    for variable, index in flow.bindings:
        if variable not in solved:
            name = variable
            if variable in own:
                taken.add(name := spare.pop(0) if spare else unused_name(variable, taken.__contains__))
            summed[variable] = Binding(name, index)
    return summed


def _match_subscripts(system: System, domain: Domain, at: Ref) -> tuple[dict[str, Subscript], list[Expr]]:
    """Solve for the flow's variables that make `at` the current member of `domain`.

    The result is those variables as subscripts of the equation, and the conditions under which a solution exists.
    """
    # These keys match no variable. Their values stop an inner sum from reusing the name of an equation's variable.
    solved = {f"#{variable}": Subscript(variable) for variable, _ in domain.bindings}
    conditions: list[Expr] = []
    for (own, index), (variable, offset) in zip(domain.bindings, at.subscripts, strict=True):
        here = ex.IndexValue(own, index)
        if variable is None:
            conditions.append(ex.Compare("==", here, ex.Label(index, offset)))
        elif variable in solved:
            same = Subscript(solved[variable].variable, solved[variable].offset + offset)
            conditions.append(ex.Compare("==", here, substitute_variables(here, {own: same})))
        else:
            solved[variable] = Subscript(own, -offset)
            last = len(system.index[index].labels) - 1
            if abs(offset) > last:
                conditions.append(ex.ZERO)
            elif offset > 0:
                conditions.append(ex.Compare(">=", here, ex.Label(index, offset)))
            elif offset < 0:
                conditions.append(ex.Compare("<=", here, ex.Label(index, last + offset)))
    return solved, conditions


def _simplify_conditions(system: System, domain: Domain, conditions: list[Expr]) -> list[Expr]:
    """Merge the conditions on each single variable, so that `a >= adult and a - 1 != senior` becomes `a != child`."""
    simplified = []
    for binding in domain.bindings:
        own = [condition for condition in conditions if free_variables(condition) == {binding.variable}]
        if whole := conjunction(own):
            holds = Evaluator(system, {}).over(whole, Domain((binding,))) != 0
            simplified += (
                [] if holds.all() else _as_comparison(binding, np.flatnonzero(holds).tolist(), len(holds)) or own
            )
    return simplified + [condition for condition in conditions if len(free_variables(condition)) != 1]


def _as_comparison(binding: Binding, positions: list[int], count: int) -> list[Expr]:
    """Return one comparison that selects exactly these of the `count` positions, or an empty list if none does."""
    here, index = ex.IndexValue(*binding), binding.index
    if len(positions) == 1:
        return [ex.Compare("==", here, ex.Label(index, positions[0]))]
    if len(positions) == count - 1:
        return [ex.Compare("!=", here, ex.Label(index, min(set(range(count)) - set(positions))))]
    if positions and positions[-1] == len(positions) - 1:
        return [ex.Compare("<=", here, ex.Label(index, positions[-1]))]
    if positions and positions[0] == count - len(positions):
        return [ex.Compare(">=", here, ex.Label(index, positions[0]))]
    return []

"""The right-hand side of each compartment's equation, with families left as families."""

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
from compartc._model.walk import conjunction, conjuncts, free_variables, own_subscripts, rebound, rebuilt, unused_name


class Balance(NamedTuple):
    """d `compartment`/dt = `change`, for each member of `domain`."""

    compartment: Ref
    domain: Domain
    change: Expr


class _Touch(NamedTuple):
    flow: Flow
    at: Ref
    amount: Fraction


def balances(system: System) -> list[Balance]:
    """Gains come before losses, each in the order of the flows. `system` has no stays."""
    touches: dict[str, list[_Touch]] = defaultdict(list)
    for flow in system.flows:
        for at, amount in net_changes(flow).items():
            touches[at.name].append(_Touch(flow, at, amount))
    return [_balance(system, compartment, touches[compartment.name]) for compartment in system.compartments]


def _balance(system: System, compartment: Compartment, touches: list[_Touch]) -> Balance:
    domain = _spec_variables(compartment, touches)
    terms: list[Expr] = []
    for touch in sorted(touches, key=lambda touch: touch.amount < 0):
        term = _term(system, domain, touch)
        if touch.amount < 0:
            terms.append(ex.Negate(term))
        else:
            terms += term.terms if isinstance(term, ex.Add) else [term]
    return Balance(Ref(compartment.name, own_subscripts(domain)), domain, ex.add(*terms))


def _spec_variables(compartment: Compartment, touches: list[_Touch]) -> Domain:
    """The family's domain, in the variables that its flows use."""
    for touch in touches:
        variables = [subscript.variable for subscript in touch.at.subscripts if subscript.variable]
        if len(set(variables)) == len(compartment.indices):
            return Domain(tuple(map(Binding, variables, compartment.indices)))
    return compartment.domain


def _term(system: System, domain: Domain, touch: _Touch) -> Expr:
    """The total rate of those members of a flow that touch the current member of `domain`."""
    size = abs(touch.amount)
    rate = touch.flow.rate if size == 1 else ex.multiply(ex.number(size), touch.flow.rate)
    if not domain.bindings and not touch.flow.domain.bindings:
        return rate
    solved, conditions = _solved(system, domain, touch.at)
    summed = _summed(touch.flow.domain, domain, solved)
    renamed = solved | {old: Subscript(new.variable) for old, new in summed.items()}
    inner: list[Expr] = []
    for condition in conjuncts(touch.flow.domain.condition):
        if free_variables(condition) <= solved.keys():
            conditions.append(rebound(condition, solved))
        else:
            inner.append(rebound(condition, renamed))
    term = rebound(rate, renamed)
    if summed:
        term = ex.Sum(Domain(tuple(summed.values()), conjunction(inner)), term)
    when = conjunction(_shortened(system, domain, conditions))
    return _shifted_once(term if when is None else ex.If(when, term, ex.ZERO))


def _shifted_once(node: Expr) -> Expr:
    """`(a - 1) + 1` is `a`."""
    match node:
        case ex.Add((ex.Add((ex.IndexValue() as variable, first)), second)):
            if (steps := exact_value(ex.Add((first, second)), {})) is not None:
                return ex.add(variable, ex.number(steps))
    return rebuilt(node, _shifted_once)


def _summed(flow: Domain, equation: Domain, solved: dict[str, Subscript]) -> dict[str, Binding]:
    """The flow's other variables, by their old names. Arrivals at `p` from `q` swap the two names."""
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


def _solved(system: System, domain: Domain, at: Ref) -> tuple[dict[str, Subscript], list[Expr]]:
    """The flow's variables that make `at` the current member, and the conditions on which any do."""
    # No variable has such a name. The entries keep sums from taking the equation's variables for their own.
    solved = {f"#{variable}": Subscript(variable) for variable, _ in domain.bindings}
    conditions: list[Expr] = []
    for (own, index), (variable, offset) in zip(domain.bindings, at.subscripts, strict=True):
        here = ex.IndexValue(own, index)
        if variable is None:
            conditions.append(ex.Compare("==", here, ex.Label(index, offset)))
        elif variable in solved:
            same = Subscript(solved[variable].variable, solved[variable].offset + offset)
            conditions.append(ex.Compare("==", here, rebound(here, {own: same})))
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


def _shortened(system: System, domain: Domain, conditions: list[Expr]) -> list[Expr]:
    """`a >= adult and a - 1 != senior` is `a != child`."""
    shortened = []
    for binding in domain.bindings:
        own = [condition for condition in conditions if free_variables(condition) == {binding.variable}]
        if whole := conjunction(own):
            holds = Evaluator(system, {}).over(whole, Domain((binding,))) != 0
            shortened += [] if holds.all() else _described(binding, np.flatnonzero(holds).tolist(), len(holds)) or own
    return shortened + [condition for condition in conditions if len(free_variables(condition)) != 1]


def _described(binding: Binding, positions: list[int], count: int) -> list[Expr]:
    """One comparison that picks these positions, where there is one."""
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

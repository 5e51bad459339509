"""The equations for the proportions of a population that grows or shrinks exponentially.

If every rate doubles when every compartment does, and births do not equal deaths, then the counts have no
equilibrium but 0. Their shares x = X / N still settle. They obey dx/dt = f(x) - g x, where g is the growth
rate of N, so the model for them is the same model with one more outflow from each compartment.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from compartc._dynamics.hosts import compartment_total, host_populations
from compartc._dynamics.problem import SteadyStateProblem
from compartc._dynamics.totals import sample_states
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Flow, Formula, System, Term
from compartc._model.walk import own_subscripts, unused_name


class Proportions(NamedTuple):
    """The steady-state problem for the shares, and the name of the `let` in it that holds the growth rate."""

    problem: SteadyStateProblem
    growth_name: str

    def growth_rate(self, state: Floats) -> float:
        """Return the rate at which the population grows, per head, while its shares are `state`."""
        return float(self.problem.dynamics.evaluator(state).family(self.growth_name))


def proportions(counts: SteadyStateProblem) -> Proportions | None:
    """Return the problem for the shares, or None unless the model has births and no scale of its own.

    A reservoir such as water is not part of the population, and is measured per head.
    """
    system = counts.system
    members = [name for population in host_populations(system) for name in population if name not in counts.counters]
    has_births = any(_net_change(flow, members) > 0 for flow in system.flows)
    if not has_births or counts.named_totals or counts.signed.any() or not _is_homogeneous(counts):
        return None
    growth_name = unused_name("growth_rate", system.family.__contains__)
    scaled = _with_dilution(system, members, counts.counters, growth_name)
    dynamics = counts.dynamics
    return Proportions(SteadyStateProblem(scaled, dynamics.time, dynamics.parameters, in_proportions=True), growth_name)


def _is_homogeneous(problem: SteadyStateProblem) -> bool:
    """Return whether scaling the state by a factor scales every rate by the same factor."""
    states, factor = sample_states(len(problem.initial), 8), 37.0
    rates, scaled = problem.dynamics.rates(states), problem.dynamics.rates(factor * states)
    return bool(np.allclose(scaled, factor * rates, rtol=1e-11, atol=0))


def _net_change(flow: Flow, members: Collection[str]) -> Fraction:
    """Return what one firing of `flow` adds to the sum of the compartments `members`."""
    return sum((change for ref, change in net_changes(flow).items() if ref.name in members), Fraction(0))


def _with_dilution(system: System, members: list[str], counters: Collection[str], growth_name: str) -> System:
    """Return `system` with the outflow g x from each compartment, and with `members` summing to 1 at the start."""
    gains: list[Expr] = []
    for flow in system.flows:
        if change := _net_change(flow, members):
            rate = ex.Sum(flow.domain, flow.rate) if flow.domain.bindings else flow.rate
            gains.append(ex.multiply(ex.number(change), rate))
    size = ex.add(*(compartment_total(system, name) for name in members))
    growth = Formula(growth_name, Domain(), ex.multiply(ex.add(*gains), over=(size,)))
    outflows = []
    for compartment in system.compartments:
        if compartment.name not in counters:
            own = Ref(compartment.name, own_subscripts(compartment.domain))
            name = unused_name(f"dilution.{compartment.name}", system.flow.__contains__)
            rate = ex.multiply(Ref(growth_name), own)
            outflows.append(Flow(name, compartment.domain, (Term(Fraction(1), own),), (), rate))
    first = system.family[next(name for name in members if name not in system.infected)]
    share = ex.number(Fraction(1, system.size(first.domain)))
    start = Assignment(first.domain, Ref(first.name, own_subscripts(first.domain)), share)
    return replace(
        system, lets=(*system.lets, growth), flows=(*system.flows, *outflows), initial=(start,), disease_free=()
    )

"""Applying a function to every formula of a model, with the context in which each one stands."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, cast

from compartc._base.errors import Span
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.ordering import Valued
from compartc._model.system import (
    Assignment,
    At,
    Compartment,
    Distribution,
    Event,
    Every,
    Flow,
    Fork,
    Move,
    Prior,
    Stay,
    System,
    Term,
    When,
)
from compartc._model.walk import conjunction, conjuncts

# A "setting" is a parameter's value. An "initial" value may also read the time. A "dynamic" formula is a rate, a
# `let` or an event's condition. An event's "amount" may also hold draws. A "target" is the `Ref` that a flow, an
# action or an assignment changes.
Role = Literal["setting", "initial", "event time", "dynamic", "amount", "output", "target"]


class Site(NamedTuple):
    """The context of a formula: its role, the domain whose variables it may read, and its statement's place."""

    role: Role
    domain: Domain
    span: Span | None


Change = Callable[[Expr, Site], Expr]


def map_formulas(system: System, change: Change) -> System:
    """Return the model with each formula replaced by `change(formula, site)`."""

    def valued(families: tuple[Valued, ...], role: Role) -> tuple[Valued, ...]:
        return tuple(
            replace(f, value=change(f.value, Site(role, f.domain, f.span))) if f.value else f for f in families
        )

    def settings(assignments: tuple[Assignment, ...], role: Role | None = None) -> tuple[Assignment, ...]:
        def own_role(given: Assignment) -> Role:
            return role or ("initial" if isinstance(system.family.get(given.target.name), Compartment) else "setting")

        return tuple(_assignment(a, change, Site(own_role(a), a.domain, a.span)) for a in assignments)

    return replace(
        system,
        parameters=valued(system.parameters, "setting"),
        lets=valued(system.lets, "dynamic"),
        outputs=valued(system.outputs, "output"),
        flows=tuple(_flow(flow, change) for flow in system.flows),
        forks=tuple(_fork(fork, change) for fork in system.forks),
        noises=tuple(replace(n, sd=change(n.sd, Site("setting", n.domain, n.span))) for n in system.noises),
        observations=tuple(
            replace(o, distribution=_distribution(o.distribution, change, Site("output", o.domain, o.span)))
            for o in system.observations
        ),
        priors=tuple(_prior(prior, change) for prior in system.priors),
        initial=settings(system.initial),
        disease_free=settings(system.disease_free, "setting"),
        events=tuple(map_event_formulas(event, change) for event in system.events),
        scenarios=tuple(replace(s, assignments=settings(s.assignments)) for s in system.scenarios),
    )


def map_event_formulas(event: Event, change: Change) -> Event:
    """Return the event with each formula replaced by `change(formula, site)`."""
    timing = Site("event time", event.domain, event.span)
    trigger: At | Every | When
    match event.trigger:
        case At(times):
            trigger = At(tuple(change(time, timing) for time in times))
        case Every(period, start, end):
            trigger = Every(change(period, timing), change(start, timing), end and change(end, timing))
        case When(condition) as when:
            trigger = replace(when, condition=change(condition, timing._replace(role="dynamic")))
    actions: list[Assignment | Move] = []
    for action in event.actions:
        site = Site("amount", nested_domain(event.domain, action.domain), action.span)
        if condition_of_action := action.domain.condition:
            every = site._replace(role="dynamic", domain=Domain(site.domain.bindings))
            action = replace(action, domain=Domain(action.domain.bindings, change(condition_of_action, every)))
        if isinstance(action, Move):
            source, target = _target(action.source, change, site), _target(action.target, change, site)
            actions.append(replace(action, amount=change(action.amount, site), source=source, target=target))
        else:
            actions.append(_assignment(action, change, site))
    return replace(event, trigger=trigger, actions=tuple(actions))


def nested_domain(outer: Domain, inner: Domain) -> Domain:
    """Return the domain that has the variables and the conditions of both."""
    return Domain(outer.bindings + inner.bindings, conjunction(conjuncts(outer.condition) + conjuncts(inner.condition)))


def _target(ref: Ref, change: Change, site: Site) -> Ref:
    return cast(Ref, change(ref, site._replace(role="target")))


def _assignment(given: Assignment, change: Change, site: Site) -> Assignment:
    return replace(given, target=_target(given.target, change, site), value=change(given.value, site))


def _flow(flow: Flow, change: Change) -> Flow:
    site = Site("dynamic", flow.domain, flow.span)
    return replace(
        flow,
        sources=tuple(Term(count, _target(ref, change, site)) for count, ref in flow.sources),
        targets=tuple(Term(count, _target(ref, change, site)) for count, ref in flow.targets),
        rate=change(flow.rate, site),
        per_capita=flow.per_capita and change(flow.per_capita, site),
        stay=flow.stay and Stay(change(flow.stay.mean, site), flow.stay.stages, change(flow.stay.share, site)),
    )


def _fork(fork: Fork, change: Change) -> Fork:
    site = Site("dynamic", fork.domain, fork.span)
    return replace(fork, shares=tuple(change(share, site) for share in fork.shares), rate=change(fork.rate, site))


def _distribution(distribution: Distribution, change: Change, site: Site) -> Distribution:
    return distribution._replace(arguments=tuple(change(argument, site) for argument in distribution.arguments))


def _prior(prior: Prior, change: Change) -> Prior:
    site = Site("setting", prior.domain, prior.span)
    distribution = _distribution(prior.distribution, change, site)
    return replace(prior, target=_target(prior.target, change, site), distribution=distribution)

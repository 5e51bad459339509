"""Gives each random quantity a `let` whose formula is one call, so that generated code can put a draw in its place.

Computing such a `let` in the usual way gives its mean. Tau-leaping draws the noises for each leap, and a
stochastic run draws the amounts of an event when it fires. Since a draw has a name, every stage and every
part of a formula that reads it sees the same number.
"""

from __future__ import annotations

from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.functions import NOISE, is_draw
from compartc._model.rewriting import Site, map_event_formulas, nested_domain
from compartc._model.system import Formula, System
from compartc._model.walk import event_formulas, map_children, nodes, own_subscripts


def name_noises(system: System) -> System:
    """Return the model with each noise's `let` as a call that holds its sd."""
    calls = {noise.name: ex.Call(NOISE, (noise.sd,)) for noise in system.noises}
    lets = tuple(replace(let, value=calls[let.name]) if let.name in calls else let for let in system.lets)
    return replace(system, lets=lets) if calls else system


def name_draws(system: System) -> System:
    """Return the model with a `let` for each `binomial` and `poisson` in its events."""
    if not any(is_draw(node) for event in system.events for node in nodes(*event_formulas(event))):
        return system
    draws: list[Formula] = []

    def named(node: Expr, site: Site) -> Expr:
        inner = site._replace(domain=nested_domain(site.domain, node.domain)) if isinstance(node, ex.Sum) else site
        node = map_children(node, lambda child: named(child, inner))
        if not (isinstance(node, ex.Call) and is_draw(node)):
            return node
        # A `let` has every member, and a subscript may leave its index at one that the condition excludes.
        if condition := site.domain.condition:
            node = replace(node, arguments=tuple(ex.If(condition, argument, ex.ZERO) for argument in node.arguments))
        domain = Domain(site.domain.bindings)
        draws.append(Formula(f"#draw {len(draws)}", domain, node, span=node.span))
        return Ref(draws[-1].name, own_subscripts(domain))

    events = tuple(map_event_formulas(event, named) for event in system.events)
    return replace(system, events=events, lets=(*system.lets, *draws))

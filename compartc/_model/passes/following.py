"""Makes a parameter whose formula reads one that an event sets follow that change during a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.lists import as_nested_lists
from compartc._model.system import Assignment, Compartment, Formula, Move, Parameter, System
from compartc._model.walk import map_children, names, own_subscripts, set_by_events, unused_name


def follow_events(system: System) -> System:
    """Return the same model, in which only the parameters that events assign change during a run.

    A parameter that depends on those (a follower) becomes a `let`. If an event assigns the follower too, two hidden
    parameters record whether that has happened, and the value that was assigned.
    """
    followers = system.memo.get("followers", lambda: _followers(system, set_by_events(system)))
    if not followers:
        return system
    shape = system.memo.get("followed", lambda: _with_followers_as_lets(system, followers))
    parameters = tuple(
        own if isinstance(own := system.family.get(parameter.name), Parameter) else parameter
        for parameter in shape.parameters
    )
    return shape.revalued(parameters, system.initial)


def with_parameter_as_compartment(system: System, name: str) -> System:
    """Return the model without its events, and with the scalar parameter `name` as its last compartment.

    No flow changes that compartment, and the Jacobian then has the derivatives by it. Its followers become `let`s.
    """
    frozen = replace(system, events=(), initial=())
    frozen = _with_followers_as_lets(frozen, _followers(frozen, {name}))
    return replace(
        frozen,
        parameters=tuple(parameter for parameter in frozen.parameters if parameter.name != name),
        compartments=(*frozen.compartments, Compartment(name, ex.Domain(), signed=True)),
    )


def _followers(system: System, leaders: Iterable[str]) -> list[Parameter]:
    """List the parameters that read one of `leaders`, directly or not."""
    changing, followers = set(leaders), []
    for parameter in system.parameters if changing else ():
        if parameter.value is not None and names(parameter.value) & changing:
            changing.add(parameter.name)
            followers.append(parameter)
    return followers


def _with_followers_as_lets(system: System, followers: list[Parameter]) -> System:
    assigned, lets = set_by_events(system), []
    overrides: dict[str, tuple[Parameter, Parameter]] = {}
    for follower in followers:
        assert follower.value is not None
        value = _lists_as_choices(system, follower.value, dict(follower.domain.bindings))
        if follower.name in assigned:
            flag, override = (
                unused_name(follower.name + end, system.family.__contains__) for end in ("_is_set", "_set")
            )
            start = ex.number(follower.lower if follower.lower is not None else min(follower.upper or 0, 0))
            overrides[follower.name] = (
                Parameter(flag, follower.domain, ex.ZERO),
                replace(follower, name=override, value=start),
            )
            here = own_subscripts(follower.domain)
            value = ex.If(Ref(flag, here), Ref(override, here), value)
        lets.append(
            Formula(follower.name, follower.domain, value, description=follower.description, span=follower.span)
        )

    def redirected(action: Assignment | Move) -> list[Assignment | Move]:
        """Turn an assignment to a follower into assignments to its two hidden parameters."""
        if isinstance(action, Move) or action.target.name not in overrides:
            return [action]
        flag, override = (replace(action.target, name=p.name) for p in overrides[action.target.name])
        return [replace(action, target=override), replace(action, target=flag, value=ex.ONE)]

    follower_names = {follower.name for follower in followers}
    kept = (parameter for parameter in system.parameters if parameter.name not in follower_names)
    return replace(
        system,
        parameters=(*kept, *(parameter for pair in overrides.values() for parameter in pair)),
        lets=(*lets, *system.lets),
        events=tuple(
            replace(event, actions=tuple(new for action in event.actions for new in redirected(action)))
            for event in system.events
        ),
    )


def _lists_as_choices(system: System, node: Expr, indices: dict[str, str]) -> Expr:
    """Rewrite each list or table in `node` as a choice on its subscript, because a `let` cannot hold one.

    `indices` gives the index of each variable.
    """
    if isinstance(node, ex.Table):
        node = as_nested_lists(node)
    node = map_children(node, lambda child: _lists_as_choices(system, child, indices))
    if not isinstance(node, ex.Listed):
        return node
    variable, offset = node.subscript
    if variable is None:
        return node.items[offset]
    here = ex.IndexValue(variable, indices[variable])
    return ex.add(
        *(
            ex.If(ex.Compare("==", here, ex.Label(here.index, position - offset)), item, ex.ZERO)
            for position, item in enumerate(node.items)
        )
    )

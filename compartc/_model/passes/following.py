"""Parameters that follow one which an event sets, rewritten so that they follow it during a run."""

from __future__ import annotations

from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.lists import listed
from compartc._model.system import Assignment, Formula, Move, Parameter, System
from compartc._model.walk import names, own_subscripts, rebuilt, set_by_events, unused_name


def follow_events(system: System) -> System:
    """The same model, in which only the parameters that events name change during a run.

    A follower becomes a `let`. If an event sets it too, two hidden parameters hold whether that has
    happened and the value set.
    """
    followers = system.memo.get("followers", lambda: _followers(system))
    if not followers:
        return system
    shape = system.memo.get("followed", lambda: _rewritten(system, followers))
    parameters = tuple(
        own if isinstance(own := system.family.get(parameter.name), Parameter) else parameter
        for parameter in shape.parameters
    )
    return shape.revalued(parameters, system.initial)


def _followers(system: System) -> list[Parameter]:
    changing, followers = set_by_events(system), []
    for parameter in system.parameters if changing else ():
        if parameter.value is not None and names(parameter.value) & changing:
            changing.add(parameter.name)
            followers.append(parameter)
    return followers


def _rewritten(system: System, followers: list[Parameter]) -> System:
    assigned, lets = set_by_events(system), []
    hidden: dict[str, tuple[Parameter, Parameter]] = {}
    for follower in followers:
        assert follower.value is not None
        value = _without_lists(system, follower.value, dict(follower.domain.bindings))
        if follower.name in assigned:
            flag, held = (unused_name(follower.name + end, system.family.__contains__) for end in ("_is_set", "_set"))
            start = ex.number(follower.lower if follower.lower is not None else min(follower.upper or 0, 0))
            hidden[follower.name] = (
                Parameter(flag, follower.domain, ex.ZERO),
                replace(follower, name=held, value=start),
            )
            here = own_subscripts(follower.domain)
            value = ex.If(Ref(flag, here), Ref(held, here), value)
        lets.append(
            Formula(follower.name, follower.domain, value, description=follower.description, span=follower.span)
        )

    def redirected(action: Assignment | Move) -> list[Assignment | Move]:
        if isinstance(action, Move) or action.target.name not in hidden:
            return [action]
        flag, held = (replace(action.target, name=p.name) for p in hidden[action.target.name])
        return [replace(action, target=held), replace(action, target=flag, value=ex.ONE)]

    moved = {follower.name for follower in followers}
    kept = (parameter for parameter in system.parameters if parameter.name not in moved)
    return replace(
        system,
        parameters=(*kept, *(parameter for pair in hidden.values() for parameter in pair)),
        lets=(*lets, *system.lets),
        events=tuple(
            replace(event, actions=tuple(new for action in event.actions for new in redirected(action)))
            for event in system.events
        ),
    )


def _without_lists(system: System, node: Expr, indices: dict[str, str]) -> Expr:
    """A `let` holds no list, so each becomes a choice on its subscript."""
    if isinstance(node, ex.Table):
        node = listed(node)
    node = rebuilt(node, lambda child: _without_lists(system, child, indices))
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

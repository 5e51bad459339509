"""Checks of event statements, with their triggers and actions."""

from __future__ import annotations

from dataclasses import replace

from compartc._base.limits import INDEX_LABELS
from compartc._front.checking import formulas, quantities, subscripts
from compartc._front.checking.declarations import require_kind, static_condition, target
from compartc._front.checking.flows import heading
from compartc._front.checking.subscripts import Scope
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, description, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Binding, Domain, Subscript, number
from compartc._model.rewriting import map_event_formulas, nested_domain
from compartc._model.system import Assignment, At, Event, Every, Move, System, When
from compartc._model.walk import event_formulas, free_variables, substitute_variables, unused_name, with_spans


def events(names: SymbolTable, statement: Syntax, position: int) -> list[Event]:
    """Check the spec's event statement at `position`, from 1.

    It gives several events if its members have times of their own.
    """
    head, written, listed, text = statement.parts
    (name, brackets), scope = heading(head), dict[str, Binding]()
    event_name = names.declare(name, "event") if name else _new_name(names, f"event_{position}")
    domain = Domain(subscripts.bind_all(names, brackets, scope), static_condition(names, brackets, scope))
    actions: list[Assignment | Move] = []
    for action in listed.parts:
        with names.collecting():
            actions.append(_action(names, action, dict(scope)))
    trigger = _trigger(names, written, scope)
    if len(actions) < len(listed.parts):
        raise CascadingError
    event = Event(
        event_name, domain, trigger, tuple(actions), description=description(text), span=(name or statement).span
    )
    if brackets:
        _check_repeats(event, brackets)
    if not brackets or isinstance(trigger, When):
        return [event]
    if any(map(free_variables, event_formulas(replace(event, actions=())))):
        names.size(domain, brackets, INDEX_LABELS)
        if members := _split_into_members(names, event):
            return members
        raise error_at(
            "E219", "the condition excludes every member, so the event is lost", brackets, "check the condition"
        )
    return [
        replace(
            event,
            domain=Domain(),
            actions=tuple(replace(a, domain=nested_domain(domain, a.domain)) for a in actions),
        )
    ]


def _new_name(names: SymbolTable, wanted: str) -> str:
    """Make up a name that no other event has, since results and exports tell events apart by name."""
    name = unused_name(wanted, lambda name: names.valueless.get(name) == "an event")
    names.valueless[name] = "an event"
    return name


def _check_repeats(event: Event, brackets: Syntax) -> None:
    """Refuse an action that ignores a variable of the event, since members would repeat it or overwrite each other."""
    in_trigger = set[str]().union(*map(free_variables, event_formulas(replace(event, actions=()))))
    for action in event.actions:
        target = free_variables(action.target)
        if isinstance(action, Move):
            rest = free_variables(action.source) | free_variables(action.amount)
        else:
            rest = free_variables(action.value)
        # The members of a timed event all read the state before it, so setting one value twice does no harm.
        idempotent = isinstance(action, Assignment) and not in_trigger and not isinstance(event.trigger, When)
        for entry, (variable, index) in zip(subscripts.entries(brackets), event.domain.bindings, strict=True):
            if variable in in_trigger | target:
                continue
            if idempotent and variable in rest:
                message = f"the event gives `{action.target.name}` another value for each `{index}`"
                raise error_at("E207", message, entry, f"to add them up, write `sum(... for {variable} in {index})`")
            if not idempotent and variable not in rest:
                message = f"the event runs over `{index}`, but its action on `{action.target.name}` does not use it"
                raise error_at("E207", message, entry, "check the subscripts, or give that action an event of its own")


def _trigger(names: SymbolTable, node: Syntax, scope: Scope) -> At | Every | When:
    if node.kind == "when":
        return When(formulas.formula(names, node.parts[0], scope), at_start=node.parts[1] is None)
    parts = [part and formulas.formula(names, part, scope) for part in node.parts]
    if node.kind == "at":
        quantities.check_neighbours(names, node.parts)
        return At(tuple(parts))
    return Every(parts[0], parts[1] or with_spans(number(names.start_time), node.span), parts[2])


def _action(names: SymbolTable, node: Syntax, scope: dict[str, Binding]) -> Assignment | Move:
    if node.kind == "assignment":
        domain, assigned = target(names, node.parts[0], scope, "compartment", "stage", "param")
        return Assignment(domain, assigned, formulas.formula(names, node.parts[1], scope), span=node.span)
    amount, source, destination = node.parts
    domain, leaving = target(names, source, scope, "compartment", "stage")
    require_kind(names, destination.parts[0], "compartment", "stage")
    arriving = formulas.reference(names, destination, scope)
    if leaving == arriving:
        raise error_at("E215", "a move needs two different compartments", destination)
    return Move(domain, formulas.formula(names, amount, scope), leaving, arriving, span=node.span)


def _split_into_members(names: SymbolTable, event: Event) -> list[Event]:
    """Return one event for each member of a family whose times depend on its index variables."""
    members = Evaluator(System("", (), (), indices=tuple(names.indices.values())), {}).members(event.domain)

    def member(row: int) -> Event:
        pairs = zip(event.domain.bindings, members.member(row), strict=True)
        fixed = {binding.variable: Subscript(None, position) for binding, position in pairs}
        single = replace(event, name=_new_name(names, f"{event.name}_{row + 1}"), domain=Domain())
        return map_event_formulas(single, lambda node, _: substitute_variables(node, fixed))

    return [member(row) for row in range(members.count)]

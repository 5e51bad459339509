"""The parts of an event, in words close to those of a spec."""

from __future__ import annotations

from compartc._model import expression as ex
from compartc._model.notation import bindings_text, text
from compartc._model.system import Assignment, At, Event, Every, Move, System


def event_name(event: Event, system: System) -> str:
    return f"{event.name}[{bindings_text(event.domain, system)}]" if event.domain.bindings else event.name


def trigger_text(event: Event, system: System) -> str:
    match trigger := event.trigger:
        case At(times):
            return "at " + ", ".join(text(time, system) for time in times)
        case Every(period, start, end):
            first = "" if start == ex.ZERO else f" from {text(start, system)}"
            return f"every {text(period, system)}{first}" + (f" until {text(end, system)}" if end else "")
    return f"when {text(trigger.condition, system)}" + ("" if trigger.at_start else " after the start")


def action_text(action: Assignment | Move, system: System) -> str:
    members = f" for {bindings_text(action.domain, system)}" if action.domain.bindings else ""
    if isinstance(action, Move):
        amount, source, target = (text(part, system) for part in (action.amount, action.source, action.target))
        return f"move {amount} from {source} to {target}{members}"
    return f"{text(action.target, system)} = {text(action.value, system)}{members}"

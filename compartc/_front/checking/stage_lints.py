"""Warns where the stages of a compartment will probably not be what the author of a spec meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compartc._base.errors import Diagnostic, SpecError
from compartc._model import expression as ex
from compartc._model.elements import element_names
from compartc._model.expression import Expr
from compartc._model.notation import text
from compartc._model.passes.stage_events import StageTracer
from compartc._model.system import Assignment, Event, Stage, System
from compartc._model.values import assigned_state, parameter_values


def doubtful_stages(system: System) -> Iterator[Diagnostic]:
    """Yield a warning for each assignment that may lose stages, and for initial values that contradict each other."""
    for event in system.events if system.stages else ():
        yield from _lost_stages(system, event)
    yield from _contradicted_totals(system)


def _lost_stages(system: System, event: Event) -> Iterator[Diagnostic]:
    assignments = [a for a in event.actions if isinstance(a, Assignment) and a.target.name in system.stages]
    for assignment in assignments:
        name, tracer = assignment.target.name, StageTracer(system, event, assignment)
        tracer.stage_values()
        sources = list(tracer.untraced)
        # In `E[young] = E[young] - x, E[old] = E[old] + x`, nothing says that the x who arrive are those who left.
        added = [term for term in _terms(assignment.value) if not tracer.reads_compartment(term)]
        for other in assignments:
            if other.target.name == name and any(ex.Negate(term) in _terms(other.value) for term in added):
                sources.append(other.target)
        if sources:
            source, target = text(sources[0], system), text(assignment.target, system)
            message = f"those whom this adds to `{target}` enter its first stage, whatever their stage in `{source}`"
            hint = (
                f"to keep their stages, write `move ... from {source} to {target}`; to choose them, assign the stages"
            )
            yield Diagnostic("W109", message, assignment.span, hint)


def _terms(node: Expr) -> tuple[Expr, ...]:
    return node.terms if isinstance(node, ex.Add) else (node,)


def _contradicted_totals(system: System) -> Iterator[Diagnostic]:
    totals = [given for given in system.initial if not isinstance(system.family[given.target.name], Stage)]
    if len(totals) == len(system.initial):
        return
    try:
        values = parameter_values(system)
        stated, found = assigned_state(system, totals, values, np.nan), assigned_state(system, system.initial, values)
    except SpecError:
        # A value that is missing or out of range is reported elsewhere.
        return
    for given in {given.target.name: given for given in totals}.values():
        name, slots = given.target.name, system.slots[given.target.name]
        for at in np.flatnonzero(np.abs(found[slots] - stated[slots]) > 1e-9 * np.abs(found[slots]))[:1]:
            total, actual = stated[slots][at], found[slots][at]
            message = (
                f"`{element_names(system, name)[at]}` starts at {actual:g}, the sum of its stages, not at {total:g}"
            )
            yield Diagnostic("W109", message, given.span, "remove the total, or make the stages add up to it")

"""The checker's invariant: a spec without errors has lost no statement, and no entry of one.

The checker skips whatever depends on an error, so that it can report the other errors too. This module
compares the syntax tree with the finished model, so that nothing can be skipped unnoticed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from compartc._base.errors import Diagnostic
from compartc._front.checking.flows import count_flows, heading
from compartc._front.syntax.grammar import Syntax
from compartc._model.flow_rates import flow_of_rate
from compartc._model.system import Declaration, System


def lost_entries(statements: Sequence[Syntax], system: System) -> list[Diagnostic]:
    """Return an error for each statement or entry that has no counterpart in `system`."""
    model = _Contents(system)
    message = "this has no effect on the model, although no error was found in it"
    hint = "this is a bug in compartc; please report it with the spec"
    return [Diagnostic("E219", message, entry.span, hint) for each in statements for entry in model.missing(each)]


class _Contents:
    """Counts the records of a model by the kind of statement that makes them and by their place in the spec."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._reproductions = {number.name: number for number in system.reproductions}
        records: dict[str, Sequence[Declaration]] = {
            "index": system.indices,
            "function": system.functions,
            "compartments": system.compartments,
            "params": system.parameters,
            "lets": [let for let in system.lets if not flow_of_rate(let.name)],
            "outputs": system.outputs,
            "noise": system.noises,
            "observe": system.observations,
            "prior": system.priors,
            "flow": system.flows,
            "event": system.events,
            "action": [action for event in system.events for action in event.actions],
            "init": system.initial,
            "disease_free": system.disease_free,
            "scenario": system.scenarios,
            "setting": [given for scenario in system.scenarios for given in scenario.assignments],
        }
        self._counts = Counter(
            (kind, record.span.line, record.span.column) for kind in records for record in records[kind] if record.span
        )

    def missing(self, statement: Syntax) -> Iterator[Syntax]:
        """Yield the parts of `statement` that the model lacks."""
        system, kind, parts = self._system, statement.kind, statement.parts
        match kind:
            case "model":
                yield from [statement] if parts[0] and parts[0].text != system.name else []
            case "time":
                is_dated = parts[1] is not None and parts[1].kind == "DATE"
                is_kept = parts[0].text == system.time_unit and is_dated == bool(system.start_date)
                yield from [] if is_kept else [statement]
            case "init_equilibrium":
                yield from [] if system.starts_at_equilibrium else [statement]
            case "index" | "function" | "noise" | "observe" | "prior":
                yield from self._without_record(kind, parts[:1])
            case "compartments" | "params" | "lets" | "outputs":
                yield from self._without_record(kind, parts)
            case "init" | "disease_free":
                yield from self._without_record(kind, parts[0].parts)
            case "flow":
                yield from self._without_record(kind, [heading(parts[0])[0] or statement], count_flows(statement))
            case "event":
                yield from self._without_record(kind, [heading(parts[0])[0] or statement])
                yield from self._without_record("action", parts[2].parts)
            case "scenario":
                yield from self._without_record(kind, parts[:1])
                yield from self._without_record("setting", parts[1].parts)
            case "infected":
                yield from _unlisted(parts[0], set(system.infected))
            case "reproduction" if number := self._reproductions.get(parts[0].text):
                groups = {system.flow[flow].group or flow for flow in number.flows}
                yield from _unlisted(parts[1], set(number.compartments))
                yield from _unlisted(parts[2], groups.union(number.flows))
            case _:
                # A new kind of statement is refused until it has a case above.
                yield statement

    def _without_record(self, kind: str, entries: Sequence[Syntax], expected: int = 1) -> Iterator[Syntax]:
        """Yield the entries at whose place the model has fewer than `expected` records of this kind."""
        return (e for e in entries if not e.span or self._counts[kind, e.span.line, e.span.column] < expected)


def _unlisted(references: Syntax, listed: set[str]) -> Iterator[Syntax]:
    return (reference for reference in references.parts if reference.parts[0].text not in listed)

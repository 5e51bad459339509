"""Converts SBML's events to those of a spec.

In a spec, events of one instant all fire, in the order written, and each sees the state that the last one left. An
SBML event may instead use the values from when it was triggered, or be cancelled if its trigger no longer holds. That
differs only where an earlier event changes what it reads. Such an event gets a companion event, which fires first and
saves what it needs in extra parameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import combinations

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.notation import RESERVED
from compartc._model.system import Assignment, At, Event, Parameter, When
from compartc._model.walk import names
from compartc._sbml import annotation
from compartc._sbml.arithmetic import constant_value
from compartc._sbml.document import Element
from compartc._sbml.symbols import SymbolTable

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass
class _ImportedEvent:
    """An event, with the names that it reads and writes, which decide whether its order among others matters."""

    element: Element
    event: Event
    actions: list[Assignment]
    condition: Expr
    priority: Expr | None
    writes: frozenset[str] = frozenset()
    trigger_reads: frozenset[str] = frozenset()
    value_reads: frozenset[str] = frozenset()


class EventReader:
    """Reads a model's events and puts them in order."""

    def __init__(self, symbols: SymbolTable) -> None:
        self._symbols, self._document = symbols, symbols.document
        self._events = [
            imported for element in self._document.model.getListOfEvents() if (imported := self._event(element))
        ]
        # The companion events write to these parameters.
        self.parameters: list[Parameter] = []

    def ordered(self, formulas: Mapping[str, Expr]) -> list[Event]:
        """Return the events in the order in which they fire. `formulas` has the names that are defined by a formula."""
        for imported in self._events:
            imported.writes = frozenset(action.target.name for action in imported.actions)
            imported.trigger_reads = _names_read(formulas, imported.condition)
            imported.value_reads = _names_read(formulas, *(action.value for action in imported.actions))
        self._events.sort(key=lambda imported: -(_priority(imported) or 0))
        written = frozenset().union(*(imported.writes for imported in self._events))
        # For each event, these are the names written by the events that may fire just before it.
        overwritten: list[set[str]] = [set() for _ in self._events]
        for (_, first), (number, second) in combinations(enumerate(self._events), 2):
            if _interact(first, second) and _may_coincide(first, second, written):
                self._require_order(first, second)
                overwritten[number] |= first.writes
        pairs = [self._with_companion(*both) for both in zip(self._events, overwritten, strict=True)]
        return [*(companion for companion, _ in pairs if companion), *(event for _, event in pairs)]

    def _event(self, element: Element) -> _ImportedEvent | None:
        """Read one event, or return None if it can have no effect."""
        symbols, trigger = self._symbols, element.getTrigger()
        actions = list(self._actions(element))
        # Level 3 Version 2 allows an event with no trigger, which never fires.
        if trigger is None or not trigger.isSetMath() or not actions:
            return None
        condition = symbols.math.read(trigger)
        # Level 2 has no such attribute, and libSBML then gives the value that it implies.
        at_start = not trigger.getInitialValue()
        name = element.getId() or symbols.fresh_name("event")
        name = name if name not in RESERVED else symbols.fresh_name(f"{name}_")
        event = Event(
            name, Domain(), _trigger(condition, at_start), tuple(actions),
            description=annotation.description(element), span=self._document.span(element),
        )  # fmt: skip
        has_priority = element.isSetPriority() and element.getPriority().isSetMath()
        return _ImportedEvent(
            element,
            event,
            actions,
            condition,
            symbols.math.read(element.getPriority()) if has_priority else None,
        )

    def _actions(self, event: Element) -> Iterator[Assignment]:
        for assignment in event.getListOfEventAssignments():
            if assignment.isSetMath():
                target = self._symbols.find(assignment.getVariable(), assignment)
                yield Assignment(Domain(), Ref(target.name), self._symbols.amount(target, assignment))

    def _require_order(self, first: _ImportedEvent, second: _ImportedEvent) -> None:
        """Raise unless the priorities of two interacting events fix their order. Without priorities, SBML
        allows any.
        """
        if first.priority is None or second.priority is None:
            return
        both = f"`{first.event.name}` and `{second.event.name}` can fire together, and their order matters"
        if _priority(first) is None or _priority(second) is None:
            raise self._document.unsupported(second.element, "event priorities that are formulas", both)
        if _priority(first) == _priority(second):
            raise self._document.unsupported(second.element, "events in random order (equal priorities)", both)

    def _with_companion(self, imported: _ImportedEvent, overwritten: set[str]) -> tuple[Event | None, Event]:
        """Return a companion event, or None if none is needed, and the event itself.

        `overwritten` has the names that events firing just before this one may change.
        """
        event, actions = imported.event, imported.actions
        saved: list[Assignment] = []
        if imported.element.getUseValuesFromTriggerTime() and imported.value_reads & overwritten:
            description = f"The value that {event.name} assigns"
            saved += [replace(a, target=self._helper_parameter(event, a.target.name, description)) for a in actions]
            actions = [replace(action, value=copy.target) for action, copy in zip(actions, saved, strict=True)]
        if not imported.element.getTrigger().getPersistent() and imported.trigger_reads & overwritten:
            due = self._helper_parameter(event, "due", f"1 from the trigger of {event.name} until it fires")
            saved.append(Assignment(Domain(), due, ONE))
            still_triggered = ex.Logic("and", (due, imported.condition))
            actions = [replace(action, value=ex.If(still_triggered, action.value, action.target)) for action in actions]
            actions.append(Assignment(Domain(), due, ZERO))
        if not saved:
            return None, event
        name = self._symbols.fresh_name(f"before_{event.name}")
        return replace(event, name=name, actions=tuple(saved), description=""), replace(event, actions=tuple(actions))

    def _helper_parameter(self, event: Event, what: str, description: str) -> Ref:
        """Add a parameter for a companion event to write to, and return a reference to it."""
        name = self._symbols.fresh_name(f"{event.name}_{what}")
        self.parameters.append(Parameter(name, Domain(), ZERO, description=description, span=event.span))
        return Ref(name)


def _trigger(condition: Expr, at_start: bool) -> At | When:
    """Return the trigger for a condition: `at` for one that only compares the time with a number, and else `when`."""
    match _as_threshold(condition):
        case (ex.Time(), ">=" | "==", time) if time > 0 or (time == 0 and at_start):
            return At((ex.number(time),))
        case (ex.Time(), ">", time) if time >= 0:
            return When(condition)
    return When(condition, at_start)


def _as_threshold(condition: Expr) -> tuple[Expr, str, Fraction] | None:
    """Return a comparison with a number as (formula, operator, number), or None for any other condition."""
    if isinstance(condition, ex.Compare):
        if (level := constant_value(condition.right)) is not None:
            return condition.left, condition.operator, level
        if (level := constant_value(condition.left)) is not None:
            return condition.right, _MIRRORED[condition.operator], level
    return None


def _priority(imported: _ImportedEvent) -> Fraction | None:
    """Return an event's priority, or None if it has none or it is not a constant."""
    return constant_value(imported.priority) if imported.priority else None


def _names_read(formulas: Mapping[str, Expr], *roots: Expr) -> frozenset[str]:
    """Return the names that `roots` read, directly or through `formulas`."""
    found = names(*roots)
    pending = list(found)
    while pending:
        fresh = names(formulas.get(pending.pop(), ZERO)) - found
        found |= fresh
        pending += fresh
    return frozenset(found)


def _interact(first: _ImportedEvent, second: _ImportedEvent) -> bool:
    """Say whether either event writes a name that the other reads or writes."""
    return any(
        not one.writes.isdisjoint(touched)
        for one, other in ((first, second), (second, first))
        for touched in (other.writes, other.trigger_reads, other.value_reads)
    )


def _may_coincide(first: _ImportedEvent, second: _ImportedEvent, written: frozenset[str]) -> bool:
    """Say whether two events could fire at one instant. `written` has the names that any event sets.

    They cannot if they fire at two different times, or when one formula that no event changes rises to a high level
    and falls to a low one.
    """
    one, other = _as_threshold(first.condition), _as_threshold(second.condition)
    if one is None or other is None or one[0] != other[0] or first.trigger_reads & written:
        return True
    (_, below, low), (_, above, high) = sorted((one, other), key=lambda threshold: threshold[2])
    if low == high:
        return True
    if isinstance(one[0], ex.Time) and {below, above} <= {">", ">=", "=="}:
        return high <= 0
    return not (below in ("<", "<=") and above in (">", ">="))

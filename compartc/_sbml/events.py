"""SBML's events as the language's.

Events of one instant all fire, in the order of the spec, each on the state that the last one left. An SBML
event may instead use the values from when it was triggered, or lapse if its trigger no longer holds. That
differs only where an earlier event changes what it reads, and it then gets a companion event that comes
first and takes a note of what it needs.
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
from compartc._sbml.arithmetic import literal
from compartc._sbml.document import Element
from compartc._sbml.quantities import Quantities

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass
class _Read:
    """An event, with what tells whether it can disturb another."""

    element: Element
    event: Event
    actions: list[Assignment]
    condition: Expr
    priority: Expr | None
    writes: frozenset[str] = frozenset()
    trigger_reads: frozenset[str] = frozenset()
    value_reads: frozenset[str] = frozenset()


class Events:
    def __init__(self, quantities: Quantities) -> None:
        self._quantities, self._document = quantities, quantities.document
        self._read = [read for element in self._document.model.getListOfEvents() if (read := self._event(element))]
        # What the companion events write to.
        self.parameters: list[Parameter] = []

    def ordered(self, formulas: Mapping[str, Expr]) -> list[Event]:
        """The events in the order that they fire. `formulas` gives the names that stand for formulas."""
        for read in self._read:
            read.writes = frozenset(action.target.name for action in read.actions)
            read.trigger_reads = _reads(formulas, read.condition)
            read.value_reads = _reads(formulas, *(action.value for action in read.actions))
        self._read.sort(key=lambda read: -(_rank(read) or 0))
        written = frozenset().union(*(read.writes for read in self._read))
        # For each event, what those that may fire just before it write.
        disturbed: list[set[str]] = [set() for _ in self._read]
        for (_, first), (number, second) in combinations(enumerate(self._read), 2):
            if _interact(first, second) and _may_coincide(first, second, written):
                self._require_order(first, second)
                disturbed[number] |= first.writes
        pairs = [self._protected(*both) for both in zip(self._read, disturbed, strict=True)]
        return [*(companion for companion, _ in pairs if companion), *(event for _, event in pairs)]

    def _event(self, element: Element) -> _Read | None:
        quantities, trigger = self._quantities, element.getTrigger()
        actions = list(self._actions(element))
        # Level 3 Version 2 allows an event with no trigger, which never fires.
        if trigger is None or not trigger.isSetMath() or not actions:
            return None
        condition = quantities.formulas.of(trigger)
        # Level 2 has no such attribute, and libSBML then gives the value that it implies.
        at_start = not trigger.getInitialValue()
        name = element.getId() or quantities.fresh_name("event")
        name = name if name not in RESERVED else quantities.fresh_name(f"{name}_")
        event = Event(
            name, Domain(), _trigger(condition, at_start), tuple(actions),
            description=annotation.description(element), span=self._document.span(element),
        )  # fmt: skip
        ranked = element.isSetPriority() and element.getPriority().isSetMath()
        return _Read(
            element,
            event,
            actions,
            condition,
            quantities.formulas.of(element.getPriority()) if ranked else None,
        )

    def _actions(self, event: Element) -> Iterator[Assignment]:
        for assignment in event.getListOfEventAssignments():
            if assignment.isSetMath():
                target = self._quantities.find(assignment.getVariable(), assignment)
                yield Assignment(Domain(), Ref(target.name), self._quantities.amount(target, assignment))

    def _require_order(self, first: _Read, second: _Read) -> None:
        """Without priorities, SBML allows any order."""
        if first.priority is None or second.priority is None:
            return
        both = f"`{first.event.name}` and `{second.event.name}` can fire together, and their order matters"
        if _rank(first) is None or _rank(second) is None:
            raise self._document.uncovered(second.element, "event priorities that are formulas", both)
        if _rank(first) == _rank(second):
            raise self._document.uncovered(second.element, "events in random order (equal priorities)", both)

    def _protected(self, read: _Read, disturbed: set[str]) -> tuple[Event | None, Event]:
        """The event, after a companion if SBML shields it from changes to `disturbed`."""
        event, actions = read.event, read.actions
        notes: list[Assignment] = []
        if read.element.getUseValuesFromTriggerTime() and read.value_reads & disturbed:
            kept = f"The value that {event.name} assigns"
            notes += [replace(a, target=self._note(event, a.target.name, kept)) for a in actions]
            actions = [replace(action, value=note.target) for action, note in zip(actions, notes, strict=True)]
        if not read.element.getTrigger().getPersistent() and read.trigger_reads & disturbed:
            due = self._note(event, "due", f"1 from the trigger of {event.name} until it fires")
            notes.append(Assignment(Domain(), due, ONE))
            standing = ex.Logic("and", (due, read.condition))
            actions = [replace(action, value=ex.If(standing, action.value, action.target)) for action in actions]
            actions.append(Assignment(Domain(), due, ZERO))
        if not notes:
            return None, event
        name = self._quantities.fresh_name(f"before_{event.name}")
        return replace(event, name=name, actions=tuple(notes), description=""), replace(event, actions=tuple(actions))

    def _note(self, event: Event, what: str, description: str) -> Ref:
        name = self._quantities.fresh_name(f"{event.name}_{what}")
        self.parameters.append(Parameter(name, Domain(), ZERO, description=description, span=event.span))
        return Ref(name)


def _trigger(condition: Expr, at_start: bool) -> At | When:
    match _threshold(condition):
        case (ex.Time(), ">=" | "==", time) if time > 0 or (time == 0 and at_start):
            return At((ex.number(time),))
        case (ex.Time(), ">", time) if time >= 0:
            return When(condition)
    return When(condition, at_start)


def _threshold(condition: Expr) -> tuple[Expr, str, Fraction] | None:
    """A comparison with a number, the number last."""
    if isinstance(condition, ex.Compare):
        if (level := literal(condition.right)) is not None:
            return condition.left, condition.operator, level
        if (level := literal(condition.left)) is not None:
            return condition.right, _MIRRORED[condition.operator], level
    return None


def _rank(read: _Read) -> Fraction | None:
    return literal(read.priority) if read.priority else None


def _reads(formulas: Mapping[str, Expr], *roots: Expr) -> frozenset[str]:
    found = names(*roots)
    pending = list(found)
    while pending:
        fresh = names(formulas.get(pending.pop(), ZERO)) - found
        found |= fresh
        pending += fresh
    return frozenset(found)


def _interact(first: _Read, second: _Read) -> bool:
    return any(
        not one.writes.isdisjoint(touched)
        for one, other in ((first, second), (second, first))
        for touched in (other.writes, other.trigger_reads, other.value_reads)
    )


def _may_coincide(first: _Read, second: _Read, written: frozenset[str]) -> bool:
    """False only for two different times, and for a high and a low level of what no event changes."""
    one, other = _threshold(first.condition), _threshold(second.condition)
    if one is None or other is None or one[0] != other[0] or first.trigger_reads & written:
        return True
    (_, below, low), (_, above, high) = sorted((one, other), key=lambda threshold: threshold[2])
    if low == high:
        return True
    if isinstance(one[0], ex.Time) and {below, above} <= {">", ">=", "=="}:
        return high <= 0
    return not (below in ("<", "<=") and above in (">", ">="))

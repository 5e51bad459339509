"""Series, timed events and moves, in the terms that SBML has: piecewise formulas, triggers, assignments."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.system import Assignment, At, Compartment, Event, Every, Formula, Parameter, System, When
from compartc._model.walk import unused_name
from compartc._sbml.arithmetic import literal, negated

# So that rounding cannot drop a firing that falls on the end of `every ... until`.
_SLACK = ex.Number(Fraction(1, 10**9))


def piecewise(series: ex.Series) -> Expr:
    """One piece for each row. Outside the data it holds the end values, since solvers step past the end."""
    points = [(ex.exact(time), ex.exact(value)) for time, value in zip(series.times, series.values, strict=True)]
    formula = ex.number(points[-1][1])
    for (start, first), (end, last) in reversed(list(pairwise(points))):
        piece = ex.number(first)
        if series.kind == "interpolate" and last != first:
            elapsed = ex.add(ex.Time(), negated(ex.number(start)))
            rise = ex.multiply(ex.number(last - first), elapsed, over=(ex.number(end - start),))
            piece = ex.add(piece, rise)
        formula = ex.If(ex.Compare("<", ex.Time(), ex.number(end)), piece, formula)
    return ex.If(ex.Compare("<", ex.Time(), ex.number(points[0][0])), ex.number(points[0][1]), formula)


def with_plain_events(system: System) -> System:
    """A model of scalars whose events each have a `When` and at most one assignment to a name."""
    if not system.events:
        return system
    lowering = _Lowering(system)
    events = tuple(plain for event in system.events if event.actions for plain in lowering.events(event))
    return replace(
        system,
        events=events,
        parameters=(*system.parameters, *lowering.counters),
        lets=(*system.lets, *lowering.amounts),
    )


class _Lowering:
    def __init__(self, system: System) -> None:
        self._system, self._taken = system, set(system.family)
        self.counters: list[Parameter] = []
        self.amounts: list[Formula] = []

    def events(self, event: Event) -> Iterator[Event]:
        event = replace(event, actions=self._assignments(event))
        match event.trigger:
            case When():
                yield event
            case At(times):
                for number, time in enumerate(times, 1):
                    name = f"{event.name}_{number}" if len(times) > 1 else event.name
                    # A time before the start never comes.
                    valid = [] if _is_from_start(time) else [ex.Compare(">=", time, ZERO)]
                    yield replace(event, name=name, trigger=_reached(time, valid))
            case Every() as every:
                yield self._recurring(event, every)

    def _recurring(self, event: Event, every: Every) -> Event:
        def periods(length: Expr) -> Expr:
            return ex.multiply(length, over=(every.period,))

        count = Ref(self._name(f"{event.name}_count"))
        skipped = ex.Call("max", (ex.Call("ceil", (periods(negated(every.start)),)), ZERO))
        first = ZERO if _is_from_start(every.start) else _folded(skipped)
        self.counters.append(Parameter(count.name, Domain(), first, description=f"Periods of {event.name} so far"))
        valid = []
        if every.end is not None:
            last = ex.Call("floor", (ex.add(periods(ex.add(every.end, negated(every.start))), _SLACK),))
            valid.append(ex.Compare("<=", count, _folded(last)))
        trigger = _reached(ex.add(every.start, ex.multiply(count, every.period)), valid)
        return replace(
            event, trigger=trigger, actions=(*event.actions, Assignment(Domain(), count, ex.add(count, ONE)))
        )

    def _assignments(self, event: Event) -> tuple[Assignment, ...]:
        """What the actions, applied in order, leave in each name."""
        terms: dict[Ref, list[Expr]] = {}
        for action in event.actions:
            if isinstance(action, Assignment):
                terms[action.target] = [action.value]
                continue
            source, moved = self._system.family[action.source.name], action.amount
            held = terms.setdefault(action.source, [action.source])
            if not (isinstance(source, Compartment) and source.signed):
                moved = ex.Call("min", (moved, ex.add(*held)))
            if held != [action.source]:
                # Each move may read all those before it, so writing them out could double the size each time.
                name = self._name(f"{event.name}_from_{action.source.name}")
                self.amounts.append(Formula(name, Domain(), moved))
                moved = Ref(name)
            held.append(ex.Negate(moved))
            terms.setdefault(action.target, [action.target]).append(moved)
        return tuple(Assignment(Domain(), target, ex.add(*parts)) for target, parts in terms.items())

    def _name(self, wanted: str) -> str:
        self._taken.add(name := unused_name(wanted, self._taken.__contains__))
        return name


def _is_from_start(time: Expr) -> bool:
    return (value := literal(time)) is not None and value >= 0


def _folded(formula: Expr) -> Expr:
    return formula if (value := literal(formula)) is None else ex.number(value)


def _reached(time: Expr, provided: list[ex.Compare]) -> When:
    reached = ex.Compare(">=", ex.Time(), time)
    return When(ex.Logic("and", (reached, *provided)) if provided else reached)

"""Rewrites series, timed events and moves as what SBML has: piecewise formulas, triggers and assignments."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.notation import text
from compartc._model.rewriting import map_formulas
from compartc._model.series import polynomial
from compartc._model.system import (
    Assignment,
    At,
    Compartment,
    Event,
    Every,
    Formula,
    Move,
    Parameter,
    System,
    When,
    stage_runs,
)
from compartc._model.walk import map_children, unused_name
from compartc._sbml.arithmetic import constant_value, negated

# Without this, rounding could drop a firing that falls exactly on the end of `every ... until`.
_ROUNDING_TOLERANCE = ex.Number(Fraction(1, 10**9))


def piecewise(series: ex.Series) -> Expr:
    """Return a series as a formula with a piece for each row.

    Outside the data it keeps the first or last value, because solvers step past the end.
    """
    times = [lagged_time(series, time) for time in series.times]
    pieces = [[ex.number(coefficient) for coefficient in row] for row in series.coefficients.tolist()]
    formula = pieces[-1][0]
    for (start, end), coefficients in reversed(list(zip(pairwise(times), pieces[:-1], strict=True))):
        formula = ex.If(
            ex.Compare("<", ex.Time(), end), polynomial(coefficients, ex.add(ex.Time(), negated(start))), formula
        )
    return ex.If(ex.Compare("<", ex.Time(), times[0]), pieces[0][0], formula)


def lagged_time(series: ex.Series, time: float) -> Expr:
    """Return the value of `t` at which a series reaches this time of its data."""
    lag = constant_value(series.lag)
    return ex.add(ex.number(time), series.lag) if lag is None else ex.number(ex.exact(time) + lag)


def starting_at_zero(system: System) -> System:
    """Return an expanded model whose time counts from its start, as SBML's does, and warn if that moves it."""
    if not system.start_time:
        return system
    start = ex.number(system.start_time)
    message = f"SBML's time begins at 0, so it counts from the model's start at t = {text(start)}"
    warn("W705", message, system.span, f"add {text(start)} to the times that another tool reports")

    def earlier(time: Expr) -> Expr:
        return _constant_folded(ex.add(time, negated(start)))

    def shifted(node: Expr) -> Expr:
        if isinstance(node, ex.Series):
            return replace(node, lag=earlier(node.lag))
        return ex.Add((node, start)) if isinstance(node, ex.Time) else map_children(node, shifted)

    def timed(event: Event) -> Event:
        match event.trigger:
            case At(times):
                return replace(event, trigger=At(tuple(map(earlier, times))))
            case Every(period, first, last):
                return replace(event, trigger=Every(period, earlier(first), last and earlier(last)))
        return event

    system = map_formulas(system, lambda node, _: shifted(node))
    return replace(system, events=tuple(map(timed, system.events)), start_time=Fraction(0))


def with_plain_events(system: System) -> System:
    """Rewrite the events of an expanded model so that each has a `When` and at most one assignment to each name."""
    if not system.events:
        return system
    lowering = _EventLowering(system)
    events = tuple(plain for event in system.events if event.actions for plain in lowering.events(event))
    return replace(
        system,
        events=events,
        parameters=(*system.parameters, *lowering.counters),
        lets=(*system.lets, *lowering.amounts),
    )


class _EventLowering:
    """Rewrites events one at a time, and collects the parameters and `let`s that they need."""

    def __init__(self, system: System) -> None:
        self._system, self._taken = system, set(system.family)
        self.counters: list[Parameter] = []
        self.amounts: list[Formula] = []

    def events(self, event: Event) -> Iterator[Event]:
        """Yield the events that replace `event`. An `at` with several times gives one for each."""
        event = replace(event, actions=self._assignments(event))
        match event.trigger:
            case When():
                yield event
            case At(times):
                for number, time in enumerate(times, 1):
                    name = f"{event.name}_{number}" if len(times) > 1 else event.name
                    # An event before t = 0 must not fire, but `t >= time` would hold at once.
                    valid = [] if _is_non_negative_number(time) else [ex.Compare(">=", time, ZERO)]
                    yield replace(event, name=name, trigger=_time_trigger(time, valid))
            case Every() as every:
                yield self._recurring(event, every)

    def _recurring(self, event: Event, every: Every) -> Event:
        """Rewrite an `every` event as one that counts its firings in a new parameter."""

        def periods(length: Expr) -> Expr:
            return ex.multiply(length, over=(every.period,))

        count = Ref(self._fresh_name(f"{event.name}_count"))
        skipped = ex.Call("max", (ex.Call("ceil", (periods(negated(every.start)),)), ZERO))
        first = ZERO if _is_non_negative_number(every.start) else _constant_folded(skipped)
        self.counters.append(Parameter(count.name, Domain(), first, description=f"Periods of {event.name} so far"))
        valid = []
        if every.end is not None:
            last = ex.Call("floor", (ex.add(periods(ex.add(every.end, negated(every.start))), _ROUNDING_TOLERANCE),))
            valid.append(ex.Compare("<=", count, _constant_folded(last)))
        trigger = _time_trigger(ex.add(every.start, ex.multiply(count, every.period)), valid)
        return replace(
            event, trigger=trigger, actions=(*event.actions, Assignment(Domain(), count, ex.add(count, ONE)))
        )

    def _assignments(self, event: Event) -> tuple[Assignment, ...]:
        """Return one assignment for each name, of the value that the actions leave in it when applied in order."""
        terms: dict[Ref, list[Expr]] = {}
        # The same without what was moved in: how many of a compartment's first occupants are still there.
        original: dict[Ref, list[Expr]] = {}
        for run in stage_runs(event.actions):
            moves = [action for action in run if isinstance(action, Move)]
            if len(moves) > 1 and any(move.source in terms for move in moves):
                moves = self._among_stages(event, moves, terms, original)
            for action in run:
                if isinstance(action, Assignment):
                    terms[action.target], original[action.target] = [action.value], [action.value]
            for move in moves:
                source, moved = self._system.family[move.source.name], move.amount
                contents = terms.setdefault(move.source, [move.source])
                if not (isinstance(source, Compartment) and source.signed):
                    moved = ex.Call("min", (moved, ex.add(*contents)))
                if contents != [move.source]:
                    moved = self._amount(event, move.source, moved)
                contents.append(ex.Negate(moved))
                original.setdefault(move.source, [move.source]).append(ex.Negate(moved))
                terms.setdefault(move.target, [move.target]).append(moved)
        return tuple(Assignment(Domain(), target, ex.add(*parts)) for target, parts in terms.items())

    def _among_stages(
        self, event: Event, moves: list[Move], terms: dict[Ref, list[Expr]], original: dict[Ref, list[Expr]]
    ) -> list[Move]:
        """Divide a move anew among stages that earlier actions changed. Those who were moved in are taken last."""
        stages, wanted = [move.source for move in moves], ex.add(*(move.amount for move in moves))
        early = [ex.Call("max", (ex.add(*original.get(stage, [stage])), ZERO)) for stage in stages]
        late = [ex.add(*terms.get(stage, [stage]), ex.Negate(part)) for stage, part in zip(stages, early, strict=True)]
        shares = []
        for parts in (early, late):
            whole = self._amount(event, stages[0], ex.add(*parts))
            taken = self._amount(event, stages[0], ex.Call("min", (wanted, whole)))
            wanted = ex.add(wanted, ex.Negate(taken))
            shares.append([ex.multiply(taken, part, over=(whole,)) for part in parts])
        return [replace(move, amount=ex.add(*parts)) for move, *parts in zip(moves, *shares, strict=True)]

    def _amount(self, event: Event, source: Ref, value: Expr) -> Ref:
        """Name an amount. Each move may read all those before it, so writing them out could double the size."""
        name = self._fresh_name(f"{event.name}_from_{source.name}")
        self.amounts.append(Formula(name, Domain(), value))
        return Ref(name)

    def _fresh_name(self, wanted: str) -> str:
        self._taken.add(name := unused_name(wanted, self._taken.__contains__))
        return name


def _is_non_negative_number(time: Expr) -> bool:
    return (value := constant_value(time)) is not None and value >= 0


def _constant_folded(formula: Expr) -> Expr:
    """Return a formula as a number if it is constant."""
    return formula if (value := constant_value(formula)) is None else ex.number(value)


def _time_trigger(time: Expr, provided: list[ex.Compare]) -> When:
    """Return a trigger that fires when `time` is reached, if the conditions `provided` hold."""
    reached = ex.Compare(">=", ex.Time(), time)
    return When(ex.Logic("and", (reached, *provided)) if provided else reached)

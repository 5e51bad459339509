"""Carries sensitivities through events, and through jumps in the rates.

Let s be the derivative of the state at a fixed time, f the right-hand side, and d the derivative of the time of
a discontinuity, which is called its delay here. Just before the discontinuity, s + f d is the derivative of the
state at its moving time. The actions are differentiated with that, and f d is then subtracted again with the
new f (Galán, Feehery and Barton 1999). A discontinuity that another one causes has the same delay.
"""

from __future__ import annotations

from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Domain, Expr, Ref
from compartc._model.ordering import topological_order
from compartc._model.passes.rate_switches import (
    RateSwitch,
    RememberedRates,
    absolute,
    crossing,
    moves_with_parameters,
)
from compartc._model.passes.tangents import Tangents
from compartc._model.right_hand_sides import right_hand_sides
from compartc._model.system import (
    Action,
    Assignment,
    At,
    Event,
    Every,
    Formula,
    Move,
    Parameter,
    System,
    TangentMove,
    When,
    stage_runs,
)
from compartc._model.walk import children, inline_formulas, own_subscripts

# The caller gives this parameter the time at which the run begins. Nothing is crossed at that time.
START = "#start"
# The delay and the time of the last discontinuity, and whether f d has yet to be subtracted.
_DELAY, _DELAY_TIME, _IS_SHIFTED = Ref("#delay"), Ref("#delay time"), Ref("#is shifted")
_INHERITED = ex.If(ex.Compare("<=", ex.Time(), _DELAY_TIME), _DELAY, ZERO)
# Two sides of a comparison have crossed, and not jumped past each other, if they agree to this fraction.
_CLOSE = ex.number(1e-7)


def with_event_sensitivities(system: System, augmented: System, tangent: Tangents) -> System:
    """Add the derivatives of the events of `system` to `augmented`, which has those of its flows and formulas."""
    by_time = Tangents((c.name for c in system.compartments), lambda name: f"#rate of {name}", ONE)
    rates_of_lets = by_time.formulas(system.lets)
    remembered = RememberedRates(system, tangent, by_time)
    events = _EventDerivatives(system, tangent, by_time)
    delays = [events.delay(event) for event in system.events]
    if not remembered.switches and all(delay in (ZERO, _INHERITED) for delay in delays):
        return replace(augmented, events=tuple(replace(e, actions=events.actions(e, ZERO)) for e in system.events))

    equations = right_hand_sides(replace(system, flows=remembered.flows))
    rates = [Formula(by_time.name(e.compartment.name), e.domain, e.derivative) for e in equations]
    undo = events.shift(ex.Negate(_DELAY))
    finish = When(ex.Compare(">", _IS_SHIFTED, ZERO), follows_others=True)
    hidden = [Parameter(ref.name, Domain(), ZERO, None) for ref in (_DELAY, _IS_SHIFTED)]
    hidden += [Parameter(_DELAY_TIME.name, Domain(), ex.number(-1), None), Parameter(START, Domain())]
    return replace(
        augmented,
        parameters=(*augmented.parameters, *hidden, *(switch.memory for switch in remembered.switches)),
        lets=topological_order([*augmented.lets, *remembered.lets, *rates, *rates_of_lets], []),
        # Of the events that are due, the first in this order fires next.
        events=(
            Event("#finish", Domain(), finish, (*undo, Assignment(Domain(), _IS_SHIFTED, ZERO)), span=system.span),
            *map(events.of_switch, remembered.switches),
            *map(events.delayed, system.events, delays),
        ),
    )


class _EventDerivatives:
    def __init__(self, system: System, tangent: Tangents, by_time: Tangents) -> None:
        self._system, self._tangent, self._by_time = system, tangent, by_time

    def delay(self, event: Event) -> Expr:
        """Return the derivative of the time of an event that is firing."""
        tangent, now = self._tangent, ex.Time()
        match event.trigger:
            case At(times):
                delay: Expr = ZERO
                for time in (time for time in times if tangent(time) != ZERO):
                    is_now = ex.Compare("<=", absolute(_minus(now, time)), ex.multiply(ex.number(1e-12), now))
                    delay = ex.If(is_now, tangent(time), delay)
                return delay
            case Every(period, start):
                count = ex.Product((_minus(now, start),), (period,))
                return ex.add(tangent(start), _times(tangent(period), count))
        return self._first_crossing(event.trigger.condition, _INHERITED, event.domain)

    def delayed(self, event: Event, delay: Expr) -> Event:
        """Return `event` with the derivatives of its actions, for a firing whose time has the derivative `delay`."""
        noted = (_DELAY, delay), (_DELAY_TIME, ex.Time()), (_IS_SHIFTED, ZERO if delay == ZERO else ONE)
        notes = (Assignment(Domain(), target, value) for target, value in noted)
        return replace(event, actions=(*self.shift(delay), *self.actions(event, delay), *notes))

    def of_switch(self, switch: RateSwitch) -> Event:
        """Return the event that updates a remembered level."""
        domain = switch.memory.domain
        memory = Ref(switch.memory.name, own_subscripts(domain))
        changed = When(ex.Compare(">", absolute(_minus(switch.level, memory)), ZERO))
        event = Event(memory.name, domain, changed, (Assignment(Domain(), memory, switch.level),))
        span = switch.cause.span or self._system.span
        return self.delayed(replace(event, span=span), self._if_crossing(switch.cause, _INHERITED))

    def shift(self, delay: Expr) -> list[Action]:
        """Return the actions that add f times `delay` to the sensitivities."""
        actions: list[Action] = []
        for compartment in self._system.compartments if delay != ZERO else ():
            domain = Domain(tuple(ex.Binding(f"#{axis}", index) for axis, index in enumerate(compartment.indices)))
            element = Ref(compartment.name, own_subscripts(domain))
            actions.append(Assignment(domain, self._tangent.ref(element), self._total(element, delay)))
        return actions

    def actions(self, event: Event, delay: Expr) -> tuple[Action, ...]:
        """Return the actions of `event`, each followed by its derivative."""
        tangent, actions = self._tangent, list[Action]()
        for run in stage_runs(event.actions):
            actions += run
            for action in run:
                if isinstance(action, Move):
                    amount, ends = self._total(action.amount, delay), (action.source, action.target)
                    actions.append(TangentMove(action.domain, amount, *map(tangent.ref, ends), continues=True))
                elif action.target.name in tangent.varying:
                    value = self._total(action.value, delay)
                    actions.append(Assignment(action.domain, tangent.ref(action.target), value, continues=True))
        return tuple(actions)

    def _total(self, node: Expr, delay: Expr) -> Expr:
        """Return the derivative of `node` at a time whose own derivative is `delay`."""
        drift = _times(delay, self._by_time(node))
        return ex.add(self._tangent(node), ZERO if drift == ZERO else ex.If(delay, drift, ZERO))

    def _first_crossing(self, node: Expr, otherwise: Expr, domain: Domain) -> Expr:
        """Return the delay of whichever part of the condition `node` is crossing now, or else `otherwise`."""
        if isinstance(node, Ref) and isinstance(let := self._system.family[node.name], Formula):
            variables = {binding.variable for binding in domain.bindings}
            return self._first_crossing(inline_formulas(node, let, variables), otherwise, domain)
        if isinstance(node, ex.Sum):
            # The terms that are crossing now have the same delay, so it is their mean.
            term = self._first_crossing(node.body, ZERO, Domain((*domain.bindings, *node.domain.bindings)))
            if term == ZERO:
                return otherwise
            count = ex.Sum(node.domain, ex.If(term, ONE, ZERO))
            return ex.If(count, ex.Product((ex.Sum(node.domain, term),), (count,)), otherwise)
        if isinstance(node, ex.If):
            branches = [self._first_crossing(branch, ZERO, domain) for branch in (node.then, node.otherwise)]
            if branches != [ZERO, ZERO]:
                otherwise = ex.If(taken := ex.If(node.condition, *branches), taken, otherwise)
            return self._first_crossing(node.condition, otherwise, domain)
        for child in children(node):
            otherwise = self._first_crossing(child, otherwise, domain)
        return self._if_crossing(node, otherwise)

    def _if_crossing(self, node: Expr, otherwise: Expr) -> Expr:
        """Return the delay of `node` if it is crossing now, or else `otherwise`."""
        if (found := crossing(node)) is None or not moves_with_parameters(node, self._tangent, self._by_time):
            return otherwise
        speed = self._by_time(found.moving)
        tolerance = ex.multiply(_CLOSE, ex.Add((found.size, absolute(ex.multiply(speed, ex.Time())))))
        is_crossing = (
            ex.Compare("<=", absolute(_minus(found.moving, found.mark)), tolerance),
            ex.Compare(">", absolute(speed), ZERO),
            ex.Compare(">", ex.Time(), Ref(START)),
        )
        delay = ex.Negate(ex.Product((self._tangent(found.moving),), (speed,)))
        return ex.If(ex.Logic("and", is_crossing), delay, otherwise)


def _minus(left: Expr, right: Expr) -> Expr:
    return ex.Add((left, ex.Negate(right)))


def _times(left: Expr, right: Expr) -> Expr:
    return ZERO if ZERO in (left, right) else ex.Product((left, right))

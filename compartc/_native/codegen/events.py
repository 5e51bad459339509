"""Generates the code that tests the conditions of events and carries out their actions."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import reduce
from operator import add, or_

from compartc._model.expression import Ref
from compartc._model.functions import is_draw
from compartc._model.passes.event_rounding import action_formula
from compartc._model.system import Action, Compartment, Event, Move, TangentMove, When
from compartc._model.values import bounds
from compartc._native.codegen.arithmetic import holds
from compartc._native.codegen.event_amounts import Amounts, snapped
from compartc._native.codegen.event_amounts import Uniform as Uniform
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.llvm import maths
from compartc._native.llvm.values import BOOL, Operand, Value, select
from compartc._native.lowering.layout import AMOUNT, FAULT_SOURCE, PLACE, TIME, Status
from compartc._native.random.samplers import count_samplers

# Stands in place of an event's number when a fault lies in the stopping condition.
STOP_CONDITION = -1
# An ODE's empty compartment may lie this far below 0, and an action may pass that on.
_RANGE_TOLERANCE = 1e-6
# The least time between two firings of one condition, as a fraction of the present time.
_SHORTEST_GAP = 1e-12


def arm_triggers(frame: Frame) -> None:
    """Mark each `not at start` condition as true already, so that it must turn false before it can fire."""
    for event, slots in zip(frame.program.system.events, frame.program.layout.events, strict=True):
        if isinstance(event.trigger, When) and not event.trigger.at_start:
            for member in frame.each(frame.program.system.size(event.domain)):
                frame[slots.memory + member] = 1.0


def triggers_changed(frame: Frame) -> Value:
    """Return, for each lane, whether the condition of an event has changed or the stopping condition holds."""
    program, formulas = frame.program, FormulaCompiler(frame)
    formulas.compute(program.lets(*program.conditions))
    changed = frame.fn.variable(False, BOOL.wide(frame.lanes))
    for number, member, truth in _conditions(formulas):
        changed.value = changed.value | truth.ne(frame[program.layout.events[number].memory + member])
    if program.stop_when:
        changed.value = changed.value | formulas.value(program.stop_when).ne(0.0)
    return changed.value


def note_triggers(formulas: FormulaCompiler) -> None:
    """Mark as pending the members whose conditions have turned true. A condition that is NaN is a fault."""
    frame = formulas.frame
    for number, member, truth in _conditions(formulas):
        pending, memory = (first + member for first in frame.program.layout.events[number])
        _require(frame, ~maths.is_nan(truth), Status.BAD_CONDITION, number, member, truth)
        frame[pending] = select(truth > frame[memory], 1.0, frame[pending])
        frame[memory] = truth


def stop_holds(formulas: FormulaCompiler) -> Value:
    """Return whether the stopping condition holds. One that is NaN is a fault."""
    frame = formulas.frame
    if frame.program.stop_when is None:
        return frame.fn.value(False)
    truth = formulas.value(frame.program.stop_when)
    _require(frame, ~maths.is_nan(truth), Status.BAD_CONDITION, STOP_CONDITION, 0, truth)
    return holds(truth)


def fire(frame: Frame, number: int, at: Positions, uniform: Uniform | None) -> None:
    """Carry out the actions of the member `at` of the event `number`, or return a fault.

    `uniform` draws the random numbers that round the amounts. It is None in an ODE.
    """
    event = frame.program.system.events[number]
    if isinstance(event.trigger, When) and frame.program.method == "ode" and not event.trigger.follows_others:
        _check_gap(frame, number, at)
    amounts = Amounts(frame, event, at, uniform)
    lets = frame.program.lets(*map(action_formula, event.actions))
    if uniform and any(is_draw(let.value) for let in lets):
        FormulaCompiler(frame).compute(lets, count_samplers(uniform(frame)))
    for position, run in enumerate(amounts.runs):
        with amounts.members(position) as (member, slots):
            formulas = FormulaCompiler(frame)
            for action, slot in zip(run, slots, strict=True):
                frame[slot] = amount = formulas.value(action_formula(action), member)
                _check_amount(frame, number, action, member, amount)
    if uniform:
        amounts.round()
    _apply(amounts, is_stochastic=uniform is not None)


def sets_parameters(frame: Frame, event: Event) -> bool:
    """Return whether the event assigns a parameter, so that constants must be computed again after it."""
    targets = (frame.program.system.family[action.target.name] for action in event.actions)
    return not all(isinstance(target, Compartment) for target in targets)


def _conditions(formulas: FormulaCompiler) -> Iterator[tuple[int, Operand, Value]]:
    """Loop over the members of `when` events, and yield the event's number, the member's offset and its truth."""
    for number, event in enumerate(formulas.frame.program.system.events):
        if isinstance(event.trigger, When):
            with formulas.members(event.domain) as at:
                yield (
                    number,
                    formulas.frame.offset(event.domain, at),
                    formulas.value(event.trigger.condition, at),
                )


def _check_gap(frame: Frame, number: int, at: Positions) -> None:
    """Return a fault if a member fires again almost at once.

    Firings that converge on one time, like the bounces of a ball, would end only because rounding loses one.
    """
    domain = frame.program.system.events[number].domain
    last = frame.offset(domain, at) + (frame.program.layout.events[number].memory + frame.program.system.size(domain))
    gap = frame[TIME] - frame[last]
    _require(frame, gap.eq(0.0) | (gap > _SHORTEST_GAP * frame[TIME]), Status.ENDLESS, number, 0, gap)
    frame[last] = frame[TIME]


def _check_amount(frame: Frame, event: int, action: Action, at: Positions, amount: Value) -> None:
    """Return a fault if a move's amount is negative, or an assigned value is outside the target's range."""
    valid = maths.is_finite(amount)
    if isinstance(action, Move):
        if not _is_signed(frame, action.source):
            valid &= amount >= -_RANGE_TOLERANCE
        _require(frame, valid, Status.BAD_ACTION, event, -1 - frame.place(action.source, at), amount)
        return
    slot, family = frame.place(action.target, at), frame.program.system.family[action.target.name]
    lower, upper = bounds(family)
    least = frame.fn.value(lower - _RANGE_TOLERANCE)
    if isinstance(family, Compartment):
        # A rate that does not vanish with its source may have taken it below 0 already.
        least = least + maths.minimum(frame[slot], 0.0)
    _require(
        frame, valid & (amount >= least) & (amount <= upper + _RANGE_TOLERANCE), Status.BAD_ACTION, event, slot, amount
    )


def _apply(amounts: Amounts, is_stochastic: bool) -> None:
    """Change the state and the parameters by the amounts that have been computed, action by action."""
    frame = amounts.frame
    # The stages that a move draws from. A note on each says how many of its first occupants are still there.
    noted: set[str] = set()
    for position, run in enumerate(amounts.runs):
        if len(sources := _sources(run)) > 1:
            noted.update(source.name for source in sources)
            with amounts.members(position) as (at, _):
                for place in (frame.place(source, at) for source in sources):
                    frame[amounts.note(place, 1)] = frame[place]
    for position, run in enumerate(amounts.runs):
        with amounts.members(position) as (at, slots):
            values = [frame[slot] for slot in slots]
            places = [frame.place(source, at) for source in _sources(run)]
            count = len(places)
            if count and count < len(run) and not _is_signed(frame, _sources(run)[0]):
                empties = reduce(add, values[:count]) > reduce(add, (frame[place] for place in places))
                tangents = (frame[frame.place(move.source, at)] for move in run if isinstance(move, TangentMove))
                values[count:] = [select(empties, *pair) for pair in zip(tangents, values[count:], strict=True)]
            if count > 1:
                values[:count] = _stage_shares(amounts, places, reduce(add, values[:count]), is_stochastic)
            for action, value in zip(run, values, strict=True):
                target = frame.place(action.target, at)
                if not isinstance(action, Move):
                    frame[target] = value
                    if action.target.name in noted:
                        frame[amounts.note(target, 1)] = value
                    continue
                source = frame.place(action.source, at)
                if not _is_signed(frame, action.source):
                    value = maths.maximum(maths.minimum(value, frame[source]), 0.0)
                frame[source] = frame[source] - value
                frame[target] = frame[target] + value
                if action.source.name in noted:
                    frame[amounts.note(source, 1)] = maths.maximum(frame[amounts.note(source, 1)] - value, 0.0)


def _sources(run: list[Action]) -> list[Ref]:
    """Return the stages that a move draws from, or nothing for an assignment."""
    return [action.source for action in run if isinstance(action, Move) and not isinstance(action, TangentMove)]


def _stage_shares(amounts: Amounts, stages: list[Operand], amount: Value, is_stochastic: bool) -> list[Value]:
    """Divide the amount of a move among the `stages` of its source, in proportion to their occupants.

    Those whom the same event moved in are taken last, so that moving every stratum up by one keeps each
    stratum's stages. A stochastic run picks by systematic sampling, which favours no stage.
    """
    frame = amounts.frame
    present = list(itertools.accumulate(frame[stage] for stage in stages))
    original = list(itertools.accumulate(frame[amounts.note(stage, 1)] for stage in stages))
    arrived = [now - before for now, before in zip(present, original, strict=True)]
    first = maths.minimum(amount, original[-1])
    second = maths.minimum(amount - first, arrived[-1])

    def share(taken: Value, part: Value, whole: Value) -> Value:
        return select(whole.ne(0.0), taken * part / whole, 0.0)

    # How many come from the first stage, from the first two, and so on.
    totals = [
        share(first, early, original[-1]) + share(second, late, arrived[-1])
        for early, late in zip(original, arrived, strict=True)
    ]
    if is_stochastic:
        totals = [snapped(total) for total in totals]
        uniform = amounts.draw(reduce(or_, (total.ne(maths.floor(total)) for total in totals)))
        totals = [maths.floor(total) + maths.floor(total - maths.floor(total) + uniform) for total in totals]
    return [totals[0], *(later - earlier for earlier, later in itertools.pairwise(totals))]


def _is_signed(frame: Frame, compartment: Ref) -> bool:
    family = frame.program.system.family[compartment.name]
    return isinstance(family, Compartment) and family.signed


def _require(frame: Frame, valid: Value, status: Status, event: int, place: Operand, amount: Value) -> None:
    """Unless `valid` holds, record the event, the place and the amount in the frame, and return `status`."""
    with frame.fn.when(~valid, rarely=True):
        frame[FAULT_SOURCE], frame[PLACE], frame[AMOUNT] = event, frame.fn.value(place).to_real(), amount
        frame.fn.ret(status)

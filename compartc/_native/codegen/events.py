"""Code that tests the conditions of events and carries out their actions."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from compartc._model.expression import Ref
from compartc._model.system import Assignment, Compartment, Event, Move, When
from compartc._model.values import bounds
from compartc._native.codegen.arithmetic import holds
from compartc._native.codegen.formulas import Formulas
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.llvm import maths
from compartc._native.llvm.values import BOOL, Operand, Value, select
from compartc._native.lowering.layout import AMOUNT, CULPRIT, DITHER, PLACE, TIME, Status

# The number that stands for the stopping condition, where others stand for events.
STOP_CONDITION = -1
# An ODE's empty compartment may lie this far below 0, and an action may pass that on.
_SLACK = 1e-6
# Between two firings of one condition, as a fraction of the time.
_SHORTEST_GAP = 1e-12

Uniform = Callable[[Frame], Value]


def arm_triggers(frame: Frame) -> None:
    """Keep a condition that holds from the start from firing, where its event says so."""
    for event, slots in zip(frame.program.system.events, frame.program.layout.events, strict=True):
        if isinstance(event.trigger, When) and not event.trigger.at_start:
            for member in frame.each(frame.program.system.size(event.domain)):
                frame[slots.memory + member] = 1.0


def alert(frame: Frame) -> Value:
    """In each lane, whether the condition of an event has changed or the stopping condition holds."""
    program, formulas = frame.program, Formulas(frame)
    formulas.compute(program.lets(*program.conditions))
    raised = frame.fn.variable(False, BOOL.wide(frame.lanes))
    for number, member, truth in _conditions(formulas):
        raised.value = raised.value | truth.ne(frame[program.layout.events[number].memory + member])
    if program.stop_when:
        raised.value = raised.value | formulas.value(program.stop_when).ne(0.0)
    return raised.value


def note_triggers(formulas: Formulas) -> None:
    """Mark the members whose conditions have turned true as pending, or return a fault."""
    frame = formulas.frame
    for number, member, truth in _conditions(formulas):
        pending, memory = (first + member for first in frame.program.layout.events[number])
        _require(frame, ~maths.is_nan(truth), Status.BAD_CONDITION, number, member, truth)
        frame[pending] = select(truth > frame[memory], 1.0, frame[pending])
        frame[memory] = truth


def stop_holds(formulas: Formulas) -> Value:
    frame = formulas.frame
    if frame.program.stop_when is None:
        return frame.fn.value(False)
    truth = formulas.value(frame.program.stop_when)
    _require(frame, ~maths.is_nan(truth), Status.BAD_CONDITION, STOP_CONDITION, 0, truth)
    return holds(truth)


def fire(frame: Frame, number: int, at: Positions, uniform: Uniform | None) -> None:
    """Carry out the actions of one member of an event, or return a fault."""
    event, next_amount = frame.program.system.events[number], frame.fn.variable(frame.program.layout.amounts)

    def amounts() -> Iterator[tuple[Assignment | Move, Formulas, Positions, Value]]:
        next_amount.value = frame.program.layout.amounts
        formulas = Formulas(frame)
        for action in event.actions:
            with formulas.members(action.domain, at) as inner:
                slot = next_amount.value
                next_amount.value = slot + 1
                yield action, formulas, inner, slot

    if isinstance(event.trigger, When) and frame.program.method == "ode":
        _check_gap(frame, number, at)
    if uniform:
        frame[DITHER] = uniform(frame)
    for action, formulas, inner, slot in amounts():
        frame[slot] = formulas.value(action.amount if isinstance(action, Move) else action.value, inner)
    for action, _, inner, slot in amounts():
        if isinstance(action, Move):
            _move(frame, number, action, inner, frame[slot])
        else:
            _assign(frame, number, action.target, inner, frame[slot])


def sets_parameters(frame: Frame, event: Event) -> bool:
    targets = (frame.program.system.family[action.target.name] for action in event.actions)
    return not all(isinstance(target, Compartment) for target in targets)


def _conditions(formulas: Formulas) -> Iterator[tuple[int, Operand, Value]]:
    for number, event in enumerate(formulas.frame.program.system.events):
        if isinstance(event.trigger, When):
            with formulas.members(event.domain) as at:
                yield (
                    number,
                    formulas.frame.offset(event.domain, at),
                    formulas.value(event.trigger.condition, at),
                )


def _check_gap(frame: Frame, number: int, at: Positions) -> None:
    """Firings that crowd toward one time, like a ball's bounces, would end only because rounding loses one."""
    domain = frame.program.system.events[number].domain
    last = frame.offset(domain, at) + (frame.program.layout.events[number].memory + frame.program.system.size(domain))
    gap = frame[TIME] - frame[last]
    _require(frame, gap.eq(0.0) | (gap > _SHORTEST_GAP * frame[TIME]), Status.ENDLESS, number, 0, gap)
    frame[last] = frame[TIME]


def _move(frame: Frame, event: int, move: Move, at: Positions, amount: Value) -> None:
    source, target = frame.place(move.source, at), frame.place(move.target, at)
    sound = maths.is_finite(amount)
    if not _is_signed(frame, move.source):
        sound &= amount >= -_SLACK
    _require(frame, sound, Status.BAD_ACTION, event, -1 - source, amount)
    amount = _whole(frame, move.source, amount)
    if not _is_signed(frame, move.source):
        amount = maths.maximum(maths.minimum(amount, frame[source]), 0.0)
    frame[source] = frame[source] - amount
    frame[target] = frame[target] + amount


def _assign(frame: Frame, event: int, target: Ref, at: Positions, value: Value) -> None:
    slot, family = frame.place(target, at), frame.program.system.family[target.name]
    lower, upper = bounds(family)
    value = _whole(frame, target, value)
    least = frame.fn.value(lower - _SLACK)
    if isinstance(family, Compartment):
        # A rate that does not vanish with its source may have taken it below 0 already.
        least = least + maths.minimum(frame[slot], 0.0)
    sound = maths.is_finite(value) & (value >= least) & (value <= upper + _SLACK)
    _require(frame, sound, Status.BAD_ACTION, event, slot, value)
    frame[slot] = value


def _is_signed(frame: Frame, compartment: Ref) -> bool:
    family = frame.program.system.family[compartment.name]
    return isinstance(family, Compartment) and family.signed


def _whole(frame: Frame, target: Ref, amount: Value) -> Value:
    """A stochastic run holds whole numbers in its counts."""
    counted = isinstance(frame.program.system.family[target.name], Compartment) and not _is_signed(frame, target)
    return maths.floor(amount + 0.5) if counted and frame.program.method != "ode" else amount


def _require(frame: Frame, sound: Value, status: Status, event: int, place: Operand, amount: Value) -> None:
    with frame.fn.when(~sound, rarely=True):
        frame[CULPRIT], frame[PLACE], frame[AMOUNT] = event, frame.fn.value(place).to_real(), amount
        frame.fn.ret(status)

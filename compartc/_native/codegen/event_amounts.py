"""Generates the code that keeps the amounts of one firing, and rounds them in a stochastic run.

`_model/passes/event_rounding.py` explains the method.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add

from compartc._model.expression import Domain
from compartc._model.passes.event_rounding import RoundedAction, rounding_groups
from compartc._model.system import Action, Event, Move, stage_runs
from compartc._native.codegen.formulas import FormulaCompiler
from compartc._native.codegen.frame import Frame, Positions
from compartc._native.llvm import maths
from compartc._native.llvm.memory import Variable
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.lowering.layout import DITHER

# Draws a number in (0, 1) from the random stream of the run in a frame.
Uniform = Callable[[Frame], Value]

# Two amounts that differ by less than this, or by less than this share of their size, differ by rounding error.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-10, 1e-14
# Stands in a slot for a uniform number that has been used, or that has not been drawn.
_NONE = -1.0


class Amounts:
    """The slots that hold the amount of each member of each action, for the member `at` of an event.

    `uniform` is None in an ODE.
    """

    def __init__(self, frame: Frame, event: Event, at: Positions, uniform: Uniform | None) -> None:
        self.frame, self.event, self._at, self._uniform = frame, event, at, uniform
        self.runs = stage_runs(event.actions)
        sizes = (len(run) * frame.program.system.size(run[0].domain) for run in self.runs)
        self._first_slots = list(itertools.accumulate(sizes, initial=frame.program.layout.amounts))
        if uniform:
            # Every firing takes one number, needed or not, so a stream does not shift with the amounts.
            frame[DITHER] = uniform(frame)

    @contextmanager
    def members(self, number: int, fixed: Positions | None = None) -> Iterator[tuple[Positions, list[Operand]]]:
        """Loop over the members of the run `number`, except along the variables that `fixed` gives.

        Yields the positions of a member, and the slots of its amounts, one for each stage.
        """
        run, fixed = self.runs[number], fixed or {}
        domain = run[0].domain
        free = Domain(tuple(b for b in domain.bindings if b.variable not in fixed), domain.condition)
        with FormulaCompiler(self.frame).members(free, {**self._at, **fixed}) as at:
            first = self.frame.offset(domain, at) * len(run) + self._first_slots[number]
            yield at, [first + stage for stage in range(len(run))]

    def draw(self, needed: Value) -> Value:
        """Return a new uniform number if it is `needed`, and otherwise 1/2, leaving the stream as it is."""
        assert self._uniform is not None
        frame = self.frame
        drawn = frame.fn.variable(0.5)
        with frame.fn.when(needed):
            drawn.value = frame[DITHER]
            frame[DITHER] = _NONE
            with frame.fn.when(drawn.value < 0.0):
                drawn.value = self._uniform(frame)
        return drawn.value

    def note(self, place: Operand, which: int) -> Operand:
        """The slot of the first or second note that moves keep on the element of the state at `place`."""
        layout = self.frame.program.layout
        return (place - layout.state) * 2 + (layout.move_notes + which)

    def round(self) -> None:
        """Replace each amount that changes a count with a whole number that has the same mean."""
        frame, system = self.frame, self.frame.program.system
        for number, run in enumerate(self.runs):
            if isinstance(run[0], Move):
                with self.members(number) as (at, _):
                    frame[self.note(frame.place(run[0].source, at), 0)] = _NONE
        for group in rounding_groups(system, self.event):
            with frame.grid(Domain(group[0].independent), {}) as outer:
                self._round_group(group, [outer[binding.variable] for binding in group[0].independent])

    def _changes(
        self, group: Sequence[RoundedAction], member: Sequence[Operand]
    ) -> Iterator[tuple[RoundedAction, Positions, list[Operand], list[Value], list[Value]]]:
        """Loop over what one member of a group holds. Yields each action with its positions and, for each stage,
        the slot of the amount, the value that it starts from (0 for a move), and the change to that value.
        """
        frame = self.frame
        for action in group:
            fixed = {binding.variable: position for binding, position in zip(action.independent, member, strict=True)}
            with self.members(action.number, fixed) as (at, slots):
                bases = [self._base(stage, at) for stage in self.runs[action.number]]
                changes = [snapped(frame[slot]) - base for slot, base in zip(slots, bases, strict=True)]
                yield action, at, slots, bases, changes

    def _base(self, action: Action, at: Positions) -> Value:
        return self.frame.fn.value(0.0) if isinstance(action, Move) else self.frame[self.frame.place(action.target, at)]

    def _round_group(self, group: Sequence[RoundedAction], member: Sequence[Operand]) -> None:
        frame, fn = self.frame, self.frame.fn
        gains, losses, moves = _Line(frame), _Line(frame), _Line(frame)
        has_fraction, size = fn.variable(False), fn.variable(0.0)
        for action, _, _, bases, changes in self._changes(group, member):
            change = reduce(add, changes)
            if isinstance(self.runs[action.number][0], Move):
                # The stages of a move are chosen later, from those who are left by then.
                changes = [snapped(change)]
            else:
                gains.total.value = gains.total.value + maths.maximum(change, 0.0)
                losses.total.value = losses.total.value + maths.maximum(-change, 0.0)
                size.value = reduce(add, bases, size.value + maths.absolute(change))
            for part in changes:
                has_fraction.value = has_fraction.value | part.ne(maths.floor(part))
        uniform = self.draw(has_fraction.value)
        tolerance = _ABSOLUTE_ERROR + 100 * _RELATIVE_ERROR * size.value
        may_hold_tally = maths.absolute(gains.total.value - losses.total.value) > tolerance
        for action, at, slots, bases, changes in self._changes(group, member):
            first, change = self.runs[action.number][0], reduce(add, changes)
            if isinstance(first, Move):
                offset = 1.0 - uniform + moves.total.value
                moves.total.value = moves.total.value + change
                self._round_move(frame.place(first.source, at), slots, snapped(change), offset)
                continue
            is_gain, length = change >= 0.0, maths.absolute(change)
            # Equal amounts of the members of one family are not tallies of each other.
            may_repeat = may_hold_tally & fn.value(len(action.independent) == len(first.domain.bindings))
            gain = gains.lay(select(is_gain, length, 0.0), losses, may_repeat, tolerance)
            loss = losses.lay(select(is_gain, 0.0, length), gains, may_repeat, tolerance)
            offset, sign = 1.0 - uniform + select(is_gain, gain, loss), select(is_gain, 1.0, -1.0)
            for slot, base, part in zip(slots, bases, changes, strict=True):
                count, offset = _count_points(sign * part, offset)
                frame[slot] = maths.maximum(base + sign * count, 0.0)

    def _round_move(self, source: Operand, slots: Sequence[Operand], amount: Value, offset: Value) -> None:
        """Round the total of a move, and keep it in the first of its slots.

        It goes on from where an earlier move from the same element ended. Two halves of one individual could
        otherwise both round up, and the second would find no one to take.
        """
        frame, note = self.frame, self.note(source, 0)
        count, end = _count_points(amount, select(frame[note] < 0.0, offset, frame[note]))
        frame[note] = select(amount.eq(maths.floor(amount)), frame[note], end)
        for stage, slot in enumerate(slots):
            frame[slot] = 0.0 if stage else count


class _Line:
    """Amounts of one kind, laid end to end."""

    def __init__(self, frame: Frame) -> None:
        self.total: Variable = frame.fn.variable(0.0)
        self._end, self._last = frame.fn.variable(0.0), frame.fn.variable(0.0)

    def lay(self, length: Value, opposite: _Line, may_repeat: Value, tolerance: Value) -> Value:
        """Return where an amount starts. It is added to the line unless it `may_repeat` another and does."""
        end, last = self._end.value, self._last.value
        repeats_total = may_repeat & (maths.absolute(length - opposite.total.value) <= tolerance)
        repeats_last = may_repeat & (maths.absolute(length - last) <= tolerance)
        is_new = ~repeats_total & ~repeats_last & (length > 0.0)
        self._end.value, self._last.value = select(is_new, end + length, end), select(is_new, length, last)
        return select(repeats_total, 0.0, select(repeats_last, end - last, end))


def snapped(amount: Value) -> Value:
    """Return the whole number that `amount` differs from by rounding error alone, or else `amount`."""
    nearest = maths.floor(amount + 0.5)
    tolerance = _ABSOLUTE_ERROR + _RELATIVE_ERROR * maths.absolute(amount)
    return select(maths.absolute(amount - nearest) <= tolerance, nearest, amount)


def _count_points(length: Value, offset: Value) -> tuple[Value, Value]:
    """Count the whole numbers between `offset` and `offset + length`. Also return the fraction at that end."""
    # Adding the fractions alone keeps a whole length exact, however large it is.
    whole = maths.floor(length)
    end = (length - whole) + (offset - maths.floor(offset))
    return whole + maths.floor(end), end - maths.floor(end)

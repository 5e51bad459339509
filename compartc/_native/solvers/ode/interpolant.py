"""The state inside the last step: a quartic in x, the fraction of the step gone.

With terms a to e it is a + x (b + (1 - x) (c + x (d + (1 - x) e))), which is exact at both ends.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.frame import Frame, routine
from compartc._native.codegen.intervals import Interval, hull
from compartc._native.llvm.function import Function
from compartc._native.llvm.maths import absolute
from compartc._native.llvm.values import INT, REAL, Operand, Value, select, vector
from compartc._native.solvers.ode.slots import Slots


class Interpolant:
    def __init__(self, frame: Frame, slots: Slots) -> None:
        self._frame, self._slots = frame, slots

    def load(self, time: Value, may_be_end: bool = False) -> None:
        """Put the state at `time` where formulas read it."""
        x = self._fraction(time)
        arrays = self._slots.arrays(self._frame)
        packed = Interpolant(arrays, self._slots)
        for i in arrays.each(self._slots.n):
            arrays[self._slots.state + i] = packed._to_end(i, x) if may_be_end else packed._inside(i, x)

    def in_registers(self) -> Callable[[Value], Value]:
        """A small state as one vector, as a function of time. The quartic is read once for many rows."""
        frame, slots = self._frame, self._slots
        if frame.is_alone:
            terms = [replace(frame, reach=slots.n)[term] for term in slots.quartic]
        else:
            terms = [vector([frame[term + i] for i in range(slots.n)]) for term in slots.quartic]
        before, step = frame[slots.before], frame[slots.now] - frame[slots.before]
        return lambda time: _quartic(terms, (time - before) / step)

    def enclosure(self, first: Value, last: Value) -> Enclosure:
        frame, slots = self._frame, self._slots
        start, end = self._fraction(first), self._fraction(last)

        function = frame.fn.module.helper("bounds of the state", self._bounds)

        def bounds(slot: Operand) -> Interval:
            pair = frame.call(function, slot - slots.state, start, end)
            return Interval(pair.lane(0), pair.lane(1))

        return Enclosure(frame, first, last, bounds)

    def _bounds(self) -> Function:
        """(element, two fractions of the step) -> its bounds. A condition may read thousands of elements."""
        caller = self._frame
        frame, (i, start, end) = routine(
            caller.fn.module, caller.program, INT, REAL, REAL, result=REAL.wide(2), stride=caller.stride
        )
        c, d, e = (absolute(frame[term + i]) for term in self._slots.quartic[2:])
        # A curve leaves its chord by at most an eighth of the span squared times its second derivative.
        margin = (end - start) * (end - start) * 0.25 * (c + 2.0 * d + e)
        low, high = hull(*(Interpolant(frame, self._slots)._to_end(i, x) for x in (start, end)))
        frame.fn.ret(vector([low - margin, high + margin]))
        return frame.fn

    def _fraction(self, time: Value) -> Value:
        before = self._frame[self._slots.before]
        return (time - before) / (self._frame[self._slots.now] - before)

    def _inside(self, i: Operand, x: Value) -> Value:
        return _quartic([self._frame[term + i] for term in self._slots.quartic], x)

    def _to_end(self, i: Operand, x: Value) -> Value:
        # a + b may differ from the step's end by rounding, which could hide a crossing between two steps.
        return select(x < 1.0, self._inside(i, x), self._frame[self._slots.y + i])


def _quartic(terms: Sequence[Value], x: Value) -> Value:
    a, b, c, d, e = terms
    x = x.spread(a.lanes)
    rest = 1.0 - x
    return a + x * (b + rest * (c + x * (d + rest * e)))

"""The state inside the last step: a quartic in x, the fraction of the step gone.

With terms a to e it is a + x (b + (1 - x) (c + x (d + (1 - x) e))), which is exact at both ends.
"""

from __future__ import annotations

from compartc._native.code.enclosure import Enclosure
from compartc._native.code.frame import Frame
from compartc._native.code.intervals import Interval, hull
from compartc._native.llvm.maths import absolute
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.ode.slots import Slots


class Interpolant:
    def __init__(self, frame: Frame, slots: Slots) -> None:
        self._frame, self._slots = frame, slots

    def load(self, time: Value, may_be_end: bool = False) -> None:
        """Put the state at `time` where formulas read it."""
        x = self._fraction(time)
        for i in self._frame.each(self._slots.n):
            value = self._to_end(i, x) if may_be_end else self._inside(i, x)
            self._frame[self._slots.state + i] = value

    def enclosure(self, first: Value, last: Value) -> Enclosure:
        frame, slots = self._frame, self._slots
        start, end = self._fraction(first), self._fraction(last)

        def bounds(slot: Operand) -> Interval:
            i = slot - slots.state
            c, d, e = (absolute(frame[term + i]) for term in slots.quartic[2:])
            # A curve leaves its chord by at most an eighth of the span squared times its second derivative.
            margin = (end - start) * (end - start) * 0.25 * (c + 2.0 * d + e)
            low, high = hull(self._to_end(i, start), self._to_end(i, end))
            return Interval(low - margin, high + margin)

        return Enclosure(frame, first, last, bounds)

    def _fraction(self, time: Value) -> Value:
        before = self._frame[self._slots.before]
        return (time - before) / (self._frame[self._slots.now] - before)

    def _inside(self, i: Operand, x: Value) -> Value:
        a, b, c, d, e = (self._frame[term + i] for term in self._slots.quartic)
        rest = 1.0 - x
        return a + x * (b + rest * (c + x * (d + rest * e)))

    def _to_end(self, i: Operand, x: Value) -> Value:
        # a + b may differ from the step's end by rounding, which could hide a crossing between two steps.
        return select(x < 1.0, self._inside(i, x), self._frame[self._slots.y + i])

"""The state inside the last step, as a quartic polynomial in x, the fraction of the step that has passed.

With the terms a to e it is a + x (b + (1 - x) (c + x (d + (1 - x) e))), which is exact at both ends.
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
from compartc._native.solvers.ode.slots import Slots, vectorised


class Interpolant:
    """Generates code that reads the interpolant of one lane."""

    def __init__(self, frame: Frame, slots: Slots) -> None:
        self._frame, self._slots = frame, slots

    def load(self, time: Value, may_be_end: bool = False) -> None:
        """Put the state at `time` where formulas read it. `may_be_end` makes the end of the step exact."""
        x = self.fraction(time)
        arrays = vectorised(self._frame)
        wide = Interpolant(arrays, self._slots)
        for i in arrays.each(self._slots.n):
            arrays[self._slots.state + i] = wide._value_or_end(i, x) if may_be_end else wide.value(i, x)

    def in_registers(self) -> Callable[[Value], Value]:
        """Return a function from a time to the whole state as one vector. The terms are read once for all rows."""
        frame, slots = self._frame, self._slots
        if frame.is_alone:
            terms = [replace(frame, reach=slots.n)[term] for term in slots.interpolant]
        else:
            terms = [vector([frame[term + i] for i in range(slots.n)]) for term in slots.interpolant]
        before, step = frame[slots.before], frame[slots.now] - frame[slots.before]
        return lambda time: polynomial(terms, (time - before) / step)

    def enclosure(self, first: Value, last: Value) -> Enclosure:
        """Return the means to bound formulas of the state between two times in the step."""
        frame, slots = self._frame, self._slots
        start, end = self.fraction(first), self.fraction(last)
        function = frame.fn.module.helper("bounds of the state", self._bounds)

        def bounds(slot: Operand) -> Interval:
            pair = frame.call(function, slot - slots.state, start, end)
            return Interval(pair.lane(0), pair.lane(1))

        return Enclosure(frame, first, last, bounds)

    def fraction(self, time: Value) -> Value:
        """The value of x at a time."""
        before = self._frame[self._slots.before]
        return (time - before) / (self._frame[self._slots.now] - before)

    def value(self, i: Operand, x: Value) -> Value:
        """The element `i` of the state at `x`."""
        return polynomial([self._frame[term + i] for term in self._slots.interpolant], x)

    def _value_or_end(self, i: Operand, x: Value) -> Value:
        # a + b may differ from the step's end by rounding, which could hide a crossing between two steps.
        return select(x < 1.0, self.value(i, x), self._frame[self._slots.y + i])

    def _bounds(self) -> Function:
        """Generate a function (element, first x, last x) that returns the element's lower and upper bound.

        It is not inlined, because a condition may read thousands of elements.
        """
        caller = self._frame
        frame, (i, start, end) = routine(
            caller.fn.module, caller.program, INT, REAL, REAL, result=REAL.wide(2), stride=caller.stride
        )
        c, d, e = (absolute(frame[term + i]) for term in self._slots.interpolant[2:])
        # A curve leaves its chord by at most an eighth of the span squared times its second derivative.
        margin = (end - start) * (end - start) * 0.25 * (c + 2.0 * d + e)
        low, high = hull(*(Interpolant(frame, self._slots)._value_or_end(i, x) for x in (start, end)))
        frame.fn.ret(vector([low - margin, high + margin]))
        return frame.fn


def polynomial(terms: Sequence[Value], x: Value) -> Value:
    """The interpolant with the given terms a to e, at `x`."""
    a, b, c, d, e = terms
    x = x.spread(a.lanes)
    rest = 1.0 - x
    return a + x * (b + rest * (c + x * (d + rest * e)))


def polynomial_derivative(terms: Sequence[Value], x: Value) -> Value:
    """The derivative of `polynomial` by x."""
    _, b, c, d, e = terms
    return b + (1.0 - 2.0 * x) * c + x * (2.0 - 3.0 * x) * d + 2.0 * x * (1.0 - x) * (1.0 - 2.0 * x) * e

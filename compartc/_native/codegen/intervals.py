"""Interval arithmetic on formulas, at any lane width.

Bounds are computed by the same operations, in the same order, as values are. Rounding is monotone, so they
enclose the computed value, and over a single point they are that value. They cover the part of an interval
where the formula is defined; NaN means that it is defined nowhere.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import Extremum, built_in
from compartc._model.templates import template
from compartc._native.codegen import arithmetic
from compartc._native.codegen.arithmetic import compile_call, truth
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function
from compartc._native.llvm.maths import maximum, minimum
from compartc._native.llvm.values import Value, select
from compartc._native.lowering.hoisting import small_power


class Interval(NamedTuple):
    """A lower and an upper bound. A condition is (0, 0), (1, 1) or, if undecided, (0, 1).

    A single point has the same `Value` as both ends, so that code for it is generated once.
    """

    low: Value
    high: Value

    @property
    def ends(self) -> tuple[Value, ...]:
        return (self.low,) if self.low is self.high else (self.low, self.high)

    def through(self, increasing: Callable[[Value], Value]) -> Interval:
        """Apply an increasing function to both ends."""
        ends = [increasing(end) for end in self.ends]
        return Interval(ends[0], ends[-1])

    def known(self) -> Interval:
        """Replace an end that is NaN by an infinite one."""
        return Interval(maximum(self.low, -math.inf), minimum(self.high, math.inf))


def point(value: Value) -> Interval:
    return Interval(value, value)


def hull(*values: Value) -> Interval:
    """Return the smallest interval that holds all of `values`."""
    return Interval(reduce(minimum, values), reduce(maximum, values))


def compile_bounds(
    fn: Function, node: Expr, leaf: Callable[[Expr], Interval], fixed: Callable[[Expr], bool] | None = None
) -> Interval:
    """Generate the bounds of `node`.

    `leaf` bounds names, time and sums, and also any part for which `fixed` is true.
    """

    def of(node: Expr) -> Interval:
        if fixed and fixed(node):
            return leaf(node)
        match node:
            case ex.Number() | ex.Pi():
                return point(arithmetic.compile_expression(fn, node, lambda other: leaf(other).low))
            case ex.Negate(operand):
                return _negate(of(operand))
            case ex.Add(terms):
                return reduce(_add, map(of, terms))
            case ex.Product(factors, divisors):
                above = reduce(_multiply, map(of, factors))
                return _divide(above, reduce(_multiply, map(of, divisors))) if divisors else above
            case ex.Power(base, exponent):
                whole = small_power(exponent)
                return _integer_power(of(base), whole) if whole else _power(of(base), of(exponent))
            case ex.Call(function, arguments):
                return _call(function, *map(of, arguments))
            case ex.Compare(relation, left, right):
                return _compare(relation, of(left), of(right))
            case ex.Not(operand):
                return _logical_not(_truth(of(operand)))
            case ex.Logic(connective, operands):
                return _call("min" if connective == "and" else "max", *(_truth(of(o)) for o in operands))
            case ex.If(condition, then, otherwise):
                return _if_then_else(_truth(of(condition)), of(then), of(otherwise))
        return leaf(node)

    return of(node)


def _select(condition: Value, then: Interval, otherwise: Interval) -> Interval:
    return Interval(select(condition, then.low, otherwise.low), select(condition, then.high, otherwise.high))


def _unbounded_if(condition: Value, x: Interval) -> Interval:
    return Interval(select(condition, -math.inf, x.low), select(condition, math.inf, x.high))


def _negate(x: Interval) -> Interval:
    high, low = x.through(lambda end: -end)
    return Interval(low, high)


def _add(a: Interval, b: Interval) -> Interval:
    return Interval(a.low + b.low, a.high + b.high)


def _multiply(a: Interval, b: Interval) -> Interval:
    # An infinite end is a limit that is not reached, so 0 times it is 0.
    return hull(*(select(x.eq(0.0) | y.eq(0.0), 0.0, x * y) for x in a.ends for y in b.ends))


def _divide(a: Interval, b: Interval) -> Interval:
    # Adding 0 turns -0 into 0, which fixes the sign of a division by it.
    below = b.through(lambda end: end + 0.0).ends
    corners = hull(*(arithmetic.quotient(x, y) for x in a.ends for y in below))
    if len(below) == 1:
        return corners
    infinite = ~maths.is_finite(_absolute(a).high) & ~maths.is_finite(_absolute(b).high)
    pole = (b.low < 0.0) & (b.high >= 0.0) & (a.low.ne(0.0) | a.high.ne(0.0))
    return _unbounded_if(pole | infinite, corners)


def _absolute(x: Interval) -> Interval:
    low, high = hull(*map(maths.absolute, x.ends))
    return Interval(select((x.low < 0.0) & (x.high > 0.0), 0.0, low), high)


def _integer_power(base: Interval, times: int) -> Interval:
    return (base if times % 2 else _absolute(base)).through(lambda end: arithmetic.integer_power(end, times))


def _power(base: Interval, exponent: Interval) -> Interval:
    # A negative base has whole powers only.
    whole = exponent.low.eq(exponent.high) & maths.floor(exponent.low).eq(exponent.low)
    defined = base.through(lambda end: select(whole | (base.high < 0.0), end, maximum(0.0, end)))
    corners = hull(*(maths.library("pow", x, y) for x in defined.ends for y in exponent.ends))
    crossing = (defined.low < 0.0) & (defined.high >= 0.0)
    low = select(crossing & (exponent.low > 0.0), minimum(0.0, corners.low), corners.low)
    alternating = (base.low < 0.0) & (exponent.low < exponent.high)
    return _unbounded_if((crossing & (exponent.low < 0.0)) | alternating, Interval(low, corners.high))


def _call(name: str, *arguments: Interval) -> Interval:
    """Bound a built-in function by what its record says of its shape."""
    function, x = built_in(name), arguments[0]

    def bound_template(text: str) -> Interval:
        return template(text).evaluate(
            arguments,
            lambda formula, names: compile_bounds(Function.of(x.low), formula, arithmetic.named_values(names)),
        )

    if function.domain != (-math.inf, math.inf):
        first, last = function.domain
        outside = (x.high < first) | (x.low > last)
        x = x.through(lambda end: select(outside, math.nan, minimum(last, maximum(first, end))))
        arguments = (x, *arguments[1:])
    if all(len(argument.ends) == 1 for argument in arguments):
        return point(compile_call(name, *(argument.low for argument in arguments)))
    if function.monotone:
        low, high = (compile_call(name, *ends) for ends in zip(*arguments, strict=True))
        bounds = Interval(low, high) if function.monotone == "increasing" else Interval(high, low)
    elif function.extrema:
        bounds = hull(*(compile_call(name, end) for end in x.ends))
        for extremum in function.extrema:
            widened = Interval(minimum(bounds.low, extremum.value), maximum(bounds.high, extremum.value))
            bounds = _select(_contains(x, extremum), widened, bounds)
    else:
        assert function.definition is not None
        bounds = bound_template(function.definition)
    if function.limits:
        lowest, highest = map(bound_template, function.limits)
        bounds = Interval(maximum(lowest.low, bounds.low), minimum(highest.high, bounds.high))
    return bounds


def _contains(x: Interval, extremum: Extremum) -> Value:
    """Whether a function may reach `extremum` between the ends of `x`."""
    _, place, period, until = extremum
    if period is not None:
        first, last = x.through(lambda end: maths.floor((end - place) / period))
        return first < last
    return (x.low <= (place if until is None else until)) & (x.high >= place) & (x.low < x.high)


def _compare(relation: str, a: Interval, b: Interval) -> Interval:
    if relation in ("==", "!="):
        surely, possibly = a.low.eq(b.high) & a.high.eq(b.low), (a.low <= b.high) & (b.low <= a.high)
        equal = Interval(surely.to_real(), possibly.to_real())
        return equal if relation == "==" else _logical_not(equal)
    below, above = truth(relation, a.high, b.low), truth(relation, a.low, b.high)
    return Interval(below, above) if relation[0] == "<" else Interval(above, below)


def _truth(x: Interval) -> Interval:
    return Interval(((x.low > 0.0) | (x.high < 0.0)).to_real(), (x.low.ne(0.0) | x.high.ne(0.0)).to_real())


def _logical_not(condition: Interval) -> Interval:
    return Interval(1.0 - condition.high, 1.0 - condition.low)


def _if_then_else(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    a, b = then.known(), otherwise.known()
    both = Interval(minimum(a.low, b.low), maximum(a.high, b.high))
    return _select(condition.low > 0.0, then, _select(condition.high > 0.0, both, otherwise))

"""Find the first time at which a switch changes, by bisection on bounds, so that no pulse is passed over."""

from __future__ import annotations

import math
from collections.abc import Callable

from compartc._model.expression import Domain
from compartc._native.codegen.arithmetic import adjacent_float
from compartc._native.codegen.enclosure import Enclosure
from compartc._native.codegen.frame import Frame, Positions, routine
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.values import ADDRESS, INT, REAL, Operand, Value, select
from compartc._native.lowering.switches import Switch

# The level of a formula that has no value.
_UNDEFINED = 1e308
# Doubles are dense near 0, and nothing happens in a time as short as this.
_INSTANT = 1e-40
# How much the resolution coarsens with each bound taken.
_COARSENING = 1.03

Bounds = Callable[[Frame, Value, Value], Enclosure]


def first_change(
    frame: Frame,
    switch: Switch,
    at: Positions,
    bounds: Bounds,
    span: tuple[Value, Value],
    resolution: tuple[Value, Value],
) -> Value:
    """The first double in (span[0], span[1]] at which the level differs from its first, or infinity.

    Bounds may be too wide to settle a span, as they always are for `t - t`. One shorter than the resolution
    is then passed if its ends agree. The resolution starts at the first of the pair and, to bound the
    work, coarsens toward the second.
    """
    level = _level(frame, switch, bounds)
    search = frame.fn.module.helper(("search", frame.stride), lambda: _search(frame.fn.module, frame))
    return frame.call(search, frame.fn.address_of(level), frame.offset(switch.domain, at), *span, *resolution)


def _level(caller: Frame, switch: Switch, bounds: Bounds) -> Function:
    """A function that gives a member's level if that is the same throughout a span, and otherwise NaN."""
    frame, (member, first, last) = routine(
        caller.fn.module, caller.program, INT, REAL, REAL, result=REAL, stride=caller.stride
    )
    low, high = bounds(frame, first, last).of(switch.level, _positions(frame, switch.domain, member))
    frame.fn.ret(select(low < high, math.nan, select(maths.is_nan(low), _UNDEFINED, low)))
    return frame.fn


def _positions(frame: Frame, domain: Domain, member: Value) -> Positions:
    at: dict[str, Operand] = {}
    for binding, size in reversed(list(zip(domain.bindings, frame.program.system.shape(domain), strict=True))):
        at[binding.variable], member = member % size, member // size
    return at


def _search(module: Module, like: Frame) -> Function:
    frame, (callee, member, first, last, finest, coarsest) = routine(
        module, like.program, ADDRESS, INT, REAL, REAL, REAL, REAL, result=REAL, stride=like.stride
    )
    fn = frame.fn

    def level(a: Value, b: Value) -> Value:
        pointers = frame.cells.address, frame.data.address, frame.index.address
        return fn.call_at(callee, REAL, *pointers, member, a, b)

    with fn.when(~maths.is_nan(level(first, last))):
        fn.ret(math.inf)
    base = level(first, first)
    left, right, width = fn.variable(first), fn.variable(last), fn.variable(last - first)
    found, resolution = fn.variable(math.inf), fn.variable(finest)
    with fn.loop() as loop:
        a = left.value
        loop.exit_if(a >= right.value)
        nearest = maths.maximum(adjacent_float(a, 1), a + _INSTANT)
        b = maths.minimum(maths.maximum(a + width.value, nearest), right.value)
        resolution.value = maths.minimum(resolution.value * _COARSENING, coarsest)
        passed = fn.variable(level(a, b).eq(base))
        with fn.when(~passed.value):
            final = level(b, b)
            changed = (final < base) | (final > base)
            found.value, right.value = select(changed, b, found.value), select(changed, b, right.value)
            loop.exit_if(changed & (b <= nearest))
            passed.value = ~changed & ((b - a <= resolution.value) | (b <= nearest))
        left.value = select(passed.value, b, a)
        # Short of a known change, the next span is half of what is left.
        onward = select(found.value < math.inf, maths.minimum(2.0 * (b - a), 0.5 * (right.value - b)), 2.0 * (b - a))
        width.value = select(passed.value, onward, 0.5 * (b - a))
    fn.ret(found.value)
    return fn

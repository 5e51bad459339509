"""Code for the operators and functions of a formula, at any lane width.

A NaN is never swallowed: it passes through comparisons, choices, `min` and `max`, so that it reaches a
rate, where it is reported.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import partial, reduce
from typing import TypeVar, cast

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import built_in
from compartc._model.templates import template
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function
from compartc._native.llvm.values import Value, select
from compartc._native.lowering.hoisting import small_power

T = TypeVar("T")

COMPARISONS: dict[str, Callable[[Value, Value], Value]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": Value.eq,
    "!=": Value.ne,
}


def compile_expression(fn: Function, node: Expr, leaf: Callable[[Expr], Value]) -> Value:
    """Generate the value of `node`. `leaf` generates names, time, sums and whatever else needs a context."""

    def of(node: Expr) -> Value:
        match node:
            case ex.Number(value):
                return fn.value(real(value))
            case ex.Pi():
                return fn.value(math.pi)
            case ex.Negate(operand):
                return -of(operand)
            case ex.Add(terms):
                return reduce(operator.add, map(of, terms))
            case ex.Product(factors, divisors):
                above = reduce(operator.mul, map(of, factors))
                return quotient(above, reduce(operator.mul, map(of, divisors))) if divisors else above
            case ex.Power(base, exponent):
                whole = small_power(exponent)
                return integer_power(of(base), whole) if whole else maths.library("pow", of(base), of(exponent))
            case ex.Call(function, arguments):
                return compile_call(function, *map(of, arguments))
            case ex.Compare(relation, left, right):
                a, b = of(left), of(right)
                return select(maths.is_nan(a) | maths.is_nan(b), math.nan, truth(relation, a, b))
            case ex.Not(operand):
                return 1.0 - _one_or_zero(of(operand))
            case ex.Logic(connective, operands):
                return reduce(_logical_and if connective == "and" else _logical_or, map(of, operands))
            case ex.If(condition, then, otherwise):
                test = of(condition)
                return select(maths.is_nan(test), test, select(test.ne(0.0), of(then), of(otherwise)))
        return leaf(node)

    return of(node)


def real(number: Fraction) -> float:
    """Convert a fraction to a float, which is infinite if the fraction is too large."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def truth(relation: str, left: Value, right: Value) -> Value:
    return COMPARISONS[relation](left, right).to_real()


def holds(condition: Value) -> Value:
    """Whether a number counts as true. NaN does not."""
    return maths.absolute(condition) > 0.0


def quotient(above: Value, below: Value) -> Value:
    """Divide, with 0/0 taken as 0."""
    return select(above.eq(0.0) & below.eq(0.0), 0.0, above / below)


def integer_power(base: Value, times: int) -> Value:
    """Raise to a positive whole power by repeated squaring."""
    if times == 1:
        return base
    half = integer_power(base * base, times // 2)
    return half * base if times % 2 else half


def compile_call(name: str, *arguments: Value) -> Value:
    """Generate a call of a built-in function."""
    function, fn = built_in(name), Function.of(arguments[0])
    if function.c is None:
        assert function.definition is not None
        return template(function.definition).evaluate(
            arguments, lambda formula, names: compile_expression(fn, formula, named_values(names))
        )
    if function.c in ("fmin", "fmax"):
        # C's own would return the other argument in place of a NaN.
        first = operator.lt if function.c == "fmin" else operator.gt
        return reduce(lambda a, b: select(first(a, b) | maths.is_nan(a), a, b), arguments)
    call = partial(maths.intrinsic if function.c in maths.INSTRUCTIONS else maths.library, function.c)
    return reduce(call, arguments) if function.variadic else call(*arguments)


def named_values(names: Mapping[str, T]) -> Callable[[Expr], T]:
    """Return a `leaf` function for a template, whose only leaves are names."""
    return lambda leaf: names[cast(ex.Ref, leaf).name]


def adjacent_float(time: Value, direction: int) -> Value:
    """Return the next float above (`direction` 1) or below (-1) a positive one."""
    return (time.reinterpret() + direction).reinterpret()


def _one_or_zero(x: Value) -> Value:
    return select(holds(x), 1.0, x)


def _logical_and(a: Value, b: Value) -> Value:
    # A false side decides, so `x > 0 and log(x) > 1` is defined everywhere.
    return select(a.eq(0.0) | b.eq(0.0), 0.0, _one_or_zero(a) * _one_or_zero(b))


def _logical_or(a: Value, b: Value) -> Value:
    return select(holds(a) | holds(b), 1.0, a + b)

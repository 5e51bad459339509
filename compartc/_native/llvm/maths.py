"""Mathematical functions that give a lane the same bits at every width."""

from __future__ import annotations

import math

from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.values import REAL, Operand, Type, Value, select, to_common_type

# Functions of the C library are called under this prefix, because LLVM would otherwise rewrite some calls
# (`pow(2, x)` as `exp2(x)`) in scalar code and not in vector code.
PREFIX = "compartc_"
# The C functions for which processors have an instruction. LLVM's intrinsics have the same names.
INSTRUCTIONS = ("sqrt", "fabs", "floor", "ceil")


def intrinsic(name: str, *operands: Operand) -> Value:
    """An LLVM intrinsic whose operands and result have one type."""
    values = to_common_type(*operands)
    return values[0].fn.external(f"llvm.{name}.{values[0].type.suffix}", values[0].type, *values)


def sqrt(x: Value) -> Value:
    return intrinsic("sqrt", x)


def floor(x: Value) -> Value:
    return intrinsic("floor", x)


def ceil(x: Value) -> Value:
    return intrinsic("ceil", x)


def absolute(x: Value) -> Value:
    return intrinsic("fabs", x)


def minimum(a: Operand, b: Operand) -> Value:
    """The smaller, or `b` if either is NaN."""
    a, b = to_common_type(a, b)
    return select(a < b, a, b)


def maximum(a: Operand, b: Operand) -> Value:
    """The larger, or `b` if either is NaN."""
    a, b = to_common_type(a, b)
    return select(a > b, a, b)


def is_finite(x: Value) -> Value:
    return absolute(x) < math.inf


def is_nan(x: Value) -> Value:
    return x.ne(x)


def library(name: str, *operands: Operand) -> Value:
    """Call a function of C's mathematics library, on one lane at a time."""
    values = to_common_type(*operands)
    fn, type = Function.of(values[0]), values[0].type
    if type.lanes == 1:
        return fn.external(PREFIX + name, REAL, *values, attributes="nounwind willreturn memory(none)")
    helper = fn.module.helper((name, type), lambda: _by_lane(fn.module, name, type, len(values)))
    return fn.call(helper, *values)


def _by_lane(module: Module, name: str, type: Type, arity: int) -> Function:
    fn = module.private([type] * arity, type)
    cells = fn.array(type, arity)
    for i, argument in enumerate(fn.arguments):
        cells[i] = argument
    scalars = cells.cast(REAL)
    with fn.range(0, type.lanes) as lane:
        scalars[lane] = library(name, *(scalars[lane + i * type.lanes] for i in range(arity)))
    fn.ret(cells[0])
    return fn

"""Banded sparsity from conditions such as `abs(p - q) <= 1`.

A condition that depends only on the distance between two index variables is constant along each diagonal. It
therefore needs testing on 2n - 1 diagonals, and not at n^2 pairs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from compartc._base.limits import HELD_NUMBERS
from compartc._model import expression as ex
from compartc._model.expression import Binding, Expr
from compartc._model.points import Ints, Points
from compartc._model.walk import children, free_variables, subscripts_of

ConditionEvaluator = Callable[[Expr, Points], NDArray[np.bool_]]


def band(
    tests: Sequence[Expr], bindings: tuple[Binding, ...], shape: tuple[int, ...], holds: ConditionEvaluator
) -> Ints | None:
    """Return the sorted flat offsets, in the grid of `bindings`, of a band outside which some test is false.

    `holds(test, points)` evaluates a test. The result is None if the tests define no narrow band.
    """
    by_pair: dict[frozenset[str], list[Expr]] = {}
    for test in tests:
        if len(pair := frozenset(free_variables(test))) == 2 and _shift_response(test) == 0:
            by_pair.setdefault(pair, []).append(test)
    for pair, pair_tests in by_pair.items():
        first, second = (axis for axis, binding in enumerate(bindings) if binding.variable in pair)
        # Each diagonal of the two axes is tested where it starts.
        distances = np.arange(1 - shape[second], shape[first], dtype=np.int64)
        rows, columns = np.maximum(distances, 0), np.maximum(-distances, 0)
        at = {bindings[first].variable: rows, bindings[second].variable: columns}
        starts = Points((bindings[first], bindings[second]), at, len(distances))
        kept = np.all([holds(test, starts) for test in pair_tests], axis=0)
        rows, columns = rows[kept], columns[kept]
        lengths = np.minimum(shape[first] - rows, shape[second] - columns)
        others = [axis for axis in range(len(shape)) if axis not in (first, second)]
        if int(lengths.sum()) * math.prod(shape[axis] for axis in others) > min(math.prod(shape) // 4, HELD_NUMBERS):
            continue
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        offsets = np.repeat(rows * strides[first] + columns * strides[second], lengths)
        offsets += steps * (strides[first] + strides[second])
        for axis in others:
            offsets = np.add.outer(offsets, np.arange(shape[axis]) * strides[axis]).ravel()
        return np.sort(offsets)
    return None


def _shift_response(node: Expr) -> int | None:
    """Return how much `node` increases when every index variable increases by 1, or None if that can vary."""
    if isinstance(node, ex.IndexValue):
        return 1
    if isinstance(node, ex.Sum) or any(variable for variable, _ in subscripts_of(node)):
        return None
    parts = [_shift_response(child) for child in children(node)]
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    match node:
        case ex.Add():
            return sum(known)
        case ex.Negate():
            return -known[0]
        case ex.Compare():
            return 0 if known[0] == known[1] else None
    return None if any(known) else 0

"""Sparse LU factorisation with a fixed order of pivots, so that every lane does the same operations.

Python chooses the order from the sparsity alone, and native code follows the resulting tables. The pivots are
on the diagonal. That suits the matrix I - hJ of a compartmental model, whose columns are close to diagonally
dominant, and which tends to the identity when a failed step makes h smaller.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from compartc._model.points import Ints
from compartc._native.llvm import jit
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.maths import absolute, maximum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value


class Table(IntEnum):
    """The first words of `Elimination.tables`. Rows and columns are numbered in the order of elimination."""

    # The number of unknowns, the number of entries of both factors, and `Elimination.operations`.
    SIZE, ENTRIES, OPERATIONS = range(3)
    # The rest give the position of an array in the tables. This one has the unknown of each column.
    ORDER = 3
    # For each column, its first entry and its diagonal entry. The entries between belong to U, the rest to L.
    STARTS, DIAGONALS = 4, 5
    # The row of each entry.
    ROWS = 6
    # The entry that each term of the original matrix is added to.
    PLACES = 7


class Elimination(NamedTuple):
    """The plan of a factorisation, and the number of multiplications that it takes."""

    tables: Ints
    operations: int


def plan_elimination(unknowns: Ints, rows: Ints, columns: Ints, most_operations: float) -> Elimination | None:
    """Plan for a matrix with a full diagonal and terms at `rows` and `columns`, or return None if it costs too much.

    `unknowns` lists, in increasing order, the numbers that rows and columns may have.
    """
    size = len(unknowns)
    rows, columns = np.searchsorted(unknowns, rows), np.searchsorted(unknowns, columns)
    if (found := _markowitz(size, rows, columns, most_operations)) is None:
        return None
    order, filled, operations = found
    position = np.argsort(order)
    # Sorting by this key gives compressed columns.
    keys = np.sort(position[filled // size] * size + position[filled % size])
    arrays = (
        unknowns[order],
        np.searchsorted(keys, np.arange(size + 1) * size),
        np.searchsorted(keys, np.arange(size) * (size + 1)),
        keys % size,
        np.searchsorted(keys, position[columns] * size + position[rows]),
    )
    offsets = np.cumsum([len(Table), *map(len, arrays[:-1])])
    return Elimination(np.concatenate(([size, len(keys), operations], offsets, *arrays), dtype=np.int64), operations)


def _markowitz(size: int, rows: Ints, columns: Ints, most_operations: float) -> tuple[Ints, Ints, int] | None:
    """Eliminate symbolically, each time at the diagonal pivot that takes the fewest operations (Markowitz 1957).

    Returns the order, each entry of the factors as `column * size + row`, and the number of operations.
    """
    # The off-diagonal entries that remain in each row and column, as the bits of an integer.
    in_row, in_column = [0] * size, [0] * size
    for key in np.unique((columns * size + rows)[rows != columns]).tolist():
        column, row = divmod(key, size)
        in_row[row] |= 1 << column
        in_column[column] |= 1 << row

    def cost(k: int) -> int:
        return in_row[k].bit_count() * in_column[k].bit_count()

    costs = list(map(cost, range(size)))
    queue = sorted(zip(costs, range(size), strict=True))
    order, entries, operations = [], [], 0
    while queue:
        count, pivot = heapq.heappop(queue)
        if count != costs[pivot]:
            continue
        if (operations := operations + count) > most_operations:
            return None
        below, right = list(_bits(in_column[pivot])), list(_bits(in_row[pivot]))
        order.append(pivot)
        entries += [pivot * size + row for row in (pivot, *below)] + [column * size + pivot for column in right]
        for lines, others in (in_row, below), (in_column, right):
            for k in others:
                lines[k] = (lines[k] | lines[pivot]) & ~(1 << pivot | 1 << k)
        in_row[pivot], in_column[pivot], costs[pivot] = 0, 0, -1
        for k in {*below, *right}:
            if (new := cost(k)) != costs[k]:
                costs[k] = new
                heapq.heappush(queue, (new, k))
    return np.array(order, np.int64), np.array(entries, np.int64), operations


def _bits(number: int) -> Iterator[int]:
    """Yield the positions of the bits that are set."""
    while number:
        yield (position := number.bit_length() - 1)
        number ^= 1 << position


def table(tables: Pointer, name: Table) -> Pointer:
    """One of the arrays in the tables, in generated code."""
    return tables + tables[name]


def factoriser(module: Module, lanes: int) -> Function:
    """Generate a function (tables, factors, work, matrix) that factorises `matrix`, a column at a time.

    `factors` may be `matrix` itself, and its diagonal gets the reciprocals of the pivots. `work` is room for a
    column. The result is the largest distance of a pivot from 1. A zero pivot gives values that are not finite.
    """
    code = _Code(module, lanes, returns=True)
    fn, factors, work, matrix, rows = code.fn, code.factors, code.work, code.given, code.rows
    distance = fn.variable(0.0, work.type)
    with fn.range(0, code.size) as column:
        first, diagonal, last = code.starts[column], code.diagonals[column], code.starts[column + 1]
        with fn.range(first, last) as entry:
            work[rows[entry]] = matrix[entry]
        with fn.range(first, diagonal) as entry:
            row = rows[entry]
            factors[entry] = multiplier = work[row]
            code.subtract(code.diagonals[row] + 1, code.starts[row + 1], multiplier)
        distance.value = maximum(absolute(work[column] - 1.0), distance.value)
        factors[diagonal] = reciprocal = 1.0 / work[column]
        with fn.range(diagonal + 1, last) as entry:
            factors[entry] = work[rows[entry]] * reciprocal
    fn.ret(distance.value)
    return fn


def solver(module: Module, lanes: int) -> Function:
    """Generate a function (tables, factors, work, x) that replaces the right-hand side `x` by the solution."""
    code = _Code(module, lanes)
    fn, work, x = code.fn, code.work, code.given
    with fn.range(0, code.size) as column:
        work[column] = x[code.order[column]]
    with fn.range(0, code.size) as column:
        code.subtract(code.diagonals[column] + 1, code.starts[column + 1], work[column])
    with fn.range(0, code.size) as done:
        column = code.size - 1 - done
        diagonal = code.diagonals[column]
        x[code.order[column]] = value = work[column] * code.factors[diagonal]
        code.subtract(code.starts[column], diagonal, value)
    return fn


class _Code:
    """A new function of the tables, the factors, a work array and one further array, `given`."""

    def __init__(self, module: Module, lanes: int, returns: bool = False) -> None:
        type = REAL.wide(lanes)
        self.fn = fn = module.private([ADDRESS] * 4, type) if returns else module.private([ADDRESS] * 4)
        fn.unaliased.update((0, 2))
        tables = Pointer(fn.arguments[0], INT)
        self.factors, self.work, self.given = (Pointer(argument, type) for argument in fn.arguments[1:])
        self.size = tables[Table.SIZE]
        self.order, self.starts, self.diagonals, self.rows = (
            table(tables, name) for name in (Table.ORDER, Table.STARTS, Table.DIAGONALS, Table.ROWS)
        )

    def subtract(self, first: Value, last: Value, multiplier: Value) -> None:
        """Subtract `multiplier` times the entries from `first` up to `last` from their rows of `work`."""
        fn, width, remaining = self.fn, jit.target().width, self.fn.variable(first)
        if multiplier.lanes == 1:
            # A lone run handles a vector of entries at once where their rows are consecutive.
            with fn.loop() as loop:
                loop.exit_if((entry := remaining.value) + width > last)
                row = self.rows[entry]
                loop.exit_if(self.rows[entry + (width - 1)].ne(row + (width - 1)))
                target, source = (p.cast(REAL.wide(width)) for p in (self.work + row, self.factors + entry))
                target[0] = target[0] - source[0] * multiplier
                remaining.value = entry + width
        with fn.range(remaining.value, last) as entry:
            row = self.rows[entry]
            self.work[row] = self.work[row] - self.factors[entry] * multiplier

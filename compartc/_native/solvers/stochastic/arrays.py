"""The arrays of a dependency graph, as generated code sees them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import INT, REAL, SHORT, Value
from compartc._native.lowering.program import Program
from compartc._native.runtime.state import Group
from compartc._native.solvers.stochastic.slots import ExactSlots
from compartc._native.solvers.stochastic.tables import RECORD_BYTES, Array, Bounds, Field, Size


class GraphSlots(ExactSlots):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.addresses = self.reserve(len(Array))
        # How much too wide, relatively, bounds are shown.
        self.spread = self.saved(Group.SOLVER, "bound_margin")
        # Candidates in doubt: in all, and since the rates were last reviewed.
        self.candidates, self.doubts = self.reserve(), self.saved(Group.STEP, "exact_evaluations")
        # Integers: where the queue ends, and the nodes computed in this call of the kernel.
        self.queue_end, self.work = self.reserve(), self.reserve()


class Graph:
    """The arrays, as one function sees them. Make it where the function begins."""

    def __init__(self, frame: Frame, slots: GraphSlots) -> None:
        self.frame, self.fn, self.slots = frame, frame.fn, slots
        self.integers = frame.cells.cast(INT)
        self._records = self[Array.RECORDS].cast(SHORT.wide(RECORD_BYTES // 4))

    def __getitem__(self, array: Array) -> Pointer:
        type = SHORT if array < Array.AMOUNTS else REAL if array < Array.QUEUE else INT
        return self.frame.cells.pointer(self.slots.addresses + array, type)

    def size(self, size: Size) -> Value:
        return self[Array.SIZES][size].to_int()

    def fields(self, node: Value) -> Pointer:
        return (self._records + node).cast(SHORT)

    def field(self, node: Value, field: Field) -> Value:
        return self.fields(node)[field].to_int()

    @contextmanager
    def links(self, node: Value, kind: Field, step: int = 1) -> Iterator[Pointer]:
        links = self[Array.LINKS]
        with self.fn.range(self.field(node, kind), self.field(node, Field(kind + 1)), step) as position:
            yield links + position

    def bounds(self, kind: Bounds | Array, node: Value) -> Interval:
        pair = self._pair(kind, node)
        return Interval(pair[0], pair[1])

    def set_bounds(self, kind: Bounds | Array, node: Value, bounds: Sequence[Value]) -> None:
        pair = self._pair(kind, node)
        pair[0], pair[1] = bounds

    def _pair(self, kind: Bounds | Array, node: Value) -> Pointer:
        return self[kind] + node * 2 if isinstance(kind, Array) else self.fields(node).cast(REAL) + kind

    def prefetch_around(self, node: Value) -> None:
        """Ask for the records that a firing is likely to visit all at once, and not one after another."""
        for shift in range(-10, 7):
            self.fields(node + shift).prefetch()
        links = self[Array.LINKS] + self.field(node, Field.OPERANDS)
        for shift in range(-32, 32, 16):
            (links + shift).prefetch()

    def enqueue(self, node: Value) -> None:
        # With no branch: a node that is already waiting is written past the end.
        end = self.integers[self.slots.queue_end]
        self[Array.QUEUE][end & self.size(Size.QUEUE_MASK)] = node
        self.integers[self.slots.queue_end] = end + 1 - self.field(node, Field.IS_QUEUED)
        self.fields(node)[Field.IS_QUEUED] = 1

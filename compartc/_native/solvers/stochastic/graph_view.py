"""Access to the arrays of a dependency graph from generated code."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import INT, REAL, SHORT, Value
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.state import Group
from compartc._native.solvers.stochastic.graph_arrays import RECORD_BYTES, Array, Bounds, NodeField, Size
from compartc._native.solvers.stochastic.slots import ExactSlots


class GraphSlots(ExactSlots):
    """The slots that the dependency graph adds to a frame, including the addresses of its arrays."""

    def __init__(self, program: LoweredModel) -> None:
        super().__init__(program)
        self.addresses = self.reserve(len(Array))
        # The relative margin by which published bounds are widened.
        self.margin = self.saved(Group.SOLVER, "bound_margin")
        # The number of candidates whose true rate was computed: in all, and since the rates were last bounded.
        self.candidates, self.evaluations = self.reserve(), self.saved(Group.STEP, "exact_evaluations")
        # These two hold integers: the end of the queue, and the number of nodes computed in this call of the
        # kernel.
        self.queue_end, self.work = self.reserve(), self.reserve()


class GraphView:
    """The graph's arrays as one generated function sees them. Create it where that function begins."""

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
        """The address of a node's record, as an array of integers."""
        return (self._records + node).cast(SHORT)

    def field(self, node: Value, field: NodeField) -> Value:
        return self.fields(node)[field].to_int()

    @contextmanager
    def links(self, node: Value, kind: NodeField, step: int = 1) -> Iterator[Pointer]:
        """Loop over one of a node's lists of links, `step` integers at a time."""
        links = self[Array.LINKS]
        with self.fn.range(self.field(node, kind), self.field(node, NodeField(kind + 1)), step) as position:
            yield links + position

    def bounds(self, kind: Bounds | Array, node: Value) -> Interval:
        """Read one of a node's pairs of bounds, from its record or from an array of pairs."""
        pair = self._pair(kind, node)
        return Interval(pair[0], pair[1])

    def set_bounds(self, kind: Bounds | Array, node: Value, bounds: Sequence[Value]) -> None:
        pair = self._pair(kind, node)
        pair[0], pair[1] = bounds

    def _pair(self, kind: Bounds | Array, node: Value) -> Pointer:
        return self[kind] + node * 2 if isinstance(kind, Array) else self.fields(node).cast(REAL) + kind

    def prefetch_around(self, node: Value) -> None:
        """Fetch the records that a firing is likely to visit all at once, and not one after another."""
        for shift in range(-10, 7):
            self.fields(node + shift).prefetch()
        links = self[Array.LINKS] + self.field(node, NodeField.OPERANDS)
        for shift in range(-32, 32, 16):
            (links + shift).prefetch()

    def enqueue(self, node: Value) -> None:
        """Add a node to the queue of those to compute again, unless it is there already."""
        # To avoid a branch, a node that is already in the queue is written too, but the end does not move past it.
        end = self.integers[self.slots.queue_end]
        self[Array.QUEUE][end & self.size(Size.QUEUE_MASK)] = node
        self.integers[self.slots.queue_end] = end + 1 - self.field(node, NodeField.IS_QUEUED)
        self.fields(node)[NodeField.IS_QUEUED] = 1

"""Generate the code that keeps the bounds of a graph's nodes up to date, and finds their exact values.

Each node has bounds of its own, and publishes bounds for its readers to use. A node with many readers, or with many
terms, publishes bounds that are a few percent wider than its own. Its readers are computed again only when its
value leaves that interval. Thinning makes up for the uncertainty that this leaves in the rates, as in the
rejection-based method of Thanh, Priami and Zunino.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import add

from compartc._model.expression import Expr, Ref
from compartc._model.walk import names
from compartc._native.codegen.arithmetic import compile_expression
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval, compile_bounds, point
from compartc._native.codegen.routines import Routines
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import TIME
from compartc._native.solvers.stochastic.dependency_graph import NodeKind
from compartc._native.solvers.stochastic.exact_method import split_rate
from compartc._native.solvers.stochastic.graph_arrays import SAVED_BOUNDS, Array, Bounds, NodeField, Size
from compartc._native.solvers.stochastic.graph_view import GraphSlots, GraphView

# A long sum is added up again when the magnitudes that it has had total this many times its value. That keeps its
# rounding error below 1e-10 of it.
_MOST_CANCELLATION = 1e6


class GraphUpdates:
    """The functions on a graph. Each is generated when it is first asked for."""

    def __init__(self, routines: Routines, slots: GraphSlots, formulas: Sequence[Expr]) -> None:
        self._new, self._slots, self._formulas = routines.new, slots, formulas

    @cached_property
    def refresh(self) -> Function:
        """A function (restoring, address) that computes every node from the frame, and publishes it unwidened.

        If `restoring` is not 0, the nodes whose bounds depend on the path so far take them from the address
        instead, where `save` wrote them.
        """
        frame, (restoring, address) = self._new(INT, ADDRESS)
        graph, fn = GraphView(frame, self._slots), frame.fn
        position = fn.variable(0)
        first_leaf = graph.size(Size.FIRST_LEAF)
        with fn.range(0, count := graph.size(Size.NODES)) as turn:
            node = graph[Array.ORDER][turn].to_int()
            frame.call(self._compute, node)
            graph.set_bounds(Bounds.PUBLISHED, node, own := graph.bounds(Bounds.OWN, node))
            with fn.when(restoring.ne(0) & _has_history(graph, node), rarely=True):
                for kind in SAVED_BOUNDS:
                    saved = Pointer(address, REAL) + position.value
                    graph.set_bounds(kind, node, (saved[0], saved[1]))
                    position.value += 2
            with fn.when((rate := graph.field(node, NodeField.RATE) - 1) >= 0):
                graph[Array.TREE][first_leaf + rate] = self._store_rate_bounds(graph, rate, own)
        tree = graph[Array.TREE]
        with fn.range(1, first_leaf) as from_end:
            parent = first_leaf - from_end
            tree[parent] = tree[parent * 2] + tree[parent * 2 + 1]
        graph.integers[self._slots.work] += count
        return fn

    def save(self, frame: Frame, destination: Pointer) -> None:
        """Write the bounds that cannot be computed again from the frame, for `refresh` to restore."""
        graph, position = GraphView(frame, self._slots), frame.fn.variable(0)
        with frame.fn.range(0, graph.size(Size.NODES)) as turn:
            node = graph[Array.ORDER][turn].to_int()
            with frame.fn.when(_has_history(graph, node)):
                for kind in SAVED_BOUNDS:
                    saved = destination + position.value
                    saved[0], saved[1] = graph.bounds(kind, node)
                    position.value += 2

    @cached_property
    def propagate(self) -> Function:
        """A function that computes the nodes in the queue, and then the nodes that those change."""
        frame, _ = self._new()
        graph, fn = GraphView(frame, self._slots), frame.fn
        position = fn.variable(0)
        with fn.loop() as loop:
            loop.exit_if(position.value.eq(graph.integers[self._slots.queue_end]))
            node = graph[Array.QUEUE][position.value & graph.size(Size.QUEUE_MASK)]
            position.value += 1
            graph.fields(node)[NodeField.IS_QUEUED] = 0
            with fn.when(~self._is_current_long_sum(graph, node)):
                frame.call(self._compute, node)
            rate = graph.field(node, NodeField.RATE) - 1
            with fn.when(rate >= 0):
                self._set_rate(graph, rate, graph.bounds(Bounds.OWN, node))
                loop.repeat_if(fn.value(True))
            frame.call(self.publish, node)
        graph.integers[self._slots.work] += position.value
        graph.integers[self._slots.queue_end] = 0
        return fn

    @cached_property
    def publish(self) -> Function:
        """A function (node) that passes a node's new bounds to its readers, unless the published ones still hold."""
        frame, (node,) = self._new(INT)
        graph, fn = GraphView(frame, self._slots), frame.fn
        own, old = graph.bounds(Bounds.OWN, node), graph.bounds(Bounds.PUBLISHED, node)
        widens = graph.field(node, NodeField.WIDENS).ne(0)
        same = own.low.eq(old.low) & own.high.eq(old.high)
        with fn.when(same | (widens & _inside(own, old) & maths.is_finite(old.high - old.low))):
            fn.ret()
        margin = select(widens & maths.is_finite(own.high - own.low), frame[self._slots.margin], 0.0)
        new = Interval(
            own.low * select(own.low > 0.0, 1 - margin, 1 + margin),
            own.high * select(own.high > 0.0, 1 + margin, 1 - margin),
        )
        graph.set_bounds(Bounds.PUBLISHED, node, new)
        with graph.links(node, NodeField.READERS) as reader:
            graph.enqueue(reader[0].to_int())
        self._update_long_sums(graph, node, Interval(new.low - old.low, new.high - old.high))
        return fn

    @cached_property
    def exact(self) -> Function:
        """A function (node) that gives a node's true value at TIME, for a node whose own bounds differ."""
        frame, (node,) = self._new(INT, result=REAL)
        graph, fn = GraphView(frame, self._slots), frame.fn

        def value_of(operand: Value) -> Value:
            own, kept = graph.bounds(Bounds.OWN, operand), graph[Array.EXACT] + operand * 2
            value = fn.variable(own.low)
            with fn.when(own.low < own.high):
                with fn.when(kept[1].ne(frame[self._slots.candidates])):
                    kept[0], kept[1] = frame.call(fn, operand), frame[self._slots.candidates]
                value.value = kept[0]
            return value.value

        for shape in fn.switch(graph.field(node, NodeField.SHAPE), NodeKind.FORMULA + len(self._formulas)):
            if shape in (NodeKind.SUM, NodeKind.LONG_SUM):
                fn.ret(self._sum(graph, node, lambda term: point(value_of(term))).low)
            elif shape >= NodeKind.FORMULA:
                formula = self._formulas[shape - NodeKind.FORMULA]
                values = {name: value_of(operand) for name, operand in self._operands(graph, node, formula)}
                fn.ret(compile_expression(fn, formula, values.__getitem__))
        # The only leaf whose bounds can differ is the time.
        fn.ret(frame[TIME])
        return fn

    @cached_property
    def _compute(self) -> Function:
        """A function (node) that sets a node's own bounds from those that its operands have published."""
        frame, (node,) = self._new(INT)
        graph, fn = GraphView(frame, self._slots), frame.fn
        for shape in fn.switch(graph.field(node, NodeField.SHAPE), NodeKind.FORMULA + len(self._formulas)):
            if shape == NodeKind.SLOT:
                slot = graph[Array.LINKS][graph.field(node, NodeField.OPERANDS)].to_int()
                graph.set_bounds(Bounds.OWN, node, point(frame[slot]))
            elif shape in (NodeKind.SUM, NodeKind.LONG_SUM):
                graph.set_bounds(Bounds.OWN, node, self._sum(graph, node, lambda t: graph.bounds(Bounds.PUBLISHED, t)))
                if shape == NodeKind.LONG_SUM:
                    graph.set_bounds(Array.MAGNITUDES, node, [*map(maths.absolute, graph.bounds(Bounds.OWN, node))])
            elif shape >= NodeKind.FORMULA:
                self._compute_formula(graph, node, self._formulas[shape - NodeKind.FORMULA])
        return fn

    def _compute_formula(self, graph: GraphView, node: Value, formula: Expr) -> None:
        fn = graph.fn
        published = {name: graph.bounds(Bounds.PUBLISHED, at) for name, at in self._operands(graph, node, formula)}
        is_uncertain = fn.value(False)
        for bounds in published.values():
            is_uncertain |= bounds.low < bounds.high
        with fn.when(~is_uncertain):
            graph.set_bounds(Bounds.OWN, node, point(compile_expression(fn, formula, lambda leaf: published[leaf].low)))
            fn.ret()
        graph.set_bounds(Bounds.OWN, node, compile_bounds(fn, formula, published.__getitem__).known())

    def _operands(self, graph: GraphView, node: Value, formula: Expr) -> Iterator[tuple[Expr, Value]]:
        """The name of each operand in a node's formula, with the node that holds it."""
        operands = graph[Array.LINKS] + graph.field(node, NodeField.OPERANDS)
        return ((Ref(str(i)), operands[i].to_int()) for i in range(len(names(formula))))

    def _sum(self, graph: GraphView, node: Value, bounds_of: Callable[[Value], Interval]) -> Interval:
        """Add up the weighted terms of a sum, taking each term's bounds from `bounds_of`."""
        low, high = graph.fn.variable(0.0), graph.fn.variable(0.0)
        with graph.links(node, NodeField.OPERANDS, step=2) as pair:
            weight = graph.bounds(Bounds.PUBLISHED, pair[0].to_int()).low
            term = _weighted(weight, bounds_of(pair[1].to_int()))
            low.value, high.value = low.value + term.low, high.value + term.high
        return Interval(low.value, high.value)

    def _is_current_long_sum(self, graph: GraphView, node: Value) -> Value:
        """Whether a node is a long sum that updates by differences have kept accurate."""
        fresh = graph.fn.variable(False)
        with graph.fn.when(graph.field(node, NodeField.SHAPE).eq(NodeKind.LONG_SUM)):
            fresh.value = _is_accurate(graph.bounds(Bounds.OWN, node), graph.bounds(Array.MAGNITUDES, node))
        return fresh.value

    def _update_long_sums(self, graph: GraphView, node: Value, shift: Interval) -> None:
        """Add the change in a node's published bounds to each long sum that has it as a term.

        Most of those sums stay within their own published bounds, and so need not be queued.
        """
        with graph.links(node, NodeField.LONG_SUMS, step=2) as pair:
            total = pair[0].to_int()
            added = _weighted(graph.bounds(Bounds.PUBLISHED, pair[1].to_int()).low, shift)
            own = Interval(*map(add, graph.bounds(Bounds.OWN, total), added))
            magnitudes = Interval(*map(add, graph.bounds(Array.MAGNITUDES, total), map(maths.absolute, own)))
            graph.set_bounds(Bounds.OWN, total, own)
            graph.set_bounds(Array.MAGNITUDES, total, magnitudes)
            stays_inside = graph.field(total, NodeField.WIDENS).ne(0) & _inside(
                own, graph.bounds(Bounds.PUBLISHED, total)
            )
            with graph.fn.when(~(stays_inside & _is_accurate(own, magnitudes))):
                graph.enqueue(total)

    def _store_rate_bounds(self, graph: GraphView, rate: Value, bounds: Interval) -> Value:
        """Store the certain part of a rate, and return it plus the uncertain part, or infinity if it is invalid."""
        certain, uncertain = split_rate(bounds)
        graph[Array.CERTAIN][rate] = certain
        valid = (bounds.high >= graph.frame[self._slots.least_rate]) & (bounds.high < math.inf)
        return select(valid, certain + select(bounds.low < bounds.high, uncertain, 0.0), math.inf)

    def _set_rate(self, graph: GraphView, rate: Value, bounds: Interval) -> None:
        """Put the new bounds of a rate into the sum tree."""
        fn, tree = graph.fn, graph[Array.TREE]
        place = fn.variable(graph.size(Size.FIRST_LEAF) + rate)
        total = fn.variable(self._store_rate_bounds(graph, rate, bounds))
        with fn.loop() as loop:
            tree[place.value] = total.value
            loop.exit_if(place.value.eq(1))
            total.value += tree[place.value ^ 1]
            place.value >>= 1


def _has_history(graph: GraphView, node: Value) -> Value:
    """Whether a node's bounds depend on the path so far, because it is widened or updated by differences."""
    return graph.field(node, NodeField.WIDENS).ne(0) | graph.field(node, NodeField.SHAPE).eq(NodeKind.LONG_SUM)


def _weighted(weight: Value, term: Interval) -> Interval:
    """Multiply a term's bounds by a weight. A weight of 0 gives 0, whatever the term is."""
    low, high = term.through(lambda end: select(weight.eq(0.0), 0.0, weight * end))
    return point(low) if low is high else Interval(select(weight < 0.0, high, low), select(weight < 0.0, low, high))


def _inside(inner: Interval, outer: Interval) -> Value:
    return (inner.low >= outer.low) & (inner.high <= outer.high)


def _is_accurate(own: Interval, magnitudes: Interval) -> Value:
    """Whether rounding cannot yet have spoiled either bound of a long sum."""
    low, high = (
        magnitude - _MOST_CANCELLATION * maths.absolute(end) <= 0.0
        for end, magnitude in zip(own, magnitudes, strict=True)
    )
    return low & high

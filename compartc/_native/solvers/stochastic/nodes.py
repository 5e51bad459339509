"""Code that keeps the bounds of a graph's nodes up to date, and finds their exact values.

A node with many readers, or with many terms, shows bounds that are a few percent too wide, and its readers
hear of it only when it leaves them. Thinning makes up for the doubt that this leaves in rates, as in the
rejection-based method of Thanh, Priami and Zunino.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from operator import add

from compartc._model.expression import Expr, Ref
from compartc._model.walk import names
from compartc._native.codegen.arithmetic import evaluated
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval, enclosed, point
from compartc._native.codegen.routines import Routines
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import TIME
from compartc._native.solvers.stochastic.arrays import Graph, GraphSlots
from compartc._native.solvers.stochastic.course import split
from compartc._native.solvers.stochastic.network import Shape
from compartc._native.solvers.stochastic.tables import SAVED_BOUNDS, Array, Bounds, Field, Size

# A sum is added up afresh when its wear is this many times its size, so rounding stays below 1e-10 of it.
_MOST_WEAR = 1e6


class Nodes:
    def __init__(self, routines: Routines, slots: GraphSlots, formulas: Sequence[Expr]) -> None:
        self._new, self._slots, self._formulas = routines.new, slots, formulas

    @cached_property
    def refresh(self) -> Function:
        """(restoring, address). Computes every node from the frame, and publishes its bounds unwidened.

        If `restoring` is not 0, the nodes whose bounds depend on the path so far take them from the address
        instead, where `save` wrote them.
        """
        frame, (restoring, address) = self._new(INT, ADDRESS)
        graph, fn = Graph(frame, self._slots), frame.fn
        position = fn.variable(0)
        first_leaf = graph.size(Size.FIRST_LEAF)
        with fn.range(0, count := graph.size(Size.NODES)) as turn:
            node = graph[Array.ORDER][turn].to_int()
            frame.call(self._compute, node)
            graph.set_bounds(Bounds.SHOWN, node, own := graph.bounds(Bounds.OWN, node))
            with fn.when(restoring.ne(0) & _has_history(graph, node), rarely=True):
                for kind in SAVED_BOUNDS:
                    saved = Pointer(address, REAL) + position.value
                    graph.set_bounds(kind, node, (saved[0], saved[1]))
                    position.value += 2
            with fn.when((rate := graph.field(node, Field.RATE) - 1) >= 0):
                graph[Array.TREE][first_leaf + rate] = self._width(graph, rate, own)
        tree = graph[Array.TREE]
        with fn.range(1, first_leaf) as from_end:
            parent = first_leaf - from_end
            tree[parent] = tree[parent * 2] + tree[parent * 2 + 1]
        graph.integers[self._slots.work] += count
        return fn

    def save(self, frame: Frame, destination: Pointer) -> None:
        """Write the bounds that cannot be computed again from the frame, for `refresh` to restore."""
        graph, position = Graph(frame, self._slots), frame.fn.variable(0)
        with frame.fn.range(0, graph.size(Size.NODES)) as turn:
            node = graph[Array.ORDER][turn].to_int()
            with frame.fn.when(_has_history(graph, node)):
                for kind in SAVED_BOUNDS:
                    saved = destination + position.value
                    saved[0], saved[1] = graph.bounds(kind, node)
                    position.value += 2

    @cached_property
    def propagate(self) -> Function:
        """(). Computes the nodes in the queue, and those that they change in turn."""
        frame, _ = self._new()
        graph, fn = Graph(frame, self._slots), frame.fn
        position = fn.variable(0)
        with fn.loop() as loop:
            loop.exit_if(position.value.eq(graph.integers[self._slots.queue_end]))
            node = graph[Array.QUEUE][position.value & graph.size(Size.QUEUE_MASK)]
            position.value += 1
            graph.fields(node)[Field.IS_QUEUED] = 0
            with fn.when(~self._is_up_to_date(graph, node)):
                frame.call(self._compute, node)
            rate = graph.field(node, Field.RATE) - 1
            with fn.when(rate >= 0):
                self._set_rate(graph, rate, graph.bounds(Bounds.OWN, node))
                loop.repeat_if(fn.value(True))
            frame.call(self.show, node)
        graph.integers[self._slots.work] += position.value
        graph.integers[self._slots.queue_end] = 0
        return fn

    @cached_property
    def show(self) -> Function:
        """(node). Tells its readers of a node's new bounds, unless those that they have will do."""
        frame, (node,) = self._new(INT)
        graph, fn = Graph(frame, self._slots), frame.fn
        own, old = graph.bounds(Bounds.OWN, node), graph.bounds(Bounds.SHOWN, node)
        widens = graph.field(node, Field.WIDENS).ne(0)
        same = own.low.eq(old.low) & own.high.eq(old.high)
        with fn.when(same | (widens & _inside(own, old) & maths.is_finite(old.high - old.low))):
            fn.ret()
        spread = select(widens & maths.is_finite(own.high - own.low), frame[self._slots.spread], 0.0)
        new = Interval(
            own.low * select(own.low > 0.0, 1 - spread, 1 + spread),
            own.high * select(own.high > 0.0, 1 + spread, 1 - spread),
        )
        graph.set_bounds(Bounds.SHOWN, node, new)
        with graph.links(node, Field.READERS) as reader:
            graph.enqueue(reader[0].to_int())
        self._feed(graph, node, Interval(new.low - old.low, new.high - old.high))
        return fn

    @cached_property
    def exact(self) -> Function:
        """(node) -> its value at TIME, where its own bounds leave that in doubt."""
        frame, (node,) = self._new(INT, result=REAL)
        graph, fn = Graph(frame, self._slots), frame.fn

        def value_of(operand: Value) -> Value:
            own, kept = graph.bounds(Bounds.OWN, operand), graph[Array.EXACT] + operand * 2
            value = fn.variable(own.low)
            with fn.when(own.low < own.high):
                with fn.when(kept[1].ne(frame[self._slots.candidates])):
                    kept[0], kept[1] = frame.call(fn, operand), frame[self._slots.candidates]
                value.value = kept[0]
            return value.value

        for shape in fn.switch(graph.field(node, Field.SHAPE), Shape.FORMULA + len(self._formulas)):
            if shape in (Shape.SUM, Shape.LONG_SUM):
                fn.ret(self._sum(graph, node, lambda term: point(value_of(term))).low)
            elif shape >= Shape.FORMULA:
                formula = self._formulas[shape - Shape.FORMULA]
                values = {name: value_of(operand) for name, operand in self._operands(graph, node, formula)}
                fn.ret(evaluated(fn, formula, values.__getitem__))
        # Of leaves, only the drifting time is ever in doubt.
        fn.ret(frame[TIME])
        return fn

    @cached_property
    def _compute(self) -> Function:
        """(node). Sets its own bounds from those that its operands show."""
        frame, (node,) = self._new(INT)
        graph, fn = Graph(frame, self._slots), frame.fn
        for shape in fn.switch(graph.field(node, Field.SHAPE), Shape.FORMULA + len(self._formulas)):
            if shape == Shape.SLOT:
                slot = graph[Array.LINKS][graph.field(node, Field.OPERANDS)].to_int()
                graph.set_bounds(Bounds.OWN, node, point(frame[slot]))
            elif shape in (Shape.SUM, Shape.LONG_SUM):
                graph.set_bounds(Bounds.OWN, node, self._sum(graph, node, lambda t: graph.bounds(Bounds.SHOWN, t)))
                if shape == Shape.LONG_SUM:
                    graph.set_bounds(Array.WEAR, node, [*map(maths.absolute, graph.bounds(Bounds.OWN, node))])
            elif shape >= Shape.FORMULA:
                self._compute_formula(graph, node, self._formulas[shape - Shape.FORMULA])
        return fn

    def _compute_formula(self, graph: Graph, node: Value, formula: Expr) -> None:
        fn = graph.fn
        shown = {name: graph.bounds(Bounds.SHOWN, at) for name, at in self._operands(graph, node, formula)}
        in_doubt = fn.value(False)
        for bounds in shown.values():
            in_doubt |= bounds.low < bounds.high
        with fn.when(~in_doubt):
            graph.set_bounds(Bounds.OWN, node, point(evaluated(fn, formula, lambda leaf: shown[leaf].low)))
            fn.ret()
        graph.set_bounds(Bounds.OWN, node, enclosed(fn, formula, shown.__getitem__).known())

    def _operands(self, graph: Graph, node: Value, formula: Expr) -> Iterator[tuple[Expr, Value]]:
        operands = graph[Array.LINKS] + graph.field(node, Field.OPERANDS)
        return ((Ref(str(i)), operands[i].to_int()) for i in range(len(names(formula))))

    def _sum(self, graph: Graph, node: Value, bounds_of: Callable[[Value], Interval]) -> Interval:
        low, high = graph.fn.variable(0.0), graph.fn.variable(0.0)
        with graph.links(node, Field.OPERANDS, step=2) as pair:
            weight = graph.bounds(Bounds.SHOWN, pair[0].to_int()).low
            term = _weighted(weight, bounds_of(pair[1].to_int()))
            low.value, high.value = low.value + term.low, high.value + term.high
        return Interval(low.value, high.value)

    def _is_up_to_date(self, graph: Graph, node: Value) -> Value:
        """Whether a node is a long sum that differences have kept accurate."""
        fresh = graph.fn.variable(False)
        with graph.fn.when(graph.field(node, Field.SHAPE).eq(Shape.LONG_SUM)):
            fresh.value = _is_accurate(graph.bounds(Bounds.OWN, node), graph.bounds(Array.WEAR, node))
        return fresh.value

    def _feed(self, graph: Graph, node: Value, shift: Interval) -> None:
        """Add a term's shift to the long sums that hold it. Most stay within the bounds that they show."""
        with graph.links(node, Field.FEEDS, step=2) as pair:
            total = pair[0].to_int()
            added = _weighted(graph.bounds(Bounds.SHOWN, pair[1].to_int()).low, shift)
            own = Interval(*map(add, graph.bounds(Bounds.OWN, total), added))
            wear = Interval(*map(add, graph.bounds(Array.WEAR, total), map(maths.absolute, own)))
            graph.set_bounds(Bounds.OWN, total, own)
            graph.set_bounds(Array.WEAR, total, wear)
            quiet = graph.field(total, Field.WIDENS).ne(0) & _inside(own, graph.bounds(Bounds.SHOWN, total))
            with graph.fn.when(~(quiet & _is_accurate(own, wear))):
                graph.enqueue(total)

    def _width(self, graph: Graph, rate: Value, bounds: Interval) -> Value:
        """Keep the certain part of a rate, and give it with its doubt: infinity for a rate at fault."""
        certain, doubt = split(bounds)
        graph[Array.CERTAIN][rate] = certain
        sound = (bounds.high >= graph.frame[self._slots.least_rate]) & (bounds.high < math.inf)
        return select(sound, certain + select(bounds.low < bounds.high, doubt, 0.0), math.inf)

    def _set_rate(self, graph: Graph, rate: Value, bounds: Interval) -> None:
        fn, tree = graph.fn, graph[Array.TREE]
        place = fn.variable(graph.size(Size.FIRST_LEAF) + rate)
        total = fn.variable(self._width(graph, rate, bounds))
        with fn.loop() as loop:
            tree[place.value] = total.value
            loop.exit_if(place.value.eq(1))
            total.value += tree[place.value ^ 1]
            place.value >>= 1


def _has_history(graph: Graph, node: Value) -> Value:
    """Whether a node's bounds depend on the path so far, because it is widened or updated by differences."""
    return graph.field(node, Field.WIDENS).ne(0) | graph.field(node, Field.SHAPE).eq(Shape.LONG_SUM)


def _weighted(weight: Value, term: Interval) -> Interval:
    low, high = term.through(lambda end: select(weight.eq(0.0), 0.0, weight * end))
    return point(low) if low is high else Interval(select(weight < 0.0, high, low), select(weight < 0.0, low, high))


def _inside(inner: Interval, outer: Interval) -> Value:
    return (inner.low >= outer.low) & (inner.high <= outer.high)


def _is_accurate(own: Interval, wear: Interval) -> Value:
    low, high = (worn - _MOST_WEAR * maths.absolute(end) <= 0.0 for end, worn in zip(own, wear, strict=True))
    return low & high

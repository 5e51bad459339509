"""Exact simulation of large models. A firing updates only what depends on it, and a sum tree picks the next."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

from compartc._model.expression import Expr
from compartc._native.codegen.batch import Job, has_status, loaded_record
from compartc._native.codegen.events import triggers_changed
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value, select
from compartc._native.lowering.layout import STATUS, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.solvers.stochastic.exact_method import HUGE_RATE, ExactMethod
from compartc._native.solvers.stochastic.graph_arrays import Array, Bounds, Size
from compartc._native.solvers.stochastic.graph_updates import GraphUpdates
from compartc._native.solvers.stochastic.graph_view import GraphSlots, GraphView
from compartc._native.solvers.stochastic.time_dependence import TimeDependence

# The relative margin by which published bounds are widened at first, and the least that is worth having.
_MARGIN, _LEAST_MARGIN = 0.03, 1e-4


class GraphMethod(ExactMethod):
    """Generates the kernel, which has one lane. `formulas` are the distinct formulas of the graph's nodes."""

    def __init__(
        self, module: Module, program: LoweredModel, time_dependence: TimeDependence, formulas: Sequence[Expr]
    ) -> None:
        self.graph_slots = GraphSlots(program)
        super().__init__(module, program, self.graph_slots, time_dependence, lanes=1)
        self.updates = GraphUpdates(self.batch.routines, self.graph_slots, formulas)
        self._write_kernel()

    def candidate_budget(self, frame: Frame) -> Value:
        return self._graph(frame).size(Size.RATES).to_real() + 8.0

    def begin(self, frame: Frame) -> None:
        super().begin(frame)
        frame[self.graph_slots.margin] = _MARGIN

    def recompute(self, frame: Frame) -> None:
        self._set_time(frame, frame[TIME], frame[TIME])
        self._refresh(frame)

    def restore_bounds(self, frame: Frame, job: Pointer, first: Value, last: Value) -> None:
        self._set_time(frame, first, last)
        frame.call(self.updates.refresh, 1, loaded_record(frame, job) + job[Job.LOAD_COUNT])

    def save_more(self, frame: Frame, destination: Pointer) -> None:
        # After a stop or a breakpoint the bounds are computed afresh, so then there is nothing to save.
        with frame.fn.when(~maths.is_nan(frame[self.slots.wait_from])):
            self.updates.save(frame, destination)

    def _set_time(self, frame: Frame, first: Value, last: Value) -> None:
        """Set the bounds of node 0, which is the time."""
        for kind in Bounds.OWN, Bounds.PUBLISHED:
            self._graph(frame).set_bounds(kind, frame.fn.value(0), (first, last))

    def _refresh(self, frame: Frame) -> None:
        """Compute every node again from the frame."""
        # The address is not read.
        frame.call(self.updates.refresh, 0, frame.data)

    def uncertainty_at(self, frame: Frame, time: Value) -> Value:
        return frame.call(self._uncertainty_at, time)

    def bound_rates(self, frame: Frame, first: Value, last: Value) -> Value:
        return frame.call(self._bound_rates, first, last)

    def _graph(self, frame: Frame) -> GraphView:
        return GraphView(frame, self.graph_slots)

    @cached_property
    def _bound_rates(self) -> Function:
        """A function (first, last) that does the work of `bound_rates`."""
        frame, (first, last) = self.new(REAL, REAL, result=REAL)
        graph, fn = self._graph(frame), frame.fn
        graph.set_bounds(Bounds.OWN, fn.value(0), Interval(first, last))
        frame.call(self.updates.publish, 0)
        frame.call(self.updates.propagate)
        certain, parts = fn.variable(0.0), graph[Array.CERTAIN]
        with fn.range(0, graph.size(Size.RATES)) as rate:
            certain.value += parts[rate]
        total = graph[Array.TREE][1]
        frame[self.graph_slots.evaluations] = 0.0
        graph.integers[self.graph_slots.work] += graph.size(Size.RATES) >> 4
        fn.ret(select(total < HUGE_RATE, total - certain.value, math.inf))
        return fn

    @cached_property
    def _uncertainty_at(self) -> Function:
        """A function (time) that does the work of `uncertainty_at`.

        It narrows the margin for as long as that makes most of the total rate uncertain, as it does where a rate is
        a small difference of large sums.
        """
        frame, (time,) = self.new(REAL, result=REAL)
        fn, margin = frame.fn, self.graph_slots.margin
        with fn.loop() as loop:
            uncertain = frame.call(self._bound_rates, time, time)
            is_small = (uncertain <= 0.5 * self._graph(frame)[Array.TREE][1]) & maths.is_finite(uncertain)
            loop.exit_if(is_small | frame[margin].eq(0.0))
            frame[margin] = select(frame[margin] > _LEAST_MARGIN, frame[margin] / 4, 0.0)
            self._refresh(frame)
        fn.ret(uncertain)
        return fn

    def _write_kernel(self) -> None:
        frame, (job, budget) = self.new(ADDRESS, INT, name="simulate")
        graph, fn, slots = self._graph(frame), frame.fn, self.graph_slots
        graph.integers[slots.work] = 0
        with fn.when(has_status(frame, Status.IDLE)):
            frame.call(self.restart, job)
        with fn.loop() as loop:
            loop.exit_if(~has_status(frame, Status.GOING) | (graph.integers[slots.work] >= budget))
            graph.integers[slots.work] += 1
            frame[slots.steps] += 1.0
            if self.program.conditions:
                condition_node = graph.bounds(Bounds.OWN, graph.size(Size.CONDITION_NODE)).high
                with fn.when(condition_node.ne(0.0) | bool(self.time_dependence.conditions)):
                    graph.integers[slots.work] += self.program.layout.state_size >> 4
                    with fn.when(triggers_changed(frame)):
                        frame.call(self.restart, job)
                        loop.repeat_if(fn.value(True))
            total = graph[Array.TREE][1]
            with fn.when(
                ~(total < HUGE_RATE) | (frame[slots.evaluations] > 4 * self.candidate_budget(frame)), rarely=True
            ):
                frame.call(self.check_rates)
                loop.repeat_if(fn.value(True))
            arrival = frame[TIME] + frame[slots.wait] / total
            with fn.when(~(arrival <= frame[slots.horizon]), rarely=True):
                loop.repeat_if(~frame.call(self.advance_to_candidate, job, total))
            frame[TIME] = arrival
            rate, within = self._search_tree(graph, frame[slots.pick] * total)
            graph.prefetch_around(graph[Array.RATE_NODES][rate].to_int())
            self.draw(frame)
            with fn.when(within >= graph[Array.CERTAIN][rate]):
                loop.repeat_if(~(within < self._exact_rate(graph, rate)))
            self._fire(graph, rate)
        self.check_runaway(frame)

    def _search_tree(self, graph: GraphView, target: Value) -> tuple[Value, Value]:
        """Find the rate in whose share of the total `target` lies. Return its number, and the offset of `target`."""
        fn, tree, first_leaf = graph.fn, graph[Array.TREE], graph.size(Size.FIRST_LEAF)
        place, rest = fn.variable(1), fn.variable(target)
        with fn.loop() as loop:
            # The descendants four levels down lie side by side, so they can be fetched ahead.
            for shift in 0, 8, 15:
                (tree + (place.value * 16 + shift)).prefetch()
            left = tree[place.value * 2]
            beyond = rest.value >= left
            # As unsigned bits, the difference is the smaller unless it is negative. This avoids a branch.
            less = maths.intrinsic("umin", (rest.value - left).reinterpret(), rest.value.reinterpret())
            place.value, rest.value = place.value * 2 + beyond.to_int(), less.reinterpret()
            loop.exit_if(place.value >= first_leaf)
        # Rounding may lead past the last rate.
        return maths.minimum(place.value - first_leaf, graph.size(Size.RATES) - 1), rest.value

    def _exact_rate(self, graph: GraphView, rate: Value) -> Value:
        """Compute the true value of a rate at TIME. If it is invalid, set the run's status and return 0."""
        frame, slots = graph.frame, self.graph_slots
        frame[slots.candidates] += 1.0
        frame[slots.evaluations] += 1.0
        value = frame.call(self.updates.exact, graph[Array.RATE_NODES][rate].to_int())
        valid = (value >= frame[slots.least_rate]) & (value < HUGE_RATE)
        frame[STATUS] = select(valid, frame[STATUS], float(Status.BAD_RATE))
        return select(valid, value, 0.0)

    def _fire(self, graph: GraphView, rate: Value) -> None:
        """Apply the changes of one firing, and update the nodes that depend on them."""
        frame, fn, starts = graph.frame, graph.fn, graph[Array.CHANGE_STARTS] + rate
        with fn.range(starts[0].to_int(), starts[1].to_int()) as change:
            triple = graph[Array.CHANGES] + change * 3
            slot = triple[0].to_int()
            frame[slot] = count = frame[slot] + graph[Array.AMOUNTS][change]
            for copy in range(1, 3):
                with fn.when((leaf := triple[copy].to_int()).ne(0)):
                    graph.set_bounds(Bounds.OWN, leaf, (count, count))
                    frame.call(self.updates.publish, leaf)
        frame.call(self.updates.propagate)

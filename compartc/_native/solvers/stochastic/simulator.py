"""Choose, compile and drive the kernel for a batch of stochastic runs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compartc._base.errors import issue_warning
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats
from compartc._model.system import System
from compartc._model.walk import children
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.cache import compiled, prepared
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.runtime.driver import Driver, address, new_frames
from compartc._native.runtime.packing import Packed
from compartc._native.runtime.records import RecordFormat
from compartc._native.runtime.request import Outcome, Request, Rows, Runs, Simulator
from compartc._native.solvers.stochastic import diagnostics
from compartc._native.solvers.stochastic.dependency_graph import DependencyGraph
from compartc._native.solvers.stochastic.direct_method import DirectMethod
from compartc._native.solvers.stochastic.graph_arrays import GraphArrays
from compartc._native.solvers.stochastic.graph_method import GraphMethod
from compartc._native.solvers.stochastic.graph_view import GraphSlots
from compartc._native.solvers.stochastic.slots import StochasticSlots
from compartc._native.solvers.stochastic.tau_leaping import LeapSlots, TauLeaping, leap_frame_size
from compartc._native.solvers.stochastic.time_dependence import TimeDependence

# With more operations than this in a step, updating only what has changed is quicker than computing every rate.
LARGEST_DIRECT = 2_000
# A step with fewer operations than this uses two vector registers, because with one the processor would wait on a
# single chain of operations.
_SHORT_STEP = 60
# Frames beyond this many slots, over all lanes, would not stay in a core's cache.
_MOST_SLOTS = 1_000_000
# The number of operations in the first call of a kernel.
_FIRST_SLICE = 5_000_000
# A warning is given if more than this share of all exits happen in leaps that are too coarse for them.
_MOST_COARSE = 0.1


class _Kernel(NamedTuple):
    """A compiled kernel, with the layout of its frames and of its saved states."""

    simulate: Callable[..., Any]
    slots: StochasticSlots
    format: RecordFormat


class _PreparedKernel(NamedTuple):
    """A kernel with the frames for one batch, and the work that its first call may do."""

    kernel: _Kernel
    frames: Floats
    budget: int
    format: RecordFormat
    # The arrays that the frames point to, which must stay alive.
    kept: object = None


def stochastic_simulator(system: System, request: Request) -> Simulator:
    """Check that a model has a Markov chain, and return its simulator."""
    system.memo.get("counts", lambda: diagnostics.require_counts(system))
    for warning in system.memo.get("compounding", lambda: diagnostics.compounding_events(system)):
        issue_warning(warning)
    return _StochasticSimulator(system, request)


class _StochasticSimulator:
    """The `Simulator` for the methods `ssa` and `tau`."""

    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request

    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> Outcome:
        program, packed = prepared(self._system, self._request, runs)
        operations = program.system.memo.get("operations", lambda: _operations(program))
        if program.method == "tau":
            ready = _prepare_leaping(program, packed, runs, operations)
        elif operations <= LARGEST_DIRECT:
            ready = _prepare_direct(program, runs, operations)
        else:
            ready = _prepare_graph(program, packed, runs)
        slots, frames = ready.kernel.slots, ready.frames
        driver = Driver(self._request, runs, rows, packed, frames, cancel, advance, ready.format)

        def raise_fault(frame: Floats) -> None:
            raise diagnostics.fault(Snapshot(program, packed, frame, driver.label(frame)), dict(runs.parameters), slots)

        outcome = driver.run(ready.kernel.simulate, ready.budget, raise_fault)
        if isinstance(slots, LeapSlots) and frames[slots.coarse_exits].sum() > _MOST_COARSE * frames[slots.exits].sum():
            diagnostics.warn_of_coarse_leaps(self._request.dt or 0.0)
        return outcome


def _operations(program: LoweredModel) -> int:
    """Estimate the operations needed to compute every rate and pick a flow. No value or option changes this."""
    system = program.system

    def cost(node: Expr) -> int:
        own = 20 if isinstance(node, ex.Call | ex.Power) and program.reads(node) else 1
        parts = sum(map(cost, children(node)))
        return parts * system.size(node.domain) if isinstance(node, ex.Sum) else max(own + parts - 1, 1)

    lets = program.lets(*(flow.rate for flow in system.flows))
    in_lets = sum(system.size(let.domain) * cost(let.value) for let in lets)
    return 1 + in_lets + sum(system.size(flow.domain) * (6 + cost(flow.rate)) for flow in system.flows)


def _kernel(program: LoweredModel, key: object, write: Callable[[Module], StochasticSlots]) -> _Kernel:
    """Compile the kernel that `write` generates, once for each key."""

    def make() -> _Kernel:
        slots = write(module := Module())
        return _Kernel(jit.CompiledModule(module)["simulate"], slots, RecordFormat(program, slots.fields))

    return compiled(program, ("stochastic", key), make)


def _prepare_direct(program: LoweredModel, runs: Runs, operations: int) -> _PreparedKernel:
    width = jit.target().width
    widest = 2 * width if operations < _SHORT_STEP else width
    # Two lanes are quicker than one, as scalar comparisons go through the processor's flags. One lane is used only
    # where speculative blocks can be.
    few = 2 if program.conditions or width < 4 else 1
    lanes = widest if runs.count >= widest else width if runs.count > 2 else few
    kernel = _kernel(program, lanes, lambda module: DirectMethod(module, program, TimeDependence(program), lanes).slots)
    return _PreparedKernel(
        kernel, new_frames(kernel.slots.size, lanes), 1 + _FIRST_SLICE // (50 + operations), kernel.format
    )


def _prepare_leaping(program: LoweredModel, packed: Packed, runs: Runs, operations: int) -> _PreparedKernel:
    size, width = leap_frame_size(program, LeapSlots(program), packed), jit.target().width
    lanes = width if runs.count > 2 and size * width <= _MOST_SLOTS else 1
    kernel = _kernel(program, lanes, lambda module: TauLeaping(module, program, lanes).slots)
    return _PreparedKernel(kernel, new_frames(size, lanes), 1 + _FIRST_SLICE // (20 * operations), kernel.format)


def _prepare_graph(program: LoweredModel, packed: Packed, runs: Runs) -> _PreparedKernel:
    time_dependence = program.system.memo.get("drift", partial(TimeDependence, program))
    graph, format = _graph_arrays(program, time_dependence, packed, runs)
    kernel = _kernel(program, graph.formulas, lambda m: GraphMethod(m, program, time_dependence, graph.formulas).slots)
    assert isinstance(kernel.slots, GraphSlots)
    frames, arrays = new_frames(kernel.slots.size, 1), graph.arrays()
    for name, array in arrays.items():
        frames.view(np.uint64)[kernel.slots.addresses + name] = address(array)
    return _PreparedKernel(kernel, frames, _FIRST_SLICE // 50, format, arrays)


def _graph_arrays(
    program: LoweredModel, time_dependence: TimeDependence, packed: Packed, runs: Runs
) -> tuple[GraphArrays, RecordFormat]:
    """Build the dependency graph, or reuse the last one if the tables of parameters are the same arrays."""
    ranks = {parameter.name: len(parameter.indices) for parameter in program.system.parameters}
    by_run = [name for name, value in runs.parameters.items() if value.ndim > ranks.get(name, value.ndim)]
    last: list[tuple[Packed, list[str], GraphArrays, RecordFormat]] = program.system.memo.get("graph", list)
    for old, old_by_run, graph, format in last[:]:
        if old.data is packed.data and old.index is packed.index and old_by_run == by_run:
            return graph, format
    graph = GraphArrays(DependencyGraph(program, time_dependence, runs.parameters))
    format = RecordFormat(program, [*GraphSlots(program).fields, graph.saved_field()])
    last[:] = [(packed, by_run, graph, format)]
    return graph, format

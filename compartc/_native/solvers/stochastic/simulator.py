"""Choose, compile and drive the kernel for a batch of stochastic runs."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from compartc._base.errors import announce
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats
from compartc._model.system import System
from compartc._model.walk import children
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.lowering.program import Program
from compartc._native.runtime.cache import compiled, prepared
from compartc._native.runtime.diagnostics import Scene
from compartc._native.runtime.driver import Driver, address, new_frames
from compartc._native.runtime.packing import Packed
from compartc._native.runtime.records import RecordFormat
from compartc._native.runtime.request import Outcome, Request, Rows, Runs, Simulator
from compartc._native.solvers.stochastic import diagnostics
from compartc._native.solvers.stochastic.arrays import GraphSlots
from compartc._native.solvers.stochastic.direct_method import DirectMethod
from compartc._native.solvers.stochastic.drift import Drift
from compartc._native.solvers.stochastic.graph import GraphMethod
from compartc._native.solvers.stochastic.leaping import Leaping, LeapSlots, leap_frame_size
from compartc._native.solvers.stochastic.network import Network
from compartc._native.solvers.stochastic.slots import Slots
from compartc._native.solvers.stochastic.tables import Tables

# With more operations than this in a step, updating only what changed beats computing everything in lanes.
LARGEST_DIRECT = 2_000
# With fewer, one register at a time leaves the processor waiting on a single chain of operations.
_SHORT_STEP = 60
# Frames beyond this many slots, over all lanes, would not stay in a core's cache.
_MOST_SLOTS = 1_000_000
# The operations in the first slice of a batch.
_FIRST_SLICE = 5_000_000
# The share of all exits, in leaps that are too coarse for them, that earns a warning.
_MOST_COARSE = 0.1


class _Kernel(NamedTuple):
    simulate: Callable[..., Any]
    slots: Slots
    format: RecordFormat


class _Launch(NamedTuple):
    kernel: _Kernel
    frames: Floats
    budget: int
    format: RecordFormat
    # Whatever the frames point to.
    kept: object = None


def stochastic_simulator(system: System, request: Request) -> Simulator:
    system.memo.get("counts", lambda: diagnostics.require_counts(system))
    for doubt in system.memo.get("compounding", lambda: diagnostics.compounding_events(system)):
        announce(doubt)
    return _StochasticSimulator(system, request)


class _StochasticSimulator:
    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request

    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> Outcome:
        program, packed = prepared(self._system, self._request, runs)
        operations = program.system.memo.get("operations", lambda: _operations(program))
        if program.method == "tau":
            launch = _leaping(program, packed, runs, operations)
        elif operations <= LARGEST_DIRECT:
            launch = _direct(program, runs, operations)
        else:
            launch = _graph(program, packed, runs)
        slots, frames = launch.kernel.slots, launch.frames
        driver = Driver(self._request, runs, rows, packed, frames, cancel, advance, launch.format)

        def attend(frame: Floats) -> None:
            raise diagnostics.fault(Scene(program, packed, frame, driver.label(frame)), dict(runs.parameters), slots)

        outcome = driver.run(launch.kernel.simulate, launch.budget, attend)
        if isinstance(slots, LeapSlots) and frames[slots.coarse_exits].sum() > _MOST_COARSE * frames[slots.exits].sum():
            diagnostics.warn_of_coarse_leaps(self._request.dt or 0.0)
        return outcome


def _operations(program: Program) -> int:
    """About how many it takes to compute every rate and pick a flow. No value or option changes this."""
    system = program.system

    def cost(node: Expr) -> int:
        own = 20 if isinstance(node, ex.Call | ex.Power) and program.reads(node) else 1
        parts = sum(map(cost, children(node)))
        return parts * system.size(node.domain) if isinstance(node, ex.Sum) else max(own + parts - 1, 1)

    lets = program.lets(*(flow.rate for flow in system.flows))
    in_lets = sum(system.size(let.domain) * cost(let.value) for let in lets)
    return 1 + in_lets + sum(system.size(flow.domain) * (6 + cost(flow.rate)) for flow in system.flows)


def _kernel(program: Program, key: object, write: Callable[[Module], Slots]) -> _Kernel:
    def make() -> _Kernel:
        slots = write(module := Module())
        return _Kernel(jit.Program(module)["simulate"], slots, RecordFormat(program, slots.fields))

    return compiled(program, ("stochastic", key), make)


def _direct(program: Program, runs: Runs, operations: int) -> _Launch:
    width = jit.target().width
    widest = 2 * width if operations < _SHORT_STEP else width
    # Two lanes are quicker than one, as scalar comparisons go by a detour through the processor's flags.
    few = 2 if program.conditions or width < 4 else 1
    lanes = widest if runs.count >= widest else width if runs.count > 2 else few
    kernel = _kernel(program, lanes, lambda module: DirectMethod(module, program, Drift(program), lanes).slots)
    return _Launch(kernel, new_frames(kernel.slots.size, lanes), 1 + _FIRST_SLICE // (50 + operations), kernel.format)


def _leaping(program: Program, packed: Packed, runs: Runs, operations: int) -> _Launch:
    size, width = leap_frame_size(program, LeapSlots(program), packed), jit.target().width
    lanes = width if runs.count > 2 and size * width <= _MOST_SLOTS else 1
    kernel = _kernel(program, lanes, lambda module: Leaping(module, program, lanes).slots)
    return _Launch(kernel, new_frames(size, lanes), 1 + _FIRST_SLICE // (20 * operations), kernel.format)


def _graph(program: Program, packed: Packed, runs: Runs) -> _Launch:
    drift = program.system.memo.get("drift", partial(Drift, program))
    tables, format = _tables(program, drift, packed, runs)
    kernel = _kernel(program, tables.formulas, lambda m: GraphMethod(m, program, drift, tables.formulas).slots)
    assert isinstance(kernel.slots, GraphSlots)
    frames, arrays = new_frames(kernel.slots.size, 1), tables.arrays()
    for name, array in arrays.items():
        frames.view(np.uint64)[kernel.slots.addresses + name] = address(array)
    return _Launch(kernel, frames, _FIRST_SLICE // 50, format, arrays)


def _tables(program: Program, drift: Drift, packed: Packed, runs: Runs) -> tuple[Tables, RecordFormat]:
    """The packer keeps its pools while tables keep their values, and the graph depends on little else."""
    ranks = {parameter.name: len(parameter.indices) for parameter in program.system.parameters}
    by_run = [name for name, value in runs.parameters.items() if value.ndim > ranks.get(name, value.ndim)]
    last: list[tuple[Packed, list[str], Tables, RecordFormat]] = program.system.memo.get("graph", list)
    for old, old_by_run, tables, format in last[:]:
        if old.data is packed.data and old.index is packed.index and old_by_run == by_run:
            return tables, format
    tables = Tables(Network(program, drift, runs.parameters))
    format = RecordFormat(program, [*GraphSlots(program).fields, tables.saved_field()])
    last[:] = [(packed, by_run, tables, format)]
    return tables, format

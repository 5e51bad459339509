"""Solve batches of ODEs, and deal with the runs that a kernel cannot continue by itself."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.codegen.batch import Job
from compartc._native.llvm import jit
from compartc._native.lowering.layout import END, STATUS, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.cache import compiled, prepared
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.runtime.driver import Driver, new_frames
from compartc._native.runtime.request import Outcome, Request, Rows, Runs
from compartc._native.solvers.ode import diagnostics, negatives
from compartc._native.solvers.ode.dormand_prince import SCRATCH_ARRAYS
from compartc._native.solvers.ode.kernel import explicit_kernel
from compartc._native.solvers.ode.slots import CHATTERING, STEP_UNDERFLOW, STIFF, TOO_SLOW, Slots
from compartc._native.solvers.ode.step_handler import SLIDING_STEP

if TYPE_CHECKING:
    from compartc._native.solvers.ode.bdf import BdfSolver

# Frames with more slots in use than this, over all lanes, would not stay in a core's cache.
_MOST_SLOTS = 108_000
# A model with at most this many equations gets two vector registers of lanes.
_TINY = 4
# The number of fixed steps along a switch, after which the solver checks whether the state has left it.
_SLIDING_STEPS = 5_000
# The work of the kernel's first call: its steps times the slots that each step uses.
_FIRST_CALL_WORK = 500_000
# How often the stiff solver may fail between two stops.
_MOST_FAILURES = 20


class OdeSimulator:
    """The `Simulator` for the method "ode"."""

    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request
        self._warned_of_negative = False

    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> Outcome:
        program, packed = prepared(self._system, self._request, runs)
        slots, equality = program.system.memo.get("ode", lambda: (Slots(program), diagnostics.state_equality(program)))
        if equality:
            diagnostics.warn_of_equality(equality)
        size = slots.scratch(SCRATCH_ARRAYS)
        # The snapshot is as large as the model's own slots, and is hardly ever touched.
        in_use = size - program.layout.size
        lanes = _lanes(slots.n, in_use, runs.count)
        driver = Driver(self._request, runs, rows, packed, new_frames(size, lanes), cancel, advance)
        batch = _Batch(program, slots, driver)
        try:
            budget = 1 + _FIRST_CALL_WORK // (in_use * lanes + len(packed.index))
            outcome = driver.run(batch.call_kernel, budget, batch.handle)
        finally:
            # A negative compartment is often the cause of a later fault, so it is reported in that case too.
            if 1.0 in driver.frames[slots.has_snapshot].tolist() and not self._warned_of_negative:
                self._warned_of_negative = True
                negatives.warn_of_negative(program, slots, driver)
        if driver.job.item(Job.NOTICED):
            diagnostics.warn_of_trough(program, self._request.atol)
        return outcome


def _lanes(equations: int, slots: int, runs: int) -> int:
    """Choose the number of lanes. A second register hides the latency of a very small model."""
    width = jit.target().width
    choices = (2 * width, width) if equations <= _TINY else (width,)
    return next((lanes for lanes in choices if lanes <= runs and lanes * slots <= _MOST_SLOTS), 1)


class _Batch:
    """One batch's kernel, which is the explicit one until a run turns out to be stiff."""

    def __init__(self, program: LoweredModel, slots: Slots, driver: Driver) -> None:
        self._program, self._slots, self._driver = program, slots, driver
        lanes = driver.frames.shape[1]
        code = compiled(program, ("explicit", lanes), lambda: jit.CompiledModule(explicit_kernel(program, lanes)))
        self._kernel: Callable[..., Any] = code["solve"]
        self._has_stiff_method = self._warned_of_sliding = False
        self._bdf: BdfSolver | None = None

    def call_kernel(self, *arguments: int) -> None:
        self._kernel(*arguments)

    def handle(self, frame: Floats) -> None:
        """Set the run in a waiting lane going again, or raise its fault."""
        slots, driver = self._slots, self._driver
        if frame[STATUS] == STIFF:
            self._continue_stiff_run(frame)
        if frame[STATUS] <= Status.IDLE:
            return
        snapshot = Snapshot(self._program, driver.packed, frame, driver.label(frame))
        if frame[STATUS] == STEP_UNDERFLOW:
            self._recover(snapshot)
        elif frame[STATUS] == CHATTERING:
            if not self._warned_of_sliding:
                diagnostics.warn_of_sliding(snapshot)
            self._warned_of_sliding = True
            frame[slots.sliding], frame[slots.step] = _SLIDING_STEPS, frame[END] * SLIDING_STEP
            # BDF cannot take fixed steps.
            frame[slots.implicit] *= self._has_stiff_method
        elif frame[STATUS] == TOO_SLOW:
            raise diagnostics.too_slow(snapshot, slots)
        else:
            raise snapshot.fault()
        frame[STATUS] = Status.GOING

    def _continue_stiff_run(self, frame: Floats) -> None:
        """Change to the kernel that has the stiff method, or give the run to SciPy if the system is too large."""
        if not self._has_stiff_method and self._bdf is None:
            from compartc._native.solvers.ode.stiff import stiff_kernel

            if kernel := stiff_kernel(self._program, self._driver):
                self._kernel, self._has_stiff_method = kernel, True
            else:
                from compartc._native.solvers.ode.bdf import BdfSolver

                self._bdf = BdfSolver(self._program, self._driver)
        frame[STATUS] = Status.GOING
        if self._bdf:
            self._bdf.solve(frame)

    def _recover(self, snapshot: Snapshot) -> None:
        """Find a way on for a run whose step has shrunk to nothing, or raise the cause."""
        frame, slots = snapshot.frame, self._slots
        y, dydt = slots.array(frame, slots.y), slots.array(frame, slots.dydt)
        # Under a rate such as `sqrt(I)`, a compartment empties in finite time, and any step overshoots 0.
        emptying = (y != 0) & (abs(y) <= self._driver.request.atol) & (np.sign(dydt) != np.sign(y))
        if emptying.any():
            y[emptying] = 0.0
        elif not frame[slots.implicit]:
            raise diagnostics.step_underflow(snapshot, slots)
        elif frame[slots.failures] >= _MOST_FAILURES:
            raise diagnostics.stiff_failure(snapshot)
        else:
            # The explicit method takes a turn, and either gets past the difficulty or identifies it.
            frame[slots.failures] += 1
            frame[slots.implicit] = 0.0
        if frame[slots.implicit] or frame[slots.failures]:
            frame[slots.implicit] *= self._has_stiff_method
            frame[slots.step] = max(frame[slots.step], frame[slots.now] * 1e-14)
            frame[slots.tiny_steps] = frame[slots.unsuited_checks] = 0.0
        frame[slots.stale] = 1.0

"""Solve batches of ODEs, and see to the runs that the explicit solver cannot finish alone."""

from __future__ import annotations

import threading
from collections.abc import Callable

import numpy as np

from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.codegen.batch import Job
from compartc._native.llvm import jit
from compartc._native.lowering.layout import END, STATUS, Status
from compartc._native.lowering.program import Program
from compartc._native.runtime.cache import compiled, prepared
from compartc._native.runtime.diagnostics import Scene
from compartc._native.runtime.driver import Driver, new_frames
from compartc._native.runtime.request import Outcome, Request, Rows, Runs
from compartc._native.solvers.ode import diagnostics
from compartc._native.solvers.ode.course import SLIDING_STEP
from compartc._native.solvers.ode.kernel import explicit_kernel
from compartc._native.solvers.ode.slots import CHATTERING, CRAWLING, STALLED, STIFF, Slots

# Frames beyond this many slots, over all lanes, would not stay in a core's cache.
_MOST_SLOTS = 100_000
_TINY = 4
# Fixed steps along a switch, before the solver looks whether it has come free.
_SLIDING_STEPS = 5_000
# The first slice's steps, times the slots that each works on.
_FIRST_SLICE = 500_000


class OdeSimulator:
    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request

    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> Outcome:
        program, packed = prepared(self._system, self._request, runs)
        slots, equality = program.system.memo.get("ode", lambda: (Slots(program), diagnostics.equality(program)))
        if equality:
            diagnostics.warn_of_equality(equality)
        lanes = _lanes(slots, runs.count)
        kernel = compiled(program, ("explicit", lanes), lambda: jit.Program(explicit_kernel(program, lanes)))
        driver = Driver(self._request, runs, rows, packed, new_frames(slots.size, lanes), cancel, advance)
        budget = 1 + _FIRST_SLICE // (slots.size * lanes + len(packed.index))
        outcome = driver.run(kernel["solve"], budget, _Attendant(program, slots, driver).attend)
        if driver.job.item(Job.NOTICED):
            diagnostics.warn_of_trough(program, self._request.atol)
        return outcome


def _lanes(slots: Slots, count: int) -> int:
    """A second register hides the latency of a very small model. A larger one keeps the processor busy."""
    width = jit.target().width
    choices = (2 * width, width) if slots.n <= _TINY else (width,)
    return next((lanes for lanes in choices if lanes <= count and lanes * slots.size <= _MOST_SLOTS), 1)


class _Attendant:
    def __init__(self, program: Program, slots: Slots, driver: Driver) -> None:
        self._program, self._slots, self._driver = program, slots, driver
        self._warned = False

    def attend(self, frame: Floats) -> None:
        slots, driver = self._slots, self._driver
        scene = Scene(self._program, driver.packed, frame, driver.label(frame))
        if frame[STATUS] == STIFF:
            from compartc._native.solvers.ode.stiff import solve_stiff

            solve_stiff(scene, slots, driver)
        if frame[STATUS] == STALLED:
            self._empty_remnants(scene)
        elif frame[STATUS] == CHATTERING:
            if not self._warned:
                diagnostics.warn_of_sliding(scene)
            self._warned = True
            frame[slots.sliding], frame[slots.step] = _SLIDING_STEPS, frame[END] * SLIDING_STEP
            frame[STATUS] = Status.GOING
        elif frame[STATUS] == CRAWLING:
            raise diagnostics.crawl(scene, slots)
        elif frame[STATUS] > Status.IDLE:
            raise scene.fault()

    def _empty_remnants(self, scene: Scene) -> None:
        """Under a rate such as `sqrt(I)`, a compartment empties in finite time, and any step overshoots."""
        frame, slots = scene.frame, self._slots
        y, slope = (frame[first : first + slots.n] for first in (slots.y, slots.stages[0]))
        remnants = (y != 0) & (abs(y) <= self._driver.request.atol) & (np.sign(slope) != np.sign(y))
        if not remnants.any():
            raise diagnostics.stall(scene, slots)
        y[remnants] = 0.0
        frame[slots.fresh], frame[STATUS] = 1.0, Status.GOING

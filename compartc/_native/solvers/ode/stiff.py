"""Finish a stiff run with SciPy's solvers. Rates, the Jacobian, rows and events stay in native code."""

from __future__ import annotations

import ctypes
import threading
import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import integrate, sparse

from compartc._base.errors import SimulationError
from compartc._model.expression import Floats
from compartc._native.codegen.batch import Job
from compartc._native.llvm import jit
from compartc._native.lowering.layout import ROW, ROWS_BEFORE, STATUS, STOP, TIME, Status
from compartc._native.lowering.program import Program
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.diagnostics import Scene
from compartc._native.runtime.driver import Driver, address
from compartc._native.solvers.ode.callbacks import callbacks
from compartc._native.solvers.ode.jacobian_sparsity import Coupling, full_coupling, sparse_coupling
from compartc._native.solvers.ode.slots import Slots

# Up to this size LSODA's dense factorisation is quicker than a sparse one.
_DENSE = 400
# After a failure the explicit solver has a turn, which often finds the cause or gets past it. If LSODA
# fails twice between two stops, the slower BDF takes its place.
_LSODA_TRIES, _MOST_FAILURES = 2, 20
# Progress is judged over this many evaluations.
_WINDOW = 2_048
_FINEST_RTOL = 1e-13
_CALLS_BETWEEN_REPORTS, _SECONDS_BETWEEN_REPORTS = 64, 0.05
# Where a step is sampled, and the terms of its quartic from the rises over the first sample.
_SAMPLES = (1 - np.cos(np.pi * np.arange(1, 5) / 4)) / 2
_FIT = np.linalg.inv(np.cumprod([_SAMPLES, 1 - _SAMPLES, _SAMPLES, 1 - _SAMPLES], axis=0).T)
# Older versions of SciPy keep LSODA's state in globals, and filters of warnings are global too.
_LOCK = threading.Lock()


class _Stuck(Exception):
    """A solver is getting nowhere."""


def solve_stiff(scene: Scene, slots: Slots, driver: Driver) -> None:
    """Take a lane's run on until it ends, has a fault or needs the explicit solver again."""
    while not _LOCK.acquire(timeout=_SECONDS_BETWEEN_REPORTS):
        driver.check_cancel()
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.filterwarnings("ignore", module=r"scipy\.|compartc\._native\.ode\.stiff")
            run = _Run(replace(scene, frame=scene.frame.copy()), slots, driver)
            run.solve()
    finally:
        _LOCK.release()
    scene.frame[:] = run.frame
    driver.job[Job.FINISHED] += run.job[Job.FINISHED]
    driver.job[Job.NOTICED] = run.job[Job.NOTICED]


def _compile(program: Program, held: frozenset[str]) -> jit.Program:
    code = jit.Program(callbacks(program, held))
    for name in "slope", "jacobian":
        # Converting an argument to a declared type takes ctypes twice as long as the call.
        code[name].argtypes = None  # type: ignore[attr-defined]
    return code


def _coupling(scene: Scene, n: int, driver: Driver) -> Coupling:
    if n <= _DENSE:
        return scene.program.system.memo.get("full coupling", lambda: full_coupling(n))
    return sparse_coupling(scene.program, driver.runs.parameters)


class _Run:
    def __init__(self, scene: Scene, slots: Slots, driver: Driver) -> None:
        self._scene, self._slots, self._driver = scene, slots, driver
        self._coupling = coupling = _coupling(scene, slots.n, driver)
        program, held = scene.program, coupling.held
        self._code = compiled(program, ("stiff", held), lambda: _compile(program, held))
        self.frame, self.job = scene.frame, driver.job.copy()
        self.job[Job.STARTED], self.job[Job.FINISHED] = self.job[Job.COUNT], 0
        self._addresses = address(self.frame), *driver.pools, address(self.job)
        self._y, self._state, self._first_stage = (
            self.frame[first : first + slots.n] for first in (slots.y, slots.state, slots.stages[0])
        )
        self._tolerances = {"rtol": max(driver.request.rtol, _FINEST_RTOL), "atol": driver.request.atol}
        self._entries = np.empty(len(coupling.rows))
        plan = len(coupling.group_starts) - 1, *map(address, (*coupling[1:], self._entries))
        self._words = (ctypes.c_size_t * 10)(*self._addresses, *plan)
        self._columns = self._entries.reshape(slots.n, slots.n).T if slots.n <= _DENSE else None
        self._next_report = 0.0

    def solve(self) -> None:
        frame, slots = self.frame, self._slots
        frame[STATUS], step = Status.GOING, frame[slots.step]
        while frame[STATUS] == Status.GOING:
            if self._advance():
                frame[slots.failures] = 0
                continue
            frame[TIME], frame[slots.failures] = frame[slots.now], frame[slots.failures] + 1
            if frame[slots.failures] > _MOST_FAILURES:
                message = f"the problem is stiff, and the stiff solver cannot get past the state {self._scene.when}"
                hint = "look for a rate that jumps or has no derivative there, or loosen --rtol and --atol"
                raise SimulationError._of("E503", message, self._scene.program.system.span, hint)
            break
        frame[slots.step], frame[slots.fresh], frame[slots.strikes] = step, 1.0, 0.0

    def _advance(self) -> bool:
        """Go on to the next stop or crossing. False if the solver fails first."""
        frame, slots = self.frame, self._slots
        frame[TIME] = frame[slots.now]
        self._lsoda = slots.n <= _DENSE and frame[slots.failures] < _LSODA_TRIES
        self._slope = self._slope_function()
        self._window_start, self._jacobians = 0.0, 0
        try:
            if self._lsoda and not self._scene.program.switches.guards:
                return self._to_stop()
            return self._step_by_step()
        except _Stuck:
            return False

    def _to_stop(self) -> bool:
        """With no guard to watch, one call covers all the rows up to the next stop."""
        frame, times = self.frame, self._driver.times
        rows = times[int(frame[ROW]) : np.searchsorted(times, frame[ROWS_BEFORE])]
        elapsed = np.maximum(np.concatenate(((0.0,), rows, (frame[STOP],))) - frame[TIME], 0.0)
        states, report = integrate.odeint(
            self._slope,
            self._y,
            elapsed,
            Dfun=self._jacobian,
            tfirst=True,
            tcrit=elapsed[-1:],
            mxstep=2**30,
            full_output=True,
            **self._tolerances,
        )
        reached = report["message"] == "Integration successful." and report["tcur"][-1] >= elapsed[-1] * (1 - 1e-12)
        if not reached or not np.isfinite(states).all():
            return False
        self._code["land"](*self._addresses, address(states[1:]))
        return True

    def _step_by_step(self) -> bool:
        frame, slots = self.frame, self._slots
        start, stop = frame[TIME], frame[STOP]
        solver = (integrate.LSODA if self._lsoda else integrate.BDF)(
            lambda time, y: self._slope(time, y).copy(),
            *(0.0, self._y.copy(), stop - start),
            jac=self._jacobian,
            **self._tolerances,
        )
        quartic = slots.matrix(frame, slots.quartic)
        frame[slots.fresh] = 0.0
        while not frame[slots.fresh]:
            if not self._stepped(solver):
                return False
            before, now = (
                frame[slots.now],
                stop if solver.status == "finished" else min(start + solver.t, stop),
            )
            if now == before:
                self._y[:] = solver.y
                continue
            samples = solver.dense_output()(solver.t_old + _SAMPLES * (solver.t - solver.t_old)).T
            quartic[0], quartic[1:] = self._y, _FIT @ (samples - self._y)
            frame[slots.before], frame[slots.now], self._y[:] = before, now, solver.y
            self._code["follow"](*self._addresses)
        return True

    @staticmethod
    def _stepped(solver: Any) -> bool:
        try:
            solver.step()
        except (RuntimeError, ValueError):  # The factorisation of a Jacobian that is not finite.
            return False
        return solver.status != "failed" and bool(np.isfinite(solver.y).all())

    def _slope_function(self) -> Any:
        """A closure, as its overhead is most of the cost of a small stiff model. It reuses its result."""
        native, state, result, report = self._code["slope"], self._state, self._first_stage, self._report
        words = self._words
        cells, step, calls = self.frame.data, self._slots.step, 0

        def slope(elapsed: float, y: Floats) -> Floats:
            nonlocal calls
            calls += 1
            if not calls % _CALLS_BETWEEN_REPORTS:
                report(elapsed, calls)
            state[...] = y
            cells[step] = elapsed  # type: ignore[call-overload]
            native(words)
            return result

        return slope

    def _jacobian(self, elapsed: float, y: Floats) -> Any:
        self._state[...], self.frame[self._slots.step] = y, elapsed
        self._jacobians += 1
        self._code["jacobian"](self._words)
        if self._columns is not None:
            return self._columns.copy()
        n, coupling = self._slots.n, self._coupling
        return sparse.csc_matrix((self._entries.copy(), coupling.rows, coupling.starts), shape=(n, n))

    def _report(self, elapsed: float, calls: int) -> None:
        if not calls % _WINDOW:
            # LSODA starts as an explicit method. From a state at rest it may never notice the stiffness.
            crawling = self._lsoda and not self._jacobians
            least = 0.02 * (self.frame[STOP] - self.frame[TIME]) if crawling else 1e-12 * elapsed
            if not abs(elapsed - self._window_start) > least:
                raise _Stuck
            self._window_start, self._jacobians = elapsed, 0
        if (now := time.perf_counter()) >= self._next_report:
            self._next_report = now + _SECONDS_BETWEEN_REPORTS
            self._driver.check_cancel()
            self._driver.report((self.frame[TIME] + elapsed) / self._driver.request.times[-1])

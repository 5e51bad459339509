"""Finish a stiff run with SciPy's BDF method, for systems that are too costly to factorise at every step.

The rates, the Jacobian, the rows and the events still run as native code.
"""

from __future__ import annotations

import time
from typing import Any

import numpy as np
from scipy import integrate, sparse

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.points import Points, grid
from compartc._model.walk import children, nodes
from compartc._native.codegen.arithmetic import adjacent_float
from compartc._native.codegen.batch import Job
from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL
from compartc._native.lowering.layout import STATUS, STOP, TIME, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.cache import compiled
from compartc._native.runtime.driver import Driver, address
from compartc._native.solvers.ode import troughs
from compartc._native.solvers.ode.equations import right_hand_side
from compartc._native.solvers.ode.jacobian import Jacobian
from compartc._native.solvers.ode.rosenbrock import FINEST_RTOL
from compartc._native.solvers.ode.slots import STEP_UNDERFLOW, Slots
from compartc._native.solvers.ode.step_handler import StepHandler

# A sum with more terms than this for each member would fill the Jacobian in. Each term is a small part of it,
# and Newton's method needs only an approximate Jacobian, so the sum is left out. Accuracy does not change.
_MOST_TERMS = 32
# The solver has failed if this many steps advance the time by next to nothing.
_STEPS_PER_CHECK = 1_000
_SECONDS_BETWEEN_REPORTS = 0.05
# The fractions of a step at which SciPy's solution is sampled, and the matrix that turns the rises from the
# start of the step to those samples into the terms b to e of the interpolant.
_SAMPLES = (1 - np.cos(np.pi * np.arange(1, 5) / 4)) / 2
_FIT = np.linalg.inv(np.cumprod([_SAMPLES, 1 - _SAMPLES, _SAMPLES, 1 - _SAMPLES], axis=0).T)


class BdfSolver:
    """Solves the stiff runs of one batch, one at a time."""

    def __init__(self, program: LoweredModel, driver: Driver) -> None:
        self._driver, self._next_report = driver, 0.0
        frozen = _long_sums(program, Evaluator(program.system, driver.runs.parameters))
        self._jacobian = jacobian = Jacobian(program, frozen)
        self._code, self._slots = compiled(program, ("BDF", frozen), lambda: _compile(program, jacobian))
        sparsity = jacobian.sparsity(driver.packed)
        assert sparsity is not None
        self._sparsity = sparsity
        # Native code needs a frame whose slots are consecutive, and a job that offers no further runs.
        self._frame, self._job = np.zeros(len(driver.frames)), driver.job.copy()
        self._addresses = address(self._frame), *driver.pools, address(self._job)

    def solve(self, lane: Floats) -> None:
        """Continue the run in `lane` until it ends or has a fault. If BDF fails, the status is STEP_UNDERFLOW."""
        frame, job = self._frame, self._job
        frame[:], job[Job.STARTED], job[Job.FINISHED] = lane, job[Job.COUNT], 0
        frame[STATUS] = Status.GOING
        with np.errstate(all="ignore"):
            while frame[STATUS] == Status.GOING:
                if not self._advance():
                    frame[STATUS], frame[TIME] = STEP_UNDERFLOW, frame[self._slots.now]
        frame[self._slots.stale] = 1.0
        lane[:] = frame
        self._driver.job[Job.FINISHED] += job[Job.FINISHED]
        self._driver.job[Job.NOTICED] |= job[Job.NOTICED]

    def _advance(self) -> bool:
        """Solve up to the next stop or crossing, and return whether that succeeded.

        SciPy's time is counted from the start of this span, so that a fast transient there can be resolved.
        """
        frame, slots, request = self._frame, self._slots, self._driver.request
        start, stop, y = frame[slots.now], frame[STOP], slots.array(frame, slots.y)
        frame[slots.stale], steps, checked_time = 0.0, 0, 0.0
        solver = integrate.BDF(
            lambda elapsed, state: self._derivative(start + elapsed, state),
            *(0.0, y.copy(), stop - start),
            jac=lambda elapsed, state: self._matrix(start + elapsed, state),
            rtol=max(request.rtol, FINEST_RTOL),
            atol=request.atol,
        )
        while not frame[slots.stale]:
            try:
                solver.step()
            except (RuntimeError, ValueError):  # The matrix is singular or not finite.
                return False
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                return False
            if not (steps := steps + 1) % _STEPS_PER_CHECK:
                if solver.t - checked_time <= 1e-12 * solver.t:
                    return False
                checked_time = solver.t
            now = stop if solver.status == "finished" else min(start + solver.t, stop)
            self._report(now)
            if now == frame[slots.now]:
                y[:] = solver.y
            else:
                self._finish_step(solver, now)
        return True

    def _finish_step(self, solver: Any, now: float) -> None:
        """Store SciPy's last step as a native method would, and call the step handler."""
        frame, slots = self._frame, self._slots
        y, peak = slots.array(frame, slots.y), slots.array(frame, slots.peak)
        samples = solver.dense_output()(solver.t_old + _SAMPLES * (solver.t - solver.t_old)).T
        for slot, term in zip(slots.interpolant, (y, *_FIT @ (samples - y)), strict=True):
            slots.array(frame, slot)[:] = term
        np.maximum(peak, y, out=peak)
        frame[slots.maybe_negative] = not frame[slots.has_snapshot]
        frame[slots.before], frame[slots.now], frame[TIME], y[:] = frame[slots.now], now, now, solver.y
        self._code["after_step"](*self._addresses)

    def _derivative(self, now: float, state: Floats) -> Floats:
        frame, slots = self._frame, self._slots
        slots.array(frame, slots.state)[:] = state
        self._code["derivative"](*self._addresses, now)
        return slots.array(frame, slots.dydt).copy()

    def _matrix(self, now: float, state: Floats) -> Any:
        """Return the Jacobian as a sparse matrix, after applying the chain rule through the `let`s."""
        slots, size, count = self._slots, self._jacobian.size, len(self._sparsity.rows)
        slots.array(self._frame, slots.state)[:] = state
        places, terms, by_time = np.arange(count + 1), np.zeros(count + 1), np.zeros(size)
        self._code["jacobian"](*self._addresses, now, *map(address, (places, terms, by_time)))
        partials = sparse.csr_array((-terms[:count], self._sparsity), shape=(size, size))
        # A `let` reads only earlier ones, so repeated substitution comes to an end.
        result, through_lets = partials[: slots.n, : slots.n], partials[: slots.n, slots.pitch :]
        while through_lets.nnz:
            result = result + through_lets @ partials[slots.pitch :, : slots.n]
            through_lets = through_lets @ partials[slots.pitch :, slots.pitch :]
        return sparse.csc_matrix(result)

    def _report(self, now: float) -> None:
        if (clock := time.perf_counter()) >= self._next_report:
            self._next_report = clock + _SECONDS_BETWEEN_REPORTS
            self._driver.check_cancel()
            self._driver.report(self._driver.share_done(now))


def _compile(program: LoweredModel, jacobian: Jacobian) -> tuple[jit.CompiledModule, Slots]:
    """Compile the functions that `BdfSolver` calls. A rate may jump at STOP, so they use no time that late."""
    module = Module()
    handler = StepHandler(module, program, 1)
    slots = handler.slots

    frame, (_, now) = handler.routines.new(ADDRESS, REAL, name="derivative")
    now = maths.minimum(now, adjacent_float(frame[STOP], -1))
    frame.call(right_hand_side(module, program, 1), now, frame.cells + slots.dydt)

    frame, (_, now, *arrays) = handler.routines.new(ADDRESS, REAL, ADDRESS, ADDRESS, ADDRESS, name="jacobian")
    frame.call(jacobian.assembler(module, 1), maths.minimum(now, adjacent_float(frame[STOP], -1)), 1.0, *arrays)

    frame, (job,) = handler.routines.new(ADDRESS, name="after_step")
    troughs.watch(frame, slots, Pointer(job, INT), slots.y, implicit=frame.fn.value(True))
    frame.call(handler.after_step, job)
    return jit.CompiledModule(module), slots


def _long_sums(program: LoweredModel, evaluator: Evaluator) -> frozenset[str]:
    """Return the names of the `let`s that hold a sum with too many terms."""

    def is_long(node: Expr, members: Points) -> bool:
        if isinstance(node, ex.Sum):
            weight = loop.weight if (loop := program.sparse.get(node)) else ex.ONE
            return len(evaluator.terms(ex.Sum(node.domain, weight), members)[0]) > _MOST_TERMS * members.count
        has_sum = any(isinstance(part, ex.Sum) for part in nodes(node))
        return has_sum and any(is_long(child, members) for child in children(node))

    found = set()
    for let in program.lets(*(flow.rate for flow in program.system.flows)):
        # A few members stand for them all, as the terms of all may be very many.
        members = grid(program.system, let.domain.bindings)
        if is_long(let.value, members.take(np.arange(0, members.count, 1 + members.count // 64, dtype=np.int64))):
            found.add(let.name)
    return frozenset(found)

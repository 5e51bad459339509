"""Samples the posterior of a model's ODEs with nutpie's No-U-Turn sampler."""

from __future__ import annotations

import contextlib
import itertools
import math
import queue
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from compartc._base.errors import AnalysisError
from compartc._base.extras import require
from compartc._fitting.chains import Chains, arviz
from compartc._fitting.objective import Objective, Point
from compartc._fitting.workers import Workers, check_cancelled, derived_seed, report_progress
from compartc._model.expression import Floats
from compartc._simulation.threads import spans

_WARM_UP = 400
# The share of proposals that the step size is tuned to accept, at first and after divergences.
_ACCEPTANCE_RATES = 0.85, 0.98
# The seconds to wait for a chain's next request, before going on without it.
_PATIENCE = 0.02


class _Sampler(NamedTuple):
    """The chains move in the coordinates z of x = `mode` + `basis` z, in which the posterior is about a sphere."""

    objective: Objective
    mode: Floats
    basis: Floats
    draws: int
    seed: int
    acceptance: float

    def x(self, z: Floats) -> Floats:
        return self.mode + self.basis @ z


class _Rejected(Exception):
    """The density is 0 here. nutpie counts that as a divergence, and goes on."""

    is_recoverable = True


def require_sampler() -> Any:
    arviz()
    return require("nutpie.compiled_pyfunc", "bayes", "A Bayesian fit")


def sample(
    objective: Objective, mode: Floats, basis: Floats, chains: int, draws: int, seed: int, workers: Workers
) -> Chains:
    """Share the chains among the workers. A chain's draws depend only on the seed and its number.

    If any transition diverges, the chains are run again with shorter steps, in coordinates from the first draws.
    """
    groups = spans(0, chains, math.ceil(chains / workers.capacity))
    for acceptance in _ACCEPTANCE_RATES:
        parts = workers.map("Sampling", _run_group, _Sampler(objective, mode, basis, draws, seed, acceptance), groups)
        xs, diverging = map(np.array, zip(*itertools.chain(*parts), strict=True))
        if not diverging.any():
            break
        covariance = np.atleast_2d(np.cov(xs.reshape(-1, len(mode)).T)) + 1e-3 * basis @ basis.T
        basis = np.linalg.cholesky(covariance).astype(np.float64)
    return Chains(xs, diverging)


def _run_group(sampler: _Sampler, group: slice) -> list[tuple[Floats, np.ndarray]]:
    """Run some chains, each on a thread of nutpie's, and evaluate their densities together on this thread.

    One call for all of them fills the lanes of the solver, and pays for Python's part only once.
    """
    requests: queue.SimpleQueue[_Request] = queue.SimpleQueue()
    chains: list[_Chain] = []
    try:
        chains += (_Chain(sampler, number, requests) for number in range(group.start, group.stop))
        while running := sum(not chain.is_finished for chain in chains):
            waiting: list[_Request] = []
            try:
                while len(waiting) < running:
                    waiting.append(requests.get(timeout=_PATIENCE))
            except queue.Empty:
                for chain in chains:
                    chain.poll()
            check_cancelled()
            if waiting:
                points = sampler.objective.points(np.array([x for _, x in waiting]))
                for (chain, _), point in zip(waiting, points, strict=True):
                    chain.answers.put(point)
            report_progress(sum(chain.done for chain in chains) / (len(chains) * (sampler.draws + _WARM_UP)))
        return [chain.result() for chain in chains]
    finally:
        for chain in chains:
            chain.stop()


class _Chain:
    """A chain that nutpie runs in the background. It asks for each density through the queue `requests`."""

    def __init__(self, sampler: _Sampler, number: int, requests: queue.SimpleQueue[_Request]) -> None:
        from_pyfunc = require_sampler().from_pyfunc
        import nutpie

        self._sampler, self._requests, self.done = sampler, requests, 0
        self.is_finished = self._is_stopped = False
        self.answers: queue.SimpleQueue[Point | None] = queue.SimpleQueue()
        first, size = _first_point(sampler, number), len(sampler.mode)
        model = from_pyfunc(
            size, lambda: self._log_density, lambda *seeds: self._record, [np.dtype("float64")], [(size,)], ["x"],
            make_initial_point_fn=lambda seed: first,
        )  # fmt: skip
        self._running = nutpie.sample(
            model, draws=sampler.draws, tune=_WARM_UP, chains=1, cores=1, target_accept=sampler.acceptance,
            seed=derived_seed(sampler.seed, 1, number) >> 1, save_warmup=False, progress_bar=False, blocking=False,
        )  # fmt: skip

    def poll(self) -> None:
        """Find out whether the chain has finished or failed. nutpie raises a timeout if it is still running."""
        with contextlib.suppress(TimeoutError), _sampler_errors():
            self.is_finished = self.is_finished or self._running.is_finished

    def result(self) -> tuple[Floats, np.ndarray]:
        self._is_stopped = True
        with _sampler_errors():
            trace = self._running.wait()
        return trace.posterior["x"].values[0], trace.sample_stats["diverging"].values[0]

    def stop(self) -> None:
        if not self._is_stopped:
            self._is_stopped = True
            self.answers.put(None)
            with contextlib.suppress(RuntimeError):
                self._running.cancel()

    def _log_density(self, z: Floats) -> tuple[float, Floats]:
        self._requests.put((self, self._sampler.x(z)))
        if self._is_stopped or (point := self.answers.get()) is None:
            # An exception here would crash nutpie's thread. Any density will do until it notices the cancellation.
            return -float(z @ z) / 2, -z
        if not math.isfinite(point.value):
            raise _Rejected
        return point.value, point.gradient @ self._sampler.basis

    def _record(self, z: Floats) -> dict[str, Floats]:
        self.done += 1
        return {"x": self._sampler.x(z)}


_Request = tuple[_Chain, Floats]


@contextlib.contextmanager
def _sampler_errors() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise AnalysisError._of("E905", f"the sampler stopped: {error}", hint="try other starting values") from None


def _first_point(sampler: _Sampler, number: int) -> Floats:
    """Return a point that is further from the mode than a typical draw, so that R-hat can show poor mixing."""
    z = 2 * np.random.default_rng([sampler.seed, 2, number]).standard_normal(len(sampler.mode))
    lowest = sampler.objective.at(sampler.mode).value - 10 * (len(z) + 2)
    while not sampler.objective.at(sampler.x(z)).value > lowest:
        z /= 2
    return z

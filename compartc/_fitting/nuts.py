"""Samples the posterior of a model's ODEs with nutpie's No-U-Turn sampler."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from compartc._base.errors import AnalysisError
from compartc._base.extras import require
from compartc._fitting.chains import Chains, arviz
from compartc._fitting.objective import Objective
from compartc._fitting.particle_filter import derived_seed
from compartc._fitting.workers import Workers, check_cancelled, report_progress
from compartc._model.expression import Floats

_WARM_UP = 400


class _Sampler(NamedTuple):
    """The chains move in the coordinates z of x = `mode` + `basis` z, in which the posterior is about a sphere."""

    objective: Objective
    mode: Floats
    basis: Floats
    draws: int
    seed: int


class _Rejected(Exception):
    """The density is 0 here. nutpie counts that as a divergence, and goes on."""

    is_recoverable = True


def require_sampler() -> Any:
    arviz()
    return require("nutpie.compiled_pyfunc", "bayes", "A Bayesian fit")


def sample(
    objective: Objective, mode: Floats, basis: Floats, chains: int, draws: int, seed: int, workers: Workers
) -> Chains:
    """Run each chain as a task of its own, so that its draws do not depend on where it runs."""
    parts = workers.map("Sampling", _chain, _Sampler(objective, mode, basis, draws, seed), range(chains))
    return Chains(*map(np.array, zip(*parts, strict=True)))


def _chain(sampler: _Sampler, number: int) -> tuple[Floats, np.ndarray]:
    compiled_pyfunc = require_sampler()
    import nutpie

    objective, mode, basis, draws, seed = sampler
    done = 0

    def log_density(z: Floats) -> tuple[float, Floats]:
        point = objective.at(mode + basis @ z)
        if not math.isfinite(point.value):
            raise _Rejected
        return point.value, point.gradient @ basis

    def record(z: Floats) -> dict[str, Floats]:
        nonlocal done
        done += 1
        return {"x": mode + basis @ z}

    first = _first_point(sampler, number)
    model = compiled_pyfunc.from_pyfunc(
        len(mode), lambda: log_density, lambda *seeds: record, [np.dtype("float64")], [(len(mode),)], ["x"],
        make_initial_point_fn=lambda seed: first,
    )  # fmt: skip
    running = nutpie.sample(
        model, draws=draws, tune=_WARM_UP, chains=1, cores=1, seed=derived_seed(seed, 1, number) >> 1,
        target_accept=0.85, save_warmup=False, progress_bar=False, blocking=False,
    )  # fmt: skip
    try:
        while True:
            try:
                trace = running.wait(timeout=0.1)
                return trace.posterior["x"].values[0], trace.sample_stats["diverging"].values[0]
            except TimeoutError:
                check_cancelled()
                report_progress(done / (draws + _WARM_UP))
    except RuntimeError as error:
        raise AnalysisError._of("E905", f"the sampler stopped: {error}", hint="try other starting values") from None
    except BaseException:
        running.cancel()
        raise


def _first_point(sampler: _Sampler, number: int) -> Floats:
    """Return a point that is further from the mode than a typical draw, so that R-hat can show poor mixing."""
    z = 2 * np.random.default_rng([sampler.seed, 2, number]).standard_normal(len(sampler.mode))
    lowest = sampler.objective.at(sampler.mode).value - 10 * (len(z) + 2)
    while not sampler.objective.at(sampler.mode + sampler.basis @ z).value > lowest:
        z /= 2
    return z

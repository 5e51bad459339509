"""What a fitted model predicts for its own data, the residuals, and the states that a forecast starts from."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from compartc._base.errors import Diagnostic, captured_warnings
from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.forecast import FORECAST_SETS
from compartc._fitting.ode_likelihood import OdeLikelihood
from compartc._fitting.particle_filter import ParticleFilter
from compartc._fitting.problem import Problem
from compartc._fitting.workers import derived_seed
from compartc._model.expression import Floats
from compartc._native.runtime.state import Group, RunStates, concatenate
from compartc._simulation.execution import BATCH_VALUES
from compartc._simulation.observed import draw_observations
from compartc._simulation.threads import spans

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
# A filter is run for at most this many of a forecast's parameter sets, and gives several states for each.
MOST_FILTERS = 200


class Forecasters(NamedTuple):
    """The results of a filter for each of some parameter sets.

    `replicates` has an array (draws, rows, elements) for each stream. `states` has as many draws. In both, the
    draws of one set are consecutive.
    """

    log_likelihoods: Floats
    replicates: list[Floats]
    states: RunStates


def ode_replicates(likelihood: OdeLikelihood, sets: Floats, seed: int) -> list[Floats]:
    """Draw new data from each set, as an array (sets, rows, elements) for each stream."""
    problem, generator = likelihood.problem, np.random.default_rng([seed, 5])
    cells = sum(schedule.stream.values.size for schedule in problem.schedules)
    sets, parts = sets[: max(200, 10 * BATCH_VALUES // cells)], []
    with captured_warnings():
        for part in spans(0, len(sets), max(1, BATCH_VALUES // cells)):
            pairs = zip(problem.schedules, likelihood.arguments(sets[part]), strict=True)
            parts.append([draw_observations(s.distribution, arguments, generator) for s, arguments in pairs])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def forecasters(filters: Filters, sets: Floats, particles: int) -> Forecasters:
    """Filter the data with each set, and keep some particles' predictions one step ahead and their last states."""
    own = filters.filter
    setup = ParticleFilter(own.problem, own.method, own.dt, counts_flows=True)
    setup.equilibrium = own.equilibrium
    shared = setup, sets, particles, math.ceil(FORECAST_SETS / len(sets)), derived_seed(filters.seed, 40)
    parts = filters.workers.map("Filtering", _filter_batch, shared, filters.batches(len(sets), particles))
    values, replicates, states = zip(*parts, strict=True)
    return Forecasters(
        np.concatenate(values), list(map(np.concatenate, zip(*replicates, strict=True))), concatenate(states)
    )


def _filter_batch(shared: tuple[ParticleFilter, Floats, int, int, int], part: slice) -> Forecasters:
    setup, sets, count, kept, seed = shared
    particles = setup.start(sets[part], part.start, count, seed, strict=False)
    generators = [particles.generator(number, 1) for number in range(part.stop - part.start)]

    def some_of_each() -> list[np.ndarray]:
        return [number * count + generator.integers(count, size=kept) for number, generator in enumerate(generators)]

    streams = (schedule.stream for schedule in setup.problem.schedules)
    replicates = {stream.name: np.empty((len(generators) * kept, *stream.values.shape)) for stream in streams}
    for _ in setup.due:
        log_weights, chosen = particles.advance(), some_of_each()
        for (stream, name, _, _), row, arguments in particles.arguments:
            drawn = [draw_observations(name, arguments[:, c], g) for c, g in zip(chosen, generators, strict=True)]
            replicates[stream.name][:, row] = np.concatenate(drawn)
        particles.resample(log_weights)
    assert particles.states is not None
    states = particles.states.without(Group.SOLVER).take(np.concatenate(some_of_each()))
    return Forecasters(particles.filtered.log_likelihoods, list(replicates.values()), states)


def predictions(problem: Problem, replicates: list[Floats], seed: int) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Return the data, the predictive quantiles and the residuals of each element, with warnings of a poor fit.

    A residual is the normal quantile of the datum's rank among the replicates, with ties broken at random
    (Dunn and Smyth 1996).
    """
    generator, found, warnings = np.random.default_rng([seed, 6]), {}, []
    for stream, draws in zip(problem.data.streams, replicates, strict=True):
        data = stream.values
        ranks = (draws < data).sum(axis=0) + generator.random(data.shape) * ((draws == data).sum(axis=0) + 1)
        shares = np.clip(ranks / (np.isfinite(draws).sum(axis=0) + 1), 0.5 / len(draws), 1 - 0.5 / len(draws))
        residuals = np.where(np.isnan(data), math.nan, ndtri(shares))
        for element, name in enumerate(stream.elements):
            if (rows := ~np.isnan(data[:, element])).any():
                bands = np.nanquantile(draws[:, rows, element], LEVELS, axis=0)
                found[name] = {
                    "time": stream.periods.dated[rows].tolist(),
                    "data": data[rows, element].tolist(),
                    "quantiles": dict(zip(map(str, LEVELS), bands.tolist(), strict=True)),
                    "residuals": residuals[rows, element].round(4).tolist(),
                }
        warnings += _lack_of_fit(stream.name, residuals)
    return found, warnings


def _lack_of_fit(name: str, residuals: Floats) -> list[Diagnostic]:
    """Warn if too many residuals are large, or neighbours are alike. Each test errs about once in a thousand fits."""
    count, outside = int(np.isfinite(residuals).sum()), int((np.abs(residuals) > ndtri(LEVELS[-1])).sum())
    products = residuals[1:] * residuals[:-1]
    correlation = np.nansum(products) / np.nansum(residuals**2)
    if outside and bdtrc(outside - 1, count, 0.05) < 1e-3:
        message = f"{outside:,} of the {count:,} values of `{name}` lie outside the model's 95% predictive interval"
        hint = "the intervals are too narrow; allow for more noise, as `negative_binomial` does, or change the model"
    elif correlation > max(0.3, 3.1 / math.sqrt(count)):
        message = f"neighbouring residuals of `{name}` have a correlation of {correlation:.2f}"
        hint = "the model misses a pattern in the data, so the intervals are too narrow; look at the plot"
    else:
        return []
    return [Diagnostic("W909", message, hint=hint)]

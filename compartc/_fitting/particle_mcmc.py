"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), which tunes its own proposals.

The chains run in rounds. After each, the proposals are fitted again to the later draws of all chains, which
changes them less and less.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from compartc._fitting.chains import Chains, convergence
from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.particle_filter import ParticleFilter
from compartc._fitting.priors import Priors
from compartc._fitting.proposals import Proposals
from compartc._fitting.scale import Scale
from compartc._fitting.workers import derived_seed, report_progress
from compartc._model.expression import Floats
from compartc._simulation.threads import spans

_WARM_UP = 100, 100, 100, 150, 150
# Unless the user gives the number of draws, rounds of this length go on until the chains pass these tests.
_ROUND, _MOST_ROUNDS = 500, 10
_ENOUGH_DRAWS, _HIGHEST_RHAT = 400, 1.015
# The sd of a filter's log-likelihood that is about best for the cost (Doucet, Pitt, Deligiannidis and Kohn 2015).
_FILTER_SD = 1.0


class _Round(NamedTuple):
    """`length` iterations from `xs`, whose log densities are `values`, or are yet to be estimated if that is None."""

    filter: ParticleFilter
    scale: Scale
    priors: Priors
    particles: int
    proposals: Proposals
    seed: int
    length: int
    xs: Floats
    values: Floats | None

    def log_densities(self, xs: Floats, first: int, iteration: int) -> Floats:
        sets = self.scale.natural(xs)
        filtered = self.filter.run(sets, first, self.particles, derived_seed(self.seed, iteration))
        values = filtered.log_likelihoods + self.priors.unconstrained_log_density(self.scale, xs)[0]
        return np.where(np.isnan(values), -math.inf, values)


def sample(
    filters: Filters, scale: Scale, priors: Priors, mode: Floats, basis: Floats, chains: int, draws: int | None
) -> tuple[Chains, int]:
    """Return the chains, and the number of particles that they used. `basis` is a root of the covariance at `mode`."""
    generator = np.random.default_rng([filters.seed, 3])
    particles = filters.tuned(scale.natural(mode), _FILTER_SD, 20, share=0.1)
    first = mode + generator.standard_normal((chains, len(mode))) @ basis.T / 4
    planned = _Round(filters.filter, scale, priors, particles, Proposals(mode[None], basis[None]), 0, 0, first, None)
    paths, warm_up = np.empty((chains, 0, len(mode))), sum(_WARM_UP)
    for length in (*_WARM_UP, *([draws] if draws else [_ROUND] * _MOST_ROUNDS)):
        planned = planned._replace(seed=int(generator.integers(2**63)), length=length)
        workers = filters.workers_for(planned.particles * math.ceil(chains / filters.workers.capacity))
        label = "Warming up" if paths.shape[1] < warm_up else "Sampling"
        parts = workers.map(label, _advance, planned, spans(0, chains, math.ceil(chains / workers.capacity)))
        more, values = map(np.concatenate, zip(*parts, strict=True))
        paths = np.concatenate([paths, more], axis=1)
        later = paths[:, paths.shape[1] // 5 :].reshape(-1, len(mode))
        planned = planned._replace(proposals=Proposals.fitted(later, basis), xs=paths[:, -1], values=values)
        if paths.shape[1] == warm_up:
            # The filter may be noisier in other parts of the posterior than at its mode.
            needed = [filters.tuned(scale.natural(x), _FILTER_SD, 21, share=0.1) for x in planned.xs[:4]]
            planned = planned._replace(particles=max(particles, int(np.mean(needed))), values=None)
        elif paths.shape[1] > warm_up:
            checks = [convergence(paths[:, warm_up:, column]) for column in range(len(mode))]
            if all(rhat <= _HIGHEST_RHAT and ess >= _ENOUGH_DRAWS for rhat, ess in checks):
                break
    return Chains(paths[:, warm_up:]), planned.particles


def _advance(planned: _Round, chains: slice) -> tuple[Floats, Floats]:
    """Run some of the chains together. Return their paths, and the log densities at their ends."""
    xs = planned.xs[chains].copy()
    values = planned.log_densities(xs, chains.start, 0) if planned.values is None else planned.values[chains].copy()
    generators = [np.random.default_rng([planned.seed, number]) for number in range(chains.start, chains.stop)]
    paths = np.empty((len(xs), planned.length, xs.shape[1]))
    for iteration in range(planned.length):
        proposed, thresholds = map(np.array, zip(*map(planned.proposals.draw, xs, generators), strict=True))
        densities = planned.log_densities(proposed, chains.start, iteration + 1)
        accepted = densities > values + thresholds
        xs[accepted], values[accepted] = proposed[accepted], densities[accepted]
        paths[:, iteration] = xs
        report_progress((iteration + 1) / planned.length)
    return paths, values

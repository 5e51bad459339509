"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein 2010), which tunes its own proposals.

The chains run in rounds. After each round of the warm-up, the proposals and the number of particles are fitted to
the draws of all chains. Half of the proposals are steps of a random walk, and half are independent draws from a
t distribution.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from compartc._fitting.chains import Chains, convergence
from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.particle_filter import ParticleFilter, derived_seed
from compartc._fitting.priors import Priors
from compartc._fitting.scale import Scale
from compartc._fitting.workers import report_progress
from compartc._model.expression import Floats
from compartc._simulation.threads import spans

_WARM_UP = 100, 150, 250
# Unless the user gives the number of draws, rounds of this length go on until the chains pass these tests.
_ROUND, _MOST_ROUNDS = 500, 10
_ENOUGH_DRAWS, _HIGHEST_RHAT = 400, 1.01
# The sd of a filter's log-likelihood that is about best for the cost (Doucet, Pitt, Deligiannidis and Kohn 2015).
_FILTER_SD = 1.0
_DEGREES_OF_FREEDOM = 4


class _Round(NamedTuple):
    """`length` iterations from `xs`, whose log densities are `values`, or are yet to be estimated if that is None."""

    filter: ParticleFilter
    scale: Scale
    priors: Priors
    particles: int
    centre: Floats
    basis: Floats
    seed: int
    length: int
    xs: Floats
    values: Floats | None

    def log_densities(self, xs: Floats, first: int, iteration: int) -> Floats:
        sets = self.scale.natural(xs)
        filtered = self.filter.run(sets, first, self.particles, derived_seed(self.seed, iteration))
        values = filtered.log_likelihoods + self.priors.log_density(sets)[0] + self.scale.log_jacobian(xs)[0]
        return np.where(np.isnan(values), -math.inf, values)

    def proposal(self, x: Floats, generator: np.random.Generator) -> tuple[Floats, float]:
        """Return a new point, and the threshold that the rise in log density must pass for it to be accepted."""
        step, threshold = self.basis @ generator.standard_normal(len(x)), -generator.exponential()
        if generator.random() < 0.5:
            return x + step * 2.0 / math.sqrt(len(x)), threshold
        moved = self.centre + step * math.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM))
        return moved, threshold + self._log_t_density(moved) - self._log_t_density(x)

    def _log_t_density(self, x: Floats) -> float:
        distance = (np.linalg.solve(self.basis, x - self.centre) ** 2).sum()
        return -(_DEGREES_OF_FREEDOM + len(x)) / 2 * math.log1p(distance / _DEGREES_OF_FREEDOM)


def sample(
    filters: Filters, scale: Scale, priors: Priors, mode: Floats, basis: Floats, chains: int, draws: int | None
) -> tuple[Chains, int]:
    """Return the chains, and the number of particles that they used. `basis` is a root of the covariance at `mode`."""
    generator = np.random.default_rng([filters.seed, 3])
    xs = mode + generator.standard_normal((chains, len(mode))) @ basis.T
    parts = spans(0, chains, math.ceil(chains / filters.workers.capacity))

    def run(label: str, planned: _Round) -> tuple[Floats, Floats]:
        planned = planned._replace(seed=int(generator.integers(2**63)))
        paths, values = map(np.concatenate, zip(*filters.workers.map(label, _advance, planned, parts), strict=True))
        return paths, values

    particles = filters.tuned(scale.natural(mode), _FILTER_SD, 20, share=0.1)
    planned = _Round(filters.filter, scale, priors, particles, mode, basis, 0, 0, xs, None)
    for length in _WARM_UP:
        paths, _ = run("Warming up", planned._replace(length=length))
        pooled = paths[:, length // 4 :].reshape(-1, len(mode))
        # A share of the last covariance keeps the proposal from vanishing if few moves were accepted.
        covariance = 0.85 * np.atleast_2d(np.cov(pooled.T)) + 0.15 * planned.basis @ planned.basis.T
        basis = np.linalg.cholesky(covariance).astype(np.float64)
        planned = planned._replace(centre=pooled.mean(axis=0), basis=basis, xs=paths[:, -1])
    planned = planned._replace(
        particles=max(particles, filters.tuned(scale.natural(planned.centre), _FILTER_SD, 21, 0.1))
    )
    kept = np.empty((chains, 0, len(mode)))
    for _ in range(1 if draws else _MOST_ROUNDS):
        paths, values = run("Sampling", planned._replace(length=draws or _ROUND))
        kept, planned = np.concatenate([kept, paths], axis=1), planned._replace(xs=paths[:, -1], values=values)
        checks = [convergence(kept[..., column]) for column in range(len(mode))]
        if all(rhat <= _HIGHEST_RHAT and ess >= _ENOUGH_DRAWS for rhat, ess in checks):
            break
    return Chains(kept), planned.particles


def _advance(planned: _Round, chains: slice) -> tuple[Floats, Floats]:
    """Run some of the chains together. Return their paths, and the log densities at their ends."""
    xs = planned.xs[chains].copy()
    values = planned.log_densities(xs, chains.start, 0) if planned.values is None else planned.values[chains].copy()
    generators = [np.random.default_rng([planned.seed, number]) for number in range(chains.start, chains.stop)]
    paths = np.empty((len(xs), planned.length, xs.shape[1]))
    for iteration in range(planned.length):
        proposed, thresholds = map(np.array, zip(*map(planned.proposal, xs, generators), strict=True))
        densities = planned.log_densities(proposed, chains.start, iteration + 1)
        accepted = densities > values + thresholds
        xs[accepted], values[accepted] = proposed[accepted], densities[accepted]
        paths[:, iteration] = xs
        report_progress((iteration + 1) / planned.length)
    return paths, values

"""Searches for the maximum of a stochastic model's likelihood or posterior, from several starts."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.iterated_filtering import Climb, IteratedFilter
from compartc._fitting.options import Setup
from compartc._fitting.priors import Priors
from compartc._fitting.response_surface import CLOSE_ENOUGH, noisy_maximum
from compartc._fitting.scale import Scale
from compartc._fitting.search import Curvature, starting_points
from compartc._model.expression import Floats

# Iterated filtering needs enough particles to select among parameters, however well a filter does with fewer.
_PARTICLES = 1000
# The sd of the random walk over the first pass through the data, in the first search and in any later one.
_WALKS = 0.7, 0.2, 0.2
# The sd of one filter's estimate on the response surface.
_SURFACE_SD = 0.3


class StochasticMaximum(NamedTuple):
    """A maximum, the values that the starts reached, and the means of further searches and evaluations."""

    curvature: Curvature
    heights: Floats
    search: IteratedFilter
    filters: Filters
    particles: int


def stochastic_maximum(
    setup: Setup, scale: Scale, priors: Priors | None, first: Floats, starts: int
) -> StochasticMaximum:
    """Run iterated filtering from each start, and refine the best result on a response surface."""
    filters = setup.filters(scale.natural(first))
    particles = setup.particles or _PARTICLES
    filters.require_room(particles)
    # A fault of the model itself must be reported, where the search would take it for a likelihood of 0.
    filters.run(scale.natural(first)[None], min(particles, 100), (9,), strict=True)

    def log_prior(xs: Floats) -> Floats:
        return priors.unconstrained_log_density(scale, xs)[0] if priors else np.zeros(len(xs))

    def evaluate(xs: Floats) -> Floats:
        return filters.run(scale.natural(xs), particles, (11, next(calls))).log_likelihoods + log_prior(xs)

    calls, generator = itertools.count(), np.random.default_rng([setup.seed, 15])

    points = []
    for number, candidates in enumerate(starting_points(first, starts, setup.seed, [])):
        candidates = np.concatenate([candidates[:8], first[None]])
        screened = filters.run(scale.natural(candidates), min(particles, 200), (10, number)).log_likelihoods
        screened = np.where(filters.filter.valid(scale.natural(candidates)), np.maximum(screened, -1e300), -math.inf)
        points.append(candidates[screened.argmax()])
    for attempt, walk in enumerate(_WALKS):
        search = IteratedFilter(
            filters.filter, scale, priors, max(particles, setup.particles or _PARTICLES), setup.seed
        )
        climbs = [Climb(attempt * starts + k, x, np.full(len(x), walk)) for k, x in enumerate(points)]
        swarms = setup.workers.map("Iterated filtering", IteratedFilter.swarm, search, climbs)
        means = np.array([swarm.mean(axis=0) for swarm in swarms])
        ends = [filters.estimate(scale.natural(x), particles, (12, attempt, k)).value for k, x in enumerate(means)]
        best = int(np.nan_to_num(ends + log_prior(means), nan=-math.inf).argmax())
        if attempt == 0:
            heights = np.array(ends)
        if ends[best] == -math.inf:
            filters.checked(scale.natural(means[best]), particles, 13, "under the estimates that come nearest")
        # The default step of tau-leaping depends on the rates, which may now be far from those at the start.
        filters = setup.filters(scale.natural(means[best]))
        particles = filters.tuned(scale.natural(means[best]), _SURFACE_SD, 14, share=0.1)
        curvature = noisy_maximum(evaluate, swarms[best], generator)
        if curvature.gain < CLOSE_ENOUGH:
            break
        points = [curvature.x if filters.filter.valid(scale.natural(curvature.x)[None])[0] else means[best]] * 2
    return StochasticMaximum(curvature, heights, search._replace(filter=filters.filter), filters, particles)

"""Searches for the maximum of a fit of ODEs from several starts, and measures the curvature there."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from compartc._fitting.objective import Objective, Point, maximised, whitening
from compartc._fitting.workers import Workers
from compartc._model.expression import Floats

# Each further start is the best of this many random points, which lie up to this far from the first start.
_CANDIDATES, _SPREAD = 32, 2.5
# A parameter is at an end of its range if a step this long toward that end costs less than `_NO_LOSS`.
_FAR, _NO_LOSS = 10.0, 1e-3
# The step of the differences of the gradient, in standard errors.
_STEP = 0.01


def starting_points(first: Floats, count: int, seed: int, held: list[int]) -> list[Floats]:
    """Return the candidates for each of `count` starts. The first start has only `first`."""
    generator = np.random.default_rng([seed, 0])
    offsets = generator.uniform(-_SPREAD, _SPREAD, (count - 1, _CANDIDATES, len(first)))
    # Some starts stay near the first, because a time or a population is seldom wrong by a large factor.
    offsets *= np.geomspace(1.0, 0.1, count - 1)[:, None, None]
    offsets[..., held] = 0.0
    return [first[None], *(first + offsets)]


def local_maxima(
    objective: Objective, first: Floats, starts: int, seed: int, workers: Workers, held: list[int]
) -> list[Point]:
    """Return the point that the search reaches from each start, with the best first."""
    candidates = starting_points(first, starts, seed, held)
    found = workers.map("Maximising", _search, (objective, held), candidates)
    return sorted(found, key=lambda point: -point.value)


def _search(shared: tuple[Objective, list[int]], candidates: Floats) -> Point:
    objective, held = shared
    first = candidates[objective.values(candidates, finite=True).argmax()]
    return local_maximum(objective, first, np.delete(np.eye(len(first)), held, axis=1), first)


def local_maximum(objective: Objective, first: Floats, subspace: Floats, inside: Floats) -> Point:
    """Climb from `first` along the orthonormal columns of `subspace`.

    Near a bound the scale is so stretched that the gradient vanishes, even where a value further inside is better.
    A parameter that ends far from its value in `inside` is therefore tried at values on the way back.
    """
    evaluate = partial(objective.at, finite=True)
    best = maximised(evaluate, first, subspace)
    for _ in range(3):
        is_far = (np.abs(best.x - inside) > 4) & ((subspace**2).sum(axis=1) > 1 - 1e-9)
        shares = np.linspace(0.1, 1.0, 10)[:, None, None] * np.eye(len(first))[is_far]
        tried = (best.x + shares * (inside - best.x)).reshape(-1, len(first))
        if not len(tried) or (values := objective.values(tried, finite=True)).max() < best.value + 1e-5:
            break
        best = max(best, maximised(evaluate, tried[values.argmax()], subspace), key=lambda point: point.value)
    return best


class Curvature(NamedTuple):
    """The shape of a log-likelihood around `x`.

    Attributes:
        information: The negative Hessian, with zeros for the parameters that are at an end of their range.
        ends: For each parameter, -1 or 1 if it is at the low or the high end of the scale, and otherwise 0.
        gain: How much higher the quadratic approximation has its maximum.
        redundant: A matrix whose columns are directions in which no term of the likelihood changes at all.
    """

    x: Floats
    value: float
    information: Floats
    ends: Floats
    gain: float
    redundant: Floats


def curvature(objective: Objective, point: Point, held: list[int] | None = None) -> Curvature:
    """Return the curvature at a maximum, after finishing the search by Newton's method unless any entry is `held`."""
    size = len(point.x)
    outward = objective.values(np.concatenate([point.x + sign * _FAR * np.eye(size) for sign in (-1, 1)]))
    low, high = outward.reshape(2, size) > point.value - _NO_LOSS
    ends = np.where(objective.scale.is_bounded, high * 1.0 - low, 0.0)
    # A parameter may be so near an end that the step away from it leaves it there too.
    ends = np.where(low & high & point.scores.any(axis=1) & (np.abs(point.x) > _FAR), np.sign(point.x), ends)
    free = np.flatnonzero(ends == 0)
    for _ in range(4):
        information = _information(objective, point, free)
        eigenvalues, vectors = np.linalg.eigh(information)
        along = vectors.T @ point.gradient * (np.abs(eigenvalues) > 1e-2)
        step = along / np.maximum(np.abs(eigenvalues), 1e-2)
        gain = float(step @ along) / 2
        if held or not gain > 1e-9 or (closer := objective.at(point.x + vectors @ step)).value < point.value:
            break
        point = closer
    return Curvature(point.x, point.value, information, ends, gain, _redundant(point, free, objective))


def _information(objective: Objective, point: Point, free: np.ndarray) -> Floats:
    """Return central differences of the exact gradient, along directions in which they are equally accurate."""
    information = np.zeros((len(point.x), len(point.x)))
    if len(free):
        basis = whitening(point.scores[free] @ point.scores[free].T)
        steps = np.zeros((len(free), len(point.x)))
        steps[:, free] = _STEP * basis.T
        around = objective.points(point.x + np.concatenate([steps, -steps]))
        gradients = np.array([p.gradient[free] if math.isfinite(p.value) else point.gradient[free] for p in around])
        whitened = (gradients[len(free) :] - gradients[: len(free)]) @ basis / (2 * _STEP)
        inverse = np.linalg.inv(basis)
        information[np.ix_(free, free)] = inverse.T @ (whitened + whitened.T) @ inverse / 2
    return information


def _redundant(point: Point, free: np.ndarray, objective: Objective) -> Floats:
    """Return the directions that are orthogonal to the score of every term.

    Unlike the Hessian, this shows a structural lack of identifiability even slightly off the maximum. The scores
    are taken a little way off it, because at a maximum they sum to 0 and so lose one dimension.
    """
    if not len(free):
        return np.zeros((len(point.x), 0))
    nearby = objective.at(point.x + 1e-3 * np.cos(np.arange(len(point.x))) * np.isin(np.arange(len(point.x)), free))
    scores = (nearby if math.isfinite(nearby.value) else point).scores[free]
    lengths = np.linalg.norm(scores, axis=1)
    lengths[lengths < 1e-9] = 1.0
    eigenvalues, vectors = np.linalg.eigh((scores / lengths[:, None]) @ (scores / lengths[:, None]).T)
    directions = np.zeros((len(point.x), int((eigenvalues < 1e-12).sum())))
    directions[free] = vectors[:, eigenvalues < 1e-12] / lengths[:, None]
    return np.asarray(directions / np.linalg.norm(directions, axis=0))

"""Finds the maximum and the curvature of a noisy log-likelihood, by fitting a quadratic to filters around it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from compartc._fitting.search import Curvature
from compartc._model.expression import Floats

_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 10
# The sd of the design in any direction is at most this, on the unconstrained scale.
_WIDEST = 1.0
# The search has converged if the quadratic rises by less than this beyond the centre of the design.
CLOSE_ENOUGH = 0.25


def quadratic_maximum(evaluate: Callable[[Floats, int], Floats], swarm: Floats, seed: int) -> Curvature:
    """Return the maximum near `swarm`. `evaluate(xs, round)` estimates the log-likelihood at each row of `xs`.

    Each round draws points from the normal distribution that the last quadratic implies, so the design comes to
    span about the region that the data allow.
    """
    centre, size = swarm.mean(axis=0), swarm.shape[1]
    basis = np.diag(np.clip(swarm.std(axis=0), 1e-3, _WIDEST))
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    count, generator = 2 * max(16, len(pairs) + size + 1), np.random.default_rng(seed)
    xs, values = np.empty((0, size)), np.empty(0)
    information, gain, value = np.zeros((size, size)), math.inf, -math.inf
    for number in range(_MOST_ROUNDS):
        offsets = generator.standard_normal((count // 2, size)) @ basis.T
        drawn = centre + np.concatenate([offsets, -offsets])
        xs, values = np.concatenate([xs, drawn]), np.concatenate([values, evaluate(drawn, number)])
        inverse = np.linalg.inv(basis)
        z = (xs - centre) @ inverse.T
        near = np.isfinite(values) & ((z**2).sum(axis=1) < size + 4 * math.sqrt(2 * size) + 2)
        if near.sum() < count * 0.75:
            basis = basis / 3
            continue
        design = np.column_stack([np.ones(len(z)), z, *(z[:, i] * z[:, j] for i, j in pairs)])[near]
        # Far below the maximum a filter is noisier, and the surface is not quadratic.
        weights = 1 / (1 + np.maximum(np.quantile(values[near], 0.9) - values[near], 0) / (2 * size))
        coefficients = np.linalg.lstsq(design * weights[:, None], values[near] * weights)[0]
        curvature = np.zeros((size, size))
        curvature[tuple(zip(*pairs, strict=True))] = -coefficients[1 + size :]
        eigenvalues, vectors = np.linalg.eigh(curvature + curvature.T)
        information = inverse.T @ (vectors * np.maximum(eigenvalues, 0.0)) @ vectors.T @ inverse
        along = vectors.T @ coefficients[1 : 1 + size]
        # The step stays inside the design, and the design at most doubles in a round.
        step = np.clip(along / np.maximum(eigenvalues, 0.5), -1.5, 1.5)
        gain = float(along @ step - eigenvalues @ step**2 / 2)
        centre, value = centre + basis @ vectors @ step, float(coefficients[0] + gain)
        left, lengths, _ = np.linalg.svd(basis @ vectors / np.sqrt(np.maximum(eigenvalues, 0.25)))
        basis, is_settled = left * np.minimum(lengths, _WIDEST), eigenvalues.max() < 3
        if (
            number + 1 >= _FEWEST_ROUNDS
            and gain < CLOSE_ENOUGH
            and is_settled
            and (eigenvalues.min() > 0.4 or lengths[0] > _WIDEST)
        ):
            break
    return Curvature(centre, value, information, np.zeros(size), gain, np.zeros((size, 0)))

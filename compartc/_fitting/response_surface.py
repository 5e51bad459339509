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
# A ridge is followed until it has fallen this far, or for this distance, or until it is clearly higher than the peak.
_ENOUGH_DROP, _LONGEST_RIDGE, _CLEARLY_HIGHER = 1.5, 2.5, 1.0


# Estimates the log-likelihood at each row of a matrix. Each call uses new random numbers.
Noisy = Callable[[Floats], Floats]


def noisy_maximum(evaluate: Noisy, swarm: Floats, generator: np.random.Generator) -> Curvature:
    """Return the maximum near the points `swarm`, and the curvature there.

    A quadratic takes a flat ridge that bends for a peak. The curvature in the widest direction is therefore
    measured again, from the likelihood's maximum across that direction at some distance along it.
    """
    spread = np.diag(np.clip(swarm.std(axis=0), 1e-3, _WIDEST))
    peak = _quadratic_maximum(evaluate, swarm.mean(axis=0), spread, generator, _FEWEST_ROUNDS)
    if len(peak.x) == 1 or not math.isfinite(peak.gain):
        return peak
    eigenvalues, vectors = np.linalg.eigh(peak.information)
    sds = 1 / np.sqrt(np.maximum(eigenvalues, _WIDEST**-2))
    across = vectors[:, 1:] * sds[1:]
    for sign in -1, 1:
        x, distance, step = peak.x, 0.0, 2.5 * sds[0]
        while True:
            origin, distance = x + sign * step * vectors[:, 0], distance + step
            top = _quadratic_maximum(
                lambda zs, origin=origin: evaluate(origin + zs @ across.T),  # type: ignore[misc]
                np.zeros(len(x) - 1), np.eye(len(x) - 1), generator, 2, widest=4.0,
            )  # fmt: skip
            x, drop = origin + across @ top.x, peak.value - top.value
            if drop < -_CLEARLY_HIGHER:
                return peak._replace(x=x, value=top.value, gain=-drop)
            if not drop < _ENOUGH_DROP or distance > _LONGEST_RIDGE:
                break
            step = min(distance, 1.0)
        eigenvalues[0] = min(eigenvalues[0], max(2 * drop / distance**2, 0.0))
    return peak._replace(information=(vectors * eigenvalues) @ vectors.T)


def _quadratic_maximum(
    evaluate: Noisy, centre: Floats, basis: Floats, generator: np.random.Generator, rounds: int, widest: float = _WIDEST
) -> Curvature:
    """Fit quadratics in at least this many `rounds`, beginning with points `centre + basis z` for normal z.

    Each round draws points from the normal distribution that the last quadratic implies, so the design comes to
    span about the region that the data allow.
    """
    size = len(centre)
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    count = 2 * max(4 * rounds, len(pairs) + size + 1)
    xs, values = np.empty((0, size)), np.empty(0)
    information, gain, value = np.zeros((size, size)), math.inf, -math.inf
    for number in range(_MOST_ROUNDS):
        offsets = generator.standard_normal((count // 2, size)) @ basis.T
        drawn = centre + np.concatenate([offsets, -offsets])
        xs, values = np.concatenate([xs, drawn]), np.concatenate([values, evaluate(drawn)])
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
        basis = left * np.minimum(lengths, widest)
        is_settled = eigenvalues.max() < 3 and (eigenvalues.min() > 0.4 or lengths[0] > widest)
        if number + 1 >= rounds and gain < CLOSE_ENOUGH and is_settled:
            break
    return Curvature(centre, value, information, np.zeros(size), gain, np.zeros((size, 0)))

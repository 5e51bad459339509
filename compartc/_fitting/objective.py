"""The function that a fit of ODEs maximises or samples, on the unconstrained scale, and its local maxima."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from compartc._fitting.ode_likelihood import OdeLikelihood
from compartc._fitting.priors import Priors
from compartc._fitting.scale import Scale
from compartc._model.expression import Floats

# A count of y has a log density above this times -(1 + y) for any mean that a float can hold.
_IMPOSSIBLE = 1000.0
# A search stops when a round of it gains less than this in log-likelihood.
_GAIN = 1e-6
_ROUNDS, _ITERATIONS = 40, 40


class Point(NamedTuple):
    """The objective at `x`. `scores` is an array (parameters, terms) of the gradients of the likelihood's terms."""

    x: Floats
    value: float
    gradient: Floats
    scores: Floats


class Objective(NamedTuple):
    """The log-likelihood, or with `priors` the log posterior density of `x`."""

    likelihood: OdeLikelihood
    scale: Scale
    priors: Priors | None = None

    def values(self, xs: Floats, finite: bool = False) -> Floats:
        """Return the objective at each row of `xs`, or minus infinity where it is not defined.

        With `finite`, an impossible value in the data counts as very unlikely, so that a search can leave such a
        region by the gradient of the others.
        """
        sets = self.scale.natural(xs)
        values = self._summed(self.likelihood.terms(sets).values, finite)
        if self.priors:
            values += self.priors.unconstrained_log_density(self.scale, xs)[0]
        return np.where(np.isnan(values), -math.inf, values)

    def points(self, xs: Floats, finite: bool = False) -> list[Point]:
        """Return the objective with its derivatives at each row of `xs`. `finite` is as in `values`."""
        sets, slopes = self.scale.natural(xs), self.scale.slopes(xs)
        terms, scores = self.likelihood.terms(sets, slopes)
        values = self._summed(terms, finite)
        scores = np.where(np.isfinite(terms)[:, None], scores, 0.0)
        with np.errstate(invalid="ignore", over="ignore"):
            gradients = scores.sum(axis=2)
            if self.priors:
                densities, by_x = self.priors.unconstrained_log_density(self.scale, xs)
                values, gradients = values + densities, gradients + by_x
        values[np.isnan(values) | ~(np.abs(gradients) < 1e100).all(axis=1)] = -math.inf
        return list(map(Point, xs, values.tolist(), gradients, scores))

    def at(self, x: Floats, finite: bool = False) -> Point:
        return self.points(x[None], finite)[0]

    def _summed(self, terms: Floats, finite: bool) -> Floats:
        if finite:
            terms = np.where(np.isneginf(terms), -_IMPOSSIBLE * (1 + np.abs(self.likelihood.data)), terms)
        total: Floats = terms.sum(axis=1)
        return total


def whitening(information: Floats) -> Floats:
    """Return a matrix W for which Wᵀ `information` W is the identity, except that no column is longer than 1."""
    eigenvalues, vectors = np.linalg.eigh(information)
    matrix: Floats = vectors / np.sqrt(np.maximum(eigenvalues, 0.0) + 1.0)
    return matrix


def maximised(evaluate: Callable[[Floats], Point], x: Floats, subspace: Floats) -> Point:
    """Climb from `x` to a local maximum, moving only along the orthonormal columns of `subspace`.

    It runs L-BFGS in rounds. Each round has new coordinates, in which the outer product of the scores is the
    identity. That product is about the information near a maximum, so a long narrow ridge costs few steps.
    """
    best, size = evaluate(x), subspace.shape[1]
    for _ in range(_ROUNDS if math.isfinite(best.value) and size else 0):
        first, scores = best, subspace.T @ best.scores
        # Far from a maximum the residuals are large, and the product overstates the curvature by their mean square.
        misfit = max(1.0, -first.value / (5 * scores.shape[1]))
        information = scores @ scores.T / misfit
        # There it is also a poor guide to the directions in which the data say little, so those are damped.
        damping = (1 - 1 / misfit) * 0.01 * np.trace(information) / size
        best = _climbed(evaluate, first, subspace @ whitening(information + damping * np.eye(size)))
        if best.value - first.value < _GAIN:
            break
    return best


def _climbed(evaluate: Callable[[Floats], Point], first: Point, basis: Floats) -> Point:
    """Return the best point that one run of L-BFGS finds, moving from `first` along the columns of `basis`."""
    best = first

    def negated(z: Floats) -> tuple[float, Floats]:
        nonlocal best
        point = evaluate(first.x + basis @ z) if z.any() else first
        best = point if point.value > best.value else best
        # SciPy's line search gives up at an infinity, and backs away too far from a huge number.
        if not point.value > (floor := first.value - 10 * abs(first.value) - 1e3):
            return -floor, np.zeros(len(z))
        return -point.value, -point.gradient @ basis

    options = {"maxiter": _ITERATIONS, "maxcor": 30, "gtol": 1e-4, "ftol": 1e-11, "maxls": 12}
    minimize(negated, np.zeros(basis.shape[1]), jac=True, method="L-BFGS-B", options=options)
    return best

"""The proposals of a Metropolis-Hastings chain, fitted to earlier draws."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from compartc._model.expression import Floats

_DEGREES_OF_FREEDOM = 4
_MOST_COMPONENTS = 8


class Proposals(NamedTuple):
    """A mixture of t distributions with equal weights. `roots` are the roots of their covariances.

    The components lie in a row along the longest axis of the draws, so that they can follow a ridge that bends.
    """

    centres: Floats
    roots: Floats

    @classmethod
    def fitted(cls, xs: Floats, fallback: Floats) -> Proposals:
        """Fit a mixture to the rows of `xs`. `fallback` is the root of a covariance for where they are too few."""
        size = xs.shape[1]
        count = int(np.clip(len(np.unique(xs, axis=0)) // (15 * size), 1, _MOST_COMPONENTS))
        along = xs @ np.linalg.eigh(np.atleast_2d(np.cov(xs.T)))[1][:, -1]
        ordered = xs[np.argsort(along, kind="stable")]
        # Each component covers two of `count + 1` slices, so that neighbours overlap.
        slices = np.array_split(ordered, count + 1)
        parts = [np.concatenate(pair) for pair in itertools.pairwise(slices)]
        covariances = [np.atleast_2d(np.cov(part.T)) + 0.01 * fallback @ fallback.T for part in parts]
        return cls(np.array([part.mean(axis=0) for part in parts]), np.linalg.cholesky(covariances).astype(np.float64))

    def draw(self, x: Floats, generator: np.random.Generator) -> tuple[Floats, float]:
        """Return a new point, and the threshold that the rise in log density must pass for it to be accepted.

        It is either an independent draw from the mixture, or a symmetric step in the shape of one component.
        """
        component = generator.integers(len(self.centres))
        step, threshold = self.roots[component] @ generator.standard_normal(len(x)), -generator.exponential()
        if generator.random() < 0.4:
            return x + step * generator.uniform(0.3, 2.5) / math.sqrt(len(x)), threshold
        spread = math.sqrt(_DEGREES_OF_FREEDOM / generator.chisquare(_DEGREES_OF_FREEDOM))
        moved = self.centres[component] + step * spread
        return moved, threshold + self._log_density(moved) - self._log_density(x)

    def _log_density(self, x: Floats) -> float:
        distances = (np.linalg.solve(self.roots, (x - self.centres)[..., None]) ** 2).sum(axis=(1, 2))
        logs = -(_DEGREES_OF_FREEDOM + len(x)) / 2 * np.log1p(distances / _DEGREES_OF_FREEDOM)
        return float(np.logaddexp.reduce(logs - np.linalg.slogdet(self.roots)[1]))

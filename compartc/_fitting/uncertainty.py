"""The normal approximation around a maximum, and what it shows of the parameters that the data cannot determine."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartc._base.errors import Diagnostic, listing
from compartc._fitting.scale import Scale
from compartc._fitting.search import Curvature
from compartc._model.expression import Floats

# The 97.5% point of the standard normal distribution.
Z = 1.959963984540054
# A parameter is poorly determined if its sd on the unconstrained scale is above the first of these. It is
# confounded if its variance is also this many times what it would be if the other parameters were known.
_POOR, _INFLATION = 0.4, 20.0
_CONFOUNDED_HINT = "fix one of them, estimate a combination such as their product, or add data of another kind"


class NormalApproximation:
    """The covariance of the estimates on the unconstrained scale, without the directions in which it is infinite.

    The likelihood counts as flat in a direction whose sd would be above `widest`.
    """

    def __init__(self, curvature: Curvature, scale: Scale, widest: float) -> None:
        self.curvature, self._units = curvature, scale.relative_units(curvature.x)
        free = np.flatnonzero(curvature.ends == 0)
        units = self._units[free]
        eigenvalues, found = np.linalg.eigh(curvature.information[np.ix_(free, free)] * np.outer(units, units))
        vectors = np.zeros((len(curvature.x), len(free)))
        vectors[free] = found * units[:, None]
        is_flat = eigenvalues < widest**-2
        is_flat[np.argsort(np.abs(eigenvalues))[: curvature.redundant.shape[1]]] = True
        self.is_maximum = bool((eigenvalues[curvature.redundant.shape[1] :] > -0.1).all())
        self.root: Floats = vectors[:, ~is_flat] / np.sqrt(eigenvalues[~is_flat])
        self._flat = vectors[:, is_flat]

    def sd(self, gradient: Floats) -> float:
        """Return the sd of a quantity with this gradient, or NaN if it changes along a flat direction."""
        if np.linalg.norm(gradient @ self._flat) > 0.02 * np.linalg.norm(gradient * self._units):
            return math.nan
        return float(np.linalg.norm(gradient @ self.root))

    def sds(self) -> Floats:
        """Return the sd of each parameter, which is NaN too for one at an end of its range."""
        sds = [self.sd(unit) for unit in np.eye(len(self._units))]
        return np.where(self.curvature.ends == 0, sds, math.nan)

    @property
    def is_flat(self) -> bool:
        return bool(self._flat.size)

    def warnings(self, names: Sequence[str]) -> list[Diagnostic]:
        """Name the parameters that the data do not determine, in groups that trade off against each other."""
        flat = self._flat / self._units[:, None]
        found = [
            undetermined([names[k] for k in group], "the likelihood is flat along a combination of them")
            for group in linked_groups(np.abs(flat @ flat.T) > 0.02**2)
        ]
        return found or confounded(self.root @ self.root.T, self._units, names)


def undetermined(names: Sequence[str], reason: str) -> Diagnostic:
    """Return the warning that the data cannot determine one parameter, or tell several apart for this `reason`."""
    if len(names) == 1:
        return Diagnostic("W906", f"the data say next to nothing about `{names[0]}`", hint="give it a fixed value")
    return Diagnostic("W906", f"the data cannot tell {listing(names)} apart: {reason}", hint=_CONFOUNDED_HINT)


def confounded(covariance: Floats, units: Floats, names: Sequence[str]) -> list[Diagnostic]:
    """Warn of parameters that are poorly determined only because they trade off against others."""
    kept = np.flatnonzero(np.diag(covariance) > 0)
    sds = np.sqrt(np.diag(covariance)[kept])
    correlation = covariance[np.ix_(kept, kept)] / np.outer(sds, sds)
    inflation = np.diag(np.linalg.pinv(correlation))
    is_inflated, is_poor = inflation > _INFLATION / 4, (sds > _POOR * units[kept]) & (inflation > _INFLATION)
    found = []
    for group in linked_groups((np.abs(correlation) > 0.5) & np.outer(is_inflated, is_inflated)):
        if len(group) > 1 and is_poor[group].any():
            strongest = max(correlation[np.ix_(group, group)][np.triu_indices(len(group), 1)], key=abs)
            reason = f"their estimates trade off, and the strongest correlation is {strongest:.3f}"
            found.append(undetermined([names[k] for k in kept[group]], reason))
    return found


def linked_groups(links: np.ndarray) -> list[list[int]]:
    """Return the connected components of a graph, leaving out the nodes that have no link, even to themselves."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(links, directed=False)[1] if links.any() else np.empty(0)
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [group for group in groups if links[group].any()]

"""Defines the estimated parameters as one vector, and its transformation to a scale without bounds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._model.values import parameter_values


@dataclass(frozen=True, eq=False)
class Space:
    """The estimated parameters, with one entry for each scalar or element of a family.

    A vector `x` holds values on the natural scale, and `z` on the unbounded scale. That is the logit for two
    bounds, the logarithm of the distance from a single bound, and `x / scale` for none. Every method also takes
    arrays with leading axes.

    Attributes:
        names: The name of each entry, such as `beta` or `b[child]`.
        families: The parameter that each entry belongs to.
        offsets: The position of each entry in its family, with the last index fastest.
        lower: The lower bounds, which may be minus infinity.
        upper: The upper bounds, which may be infinity.
        start: The values from which a search begins. They lie strictly between the bounds.
    """

    names: tuple[str, ...]
    families: tuple[str, ...]
    offsets: tuple[int, ...]
    lower: Floats
    upper: Floats
    start: Floats

    def __len__(self) -> int:
        return len(self.names)

    def to_natural(self, z: Floats) -> Floats:
        both, above, below = self._kinds
        with np.errstate(all="ignore"):
            # Measuring from the nearer bound keeps the precision of a value that is close to it.
            gap = (self.upper - self.lower) / (1 + np.exp(np.abs(z)))
            between, grown = np.where(z < 0, self.lower + gap, self.upper - gap), np.exp(z)
            single = np.where(above, self.lower + grown, np.where(below, self.upper - grown, z * self._scale))
        return np.where(both, between, single)

    def to_unbounded(self, x: Floats) -> Floats:
        both, above, below = self._kinds
        with np.errstate(all="ignore"):
            low, high = np.log(x - self.lower), np.log(self.upper - x)
            return np.where(both, low - high, np.where(above, low, np.where(below, high, x / self._scale)))

    def derivative(self, z: Floats) -> Floats:
        """Return dx/dz for each entry. A gradient in `x` times this is the gradient in `z`."""
        with np.errstate(over="ignore"):
            return np.where(self._kinds[2], -1.0, 1.0) * np.exp(self._log_derivative(z))

    def log_jacobian(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the log of the determinant of dx/dz, which a density in `z` adds, and its gradient in `z`."""
        both, above, below = self._kinds
        return self._log_derivative(z).sum(axis=-1), np.where(both, -np.tanh(z / 2), 1.0 * (above | below))

    def within(self, lower: Floats, upper: Floats) -> Space:
        """Return the space with bounds that are no wider than these, such as the support of the priors."""
        lower, upper = np.maximum(self.lower, lower), np.minimum(self.upper, upper)
        return replace(self, lower=lower, upper=upper, start=interior(self.start, lower, upper))

    def take(self, positions: Sequence[int]) -> Space:
        """Return the space of some of the entries."""
        names, families = tuple(self.names[i] for i in positions), tuple(self.families[i] for i in positions)
        at = np.array(positions, np.intp)
        return Space(
            names, families, tuple(self.offsets[i] for i in positions), self.lower[at], self.upper[at], self.start[at]
        )

    def values(self, system: System, x: Floats) -> dict[str, Floats]:
        """Return every parameter's value at `x`, as `parameter_values` does. `x` may have a leading axis of runs.

        Raises:
            SpecError: A parameter whose formula reads an estimated one has left its range.
        """
        given: dict[str, Floats] = {}
        for parameter in system.parameters:
            if parameter.name not in self._entries:
                continue
            positions, offsets = self._entries[parameter.name]
            shape, size = (*x.shape[:-1], *system.shape(parameter.domain)), system.size(parameter.domain)
            if len(positions) == size:
                flat = np.empty((*x.shape[:-1], size))
            else:
                # The other elements may follow parameters that are estimated too.
                rest = parameter_values(system, given, [])[parameter.name]
                flat = np.broadcast_to(rest, shape).reshape((*x.shape[:-1], size)).copy()
            flat[..., offsets] = x[..., positions]
            given[parameter.name] = flat.reshape(shape)
        return parameter_values(system, given)

    @cached_property
    def _entries(self) -> dict[str, tuple[NDArray[np.intp], NDArray[np.intp]]]:
        """For each family, the positions of its entries in the vector, and their offsets in the family."""
        families, offsets = np.array(self.families), np.array(self.offsets, np.intp)
        return {name: (np.flatnonzero(families == name), offsets[families == name]) for name in set(self.families)}

    @cached_property
    def _kinds(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_], NDArray[np.bool_]]:
        """Which entries have both bounds, only a lower one, and only an upper one."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return low & high, low & ~high, high & ~low

    @cached_property
    def _scale(self) -> Floats:
        return np.where(self.start == 0, 1.0, np.abs(self.start))

    def _log_derivative(self, z: Floats) -> Floats:
        both, above, below = self._kinds
        between = np.log(self.upper - self.lower) - np.logaddexp(0, z) - np.logaddexp(0, -z)
        return np.where(both, between, np.where(above | below, z, np.log(self._scale)))


def interior(x: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return `x` with each value that is NaN, on a bound or beyond it replaced by one inside the bounds."""
    width = np.where(np.isfinite(upper - lower), upper - lower, 1.0)
    with np.errstate(invalid="ignore"):
        middle = np.where(np.isfinite(upper - lower), lower + width / 2, np.clip(0.0, lower + 1, upper - 1))
        moved = np.where(x <= lower, lower + 0.05 * width, np.where(x >= upper, upper - 0.05 * width, x))
    return np.where(np.isnan(x), middle, moved)

"""The scale on which parameters are searched and sampled, on which every real number is within their ranges."""

from __future__ import annotations

import numpy as np
from scipy.special import expit, log_expit, logit

from compartc._model.expression import Floats

# Beyond this, a logit would put a parameter on its bound, in floating point.
_LARGEST_LOGIT = 34.0
_LARGEST_LOG = 200.0


class Scale:
    """A logarithm of the distance to a single bound, a logit between two, and else a multiple of the start.

    Methods take and return arrays whose last axis is that of the parameters. `x` is on this scale.
    """

    def __init__(self, lower: Floats, upper: Floats, start: Floats) -> None:
        self.lower, self.upper = lower, upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._logit, self._log = has_lower & has_upper, has_lower ^ has_upper
        self.is_bounded = has_lower | has_upper
        self._origin = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        linear = np.where(np.isfinite(start) & (start != 0), np.abs(start), 1.0)
        self._unit = np.where(self._logit, upper - lower, np.where(has_lower, 1.0, np.where(has_upper, -1.0, linear)))
        self._limit = np.where(self._logit, _LARGEST_LOGIT, np.where(self._log, _LARGEST_LOG, np.inf))

    def _within_limits(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, -self._limit), self._limit)

    def natural(self, x: Floats) -> Floats:
        """Return the values of the parameters."""
        x = self._within_limits(x)
        shape = np.where(self._logit, expit(x), np.where(self._log, np.exp(x * self._log), x))
        values: Floats = self._origin + self._unit * shape
        return values

    def with_ends(self, x: Floats) -> Floats:
        """Do as `natural` does, except that an infinite `x` gives the very end of the range."""
        end = np.where(x * self._unit > 0, self.upper, self.lower)
        return np.where(np.isinf(x), end, self.natural(np.where(np.isinf(x), 0.0, x)))

    def of(self, column: int) -> Scale:
        """Return the scale of one parameter, which applies to each element of an array."""
        return Scale(*(array[column : column + 1] for array in (self.lower, self.upper, self._unit)))

    def relative_units(self, x: Floats) -> Floats:
        """Return for each parameter a change in `x` that is large. A parameter without bounds has no such size."""
        return np.where(self.is_bounded, 1.0, 100 * np.maximum(np.abs(x), 1.0))

    def slopes(self, x: Floats) -> Floats:
        """Return the derivative of each parameter's value by its own `x`."""
        x = self._within_limits(x)
        slopes: Floats = self._unit * np.where(self._logit, expit(x) * expit(-x), np.exp(x * self._log))
        return slopes

    def log_jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        """Return what a log density gains on this scale, up to a constant, and the gradient of that."""
        terms = np.where(self._logit, log_expit(x) + log_expit(-x), x * self._log)
        return terms.sum(axis=-1), np.where(self._logit, 1 - 2 * expit(x), self._log)

    def unconstrained(self, values: Floats) -> Floats:
        """Return the `x` of these values. One that is on or beyond a bound is moved a little inside."""
        shape = (values - self._origin) / self._unit
        inside = np.where(shape <= 0, 0.01, np.where(self._logit & (shape >= 1), 0.99, shape))
        with np.errstate(invalid="ignore"):
            return self._within_limits(np.where(self._logit, logit(inside), np.where(self._log, np.log(inside), shape)))

"""Profile-likelihood intervals: the values of a quantity that the data allow when all else is estimated again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.iterated_filtering import Climb, IteratedFilter
from compartc._fitting.objective import Objective, Point
from compartc._fitting.search import local_maximum
from compartc._fitting.uncertainty import Z
from compartc._fitting.workers import Workers
from compartc._model.expression import Floats

# A quantity's value on an unconstrained scale, and its gradient, at a point.
Quantity = Callable[[Floats], tuple[float, Floats]]

# A profile that has not fallen far enough at this distance, on a logarithmic scale, never does.
_FARTHEST = 30.0
# The square roots of the deviance at which points are computed on the way, for the plot.
_ON_THE_WAY = (0.7, 1.4)
# The offsets of a stochastic profile's points, in standard errors.
_OFFSETS = np.linspace(-3.5, 3.5, 15)


@dataclass(frozen=True)
class Coordinate:
    """One of the estimated parameters, as a `Quantity`."""

    column: int

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        return float(x[self.column]), np.eye(len(x))[self.column]


class Profile(NamedTuple):
    """The points of a profile, in order, and the ends of its interval, all on the unconstrained scale.

    An end is infinite if the profile never falls far enough, and NaN if it could not be found.
    """

    values: Floats
    log_likelihoods: Floats
    ends: tuple[float, float]
    # The point with the highest likelihood, which may be higher than the maximum that was given.
    best: Point | None = None


class _Peak(NamedTuple):
    """A maximum, with a root of its covariance, and a point that is well inside every parameter's range."""

    objective: Objective
    point: Point
    root: Floats
    inside: Floats


def profiles(
    objective: Objective, point: Point, root: Floats, inside: Floats, quantities: list[Quantity], workers: Workers
) -> list[Profile]:
    """Return the profile of each quantity, for a model's ODEs."""
    sides = [(quantity, sign) for quantity in quantities for sign in (-1, 1)]
    traced = workers.map("Profiling", _side, _Peak(objective, point, root, inside), sides)
    found = []
    for quantity, (below, low), (above, high) in zip(quantities, traced[::2], traced[1::2], strict=True):
        points = sorted([(quantity(point.x)[0], point), *below, *above], key=lambda pair: pair[0])
        values, heights = np.array([(value, each.value) for value, each in points]).T
        found.append(Profile(values, heights, (low, high), points[int(heights.argmax())][1]))
    return found


def _side(peak: _Peak, side: tuple[Quantity, int]) -> tuple[list[tuple[float, Point]], float]:
    """Follow a profile in one direction, and return its points and the value at which it has fallen far enough.

    This is Newton's method on the square root of the deviance, which is about linear, kept inside a bracket.
    """
    quantity, sign = side
    centre, gradient = quantity(peak.point.x)
    sd = float(np.linalg.norm(gradient @ peak.root))
    levels, points = [*_ON_THE_WAY, Z], list[tuple[float, Point]]()
    inner, near, far = peak.point, 0.0, math.inf
    distance = levels[0] * (min(sd, 1.0) if sd > 1e-9 else 1.0)
    for _ in range(60):
        point, slope = _constrained(peak, quantity, inner.x, centre + sign * distance)
        root = math.sqrt(2 * max(peak.point.value - point.value, 0.0))
        points += [(centre + sign * distance, point)] * (root < 2 * Z)
        if abs(root - Z) < 1e-5 or far - near < 1e-7 * distance:
            return points, centre + sign * distance
        if root < Z:
            inner, near = point, distance
        else:
            far = distance
        if near > _FARTHEST:
            return points, sign * math.inf
        levels = [level for level in levels if level > root + 0.3 or level == Z]
        newton = distance + (levels[0] - root) * root / (-sign * slope) if sign * slope < 0 else math.inf
        distance = newton if near < newton < min(far, 3 * distance) else min((near + far) / 2, 3 * distance)
    return points, math.nan


def _constrained(peak: _Peak, quantity: Quantity, x: Floats, target: float) -> tuple[Point, float]:
    """Maximise the likelihood from `x` where the quantity equals `target`. Return the profile's slope there too.

    A quantity that is not linear is linearised again until that changes nothing.
    """
    value, gradient = quantity(x)
    point = Point(x, -math.inf, np.zeros(len(x)), np.zeros((len(x), 0)))
    for _ in range(20):
        if not (np.isfinite(gradient).all() and gradient.any()):
            return point._replace(value=-math.inf), 0.0
        # The other parameters move as their covariance suggests, unless that is worse than not moving them.
        direction = peak.root @ (gradient @ peak.root) + 1e-9 * gradient
        tried = np.array([x + d * (target - value) / (d @ gradient) for d in (direction, gradient)])
        first = tried[peak.objective.values(tried, finite=True).argmax()]
        point = local_maximum(peak.objective, first, null_space(gradient[None]), peak.inside)
        x, previous, (value, gradient) = point.x, gradient, quantity(point.x)
        if abs(value - target) < 1e-7 and np.allclose(gradient, previous, atol=1e-3):
            break
    return point, float(point.gradient @ gradient / (gradient @ gradient)) if gradient.any() else 0.0


def noisy_profiles(
    search: IteratedFilter, filters: Filters, particles: int, x: Floats, root: Floats, sds: Floats
) -> list[Profile]:
    """Return the profile of each parameter of a stochastic model, by iterated filtering at a row of its values."""
    sds = np.where(np.isnan(sds), 1.0, sds)
    climbs: list[Climb] = []
    for column, unit in enumerate(np.eye(len(x))):
        direction = root @ root[column] + 1e-9 * unit
        for offset in _OFFSETS * sds[column]:
            walk = np.clip(sds, 0.05, 0.3) * (1 - unit)
            climbs.append(Climb(1000 + len(climbs), x + direction * offset / direction[column], walk))
    swarms = filters.workers.map("Profiling", IteratedFilter.swarm, search, climbs) if len(x) > 1 else []
    xs = np.array([swarm.mean(axis=0) for swarm in swarms] or [climb.x for climb in climbs])
    heights = [filters.estimate(search.scale.natural(each), particles, (30, k)).value for k, each in enumerate(xs)]
    rows = np.reshape(heights, (len(x), -1))
    return [_smoothed(x[column] + _OFFSETS * sds[column], rows[column]) for column in range(len(x))]


def _smoothed(values: Floats, heights: Floats) -> Profile:
    """Smooth a noisy profile by local quadratics, and widen its interval for the Monte Carlo error of its maximum.

    This is the method of Ionides, Bretó, Park, Smith and King (2017).
    """
    if np.isfinite(heights).sum() < len(values) / 2:
        return Profile(values, heights, (math.nan, math.nan))
    # Far below the maximum, a search or a filter may have failed, and the exact height does not matter.
    falls, spacing = np.minimum(heights.max() - heights, 20.0), values[1] - values[0]

    def local(centre: float, width: float) -> tuple[Floats, Floats]:
        offsets = (values - centre) / spacing
        weights = np.exp(-((offsets / width) ** 2) / 4) / np.sqrt(1 + falls)
        return np.polyfit(offsets, falls, 2, w=weights, cov=True)

    grid = np.linspace(values[0], values[-1], 561)
    smooth = np.array([local(centre, 0.9)[0][2] for centre in grid])
    (a, b, _), covariance = local(grid[smooth.argmin()], 2.0)
    slopes = np.array([b / (2 * a * a), -1 / (2 * a), 0.0])
    is_inside = smooth < smooth.min() + Z**2 * (0.5 + np.clip(a * slopes @ covariance @ slopes, 0.0, 0.5))
    low, high = grid[is_inside][[0, -1]]
    return Profile(values, heights, (math.nan if is_inside[0] else low, math.nan if is_inside[-1] else high))

"""Finds the maximum of each of many smooth paths, between the rows at which they are known.

Each local maximum that could be the highest is interpolated with polynomials of two degrees. Where they disagree,
as at a sharp peak or an event, the path is sampled again on a finer grid around it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from compartc._model.expression import Floats
from compartc._model.points import Ints

# The most local maxima that are examined in one run.
_CANDIDATES = 8
# How often a maximum may be sampled again, and the number of times in each finer window.
_REFINEMENTS = 7
_WINDOW = 33
# This many windows share one grid, and so one call of the solver.
_GROUP = 32
# The relative difference within which the two polynomials agree.
_AGREEMENT = 1e-7

# A sampler takes the numbers of some runs and increasing times, and returns each run's value at each time.
Sampler = Callable[[Ints, Floats], Floats]


class Peaks(NamedTuple):
    values: Floats
    times: Floats


def peaks(times: Floats, paths: Floats, sample: Sampler) -> Peaks:
    """Return the height and time of each run's maximum. `paths` has a row for each run, on the even grid `times`."""
    runs, rows = _candidates(paths)
    found = Peaks(np.empty(len(runs)), np.empty(len(runs)))
    pending, grids, values = np.arange(len(runs)), np.broadcast_to(times, (len(runs), len(times))), paths[runs]
    for refinement in range(_REFINEMENTS + 1):
        each = np.arange(len(pending))
        (height, place), (check_height, check_place) = (_vertex(values, rows, degree) for degree in (6, 4))
        near = values[each[:, None], np.clip(rows[:, None] + np.arange(-1, 2), 0, values.shape[1] - 1)]
        flat = np.ptp(near, axis=1) <= 1e-3 * _AGREEMENT * np.abs(height)
        agreed = (np.abs(height - check_height) <= _AGREEMENT * np.abs(height)) & (np.abs(place - check_place) <= 1e-3)
        step = grids[:, 1] - grids[:, 0]
        found.values[pending] = np.where(agreed, height, values[each, rows])
        found.times[pending] = grids[each, rows] + np.where(agreed, place, 0.0) * step
        if not (unresolved := ~agreed & ~flat).any() or refinement == _REFINEMENTS:
            break
        ends = (grids[each, np.clip(rows + side, 0, grids.shape[1] - 1)][unresolved] for side in (-1, 1))
        pending, grids = pending[unresolved], np.linspace(next(ends), next(ends), _WINDOW, axis=1)
        values = _sample_windows(runs[pending], grids, times[[0, -1]], sample)
        rows = values.argmax(axis=1)
    order = np.lexsort((found.times, -found.values, runs))
    best = order[np.unique(runs[order], return_index=True)[1]]
    return Peaks(found.values[best], found.times[best])


def _candidates(paths: Floats) -> tuple[Ints, Ints]:
    """Return the run and the row of each local maximum that could exceed its run's highest row between rows."""
    steps = np.diff(paths, axis=1)
    is_maximum = np.ones(paths.shape, dtype=bool)
    is_maximum[:, 1:] = steps > 0
    is_maximum[:, :-1] &= steps <= 0
    runs, rows = np.nonzero(is_maximum)
    before, after = (np.abs(steps[runs, np.clip(rows + side, 0, steps.shape[1] - 1)]) for side in (-1, 0))
    heights = paths[runs, rows]
    likely = np.flatnonzero(heights + 2 * np.maximum(before, after) >= paths.max(axis=1)[runs])
    order = likely[np.lexsort((-heights[likely], runs[likely]))]
    kept = order[np.arange(len(order)) - np.searchsorted(runs[order], runs[order]) < _CANDIDATES]
    return runs[kept], rows[kept]


def _vertex(values: Floats, rows: Ints, degree: int) -> tuple[Floats, Floats]:
    """Fit a polynomial through the values around each of `rows`, and find its maximum within one step.

    Return the height of that maximum, and its offset from the row in steps.
    """
    last, nodes = values.shape[1] - 1, np.arange(degree + 1) - degree // 2
    centres = np.clip(rows, degree // 2, last - degree // 2)
    each = np.arange(len(rows))
    at_row = values[each, rows]
    samples = values[each, centres + nodes[:, None]] - at_row
    # Unlike a matrix product, this sums in a fixed order, so the grouping of runs cannot change the last digit.
    curve = (np.linalg.inv(polynomial.polyvander(nodes, degree))[:, :, None] * samples).sum(axis=1)
    derivative = polynomial.polyder(curve)
    low, high = (np.clip(rows + side, 0, last) - centres for side in (-1.0, 1.0))
    for _ in range(45):
        middle = (low + high) / 2
        rising = polynomial.polyval(middle, derivative, tensor=False) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    gain = polynomial.polyval(low, curve, tensor=False)
    moved = (gain > 0) & (np.abs(offset := low + centres - rows) > 1e-12)
    return at_row + np.where(moved, gain, 0.0), np.where(moved, offset, 0.0)


def _sample_windows(runs: Ints, grids: Floats, span: Floats, sample: Sampler) -> Floats:
    """Sample each of `runs` at the times in its own row of `grids`. `span` has the first and last time of a run."""
    values = np.empty(grids.shape)
    for first in range(0, len(runs), _GROUP):
        part = slice(first, first + _GROUP)
        # Ending at the same time keeps the solver's steps, and so the path, the same.
        times = np.unique(np.concatenate([span, grids[part].ravel()]))
        values[part] = np.take_along_axis(sample(runs[part], times), np.searchsorted(times, grids[part]), axis=1)
    return values

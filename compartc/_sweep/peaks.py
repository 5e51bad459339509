"""The highest point of each of many smooth paths, found between the rows at which they are known.

Each local maximum that could be the highest is interpolated with two degrees. Where they disagree, as at a
sharp peak or an event, the path is sampled again on a finer grid about it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from compartc._model.expression import Floats
from compartc._model.points import Ints

_CANDIDATES = 8
_ZOOMS = 7
_WINDOW = 33
# Windows that share one grid, and so one call of the solver.
_GROUP = 32
_AGREEMENT = 1e-7

# From the numbers of runs and increasing times to the value of each run at each time.
Sampler = Callable[[Ints, Floats], Floats]


class Peaks(NamedTuple):
    values: Floats
    times: Floats


def peaks(times: Floats, paths: Floats, sample: Sampler) -> Peaks:
    """`paths` has a row for each run, on the even grid `times`."""
    runs, rows = _candidates(paths)
    found = Peaks(np.empty(len(runs)), np.empty(len(runs)))
    pending, grids, values = np.arange(len(runs)), np.broadcast_to(times, (len(runs), len(times))), paths[runs]
    for zoom in range(_ZOOMS + 1):
        own = np.arange(len(pending))
        (height, place), (rough, rough_place) = (_vertex(values, rows, degree) for degree in (6, 4))
        near = values[own[:, None], np.clip(rows[:, None] + np.arange(-1, 2), 0, values.shape[1] - 1)]
        flat = np.ptp(near, axis=1) <= 1e-3 * _AGREEMENT * np.abs(height)
        agreed = (np.abs(height - rough) <= _AGREEMENT * np.abs(height)) & (np.abs(place - rough_place) <= 1e-3)
        step = grids[:, 1] - grids[:, 0]
        found.values[pending] = np.where(agreed, height, values[own, rows])
        found.times[pending] = grids[own, rows] + np.where(agreed, place, 0.0) * step
        if not (rest := ~agreed & ~flat).any() or zoom == _ZOOMS:
            break
        ends = (grids[own, np.clip(rows + side, 0, grids.shape[1] - 1)][rest] for side in (-1, 1))
        pending, grids = pending[rest], np.linspace(next(ends), next(ends), _WINDOW, axis=1)
        values = _windows(runs[pending], grids, times[-1], sample)
        rows = values.argmax(axis=1)
    order = np.lexsort((found.times, -found.values, runs))
    best = order[np.unique(runs[order], return_index=True)[1]]
    return Peaks(found.values[best], found.times[best])


def _candidates(paths: Floats) -> tuple[Ints, Ints]:
    """The runs and rows of the local maxima that could rise above the highest row between rows."""
    steps = np.diff(paths, axis=1)
    tops = np.ones(paths.shape, dtype=bool)
    tops[:, 1:] = steps > 0
    tops[:, :-1] &= steps <= 0
    runs, rows = np.nonzero(tops)
    before, after = (np.abs(steps[runs, np.clip(rows + side, 0, steps.shape[1] - 1)]) for side in (-1, 0))
    heights = paths[runs, rows]
    likely = np.flatnonzero(heights + 2 * np.maximum(before, after) >= paths.max(axis=1)[runs])
    order = likely[np.lexsort((-heights[likely], runs[likely]))]
    kept = order[np.arange(len(order)) - np.searchsorted(runs[order], runs[order]) < _CANDIDATES]
    return runs[kept], rows[kept]


def _vertex(values: Floats, rows: Ints, degree: int) -> tuple[Floats, Floats]:
    """The maximum within a step of each row, of the polynomial through the rows near it, and its offset."""
    last, nodes = values.shape[1] - 1, np.arange(degree + 1) - degree // 2
    centres = np.clip(rows, degree // 2, last - degree // 2)
    own = np.arange(len(rows))
    at_row = values[own, rows]
    samples = values[own, centres + nodes[:, None]] - at_row
    # Summed in one order for each run, so that how runs are grouped cannot change the last digit.
    curve = (np.linalg.inv(polynomial.polyvander(nodes, degree))[:, :, None] * samples).sum(axis=1)
    slope = polynomial.polyder(curve)
    low, high = (np.clip(rows + side, 0, last) - centres for side in (-1.0, 1.0))
    for _ in range(45):
        middle = (low + high) / 2
        rising = polynomial.polyval(middle, slope, tensor=False) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    gain = polynomial.polyval(low, curve, tensor=False)
    moved = (gain > 0) & (np.abs(offset := low + centres - rows) > 1e-12)
    return at_row + np.where(moved, gain, 0.0), np.where(moved, offset, 0.0)


def _windows(runs: Ints, grids: Floats, until: float, sample: Sampler) -> Floats:
    values = np.empty(grids.shape)
    for first in range(0, len(runs), _GROUP):
        part = slice(first, first + _GROUP)
        # The same end keeps the solver's steps, and so the path, the same.
        times = np.unique(np.concatenate([[0.0, until], grids[part].ravel()]))
        values[part] = np.take_along_axis(sample(runs[part], times), np.searchsorted(times, grids[part]), axis=1)
    return values

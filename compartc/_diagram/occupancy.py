"""A coarse raster of what has been placed so far, from which routes and labels get their costs."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from compartc._diagram.geometry import SAMPLE_SPACING, Curve, PointArray, Rect

# A line pays these for each point of its length that runs over a box, a label or another line.
_BOX_COST, _NEAR_BOX_COST, _LABEL_COST, _LINE_COST = 60, 3, 30, 3
# A label that touches anything pays at least this.
COLLISION_COST = 400
_NEIGHBOURHOOD = [
    complex(x, y) for x in (-SAMPLE_SPACING, 0, SAMPLE_SPACING) for y in (-SAMPLE_SPACING, 0, SAMPLE_SPACING)
]


class OccupancyGrid:
    """Records the boxes, labels and lines in each cell. Adding a line or a label with `sign=-1` removes it again."""

    def __init__(self, bounds: Rect) -> None:
        self._origin = complex(bounds.left, bounds.top)
        self._shape = (int(bounds.size.real / SAMPLE_SPACING) + 1, int(bounds.size.imag / SAMPLE_SPACING) + 1)
        self._obstacles = np.zeros(self._shape, np.int16)
        self._lines = np.zeros(self._shape, np.int16)

    def add_box(self, box: Rect) -> None:
        self._obstacles[self._window(box.padded(-2))] += _BOX_COST
        self._obstacles[self._window(box.padded(5))] += _NEAR_BOX_COST

    def add_label(self, label: Rect, sign: int) -> None:
        self._obstacles[self._window(label.padded(1))] += sign * _LABEL_COST
        self._obstacles[self._window(label.padded(5))] += sign

    def add_line(self, curve: Curve, sign: int) -> None:
        # The arrowhead is wider than the line. NumPy adds only once to a cell that is listed twice.
        head = curve.samples[-5:, None] + 2 * np.array(_NEIGHBOURHOOD)
        band = curve.samples[:, None] + 1.25 * np.array(_NEIGHBOURHOOD)
        self._lines[self._cells(np.concatenate([band, head]).ravel())] += sign

    def line_cost(self, curve: Curve, shared_end: float = 0, shared_start: float = 0) -> float:
        """Give the cost of drawing `curve`. For the given lengths at its ends, it may lie on other lines for free."""
        x, y = self._cells(curve.samples)
        unshared = slice(int(shared_start / SAMPLE_SPACING), max(1, len(x) - int(shared_end / SAMPLE_SPACING)))
        return float(
            SAMPLE_SPACING
            * (self._obstacles[x[4:-4], y[4:-4]].sum() + _LINE_COST * self._lines[x[unshared], y[unshared]].sum())
        )

    def label_cost(self, label: Rect) -> float:
        """Give at least `COLLISION_COST` if the label touches anything, and a small cost if it is near a line."""
        obstacles = self._obstacles[self._window(label)]
        cost = 0.0
        if (top := obstacles.max(initial=0)) > 0:
            cost += 10 * COLLISION_COST + np.count_nonzero(obstacles) if top >= _LABEL_COST else 10
        if crossed := np.count_nonzero(self._lines[self._window(label.padded(-1))]):
            cost += COLLISION_COST + crossed
        return float(cost + min(12, 0.25 * np.count_nonzero(self._lines[self._window(label.padded(5))])))

    def _cells(self, points: PointArray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Give the indices of the cells that hold `points`, clipped to the raster."""
        cells = (points - self._origin) / SAMPLE_SPACING
        x, y = np.maximum(cells.real.astype(np.intp), 0), np.maximum(cells.imag.astype(np.intp), 0)
        return np.minimum(x, self._shape[0] - 1), np.minimum(y, self._shape[1] - 1)

    def _window(self, rect: Rect) -> tuple[slice, slice]:
        """Give the slices of the raster that `rect` covers."""
        x, y = self._origin.real, self._origin.imag
        left, top, right, bottom = (
            max(0, int((edge - zero) / SAMPLE_SPACING)) for edge, zero in zip(rect, (x, y, x, y), strict=True)
        )
        return slice(left, right + 1), slice(top, bottom + 1)

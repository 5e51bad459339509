"""A coarse picture of what is drawn so far, against which routes and labels are priced."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from compartc._diagram.geometry import STEP, Curve, Points, Rect

# Prices for each point of a line's length, and for any overlap of a label.
_BOX, _BESIDE_BOX, _LABEL, _LINE = 60, 3, 30, 3
CLASH = 400
_REACH = [complex(x, y) for x in (-STEP, 0, STEP) for y in (-STEP, 0, STEP)]


class Occupancy:
    """A line is lifted off again by painting it with a sign of -1, and so is a label."""

    def __init__(self, bounds: Rect) -> None:
        self._origin = complex(bounds.left, bounds.top)
        self._shape = (int(bounds.size.real / STEP) + 1, int(bounds.size.imag / STEP) + 1)
        self._solid = np.zeros(self._shape, np.int16)
        self._lines = np.zeros(self._shape, np.int16)

    def paint_box(self, box: Rect) -> None:
        self._solid[self._window(box.grown(-2))] += _BOX
        self._solid[self._window(box.grown(5))] += _BESIDE_BOX

    def paint_label(self, label: Rect, sign: int) -> None:
        self._solid[self._window(label.grown(1))] += sign * _LABEL
        self._solid[self._window(label.grown(5))] += sign

    def paint_line(self, curve: Curve, sign: int) -> None:
        # The head is wider than the line. Cells that come up twice are counted once.
        head = curve.samples[-5:, None] + 2 * np.array(_REACH)
        band = curve.samples[:, None] + 1.25 * np.array(_REACH)
        self._lines[self._cells(np.concatenate([band, head]).ravel())] += sign

    def line_price(self, curve: Curve, shared_end: float = 0) -> float:
        """What it costs to draw `curve`. Its last `shared_end` points may lie on other lines."""
        x, y = self._cells(curve.samples)
        own = slice(0, max(1, len(x) - int(shared_end / STEP)))
        return float(STEP * (self._solid[x[4:-4], y[4:-4]].sum() + _LINE * self._lines[x[own], y[own]].sum()))

    def label_price(self, label: Rect) -> float:
        """`CLASH` or more if it touches anything, and a little if it is near a line that is not its own."""
        solid = self._solid[self._window(label)]
        price = 0.0
        if (top := solid.max(initial=0)) > 0:
            price += 10 * CLASH + np.count_nonzero(solid) if top >= _LABEL else 10
        if crossed := np.count_nonzero(self._lines[self._window(label.grown(-1))]):
            price += CLASH + crossed
        return float(price + min(12, 0.25 * np.count_nonzero(self._lines[self._window(label.grown(5))])))

    def _cells(self, points: Points) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        cells = (points - self._origin) / STEP
        x, y = np.maximum(cells.real.astype(np.intp), 0), np.maximum(cells.imag.astype(np.intp), 0)
        return np.minimum(x, self._shape[0] - 1), np.minimum(y, self._shape[1] - 1)

    def _window(self, rect: Rect) -> tuple[slice, slice]:
        x, y = self._origin.real, self._origin.imag
        left, top, right, bottom = (
            max(0, int((edge - zero) / STEP)) for edge, zero in zip(rect, (x, y, x, y), strict=True)
        )
        return slice(left, right + 1), slice(top, bottom + 1)

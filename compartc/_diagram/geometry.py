"""Rectangles and curves. A position is a complex number x + iy, in typographic points, with y running down."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PointArray = NDArray[np.complex128]

UP, DOWN, LEFT, RIGHT = -1j, 1j, -1 + 0j, 1 + 0j
SAMPLE_SPACING = 2.0
# The cubic Bernstein polynomials at 13 parameter values, which turn control points into points on a curve.
_T = np.linspace(0, 1, 13)[:, None]
_BERNSTEIN = np.hstack([(1 - _T) ** 3, 3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])


def unit(vector: complex) -> complex:
    """Scale a vector to length 1. The zero vector gives `RIGHT`."""
    return vector / abs(vector) if vector else RIGHT


def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


class Rect(NamedTuple):
    """A rectangle with sides parallel to the axes. Its size is the complex number width + i height."""

    left: float
    top: float
    right: float
    bottom: float

    @classmethod
    def around(cls, centre: complex, size: complex) -> Rect:
        first, last = centre - size / 2, centre + size / 2
        return cls(first.real, first.imag, last.real, last.imag)

    @classmethod
    def union(cls, rects: Iterable[Rect]) -> Rect:
        lefts, tops, rights, bottoms = zip(*rects, strict=True)
        return cls(min(lefts), min(tops), max(rights), max(bottoms))

    @property
    def centre(self) -> complex:
        return complex(self.left + self.right, self.top + self.bottom) / 2

    @property
    def size(self) -> complex:
        return complex(self.right - self.left, self.bottom - self.top)

    def padded(self, margin: float) -> Rect:
        return Rect(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def overlaps(self, other: Rect) -> bool:
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )

    def contains(self, points: PointArray) -> NDArray[np.bool_]:
        """Tell for each point whether it is strictly inside."""
        x, y = points.real, points.imag
        return (self.left < x) & (x < self.right) & (self.top < y) & (y < self.bottom)

    def distance(self, points: PointArray) -> float:
        """Give the distance from the rectangle to the nearest of `points`."""
        x, y = points.real, points.imag
        return float(np.hypot(x - x.clip(self.left, self.right), y - y.clip(self.top, self.bottom)).min())

    def port(self, side: complex, along: float = 0.0) -> complex:
        """Give the point where an edge attaches to a side.

        `side` is a direction such as `UP`. `along` runs from -1 at the side's left or upper end to 1 at its other
        end.
        """
        half = self.size / 2
        if side.imag:
            return self.centre + complex(along * half.real, side.imag * half.imag)
        return self.centre + complex(side.real * half.real, along * half.imag)

    def border_toward(self, point: complex) -> complex:
        """Find where the line from the centre to `point` meets the border."""
        return self.ray_exit(self.centre, unit(point - self.centre))

    def ray_exit(self, inside: complex, direction: complex) -> complex:
        """Find where a ray from a point inside meets the border."""
        corner_ahead = complex(
            self.right if direction.real > 0 else self.left, self.bottom if direction.imag > 0 else self.top
        )
        gaps = ((corner_ahead.real - inside.real, direction.real), (corner_ahead.imag - inside.imag, direction.imag))
        return inside + direction * min(gap / speed for gap, speed in gaps if abs(speed) > 1e-9)


@dataclass(frozen=True)
class Curve:
    """A chain of cubic Bézier segments. `controls` is the start, then two control points and an end for each."""

    controls: tuple[complex, ...]

    @classmethod
    def through(cls, corners: Sequence[complex], radius: float = 0.0) -> Curve:
        """Make a polyline through `corners`, rounding each corner with at most that radius."""
        controls = [corners[0]]

        def line(end: complex) -> None:
            start = controls[-1]
            controls.extend((start + (end - start) / 3, end + (start - end) / 3, end))

        for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
            cut = min(radius, abs(corner - before) / 2, abs(after - corner) / 2)
            back, forward = cut * unit(before - corner), cut * unit(after - corner)
            line(corner + back)
            if cut:
                controls.extend((corner + 0.45 * back, corner + 0.45 * forward, corner + forward))
        line(corners[-1])
        return cls(tuple(controls))

    @cached_property
    def samples(self) -> PointArray:
        """Points on the curve from end to end, about `SAMPLE_SPACING` apart."""
        segments = np.array([self.controls[i : i + 4] for i in range(0, len(self.controls) - 1, 3)])
        coarse = (segments @ _BERNSTEIN.T).ravel()
        distance = np.concatenate([[0], np.abs(np.diff(coarse)).cumsum()])
        count = max(3, int(distance[-1] / SAMPLE_SPACING) + 1)
        samples: PointArray = np.interp(np.arange(count) * (distance[-1] / (count - 1)), distance, coarse)
        return samples

    @property
    def length(self) -> float:
        return (len(self.samples) - 1) * SAMPLE_SPACING

    @property
    def bounds(self) -> Rect:
        x, y = self.samples.real, self.samples.imag
        return Rect(x.min(), y.min(), x.max(), y.max())

    def at(self, fraction: float) -> tuple[complex, complex]:
        """Give the point at that fraction of the curve's length, and the unit tangent there."""
        samples = self.samples
        place = fraction * (len(samples) - 1)
        i = min(int(place), len(samples) - 2)
        step = complex(samples[i + 1] - samples[i])
        return complex(samples[i]) + (place - i) * step, unit(step)

    def reversed(self) -> Curve:
        return Curve(self.controls[::-1])

    def translated(self, shift: complex) -> Curve:
        return Curve(tuple(point + shift for point in self.controls))


def length(corners: Sequence[complex]) -> float:
    """Give the length of the polyline through `corners`."""
    return sum(abs(b - a) for a, b in pairwise(corners))

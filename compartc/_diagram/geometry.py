"""Rectangles and curves. A point is a complex number, in printers' points, with y running down."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]

UP, DOWN, LEFT, RIGHT = -1j, 1j, -1 + 0j, 1 + 0j
# The distance between the samples of a curve.
STEP = 2.0
_T = np.linspace(0, 1, 13)[:, None]
_BERNSTEIN = np.hstack([(1 - _T) ** 3, 3 * _T * (1 - _T) ** 2, 3 * _T**2 * (1 - _T), _T**3])


def unit(vector: complex) -> complex:
    return vector / abs(vector) if vector else RIGHT


def dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


class Rect(NamedTuple):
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

    def grown(self, margin: float) -> Rect:
        return Rect(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def overlaps(self, other: Rect) -> bool:
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )

    def holds(self, points: Points) -> NDArray[np.bool_]:
        x, y = points.real, points.imag
        return (self.left < x) & (x < self.right) & (self.top < y) & (y < self.bottom)

    def distance(self, points: Points) -> float:
        """From the nearest of `points`."""
        x, y = points.real, points.imag
        return float(np.hypot(x - x.clip(self.left, self.right), y - y.clip(self.top, self.bottom)).min())

    def port(self, side: complex, along: float = 0.0) -> complex:
        """A point on a side: its middle, or `along` (from -1 to 1) toward its right or lower end."""
        half = self.size / 2
        if side.imag:
            return self.centre + complex(along * half.real, side.imag * half.imag)
        return self.centre + complex(side.real * half.real, along * half.imag)

    def facing(self, point: complex) -> complex:
        """Where the line from the centre to `point` meets the border."""
        return self.exit(self.centre, unit(point - self.centre))

    def exit(self, inside: complex, direction: complex) -> complex:
        """Where a ray from a point inside meets the border."""
        wall = complex(self.right if direction.real > 0 else self.left, self.bottom if direction.imag > 0 else self.top)
        gaps = ((wall.real - inside.real, direction.real), (wall.imag - inside.imag, direction.imag))
        return inside + direction * min(gap / speed for gap, speed in gaps if abs(speed) > 1e-9)


@dataclass(frozen=True)
class Curve:
    """A chain of cubic Bézier curves: a start, then two controls and an end for each."""

    controls: tuple[complex, ...]

    @classmethod
    def through(cls, corners: Sequence[complex], radius: float = 0.0) -> Curve:
        """Straight lines, with the corners rounded."""
        controls = [corners[0]]

        def line(end: complex) -> None:
            start = controls[-1]
            controls.extend((start + (end - start) / 3, end + (start - end) / 3, end))

        for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
            cut = min(radius, abs(corner - before) / 2, abs(after - corner) / 2)
            back, forth = cut * unit(before - corner), cut * unit(after - corner)
            line(corner + back)
            if cut:
                controls.extend((corner + 0.45 * back, corner + 0.45 * forth, corner + forth))
        line(corners[-1])
        return cls(tuple(controls))

    @cached_property
    def samples(self) -> Points:
        """Points about `STEP` apart, from end to end."""
        segments = np.array([self.controls[i : i + 4] for i in range(0, len(self.controls) - 1, 3)])
        rough = (segments @ _BERNSTEIN.T).ravel()
        distance = np.concatenate([[0], np.abs(np.diff(rough)).cumsum()])
        count = max(3, int(distance[-1] / STEP) + 1)
        samples: Points = np.interp(np.arange(count) * (distance[-1] / (count - 1)), distance, rough)
        return samples

    @property
    def length(self) -> float:
        return (len(self.samples) - 1) * STEP

    @property
    def bounds(self) -> Rect:
        x, y = self.samples.real, self.samples.imag
        return Rect(x.min(), y.min(), x.max(), y.max())

    def at(self, fraction: float) -> tuple[complex, complex]:
        """The point that far along, and the direction there."""
        samples = self.samples
        place = fraction * (len(samples) - 1)
        i = min(int(place), len(samples) - 2)
        step = complex(samples[i + 1] - samples[i])
        return complex(samples[i]) + (place - i) * step, unit(step)

    def reversed(self) -> Curve:
        return Curve(self.controls[::-1])

    def moved(self, shift: complex) -> Curve:
        return Curve(tuple(point + shift for point in self.controls))


def length(corners: Sequence[complex]) -> float:
    return sum(abs(b - a) for a, b in pairwise(corners))

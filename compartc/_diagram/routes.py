"""Generate candidate routes for arrows. Each has a cost for its length and bends, before obstacles are considered."""

from __future__ import annotations

import cmath
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from compartc._diagram.geometry import DOWN, LEFT, RIGHT, UP, Curve, Rect, dot, length, unit

_CORNER_RADIUS = 14.0
_STUB_LENGTH = 26.0
# Costs are measured in points, so a bend costs as much as this extra length.
_BEND_COST = 22.0


class Route(NamedTuple):
    cost: float
    points: tuple[complex, ...]
    # If set, the points are the control points of one Bézier curve. Otherwise they are the corners of a polyline.
    curved: bool = False
    radius: float = _CORNER_RADIUS

    def curve(self) -> Curve:
        return Curve(self.points) if self.curved else Curve.through(self.points, self.radius)


def straight(a: Rect, b: Rect, offset: float) -> Route:
    """Make a straight route from box to box, `offset` to the left of the line between their centres.

    A junction, which is a rectangle of no size, is always met at its centre.
    """
    direction = unit(b.centre - a.centre)
    shift = offset * direction * -1j
    start = a.ray_exit(a.centre + shift, direction) if a.size else a.centre
    end = b.ray_exit(b.centre + shift, -direction) if b.size else b.centre
    return Route(abs(b.centre - a.centre) * 0.7, (start, end))


def between(a: Rect, b: Rect, offset: float | None, gaps: complex) -> Iterator[Route]:
    """Yield the candidate routes from one box to another.

    The cheapest is the straight one with that `offset`. If `offset` is None, straight routes are penalised, so that
    the arrow makes a detour. `gaps` holds the smallest gaps between columns and between rows.
    """
    for other in (0, 7, -7, 13, -13):
        route = straight(a, b, other)
        yield route._replace(cost=route.cost + (250 if offset is None else 2 * abs(other - offset)))
    if offset is not None and (b.left > a.right or b.right < a.left):
        # Between wide boxes, the line through the centres would pass too close to their neighbours.
        side, slope = RIGHT if b.left > a.right else LEFT, 0.6 * unit(b.centre - a.centre).imag
        yield Route(straight(a, b, 0).cost + 30, (a.port(side, slope), b.port(-side, -slope)))
    yield from _detours(a, b, gaps)
    yield from _elbows(a, b)
    yield from _between_rows_and_columns(a, b, gaps)


def via(a: Rect, hub: complex, b: Rect) -> Route:
    """Make a route of two straight lines that meet at `hub`, where connectors will join it."""
    return Route(0, (a.border_toward(hub), hub, b.border_toward(hub)), radius=0)


def _polyline(extra: float, *points: complex) -> Route:
    """Make a route through `points` that costs its length, its bends and `extra`."""
    return Route(extra + length(points) + _BEND_COST * (len(points) - 2), points)


def _detours(a: Rect, b: Rect, gaps: complex) -> Iterator[Route]:
    """Yield routes with two right-angled bends, which enter `b` on the side that they left `a` by, or opposite it."""
    for side, other in product((UP, DOWN, LEFT, RIGHT), repeat=2):
        across = dot(b.centre - a.centre, RIGHT if side.imag else DOWN)
        if dot(side, other) == 0 or abs(across) < 1:
            continue
        inward = 1 if across > 0 else -1
        for i, j in product((0, 0.5, -0.5), repeat=2):
            start, end = a.port(side, i * inward), b.port(other, -j * inward)
            rise = dot(end - start, side)
            if side == other:
                distances = [max(rise, 0) + depth for depth in (24, 36, 48, 62, 78, 96)]
            else:
                room = min(rise, gaps.imag if side.imag else gaps.real)
                distances = [d for s in (0.5, 0.35, 0.65) for d in (s * room, rise - s * room)] if rise > 30 else []
            extra = 40 * (abs(i) + abs(j)) + 4 * (side != UP)
            for rank, distance in enumerate(distances):
                yield _polyline(extra + rank, start, start + distance * side, end + (distance - rise) * side, end)


def _elbows(a: Rect, b: Rect) -> Iterator[Route]:
    """Yield routes with one right-angled bend."""
    for side, other in product((UP, DOWN, LEFT, RIGHT), repeat=2):
        for i, j in product((0, 0.5, -0.5), repeat=2) if dot(side, other) == 0 else ():
            start, end = a.port(side, i), b.port(other, j)
            if (extent := dot(end - start, side)) > 16 and dot(start - end, other) > 16:
                yield _polyline(40 * (abs(i) + abs(j)), start, start + extent * side, end)


def _between_rows_and_columns(a: Rect, b: Rect, gaps: complex) -> Iterator[Route]:
    """Yield routes with four bends that stay in the gaps of the grid, where no box stands."""
    if abs(a.centre.imag - b.centre.imag) < 1:
        return
    ports = list(product((UP, DOWN), (0.5, -0.5)))
    for (side, i), (other, j), depth in product(ports, ports, (0.22, 0.4)):
        start, end = a.port(side, i), b.port(other, j)
        first, last = start + side * depth * gaps.imag, end + other * depth * gaps.imag
        room = depth * gaps.real
        for x in (a.left - room, a.right + room, b.left - room, b.right + room):
            yield _polyline(0, start, first, complex(x, first.imag), complex(x, last.imag), last, end)


def loops(box: Rect, outward: complex) -> Iterator[Route]:
    """Yield routes from a family's box back to itself, preferring the side `outward`."""
    for side, (i, j) in product((outward, -outward, RIGHT, LEFT), ((-0.45, 0.45), (0.25, 0.85), (-0.85, -0.25))):
        start, end = box.port(side, i), box.port(side, j)
        flare = 9 * unit(end - start)
        controls = (start, start + 30 * side - flare, end + 30 * side + flare, end)
        yield Route(12 * (side != outward) + 20 * (not side.imag) + 15 * abs(i + j), controls, curved=True)


def stubs(box: Rect, preferred: complex, birth: bool) -> Iterator[Route]:
    """Yield short arrows into a box for a birth, or out of it for a death, preferring the side `preferred`."""
    lean = -1 if birth else 1
    # Each candidate is a cost, a side of the box, a position along that side, and a direction.
    candidates = [(0, LEFT, 0.0, LEFT)] if birth else [(45, RIGHT, 0.0, RIGHT)]
    for side, cost in ((preferred, 6), (-preferred, 30)):
        candidates.append((cost, side, 0.0, side))
        for turn, extra in ((lean, 12), (-lean, 18)):
            candidates += [
                (cost + extra, side, 0.62 * turn, unit(side + 0.8 * turn)),
                (cost + extra + 16, side, 0.6 * turn, side),
            ]
    candidates += [
        (55, side, 0.65 * lift.imag, unit(side + 0.8 * lift)) for side in (LEFT, RIGHT) for lift in (UP, DOWN)
    ]
    for (cost, side, along, direction), extent in product(candidates, (1, 0.72, 1.6)):
        points = (port := box.port(side, along), port + direction * _STUB_LENGTH * extent)
        yield Route(cost + 14 * (extent != 1), points[::-1] if birth else points)


def junction_stubs(junction: complex, birth: bool) -> Iterator[Route]:
    """Yield short arrows from the outside into a junction, or from a junction to the outside."""
    best = LEFT if birth else unit(RIGHT + DOWN)
    for eighth, extent in product(range(8), (1.5, 2.1)):
        direction = cmath.rect(1, eighth * cmath.pi / 4)
        points = (junction, junction + direction * _STUB_LENGTH * extent)
        yield Route(20 * (1 - dot(direction, best)) + 10 * extent, points[::-1] if birth else points)


def connectors(box: Rect, junction: complex, heading: complex, preferred: complex) -> Iterator[Route]:
    """Yield routes from a box to the point `junction` on an arrow.

    `heading` is the arrow's direction there, and `preferred` is the side from which the connector should arrive.
    """
    direction = unit(junction - box.centre)
    start = box.border_toward(junction)
    if abs(dot(direction, heading * 1j)) > 0.4 and abs(junction - start) > _STUB_LENGTH:
        yield Route(abs(junction - start) - 8, (start, junction))
    for side, along in product((UP, DOWN, LEFT, RIGHT), (0, 0.55, -0.55)):
        start = box.port(side, along)
        chord = junction - start
        if dot(unit(chord), side) > 0.35 and abs(dot(unit(chord), heading * 1j)) > 0.45 and abs(chord) > 36:
            yield Route(abs(chord) + 8 + 20 * abs(along), (start, junction))
        for normal in (heading * 1j, heading * -1j):
            for rank, (out, back) in enumerate(_control_distances(chord, side, normal)):
                controls = (start, start + out * side, junction + back * normal, junction)
                cost = (abs(chord) + length(controls)) / 2 + 4 * rank + 8 * (dot(normal, preferred) < 0)
                yield Route(cost, controls, curved=True)


def _control_distances(chord: complex, side: complex, normal: complex) -> list[tuple[float, float]]:
    """List how far a connector's two control points may be from its ends without causing a kink.

    `chord` runs from start to end. The connector leaves in the direction `side`, and arrives from the direction
    `normal`.
    """
    ahead, above = dot(chord, side), -dot(chord, normal)
    if dot(side, normal) > 0.5:
        if abs(dot(chord, side * 1j)) < 25:
            return []
        depths = ((12 + 0.1 * abs(chord)) * scale for scale in (1, 1.4, 1.9, 2.6, 3.5))
        return [(depth + max(ahead, 0), depth + max(above, 0)) for depth in depths]
    if min(ahead, above) < 22:
        return []
    return [(ahead * out, above * back) for out, back in ((0.55, 0.55), (0.9, 0.9), (0.3, 0.9), (0.9, 0.3))]

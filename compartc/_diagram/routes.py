"""The ways in which an arrow might run, each with a cost that says how much less handsome it is."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from compartc._diagram.geometry import DOWN, LEFT, RIGHT, UP, Curve, Rect, dot, length, unit

_CORNER = 14.0
_STUB = 26.0
# Costs are in points of length.
_BEND = 22.0


class Route(NamedTuple):
    cost: float
    points: tuple[complex, ...]
    # The points are the controls of one Bézier curve, not the corners of straight lines.
    curved: bool = False
    radius: float = _CORNER

    def curve(self) -> Curve:
        return Curve(self.points) if self.curved else Curve.through(self.points, self.radius)


def straight(a: Rect, b: Rect, offset: float) -> Route:
    """From box to box, `offset` to the left of the line between their centres."""
    direction = unit(b.centre - a.centre)
    shift = offset * direction * -1j
    return Route(
        abs(b.centre - a.centre) * 0.7,
        (a.exit(a.centre + shift, direction), b.exit(b.centre + shift, -direction)),
    )


def between(a: Rect, b: Rect, offset: float | None, gaps: complex) -> Iterator[Route]:
    """From one box to another, best straight with that `offset`, or if it is None, round about.

    `gaps` holds the least room between columns and between rows.
    """
    for other in (0, 7, -7, 13, -13):
        route = straight(a, b, other)
        yield route._replace(cost=route.cost + (250 if offset is None else 2 * abs(other - offset)))
    if offset is not None and (b.left > a.right or b.right < a.left):
        # Between wide boxes, the line of their centres would graze their neighbours.
        side, slope = RIGHT if b.left > a.right else LEFT, 0.6 * unit(b.centre - a.centre).imag
        yield Route(straight(a, b, 0).cost + 30, (a.port(side, slope), b.port(-side, -slope)))
    yield from _detours(a, b, gaps)
    yield from _elbows(a, b)
    yield from _through_gutters(a, b, gaps)


def via(a: Rect, hub: complex, b: Rect) -> Route:
    """Straight to a point where branches meet, and straight on from there."""
    return Route(0, (a.facing(hub), hub, b.facing(hub)), radius=0)


def _cornered(extra: float, *points: complex) -> Route:
    return Route(extra + length(points) + _BEND * (len(points) - 2), points)


def _detours(a: Rect, b: Rect, gaps: complex) -> Iterator[Route]:
    """Out of one side, along a lane, and in at the same side or the opposite one."""
    for side, other in product((UP, DOWN, LEFT, RIGHT), repeat=2):
        across = dot(b.centre - a.centre, RIGHT if side.imag else DOWN)
        if dot(side, other) == 0 or abs(across) < 1:
            continue
        inward = 1 if across > 0 else -1
        for i, j in product((0, 0.5, -0.5), repeat=2):
            start, end = a.port(side, i * inward), b.port(other, -j * inward)
            rise = dot(end - start, side)
            if side == other:
                lanes = [max(rise, 0) + depth for depth in (24, 36, 48, 62, 78, 96)]
            else:
                room = min(rise, gaps.imag if side.imag else gaps.real)
                lanes = [d for s in (0.5, 0.35, 0.65) for d in (s * room, rise - s * room)] if rise > 30 else []
            extra = 40 * (abs(i) + abs(j)) + 4 * (side != UP)
            for rank, lane in enumerate(lanes):
                yield _cornered(extra + rank, start, start + lane * side, end + (lane - rise) * side, end)


def _elbows(a: Rect, b: Rect) -> Iterator[Route]:
    for side, other in product((UP, DOWN, LEFT, RIGHT), repeat=2):
        for i, j in product((0, 0.5, -0.5), repeat=2) if dot(side, other) == 0 else ():
            start, end = a.port(side, i), b.port(other, j)
            if (reach := dot(end - start, side)) > 16 and dot(start - end, other) > 16:
                yield _cornered(40 * (abs(i) + abs(j)), start, start + reach * side, end)


def _through_gutters(a: Rect, b: Rect, gaps: complex) -> Iterator[Route]:
    """Between rows and between columns, where no box stands."""
    if abs(a.centre.imag - b.centre.imag) < 1:
        return
    ports = list(product((UP, DOWN), (0.5, -0.5)))
    for (side, i), (other, j), depth in product(ports, ports, (0.22, 0.4)):
        start, end = a.port(side, i), b.port(other, j)
        first, last = start + side * depth * gaps.imag, end + other * depth * gaps.imag
        room = depth * gaps.real
        for x in (a.left - room, a.right + room, b.left - room, b.right + room):
            yield _cornered(0, start, first, complex(x, first.imag), complex(x, last.imag), last, end)


def loops(box: Rect, outward: complex) -> Iterator[Route]:
    """From a family back to itself."""
    for side, (i, j) in product((outward, -outward, RIGHT, LEFT), ((-0.45, 0.45), (0.25, 0.85), (-0.85, -0.25))):
        start, end = box.port(side, i), box.port(side, j)
        flare = 9 * unit(end - start)
        controls = (start, start + 30 * side - flare, end + 30 * side + flare, end)
        yield Route(12 * (side != outward) + 20 * (not side.imag) + 15 * abs(i + j), controls, curved=True)


def stubs(box: Rect, preferred: complex, birth: bool) -> Iterator[Route]:
    """Short arrows between a box and the outside world."""
    lean = -1 if birth else 1
    ways = [(0, LEFT, 0.0, LEFT)] if birth else [(45, RIGHT, 0.0, RIGHT)]
    for side, cost in ((preferred, 6), (-preferred, 30)):
        ways.append((cost, side, 0.0, side))
        for turn, extra in ((lean, 12), (-lean, 18)):
            ways += [
                (cost + extra, side, 0.62 * turn, unit(side + 0.8 * turn)),
                (cost + extra + 16, side, 0.6 * turn, side),
            ]
    ways += [(55, side, 0.65 * lift.imag, unit(side + 0.8 * lift)) for side in (LEFT, RIGHT) for lift in (UP, DOWN)]
    for (cost, side, along, direction), reach in product(ways, (1, 0.72, 1.6)):
        points = (port := box.port(side, along), port + direction * _STUB * reach)
        yield Route(cost + 14 * (reach != 1), points[::-1] if birth else points)


def branches(box: Rect, junction: complex, heading: complex, preferred: complex) -> Iterator[Route]:
    """From a box to a point on an arrow that runs along `heading`, best met from the `preferred` side."""
    direction = unit(junction - box.centre)
    start = box.facing(junction)
    if abs(dot(direction, heading * 1j)) > 0.4 and abs(junction - start) > _STUB:
        yield Route(abs(junction - start) - 8, (start, junction))
    for side, along in product((UP, DOWN, LEFT, RIGHT), (0, 0.55, -0.55)):
        start = box.port(side, along)
        chord = junction - start
        if dot(unit(chord), side) > 0.35 and abs(dot(unit(chord), heading * 1j)) > 0.45 and abs(chord) > 36:
            yield Route(abs(chord) + 8 + 20 * abs(along), (start, junction))
        for normal in (heading * 1j, heading * -1j):
            for rank, (out, back) in enumerate(_reaches(chord, side, normal)):
                controls = (start, start + out * side, junction + back * normal, junction)
                cost = (abs(chord) + length(controls)) / 2 + 4 * rank + 8 * (dot(normal, preferred) < 0)
                yield Route(cost, controls, curved=True)


def _reaches(chord: complex, side: complex, normal: complex) -> list[tuple[float, float]]:
    """How far the controls may lie from the two ends of a branch without putting a kink in it."""
    ahead, above = dot(chord, side), -dot(chord, normal)
    if dot(side, normal) > 0.5:
        if abs(dot(chord, side * 1j)) < 25:
            return []
        depths = ((12 + 0.1 * abs(chord)) * scale for scale in (1, 1.4, 1.9, 2.6, 3.5))
        return [(depth + max(ahead, 0), depth + max(above, 0)) for depth in depths]
    if min(ahead, above) < 22:
        return []
    return [(ahead * out, above * back) for out, back in ((0.55, 0.55), (0.9, 0.9), (0.3, 0.9), (0.9, 0.3))]

"""Route the arrows and place their labels among fixed boxes.

Each arrow in turn takes its cheapest candidate route, given those already placed. Arrows that still collide are
then ripped up and rerouted. A stub is the short arrow of a birth or a death. A connector joins the middle of an arrow
to a further source or target, or to a driver of infection.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, NamedTuple

from compartc._diagram import routes
from compartc._diagram.arrows import Arrow
from compartc._diagram.geometry import DOWN, UP, Curve, Rect, dot, unit
from compartc._diagram.occupancy import COLLISION_COST, OccupancyGrid
from compartc._diagram.routes import Route

_REROUTING_PASSES = 2
# With more arrows between boxes than this, rerouting takes long and gains little.
DENSE_ARROW_COUNT = 150
# These limit the routes that are evaluated for one line, and those that are also tried with its label. In a dense
# diagram no route is free of obstacles, so the search would not end early.
_MAX_ROUTES, _MAX_LABELLED_ROUTES = 120, 10
# Below this cost, nothing better is sought for an arrow or its label.
_ACCEPTABLE_COST = 10
_LABEL_GAP = 4.0
# Lines that meet at a point may touch for this length.
_SHARED_LENGTH = 14

ConnectorRole = Literal["source", "target", "driver"]


class Connector(NamedTuple):
    """A line from a box to the middle of an arrow."""

    role: ConnectorRole
    curve: Curve


@dataclass
class RoutedArrow:
    """An arrow with the curve, label position and connectors that the router has chosen for it."""

    arrow: Arrow
    label_size: complex
    curve: Curve | None = None
    label: Rect | None = None
    connectors: list[Connector] = field(default_factory=list)

    @property
    def curves(self) -> list[Curve]:
        return [*filter(None, [self.curve]), *(connector.curve for connector in self.connectors)]


def _connector_boxes(arrow: Arrow) -> tuple[str, ...]:
    """Name the boxes that have a connector to this arrow."""
    return (*arrow.sources[1:], *arrow.targets[1:], *arrow.drivers) if arrow.pairs else ()


def _cheapest_first(options: Iterable[Route], obstacle_cost: Callable[[Curve], float]) -> Iterator[tuple[float, Curve]]:
    """Yield routes in order of their own cost plus `obstacle_cost`, which is computed only when it is needed."""
    evaluated: list[tuple[float, int, Curve]] = []
    for rank, route in enumerate(heapq.nsmallest(_MAX_ROUTES, options, key=lambda route: route.cost)):
        while evaluated and evaluated[0][0] <= route.cost:
            cost, _, curve = heapq.heappop(evaluated)
            yield cost, curve
        curve = route.curve()
        heapq.heappush(evaluated, (route.cost + obstacle_cost(curve), rank, curve))
    yield from ((cost, curve) for cost, _, curve in sorted(evaluated))


class Router:
    """Routes arrows among `boxes`, and to and from the `junctions` of forks.

    `gaps` holds the smallest gaps between columns and between rows, and `margin` is the room around the boxes.
    """

    def __init__(self, boxes: Mapping[str, Rect], junctions: Mapping[str, Rect], gaps: complex, margin: float) -> None:
        self._boxes = {**boxes, **junctions}
        self._gaps = gaps
        self._bounds = Rect.union(boxes.values())
        self._occupancy = OccupancyGrid(Rect.union(self._boxes.values()).padded(margin))
        self._between_boxes: dict[tuple[str, str], Arrow] = {}
        self._crowded_below_top_row = self._deaths_point_down = False
        self._top_is_free = True
        for box in (*boxes.values(), *(junction.padded(3) for junction in junctions.values())):
            self._occupancy.add_box(box)

    def route_all(self, routed: Sequence[RoutedArrow]) -> None:
        """Fill in the curve, the label position and the connectors of each arrow."""
        between_boxes = sorted((item for item in routed if item.arrow.pairs), key=self._centre_distance)
        stubs = sorted((item for item in routed if not item.arrow.pairs), key=lambda item: item.arrow.kind)
        self._between_boxes = {item.arrow.pairs[0]: item.arrow for item in between_boxes}
        self._crowded_below_top_row = sum(self._leaves_top_row(item.arrow) for item in between_boxes) > 1
        self._deaths_point_down = not self._crowded_below_top_row and any(item.arrow.kind == "death" for item in stubs)
        # Straight arrows are placed first, so that no label or detour takes their room.
        for item in between_boxes:
            if (
                self._centre_distance(item)
                and len(item.arrow.pairs) == 1
                and (offset := self._offset(item.arrow)) is not None
            ):
                curve = routes.straight(*self._ends(item.arrow), offset).curve()
                if self._line_cost(item.arrow, curve) < COLLISION_COST / 2:
                    item.curve = curve
                    self._occupy(item, 1)
        for item in between_boxes:
            self._route(item)
        self._top_is_free = all(item.curve.bounds.top > self._bounds.top - 5 for item in between_boxes if item.curve)
        for item in stubs:
            self._route(item)
        for item in between_boxes:
            self._route_connectors(item)
        for _ in range(_REROUTING_PASSES if len(between_boxes) <= DENSE_ARROW_COUNT else 0):
            for item in (*stubs, *between_boxes):
                if self._collision_cost(item) > _ACCEPTABLE_COST:
                    self._route(item)
                    self._route_connectors(item)

    def _ends(self, arrow: Arrow) -> tuple[Rect, Rect]:
        return self._boxes[arrow.sources[0]], self._boxes[arrow.targets[0]]

    def _is_on_top(self, name: str) -> bool:
        return self._boxes[name].top < self._bounds.top + (1 if self._boxes[name].size else 30)

    def _leaves_top_row(self, arrow: Arrow) -> bool:
        return len(set(map(self._is_on_top, (*arrow.sources, *arrow.targets, *arrow.drivers)))) > 1

    def _hub(self, arrow: Arrow) -> complex | None:
        """Give the point where the lines of an arrow with several sources or targets meet, or None for other arrows."""
        if len(arrow.pairs) == 1 or set(arrow.sources) & set(arrow.targets):
            return None
        start, end = (sum(self._boxes[n].centre for n in side) / len(side) for side in (arrow.sources, arrow.targets))
        # An opposite arrow has its hub on the other side.
        sideways = 11 * unit(end - start) * -1j * (arrow.pairs[0][::-1] in self._between_boxes)
        return (start + end) / 2 + sideways

    def _centre_distance(self, item: RoutedArrow) -> float:
        source, target = self._ends(item.arrow)
        return abs(target.centre - source.centre)

    def _offset(self, arrow: Arrow) -> float | None:
        """Give an arrow's sideways offset from the line between its boxes, or None if it should make a detour.

        Opposite arrows run side by side, unless one of them needs room for its connectors.
        """
        if (opposite := self._between_boxes.get(arrow.pairs[0][::-1])) is None:
            return 0
        if arrow.junction:
            return 0 if arrow.is_trunk else None
        if not _connector_boxes(arrow) and not _connector_boxes(opposite):
            return 7
        source, target = self._ends(arrow)
        return 0 if _connector_boxes(arrow) and (not _connector_boxes(opposite) or source < target) else None

    def _connector_side(self, point: complex) -> complex:
        """Choose the side from which a connector within one row arrives: between the rows, and away from the deaths."""
        return UP if self._deaths_point_down else -self._outward(point)

    def _outward(self, point: complex) -> complex:
        """Give `UP` or `DOWN`, whichever leads away from the other rows."""
        return DOWN if point.imag > self._bounds.centre.imag + 20 else UP

    def _occupy(self, item: RoutedArrow, sign: int) -> None:
        """Add an arrow and its label to the occupancy grid, or remove them if `sign` is -1."""
        for curve in item.curves:
            self._occupancy.add_line(curve, sign)
        if item.label:
            self._occupancy.add_label(item.label, sign)

    def _collision_cost(self, item: RoutedArrow) -> float:
        """Give the cost of everything that a placed arrow and its label cross or come close to."""
        self._occupy(item, -1)
        obstacle_cost = sum(self._line_cost(item.arrow, curve) for curve in item.curves)
        if item.label:
            obstacle_cost += self._occupancy.label_cost(item.label) + self._own_line_cost(item.label, item.curves)
        self._occupy(item, 1)
        return obstacle_cost

    def _candidates(self, arrow: Arrow) -> Iterable[Route]:
        if arrow.junction and not arrow.pairs:
            return routes.junction_stubs(self._boxes[arrow.junction].centre, birth=arrow.is_trunk)
        if not arrow.pairs:
            [name] = *arrow.sources, *arrow.targets
            death_side = UP if self._is_on_top(name) and self._crowded_below_top_row and self._top_is_free else DOWN
            return routes.stubs(
                self._boxes[name], UP if arrow.kind == "birth" else death_side, birth=arrow.kind == "birth"
            )
        source, target = self._ends(arrow)
        if source == target:
            return routes.loops(source, self._outward(source.centre))
        through_hub = [] if (hub := self._hub(arrow)) is None else [routes.via(source, hub, target)]
        return [*through_hub, *routes.between(source, target, self._offset(arrow), self._gaps)]

    def _route(self, item: RoutedArrow) -> None:
        """Choose the cheapest combination of route and label position for one arrow, replacing any that it had."""
        self._occupy(item, -1)
        item.connectors = []
        least = math.inf
        evaluated = _cheapest_first(self._candidates(item.arrow), lambda curve: self._route_cost(item.arrow, curve))
        tries = _MAX_LABELLED_ROUTES if len(self._between_boxes) <= DENSE_ARROW_COUNT else 2
        for cost, curve in islice(evaluated, tries):
            if cost >= least:
                break
            label_cost, label = self._best_label(item, curve) if item.label_size else (0, None)
            if cost + label_cost < least:
                least, item.curve, item.label = cost + label_cost, curve, label
            if label_cost < _ACCEPTABLE_COST:
                break
        self._occupy(item, 1)

    def _line_cost(self, arrow: Arrow, curve: Curve) -> float:
        """Give the cost of what a line crosses. The lines of a fork may touch each other near their junction."""
        return self._occupancy.line_cost(curve, _SHARED_LENGTH * arrow.is_trunk, _SHARED_LENGTH * arrow.is_branch)

    def _route_cost(self, arrow: Arrow, curve: Curve) -> float:
        if arrow.pairs:
            return self._line_cost(arrow, curve)
        # A stub that crosses a line, or stops just before one, seems to end on it, so it is tested at a greater length.
        outward = curve.reversed() if arrow.kind == "birth" else curve
        tip, heading = outward.at(1)
        longer = Curve.through([outward.controls[0], tip + 12 * heading])
        return 2.5 * self._occupancy.line_cost(longer, shared_start=_SHARED_LENGTH * bool(arrow.junction))

    def _route_connectors(self, item: RoutedArrow) -> None:
        arrow = item.arrow
        if not arrow.pairs or item.curve is None:
            return
        roles: dict[ConnectorRole, Sequence[str]]
        roles = {"source": arrow.sources[1:], "target": arrow.targets[1:], "driver": arrow.drivers}
        for role, name in ((role, name) for role, names in roles.items() for name in names):
            connector = self._best_connector(self._boxes[name], item.curve, role, self._hub(arrow))
            item.connectors.append(Connector(role, connector))
            self._occupancy.add_line(connector, 1)

    def _best_connector(self, box: Rect, trunk: Curve, role: ConnectorRole, hub: complex | None) -> Curve:
        """Choose the cheapest connector from `box` to the arrow `trunk`.

        Sources and targets all meet at one point. Each driver may choose its own, which keeps the arrowheads apart.
        """
        options = []
        for step in (0, 1, -1, 2, -2) if role == "driver" else (0,):
            junction, heading = trunk.at(0.5 + step * min(0.17, 13 / trunk.length))
            if role != "driver" and hub is not None and hub in trunk.controls:
                junction = hub
                options.append(Route(0, (box.border_toward(hub), hub)))
            for route in routes.connectors(box, junction, heading, self._connector_side(junction)):
                options.append(route._replace(cost=route.cost + 17 * abs(step)))
        evaluated = _cheapest_first(
            options, lambda curve: self._occupancy.line_cost(curve, 5 if role == "driver" else _SHARED_LENGTH)
        )
        return next(evaluated, (0, Curve.through([box.port(UP), trunk.at(0.5)[0]])))[1]

    def _own_line_cost(self, label: Rect, own: Sequence[Curve]) -> float:
        """Give the cost of a label for touching its own arrow's lines, or for lying far from the arrow."""
        crossed = any(label.padded(1).contains(curve.samples).any() for curve in own)
        excess_distance = max(0.0, label.distance(own[0].samples) - 2 * _LABEL_GAP)
        return 2 * COLLISION_COST * crossed + 6 * excess_distance

    def _best_label(self, item: RoutedArrow, curve: Curve) -> tuple[float, Rect | None]:
        """Give the cost and the position of the cheapest label beside `curve`."""
        least, best = math.inf, None
        for cost, label in sorted(self._label_candidates(item, curve)):
            if cost >= least:
                break
            cost += self._occupancy.label_cost(label)
            if cost < least and (cost := cost + self._own_line_cost(label, [curve])) < least:
                least, best = cost, label
        return least, best

    def _label_candidates(self, item: RoutedArrow, curve: Curve) -> Iterator[tuple[float, Rect]]:
        """Yield positions for a label along both sides of `curve`, and beyond a stub's end, each with a cost."""
        arrow, size = item.arrow, item.label_size

        def beside(point: complex, direction: complex) -> Rect:
            half_extent = (abs(direction.real) * size.real + abs(direction.imag) * size.imag) / 2
            return Rect.around(point + direction * (half_extent + _LABEL_GAP), size)

        if not arrow.pairs:
            tip, heading = (curve.reversed() if arrow.kind == "birth" else curve).at(1)
            sides = (complex(0, math.copysign(1, heading.imag)), complex(math.copysign(1, heading.real)))
            yield 0, beside(tip, sides[abs(heading.real) > 0.7])
            if min(abs(heading.real), abs(heading.imag)) > 0.1:
                yield 2, beside(tip + heading.real * size.real / 2, sides[0])
                yield 4, beside(tip, sides[abs(heading.real) <= 0.7])
        others = [self._boxes[name].centre for name in _connector_boxes(arrow)]
        for fraction in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.12, 0.88):
            point, heading = curve.at(fraction)
            for side in (heading * 1j, heading * -1j):
                # Keep the label off the side from which connectors will arrive.
                bias = 25 * self._connector_side(point)
                needed_by_connector = any(dot(other + bias - point, side) > 20 for other in others)
                inward = dot(side, self._outward(point) + 0.3) < 0
                cost = 40 * abs(fraction - 0.5) + 3 * inward + 6 * needed_by_connector + 8 * (not arrow.pairs)
                yield cost, beside(point, side)
                if min(abs(side.real), abs(side.imag)) > 0.1:
                    corner = complex(math.copysign(size.real, side.real), math.copysign(size.imag, side.imag)) / 2
                    yield cost + 5, Rect.around(point + _LABEL_GAP * side + corner, size)

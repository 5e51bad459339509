"""Arrows and their labels among fixed boxes: each takes its cheapest route, given all the others."""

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
from compartc._diagram.occupancy import CLASH, Occupancy
from compartc._diagram.routes import Route

_PASSES = 2
# With more arrows between boxes than this, second thoughts take long and gain little.
CROWD = 150
# The most routes that are priced for one line, and tried with its label: in a crowded figure, none is ever free.
_TRIES, _LABELLED_TRIES = 120, 10
_LABEL_GAP = 4.0

Role = Literal["source", "target", "driver"]


class Branch(NamedTuple):
    """A line from a box to the middle of an arrow."""

    role: Role
    curve: Curve


@dataclass
class Drawn:
    """An arrow as it runs."""

    arrow: Arrow
    label_size: complex
    curve: Curve | None = None
    label: Rect | None = None
    branches: list[Branch] = field(default_factory=list)

    @property
    def curves(self) -> list[Curve]:
        return [*filter(None, [self.curve]), *(branch.curve for branch in self.branches)]


def _branched(arrow: Arrow) -> tuple[str, ...]:
    """The boxes that join an arrow in its middle."""
    return (*arrow.sources[1:], *arrow.targets[1:], *arrow.drivers) if arrow.pairs else ()


def _cheapest(options: Iterable[Route], price: Callable[[Curve], float]) -> Iterator[tuple[float, Curve]]:
    """Routes in order of cost with their price added. One is priced only when it could come next."""
    priced: list[tuple[float, int, Curve]] = []
    for rank, route in enumerate(heapq.nsmallest(_TRIES, options, key=lambda route: route.cost)):
        while priced and priced[0][0] <= route.cost:
            cost, _, curve = heapq.heappop(priced)
            yield cost, curve
        curve = route.curve()
        heapq.heappush(priced, (route.cost + price(curve), rank, curve))
    yield from ((cost, curve) for cost, _, curve in sorted(priced))


class Router:
    def __init__(self, boxes: Mapping[str, Rect], gaps: complex, margin: float) -> None:
        self._boxes = boxes
        self._gaps = gaps
        self._bounds = Rect.union(boxes.values())
        self._occupancy = Occupancy(self._bounds.grown(margin))
        self._joining: dict[tuple[str, str], Arrow] = {}
        self._busy_below = self._dying_row = False
        self._top_is_free = True
        for box in boxes.values():
            self._occupancy.paint_box(box)

    def settle(self, drawn: Sequence[Drawn]) -> None:
        joining = sorted((d for d in drawn if d.arrow.pairs), key=self._span)
        stubs = sorted((d for d in drawn if not d.arrow.pairs), key=lambda d: d.arrow.kind)
        self._joining = {d.arrow.pairs[0]: d.arrow for d in joining}
        self._busy_below = sum(self._leaves_top_row(d.arrow) for d in joining) > 1
        self._dying_row = not self._busy_below and any(d.arrow.kind == "death" for d in stubs)
        # Straight arrows claim their room before any label or detour can.
        for each in joining:
            if self._span(each) and len(each.arrow.pairs) == 1 and (offset := self._offset(each.arrow)) is not None:
                curve = routes.straight(*self._ends(each.arrow), offset).curve()
                if self._occupancy.line_price(curve) < CLASH / 2:
                    each.curve = curve
                    self._paint(each, 1)
        for each in joining:
            self._draw(each)
        self._top_is_free = all(d.curve.bounds.top > self._bounds.top - 5 for d in joining if d.curve)
        for each in stubs:
            self._draw(each)
        for each in joining:
            self._draw_branches(each)
        for _ in range(_PASSES if len(joining) <= CROWD else 0):
            for each in (*stubs, *joining):
                if self._trouble(each) > 10:
                    self._draw(each)
                    self._draw_branches(each)

    def _ends(self, arrow: Arrow) -> tuple[Rect, Rect]:
        return self._boxes[arrow.sources[0]], self._boxes[arrow.targets[0]]

    def _is_on_top(self, name: str) -> bool:
        return self._boxes[name].top < self._bounds.top + 1

    def _leaves_top_row(self, arrow: Arrow) -> bool:
        return len(set(map(self._is_on_top, (*arrow.sources, *arrow.targets, *arrow.drivers)))) > 1

    def _hub(self, arrow: Arrow) -> complex | None:
        """Where the lines of an arrow with several sources or targets meet."""
        if len(arrow.pairs) == 1 or set(arrow.sources) & set(arrow.targets):
            return None
        start, end = (sum(self._boxes[n].centre for n in side) / len(side) for side in (arrow.sources, arrow.targets))
        # An opposite arrow has its hub on the other side.
        aside = 11 * unit(end - start) * -1j * (arrow.pairs[0][::-1] in self._joining)
        return (start + end) / 2 + aside

    def _span(self, each: Drawn) -> float:
        source, target = self._ends(each.arrow)
        return abs(target.centre - source.centre)

    def _offset(self, arrow: Arrow) -> float | None:
        """Opposite arrows run side by side, unless one needs room for its branches."""
        if (opposite := self._joining.get(arrow.pairs[0][::-1])) is None:
            return 0
        if not _branched(arrow) and not _branched(opposite):
            return 7
        source, target = self._ends(arrow)
        return 0 if _branched(arrow) and (not _branched(opposite) or source < target) else None

    def _branch_side(self, point: complex) -> complex:
        """Where a branch from the same row should run: between the rows, and away from the deaths."""
        return UP if self._dying_row else -self._outward(point)

    def _outward(self, point: complex) -> complex:
        """Up or down, whichever leads away from the other rows."""
        return DOWN if point.imag > self._bounds.centre.imag + 20 else UP

    def _paint(self, each: Drawn, sign: int) -> None:
        for curve in each.curves:
            self._occupancy.paint_line(curve, sign)
        if each.label:
            self._occupancy.paint_label(each.label, sign)

    def _trouble(self, each: Drawn) -> float:
        """The price of what an arrow and its label cross or crowd."""
        self._paint(each, -1)
        price = sum(map(self._occupancy.line_price, each.curves))
        if each.label:
            price += self._occupancy.label_price(each.label) + self._own_price(each.label, each.curves)
        self._paint(each, 1)
        return price

    def _routes(self, arrow: Arrow) -> Iterable[Route]:
        if not arrow.pairs:
            [name] = *arrow.sources, *arrow.targets
            deaths = UP if self._is_on_top(name) and self._busy_below and self._top_is_free else DOWN
            return routes.stubs(self._boxes[name], UP if arrow.kind == "birth" else deaths, birth=arrow.kind == "birth")
        source, target = self._ends(arrow)
        if source == target:
            return routes.loops(source, self._outward(source.centre))
        forks = [] if (hub := self._hub(arrow)) is None else [routes.via(source, hub, target)]
        return [*forks, *routes.between(source, target, self._offset(arrow), self._gaps)]

    def _draw(self, each: Drawn) -> None:
        self._paint(each, -1)
        each.branches = []
        least = math.inf
        priced = _cheapest(self._routes(each.arrow), lambda curve: self._route_price(each.arrow, curve))
        for cost, curve in islice(priced, _LABELLED_TRIES if len(self._joining) <= CROWD else 2):
            if cost >= least:
                break
            price, label = self._best_label(each, curve) if each.label_size else (0, None)
            if cost + price < least:
                least, each.curve, each.label = cost + price, curve, label
            if price < 10:
                break
        self._paint(each, 1)

    def _route_price(self, arrow: Arrow, curve: Curve) -> float:
        if arrow.pairs:
            return self._occupancy.line_price(curve)
        # A short arrow that crosses a line, or stops just before one, seems to end on it.
        outward = curve.reversed() if arrow.kind == "birth" else curve
        tip, heading = outward.at(1)
        return 2.5 * self._occupancy.line_price(Curve.through([outward.controls[0], tip + 12 * heading]))

    def _draw_branches(self, each: Drawn) -> None:
        arrow = each.arrow
        if not arrow.pairs or each.curve is None:
            return
        roles: dict[Role, Sequence[str]]
        roles = {"source": arrow.sources[1:], "target": arrow.targets[1:], "driver": arrow.drivers}
        for role, name in ((role, name) for role, names in roles.items() for name in names):
            branch = self._best_branch(self._boxes[name], each.curve, role, self._hub(arrow))
            each.branches.append(Branch(role, branch))
            self._occupancy.paint_line(branch, 1)

    def _best_branch(self, box: Rect, trunk: Curve, role: Role, hub: complex | None) -> Curve:
        """Sources and targets meet at one point. Drivers each have their own, to keep their heads apart."""
        options = []
        for step in (0, 1, -1, 2, -2) if role == "driver" else (0,):
            junction, heading = trunk.at(0.5 + step * min(0.17, 13 / trunk.length))
            if role != "driver" and hub is not None and hub in trunk.controls:
                junction = hub
                options.append(Route(0, (box.facing(hub), hub)))
            for route in routes.branches(box, junction, heading, self._branch_side(junction)):
                options.append(route._replace(cost=route.cost + 17 * abs(step)))
        priced = _cheapest(options, lambda curve: self._occupancy.line_price(curve, 5 if role == "driver" else 14))
        return next(priced, (0, Curve.through([box.port(UP), trunk.at(0.5)[0]])))[1]

    def _own_price(self, label: Rect, own: Sequence[Curve]) -> float:
        """What the label's own lines add to its price."""
        crossed = any(label.grown(1).holds(curve.samples).any() for curve in own)
        adrift = max(0.0, label.distance(own[0].samples) - 2 * _LABEL_GAP)
        return 2 * CLASH * crossed + 6 * adrift

    def _best_label(self, each: Drawn, curve: Curve) -> tuple[float, Rect | None]:
        least, best = math.inf, None
        for cost, label in sorted(self._label_places(each, curve)):
            if cost >= least:
                break
            cost += self._occupancy.label_price(label)
            if cost < least and (cost := cost + self._own_price(label, [curve])) < least:
                least, best = cost, label
        return least, best

    def _label_places(self, each: Drawn, curve: Curve) -> Iterator[tuple[float, Rect]]:
        arrow, size = each.arrow, each.label_size

        def beside(point: complex, direction: complex) -> Rect:
            reach = (abs(direction.real) * size.real + abs(direction.imag) * size.imag) / 2
            return Rect.around(point + direction * (reach + _LABEL_GAP), size)

        if not arrow.pairs:
            tip, heading = (curve.reversed() if arrow.kind == "birth" else curve).at(1)
            sides = (complex(0, math.copysign(1, heading.imag)), complex(math.copysign(1, heading.real)))
            yield 0, beside(tip, sides[abs(heading.real) > 0.7])
            if min(abs(heading.real), abs(heading.imag)) > 0.1:
                yield 2, beside(tip + heading.real * size.real / 2, sides[0])
                yield 4, beside(tip, sides[abs(heading.real) <= 0.7])
        others = [self._boxes[name].centre for name in _branched(arrow)]
        for fraction in (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8, 0.12, 0.88):
            point, heading = curve.at(fraction)
            for side in (heading * 1j, heading * -1j):
                # Branches will want the side on which their boxes stand.
                leaning = 25 * self._branch_side(point)
                wanted = any(dot(other + leaning - point, side) > 20 for other in others)
                inward = dot(side, self._outward(point) + 0.3) < 0
                cost = 40 * abs(fraction - 0.5) + 3 * inward + 6 * wanted + 8 * (not arrow.pairs)
                yield cost, beside(point, side)
                if min(abs(side.real), abs(side.imag)) > 0.1:
                    corner = complex(math.copysign(size.real, side.real), math.copysign(size.imag, side.imag)) / 2
                    yield cost + 5, Rect.around(point + _LABEL_GAP * side + corner, size)

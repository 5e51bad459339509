"""Place the junction of each arrow that forks, in the room between the boxes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

from compartc._diagram import routes
from compartc._diagram.geometry import DOWN, LEFT, RIGHT, UP, Curve, Rect, dot, unit
from compartc._diagram.grid import Placement
from compartc._diagram.occupancy import OccupancyGrid
from compartc._diagram.router import RoutedArrow

# A branch whose straight line is blocked makes a detour, which costs about this much.
_DETOUR_COST = 80


class ForkedArrow(NamedTuple):
    """The trunk and the branches of one fork."""

    trunk: RoutedArrow
    branches: list[RoutedArrow]

    @property
    def targets(self) -> list[str]:
        return [name for branch in self.branches for name in branch.arrow.targets]

    @property
    def trunk_width(self) -> float:
        """The length of a horizontal trunk that has room for its label, and for the arrows of its drivers."""
        return max(34, self.trunk.label_size.real + 20, 60 * bool(self.trunk.arrow.drivers))

    @property
    def branch_width(self) -> float:
        """The distance from the junction to the next column that leaves room for the shares."""
        return max(64, *(branch.label_size.real + 52 for branch in self.branches))


def forked_arrows(routed: Sequence[RoutedArrow]) -> dict[str, ForkedArrow]:
    """Group the trunks and branches by their junctions."""
    forks = {each.arrow.targets[0]: ForkedArrow(each, []) for each in routed if each.arrow.is_trunk}
    for each in routed:
        if each.arrow.is_branch:
            forks[each.arrow.sources[0]].branches.append(each)
    return forks


def column_gaps_for_forks(cells: Placement, routed: Sequence[RoutedArrow]) -> Iterator[tuple[int, float]]:
    """Yield each column that has a fork to its right, with the width of the gap that the fork needs."""
    for fork in forked_arrows(routed).values():
        if sources := fork.trunk.arrow.sources:
            yield max(cells[name][0] for name in sources), fork.trunk_width + fork.branch_width
        elif column := min((cells[name][0] for name in fork.targets), default=0):
            yield column - 1, fork.trunk_width + fork.branch_width + 30


def place_junctions(
    boxes: Mapping[str, Rect], routed: Sequence[RoutedArrow], row_gap: float, spacing: float
) -> dict[str, Rect]:
    """Give each junction the point from which straight lines to its boxes are shortest and least obstructed."""
    forks = forked_arrows(routed)
    if not forks:
        return {}
    reach = spacing * max(fork.trunk_width + fork.branch_width for fork in forks.values())
    occupancy = OccupancyGrid(Rect.union(boxes.values()).padded(reach + row_gap))
    for box in boxes.values():
        occupancy.add_box(box)
    for each in routed:
        if not each.arrow.junction:
            for source, target in each.arrow.pairs:
                line = routes.straight(boxes[source], boxes[target], 0).curve()
                if source != target and not any(box.padded(-1).contains(line.samples).any() for box in boxes.values()):
                    occupancy.add_line(line, 1)
    junctions = {}
    for name, fork in forks.items():
        point = min(
            _candidates(fork, boxes, row_gap, spacing),
            key=lambda option: option[0] + _cost(fork, option[1], boxes, occupancy),
        )[1]
        junctions[name] = Rect.around(point, 0)
        occupancy.add_box(junctions[name].padded(22))
        for end in (*fork.trunk.arrow.sources, *fork.targets):
            if occupancy.line_cost(line := _line(point, boxes[end]), shared_start=30) < 3000:
                occupancy.add_line(line, 1)
    return junctions


def _candidates(
    fork: ForkedArrow, boxes: Mapping[str, Rect], row_gap: float, spacing: float
) -> Iterator[tuple[float, complex]]:
    """Yield points for a junction, each with a cost. The best is level with the source and to its right."""
    if sources := fork.trunk.arrow.sources:
        around = Rect.union(boxes[name] for name in sources)
        level = around.port(RIGHT) + spacing * fork.trunk_width
        for side in (UP, DOWN):
            yield 70, around.port(side) + side * row_gap / 2
    else:
        around = Rect.union([boxes[name] for name in fork.targets] or boxes.values())
        middle = fmean([boxes[name].centre.imag for name in fork.targets] or [around.top])
        level = complex(around.left, middle) + LEFT * spacing * fork.branch_width
        for side in (UP, DOWN):
            yield 30, around.port(side) + side * (row_gap / 2 + 10)
    yield 0, level
    for shift in (0.5, -0.5, 1, -1, 1.5, -1.5):
        yield 45 + 10 * abs(shift), level + DOWN * shift * (row_gap / 2 + 19)


def _cost(fork: ForkedArrow, point: complex, boxes: Mapping[str, Rect], occupancy: OccupancyGrid) -> float:
    """Give the cost of straight lines from `point`: their lengths, what they cross, and any sharp angles."""
    trunks = [_line(point, boxes[name]) for name in fork.trunk.arrow.sources]
    branches = [_line(point, boxes[name]) for name in fork.targets]
    cost = occupancy.label_cost(Rect.around(point, 16 + 16j)) / 2
    cost += sum(line.length + 2 * occupancy.line_cost(line) for line in trunks)
    straight = list(trunks)
    for line in branches:
        crossed = occupancy.line_cost(line)
        cost += line.length + min(crossed, _DETOUR_COST)
        straight += [line] * (crossed < _DETOUR_COST)
    headings = [unit(line.controls[-1] - point) for line in straight]
    return cost + sum(120 * max(0, dot(a, b) - 0.5) for a, b in combinations(headings, 2))


def _line(point: complex, box: Rect) -> Curve:
    return Curve.through([point, box.border_toward(point)])

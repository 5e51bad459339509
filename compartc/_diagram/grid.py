"""Assign each box to a cell of a grid, so that the links between boxes are short, straight and seldom cross."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

import networkx as nx

from compartc._diagram.arrows import Arrow, FlowGraph
from compartc._diagram.ranking import GridCell, Link, classify_links, initial_placements, stem, stratum

Placement = dict[str, GridCell]

_MAX_COLUMNS = 9
# Limits on the number of boxes times the number of links. Local search improves every initial placement of a small
# population, only the best one of a larger population, and none beyond that.
_IMPROVE_ALL_UP_TO, _IMPROVE_BEST_UP_TO = 400, 4000
_MOVES = [(dx, dy) for dx in (0, -1, 1, -2, 2) for dy in (0, 2, -2, 1, -1, 4, -4, 3, -3) if dx or dy]


def place_boxes(flows: FlowGraph, arrows: Sequence[Arrow]) -> Placement:
    """Place each population in rows of its own, below the previous one."""
    cells: Placement = {}
    infected = set(flows.system.infected)
    pairs = dict.fromkeys(p for arrow in arrows if arrow.kind != "production" for p in arrow.pairs if p[0] != p[1])
    for names in _ordered_populations(flows, arrows):
        members = set(names)
        own = _place_population(names, [pair for pair in pairs if pair[0] in members], infected)
        top = max((row + 2 for _, row in cells.values()), default=0)
        left = _column_shift(own, cells, arrows)
        cells |= {name: (column + left, row + top) for name, (column, row) in own.items()}
    return _normalise(cells)


def _place_population(names: Sequence[str], pairs: list[tuple[str, str]], infected: set[str]) -> Placement:
    """Place one population. If individuals move between its strata, each stratum gets the same shape."""
    links = classify_links(names, pairs, infected)
    within = [(link.source, link.target) for link in links if not link.between_strata]
    same_in_each_stratum = all(map(stratum, names)) and all(stratum(a) == stratum(b) for a, b in within)
    if not same_in_each_stratum or len(within) == len(links):
        return _wrap_columns(_optimise(names, links))
    stems = list(dict.fromkeys(map(stem, names)))
    steps = list(dict.fromkeys((stem(a), stem(b)) for a, b in within))
    template = _wrap_columns(
        _optimise(stems, classify_links(stems, steps, {stem(name) for name in names if name in infected}))
    )
    height = 2 + max(row for _, row in template.values())
    tops = {each: i * height for i, each in enumerate(dict.fromkeys(map(stratum, names)))}
    return {name: (template[stem(name)][0], template[stem(name)][1] + tops[stratum(name)]) for name in names}


def _ordered_populations(flows: FlowGraph, arrows: Sequence[Arrow]) -> list[list[str]]:
    """Order the populations so that those that act on each other, such as hosts and vectors, are together."""
    population_of = {name: number for number, group in enumerate(flows.populations) for name in group}
    contacts = nx.empty_graph(len(flows.populations))
    contacts.add_edges_from((population_of[start], population_of[ends[0]]) for start, ends in _dashed_arrows(arrows))
    groups = [[flows.populations[i] for i in sorted(group)] for group in nx.connected_components(contacts)]
    # Compartments without any arrow between them share the last row.
    isolated = [group[0][0] for group in groups if len(group) == len(group[0]) == 1]
    return [names for group in groups if len(group) + len(group[0]) > 2 for names in group] + [isolated] * bool(
        isolated
    )


def _dashed_arrows(arrows: Sequence[Arrow]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield the box at which each dashed arrow starts, and the boxes at or between which it ends."""
    for arrow in arrows:
        if arrow.kind == "production":
            yield from ((source, (target,)) for source, target in arrow.pairs)
        elif arrow.kind == "transfer":
            yield from ((driver, arrow.pairs[0]) for driver in arrow.drivers)


def _column_shift(own: Placement, placed: Placement, arrows: Sequence[Arrow]) -> int:
    """Give the number of columns by which to move a population so that its dashed arrows are short."""
    gaps = []
    for start, ends in _dashed_arrows(arrows):
        for here, there, sign in ((own, placed, 1), (placed, own, -1)):
            if start in here and ends[0] in there:
                gaps.append(sign * (fmean(there[name][0] for name in ends) - here[start][0]))
    return math.floor(fmean(gaps) + 0.5 - 1e-9) if gaps else 0


def _normalise(cells: Placement) -> Placement:
    """Remove empty columns, and move the first column and the first row to 0."""
    columns = {column: i for i, column in enumerate(sorted({column for column, _ in cells.values()}))}
    top = min(row for _, row in cells.values())
    return {name: (columns[column], row - top) for name, (column, row) in cells.items()}


def _wrap_columns(cells: Placement) -> Placement:
    """Continue a population that is too wide for a page in further rows below."""
    count = 1 + max(column for column, _ in cells.values())
    width = math.ceil(count / math.ceil(count / _MAX_COLUMNS))
    height = 2 + max(row for _, row in cells.values())
    return {name: (x % width, y + x // width * height) for name, (x, y) in cells.items()}


def _optimise(names: Sequence[str], links: list[Link]) -> Placement:
    """Take Graphviz's placements, improve them by local search where that is affordable, and give the best."""
    if not links:
        return {name: (column, 0) for column, name in enumerate(names)}
    searches = [_LocalSearch(cells, links) for cells in initial_placements(names, links)]
    size = len(names) * len(links)
    if size > _IMPROVE_ALL_UP_TO and len(searches) > 1:
        searches = [min(searches, key=_LocalSearch.total_cost)]
    if size > _IMPROVE_BEST_UP_TO:
        return _normalise(searches[0].cells)
    for search in searches:
        search.improve()
    return _normalise(min(searches, key=_LocalSearch.total_cost).cells)


class _LocalSearch:
    """Improves a placement in place, by moving one box at a time."""

    def __init__(self, cells: Placement, links: list[Link]) -> None:
        self.cells = cells
        self._links = links
        self._incident = {name: [link for link in links if name in link[:2]] for name in cells}

    def total_cost(self) -> float:
        """Add up the costs of the links. Each crossing is seen from both of its links, so it counts a half."""
        return sum(self._link_cost(link, 0.5) for link in self._links)

    def improve(self) -> None:
        """Move single boxes for as long as that lowers the cost, for at most six sweeps."""
        for _ in range(6):
            if not sum(self._move(name) for name in reversed(self.cells)):
                return

    def _move(self, name: str) -> bool:
        """Move a box to the best free cell nearby, and tell whether it moved."""
        x, y = best = start = self.cells[name]
        least = self._box_cost(name) - 1e-9
        taken = {(c, r + dy) for other, (c, r) in self.cells.items() if other != name for dy in (-1, 0, 1)}
        for cell in ((x + dx, y + dy) for dx, dy in _MOVES):
            self.cells[name] = cell
            if cell in taken or sum(map(self._length_cost, self._incident[name])) >= least:
                continue
            if (cost := self._box_cost(name)) < least:
                best, least = cell, cost - 1e-9
        self.cells[name] = best
        return best != start

    def _box_cost(self, name: str) -> float:
        """Give the part of the total cost that depends on where this box is."""
        others = (link for link in self._links if name not in link[:2])
        blocking = sum(self._obstruction_cost(link, self.cells[name]) for link in others)
        return blocking + sum(self._link_cost(link, 1) for link in self._incident[name])

    def _link_cost(self, link: Link, crossing_cost: float) -> float:
        """Give a link's cost for its length, the boxes in its way and the links that it crosses."""
        cost = self._length_cost(link)
        (x0, y0), (x1, y1) = a, b = self.cells[link.source], self.cells[link.target]
        if abs(x1 - x0) > 1 or abs(y1 - y0) > 2:
            cost += sum(self._obstruction_cost(link, cell) for cell in self.cells.values())
        if not link.is_back_edge:
            ends = ((self.cells[o.source], self.cells[o.target]) for o in self._links if not o.is_back_edge)
            cost += crossing_cost * sum(_segments_cross(a, b, c, d) for c, d in ends)
        return cost

    def _length_cost(self, link: Link) -> float:
        """Give a link's cost for its length and direction. One column to the right costs nothing."""
        (x0, y0), (x1, y1) = self.cells[link.source], self.cells[link.target]
        dx, dy = x1 - x0, abs(y1 - y0)
        if dx == 0:
            cost = 0.35 * dy + (0 if link.lateral or link.is_back_edge else 1) + 0.01 * (y1 < y0)
        else:
            # The cost is convex in dy, so that two links from one box spread out symmetrically.
            cost = 0.9 * (abs(dx) - 1) + max(0.45 * dy, 0.55 * dy - 0.1) + 1.5 * (dx < 0 and not link.is_back_edge)
            cost += 3 * link.between_strata
        return cost * (0.25 if link.is_back_edge else link.weight)

    def _obstruction_cost(self, link: Link, cell: GridCell) -> float:
        """Give the cost of a box in `cell`, which is 0 unless it stands in the link's way."""
        (x0, y0), (x1, y1), (x, y) = self.cells[link.source], self.cells[link.target], cell
        if x0 == x1:
            blocked = x == x0 and (y - y0) * (y - y1) < 0
        else:
            blocked = (x - x0) * (x - x1) < 0 and abs(y0 + (y1 - y0) * (x - x0) / (x1 - x0) - y) < 0.8
        return blocked * (0.1 if link.is_back_edge else 1.2)


def _segments_cross(a: GridCell, b: GridCell, c: GridCell, d: GridCell) -> bool:
    """Tell whether the segment from a to b crosses the segment from c to d."""

    def orientation(p: GridCell, q: GridCell, r: GridCell) -> int:
        return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])

    return orientation(a, b, c) * orientation(a, b, d) < 0 and orientation(c, d, a) * orientation(c, d, b) < 0

"""A cell for every box: each population in rows of its own, with short, straight, uncrossed links."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from statistics import fmean

import networkx as nx

from compartc._diagram.arrows import Arrow, Structure
from compartc._diagram.ranking import Cell, Link, guesses, links, stem, stratum

Grid = dict[str, Cell]

_MOST_COLUMNS = 9
# Boxes times links, up to which every guess is improved, and up to which the best one is.
_SMALL, _LARGE = 400, 4000
_MOVES = [(dx, dy) for dx in (0, -1, 1, -2, 2) for dy in (0, 2, -2, 1, -1, 4, -4, 3, -3) if dx or dy]


def grid(shape: Structure, arrows: Sequence[Arrow]) -> Grid:
    cells: Grid = {}
    infected = set(shape.system.infected)
    pairs = dict.fromkeys(p for arrow in arrows if arrow.kind != "production" for p in arrow.pairs if p[0] != p[1])
    for names in _in_order(shape, arrows):
        members = set(names)
        own = _population(names, [pair for pair in pairs if pair[0] in members], infected)
        top = max((row + 2 for _, row in cells.values()), default=0)
        left = _shift(own, cells, arrows)
        cells |= {name: (column + left, row + top) for name, (column, row) in own.items()}
    return _at_origin(cells)


def _population(names: Sequence[str], pairs: list[tuple[str, str]], infected: set[str]) -> Grid:
    """Strata that individuals move between are drawn alike, each under the last."""
    joined = links(names, pairs, infected)
    within = [(link.source, link.target) for link in joined if not link.across]
    alike = all(map(stratum, names)) and all(stratum(a) == stratum(b) for a, b in within)
    if not alike or len(within) == len(joined):
        return _folded(_arranged(names, joined))
    stems = list(dict.fromkeys(map(stem, names)))
    steps = list(dict.fromkeys((stem(a), stem(b)) for a, b in within))
    one = _folded(_arranged(stems, links(stems, steps, {stem(name) for name in names if name in infected})))
    height = 2 + max(row for _, row in one.values())
    tops = {each: i * height for i, each in enumerate(dict.fromkeys(map(stratum, names)))}
    return {name: (one[stem(name)][0], one[stem(name)][1] + tops[stratum(name)]) for name in names}


def _in_order(shape: Structure, arrows: Sequence[Arrow]) -> list[list[str]]:
    """Populations that act on each other stay together, such as the hosts and vectors of a patch."""
    home = {name: number for number, group in enumerate(shape.populations) for name in group}
    contacts = nx.empty_graph(len(shape.populations))
    contacts.add_edges_from((home[cause], home[effect[0]]) for cause, effect in _influences(arrows))
    groups = [[shape.populations[i] for i in sorted(group)] for group in nx.connected_components(contacts)]
    # Compartments that nothing joins share a last row.
    alone = [group[0][0] for group in groups if len(group) == len(group[0]) == 1]
    return [names for group in groups if len(group) + len(group[0]) > 2 for names in group] + [alone] * bool(alone)


def _influences(arrows: Sequence[Arrow]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The start of each dashed arrow, and the boxes between which it ends."""
    for arrow in arrows:
        if arrow.kind == "production":
            yield from ((source, (target,)) for source, target in arrow.pairs)
        elif arrow.kind == "transfer":
            yield from ((driver, arrow.pairs[0]) for driver in arrow.drivers)


def _shift(own: Grid, placed: Grid, arrows: Sequence[Arrow]) -> int:
    """The columns by which to move a population so that its dashed arrows are short."""
    gaps = []
    for cause, effect in _influences(arrows):
        for here, there, sign in ((own, placed, 1), (placed, own, -1)):
            if cause in here and effect[0] in there:
                gaps.append(sign * (fmean(there[name][0] for name in effect) - here[cause][0]))
    return math.floor(fmean(gaps) + 0.5 - 1e-9) if gaps else 0


def _at_origin(cells: Grid) -> Grid:
    """The same order of columns, with none empty, and the first row at 0."""
    columns = {column: i for i, column in enumerate(sorted({column for column, _ in cells.values()}))}
    top = min(row for _, row in cells.values())
    return {name: (columns[column], row - top) for name, (column, row) in cells.items()}


def _folded(cells: Grid) -> Grid:
    """A population too long for a page goes on below, like a line of text."""
    count = 1 + max(column for column, _ in cells.values())
    width = math.ceil(count / math.ceil(count / _MOST_COLUMNS))
    height = 2 + max(row for _, row in cells.values())
    return {name: (x % width, y + x // width * height) for name, (x, y) in cells.items()}


def _arranged(names: Sequence[str], joined: list[Link]) -> Grid:
    if not joined:
        return {name: (column, 0) for column, name in enumerate(names)}
    arrangements = [_Arrangement(cells, joined) for cells in guesses(names, joined)]
    size = len(names) * len(joined)
    if size > _SMALL and len(arrangements) > 1:
        arrangements = [min(arrangements, key=_Arrangement.total)]
    if size > _LARGE:
        return _at_origin(arrangements[0].cells)
    for arrangement in arrangements:
        arrangement.improve()
    return _at_origin(min(arrangements, key=_Arrangement.total).cells)


class _Arrangement:
    def __init__(self, cells: Grid, joined: list[Link]) -> None:
        self.cells = cells
        self._links = joined
        self._incident = {name: [link for link in joined if name in link[:2]] for name in cells}

    def total(self) -> float:
        return sum(self._cost(link, 0.5) for link in self._links)

    def improve(self) -> None:
        """Move single boxes while that lowers the cost."""
        for _ in range(6):
            if not sum(self._move(name) for name in reversed(self.cells)):
                return

    def _move(self, name: str) -> bool:
        x, y = best = start = self.cells[name]
        least = self._own_cost(name) - 1e-9
        taken = {(c, r + dy) for other, (c, r) in self.cells.items() if other != name for dy in (-1, 0, 1)}
        for cell in ((x + dx, y + dy) for dx, dy in _MOVES):
            self.cells[name] = cell
            if cell in taken or sum(map(self._span_cost, self._incident[name])) >= least:
                continue
            if (cost := self._own_cost(name)) < least:
                best, least = cell, cost - 1e-9
        self.cells[name] = best
        return best != start

    def _own_cost(self, name: str) -> float:
        others = (link for link in self._links if name not in link[:2])
        blocking = sum(self._blocking(link, self.cells[name]) for link in others)
        return blocking + sum(self._cost(link, 1) for link in self._incident[name])

    def _cost(self, link: Link, crossing: float) -> float:
        cost = self._span_cost(link)
        (x0, y0), (x1, y1) = a, b = self.cells[link.source], self.cells[link.target]
        if abs(x1 - x0) > 1 or abs(y1 - y0) > 2:
            cost += sum(self._blocking(link, cell) for cell in self.cells.values())
        if not link.returns:
            ends = ((self.cells[o.source], self.cells[o.target]) for o in self._links if not o.returns)
            cost += crossing * sum(_cross(a, b, c, d) for c, d in ends)
        return cost

    def _span_cost(self, link: Link) -> float:
        (x0, y0), (x1, y1) = self.cells[link.source], self.cells[link.target]
        dx, dy = x1 - x0, abs(y1 - y0)
        if dx == 0:
            cost = 0.35 * dy + (0 if link.aside or link.returns else 1) + 0.01 * (y1 < y0)
        else:
            # Convex in dy, so that a fork is drawn symmetrically.
            cost = 0.9 * (abs(dx) - 1) + max(0.45 * dy, 0.55 * dy - 0.1) + 1.5 * (dx < 0 and not link.returns)
            cost += 3 * link.across
        return cost * (0.25 if link.returns else link.weight)

    def _blocking(self, link: Link, cell: Cell) -> float:
        """The cost of a box that stands in a link's way."""
        (x0, y0), (x1, y1), (x, y) = self.cells[link.source], self.cells[link.target], cell
        if x0 == x1:
            blocked = x == x0 and (y - y0) * (y - y1) < 0
        else:
            blocked = (x - x0) * (x - x1) < 0 and abs(y0 + (y1 - y0) * (x - x0) / (x1 - x0) - y) < 0.8
        return blocked * (0.1 if link.returns else 1.2)


def _cross(a: Cell, b: Cell, c: Cell, d: Cell) -> bool:
    def side(p: Cell, q: Cell, r: Cell) -> int:
        return (q[0] - p[0]) * (r[1] - p[1]) - (q[1] - p[1]) * (r[0] - p[0])

    return side(a, b, c) * side(a, b, d) < 0 and side(c, d, a) * side(c, d, b) < 0

"""Make initial placements of a population's boxes, by letting Graphviz rank them from left to right."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from statistics import covariance
from typing import Any, NamedTuple

import graphviz
import networkx as nx
import pygraphviz

from compartc._base.locks import ForkSafeLock

# A cell is (column, row). Rows are half a box high, so two boxes in one column are at least two rows apart.
GridCell = tuple[int, int]

# Graphviz keeps its state in globals.
_GRAPHVIZ_LOCK = ForkSafeLock()
_HALF_ROW_POINTS = 36


class Link(NamedTuple):
    """A pair of boxes that an arrow joins. A greater `weight` keeps them closer together."""

    source: str
    target: str
    # A back edge closes a cycle, as waning immunity does, and so runs from right to left.
    is_back_edge: bool = False
    # A lateral link, such as vaccination or ageing, is not part of the course of infection, and may be vertical.
    lateral: bool = False
    # A link between the same compartment of two strata should be vertical.
    between_strata: bool = False
    weight: float = 1.0


def classify_links(names: Sequence[str], pairs: Sequence[tuple[str, str]], infected: Collection[str]) -> list[Link]:
    """Classify the links of one population, following the course of infection from the susceptibles."""
    susceptible = [source for source, target in pairs if target in infected and source not in infected]
    roots = {start for start in susceptible if stem(start) == stem(susceptible[0])}
    between_strata = _links_between_strata(pairs)
    forward = _acyclic_subgraph(names, [pair for pair in pairs if pair not in between_strata], roots, infected)
    after_infection = {name for name in names if name in infected}
    for name in nx.topological_sort(forward):
        if name in after_infection:
            after_infection.update(forward[name])

    def link(source: str, target: str) -> Link:
        if (source, target) in between_strata:
            return Link(source, target, lateral=True, between_strata=True, weight=0.7)
        lateral = bool(susceptible) and source not in after_infection and target not in infected
        weight = 2 if source in roots and target in infected else 1
        return Link(source, target, is_back_edge=not forward.has_edge(source, target), lateral=lateral, weight=weight)

    return [link(*pair) for pair in pairs]


def _acyclic_subgraph(
    names: Sequence[str], pairs: list[tuple[str, str]], roots: set[str], infected: Collection[str]
) -> Any:
    """Give the graph of the links that close no cycle, adding those on the course of infection first."""
    if roots:
        whole = nx.DiGraph([*((entry, entry) for entry in roots), *pairs])
        depth = nx.multi_source_dijkstra_path_length(whole, roots)
        pairs.sort(key=lambda pair: (pair[1] in roots, pair[0] not in infected, depth.get(pair[0], 0)))
    forward = nx.empty_graph(names, nx.DiGraph)
    for source, target in pairs:
        if not nx.has_path(forward, target, source):
            forward.add_edge(source, target)
    return forward


def stem(name: str) -> str:
    """Remove the stratum from a name such as `S[old]`, `S_old` or `S2`."""
    return name.partition("[")[0] if "[" in name else re.sub(r"(?<=.)(_[^_]+|\d+)$", "", name)


def stratum(name: str) -> str:
    """Give the part of a name that `stem` removes."""
    return name.removeprefix(stem(name))


def _links_between_strata(pairs: Sequence[tuple[str, str]]) -> set[tuple[str, str]]:
    """Find the links that change only the stratum.

    `E_1` to `E_2` is one only if each of them also has a neighbour with its own suffix; otherwise they are stages.
    """
    stratified = {name for pair in pairs if stratum(pair[0]) == stratum(pair[1]) != "" for name in pair}
    return {(a, b) for a, b in pairs if stem(a) == stem(b) and {a, b} <= stratified}


def initial_placements(names: Sequence[str], links: Sequence[Link]) -> Iterator[dict[str, GridCell]]:
    """Yield a placement in which only links between strata may be vertical, and one in which all lateral ones may."""
    forward = [link for link in links if not link.is_back_edge]
    for vertical in dict.fromkeys(zip(*((link.between_strata, link.lateral) for link in forward), strict=True)):
        yield _rank_with_graphviz(names, forward, vertical)


def _rank_with_graphviz(names: Sequence[str], forward: Sequence[Link], vertical: Sequence[bool]) -> dict[str, GridCell]:
    """Lay the links out with `dot`, and round the positions to cells. `vertical` has a flag for each link."""
    number = {name: str(i) for i, name in enumerate(names)}
    graph = graphviz.Digraph(
        graph_attr={"rankdir": "LR", "nodesep": "0.5", "splines": "none", "nslimit": "20"},
        node_attr={"shape": "point", "width": "0.5", "label": ""},
    )
    for name in names:
        graph.node(number[name])
    for link, is_vertical in zip(forward, vertical, strict=True):
        weight = 3 if link.between_strata else 1 if is_vertical else 2 * link.weight
        graph.edge(number[link.source], number[link.target], minlen=str(int(not is_vertical)), weight=f"{weight:.0f}")
    with _GRAPHVIZ_LOCK:
        laid_out = pygraphviz.AGraph(string=graph.source)
        laid_out.layout(prog="dot")
        places = [laid_out.get_node(number[name]).attr["pos"].split(",") for name in names]
    xs, ys = ([float(place[axis]) for place in places] for axis in (0, 1))
    # Flip the picture if necessary, so that the compartments that are declared first are on top.
    down = -1 if covariance(range(len(ys)), ys) < 0 else 1
    columns = {x: column for column, x in enumerate(sorted(set(xs)))}
    rows = [math.floor((down * (y - ys[0]) + 0.01) / _HALF_ROW_POINTS + 0.5) for y in ys]
    return {name: (columns[x], row) for name, x, row in zip(names, xs, rows, strict=True)}

"""First guesses at a population's grid: Graphviz ranks the compartments from left to right."""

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

# A column and a half row: two boxes in a column are at least two half rows apart.
Cell = tuple[int, int]

# Graphviz keeps its state in globals.
_GRAPHVIZ = ForkSafeLock()
_HALF_ROW_POINTS = 36


class Link(NamedTuple):
    """Two boxes that an arrow joins."""

    source: str
    target: str
    # It closes a cycle, as waning immunity does, and so runs from right to left.
    returns: bool = False
    # It is no step in the course of infection, as vaccination and ageing are not, and may run down.
    aside: bool = False
    # It joins the same compartment of two strata, and should run down.
    across: bool = False
    weight: float = 1.0


def links(names: Sequence[str], pairs: Sequence[tuple[str, str]], infected: Collection[str]) -> list[Link]:
    """The links of one population, read from the susceptibles onward."""
    starts = [source for source, target in pairs if target in infected and source not in infected]
    entries = {start for start in starts if stem(start) == stem(starts[0])}
    across = _across(pairs)
    onward = _without_cycles(names, [pair for pair in pairs if pair not in across], entries, infected)
    touched = {name for name in names if name in infected}
    for name in nx.topological_sort(onward):
        if name in touched:
            touched.update(onward[name])

    def link(source: str, target: str) -> Link:
        if (source, target) in across:
            return Link(source, target, aside=True, across=True, weight=0.7)
        aside = bool(starts) and source not in touched and target not in infected
        weight = 2 if source in entries and target in infected else 1
        return Link(source, target, returns=not onward.has_edge(source, target), aside=aside, weight=weight)

    return [link(*pair) for pair in pairs]


def _without_cycles(
    names: Sequence[str], pairs: list[tuple[str, str]], entries: set[str], infected: Collection[str]
) -> Any:
    """The graph of the links that close no cycle, taking the course of infection first."""
    if entries:
        whole = nx.DiGraph([*((entry, entry) for entry in entries), *pairs])
        depth = nx.multi_source_dijkstra_path_length(whole, entries)
        pairs.sort(key=lambda pair: (pair[1] in entries, pair[0] not in infected, depth.get(pair[0], 0)))
    onward = nx.empty_graph(names, nx.DiGraph)
    for source, target in pairs:
        if not nx.has_path(onward, target, source):
            onward.add_edge(source, target)
    return onward


def stem(name: str) -> str:
    """The name without its stratum, whether that is in brackets, as in `S[old]`, or as in `S_old` and `S2`."""
    return name.partition("[")[0] if "[" in name else re.sub(r"(?<=.)(_[^_]+|\d+)$", "", name)


def stratum(name: str) -> str:
    return name.removeprefix(stem(name))


def _across(pairs: Sequence[tuple[str, str]]) -> set[tuple[str, str]]:
    """Links between strata. `E_1` to `E_2` is one only if each has a neighbour with the same suffix."""
    stratified = {name for pair in pairs if stratum(pair[0]) == stratum(pair[1]) != "" for name in pair}
    return {(a, b) for a, b in pairs if stem(a) == stem(b) and {a, b} <= stratified}


def guesses(names: Sequence[str], joined: Sequence[Link]) -> Iterator[dict[str, Cell]]:
    """A grid in which only links between strata may stay in their column, and one in which all asides may."""
    onward = [link for link in joined if not link.returns]
    for upright in dict.fromkeys(zip(*((link.across, link.aside) for link in onward), strict=True)):
        yield _ranked(names, onward, upright)


def _ranked(names: Sequence[str], onward: Sequence[Link], upright: Sequence[bool]) -> dict[str, Cell]:
    number = {name: str(i) for i, name in enumerate(names)}
    graph = graphviz.Digraph(
        graph_attr={"rankdir": "LR", "nodesep": "0.5", "splines": "none", "nslimit": "20"},
        node_attr={"shape": "point", "width": "0.5", "label": ""},
    )
    for name in names:
        graph.node(number[name])
    for link, stays in zip(onward, upright, strict=True):
        weight = 3 if link.across else 1 if stays else 2 * link.weight
        graph.edge(number[link.source], number[link.target], minlen=str(int(not stays)), weight=f"{weight:.0f}")
    with _GRAPHVIZ:
        laid_out = pygraphviz.AGraph(string=graph.source)
        laid_out.layout(prog="dot")
        places = [laid_out.get_node(number[name]).attr["pos"].split(",") for name in names]
    xs, ys = ([float(place[axis]) for place in places] for axis in (0, 1))
    # What is declared first goes on top.
    down = -1 if covariance(range(len(ys)), ys) < 0 else 1
    columns = {x: column for column, x in enumerate(sorted(set(xs)))}
    rows = [math.floor((down * (y - ys[0]) + 0.01) / _HALF_ROW_POINTS + 0.5) for y in ys]
    return {name: (columns[x], row) for name, x, row in zip(names, xs, rows, strict=True)}

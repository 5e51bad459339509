"""Sparse linear systems, solved along their graph so that nothing is multiplied out."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import networkx as nx
import sympy

from compartc._algebra.symbols import Symbolic

Key = TypeVar("Key")

# A chain of like stages at least this long is summed as a geometric series.
_SERIES = 4


def ordered_blocks(reads: Mapping[Key, Iterable[Key]]) -> list[list[Key]]:
    """The sets of keys that read each other, each after those that it reads."""
    graph = nx.DiGraph()
    graph.add_nodes_from(reads)
    graph.add_edges_from((read, key) for key in reads for read in reads[key] if read in reads)
    blocks, place = nx.condensation(graph), {key: place for place, key in enumerate(reads)}
    return [sorted(blocks.nodes[n]["members"], key=place.__getitem__) for n in nx.topological_sort(blocks)]


def determinant(rows: Sequence[Sequence[Symbolic]]) -> Symbolic:
    """By cofactors, which keeps the products of sums that a paper prints."""

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Symbolic:
        if not columns:
            return sympy.S.One
        row = rows[len(rows) - len(columns)]
        return sympy.Add(
            *(
                sympy.Mul((-1) ** place, row[column], minor(columns[:place] + columns[place + 1 :]))
                for place, column in enumerate(columns)
                if row[column] != 0
            )
        )

    return minor(tuple(range(len(rows))))


def cramer(rows: Sequence[Sequence[Symbolic]], right: Sequence[Symbolic]) -> list[Symbolic]:
    below = determinant(rows)
    return [
        determinant([[*row[:k], value, *row[k + 1 :]] for row, value in zip(rows, right, strict=True)]) / below
        for k in range(len(rows))
    ]


class _Series(NamedTuple):
    first: Symbolic
    ratio: Symbolic
    terms: int


def solved(
    rows: Mapping[Key, Mapping[Key, Symbolic]],
    right: Mapping[Key, Symbolic],
    vanishes: Callable[[Symbolic], bool],
) -> dict[Key, Symbolic]:
    """The x with sum(rows[i][j] x[j]) = right[i]. It divides by nothing of its own choice that `vanishes`."""
    found: dict[Key, Symbolic] = {}
    series: dict[Key, _Series] = {}
    zero = sympy.S.Zero
    for block in ordered_blocks(rows):
        known = [{j: cell for j, cell in rows[i].items() if j in found and found[j] != 0} for i in block]
        sides = [
            right.get(i, zero) + sympy.Add(*(-cell * found[j] for j, cell in cells.items()))
            for i, cells in zip(block, known, strict=True)
        ]
        found.update(zip(block, cramer([[rows[i].get(j, zero) for j in block] for i in block], sides), strict=True))
        if len(block) == 1 and len(known[0]) <= 1:
            (i,) = block
            first = right.get(i, zero) / rows[i][i]
            if not known[0]:
                series[i] = _Series(first, None, 1)
            for j, cell in known[0].items():
                ratio = -cell / rows[i][i]
                if j in series and series[j].first == first and series[j].ratio in (None, ratio):
                    series[i] = _Series(first, ratio, series[j].terms + 1)
                    if series[i].terms >= _SERIES and not vanishes(1 - ratio):
                        found[i] = right.get(i, zero) * (1 - ratio ** series[i].terms) / (rows[i][i] + cell)
    return found

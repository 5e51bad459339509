"""Lay out a dependency graph as the flat arrays that generated code works on."""

from __future__ import annotations

import zlib
from enum import IntEnum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc._model.points import Ints
from compartc._native.runtime import records
from compartc._native.runtime.driver import address
from compartc._native.runtime.state import Group
from compartc._native.solvers.stochastic.dependency_graph import MANY_TERMS, DependencyGraph, NodeKind

# A node with this many readers publishes widened bounds, as a long sum does.
_MANY_READERS = 24
# A node's record fills one cache line, as a firing visits nodes all over the graph.
RECORD_BYTES = 64


class Array(IntEnum):
    """The arrays of a graph. A slot of the frame holds the address of each. Integers are unsigned, of 32 bits."""

    SIZES = 0
    RECORDS = auto()
    # The nodes in an order that has each after its operands, and the node of each rate.
    ORDER, RATE_NODES = auto(), auto()
    LINKS = auto()
    # CHANGES has a triple for each change of a firing: a slot and its two nodes. AMOUNTS has the amount of each,
    # and CHANGE_STARTS says where each rate's changes begin.
    CHANGE_STARTS, CHANGES = auto(), auto()
    # The rest hold reals, except that the queue holds integers of 64 bits.
    AMOUNTS = auto()
    # For each bound of a long sum, the total magnitude of the values that it has had since it was last added up.
    MAGNITUDES = auto()
    # A node's true value, and the number of the candidate for which it was computed.
    EXACT = auto()
    # The certain part of each rate, and a binary tree of sums whose leaves are the rates' upper bounds.
    CERTAIN, TREE = auto(), auto()
    QUEUE = auto()


class Size(IntEnum):
    """The positions of the numbers in `Array.SIZES`."""

    NODES, RATES, CONDITION_NODE, FIRST_LEAF, QUEUE_MASK = range(5)


class Bounds(IntEnum):
    """The pairs of reals in a node's record: its own bounds, and those that it last published to its readers."""

    OWN, PUBLISHED = 0, 2


class NodeField(IntEnum):
    """The positions of the integers in a node's record."""

    SHAPE, WIDENS, IS_QUEUED = range(8, 11)
    # The number of the rate that the node is, plus 1, or 0 if it is not a rate.
    RATE = 11
    # Where each of the node's lists begins in `Array.LINKS`. They are its operands, the nodes to compute again when
    # it changes, and pairs of a long sum that has it as a term and its weight there.
    OPERANDS, READERS, LONG_SUMS, END = range(12, 16)


# The pairs of bounds that are saved with a run, for each node that is widened or is a long sum.
SAVED_BOUNDS = Bounds.OWN, Bounds.PUBLISHED, Array.MAGNITUDES


class GraphArrays:
    """The arrays of one graph. Threads share those that never change."""

    def __init__(self, graph: DependencyGraph) -> None:
        self.formulas = tuple(graph.formulas)
        places = _places(graph)
        self._records, links = _records(graph, places)
        counts, slots, amounts = graph.firings()
        self._leaves, self._queue = _power_of_two(len(counts)), _power_of_two(graph.size + 1)
        integers = {
            Array.SIZES: [graph.size, len(counts), places[graph.condition_node], self._leaves, self._queue - 1],
            Array.ORDER: places,
            Array.RATE_NODES: places[graph.first_rate :],
            Array.LINKS: links,
            Array.CHANGE_STARTS: np.concatenate([[0], np.cumsum(counts)]),
            Array.CHANGES: np.stack([slots, *places[graph.leaves[:, slots]]], axis=1),
        }
        self._shared: dict[Array, NDArray[Any]] = {Array.AMOUNTS: amounts}
        self._shared |= {name: np.ascontiguousarray(items, np.uint32) for name, items in integers.items()}

    def saved_field(self) -> records.Field:
        """The bounds that are saved with a run.

        They mean something only in the same graph, so the field's name has a checksum of the shape of their
        nodes. A state that was saved from another graph then lacks the field, and its bounds are rebuilt.
        """
        nodes = self._records[self._shared[Array.ORDER]]
        nodes = nodes[(nodes[:, NodeField.WIDENS] != 0) | (nodes[:, NodeField.SHAPE] == NodeKind.LONG_SUM)]
        links = np.diff(nodes[:, NodeField.OPERANDS :], axis=1)
        checksum = zlib.crc32(np.column_stack([links, nodes[:, NodeField.WIDENS]]).astype("<u4").tobytes())
        return records.Field(Group.STEP, f"graph_bounds_{checksum:08x}", None, (len(nodes), len(SAVED_BOUNDS), 2))

    def arrays(self) -> dict[Array, NDArray[Any]]:
        """All the arrays for one thread, with new copies of those that a run changes."""
        room = np.empty(self._records.nbytes + RECORD_BYTES, np.uint8)
        records = room[-address(room) % RECORD_BYTES :][: self._records.nbytes]
        records[:] = self._records.view(np.uint8).ravel()
        return self._shared | {
            Array.RECORDS: records,
            Array.MAGNITUDES: np.zeros((len(self._records), 2)),
            Array.EXACT: np.zeros((len(self._records), 2)),
            Array.CERTAIN: np.zeros(self._leaves),
            Array.TREE: np.zeros(2 * self._leaves),
            Array.QUEUE: np.zeros(self._queue, np.int64),
        }


def _places(graph: DependencyGraph) -> Ints:
    """Renumber the nodes so that families are interleaved, and the nodes of one patch lie together in memory."""
    along = np.concatenate([np.arange(len(group.arities)) / max(len(group.arities), 1) for group in graph.groups])
    return np.argsort(np.argsort(along, kind="stable"))


def _records(graph: DependencyGraph, places: Ints) -> tuple[NDArray[np.uint32], Ints]:
    """Build the records of all nodes, and the array of their links."""
    groups, sizes = graph.groups, [len(group.arities) for group in graph.groups]
    shapes = np.repeat([group.shape for group in groups], sizes)
    arities = np.concatenate([group.arities for group in groups])
    shapes[(shapes == NodeKind.SUM) & (arities >= 2 * MANY_TERMS)] = NodeKind.LONG_SUM
    owners, kinds = places.repeat(arities), shapes.repeat(arities)
    operands = np.concatenate([group.operands for group in groups])
    operands[kinds != NodeKind.SLOT] = places[operands[kinds != NodeKind.SLOT]]

    read, fed = (kinds != NodeKind.SLOT) & (kinds != NodeKind.LONG_SUM), kinds == NodeKind.LONG_SUM
    weights, terms = operands[fed].reshape(-1, 2).T
    sum_links = np.stack([owners[fed][::2], weights], axis=1).ravel()
    lists = np.concatenate([3 * owners, 3 * operands[read] + 1, 3 * terms.repeat(2) + 2])
    links = np.concatenate([operands, owners[read], sum_links])[np.argsort(lists, kind="stable")]
    lengths = np.bincount(lists, minlength=3 * graph.size).reshape(-1, 3)

    records = np.zeros((graph.size, RECORD_BYTES // 4), np.uint32)
    records[places, NodeField.SHAPE] = shapes
    worth_it = (shapes == NodeKind.LONG_SUM) | (lengths[places, 1] + lengths[places, 2] // 2 >= _MANY_READERS)
    records[places, NodeField.WIDENS] = worth_it & np.repeat([group.may_widen for group in groups], sizes)
    records[places[graph.first_rate :], NodeField.RATE] = 1 + np.arange(graph.size - graph.first_rate)
    records[:, NodeField.READERS :] = np.cumsum(lengths).reshape(-1, 3)
    records[1:, NodeField.OPERANDS] = records[:-1, NodeField.END]
    for nodes, values in graph.given:
        records.view(np.float64)[places[nodes], : Bounds.PUBLISHED + 2] = values[:, None]
    return records, links


def _power_of_two(least: int) -> int:
    """The smallest power of two that is at least `least`, and at least 2."""
    return 1 << max(least - 1, 1).bit_length()

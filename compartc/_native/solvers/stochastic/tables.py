"""A dependency graph as the flat arrays that generated code works on."""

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
from compartc._native.solvers.stochastic.network import MANY_TERMS, Network, Shape

# A node with this many readers shows them widened bounds, as a long sum does.
_HUB = 24
# A node's record fills one cache line, as a firing visits nodes all over the graph.
RECORD_BYTES = 64


class Array(IntEnum):
    """The address of each lies in a slot of the frame. Integers are unsigned and of 32 bits."""

    SIZES = 0
    RECORDS = auto()
    # The nodes, each after its operands; and the node of each rate.
    ORDER, RATE_NODES = auto(), auto()
    LINKS = auto()
    # For each rate, where its changes begin: triples of a slot and its two nodes, with a real in AMOUNTS.
    CHANGE_STARTS, CHANGES = auto(), auto()
    # The rest hold reals, but for the queue's integers of 64 bits.
    AMOUNTS = auto()
    # For each bound of a long sum, the total size of the values that it has had since it was added up.
    WEAR = auto()
    # A node's exact value, and the number of the candidate that it is for.
    EXACT = auto()
    # The certain part of each rate, and a binary tree of sums whose leaves are the rates with their doubt.
    CERTAIN, TREE = auto(), auto()
    QUEUE = auto()


class Size(IntEnum):
    NODES, RATES, WATCH, FIRST_LEAF, QUEUE_MASK = range(5)


class Bounds(IntEnum):
    """Pairs of reals in a record: a node's own bounds, and those that it last showed its readers."""

    OWN, SHOWN = 0, 2


class Field(IntEnum):
    """The integers of a record."""

    SHAPE, WIDENS, IS_QUEUED = range(8, 11)
    # 0, or 1 more than the number of the rate that the node is.
    RATE = 11
    # Where the node's links begin: its operands; the nodes to compute again when it changes; and pairs of a
    # long sum that it is a term of and its weight there.
    OPERANDS, READERS, FEEDS, END = range(12, 16)


# The pairs of bounds that are saved with a run, for each node that is widened or is a long sum.
SAVED_BOUNDS = Bounds.OWN, Bounds.SHOWN, Array.WEAR


class Tables:
    def __init__(self, network: Network) -> None:
        self.formulas = tuple(network.formulas)
        places = _places(network)
        self._records, links = _records(network, places)
        counts, slots, amounts = network.firings()
        self._leaves, self._queue = _power_of_two(len(counts)), _power_of_two(network.size + 1)
        integers = {
            Array.SIZES: [network.size, len(counts), places[network.watch], self._leaves, self._queue - 1],
            Array.ORDER: places,
            Array.RATE_NODES: places[network.first_rate :],
            Array.LINKS: links,
            Array.CHANGE_STARTS: np.concatenate([[0], np.cumsum(counts)]),
            Array.CHANGES: np.stack([slots, *places[network.leaves[:, slots]]], axis=1),
        }
        self._shared: dict[Array, NDArray[Any]] = {Array.AMOUNTS: amounts}
        self._shared |= {name: np.ascontiguousarray(items, np.uint32) for name, items in integers.items()}

    def saved_field(self) -> records.Field:
        """The bounds that are saved with a run.

        They mean something only in the same graph, so the field's name has a checksum of the shape of their
        nodes. A state that was saved from another graph then lacks the field, and its bounds are rebuilt.
        """
        nodes = self._records[self._shared[Array.ORDER]]
        nodes = nodes[(nodes[:, Field.WIDENS] != 0) | (nodes[:, Field.SHAPE] == Shape.LONG_SUM)]
        links = np.diff(nodes[:, Field.OPERANDS :], axis=1)
        checksum = zlib.crc32(np.column_stack([links, nodes[:, Field.WIDENS]]).astype("<u4").tobytes())
        return records.Field(Group.STEP, f"graph_bounds_{checksum:08x}", None, (len(nodes), len(SAVED_BOUNDS), 2))

    def arrays(self) -> dict[Array, NDArray[Any]]:
        """All of them, for one thread."""
        room = np.empty(self._records.nbytes + RECORD_BYTES, np.uint8)
        records = room[-address(room) % RECORD_BYTES :][: self._records.nbytes]
        records[:] = self._records.view(np.uint8).ravel()
        return self._shared | {
            Array.RECORDS: records,
            Array.WEAR: np.zeros((len(self._records), 2)),
            Array.EXACT: np.zeros((len(self._records), 2)),
            Array.CERTAIN: np.zeros(self._leaves),
            Array.TREE: np.zeros(2 * self._leaves),
            Array.QUEUE: np.zeros(self._queue, np.int64),
        }


def _places(network: Network) -> Ints:
    """New numbers for the nodes that interleave families, so that the nodes of a patch lie together."""
    along = np.concatenate([np.arange(len(group.arities)) / max(len(group.arities), 1) for group in network.groups])
    return np.argsort(np.argsort(along, kind="stable"))


def _records(network: Network, places: Ints) -> tuple[NDArray[np.uint32], Ints]:
    """The records of all nodes, and their links."""
    groups, sizes = network.groups, [len(group.arities) for group in network.groups]
    shapes = np.repeat([group.shape for group in groups], sizes)
    arities = np.concatenate([group.arities for group in groups])
    shapes[(shapes == Shape.SUM) & (arities >= 2 * MANY_TERMS)] = Shape.LONG_SUM
    owners, kinds = places.repeat(arities), shapes.repeat(arities)
    operands = np.concatenate([group.operands for group in groups])
    operands[kinds != Shape.SLOT] = places[operands[kinds != Shape.SLOT]]

    read, fed = (kinds != Shape.SLOT) & (kinds != Shape.LONG_SUM), kinds == Shape.LONG_SUM
    weights, terms = operands[fed].reshape(-1, 2).T
    feeds = np.stack([owners[fed][::2], weights], axis=1).ravel()
    lists = np.concatenate([3 * owners, 3 * operands[read] + 1, 3 * terms.repeat(2) + 2])
    links = np.concatenate([operands, owners[read], feeds])[np.argsort(lists, kind="stable")]
    lengths = np.bincount(lists, minlength=3 * network.size).reshape(-1, 3)

    records = np.zeros((network.size, RECORD_BYTES // 4), np.uint32)
    records[places, Field.SHAPE] = shapes
    worth_it = (shapes == Shape.LONG_SUM) | (lengths[places, 1] + lengths[places, 2] // 2 >= _HUB)
    records[places, Field.WIDENS] = worth_it & np.repeat([group.may_widen for group in groups], sizes)
    records[places[network.first_rate :], Field.RATE] = 1 + np.arange(network.size - network.first_rate)
    records[:, Field.READERS :] = np.cumsum(lengths).reshape(-1, 3)
    records[1:, Field.OPERANDS] = records[:-1, Field.END]
    for nodes, values in network.given:
        records.view(np.float64)[places[nodes], : Bounds.SHOWN + 2] = values[:, None]
    return records, links


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 1).bit_length()

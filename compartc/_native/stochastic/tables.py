"""A dependency graph as the flat arrays that generated code works on."""

from __future__ import annotations

from enum import IntEnum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc._model.points import Ints
from compartc._native.driver import address
from compartc._native.stochastic.network import LONG_SUM, Network, Shape

# A node with this many readers shows them widened bounds, as a long sum does.
_HUB = 24
# A node's record fills one cache line, as a firing visits nodes all over the graph.
RECORD_BYTES = 64


class Array(IntEnum):
    """The address of each lies in a slot of the frame. Integers are unsigned and of 32 bits."""

    SIZES = 0
    RECORDS = auto()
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
    NODES, FIRST_RATE, WATCH, FIRST_LEAF, QUEUE_MASK = range(5)


class Bounds(IntEnum):
    """Pairs of reals in a record: a node's own bounds, and those that it last showed its readers."""

    OWN, SHOWN = 0, 2


class Field(IntEnum):
    """The integers of a record."""

    SHAPE, WIDENS, IS_LONG, IS_QUEUED = range(8, 12)
    # Where the node's links begin: its operands; the nodes to compute again when it changes; and pairs of a
    # long sum that it is a term of and its weight there.
    OPERANDS, READERS, FEEDS, END = range(12, 16)


class Tables:
    def __init__(self, network: Network) -> None:
        self.formulas = tuple(network.formulas)
        self._records, links = _records(network)
        counts, slots, amounts = network.firings()
        self._leaves, self._queue = _power_of_two(len(counts)), _power_of_two(network.size + 1)
        integers = {
            Array.SIZES: [network.size, network.first_rate, network.watch, self._leaves, self._queue - 1],
            Array.LINKS: links,
            Array.CHANGE_STARTS: np.concatenate([[0], np.cumsum(counts)]),
            Array.CHANGES: np.stack([slots, *network.leaves[:, slots]], axis=1),
        }
        self._shared: dict[Array, NDArray[Any]] = {Array.AMOUNTS: amounts}
        self._shared |= {name: np.ascontiguousarray(items, np.uint32) for name, items in integers.items()}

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


def _records(network: Network) -> tuple[NDArray[np.uint32], Ints]:
    """The records of all nodes, and their links."""
    groups, sizes = network.groups, [len(group.arities) for group in network.groups]
    shapes = np.repeat([group.shape for group in groups], sizes)
    arities = np.concatenate([group.arities for group in groups])
    operands = np.concatenate([group.operands for group in groups])
    long = (shapes == Shape.SUM) & (arities >= 2 * LONG_SUM)

    owners = np.repeat(np.arange(network.size), arities)
    read = (shapes[owners] != Shape.SLOT) & ~long[owners]
    weights, terms = operands[long[owners]].reshape(-1, 2).T
    feeds = np.stack([owners[long[owners]][::2], weights], axis=1).ravel()
    lists = np.concatenate([3 * owners, 3 * operands[read] + 1, 3 * terms.repeat(2) + 2])
    links = np.concatenate([operands, owners[read], feeds])[np.argsort(lists, kind="stable")]
    lengths = np.bincount(lists, minlength=3 * network.size).reshape(-1, 3)

    records = np.zeros((network.size, RECORD_BYTES // 4), np.uint32)
    records[:, Field.SHAPE], records[:, Field.IS_LONG] = shapes, long
    hubs = lengths[:, 1] + lengths[:, 2] // 2 >= _HUB
    records[:, Field.WIDENS] = (long | hubs) & np.repeat([group.may_widen for group in groups], sizes)
    records[:, Field.READERS :] = np.cumsum(lengths).reshape(-1, 3)
    records[1:, Field.OPERANDS] = records[:-1, Field.END]
    for nodes, values in network.given:
        records.view(np.float64)[nodes, : Bounds.SHOWN + 2] = values[:, None]
    return records, links


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 1).bit_length()

"""A dependency graph as the flat arrays that generated code reads, and the arrays in which a run works."""

from __future__ import annotations

from enum import IntEnum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from compartc._model.points import Ints
from compartc._native.stochastic.network import LONG_SUM, Network, Shape

# A node with this many readers shows them widened bounds, as a long sum does.
_HUB = 24


class Array(IntEnum):
    """The address of each lies in a slot of the frame. `X_STARTS[i]` is where the items of i begin in `X`."""

    # Of unsigned 32-bit integers. First: the numbers of nodes, of the first rate and of the watch node, the
    # first leaf of the tree, and the queue's length less 1.
    SIZES = 0
    SHAPES = auto()
    WIDENS = auto()
    OPERAND_STARTS, OPERANDS = auto(), auto()
    # The nodes to compute again when a node changes.
    READER_STARTS, READERS = auto(), auto()
    # Pairs of a long sum that a node is a term of, and its weight there.
    FEED_STARTS, FEEDS = auto(), auto()
    # For each rate, triples of a slot that a firing changes and its two nodes.
    CHANGE_STARTS, CHANGES = auto(), auto()
    # Of reals.
    AMOUNTS = auto()
    # The rest are a run's own. A node has bounds of its own, and those that it last showed its readers.
    OWN, SHOWN = auto(), auto()
    # For each bound of a long sum, the total size of the values that it has had since it was added up.
    WEAR = auto()
    # A node's exact value, and the number of the candidate that it is for.
    EXACT = auto()
    # The certain part of each rate, and a binary tree of sums whose leaves are the rates at their highest.
    CERTAIN, TREE = auto(), auto()
    # Of integers.
    QUEUE, QUEUED = auto(), auto()


class Size(IntEnum):
    NODES, FIRST_RATE, WATCH, FIRST_LEAF, QUEUE_MASK = range(5)


class Tables:
    def __init__(self, network: Network) -> None:
        self.formulas = tuple(network.formulas)
        self.nodes, self._rates = network.size, network.size - network.first_rate
        groups, sizes = network.groups, [len(group.arities) for group in network.groups]
        shapes = np.repeat([group.shape for group in groups], sizes)
        arities = np.concatenate([group.arities for group in groups])
        operands = np.concatenate([group.operands for group in groups])
        long = (shapes == Shape.SUM) & (arities >= 2 * LONG_SUM)

        owners = np.repeat(np.arange(self.nodes), arities)
        read = (shapes[owners] != Shape.SLOT) & ~long[owners]
        reader_starts, readers = _by_node(operands[read], owners[read], self.nodes)
        weights, terms = operands[long[owners]].reshape(-1, 2).T
        feed_starts, feeds = _by_node(terms, np.stack([owners[long[owners]][::2], weights], 1), self.nodes)
        hubs = np.diff(reader_starts) + np.diff(feed_starts) >= _HUB
        counts, slots, amounts = network.firings()

        self._leaves, self._queue = _power_of_two(self._rates), _power_of_two(self.nodes + 1)
        integers = {
            Array.SIZES: [self.nodes, network.first_rate, network.watch, self._leaves, self._queue - 1],
            Array.SHAPES: shapes,
            Array.WIDENS: (long | hubs) & np.repeat([group.may_widen for group in groups], sizes),
            Array.OPERAND_STARTS: _starts(arities),
            Array.OPERANDS: operands,
            Array.READER_STARTS: reader_starts,
            Array.READERS: readers,
            Array.FEED_STARTS: feed_starts,
            Array.FEEDS: feeds,
            Array.CHANGE_STARTS: _starts(counts),
            Array.CHANGES: np.stack([slots, *network.leaves[:, slots]], axis=1),
        }
        self._shared: dict[Array, NDArray[Any]] = {
            name: np.ascontiguousarray(items, np.uint32) for name, items in integers.items()
        }
        self._shared[Array.AMOUNTS] = amounts
        self._given = np.zeros((self.nodes, 2))
        for nodes, values in network.given:
            self._given[nodes] = values[:, None]

    def arrays(self) -> dict[Array, NDArray[Any]]:
        """All of them, for one thread."""
        return self._shared | {
            Array.OWN: self._given.copy(),
            Array.SHOWN: self._given.copy(),
            Array.WEAR: np.zeros((self.nodes, 2)),
            Array.EXACT: np.zeros((self.nodes, 2)),
            Array.CERTAIN: np.zeros(self._leaves),
            Array.TREE: np.zeros(2 * self._leaves),
            Array.QUEUE: np.zeros(self._queue, np.int64),
            Array.QUEUED: np.zeros(self.nodes, np.int64),
        }


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])


def _by_node(nodes: Ints, items: Ints, count: int) -> tuple[Ints, Ints]:
    return _starts(np.bincount(nodes, minlength=count)), items[np.argsort(nodes, kind="stable")]


def _power_of_two(least: int) -> int:
    return 1 << max(least - 1, 1).bit_length()

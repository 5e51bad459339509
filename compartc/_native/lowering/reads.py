"""Finds what a formula depends on, directly or through the `let`s that it names."""

from __future__ import annotations

from enum import IntFlag

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import is_draw
from compartc._model.walk import children


class Reads(IntFlag):
    """What can make a value change. One that reads none of these changes only when an event sets a parameter."""

    NOTHING = 0
    TIME = 1
    # The current segment of a data series, which changes at a data point only.
    DATA = 2
    # Compartments, the cumulative counts of flows, and the random stream.
    STATE = 4


class Dependence:
    """Finds whether a formula depends on time, data or the state. `by_name` has the answer for each declared name."""

    def __init__(self) -> None:
        self.by_name: dict[str, Reads] = {}
        # By identity, as hashing a tree walks all of it. Holding the node keeps its id from being reused.
        self._known: dict[int, tuple[Expr, Reads]] = {}

    def __call__(self, node: Expr) -> Reads:
        match node:
            case ex.Ref(name):
                return self.by_name.get(name, Reads.NOTHING)
            case ex.Time():
                return Reads.TIME
        if id(node) not in self._known:
            reads = Reads.STATE.value if is_draw(node) else 0
            for child in children(node):
                reads |= self(child).value
            self._known[id(node)] = node, Reads(reads)
        return self._known[id(node)][1]

"""Which slopes depend on which elements of the state, so that a large Jacobian takes few evaluations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.points import Ints, Points, grid
from compartc._model.stoichiometry import net_changes
from compartc._model.walk import children, nodes, own_subscripts
from compartc._native.lowering.counters import tally_name
from compartc._native.lowering.program import Program
from compartc._native.lowering.reads import Reads

# A sum with more terms than this for each member would fill the Jacobian in. Each term is a small part of
# it, and Newton's method needs only an approximate Jacobian, so it is held fixed. Accuracy does not change.
_WIDE = 32


class Coupling(NamedTuple):
    # The `let`s that are held fixed.
    held: frozenset[str]
    # The Jacobian's entries, as compressed columns.
    starts: Ints
    rows: Ints
    # Columns that share no row, and so can be perturbed together (Curtis, Powell and Reid 1974).
    group_starts: Ints
    columns: Ints


def full_coupling(n: int) -> Coupling:
    every = np.arange(n + 1, dtype=np.int64)
    return Coupling(frozenset(), every * n, np.tile(every[:-1], n), every, every[:-1])


def sparse_coupling(program: Program, parameters: Mapping[str, Floats]) -> Coupling:
    structure = _Structure(program, parameters)
    pattern = structure.jacobian()
    groups = _groups(pattern)
    columns = np.argsort(groups, kind="stable")
    group_starts = np.searchsorted(groups[columns], np.arange(groups.max() + 2))
    arrays = pattern.indptr, pattern.indices, group_starts, columns
    return Coupling(frozenset(structure.held), *(array.astype(np.int64) for array in arrays))


def _groups(pattern: Any) -> Ints:
    """Give each column the first group that none of its rows has yet."""
    taken, groups = [0] * pattern.shape[0], []
    starts, rows = pattern.indptr.tolist(), pattern.indices.tolist()
    for column in range(pattern.shape[1]):
        own, used = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in own:
            taken[row] |= free
        groups.append(free.bit_length() - 1)
    return np.array(groups, np.int64)


class _Structure:
    """Boolean matrices with a row for each element or point, and a column for each element of the state."""

    def __init__(self, program: Program, parameters: Mapping[str, Floats]) -> None:
        self._program, self._system = program, program.system
        self._evaluator, self._n = Evaluator(program.system, parameters), program.layout.state_size
        self._lets: dict[str, Any] = {}
        self.held: set[str] = set()
        for let in program.lets(*(flow.rate for flow in self._system.flows)):
            points = grid(self._system, let.domain.bindings)
            if self._is_wide(let.value, points):
                self.held.add(let.name)
            else:
                self._lets[let.name] = self._reads(let.value, points)

    def jacobian(self) -> Any:
        rows, columns = [np.arange(self._n)], [np.arange(self._n)]
        for flow in self._system.flows:
            members = self._evaluator.members(flow.domain, self._weight(ex.Sum(flow.domain, flow.rate)))
            reads, changed = self._reads(flow.rate, members).tocoo(), list(net_changes(flow))
            if self._program.is_counted(flow.name):
                changed.append(Ref(tally_name(flow.name), own_subscripts(flow.domain)))
            for ref in changed:
                rows.append(self._elements(ref, members)[reads.row])
                columns.append(reads.col)
        return self._matrix(np.concatenate(rows), np.concatenate(columns), self._n).tocsc()

    def _weight(self, total: ex.Sum) -> Expr:
        """What makes the loop sparse in generated code."""
        loop = self._program.sparse.get(total)
        return loop.weight if loop else ex.ONE

    def _terms(self, total: ex.Sum, points: Points) -> tuple[Ints, Points]:
        return self._evaluator.terms(ex.Sum(total.domain, self._weight(total)), points)

    def _is_wide(self, node: Expr, points: Points) -> bool:
        # A few members stand for them all, as the terms of all may be very many.
        sample = points.take(np.arange(0, points.count, 1 + points.count // 64, dtype=np.int64))
        if isinstance(node, ex.Sum):
            return len(self._terms(node, sample)[0]) > _WIDE * sample.count
        sums = any(isinstance(part, ex.Sum) for part in nodes(node))
        return sums and any(self._is_wide(child, points) for child in children(node))

    def _reads(self, node: Expr, points: Points) -> Any:
        none = np.zeros(0, np.int64)
        if not self._program.reads(node) & Reads.STATE or (isinstance(node, Ref) and node.name in self.held):
            return self._matrix(none, none, points.count)
        match node:
            case Ref(name) if name in self._lets:
                return self._lets[name][self._offsets(node, points)]
            case Ref():
                return self._matrix(np.arange(points.count), self._elements(node, points), points.count)
            case ex.Sum(_, body):
                owners, terms = self._terms(node, points)
                reads = self._reads(body, terms).tocoo()
                return self._matrix(owners[reads.row], reads.col, points.count)
        parts = [self._reads(c, points).tocoo() for c in children(node) if self._program.reads(c) & Reads.STATE]
        rows, columns = np.concatenate([p.row for p in parts]), np.concatenate([p.col for p in parts])
        return self._matrix(rows, columns, points.count)

    def _offsets(self, ref: Ref, points: Points) -> Ints:
        return points.offsets(ref.subscripts, self._system.shape(self._system.family[ref.name].domain))

    def _elements(self, ref: Ref, points: Points) -> Ints:
        layout = self._program.layout
        return self._offsets(ref, points) + (layout.slots[ref.name] - layout.state)

    def _matrix(self, rows: Ints, columns: Ints, count: int) -> Any:
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(count, self._n))

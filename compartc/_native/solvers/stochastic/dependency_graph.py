"""Build the dependency graph of a large model with NumPy, a whole family at a time.

Every element that a rate reads, through any `let` or sum, is a node. Code is generated only for the few distinct
formulas that nodes have, so compile time does not grow with the strata.
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from itertools import compress
from typing import NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.points import SCALAR, Ints, Points, grid
from compartc._model.system import When
from compartc._model.walk import children, free_variables, map_children, own_subscripts
from compartc._native.codegen.arithmetic import real
from compartc._native.lowering.layout import TIME
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.reads import Reads
from compartc._native.solvers.stochastic.firing import changes, propensity
from compartc._native.solvers.stochastic.time_dependence import TimeDependence

# From this many terms, a sum is updated by differences rather than added up again.
MANY_TERMS = 16


class NodeKind(IntEnum):
    """The kinds of node. Each distinct formula is a further kind, numbered from `FORMULA`."""

    # A node whose value is given: a number, or the time.
    GIVEN = 0
    # A node whose operand is a slot of the frame.
    SLOT = 1
    # A node whose operands are pairs of a constant weight and a term.
    SUM, LONG_SUM = 2, 3
    FORMULA = 4


class NodeBlock(NamedTuple):
    """Consecutive nodes of one kind."""

    shape: int
    # How many operands each node has, and all of them in order.
    arities: Ints
    operands: Ints
    # Whether they may publish wider bounds than their own, so that their readers are computed less often.
    may_widen: bool


class DependencyGraph:
    """The nodes of a model's rates. Each comes after its operands, the rates come last, and node 0 is the time.

    Conditions and switches in time read a second, `tight` copy of the nodes that they need, which is never widened.
    So their values are exact, and a stopping condition does not change a path.
    """

    def __init__(
        self, program: LoweredModel, time_dependence: TimeDependence, parameters: Mapping[str, Floats]
    ) -> None:
        self.groups: list[NodeBlock] = []
        self.size = 0
        # The kind of node for each distinct formula. In a formula, `Ref("0")` is the first operand.
        self.formulas: dict[Expr, int] = {}
        self.given: list[tuple[Ints, Floats]] = []
        # The node of each slot, in the copy for rates and in the tight copy. 0 stands for none.
        self.leaves = np.zeros((2, program.layout.size), np.int64)
        self._program, self._drift, self._system = program, time_dependence, program.system
        self._parameters, self._evaluator = parameters, Evaluator(program.system, parameters)
        self._lets = {let.name: let for let in program.system.lets if program.reads.by_name[let.name]}
        self._families: dict[tuple[str, bool], Ints] = {}
        self._numbers: dict[float, Ints] = {}
        self._add(NodeKind.GIVEN, np.zeros((1, 0), np.int64))
        # This node is above 0 when a condition may have changed.
        self.condition_node = self._condition_node()
        self.members = [self._terms(ex.Sum(f.domain, f.rate), SCALAR)[1] for f in self._system.flows]
        flows = zip(self._system.flows, self.members, strict=True)
        rates = [self._parts(propensity(self._system, flow), members, False) for flow, members in flows]
        self.first_rate = self.size
        for shape, operands in rates:
            self._add(shape, operands)

    def firings(self) -> tuple[Ints, Ints, Floats]:
        """Return how many slots each rate's firing changes, then all those slots, and then the amounts."""
        counts, slots, amounts = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        for flow, members in zip(self._system.flows, self.members, strict=True):
            added = changes(self._program, flow)
            counts.append(np.full(members.count, len(added)))
            slots.append(np.array([self._slots(ref, members) for ref in added], np.int64).T.ravel())
            amounts.append(np.tile(list(added.values()), members.count))
        return np.concatenate(counts), np.concatenate(slots), np.concatenate(amounts)

    def _condition_node(self) -> int:
        """Add a node that counts the conditions that differ from their last known values, and return it."""
        differences = [np.zeros(0, np.int64)]
        shape = self._formula(ex.Compare("!=", Ref("0"), Ref("1")))
        for event, slots in zip(self._system.events, self._program.layout.events, strict=True):
            if isinstance(event.trigger, When):
                at = self._evaluator.members(event.domain)
                memory = slots.memory + at.offsets(own_subscripts(event.domain), self._system.shape(event.domain))
                sides = self._nodes(event.trigger.condition, at, True), self._leaves(memory, True)
                differences.append(self._add(shape, np.stack(sides, axis=1)))
        if self._program.stop_when:
            differences.append(self._nodes(self._program.stop_when, SCALAR, True))
        terms = np.concatenate(differences)
        return int(self._add_sums(np.array([len(terms)]), self._number(1.0, len(terms)), terms, False)[0])

    def _nodes(self, node: Expr, at: Points, tight: bool) -> Ints:
        """Add the nodes that a formula needs, and return the one that holds its value at each point."""
        match node:
            case ex.Number(value):
                return self._number(real(value), at.count)
            case ex.IndexValue() | ex.Label():
                return self._given(self._evaluator.at(node, at))
            case ex.Time():
                return self._leaves(np.full(at.count, TIME), True) if tight else np.zeros(at.count, np.int64)
            case Ref(name) if name in self._program.layout.pooled:
                return self._given(self._evaluator.at(node, at))
            case Ref(name) if name in self._lets:
                let = self._lets[name]
                if (name, tight) not in self._families:
                    members = grid(self._system, let.domain.bindings)
                    self._families[name, tight] = self._nodes(let.value, members, tight)
                return self._families[name, tight][at.offsets(node.subscripts, self._system.shape(let.domain))]
            case Ref():
                return self._leaves(self._slots(node, at), tight)
        tight |= self._drift.is_time_switch(node)
        distinct, copies = self._distinct(node, at)
        may_widen = not tight and not self._drift(node)
        if isinstance(node, ex.Sum):
            return self._sums(node, distinct, tight, may_widen)[copies]
        if _is_long(node):
            terms = np.stack([self._nodes(term, distinct, tight) for term in children(node)], axis=1)
            counts, ones = np.full(len(terms), terms.shape[1]), self._number(1.0, terms.size)
            return self._add_sums(counts, ones, terms.ravel(), may_widen)[copies]
        return self._add(*self._parts(node, distinct, tight), may_widen)[copies]

    def _parts(self, root: Expr, at: Points, tight: bool) -> tuple[int, Ints]:
        """Return the kind of node for a formula, and a row of operands for each point."""
        operands: dict[Expr, Ref] = {}

        def with_operands(node: Expr) -> Expr:
            match node:
                case ex.Pi():
                    return node
                case ex.Power(base, ex.Number() as exponent):
                    return ex.Power(with_operands(base), exponent)
            whole = isinstance(node, ex.Sum) or _is_long(node) or (not tight and self._drift.is_time_switch(node))
            if whole or not children(node):
                return operands.setdefault(node, Ref(str(len(operands))))
            return map_children(node, with_operands)

        shape = self._formula(with_operands(root))
        columns = [self._nodes(operand, at, tight) for operand in operands]
        return shape, np.array(columns, np.int64).reshape(len(columns), at.count).T

    def _sums(self, total: ex.Sum, at: Points, tight: bool, may_widen: bool) -> Ints:
        """Add the nodes of a sum. In `C[a, b] * I[b] / N[b]`, C is the weight, and every a shares the node of b."""
        rows, inner = self._terms(total, at)
        body = total.body if isinstance(total.body, ex.Product) else ex.Product((total.body,))
        varying = [bool(self._program.reads(factor) & (Reads.STATE | Reads.TIME)) for factor in body.factors]
        weight = ex.multiply(*(f for f, moves in zip(body.factors, varying, strict=True) if not moves))
        term = ex.multiply(*compress(body.factors, varying), over=body.divisors)
        weights, terms = self._nodes(weight, inner, tight), self._nodes(term, inner, tight)
        return self._add_sums(np.bincount(rows, minlength=at.count), weights, terms, may_widen)

    def _terms(self, total: ex.Sum, at: Points) -> tuple[Ints, Points]:
        """List the terms of a sum, leaving out those whose weight is 0 in every run.

        A zero that differs by run is kept, or a path would depend on the other runs in its batch.
        """
        sparse, family = self._program.sparse.get(total), self._system.family
        shared = sparse and all(self._parameters[p].ndim == len(family[p].indices) for p in sparse.parameters)
        return self._evaluator.terms(ex.Sum(total.domain, sparse.weight if sparse and shared else ex.ONE), at)

    def _distinct(self, node: Expr, at: Points) -> tuple[Points, Ints]:
        """Return the points at which a formula may have distinct values, and which of them each point of `at` has."""
        read = free_variables(node) if at.bindings else set()
        own = Domain(tuple(binding for binding in at.bindings if binding.variable in read))
        if own.bindings == at.bindings:
            return at, np.arange(at.count)
        offsets, copies = np.unique(at.offsets(own_subscripts(own), self._system.shape(own)), return_inverse=True)
        return grid(self._system, own.bindings, offsets), copies

    def _slots(self, ref: Ref, at: Points) -> Ints:
        shape = self._system.shape(self._system.family[ref.name].domain)
        return self._program.layout.slots[ref.name] + at.offsets(ref.subscripts, shape)

    def _leaves(self, slots: Ints, tight: bool) -> Ints:
        """The nodes that read these slots, which are added where they do not exist yet."""
        leaves = self.leaves[int(tight)]
        if not leaves[slots].all():
            new = np.unique(slots[leaves[slots] == 0])
            leaves[new] = self._add(NodeKind.SLOT, new[:, None], may_widen=not tight)
        return np.asarray(leaves[slots])

    def _number(self, value: float, count: int) -> Ints:
        if value not in self._numbers:
            self._numbers[value] = self._given(np.array([value]))
        return self._numbers[value].repeat(count)

    def _given(self, values: Floats) -> Ints:
        """Add nodes for constant values, with one node for each distinct value."""
        distinct, copies = np.unique(values, return_inverse=True) if len(values) > 1 else (values, slice(None))
        self.given.append((self._add(NodeKind.GIVEN, np.zeros((len(distinct), 0), np.int64)), distinct))
        return self.given[-1][0][copies]

    def _formula(self, formula: Expr) -> int:
        return self.formulas.setdefault(formula, NodeKind.FORMULA + len(self.formulas))

    def _add_sums(self, counts: Ints, weights: Ints, terms: Ints, may_widen: bool) -> Ints:
        return self._append(NodeBlock(NodeKind.SUM, 2 * counts, np.stack([weights, terms], axis=1).ravel(), may_widen))

    def _add(self, shape: int, operands: Ints, may_widen: bool = False) -> Ints:
        return self._append(NodeBlock(shape, np.full(len(operands), operands.shape[1]), operands.ravel(), may_widen))

    def _append(self, group: NodeBlock) -> Ints:
        self.groups.append(group)
        self.size += len(group.arities)
        return np.arange(self.size - len(group.arities), self.size)


def _is_long(node: Expr) -> bool:
    return isinstance(node, ex.Add) and len(node.terms) >= MANY_TERMS

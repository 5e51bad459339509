"""The dependency graph of a large model, built with NumPy a whole family at a time.

Every element that a rate reads, through any `let` or sum, is a node. Code is generated only for the few
shapes that nodes have, so compile time does not grow with the strata.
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
from compartc._model.walk import children, free_variables, own_subscripts, rebuilt
from compartc._native.codegen.arithmetic import real
from compartc._native.lowering.layout import TIME
from compartc._native.lowering.program import Program
from compartc._native.lowering.reads import Reads
from compartc._native.solvers.stochastic.drift import Drift
from compartc._native.solvers.stochastic.firing import changes, propensity

# From this many terms, a sum is updated by differences rather than added up again.
MANY_TERMS = 16


class Shape(IntEnum):
    """What a node is. Formulas are numbered from `FORMULA`."""

    # Its value is given: a number, or the drifting time.
    GIVEN = 0
    # Its operand is a slot of the frame.
    SLOT = 1
    # Its operands are pairs of a steady weight and a term.
    SUM, LONG_SUM = 2, 3
    FORMULA = 4


class Group(NamedTuple):
    """Consecutive nodes of one shape."""

    shape: int
    # How many operands each node has, and all of them in order.
    arities: Ints
    operands: Ints
    # Whether they may show wider bounds than they have, to spare their readers.
    may_widen: bool


class Network:
    """Nodes come after their operands. The rates come last, and node 0 is the drifting time.

    Conditions and clocks read a second copy of what they need, which is never widened. So their values are
    sharp, and a stopping condition does not change a path.
    """

    def __init__(self, program: Program, drift: Drift, parameters: Mapping[str, Floats]) -> None:
        self.groups: list[Group] = []
        self.size = 0
        # The formulas of shapes, in which `Ref("0")` is the first operand.
        self.formulas: dict[Expr, int] = {}
        self.given: list[tuple[Ints, Floats]] = []
        # The node of each slot, in the copy for rates and in the sharp one. 0 stands for none.
        self.leaves = np.zeros((2, program.layout.size), np.int64)
        self._program, self._drift, self._system = program, drift, program.system
        self._parameters, self._evaluator = parameters, Evaluator(program.system, parameters)
        self._lets = {let.name: let for let in program.system.lets if program.reads.of_name[let.name]}
        self._families: dict[tuple[str, bool], Ints] = {}
        self._numbers: dict[float, Ints] = {}
        self._add(Shape.GIVEN, np.zeros((1, 0), np.int64))
        # Above 0 when a condition may have changed.
        self.watch = self._watch()
        self.members = [self._terms(ex.Sum(f.domain, f.rate), SCALAR)[1] for f in self._system.flows]
        flows = zip(self._system.flows, self.members, strict=True)
        rates = [self._parts(propensity(self._system, flow), members, False) for flow, members in flows]
        self.first_rate = self.size
        for shape, operands in rates:
            self._add(shape, operands)

    def firings(self) -> tuple[Ints, Ints, Floats]:
        """For each rate, how many slots its firing changes; then all the slots, and the changes."""
        counts, slots, amounts = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], [np.zeros(0)]
        for flow, members in zip(self._system.flows, self.members, strict=True):
            added = changes(self._program, flow)
            counts.append(np.full(members.count, len(added)))
            slots.append(np.array([self._slots(ref, members) for ref in added], np.int64).T.ravel())
            amounts.append(np.tile(list(added.values()), members.count))
        return np.concatenate(counts), np.concatenate(slots), np.concatenate(amounts)

    def _watch(self) -> int:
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

    def _nodes(self, node: Expr, at: Points, sharp: bool) -> Ints:
        """The node that holds the value of a formula, at each point."""
        match node:
            case ex.Number(value):
                return self._number(real(value), at.count)
            case ex.IndexValue() | ex.Label():
                return self._given(self._evaluator.at(node, at))
            case ex.Time():
                return self._leaves(np.full(at.count, TIME), True) if sharp else np.zeros(at.count, np.int64)
            case Ref(name) if name in self._program.layout.pooled:
                return self._given(self._evaluator.at(node, at))
            case Ref(name) if name in self._lets:
                let = self._lets[name]
                if (name, sharp) not in self._families:
                    members = grid(self._system, let.domain.bindings)
                    self._families[name, sharp] = self._nodes(let.value, members, sharp)
                return self._families[name, sharp][at.offsets(node.subscripts, self._system.shape(let.domain))]
            case Ref():
                return self._leaves(self._slots(node, at), sharp)
        sharp |= self._drift.is_clock(node)
        distinct, copies = self._distinct(node, at)
        may_widen = not sharp and not self._drift(node)
        if isinstance(node, ex.Sum):
            return self._sums(node, distinct, sharp, may_widen)[copies]
        if _is_long(node):
            terms = np.stack([self._nodes(term, distinct, sharp) for term in children(node)], axis=1)
            counts, ones = np.full(len(terms), terms.shape[1]), self._number(1.0, terms.size)
            return self._add_sums(counts, ones, terms.ravel(), may_widen)[copies]
        return self._add(*self._parts(node, distinct, sharp), may_widen)[copies]

    def _parts(self, root: Expr, at: Points, sharp: bool) -> tuple[int, Ints]:
        """The shape of a formula, and a row of operands for each point."""
        operands: dict[Expr, Ref] = {}

        def shaped(node: Expr) -> Expr:
            match node:
                case ex.Pi():
                    return node
                case ex.Power(base, ex.Number() as exponent):
                    return ex.Power(shaped(base), exponent)
            whole = isinstance(node, ex.Sum) or _is_long(node) or (not sharp and self._drift.is_clock(node))
            if whole or not children(node):
                return operands.setdefault(node, Ref(str(len(operands))))
            return rebuilt(node, shaped)

        shape = self._formula(shaped(root))
        columns = [self._nodes(operand, at, sharp) for operand in operands]
        return shape, np.array(columns, np.int64).reshape(len(columns), at.count).T

    def _sums(self, total: ex.Sum, at: Points, sharp: bool, may_widen: bool) -> Ints:
        """In `C[a, b] * I[b] / N[b]`, C is the weight, and one node for each b serves every a."""
        rows, inner = self._terms(total, at)
        body = total.body if isinstance(total.body, ex.Product) else ex.Product((total.body,))
        moving = [bool(self._program.reads(factor) & (Reads.STATE | Reads.TIME)) for factor in body.factors]
        weight = ex.multiply(*(f for f, moves in zip(body.factors, moving, strict=True) if not moves))
        term = ex.multiply(*compress(body.factors, moving), over=body.divisors)
        weights, terms = self._nodes(weight, inner, sharp), self._nodes(term, inner, sharp)
        return self._add_sums(np.bincount(rows, minlength=at.count), weights, terms, may_widen)

    def _terms(self, total: ex.Sum, at: Points) -> tuple[Ints, Points]:
        """Zeros that differ by run are kept, or a path would depend on the other runs in its batch."""
        sparse, family = self._program.sparse.get(total), self._system.family
        shared = sparse and all(self._parameters[p].ndim == len(family[p].indices) for p in sparse.parameters)
        return self._evaluator.terms(ex.Sum(total.domain, sparse.weight if sparse and shared else ex.ONE), at)

    def _distinct(self, node: Expr, at: Points) -> tuple[Points, Ints]:
        """The points at which a formula may differ, and the one among them for each point of `at`."""
        read = free_variables(node) if at.bindings else set()
        own = Domain(tuple(binding for binding in at.bindings if binding.variable in read))
        if own.bindings == at.bindings:
            return at, np.arange(at.count)
        offsets, copies = np.unique(at.offsets(own_subscripts(own), self._system.shape(own)), return_inverse=True)
        return grid(self._system, own.bindings, offsets), copies

    def _slots(self, ref: Ref, at: Points) -> Ints:
        shape = self._system.shape(self._system.family[ref.name].domain)
        return self._program.layout.slots[ref.name] + at.offsets(ref.subscripts, shape)

    def _leaves(self, slots: Ints, sharp: bool) -> Ints:
        leaves = self.leaves[int(sharp)]
        if not leaves[slots].all():
            new = np.unique(slots[leaves[slots] == 0])
            leaves[new] = self._add(Shape.SLOT, new[:, None], may_widen=not sharp)
        return np.asarray(leaves[slots])

    def _number(self, value: float, count: int) -> Ints:
        if value not in self._numbers:
            self._numbers[value] = self._given(np.array([value]))
        return self._numbers[value].repeat(count)

    def _given(self, values: Floats) -> Ints:
        distinct, copies = np.unique(values, return_inverse=True) if len(values) > 1 else (values, slice(None))
        self.given.append((self._add(Shape.GIVEN, np.zeros((len(distinct), 0), np.int64)), distinct))
        return self.given[-1][0][copies]

    def _formula(self, formula: Expr) -> int:
        return self.formulas.setdefault(formula, Shape.FORMULA + len(self.formulas))

    def _add_sums(self, counts: Ints, weights: Ints, terms: Ints, may_widen: bool) -> Ints:
        return self._append(Group(Shape.SUM, 2 * counts, np.stack([weights, terms], axis=1).ravel(), may_widen))

    def _add(self, shape: int, operands: Ints, may_widen: bool = False) -> Ints:
        return self._append(Group(shape, np.full(len(operands), operands.shape[1]), operands.ravel(), may_widen))

    def _append(self, group: Group) -> Ints:
        self.groups.append(group)
        self.size += len(group.arities)
        return np.arange(self.size - len(group.arities), self.size)


def _is_long(node: Expr) -> bool:
    return isinstance(node, ex.Add) and len(node.terms) >= MANY_TERMS

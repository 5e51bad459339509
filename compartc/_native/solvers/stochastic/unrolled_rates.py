"""Write out the rates of a small model as single operations, each marked with what makes it change."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from enum import IntFlag
from fractions import Fraction
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.system import Parameter
from compartc._model.values import bounds
from compartc._model.walk import children, inline_formulas, map_children, substitute_variables
from compartc._native.lowering.program import LoweredModel
from compartc._native.solvers.stochastic.firing import changes, is_count, propensity
from compartc._native.solvers.stochastic.time_dependence import TimeDependence

# The first stands for x / 0 in a product that is computed in parts. 0 times it is 0, as 0/0 is, and any other
# multiple of it is huge. The second keeps an empty population from being a divisor of 0.
_NEARLY_INFINITE, _NEARLY_ZERO = ex.Number(Fraction(10**250)), ex.Number(Fraction(1, 10**120))


class Variability(IntFlag):
    """What changes a value between two breakpoints: firings that change the state, time, both or neither."""

    CONSTANT = 0
    STATE = 1
    TIME = 2


class Subexpression(NamedTuple):
    """One operation, whose operands are leaves and earlier subexpressions."""

    operation: Expr
    variability: Variability
    never_negative: bool
    # The approximate number of processor cycles from a firing until the new value is ready.
    delay: int


class Reaction(NamedTuple):
    """One member of a flow, with its rate and what one firing adds to each slot."""

    rate: Expr
    changes: dict[int, float]


class UnrolledRates:
    """The reactions of a model, with their rates as a graph of shared subexpressions.

    `subexpressions` maps a made-up name to each, and has each after its operands. A leaf is a number, the time, or
    an element that a frame or a pool holds.
    """

    def __init__(self, program: LoweredModel, time_dependence: TimeDependence) -> None:
        self.subexpressions: dict[Expr, Subexpression] = {}
        self._program, self._time_dependence, self._system = program, time_dependence, program.system
        self._lets = {let.name: let for let in program.system.lets}
        self._evaluator = Evaluator(program.system, {})
        self._named: dict[Expr, Expr] = {}
        self._inlined: dict[tuple[Ref, bool], Expr] = {}
        self._positive_lets: dict[str, bool] = {}
        # For each element or sum of elements, the amount that each reaction adds to it.
        self._steps: dict[Expr, list[float]] = {}
        members = [(flow, at) for flow in self._system.flows for at in self._members(flow.domain)]
        self._changes = [self._by_slot(changes(program, flow), at) for flow, at in members]
        rates = [
            self._unroll(substitute_variables(propensity(self._system, f), at), may_reorder=True) for f, at in members
        ]
        # With the slowest rates last, the running sum of rates need not wait for them until its end.
        self.reactions = sorted(map(Reaction, rates, self._changes), key=lambda t: self._delay(t.rate) // 8)

    def variability(self, node: Expr) -> Variability:
        """What makes a leaf or a subexpression change."""
        if node in self.subexpressions:
            return self.subexpressions[node].variability
        if isinstance(node, ex.Time):
            return Variability.TIME
        return Variability.STATE if any(self._steps.get(node, ())) else Variability.CONSTANT

    def never_negative(self, node: Expr) -> bool:
        """Whether a leaf or a subexpression is known never to be below 0."""
        if node in self.subexpressions:
            return self.subexpressions[node].never_negative
        return self._is_positive(node)

    def slot(self, element: Ref) -> int:
        """The slot of an element whose subscripts are all fixed."""
        shape = self._system.shape(self._system.family[element.name].domain)
        offset = np.ravel_multi_index(tuple(s.offset for s in element.subscripts), shape, "clip") if shape else 0
        return self._program.layout.slots[element.name] + int(offset)

    def _members(self, domain: Domain) -> Iterator[dict[str, Subscript]]:
        """The subscripts of each member of a domain."""
        points, variables = self._evaluator.members(domain), [b.variable for b in domain.bindings]
        for row in range(points.count):
            yield {v: Subscript(None, at) for v, at in zip(variables, points.member(row), strict=True)}

    def _by_slot(self, added: dict[Ref, float], at: Mapping[str, Subscript]) -> dict[int, float]:
        """The changes of one member of a flow, by slot."""
        found: dict[int, float] = {}
        for ref, change in added.items():
            element = substitute_variables(ref, at)
            assert isinstance(element, Ref)
            found[self.slot(element)] = found.get(self.slot(element), 0.0) + change
        return found

    def _unroll(self, node: Expr, may_reorder: bool) -> Expr:
        """Write out a formula's `let`s and sums, and return the leaf or the name of the subexpression that holds it.

        `may_reorder` allows its products to be regrouped. That changes their last bit, so it is not done inside a
        comparison or a function.
        """
        match node:
            case Ref(name) if name in self._lets and self._program.reads(node):
                if (node, may_reorder) not in self._inlined:
                    self._inlined[node, may_reorder] = self._unroll(
                        inline_formulas(node, self._lets[name]), may_reorder
                    )
                return self._inlined[node, may_reorder]
            case Ref(name):
                if name in self._system.slots:
                    slot = self.slot(node)
                    self._steps[node] = [added.get(slot, 0.0) for added in self._changes]
                return node
            case ex.Label(index, position):
                return ex.Number(Fraction(self._system.index[index].first + position))
            case ex.Sum(domain, body):
                terms = (self._unroll(substitute_variables(body, at), may_reorder) for at in self._members(domain))
                return self._named_operation(ex.add(*terms))
            case ex.Product(factors, divisors) if may_reorder:
                above = [self._unroll(factor, may_reorder) for factor in factors]
                return self._regroup_product(above, [self._unroll(divisor, False) for divisor in divisors])
            case ex.If(condition, then, otherwise):
                branches = self._unroll(then, may_reorder), self._unroll(otherwise, may_reorder)
                return self._named_operation(ex.If(self._unroll(condition, False), *branches))
        may_reorder &= isinstance(node, ex.Add | ex.Negate)
        return self._named_operation(
            map_children(node, lambda child: self._unroll(child, may_reorder)),
            self._time_dependence.is_time_switch(node),
        )

    def _regroup_product(self, factors: list[Expr], divisors: list[Expr]) -> Expr:
        """Group the factors of a product by what changes them, so `beta * S * I / N` divides only when N changes."""
        # An element of a matrix is multiplied in last, so that a whole column shares the rest of the product.
        weights = [f for f in factors if isinstance(f, Ref) and len(f.subscripts) > 1 and not self.variability(f)]
        above = {
            variability: [f for f in factors if self.variability(f) == variability and f not in weights]
            for variability in range(4)
        }
        below = {variability: [d for d in divisors if self.variability(d) == variability] for variability in range(4)}
        timed_divisors = below[Variability.TIME] + below[Variability.TIME | Variability.STATE]
        forcing = self._quotient(above[Variability.TIME], [], False)
        outside = [*weights, forcing, *above[Variability.TIME | Variability.STATE]]
        alone = outside == [ex.ONE] and not timed_divisors
        constants = self._quotient(above[Variability.CONSTANT], below[Variability.CONSTANT], True)
        # Flows that divide by one population share its reciprocal. The addition changes only an empty one.
        sizes = [
            self._named_operation(ex.Add((d, _NEARLY_ZERO))) for d in below[Variability.STATE] if self._is_whole(d)
        ]
        shares = [self._quotient([], [size], False) for size in sizes]
        others = [d for d in below[Variability.STATE] if not self._is_whole(d)]
        state_part = self._quotient([constants, *above[Variability.STATE], *shares], others, not alone)
        return self._quotient([state_part, *outside], timed_divisors, False)

    def _quotient(self, factors: list[Expr], divisors: list[Expr], capped: bool) -> Expr:
        """Name a quotient. With `capped` it is kept finite, so that a later factor of 0 still gives 0."""
        value = self._named_operation(ex.multiply(*factors, over=tuple(divisors)))
        if not (capped and divisors):
            return value
        if not self.never_negative(value):
            value = self._named_operation(ex.Call("max", (value, ex.Number(-_NEARLY_INFINITE.value))))
        return self._named_operation(ex.Call("min", (value, _NEARLY_INFINITE)))

    def _named_operation(self, operation: Expr, is_time_switch: bool = False) -> Expr:
        """The name of the subexpression for an operation, which is added unless it exists. A leaf is its own name."""
        if not (operands := children(operation)):
            return operation
        if operation not in self._named:
            name = self._named[operation] = Ref(f"%{len(self.subexpressions)}")
            variability = Variability.CONSTANT if is_time_switch else reduce(or_, map(self.variability, operands))
            if variability == Variability.STATE and self._is_conserved(name, operation):
                variability = Variability.CONSTANT
            divides = isinstance(operation, ex.Product) and bool(operation.divisors)
            delay = max(map(self._delay, operands)) + 3 * (len(operands) - 1) + 10 * divides
            self.subexpressions[name] = Subexpression(
                operation, variability, self._is_positive(operation), delay if variability & Variability.STATE else 0
            )
        return self._named[operation]

    def _delay(self, node: Expr) -> int:
        return self.subexpressions[node].delay if node in self.subexpressions else 0

    def _is_whole(self, node: Expr) -> bool:
        """Whether a value is a count or a sum of counts."""
        if node in self.subexpressions:
            operation = self.subexpressions[node].operation
            return isinstance(operation, ex.Add) and all(map(self._is_whole, operation.terms))
        return isinstance(node, Ref) and is_count(self._system, node.name)

    def _is_conserved(self, name: Expr, operation: Expr) -> bool:
        """Whether this is a sum of elements that no reaction changes, as S + I + R is in a closed model."""
        varying = [operand for operand in children(operation) if self.variability(operand)]
        if not isinstance(operation, ex.Add | ex.Negate) or not all(m in self._steps for m in varying):
            return False
        sign = -1 if isinstance(operation, ex.Negate) else 1
        self._steps[name] = [sign * sum(steps) for steps in zip(*map(self._steps.get, varying), strict=True)]
        return not any(self._steps[name])

    def _is_positive(self, node: Expr) -> bool:
        """Whether the form of `node` shows that it is never below 0."""
        match node:
            case ex.Number(value):
                return value >= 0
            case Ref(name) if name in self._lets:
                if name not in self._positive_lets:
                    self._positive_lets[name] = self.never_negative(self._lets[name].value)
                return self._positive_lets[name]
            case Ref(name) if isinstance(family := self._system.family[name], Parameter):
                return bounds(family)[0] >= 0
            case Ref(name):
                return is_count(self._system, name)
            case ex.Add((ex.Number(limit), ex.Negate(Ref(name)))) if name not in self._lets:
                share = self._system.family.get(name)
                return isinstance(share, Parameter) and bounds(share)[1] <= limit
            case ex.Add() | ex.Product() | ex.Call("min"):
                return all(map(self.never_negative, children(node)))
            case ex.Call("max", operands):
                return any(map(self.never_negative, operands))
            case ex.If(_, then, otherwise):
                return self.never_negative(then) and self.never_negative(otherwise)
            case ex.Power(base):
                return self.never_negative(base)
        return isinstance(node, ex.Compare | ex.Logic | ex.Not | ex.Time | ex.Pi)

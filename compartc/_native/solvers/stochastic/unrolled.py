"""The rates of a small model as single operations, each marked with what makes it change."""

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
from compartc._model.walk import children, inlined, rebound, rebuilt
from compartc._native.lowering.program import Program
from compartc._native.solvers.stochastic.drift import Drift
from compartc._native.solvers.stochastic.firing import changes, is_count, propensity

# Stands for x / 0 in a product that is taken in parts: 0 times it is 0, as 0/0 is, and anything else is huge.
_NEARLY_INFINITE, _NEARLY_ZERO = ex.Number(Fraction(10**250)), ex.Number(Fraction(1, 10**120))


class Pace(IntFlag):
    """What changes a value between two stops."""

    STEADY = 0
    JUMPS = 1
    DRIFTS = 2


class Cell(NamedTuple):
    """One operation, on leaves and on earlier cells."""

    operation: Expr
    pace: Pace
    never_negative: bool
    # About how many cycles it takes after a firing until the value is ready.
    delay: int


class Transition(NamedTuple):
    rate: Expr
    # By slot.
    changes: dict[int, float]


class Unrolled:
    """`cells` is in order of use. A leaf is a number, the time, or an element that a frame or pool holds."""

    def __init__(self, program: Program, drift: Drift) -> None:
        self.cells: dict[Expr, Cell] = {}
        self._program, self._drift, self._system = program, drift, program.system
        self._lets = {let.name: let for let in program.system.lets}
        self._evaluator = Evaluator(program.system, {})
        self._named: dict[Expr, Expr] = {}
        self._inlined: dict[tuple[Ref, bool], Expr] = {}
        self._positive_lets: dict[str, bool] = {}
        # For a sum of elements, what each transition adds to it.
        self._steps: dict[Expr, list[float]] = {}
        members = [(flow, at) for flow in self._system.flows for at in self._members(flow.domain)]
        self._changes = [self._by_slot(changes(program, flow), at) for flow, at in members]
        rates = [self._unrolled(rebound(propensity(self._system, f), at), loose=True) for f, at in members]
        # The running sum of rates then need not wait for the slow ones until its end.
        self.transitions = sorted(map(Transition, rates, self._changes), key=lambda t: self._delay(t.rate) // 8)

    def pace(self, node: Expr) -> Pace:
        if node in self.cells:
            return self.cells[node].pace
        if isinstance(node, ex.Time):
            return Pace.DRIFTS
        return Pace.JUMPS if any(self._steps.get(node, ())) else Pace.STEADY

    def never_negative(self, node: Expr) -> bool:
        if node in self.cells:
            return self.cells[node].never_negative
        return self._is_positive(node)

    def slot(self, element: Ref) -> int:
        shape = self._system.shape(self._system.family[element.name].domain)
        offset = np.ravel_multi_index(tuple(s.offset for s in element.subscripts), shape, "clip") if shape else 0
        return self._program.layout.slots[element.name] + int(offset)

    def _members(self, domain: Domain) -> Iterator[dict[str, Subscript]]:
        points, variables = self._evaluator.members(domain), [b.variable for b in domain.bindings]
        for row in range(points.count):
            yield {v: Subscript(None, at) for v, at in zip(variables, points.member(row), strict=True)}

    def _by_slot(self, added: dict[Ref, float], at: Mapping[str, Subscript]) -> dict[int, float]:
        found: dict[int, float] = {}
        for ref, change in added.items():
            element = rebound(ref, at)
            assert isinstance(element, Ref)
            found[self.slot(element)] = found.get(self.slot(element), 0.0) + change
        return found

    def _unrolled(self, node: Expr, loose: bool) -> Expr:
        """A `loose` formula may be reordered, as its last bit decides nothing."""
        match node:
            case Ref(name) if name in self._lets and self._program.reads(node):
                if (node, loose) not in self._inlined:
                    self._inlined[node, loose] = self._unrolled(inlined(node, self._lets[name]), loose)
                return self._inlined[node, loose]
            case Ref(name):
                if name in self._system.slots:
                    slot = self.slot(node)
                    self._steps[node] = [added.get(slot, 0.0) for added in self._changes]
                return node
            case ex.Label(index, position):
                return ex.Number(Fraction(self._system.index[index].first + position))
            case ex.Sum(domain, body):
                terms = (self._unrolled(rebound(body, at), loose) for at in self._members(domain))
                return self._cell(ex.add(*terms))
            case ex.Product(factors, divisors) if loose:
                above = [self._unrolled(factor, loose) for factor in factors]
                return self._regrouped(above, [self._unrolled(divisor, False) for divisor in divisors])
            case ex.If(condition, then, otherwise):
                branches = self._unrolled(then, loose), self._unrolled(otherwise, loose)
                return self._cell(ex.If(self._unrolled(condition, False), *branches))
        loose &= isinstance(node, ex.Add | ex.Negate)
        return self._cell(rebuilt(node, lambda child: self._unrolled(child, loose)), self._drift.is_clock(node))

    def _regrouped(self, factors: list[Expr], divisors: list[Expr]) -> Expr:
        """A product with like factors together, so that `beta * S * I / N` divides only when N changes."""
        # The cell of a matrix stays outside, so that the rest is shared by a whole column.
        weights = [f for f in factors if isinstance(f, Ref) and len(f.subscripts) > 1 and not self.pace(f)]
        above = {pace: [f for f in factors if self.pace(f) == pace and f not in weights] for pace in range(4)}
        below = {pace: [d for d in divisors if self.pace(d) == pace] for pace in range(4)}
        drifting_below = below[Pace.DRIFTS] + below[Pace.DRIFTS | Pace.JUMPS]
        forcing = self._quotient(above[Pace.DRIFTS], [], False)
        outside = [*weights, forcing, *above[Pace.DRIFTS | Pace.JUMPS]]
        alone = outside == [ex.ONE] and not drifting_below
        steady = self._quotient(above[Pace.STEADY], below[Pace.STEADY], True)
        # Flows that divide by one population share its reciprocal. The addition changes only an empty one.
        sizes = [self._cell(ex.Add((d, _NEARLY_ZERO))) for d in below[Pace.JUMPS] if self._is_whole(d)]
        shares = [self._quotient([], [size], False) for size in sizes]
        others = [d for d in below[Pace.JUMPS] if not self._is_whole(d)]
        jumping = self._quotient([steady, *above[Pace.JUMPS], *shares], others, not alone)
        return self._quotient([jumping, *outside], drifting_below, False)

    def _quotient(self, factors: list[Expr], divisors: list[Expr], capped: bool) -> Expr:
        value = self._cell(ex.multiply(*factors, over=tuple(divisors)))
        if not (capped and divisors):
            return value
        if not self.never_negative(value):
            value = self._cell(ex.Call("max", (value, ex.Number(-_NEARLY_INFINITE.value))))
        return self._cell(ex.Call("min", (value, _NEARLY_INFINITE)))

    def _cell(self, operation: Expr, is_clock: bool = False) -> Expr:
        if not (operands := children(operation)):
            return operation
        if operation not in self._named:
            name = self._named[operation] = Ref(f"%{len(self.cells)}")
            pace = Pace.STEADY if is_clock else reduce(or_, map(self.pace, operands))
            if pace == Pace.JUMPS and self._is_conserved(name, operation):
                pace = Pace.STEADY
            divides = isinstance(operation, ex.Product) and bool(operation.divisors)
            delay = max(map(self._delay, operands)) + 3 * (len(operands) - 1) + 10 * divides
            self.cells[name] = Cell(operation, pace, self._is_positive(operation), delay if pace & Pace.JUMPS else 0)
        return self._named[operation]

    def _delay(self, node: Expr) -> int:
        return self.cells[node].delay if node in self.cells else 0

    def _is_whole(self, node: Expr) -> bool:
        if node in self.cells:
            operation = self.cells[node].operation
            return isinstance(operation, ex.Add) and all(map(self._is_whole, operation.terms))
        return isinstance(node, Ref) and is_count(self._system, node.name)

    def _is_conserved(self, name: Expr, operation: Expr) -> bool:
        """Whether this is a sum of elements that no transition changes, as S + I + R in a closed model."""
        moving = [operand for operand in children(operation) if self.pace(operand)]
        if not isinstance(operation, ex.Add | ex.Negate) or not all(m in self._steps for m in moving):
            return False
        sign = -1 if isinstance(operation, ex.Negate) else 1
        self._steps[name] = [sign * sum(steps) for steps in zip(*map(self._steps.get, moving), strict=True)]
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

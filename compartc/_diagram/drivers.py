"""Which infected compartments drive a flow, as against those that only dilute it through a total."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.system import Formula, System
from compartc._model.walk import children


class Influence(NamedTuple):
    """The infected compartments that raise a formula, and whether it is 0 without them."""

    names: frozenset[str] = frozenset()
    vanishes: bool = False


class Drivers:
    def __init__(self, system: System) -> None:
        self._named = {name: Influence(frozenset([name]), True) for name in system.infected}
        formulas: tuple[Formula, ...] = (*system.lets, *system.outputs)
        for formula in formulas:
            self._named[formula.name] = self.of(formula.value)

    def of(self, node: Expr) -> Influence:
        match node:
            case ex.Number(value):
                return Influence(vanishes=value == 0)
            case ex.Ref(name):
                return self._named.get(name, Influence())
            case ex.Product(factors):
                parts = [self.of(factor) for factor in factors]
                needed = [part for part in parts if part.vanishes]
                return Influence(_union(needed or parts), bool(needed))
            case ex.Power(_, ex.Negate()):
                return Influence()
            case ex.Power(base, exponent):
                inner = self.of(base)
                return inner if inner.vanishes else Influence(inner.names | self.of(exponent).names)
            case ex.Sum(_, body):
                return self.of(body)
        parts = [self.of(child) for child in children(node)[isinstance(node, ex.If) :]]
        keeps_zero = isinstance(node, ex.Add | ex.Negate | ex.If)
        return Influence(_union(parts), keeps_zero and all(part.vanishes for part in parts))


def _union(parts: Iterable[Influence]) -> frozenset[str]:
    return frozenset().union(*(part.names for part in parts))

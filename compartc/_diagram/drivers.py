"""Find the infected compartments that drive a flow, as opposed to those that occur only in a total such as N."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.system import Formula, System
from compartc._model.walk import children


class InfectionDependence(NamedTuple):
    """The infected compartments that raise a formula's value, and whether it is 0 when none is infected."""

    names: frozenset[str] = frozenset()
    vanishes: bool = False


class DriverAnalysis:
    """Finds how each formula of one model depends on its infected compartments."""

    def __init__(self, system: System) -> None:
        self._by_name = {name: InfectionDependence(frozenset([name]), True) for name in system.infected}
        formulas: tuple[Formula, ...] = (*system.lets, *system.outputs)
        for formula in formulas:
            self._by_name[formula.name] = self.of(formula.value)

    def of(self, node: Expr) -> InfectionDependence:
        """Analyse a formula. Divisors are ignored, and in a product the factors that vanish take precedence."""
        match node:
            case ex.Number(value):
                return InfectionDependence(vanishes=value == 0)
            case ex.Ref(name):
                return self._by_name.get(name, InfectionDependence())
            case ex.Product(factors):
                parts = [self.of(factor) for factor in factors]
                vanishing = [part for part in parts if part.vanishes]
                return InfectionDependence(_union(vanishing or parts), bool(vanishing))
            case ex.Power(_, ex.Negate()):
                return InfectionDependence()
            case ex.Power(base, exponent):
                inner = self.of(base)
                return inner if inner.vanishes else InfectionDependence(inner.names | self.of(exponent).names)
            case ex.Sum(_, body):
                return self.of(body)
        # The condition of an `if` drives nothing, so it is skipped.
        parts = [self.of(child) for child in children(node)[isinstance(node, ex.If) :]]
        keeps_zero = isinstance(node, ex.Add | ex.Negate | ex.If)
        return InfectionDependence(_union(parts), keeps_zero and all(part.vanishes for part in parts))


def _union(parts: Iterable[InfectionDependence]) -> frozenset[str]:
    return frozenset().union(*(part.names for part in parts))

"""Which loops run over a list of terms, made when values are known, rather than over every position."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr
from compartc._model.points import guards
from compartc._model.system import Parameter, System
from compartc._model.walk import children, conjuncts, free_variables, nodes_through_formulas
from compartc._native.lowering.hoisting import Scope, domain_of, scope_of


class Sparse(NamedTuple):
    """A loop over `domain` that leaves out the members at which `weight` is 0."""

    number: int
    domain: Domain
    weight: Expr
    # The variables outside the loop that choose its list of terms.
    outer: Domain
    # The parameters that the lists depend on.
    parameters: tuple[str, ...]
    # Whether the lists are the same however an ensemble is cut into batches.
    steady: bool


class Sparsity:
    """`loops` has each sparse loop under the sum that it computes. A flow is the sum of its rate."""

    def __init__(self, system: System, shared: Collection[str]) -> None:
        self.loops: dict[ex.Sum, Sparse] = {}
        self._system, self._shared = system, shared

    def search(self, node: Expr, scope: Scope) -> None:
        if isinstance(node, ex.Sum) and node.domain.bindings:
            scope = self._consider(node, scope)
        for child in children(node):
            self.search(child, scope)

    def _consider(self, total: ex.Sum, scope: Scope) -> Scope:
        conditions = conjuncts(total.domain.condition)
        tests = guards(self._system, total.domain, total.body)[len(conditions) :]
        # Zeros along one index are too few to pay for a list.
        weights = [test for test in tests if len(free_variables(test)) > 1]
        if (conditions or weights) and total not in self.loops:
            weight = ex.Product((ex.ONE, *weights))
            read = {n.name for n in nodes_through_formulas(self._system, weight) if isinstance(n, ex.Ref)}
            parameters = tuple(name for name in read if isinstance(self._system.family[name], Parameter))
            outer = domain_of(ex.Sum(total.domain, weight), scope)
            steady = all(name in self._shared for name in parameters)
            self.loops[total] = Sparse(len(self.loops), total.domain, weight, outer, parameters, steady)
        return {**scope, **scope_of(total.domain)}

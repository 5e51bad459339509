"""Which loops run over a list of terms, made when values are known, rather than over every position."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr
from compartc._model.points import guards
from compartc._model.system import Parameter, System
from compartc._model.walk import children, conjuncts, free_variables, nodes, nodes_through_formulas
from compartc._native.lowering.hoisting import Scope, domain_of, scope_of

# Fewer terms than this are added one by one, and so are terms with more nodes than this.
_LONG_SUM, _SHORT_TERM = 12, 16


def is_long(system: System, total: ex.Sum) -> bool:
    """Whether a sum is of many simple terms, along one index."""
    if len(total.domain.bindings) != 1 or total.domain.condition is not None or system.size(total.domain) < _LONG_SUM:
        return False
    parts = list(nodes(total.body))
    return len(parts) <= _SHORT_TERM and not any(isinstance(part, ex.Sum) for part in parts)


class Sparse(NamedTuple):
    """A loop over `domain` that leaves out the members at which `weight` is 0."""

    number: int
    domain: Domain
    weight: Expr
    # The variables outside the loop that choose its list of terms.
    outer: Domain
    # The parameters that the lists depend on.
    parameters: tuple[str, ...]
    # Whether a list with few gaps is filled in, to be added up as a dense sum is. That changes the order of
    # the additions, so the lists must be the same however an ensemble is cut into batches.
    fillable: bool


class Sparsity:
    """`loops` has each sparse loop under the sum that it computes. A flow is the sum of its rate."""

    def __init__(self, system: System, shared: Collection[str]) -> None:
        self.loops: dict[ex.Sum, Sparse] = {}
        self._system, self._shared = system, shared

    def search(self, node: Expr, scope: Scope, flow: bool = False) -> None:
        if isinstance(node, ex.Sum) and node.domain.bindings:
            scope = self._consider(node, scope, flow)
        for child in children(node):
            self.search(child, scope)

    def _consider(self, total: ex.Sum, scope: Scope, flow: bool) -> Scope:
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
            fillable = steady and not flow and is_long(self._system, total)
            self.loops[total] = Sparse(len(self.loops), total.domain, weight, outer, parameters, fillable)
        return {**scope, **scope_of(total.domain)}

"""Rearranges sums so that each part is computed once, in the smallest loop that it needs."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref, Subscript
from compartc._model.system import Formula, System
from compartc._model.walk import (
    conjunction,
    conjuncts,
    free_variables,
    is_constant,
    map_children,
    nodes,
    own_subscripts,
    substitute_variables,
    unused_name,
)

Scope = tuple[Binding, ...]


def factor_sums(system: System) -> System:
    """Return an equal model with a new `let` for each part of a sum that several members or terms share.

    A sum over ages and patches becomes a sum over ages of sums over patches (variable elimination). For 16 ages and
    100 patches, that is 116 terms for each member in place of 1,600.
    """
    if not system.indices:
        return system
    shape = system.memo.get("factored", lambda: _Factoring(system).result())
    return shape.revalued(system.parameters, system.initial)


class _Factoring:
    """Rewrites the formulas of one model, and collects the `let`s that this makes."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.lets: list[Formula] = []
        # The name of the `let` that was made for each formula, so that equal ones are computed once.
        self.shared: dict[tuple[Domain, Expr], str] = {}
        self.taken = set(system.family)

    def result(self) -> System:
        for let in self.system.lets:
            self.lets.append(replace(let, value=self._rewritten(let.value, let.domain.bindings)))
        flows = tuple(
            replace(
                flow,
                rate=self._rewritten(flow.rate, flow.domain.bindings),
                per_capita=flow.per_capita and self._rewritten(flow.per_capita, flow.domain.bindings),
            )
            for flow in self.system.flows
        )
        outputs = tuple(replace(o, value=self._rewritten(o.value, o.domain.bindings)) for o in self.system.outputs)
        return replace(self.system, lets=tuple(self.lets), flows=flows, outputs=outputs)

    def _rewritten(self, node: Expr, scope: Scope) -> Expr:
        """Return `node` with its sums factored. `scope` lists the index variables that are bound around it."""
        if not isinstance(node, ex.Sum):
            return map_children(node, lambda child: self._rewritten(child, scope))
        # A `let` cannot read an output or count a flow.
        outputs = {output.name for output in self.system.outputs}
        if any(isinstance(n, ex.FlowCount) or (isinstance(n, Ref) and n.name in outputs) for n in nodes(node)):
            return node
        inside = scope + node.domain.bindings
        factors, divisors = self._factors_and_divisors(node.body, inside)
        bindings, tests = node.domain.bindings, tuple(conjuncts(node.domain.condition))
        while len(bindings) > 1:
            first = min(bindings, key=lambda binding: self._loop_size(binding, factors + divisors + tests, inside))
            (inner_factors, factors), (inner_divisors, divisors), (inner_tests, tests) = (
                _split_on(p, first) for p in (factors, divisors, tests)
            )
            bindings = tuple(binding for binding in bindings if binding != first)
            inner = ex.Sum(
                Domain((first,), conjunction(list(inner_tests))), ex.multiply(*inner_factors, over=inner_divisors)
            )
            factors += (self._as_let(inner, scope + bindings),)
        domain = Domain(bindings, conjunction(list(tests)))
        return self._as_let(ex.Sum(domain, ex.multiply(*factors, over=divisors)), scope)

    def _loop_size(self, binding: Binding, parts: tuple[Expr, ...], scope: Scope) -> int:
        """Return how many terms it takes to sum over `binding` first, given the `parts` of the product."""
        read = {binding.variable}.union(*map(free_variables, _split_on(parts, binding)[0]))
        return self.system.size(Domain(tuple(b for b in scope if b.variable in read)))

    def _factors_and_divisors(self, body: Expr, scope: Scope) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        """Return the factors and the divisors of a sum's term.

        A quotient such as `I[b] / N[b]` becomes a shared `let`, because a division costs as much as all the rest.
        """
        written = body if isinstance(body, ex.Product) else ex.Product((body,))
        factors, divisors = (
            tuple(self._rewritten(part, scope) for part in side) for side in (written.factors, written.divisors)
        )
        read = set[str]().union(*map(free_variables, divisors))
        in_quotient = [free_variables(factor) <= read for factor in factors]
        varying = [not is_constant(self.system, factor) for factor in written.factors]
        # 0/0 is 0 only within one quotient, so every factor that could be 0 with the divisor must be shared with it.
        if (
            not read
            or not any(varying)
            or any(varies and not is_inside for varies, is_inside in zip(varying, in_quotient, strict=True))
        ):
            return factors, divisors
        quotient = ex.Product(tuple(compress(factors, in_quotient)), divisors)
        if (shared := self._as_let(quotient, scope)) is quotient:
            return factors, divisors
        return (*compress(factors, (not is_inside for is_inside in in_quotient)), shared), ()

    def _as_let(self, node: Expr, scope: Scope) -> Expr:
        """Return a reference to a `let` for `node` if it does not read every variable in `scope`, and else `node`."""
        read = free_variables(node)
        own = Domain(tuple(binding for binding in scope if binding.variable in read))
        if len(own.bindings) == len(scope):
            return node
        # Sums that differ only in the names of their variables are one.
        plain = {b.variable: Subscript(str(number)) for number, b in enumerate(own.bindings)}
        key = Domain(tuple(Binding("", b.index) for b in own.bindings)), substitute_variables(node, plain)
        if key not in self.shared:
            self.shared[key] = name = unused_name(f"part_{len(self.shared) + 1}", self.taken.__contains__)
            self.taken.add(name)
            self.lets.append(Formula(name, own, node))
        return Ref(self.shared[key], own_subscripts(own))


def _split_on(parts: tuple[Expr, ...], binding: Binding) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Split `parts` into those that read the variable of `binding` and those that do not."""
    reads = [binding.variable in free_variables(part) for part in parts]
    return tuple(compress(parts, reads)), tuple(compress(parts, (not does for does in reads)))

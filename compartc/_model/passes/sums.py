"""Sums rearranged so that each part is computed once, in the smallest loop that it needs."""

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
    nodes,
    own_subscripts,
    rebound,
    rebuilt,
    unused_name,
)

Scope = tuple[Binding, ...]


def factor_sums(system: System) -> System:
    """An equal model with further `let`s for the parts of sums that several members or terms share.

    A sum over ages and patches becomes a sum over ages of sums over patches (variable elimination), which
    for 16 by 100 is 116 terms a member in place of 1,600.
    """
    if not system.indices:
        return system
    shape = system.memo.get("factored", lambda: _Factoring(system).result())
    return shape.revalued(system.parameters, system.initial)


class _Factoring:
    def __init__(self, system: System) -> None:
        self.system = system
        self.lets: list[Formula] = []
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
        if not isinstance(node, ex.Sum):
            return rebuilt(node, lambda child: self._rewritten(child, scope))
        # A `let` cannot read an output or count a flow.
        outputs = {output.name for output in self.system.outputs}
        if any(isinstance(n, ex.Flowed) or (isinstance(n, Ref) and n.name in outputs) for n in nodes(node)):
            return node
        inside = scope + node.domain.bindings
        factors, divisors = self._parts(node.body, inside)
        bindings, tests = node.domain.bindings, tuple(conjuncts(node.domain.condition))
        while len(bindings) > 1:
            first = min(bindings, key=lambda binding: self._work(binding, factors + divisors + tests, inside))
            (near, factors), (under, divisors), (own, tests) = (_parted(p, first) for p in (factors, divisors, tests))
            bindings = tuple(binding for binding in bindings if binding != first)
            inner = ex.Sum(Domain((first,), conjunction(list(own))), ex.multiply(*near, over=under))
            factors += (self._shared(inner, scope + bindings),)
        domain = Domain(bindings, conjunction(list(tests)))
        return self._shared(ex.Sum(domain, ex.multiply(*factors, over=divisors)), scope)

    def _work(self, binding: Binding, parts: tuple[Expr, ...], scope: Scope) -> int:
        read = {binding.variable}.union(*map(free_variables, _parted(parts, binding)[0]))
        return self.system.size(Domain(tuple(b for b in scope if b.variable in read)))

    def _parts(self, body: Expr, scope: Scope) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
        """A term's factors and divisors, with `I[b] / N[b]` shared: a division costs as much as the rest."""
        written = body if isinstance(body, ex.Product) else ex.Product((body,))
        factors, divisors = (
            tuple(self._rewritten(part, scope) for part in side) for side in (written.factors, written.divisors)
        )
        read = set[str]().union(*map(free_variables, divisors))
        near = [free_variables(factor) <= read for factor in factors]
        varying = [not is_constant(self.system, factor) for factor in written.factors]
        # 0/0 is 0 only if the factor that empties with the divisor goes with it.
        if not read or not any(varying) or any(moves and not goes for moves, goes in zip(varying, near, strict=True)):
            return factors, divisors
        quotient = ex.Product(tuple(compress(factors, near)), divisors)
        if (shared := self._shared(quotient, scope)) is quotient:
            return factors, divisors
        return (*compress(factors, (not goes for goes in near)), shared), ()

    def _shared(self, node: Expr, scope: Scope) -> Expr:
        """`node` as a `let`, if that saves computing it again for a variable that it does not read."""
        read = free_variables(node)
        own = Domain(tuple(binding for binding in scope if binding.variable in read))
        if len(own.bindings) == len(scope):
            return node
        # Sums that differ only in the names of their variables are one.
        plain = {b.variable: Subscript(str(number)) for number, b in enumerate(own.bindings)}
        key = Domain(tuple(Binding("", b.index) for b in own.bindings)), rebound(node, plain)
        if key not in self.shared:
            self.shared[key] = name = unused_name(f"part_{len(self.shared) + 1}", self.taken.__contains__)
            self.taken.add(name)
            self.lets.append(Formula(name, own, node))
        return Ref(self.shared[key], own_subscripts(own))


def _parted(parts: tuple[Expr, ...], binding: Binding) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The parts that read a variable, and the others."""
    reads = [binding.variable in free_variables(part) for part in parts]
    return tuple(compress(parts, reads)), tuple(compress(parts, (not does for does in reads)))

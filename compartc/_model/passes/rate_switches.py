"""Rewrites the rates of a model so that each jump whose time depends on the parameters waits for an event.

The jump in a sensitivity needs the rates on both sides of a switch. A solver stops just after one, where the
rates have changed already. The copies of the rates that are made here read a remembered level in place of each
comparison or `floor`, so they change only when an event updates that level.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Binding, Domain, Expr, Ref
from compartc._model.functions import built_in
from compartc._model.passes.tangents import Tangents
from compartc._model.system import Formula, Parameter, System
from compartc._model.walk import conjunction, conjuncts, free_variables, map_children, own_subscripts


class RateSwitch(NamedTuple):
    """A jump in a rate. `memory` holds the last value of `level`, which changes when `cause` jumps."""

    memory: Parameter
    level: Expr
    cause: Expr


class _Scope(NamedTuple):
    """The index variables around a node, and the conditions under which its value is used."""

    bindings: tuple[Binding, ...] = ()
    conditions: tuple[Expr, ...] = ()

    def inside(self, domain: Domain) -> _Scope:
        return _Scope((*self.bindings, *domain.bindings), (*self.conditions, *conjuncts(domain.condition)))

    def given(self, condition: Expr) -> _Scope:
        return self._replace(conditions=(*self.conditions, condition))


class RememberedRates:
    """The `flows` of a model with remembered levels, the new `lets` that they read, and their `switches`.

    `by_parameters` and `by_time` differentiate formulas. The new `lets` are made known to both, and `lets` holds
    their derivatives too. A switch comes after those inside it.
    """

    def __init__(self, system: System, by_parameters: Tangents, by_time: Tangents) -> None:
        self._system, self._by_parameters, self._by_time = system, by_parameters, by_time
        self._copies: dict[str, str] = {}
        self.lets: list[Formula] = []
        self.switches: list[RateSwitch] = []
        self.flows = tuple(
            replace(flow, rate=self._rewritten(flow.rate, _Scope().inside(flow.domain))) for flow in system.flows
        )

    def _rewritten(self, node: Expr, scope: _Scope) -> Expr:
        match node:
            case Ref(name) if isinstance(let := self._system.family[name], Formula):
                return replace(node, name=self._copy(let))
            case ex.If(condition, then, otherwise):
                test = self._rewritten(condition, scope)
                branches = (then, scope.given(test)), (otherwise, scope.given(ex.Not(test)))
                return ex.If(test, *(self._rewritten(branch, inner) for branch, inner in branches))
            case ex.Sum(domain, body):
                return ex.Sum(domain, self._rewritten(body, scope.inside(domain)))
            case ex.Product() if signed := _with_sign_as_conditional(node):
                return self._rewritten(signed, scope)
            case ex.Call("mod", (x, y)):
                periods = ex.Call("floor", (ex.Product((x,), (y,)),))
                return self._rewritten(ex.Add((x, ex.Negate(ex.Product((y, periods))))), scope)
        node = map_children(node, lambda child: self._rewritten(child, scope))
        is_equality = isinstance(node, ex.Compare) and node.operator in ("==", "!=")
        if is_equality or not moves_with_parameters(node, self._by_parameters, self._by_time):
            return node
        variables = set[str]().union(*map(free_variables, (node, *scope.conditions)))
        domain = Domain(tuple(binding for binding in scope.bindings if binding.variable in variables))
        memory = Parameter(f"#level {len(self.switches)}", domain, ZERO, None)
        remembered = Ref(memory.name, own_subscripts(domain))
        used = conjunction(list(scope.conditions))
        self.switches.append(RateSwitch(memory, node if used is None else ex.If(used, node, remembered), node))
        return remembered

    def _copy(self, let: Formula) -> str:
        """Return the name of `let` with remembered levels, which is its own if it has none."""
        if let.name not in self._copies:
            value = self._rewritten(let.value, _Scope().inside(let.domain))
            self._copies[let.name] = let.name if value == let.value else f"#remembered {let.name}"
            if value != let.value:
                copy = replace(let, name=self._copies[let.name], value=value)
                self.lets += [copy, *self._by_parameters.formulas([copy]), *self._by_time.formulas([copy])]
        return self._copies[let.name]


class Crossing(NamedTuple):
    """A node jumps when `moving` passes `mark`. Only the derivatives of `moving` count."""

    moving: Expr
    mark: Expr
    # The size of the terms, by which to judge whether the two are equal but for rounding.
    size: Expr


def crossing(node: Expr) -> Crossing | None:
    """Return where `node` jumps, or None if it is of a kind that does not."""
    match node:
        case ex.Compare(_, left, right):
            return Crossing(ex.Add((left, ex.Negate(right))), ZERO, ex.Add((absolute(left), absolute(right))))
        case ex.Call(function, arguments) if built_in(function).jumps:
            x = ex.Product(arguments[:1], arguments[1:]) if arguments[1:] else arguments[0]
            return Crossing(x, ex.Call("floor", (ex.Add((x, ex.number(0.5))),)), absolute(x))
        case ex.Series(lag=lag) if node.degree == 0:
            # The series has just changed whenever this is asked, so the mark is the present time.
            lagged = ex.Add((ex.Time(), ex.Negate(lag)))
            return Crossing(lagged, lagged, ONE)
    return None


def moves_with_parameters(node: Expr, by_parameters: Tangents, by_time: Tangents) -> bool:
    """Say whether `node` jumps at times that depend on the parameters."""
    found = crossing(node)
    return found is not None and by_parameters(found.moving) != ZERO and by_time(found.moving) != ZERO


def absolute(node: Expr) -> Expr:
    return ex.Call("abs", (node,))


def _with_sign_as_conditional(node: ex.Product) -> Expr | None:
    """Write `x / abs(x)` in a product as a conditional, or return None if the product has no such pair."""
    for factor in node.factors:
        if absolute(factor) in node.divisors:
            factors, divisors = list(node.factors), list(node.divisors)
            factors[factors.index(factor)] = ex.If(ex.Compare("<", factor, ZERO), ex.Negate(ONE), ONE)
            divisors.remove(absolute(factor))
            return ex.Product(tuple(factors), tuple(divisors))
    return None

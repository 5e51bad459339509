"""Derivatives of formulas, as formulas. Sums and families stay loops, so the result's size does not grow with them.

At a kink or a jump, the result is the derivative of the branch that applies there. Where a quotient is 0/0,
which the language takes as 0, its derivative is 0 too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, assert_never

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr
from compartc._model.functions import apply_all, built_in
from compartc._model.series import time_derivative
from compartc._model.walk import conjunction, conjuncts

# What a formula can be differentiated by.
Variable = ex.Ref | ex.Time | ex.FlowCount


class Partial(NamedTuple):
    """The partial derivative `value` of a formula by one place where it reads `operand`.

    A sum is an operand of its own. The derivative by a name inside it is `value` times one of the
    `partials` of the sum's body, for each term of the sum.
    """

    operand: Variable | ex.Sum
    value: Expr


def derivative(node: Expr, tangent: Callable[[Variable], Expr]) -> Expr:
    """Return the directional derivative of `node`, where `tangent` gives the derivative of each variable.

    A `let` is a variable like any other, so `tangent` says what its derivative is. The result is `ZERO`
    itself if every tangent that matters is.
    """
    match node:
        case ex.Ref() | ex.Time() | ex.FlowCount():
            return tangent(node)
        case ex.Sum(domain, body):
            return ZERO if (term := derivative(body, tangent)) == ZERO else ex.Sum(domain, term)
        case ex.Listed(items):
            parts = tuple(derivative(item, tangent) for item in items)
            return ZERO if all(part == ZERO for part in parts) else replace(node, items=parts)
    terms = []
    for operand, factor, condition in _chain_rule(node):
        if (inner := derivative(operand, tangent)) != ZERO:
            terms.append(_only_if(condition, _times(factor(), inner)))
    return ex.add(*terms)


def partials(node: Expr, varies: Callable[[Variable], bool]) -> list[Partial]:
    """Return the partial derivatives of `node` by each place where it reads a variable that `varies`.

    Those by the same variable add up. They share subtrees, which an evaluator may recognise by identity.
    """
    varying: dict[int, tuple[Expr, list[_Link] | None]] = {}

    def links(part: Expr) -> list[_Link] | None:
        """The operands of `part` that vary, or None if `part` is constant."""
        if id(part) not in varying:
            if isinstance(part, Variable | ex.Sum):
                moves = links(part.body) is not None if isinstance(part, ex.Sum) else varies(part)
                found: list[_Link] | None = [] if moves else None
            else:
                found = [link for link in _chain_rule(part) if links(link.operand) is not None] or None
            # Holding the node keeps its id from being used again.
            varying[id(part)] = part, found
        return varying[id(part)][1]

    def descend(part: Expr, product: Expr, conditions: list[Expr]) -> Iterator[Partial]:
        if isinstance(part, Variable | ex.Sum):
            yield Partial(part, _only_if(conjunction(conditions), product))
        for operand, factor, condition in links(part) or ():
            yield from descend(operand, _times(product, factor()), conditions + conjuncts(condition))

    return [] if links(node) is None else list(descend(node, ONE, []))


class _Link(NamedTuple):
    """One term of the chain rule: where `condition` holds, `factor()` times the derivative of `operand`.

    The factor is built on demand, since most operands are constant.
    """

    operand: Expr
    factor: Callable[[], Expr] = lambda: ONE
    condition: Expr | None = None


def _chain_rule(node: Expr) -> list[_Link]:
    match node:
        case ex.Add(terms):
            return [_Link(term) for term in terms]
        case ex.Negate(operand):
            return [_Link(operand, lambda: ex.Negate(ONE))]
        case ex.Product(factors, divisors):
            return [_product_link(node, position) for position in range(len(factors) + len(divisors))]
        case ex.Power(base, exponent):
            # Dividing by the reciprocal of the logarithm makes 0^y log(0) a 0/0, and so 0.
            logarithm = ex.Product((ONE,), (ex.Call("log", (base,)),))
            by_exponent = _Link(exponent, lambda: ex.Product((node,), (logarithm,)))
            return [_Link(base, lambda: _power_rule(base, exponent)), by_exponent]
        case ex.Call():
            return _call_links(node)
        case ex.If(condition, then, otherwise):
            return [_Link(then, condition=condition), _Link(otherwise, condition=ex.Not(condition))]
        case ex.Listed(items):
            selectors = (tuple(ONE if i == k else ZERO for i in range(len(items))) for k in range(len(items)))
            return [_Link(item, condition=replace(node, items=own)) for item, own in zip(items, selectors, strict=True)]
        case ex.Series(lag=lag):
            by_time = _Link(ex.Time(), lambda: time_derivative(node))
            return [by_time, _Link(lag, lambda: ex.Negate(time_derivative(node)))] if node.degree else []
        case ex.Number() | ex.Pi() | ex.IndexValue() | ex.Label() | ex.Table() | ex.Compare() | ex.Logic() | ex.Not():
            return []
        case ex.Ref() | ex.Time() | ex.FlowCount() | ex.Sum():
            raise TypeError("the chain rule ends at a variable or a sum")
    assert_never(node)


def _product_link(node: ex.Product, position: int) -> _Link:
    factors, divisors = node.factors, node.divisors
    if position >= len(factors):
        divisor = divisors[position - len(factors)]
        return _Link(divisor, lambda: ex.Negate(ex.Product((node,), (divisor,))))

    def other_factors() -> Expr:
        others = factors[:position] + factors[position + 1 :]
        # d / d is 1, except that it is 0 where the quotient is 0/0.
        others += tuple(ex.Product((d,), (d,)) for d in divisors if not isinstance(d, ex.Number))
        return ex.Product(others or (ONE,), divisors) if divisors or len(others) > 1 else others[0] if others else ONE

    return _Link(factors[position], other_factors)


def _power_rule(base: Expr, exponent: Expr) -> Expr:
    if isinstance(exponent, ex.Number) and exponent.value >= 1:
        rest = exponent.value - 1
        return ex.multiply(exponent, ONE if rest == 0 else base if rest == 1 else ex.Power(base, ex.number(rest)))
    # As a quotient, the infinite slope of I^0.5 at 0 gives way to a zero factor beside it.
    return ex.Product((exponent,), (ex.Power(base, ex.Add((ONE, ex.Negate(exponent)))),))


def _call_links(node: ex.Call) -> list[_Link]:
    function, arguments = built_in(node.function), node.arguments
    if not function.derivatives:
        return [_Link(function.expand(arguments))]
    if len(arguments) > function.arity:
        # Halving keeps the derivative of a long `max` shallow.
        halves = arguments[: len(arguments) // 2], arguments[len(arguments) // 2 :]
        arguments = tuple(half[0] if len(half) == 1 else ex.Call(node.function, half) for half in halves)

    def link(argument: Expr, factor: Expr) -> _Link:
        # An argument that is not selected has no effect, even if its own derivative is infinite.
        if isinstance(factor, ex.If) and factor.otherwise == ZERO:
            return _Link(argument, lambda: factor.then, factor.condition)
        return _Link(argument, lambda: factor)

    pairs = zip(arguments, apply_all(function.derivatives, arguments), strict=True)
    return [link(argument, factor) for argument, factor in pairs if factor != ZERO]


def _times(left: Expr, right: Expr) -> Expr:
    """Return one flat product with its sign in front, so that a zero factor meets every zero divisor."""
    if isinstance(left, ex.Negate):
        return _negate(_times(left.operand, right))
    if isinstance(right, ex.Negate):
        return _negate(_times(left, right.operand))
    return right if left == ONE else left if right == ONE else ex.multiply(left, right)


def _negate(node: Expr) -> Expr:
    return node.operand if isinstance(node, ex.Negate) else ex.Negate(node)


def _only_if(condition: Expr | None, value: Expr) -> Expr:
    return value if condition is None else ex.If(condition, value, ZERO)

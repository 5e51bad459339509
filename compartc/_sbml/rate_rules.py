"""Rate rules as flows: each term is a gain or a loss, and a loss that turns up as gains is a transfer.

The ODEs are the same however terms are paired. R0 and the diagram are not: progression from `E` to `I`
left as a loss and a gain would count as a new infection.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

from compartc._base.errors import Span
from compartc._model import expression as ex
from compartc._model.expression import ZERO, Domain, Expr, Ref
from compartc._model.system import Flow, Term
from compartc._model.walk import names
from compartc._sbml.arithmetic import Arithmetic, fraction, signed_terms

# Brackets are left closed where opening them would give more terms than this.
_MOST_TERMS = 32

# The power of each factor, with divisors negative.
Monomial = frozenset[tuple[Expr, int]]
SignedTerms = list[tuple[int, Expr]]


class _Change(NamedTuple):
    variable: str
    rate: Expr
    span: Span | None


def inferred_flows(rules: Mapping[str, tuple[Expr, Span | None]], arithmetic: Arithmetic) -> Iterator[Flow]:
    gains: list[_Change] = []
    losses: list[_Change] = []
    for variable, (formula, span) in rules.items():
        for sign, rate in _terms(formula, arithmetic):
            (gains if sign > 0 else losses).append(_Change(variable, rate, span))
    unpaired = dict(enumerate(gains))
    reading: dict[str, list[int]] = defaultdict(list)
    for number, gain in unpaired.items():
        for name in names(gain.rate):
            reading[name].append(number)
    for loss in losses:
        nearby = min((reading[name] for name in names(loss.rate)), key=len, default=[])
        others = {n: unpaired[n].rate for n in nearby if n in unpaired and gains[n].variable != loss.variable}
        if not (shares := _shares(loss.rate, others, arithmetic)):
            yield _flow(loss.variable, None, loss)
        for number in shares:
            yield _flow(loss.variable, gains[number].variable, unpaired.pop(number))
    yield from (_flow(None, gain.variable, gain) for gain in unpaired.values())


def _flow(source: str | None, target: str | None, change: _Change) -> Flow:
    sources, targets = ((Term(Fraction(1), Ref(name)),) if name else () for name in (source, target))
    return Flow("", Domain(), sources, targets, change.rate, span=change.span)


def _terms(formula: Expr, arithmetic: Arithmetic) -> Iterator[tuple[int, Expr]]:
    for sign, term in signed_terms(formula):
        if term != ZERO:
            yield from ((sign * inner, part) for inner, part in _opened(term, _are_rates, arithmetic))


def _are_rates(terms: SignedTerms) -> bool:
    """`mu + gamma` and `beta * S - gamma` are two rates; `1 - p` and `N - I` are one quantity."""
    return all(sign > 0 for sign, _ in terms) or any(sign > 0 and isinstance(t, ex.Product) for sign, t in terms)


def _opened(term: Expr, opens: Callable[[SignedTerms], bool], arithmetic: Arithmetic) -> SignedTerms:
    """The terms of a product, with the brackets that `opens` accepts multiplied out."""
    factors, divisors = fraction(term)
    found: list[tuple[int, list[Expr]]] = [(1, [])]
    for factor in factors:
        parts = list(signed_terms(factor))
        if len(parts) > 1 and opens(parts):
            parts = [(s * inner, piece) for s, part in parts for inner, piece in _opened(part, opens, arithmetic)]
        else:
            parts = [(1, factor)]
        if len(parts) * len(found) > _MOST_TERMS:
            parts = [(1, factor)]
        found = [(sign * inner, [*above, part]) for sign, above in found for inner, part in parts]
    return [(sign, arithmetic.product(above, divisors)) for sign, above in found]


def _shares(loss: Expr, gains: Mapping[int, Expr], arithmetic: Arithmetic) -> list[int]:
    """The gains that `loss` feeds: one that equals it, or all its multiples if they add up to it."""
    whole = _polynomial([loss], arithmetic)
    multiples = [number for number, gain in gains.items() if _factors(loss) <= _factors(gain)]
    for chosen in (*([number] for number in gains), multiples):
        if chosen and _polynomial([gains[number] for number in chosen], arithmetic) == whole:
            return chosen
    return []


def _factors(term: Expr) -> set[Expr]:
    return {factor for factor in fraction(term)[0] if isinstance(factor, Ref)}


def _polynomial(terms: list[Expr], arithmetic: Arithmetic) -> dict[Monomial, Fraction]:
    """A sum of terms in a form that does not depend on order or brackets."""
    total: dict[Monomial, Fraction] = defaultdict(Fraction)
    for sign, product in (part for term in terms for part in _opened(term, lambda _: True, arithmetic)):
        coefficient, powers = Fraction(sign), Counter[Expr]()
        for power, factors in zip((1, -1), fraction(product), strict=True):
            for factor in factors:
                if isinstance(factor, ex.Number) and factor.value:
                    coefficient *= factor.value**power
                else:
                    powers[factor] += power
        total[frozenset(powers.items())] += coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}

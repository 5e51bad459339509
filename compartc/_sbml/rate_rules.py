"""Converts rate rules to flows. Each term is a gain or a loss, and a loss that equals gains elsewhere is a transfer.

The ODEs are the same however the terms are paired, but R0 and the diagram are not: if progression from `E` to `I`
were left as a loss and a gain, it would count as a new infection.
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
from compartc._sbml.arithmetic import Arithmetic, factors_and_divisors, signed_terms

# A bracket is not multiplied out if that would give more terms than this.
_MOST_TERMS = 32

# The power of each factor, with divisors negative.
Monomial = frozenset[tuple[Expr, int]]
SignedTerms = list[tuple[int, Expr]]


class _GainOrLoss(NamedTuple):
    """One term of the rate rule of `variable`, without its sign."""

    variable: str
    rate: Expr
    span: Span | None


def inferred_flows(rules: Mapping[str, tuple[Expr, Span | None]], arithmetic: Arithmetic) -> Iterator[Flow]:
    """Yield flows that have the same ODEs as `rules`, which gives each variable's derivative and its span."""
    gains: list[_GainOrLoss] = []
    losses: list[_GainOrLoss] = []
    for variable, (formula, span) in rules.items():
        for sign, rate in _terms(formula, arithmetic):
            (gains if sign > 0 else losses).append(_GainOrLoss(variable, rate, span))
    unpaired = dict(enumerate(gains))
    gains_reading: dict[str, list[int]] = defaultdict(list)
    for number, gain in unpaired.items():
        for name in names(gain.rate):
            gains_reading[name].append(number)
    for loss in losses:
        candidates = min((gains_reading[name] for name in names(loss.rate)), key=len, default=[])
        others = {n: unpaired[n].rate for n in candidates if n in unpaired and gains[n].variable != loss.variable}
        if not (shares := _matching_gains(loss.rate, others, arithmetic)):
            yield _flow(loss.variable, None, loss)
        for number in shares:
            yield _flow(loss.variable, gains[number].variable, unpaired.pop(number))
    yield from (_flow(None, gain.variable, gain) for gain in unpaired.values())


def _flow(source: str | None, target: str | None, change: _GainOrLoss) -> Flow:
    sources, targets = ((Term(Fraction(1), Ref(name)),) if name else () for name in (source, target))
    return Flow("", Domain(), sources, targets, change.rate, span=change.span)


def _terms(formula: Expr, arithmetic: Arithmetic) -> Iterator[tuple[int, Expr]]:
    """Yield the sign and the formula of each separate rate in a derivative."""
    for sign, term in signed_terms(formula):
        if term != ZERO:
            yield from ((sign * inner, part) for inner, part in _expanded(term, _are_rates, arithmetic))


def _are_rates(terms: SignedTerms) -> bool:
    """Say whether a bracket holds separate rates, as `mu + gamma` and `beta * S - gamma` do but `1 - p` does not."""
    return all(sign > 0 for sign, _ in terms) or any(sign > 0 and isinstance(t, ex.Product) for sign, t in terms)


def _expanded(term: Expr, should_expand: Callable[[SignedTerms], bool], arithmetic: Arithmetic) -> SignedTerms:
    """Return the terms of a product after multiplying out the brackets that `should_expand` accepts."""
    factors, divisors = factors_and_divisors(term)
    found: list[tuple[int, list[Expr]]] = [(1, [])]
    for factor in factors:
        parts = list(signed_terms(factor))
        if len(parts) > 1 and should_expand(parts):
            parts = [
                (s * inner, piece) for s, part in parts for inner, piece in _expanded(part, should_expand, arithmetic)
            ]
        else:
            parts = [(1, factor)]
        if len(parts) * len(found) > _MOST_TERMS:
            parts = [(1, factor)]
        found = [(sign * inner, [*above, part]) for sign, above in found for inner, part in parts]
    return [(sign, arithmetic.product(above, divisors)) for sign, above in found]


def _matching_gains(loss: Expr, gains: Mapping[int, Expr], arithmetic: Arithmetic) -> list[int]:
    """Return the keys of the gains that `loss` flows into: one that equals it, or its multiples if they
    add up to it.
    """
    whole = _polynomial([loss], arithmetic)
    multiples = [number for number, gain in gains.items() if _factors(loss) <= _factors(gain)]
    for chosen in (*([number] for number in gains), multiples):
        if chosen and _polynomial([gains[number] for number in chosen], arithmetic) == whole:
            return chosen
    return []


def _factors(term: Expr) -> set[Expr]:
    """Return the factors of a product that are plain names."""
    return {factor for factor in factors_and_divisors(term)[0] if isinstance(factor, Ref)}


def _polynomial(terms: list[Expr], arithmetic: Arithmetic) -> dict[Monomial, Fraction]:
    """Return the coefficient of each monomial in a sum, so that sums can be compared whatever their order or
    brackets.
    """
    total: dict[Monomial, Fraction] = defaultdict(Fraction)
    for sign, product in (part for term in terms for part in _expanded(term, lambda _: True, arithmetic)):
        coefficient, powers = Fraction(sign), Counter[Expr]()
        for power, factors in zip((1, -1), factors_and_divisors(product), strict=True):
            for factor in factors:
                if isinstance(factor, ex.Number) and factor.value:
                    coefficient *= factor.value**power
                else:
                    powers[factor] += power
        total[frozenset(powers.items())] += coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}

"""Nested forms of long polynomials, as sums of a few products.

The factors that elimination gives are multiplied out. A paper would write one as, say, the numerator of R0 minus
its denominator, each as a product. Splitting the terms in the right way finds such forms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import sympy

from compartc._algebra.factoring import Field, Polynomial, Ratio, coefficients, places
from compartc._algebra.forms import Factors, Forms, multiplied
from compartc._algebra.symbols import Symbolic, Symbols, rational

# A polynomial with more terms than this stays long however it is split.
_MOST_TERMS = 600


class Nesting:
    """Writes the rational functions of `field` as formulas with nested factors.

    `direction` is negative for a sum that reads better with its sign reversed, as 1 - p does for p - 1.
    """

    def __init__(self, field: Field, direction: Callable[[Symbolic], float] = lambda _: 1) -> None:
        self._field = field
        self._direction = direction
        self._written: dict[Polynomial, tuple[int, Symbolic]] = {}

    def product(self, ratio: Ratio) -> Symbolic:
        """Return `ratio` as one formula."""
        return self.factors(ratio).joined()

    def factors(self, ratio: Ratio) -> Factors:
        """Return the factors of `ratio`, each nested and with the sign that reads better."""
        scale, powers = ratio.scale, {}
        for factor, power in ratio.powers.items():
            if factor not in self._written:
                total = self._sum(factor)
                self._written[factor] = (-1, -total) if total.is_Add and self._direction(total) < 0 else (1, total)
            sign, total = self._written[factor]
            scale *= sign ** abs(power)
            powers[total] = power
        return Factors(rational(scale), powers)

    def _sum(self, polynomial: Polynomial) -> Symbolic:
        """Return `polynomial` as the shortest sum of products that one split of its terms gives."""
        if not 2 < len(polynomial) <= _MOST_TERMS:
            return polynomial.as_expr()
        splits = ([self._field.factored(part) for part in parts] for parts in _splits(polynomial))
        return sympy.Add(*map(self.product, min(splits, key=lambda ratios: sum(map(_length, ratios)))))


class NestedForms(Forms):
    """Simplifies a formula by putting it over one denominator, factorising it, and nesting each factor."""

    def __init__(self, symbols: Symbols, value: Callable[[Symbolic], float]) -> None:
        super().__init__(symbols, value)
        self._direction = lambda total: value(total) or self.sign(total) or 1
        self._nested: dict[Symbolic, Factors] = {}

    def tidy(self, formula: Symbolic) -> Symbolic:
        parts = []
        for factor in sympy.Mul.make_args(formula):
            base, power = factor.as_base_exp() if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
            if base not in self._nested:
                field = Field((), [base])
                self._nested[base] = Nesting(field, self._direction).factors(field.of(base))
            parts.append(self._nested[base].to_power(int(power)))
        return multiplied(parts).joined()


def _splits(polynomial: Polynomial) -> Iterator[list[Polynomial]]:
    """Yield ways to split `polynomial` into parts: by the sign of its terms, and by the powers of each symbol."""
    rising = polynomial.new({term: count for term, count in polynomial.items() if count > 0})
    if 0 < len(rising) < len(polynomial):
        yield [rising, polynomial - rising]
    for place in places(polynomial):
        symbol, parts = polynomial.ring.gens[place], coefficients(polynomial, place)
        yield [part * symbol**degree for degree, part in parts.items()]
        if len(parts) > 2:
            yield [parts[0], polynomial - parts[0]]


def _length(ratio: Ratio) -> float:
    """Estimate how many symbols `ratio` takes to write. A difference in a product hides a sign, so it costs more."""
    return sum(
        sum(len(term) - term.count(0) for term in factor) * (1.4 if min(factor.values()) < 0 else 1)
        for factor in ratio.powers
    )

"""Compact forms of formulas, and their signs within the declared ranges."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import sympy

from compartc._algebra.factoring import Field, Ratio
from compartc._algebra.symbols import Symbolic, Symbols, rational
from compartc._model.system import Parameter

# A formula that would multiply out to more terms than this keeps the factors that it has.
_AFFORDABLE = 400
_DEGREE = 12


class Factors(NamedTuple):
    """A product that SymPy cannot multiply out behind our back, as it does -(a - b)."""

    coefficient: Symbolic
    powers: dict[Symbolic, int]

    def joined(self) -> Symbolic:
        return sympy.Mul(*(base**power for base, power in self.powers.items()), self.coefficient)

    def to_power(self, exponent: int) -> Factors:
        return Factors(self.coefficient**exponent, {base: p * exponent for base, p in self.powers.items()})


def multiplied(parts: Iterable[Factors]) -> Factors:
    coefficient, powers = sympy.S.One, Counter[Symbolic]()
    for part in parts:
        coefficient *= part.coefficient
        powers.update(part.powers)
    return Factors(coefficient, {base: power for base, power in powers.items() if power and coefficient})


def shared(terms: list[Factors]) -> Factors:
    """The factors and divisors that every term has."""
    powers = {}
    for base in terms[0].powers:
        found = [term.powers.get(base, 0) for term in terms]
        if min(found) > 0 or max(found) < 0:
            powers[base] = min(found, key=abs)
    coefficients = [term.coefficient for term in terms]
    if not all(coefficient.is_Rational for coefficient in coefficients):
        return Factors(sympy.S.One, powers)
    size = abs(coefficients[0])
    return Factors(size if size and all((c / size).is_Integer for c in coefficients) else sympy.S.One, powers)


def factored(formula: Symbolic) -> Ratio:
    return Field((), [formula]).of(formula)


def is_zero(formula: Symbolic) -> bool:
    return bool(formula == 0 or not factored(formula).scale)


class Forms:
    """Tidies formulas, and remembers their parts. `value` settles which way round a difference is written."""

    def __init__(self, symbols: Symbols, value: Callable[[Symbolic], float] | None = None) -> None:
        self._symbols = symbols
        self._value = value
        self._factors: dict[Symbolic, Factors] = {}
        self._lengths: dict[Symbolic, float] = {}
        self._expansions: dict[Symbolic, tuple[float, float]] = {}

    def tidy(self, formula: Symbolic) -> Symbolic:
        return self.factors(formula).joined()

    def factors(self, formula: Symbolic) -> Factors:
        """The shorter of two forms: with shared factors taken out, or multiplied out and factorised."""
        if formula not in self._factors:
            best = self._structural(formula)
            if any(base.is_Add for base in best.powers) and self._affordable(joined := best.joined()):
                best = min(self._factorised(joined), best, key=self._cost)
            self._factors[formula] = best
        return self._factors[formula]

    def sign(self, formula: Symbolic) -> int | None:
        """1 or -1 if the formula has that sign wherever it is not 0 inside the declared ranges."""
        if formula.is_number:
            return 1 if formula.is_positive else -1 if formula.is_negative else None
        if formula.is_Symbol:
            lower, upper = self._range(formula)
            return 1 if lower >= 0 else -1 if upper <= 0 else None
        if formula.is_Pow and formula.exp.is_Rational:
            return self.sign(formula.base) if formula.exp.is_odd else 1
        signs = [self.sign(part) for part in formula.args] if formula.is_Mul or formula.is_Add else [None]
        if formula.is_Mul:
            return math.prod(found or 0 for found in signs) or None
        if formula.is_Add:
            if signs[0] and len(set(signs)) == 1:
                return signs[0]
            return self._sign_in_ranges(formula) or self._sign_of_dominant_root(formula)
        return 1 if formula.is_nonnegative else None

    def _sign_of_dominant_root(self, total: Symbolic) -> int | None:
        """The sign of a square root that outweighs the other terms, as it does in sqrt(a^2 + b) - a."""
        for term in total.args:
            if any(factor.is_Pow and factor.exp == sympy.S.Half for factor in sympy.Mul.make_args(term)):
                margin = term**2 - (total - term) ** 2
                is_rational = all(power.exp.is_Integer for power in margin.atoms(sympy.Pow))
                return self.sign(term) if is_rational and self.sign(margin) == 1 else None
        return None

    def _range(self, symbol: Symbolic) -> tuple[Symbolic, Symbolic]:
        family = self._symbols.system.family.get(symbol.name)
        if not isinstance(family, Parameter):
            return sympy.S.Zero if symbol.is_nonnegative else -sympy.oo, sympy.oo
        lower, upper = family.lower, family.upper
        return -sympy.oo if lower is None else rational(lower), sympy.oo if upper is None else rational(upper)

    def _sign_in_ranges(self, formula: Symbolic) -> int | None:
        """Map each range onto the positive numbers; a polynomial whose terms then agree has their sign."""
        moved = {}
        for symbol in formula.free_symbols:
            (lower, upper), free = self._range(symbol), sympy.Dummy(positive=True)
            if lower.is_finite:
                moved[symbol] = (lower + upper * free) / (1 + free) if upper.is_finite else lower + free
            elif upper.is_finite:
                moved[symbol] = upper - free
        if not self._affordable(formula := formula.xreplace(moved)):
            return None
        field = Field((), [formula])
        ratio = field.of(formula)
        if not all(symbol.is_nonnegative for symbol in field.symbols) or not ratio.scale:
            return None
        odd = [factor for factor, power in ratio.powers.items() if power % 2]
        if any(count < 0 for factor in odd for count in factor.values()):
            return None
        return 1 if ratio.scale > 0 else -1

    def _structural(self, formula: Symbolic) -> Factors:
        if formula.is_Number:
            return Factors(formula, {})
        if formula.is_Mul:
            return multiplied(map(self.factors, formula.args))
        if formula.is_Pow and formula.exp.is_Integer:
            return self.factors(formula.base).to_power(int(formula.exp))
        if formula.is_Add:
            return self._gathered([self.factors(term) for term in formula.args])
        return Factors(sympy.S.One, {formula: 1})

    def _gathered(self, terms: list[Factors]) -> Factors:
        """A sum, with what all its terms share outside it, and terms that share a factor grouped."""
        common = shared(terms)
        terms = [multiplied([term, common.to_power(-1)]) for term in terms]
        while len(terms) > 2:
            counts = Counter((base, power > 0) for term in terms for base, power in term.powers.items())
            savings = {key: (count - 1) * self._length(key[0]) for key, count in counts.items() if count < len(terms)}
            if not any(savings.values()):
                break
            # Among equals, a group of one sign reads best: a b - c (d + e).
            signs = {(key, term.coefficient > 0) for term in terms for key in term.powers}
            base, above = max(
                savings, key=lambda key: (savings[key], (key[0], True) not in signs, (key[0], False) not in signs)
            )
            inside = [term.powers.get(base, 0) * (1 if above else -1) > 0 for term in terms]
            group = [term for term, chosen in zip(terms, inside, strict=True) if chosen]
            terms = [term for term, chosen in zip(terms, inside, strict=True) if not chosen]
            terms.append(self._gathered(group))
        total = sympy.Add(*(term.joined() for term in terms))
        return multiplied([common, self._oriented(total) if total.is_Add else self._structural(total)])

    def _oriented(self, total: Symbolic) -> Factors:
        """A difference the way round in which it is positive."""
        direction = self._value(total) if self._value else 0.0
        if not abs(direction) > 1e-12:
            direction = self.sign(total) or direction
        if direction < 0 or (not direction > 0 and total.could_extract_minus_sign()):
            return Factors(sympy.S.NegativeOne, {-total: 1})
        return Factors(sympy.S.One, {total: 1})

    def _factorised(self, formula: Symbolic) -> Factors:
        ratio = factored(formula)
        parts = [Factors(rational(ratio.scale), {})]
        for factor, power in ratio.powers.items():
            terms = [self._structural(term) for term in sympy.Add.make_args(factor.as_expr())]
            parts.append((self._gathered(terms) if len(terms) > 1 else terms[0]).to_power(power))
        return multiplied(parts)

    def _cost(self, factors: Factors) -> float:
        return sum(self._length(base) + 0.3 * (abs(power) > 1) for base, power in factors.powers.items())

    def _length(self, formula: Symbolic) -> float:
        """About how much there is to read."""
        if formula not in self._lengths:
            own = 1.0 if formula.is_Symbol else 0.3 if formula.is_Number and formula != -1 else 0.1
            self._lengths[formula] = own + sum(map(self._length, formula.args))
        return self._lengths[formula]

    def _affordable(self, formula: Symbolic) -> bool:
        return max(self._expansion(formula)) <= _AFFORDABLE

    def _expansion(self, formula: Symbolic) -> tuple[float, float]:
        """At most how many terms the numerator and the denominator have when multiplied out."""
        if formula not in self._expansions:
            above, below = 1.0, 1.0
            if formula.is_Pow and formula.exp.is_Integer:
                power = min(abs(int(formula.exp)), _AFFORDABLE)
                sizes = [math.comb(int(size) + power - 1, power) for size in self._expansion(formula.base)]
                above, below = sizes if formula.exp > 0 else sizes[::-1]
                # Few terms of a high degree are as slow to factorise as many terms.
                above = math.inf if power > _DEGREE and max(sizes) > 1 else above
            elif formula.is_Mul or formula.is_Add:
                above = 1.0 if formula.is_Mul else 0.0
                for top, bottom in map(self._expansion, formula.args):
                    above = above * top if formula.is_Mul else above * bottom + top * below
                    below *= bottom
            self._expansions[formula] = min(above, 1e6), min(below, 1e6)
        return self._expansions[formula]

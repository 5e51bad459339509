"""Rational functions of many symbols, kept as products of factors.

SymPy's `factor` and `cancel` take seconds to minutes with a dozen symbols, as their cost is exponential in
that number. A model's polynomials are of low degree in each symbol, which allows a shortcut: a factor that
lacks a symbol divides each coefficient of that symbol, so the shortest coefficient shows the candidates.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy
from sympy.polys.rings import PolyRing

from compartc._algebra.symbols import Symbolic

# A polynomial is a member of one of SymPy's sparse rings, with whole coefficients.
Polynomial = Any

# With more symbols than this, factors that each hold all of them are sought only among those met before.
_FEW_SYMBOLS = 4


class NotRational(Exception):
    """Raised when an unknown stands inside a function or a fractional power."""


class Ratio(NamedTuple):
    """A rational function, held as `scale` times a product of whole powers of polynomials."""

    scale: Fraction
    powers: Mapping[Polynomial, int]

    def expression(self) -> Symbolic:
        powers = (factor.as_expr() ** power for factor, power in self.powers.items())
        return sympy.Mul(*powers, sympy.Rational(self.scale.numerator, self.scale.denominator))

    def to_power(self, exponent: int) -> Ratio:
        return Ratio(self.scale**exponent, {f: power * exponent for f, power in self.powers.items()})


def product(parts: Iterable[Ratio]) -> Ratio:
    scale, powers = Fraction(1), Counter[Polynomial]()
    for part in parts:
        scale *= part.scale
        powers.update(part.powers)
    return Ratio(scale, {factor: power for factor, power in powers.items() if power and scale})


def places(polynomial: Polynomial) -> list[int]:
    """Return the positions, in its ring, of the symbols that occur in `polynomial`."""
    return [place for place, degree in enumerate(polynomial.degrees()) if degree > 0]


def coefficients(polynomial: Polynomial, place: int) -> dict[int, Polynomial]:
    """Return the coefficient of each power that occurs of the symbol at position `place`."""
    found: dict[int, dict[tuple[int, ...], int]] = {}
    for monomial, count in polynomial.items():
        found.setdefault(monomial[place], {})[(*monomial[:place], 0, *monomial[place + 1 :])] = count
    return {degree: polynomial.new(terms) for degree, terms in found.items()}


class Field:
    """The field of rational functions in `unknowns` and in whatever else `formulas` are built from.

    A part that is not rational, such as exp(-m), counts as one more symbol.
    """

    def __init__(self, unknowns: Sequence[Symbolic], formulas: Iterable[Symbolic]) -> None:
        others = {atom for formula in formulas for atom in _atoms(formula)} - set(unknowns)
        if any(not atom.free_symbols.isdisjoint(unknowns) for atom in others):
            raise NotRational
        self.symbols = (*unknowns, *sorted(others, key=sympy.default_sort_key))
        self.ring = PolyRing(self.symbols or (sympy.Dummy(),), sympy.ZZ)
        self._generators = {s: Ratio(Fraction(1), {g: 1}) for s, g in zip(self.symbols, self.ring.gens, strict=False)}
        self._factored: dict[Polynomial, Ratio] = {}
        self._test_point = [1009 + 2 * place**2 + 14 * place for place in range(self.ring.ngens)]

    def of(self, formula: Symbolic, values: Mapping[Symbolic, Ratio] | None = None) -> Ratio:
        """Convert `formula`, with `values` for some symbols. Raise ZeroDivisionError where they make a pole."""
        if formula.is_Rational:
            return Ratio(Fraction(formula.p, formula.q), {})
        if formula.is_Add:
            return self.sum(self.of(term, values) for term in formula.args)
        if formula.is_Mul:
            return product(self.of(factor, values) for factor in formula.args)
        if formula.is_Pow and formula.exp.is_Integer:
            return self.of(formula.base, values).to_power(int(formula.exp))
        return values[formula] if values and formula in values else self._generators[formula]

    def at(self, polynomial: Polynomial, values: Mapping[Symbolic, Ratio]) -> Ratio:
        """Return `polynomial` with `values` put in for some symbols."""
        place = next((place for place in places(polynomial) if self.symbols[place] in values), None)
        if place is None:
            return self.factored(polynomial)
        value = values[self.symbols[place]]
        return self.sum(
            product([self.at(coefficient, values), value.to_power(degree)])
            for degree, coefficient in coefficients(polynomial, place).items()
        )

    def sum(self, parts: Iterable[Ratio]) -> Ratio:
        """Add rational functions, taking out their common factors before anything is multiplied out."""
        terms = [part for part in parts if part.scale]
        if len(terms) < 2:
            return terms[0] if terms else Ratio(Fraction(0), {})
        shared = {f: min(t.powers.get(f, 0) for t in terms) for term in terms for f in term.powers}
        common = Ratio(Fraction(1, math.lcm(*(term.scale.denominator for term in terms))), shared)
        rest = (self.numerator(product([term, common.to_power(-1)])) for term in terms)
        return product([common, self.factored(self.ring.add(*rest))])

    def numerator(self, ratio: Ratio) -> Polynomial:
        """Return the numerator of `ratio`, multiplied out."""
        factors = (factor**power for factor, power in ratio.powers.items() if power > 0)
        return math.prod(factors, start=self.ring(ratio.scale.numerator))

    def factored(self, polynomial: Polynomial) -> Ratio:
        """Return `polynomial` as a product of factors. With many symbols, a factor may still be reducible."""
        if polynomial.is_ground:
            return Ratio(Fraction(int(polynomial.LC)), {})
        # SymPy hashes some polynomials before it has finished writing them.
        polynomial = polynomial.copy()
        if polynomial not in self._factored:
            scale = math.gcd(*map(int, polynomial.values())) * (1 if polynomial.LC > 0 else -1)
            lowest = [min(degrees) for degrees in zip(*polynomial, strict=True)]
            rest = polynomial.quo_term((tuple(lowest), self.ring.domain(scale)))
            powers = Counter({g: d for g, d in zip(self.ring.gens, lowest, strict=True) if d})
            powers.update(factor.copy() for factor in self._factors(rest))
            self._factored[polynomial] = Ratio(Fraction(scale), powers)
        return self._factored[polynomial]

    def _factors(self, rest: Polynomial) -> Iterator[Polynomial]:
        """Yield the factors of a polynomial that has a positive leading term and that no number or symbol divides."""
        degrees = rest.degrees()
        for place in sorted(places(rest), key=degrees.__getitem__):
            parts = coefficients(rest, place)
            if len(parts) < 2:
                continue
            for candidate in self.factored(min(parts.values(), key=len)).powers:
                while len(candidate) > 1 and (quotient := self._exact_quotient(rest, candidate)) is not None:
                    rest = quotient
                    yield candidate
            if degrees[place] == 1:
                yield rest
                return
        if len(occurring := places(rest)) > _FEW_SYMBOLS:
            for candidate in {f: None for known in self._factored.values() for f in known.powers if len(f) > 1}:
                while len(candidate) < len(rest) and (quotient := self._exact_quotient(rest, candidate)) is not None:
                    rest = quotient
                    yield candidate
            yield rest
        elif occurring:
            small = rest.set_ring(PolyRing([self.symbols[place] for place in occurring], sympy.ZZ))
            for factor, power in small.factor_list()[1]:
                yield from [factor.set_ring(self.ring)] * power

    def _exact_quotient(self, polynomial: Polynomial, divisor: Polynomial) -> Polynomial | None:
        """Return `polynomial` divided by `divisor`, or None if there is a remainder."""
        # Long division is slow to fail, and nearly every failure shows in the values at one point.
        if (below := self._at_test_point(divisor)) and self._at_test_point(polynomial) % below:
            return None
        quotient, remainder = polynomial.div(divisor)
        return None if remainder else quotient

    def _at_test_point(self, polynomial: Polynomial) -> int:
        return sum(int(count) * math.prod(map(pow, self._test_point, term)) for term, count in polynomial.items())


def _atoms(formula: Symbolic) -> Iterator[Symbolic]:
    """Yield the symbols, and the parts that are not rational, from which `formula` is built."""
    if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
        for part in formula.args:
            yield from _atoms(part)
    elif not formula.is_Rational:
        yield formula

"""Solves polynomial equations completely, by reducing them to triangular systems.

One unknown at a time is removed by pseudo-division. The problem is split at each factor, and wherever a leading
coefficient could vanish, so no solution is lost. Other symbols are generic: a formula of them alone is taken not to
be 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from compartc._algebra.factoring import Field, Polynomial, Ratio, coefficients, places, product
from compartc._algebra.symbols import Symbolic


class _Pivot(NamedTuple):
    """One step of elimination: the unknown at `place` is a root of `polynomial`, which reads only later ones."""

    place: int
    polynomial: Polynomial


class Branch(NamedTuple):
    """A set of solutions. An unknown that is in neither mapping is free."""

    # Rational functions of the other unknowns.
    values: dict[Symbolic, Ratio]
    # The coefficients, highest power first, of a polynomial with this root. They read earlier roots only.
    roots: dict[Symbolic, list[Ratio]]


class Elimination:
    """Solves for the first `count` symbols of `field`, and removes earlier ones first where it can choose.

    Solutions with a negative value of a symbol that is declared non-negative may be left out.
    """

    def __init__(self, field: Field, count: int) -> None:
        self.field = field
        self._count = count
        self._unknowns: dict[Polynomial, list[int]] = {}
        self._signed = {place for place, symbol in enumerate(field.symbols) if not symbol.is_nonnegative}

    def branches(self, equations: Iterable[Ratio], nonzero: Iterable[Ratio] = ()) -> Iterator[Branch]:
        """Yield the sets of solutions of `equations` = 0 at which no factor of `nonzero` vanishes."""
        known = frozenset(factor for ratio in nonzero for factor in ratio.powers)
        for steps in self._split([self.field.numerator(ratio) for ratio in equations], known, (), None):
            if branch := self._back_substituted(steps):
                yield branch

    def unknowns(self, polynomial: Polynomial) -> list[int]:
        """Return the positions of the unknowns that occur in `polynomial`."""
        if polynomial not in self._unknowns:
            self._unknowns[polynomial] = [place for place in places(polynomial) if place < self._count]
        return self._unknowns[polynomial]

    def _split(
        self,
        equations: Sequence[Polynomial],
        nonzero: frozenset[Polynomial],
        steps: tuple[_Pivot, ...],
        focus: int | None,
    ) -> Iterator[tuple[_Pivot, ...]]:
        """Yield the triangular systems that extend `steps`, with one case for each factor that can vanish.

        `focus` is an unknown that is partly removed. Finishing it first is what makes the recursion end.
        """
        choices = self._candidate_factors(equations, nonzero)
        if not all(choices):
            return
        if not choices:
            yield steps
            return
        first = min(choices, key=lambda factors: (len(factors) == 1, sum(map(len, factors))))
        if len(first) == 1:
            yield from self._eliminate([factors[0] for factors in choices], nonzero, steps, focus)
            return
        rest = [self._product(factors) for factors in choices if factors is not first]
        for position, factor in enumerate(first):
            yield from self._split([factor, *rest], nonzero.union(first[:position]), steps, focus)

    def _candidate_factors(
        self, equations: Sequence[Polynomial], nonzero: frozenset[Polynomial]
    ) -> list[tuple[Polynomial, ...]]:
        """Return the factors of each equation that could be 0.

        A sum of non-negative terms is 0 only if each term is, so it counts as one equation for each.
        """
        choices: dict[tuple[Polynomial, ...], None] = {}
        for equation in filter(None, equations):
            factors = self._vanishing(equation, nonzero)
            if len(factors) == 1 and len(factors[0]) > 1 and self._is_one_signed(factors[0]):
                choices |= {self._vanishing(equation.new([term]), nonzero): None for term in factors[0].items()}
            else:
                choices[factors] = None
        return list(choices)

    def _vanishing(self, polynomial: Polynomial, nonzero: frozenset[Polynomial]) -> tuple[Polynomial, ...]:
        """Return the factors of `polynomial` that read an unknown and could be 0, the shortest first."""
        factors = filter(self.unknowns, self.field.factored(polynomial).powers)
        return tuple(sorted((f for f in factors if f not in nonzero and not self._is_positive(f)), key=len))

    def _is_one_signed(self, factor: Polynomial) -> bool:
        """Return whether every term of `factor` is non-negative."""
        return all(count > 0 for count in factor.values()) and self._signed.isdisjoint(places(factor))

    def _is_positive(self, factor: Polynomial) -> bool:
        """Return whether every term is non-negative, and one of them reads no unknown."""
        return self._is_one_signed(factor) and any(not any(term[: self._count]) for term in factor)

    def _product(self, factors: Iterable[Polynomial]) -> Polynomial:
        return self.field.numerator(Ratio(Fraction(1), dict.fromkeys(factors, 1)))

    def _eliminate(
        self,
        equations: list[Polynomial],
        nonzero: frozenset[Polynomial],
        steps: tuple[_Pivot, ...],
        focus: int | None,
    ) -> Iterator[tuple[_Pivot, ...]]:
        """Remove one unknown. The case in which the pivot's leading coefficient is 0 is followed on its own."""
        place, pivot = self._pivot(equations, nonzero, focus)
        degree = pivot.degree(place)
        leading = coefficients(pivot, place)[degree]
        others = [equation for equation in equations if equation is not pivot]
        may_vanish = self._vanishing(leading, nonzero)
        # The field remembers the factors that it meets, so their order must not depend on hashing.
        ordered = sorted(nonzero.union(may_vanish), key=lambda factor: sorted(factor.items()))
        known = [f if degree > 1 else _pseudo_remainder(f, pivot, place) for f in ordered]
        if all(known):
            kept = frozenset(factor for part in known for factor in self.field.factored(part).powers)
            reduced = [_pseudo_remainder(equation, pivot, place) for equation in others]
            if any(equation.degree(place) > 0 for equation in reduced):
                yield from self._split([pivot, *reduced], kept, steps, place)
            else:
                yield from self._split(reduced, kept, (*steps, _Pivot(place, pivot)), None)
        if may_vanish:
            lower = pivot - leading * self.field.ring.gens[place] ** degree
            yield from self._split([self._product(may_vanish), lower, *others], nonzero, steps, focus)

    def _pivot(self, equations: list[Polynomial], nonzero: frozenset[Polynomial], focus: int | None) -> _Pivot:
        """Choose the unknown and the equation of lowest degree, preferring a leading coefficient that cannot vanish."""

        def cost(step: _Pivot) -> tuple[int, ...]:
            degree = step.polynomial.degree(step.place)
            leading = coefficients(step.polynomial, step.place)[degree]
            may_vanish = bool(self.unknowns(leading)) and bool(self._vanishing(leading, nonzero))
            return degree, may_vanish, step.place, len(step.polynomial)

        steps = [_Pivot(place, equation) for equation in equations for place in self.unknowns(equation)]
        alone = [step for step in steps if len(step.polynomial) == 1]
        return alone[0] if alone else min([s for s in steps if s.place == focus] or steps, key=cost)

    def _back_substituted(self, steps: tuple[_Pivot, ...]) -> Branch | None:
        """Solve a triangular system. Return None if a leading coefficient is 0, a case that another branch holds."""
        branch = Branch({}, {})
        for place, polynomial in reversed(steps):
            parts = coefficients(polynomial, place)
            degrees = range(max(parts), -1, -1)
            found = [self.field.at(parts.get(k, self.field.ring.zero), branch.values) for k in degrees]
            if not found[0].scale:
                return None
            if len(found) == 2:
                value = product([Ratio(Fraction(-1), {}), found[1], found[0].to_power(-1)])
                branch.values[self.field.symbols[place]] = value
            else:
                branch.roots[self.field.symbols[place]] = found
        return branch


def _pseudo_remainder(polynomial: Polynomial, pivot: Polynomial, place: int) -> Polynomial:
    return polynomial.prem(pivot, place) if polynomial.degree(place) >= pivot.degree(place) else polynomial

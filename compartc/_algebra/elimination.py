"""All solutions of polynomial equations, as triangular systems.

One unknown at a time is removed by pseudo-division. The problem is split at each factor, and wherever a
leading coefficient could vanish, so no solution is lost. Other symbols are generic: a formula of them
alone is taken not to be 0.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from compartc._algebra.factoring import Field, Polynomial, Ratio, coefficients, places, product
from compartc._algebra.symbols import Symbolic


class Step(NamedTuple):
    """The unknown at `place` is a root of `polynomial`, whose other unknowns are those of later steps."""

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
        known = frozenset(factor for ratio in nonzero for factor in ratio.powers)
        for steps in self._split([self.field.numerator(ratio) for ratio in equations], known, (), None):
            if branch := self._substituted(steps):
                yield branch

    def unknowns(self, polynomial: Polynomial) -> list[int]:
        if polynomial not in self._unknowns:
            self._unknowns[polynomial] = [place for place in places(polynomial) if place < self._count]
        return self._unknowns[polynomial]

    def _split(
        self,
        equations: Sequence[Polynomial],
        nonzero: frozenset[Polynomial],
        steps: tuple[Step, ...],
        focus: int | None,
    ) -> Iterator[tuple[Step, ...]]:
        """`focus` is an unknown that is partly removed. Finishing it first is what makes this end."""
        choices = self._choices(equations, nonzero)
        if not all(choices):
            return
        if not choices:
            yield steps
            return
        first = min(choices, key=lambda factors: (len(factors) == 1, sum(map(len, factors))))
        if len(first) == 1:
            yield from self._eliminate([factors[0] for factors in choices], nonzero, steps, focus)
            return
        rest = [self._joined(factors) for factors in choices if factors is not first]
        for position, factor in enumerate(first):
            yield from self._split([factor, *rest], nonzero.union(first[:position]), steps, focus)

    def _choices(self, equations: Sequence[Polynomial], nonzero: frozenset[Polynomial]) -> list[tuple[Polynomial, ...]]:
        """For each equation, the factors that could be 0."""
        choices: dict[tuple[Polynomial, ...], None] = {}
        for equation in filter(None, equations):
            factors = self._vanishing(equation, nonzero)
            if len(factors) == 1 and len(factors[0]) > 1 and self._one_signed(factors[0]):
                choices |= {self._vanishing(equation.new([term]), nonzero): None for term in factors[0].items()}
            else:
                choices[factors] = None
        return list(choices)

    def _vanishing(self, polynomial: Polynomial, nonzero: frozenset[Polynomial]) -> tuple[Polynomial, ...]:
        factors = filter(self.unknowns, self.field.factored(polynomial).powers)
        return tuple(sorted((f for f in factors if f not in nonzero and not self._positive(f)), key=len))

    def _one_signed(self, factor: Polynomial) -> bool:
        return all(count > 0 for count in factor.values()) and self._signed.isdisjoint(places(factor))

    def _positive(self, factor: Polynomial) -> bool:
        return self._one_signed(factor) and any(not any(term[: self._count]) for term in factor)

    def _joined(self, factors: Iterable[Polynomial]) -> Polynomial:
        return self.field.numerator(Ratio(Fraction(1), dict.fromkeys(factors, 1)))

    def _eliminate(
        self,
        equations: list[Polynomial],
        nonzero: frozenset[Polynomial],
        steps: tuple[Step, ...],
        focus: int | None,
    ) -> Iterator[tuple[Step, ...]]:
        place, pivot = self._pivot(equations, nonzero, focus)
        degree = pivot.degree(place)
        leading = coefficients(pivot, place)[degree]
        others = [equation for equation in equations if equation is not pivot]
        doubtful = self._vanishing(leading, nonzero)
        # The field remembers the factors that it meets, so their order must not depend on hashing.
        ordered = sorted(nonzero.union(doubtful), key=lambda factor: sorted(factor.items()))
        known = [f if degree > 1 else _reduced(f, pivot, place) for f in ordered]
        if all(known):
            kept = frozenset(factor for part in known for factor in self.field.factored(part).powers)
            reduced = [_reduced(equation, pivot, place) for equation in others]
            if any(equation.degree(place) > 0 for equation in reduced):
                yield from self._split([pivot, *reduced], kept, steps, place)
            else:
                yield from self._split(reduced, kept, (*steps, Step(place, pivot)), None)
        if doubtful:
            lower = pivot - leading * self.field.ring.gens[place] ** degree
            yield from self._split([self._joined(doubtful), lower, *others], nonzero, steps, focus)

    def _pivot(self, equations: list[Polynomial], nonzero: frozenset[Polynomial], focus: int | None) -> Step:
        def cost(step: Step) -> tuple[int, ...]:
            degree = step.polynomial.degree(step.place)
            leading = coefficients(step.polynomial, step.place)[degree]
            doubtful = bool(self.unknowns(leading)) and bool(self._vanishing(leading, nonzero))
            return degree, doubtful, step.place, len(step.polynomial)

        steps = [Step(place, equation) for equation in equations for place in self.unknowns(equation)]
        alone = [step for step in steps if len(step.polynomial) == 1]
        return alone[0] if alone else min([s for s in steps if s.place == focus] or steps, key=cost)

    def _substituted(self, steps: tuple[Step, ...]) -> Branch | None:
        """None if a leading coefficient turns out to be 0, a case that another branch holds."""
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


def _reduced(polynomial: Polynomial, pivot: Polynomial, place: int) -> Polynomial:
    return polynomial.prem(pivot, place) if polynomial.degree(place) >= pivot.degree(place) else polynomial

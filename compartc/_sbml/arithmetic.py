"""Builds sums and products as a person would write them: not nested, and without factors of 1 or terms of 0."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.exact import exact_value
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.polynomials import fraction


def negated(operand: Expr) -> Expr:
    """Return the negative of a formula, without a double minus sign or a negative zero."""
    if isinstance(operand, ex.Negate):
        return operand.operand
    return operand if operand == ZERO else ex.Negate(operand)


def constant_value(formula: Expr) -> Fraction | None:
    """Return the exact value of a formula of numbers alone, or None for any other formula."""
    try:
        return exact_value(formula, {})
    except OverflowError:
        return None


def time_between(first: Expr, last: Expr) -> Expr:
    """Return the condition `first <= t <= last`."""
    return ex.Logic("and", (ex.Compare(">=", ex.Time(), first), ex.Compare("<=", ex.Time(), last)))


@dataclass(frozen=True)
class Arithmetic:
    """Simplifies as it builds. `sizes` names the sizes of SBML compartments, which are never 0 and so may cancel."""

    sizes: Collection[str]

    def product(self, factors: Iterable[Expr], divisors: Iterable[Expr] = ()) -> Expr:
        """Return one flat product, with its sign in front and with compartment sizes cancelled."""
        above: list[Expr] = []
        below: list[Expr] = []
        negative = False
        for parts, same_side, other_side in ((factors, above, below), (divisors, below, above)):
            for part in parts:
                if isinstance(part, ex.Negate):
                    part, negative = part.operand, not negative
                upper, lower = fraction(part)
                same_side += (factor for factor in upper if factor != ONE)
                other_side += lower
        for size in self._sizes_among(below):
            if size in above:
                above.remove(size)
                below.remove(size)
        whole = ex.multiply(*above, over=tuple(below))
        return negated(whole) if negative else whole

    def add(self, terms: Iterable[Expr]) -> Expr:
        """Return one flat sum. A sum of concentrations becomes a sum of amounts, divided by the compartment's size."""
        flat = [part for term in terms for part in (term.terms if isinstance(term, ex.Add) else (term,))]
        flat = [term for term in flat if term != ZERO]
        if len(flat) > 1 and self.sizes:
            below = [fraction(term.operand if isinstance(term, ex.Negate) else term)[1] for term in flat]
            for size in self._sizes_among(below[0]):
                if all(size in divisors for divisors in below):
                    return self.product([self.add(self.product([term, size]) for term in flat)], [size])
        return ex.add(*flat)

    def _sizes_among(self, factors: Iterable[Expr]) -> list[Expr]:
        return [factor for factor in factors if isinstance(factor, Ref) and factor.name in self.sizes]

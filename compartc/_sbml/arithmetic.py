"""Sums and products built as a person would write them: flat, with no idle ones or zeros."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.exact import exact_value
from compartc._model.expression import ONE, ZERO, Expr, Ref


def negated(operand: Expr) -> Expr:
    if isinstance(operand, ex.Negate):
        return operand.operand
    return operand if operand == ZERO else ex.Negate(operand)


def signed_terms(formula: Expr, sign: int = 1) -> Iterator[tuple[int, Expr]]:
    """The terms of a sum, through brackets and minus signs."""
    match formula:
        case ex.Add(terms):
            for term in terms:
                yield from signed_terms(term, sign)
        case ex.Negate(operand):
            yield from signed_terms(operand, -sign)
        case _:
            yield sign, formula


def fraction(formula: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Factors and divisors."""
    return (formula.factors, formula.divisors) if isinstance(formula, ex.Product) else ((formula,), ())


def literal(formula: Expr) -> Fraction | None:
    """The value of arithmetic on numbers alone."""
    try:
        return exact_value(formula, {})
    except OverflowError:
        return None


def during(first: Fraction, last: Fraction) -> Expr:
    return ex.Logic(
        "and", (ex.Compare(">=", ex.Time(), ex.number(first)), ex.Compare("<=", ex.Time(), ex.number(last)))
    )


@dataclass(frozen=True)
class Arithmetic:
    """`sizes` names the sizes of SBML compartments, which are never 0 and so may cancel."""

    sizes: Collection[str]

    def product(self, factors: Iterable[Expr], divisors: Iterable[Expr] = ()) -> Expr:
        above: list[Expr] = []
        below: list[Expr] = []
        negative = False
        for parts, near, far in ((factors, above, below), (divisors, below, above)):
            for part in parts:
                if isinstance(part, ex.Negate):
                    part, negative = part.operand, not negative
                upper, lower = fraction(part)
                near += (factor for factor in upper if factor != ONE)
                far += lower
        for size in self._sizes_among(below):
            if size in above:
                above.remove(size)
                below.remove(size)
        whole = ex.multiply(*above, over=tuple(below))
        return negated(whole) if negative else whole

    def total(self, terms: Iterable[Expr]) -> Expr:
        """A sum of concentrations is one sum of amounts over the size."""
        flat = [part for term in terms for part in (term.terms if isinstance(term, ex.Add) else (term,))]
        flat = [term for term in flat if term != ZERO]
        if len(flat) > 1 and self.sizes:
            below = [fraction(term.operand if isinstance(term, ex.Negate) else term)[1] for term in flat]
            for size in self._sizes_among(below[0]):
                if all(size in divisors for divisors in below):
                    return self.product([self.total(self.product([term, size]) for term in flat)], [size])
        return ex.add(*flat)

    def _sizes_among(self, factors: Iterable[Expr]) -> list[Expr]:
        return [factor for factor in factors if isinstance(factor, Ref) and factor.name in self.sizes]

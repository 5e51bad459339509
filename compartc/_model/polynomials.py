"""Formulas as sums of products, and a normal form in which formulas that differ only in arrangement are equal."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.walk import children

# Each factor with its power, which is negative for a divisor.
Monomial = frozenset[tuple[Hashable, int]]
Polynomial = frozenset[tuple[Monomial, Fraction]]

# A product is not multiplied out if that would give more terms than this.
_MOST_TERMS = 2_000
_HIGHEST_POWER = 4


def negated(operand: Expr) -> Expr:
    if isinstance(operand, ex.Negate):
        return operand.operand
    return operand if operand == ZERO else ex.Negate(operand)


def signed_terms(formula: Expr, sign: int = 1) -> Iterator[tuple[int, Expr]]:
    """Yield the terms of a sum with their signs, through brackets and minus signs."""
    match formula:
        case ex.Add(terms):
            for term in terms:
                yield from signed_terms(term, sign)
        case ex.Negate(operand):
            yield from signed_terms(operand, -sign)
        case _:
            yield sign, formula


def fraction(formula: Expr) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Return the factors and the divisors of a formula."""
    return (formula.factors, formula.divisors) if isinstance(formula, ex.Product) else ((formula,), ())


def flat_product(factors: Iterable[Expr], divisors: Iterable[Expr] = ()) -> Expr:
    """Multiply and divide, with no product inside another and any minus sign in front."""
    above: list[Expr] = []
    below: list[Expr] = []
    negative = False
    pending = [(part, True) for part in factors] + [(part, False) for part in divisors]
    while pending:
        part, is_factor = pending.pop(0)
        if isinstance(part, ex.Negate):
            negative = not negative
            pending.insert(0, (part.operand, is_factor))
        elif isinstance(part, ex.Product):
            pending[:0] = [(p, is_factor) for p in part.factors] + [(p, not is_factor) for p in part.divisors]
        elif part != ONE:
            (above if is_factor else below).append(part)
    product = ex.multiply(*above, over=tuple(below))
    return negated(product) if negative else product


def polynomial_sum(parts: Iterable[Polynomial]) -> Polynomial:
    return _collect(term for part in parts for term in part)


class NormalForm:
    """Multiplies formulas out, with `definitions` substituted.

    A divisor or a call counts as one factor, which is identified by the normal forms of its own parts.
    """

    def __init__(self, definitions: Mapping[str, Expr]) -> None:
        self._definitions = definitions
        self._known: dict[Expr, Polynomial] = {}

    def __call__(self, node: Expr) -> Polynomial:
        if node not in self._known:
            self._known[node] = self._expand(node)
        return self._known[node]

    def _expand(self, node: Expr) -> Polynomial:
        match node:
            case ex.Number(value):
                return _collect([(frozenset(), value)])
            case Ref(name) if name in self._definitions:
                return self(self._definitions[name])
            case ex.Negate(operand):
                return _collect((monomial, -coefficient) for monomial, coefficient in self(operand))
            case ex.Add(terms):
                return polynomial_sum(map(self, terms))
            case ex.Product(factors, divisors):
                return _multiply([*map(self, factors), *(_reciprocal(self(divisor)) for divisor in divisors)])
            case ex.Power(base, ex.Number(power)) if power in range(_HIGHEST_POWER + 1):
                return _multiply([self(base)] * int(power))
            case ex.Call(operation) | ex.Compare(operation) | ex.Logic(operation):
                return _factor((operation, tuple(map(self, children(node)))))
            case ex.Power() | ex.If() | ex.Not():
                return _factor((type(node).__name__, tuple(map(self, children(node)))))
        return _factor(node)


def _factor(key: Hashable, power: int = 1) -> Polynomial:
    return frozenset({(frozenset({(key, power)}), Fraction(1))})


def _collect(terms: Iterable[tuple[Monomial, Fraction]]) -> Polynomial:
    total: dict[Monomial, Fraction] = defaultdict(Fraction)
    for monomial, coefficient in terms:
        total[monomial] += coefficient
    return frozenset(term for term in total.items() if term[1])


def _reciprocal(polynomial: Polynomial) -> Polynomial:
    if len(polynomial) != 1:
        return _factor(polynomial, -1)
    ((monomial, coefficient),) = polynomial
    return frozenset({(frozenset((key, -power) for key, power in monomial), 1 / coefficient)})


def _multiply(parts: list[Polynomial]) -> Polynomial:
    def times(left: Monomial, right: Monomial) -> Monomial:
        powers = Counter(dict(left))
        powers.update(dict(right))
        return frozenset(pair for pair in powers.items() if pair[1])

    product = _collect([(frozenset(), Fraction(1))])
    for part in parts:
        whole = part if len(part) * len(product) <= _MOST_TERMS else _factor(part)
        product = _collect((times(a, b), x * y) for a, x in product for b, y in whole)
    return product

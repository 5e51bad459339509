"""Writing a formula that is already known, or a condition, through the names of a glossary."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import sympy

from compartc._algebra.factoring import Field, Ratio, product
from compartc._algebra.forms import factored
from compartc._algebra.short.glossary import Glossary, Kind, length
from compartc._algebra.short.radius import Criterion
from compartc._algebra.symbols import Symbolic, rebuild

# A formula with more characters than this is too slow to factorise.
_MOST_CHARACTERS = 1500


def rewritten(glossary: Glossary, criteria: Sequence[Criterion], formula: Symbolic, expand: bool = True) -> Symbolic:
    """Return the shorter of `formula` with names put in, and `formula` with factors such as R0 - 1 taken out.

    With `expand`, the names that `formula` already has are written out first.
    """
    best = glossary.with_names(formula)
    if not formula.free_symbols or formula.is_Symbol or length(formula) > _MOST_CHARACTERS:
        return best
    short_factors = list(_short_factors(glossary, criteria))
    long_factors = list(map(glossary.expanded, short_factors))
    formula = glossary.expanded(formula) if expand else formula
    field = Field((), [formula, *long_factors])
    ratios, rest, outside = list(map(field.of, long_factors)), field.of(formula), sympy.S.One
    while rest.scale:
        moves = (
            (product([rest, ratio.to_power(-exponent)]), short**exponent)
            for short, ratio in zip(short_factors, ratios, strict=True)
            for exponent in (1, -1)
            if ratio.scale
        )
        smaller, taken = min(moves, key=lambda move: _size(move[0]) + move[1].count_ops(), default=(rest, outside))
        if _size(smaller) >= _size(rest):
            break
        rest, outside = smaller, outside * taken
    if outside == 1:
        return best
    return min(outside * glossary.with_names(glossary.reference.forms.tidy(rest.expression())), best, key=_reading_cost)


def _reading_cost(formula: Symbolic) -> int:
    return sum(bool(part.is_Symbol or (part.is_Number and abs(part) > 9)) for part in sympy.preorder_traversal(formula))


def _short_factors(glossary: Glossary, criteria: Sequence[Criterion]) -> Iterator[Symbolic]:
    """Yield the factors that are worth looking for in a formula."""
    for criterion in criteria:
        yield criterion.symbol**criterion.power - 1
        yield criterion.symbol**criterion.power
    for symbol, definition in glossary.definitions.items():
        if definition.kind == Kind.STATE:
            yield symbol


def _size(ratio: Ratio) -> float:
    """Count the symbols in the factors of `ratio`. A large number, such as a population's size, counts as two."""
    large = max(abs(ratio.scale.numerator), ratio.scale.denominator) > 9
    return 2 * large + sum(max(1, sum(map(bool, monomial))) for factor in ratio.powers for monomial in factor)


class Conditions:
    """Collects inequalities in their shortest form, without those that always hold or follow from earlier ones."""

    def __init__(self, glossary: Glossary, criteria: Sequence[Criterion]) -> None:
        self._glossary, self._criteria = glossary, criteria
        # The formulas that the conditions so far make positive.
        self._positive: list[Symbolic] = []
        self._found: list[Symbolic] = []

    def add_all(self, conditions: Iterable[Symbolic]) -> None:
        """Add relations, or `and` and `or` of them. Short ones go first, since they can decide signs in the others."""
        for condition in sorted(conditions, key=sympy.count_ops):
            if isinstance(condition, sympy.And):
                self.add_all(condition.args)
            elif (short := self._shortened(condition, remember=True)) is not sympy.true and short not in self._found:
                self._found.append(short)

    def result(self) -> tuple[Symbolic, ...]:
        """Return the conditions. A type reproduction number gives way to R0 where the two pass 1 together."""
        numbers = {c.symbol: c.number for c in self._criteria if self._sign(c.proviso) == 1}

        def with_number(condition: Symbolic) -> Symbolic:
            if isinstance(condition, sympy.And | sympy.Or):
                return condition.func(*map(with_number, condition.args))
            if condition.is_Relational and condition.lhs in numbers and condition.rhs == 1:
                return condition.func(numbers[condition.lhs], 1, evaluate=False)
            return condition

        found = dict.fromkeys(map(with_number, self._found))
        return tuple(sorted(found, key=lambda condition: not condition.has(*(c.number for c in self._criteria))))

    def _shortened(self, condition: Symbolic, remember: bool = False) -> Symbolic:
        if isinstance(condition, sympy.And | sympy.Or):
            return condition.func(*map(self._shortened, condition.args))
        if not isinstance(condition, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
            return rebuild(condition, map(self._glossary.with_names, condition.args)) if condition.args else condition
        strict = isinstance(condition, sympy.Gt | sympy.Lt)
        sign, undecided = self._split(condition.gts - condition.lts)
        if not undecided:
            return sympy.true if sign > 0 else sympy.false
        margin = (
            sign * sympy.Mul(*undecided) if len(undecided) > 1 else sympy.expand_mul(sign * undecided[0], deep=False)
        )
        if remember:
            self._positive.append(margin)
        for criterion in self._criteria:
            for excess, relations in ((1, (sympy.Ge, sympy.Gt)), (-1, (sympy.Le, sympy.Lt))):
                if margin == excess * (criterion.symbol**criterion.power - 1):
                    return relations[strict](criterion.symbol, 1, evaluate=False)
        terms = sympy.Add.make_args(margin) if len(undecided) == 1 else [sympy.Mul(*undecided) * sign]
        smaller = -sympy.Add(*(term for term in terms if term.could_extract_minus_sign()))
        larger = sympy.Add(*(term for term in terms if not term.could_extract_minus_sign()))
        if larger.is_number:
            return (sympy.Lt if strict else sympy.Le)(smaller, larger, evaluate=False)
        return (sympy.Gt if strict else sympy.Ge)(larger, smaller, evaluate=False)

    def _split(self, formula: Symbolic) -> tuple[int, list[Symbolic]]:
        """Return the sign of the factors whose sign is known, and the other factors."""
        glossary = self._glossary
        if known := self._sign(formula):
            return known, []
        formula = glossary.with_names(formula)
        coefficient, powers = glossary.reference.forms.factors(formula)
        sign, undecided = -1 if coefficient < 0 else 1, []
        for base in (base for base, power in powers.items() if power % 2):
            if not (known := self._sign(base)):
                factor, base = self._as_threshold(base)
                sign *= factor
            if known := known or self._sign(base):
                sign *= known
            else:
                undecided.append(base)
        return sign, undecided

    def _as_threshold(self, formula: Symbolic) -> tuple[int, Symbolic]:
        """Return 1 or -1 and R0 - 1 or a polynomial's coefficient, whose product has the sign of `formula`."""
        for symbol, power, *_ in self._criteria:
            excess = symbol**power - 1
            if formula in (symbol - 1, 1 - symbol):
                return 1 if formula == symbol - 1 else -1, excess
            if sign := self._sign_of_quotient(formula / excess):
                return sign, excess
        for symbol, definition in self._glossary.definitions.items():
            if definition.kind == Kind.COEFFICIENT and (sign := self._sign_of_quotient(formula / symbol)):
                return sign, symbol
        return 1, formula

    def _sign(self, formula: Symbolic) -> int | None:
        """Return the sign that `formula` has wherever the conditions so far hold."""
        glossary = self._glossary
        if known := glossary.sign(formula):
            return known
        for positive in self._positive:
            if known := self._sign_of_quotient(formula / positive):
                return known
            for sign in (1, -1):
                if glossary.sign(sign * formula - positive) == 1:
                    return sign
        return None

    def _sign_of_quotient(self, quotient: Symbolic) -> int | None:
        """Return the sign of a quotient in which the factors that change sign cancel."""
        glossary = self._glossary
        if not glossary.sampler.sign(quotient):
            return None
        whole = glossary.expanded(quotient, Kind.FORCE)
        return glossary.sign(factored(whole).expression()) if length(whole) < _MOST_CHARACTERS else None

"""Closed forms of equilibria, each with the conditions under which it is real and non-negative."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import sympy

from compartc._algebra.forms import Forms, factored
from compartc._algebra.steady import SteadySolution
from compartc._algebra.symbols import Symbolic, Symbols, replaced


class QuadraticRoot(NamedTuple):
    """One of the two roots of a quadratic."""

    symbol: Symbolic
    coefficients: tuple[Symbolic, ...]
    # Whether the square root is added, which gives the larger root if the first coefficient is positive.
    added: bool

    @property
    def value(self) -> Symbolic:
        a, b, c = self.coefficients
        return ((1 if self.added else -1) * sympy.sqrt(b**2 - 4 * a * c) - b) / (2 * a)

    @property
    def is_real(self) -> Symbolic:
        a, b, c = self.coefficients
        return sympy.Ge(b**2, 4 * a * c, evaluate=False)


class ClosedForm(NamedTuple):
    """An equilibrium as formulas of the parameters, with at most one square root."""

    # For each compartment, a formula that may read the root's symbol and the free ones.
    values: dict[str, Symbolic]
    root: QuadraticRoot | None
    free: tuple[Symbolic, ...]
    conditions: tuple[Symbolic, ...]

    def closed(self, formula: Symbolic) -> Symbolic:
        """Return `formula` with the root's symbol replaced by its value."""
        return formula.xreplace({self.root.symbol: self.root.value}) if self.root else formula

    def with_values(self, numbers: Mapping[Symbolic, Symbolic]) -> ClosedForm:
        """Return this form with `numbers` in place of some symbols."""
        if not numbers:
            return self
        root = self.root and self.root._replace(coefficients=tuple(c.xreplace(numbers) for c in self.root.coefficients))
        values = {name: value.xreplace(numbers) for name, value in self.values.items()}
        return ClosedForm(values, root, self.free, tuple(replaced(c, numbers) for c in self.conditions))


class _Impossible(Exception):
    """Raised when no values of the parameters meet the conditions."""


def has_closed_form(solution: SteadySolution) -> bool:
    """Return whether `solution` can be written with at most one square root."""
    named = not any(isinstance(symbol, sympy.Dummy) for symbol in (*solution.roots, *solution.free))
    return named and [len(parts) for parts in solution.roots.values()] in ([], [3])


def closed_forms(solution: SteadySolution, symbols: Symbols, forms: Forms) -> Iterator[ClosedForm]:
    """Yield the closed forms of `solution`, except those that are negative whatever the parameters are."""
    for root, own in _roots(solution, forms):
        signs = _SignConditions(forms, strict=not solution.free)
        try:
            signs.add(v for name, v in solution.values.items() if symbols[name].is_nonnegative and v != 0)
            conditions = (*own, *signs.conditions(), *_regime_conditions(solution, symbols, signs))
        except _Impossible:
            continue
        values = {name: forms.tidy(value) for name, value in solution.values.items()}
        yield ClosedForm(values, root, solution.free, tuple(dict.fromkeys(conditions)))


def _inequality(difference: Symbolic, forms: Forms, strict: bool = True) -> Symbolic:
    """Return `difference > 0` as papers write it, with what is subtracted on the right."""
    sides: dict[bool, list[Symbolic]] = {True: [], False: []}
    for term in sympy.Add.make_args(forms.tidy(difference)):
        sides[term.could_extract_minus_sign()].append(term)
    left, right = sympy.Add(*sides[False]), -sympy.Add(*sides[True])
    return (sympy.Gt if strict else sympy.Ge)(left, right, evaluate=False)


def _roots(solution: SteadySolution, forms: Forms) -> Iterator[tuple[QuadraticRoot | None, tuple[Symbolic, ...]]]:
    """Yield each root that can be positive, with the conditions under which it is."""
    if not solution.roots:
        yield None, ()
    for symbol, parts in solution.roots.items():
        orientation = forms.sign(parts[0]) or (-1 if forms.sign(parts[2]) == 1 else 1)
        a, b, c = (forms.tidy(orientation * part) for part in parts)
        real = QuadraticRoot(symbol, (a, b, c), True).is_real
        for side in (1, -1):
            root = QuadraticRoot(symbol, (a, b, c), side > 0)
            if forms.sign(a) != 1 or not symbol.is_nonnegative:
                yield root, (real, *[sympy.Gt(symbol, 0, evaluate=False)] * bool(symbol.is_nonnegative))
                continue
            falls, below, above = (_when_positive(part, forms) for part in (-b, -c, c))
            # The roots have the sum -b/a and the product c/a.
            when = sympy.Or(below, sympy.And(falls, real)) if side > 0 else sympy.And(above, falls, real)
            if when != sympy.false:
                yield root, tuple(part for part in sympy.ordered(sympy.And.make_args(when)) if part != sympy.true)


def _when_positive(formula: Symbolic, forms: Forms) -> Symbolic:
    """Return the condition under which `formula` is positive."""
    signs = _SignConditions(forms, strict=True)
    try:
        signs.add([factored(formula).expression()])
        return sympy.And(*signs.conditions())
    except _Impossible:
        return sympy.false


def _regime_conditions(solution: SteadySolution, symbols: Symbols, signs: _SignConditions) -> Iterator[Symbolic]:
    """Yield the conditions under which the solution lies in the branches of the rates that it was solved for."""
    values = {symbols[name]: value for name, value in solution.values.items()}
    for condition in (condition.xreplace(values) for condition in solution.regime):
        if isinstance(condition, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
            yield from signs.for_product(
                factored(condition.gts - condition.lts).expression(), "=" not in condition.rel_op
            )
        elif condition == sympy.false:
            raise _Impossible
        elif condition != sympy.true:
            yield condition


class _SignConditions:
    """Turns products that must be positive into a short list of conditions.

    A product with one factor of unknown sign fixes the sign of that factor, which may simplify the other products.
    """

    def __init__(self, forms: Forms, strict: bool) -> None:
        self.forms = forms
        self._strict = strict
        self._signs: dict[Symbolic, int | None] = {}
        self._assumed: list[Symbolic] = []
        self._undecided: list[Symbolic] = []

    def add(self, products: Iterable[Symbolic]) -> None:
        """Require each of `products` to be positive."""
        self._undecided += sorted(products, key=sympy.count_ops)
        while True:
            self._undecided = [rest for rest in map(self._unsigned_part, self._undecided) if rest != 1]
            if (single := next((rest for rest in self._undecided if rest.is_Add or rest.is_Symbol), None)) is None:
                return
            self._signs[single], self._signs[-single] = 1, -1
            self._assumed.append(single)

    def conditions(self) -> list[Symbolic]:
        """Return the conditions so far, without those that another implies."""
        needed = [one for one in self._assumed if not any(self._is_implied(one, by) for by in self._assumed)]
        singles = [_inequality(single, self.forms, self._strict) for single in needed]
        relation = sympy.Gt if self._strict else sympy.Ge
        return singles + [relation(self.forms.tidy(rest), 0, evaluate=False) for rest in self._undecided]

    def for_product(self, product: Symbolic, strict: bool) -> Iterator[Symbolic]:
        """Yield the condition that `product` is positive, unless that follows already."""
        if product == 0 and strict:
            raise _Impossible
        if product != 0 and (rest := self._unsigned_part(product)) != 1:
            yield _inequality(rest, self.forms, strict)

    def _unsigned_part(self, product: Symbolic) -> Symbolic:
        """Return a formula with the sign of `product`, without the factors whose sign is known."""
        known, unsigned = 1, []
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(product)):
            if base not in self._signs:
                self._signs[base] = self.forms.sign(base)
            if power.is_odd:
                known *= self._signs[base] or 1
                unsigned += [] if self._signs[base] else [base]
        if known < 0 and not unsigned:
            raise _Impossible
        return known * sympy.Mul(*unsigned)

    def _is_implied(self, one: Symbolic, by: Symbolic) -> bool:
        """Return whether `one` is positive wherever `by` is, shown by solving `by = s` for a symbol, with s > 0."""
        if len(sympy.Add.make_args(one)) <= len(sympy.Add.make_args(by)):
            return False
        slack = sympy.Dummy(positive=True)
        for symbol in sympy.ordered(by.free_symbols & one.free_symbols):
            coefficient = by.diff(symbol)
            if not coefficient.has(symbol) and self.forms.sign(coefficient):
                value = (slack - by.xreplace({symbol: sympy.S.Zero})) / coefficient
                if self.forms.sign(one.xreplace({symbol: value})) == 1:
                    return True
        return False

"""From solutions to closed forms, each with the conditions under which it is real and non-negative."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import sympy

from compartc._algebra.forms import Forms, factored
from compartc._algebra.steady import Solution
from compartc._algebra.symbols import Symbolic, Symbols


class Root(NamedTuple):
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


class Form(NamedTuple):
    # For each compartment, a formula that may read the root's symbol and the free ones.
    values: dict[str, Symbolic]
    root: Root | None
    free: tuple[Symbolic, ...]
    conditions: tuple[Symbolic, ...]

    def closed(self, formula: Symbolic) -> Symbolic:
        return formula.xreplace({self.root.symbol: self.root.value}) if self.root else formula


class _Impossible(Exception):
    """No values of the parameters meet the conditions."""


def has_closed_form(solution: Solution) -> bool:
    """Whether one square root is enough."""
    named = not any(isinstance(symbol, sympy.Dummy) for symbol in (*solution.roots, *solution.free))
    return named and [len(parts) for parts in solution.roots.values()] in ([], [3])


def closed_forms(solution: Solution, symbols: Symbols, forms: Forms) -> Iterator[Form]:
    """Without those that are negative whatever the parameters."""
    for root, own in _roots(solution, forms):
        needs = _Needs(forms, strict=not solution.free)
        try:
            needs.add(v for name, v in solution.values.items() if symbols[name].is_nonnegative and v != 0)
            conditions = (*own, *needs.conditions(), *_regime(solution, symbols, needs))
        except _Impossible:
            continue
        values = {name: forms.tidy(value) for name, value in solution.values.items()}
        yield Form(values, root, solution.free, tuple(dict.fromkeys(conditions)))


def exceeds(difference: Symbolic, forms: Forms, strict: bool = True) -> Symbolic:
    """`difference > 0` as papers write it, with what is subtracted on the right."""
    sides: dict[bool, list[Symbolic]] = {True: [], False: []}
    for term in sympy.Add.make_args(forms.tidy(difference)):
        sides[term.could_extract_minus_sign()].append(term)
    left, right = sympy.Add(*sides[False]), -sympy.Add(*sides[True])
    return (sympy.Gt if strict else sympy.Ge)(left, right, evaluate=False)


def _roots(solution: Solution, forms: Forms) -> Iterator[tuple[Root | None, tuple[Symbolic, ...]]]:
    """Each root that can be positive, and when it is."""
    if not solution.roots:
        yield None, ()
    for symbol, parts in solution.roots.items():
        ahead = forms.sign(parts[0]) or (-1 if forms.sign(parts[2]) == 1 else 1)
        a, b, c = (forms.tidy(ahead * part) for part in parts)
        real = Root(symbol, (a, b, c), True).is_real
        for side in (1, -1):
            root = Root(symbol, (a, b, c), side > 0)
            if forms.sign(a) != 1 or not symbol.is_nonnegative:
                yield root, (real, *[sympy.Gt(symbol, 0, evaluate=False)] * bool(symbol.is_nonnegative))
                continue
            falls, below, above = (_positive(part, forms) for part in (-b, -c, c))
            # The roots have the sum -b/a and the product c/a.
            when = sympy.Or(below, sympy.And(falls, real)) if side > 0 else sympy.And(above, falls, real)
            if when != sympy.false:
                yield root, tuple(part for part in sympy.ordered(sympy.And.make_args(when)) if part != sympy.true)


def _positive(formula: Symbolic, forms: Forms) -> Symbolic:
    needs = _Needs(forms, strict=True)
    try:
        needs.add([factored(formula).expression()])
        return sympy.And(*needs.conditions())
    except _Impossible:
        return sympy.false


def _regime(solution: Solution, symbols: Symbols, needs: _Needs) -> Iterator[Symbolic]:
    """The conditions of the rates' branches, at the solution."""
    values = {symbols[name]: value for name, value in solution.values.items()}
    for condition in (condition.xreplace(values) for condition in solution.regime):
        if isinstance(condition, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
            yield from needs.further(factored(condition.gts - condition.lts).expression(), "=" not in condition.rel_op)
        elif condition == sympy.false:
            raise _Impossible
        elif condition != sympy.true:
            yield condition


class _Needs:
    """Products that must be positive. One with a single doubtful factor settles that factor's sign."""

    def __init__(self, forms: Forms, strict: bool) -> None:
        self.forms = forms
        self._strict = strict
        self._signs: dict[Symbolic, int | None] = {}
        self._settled: list[Symbolic] = []
        self._open: list[Symbolic] = []

    def add(self, products: Iterable[Symbolic]) -> None:
        self._open += sorted(products, key=sympy.count_ops)
        while True:
            self._open = [rest for rest in map(self._doubtful, self._open) if rest != 1]
            if (single := next((rest for rest in self._open if rest.is_Add or rest.is_Symbol), None)) is None:
                return
            self._signs[single], self._signs[-single] = 1, -1
            self._settled.append(single)

    def conditions(self) -> list[Symbolic]:
        needed = [one for one in self._settled if not any(self._follows(one, by) for by in self._settled)]
        singles = [exceeds(single, self.forms, self._strict) for single in needed]
        relation = sympy.Gt if self._strict else sympy.Ge
        return singles + [relation(self.forms.tidy(rest), 0, evaluate=False) for rest in self._open]

    def further(self, product: Symbolic, strict: bool) -> Iterator[Symbolic]:
        """The condition that `product` is positive, unless that follows already."""
        if product == 0 and strict:
            raise _Impossible
        if product != 0 and (rest := self._doubtful(product)) != 1:
            yield exceeds(rest, self.forms, strict)

    def _doubtful(self, product: Symbolic) -> Symbolic:
        """A formula with the sign of `product`, without the factors whose sign is known."""
        known, doubtful = 1, []
        for base, power in (factor.as_base_exp() for factor in sympy.Mul.make_args(product)):
            if base not in self._signs:
                self._signs[base] = self.forms.sign(base)
            if power.is_odd:
                known *= self._signs[base] or 1
                doubtful += [] if self._signs[base] else [base]
        if known < 0 and not doubtful:
            raise _Impossible
        return known * sympy.Mul(*doubtful)

    def _follows(self, one: Symbolic, by: Symbolic) -> bool:
        """Whether `one` is positive wherever `by` is, as shown by solving `by = s` for a symbol, with s > 0."""
        if len(sympy.Add.make_args(one)) <= len(sympy.Add.make_args(by)):
            return False
        slack = sympy.Dummy(positive=True)
        for symbol in sympy.ordered(by.free_symbols & one.free_symbols):
            slope = by.diff(symbol)
            if not slope.has(symbol) and self.forms.sign(slope):
                value = (slack - by.xreplace({symbol: sympy.S.Zero})) / slope
                if self.forms.sign(one.xreplace({symbol: value})) == 1:
                    return True
        return False

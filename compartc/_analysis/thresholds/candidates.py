"""The thresholds of one parameter as algebra finds them, with the conditions under which their formulas hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy

from compartc._algebra.factoring import NotRational
from compartc._algebra.forms import is_zero
from compartc._algebra.inversion import inverted, polynomial_roots
from compartc._algebra.linear import determinant
from compartc._algebra.next_generation import Linearised
from compartc._algebra.perron import without_radicals
from compartc._algebra.reference import NoClosedForm
from compartc._algebra.symbols import Symbolic
from compartc._analysis.invasion.derivation import followers


class Candidates:
    """The values of `label` at which the next-generation matrix has the eigenvalue 1.

    All of `elements` take that value. The numeric route decides at which candidates 1 is the largest eigenvalue.
    """

    def __init__(self, linearised: Linearised, label: str, elements: Sequence[str]) -> None:
        self._linearised, self._reference = linearised, linearised.reference
        self._variable, self._elements = linearised.symbols[label], elements
        self.numbers: list[float] = []
        self.formulas: list[Symbolic] = []
        # Whether `numbers` has every root.
        self.complete = False

    def of(self, linearised: Linearised) -> Candidates:
        """The same question for another form of F and V."""
        return Candidates(linearised, self._variable.name, self._elements)

    @property
    def varying(self) -> set[Symbolic]:
        """The symbols that change with the parameter."""
        symbols = self._linearised.symbols
        return {self._variable, *(symbols[name] for name in self._elements), *followers(symbols, self._elements)}

    def solve(self) -> None:
        """Fill in the candidates step by step, so that those found so far count even if time runs out."""
        reference = self._reference
        for branch in self._branches():
            self.formulas += inverted(branch, self._variable, sympy.S.One, reference)
        self.numbers += map(reference.value, self.formulas)
        try:
            for block in self._linearised.complements():
                roots = polynomial_roots(self._in_variable(determinant(block)), self._variable, reference)
                self.numbers += roots.numbers
                self.formulas += roots.formulas
        except NotRational:
            return
        self.complete = True

    def formula_for(self, value: float) -> Symbolic | None:
        """The shortest candidate that evaluates to `value`."""
        fitting = (formula for formula in self.formulas if self._reference.agrees(formula, value, 1e-7))
        return min(fitting, key=sympy.count_ops, default=None)

    def conditions_for(self, formula: Symbolic) -> list[Symbolic]:
        """The conditions on the other parameters under which `formula` is a threshold.

        They are those of F and V with the parameter at its threshold, and that no other eigenvalue is above 1.
        It raises `NoClosedForm` if the threshold lies in another regime than the one that F and V are for.
        """
        reference, at = self._reference, {self._variable: formula}
        given, reference.conditions = reference.conditions, []
        try:
            margins = [*self._dominance(formula), *self._active_arguments(formula)]
            for condition in given:
                if not condition.is_Relational:
                    reference.conditions.append(condition)
                    continue
                if not (sides := self._in_variable(condition.lhs - condition.rhs)).has(self._variable):
                    reference.conditions.append(condition)
                elif isinstance(condition, sympy.Ge | sympy.Le):
                    margins.append((sides if isinstance(condition, sympy.Ge) else -sides).xreplace(at))
                elif reference.vanishes(sides := sides.xreplace(at)) == isinstance(condition, sympy.Eq):
                    reference.assume(condition.func(reference.forms.tidy(sides), 0))
                else:
                    raise NoClosedForm
            for margin in margins:
                if not (reference.value(margin) > 0 or reference.vanishes(margin)):
                    raise NoClosedForm
                if not (reference.vanishes(margin) and is_zero(margin)):
                    reference.assume(sympy.Ge(margin, 0, evaluate=False))
            return reference.conditions
        finally:
            reference.conditions = given

    def _active_arguments(self, formula: Symbolic) -> Iterator[Symbolic]:
        """Formulas that are all at least 0 while each `min` and `max` takes the same argument at this candidate."""
        choices = {node for branch in self._branches() for node in branch.atoms(sympy.Min, sympy.Max)}
        for choice in sorted((node for node in choices if node.has(self._variable)), key=sympy.default_sort_key):
            sign = 1 if isinstance(choice, sympy.Max) else -1
            arguments = [sign * argument.xreplace({self._variable: formula}) for argument in choice.args]
            active = max(arguments, key=self._reference.value)
            yield from (active - other for other in arguments if other is not active)

    def _dominance(self, formula: Symbolic) -> Iterator[Symbolic]:
        """Formulas that are all at least 0 if, at this candidate, no eigenvalue is above 1."""
        at = {self._variable: formula}
        margins = [1 - branch.xreplace(at) for branch in self._branches()]
        if any(self._reference.vanishes(margin) and is_zero(margin) for margin in margins):
            yield from margins
            return
        # I - K must be an M-matrix, whose leading minors are not negative. One determinant is 0 by construction.
        minors = [
            self._in_variable(determinant([row[:size] for row in block[:size]])).xreplace(at)
            for block in self._linearised.complements()
            for size in range(1, len(block) + 1)
        ]
        yield from (minor for minor in minors if abs(self._reference.value(minor)) > 1e-9)

    def _branches(self) -> list[Symbolic]:
        """The radius of each strain, raised to the power that clears its root, or none if there is no formula."""
        if (radius := self._linearised.radius) is None:
            return []
        radius, tidy = self._in_variable(radius), self._reference.forms.tidy
        return [tidy(without_radicals(b)[0]) for b in (radius.args if isinstance(radius, sympy.Max) else [radius])]

    def _in_variable(self, formula: Symbolic) -> Symbolic:
        """Rewrite `formula` so that it depends on the varied elements through the one variable alone."""
        symbols = self._linearised.symbols
        moving = followers(symbols, self._elements)
        alike = {symbols[element]: self._variable for element in self._elements}
        totals = {name: total.xreplace(moving) for name, total in self._linearised.totals.items()}
        varying = {name: total for name, total in totals.items() if total.has(*alike)}
        return formula.xreplace(moving).xreplace(varying).xreplace(alike)

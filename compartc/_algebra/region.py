"""The invariant region of a model: compartments stay non-negative, and each population stays below a bound."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from compartc._algebra.forms import factored
from compartc._algebra.short.glossary import Glossary, with_sums_named
from compartc._algebra.short.hazards import linear_terms
from compartc._algebra.symbols import Symbolic, is_undefined, rational
from compartc._model.stoichiometry import net_changes

_SIZE = sympy.Dummy("N", nonnegative=True)


class Bound(NamedTuple):
    """A sum of compartments that never rises above `limit`, and falls to it if it starts above.

    If `is_attained`, the sum tends to the limit, or keeps it. `is_attained_without_infection` says so of the model
    with its infected compartments empty. A limit that `is_initial` is the sum's value at the start.
    """

    members: tuple[Symbolic, ...]
    limit: Symbolic
    is_attained: bool = False
    is_attained_without_infection: bool = False
    is_initial: bool = False

    @property
    def total(self) -> Symbolic:
        return sympy.Add(*self.members)


class Region:
    """Shows what it can about a system of scalars, with the time and some parameters `given`.

    Each of `groups` is a population, as the lists into which it is split if it has no bound as a whole. `free` has
    the disease-free value of each compartment, if those are known.
    """

    def __init__(
        self,
        glossary: Glossary,
        given: Mapping[str, Symbolic],
        groups: Sequence[Sequence[Sequence[str]]],
        infected: Collection[str],
        free: Mapping[str, Symbolic] | None,
    ) -> None:
        self.glossary, self.given, self.free = glossary, given, free
        symbols = glossary.symbols
        self.state = [symbols[name] for group in groups for part in group for name in part]
        self.without_infection = {symbols[name]: sympy.S.Zero for name in infected}
        translation = symbols.at(given)
        self.rates = {flow.name: translation.formula(flow.rate) for flow in symbols.system.flows}
        self.changes = {
            flow.name: {symbols[ref.name]: rational(change) for ref, change in net_changes(flow).items()}
            for flow in symbols.system.flows
        }
        self.bounds: list[Bound] = []
        self.unbounded = self._find_bounds([[[symbols[name] for name in part] for part in group] for group in groups])

    def is_nonnegative(self, formula: Symbolic) -> bool:
        """Return whether `formula` is shown to be at least 0 wherever its symbols are in their ranges."""
        glossary = self.glossary
        if formula == 0 or glossary.sign(formula) == 1:
            return True
        if is_undefined(formula) or glossary.sampler.is_negative_somewhere(formula):
            return False
        ratio = factored(glossary.expanded(formula))
        return not ratio.scale or glossary.reference.forms.sign(ratio.expression()) == 1

    def rate_of_change(self, members: Collection[Symbolic], without: Collection[str] = ()) -> Symbolic:
        """Return the rate of change of the sum of `members`, apart from the flows `without`."""
        nets = ((name, sum(own.get(x, 0) for x in members)) for name, own in self.changes.items())
        return sympy.Add(*(net * self.rates[name] for name, net in nets if name not in without))

    def leaks(self) -> Iterator[tuple[str, str]]:
        """Yield each compartment that is not shown to stay non-negative, with a flow that may take from it at 0."""
        symbols = self.glossary.symbols
        for x in (x for x in self.state if x.is_nonnegative):
            at_zero = symbols.at({**self.given, x.name: sympy.S.Zero}).formula
            terms = {n: own[x] * at_zero(symbols.system.flow[n].rate) for n, own in self.changes.items() if x in own}
            doubtful = [name for name, term in terms.items() if not self.is_nonnegative(term)]
            if doubtful and not self.is_nonnegative(sympy.Add(*terms.values())):
                yield x.name, doubtful[0]

    def _find_bounds(self, groups: list[list[list[Symbolic]]]) -> list[Symbolic]:
        """Fill in `bounds`, and return the compartments that have none. One bound can lead to another."""
        left = [([x for part in group for x in part], group) for group in groups]
        while left:
            found = [(entry, bound) for entry in left if (bound := self._bound(entry[0]))]
            self.bounds += [bound for _, bound in found]
            left = [entry for entry in left if all(entry is not own for own, _ in found)]
            if not found:
                if all(len(parts) == 1 for _, parts in left):
                    break
                left = [(part, [part]) for _, parts in left for part in parts]
        return [x for members, _ in left for x in members]

    def _bound(self, members: list[Symbolic]) -> Bound | None:
        """Bound the sum N of `members` by comparing dN/dt with a function of N alone."""
        if not all(x.is_nonnegative for x in members):
            return None
        change = with_sums_named(self.rate_of_change(members), self.attained())
        total = sympy.Add(*members)
        for growth in self._growth_laws(self._with_others_at_bounds(change, members), members):
            if (limit := self._limit(growth, members)) is not None:
                gap = growth.xreplace({_SIZE: total}) - change
                always, without = (self.is_zero(own) for own in (gap, gap.xreplace(self.without_infection)))
                is_initial = self.is_zero(growth)
                limit = self._starting_size(members, always) if is_initial else limit
                return Bound(tuple(members), limit, always, without, is_initial)
        return self._capacity(members[0], change) if len(members) == 1 else None

    def _growth_laws(self, change: Symbolic | None, members: list[Symbolic]) -> Iterator[Symbolic]:
        """Yield functions of the sum of `members` that are at least `change`."""
        if change is None:
            return
        for only in members:
            # This is the growth of a population that is all in one compartment.
            growth = change.xreplace({x: _SIZE * int(x == only) for x in members})
            if not is_undefined(growth) and self.is_nonnegative(growth.xreplace({_SIZE: sympy.Add(*members)}) - change):
                yield growth
        terms = linear_terms(change, members) or {}
        if terms.keys() >= set(members):
            yield terms.get(sympy.S.One, 0) - sympy.Min(*(-terms[x] for x in members)) * _SIZE

    def _starting_size(self, members: list[Symbolic], is_conserved: bool) -> Symbolic:
        """Return the initial sum of `members`, or their disease-free sum where that is as good a bound."""
        reference, start = self.glossary.reference, self.glossary.symbols.initial_values(self.given)
        own = sympy.Add(*(start.get(x.name, sympy.S.Zero) for x in members))
        free = sympy.Add(*(self.free[x.name] for x in members)) if self.free else own
        is_larger = not is_conserved and reference.value(free) > reference.value(own)
        return free if is_larger or reference.agrees(free, reference.value(own)) else own

    def is_zero(self, formula: Symbolic) -> bool:
        return not is_undefined(formula) and self.is_nonnegative(formula) and self.is_nonnegative(-formula)

    def attained(self, without_infection: bool = False) -> dict[Symbolic, Symbolic]:
        """Return the sums that tend to their bounds, or keep them, each with its bound."""
        return {
            bound.total: bound.limit
            for bound in self.bounds
            if (bound.is_attained_without_infection if without_infection else bound.is_attained)
        }

    def _with_others_at_bounds(self, change: Symbolic, members: list[Symbolic]) -> Symbolic | None:
        """Return an upper bound of `change` that reads no compartment but `members`, if it is linear in the others."""
        others = [x for x in self.state if x not in members and change.has(x)]
        if (terms := linear_terms(change, others)) is None:
            return None
        highest = terms.get(sympy.S.One, sympy.S.Zero)
        rising = [x for x in others if not self.is_nonnegative(-terms.get(x, sympy.S.Zero))]
        for bound in self.bounds:
            if own := [x for x in rising if x in bound.members]:
                rising = [x for x in rising if x not in own]
                if not all(self.is_nonnegative(terms[x]) for x in own):
                    return None
                highest += bound.limit * sympy.Add(*dict.fromkeys(terms[x] for x in own))
        return None if rising else highest

    def _limit(self, growth: Symbolic, members: list[Symbolic]) -> Symbolic | None:
        """Return the size above which dN/dt = `growth` is negative, for a linear or a logistic law."""
        glossary = self.glossary
        free = sympy.Add(*(self.free[x.name] for x in members)) if self.free else None
        if self.is_zero(growth):
            return sympy.oo
        if not growth.is_polynomial(_SIZE) or len(coefficients := sympy.Poly(growth, _SIZE).all_coeffs()) > 3:
            return None
        square, slope, constant = ([sympy.S.Zero] * 2 + coefficients)[-3:]
        if not self.is_nonnegative(constant):
            return None
        higher = square != 0
        leading = square if higher else slope
        if not glossary.reference.value(leading) < 0:
            return None
        root = (slope + sympy.sqrt(slope**2 - 4 * leading * constant)) / (-2 * leading) if higher else -constant / slope
        root = glossary.reference.forms.tidy(-slope / leading if higher and constant == 0 else root)
        if not glossary.reference.value(root) >= 0:
            return None
        special = {name: value for name, value in self.given.items() if name in glossary.reference.values}
        point = glossary.at_generic_values(special, 0)
        return free if free is not None and free != 0 and point.agrees(free, point.value(root)) else root

    def _capacity(self, x: Symbolic, change: Symbolic) -> Bound | None:
        """Bound a compartment by a capacity K, where its gain from another compartment has the factor 1 - x / K."""
        excess = sympy.Dummy("excess", nonnegative=True)
        for factor in (change.diff(y) for y in self.state if y != x):
            terms = linear_terms(factor, self.state)
            if terms and terms.keys() == {x, sympy.S.One}:
                limit = self.glossary.reference.forms.tidy(-terms[sympy.S.One] / terms[x])
                beyond = sympy.expand(change.xreplace({x: limit + excess}))
                if self.glossary.sign(limit) == 1 and self.is_nonnegative(-beyond):
                    return Bound((x,), limit)
        return None

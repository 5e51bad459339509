"""Flows from differential equations: a term that one compartment loses and others gain is a transfer.

The ODEs are the same however the terms are paired. R0, the diagram and stochastic runs are not: progression
from `E` to `I` that is left as a loss and a gain would count as a new infection.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

from compartc._base.errors import listing
from compartc._model import expression as ex
from compartc._model.expression import ONE, ZERO, Expr, Ref
from compartc._model.polynomials import (
    Monomial,
    NormalForm,
    flat_product,
    fraction,
    polynomial_sum,
    signed_terms,
)
from compartc._model.walk import names

# Brackets stay closed where opening them would make more terms than this out of one.
_MOST_TERMS = 32
# Every subset of the gains that resemble a loss is tried, if there are no more than this.
_MOST_SEARCHED = 8


class InferredFlow(NamedTuple):
    """A flow, in which a missing source or target is the outside world."""

    source: str | None
    target: str | None
    rate: Expr
    # Why the equations could also be read another way, as a sentence.
    ambiguity: str | None = None
    # The factors of the rate that were assumed to be shares, and so to lie between 0 and 1.
    assumed_shares: tuple[Expr, ...] = ()


def infer_flows(
    equations: Mapping[str, Expr], definitions: Mapping[str, Expr], may_be_share: Callable[[Expr], bool]
) -> list[InferredFlow]:
    """Find flows whose net effect on each variable is the right-hand side in `equations`.

    `definitions` holds the formulas of other names. A gain such as `p * sigma * E`, where `E` loses
    `sigma * E` and nothing gains the rest, is a transfer only if `may_be_share(p)`.
    """
    return _Pairing(equations, definitions, may_be_share).flows()


@dataclass(eq=False)
class _Term:
    """A gain or loss of `variable`. It is `written`, a term of the equation, or a part of that."""

    variable: str
    is_gain: bool
    rate: Expr
    written: _Term | None = None
    parts: list[_Term] = field(default_factory=list)
    # For a gain, the variable that it comes from.
    source: str | None = None
    is_paired: bool = False
    ambiguity: str | None = None
    assumed_shares: tuple[Expr, ...] = ()


class _Pairing:
    def __init__(
        self, equations: Mapping[str, Expr], definitions: Mapping[str, Expr], may_be_share: Callable[[Expr], bool]
    ) -> None:
        self._equations, self._definitions, self._may_be_share = equations, definitions, may_be_share
        self._normal = NormalForm(definitions)
        self._state_of_name = {variable: frozenset({variable}) for variable in equations}
        self._read = frozenset[str]().union(*map(self._state, equations.values()))
        self._written: list[_Term] = []

    def flows(self) -> list[InferredFlow]:
        for variable, formula in self._equations.items():
            for sign, term in signed_terms(formula):
                if term != ZERO:
                    written = _Term(variable, sign > 0, term)
                    written.parts = self._split(written, written, through_state=False)
                    self._written.append(written)
        self._fold_corrections()
        self._pair_exactly()
        self._retry_with_definitions()
        self._pair_shares()
        return [flow for written in self._written for flow in self._flows_of(written)]

    def _state(self, node: Expr) -> frozenset[str]:
        """Return the variables that a formula reads, also through definitions."""
        for name in (read := names(node)) - self._state_of_name.keys():
            self._state_of_name[name] = self._state(self._definitions.get(name, ZERO))
        return frozenset[str]().union(*(self._state_of_name[name] for name in read))

    def _unpaired(self, is_gain: bool) -> list[_Term]:
        return [t for written in self._written for t in written.parts if t.is_gain == is_gain and not t.is_paired]

    def _split(self, term: _Term, written: _Term, through_state: bool) -> list[_Term]:
        parts = self._open(term.rate, term.variable, through_state)
        return [_Term(term.variable, term.is_gain == (sign > 0), rate, written) for sign, rate in parts]

    def _open(self, term: Expr, variable: str, through_state: bool) -> list[tuple[int, Expr]]:
        """Multiply out the brackets of a term that hold several rates, and return the signed parts.

        A name that is defined as such a sum is opened too, unless it reads the state and `through_state` is false.
        """
        ((outer, product),) = signed_terms(flat_product([term])) if not isinstance(term, ex.Add) else [(1, term)]
        factors, divisors = fraction(product)
        found: list[tuple[int, list[Expr]]] = [(outer, [])]
        for position, factor in enumerate(factors):
            meaning = self._definitions.get(factor.name, factor) if isinstance(factor, Ref) else factor
            terms, parts = list(signed_terms(meaning)), [(1, factor)]
            alone = not any(map(self._state, factors[:position] + factors[position + 1 :]))
            visible = meaning is factor or through_state or not self._state(factor)
            if visible and (self._are_rates(terms, variable, alone) or (len(terms) == 1 and meaning is not factor)):
                opened = [(s * i, p) for s, t in terms for i, p in self._open(t, variable, through_state)]
                parts = opened if 1 < len(opened) <= _MOST_TERMS // len(found) else parts
            found = [(sign * inner, [*above, part]) for sign, above in found for inner, part in parts]
        return [(sign, flat_product(above, divisors)) for sign, above in found]

    def _are_rates(self, terms: list[tuple[int, Expr]], variable: str, alone: bool) -> bool:
        """Whether a sum in the equation of `variable` is several rates, and not one quantity.

        `mu + gamma` and `beta * S - gamma` are rates. A share such as `1 - p` is one quantity, and so is a
        population such as `S + I + R`. So is `N - I` in `beta * (N - I) * I`, but not in `mu * (N - I)`, where
        the bracket is `alone` in reading the state.
        """
        parts = [term for _, term in terms]
        if len(terms) < 2:
            return False
        if all(sign > 0 for sign, _ in terms):
            is_population = Ref(variable) in parts and all(isinstance(p, Ref) and self._state(p) for p in parts)
            return ONE not in parts and not is_population
        if any(map(self._state, parts)):
            return alone or any(sign > 0 and isinstance(term, ex.Product) for sign, term in terms)
        return ONE not in parts

    def _quotient(self, part: Expr, whole: Expr) -> Expr | None:
        """Return the constant by which `whole` is multiplied to give `part`, if there plainly is one."""
        (own, above, below), (other, common, under) = _factorise(part), _factorise(whole)
        extra = list(above)
        for factor in common:
            if factor not in extra:
                return None
            extra.remove(factor)
        if (
            not other
            or any(map(self._state, extra))
            or self._normal(flat_product(below)) != self._normal(flat_product(under))
        ):
            return None
        # A rate such as `alpha * I` is no share of `0.2 * I` or of `I`.
        if extra and (own != other or all(map(self._state, (*common, *under)))):
            return None
        return flat_product([ex.number(own / other), *extra])

    def _fold_corrections(self) -> None:
        """Read `sigma * E - p * sigma * E` in one equation as the single term `(1 - p) * sigma * E`."""
        by_variable: dict[str, list[_Term]] = defaultdict(list)
        for term in (*self._unpaired(True), *self._unpaired(False)):
            by_variable[term.variable].append(term)
        for terms in by_variable.values():
            for whole in terms:
                read = self._state(whole.rate)
                # A gain in proportion to the variable alone may be births, which must stay a flow of their own.
                if whole.is_paired or (whole.variable in read if whole.is_gain else len(read) < 2):
                    continue
                opposite = (term for term in terms if term.is_gain != whole.is_gain and not term.is_paired)
                shares = {t: share for t in opposite if (share := self._quotient(t.rate, whole.rate)) and names(share)}
                if shares:
                    whole.rate = _remainder(whole.rate, list(shares.values()))
                    for term in whole, *shares:
                        term.is_paired = term is not whole
                        self._detach(term)

    def _detach(self, term: _Term) -> None:
        """Record that the written term which `term` came from no longer equals the sum of its parts."""
        assert term.written is not None
        term.written.rate = ZERO

    def _pair_exactly(self) -> None:
        # A variable that no equation reads may only count a flow, so the others have the first claim.
        for wanted in self._read, self._equations.keys():
            gains = [gain for gain in self._unpaired(True) if gain.variable in wanted]
            self._pair_equal(gains)
            self._pair_sums([gain for gain in gains if not gain.is_paired])

    def _pair_equal(self, gains: list[_Term]) -> None:
        equal = defaultdict(list)
        for gain in gains:
            equal[self._normal(gain.rate)].append(gain)
        # Of two variables that lose the same term, the one whose size sets the rate is the source.
        for loss in sorted(self._unpaired(False), key=lambda loss: loss.variable not in self._state(loss.rate)):
            rivals = [gain for gain in equal[self._normal(loss.rate)] if gain.variable != loss.variable]
            if free := [gain for gain in rivals if not gain.is_paired]:
                _connect([loss], free[:1])
                if others := {gain.variable for gain in free} - {free[0].variable}:
                    free[0].ambiguity = f"{listing(sorted(others))} gains this term too, and could be its target."
            elif rivals:
                loss.ambiguity = f"`{rivals[0].source}` loses this term too, and was taken for its source."

    def _pair_sums(self, gains: list[_Term]) -> None:
        """Pair losses with several gains that add up to them, as shares `p` and `1 - p` do."""
        having: dict[Monomial, list[_Term]] = defaultdict(list)
        for gain in gains:
            for monomial, _ in self._normal(gain.rate):
                having[monomial].append(gain)
        for variable, own in itertools.groupby(self._unpaired(False), lambda loss: loss.variable):
            losses = list(own)
            for loss in losses:
                if not loss.is_paired:
                    related = self._related(loss, [other for other in losses if not other.is_paired], having)
                    self._pair_subsets(loss, related, [g for g in gains if g in related and g.variable != variable])

    def _related(self, loss: _Term, losses: list[_Term], having: Mapping[Monomial, list[_Term]]) -> dict[_Term, None]:
        """Find the gains, and the other `losses`, that are linked to `loss` by monomials in common."""
        found, pending = {loss: None}, [loss]
        while pending:
            for monomial, _ in self._normal(pending.pop().rate):
                alike = [other for other in losses if monomial in dict(self._normal(other.rate))]
                for term in (*having.get(monomial, ()), *alike):
                    if term not in found and not term.is_paired:
                        found[term] = None
                        pending.append(term)
        return found

    def _pair_subsets(self, loss: _Term, related: Mapping[_Term, None], gains: list[_Term]) -> None:
        sizes = range(1, len(gains) + 1) if len(gains) <= _MOST_SEARCHED else [len(gains)]
        for losses in [term for term in related if not term.is_gain], [loss]:
            lost = polynomial_sum(self._normal(term.rate) for term in losses)
            for chosen in (subset for size in sizes for subset in itertools.combinations(gains, size)):
                if polynomial_sum(self._normal(gain.rate) for gain in chosen) == lost:
                    return _connect(losses, chosen)

    def _retry_with_definitions(self) -> None:
        """Open the definitions in terms that are still unpaired, and keep them open where that pairs a part."""
        before = {written: list(written.parts) for written in self._written}
        for written in self._written:
            pieces = ([t] if t.is_paired else self._split(t, written, through_state=True) for t in written.parts)
            written.parts = [piece for own in pieces for piece in own]
        self._pair_exactly()
        for written, parts in before.items():
            if not any(part.is_paired and part not in parts for part in written.parts):
                written.parts = parts

    def _pair_shares(self) -> None:
        """Pair a loss with gains that are shares of it, and leave the rest of it as an exit."""
        gains: dict[str, list[_Term]] = defaultdict(list)
        for gain in self._unpaired(True):
            for variable in self._state(gain.rate) - {gain.variable}:
                gains[variable].append(gain)
        for loss in self._unpaired(False):
            quotients = ((g, self._quotient(g.rate, loss.rate)) for g in gains[loss.variable] if not g.is_paired)
            shares = {gain: share for gain, share in quotients if share and self._may_be_share(share)}
            if not shares or not self._may_be_share(ex.add(*shares.values())):
                continue
            for gain, share in shares.items():
                gain.source, gain.is_paired, gain.assumed_shares = loss.variable, True, fraction(share)[0]
                gain.ambiguity = f"This was taken for a share of what `{loss.variable}` loses; the rest leaves."
            loss.rate = _remainder(loss.rate, list(shares.values()))

    def _flows_of(self, written: _Term) -> Iterator[InferredFlow]:
        """Yield the flows of a written term, with parts that have the same source joined again."""
        by_source: dict[str | None, list[_Term]] = defaultdict(list)
        for part in written.parts:
            if part.is_gain and (part.source or not part.is_paired):
                by_source[part.source].append(part)
        for source, parts in by_source.items():
            whole = len(parts) == len(written.parts) and written.is_gain and written.rate != ZERO
            rate = written.rate if whole else _collected([part.rate for part in parts])
            ambiguity = next(filter(None, (part.ambiguity for part in parts)), None)
            shares = tuple(share for part in parts for share in part.assumed_shares)
            yield InferredFlow(source, written.variable, rate, ambiguity, shares)
        for part in written.parts:
            if not part.is_gain and not part.is_paired and self._normal(part.rate):
                yield InferredFlow(part.variable, None, part.rate, part.ambiguity)


def _connect(losses: Sequence[_Term], gains: Sequence[_Term]) -> None:
    for term in (*losses, *gains):
        term.is_paired = True
    for gain in gains:
        gain.source = losses[0].variable


def _factorise(term: Expr) -> tuple[Fraction, list[Expr], list[Expr]]:
    """Return a term's numeric coefficient, its other factors and its other divisors."""
    coefficient, sides = Fraction(1), []
    for power, side in zip((1, -1), fraction(term), strict=True):
        for factor in side:
            coefficient *= factor.value**power if isinstance(factor, ex.Number) and factor.value else 1
        sides.append([factor for factor in side if not (isinstance(factor, ex.Number) and factor.value)])
    return coefficient, sides[0], sides[1]


def _remainder(whole: Expr, shares: list[Expr]) -> Expr:
    """Return what is left of `whole` after these shares of it."""
    numbers = [share.value for share in shares if isinstance(share, ex.Number)]
    match shares:
        case [ex.Add((first, ex.Negate(complement)))] if first == ONE:
            return flat_product([complement, whole])
    if len(numbers) < len(shares):
        return flat_product([ex.Add((ONE, *map(ex.Negate, shares))), whole])
    coefficient, above, below = _factorise(whole)
    return flat_product([ex.number(coefficient * (1 - sum(numbers))), *above], below)


def _collected(terms: list[Expr]) -> Expr:
    """Add up products, with the factors and divisors that all of them have taken outside the bracket."""
    sides = [[list(side) for side in fraction(term)] for term in terms]
    common: list[list[Expr]] = [[], []]
    for which in 0, 1:
        for factor in list(sides[0][which]):
            if all(factor in own[which] for own in sides):
                common[which].append(factor)
                for own in sides:
                    own[which].remove(factor)
    return flat_product([*common[0], ex.add(*(flat_product(*own) for own in sides))], common[1])

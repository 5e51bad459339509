"""The formulas that go with equilibria: which closed form is which, and their characteristic polynomials."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.relational import Relational

from compartc._algebra.characteristic import HIGHEST_DEGREE, Monic, characteristic_factors
from compartc._algebra.existence import Form
from compartc._algebra.forms import factored
from compartc._algebra.steady import as_choices
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.balance import Rest
from compartc._analysis.equilibrium import Factor
from compartc._analysis.exact_rests import ExactBalance
from compartc._model.walk import names

# The operations in a coefficient up to which it is worth trying to shorten it.
_SHORTENED = 120


class Matching(NamedTuple):
    # The form of each equilibrium, if it has one, and the forms of none.
    forms: list[Form | None]
    others: list[Form]
    # The parameters that the forms take to have special values.
    given: Mapping[str, Symbolic]


def matching(exact: ExactBalance, rests: Sequence[Rest], without_infection: bool) -> Matching:
    """Generic formulas, unless values such as `mu = 0`, or births that equal deaths, change the problem."""
    wanted = [not (without_infection and rest.inside[exact.balance.infected].any()) for rest in rests]

    def under(special: Sequence[str]) -> tuple[Matching, int]:
        given = _special_values(exact, special)
        # At a threshold two forms meet, and the one with more zeros is the one that exists.
        others = sorted(exact.forms(given, without_infection), key=lambda f: -list(f.values.values()).count(0))
        others = [form for k, form in enumerate(others) if not any(form[:2] == o[:2] for o in others[:k])]
        forms = [next((form for form in others if exact.matches(form, rest)), None) for rest in rests]
        missing = sum(form is None and needed for form, needed in zip(forms, wanted, strict=True))
        return Matching(forms, [form for form in others if form not in forms], given), missing

    best, missing = under(())
    special = list(_special_values(exact, list(exact.parameters))) if missing else []
    if special and (tried := under(special))[1] < missing:
        best, missing = tried
        for name in reversed(special.copy()):
            if (tried := under([other for other in special if other != name]))[1] <= missing:
                best = tried[0]
                special.remove(name)
    return best


def _special_values(exact: ExactBalance, candidates: Sequence[str]) -> dict[str, Symbolic]:
    """Those of `candidates` that follow a formula, are 0 or 1, or equal an earlier parameter."""
    given: dict[str, Symbolic] = {}
    firsts: dict[Symbolic, Symbolic] = {sympy.S.Zero: sympy.S.Zero, sympy.S.One: sympy.S.One}
    for parameter in exact.system.parameters:
        if parameter.value is not None:
            name, symbol = parameter.name, exact.symbols[parameter.name]
            same = firsts.setdefault(exact.parameters[name], symbol)
            if names(parameter.value):
                same = exact.symbols.at(given).formula(parameter.value)
            if name in candidates and same != symbol:
                given[name] = same
    return given


def symbolic_factors(
    exact: ExactBalance, given: Mapping[str, Symbolic], form: Form | None, rest: Rest | None
) -> tuple[Factor, ...] | None:
    """Without infection the closed form is put in first, which splits the Jacobian into blocks."""
    point = {symbol: symbol for symbol in exact.state}
    values = {symbol: form.values[symbol.name] for symbol in exact.state} if form else {}
    if form and not form.root and not any(values[s] for s, i in zip(point, exact.balance.infected, strict=True) if i):
        point = values
    elif form:
        point |= {symbol: value for symbol, value in values.items() if value == 0}
    elif rest:
        point |= {exact.state[at]: sympy.S.Zero for at in np.flatnonzero(rest.inside == 0)}
    translation = exact.symbols.at({**given, **exact.time})
    rates = [as_choices(translation.formula(flow.rate), point) for flow in exact.system.flows]
    if rest:
        near = exact.numbers | exact.values_at(np.where(rest.state == 0, 1e-30, rest.state))
        tests = {test for rate in rates for test in rate.atoms(Relational) if test.free_symbols & set(point)}
        rates = [rate.xreplace({test: test.xreplace(near) for test in tests}) for rate in rates]
    pivots = dict(zip(exact.balance.totals.pivots.tolist(), exact.weights, strict=True))
    if (found := characteristic_factors(exact.system, rates, point, pivots)) is None:
        return None
    # What the equilibrium makes of each total, so that S + I + R reads N.
    sums = dict(zip(exact.totals, exact.levels, strict=True))
    if form and not form.root:
        sums |= {
            s: factored(s.xreplace(values)).expression()
            for rate in rates
            for s in _divisors(rate) & rate.atoms(sympy.Add)
        }
    short = Counter[Monic]()
    for monic, count in found.items():
        monic = tuple(_shortened(part.xreplace(sums), exact, {} if not form or form.root else values) for part in monic)
        short[monic] += count
    at = exact.numbers | exact.values_at(rest.state) if rest else None
    # Directions along a continuum are neutral, and say nothing about stability.
    short[sympy.S.Zero,] -= len(form.free) if form else len(rest.free) if rest else 0
    factors = [
        Factor(tuple(map(plain, monic)), at and tuple(float(part.xreplace(at).evalf(20)) for part in monic), count)
        for monic, count in (+short).items()
    ]
    return tuple(sorted(factors, key=lambda factor: factor.degree))


def _divisors(rate: Symbolic) -> set[Symbolic]:
    return {power.base for power in rate.atoms(sympy.Pow) if power.exp.is_negative}


def _shortened(formula: Symbolic, exact: ExactBalance, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """In parameters alone, unless it is shorter with the equilibrium's compartments."""
    if sympy.count_ops(formula) > _SHORTENED:
        return formula
    ways = [formula, exact.tidier.tidy(formula)]
    if not formula.free_symbols.isdisjoint(values):
        closed = factored(formula.xreplace(values)).expression()
        if sympy.count_ops(closed) <= _SHORTENED:
            ways.append(exact.tidier.tidy(closed))
    return min(reversed(ways), key=lambda way: sympy.count_ops(way) * (1 + 0.5 * way.has(*values)))


def numeric_factors(eigenvalues: Sequence[complex]) -> tuple[Factor, ...]:
    if not 0 < len(eigenvalues) <= HIGHEST_DEGREE:
        return ()
    return (Factor(None, tuple(np.real(np.poly(eigenvalues))[1:].tolist())),)


def agrees(factors: Sequence[Factor], eigenvalues: Sequence[complex]) -> bool:
    """Whether the factors have these roots, as they may not where a rate has a kink."""
    whole = np.ones(1)
    for factor in factors:
        for _ in range(factor.multiplicity):
            whole = np.convolve(whole, (1, *(factor.values or ())))
    if len(whole) != len(eigenvalues) + 1:
        return False
    sizes = np.abs(eigenvalues) + 1e-6 * np.abs(eigenvalues).max(initial=0.0)
    return bool((np.abs(whole - np.poly(eigenvalues)) <= 1e-6 * np.poly(-sizes)).all())

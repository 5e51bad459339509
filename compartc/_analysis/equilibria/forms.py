"""The formulas that go with equilibria: which closed form is which, and their characteristic polynomials."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.relational import Relational

from compartc._algebra.characteristic import HIGHEST_DEGREE, Monic, characteristic_factors
from compartc._algebra.existence import Form
from compartc._algebra.forms import factored
from compartc._algebra.steady import as_choices
from compartc._algebra.symbols import Symbolic, plain, substituted
from compartc._analysis.dynamics.jacobian import TRACE
from compartc._analysis.dynamics.matrices import Mask
from compartc._analysis.equilibria.balance import Rest
from compartc._analysis.equilibria.exact_rests import ExactBalance
from compartc._analysis.equilibria.result import Factor
from compartc._model.elements import split_element
from compartc._model.expression import Expr
from compartc._model.passes.expand import expanded_size
from compartc._model.walk import names

# The operations in a coefficient up to which it is worth trying to shorten it.
_SHORTENED = 70
# The size of a model, and the special values, beyond which the search for formulas would only waste time.
_MOST_NODES = 1_500
_MOST_SPECIAL = 12


class Matching(NamedTuple):
    # The form of each equilibrium, if it has one, and the forms of none.
    forms: list[Form | None]
    others: list[Form]
    # The parameters that the forms take to have special values.
    given: Mapping[str, Symbolic]


def matching(exact: ExactBalance, rests: Sequence[Rest], empty: Mask) -> Matching:
    """The forms in which the compartments `empty` are 0.

    They are generic, unless values such as `mu = 0`, or births that equal deaths, change the problem.
    """
    absent = list(compress(exact.balance.names, empty))
    wanted = [not rest.inside[empty].any() for rest in rests]

    def under(special: Sequence[str]) -> tuple[Matching, int]:
        given = _special_values(exact, special)
        # At a threshold two forms meet, and the one with more zeros is the one that exists.
        others = sorted(exact.forms(given, absent), key=lambda f: -list(f.values.values()).count(0))
        others = [form for k, form in enumerate(others) if not any(form[:2] == o[:2] for o in others[:k])]
        forms = [next((form for form in others if exact.matches(form, rest)), None) for rest in rests]
        missing = sum(form is None and needed for form, needed in zip(forms, wanted, strict=True))
        missing += exact.general_totals(given) is None
        return Matching(forms, [form for form in others if form not in forms], given), missing

    best, missing = under(())
    zeros = [name for name, value in exact.parameters.items() if value == 0]
    scalars = [name for name in exact.parameters if not split_element(name)[1]]
    for candidates in ([name for name in zeros if name in scalars], zeros, zeros + scalars):
        special = list(_special_values(exact, candidates)) if missing else []
        if special and (tried := under(special))[1] < missing:
            best, missing = tried
            for name in special[::-1] if 1 < len(special) <= _MOST_SPECIAL else ():
                if (tried := under([other for other in special if other != name]))[1] <= missing:
                    best = tried[0]
                    special.remove(name)
    return best


def boundary_matching(exact: ExactBalance, rests: Sequence[Rest], known: Matching, empty: Mask) -> Matching:
    """`known`, with the forms in which `empty` is 0, as when one strain is alone."""
    if exact.rests(list(compress(exact.balance.names, empty)))[1] > 2:
        return known
    found = matching(exact, rests, empty)
    forms = [old or new for old, new in zip(known.forms, found.forms, strict=True)]
    return Matching(forms, known.others, {**known.given, **found.given})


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
    if expanded_size(exact.balance.system) > _MOST_NODES or (conserved := exact.general_totals(given)) is None:
        return None
    totals = {total.formula: total.level for total in conserved if total.formula.is_Add}
    translate = _translation_near(exact, given, rest, totals)
    rates = [translate(flow.rate) for flow in exact.system.flows]
    pivots = dict(zip(exact.balance.totals.pivots.tolist(), (total.weights for total in conserved), strict=True))
    if (found := characteristic_factors(exact.system, translate, _point(exact, form, rest), pivots)) is None:
        return None
    values = {symbol: form.values[symbol.name] for symbol in exact.state} if form and not form.root else {}
    # What the equilibrium makes of a population that is not conserved, so that S + I + R reads A / mu.
    divisors = {p.base for rate in rates for p in rate.atoms(sympy.Pow) if p.exp.is_negative and p.base.is_Add}
    closed = {divisor: exact.tidier.tidy(divisor.xreplace(values)) for divisor in divisors if values}
    sums = {divisor: value for divisor, value in closed.items() if value.count_ops() <= divisor.count_ops()}
    short = Counter[Monic]()
    for monic, count in found.items():
        short[tuple(_shortened(part.xreplace(sums), exact, values) for part in monic)] += count
    # Directions along a continuum are neutral, and say nothing about stability.
    short[sympy.S.Zero,] -= len(form.free) if form else len(rest.free) if rest else 0
    at = exact.numbers | exact.values_at(rest.state) if rest else None
    factors = [
        Factor(tuple(map(plain, monic)), None if at is None else tuple(float(substituted(a, at)) for a in monic), count)
        for monic, count in (+short).items()
    ]
    return tuple(sorted(factors, key=lambda factor: (factor.degree, sympy.default_sort_key(factor.coefficients))))


def _point(exact: ExactBalance, form: Form | None, rest: Rest | None) -> dict[Symbolic, Symbolic]:
    """What to put in before the determinant: the zeros, which split it, or all of a state without infection."""
    if form is None:
        filled = rest.inside != 0 if rest else np.ones(len(exact.state), dtype=bool)
        return {symbol: symbol * int(kept) for symbol, kept in zip(exact.state, filled, strict=True)}
    values = {symbol: form.values[symbol.name] for symbol in exact.state}
    if not form.root and all(value == 0 for value in compress(values.values(), exact.balance.infected)):
        return values
    return {symbol: value if value == 0 else symbol for symbol, value in values.items()}


def _translation_near(
    exact: ExactBalance, given: Mapping[str, Symbolic], rest: Rest | None, totals: Mapping[Symbolic, Symbolic]
) -> Callable[[Expr], Symbolic]:
    """Return a conversion to SymPy that takes the branches that apply at the equilibrium, and names the totals."""
    translation = exact.symbols.at({**given, **exact.time})
    near = exact.numbers | exact.values_at(np.where(rest.state == 0, TRACE, rest.state)) if rest else None

    def translate(node: Expr) -> Symbolic:
        formula = as_choices(translation.formula(node), exact.state)
        if near is not None:
            tests = (test for test in formula.atoms(Relational) if test.has(*exact.state))
            formula = formula.xreplace({test: substituted(test, near) for test in tests})
        return formula.xreplace(totals)

    return translate


def _shortened(formula: Symbolic, exact: ExactBalance, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """In parameters alone, unless it is much shorter with the equilibrium's compartments."""
    if formula.count_ops() > _SHORTENED:
        return formula
    ways = [formula, exact.tidier.tidy(formula)]
    if not formula.free_symbols.isdisjoint(values):
        closed = factored(formula.xreplace(values))
        if sum(map(len, closed.powers)) <= _SHORTENED:
            ways.append(exact.tidier.tidy(closed.expression()))
    return min(ways, key=lambda way: way.count_ops() * (1 + way.has(*exact.state)))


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

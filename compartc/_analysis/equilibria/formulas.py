"""The formulas that go with equilibria: the closed form of each, and its characteristic polynomial."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy
from sympy.core.relational import Relational

from compartc._algebra.characteristic import HIGHEST_DEGREE, Monic, characteristic_factors
from compartc._algebra.existence import ClosedForm
from compartc._algebra.forms import factored
from compartc._algebra.steady import as_piecewise
from compartc._algebra.symbols import Symbolic, plain, substituted
from compartc._analysis.equilibria.result import Factor
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.formatting import public
from compartc._dynamics.jacobian import TRACE
from compartc._dynamics.matrices import Mask
from compartc._dynamics.problem import SteadyState
from compartc._model.elements import split_element
from compartc._model.expression import Expr
from compartc._model.passes.expand import expanded_size
from compartc._model.walk import names

# A coefficient with more operations than this is not worth trying to shorten.
_MOST_OPERATIONS = 70
# With more expression nodes, or more special values, the search for formulas would only waste time.
_MOST_NODES = 1_500
_MOST_SPECIAL = 12


class MatchedForms(NamedTuple):
    """Closed forms, paired with the equilibria that were found as numbers."""

    # The form of each equilibrium, or None if it has none.
    forms: list[ClosedForm | None]
    # The forms that give none of the equilibria at the present values.
    others: list[ClosedForm]
    # The special values of parameters that the forms assume.
    given: Mapping[str, Symbolic]


def match_forms(symbolic: SymbolicProblem, steady_states: Sequence[SteadyState], empty: Mask) -> MatchedForms:
    """Derive the closed forms in which the compartments `empty` are 0, and pair them with `steady_states`.

    The forms hold for all values, unless values such as `mu = 0`, or births that equal deaths, change the problem.
    They then assume as few of those special values as will do.
    """
    absent = list(compress(symbolic.problem.names, empty))
    wanted = [not steady.interior[empty].any() for steady in steady_states]

    def match_assuming(special: Sequence[str]) -> tuple[MatchedForms, int]:
        """Return the pairing with these parameters at their special values, and how much it leaves unmatched."""
        given = special_values(symbolic, special)
        # At a threshold two forms meet, and the one with more zeros is the one that exists.
        others = sorted(symbolic.forms(given, absent), key=lambda f: -list(f.values.values()).count(0))
        others = [form for k, form in enumerate(others) if not any(form[:2] == o[:2] for o in others[:k])]
        forms = [next((form for form in others if symbolic.matches(form, steady)), None) for steady in steady_states]
        unmatched = sum(form is None and needed for form, needed in zip(forms, wanted, strict=True))
        unmatched += symbolic.general_totals(given) is None
        return MatchedForms(forms, [form for form in others if form not in forms], given), unmatched

    best, unmatched = match_assuming(())
    zeros = [name for name, value in symbolic.parameters.items() if value == 0]
    scalars = [name for name in symbolic.parameters if not split_element(name)[1]]
    for candidates in ([name for name in zeros if name in scalars], zeros, zeros + scalars):
        special = list(special_values(symbolic, candidates)) if unmatched else []
        if special and (tried := match_assuming(special))[1] < unmatched:
            best, unmatched = tried
            for name in special[::-1] if 1 < len(special) <= _MOST_SPECIAL else ():
                if (tried := match_assuming([other for other in special if other != name]))[1] <= unmatched:
                    best = tried[0]
                    special.remove(name)
    return best


def match_boundary_forms(
    symbolic: SymbolicProblem, steady_states: Sequence[SteadyState], known: MatchedForms, empty: Mask
) -> MatchedForms:
    """Return `known` with the forms added in which `empty` is 0, as when one strain is alone."""
    if symbolic.steady_states(list(compress(symbolic.problem.names, empty)))[1] > 2:
        return known
    found = match_forms(symbolic, steady_states, empty)
    forms = [old or new for old, new in zip(known.forms, found.forms, strict=True)]
    return MatchedForms(forms, known.others, {**known.given, **found.given})


def special_values(symbolic: SymbolicProblem, candidates: Sequence[str]) -> dict[str, Symbolic]:
    """Return the value of each of `candidates` that follows a formula, is 0 or 1, or equals an earlier parameter."""
    given: dict[str, Symbolic] = {}
    first_with_value: dict[Symbolic, Symbolic] = {sympy.S.Zero: sympy.S.Zero, sympy.S.One: sympy.S.One}
    for parameter in symbolic.system.parameters:
        if parameter.value is not None:
            name, symbol = parameter.name, symbolic.symbols[parameter.name]
            same = first_with_value.setdefault(symbolic.parameters[name], symbol)
            if names(parameter.value):
                same = symbolic.symbols.at(given).formula(parameter.value)
            if name in candidates and same != symbol:
                given[name] = same
    return given


def symbolic_factors(
    symbolic: SymbolicProblem, given: Mapping[str, Symbolic], form: ClosedForm | None, steady: SteadyState | None
) -> tuple[Factor, ...] | None:
    """Return the factors of the characteristic polynomial at an equilibrium, or None if they have no formulas.

    The equilibrium is given by its closed `form`, by its numbers `steady`, or by both.
    """
    if expanded_size(symbolic.problem.system) > _MOST_NODES or (conserved := symbolic.general_totals(given)) is None:
        return None
    totals = {total.formula: total.level.xreplace(symbolic.sizes) for total in conserved if total.formula.is_Add}
    form = form and form.with_values(symbolic.sizes)
    translate = _translation_near(symbolic, given, steady, totals)
    rates = [translate(flow.rate) for flow in symbolic.system.flows]
    pivots = dict(zip(symbolic.problem.totals.pivots.tolist(), (total.weights for total in conserved), strict=True))
    if (
        found := characteristic_factors(symbolic.system, translate, _substitution(symbolic, form, steady), pivots)
    ) is None:
        return None
    # The language cannot write the derivative of every function, such as that of `factorial`.
    if any(public(part) is None for monic in found for part in monic if part.atoms(sympy.Function)):
        return None
    values = {symbol: form.values[symbol.name] for symbol in symbolic.state} if form and not form.root else {}
    # A population that is not conserved is replaced by its equilibrium value, so that S + I + R reads A / mu.
    divisors = {p.base for rate in rates for p in rate.atoms(sympy.Pow) if p.exp.is_negative and p.base.is_Add}
    closed = {divisor: symbolic.simplifier.tidy(divisor.xreplace(values)) for divisor in divisors if values}
    sums = {divisor: value for divisor, value in closed.items() if value.count_ops() <= divisor.count_ops()}
    short = Counter[Monic]()
    for monic, count in found.items():
        short[tuple(_shortened(part.xreplace(sums), symbolic, values) for part in monic)] += count
    # Directions along a continuum are neutral, and say nothing about stability.
    short[sympy.S.Zero,] -= len(form.free) if form else len(steady.free) if steady else 0
    at = symbolic.numbers | symbolic.values_at(steady.state) if steady else None
    factors = [
        Factor(tuple(map(plain, monic)), None if at is None else tuple(float(substituted(a, at)) for a in monic), count)
        for monic, count in (+short).items()
    ]
    return tuple(sorted(factors, key=lambda factor: (factor.degree, sympy.default_sort_key(factor.coefficients))))


def _substitution(
    symbolic: SymbolicProblem, form: ClosedForm | None, steady: SteadyState | None
) -> dict[Symbolic, Symbolic]:
    """Return the values to put in for the compartments before the determinant is taken.

    Zeros are always put in, because they split the determinant. A state without infection is put in whole.
    """
    if form is None:
        occupied = steady.interior != 0 if steady else np.ones(len(symbolic.state), dtype=bool)
        return {symbol: symbol * int(kept) for symbol, kept in zip(symbolic.state, occupied, strict=True)}
    values = {symbol: form.values[symbol.name] for symbol in symbolic.state}
    if not form.root and all(value == 0 for value in compress(values.values(), symbolic.problem.infected)):
        return values
    return {symbol: value if value == 0 else symbol for symbol, value in values.items()}


def _translation_near(
    symbolic: SymbolicProblem,
    given: Mapping[str, Symbolic],
    steady: SteadyState | None,
    totals: Mapping[Symbolic, Symbolic],
) -> Callable[[Expr], Symbolic]:
    """Return a conversion to SymPy that takes the branches that apply at the equilibrium, and names the totals."""
    translation = symbolic.symbols.at({**given, **symbolic.time})
    near = symbolic.numbers | symbolic.values_at(np.where(steady.state == 0, TRACE, steady.state)) if steady else None

    def translate(node: Expr) -> Symbolic:
        formula = as_piecewise(translation.formula(node), symbolic.state)
        if near is not None:
            tests = (test for test in formula.atoms(Relational) if test.has(*symbolic.state))
            formula = formula.xreplace({test: substituted(test, near) for test in tests})
        return formula.xreplace(totals)

    return translate


def _shortened(formula: Symbolic, symbolic: SymbolicProblem, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """Return `formula` in parameters alone, unless it is much shorter with the equilibrium's compartments."""
    if formula.count_ops() > _MOST_OPERATIONS:
        return formula
    candidates = [formula, symbolic.simplifier.tidy(formula)]
    if not formula.free_symbols.isdisjoint(values):
        closed = factored(formula.xreplace(values))
        if sum(map(len, closed.powers)) <= _MOST_OPERATIONS:
            candidates.append(symbolic.simplifier.tidy(closed.expression()))
    return min(candidates, key=lambda candidate: candidate.count_ops() * (1 + candidate.has(*symbolic.state)))


def numeric_factors(eigenvalues: Sequence[complex]) -> tuple[Factor, ...]:
    """Return the characteristic polynomial as one factor with numbers only, unless its degree is too high."""
    if not 0 < len(eigenvalues) <= HIGHEST_DEGREE:
        return ()
    return (Factor(None, tuple(np.real(np.poly(eigenvalues))[1:].tolist())),)


def have_roots(factors: Sequence[Factor], eigenvalues: Sequence[complex]) -> bool:
    """Return whether the roots of `factors` are `eigenvalues`. They may not be where a rate has a kink."""
    product = np.ones(1)
    for factor in factors:
        for _ in range(factor.multiplicity):
            product = np.convolve(product, (1, *(factor.values or ())))
    if len(product) != len(eigenvalues) + 1:
        return False
    sizes = np.abs(eigenvalues) + 1e-6 * np.abs(eigenvalues).max(initial=0.0)
    return bool((np.abs(product - np.poly(eigenvalues)) <= 1e-6 * np.poly(-sizes)).all())

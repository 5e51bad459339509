"""Solving for one parameter."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.factoring import Field, NotRational, coefficients
from compartc._algebra.forms import Factors, multiplied
from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic


class Roots(NamedTuple):
    # Every real root at the reference values, and the formulas of those that have one.
    numbers: list[float]
    formulas: list[Symbolic]


def inverted(formula: Symbolic, variable: Symbolic, wanted: Symbolic, reference: Reference) -> Iterator[Symbolic]:
    """The values of `variable` at which `formula` may equal `wanted`, by undoing one operation at a time."""
    tidy = reference.forms.tidy
    if formula == variable:
        yield tidy(wanted)
        return
    holding = [part for part in formula.args if part.has(variable)]
    if isinstance(formula, sympy.Max | sympy.Min):
        for part in holding:
            yield from inverted(part, variable, wanted, reference)
    elif len(holding) > 1:
        # The rest stays one symbol meanwhile, so that it is not multiplied out into the roots.
        rest, varying = formula.as_independent(variable)
        level = wanted - rest if formula.is_Add else wanted / rest
        if sympy.numer(varying) == 1:
            varying, level = 1 / varying, 1 / level
        side, level = sympy.Dummy(), tidy(level)
        with contextlib.suppress(NotRational):
            for root in polynomial_roots(varying - side, variable, reference).formulas:
                yield root.xreplace({side: level})
    elif holding:
        (part,) = holding
        rest = [other for other in formula.args if other is not part]
        if formula.is_Add:
            yield from inverted(part, variable, wanted - sympy.Add(*rest), reference)
        elif formula.is_Mul:
            yield from inverted(part, variable, wanted / sympy.Mul(*rest), reference)
        elif formula.is_Pow and part is formula.base:
            yield from inverted(part, variable, tidy(wanted) ** (1 / formula.exp), reference)
        elif formula.is_Pow or isinstance(formula, sympy.exp):
            yield from inverted(part, variable, sympy.log(tidy(wanted)) / sympy.log(formula.base), reference)
        elif isinstance(formula, sympy.log):
            yield from inverted(part, variable, sympy.exp(wanted), reference)


def polynomial_roots(formula: Symbolic, variable: Symbolic, reference: Reference) -> Roots:
    """The zeros of a rational function of `variable`. Raises NotRational for any other function."""
    field, roots = Field([variable], [formula]), Roots([], [])
    for factor, power in field.of(formula).powers.items():
        if power < 0 or factor.degree(0) < 1:
            continue
        parts = coefficients(factor, 0)
        terms = [parts[k].as_expr() if k in parts else sympy.S.Zero for k in range(max(parts), -1, -1)]
        values = [0.0 if reference.vanishes(term) else reference.value(term) for term in terms]
        if np.isfinite(values).all():
            roots.numbers.extend(float(r.real) for r in np.roots(values) if abs(r.imag) <= 1e-6 * abs(r))
        roots.formulas.extend(_low_degree(terms, reference))
    return roots


def _low_degree(terms: list[Symbolic], reference: Reference) -> list[Symbolic]:
    forms = reference.forms
    if not any(terms[1:-1]):
        root = forms.tidy(-terms[-1] / terms[0]) ** sympy.Rational(1, len(terms) - 1)
        return [root, -root] if len(terms) % 2 else [root]
    if len(terms) > 3:
        return []
    a, b, c = terms
    spread = min(forms.tidy(b**2 - 4 * a * c), forms.tidy(b) ** 2 - 4 * forms.tidy(a * c), key=sympy.count_ops)
    below = multiplied([Factors(sympy.Integer(2), {}), forms.factors(a)]).joined()
    return [(forms.tidy(-b) + sign * sympy.sqrt(spread)) / below for sign in (1, -1)]

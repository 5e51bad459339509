"""Normalised forward sensitivity indices: (p / u) du/dp for a quantity u and each parameter p.

Where u has a closed form, an index is the derivative of that formula. Finite differences of the whole numeric
analysis check it, and take its place where there is no closed form. They also show when a parameter cannot
change alone, and they follow a disease-free state that depends on the path to it, as no local derivative does.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic, from_sympy
from compartc._analysis.formatting import condition_notes, missing_value_note, public
from compartc._analysis.invasion.derivation import followers
from compartc._analysis.invasion.variation import following, holding
from compartc._analysis.sensitivity.quantities import Quantity, quantity
from compartc._analysis.sensitivity.result import Sensitivity
from compartc._base.errors import AnalysisError, CompartcError, UsageError, listing
from compartc._dynamics.targets import R0
from compartc._model.baselines import relatively_set
from compartc._model.differentiate import derivative
from compartc._model.elements import element_names
from compartc._model.expression import ZERO, Floats, Ref
from compartc._model.settings import with_values
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import names, nodes_through_formulas

# Relative steps. The first is large enough to break a stated equilibrium that does not follow a parameter.
_STEPS = (1e-3, 3e-5, 1e-6)
_DECIMALS = 8
_ELEMENTS = 2000


class _Perturbation(NamedTuple):
    """A parameter, or one of its elements, to be scaled. `cells` is 1 for each element that is."""

    label: str
    parameter: str
    elements: list[str]
    cells: Floats


def sensitivity(system: System, of: str = R0, time: float = 0.0, elements: bool = False) -> Sensitivity:
    budget = Budget()
    found = quantity(system, of, time, budget)
    if found.missing_error and found.formula is None:
        raise found.missing_error
    if found.value == 0:
        message = f"{found.title} is 0, so a relative change in it is not defined"
        raise found.missing_error or AnalysisError._of(
            "E413", message, system.span, "choose values at which it is positive"
        )
    perturbations = list(_perturbations(system, elements))
    indices, total = ({}, {}) if found.missing_error else _numeric_indices(found.system, found, perturbations)
    formulas = _index_formulas(found, perturbations, indices, budget, follow=False)
    with_followers = [perturbation for perturbation in perturbations if following(system, [perturbation.parameter])]
    total_formulas = formulas | _index_formulas(found, with_followers, total, budget, follow=True)
    # Where nothing follows a parameter, rounding must not make its two numbers differ.
    total |= {name: indices[name] for name in indices if abs(total.get(name, np.inf) - indices[name]) < 1e-7}
    order = sorted(formulas, key=lambda name: -abs(indices.get(name, total.get(name, 0.0))))
    notes = [] if found.missing_error else _missing_index_notes(found, order, indices, total)
    if adjusted := listing(relatively_set(system)):
        notes.append(
            f"The index of {adjusted} is for its value after the relative setting. "
            "If that setting is a factor, the value before it has the same index."
        )
    notes += [budget.note()] if budget.ran_out else []
    notes += [missing_value_note(found.missing_error)] if found.missing_error else []
    return Sensitivity(
        found.name,
        None if found.missing_error else found.value,
        {name: indices[name] for name in order if name in indices},
        {name: total[name] for name in sorted(total, key=lambda name: -abs(total[name]))},
        {name: formulas[name] for name in order},
        {name: total_formulas[name] for name in order},
        (
            *notes,
            *found.notes,
            *condition_notes(found.reference.conditions if found.reference else [], system),
        ),
        found.title,
        system,
    )


def _perturbations(system: System, elements: bool) -> Iterator[_Perturbation]:
    if elements and (count := sum(system.size(p.domain) for p in system.parameters)) > _ELEMENTS:
        message = f"{count:,} elements are too many to vary one by one; the limit is {_ELEMENTS:,}"
        raise UsageError._of("E412", message, hint="leave out --elements, to scale each table as a whole")
    for parameter in system.parameters:
        shape, size = system.shape(parameter.domain), system.size(parameter.domain)
        own = element_names(system, parameter.name) if size <= _ELEMENTS else []
        if not elements:
            yield _Perturbation(parameter.name, parameter.name, own, np.ones(()))
        for place, name in enumerate(own if elements else ()):
            yield _Perturbation(name, parameter.name, [name], np.eye(1, size, place).reshape(shape))


def _numeric_indices(
    system: System, found: Quantity, perturbations: list[_Perturbation]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the indices with all other parameters fixed, and those with dependent parameters following."""
    values = parameter_values(system)
    fixed = holding(system, (p.name for p in system.parameters if p.value and names(p.value)))
    formulas = [f.rate for f in system.flows] + [a.value for a in (*system.initial, *system.disease_free)]
    formulas += [flow.stay.mean for flow in system.flows if flow.stay]
    read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}

    def index(start: System, perturbation: _Perturbation) -> float | None:
        value = values[perturbation.parameter]
        if not (value * perturbation.cells).any():
            return 0.0
        return _difference_quotient(
            lambda step: (
                found.at(with_values(start, {perturbation.parameter: value * (1 + step * perturbation.cells)}))
                / found.value
            )
        )

    indices: dict[str, float] = {}
    total: dict[str, float] = {}
    for perturbation in (perturbation for perturbation in perturbations if perturbation.parameter in values):
        alone = index(fixed, perturbation) if perturbation.parameter in read else 0.0
        followed = index(system, perturbation) if following(system, [perturbation.parameter]) else alone
        indices |= {} if alone is None else {perturbation.label: alone}
        total |= {} if followed is None else {perturbation.label: followed}
    return indices, total


def _difference_quotient(ratio: Callable[[float], float]) -> float | None:
    """Estimate the derivative at 0 of a function that is 1 there, by Richardson extrapolation.

    The result is None if the two sides, or two step sizes, disagree.
    """

    def one_sided(step: float) -> tuple[float, float] | None:
        """Return the derivative from three steps to one side, and an estimate of its error."""
        with contextlib.suppress(CompartcError):
            far, middle, near = ((at(step / part) - 1) / (step / part) for part in (1, 2, 4))
            return (far - 6 * middle + 8 * near) / 3, abs(far - 3 * middle + 2 * near)
        return None

    at = functools.cache(ratio)
    for step in _STEPS:
        try:
            wide, narrow = ((at(h) - at(-h)) / (2 * h) for h in (step, step / 2))
            kink = abs(4 * (at(step / 2) + at(-step / 2) - 2) - (at(step) + at(-step) - 2)) / step
            slope, error = (4 * narrow - wide) / 3, max(abs(narrow - wide), kink)
        except CompartcError:
            # At the end of its range, a parameter can move one way only.
            if not (side := one_sided(step) or one_sided(-step)):
                return None
            slope, error = side
        if error <= 1e-5 * max(1.0, abs(slope)):
            return round(slope, _DECIMALS) + 0.0
    return None


def _index_formulas(
    found: Quantity, perturbations: list[_Perturbation], numbers: dict[str, float], budget: Budget, follow: bool
) -> dict[str, Symbolic | None]:
    """Return the formula of each index, or None unless it agrees with `numbers`, whose entry it then refines."""
    formulas: dict[str, Symbolic | None] = dict.fromkeys(perturbation.label for perturbation in perturbations)
    if found.formula is None or public(found.formula) is None or (reference := found.reference) is None:
        return formulas
    for perturbation in perturbations:
        if not found.missing_error and perturbation.label not in numbers:
            continue
        work = functools.partial(_index_formula, found.formula, perturbation.elements, reference, follow)
        formula = budget.attempt(work)
        if formula is None or found.missing_error:
            formulas[perturbation.label] = public(formula)
        elif abs((exact := reference.value(formula)) - numbers[perturbation.label]) <= 1e-6 * max(1.0, abs(exact)):
            formulas[perturbation.label], numbers[perturbation.label] = public(formula), float(f"{exact:.13g}") + 0.0
    return formulas


def _index_formula(formula: Symbolic, elements: list[str], reference: Reference, follow: bool) -> Symbolic:
    """Derive the index of `formula` for `elements` together. With `follow`, dependent parameters change too."""
    variables = [reference.symbols[name] for name in elements]
    formula = formula.xreplace(followers(reference.symbols, elements)) if follow else formula
    taken: list[Symbolic] = []
    formula = reference.active(formula, formula.free_symbols, taken)
    for condition in taken:
        reference.assume(condition)

    def scaled_derivative(part: Symbolic) -> Symbolic:
        """Differentiate in the direction in which every varied element grows in proportion to itself."""
        if part.free_symbols.isdisjoint(variables):
            return sympy.S.Zero
        tree = derivative(from_sympy(part), lambda v: v if isinstance(v, Ref) and v.name in elements else ZERO)
        return reference.symbols.formula(tree)

    # The index is the derivative of the logarithm. Taken factor by factor, it needs no cancelling.
    terms = []
    for base, exponent in (factor.as_base_exp() for factor in sympy.Mul.make_args(formula)):
        for part, power in reference.forms.factors(base).powers.items():
            terms.append(power * exponent * scaled_derivative(part) / part)
            terms.append(power * scaled_derivative(exponent) * sympy.log(part))
    return reference.forms.tidy(sympy.Add(*terms))


def _missing_index_notes(
    found: Quantity, order: list[str], indices: dict[str, float], total: dict[str, float]
) -> list[str]:
    if not (missing := [name for name in order if name not in indices or name not in total]):
        return []
    return [
        f"There is no index for {listing(missing, most=20)}: {found.title} has a kink here, or is not defined "
        "once that parameter alone changes, as when births no longer equal deaths."
    ]

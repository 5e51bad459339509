"""Normalised forward sensitivity indices: (p / u) du/dp."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic
from compartc._analysis.dynamics.targets import R0
from compartc._analysis.formatting import condition_notes, lack_note, public
from compartc._analysis.invasion.derivation import followers
from compartc._analysis.invasion.variation import following, holding
from compartc._analysis.sensitivity.quantities import Quantity, quantity
from compartc._analysis.sensitivity.result import Sensitivity
from compartc._base.errors import AnalysisError, CompartcError, UsageError, listing
from compartc._model.elements import element_names
from compartc._model.expression import Floats, Ref
from compartc._model.settings import with_values
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import names, nodes_through_formulas

# Relative steps. The first is large enough to break a stated equilibrium that does not follow a parameter.
_STEPS = (1e-3, 3e-5, 1e-6)
_DECIMALS = 8
_ELEMENTS = 2000


class _Varied(NamedTuple):
    """A parameter or one of its elements: `cells` marks what is scaled."""

    label: str
    parameter: str
    elements: list[str]
    cells: Floats


def sensitivity(system: System, of: str = R0, time: float = 0.0, elements: bool = False) -> Sensitivity:
    budget = Budget()
    found = quantity(system, of, time, budget)
    if found.lack and found.formula is None:
        raise found.lack
    if found.value == 0:
        message = f"{found.title} is 0, so a relative change in it is not defined"
        raise found.lack or AnalysisError._of("E413", message, system.span, "choose values at which it is positive")
    varied = list(_varied(system, elements))
    indices, total = ({}, {}) if found.lack else _numbers(found.system, found, varied)
    formulas = _formulas(found, varied, indices, budget, follow=False)
    leading = [change for change in varied if following(system, [change.parameter])]
    total_formulas = formulas | _formulas(found, leading, total, budget, follow=True)
    # Where nothing follows a parameter, rounding must not make its two numbers differ.
    total |= {name: indices[name] for name in indices if abs(total.get(name, np.inf) - indices[name]) < 1e-7}
    order = sorted(formulas, key=lambda name: -abs(indices.get(name, total.get(name, 0.0))))
    notes = [] if found.lack else _undefined(found, order, indices, total)
    notes += [budget.note()] if budget.ran_out else []
    notes += [lack_note(found.lack)] if found.lack else []
    return Sensitivity(
        found.name,
        None if found.lack else found.value,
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


def _varied(system: System, elements: bool) -> Iterator[_Varied]:
    if elements and (count := sum(system.size(p.domain) for p in system.parameters)) > _ELEMENTS:
        message = f"{count:,} elements are too many to vary one by one; the limit is {_ELEMENTS:,}"
        raise UsageError._of("E412", message, hint="leave out --elements, to scale each table as a whole")
    for parameter in system.parameters:
        shape, size = system.shape(parameter.domain), system.size(parameter.domain)
        own = element_names(system, parameter.name) if size <= _ELEMENTS else []
        if not elements:
            yield _Varied(parameter.name, parameter.name, own, np.ones(()))
        for place, name in enumerate(own if elements else ()):
            yield _Varied(name, parameter.name, [name], np.eye(1, size, place).reshape(shape))


def _numbers(system: System, found: Quantity, varied: list[_Varied]) -> tuple[dict[str, float], dict[str, float]]:
    values = parameter_values(system)
    fixed = holding(system, (p.name for p in system.parameters if p.value and names(p.value)))
    formulas = [f.rate for f in system.flows] + [a.value for a in (*system.initial, *system.disease_free)]
    formulas += [flow.stay.mean for flow in system.flows if flow.stay]
    read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}

    def index(start: System, change: _Varied) -> float | None:
        value = values[change.parameter]
        if not (value * change.cells).any():
            return 0.0
        return _slope(
            lambda step: (
                found.at(with_values(start, {change.parameter: value * (1 + step * change.cells)})) / found.value
            )
        )

    indices: dict[str, float] = {}
    total: dict[str, float] = {}
    for change in (change for change in varied if change.parameter in values):
        alone = index(fixed, change) if change.parameter in read else 0.0
        followed = index(system, change) if following(system, [change.parameter]) else alone
        indices |= {} if alone is None else {change.label: alone}
        total |= {} if followed is None else {change.label: followed}
    return indices, total


def _slope(ratio: Callable[[float], float]) -> float | None:
    """The derivative at 0 of a function that is 1 there, or None if the two sides or two steps disagree."""

    def one_sided(step: float) -> tuple[float, float] | None:
        """Extrapolated from three steps, with an estimate of the error."""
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


def _formulas(
    found: Quantity, varied: list[_Varied], numbers: dict[str, float], budget: Budget, follow: bool
) -> dict[str, Symbolic | None]:
    """The formula of each index that gives its number, which then replaces the number with all its digits."""
    formulas: dict[str, Symbolic | None] = dict.fromkeys(change.label for change in varied)
    if found.formula is None or (reference := found.reference) is None:
        return formulas
    for change in varied:
        if not found.lack and change.label not in numbers:
            continue
        formula = budget.attempt(functools.partial(_index, found.formula, change.elements, reference, follow))
        if formula is None or found.lack:
            formulas[change.label] = public(formula)
        elif abs((exact := reference.value(formula)) - numbers[change.label]) <= 1e-6 * max(1.0, abs(exact)):
            formulas[change.label], numbers[change.label] = public(formula), float(f"{exact:.13g}") + 0.0
    return formulas


def _index(formula: Symbolic, elements: list[str], reference: Reference, follow: bool) -> Symbolic:
    variables = [reference.symbols[name] for name in elements]
    formula = formula.xreplace(followers(reference.symbols, elements)) if follow else formula
    taken: list[Symbolic] = []
    formula = reference.active(formula, formula.free_symbols, taken)
    for condition in taken:
        reference.assume(condition)
    # Factor by factor, the logarithm's derivative needs no cancelling.
    powers = [factor.as_base_exp() for factor in sympy.Mul.make_args(formula)]
    terms = []
    for base, exponent in powers:
        for part, power in reference.forms.factors(base).powers.items():
            for variable in (v for v in variables if part.has(v) or exponent.has(v)):
                terms.append(
                    variable
                    * power
                    * (exponent * part.diff(variable) / part + exponent.diff(variable) * sympy.log(part))
                )
    return reference.forms.tidy(sympy.Add(*terms))


def _undefined(found: Quantity, order: list[str], indices: dict[str, float], total: dict[str, float]) -> list[str]:
    if not (lacking := [name for name in order if name not in indices or name not in total]):
        return []
    return [
        f"There is no index for {listing(lacking, most=20)}: {found.title} has a kink here, or is not defined "
        "once that parameter alone changes, as when births no longer equal deaths."
    ]

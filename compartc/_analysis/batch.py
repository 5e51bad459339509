"""A threshold number at thousands of parameter sets at once, from its formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np

from compartc._algebra.budget import Budget
from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic, from_sympy
from compartc._analysis.derivation import Derivation, is_writable
from compartc._analysis.linearisation import linearise
from compartc._analysis.matrices import Mask
from compartc._base.errors import CompartcError
from compartc._model.evaluate import Evaluator
from compartc._model.expand import expand
from compartc._model.expression import Floats
from compartc._model.settings import with_values
from compartc._model.system import System
from compartc._model.values import initial_state, parameter_values

# A formula costs as much as this many points do by the numeric route.
_WORTHWHILE = 60
_FORMULAS = 3
_CHECKS = 6


def threshold_numbers(system: System, name: str | None, time: float, given: Mapping[str, Floats]) -> Floats:
    """The number for each set of values of the parameters or elements in `given`, which are arrays of one length.

    It is NaN wherever a formula cannot vouch for it. There `linearise` gives the number, or the reason for none.
    """
    count = len(next(iter(given.values())))
    found, untried = np.full(count, np.nan), np.ones(count, dtype=bool)
    if system.disease_free or not is_writable(system):
        return found
    budget, random = Budget(min(Budget().seconds, 2.0)), np.random.default_rng(0)

    def at(point: int) -> System:
        return with_values(system, {parameter: float(values[point]) for parameter, values in given.items()})

    # Each regime, such as that in which vectors die out, has a formula of its own.
    for _ in range(_FORMULAS):
        if untried.sum() < _WORTHWHILE:
            break
        untried[centre := int(random.choice(np.flatnonzero(untried)))] = False
        try:
            model = at(centre)
            derivation = Derivation(model, name, time, budget)
            if derivation.lack or not derivation.formulas or derivation.formulas.radius is None:
                break
            values = _vouched(model, derivation.formulas, given)
            covered = np.flatnonzero(np.isfinite(values))
            checks = random.choice(covered, _CHECKS).tolist() if len(covered) else []
            if all(math.isclose(values[k], linearise(at(k), name, time).radius, rel_tol=1e-8) for k in checks):
                found[covered], untried[covered] = values[covered], False
        except (CompartcError, ValueError):
            continue
    return found


def _vouched(model: System, formulas: Linearised, given: Mapping[str, Floats]) -> Floats:
    """The formula's values where everything that it was derived from has the sign that it had then."""
    scalars, reference = expand(model), formulas.reference
    if not given.keys() <= {parameter.name for parameter in scalars.parameters}:
        raise ValueError("only parameters have a formula")
    parameters = parameter_values(scalars, given)
    initial_state(scalars, parameters)
    evaluator, count = Evaluator(scalars, parameters), len(next(iter(given.values())))

    def values(formula: Symbolic) -> Floats:
        return np.broadcast_to(evaluator.at(from_sympy(formula.xreplace(formulas.totals)))[..., 0], count)

    alike = np.ones(count, dtype=bool)
    # What a parameter of 0 switches off can change who counts as susceptible.
    signed = [*(formulas.symbols[name] for name in parameters), *formulas.state.values(), *formulas.terms()]
    for formula in signed:
        alike &= np.sign(values(formula)) == np.sign(reference.value(formula))
    for condition in reference.conditions:
        alike &= values(condition.xreplace({formulas.symbols[c]: v for c, v in formulas.state.items()})) != 0
    for jacobian in formulas.stability:
        alike &= _is_stable(jacobian, values)
    return np.where(alike, values(formulas.radius), np.nan)


def _is_stable(jacobian: list[list[Symbolic]], values: Callable[[Symbolic], Floats]) -> Mask:
    stack = np.moveaxis(np.array([[values(cell) for cell in row] for row in jacobian]), -1, 0)
    eigenvalues = np.linalg.eigvals(np.nan_to_num(stack, posinf=0.0, neginf=0.0))
    return np.asarray(eigenvalues.real.max(axis=1) < -1e-9 * np.abs(eigenvalues).max(axis=1))

"""Formulas such as 14.2632 beta / gamma, for models with too many groups to have a general formula."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy

from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.invasion.derivation import Derivation
from compartc._analysis.invasion.linearisation import Linearisation, linearise
from compartc._analysis.invasion.variation import following, holding
from compartc._base.errors import CompartcError, listing
from compartc._dynamics.matrices import block_labels, entries
from compartc._model import expression as ex
from compartc._model.functions import built_in
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import nodes_through_formulas

# The limits for measuring a power law, in which each scalar parameter costs one more linearisation.
_MOST_COMPARTMENTS = 1000
_MOST_SCALARS = 12


def scaled_radius(derivation: Derivation) -> tuple[Symbolic | None, list[str]]:
    """The radius as a number from the tables times a formula of the scalar parameters, and the note that says so."""
    numbers, formula, zeros = derivation.numbers, None, list[str]()
    system, scalars = numbers.dynamics.system, _scalars(numbers)
    # The number would hide the part that such a table plays in a scalar's effect, so that must be measured.
    tables_follow = any(system.family[name].indices for name in following(system, scalars))
    if derivation.formulas and not tables_follow:
        formula = derivation.verified(Linearised.scaled_radius, numbers.radius)
    elif (derivation.formulas or not derivation.small) and derivation.budget.left > 0:
        zeros = [name for name, value in scalars.items() if value == 0]
        formula = _power_law(numbers, {name: value for name, value in scalars.items() if value != 0})
    if formula is None:
        return None, []
    at_zero = f", with {listing(zeros)} at 0" if zeros else ""
    return plain(formula), [f"The formula's number comes from the present tables and initial values{at_zero}."]


def scaled_threshold(derivation: Derivation, name: str) -> tuple[Symbolic | None, list[str]]:
    """The value of a scalar parameter at which `scaled_radius` is 1, if a power of that parameter is a factor."""
    formula, notes = scaled_radius(derivation)
    if formula is None:
        return None, []
    rest, own = formula.as_independent(symbol := sympy.Symbol(name), as_Add=False)
    base, exponent = own.as_base_exp()
    return (rest ** (-1 / exponent), notes) if base == symbol else (None, [])


def _formulas(system: System) -> list[ex.Expr]:
    """The formulas on which a threshold number depends."""
    return [*(flow.rate for flow in system.flows), *(a.value for a in (*system.initial, *system.disease_free))]


def _read(system: System, *formulas: ex.Expr) -> set[str]:
    return {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Ref)}


def _scalars(numbers: Linearisation) -> dict[str, float]:
    """The values of the parameters without indices that the rates and the initial values read."""
    system, values = numbers.dynamics.system, numbers.dynamics.parameters
    read = _read(system, *_formulas(system))
    return {p.name: float(values[p.name]) for p in system.parameters if not p.indices and p.name in read}


def _power_law(numbers: Linearisation, scalars: Mapping[str, float]) -> Symbolic | None:
    """Measure the radius as a product of powers of `scalars`, or return None if it is not one.

    Each exponent comes from changing one parameter. The product must then hold when all of them change widely.
    """
    dynamics = numbers.dynamics
    affordable = dynamics.system.state_size <= _MOST_COMPARTMENTS and len(scalars) <= _MOST_SCALARS
    if not (affordable and dynamics.system.indices and numbers.radius > 0) or _has_regimes(numbers, scalars):
        return None
    system = holding(dynamics.system, scalars)

    def log_change(factors: Mapping[str, float]) -> float:
        """The logarithm of the factor by which the radius changes when the scalars change by `factors`."""
        try:
            values = parameter_values(system, {name: np.asarray(scalars[name] * by) for name, by in factors.items()})
            radius = linearise(system, numbers.target.name, dynamics.time, parameters=values, thorough=False).radius
        except CompartcError:
            return math.nan
        return math.log(radius / numbers.radius) if radius > 0 else math.nan

    powers = {}
    for name in scalars:
        exponent = -log_change({name: 1 / math.e})
        if not abs(6 * exponent - np.rint(6 * exponent)) < 1e-9:
            return None
        powers[name] = Fraction(round(6 * exponent), 6)
    for draws in 10 ** np.random.default_rng(0).uniform(-2, 0, (2, len(scalars))):
        factors = dict(zip(scalars, draws.tolist(), strict=True))
        if not abs(log_change(factors) - sum(powers[name] * math.log(by) for name, by in factors.items())) < 1e-9:
            return None
    if not any(powers.values()) or any(scalars[name] < 0 for name, power in powers.items() if power):
        return None
    number = numbers.radius / math.prod(scalars[name] ** float(power) for name, power in powers.items())
    product = sympy.Mul(*(sympy.Symbol(name) ** sympy.Rational(power) for name, power in powers.items()))
    return sympy.Float(f"{number:.12g}") * product


def _has_regimes(numbers: Linearisation, scalars: Mapping[str, float]) -> bool:
    """Whether another strain, or another branch of a rate or a table, could take over at values that were not tried."""
    system = numbers.dynamics.system
    labels, (rows, columns, _) = block_labels(abs(numbers.F) + abs(numbers.V)), entries(numbers.F)
    dependent = following(system, scalars)
    definitions = [p.value for p in system.parameters if p.value and p.name in dependent]
    switches = (
        node
        for node in nodes_through_formulas(system, *_formulas(system), *definitions)
        if isinstance(node, ex.Compare) or (isinstance(node, ex.Call) and not built_in(node.function).is_smooth)
    )
    strains = len(np.unique(labels[rows][labels[rows] == labels[columns]]))
    return strains > 1 or not _read(system, *switches).isdisjoint({*scalars, *dependent, *system.slots})

"""Formulas such as 14.2632 beta / gamma, for models with too many groups for a general one."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import sympy

from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.dynamics.matrices import block_labels, entries
from compartc._analysis.invasion.derivation import Derivation
from compartc._analysis.invasion.linearisation import Linearisation, linearise
from compartc._base.errors import CompartcError, listing
from compartc._model import expression as ex
from compartc._model.system import System
from compartc._model.walk import nodes_through_formulas

# Each scalar parameter costs one more linearisation.
_COMPARTMENTS = 1000
_SCALARS = 12
_KINKS = ("min", "max", "abs", "floor", "ceil", "mod")


def scaled_radius(derivation: Derivation) -> tuple[Symbolic | None, list[str]]:
    """A number from the tables times a formula of the scalar parameters, and the note that says so."""
    numbers, idle = derivation.numbers, list[str]()
    if derivation.formulas:
        formula = derivation.checked(Linearised.scaled_radius, numbers.radius)
    elif not derivation.small and derivation.budget.left > 0:
        scalars = _scalars(numbers)
        idle = [name for name, value in scalars.items() if value == 0]
        formula = _power_law(numbers, {name: value for name, value in scalars.items() if value != 0})
    else:
        formula = None
    if formula is None:
        return None, []
    zeros = f", with {listing(idle)} at 0" if idle else ""
    return plain(formula), [f"The formula's number comes from the present tables and initial values{zeros}."]


def scaled_threshold(derivation: Derivation, name: str) -> tuple[Symbolic | None, list[str]]:
    """The value of a scalar parameter at which `scaled_radius` is 1, if a power of it is a factor."""
    formula, notes = scaled_radius(derivation)
    if formula is None:
        return None, []
    rest, own = formula.as_independent(symbol := sympy.Symbol(name), as_Add=False)
    base, exponent = own.as_base_exp()
    return (rest ** (-1 / exponent), notes) if base == symbol else (None, [])


def _formulas(system: System) -> list[ex.Expr]:
    return [*(flow.rate for flow in system.flows), *(a.value for a in (*system.initial, *system.disease_free))]


def _read(system: System, *formulas: ex.Expr) -> set[str]:
    return {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Ref)}


def _scalars(numbers: Linearisation) -> dict[str, float]:
    system, values = numbers.dynamics.system, numbers.dynamics.parameters
    read = _read(system, *_formulas(system))
    return {p.name: float(values[p.name]) for p in system.parameters if not p.indices and p.name in read}


def _power_law(numbers: Linearisation, scalars: Mapping[str, float]) -> Symbolic | None:
    """Each exponent comes from changing one parameter. The product must then hold when all change widely."""
    dynamics = numbers.dynamics
    affordable = dynamics.system.state_size <= _COMPARTMENTS and len(scalars) <= _SCALARS
    if not (affordable and dynamics.system.indices and numbers.radius > 0) or _has_regimes(numbers, scalars):
        return None

    def logarithm(factors: Mapping[str, float]) -> float:
        """Of the factor by which the radius changes."""
        values = {**dynamics.parameters, **{name: np.asarray(scalars[name] * by) for name, by in factors.items()}}
        try:
            radius = linearise(
                dynamics.system, numbers.target.name, dynamics.time, parameters=values, thorough=False
            ).radius
        except CompartcError:
            return math.nan
        return math.log(radius / numbers.radius) if radius > 0 else math.nan

    powers = {}
    for name in scalars:
        slope = -logarithm({name: 1 / math.e})
        if not abs(6 * slope - np.rint(6 * slope)) < 1e-9:
            return None
        powers[name] = Fraction(round(6 * slope), 6)
    for draws in 10 ** np.random.default_rng(0).uniform(-2, 0, (2, len(scalars))):
        factors = dict(zip(scalars, draws.tolist(), strict=True))
        if not abs(logarithm(factors) - sum(powers[name] * math.log(by) for name, by in factors.items())) < 1e-9:
            return None
    if not any(powers.values()) or any(scalars[name] < 0 for name, power in powers.items() if power):
        return None
    number = numbers.radius / math.prod(scalars[name] ** float(power) for name, power in powers.items())
    product = sympy.Mul(*(sympy.Symbol(name) ** sympy.Rational(power) for name, power in powers.items()))
    return sympy.Float(f"{number:.12g}") * product


def _has_regimes(numbers: Linearisation, scalars: Mapping[str, float]) -> bool:
    """Whether another strain, or another branch of a rate, could take over at values that were not tried."""
    system = numbers.dynamics.system
    labels, (rows, columns, _) = block_labels(abs(numbers.F) + abs(numbers.V)), entries(numbers.F)
    switches = (
        node
        for node in nodes_through_formulas(system, *_formulas(system))
        if isinstance(node, ex.Compare) or (isinstance(node, ex.Call) and node.function in _KINKS)
    )
    strains = len(np.unique(labels[rows][labels[rows] == labels[columns]]))
    return strains > 1 or not _read(system, *switches).isdisjoint({*scalars, *system.slots})

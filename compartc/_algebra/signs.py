"""Help in finding the sign of a formula: bounds that a spec implies, and a quick numeric test."""

from __future__ import annotations

import copy
import zlib
from dataclasses import replace
from fractions import Fraction
from functools import reduce

import numpy as np
import sympy

from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic, Symbols
from compartc._model.expression import Floats
from compartc._model.system import Parameter

_POINTS = 200
_OPERATIONS = {sympy.Add: np.add, sympy.Mul: np.multiply, sympy.Pow: np.power}


def with_implied_ranges(reference: Reference) -> Symbols:
    """Return the model's symbols, with p at most 1 wherever a rate has the factor 1 - p, since no rate is negative."""
    symbols, bounds = reference.symbols, dict[str, Fraction]()
    system = symbols.system
    for flow in system.flows:
        for factor in sympy.Mul.make_args(symbols.formula(flow.rate)):
            bound, rest = factor.as_coeff_Add()
            if bound.is_Rational and bound > 0 and (-rest).is_Symbol and reference.value(factor) >= 0:
                bounds[(-rest).name] = Fraction(bound.p, bound.q)
    parameters = (
        replace(p, upper=bounds[p.name]) if p.name in bounds and p.upper is None and p.lower is not None else p
        for p in system.parameters
    )
    return Symbols(system.revalued(tuple(parameters), system.initial)) if bounds else symbols


class SignSampler:
    """Evaluates formulas at many points inside the parameters' ranges.

    A formula that changes sign among them has no fixed sign, which is far quicker to see than to fail to prove.
    A symbol that is neither a parameter nor given to `define` is taken to be positive.
    """

    def __init__(self, symbols: Symbols) -> None:
        self._family = symbols.system.family
        self._known: dict[Symbolic, Floats] = {}

    def copy(self) -> SignSampler:
        other = copy.copy(self)
        other._known = dict(self._known)
        return other

    def define(self, symbol: Symbolic, formula: Symbolic) -> None:
        """Let `symbol` follow `formula`, unless that is a number which only stands for its present value."""
        if not formula.is_number:
            values = self.values(formula)
            self._known = {key: own for key, own in self._known.items() if symbol not in key.free_symbols}
            self._known[symbol] = values

    def sign(self, formula: Symbolic) -> int | None:
        """Return 1 or -1 if the formula has that sign at every point where it is a number, or else None."""
        values = self.values(formula)
        signs = set(np.sign(values[np.isfinite(values)]).tolist()) - {0.0}
        return int(signs.pop()) if len(signs) == 1 else None

    def is_negative_somewhere(self, formula: Symbolic) -> bool:
        """Return whether the formula is below 0 at one of the points, by more than the rounding of its terms."""
        sizes = sum(np.abs(self.values(term)) for term in sympy.Add.make_args(formula))
        return bool((self.values(formula) < -1e-9 * sizes).any())

    def values(self, formula: Symbolic) -> Floats:
        if formula not in self._known:
            with np.errstate(all="ignore"):
                self._known[formula] = self._computed(formula)
        return self._known[formula]

    def _computed(self, formula: Symbolic) -> Floats:
        if formula.is_Symbol:
            draws = np.exp(np.random.default_rng(zlib.crc32(formula.name.encode())).normal(0, 2, _POINTS))
            own = self._family.get(formula.name)
            lower, upper = (own.lower, own.upper) if isinstance(own, Parameter) else (Fraction(0), None)
            if lower is None:
                return np.log(draws) if upper is None else float(upper) - draws
            return float(lower) + (draws if upper is None else float(upper - lower) * draws / (1 + draws))
        if formula.is_number and formula.is_extended_real:
            return np.full(_POINTS, float(formula))
        if formula.func not in _OPERATIONS:
            return np.full(_POINTS, np.nan)
        return np.asarray(reduce(_OPERATIONS[formula.func], map(self.values, formula.args)))

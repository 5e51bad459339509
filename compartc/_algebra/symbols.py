"""Conversion of expression trees to SymPy. No user's text is ever parsed: objects are built node by node."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from compartc._algebra.printing import RELATIONS, TIME, Symbolic, from_sympy, plain
from compartc._base import limits
from compartc._model import expression as ex
from compartc._model.evaluate import function_value
from compartc._model.expression import Expr
from compartc._model.functions import built_in
from compartc._model.series import series_value
from compartc._model.system import Compartment, Formula, Parameter, System

__all__ = ["Symbolic", "Symbols", "from_sympy", "is_undefined", "plain", "rational", "substituted"]

_SMALL_POWER = 64


def rational(value: float | Fraction) -> Symbolic:
    """Return the exact number that a float's shortest decimal form shows."""
    return sympy.Rational(*ex.exact(value).as_integer_ratio())


class Symbols:
    """The symbols of a system of scalars, as `expand` gives it, with the signs that their ranges imply."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.time = sympy.Symbol(TIME, real=True)
        self._symbols: dict[str, Symbolic] = {}
        self._opaque: dict[Expr, Symbolic] = {}
        self._default = Translation(self)

    def __getitem__(self, name: str) -> Symbolic:
        if name not in self._symbols:
            match self.system.family.get(name):
                case Parameter(lower=lower) if lower is not None and lower > 0:
                    known = "positive"
                case Parameter(lower=0) | Compartment(signed=False):
                    known = "nonnegative"
                case _:
                    known = "real"
            self._symbols[name] = sympy.Symbol(name, **{known: True})
        return self._symbols[name]

    def formula(self, node: Expr) -> Symbolic:
        """Convert `node`, with `let`s substituted. Parameters and compartments stay symbols."""
        return self._default.formula(node)

    def at(self, values: Mapping[str, Symbolic] | None = None, keep: Collection[str] = ()) -> Translation:
        """Return a translation in which names (and `t`) take `values`, and the `let`s in `keep` stay symbols.

        Unlike substitution afterwards, it follows the language's rule that 0/0 is 0.
        """
        return Translation(self, {**{name: self[name] for name in keep}, **(values or {})})

    def initial_values(self, values: Mapping[str, Symbolic] | None = None) -> dict[str, Symbolic]:
        """Return the formula of each initial value at the model's start time, translated as `at` does."""
        formula = self.at({**(values or {}), TIME: rational(self.system.start_time)}).formula
        return {given.target.name: formula(given.value) for given in self.system.initial}

    def opaque(self, node: ex.Series | ex.FlowCount) -> Symbolic:
        """Return an undefined SymPy function of time for `node`. `from_sympy` finds the node in it again."""
        if node not in self._opaque:
            detail = node.origin.title if isinstance(node, ex.Series) else node.flows[0].name
            name = re.sub(r"\W", "_", f"{node.kind}_{detail}", flags=re.ASCII)
            name += "_" * sum(known.__name__.rstrip("_") == name.rstrip("_") for known in self._opaque.values())
            numeric = {"_imp_": _Lookup(node)} if isinstance(node, ex.Series) else {}
            self._opaque[node] = sympy.Function(name, real=True, node=node, **numeric)
        return self._opaque[node]


class Translation:
    """Formulas with some names given values. Each `let` is translated once."""

    def __init__(self, symbols: Symbols, values: Mapping[str, Symbolic] | None = None) -> None:
        self._symbols = symbols
        self._values = {TIME: symbols.time, **(values or {})}

    def formula(self, node: Expr) -> Symbolic:
        match node:
            case ex.Number(value):
                return rational(value)
            case ex.Pi():
                return sympy.pi
            case ex.Time():
                return self._values[TIME]
            case ex.Ref(name):
                return self._named(name)
            case ex.Label(index, position):
                return sympy.Integer(self._symbols.system.index[index].first + position)
            case ex.Negate(operand):
                return -self.formula(operand)
            case ex.Add(terms):
                return sympy.Add(*map(self.formula, terms))
            case ex.Product(factors, divisors):
                above, below = sympy.Mul(*map(self.formula, factors)), list(map(self.formula, divisors))
                if above == 0:
                    return sympy.nan if sympy.nan in below else above
                return sympy.Mul(above, *(_power(divisor, sympy.S.NegativeOne) for divisor in below))
            case ex.Power(base, exponent):
                return _power(self.formula(base), self.formula(exponent))
            case ex.Call(function, arguments):
                return self._call(function, arguments)
            case ex.If(condition, then, otherwise):
                return self._choice(self.condition(condition), then, otherwise)
            case ex.Compare() | ex.Logic() | ex.Not():
                return self._choice(self.condition(node), ex.ONE, ex.ZERO)
            case ex.Series(lag=lag):
                time = self._values[TIME] - self.formula(lag)
                if time.is_number:
                    return rational(float(_Lookup(node)(float(time))))
                return self._symbols.opaque(replace(node, lag=ex.ZERO))(time)
            case ex.FlowCount():
                return self._symbols.opaque(node)(self._values[TIME])
        raise TypeError(f"{type(node).__name__} must be expanded before algebra")

    def condition(self, node: Expr) -> Symbolic:
        """Translate a condition to one of SymPy's Booleans, or to NaN if it compares a value that is not defined."""
        match node:
            case ex.Compare(operator, left, right):
                sides = self.formula(left), self.formula(right)
                return sympy.nan if sympy.nan in sides else RELATIONS[operator](*sides)
            case ex.Logic(connective, operands):
                parts = list(map(self.condition, operands))
                join, deciding = (sympy.And, sympy.false) if connective == "and" else (sympy.Or, sympy.true)
                return deciding if deciding in parts else sympy.nan if sympy.nan in parts else join(*parts)
            case ex.Not(operand):
                return part if (part := self.condition(operand)) is sympy.nan else sympy.Not(part)
        return self.condition(ex.Compare("!=", node, ex.ZERO))

    def _choice(self, condition: Symbolic, then: Expr, otherwise: Expr) -> Symbolic:
        if condition is sympy.nan:
            return condition
        if condition in (sympy.true, sympy.false):
            return self.formula(then if condition else otherwise)
        return sympy.Piecewise((self.formula(then), condition), (self.formula(otherwise), True))

    def _call(self, name: str, arguments: tuple[Expr, ...]) -> Symbolic:
        function, values = built_in(name), list(map(self.formula, arguments))
        if sympy.nan in values:
            return sympy.nan
        if all(value.is_number and value.is_extended_real for value in values):
            floats = [np.array(float(value)) for value in values]
            with np.errstate(all="ignore"):
                number = float(function_value(name, floats))
            # SymPy would give a complex number outside the domain, and an infinity without a sign at a pole.
            if not math.isfinite(number) and (math.isnan(number) or all(abs(x) <= 1 for x in floats)):
                return sympy.S(number)
            if function.exact and math.isfinite(number) and all(value.is_Rational for value in values):
                fraction = function.exact(*(Fraction(value.p, value.q) for value in values))
                if fraction is not None:
                    return rational(fraction)
        return getattr(sympy, function.sympy)(*values) if function.sympy else self.formula(function.expand(arguments))

    def _named(self, name: str) -> Symbolic:
        if name not in self._values:
            family = self._symbols.system.family.get(name)
            self._values[name] = self.formula(family.value) if isinstance(family, Formula) else self._symbols[name]
        return self._values[name]


def is_undefined(formula: Symbolic) -> bool:
    """Whether a formula holds a part that is infinite or not a number, as a division by 0 leaves."""
    return bool(formula.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo))


def substituted(formula: Symbolic, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """Substitute numbers as `xreplace` does, but compute a huge power, such as a^a^a, in floating point."""
    known = dict(values)
    for part in sympy.postorder_traversal(formula):
        if part.is_Pow and part not in known and not (part.exp.is_Rational and abs(part.exp.p) <= _SMALL_POWER):
            known[part] = _power(part.base.xreplace(known), part.exp.xreplace(known))
    return formula.xreplace(known)


def rebuild(formula: Symbolic, parts: Iterable[Symbolic]) -> Symbolic:
    """Return `formula` with other arguments. SymPy's slow comparison of the arguments of `max` and `min` is skipped."""
    if isinstance(formula, sympy.Max | sympy.Min):
        return formula.func(*parts, evaluate=False)
    return formula.func(*parts)


def replaced(formula: Symbolic, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """Substitute as `xreplace` does, but without evaluating `max`, `min` or a relation."""
    if formula in values:
        return values[formula]
    if not formula.has(sympy.Max, sympy.Min) and isinstance(formula, sympy.Expr):
        return formula.xreplace(values)
    parts = [replaced(part, values) for part in formula.args]
    if parts == list(formula.args):
        return formula
    return formula.func(*parts, evaluate=False) if formula.is_Relational else rebuild(formula, parts)


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    """Raise to a power in the real numbers, and without writing out every digit of a huge exact result."""
    if base == 1:
        return base
    if base.is_number and exponent.is_number:
        if (base.is_infinite or exponent.is_infinite) and base.is_extended_real and exponent.is_extended_real:
            return sympy.S(float(np.power(float(base), float(exponent))))
        if base.is_negative and exponent.is_finite and exponent % 1 != 0:
            return sympy.nan
        if base.is_zero and exponent.is_negative:
            return sympy.oo
    if exponent.is_Float and abs(exponent) > sys.float_info.max:
        return base ** (sympy.sign(exponent) * sympy.oo)
    coefficient = base.as_coeff_Mul()[0]
    if exponent.is_Rational and coefficient.is_Rational:
        bits = max(abs(coefficient.p), coefficient.q).bit_length() - 1
        if bits * abs(exponent) > 4 * limits.NUMBER_DIGITS:
            return base ** sympy.Float(exponent)
    return base**exponent


@dataclass(frozen=True)
class _Lookup:
    """The numbers behind a data series, for `evalf` and `lambdify`."""

    series: ex.Series

    def __call__(self, time: Any) -> Any:
        return series_value(self.series, np.asarray(time, dtype=float))[()]

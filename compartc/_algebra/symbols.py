"""From the model's tree to SymPy. No user's text is ever parsed: objects are built node by node."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from compartc._algebra.printing import FUNCTIONS, RELATIONS, TIME, Symbolic, from_sympy, plain
from compartc._base import limits
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.system import Compartment, Formula, Parameter, System

__all__ = ["Symbolic", "Symbols", "from_sympy", "plain", "rational", "substituted"]

_SMALL_POWER = 64


def rational(value: float | Fraction) -> Symbolic:
    """The exact number that a float's shortest decimal form shows."""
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
        """`node` with `let`s substituted. Parameters and compartments stay symbols."""
        return self._default.formula(node)

    def at(self, values: Mapping[str, Symbolic] | None = None, keep: Collection[str] = ()) -> Translation:
        """A translation in which names (and `t`) take `values`, and the `let`s in `keep` stay symbols.

        Unlike substitution afterwards, it follows the language's rule that 0/0 is 0.
        """
        return Translation(self, {**{name: self[name] for name in keep}, **(values or {})})

    def opaque(self, node: ex.Series | ex.Flowed) -> Symbolic:
        """A function of time that algebra cannot look into. `from_sympy` finds the node in it again."""
        if node not in self._opaque:
            detail = str(node.origin[2]) if isinstance(node, ex.Series) else node.flows[0].name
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
            case ex.Rounded(operand):
                return self.formula(operand)
            case ex.Add(terms):
                return sympy.Add(*map(self.formula, terms))
            case ex.Product(factors, divisors):
                above = sympy.Mul(*map(self.formula, factors))
                return above if above == 0 else sympy.Mul(above, *(1 / self.formula(d) for d in divisors))
            case ex.Power(base, exponent):
                return _power(self.formula(base), self.formula(exponent))
            case ex.Call("log10", (argument,)):
                return sympy.log(self.formula(argument), 10)
            case ex.Call(function, arguments):
                return FUNCTIONS[function](*map(self.formula, arguments))
            case ex.If(condition, then, otherwise):
                return self._choice(self.condition(condition), then, otherwise)
            case ex.Compare() | ex.Logic() | ex.Not():
                return self._choice(self.condition(node), ex.ONE, ex.ZERO)
            case ex.Series() if (time := self._values[TIME]).is_number:
                return rational(float(_Lookup(node)(float(time))))
            case ex.Series() | ex.Flowed():
                return self._symbols.opaque(node)(self._values[TIME])
        raise TypeError(f"{type(node).__name__} must be expanded before algebra")

    def condition(self, node: Expr) -> Symbolic:
        match node:
            case ex.Compare(operator, left, right):
                return RELATIONS[operator](self.formula(left), self.formula(right))
            case ex.Logic(connective, operands):
                return (sympy.And if connective == "and" else sympy.Or)(*map(self.condition, operands))
            case ex.Not(operand):
                return sympy.Not(self.condition(operand))
        return sympy.Ne(self.formula(node), 0)

    def _choice(self, condition: Symbolic, then: Expr, otherwise: Expr) -> Symbolic:
        if condition in (sympy.true, sympy.false):
            return self.formula(then if condition else otherwise)
        return sympy.Piecewise((self.formula(then), condition), (self.formula(otherwise), True))

    def _named(self, name: str) -> Symbolic:
        if name not in self._values:
            family = self._symbols.system.family.get(name)
            self._values[name] = self.formula(family.value) if isinstance(family, Formula) else self._symbols[name]
        return self._values[name]


def substituted(formula: Symbolic, values: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """`xreplace` for numbers. One huge power, such as a^a^a, would outlast any time budget."""
    known = dict(values)
    for part in sympy.postorder_traversal(formula):
        if part.is_Pow and part not in known and not (part.exp.is_Rational and abs(part.exp.p) <= _SMALL_POWER):
            known[part] = _power(part.base.xreplace(known), part.exp.xreplace(known))
    return formula.xreplace(known)


def _power(base: Symbolic, exponent: Symbolic) -> Symbolic:
    """SymPy would write out every digit of a huge exact power."""
    if exponent.is_Float and abs(exponent) > sys.float_info.max:
        return base if base == 1 else base ** (sympy.sign(exponent) * sympy.oo)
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
        times, values = self.series.times, self.series.values
        time = np.asarray(time, dtype=float)
        if self.series.kind == "step":
            found = np.asarray(values)[np.searchsorted(times, time, side="right") - 1]
        else:
            found = np.interp(time, times, values)
        return np.where((times[0] <= time) & (time <= times[-1]), found, np.nan)[()]

"""The numeric values that guide algebra in choosing a root, a branch of a `max`, or the sign of a difference.

A formula is derived for generic values. Where the given ones are special, as when a rate of imports is 0 or births
equal deaths, the derivation raises an exception and starts again with that relation assumed.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy

from compartc._algebra.factoring import Field, coefficients, places
from compartc._algebra.forms import Forms
from compartc._algebra.symbols import Symbolic, Symbols, rational, substituted
from compartc._model.system import Parameter
from compartc._model.walk import names

_BRANCHING = (sympy.Piecewise, sympy.Min, sympy.Max, sympy.Abs)
_HIGH_POWER = 24


class NoClosedForm(Exception):
    """Raised when the formula cannot be found, though the number can."""


@dataclass
class RequiresSpecialValue(Exception):
    """Raised when the derivation holds only if the parameter `name` has this `value`."""

    name: str
    value: Symbolic


def _is_high_power(factor: Symbolic) -> bool:
    """Return whether `factor` may overflow or underflow though its product does not, as with hundreds of stages."""
    return bool(factor.is_Pow and factor.exp.is_Integer and abs(factor.exp) > _HIGH_POWER)


class Reference:
    """The point at which formulas are evaluated, and the conditions that choices made there impose on them."""

    def __init__(self, symbols: Symbols, values: Mapping[str, float]) -> None:
        self.symbols = symbols
        self.values = dict(values)
        self.forms = Forms(symbols, self.value)
        # What the formulas so far take for granted, as SymPy relations.
        self.conditions: list[Symbolic] = []
        self._known: dict[Symbolic, tuple[float, float]] = {}

    def value(self, formula: Symbolic) -> float:
        """Return the value of `formula`, or NaN if that is not a real number."""
        return self._evaluated(formula)[0]

    def vanishes(self, formula: Symbolic) -> bool:
        """Return whether `formula` is 0 here, to within rounding."""
        value, size = self._evaluated(formula)
        return abs(value) <= 1e-12 * size

    def agrees(self, formula: Symbolic, number: float, tolerance: float = 1e-8) -> bool:
        """Return whether `formula` gives `number`, to within `tolerance` and the rounding of its terms."""
        value, size = self._evaluated(formula)
        return abs(value - number) <= tolerance * abs(number) + 1e-14 * min(size, 1e6 * max(abs(number), 1))

    def _evaluated(self, formula: Symbolic) -> tuple[float, float]:
        """Return the value of `formula`, and what its size would be if no terms cancelled."""
        if formula not in self._known:
            self._known[formula] = self._computed(formula)
        return self._known[formula]

    def _computed(self, formula: Symbolic) -> tuple[float, float]:
        if formula.is_Add or (formula.is_Mul and not any(map(_is_high_power, formula.args))):
            values, sizes = zip(*map(self._evaluated, formula.args), strict=True)
            return (sum(values), sum(sizes)) if formula.is_Add else (math.prod(values), math.prod(sizes))
        try:
            if formula.is_Symbol:
                value = self.values.get(formula.name, math.nan)
            elif formula.is_Pow:
                value = math.pow(self.value(formula.base), self.value(formula.exp))
                if formula.exp.is_positive:
                    return value, math.pow(self._evaluated(formula.base)[1], self.value(formula.exp))
            else:
                value = float(self._numeric(formula))
        except (TypeError, ValueError, OverflowError):
            value = math.nan
        return value, abs(value)

    def _numeric(self, formula: Symbolic) -> Symbolic:
        values = {s: sympy.Float(self.values.get(s.name, math.nan)) for s in formula.free_symbols}
        return substituted(formula, values)

    def require_zero(self, formula: Symbolic) -> None:
        """Return if `formula` is 0 for all values. Otherwise ask for a special value that makes it 0."""
        field = Field((), [formula])
        ratio = field.of(formula)
        if not ratio.scale:
            return
        choices = []
        for factor, power in ratio.powers.items():
            if power > 0 and self.vanishes(factor.as_expr()):
                for place in places(factor):
                    family = self.symbols.system.family.get(getattr(field.symbols[place], "name", ""))
                    if isinstance(family, Parameter) and max(parts := coefficients(factor, place)) == 1:
                        rest = parts[0].as_expr() if 0 in parts else sympy.S.Zero
                        follows = bool(family.value and names(family.value))
                        rank = not follows, not parts[1].is_ground, family.name
                        if not self.vanishes(parts[1].as_expr()):
                            choices.append((rank, RequiresSpecialValue(family.name, -rest / parts[1].as_expr())))
        if choices:
            raise min(choices, key=lambda choice: choice[0])[1]
        self.fix(formula)

    def fix(self, formula: Symbolic) -> None:
        """Ask for one of the parameters in `formula` to be replaced by its number, preferring one that is 0."""
        for symbol in sorted(formula.free_symbols, key=lambda symbol: (self.value(symbol) != 0, symbol.name)):
            if isinstance(self.symbols.system.family.get(symbol.name), Parameter):
                raise RequiresSpecialValue(symbol.name, rational(self.values[symbol.name]))
        raise NoClosedForm

    def fix_exponents(self, formula: Symbolic, variable: Symbolic | None = None) -> None:
        """Ask for the p of I^p to be replaced by its number, since at I = 0 the power's derivative jumps with p."""
        for power in formula.atoms(sympy.Pow):
            if power.exp.free_symbols and power.base.xreplace({variable: 0}) == 0:
                self.fix(power.exp)

    def active(self, formula: Symbolic, variables: Collection[Symbolic], taken: list[Symbolic]) -> Symbolic:
        """Return `formula` with the branch that applies here wherever it reads `variables`. `taken` gains the
        conditions.
        """
        if formula.is_Atom or not formula.has(*_BRANCHING) or formula.free_symbols.isdisjoint(variables):
            return formula
        if isinstance(formula, sympy.Piecewise):
            for branch, condition in formula.args:
                holds = bool(self._numeric(condition))
                if condition.free_symbols:
                    taken.append(condition if holds else sympy.Not(condition))
                if holds:
                    return self.active(branch, variables, taken)
        parts = [self.active(part, variables, taken) for part in formula.args]
        if not isinstance(formula, _BRANCHING):
            return formula.func(*parts)
        parts += [-parts[0]] if isinstance(formula, sympy.Abs) else []
        direction = -1 if isinstance(formula, sympy.Min) else 1
        chosen = max(parts, key=lambda part: direction * self.value(part))
        taken += [sympy.Ge(direction * (chosen - part), 0, evaluate=False) for part in parts if part is not chosen]
        return chosen

    def assume(self, condition: Symbolic) -> None:
        """Record a condition in its shortest form, unless the declared ranges imply it."""
        if isinstance(condition, sympy.Ge | sympy.Gt | sympy.Le | sympy.Lt):
            factors = self.forms.factors(condition.gts - condition.lts)
            unsigned = [base for base, power in factors.powers.items() if power % 2 and not self.forms.sign(base)]
            parts = [self._inequality(base if self.value(base) >= 0 else -base) for base in unsigned]
        else:
            parts = [condition] if condition.free_symbols else []
        self.conditions += [part for part in parts if part not in self.conditions]

    def _inequality(self, positive: Symbolic) -> Symbolic:
        """Return `positive >= 0` with the subtracted terms moved to the other side."""
        terms = sympy.Add.make_args(positive)
        smaller = -sympy.Add(*(term for term in terms if term.could_extract_minus_sign()))
        larger = (
            positive + smaller if smaller == 0 else sympy.Add(*(t for t in terms if not t.could_extract_minus_sign()))
        )
        return (
            sympy.Le(smaller, larger, evaluate=False) if larger.is_number else sympy.Ge(larger, smaller, evaluate=False)
        )

"""Conversion from SymPy back to the model's expression tree, in the order and form that a paper would print."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from typing import Any, TypeAlias

import sympy

from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.functions import FUNCTIONS
from compartc._model.system import System
from compartc._model.templates import UNDEFINED

# A SymPy expression. SymPy ships no types.
Symbolic: TypeAlias = Any

TIME = "t"
RELATIONS = {"<": sympy.Lt, "<=": sympy.Le, ">": sympy.Gt, ">=": sympy.Ge, "==": sympy.Eq, "!=": sympy.Ne}


def plain(formula: Symbolic) -> Symbolic:
    """Remove the assumptions from the symbols of a formula or matrix, so that a user's `subs({"beta": 0.3})` works."""
    bare = formula.xreplace({symbol: sympy.Symbol(symbol.name) for symbol in formula.free_symbols})
    return bare.replace(lambda part: part.is_Mul, _join_radicals)


def _join_radicals(product: Symbolic) -> Symbolic:
    """SymPy gives each non-negative factor a root sign of its own. This joins them again.

    A model's formulas are real, so every radicand is non-negative and the product is unchanged.
    """
    outside, radicands = [], defaultdict(list)
    for factor in product.args:
        base, exponent = factor.as_base_exp()
        if exponent.is_Rational and exponent.q > 1:
            radicands[exponent.q].append(base**exponent.p)
        else:
            outside.append(factor)
    if all(len(parts) == 1 for parts in radicands.values()):
        return product
    roots = [sympy.Pow(sympy.Mul(*parts), sympy.Rational(1, degree)) for degree, parts in radicands.items()]
    return sympy.Mul(*outside, *roots)


def from_sympy(formula: Symbolic, system: System | None = None) -> Expr:
    """Convert `formula` to a tree. With a `system`, parameters come before compartments, in the spec's order.

    Raises ValueError for what the language cannot say, such as a complex number.
    """
    declared = (*system.parameters, *system.compartments, *system.lets) if system else ()
    ranks = {family.name: rank for rank, family in enumerate(declared)}
    # The names that a short form introduces are constants, so they follow the parameters.
    return _Printer(ranks, len(system.parameters) - 0.5 if system else math.inf).tree(sympy.S(formula))


class _Printer:
    def __init__(self, ranks: dict[str, int], other_rank: float) -> None:
        self._ranks, self._other_rank = ranks, other_rank
        # A formula that was written out from a short form repeats its parts many times.
        self.tree = functools.cache(self._tree)

    def _tree(self, formula: Symbolic) -> Expr:
        if formula.is_Symbol:
            return ex.Time() if formula.name == TIME else ex.Ref(formula.name)
        if formula.is_Rational or formula.is_Float:
            return _number(formula)
        if formula.is_Add:
            return self._sum(formula)
        if formula.is_Mul or formula.is_Pow:
            return self._product(formula)
        if formula in _CONSTANTS:
            return _CONSTANTS[formula]
        if formula.is_Relational:
            return ex.Compare(formula.rel_op, self.tree(formula.lhs), self.tree(formula.rhs))
        return self._application(formula)

    def _application(self, formula: Symbolic) -> Expr:
        function, arguments = formula.func, formula.args
        if isinstance(node := getattr(function, "node", None), ex.Series | ex.FlowCount):
            lag = sympy.expand(
                next((s for s in formula.free_symbols if s.name == "t"), sympy.Symbol("t")) - arguments[0]
            )
            return replace(node, lag=self.tree(lag)) if isinstance(node, ex.Series) and lag != 0 else node
        if function is sympy.Piecewise:
            chosen = self.tree(arguments[-1].expr)
            for value, condition in reversed(arguments[:-1]):
                chosen = ex.If(self.tree(condition), self.tree(value), chosen)
            return chosen
        if function in (sympy.Heaviside, sympy.sign, sympy.ITE):
            return self.tree(formula.to_nnf() if function is sympy.ITE else formula.rewrite(sympy.Piecewise))
        if function in (sympy.And, sympy.Or, sympy.Min, sympy.Max):
            arguments = sorted(arguments, key=self._order)
        parts = tuple(map(self.tree, arguments))
        if function in (sympy.And, sympy.Or):
            return ex.Logic("and" if function is sympy.And else "or", parts)
        if function is sympy.Not:
            return ex.Not(*parts)
        for name, record in FUNCTIONS.items():
            if record.sympy == function.__name__:
                return ex.Call(name, parts)
        raise ValueError(f"the language has no form for {function.__name__}")

    def _sum(self, formula: Symbolic) -> Expr:
        def place(term: Symbolic) -> tuple[Any, ...]:
            # 1 - p and 1 + x, but x + 2 and x - 1.
            rooted = any(f.is_Pow and f.exp == sympy.S.Half for f in sympy.Mul.make_args(term))
            return _is_negative(term), rooted, term.is_number and term != 1, self._order(term)

        sizes = [abs(term.as_coeff_Mul()[0]) for term in formula.args]
        if all(size.is_Rational for size in sizes) and sum(size.q == 2 for size in sizes) > 1:
            # SymPy spreads the half of a quadratic's root over its terms.
            return ex.Product((self.tree(2 * formula),), (ex.number(2),))
        terms = sorted(formula.args, key=place)
        return ex.Add(tuple(ex.Negate(self.tree(-t)) if _is_negative(t) else self.tree(t) for t in terms))

    def _product(self, formula: Symbolic) -> Expr:
        coefficient, factors = formula.as_coeff_mul(rational=False)
        powers = [factor.as_base_exp() if factor.is_Pow else (factor, sympy.S.One) for factor in factors]
        powers.sort(key=lambda power: (not power[0].is_number, not power[0].is_Atom, self._order(power[0])))
        if coefficient < 0 and _absorb_minus_sign(powers):
            coefficient = -coefficient
        size = _group_equal_powers(abs(coefficient), powers)
        top, bottom = (size, 1) if _is_decimal(size) else (size.p, size.q)
        above = [] if top == 1 else [_number(sympy.S(top))]
        below = [] if bottom == 1 else [ex.number(bottom)]
        roots = [(base, exponent) for base, exponent in powers if exponent.is_Rational and exponent.q == 2]
        for base, exponent in powers:
            if len(roots) < 2 or (base, exponent) not in roots:
                side, exponent = (below, -exponent) if _is_negative(exponent) else (above, exponent)
                side.append(self._power(base, exponent))
        if len(roots) > 1:
            above.append(self._power(sympy.Mul(*(base**exponent.p for base, exponent in roots)), sympy.S.Half))
        whole = ex.Product(tuple(above or [ex.ONE]), tuple(below)) if below or len(above) > 1 else above[0]
        return ex.Negate(whole) if coefficient < 0 else whole

    def _power(self, base: Symbolic, exponent: Symbolic) -> Expr:
        if exponent == 1:
            return self.tree(base)
        if exponent == sympy.S.Half:
            return ex.Call("sqrt", (self.tree(base),))
        if exponent.is_Rational and exponent.q > 1:
            return ex.Power(self.tree(base), ex.Product((ex.number(exponent.p),), (ex.number(exponent.q),)))
        return ex.Power(self.tree(base), self.tree(exponent))

    def _rank(self, name: str) -> float:
        return self._ranks.get(name, math.inf if name == TIME or "[" in name else self._other_rank)

    def _order(self, formula: Symbolic) -> tuple[Any, ...]:
        names = sorted((self._rank(symbol.name), symbol.name) for symbol in formula.free_symbols)
        return names, sympy.default_sort_key(formula)


_CONSTANTS: dict[Symbolic, Expr] = {
    sympy.pi: ex.Pi(),
    sympy.E: ex.Call("exp", (ex.ONE,)),
    sympy.nan: UNDEFINED,
    sympy.true: ex.ONE,
    sympy.false: ex.ZERO,
}


def _is_negative(term: Symbolic) -> bool:
    return bool(term.as_coeff_Mul()[0].is_negative)


def _absorb_minus_sign(powers: list[tuple[Symbolic, Symbolic]]) -> bool:
    """Negate one difference among `powers`, so that -(p - 1) is written 1 - p. Return whether there was one."""
    differences = [
        place
        for place, (base, exponent) in enumerate(powers)
        if base.is_Add and exponent.is_odd and _may_be_negated(base, exponent)
    ]
    if differences:
        place = min(differences, key=lambda place: not powers[place][0].as_coeff_Add()[0].is_negative)
        powers[place] = (-powers[place][0], powers[place][1])
    return bool(differences)


def _may_be_negated(difference: Symbolic, exponent: Symbolic) -> bool:
    """Whether a difference may absorb a minus sign. Neither 1 - p nor a divisor that was made positive may."""
    constant = difference.as_coeff_Add()[0]
    return bool(constant < 0 or (constant == 0 and exponent > 0 and any(map(_is_negative, difference.args))))


def _group_equal_powers(size: Symbolic, powers: list[tuple[Symbolic, Symbolic]]) -> Symbolic:
    """Write 10000000000 g^10 / (10 g + m)^10 as (10 g / (10 g + m))^10. Returns the coefficient left."""
    degree = max((abs(exponent) for _, exponent in powers if exponent.is_Integer), default=0)
    if degree < 4 or not size.is_Integer or size == 1:
        return size
    root, exact = sympy.integer_nthroot(int(size), int(degree))
    if not exact:
        return size
    together = sympy.Mul(*(base ** (e / degree) for base, e in powers if abs(e) == degree), root)
    powers[:] = [*((base, e) for base, e in powers if abs(e) != degree), (together, degree)]
    return sympy.S.One


def _is_decimal(size: Symbolic) -> bool:
    """Whether a number reads better as 0.35 than as 7/20. Small fractions such as 1/2 stay."""
    return bool(size.is_Float or size.q == 1 or (size.q > 4 and 10**40 % size.q == 0))


def _number(value: Symbolic) -> Expr:
    if value.is_Float:
        return ex.number(float(value))
    if _is_decimal(abs(value)):
        return ex.number(Fraction(value.p, value.q))
    fraction = ex.Product((ex.number(abs(value.p)),), (ex.number(value.q),))
    return ex.Negate(fraction) if value < 0 else fraction

"""Formulas typed from a paper, and their comparison with derived ones."""

import re

import sympy

from compartc._algebra.forms import is_zero


def formula(text, **named):
    """Our own test data, in which every name is a plain symbol unless `named` says otherwise."""
    symbols = {name: sympy.Symbol(name) for name in re.findall(r"[A-Za-z_]\w*", text) if name != "sqrt"}
    return sympy.parse_expr(text.replace("^", "**"), symbols | named)


def same(derived, printed):
    difference = derived - (formula(printed) if isinstance(printed, str) else printed)
    # SymPy's own test takes minutes on the longest of these, so it is asked only at a point.
    point = {s: sympy.Rational(2 * k + 3, 41) for k, s in enumerate(sorted(difference.free_symbols, key=str))}
    return is_zero(difference) and difference.xreplace(point) == 0


def margin(condition):
    """What an inequality says is positive."""
    return condition.gts - condition.lts

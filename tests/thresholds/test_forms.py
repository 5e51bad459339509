"""Formulas on their way to SymPy and back."""

import random

import pytest
import sympy
from thresholds.formulas import parsed

import compartc
from compartc._algebra.forms import Forms
from compartc._algebra.symbols import Symbols, from_sympy, plain
from compartc._front.loading import formula
from compartc._model.evaluate import Evaluator
from compartc._model.notation import text
from compartc._model.values import parameter_values

SYSTEM = compartc.loads("""
compartments S
param b = 0.7
param a = 1.3
param p = 0.2 in [0, 1]
param n = 2 in [1, inf]
param k = -0.4 in [-inf, inf]
flow S -> @ b * a * p * n * k * S
""")._system
SYMBOLS = Symbols(SYSTEM)


def symbolic(source):
    return SYMBOLS.formula(formula(SYSTEM, source))


@pytest.mark.parametrize(
    ("source", "printed"),
    [
        ("S * a * b", "b * a * S"),
        ("-a * (p - 1) / b", "a * (1 - p) / b"),
        ("-p / (1 - p)", "-p / (1 - p)"),
        ("sqrt(a * b / n)", "sqrt(b * a / n)"),
        ("0.35 * a + 1", "1 + 0.35 * a"),
        ("(3 * a / (3 * a + b))^5", "(3 * a / (b + 3 * a))^5"),
        ("0 / (a - a)", "0"),
    ],
)
def test_order_and_form(source, printed):
    assert text(from_sympy(symbolic(source), SYSTEM)) == printed


@pytest.mark.parametrize(
    ("source", "expected"),
    [("1 - p", 1), ("p - 1", -1), ("n - p", 1), ("a * (1 - p) + b * (n - 1)", 1), ("a - b", None), ("k", None)],
)
def test_signs_follow_ranges(source, expected):
    assert Forms(SYMBOLS).sign(symbolic(source)) == expected


def test_public_symbols_are_plain():
    assert plain(symbolic("sqrt(a * b)")) == parsed("sqrt(a * b)")


def drawn(draw, depth):
    if not depth:
        return draw.choice(["a", "b", "p", "n", "k", "2", "0.3"])
    forms = ["({} + {})", "({} - {})", "{} * {}"] * 3 + ["{} / (3 + ({})^2)"] * 2
    forms += ["max({}, {})", "(if {} < 0.51 then {} else 1)", "sqrt(a * b) * {}", "exp(-abs({}))", "({})^2"]
    return draw.choice(forms).format(drawn(draw, depth - 1), drawn(draw, depth - 1))


@pytest.mark.parametrize("seed", range(25))
def test_tidying_and_printing_keep_the_value(seed):
    source = drawn(random.Random(seed), 3)
    evaluator = Evaluator(SYSTEM, parameter_values(SYSTEM))
    again = text(from_sympy(plain(Forms(SYMBOLS).tidy(symbolic(source))), SYSTEM))
    expected = evaluator.number(formula(SYSTEM, source))
    assert evaluator.number(formula(SYSTEM, again)) == pytest.approx(expected, abs=1e-12)


def test_what_the_language_cannot_say_is_refused():
    with pytest.raises(ValueError, match="no form"):
        from_sympy(sympy.I * SYMBOLS["a"])

"""Derivatives as formulas, against SymPy's and against finite differences."""

import os
import random

import numpy as np
import pytest
import sympy

import compartc
from compartc._algebra.symbols import Symbols
from compartc._model import expression as ex
from compartc._model.differentiate import derivative, partials
from compartc._model.evaluate import Evaluator
from compartc._model.functions import FUNCTIONS
from compartc._model.notation import text
from compartc._model.system import System
from compartc._model.walk import nodes

NO_MODEL = System("m", (), ())
X, Y = ex.Ref("x"), ex.Ref("y")
SMOOTH = [name for name, function in FUNCTIONS.items() if function.is_smooth]


def by(variable):
    return lambda leaf: ex.ONE if leaf == variable else ex.ZERO


def formula(rng, depth):
    if not depth:
        return rng.choice([X, X, Y, ex.number(rng.randint(1, 6) / 2)])

    def part():
        return formula(rng, rng.randrange(depth))

    name = rng.choice(sorted(FUNCTIONS))
    count = FUNCTIONS[name].arity + FUNCTIONS[name].variadic * rng.randrange(3)
    makers = [
        lambda: ex.Add((part(), ex.Negate(part()))),
        lambda: ex.Product((part(), part()), (part(), part())[: rng.randrange(3)]),
        lambda: ex.Power(part(), part()),
        lambda: ex.If(ex.Compare("<", ex.Add((X, ex.number(0.123))), part()), part(), part()),
        *[lambda: ex.Call(name, tuple(part() for _ in range(count)))] * 2,
    ]
    return rng.choice(makers)()


@pytest.mark.parametrize("name", SMOOTH)
def test_a_function_has_sympys_derivative(name):
    symbols, node = Symbols(NO_MODEL), ex.Call(name, (X,))
    at = 1.7 if name == "acosh" else 0.3
    wanted = float(sympy.diff(symbols.formula(node), symbols["x"]).subs(symbols["x"], at))
    assert Evaluator(NO_MODEL, {"x": np.array(at)}).number(derivative(node, by(X))) == pytest.approx(wanted, rel=1e-13)


def test_both_forms_agree_with_differences_on_random_formulas():
    rng, examples, compared = random.Random(2), int(os.environ.get("COMPARTC_FUZZ", 300)), 0
    for _ in range(examples):
        node, x, y = formula(rng, 3), rng.uniform(0.1, 2), np.array(rng.uniform(0.1, 2))
        near = Evaluator(NO_MODEL, {"x": x + 1e-6 * np.arange(-2, 3), "y": y}).at(node).ravel() * np.ones(5)
        if not (np.abs(near) < 1e4).all():
            continue
        wide, narrow = (near[4] - near[0]) / 4e-6, (near[3] - near[1]) / 2e-6
        evaluator = Evaluator(NO_MODEL, {"x": np.array(x), "y": y})
        forward = evaluator.number(derivative(node, by(X)))
        summed = sum(evaluator.number(value) for _, value in partials(node, X.__eq__))
        # A formula such as acos(x / x) sits on the edge of a domain, where the chain rule meets 0 * inf.
        if abs(wide - narrow) < 1e-6 * (1 + abs(narrow)) and np.isfinite([forward, summed]).all():
            compared += 1
            assert [forward, summed] == pytest.approx([narrow, narrow], rel=1e-5, abs=1e-5), (text(node), x, y)
    assert compared > 0.7 * examples


def test_a_sum_stays_a_loop():
    def force(groups):
        system = compartc.loads(f"""index g = 1..{groups}
            compartments I[g]
            flow f[a in g]: -> I[a] @ sum(I[b]^2 for b in g if b != a) / sum(I)""")._system
        return system, derivative(system.flows[0].rate, lambda ref: ref)

    (system, small), (_, large) = force(3), force(3000)
    assert len(list(nodes(small))) == len(list(nodes(large)))
    # The rate is homogeneous of degree 1, so by Euler's theorem it equals its derivative along the state.
    found = Evaluator(system, {"I": np.array([1.0, 2.0, 4.0])}).over(small, system.flows[0].domain)
    assert found == pytest.approx([20 / 7, 17 / 7, 5 / 7])


def test_interpolated_data_has_the_slope_of_its_segment():
    data = ex.Series("interpolate", (0.0, 1.0, 3.0), np.array([[0, 2], [2, -0.5], [1, -0.5]]), origin=None)
    slope = Evaluator(NO_MODEL, {}, np.array([0.5, 2.0, 3.0])).at(derivative(data, by(ex.Time())))
    assert slope.ravel().tolist() == [2.0, -0.5, -0.5]


def test_a_constant_has_the_derivative_zero_itself():
    assert derivative(ex.Product((ex.Call("exp", (Y,)), ex.Call("floor", (X,)))), by(X)) == ex.ZERO

import numpy as np
import pytest

import compartc
from compartc._dynamics.jacobian import Dynamics
from compartc._model.functions import FUNCTIONS

STRATIFIED = """
index age = young, adult, old
index patch = 1..2
compartments S[age, patch], E[age, patch], I[age, patch], W
param C[age, age] = [[2, 0, 1], [0.5, 3, 0], [0, 1, 1]]
param M[patch, patch] = [[0.9, 0.1], [0, 1]]
let N[a in age, p in patch] = S[a, p] + E[a, p] + I[a, p]
let force[a in age, p in patch] = sum(C[a, b] * M[p, q] * I[b, q] / N[b, q] for b in age, q in patch)
flow infection[a in age, p in patch]: S[a, p] -> E[a, p] @ (force[a, p] + W / (1 + W)) * S[a, p]
flow onset[a in age, p in patch]: E[a, p] -> I[a, p] after 4 in 2 stages
flow ageing[a in age, p in patch if a != old]: S[a, p] -> S[a + 1, p] @ 0.01 * sum(I) per capita
flow travel[a in age, p in patch, q in patch if p != q]: I[a, p] -> I[a, q] @ M[p, q] per capita
flow shedding: -> 2 W @ sum(I)^1.5 - W^sum(S[a, 1] for a in age)
"""


def dynamics(text):
    return Dynamics(compartc.loads(text)._system)


def differences(function, state, step=1e-6):
    steps = step * np.eye(len(state))
    return np.array([function(state + h) - function(state - h) for h in steps]).T / (2 * step)


def test_a_stratified_model_agrees_with_differences_in_every_form():
    model = dynamics(STRATIFIED)
    states = np.random.default_rng(1).uniform(0.5, 1.5, (2, model.system.state_size))
    expected = differences(model.rates, states[1])
    assert model.rate_jacobian(states[1]).toarray() == pytest.approx(expected, abs=1e-7)
    assert model.dense_rate_jacobian(states)[1] == pytest.approx(expected, abs=1e-7)
    assert model.rate_jacobian(states[1], [20, 3]).toarray() == pytest.approx(expected[:, [20, 3]], abs=1e-7)
    assert model.jacobian(states[0]).toarray() == pytest.approx(differences(model.rhs, states[0]), abs=1e-7)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_function_agrees_with_differences(function):
    arguments = {"acosh": "1 + A * B"}.get(function, "A * B" if FUNCTIONS[function].arity == 1 else "3 * A, B")
    model = dynamics(f"compartments A, B\nflow A -> B @ A * {function}({arguments})")
    state = np.array([0.6, 0.7])
    assert model.dense_rate_jacobian(state) == pytest.approx(differences(model.rates, state), abs=1e-7)


@pytest.mark.parametrize(
    ("rate", "slopes"),
    [
        ("max(0, I) * S", [0, 5]),
        ("if I > 0 then 2 * S * I / (S + I) else 0", [0, 2]),
        ("abs(-I)", [0, 1]),
        ("min(S, 3 * I)", [0, 3]),
        ("S * I / I", [0, 0]),
        ("(I > 0) * S * I", [0, 5]),
        ("I * sqrt(I)", [0, 0]),
        ("I^S", [0, 0]),
        ("max(S / 10, 2 * I, S * sqrt(I), -1)", [0.1, 0]),
        ("S * sqrt(I)", [0, np.inf]),
    ],
)
def test_slopes_at_an_empty_compartment_are_those_from_inside(rate, slopes):
    model = dynamics(f"compartments S, I\nflow S -> I @ {rate}")
    assert model.dense_rate_jacobian(np.array([5.0, 0.0])).tolist() == [slopes]

"""The gradient of a likelihood, against closed forms and finite differences."""

import os
import random

import numpy as np
import pytest
from fitting_models import IN_BED, decay, school, with_warnings

import compartc
from compartc._fitting.estimated import Estimated

SIR = """compartments S, I, R
param beta = 0.5, gamma = 0.2, I0 = 3, tau = 10.337, c = 0.4, level = 60
init S = 1000 - I0, I = I0
flow infection: S -> I @ {factor} * beta * S * I / 1000
flow recovery: I -> R @ gamma * I
observe y ~ negative_binomial(0.3 * incidence(infection) + 0.01 * I + 0.1, 5)
"""
FACTORS = [
    "(if t < tau then 1 else c)",
    "(if R > level then 2 * c else 1)",
    "step([0, tau, 2 * tau], [1, c, 1.2])",
    "interpolate([0, tau, 2 * tau], [1, c, 1.2])",
    "(if mod(t, tau) < 12.3 * c then 1 else c)",
    "(2 * c)^floor(t / tau)",
    "(1 + 0.3 * (t - tau) / abs(t - tau))",
    "min(1, c + R / level)",
]
PARTS = [
    "event a at tau: move c * S from S to R",
    "event b every tau / 3 from c: move 0.1 * S from S to R",
    "event d when I > level / 2: beta = beta * 2 * c",
    "event e when R > level: I = c * I + t",
    "event f at 1.3 * tau: move 10 * level from R to S",
    "event g when t == 0.7 * tau: S = 2 * c * S",
    "param v = 0.02, w = c * v\nflow waning: R -> S @ w * R\nevent h at 0.9 * tau: v = 0.1 * c",
    "compartments V\nevent i at tau / 2: move 100 from S to V\nflow V -> R @ if V > level then c * V / 4 else 0.1 * V",
    "compartments W\nflow I -> W @ 1e5 * c * I\nflow W -> I @ 1e6 * W",
    "compartments H\nflow R -> H after level / 10 in 3 stages\nflow H -> S @ c * H\nevent j at 2.1 * tau: R = c * R",
    "index age = 1..3\nparam u[age] = [0.3, 0.4, 0.5], at_age[a in age] = tau\ncompartments A[age]\n"
    "flow ageing[a in age if a < 3]: A[a] -> A[a + 1] @ c * A[a]\nflow A[3] -> S @ A[3]\n"
    "event k[a in age] when t > 1.55 * at_age[a]: move level * u[a] from S to A[a]",
]
DATA = {"t": np.arange(1, 31), "y": np.arange(30) % 7 + 3}


def assert_gradient_matches_differences(model, names, **options):
    density = model.log_density(DATA, estimate=names, rtol=1e-11, atol=1e-12, **options)
    values = Estimated(model._system, density.names).start
    steps = 2e-5 * np.diag(values)
    differences = np.array([density(values + step)[0] - density(values - step)[0] for step in steps]) / 4e-5
    np.testing.assert_allclose(density(values)[1] * values, differences, atol=1e-4 * np.abs(differences).max())


def test_the_boarding_school_has_its_published_likelihood_and_gradient():
    found = school().likelihood(IN_BED, estimate="beta,gamma,k")
    assert found.log_likelihood == pytest.approx(-61.62559, abs=1e-5)
    assert list(found.gradient.values()) == pytest.approx([8.91601, 28.310689, 0.044108], rel=2e-5)


def test_the_gradient_by_the_time_of_a_switch_has_its_closed_form():
    model = decay("normal(X, 1)", "param tau = 1.5", rate="(if t < tau then r else 2 * r)")
    x = 100 * np.exp(-0.3 * 1.5 - 0.6 * 1.5)
    found = model.likelihood({"t": [3], "y": [20.0]}, estimate=["tau", "r"]).gradient
    assert found == pytest.approx({"tau": (20 - x) * x * 0.3, "r": (20 - x) * x * -4.5}, rel=1e-6)


@pytest.mark.parametrize("number", range(int(os.environ.get("COMPARTC_FUZZ", len(PARTS)))))
def test_generated_models_have_exact_gradients(number):
    rng = random.Random(number)
    parts = dict.fromkeys([PARTS[number % len(PARTS)], *rng.sample(PARTS[:8], 1 + (number >= len(PARTS)))])
    model = compartc.loads(SIR.format(factor=FACTORS[number % len(FACTORS)]) + "\n".join(parts))
    model = model.with_values(beta=rng.uniform(0.45, 0.6), tau=rng.uniform(8, 12), level=rng.uniform(30, 60))
    assert_gradient_matches_differences(model, "beta,gamma,I0,tau,c,level" + ",u,at_age[2]" * (PARTS[-1] in parts))


def test_an_event_may_coincide_with_a_switch_but_for_rounding():
    model = compartc.loads(SIR.format(factor=FACTORS[4]) + PARTS[0])
    for tau in np.linspace(10.051, 10.953, 7):
        assert_gradient_matches_differences(model.with_values(tau=tau), "tau,c")


def test_a_solution_that_slides_along_a_switch_has_no_gradient():
    model = compartc.loads(SIR.format(factor="(if I > level then c / 4 else 1)"))
    with pytest.raises(compartc.AnalysisError, match="derivatives by the parameters cannot"):
        with_warnings(lambda: model.likelihood(DATA, estimate="level"))


def test_a_gradient_through_stages_that_one_event_fills_and_drains_gets_a_warning():
    model = compartc.loads("""compartments A, B, C
param d = 4
flow B -> C after d in 3 stages
init A = 100, B = 10
event e at 2.5: move 30 from A to B, move 25 from B to A
observe y ~ normal(C, 1)""")
    _, warned = with_warnings(lambda: model.likelihood({"t": [3, 4], "y": [5, 9]}, estimate="d"))
    assert "`d`" in warned["W908"]


def test_the_gradient_follows_a_starting_equilibrium():
    text = SIR.format(factor="(1 + c * sin(t))") + "flow R -> S @ R / level\ninfected I\ninit at equilibrium"
    assert_gradient_matches_differences(compartc.loads(text), "beta,gamma,c,level", period=0.5)


@pytest.mark.parametrize("kind", ["step", "interpolate"])
def test_the_gradient_follows_the_lag_of_a_table(kind, tmp_path):
    (tmp_path / "rain.csv").write_text("t,x\n-20,1\n-4,0.5\n3,1.5\n9,0.7\n40,1\n")
    text = SIR.format(factor=f'{kind}("rain.csv", "t", "x", lag = tau)')
    assert_gradient_matches_differences(compartc.loads(text, folder=tmp_path), "beta,tau")

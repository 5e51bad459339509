import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammainc, lambertw

import compartc
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate

SIR = """
compartments S, I, R
param beta = 0.5
param gamma = 0.25
let N = S + I + R
flow infection: S -> I @ beta * S * I / N
flow recovery: I -> R @ gamma * I
init S = 999, I = 1
output cases = incidence(infection)
output total = cumulative(infection)
"""
LOGISTIC = "compartments X\nflow -> X @ X * (1 - X / 100)\ninit X = 1"


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_error_follows_the_tolerance_between_steps_too(rtol):
    run = compartc.loads(LOGISTIC).simulate(until=12, step=0.01, rtol=rtol, atol=1e-14)
    assert_allclose(run["X"], 100 / (1 + 99 * np.exp(-run.time)), rtol=20 * rtol)


def test_final_size_and_counts_of_flows():
    run = compartc.loads(SIR).simulate(until=400, step=7)
    assert run["S"][-1] == pytest.approx(-500 * lambertw(-2 * 0.999 * math.exp(-2)).real, rel=1e-7)
    assert_allclose(run["total"], 999 - run["S"], atol=1e-10)
    assert_allclose(run["cases"], -np.diff(run["S"], prepend=999), atol=1e-10)


def test_the_grid_does_not_change_the_solution():
    model = compartc.loads(SIR)
    assert np.array_equal(model.simulate(until=60, step=0.25)["I"][::8], model.simulate(until=60, step=2)["I"])


def test_lets_and_parameters_are_columns():
    run = compartc.loads(SIR).simulate(until=10, columns=["N", "beta"])
    assert_allclose(run["N"], 1000)
    assert_allclose(run["beta"], 0.5)


def test_an_erlang_stay_is_gamma_distributed():
    model = compartc.loads("compartments E, I\nflow E -> I after 5 in 3 stages\ninit E = 1")
    run = model.simulate(until=20)
    assert_allclose(run["I"], gammainc(3, 0.6 * run.time), atol=1e-8)
    assert_allclose(run["E"], 1 - run["I"], atol=1e-12)


def test_an_empty_population_has_no_force_of_infection():
    run = compartc.loads(SIR).with_init(S=0, I=0).simulate(until=5)
    assert not run["I"].any()


def test_counts_and_negative_rates():
    spec = "compartments M, P\nflow 2 M -> P @ M^2\nflow -> P @ -0.1 * cos(t)\ninit M = 1, P = 1"
    run = compartc.loads(spec).simulate(until=10)
    assert_allclose(run["M"], 1 / (1 + 2 * run.time), rtol=1e-7)
    assert_allclose(run["P"], 1 + (1 - run["M"]) / 2 - 0.1 * np.sin(run.time), rtol=1e-7)


def test_a_root_empties_its_compartment_in_finite_time():
    run = compartc.loads("compartments X\nflow X -> @ sqrt(X)\ninit X = 4").simulate(until=10)
    assert_allclose(run["X"], np.maximum(2 - run.time / 2, 0) ** 2, atol=1e-7)


def test_stop_when_gives_the_time_and_holds_the_state():
    run = compartc.loads(LOGISTIC).simulate(until=12, stop_when="X > 50")
    assert run.stop_times == pytest.approx(math.log(99), rel=1e-7)
    assert_allclose(run["X"][-1], 50)
    assert np.isnan(compartc.loads(LOGISTIC).simulate(until=12, stop_when="X > 101").stop_times)


def test_a_stop_on_incidence_is_tested_at_rows():
    model = compartc.loads(SIR)
    whole = model.simulate(until=100, step=1)
    first = whole.time[(whole.time > 30) & (whole["cases"] < 1)][0]
    assert model.simulate(until=100, step=1, stop_when="t > 30 and cases < 1").stop_times == first


def test_a_model_with_nothing_to_integrate_gives_its_columns():
    system = compartc.loads("compartments X\nflow X -> @ X\ninit X = 3\noutput wave = sin(t)")._system
    still = simulate(replace(system, flows=()), Options(until=5, step=1))
    empty = simulate(replace(system, flows=(), compartments=(), initial=()), Options(until=5, step=1))
    assert_allclose(still["X"], 3)
    assert_allclose(empty["wave"], np.sin(empty.time))


@pytest.mark.parametrize("stiff", ["", "compartments A\nflow A -> @ 1e9 * A\nflow -> A @ 1e9"])
def test_a_return_from_below_the_tolerance_warns_and_the_hint_cures_it(stiff):
    spec = f"compartments I\ninfected I\nflow -> I @ (t - 20) * I\ninit I = 1\n{stiff}"
    model = compartc.loads(spec)
    with pytest.warns(compartc.CompartcWarning, match=r"(?s)W503.*--atol 1e-100"):
        model.simulate(until=40)
    with warnings.catch_warnings(action="error"):
        assert model.simulate(until=40, atol=1e-100)["I"][-1] == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("event", ["", "event every 1: I[1] = 0.999 * I[1]"])
@pytest.mark.parametrize("strains", [2, 20])
def test_one_strain_that_sinks_alone_warns_too(strains, event):
    spec = f"index s = 1..{strains}\ncompartments I[s]\ninfected I\nflow -> I[1] @ (t - 20) * I[1]\ninit I[s] = 1\n"
    model = compartc.loads(spec + event)
    with pytest.warns(compartc.CompartcWarning, match="W503"):
        model.simulate(until=40)
    with warnings.catch_warnings(action="error"):
        model.simulate(until=20)


def test_infection_that_an_event_brings_back_is_no_cause_for_a_warning():
    model = compartc.loads("compartments I\ninfected I\nflow I -> @ I\ninit I = 1\nevent seed at 100: I = I + 1")
    with warnings.catch_warnings(action="error"):
        assert model.simulate(until=101)["I"][-1] == pytest.approx(math.exp(-1))

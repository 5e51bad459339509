"""Conditions that test a formula of time with `==`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartc
from compartc import CompartcWarning

COUNTER = """
compartments X, Y, last
param period = 1
param phase = 0.3
let year = 1950 + t
let season = mod(t, period)
flow Y -> @ Y
init Y = 20, last = 0
event pulse when {}: X = X + 1, last = t
"""
# A condition, and how often it turns true from t = 0 to 10.
FIRINGS = [
    ("mod(t, 1) == 0.3", 10),
    ("phase == season", 10),
    ("mod(year, 1) == 0.3", 10),
    ("t - floor(t) == 0.3", 10),
    ("t / 0.7 == floor(t / 0.7)", 15),
    ("t / 0.7 == ceil(t / 0.7)", 15),
    ("mod(20 - t, 0.9) == 0.1", 12),
    ("mod(floor(10 * t) / 10, 1) == 0.3", 10),
    ("sin(2 * pi * t) == 0.5", 20),
    ("exp(t / 3) == 7", 1),
    ("not (season != 0.3)", 10),
    ("season == 0.3 and t >= 2.3 and t < 7.3", 5),
    ("mod(t, 2) == 0 and t > 2 and t < 8", 2),
    ("mod(t, 0.07) == 0", 143),
    # A jump over a value is not a solution, and nor is a limit that is never reached.
    ("t + floor(t) == 1.5", 0),
    ("mod(t, 1) == 1", 0),
]


@pytest.mark.parametrize(("condition", "firings"), FIRINGS)
def test_an_equality_fires_once_at_each_solution(condition, firings):
    model = compartc.loads(COUNTER.format(condition))
    assert model.simulate(until=10)["X"][-1] == firings


@pytest.mark.parametrize(("condition", "firings"), [FIRINGS[1], FIRINGS[4]])
@pytest.mark.filterwarnings("ignore:.*W703")
def test_the_exported_module_finds_the_same_solutions(condition, firings):
    module = {"__name__": "exported"}
    exec(compartc.loads(COUNTER.format(condition)).to_python(), module)
    assert module["simulate_ode"](10)["X"][-1] == firings


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_stochastic_methods_find_the_same_solutions(method):
    model = compartc.loads(COUNTER.format("season == phase"))
    assert (model.simulate(method, until=10, runs=3, seed=1)["X"][:, -1] == 10).all()


def test_random_periods_and_phases():
    rng = np.random.default_rng(3)
    period = np.round(rng.uniform(0.1, 30, 300), 2)
    phase = np.round(period * rng.uniform(0, 0.9, 300), 2)
    model = compartc.loads(COUNTER.format("season == phase"))
    runs = model.simulate(until=200.005, step=200.005, samples={"period": period, "phase": phase})
    periods = (200.005 - phase) // period
    assert_allclose(runs["X"][:, -1], periods + 1)
    assert_allclose(runs["last"][:, -1], phase + periods * period, rtol=1e-14)


def test_rows_and_stopping_agree_with_the_event():
    model = compartc.loads(COUNTER.format("season == 0.3"))
    run = model.simulate(until=5.3, step=0.1)
    assert_allclose(run["X"], (np.arange(54) + 7) // 10)
    assert model.simulate(until=9, stop_when="season == 0.3 and t > 2").stop_times == 2.3


def test_each_member_of_a_family_has_its_own_solutions():
    model = compartc.loads("""
        index patch = 1..3
        compartments X[patch]
        let season[p in patch] = mod(t, 1.1 * p)
        flow none[p in patch]: X[p] -> @ 0 * X[p]
        event pulse[p in patch] when season[p] == 0.3: X[p] = X[p] + 1
    """)
    assert model.simulate(until=10)["X"][-1].tolist() == [9, 5, 3]


@pytest.mark.parametrize(
    ("condition", "method"),
    [("abs(season - 0.3) == 0", "ode"), ("t^2 - 3 * t == 5", "tau"), ("t == last + 0.3", "ssa")],
)
def test_an_equality_that_cannot_be_located_gives_a_warning(condition, method):
    with pytest.warns(CompartcWarning, match="W502.*`pulse`"):
        compartc.loads(COUNTER.format(condition)).simulate(method, until=1)

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import compartc
from compartc import SimulationError

ROBERTSON = """
compartments A, B, C
param k = 0.04
flow A -> B @ k * A
flow 2 B -> B + C @ 3e7 * B^2
flow B + C -> A + C @ 1e4 * B * C
init A = 1
"""
# A and B stay equal, so their total decays at half the rate at which B does.
EXCHANGE = """
compartments A, B
param fast = 1e10
flow A -> B @ fast * A
flow B -> A @ fast * B
flow B -> @ 0.2 * B
init A = 1
output lost = cumulative(loss)
""".replace("flow B -> @", "flow loss: B -> @")


def robertson(t, y):
    a, b, c = y
    return [-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b]


def test_robertson_over_a_span_that_no_explicit_solver_could_cover():
    run = compartc.loads(ROBERTSON).simulate(until=1e8, step=1e6, atol=1e-14)
    exact = solve_ivp(robertson, (0, 1e8), [1, 0, 0], "Radau", run.time, rtol=1e-9, atol=1e-16).y
    assert_allclose([run["A"], run["B"], run["C"]], exact, rtol=1e-5, atol=1e-13)


def test_timed_events_and_pulses_in_a_stiff_run():
    spec = EXCHANGE + "event dose every 10 from 10: A = A + 1\nflow -> A @ if t > 25 and t < 25.01 then 100 else 0"
    run = compartc.loads(spec).simulate(until=40, step=1)
    total = sum(np.exp(-0.1 * (run.time - dose)) * (run.time >= dose) for dose in (0, 10, 20, 25.005, 30, 40))
    assert_allclose(run["A"] + run["B"], total, rtol=1e-5)


def test_conditions_and_stopping_in_a_stiff_run():
    model = compartc.loads(EXCHANGE + "event refill when A + B < 0.5: A = A + 0.5")
    run, half_life = model.simulate(until=40, step=1, stop_when="lost > 1.75"), 10 * math.log(2)
    assert run.stop_times == pytest.approx(3 * half_life + 10 * math.log(4 / 3), rel=1e-5)
    before = run.time < run.stop_times
    assert_allclose((run["A"] + run["B"])[before], np.exp(-0.1 * (run.time[before] % half_life)), rtol=1e-5)


def test_stiff_and_easy_runs_share_a_sweep():
    model, speeds = compartc.loads(EXCHANGE), np.logspace(-2, 8, 24)
    runs = model.simulate(until=20, step=20, samples={"fast": speeds}, threads=2)
    exact = [expm(20 * np.array([[-k, k], [k, -k - 0.2]]))[0, 0] for k in speeds]
    assert_allclose(runs["A"][:, -1], exact, rtol=1e-5)
    assert runs["A"][20, -1] == model.with_values(fast=speeds[20]).simulate(until=20, step=20)["A"][-1]


def test_a_large_stiff_model_with_dense_slow_coupling():
    n = 500
    model = compartc.loads(f"""
        index x = 1..{n}
        compartments U[x]
        flow right[i in x if i < {n}]: U[i] -> U[i + 1] @ 1e5 per capita
        flow left[i in x if i > 1]: U[i] -> U[i - 1] @ 1e5 per capita
        flow growth[i in x]: -> U[i] @ 0.1 * sum(U) / {n}
        init U[i in x] = 1 + cos(pi * (i - 0.5) / {n})
    """)
    run = model.simulate(until=3, step=0.5)
    rate, shape = 2e5 * (1 - math.cos(math.pi / n)), np.cos(math.pi * (np.arange(n) + 0.5) / n)
    assert_allclose(run["U"], np.exp(0.1 * run.time)[:, None] + np.outer(np.exp(-rate * run.time), shape), atol=1e-6)


def test_a_fault_in_a_stiff_run_still_names_its_flow():
    with pytest.raises(SimulationError, match=r"E501.*`late`.*t = 30"):
        compartc.loads(EXCHANGE + "flow late: -> A @ sqrt(30 - t)").simulate(until=40)


def test_a_stiff_run_at_rest_after_a_stop_does_not_trap_the_solver():
    run = compartc.loads(EXCHANGE + "event nothing every 3: A = A").simulate(until=30, step=3)
    assert_allclose(run["A"] + run["B"], np.exp(-0.1 * run.time), rtol=1e-5)

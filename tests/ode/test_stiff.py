import math
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import compartc
from compartc import CompartcWarning, SimulationError
from compartc._native.solvers.ode import dormand_prince, rosenbrock, sparse_lu, stiff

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


def test_the_coefficients_have_order_five_and_the_dense_output_order_four():
    """Single steps of y' = -2 t y^2, z' = y cos(t) - z, against SciPy."""

    def f(t, y):
        return np.array([-2 * t * y[0] ** 2, y[0] * np.cos(t) - y[1]])

    def errors(h, t=0.7, y=(1.0, 0.5), x=0.3):
        y, k = np.array(y), np.zeros((8, 2))
        jacobian, by_time = np.array([[-4 * t * y[0], 0], [np.cos(t), -1]]), [-2 * y[0] ** 2, -y[0] * np.sin(t)]
        for s, (node, a, c, d) in enumerate(
            zip(rosenbrock.NODES, rosenbrock.A, rosenbrock.C, rosenbrock.D, strict=True)
        ):
            state = y + np.array(a) @ k[:s]
            side = f(t + node * h, state) + np.array(c) @ k[:s] / h + d * h * np.array(by_time)
            k[s] = np.linalg.solve(np.eye(2) / (rosenbrock.GAMMA * h) - jacobian, side)
        p, q, r = np.array(rosenbrock.DENSE) @ k
        inside = (1 - x) * y + x * (state + k[-1] + (1 - x) * (p + x * (q + x * r)))
        exact = solve_ivp(f, (t, t + h), y, "DOP853", [t + x * h, t + h], rtol=1e-13, atol=1e-15).y.T
        return np.abs([state + k[-1] - exact[1], k[-1], inside - exact[0]]).max(axis=1)

    assert_allclose(np.log2(errors(0.04) / errors(0.02)), [6, 5, 5], atol=0.35)


@pytest.fixture
def stiff_runs(monkeypatch):
    """A list that gains an item for each batch in which a run changes to the stiff solver."""
    batches, original = [], stiff.stiff_kernel
    monkeypatch.setattr(stiff, "stiff_kernel", lambda *arguments: batches.append(1) or original(*arguments))
    return batches


# The reference values of HIRES and Van der Pol are those of the Test Set for IVP Solvers (Mazzia and Magherini).
HIRES = """
compartments a, b, c, d, e, f, g, h
flow -> a @ -1.71 * a + 0.43 * b + 8.32 * c + 0.0007
flow -> b @ 1.71 * a - 8.75 * b
flow -> c @ -10.03 * c + 0.43 * d + 0.035 * e
flow -> d @ 8.32 * b + 1.71 * c - 1.12 * d
flow -> e @ -1.745 * e + 0.43 * f + 0.43 * g
flow -> f @ -280 * f * h + 0.69 * d + 1.71 * e - 0.43 * f + 0.69 * g
flow h -> g @ 280 * f * h - 1.81 * g
init a = 1, h = 0.0057
"""
HIRES_END = [
    *(0.7371312573325668e-3, 0.1442485726316185e-3, 0.5888729740967575e-4, 0.1175651343283149e-2),
    *(0.2386356198831331e-2, 0.6238968252742796e-2, 0.2849998395185769e-2, 0.2850001604814231e-2),
]


def test_hires(monkeypatch, stiff_runs):
    # It is only mildly stiff, so the explicit method would finish it.
    monkeypatch.setattr(dormand_prince, "_WORTH_SWITCHING", 0.0)
    run = compartc.loads(HIRES).simulate(until=321.8122, step=321.8122, atol=1e-12)
    assert stiff_runs
    assert_allclose([run[name][-1] for name in "abcdefgh"], HIRES_END, rtol=1e-7)


def test_van_der_pol(stiff_runs):
    model = compartc.loads("""
        compartments x in [-inf, inf], v in [-inf, inf]
        flow -> x @ v
        flow -> v @ ((1 - x^2) * v - x) / 1e-6
        init x = 2
    """)
    run = model.simulate(until=2, step=2)
    assert stiff_runs
    assert_allclose([run["x"][-1], run["v"][-1]], [1.706167732170483, -0.8928097010247975], rtol=1e-7)


def test_rows_inside_the_steps_of_a_very_stiff_component_are_accurate():
    spec = "compartments Y\nflow -> Y @ 1e12 * (2 + sin(t) - Y) + cos(t)\ninit Y = 2"
    run = compartc.loads(spec).simulate(until=30, step=0.01)
    assert_allclose(run["Y"], 2 + np.sin(run.time), rtol=1e-7)


@pytest.mark.parametrize(
    ("outflow", "inflow", "expected"),
    [
        # H stays at 100 while the inflow is positive, and then falls with it.
        ("1e10 * max(0, H - 100)", "1 - t / 10", 95),
        # The outflow is at most 1, so H stays next to 0 until the inflow exceeds that.
        ("H / (H + 1e-11)", "max(0, t - 1)^2 / 100", 10.53),
    ],
)
def test_a_compartment_is_released_when_a_fast_flow_stops_holding_it(outflow, inflow, expected):
    start = 100 * (expected > 50)
    model = compartc.loads(EXCHANGE + f"compartments H\nlet out = {outflow}\nflow H -> @ out\nflow -> H @ {inflow}")
    assert model.with_init(H=start).simulate(until=20, step=20)["H"][-1] == pytest.approx(expected, rel=1e-6)


def test_infinite_and_undefined_derivatives():
    spec = """
        compartments X, Y, Z
        flow X -> @ sqrt(X)
        flow Y -> Z @ Y * Z / (Y + Z)
        flow -> X @ if t > 30 then sqrt(X) + 1 else 0
        init X = 25
    """
    run = compartc.loads(EXCHANGE + spec).simulate(until=40, step=1)
    assert_allclose(run["X"], np.maximum(5 - run.time / 2, 0) ** 2 + np.maximum(run.time - 30, 0), atol=1e-6)
    assert not run["Z"].any()


def test_a_transient_that_is_too_fast_for_the_time_to_resolve():
    spec = """
        compartments A, B, C
        flow A -> B @ 3e13 * A
        flow A -> C @ 1e13 * A
        flow -> A @ 1e-9
        event dose every 1e4 from 5e3: A = A + 4
    """
    run = compartc.loads(spec).simulate(until=1e5, step=1e4)
    assert_allclose(run["C"], run.time / 1e4 + run.time * 1e-9 / 4, rtol=1e-7)


def test_sliding_along_a_switch_in_a_stiff_run():
    spec = "compartments X, Y\nflow -> X @ if X < 2 then 1 else -1\nflow -> Y @ 1e9 * (X - Y)\ninit X = 1"
    with pytest.warns(CompartcWarning, match="W501"):
        run = compartc.loads(spec).simulate(until=2, step=0.25)
    assert_allclose(run["Y"][1:], np.minimum(1 + run.time[1:], 2), atol=1e-3)


EPIDEMIC = """
index age = 1..3
compartments S[age], E[age], I[age], R[age]
param fast = 1e6
param beta = 0.5
param C[a in age, b in age] = if abs(a - b) > 1 then 0 else 1 / (1 + a + b)
let N = sum(S) + sum(E) + sum(I) + sum(R)
let season = (1 + 0.3 * cos(t / 9)) * interpolate("d.csv", "day", "x")
let force[a in age] = beta * season * sum(C[a, b] * I[b] for b in age) / N
flow infection[a in age]: S[a] -> E[a] @ 6 * force[a] * S[a]
flow onset[a in age]: E[a] -> I[a] @ fast * E[a]
flow recovery[a in age]: I[a] -> R[a] @ 0.2 * I[a]
init S[a in age] = 1000, I[1] = 1
output cases = incidence(infection)
"""


@pytest.fixture
def epidemic(tmp_path):
    def load(more=""):
        (tmp_path / "d.csv").write_text("day,x\n0,1\n20,1.5\n60,0.8\n")
        (tmp_path / "m.cmp").write_text(EPIDEMIC + more)
        return compartc.load(tmp_path / "m.cmp")

    return load


@pytest.mark.parametrize("solver", ["native", "BDF"])
def test_a_stiff_epidemic_with_strata_data_and_an_event_agrees_with_scipy(epidemic, monkeypatch, solver):
    if solver == "BDF":
        monkeypatch.setattr(stiff, "_MOST_TERMS", 0)
    model = epidemic("event close when sum(I) > 100: beta = 0.1")
    run = model.simulate(until=60, step=10)

    def closing(t, y):
        return y[6:9].sum() - 100

    closing.terminal, options = True, {"method": "LSODA", "rtol": 1e-11, "atol": 1e-12}
    first = solve_ivp(model.rhs(), (0, 60), model.initial_state(), events=closing, **options)
    end = solve_ivp(model.with_values(beta=0.1).rhs(), (first.t[-1], 60), first.y[:, -1], **options).y[:, -1]
    assert first.t[-1] < 50
    assert_allclose(np.concatenate([run[name][-1] for name in "SEIR"]), end, rtol=2e-6, atol=1e-9)
    assert run["cases"].sum() == pytest.approx(3000 - end[:3].sum(), rel=1e-6)


def test_stiff_runs_have_the_same_bits_in_every_lane_and_thread(epidemic):
    model, speeds = epidemic("event close when sum(I) > 100: beta = 0.1"), np.logspace(0, 9, 19)
    together = model.simulate(until=60, step=10, samples={"fast": speeds}, threads=2)["I"]
    for speed, rows in zip(speeds, together, strict=True):
        assert (model.with_values(fast=speed).simulate(until=60, step=10)["I"] == rows).all()


def test_a_run_returns_to_the_explicit_method_when_it_is_no_longer_stiff(monkeypatch):
    from compartc._native.solvers.ode import simulator

    seen, original = [], simulator._Batch.call_kernel

    def call_kernel(batch, *arguments):
        original(batch, *arguments)
        seen.append(batch._driver.frames[batch._slots.implicit, 0])

    monkeypatch.setattr(simulator._Batch, "call_kernel", call_kernel)
    spec = EXCHANGE + "compartments X\nflow -> X @ 1 + cos(t + X / 1e9)\nevent slow at 10: fast = 0.1"
    run = compartc.loads(spec).simulate(until=3000, step=3000)
    assert seen[0] == 1 and seen[-1] == 0
    assert run["X"][-1] == pytest.approx(3000 + math.sin(3000), rel=1e-6)


def test_a_trough_in_a_stiff_run_gives_a_warning():
    spec = EXCHANGE + "compartments I\ninfected I\nflow I -> @ I * (1 - t / 60)\ninit I = 1"
    with pytest.warns(CompartcWarning, match="W503"):
        compartc.loads(spec).simulate(until=130)


def test_a_stiff_solve_leaves_the_warning_filters_alone(monkeypatch):
    monkeypatch.setattr(stiff, "_MOST_TERMS", 0)
    model = compartc.loads(ROBERTSON)
    model.simulate(until=1e3, step=1e3)
    with monkeypatch.context() as patch:
        patch.setattr(warnings, "catch_warnings", None)
        assert model.simulate(until=1e3, step=1e3)["A"][-1] == pytest.approx(0.3368745, rel=1e-6)


def test_the_elimination_of_a_chain_has_no_fill_and_that_of_an_arrow_leaves_its_head_until_last():
    n = np.arange(50)
    chain = sparse_lu.plan_elimination(n, np.r_[n[1:], n[:-1]], np.r_[n[:-1], n[1:]], math.inf)
    arrow = sparse_lu.plan_elimination(n, np.r_[n, 0 * n], np.r_[0 * n, n], math.inf)
    assert chain.tables[sparse_lu.Table.ENTRIES] == arrow.tables[sparse_lu.Table.ENTRIES] == 50 + 2 * 49
    assert sparse_lu.plan_elimination(n, np.repeat(n, 50), np.tile(n, 50), 1_000) is None

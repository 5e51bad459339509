import threading

import numpy as np
import pytest

import compartc
from compartc import SimulationError
from compartc._model.values import initial_state, parameter_values
from compartc._native.runtime.request import Request, Rows, Runs
from compartc._native.simulators import simulator

BALL = """
compartments H in [-inf, inf], V in [-inf, inf]
flow -> H @ V
flow -> V @ -10
init H = 5
event bounce when H < 0: V = -V / 2
"""


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("flow f: -> X @ log(3 - t)", r"E501.*`f`.*t = 3\b"),
        ("flow f: -> X @ 1 / Y", r"E501.*`f` is infinite at t = 0, with Y = 0"),
        ("flow f: -> X @ max(0, sqrt(2 - t))", r"E501.*`f` is undefined.*t = 2\b"),
        ("flow f: -> X @ if sqrt(2 - t) > 1 then 1 else 0", r"E501.*`f`.*t = 2\b"),
        ("flow f: -> X @ X^2", r"E503.*t = (1|0\.99999\d+|1\.00000\d+): `X`"),
        ("flow f: -> X @ 200 * X", r"E503.*t = 3\.\d+: `X`"),
        ("flow f: -> X @ 1 / (t - 2.5)^2", r"E503.*t = 2\.(5|49999)"),
        ("flow f: -> X @ if X > 0 then 1 / (2.5 - t) else 0", r"E50[13].*t = 2\.5"),
        ("flow f: -> X @ 1\noutput ratio = X / Y", r"E501.*`ratio` is infinite at t = 0"),
        ("flow -> X @ 1\nevent e when log(2 - X) > 5: Y = 1", r"E501.*event `e`"),
        ("flow -> X @ 1\nevent e when X > 2: X = 2", r"E504.*`e`.*t = 1"),
        ("flow -> X @ 1\nevent a when X > 2: X = 0\nevent b when X < 1: X = 3", r"E504.*t = 1\b"),
        ("flow -> X @ mod(floor(1 / (2 - t)), 2)", r"E504.*t = 1\.99"),
        (BALL, r"E504.*`bounce`.*t = 3\b"),
        ("flow -> X @ (t > 5) * 100 * (0.5 - (X - 0.3) / sqrt((X - 0.3)^2 + 1e-300))", r"E503.*t = 5\.01"),
        ("flow -> X @ if X < 2 then 1 else -1\nflow -> Y @ (t > 2) * 1e9 * (X - Y)", r"E503.*slides"),
        ("flow -> X @ 1\nevent e at 2: X = X - 5", r"E505.*sets `X` to -2 at t = 2"),
        ("flow -> X @ 1\nevent e at 2: move -1 from X to Y", r"E505.*moves -1 from `X`"),
        ("param p = 0.6 in [0, 1]\nflow -> X @ p\nevent e at 2: p = 2 * p", r"E505.*`p` to 1\.2"),
        ("flow -> X @ 1\nevent e at 2: X = 1 / Y", r"E501.*event `e`.*`X` is infinite"),
    ],
)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_a_fault_names_its_cause_and_time(spec, message):
    with pytest.raises(SimulationError, match=message) as caught:
        compartc.loads(f"compartments X, Y\ninit X = 1\n{spec}").simulate(until=10)
    assert caught.value.diagnostics[0].line


def test_a_branch_that_is_not_taken_does_no_harm():
    spec = "compartments X\nflow -> X @ if t > 1 and log(t - 1) > 0 then sqrt(t - 2) else 0"
    assert compartc.loads(spec).simulate(until=3)["X"][-1] == pytest.approx(2 / 3)


def test_a_fault_names_the_member_and_the_lowest_run():
    model = compartc.loads("""
        index age = young, old
        compartments X[age]
        param last = 99
        flow f[a in age]: -> X[a] @ if a == old then sqrt(last - t) else 1
    """)
    last = np.full(60, 99.0)
    last[[19, 20, 45]] = 9.5, 0.1, 0.1
    with pytest.raises(SimulationError, match=r"`f\[old\]`.*t = 9\.5 in run 19"):
        model.simulate(until=10, samples={"last": last}, threads=1)


@pytest.mark.parametrize("rates", ["flow A -> B @ A", "flow A -> B @ 1e9 * A\nflow B -> A @ 1e9 * B"])
def test_a_long_run_reports_progress_and_can_be_cancelled(rates):
    system = compartc.loads(f"compartments A, B\n{rates}\nflow -> A @ 1 + B * sin(1000 * t) / (1 + B)")._system
    values, cancel, reports = parameter_values(system), threading.Event(), []

    def advance(done):
        reports.append(done)
        if len(reports) == 2:
            cancel.set()

    runs, rows = Runs(0, 1, values, initial_state(system, values)), Rows(np.empty((1, 2, 1)), np.empty(1))
    simulator(system, Request("ode", np.array([0, 1e5]), ("A",))).run(runs, rows, cancel, advance)
    assert len(reports) == 2 and 0 < sum(reports) < 1

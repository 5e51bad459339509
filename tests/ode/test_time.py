"""Pulses, data and events."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import compartc
from compartc import CompartcWarning, SimulationError

ROOT_PI = math.sqrt(math.pi)
WIDTH = "param w = 0.01\nparam c = 1234.5\n"


def integral(rate, until, extra="", **options):
    model = compartc.loads(f"compartments X in [-inf, inf]\nflow -> X @ {rate}\n{extra}")
    return model.simulate(until=until, step=until, **options)["X"][..., -1]


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("if t >= c and t < c + w then 1 else 0", 0.01),
        ("abs(t - c) < w", 0.02),
        ("max(0, 1 - abs(t - c) / w)", 0.01),
        ("min(1, max(0, (t - c) * (c + w - t)))", 1e-6 / 6),
        ("floor((t - c) / 5000) - floor((t - c - w) / 5000)", 0.01),
        ("if mod(t, 7) < w then 1 else 0", 5.22),
        ("if mod(t, 7) > 7 - w then 1 else 0", 5.21),
        ("if sin(2 * pi * t / 365) > 1 - w^4 then 1 else 0", 3650 / math.pi * math.acos(1 - 1e-8)),
        ("if t^2 - 2 * c * t + c^2 < w then 1 else 0", 0.2),
        ("if ceil(t / w) == 123456 then 1 else 0", 0.01),
        ("exp(-((t - c) / w)^2)", 0.01 * ROOT_PI),
        ("exp(-(t - c) * (t - c) / w^2)", 0.01 * ROOT_PI),
        ("2^(-((t - c) / w)^2)", 0.01 * ROOT_PI / math.sqrt(math.log(2))),
        ("exp(-((mod(t, 365) - 100) / w)^2)", 0.1 * ROOT_PI),
        ("1 / (1 + ((t - c) / w)^8)", 0.01 * math.pi / 4 / math.sin(math.pi / 8)),
        ("tanh((t - c) / w) - tanh((t - c - w) / w)", 0.02),
        ("1 / (1 + exp((c - t) / w)) / (1 + exp((t - c) / w))", 0.01),
        ("1 / cosh((t - c) / w)^2", 0.02),
        ("if t > c then (t - c) / w * exp((c - t) / w) else 0", 0.01),
        ("exp((cos(2 * pi * (t - 100) / 365) - 1) / w^3)", 3650 / math.sqrt(2e6 * math.pi)),
    ],
)
@pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")
def test_a_narrow_pulse_in_ten_years_is_not_missed(rate, area):
    assert integral(rate, 3650, WIDTH, atol=1e-13) == pytest.approx(area, rel=2e-6)


def test_pulses_move_with_parameters_that_differ_by_run():
    widths, places = np.linspace(0.001, 0.02, 20), np.linspace(5, 3600, 20)
    areas = integral("t > c and t < c + w", 3650, WIDTH, samples={"w": widths, "c": places})
    assert_allclose(areas, widths, rtol=1e-8)


def test_a_pulse_moves_with_a_parameter_that_an_event_sets():
    events = "event again every 100 from 50: c = t + 20.5"
    assert integral("t > c and t < c + w", 1000, WIDTH + events) == pytest.approx(0.1)


def test_each_member_of_a_family_has_its_own_pulse():
    model = compartc.loads("""
        index patch = 1..40
        compartments X[patch]
        let since[p in patch] = t - 50 * p
        flow arrival[p in patch]: -> X[p] @ if since[p] > 0 and since[p] < p / 1000 then 1 else 0
    """)
    assert_allclose(model.simulate(until=3650, step=3650)["X"][-1], np.arange(1, 41) / 1000, rtol=1e-8)


def test_a_switch_that_bounds_cannot_settle_still_ends():
    assert integral("if sin(t) - sin(t) >= 0 then 1 else 0", 10) == pytest.approx(10)


@pytest.fixture
def with_data(tmp_path):
    def load(rate):
        (tmp_path / "d.csv").write_text("day,x\n0,0\n500,0\n500.01,100\n500.02,0\n1000,0\n")
        rate = rate.replace("DATA", '"d.csv", "day", "x"')
        (tmp_path / "m.cmp").write_text(f"compartments X\nflow rain: -> X @ {rate}")
        return compartc.load(tmp_path / "m.cmp")

    return load


@pytest.mark.parametrize(
    ("rate", "until", "area"),
    [
        ("interpolate(DATA)", 1000, 1),
        ("step(DATA)", 1000, 1),
        ("interpolate(DATA) > 90", 1000, 0.002),
        ("if t < 900 then interpolate(DATA) else 0", 5000, 1),
    ],
)
def test_data_are_followed_point_by_point(with_data, rate, until, area):
    assert with_data(rate).simulate(until=until, step=100)["X"][-1] == pytest.approx(area)


@pytest.mark.parametrize("rate", ["interpolate(DATA)", "max(0, step(DATA))", "if step(DATA) > 1 then 1 else 0"])
def test_running_outside_the_data_is_an_error(with_data, rate):
    with pytest.raises(SimulationError, match=r"E502.*`rain`.*d\.csv.*0 to 1000"):
        with_data(rate).simulate(until=1001)


def test_timed_events_and_their_rows():
    model = compartc.loads("""
        compartments S, V
        flow V -> @ 0 * V
        init S = 100
        event campaign at 0, 3, 10: move 0.5 * S from S to V
        event more every 2 from 4 until 6: move 20 from S to V
    """)
    run = model.simulate(until=10, step=1)
    assert run["S"].tolist() == [50, 50, 50, 25, 5, 5, 0, 0, 0, 0, 0]
    assert_allclose(run["S"] + run["V"], 100)


@pytest.mark.parametrize("step", [0.1, 0.7, 1 / 3])
def test_rounding_never_puts_a_row_before_its_event(step):
    spec = f"compartments X\nflow X -> @ 0 * X\nevent tick every {step!r} from {step!r}: X = X + 1"
    assert compartc.loads(spec).simulate(until=step * 90, step=step)["X"].tolist() == list(range(91))


def test_actions_read_the_state_before_and_events_go_in_order():
    model = compartc.loads("""
        compartments A, B
        flow A -> B @ 0 * A
        init A = 1, B = 2
        event swap at 1: A = B, B = A
        event scale at 1: A = 10 * A
    """)
    run = model.simulate(until=1, step=1)
    assert (run["A"][-1], run["B"][-1]) == (20, 1)


def test_a_condition_fires_each_time_it_turns_true_and_at_the_start():
    model = compartc.loads("""
        compartments X, culls
        flow -> X @ X
        init X = 2
        event cull when X >= 2: X = 1
        event count when X >= 2: culls = culls + 1
    """)
    run = model.simulate(until=10, step=0.5)
    assert_allclose(run["X"], np.exp(run.time % math.log(2)), rtol=1e-6)
    assert_allclose(run["culls"], run.time // math.log(2) + 1)


def test_a_threshold_that_is_only_grazed_is_found():
    spec = "compartments X, hits\nflow -> X @ 10 - t\nevent top when X > 49.999999: hits = t"
    run = compartc.loads(spec).simulate(until=20, step=20)
    assert run["hits"][-1] == pytest.approx(10 - math.sqrt(2e-6), abs=1e-8)


def test_a_narrow_window_in_the_state_is_not_missed():
    extra = "compartments Y\nflow -> Y @ 1"
    assert integral("if Y > 700 and Y < 700.01 then 1 else 0", 3650, extra) == pytest.approx(0.01, rel=1e-5)


def test_lockdowns_agree_with_scipy_events():
    model = compartc.loads("""
        compartments S, I
        param contact = 1
        param beta = 0.4 * contact
        flow S -> I @ beta * S * I / 1000
        flow I -> @ 0.1 * I
        init S = 999, I = 1
        event close when I > 100: contact = 0.1
        event reopen when I < 20: contact = 1
    """)
    start, state, beta = 0, [999, 1], 0.4
    while start < 150:

        def crossing(t, y, beta):
            return y[1] - (100 if beta == 0.4 else 20)

        crossing.terminal, crossing.direction = True, 1 if beta == 0.4 else -1
        part = solve_ivp(
            lambda t, y, beta: [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - 0.1 * y[1]],
            *((start, 150), state, "DOP853"),
            events=crossing,
            args=(beta,),
            rtol=1e-11,
            atol=1e-11,
        )
        start, state, beta = part.t[-1], part.y[:, -1], 0.04 if beta == 0.4 else 0.4
    run = model.simulate(until=150)
    assert_allclose([run["S"][-1], run["I"][-1]], state, rtol=1e-6)


def test_each_member_of_an_event_has_its_own_trigger():
    model = compartc.loads("""
        index patch = 1..15
        compartments X[patch]
        param speed[patch] = 1
        flow growth[p in patch]: -> X[p] @ speed[p]
        event halt[p in patch] when X[p] > p: speed[p] = 0
    """)
    run = model.simulate(until=20)
    assert_allclose(run["X"], np.minimum.outer(run.time, np.arange(1, 16)))


def test_a_constant_rate_that_stops_at_zero():
    run = compartc.loads("compartments I\nflow I -> @ if I > 0 then 3 else 0\ninit I = 3000").simulate(until=2000)
    assert_allclose(run["I"], np.maximum(3000 - 3 * run.time, 0), atol=1e-5)


def test_a_state_held_on_a_threshold_slides_along_it_with_a_warning():
    model = compartc.loads("compartments X\nflow -> X @ if X < 1 then 2 - t / 5 else 0\nflow X -> @ 1")
    with pytest.warns(CompartcWarning, match="W501"):
        run = model.simulate(until=8, step=1)
    expected = np.where(run.time < 5, np.minimum(run.time - run.time**2 / 10, 1), 1 - (run.time - 5) ** 2 / 10)
    assert_allclose(run["X"], expected, atol=1e-4)


def test_a_remainder_is_zero_once_in_every_period():
    spec = "compartments X\nflow X -> @ 0 * X\nevent tick when mod(t, 0.1) == 0: X = X + 1"
    assert compartc.loads(spec).simulate(until=10.05)["X"][-1] == 101


def test_a_condition_that_holds_for_one_instant_fires_in_a_long_run():
    spec = "compartments X\nflow X -> @ 0 * X\nevent once when t == 0.3: X = t"
    assert compartc.loads(spec).simulate(until=1e6, step=1e6)["X"][-1] == 0.3


def test_sums_of_random_pulses_have_their_exact_area():
    rng = np.random.default_rng(5)
    samples = {"period": rng.uniform(1, 400, 48), "c": rng.uniform(0, 1, 48), "w": 10 ** rng.uniform(-5, -1, 48)}
    areas = integral("t > c and mod(t - c, period) < w", 3650, WIDTH + "param period = 1", samples=samples)
    whole, rest = np.divmod(3650 - samples["c"], samples["period"])
    assert_allclose(areas, whole * samples["w"] + np.minimum(rest, samples["w"]), rtol=1e-6)

import warnings

import numpy as np
import pytest
from laws import assert_follows, assert_mean
from scipy import stats

import compartc
from compartc._simulation.options import Options
from compartc._simulation.plan import plan


def leapt(text, **options):
    return compartc.loads(text).simulate(**{"method": "tau", "seed": 1, "threads": 1, "runs": 10_000, **options})


def test_competing_exits_are_one_multinomial():
    text = """compartments A, B, C, D
        flow A -> B @ 0.1 * A
        flow A -> C @ 0.25 * A
        flow A -> D @ 0.05 * A
        init A = 5e9"""
    runs = leapt(text, until=1, step=1, dt=1)
    shares = np.array([0.1, 0.25, 0.05]) / 0.4 * (1 - np.exp(-0.4))
    for name, share in zip("BCD", shares, strict=True):
        assert_follows(runs[name][:, 1], stats.binom(5_000_000_000, share))
    b, c = (runs[name][:, 1] - 5e9 * share for name, share in zip("BC", shares, strict=False))
    assert_mean(b * c, -5e9 * shares[0] * shares[1])


def test_huge_leaps_keep_counts_whole_and_conserved_and_warn():
    text = """index p = 1..5
        compartments A[p], B[p], C[p]
        flow bind[i in p]: A[i] + B[i] -> C[i] @ 3 * A[i] * B[i]
        flow part[i in p]: C[i] -> A[i] + B[i] @ 2 * C[i]
        flow hop[i in p, j in p]: A[i] -> A[j] @ 0.1 * A[i]
        flow swap[i in p, j in p]: B[i] + B[j] -> 2 B[1] @ 0.05 * B[i] * B[j]
        init A[i in p] = 20, B[i in p] = 9"""
    with pytest.warns(compartc.CompartcWarning, match="W530"):
        runs = leapt(text, until=40, step=2, dt=2, runs=200)
    a, b, c = (runs[name] for name in "ABC")
    assert min(a.min(), b.min(), c.min()) == 0 and c.max() > 0 and not (a % 1).any()
    assert ((a + c).sum(axis=-1) == 100).all() and ((b + c).sum(axis=-1) == 45).all()


def test_a_narrow_pulse_is_not_leapt_over():
    text = "compartments X\nflow -> X @ if t >= 1234.5 and t < 1234.51 then 500 else 0"
    assert_follows(leapt(text, until=3650, step=3650, dt=10, runs=3000)["X"][:, 1], stats.poisson(5))


def test_time_is_taken_at_the_middle_of_a_leap():
    assert_follows(leapt("compartments X\nflow -> X @ 2 * t", until=3, step=3, dt=1)["X"][:, 1], stats.poisson(9))


def test_rows_at_multiples_of_dt_show_their_leap_despite_rounding():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        runs = leapt("compartments X\nflow -> X @ 1e12", until=30, step=0.3, dt=0.1, runs=1)
    np.testing.assert_allclose(runs["X"][0], 1e12 * runs.time, rtol=1e-4)


@pytest.mark.parametrize(
    ("rate", "more", "mean"),
    [
        ("1000 * exp(-((t - 10) / 0.1)^2)", "", 100 * np.sqrt(np.pi)),
        ("1e4 * exp(-30 * t)", "", 1e4 / 30),
        (
            "1000 / (1 + ((t - 7.3) / width)^2)",
            "param width = 5\nevent at 0: width = 0.05",
            50 * (np.arctan(12.7 / 0.05) + np.arctan(7.3 / 0.05)),
        ),
    ],
)
def test_the_default_dt_follows_a_rate_that_changes_quickly(rate, more, mean):
    assert_mean(leapt(f"compartments X\nflow -> X @ {rate}\n{more}", until=20, step=20, runs=500)["X"][:, -1], mean)


def planned_dt(rate, **options):
    model = compartc.loads(f"compartments X\nparam width = 3\nflow arrival: -> X @ {rate}")
    return plan(model._system, Options("tau", **{"until": 70} | options)).request.dt


@pytest.mark.parametrize(
    ("rate", "options"),
    [
        ("1000 * exp(-((mod(t, 7) - 3) / 0.1)^2)", {"dt": 1}),
        ("10 + 2000 * exp(-((t - 50) / 0.05)^2)", {"dt": 0.5}),
        ("100 * sin(pi * t)^8", {"dt": 1}),
        ("1000 * exp(-((t - 30) / width)^2)", {"dt": 0.5, "samples": {"width": [5, 0.1, 4]}}),
        # No default step is short enough for this one.
        ("1e6 * exp(-((t - 21.37) / 1e-5)^2)", {}),
    ],
)
def test_a_dt_that_is_too_long_for_a_changing_rate_is_warned_of(rate, options):
    with pytest.warns(compartc.CompartcWarning, match="W532.*flow `arrival` changes too quickly"):
        planned_dt(rate, **options)


@pytest.mark.parametrize(
    "rate",
    [
        "1 + 0.3 * cos(2 * pi * t / 365)",
        "(1 + 0.3 * cos(2 * pi * t / 365)) * (if mod(t, 7) < 0.01 then 100 else 1)",
        "1000 * exp(-((t - 100) / width)^2)",
        "t^3",
    ],
)
def test_a_rate_that_changes_slowly_or_hardly_matters_leaves_dt_alone(rate):
    with warnings.catch_warnings(action="error"):
        assert planned_dt(rate) == 1

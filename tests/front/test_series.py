"""Series by stratum, lags, inline series and splines, against NumPy and SciPy."""

import runpy

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import compartc

TIMES, NORTH, SOUTH = [0, 2, 3, 7, 10], [1, 4, 4, 0.5, 2], [3, 0, 1, 6, 6.5]
HEAD = "index patch = north, south\ncompartments X[patch]\nflow arrive[p in patch]: -> X[p] @ rain[p]\n"


def reference(kind, times, values, at):
    if kind == "step":
        return np.asarray(values, float)[np.searchsorted(times, at, "right") - 1]
    return np.interp(at, times, values) if kind == "interpolate" else PchipInterpolator(times, values)(at)


def integral(kind, times, values, first, last):
    """The midpoint rule, on a grid that holds every time of the series."""
    grid = np.arange(first + 5e-5, last, 1e-4)
    return reference(kind, times, values, grid).sum() * 1e-4


@pytest.fixture
def load(tmp_path):
    rows = list(zip(TIMES, NORTH, SOUTH, strict=True))
    (tmp_path / "wide.csv").write_text("day,south,north\n" + "".join(f"{t},{s},{n}\n" for t, n, s in rows))
    long = "".join(f"{t},south,{s}\n{t},north,{n}\n" for t, n, s in rows)
    (tmp_path / "long.csv").write_text("day,patch,rain\n" + long)

    def load(text):
        (tmp_path / "model.cmp").write_text(text)
        return compartc.load(tmp_path / "model.cmp")

    return load


@pytest.mark.parametrize("kind", ["step", "interpolate", "spline"])
@pytest.mark.parametrize("source", ['"wide.csv", "day", p', '"long.csv", "day", "rain", patch = p'])
def test_each_stratum_has_its_own_series(load, kind, source):
    model = load(f"{HEAD}let rain[p in patch] = {kind}({source})")
    expected = [integral(kind, TIMES, values, 0, 10) for values in (NORTH, SOUTH)]
    assert model.simulate(until=10)["X"][-1] == pytest.approx(expected, rel=1e-6)
    assert load(model.to_cmp()).simulate(until=10)["X"][-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_random_arrivals_have_the_mean_of_the_series(load, method):
    model = load(HEAD + 'let rain[p in patch] = spline("wide.csv", "day", p)')
    counts = model.simulate(method, until=10, runs=4000, seed=1)["X"][:, -1]
    expected = np.array([integral("spline", TIMES, values, 0, 10) for values in (NORTH, SOUTH)])
    assert (np.abs(counts.mean(axis=0) - expected) < 4 * np.sqrt(expected / 4000)).all()


@pytest.mark.parametrize(("lag", "lags"), [("2", [2, 2]), ("d", [1.5, 1.5]), ("own[p]", [1, 3])])
def test_a_lag_reads_the_past(load, lag, lags):
    series = f'let rain[p in patch] = interpolate("wide.csv", "day", p, lag = {lag})\n'
    model = load(f"time day from 3\n{HEAD}{series}param d = 1.5, own[patch] = [1, 3]\noutput used = d + sum(own)")
    expected = [integral("interpolate", TIMES, v, 3 - d, 11 - d) for v, d in zip((NORTH, SOUTH), lags, strict=True)]
    assert model.simulate(until=11)["X"][-1] == pytest.approx(expected, rel=1e-6)
    with pytest.raises(compartc.CompartcError, match="E502"):
        model.simulate(until=14)


@pytest.mark.parametrize("kind", ["step", "interpolate", "spline"])
def test_an_inline_series_follows_its_parameters_and_keeps_its_ends(kind):
    model = compartc.loads(
        f"compartments X\nparam t1 = 4, k = 2\nflow -> X @ c\noutput c = {kind}([1, t1, 8, 9], [1, k, 0.5, 3])"
    )
    for t1, k in np.random.default_rng(1).uniform([1.5, 0], [7.5, 5], (5, 2)):
        runs = model.with_values(t1=t1, k=k).simulate(until=12, step=0.25)
        expected = reference(kind, [1, t1, 8, 9], [1, k, 0.5, 3], np.clip(runs.time, 1, 9))
        assert runs["c"] == pytest.approx(expected, rel=1e-12)
    for changed in (lambda: model.with_values(t1=8.5).simulate(), lambda: model.simulate(samples={"t1": [2, 8.5]})):
        with pytest.raises(compartc.CompartcError, match="E224"):
            changed()


def test_init_reads_a_series_at_the_start_time(load):
    model = load(
        f'time day from 1\n{HEAD}let rain[p in patch] = interpolate("wide.csv", "day", p)\ninit X[p in patch] = rain[p]'
    )
    assert model.simulate(until=2)["X"][0].tolist() == [2.5, 1.5]


def test_a_stratum_that_the_table_lacks_is_an_error(load):
    for source in ('"wide.csv", "day", p', '"long.csv", "day", "rain", patch = p'):
        with pytest.raises(compartc.SpecError, match="east"):
            load(HEAD.replace("south", "south, east") + f"let rain[p in patch] = step({source})")


def test_an_iso_week_is_its_monday(load, tmp_path):
    (tmp_path / "weeks.csv").write_text("week,rate\n2020-W52,1\n2020-W53,2\n2021-W01,4\n2021-W02,0\n")
    model = load('time day from 2020-12-21\ncompartments X\nflow -> X @ step("weeks.csv", "week", "rate")')
    assert model.simulate(until="2021-01-11", step="1 week")["X"] == pytest.approx([0, 7, 21, 49])


@pytest.mark.parametrize("series", ['spline("wide.csv", "day", p, lag = 1)', "spline([2, 5, 6, 9], [1, 4, 0, 2])"])
def test_the_exports_hold_a_series_and_the_start_time(load, tmp_path, series):
    model = load(f"time day from 1\n{HEAD}let rain[p in patch] = {series}")
    expected = model.simulate(until=10)["X"][-1]
    (tmp_path / "module.py").write_text(model.to_python())
    solved = runpy.run_path(str(tmp_path / "module.py"))["simulate_ode"](until=10)
    assert solved["X"][-1] == pytest.approx(expected, rel=1e-6)
    with pytest.warns(compartc.CompartcWarning, match="W705"):
        (tmp_path / "model.xml").write_text(model.to_sbml())
    imported = compartc.load(tmp_path / "model.xml").simulate(until=9)
    assert imported._values[0, -1, :2] == pytest.approx(expected, rel=1e-6)

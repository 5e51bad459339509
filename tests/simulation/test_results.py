import json
import pickle

import numpy as np
import pandas as pd
import pytest

import compartc
from compartc._simulation import execution, statistics

AGES = """
time day from 2024-02-27
index age = child, "18,64", "=old $1$"
compartments S[age] "Costs $5 or $6 \\frac", I[age]
param k[age] = [0.1, 0.2, 0.4]
param C[age, age] = 1
let total = sum(S)
flow onset[a in age if a != child]: S[a] -> I[a] @ k[a] * S[a]
init S[a in age] = 100
output cases = incidence(onset)
"""
ages = compartc.loads(AGES)
sir = compartc.load("sir").with_init(S=195, I=5)
SSA = {"method": "ssa", "until": 40, "step": 4, "seed": 7}


def read(path):
    # Its default engine may round the last digit, in some versions.
    return pd.read_csv(path, engine="python", converters={"date": str, "variable": str})


def test_axes_are_runs_then_time_then_indices():
    path, runs = ages.simulate(until=10), ages.simulate("ssa", until=10, seed=1)
    np.testing.assert_allclose(path["S"], 100 * np.exp(-np.outer(path.time, [0, 0.2, 0.4])), rtol=1e-6)
    assert (runs["S"].shape, runs["cases"].shape, list(runs)) == ((1, 11, 3), (1, 11), ["S", "I", "cases"])
    np.testing.assert_array_equal(runs['S["18,64"]'], runs["S"][..., 1])
    with pytest.raises(compartc.UsageError, match=r"did you mean `S\[child\]`"):
        path["S[chld]"]
    with pytest.raises(compartc.UsageError, match="not among the recorded"):
        path["total"]


def test_columns_may_be_elements_formulas_and_rates():
    whole = ages.simulate(until=10)
    path = ages.simulate(
        until=10, columns='total, S["18,64"], sum(I) / max(1, 2), C, onset, total, S[child] + S[child]'
    )
    assert path.columns == ("total", 'S["18,64"]', "sum(I) / max(1, 2)", "C", "onset", "S[child] + S[child]")
    np.testing.assert_allclose(path['S["18,64"]'], whole["S"][:, 1], rtol=1e-6)
    np.testing.assert_allclose(path["sum(I) / max(1, 2)"], (300 - path["total"]) / 2, atol=1e-9)
    np.testing.assert_allclose(path["onset"], whole["S"] * [0, 0.2, 0.4], rtol=1e-6)
    assert path["C"].shape == (11, 3, 3)
    assert ages.simulate(until=10, columns="S[child],S").columns == ("S",)


def test_a_formula_column_follows_new_values():
    for rate in (0.1, 0.3):
        path = ages.with_values(k=rate).simulate(until=10, columns="sum(S)")
        np.testing.assert_allclose(path["sum(S)"], 100 + 200 * np.exp(-rate * path.time), rtol=1e-6)


def test_threads_and_batches_change_no_run(tmp_path, monkeypatch):
    runs = sir.simulate(runs=1100, threads=1, stop_when="I > 50", **SSA)
    threaded = sir.simulate(runs=1100, threads=3, stop_when="I > 50", **SSA)
    np.testing.assert_array_equal(runs["I"], threaded["I"])
    np.testing.assert_array_equal(runs.stop_times, threaded.stop_times)
    runs.save(tmp_path / "whole.csv")
    monkeypatch.setattr(statistics, "batch_runs", lambda runs, cells: 256)
    sir.simulate(runs=1100, stop_when="I > 50", output=tmp_path / "streamed.csv", **SSA)
    assert (tmp_path / "streamed.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()


def test_every_form_has_the_same_numbers_and_each_stopping_time(tmp_path):
    runs = sir.simulate(runs=30, stop_when="I >= 55", dates=False, **SSA)
    never = np.isnan(runs.stop_times)
    assert 0 < never.sum() < 30
    assert (runs["I"][runs.time >= runs.stop_times[:, None]] == 55).all()
    for form in ("csv", "parquet", "json", "txt"):
        runs.save(tmp_path / f"runs.{form}")
    for frame in (runs.to_pandas(), read(tmp_path / "runs.csv"), pd.read_parquet(tmp_path / "runs.parquet")):
        assert list(frame) == ["run", "time", "S", "I", "R", "cases", "stop_time"]
        np.testing.assert_array_equal(frame.pivot(index="run", columns="time", values="I"), runs["I"])
        np.testing.assert_array_equal(frame["stop_time"][::11], runs.stop_times)
    document = json.loads((tmp_path / "runs.json").read_text())
    assert (document["values"]["I"], document["seed"]) == (runs["I"].tolist(), 7)
    np.testing.assert_array_equal(np.array(document["stop_times"], float), runs.stop_times)
    np.testing.assert_array_equal(runs.to_xarray()["stop_time"], runs.stop_times)
    assert len((tmp_path / "runs.txt").read_text().splitlines()) > 330 > 10 * len(str(runs).splitlines()) - 40
    assert f"{30 - never.sum()} of 30 runs stopped" in str(runs)


def test_stop_times_alone():
    runs = sir.simulate(runs=5, stop_when="I >= 10", columns=[], **SSA)
    np.testing.assert_array_equal(runs.stop_times, sir.simulate(runs=5, stop_when="I >= 10", **SSA).stop_times)
    assert list(runs.to_pandas()) == ["run", "time", "stop_time"]
    summary = sir.simulate(runs=5, stop_when="I >= 10", columns=[], summary=True, **SSA)
    assert "runs stopped" in str(summary)
    assert summary.to_pandas()["stopped"].tolist() == summary.stopped.tolist()


def test_csv_has_full_precision_and_labels_stay_text(tmp_path):
    path = ages.simulate(until=3, step=1, dates=True)
    path.save(tmp_path / "path.csv")
    frame = read(tmp_path / "path.csv")
    assert list(frame)[:4] == ["time", "S[child]", 'S["18,64"]', "S[=old $1$]"]
    np.testing.assert_array_equal(frame.iloc[:, 1:4], path["S"])
    assert list(frame["date"]) == ["2024-02-27", "2024-02-28", "2024-02-29", "2024-03-01"]
    assert str(ages.simulate(until=1, step=0.25).dates[1]) == "2024-02-27T06:00:00"
    assert "<script" not in compartc.loads(AGES.replace("=old", "<script>")).simulate()._repr_html_()


def test_xarray_names_the_axes():
    data = ages.simulate("ssa", until=10, runs=2, seed=1, columns="S,C", dates=True).to_xarray()
    assert (data["S"].dims, data["C"].dims) == (("run", "time", "age"), ("run", "time", "age", "age_2"))
    assert (data["S"].sel(age="child") == 100).all()
    assert (data.attrs["seed"], data["date"].dims) == (1, ("time",))


def test_a_model_may_use_the_names_of_our_columns():
    model = compartc.loads(
        "compartments time, run\nparam stop_time = 1\nflow time -> run @ stop_time * time\ninit time = 5"
    )
    runs = model.simulate("ssa", until=20, samples={"stop_time": [2, 3], "run": [7, 8]}, stop_when="time == 0", seed=1)
    frame = runs.to_pandas()
    assert list(frame) == ["run", "time", "time_", "run_", "stop_time", "stop_time_", "run(0)"]
    assert frame.iloc[-1].drop("stop_time").tolist() == [1, 20, 0, 13, 3, 8]
    data = runs.to_xarray()
    assert (data["time_"][0, 0], data["stop_time_"][1]) == (5, 3)
    np.testing.assert_array_equal(data["stop_time"], runs.stop_times)


def test_a_summary_is_that_of_the_runs_and_says_what_stopped(tmp_path):
    options = {"runs": 400, "stop_when": "I >= 55", **SSA}
    runs, summary = sir.simulate(**options), sir.simulate(summary=True, quantiles=[0.9, 0.1], **options)
    np.testing.assert_allclose(summary.mean("I"), runs["I"].mean(axis=0))
    np.testing.assert_allclose(summary.sd("I"), runs["I"].std(axis=0, ddof=1))
    np.testing.assert_allclose(summary.quantile("I", 0.9), np.quantile(runs["I"], 0.9, axis=0))
    np.testing.assert_array_equal(summary.stopped, (runs.stop_times[:, None] <= runs.time).mean(axis=0))
    summary.save(tmp_path / "summary.csv")
    frame = read(tmp_path / "summary.csv")
    assert list(frame) == ["time", "variable", "mean", "sd", "q10", "q90", "stopped"]
    assert frame.query("variable == 'I'")["sd"].tolist() == summary.to_dict()["summary"]["I"]["sd"]
    np.testing.assert_array_equal(summary.to_xarray()["I"].sel(statistic="q10"), summary.quantile("I", 0.1))
    assert "state at the stop" in " ".join(str(summary).split())
    with pytest.raises(compartc.UsageError, match="no quantile"):
        summary.quantile("I", 0.5)


def test_a_batched_summary_matches_the_binomial_and_states_its_bound(monkeypatch):
    from scipy import stats

    monkeypatch.setattr(statistics, "batch_runs", lambda runs, cells: 1024)
    one, two = (ages.simulate("ssa", until=3, step=1, runs=20_000, seed=1, summary=True, threads=n) for n in (1, 2))
    assert one.to_dict() == two.to_dict()
    left = stats.binom(100, np.exp(-0.4 * one.time))
    np.testing.assert_allclose(one.mean("S")[:, 2], left.mean(), atol=0.15)
    np.testing.assert_allclose(one.sd("S")[:, 2], left.std(), atol=0.1)
    np.testing.assert_allclose(one.quantile("S", 0.25)[:, 2], left.ppf(0.25), atol=1)
    assert 0 < one.rank_error < 0.006
    assert "percentage points" in " ".join(str(one).split())


def test_the_first_faulty_run_is_reported_on_any_number_of_threads(tmp_path, monkeypatch):
    model = compartc.loads("compartments A\nflow -> A @ 1\nflow A -> @ if A > 7 then -1 else 0")
    messages = set()
    monkeypatch.setattr(execution, "_FULL_CALL", 16)
    (tmp_path / "runs.csv").write_text("earlier")
    for options in ({"threads": 1}, {"threads": 4}, {"output": tmp_path / "runs.csv"}):
        with pytest.raises(compartc.SimulationError) as caught:
            model.simulate("ssa", until=2, runs=5000, seed=1, **options)
        messages.add(str(caught.value))
    assert len(messages) == 1
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("runs.csv", "earlier")]


def test_results_pickle():
    runs = sir.simulate(runs=3, **SSA)
    for result in (runs, runs.summary()):
        assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_rhs_is_ready_for_scipy():
    from scipy.integrate import solve_ivp

    solution = solve_ivp(sir.rhs(), (0, 40), sir.initial_state(), rtol=1e-10, atol=1e-10)
    assert solution.y[1, -1] == pytest.approx(sir.simulate(until=40)["I"][-1], rel=1e-6)


def test_a_plot_draws_the_median_and_bands_of_the_runs(tmp_path):
    runs = sir.simulate(runs=200, **SSA)
    [axes] = runs.plot(tmp_path / "runs.pdf", columns="I").axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), np.median(runs["I"], axis=0))
    assert axes.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.quantile(runs["I"], 0.975, axis=0).max()
    )
    assert (tmp_path / "runs.pdf").read_bytes().startswith(b"%PDF")
    assert len(sir.simulate(runs=4, **SSA).plot(columns="S,I", log=True).axes[0].lines) == 8


def test_a_plot_keeps_text_as_text_and_grades_a_large_family():
    figure = ages.simulate(until=5, columns="S,C").plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    small, large, _ = figure.axes
    assert small.get_legend().get_texts()[2].get_text() == r"=old \$1\$"
    assert small.get_xlabel() == "Date (from 27 February 2024)"
    assert len(large.collections[0].get_segments()) == 9

"""Saved fits, forecasts, and the commands that take a fit."""

import json
from pathlib import Path

import numpy as np
import pytest
from fitting_models import IN_BED, decay, school, with_warnings
from scipy import stats

import compartc

SCENARIOS = "scenario half: beta = beta / 2\nscenario fixed: beta = 1"
SAVED = Path(__file__).with_name("fit_version_1.json")


@pytest.fixture(scope="module")
def model():
    return school(more=SCENARIOS).with_values(beta=2)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(IN_BED, estimate="beta,gamma,k", starts=2)


def test_a_forecast_carries_the_uncertainty_of_parameters_and_of_observation(model, fit):
    runs, warned = with_warnings(lambda: model.simulate(fit=fit, times=[6], columns="I,k,beta,observed(in_bed)"))
    mean, size, drawn = runs["I"][:, 0], runs["k"][:, 0], runs["observed(in_bed)"][:, 0]
    assert not warned
    assert runs["beta"].std() == pytest.approx(fit.estimates["beta"].sd, rel=0.1)
    assert stats.kstest(stats.nbinom.cdf(drawn, size, size / (size + mean)), "uniform").pvalue > 1e-3


def test_settings_and_scenarios_apply_on_top_of_a_fit(model, fit):
    found, warned = with_warnings(lambda: model.compare(fit=fit, of="R0"))
    beta, gamma = fit.draws["beta"], fit.draws["gamma"]
    assert not warned
    for scenario, expected in ("baseline", beta), ("half", beta / 2), ("fixed", 1):
        assert found[scenario, "R0"].mean == pytest.approx((expected / gamma).mean())
    r0 = model.with_scenario("half").r0(fit=fit)
    assert r0.value == pytest.approx(fit.derived["R0"].value / 2)
    assert r0.interval == pytest.approx(np.quantile(beta / gamma / 2, [0.025, 0.975]))


def test_a_fit_of_some_elements_leaves_the_others_and_their_settings():
    model = decay("normal(b[1] * X + b[2] + b[3], 1)", "index p = 1..3\nparam b[p] = 1").with_values(b=[2, 3, 4])
    fit = model.fit({"t": [0, 1], "y": [57.0, 7 + 50 * np.exp(-0.3)]}, estimate="b[1]", starts=1)
    assert fit.model.parameters["b"] == pytest.approx([0.5, 3, 4])
    values = model.with_values({"b[3]": 9}).simulate(fit=fit, times=[1], columns="b")["b"][:, 0]
    assert values.mean(axis=0) == pytest.approx([0.5, 3, 9], abs=0.002)


def test_a_saved_fit_gives_the_same_results_and_is_checked(model, fit, tmp_path):
    fit.save(path := tmp_path / "fit.json")
    assert model.simulate(fit=path).to_dict() == model.simulate(fit=fit).to_dict()
    assert not with_warnings(lambda: model.with_init(I=2).r0(fit=path))[1]
    with pytest.raises(compartc.UsageError, match="observations of `in_bed` differ"):
        school("poisson(I * k)").r0(fit=path)
    path.write_text(path.read_text().replace('"converged": true', '"converged": false'))
    with pytest.raises(compartc.UsageError, match="has changed since it was saved"):
        model.r0(fit=path)


def test_a_fit_of_the_first_format_opens():
    found = decay("poisson(0.5 * incidence(death) + 0.1)").simulate(fit=SAVED, until=5, columns="X")
    saved = json.loads(SAVED.read_text())["forecast"]["state"]["compartments"]["X"]
    assert found["X"][:, 0].tolist() == saved


def test_new_observations_depend_only_on_the_seed_and_the_run():
    model = decay("negative_binomial(incidence(death), 3)")
    few, many = (model.simulate(until=3, step=1, runs=n, threads=n, seed=1, columns="observed(y),X") for n in (2, 5))
    assert few["observed(y)"].tolist() == many["observed(y)"][:2].tolist()
    assert len(set(many["observed(y)"][:, 1])) > 1
    assert few["X"][0] == pytest.approx(100 * np.exp(-0.3 * few.time))


@pytest.mark.parametrize("kind", ["data", "residuals", "pairs"])
def test_each_plot_shows_the_fit(fit, kind):
    drawn = [line.get_ydata() for axes in fit.plot(kind=kind).axes for line in axes.lines]
    wanted = {
        "pairs": fit.draws["gamma"],
        "data": IN_BED["in_bed"],
        "residuals": fit.predictions["in_bed"]["residuals"],
    }
    assert any(np.array_equal(values, wanted[kind]) for values in drawn)


def test_an_interrupted_fit_leaves_the_saved_one(cli, tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    (path := tmp_path / "fit.json").write_text("earlier")
    monkeypatch.setattr("compartc._fitting.search.maximised", interrupt)
    assert cli("fit", "boarding_school", "boarding_school.csv", "-o", path).code == 130
    assert path.read_text() == "earlier"

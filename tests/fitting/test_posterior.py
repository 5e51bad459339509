"""Bayesian fits, against quadrature."""

import pytest
from fitting_models import decay, with_warnings

import compartc

pytest.importorskip("nutpie")


def test_the_boarding_school_has_the_posterior_that_quadrature_gives():
    model = compartc.load("boarding_school")
    fit, _ = with_warnings(lambda: model.fit("boarding_school.csv", bayes=True, seed=1, draws=250, starts=2))
    expected = {"beta": (1.734933, 0.052854), "gamma": (0.541969, 0.04537), "phi": (0.137489, 0.074829)}
    for name, (mean, sd) in (expected | {"R0": (3.222418, 0.275969)}).items():
        found = (fit.estimates | fit.derived)[name]
        assert found.value == pytest.approx(mean, abs=4 * sd / found.ess**0.5)
        assert found.sd == pytest.approx(sd, rel=0.15)
        assert found.rhat < 1.03
    assert fit.to_arviz().posterior["beta"].values.tolist() == fit.draws["beta"].reshape(4, 250).tolist()


def test_chains_are_the_same_however_they_are_shared_and_short_ones_get_a_warning(monkeypatch):
    monkeypatch.setattr("compartc._fitting.workers._SHORT_CALL", 0)
    monkeypatch.setattr("compartc._fitting.nuts._WARM_UP", 40)
    model, data = decay("poisson(X)", "prior r ~ exponential(1)"), {"t": [1, 2], "y": [70, 60]}
    options = {"bayes": True, "seed": 2, "chains": 3, "draws": 20, "starts": 1}
    (one, warned), (two, _) = (with_warnings(lambda n=n: model.fit(data, threads=n, **options)) for n in (1, 2))
    assert one.to_dict() == two.to_dict()
    assert "W903" in warned
    assert not one.converged


def test_a_posterior_needs_a_prior_or_a_finite_range():
    with pytest.raises(compartc.UsageError, match="needs a prior for `r`"):
        decay("poisson(X)").fit({"t": [1], "y": [70]}, estimate="r", bayes=True)

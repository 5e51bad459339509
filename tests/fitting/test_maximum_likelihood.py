"""Fits of ODEs by maximum likelihood. The boarding school's figures were computed without compartc."""

import math
import os

import numpy as np
import pytest
from clusters import local_client
from fitting_models import IN_BED, decay, school, with_warnings
from scipy import stats

import compartc

# For each noise: the log-likelihood, then each quantity's estimate, standard error and profile interval.
PUBLISHED = {
    "normal(I, k)": (-59.660295, {"beta": (1.669226, 0.023163, 1.621372, 1.718876), "k": (17.1588,)}),
    "poisson(I)": (
        -76.289077,
        {"gamma": (0.476116, 0.010957, 0.455106, 0.498071), "R0": (3.548364, None, 3.398205, 3.708266)},
    ),
    "negative_binomial(I, k)": (
        -60.835014,
        {"gamma": (0.541046, 0.037281, 0.470138, 0.629670), "k": (11.97395, None, 4.0307, 36.0191)},
    ),
}
TIMES = np.arange(1.0, 11)
EXACT = {"t": TIMES, "y": np.round(100 * np.exp(-0.3 * TIMES))}


@pytest.mark.parametrize("noise", PUBLISHED)
def test_the_boarding_school_has_its_published_fit(noise):
    names = "beta,gamma" + ",k" * ("k" in noise)
    fit, warned = with_warnings(lambda: school(noise, beta=1, gamma=0.2).fit(IN_BED, estimate=names, profile=True))
    log_likelihood, expected = PUBLISHED[noise]
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    assert fit.aic == pytest.approx(2 * len(fit.estimates) - 2 * log_likelihood, abs=1e-4)
    for name, figures in expected.items():
        found = (fit.estimates | fit.derived)[name]
        for own, figure in zip((found.value, found.sd, *found.interval), figures, strict=False):
            assert figure is None or own == pytest.approx(figure, rel=5e-5)
    # The counts vary more than a Poisson distribution allows.
    assert set(warned) == ({"W909"} if "poisson" in noise else set())


def test_intervals_cover_the_truth_about_as_often_as_they_claim():
    model, count = decay("poisson(c * incidence(death))", "param c = 3"), int(os.environ.get("COMPARTC_FUZZ", 40))
    datasets = np.random.default_rng(1).poisson(-300 * np.diff(np.exp(-0.3 * np.arange(11))), (count, 10))
    fits = [with_warnings(lambda y=y: model.fit({"t": TIMES, "y": y}, estimate="r,c", starts=1))[0] for y in datasets]
    errors = [(fit.estimates["r"].value - 0.3) / fit.estimates["r"].sd for fit in fits]
    covered = sum(fit.estimates["c"].interval[0] < 3 < fit.estimates["c"].interval[1] for fit in fits)
    assert stats.kstest(errors, "norm").pvalue > 1e-3
    assert stats.binomtest(covered, count, 0.95).pvalue > 1e-3


def test_a_product_of_parameters_is_not_identified_but_the_rest_is():
    model = decay("poisson(a * b * X)", "param a = 1, b = 2")
    fit, warned = with_warnings(lambda: model.fit(EXACT, estimate="r,a,b"))
    alone = model.fit(EXACT, estimate="r,a").estimates["r"]
    assert "cannot tell `a`, `b` apart" in warned["W906"]
    assert math.isnan(fit.estimates["a"].sd)
    assert (fit.estimates["r"].value, fit.estimates["r"].sd) == pytest.approx((alone.value, alone.sd), rel=1e-3)


def test_an_estimate_at_an_end_of_its_range_gets_a_warning_and_a_profile():
    model = decay("negative_binomial(c * X, k)", "param c = 0.5 in [0, 0.9], k = 5, unused = 1")
    fit, warned = with_warnings(lambda: model.fit(EXACT, estimate="r,c,k,unused", profile=True, starts=2))
    assert "`c` is on the bound 0.9" in warned["W904"]
    assert "`k` grows without limit" in warned["W904"]
    assert "next to nothing about `unused`" in warned["W906"]
    assert fit.estimates["c"].interval[1] == 0.9 > fit.estimates["c"].interval[0] > 0.7
    assert fit.estimates["k"].interval[1] == math.inf
    assert fit.estimates["unused"].interval == (0, math.inf)


def test_a_start_at_which_the_data_are_impossible_is_no_obstacle():
    model = decay("binomial(c * X, 0.5)", "param c = 1.2")
    fit, _ = with_warnings(lambda: model.with_values(r=0.6).fit(EXACT, estimate="r,c"))
    assert (fit.estimates["r"].value, fit.estimates["c"].value) == pytest.approx((0.3, 2), rel=0.05)


def test_a_fit_is_the_same_on_threads_and_on_a_cluster(monkeypatch):
    monkeypatch.setattr("compartc._fitting.workers._SHORT_CALL", 0)
    model, options = decay("poisson(c * X)", "param c = 2"), {"estimate": "r,c", "profile": True, "starts": 3}
    with local_client(2) as client:
        fits = [model.fit(EXACT, **options, **where) for where in ({"threads": 1}, {"threads": 3}, {"client": client})]
    assert fits[0].to_dict() == fits[1].to_dict() == fits[2].to_dict()


def test_a_fault_of_the_model_is_reported_and_not_taken_for_a_bad_fit():
    with pytest.raises(compartc.SpecError, match="`c`"):
        decay("poisson(c * X)", "param c").fit(EXACT, estimate="r")

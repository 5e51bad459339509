"""The distributions of observations and priors, against SciPy."""

import numpy as np
import pytest
from fitting_models import decay
from laws import assert_follows
from scipy import stats

import compartc
from compartc._native.densities import log_densities
from compartc._simulation.observed import draw_observations


def rounded_normal(x, mean, sd):
    upper, lower = stats.norm.logcdf(-abs(x - mean) + np.array([0.5, -0.5]), 0, sd)
    return stats.norm.logcdf(0.5, mean, sd) if x == 0 else upper + np.log1p(-np.exp(lower - upper))


CASES = [
    ("normal", (-1.5, 2, 3), stats.norm.logpdf),
    ("lognormal", (4, 1, 0.5), lambda x, m, s: stats.lognorm.logpdf(x, s, scale=np.exp(m))),
    ("poisson", (7, 4.5), stats.poisson.logpmf),
    ("negative_binomial", (7, 4.5, 0.3), lambda x, m, k: stats.nbinom.logpmf(x, k, k / (k + m))),
    ("negative_binomial", (700, 650, 2000), lambda x, m, k: stats.nbinom.logpmf(x, k, k / (k + m))),
    ("negative_binomial", (7, 4.5, 1e15), lambda x, m, k: stats.poisson.logpmf(x, m)),
    ("binomial", (3, 20, 0.3), stats.binom.logpmf),
    ("beta_binomial", (3, 20, 0.3, 8), lambda x, n, p, k: stats.betabinom.logpmf(x, n, p * k, (1 - p) * k)),
    ("beta_binomial", (3, 20, 0.3, 1e14), lambda x, n, p, k: stats.binom.logpmf(x, n, p)),
    *(("rounded_normal", point, rounded_normal) for point in [(0, 2, 1.5), (5, 2, 1.5), (90, 2, 1.5), (1, 90, 2)]),
    ("gamma", (1.2, 3, 2), lambda x, a, rate: stats.gamma.logpdf(x, a, scale=1 / rate)),
    ("exponential", (1.2, 5), lambda x, rate: stats.expon.logpdf(x, scale=1 / rate)),
    ("beta", (0.2, 2, 5), stats.beta.logpdf),
    ("uniform", (2, 1, 5), lambda x, low, high: stats.uniform.logpdf(x, low, high - low)),
]


@pytest.mark.parametrize(("name", "point", "reference"), CASES)
def test_a_log_density_and_its_derivatives_are_right(name, point, reference):
    point = np.array(point, float)
    value, _, *slopes = log_densities(name, point[:, None].copy(), with_derivatives=True)[:, 0]
    assert value == pytest.approx(reference(*point), rel=1e-10)
    for slope, shift in zip(slopes, 1e-5 * np.diag(point)[1:], strict=True):
        above, below = log_densities(name, np.array([point + shift, point - shift]).T.copy())[0]
        assert slope * shift.sum() == pytest.approx((above - below) / 2, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        *(("poisson", (0, 0), 0), ("poisson", (1, 0), -np.inf), ("poisson", (1, -1), np.nan)),
        *(("binomial", (5, 4, 0.5), -np.inf), ("binomial", (4, 4, 1), 0), ("binomial", (1, 4, 1.1), np.nan)),
        *(("beta_binomial", (0, 4, 0, 2), 0), ("beta_binomial", (1, 4, 0, 2), -np.inf)),
        *(("rounded_normal", (0, 0, 0), 0), ("rounded_normal", (2, 0, 0), -np.inf), ("normal", (0, 0, 0), np.nan)),
    ],
)
def test_the_edges_of_the_ranges(name, point, expected):
    np.testing.assert_allclose(log_densities(name, np.array(point, float)[:, None].copy())[0], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "arguments", "law"),
    [
        ("poisson", (4,), stats.poisson(4)),
        ("negative_binomial", (6, 2), stats.nbinom(2, 0.25)),
        ("binomial", (20, 0.3), stats.binom(20, 0.3)),
        ("beta_binomial", (20, 0.25, 8), stats.betabinom(20, 2, 6)),
    ],
)
def test_draws_follow_their_distribution(name, arguments, law):
    points = np.repeat(np.array(arguments, float)[:, None], 5000, axis=1)
    assert_follows(draw_observations(name, points, np.random.default_rng(1)), law)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("normal(0.1, 0.4)", stats.norm(0.1, 0.4)),
        ("gamma(2, 3)", stats.gamma(2, scale=1 / 3)),
        ("lognormal(0, 2)", stats.lognorm(2)),
        ("exponential(2)", stats.expon(scale=0.5)),
        ("beta(2, 3)", stats.beta(2, 3)),
        ("uniform(0, 2)", stats.uniform(0, 2)),
    ],
)
def test_a_prior_is_truncated_to_the_declared_range(prior, law):
    model = decay("normal(c, 1)", f"param c = 0.5 in [0.2, 0.9]\nprior c ~ {prior}")
    density = model.log_density({"t": [1], "y": [0.5]})
    expected = stats.norm.logpdf(0) + law.logpdf(0.5) - np.log(law.cdf(0.9) - law.cdf(0.2))
    assert density([0.5])[0] == pytest.approx(expected)
    assert density([0.95])[0] == -np.inf


def test_a_hierarchical_prior_has_the_right_density_and_gradient():
    more = "index p = 1..3\nparam b[p] = 1, m = 1, s = 1\nprior b ~ normal(m, s)\nprior b[3] ~ exponential(1 / m)\n"
    model = decay("normal(sum(b), 1)", more + "prior m ~ gamma(2, 1)\nprior s ~ exponential(1)")
    density = model.log_density({"t": [1], "y": [2.0]})

    def reference(x):
        *b, m, s = x
        truncated = stats.truncnorm.logpdf(b[:2], -m / s, np.inf, m, s).sum() + stats.expon.logpdf(b[2], scale=m)
        return stats.norm.logpdf(2, sum(b)) + truncated + stats.gamma.logpdf(m, 2) + stats.expon.logpdf(s)

    x = np.array([0.4, 1.1, 0.7, 0.5, 0.8])
    assert density.names == ("b[1]", "b[2]", "b[3]", "m", "s")
    assert density(x)[0] == pytest.approx(reference(x))
    assert density(x)[1] == pytest.approx([(reference(x + h) - reference(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)])


def test_the_statements_survive_writing_and_their_words_stay_usable_as_names():
    model = compartc.load("boarding_school")
    assert compartc.loads(model.to_cmp())._system.priors == model._system.priors
    assert compartc.loads(model.to_cmp())._system.observations == model._system.observations
    named = compartc.loads("compartments observe\nparam prior = 2\nflow -> observe @ prior")
    assert named.simulate(until=1)["observe"][-1] == pytest.approx(2)

"""Stochastic models. A pure death process is a hidden Markov chain whose likelihood can be summed exactly."""

import numpy as np
import pytest
from fitting_models import decay, with_warnings
from scipy import optimize, stats

import compartc

DATA = {"t": [1, 2, 3, 4], "y": [14, 8, 9, 3]}
OBSERVATION = "poisson(0.5 * incidence(death) + 0.1)"
COUNTS = np.arange(101)


def forward(r):
    """Return the exact log-likelihood, and the distribution of X at the end."""
    deaths = COUNTS[:, None] - COUNTS
    moves, filtered, total = stats.binom.pmf(deaths, COUNTS[:, None], -np.expm1(-r)), (COUNTS == 100) * 1.0, 0.0
    for y in DATA["y"]:
        filtered = filtered @ (moves * stats.poisson.pmf(y, 0.5 * np.abs(deaths) + 0.1))
        total, filtered = total + np.log(filtered.sum()), filtered / filtered.sum()
    return total, filtered


@pytest.mark.parametrize("options", [{"method": "ssa"}, {"method": "tau", "dt": 0.4}])
def test_a_filter_gives_the_exact_likelihood_on_any_number_of_threads(options):
    model = decay(OBSERVATION)
    one, three = (model.likelihood(DATA, particles=2000, seed=1, threads=n, **options) for n in (1, 3))
    assert one == three
    assert one.standard_error < 0.02
    assert one.log_likelihood == pytest.approx(forward(0.3)[0], abs=0.04)


def test_a_particle_whose_lognormal_has_the_median_0_only_loses_its_weight():
    model, alive = decay("lognormal(log(X), 0.5)").with_values(r=5), COUNTS[1:]
    expected = np.log(stats.binom.pmf(alive, 100, np.exp(-5)) @ stats.lognorm.pdf(1.2, 0.5, scale=alive))
    found = model.likelihood({"t": [1], "y": [1.2]}, method="ssa", particles=2000, seed=1)
    assert found.log_likelihood == pytest.approx(expected, abs=0.03)


def test_an_observation_that_no_particle_can_give_names_its_row():
    with pytest.raises(compartc.AnalysisError, match=r"row 3: `y` is 90 at t = 2, which is impossible.*n = \d+"):
        decay("binomial(X, 0.9)").likelihood({"t": [1, 2], "y": [66, 90]}, method="ssa", particles=200, seed=1)


def test_iterated_filtering_finds_the_maximum_and_a_forecast_starts_from_the_filtered_state(tmp_path):
    model = decay(OBSERVATION).with_values(r=2)
    fit = model.fit(DATA, estimate="r", method="tau", dt=1, seed=1, starts=2, particles=400, profile=True)
    best = optimize.minimize_scalar(lambda r: -forward(r)[0], bounds=(0.1, 1)).x
    ends = [optimize.brentq(lambda r: forward(r)[0] - forward(best)[0] + 1.9207, best, end) for end in (0.05, 1)]
    assert fit.estimates["r"].value == pytest.approx(best, rel=0.06)
    assert fit.estimates["r"].interval == pytest.approx(ends, rel=0.06)
    fit.save(tmp_path / "fit.json")
    runs = model.simulate(fit=tmp_path / "fit.json", until=5, columns="X,r,cumulative(death)")
    assert runs.time.tolist() == [4, 5]
    assert (runs["X"] + runs["cumulative(death)"] == 100).all()
    rates, counts = np.unique(runs["r"][:, 0], return_counts=True)
    expected = np.average([forward(r)[1] @ COUNTS for r in rates[::4]], weights=counts[::4])
    assert runs["X"][:, 0].mean() == pytest.approx(expected, abs=1.0)


def test_particle_mcmc_gives_the_posterior_that_quadrature_gives():
    pytest.importorskip("arviz")
    model = decay(OBSERVATION, "prior r ~ gamma(4, 20)")
    options = {"method": "tau", "dt": 1, "seed": 1, "starts": 1, "particles": 30, "draws": 400}
    found = with_warnings(lambda: model.fit(DATA, bayes=True, **options))[0].estimates["r"]
    grid = np.linspace(0.05, 0.7, 40)
    weights = np.exp([forward(r)[0] for r in grid]) * stats.gamma.pdf(grid, 4, scale=1 / 20)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert found.value == pytest.approx(mean, abs=4 * sd / found.ess**0.5)
    assert found.sd == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize(
    ("options", "expected"), [({"method": "tau", "dt": 1 / 7}, -104.353), ({"method": "ssa"}, -118.33)]
)
def test_measles_in_consett_has_the_likelihood_that_pomp_gives(options, expected, corpora):
    model = compartc.loads("""time week
compartments S, I
flow infection: S -> I @ 3.629251 * S * I / 38000
flow recovery: I -> @ 2 * I
init S = 23277, I = 1
observe cases ~ negative_binomial(0.0556942 * incidence(recovery), 10)""")
    path = corpora / "fitting" / "consett_measles_1948.csv"
    found, _ = with_warnings(lambda: model.likelihood(path, until=42, particles=1500, seed=1, **options))
    assert found.log_likelihood == pytest.approx(expected, abs=4 * found.standard_error + 0.2)
    assert found.standard_error < 0.4

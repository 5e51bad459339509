"""Gamma white noise on rates, and random amounts in events, against their exact distributions."""

import numpy as np
import pytest
from scipy import stats

import compartc

RUNS = 20_000
ARRIVALS = """index patch = a, b
compartments X[patch], Y
param sigma = 0.5
noise w[patch] with sd sigma
flow arrive[p in patch]: -> X[p] @ 20 * w[p]
flow same: -> Y @ 20 * w[a]
"""
arrivals = compartc.loads(ARRIVALS)


def assert_distribution(draws, law):
    edges = np.unique(law.ppf(np.linspace(0.05, 0.95, 12)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(draws)
    assert stats.chisquare(np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected).pvalue > 1e-4


@pytest.mark.parametrize("dt", [1, 0.05])
def test_noisy_arrivals_are_negative_binomial_whatever_the_leap(dt):
    """The noise integrates to Gamma(t / sd^2, sd^2), and a Poisson count with such a mean is negative binomial."""
    runs = arrivals.simulate("tau", until=2, step=1, dt=dt, runs=RUNS, seed=1)
    first, second, same = *runs["X"][:, -1].T, runs["Y"][:, -1]
    for counts in first, second, same:
        assert_distribution(counts, stats.nbinom(2 / 0.25, 1 / (1 + 20 * 0.25)))
    assert np.corrcoef(first, second)[0, 1] == pytest.approx(0, abs=0.03)
    assert np.corrcoef(first, same)[0, 1] == pytest.approx(200 / 240, abs=0.02)


def test_noise_is_1_in_the_ode_and_ssa_needs_an_sd_of_0():
    assert arrivals.simulate(until=2)["Y"][-1] == pytest.approx(40)
    with pytest.raises(compartc.CompartcError, match="E568"):
        arrivals.simulate("ssa", until=2)
    for method in "ssa", "tau":
        runs = arrivals.with_values(sigma=0).simulate(method, until=2, runs=RUNS, seed=2)
        assert_distribution(runs["Y"][:, -1], stats.poisson(40))


def test_the_table_of_transitions_says_that_it_shows_the_mean():
    assert "gamma white noise with sd `sigma`" in str(arrivals.transitions())


def test_a_noisy_run_is_the_same_in_any_batch_and_when_continued():
    options = {"dt": 0.25, "step": 1, "seed": 3}
    whole = arrivals.simulate("tau", until=6, runs=37, **options)["X"]
    assert (arrivals.simulate("tau", until=6, runs=1, **options)["X"] == whole[:1]).all()
    saved = arrivals.simulate("tau", until=2, runs=37, threads=1, **options).state
    assert (arrivals.simulate(state=saved, until=6, step=1)["X"][:, -1] == whole[:, -1]).all()


CAMPAIGN = """index age = young, old
compartments S[age], V[age], I
param p[age] = [0.3, 0.8]
event campaign at 1: move binomial(S[a], p[a]) from S[a in age] to V[a], I = I + poisson(7)
init S[a in age] = 50
"""


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_an_event_draws_its_amounts(method):
    runs = compartc.loads(CAMPAIGN).simulate(method, until=2, runs=RUNS, seed=4)
    young, old = runs["V"][:, -1].T
    assert_distribution(young, stats.binom(50, 0.3))
    assert_distribution(old, stats.binom(50, 0.8))
    assert_distribution(runs["I"][:, -1], stats.poisson(7))
    assert (runs["S"] + runs["V"] == 50).all()
    assert np.corrcoef(young, old)[0, 1] == pytest.approx(0, abs=0.03)


def test_the_ode_takes_the_means_of_draws():
    runs = compartc.loads(CAMPAIGN).simulate(until=2)
    assert [*runs["V"][-1], runs["I"][-1]] == pytest.approx([15, 40, 7])


def test_a_draw_from_a_stay_takes_from_all_its_stages():
    text = (
        "compartments E, Q\nflow E -> after 4 in 3 stages\nevent at 2: move binomial(E, 0.4) from E to Q\ninit E = 60"
    )
    runs = compartc.loads(text).simulate("ssa", until=5, runs=RUNS, seed=5)
    stay = stats.gamma(3, scale=4 / 3)
    assert_distribution(runs["Q"][:, -1], stats.binom(60, 0.4 * stay.sf(2)))
    assert_distribution(runs["E"][:, -1], stats.binom(60, 0.6 * stay.sf(5)))

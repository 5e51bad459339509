"""Global sensitivity, and the local sensitivity of outputs, against closed forms and regressions."""

import math

import numpy as np
import pytest
from scipy import stats

import compartc
from compartc._sweep.global_sensitivity import _prcc

ISHIGAMI = (
    "compartments X\nparam a = 0 in [-4, 4], b = 0 in [-4, 4], c = 0 in [-4, 4]\n"
    "flow -> X @ 20 + sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"
)
CUBE = dict.fromkeys("abc", (-math.pi, math.pi))


def test_the_sobol_indices_of_the_ishigami_function():
    result = compartc.loads(ISHIGAMI).sensitivity("final(X)", global_="sobol", vary=CUBE, samples=2048, seed=1, until=1)
    first, total = {"a": 0.3139, "b": 0.4424, "c": 0}, {"a": 0.5576, "b": 0.4424, "c": 0.2437}
    assert result.indices == pytest.approx(first, abs=0.03) and result.total == pytest.approx(total, abs=0.03)
    assert all(low <= first[name] <= high < low + 0.2 for name, (low, high) in result.intervals.items())
    assert list(result.total) == ["a", "b", "c"] and len(result.plot().axes[0].patches) == 6


def test_rank_correlations_warn_of_a_quantity_that_is_not_monotone():
    result = compartc.loads(ISHIGAMI).sensitivity("final(X)", global_="prcc", vary=CUBE, samples=200, seed=1, until=1)
    assert "rise and fall" in result.notes[0]


def test_the_coefficients_are_the_correlations_of_residuals():
    random = np.random.default_rng(0)
    units = random.uniform(size=(60, 3))
    outcomes = np.exp(2 * units[:, 0] - units[:, 1]) + random.normal(0, 0.5, 60)
    found, p_values, _ = _prcc(units, outcomes)
    ranks = stats.rankdata(np.column_stack([units, outcomes]), axis=0)
    for k in range(3):
        others = np.column_stack([np.ones(60), np.delete(ranks[:, :3], k, axis=1)])
        residuals = [own - others @ np.linalg.lstsq(others, own)[0] for own in (ranks[:, k], ranks[:, 3])]
        assert found.values[k] == pytest.approx(stats.pearsonr(*residuals).statistic)
        assert (p_values[k] < 0.05) == (found.low[k] * found.high[k] > 0)


def test_r0_is_ranked_and_a_seed_fixes_the_result():
    vary = {"beta": "0.2:0.8", "gamma": "0.05:0.5:log", "sigma": (0.1, 0.3)}
    result, again = (compartc.load("seir").sensitivity(global_="prcc", vary=vary, samples=200, seed=3) for _ in "12")
    assert result == again and list(result.indices) == ["gamma", "beta", "sigma"]
    assert result.indices["gamma"] < -0.9 and result.indices["beta"] > 0.8 and abs(result.indices["sigma"]) < 0.2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"beta": (0, 1)}}, "only global sensitivity takes `vary`"),
        ({"global_": "prcc"}, "nothing to vary"),
        ({"global_": "morris", "vary": {"beta": (0, 1)}}, "choose `prcc` or `sobol`"),
        ({"global_": "prcc", "vary": {"beta": "0:1:log"}}, "above 0"),
        ({"global_": "prcc", "vary": {"beta": (0, 1)}, "samples": 3}, "too few"),
        ({"global_": "prcc", "vary": {"I": (1, 2)}, "samples": 10}, "same at every point"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(compartc.CompartcError, match=message):
        compartc.load("sis").sensitivity(**arguments)


def test_the_local_indices_of_outputs():
    """The prevalence is 1 - gamma / beta, and the incidence is gamma N times that."""
    text = (
        "compartments S, I\ninfected I\nparam beta = 3, gamma = 1\nflow up: S -> I @ beta*S*I/(S + I)\n"
        "flow I -> S after 1/gamma in 2 stages\ninit S = 99, I = 1\n"
        "output share = I/(S + I)\noutput cases = incidence(up)\noutput all = cumulative(up)"
    )
    model = compartc.loads(text)
    assert model.sensitivity("share").indices == pytest.approx({"beta": 0.5, "gamma": -0.5})
    assert model.sensitivity("cases").indices == pytest.approx({"beta": 0.5, "gamma": 0.5})
    with pytest.raises(compartc.AnalysisError, match="keeps growing"):
        model.sensitivity("all")

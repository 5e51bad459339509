"""Cases in which rounding or size could mislead an analysis."""

import numpy as np
import pytest
import sympy
from thresholds.zoo import BIRTHS, sir, spec

import compartc
from compartc._sweep import shortcut

LOGISTIC = ("-> S @ r * S * (1 - (S + I) / K)", "S -> I @ 0.001 * S * I", "I -> @ 0.2 * I", "init S = 10, I = 1")


@pytest.mark.parametrize("factor", ["exp(-I / 100)", "exp(-I^2)"])
def test_a_search_finds_no_endemic_state_at_the_threshold(factor):
    text = sir(*BIRTHS, parameters="Lambda = 100; mu = 0.1", rate=f"beta * S * I * {factor}")
    (only,) = compartc.loads(text).with_values(beta=0.0003, gamma=0.2).equilibria()
    assert (only.kind, only.stable, only.free) == ("disease-free", None, ())


@pytest.mark.parametrize("cases", [100, 10**9])
def test_many_first_cases_stay_an_exponent(cases):
    result = compartc.loads(sir(rate="0.7 * beta * S * I / N")).with_init(I=cases).extinction()
    assert result.to_dict()["expression"] == f"(10 * gamma / (7 * beta))^{cases}"
    point = {sympy.Symbol("gamma"): sympy.Float(0.1), sympy.Symbol("beta"): sympy.Float(0.3)}
    assert float(result.expression.xreplace(point)) == pytest.approx(result.probability, rel=1e-9, abs=0)


def test_a_burst_spends_no_time_on_a_closed_form():
    flows = "T + V -> I @ k * T * V", "I -> 3000 V @ I", "V -> @ 23 * V", "init T = 1e6, V = 1"
    result = compartc.loads(spec("T, I, V", "I, V", "k = 2.4e-8", *flows)).extinction()
    virion = result.per_compartment["V"]
    assert virion < 1 and virion == pytest.approx((23 + 0.024 * virion**3000) / 23.024, rel=1e-12)
    assert result.notes == (
        "There is no formula for the fixed point: it needs more than one square root, or has too many terms.",
    )


def test_a_sweep_remarks_on_susceptibles_that_run_out():
    result = compartc.loads(sir("S -> R @ v * S", parameters="v = 0")).sweep({"v": [0, 0.01]})
    assert result["R0"].tolist() == [3, 0]
    assert ["`S` empties" in remark for remark in result.remarks["R0"]] == [False, True]


def test_rounding_in_a_logistic_rate_does_not_lose_the_shortcut():
    model = compartc.loads(spec("S, I", "I", "r = 0.5454; K = 3600 / 11", *LOGISTIC))
    sizes = np.linspace(100, 700, 14)
    found = shortcut.shortcut(model._system, "R0", 0.0).splittings({"K": sizes})
    assert [splitting.radius for splitting, _ in found.values()] == pytest.approx(sizes / 200)

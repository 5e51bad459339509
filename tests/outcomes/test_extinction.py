import json

import numpy as np
import pytest
from outcomes import textbook
from outcomes.formulas import same
from scipy.optimize import brentq, fixed_point
from scipy.stats import binomtest

import compartc
from compartc._algebra.budget import VARIABLE

# Cases in the first patch seed the second, and never the other way.
ONE_WAY = """
compartments S1, I1, S2, I2
infected I1, I2
param b1 = 0.5
param b2 = 2
param k = 0.25
flow S1 -> I1 @ b1 * I1 * S1 / (S1 + I1)
flow S2 -> I2 @ (b2 * I2 + k * I1) * S2 / (S2 + I2)
flow I1 -> S1 @ I1
flow I2 -> S2 @ I2
init S1 = 1000, S2 = 1000, I1 = 1
"""


def test_whittles_formula():
    found = compartc.load("sir").with_init(I=3).extinction()
    assert found.probability == pytest.approx(1 / 27, rel=1e-14)
    assert same(found.expression, "(gamma/beta)^3")


@pytest.mark.parametrize("beta", [0, 0.05, 0.1])
def test_it_is_exactly_certain_up_to_the_threshold(beta):
    found = compartc.load("sir").with_values(beta=beta).extinction()
    assert (found.probability, found.outbreak, found.per_compartment, found.expression) == (1, 0, {"I": 1}, 1)


@pytest.mark.parametrize("excess", [2.0**-10, 2.0**-25, 2.0**-35])
def test_it_stays_accurate_near_the_threshold(excess):
    found = compartc.load("sir").with_values(beta=1 + excess, gamma=1).extinction()
    assert found.outbreak == pytest.approx(excess / (1 + excess), rel=1e-15 / excess)


def test_it_stays_accurate_when_extinction_is_all_but_impossible():
    assert compartc.load("sir").with_values(beta=1e12).extinction().probability == pytest.approx(1e-13, rel=1e-9)


@pytest.mark.parametrize("stages", [2, 20])
def test_erlang_stages(stages):
    found = compartc.loads(textbook.staged_sirs(stages)).extinction()
    root = brentq(lambda q: (1 + 2.5 * (1 - q) / stages) ** -stages - q, 0, 0.9, xtol=1e-15)
    assert found.per_compartment == {"I": pytest.approx(root, rel=1e-12)}
    assert len(found.types) == stages
    if stages == 2:
        assert float(found.expression.subs({"beta": 0.5, "D": 5})) == pytest.approx(root)


def test_a_type_that_cannot_last_itself_may_seed_one_that_can():
    found = compartc.loads(ONE_WAY).extinction()
    assert found.fixed_point == pytest.approx([min(np.roots([0.5, -1.625, 1])), 0.5])


@pytest.mark.parametrize("b2", [0.5, 1])
def test_a_type_that_leads_to_no_lasting_one_dies_out_exactly(b2):
    found = compartc.loads(ONE_WAY).with_values(b1=4, b2=b2).extinction()
    assert found.per_compartment == {"I1": pytest.approx(0.25), "I2": 1}
    assert same(found.expression, "1/b1")


def test_a_reservoir():
    found = compartc.loads(textbook.CHOLERA).extinction()
    lasts = 0.005 / (0.005 + 0.33)
    assert found.probability == pytest.approx(0.2001 / (100.2001 * lasts))


def test_a_birth_of_several_at_once():
    text = "compartments S, I\ninfected I\nflow I -> 3 I @ I\nflow I -> @ I\ninit S = 1, I = 1"
    assert compartc.loads(text).extinction().probability == pytest.approx((5**0.5 - 1) / 2)


def test_many_groups():
    count = 100
    a, b = np.ogrid[1 : count + 1, 1 : count + 1]
    generation = 4 * (1 + a / count) / (1 + (a - b) ** 2) / 3 * np.where(a == 1, 1.001, 1) / np.where(b == 1, 1.001, 1)
    expected = fixed_point(lambda q: 1 / (1 + (1 - q) @ generation), np.zeros(count), xtol=1e-14, method="iteration")
    found = compartc.loads(textbook.mixing_groups(count)).extinction()
    assert found.fixed_point == pytest.approx(expected, rel=1e-11)


def test_without_values_the_formulas_still_come():
    found = compartc.loads(textbook.MEDIA.replace("beta = 0.5", "beta")).extinction()
    assert found.probability is None
    assert same(found.expression, "gamma/beta")


def test_without_time_for_algebra_the_numbers_still_come(monkeypatch):
    monkeypatch.setenv(VARIABLE, "0")
    found = compartc.load("sir").extinction()
    assert (found.probability, found.expression) == (pytest.approx(1 / 3), None)
    assert VARIABLE in str(found)


@pytest.mark.parametrize(
    ("start", "remark"), [({"I": 0}, "Nobody is infected"), ({"I": 1.4}, "rounded"), ({"R": 500}, "far from")]
)
def test_a_start_that_the_theory_does_not_fit_is_remarked(start, remark):
    assert remark in compartc.load("sir").with_init(start).extinction().notes[0]


@pytest.mark.parametrize("text", [textbook.staged_sirs(3), textbook.mixing_groups(3), ONE_WAY])
def test_exact_runs_agree(text):
    found = compartc.loads(text).extinction(simulate=3000, seed=1)
    runs = found.simulated
    assert runs.probability == pytest.approx(found.probability, abs=0.03)
    assert runs.interval == pytest.approx(tuple(binomtest(runs.extinct, 3000).proportion_ci()))
    assert runs.undecided == 0


def test_runs_that_end_too_soon_are_counted():
    found = compartc.load("sir").extinction(simulate=2000, until=1, seed=1)
    growth = np.exp(0.2)
    assert found.simulated.probability == pytest.approx(0.1 * (growth - 1) / (0.3 * growth - 0.1), abs=0.02)
    assert found.simulated.undecided == 2000 - found.simulated.extinct
    assert "--until" in str(found)


def test_the_command(cli):
    document = json.loads(cli("extinction", "dengue_fogging", "--simulate", 4000, "--seed", 2, "--json").out)
    low, high = document["simulated"]["interval"]
    assert (low, high) == pytest.approx((document["probability"],) * 2, abs=0.04)
    assert document["per_compartment"]["E_v"] == pytest.approx(0.659912, abs=1e-6)
    assert cli("extinction", "sir", "--seed", 1).code == 2

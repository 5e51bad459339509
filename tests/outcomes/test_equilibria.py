import json
import pickle

import numpy as np
import pytest
import sympy
from outcomes import textbook
from outcomes.formulas import formula, margin, same
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, fixed_point

import compartc
from compartc._algebra.budget import VARIABLE


def summary(found):
    return [(e.kind, e.stable) for e in found]


def test_a_closed_sir_is_one_continuum():
    [line] = found = compartc.load("sir").equilibria()
    assert found.complete
    assert found.totals == {"S + I + R": 1000}
    assert line.free == ("R",)
    assert line.values == {"S": 1000, "I": 0, "R": 0}
    assert same(line.expressions["S"], "N - R")
    assert line.eigenvalues == pytest.approx([0.2])
    assert same(margin(*line.factors[0].routh_hurwitz), "gamma - beta*(N - R)/N")


def test_a_conserved_total_gives_no_eigenvalue():
    _, endemic = compartc.load("sirs").equilibria()
    assert endemic.stable
    assert len(endemic.eigenvalues) == 2
    assert same(endemic.expressions["I"], "N*omega*(1 - gamma/beta)/(gamma + omega)")
    expected = "x^2 + omega*(beta + omega)/(gamma + omega)*x + omega*(beta - gamma)"
    assert same(endemic.characteristic_polynomial, formula(expected, x=sympy.Symbol("lambda")))


def test_below_the_threshold_the_endemic_form_is_absent():
    found = compartc.load("sirs").with_values(beta=0.05).equilibria()
    assert summary(found) == [("disease-free", True)]
    [endemic] = found.absent
    assert endemic.values is None
    assert same(margin(*endemic.conditions), "beta - gamma")


def test_at_the_threshold_stability_is_undecided():
    assert summary(compartc.load("sirs").with_values(beta=0.1).equilibria()) == [("disease-free", None)]


def test_an_endemic_state_just_above_the_threshold_is_found():
    free, endemic = compartc.load("sis").with_values(beta=1 + 1e-9, gamma=1).equilibria()
    assert endemic.values["I"] == pytest.approx(1e-9 * free.values["S"], rel=1e-6)
    assert (free.stable, endemic.stable) == (False, True)


def test_a_backward_bifurcation_has_two_endemic_states():
    model = compartc.loads(textbook.VACCINE)
    assert model.r0().value < 1
    found = model.equilibria()
    assert summary(found) == [("disease-free", True), ("endemic", False), ("endemic", True)]
    for start, end in ((0.9, found[0]), (1.1, found[2])):
        state = np.array(list(found[1].values.values()))
        state += np.array([-1, 0, 1]) * state[2] * (start - 1)
        path = solve_ivp(model.rhs(), (0, 3000), state, method="LSODA", rtol=1e-9, atol=1e-9)
        assert path.y[:, -1] == pytest.approx(list(end.values.values()), abs=1e-4)
    for beta, existing in ((2.0, [False, False]), (2.6, [True, True]), (4.0, [False, True])):
        values = {**model.parameters, "beta": beta, "N": 1000}
        assert [all(c.subs(values) for c in e.conditions[:-1]) for e in found[1:]] == existing
        assert len(model.with_values(beta=beta).equilibria()) == 1 + sum(existing)


def test_the_endemic_state_is_unstable_beyond_a_hopf_point():
    model = compartc.loads(textbook.DELAYED_WANING)
    for days, stable in ((5, True), (50, False)):
        _, endemic = model.with_values(D=days).equilibria()
        assert endemic.stable is stable
        assert all(endemic.factors[-1].satisfied) is stable
        assert sum(endemic.stages.values()) == pytest.approx(endemic.values["R"])
        late = model.with_values(D=days).simulate(until=5000, step=1)["S"][-500:]
        assert (np.ptp(late) < 1e-3) == stable
    assert "Hopf" in endemic.notes[0]


@pytest.mark.parametrize(("capacity", "stable"), [(5.9, True), (6, None), (6.1, False)])
def test_enrichment_in_a_model_without_infection(capacity, stable):
    """The Hopf point of this predator and prey is at K = h + 2 H, which is 6 here."""
    found = compartc.loads(textbook.PREDATION).with_values(K=capacity, m=0.25).equilibria()
    assert summary(e for e in found if not e.values["P"]) == [(None, False), (None, False)]
    [together] = [e for e in found if e.values["P"]]
    assert together.stable is stable
    assert same(together.expressions["H"], "h*m/(e*a - m)")


def test_strains_exclude_each_other_unless_one_superinfects():
    _, weaker, stronger = compartc.loads(textbook.STRAINS).equilibria()
    assert (weaker.values["I1"], weaker.stable, stronger.values["I2"], stronger.stable) == (0, False, 0, True)
    found = compartc.loads(textbook.SUPERINFECTION).with_values(s=4).equilibria()
    assert len(found) == 4
    [stable] = [e for e in found if e.stable]
    assert min(stable.values.values()) > 0


def test_equal_strains_form_a_continuum():
    _, line = found = compartc.loads(textbook.STRAINS).with_values(b2=0.5).equilibria()
    assert line.free == ("I2",)
    assert same(line.expressions["I1"], "mu*N*(1/(gamma + mu) - 1/b1) - I2")
    assert "`b2 = b1`" in found.notes[0]


def test_a_rate_with_a_cap_is_solved_piece_by_piece():
    found = compartc.loads(textbook.CAPACITY).equilibria()
    assert found.complete
    assert [e.values["I"] for e in found] == pytest.approx([0, *sorted(np.roots([0.5 / 1000, -0.4, 20]))])


def test_a_rate_that_is_not_rational_is_searched_and_says_so():
    free, endemic = found = compartc.loads(textbook.MEDIA).equilibria()
    root = brentq(lambda i: 0.5 * np.exp(-0.01 * i) * (1 - i / 1000) - 0.1, 0, 1000, xtol=1e-13)
    assert endemic.values["I"] == pytest.approx(root, rel=1e-11)
    assert (str(free.expressions["S"]), endemic.expressions["S"]) == ("N", None)
    assert not found.complete
    assert "cannot promise" in found.notes[0]


def test_an_empty_population_is_an_equilibrium_without_a_jacobian():
    empty, *_ = found = compartc.loads(textbook.LOGISTIC_HOST).equilibria()
    assert summary(found) == [("disease-free", False), ("disease-free", False), ("endemic", True)]
    assert (empty.values, empty.eigenvalues) == ({"S": 0, "I": 0}, ())


def test_a_count_of_deaths_does_not_hide_the_endemic_state():
    found = compartc.loads(textbook.FATAL).equilibria()
    assert summary(found) == [("disease-free", False), ("endemic", True)]
    assert "`D`" in found.notes[0]


def test_births_that_equal_deaths_conserve_the_total_and_others_do_not():
    model = compartc.loads(textbook.BIRTH_AND_DEATH)
    assert same(model.equilibria()[1].expressions["S"], "N*(gamma + b)/beta")
    growing = model.with_values(b=0.0100001).equilibria()
    assert [(e.proportions, sum(e.values.values())) for e in growing] == [(True, pytest.approx(1))] * 2


def test_a_signed_quantity_may_be_negative():
    text = "compartments X in [-inf, inf]\nparam a = 4\nflow -> X @ a * X - X^3\ninit X = 1"
    assert [(e.values["X"], e.stable) for e in compartc.loads(text).equilibria()] == [(-2, True), (0, False), (2, True)]


def test_growth_without_end_has_no_equilibrium():
    found = compartc.loads("compartments X\nflow -> X @ 1 + X").equilibria()
    assert (len(found), found.complete) == (0, True)


def test_stages_are_reported_as_their_total():
    _, endemic = compartc.loads(textbook.staged_sirs(20)).equilibria()
    assert same(endemic.expressions["I"], "N*(1 - 1/(beta*D)) * omega*D/(1 + omega*D)")
    assert len(endemic.stages) == 20


@pytest.mark.parametrize(("count", "complete"), [(2, True), (45, False)])
def test_groups_agree_with_the_fixed_point_of_their_forces(count, complete):
    found = compartc.loads(textbook.mixing_groups(count)).equilibria()
    a, b = np.ogrid[1 : count + 1, 1 : count + 1]
    contacts = 0.4 * (1 + a / count) / (1 + (a - b) ** 2) / 3
    shares = fixed_point(
        lambda i: contacts @ i / (0.1 + contacts @ i * 6), np.full(count, 0.1), xtol=1e-13, method="iteration"
    )
    assert summary(found) == [("disease-free", False), ("endemic", True)]
    assert found.complete is complete
    assert found[1].values[f"I[{count}]"] == pytest.approx(1000 * shares[-1], rel=1e-9)


def test_a_large_closed_model_is_one_continuum():
    [surface] = compartc.loads(textbook.mixing_groups(50, waning=0)).equilibria()
    assert (len(surface.free), len(surface.eigenvalues), surface.values["S[2]"]) == (50, 50, 1000)


def test_a_model_is_frozen_at_the_time_asked():
    model = compartc.loads(textbook.MEDIA.replace("exp(-m * I)", "(1 + m * t)"))
    found = model.equilibria(at=100)
    assert found[1].values["S"] == pytest.approx(100)
    assert "frozen at t = 100" in str(found)


def test_without_values_the_formulas_still_come():
    text = textbook.STRAINS.replace("b1 = 0.5", "b1")
    found = compartc.loads(text).equilibria()
    assert [(e.values, len(e.conditions)) for e in found] == [(None, 0), (None, 1), (None, 1)]
    assert "`b1` has no value" in str(found)


def test_without_time_for_algebra_the_numbers_still_come(monkeypatch):
    model = compartc.loads(textbook.VACCINE)
    exact = model.equilibria()
    monkeypatch.setenv(VARIABLE, "0")
    found = model.equilibria()
    assert [e.values for e in found] == [pytest.approx(e.values) for e in exact]
    assert found[1].expressions["I"] is None
    assert VARIABLE in str(found)


def test_awkward_names_and_pickling():
    text = textbook.CAPACITY.replace("beta", "lambda").replace("gamma", "A").replace(" c", " a_1").replace("S", "E")
    found = pickle.loads(pickle.dumps(compartc.loads(text).equilibria()))
    assert "lambda_2" in found.to_dict()["equilibria"][0]["characteristic_polynomial"]
    assert "b2 = lambda" in str(found)


def test_the_command(cli, tmp_path):
    document = json.loads(cli("equilibria", "sirs", "--json").out)
    endemic = document["equilibria"][1]
    assert (endemic["kind"], endemic["stable"], endemic["conditions"]) == ("endemic", True, ["beta > gamma"])
    assert endemic["values"]["S"] == pytest.approx(1000 / 3)
    assert same(formula(endemic["expressions"]["S"]), "N*gamma/beta")
    assert endemic["eigenvalues"][0][1] == -endemic["eigenvalues"][1][1] > 0
    assert cli("equilibria", "sirs", "-o", tmp_path / "e.csv").code == 0
    assert (tmp_path / "e.csv").read_text().splitlines()[:2] == ["kind,stable,S,I,R", "disease-free,no,1000.0,0.0,0.0"]


@pytest.mark.parametrize(
    ("incidence", "verdicts"),
    [
        ("S * sqrt(I / N)", [False, True]),
        ("5 * S * (I / N)^1.5", [True, False, True]),
        ("S * I / N - (if I > 0 then 2 else 0)", [None, False, True]),
        ("S * (I + 1) / N", [True]),
    ],
)
def test_rates_that_are_not_linear_near_zero(incidence, verdicts):
    text = textbook.MEDIA.replace("exp(-m * I) * S * I / N", f"({incidence})")
    assert [e.stable for e in compartc.loads(text).equilibria()] == verdicts


def test_a_switch_and_an_empty_start_are_remarked():
    switched = compartc.loads(textbook.MEDIA.replace("exp(-m * I)", "(if I > 20 then 0.1 else 1)")).equilibria()
    assert (len(switched), "stick" in switched.notes[0]) == (1, True)
    assert "`init`" in compartc.load("sirs").with_init(S=0, I=0).equilibria().notes[0]


def test_one_strain_alone_has_a_formula_even_if_both_together_do_not():
    text = textbook.STRAINS + "flow R -> I1 @ b1 * R * I1 * exp(-I2) * I2 / N"
    alone = next(e for e in compartc.loads(text).equilibria() if e.values["I1"] and not e.values["I2"])
    assert same(alone.expressions["S"], "N*(gamma + mu)/b1")


@pytest.mark.parametrize(
    "flows",
    [
        "flow I -> @ I\nflow -> S @ I * (1 - exp(-m)) + I * exp(-m) * (1 - exp(-beta)) + I * exp(-m) * exp(-beta)",
        "flow I -> S @ I * (1 + (S / 1000)^100000)",
    ],
)
def test_a_total_that_rests_on_inexact_numbers_loses_no_equilibrium(flows):
    model = compartc.loads(textbook.MEDIA.replace("exp(-m * I)", "10") + flows)
    assert [e.values["S"] for e in model.equilibria()] == pytest.approx([1000, 220])

"""Bifurcation diagrams, against closed forms and against the equilibria that elimination finds."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import compartc
from tests.outcomes.test_generated import generated

FOLDER = Path(__file__).parent.parent / "published"
SIS = "compartments I, S\ninfected I\nparam beta = 2, gamma = 1, N = 1000\n"
SIS += "flow S -> I @ beta*S*I/N\ninit S = N - 1, I = 1\n"
PREDATION = (
    "compartments X, Y\nparam K = 3, r = 1, a = 2, h = 1, m = 1\nflow -> X @ r*X\nflow X -> @ r*X^2/K\n"
    "flow X -> Y @ a*X*Y/(h + X)\nflow Y -> @ m*Y\ninit X = 1, Y = 1"
)


def kinds(result):
    return [(point.kind, point.direction) for point in result.points]


def test_the_coefficients_of_an_sis_model():
    """Here dI/dt = (beta - gamma) I - beta I^2 / N, so a = -2 beta / N and b = 1."""
    result = compartc.loads(SIS + "flow I -> S @ gamma*I").bifurcation({"beta": (0, 3)})
    (point,) = result.points
    assert (point.kind, point.direction, point.invading) == ("transcritical", "forward", ("I",))
    assert (point.at, point.r0, point.a, point.b) == pytest.approx((1, 1, -2 / 1000, 1))
    free, endemic = result.branches
    assert endemic.values["I"] == pytest.approx(1000 * (1 - 1 / endemic.at), abs=1e-3)
    assert [stable for stable, at in zip(free.stable, free.at, strict=True) if abs(at - 1) > 1e-6] == [
        at < 1 for at in free.at if abs(at - 1) > 1e-6
    ]
    assert result.complete and set(endemic.stable) == {None, True}


def test_a_total_follows_the_parameter_that_sets_it():
    model = compartc.loads(SIS.replace("/N", "/500") + "flow I -> S @ gamma*I")
    result = model.bifurcation({"N": "100:1000"}, of="I / N")
    assert [point.at for point in result.points] == pytest.approx([250])
    assert result.branches[1].measured == pytest.approx(1 - 250 / result.branches[1].at, abs=1e-6)


def test_the_fold_of_zhang_and_liu_is_where_their_discriminant_is_0():
    model = compartc.load(FOLDER / "zhang_liu.cmp")
    A, d, k, gamma, epsilon, r, alpha = (model.parameters[n] for n in ("A", "d", "k", "gamma", "epsilon", "r", "alpha"))
    m = d + gamma + epsilon

    def discriminant(beta):
        middle = (beta + d * k) * (m + r) + d * alpha * m - beta * A * alpha
        return middle**2 - 4 * alpha * m * (beta + d * k) * (d * (m + r) - beta * A)

    result = model.bifurcation({"beta": (1e-4, 0.03)})
    assert kinds(result) == [("fold", None), ("transcritical", "backward")]
    assert [p.at for p in result.points] == pytest.approx(
        [brentq(discriminant, 1e-3, 0.013, xtol=1e-16), d * (m + r) / A]
    )
    note = next(note for note in model.threshold("beta").notes if "endemic equilibria" in note)
    assert f"{result.points[0].at:.6g}" in note


@pytest.mark.parametrize(
    ("name", "scenario", "vary"),
    [("chitnis", "backward", {"beta_hv": (0.01, 0.03)}), ("feng_tb", None, {"beta": (0.1, 1)})],
)
def test_the_published_backward_bifurcations(name, scenario, vary):
    model = compartc.load(FOLDER / f"{name}.cmp")
    if scenario:
        model = model.with_scenario(scenario)
        with pytest.warns(compartc.CompartcWarning, match="W801"):
            result = model.bifurcation(vary)
        # Chitnis, Cushing and Hyman (2006) have two endemic states at R0 = 0.9898, just above the fold.
        assert 0.98 < result.points[0].r0 < 0.9898
    else:
        result = model.bifurcation(vary)
        counts = [len(model.with_values(beta=result.points[0].at * (1 + side)).equilibria()) for side in (-1e-6, 1e-6)]
        assert counts == [1, 3]
    assert kinds(result) == [("fold", None), ("transcritical", "backward")] and result.points[1].a > 0


def test_the_hopf_point_of_rosenzweig_and_macarthur():
    """Prey stay at x = m h / (a - m) = 1, the Hopf point is at K = h + 2 x, with the frequency 1 / sqrt(3)."""
    result = compartc.loads(PREDATION).bifurcation({"K": (0.2, 6)})
    assert [(p.kind, p.at) for p in result.points] == [("transcritical", pytest.approx(1)), ("hopf", pytest.approx(3))]
    assert result.points[1].period == pytest.approx(2 * math.pi * math.sqrt(3))


def test_a_branch_is_followed_round_the_corner_of_a_limited_capacity():
    """Above the capacity, beta I (1 - I / N) = gamma I + r c has a double root if (beta - gamma)^2 N = 4 beta r c."""
    text = SIS + "param r = 2, c = 20\nflow I -> S @ gamma*I + r*min(I, c)"
    result = compartc.loads(text).bifurcation({"beta": (0.5, 4)})
    fold = brentq(lambda beta: (beta - 1) ** 2 * 1000 - 4 * beta * 40, 1, 3)
    assert result.complete
    assert [point.at for point in result.points] == pytest.approx([fold, 3, 3 / 0.98], rel=1e-5)
    assert kinds(result) == [("fold", None), ("transcritical", "forward"), ("fold", None)]


def test_a_lost_branch_is_kept_and_reported():
    result = compartc.loads(SIS + "flow I -> S @ gamma*I*(if I > 300 then 1.5 else 1)").bifurcation({"beta": (0.5, 3)})
    assert not result.complete and any("was lost at `beta` = 1.42857" in note for note in result.notes)
    assert kinds(result) == [("transcritical", "forward")] and len(result.branches) == 3


def test_a_closed_curve_of_equilibria():
    text = "compartments X\nparam p = 2\nflow -> X @ 1\nflow X -> @ (X - 2)^2 + (p - 2)^2\ninit X = 2"
    result = compartc.loads(text).bifurcation({"p": (0, 4)})
    assert len(result.branches) == 1 and [point.at for point in result.points] == pytest.approx([1, 3])


def test_an_empty_population_has_no_crossing():
    text = "compartments S, I\ninfected I\nparam b = 1\nlet N = S + I\nflow -> S @ 0.3*N\nflow S -> I @ b*S*I/N\n"
    result = compartc.loads(text + "flow S, I -> @ 0.1 + N/5000 per capita\ninit S = 9, I = 1").bifurcation(
        {"b": (0, 1)}
    )
    assert result.complete and [point.at for point in result.points] == pytest.approx([0.3])


def test_a_continuum_is_explained():
    result = compartc.load("sir").bifurcation({"beta": (0.01, 1)})
    assert not result.complete and not result.points and "R0 passes 1 at `beta` = 0.1" in result.notes[0]


def test_an_element_stages_and_the_figure_against_r0(tmp_path):
    text = (
        (
            "index g = 1..2\ncompartments S[g], I[g]\ninfected I\nparam b[g] = [0.1, 0.3]\n"
            "flow [i in g]: S[i] -> I[i] @ S[i]*sum(b[j]*I[j] for j in g)/100\n"
            "flow [i in g]: I[i] -> S[i] after 2 in 2 stages\ninit S[i in g] = 99, I[i in g] = 1"
        )
        .replace("flow [", "flow a[", 1)
        .replace("flow [", "flow z[")
    )
    result = compartc.loads(text).bifurcation({"b[1]": (0, 1)}, against="R0")
    assert [point.at for point in result.points] == pytest.approx([0.2])
    assert result.branches[1].r0 == pytest.approx(2 * (result.branches[1].at + 0.3))
    axes = result.plot(tmp_path / "diagram.svg").axes[0]
    assert {line.get_linestyle() for line in axes.lines} == {"-", "--", "None"} and "R" in axes.get_xlabel()
    result.save(tmp_path / "diagram.json")
    assert json.loads((tmp_path / "diagram.json").read_text())["points"][0]["direction"] == "forward"


@pytest.mark.parametrize("seed", range(3))
def test_the_branches_pass_through_every_equilibrium(seed):
    model = compartc.loads(generated(seed))
    present = model.parameters["k0"]
    result, crossed = model.bifurcation({"k0": (present / 5, present * 3)}), []
    for branch in result.branches:
        for k in np.flatnonzero(np.diff(np.sign(branch.at - present))):
            share = (present - branch.at[k]) / (branch.at[k + 1] - branch.at[k])
            crossed.append(branch.values["I"][k] * (1 - share) + branch.values["I"][k + 1] * share)
    assert result.complete
    assert sorted(crossed) == pytest.approx(sorted(e.values["I"] for e in model.equilibria()), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"beta": "1:0"}}, "must go up"),
        ({"vary": {"beta": "0:1:5"}}, "write beta=LO:HI"),
        ({"vary": {"beta": (-1, 1)}}, "cannot be negative"),
        ({"vary": {"I": (1, 2)}}, "varies one parameter"),
        ({"vary": {"beta": (0, 1), "gamma": (0, 1)}}, "varies one parameter"),
        ({"vary": {"beta": (0, 1)}, "against": "gamma"}, "against `beta` or `R0`"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(compartc.CompartcError, match=message):
        compartc.load("sis").bifurcation(**arguments)

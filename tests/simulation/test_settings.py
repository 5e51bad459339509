"""Scenarios and relative settings apply to each sampled or swept value, and models restart from results."""

import os
import pickle
import random
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import compartc

pytestmark = pytest.mark.filterwarnings("error::compartc.CompartcWarning")

SIR = """
compartments S, I, R
infected I
param beta = 0.3, gamma = 0.1
flow infection: S -> I @ beta * S * I / 1000
flow recovery: I -> R @ gamma * I
init S = 999, I = 1
output cases = cumulative(infection)
scenario masks: beta = beta / 2
scenario fixed: beta = 0.2, I = 5
"""
sir = compartc.loads(SIR)
masks = sir.with_scenario("masks")
BETAS = np.array([0.28, 0.3, 0.32])


def final_size(beta):
    return brentq(lambda z: 999 * (1 - np.exp(-beta * 10 * (z + 1) / 1000)) - z, 1, 999)


def test_a_scenario_applies_to_each_sample(cli, tmp_path):
    (tmp_path / "m.cmp").write_text(SIR)
    (tmp_path / "draws.csv").write_text("beta\n0.28\n0.3\n0.32\n")
    for setting in (
        ["--scenario", "masks"],
        ["--set", "beta=beta/2"],
        ["--set", "beta=beta*2", "--set", "beta=beta/4"],
    ):
        arguments = [str(tmp_path / "m.cmp"), "--samples", str(tmp_path / "draws.csv"), "-o", str(tmp_path / "o.csv")]
        outcome = cli("simulate", *arguments, *setting, "--until", "1000", "--step", "1000")
        last = pd.read_csv(tmp_path / "o.csv").query("time == 1000")
        assert "warning" not in outcome.err
        assert last["cases"].tolist() == pytest.approx([final_size(beta / 2) for beta in BETAS], rel=1e-6)
        assert last["beta"].tolist() == BETAS.tolist()


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_a_design_is_halved_by_every_method_and_after_pickling(method):
    options = {"seed": 3, "until": 60, "step": 60}
    runs = pickle.loads(pickle.dumps(masks)).simulate(method, samples=8, vary={"beta": (0.4, 0.8)}, **options)
    halved = sir.simulate(method, samples={"beta": runs.samples["beta"] / 2}, **options)
    np.testing.assert_array_equal(runs["cases"], halved["cases"])


@pytest.mark.parametrize("count", [3, 101])
def test_a_sweep_is_halved_with_and_without_its_shortcut(count):
    betas = np.linspace(0.28, 0.6, count)
    swept = masks.sweep({"beta": betas}, ["R0", "extinction", "final(cases)", "peak(I)"], until=2000)
    r0 = betas / 2 / 0.1
    np.testing.assert_allclose(swept["R0"], r0)
    np.testing.assert_allclose(swept["extinction"], 1 / r0, rtol=1e-6)
    np.testing.assert_allclose(swept["final(cases)"], [final_size(beta / 2) for beta in betas], rtol=1e-5)
    np.testing.assert_allclose(swept["peak(I)"], 1000 - 1000 / r0 * (1 + np.log(0.999 * r0)), rtol=1e-5)
    assert list(swept.axes) == ["beta"]
    assert any("relative setting" in note for note in swept.notes)


@pytest.mark.parametrize("count", [2, 21])
def test_a_swept_equilibrium_is_halved(count):
    sis = compartc.loads(SIR.replace("S, I, R", "S, I").replace("I -> R", "I -> S")).with_scenario("masks")
    betas = np.linspace(0.3, 0.6, count)
    np.testing.assert_allclose(sis.sweep({"beta": betas}, "equilibrium(I)")["equilibrium(I)"], 1000 - 200 / betas)


def test_a_threshold_is_the_value_before_the_setting():
    found = masks.threshold("beta")
    assert (found.parameter, found.values, str(found.expressions[0])) == ("beta", pytest.approx((0.2,)), "2*gamma")
    assert "After the setting it is 0.1." in found.notes[0]
    assert any("relative setting" in note for note in masks.sensitivity().notes)


def test_a_plain_setting_is_replaced_with_one_warning():
    fixed = sir.with_scenario("fixed")
    for call in (
        lambda: fixed.simulate(samples={"beta": BETAS}, until=1),
        lambda: fixed.simulate(samples={"I": [1, 2]}, until=1),
        lambda: fixed.sweep({"beta": np.linspace(0.2, 0.3, 100)}, ["R0", "peak(I)"]),
        lambda: masks.with_values(beta=0.2).sweep({"beta": BETAS}),
    ):
        with pytest.warns(compartc.CompartcWarning, match="W801") as caught:
            call()
        assert len(caught) == 1
    # The scenario adds four people to the population.
    with pytest.warns(compartc.CompartcWarning, match="W801"):
        assert fixed.with_scenario("masks").sweep({"beta": BETAS})["R0"] == pytest.approx(BETAS * 5 * 1.004)
    assert fixed.sweep({"gamma": [0.1, 0.2]})["R0"] == pytest.approx([2.008, 1.004])


def test_followers_and_initial_values_see_the_setting_unless_they_are_sampled_too():
    spec = SIR.replace("beta = 0.3, gamma = 0.1", "r = 3, gamma = 0.1, beta = r * gamma, I0 = 1")
    model = compartc.loads(spec.replace("I = 1\n", "I = I0\n")).with_values(r="r / 2", I0="3 * I0")
    runs = model.simulate(samples={"r": [2, 4], "I0": [1, 2]}, columns="beta,I", until=1)
    assert (runs["beta"][:, 0].tolist(), runs["I"][:, 0].tolist()) == ([0.1, 0.2], [3, 6])
    for name, lost in (("beta", "r"), ("I", "I0")):
        with pytest.warns(compartc.CompartcWarning, match=f"setting of `{lost}` does not reach"):
            model.simulate(samples={name: [1, 2], "r": [2, 4]}, until=1)


def test_a_relative_setting_follows_a_parameter_that_an_event_sets():
    model = compartc.loads("compartments A\nparam b = 1, cut = 0\nflow -> A @ b\nevent e at 1: cut = 0.75")
    runs = model.with_values(b="b * (1 - cut)").simulate(samples={"b": [4, 8]}, until=2)
    assert runs["A"][:, -1] == pytest.approx([5, 10])


FAMILY = "index g = a, b, c\ncompartments A[g]\nparam k = 2\nparam p[i in g] = {}\nflow [i in g]: -> A[i] @ p[i]"
SETTINGS = [
    ("p", "p[i] / 2"), ("p", "p[i] + k"), ("p", "p[i] / (1 + sum(p))"), ("p[a]", "p[a] * 3"), ("p[b]", "p[a] + p[b]"),
    ("p[c]", "k * p[c]"), ("k", "k + 1"),
]  # fmt: skip


def test_sampling_after_relative_settings_equals_setting_the_sample_first():
    models = [compartc.loads(FAMILY.format(value)) for value in ("[1, 2, 3]", "[k, 2, 3 * k]", "k")]
    warnings.filterwarnings("ignore", message=".*does not reach it")
    rng = random.Random(1)
    for _ in range(int(os.environ.get("COMPARTC_FUZZ", "12"))):
        model, chain = rng.choice(models), rng.choices(SETTINGS, k=rng.randint(1, 4))
        names = rng.choice([["p"], ["p[a]"], ["p[b]", "p[c]"], ["k"], ["k", "p[a]"]])
        values = {name: np.array([5.0, 7.0, 11.0]) if name == "p" else rng.uniform(1, 9) for name in names}
        sampled, expected = model, model.with_values(values)
        for name, value in chain:
            sampled, expected = sampled.with_values({name: value}), expected.with_values({name: value})
        runs = sampled.simulate(samples={name: [value] for name, value in values.items()}, until=1)
        np.testing.assert_allclose(runs["A"][0, -1], expected.parameters["p"], err_msg=f"{chain} {names}")


@pytest.mark.parametrize("declared", ["[1, 2, 3]", "[k / 2, 2, 1 + k]"])
@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ("k * p[i] / sum(p)", [1 / 3, 2 / 3, 1]),
        ("k * sum(p[j] for j in g if j != i)", [10, 8, 6]),
        ("if i < 3 then k * p[i + 1] else k", [4, 6, 2]),
    ],
)
def test_a_relative_setting_may_read_other_items_of_a_list(declared, setting, expected):
    model = compartc.loads(FAMILY.replace("a, b, c", "1..3").format(declared)).with_values(p=setting)
    assert model.parameters["p"] == pytest.approx(expected)
    assert compartc.loads(model.to_cmp()).parameters["p"] == pytest.approx(expected)


def test_only_the_sampled_element_loses_its_plain_setting():
    model = compartc.loads(FAMILY.format("[1, 2, 3]"))
    model = model.with_values(p="2 * p[i]").with_values({"p[b]": "p[a]"}).with_values(p="p[i] + 1")
    assert model.simulate(samples={"p[a]": [10]}, until=1)["A"][0, -1] == pytest.approx([21, 21, 7])
    with pytest.warns(compartc.CompartcWarning, match=r"values of `p\[b\]` replace"):
        assert model.simulate(samples={"p[b]": [10]}, until=1)["A"][0, -1] == pytest.approx([3, 11, 7])


def test_settings_leave_equality_and_the_written_spec_alone():
    assert masks == compartc.loads(masks.to_cmp())
    assert sir.with_values(beta=0.3).with_init(I=1) == sir


STAN = """\
# model = sir_model
#
lp__,accept_stat__,chain,label,beta,sigma,y_rep.1
-90,0.1,1,warm,9,1,NaN
# Adaptation terminated
# Diagonal elements of inverse mass matrix:
# 0.5, 0.3
-7.1,0.9,1,low,0.28,1,inf
-7.2,0.8,1,high,0.32,1,3
#
#  Elapsed Time: 0.01 seconds (Warm-up)
"""


def test_columns_that_name_nothing_are_ignored_with_a_warning(tmp_path):
    (tmp_path / "stan.csv").write_text(STAN)
    frame = pd.DataFrame({"label": ["low", "high"], "beta": [0.28, 0.32], 7: [None, 1]})
    frame[["label", "beta"]].to_csv(tmp_path / "frame.csv")
    for samples in (tmp_path / "stan.csv", tmp_path / "frame.csv", frame):
        with pytest.warns(compartc.CompartcWarning, match="W562") as caught:
            assert sir.simulate(samples=samples, until=1).samples["beta"].tolist() == [0.28, 0.32]
        assert "`label`" in str(caught[0].message)


def test_a_sample_that_is_labelled_like_a_total_does_not_vanish_silently(tmp_path):
    (path := tmp_path / "draws.csv").write_text("label,beta\nnone,0.3\nall,0.1\n")
    with pytest.warns(compartc.CompartcWarning, match="W562") as caught:
        sir.simulate(samples=path, until=1)
    assert "row 3 is taken for a total" in str(caught[-1].message)


@pytest.mark.parametrize("heading", ["gama", "Gamma", "gamma_", "gamam", "γ"])
def test_a_near_miss_is_an_error(heading):
    with pytest.raises(compartc.UsageError, match="did you mean `gamma`"):
        sir.simulate(samples={"beta": [0.3], heading: [0.1]})


def test_an_element_by_number_and_an_unknown_range_are_errors():
    with pytest.raises(compartc.UsageError, match=r"as in `p\[a\]`"):
        compartc.loads(FAMILY.format(1)).simulate(samples={"k": [1], "p.1": [2]})
    with pytest.raises(compartc.UsageError, match="`chain`"):
        sir.simulate(samples=2, vary={"beta": (0, 1), "chain": (0, 1)})


def test_the_decimal_mark_of_samples_can_be_stated(tmp_path):
    (path := tmp_path / "draws.csv").write_text('S\n"21,500"\n"60,250"\n')
    with pytest.raises(compartc.SpecError, match="for 21500, use --decimal point"):
        sir.simulate(samples=path)
    for mark, expected in (("point", [21500, 60250]), ("comma", [21.5, 60.25])):
        assert sir.simulate(samples=path, decimal=mark, until=1)["S"][:, 0].tolist() == expected


def test_a_series_gives_values():
    assert sir.with_values(pd.Series({"beta": 0.5})) == sir.with_values(beta=0.5)
    assert sir.with_init(pd.Series({"I": 4})) == sir.with_init(I=4)
    for wrong in ([1, 2], pd.DataFrame({"I": [1, 2]}), pd.Series({"beta": 1})):
        with pytest.raises(compartc.UsageError):
            sir.with_init(wrong)


STAGED = """
time day from 2024-01-01
index g = young, old
compartments S[g], E[g], I[g]
infected E, I
param beta = 0.3
flow infection[i in g]: S[i] -> E[i] @ beta * S[i] * sum(I) / 2000
flow onset[i in g]: E[i] -> I[i] after 8 in 3 stages
flow recovery[i in g]: I[i] -> S[i] @ I[i] / 5
init S[i in g] = 990, I[i in g] = 10
output cases = cumulative(infection)
"""
staged = compartc.loads(STAGED)


def test_a_row_of_a_result_continues_the_run():
    columns = "S,E,I,E_1,E_2,E_3,cases,infection,sum(I)"
    whole = staged.simulate(samples={"beta": [0.3]}, until=20, dates=True, columns=columns)
    frame = whole.to_pandas()
    for row in (frame.iloc[10], frame.iloc[10].to_dict(), frame.iloc[[10]]):
        np.testing.assert_allclose(staged.with_init(row).simulate(until=10)["I"], whole["I"][0, 10:], rtol=1e-6)
    for row, text in (
        (staged.simulate(until=5).to_pandas().iloc[-1], "first stage"),
        (frame.iloc[-1].drop("S[old]"), r"no value for `S\[old\]`"),
        ({**frame.iloc[-1], "beta": 0.4}, "other values of `beta`"),
    ):
        with pytest.warns(compartc.CompartcWarning, match=text):
            staged.with_init(row)


def test_a_run_from_an_equilibrium_stays_there():
    endemic = staged.equilibria()[-1]
    # S = 1000 / R0, and the rest is shared between E and I as 8 to 5.
    np.testing.assert_allclose(staged.with_init(endemic).simulate(until=30)["I"], 1000 / 3 * 5 / 13, rtol=1e-6)
    assert staged.with_init(endemic, I=[1, 2]).initial_state()[-2:].tolist() == [1, 2]
    with pytest.warns(compartc.CompartcWarning, match="W802.*first stage"):
        staged.with_init(endemic.values)
    with warnings.catch_warnings(action="error"):
        staged.with_init(S=[990, 990], E=[10, 0], I=[0, 0])

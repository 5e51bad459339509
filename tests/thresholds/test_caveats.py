"""Models whose R0 answers another question than a user may have in mind, and rates that are 0/0 without infection."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from thresholds.formulas import same
from thresholds.zoo import MASS, OPEN, ZOO, groups, sir, spec, vector

import compartc
from compartc._analysis.thresholds import threshold

TESTS = Path(__file__).parent.parent
ROUNDED = (TESTS / "bad/W402-rounded-birth-rate.cmp").read_text()
TERM_BY_TERM = (TESTS / "bad/W403-term-by-term.cmp").read_text()
VITAL = ("-> S @ b * N", "S, I, R -> @ mu per capita")


@pytest.fixture(autouse=True)
def coarse_search(monkeypatch):
    monkeypatch.setattr(threshold, "_FINE_SEARCH", 0)


def published(name):
    return compartc.load(TESTS / f"published/{name}.cmp")


def warned(code, call):
    with pytest.warns(compartc.CompartcWarning, match=code):
        return call()


def test_vectors_that_fade_out_through_a_rounded_rate():
    model = compartc.loads(ROUNDED)
    result = warned("W402", model.r0)
    assert (result.value, result.to_dict()["alternatives"]) == (0, {"initial": pytest.approx(2.8)})
    assert same(model.r0("R0_initial").expression, "a * sqrt(2 * b * c / (gamma * mu))")
    assert model.with_values(birth="mu").r0().alternatives == {}
    assert f"`a` = {0.5 / 2.8:.6g}" in " ".join(warned("W402", lambda: model.threshold("a")).notes)
    assert "is 2.8" in " ".join(warned("W402", model.extinction).notes)
    with pytest.raises(compartc.AnalysisError, match="E413"):
        warned("W402", model.sensitivity)


def test_a_reservoir_that_fades_out():
    lines = ("-> U @ b * (U + Z)", "U -> Z @ c * U * Z / (U + Z)", "Z -> U @ gamma * Z", "U, Z -> @ mu per capita")
    hosts = ("S -> I @ S * (beta * I / (S + I) + Z / (U + Z))", "I -> S @ gamma * I", "init S = 9, U = 50, Z = 1")
    text = spec("S, I, U, Z", "I, Z", "beta = 0.05; c = 0.3; gamma = 0.1; b = 0.00274; mu = 1/364", *lines, *hosts)
    result = warned(r"0.00274 per head \(`b`\).* 0.00274725 \(`mu`\)", compartc.loads(text).r0)
    assert (result.value, result.alternatives["initial"]) == pytest.approx((0.5, 0.3 / (0.1 + 1 / 364)))


def test_vectors_with_a_larval_stage_that_fade_out():
    lines = ("-> L @ f * (U + Z)", "L -> U after 10 in 2 stages", "L -> @ 0.1 * L")
    model = compartc.loads(vector(*lines, compartments="L", parameters="f = 0.2"))
    assert warned("W402", model.r0).alternatives["initial"] == pytest.approx(0.3 * math.sqrt(0.1 / 0.005))


def test_caveats_quote_no_placeholder():
    for text in (ROUNDED.replace("a = 0.5", "a"), TERM_BY_TERM.replace("beta = 0.0005", "beta")):
        result = warned("W40", compartc.loads(text).r0)
        assert list(result.alternatives.values()) == [None]
        assert not re.search(r"\d\.\d", " ".join(result.notes))


def test_an_outbreak_before_the_equilibrium_is_noted():
    text = sir("S -> V @ 0.01 * S", "V -> S @ 0.001 * V", compartments="V")
    result = compartc.loads(text).r0()
    assert (result.value, result.alternatives["initial"]) == pytest.approx((3 / 11, 3))


@pytest.mark.parametrize("b", [0.03, 0.010001, 0.002])
def test_a_population_that_changes_in_size(b):
    model = compartc.loads(sir(*VITAL, parameters=f"b = {b}; mu = 0.01"))
    result = model.r0()
    assert (result.value, result.alternatives["share"]) == pytest.approx((0.3 / 0.11, 0.3 / (0.1 + b)))
    assert same(result.expression, "beta / (gamma + mu)")
    assert same(model.r0("R0_share").expression, "beta / (gamma + b)")
    assert f"`beta` = {0.1 + b:.6g}" in " ".join(model.threshold("beta").notes)


def test_a_growing_population_without_values():
    result = compartc.loads(sir(*VITAL, parameters="b; mu", init="")).r0()
    assert same(result.expression, "beta / (gamma + mu)")
    assert (result.value, result.alternatives) == (None, {"share": None})


def test_growth_with_ages_and_stages_against_a_long_run():
    lines = ("-> S[x] @ 0.05 * N[y]", "S[x] -> S[y] @ 0.04 * S[x]", "I[x] -> I[y] @ 0.04 * I[x]")
    deaths = "death[a in g]: S[a], I[a], R[a] -> @ m[a] per capita"
    text = groups(*lines, deaths, parameters="C[g, g] = [[3, 1], [2, 5]]; m[g] = [0.005, 0.02]")
    text = text.replace("N[b]", "sum(N)").replace("@ gamma * I[a]", "after 1 / gamma in 2 stages")
    model = compartc.loads(text)
    result = model.r0()
    values, vectors = np.linalg.eig([[-0.045, 0.05], [0.04, -0.02]])
    young, old = vectors[:, values.argmax()]
    assert result.disease_free["S[x]"] / result.disease_free["S[y]"] == pytest.approx(young / old)
    # At each threshold, the number or the share of the infected is constant in the long run.
    for name, rate in (("R0", 0), ("R0_share", values.max())):
        critical = model.with_values(beta=0.03 / model.r0(name).value).with_init({"I[x]": 1e-4})
        cases = critical.simulate(until=600, step=100)["I"].sum(axis=1)
        assert math.log(cases[-1] / cases[-2]) / 100 == pytest.approx(rate, abs=1e-5)


def test_many_growing_patches():
    lines = ("birth[a in g]: -> S[a] @ b[a] * N[a]", "death[a in g]: S[a], I[a], R[a] -> @ 0.01 per capita")
    labels, rates = "x, " + ", ".join(f"g{k}" for k in range(39)), np.linspace(0.02, 0.05, 40)
    text = groups(*lines, parameters="b[g]", labels=labels, force="(if a == b then 10 else 0) * I[b] / N[b]")
    result = compartc.loads(text).with_values(b=rates).r0()
    assert (result.value, result.alternatives["share"]) == pytest.approx((0.3 / 0.11, 0.3 / 0.12))


def test_growth_with_immigration_has_the_limiting_composition():
    lines = (*VITAL, "-> S @ 5", "S -> V @ 0.02 * S", "V -> @ mu * V")
    result = compartc.loads(sir(*lines, compartments="V", parameters="b = 0.03; mu = 0.01")).r0()
    assert result.value == pytest.approx(0.3 / 0.11 * 0.03 / 0.05)


@pytest.mark.parametrize("b", [0.03, 0.002])
def test_a_number_that_changes_with_the_size_is_refused_with_that_of_the_start(b):
    model = compartc.loads(sir(*VITAL, parameters=f"b = {b}; mu = 0.01", rate=f"{MASS} / 1000"))
    with pytest.raises(compartc.AnalysisError, match=r"changes with its size.*as it starts, R0 is 2.72727"):
        model.r0()
    assert model.r0("R0_initial").value == pytest.approx(0.3 / 0.11)


def test_the_names_of_a_spec_come_before_variants():
    model = compartc.loads(sir("reproduction R0_share of I by infection", *VITAL, parameters="b = 0.03; mu = 0.01"))
    assert model.r0("R0_share").value == pytest.approx(0.3 / 0.11)


@pytest.mark.parametrize(("name", "value", "papers"), [("tien_earn", 1.860, 2.599), ("codeco", 1.209, 1.515)])
def test_shedding_gives_the_number_of_the_papers_too(name, value, papers):
    result = published(name).r0()
    assert (result.value, result.alternatives["without_shedding"]) == pytest.approx((value, papers), abs=5e-4)


def test_every_analysis_carries_the_caveat(cli):
    path = TESTS / "published/codeco.cmp"
    for command in ("r0", "sensitivity", "threshold e", "ratio --against e=5", "extinction", "effective --until 1"):
        name, *rest = command.split()
        notes = json.loads(cli(name, path, *rest, "--json").out)["notes"]
        assert any("1.51515" in note and "of I, B by infection" in note for note in notes), command


def test_the_line_for_shedding_works_with_stages_and_strata():
    lines = ("shed[a in g]: I[a] -> I[a] + W @ 2 * I[a]", "W -> @ W / 3", "compartments W")
    text = groups(*lines, force="k[b] * W", parameters="k[g] = 0.01").replace("infected I", "infected I, W")
    text = text.replace("@ gamma * I[a]", "after 1 / gamma in 3 stages")
    result = compartc.loads(text).r0()
    chosen = compartc.loads(text + re.search(r"`(reproduction .*)`", result.notes[0])[1]).r0()
    assert "(`shed`)" in result.notes[0] and not chosen.alternatives
    assert chosen.value == result.alternatives["without_shedding"] == pytest.approx(0.03 * 2 * 2.01 * 2 * 3 / 0.1)


def test_a_pathogen_that_persists_without_hosts():
    result = published("codeco").with_values(nb=0.5).r0()
    assert result.alternatives == {"without_shedding": math.inf}
    assert result.to_dict()["alternatives"] == {"without_shedding": None}


@pytest.mark.parametrize(
    "text",
    [
        *(ZOO[name][0] for name in ("infected births", "a cycle of three hosts", "reservoir, infections only")),
        spec(
            "S, E, I",
            "E, I",
            f"{OPEN}; q = 0.3",
            *("-> S @ Lambda", "S -> E @ S * I", "E -> I @ E", "-> E @ q * mu * I", "S, E, I -> @ mu per capita"),
        ),
    ],
)
def test_births_of_infected_offspring_and_chosen_flows_have_no_caveat(text):
    assert compartc.loads(text).r0().alternatives == {}


@pytest.mark.parametrize(
    ("changes", "value"),
    [
        ({}, 0.5 * 0.2 / (0.21 * 0.11)),
        ({"-> I @ sigma*E": "-> I @ 0.7*sigma*E"}, 0.7 * 0.5 * 0.2 / (0.21 * 0.11)),
        ({"(sigma + mu)*E": "k*E\nparam k = sigma + mu"}, 0.5 * 0.2 / (0.21 * 0.11)),
        ({"@ beta*S*I + mu*S": "@ mu*S", "flow -> E": "flow S -> E"}, 0.5 * 0.2 / (0.21 * 0.11)),
        ({"-> E @ beta*S*I": "-> E @ beta*S*I + gamma*I/2"}, 0.5 * 0.2 / (0.21 * 0.11 - 0.2 * 0.05)),
    ],
)
def test_equations_copied_term_by_term(changes, value):
    text = TERM_BY_TERM
    for old, new in changes.items():
        text = text.replace(old, new)
    assert warned("W403", compartc.loads(text).r0).alternatives == {"without_progression": pytest.approx(value)}


@pytest.mark.parametrize("served", ["min(demand, max(beds - H, 0)) / demand", "min(1, max(beds - H, 0) / demand)"])
@pytest.mark.parametrize("beds", [50, 0])
def test_a_share_that_is_0_over_0_without_infection(served, beds):
    # Those who are refused a bed go on infecting.
    text = spec(
        "S, I, H, U",
        "I, U",
        f"beta = 0.5; gamma = 0.2; beds = {beds}; {OPEN}",
        f"let demand = gamma * I\nlet served = {served}",
        *("-> S @ Lambda", "S, I, H, U -> @ mu per capita", "S -> I @ beta * S * (I + U) / (S + I + H + U)"),
        *("I -> H @ served * demand", "I -> U @ demand * (1 - served)", "H, U -> @ 0.09 per capita", "init S = 2000"),
    )
    model, expected = compartc.loads(text), 0.5 / 0.21 * (1 if beds else 1 + 0.2 / 0.1)
    result = model.r0()
    assert result.value == pytest.approx(expected)
    assert ("beds != 0" if beds else "beds == 0") in result.to_dict()["conditions"]
    assert model.effective(until=1, step=1).values[0] == pytest.approx(expected)


def test_a_type_number_is_infinite_where_the_others_sit_at_1():
    model = published("aguiar").with_infected(["I_1", "I_21"])
    assert model.r0().type_numbers["I_21"] == math.inf
    with pytest.raises(compartc.AnalysisError, match="E411"):
        model.r0(types="I_21")

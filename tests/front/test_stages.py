"""Stages of a stay can be read and set wherever a compartment can."""

import numpy as np
import pytest
from scipy import stats

import compartc

CHAIN = "compartments E, I\nflow onset: E -> I after 6 in 3 stages\n"
STRATA = "index age = young, old\ncompartments E[age], I[age]\nflow onset[a in age]: E[a] -> I[a] after 6 in 3 stages\n"


def round_trips(model):
    return [model, compartc.loads(model.to_cmp()), compartc.loads(model.to_sbml())]


@pytest.mark.parametrize(
    ("init", "settings", "stages"),
    [
        ("E = 100", [], [100, 0, 0]),
        ("E_2 = 30", [], [0, 30, 0]),
        ("E = 100, E_2 = 30", [], [70, 30, 0]),
        ("E_2 = n, E = 100", [], [70, 30, 0]),
        ("E = 100", [{"E_2": 100}], [0, 100, 0]),
        ("E = 100", [{"E_2": 500}], [0, 500, 0]),
        ("E = 100", [{"E_1": 20}], [20, 0, 0]),
        ("E_2 = 30", [{"E": 5}], [5, 0, 0]),
        ("E_2 = 30", [{"E": 5}, {"E_3": 2}], [3, 0, 2]),
    ],
)
def test_totals_and_stages_combine(init, settings, stages):
    model = compartc.loads(f"{CHAIN}param n = 30\ninit {init}")
    for values in settings:
        model = model.with_init(values)
    for copy in round_trips(model):
        assert copy.initial_state().tolist() == [*stages, 0]
    assert compartc.loads(model.to_cmp()).to_cmp() == model.to_cmp()


def test_elements_of_stages_are_set():
    model = compartc.loads(f"{STRATA}init E_2[age] = 5, E = [10, 20], E_3[old] = 1")
    for copy in round_trips(model):
        assert copy.initial_state()[:6].tolist() == [5, 14, 5, 5, 0, 1]
    for copy in round_trips(model.with_init({"E[old]": 3})):
        assert copy.initial_state()[:6].tolist() == [5, 3, 5, 0, 0, 0]


def test_a_scenario_sets_stages_and_totals():
    model = compartc.loads(f"{CHAIN}init E = 100, E_3 = 10\nscenario late: E_2 = 30\nscenario few: E = 5")
    for copy in round_trips(model):
        assert copy.with_scenario("late").initial_state().tolist() == [60, 30, 10, 0]
        assert copy.with_scenario("few").initial_state().tolist() == [5, 0, 0, 0]


def test_a_start_in_the_second_stage_leaves_a_shorter_erlang_stay():
    model = compartc.loads(f"{CHAIN}init E = 100\noutput late = E_2 + E_3").with_init(E_2=100)
    run = model.simulate(until=10, columns="E,late,2 * E_1")
    np.testing.assert_allclose(run["E"], 100 * stats.gamma.sf(np.arange(11), 2, scale=2), rtol=1e-5)
    np.testing.assert_allclose(run["late"], run["E"])
    assert not run["2 * E_1"].any()


def test_samples_set_stages_whatever_the_order_of_the_columns():
    model = compartc.loads(f"{STRATA}init E = [10, 20]")
    runs = model.simulate(until=1, samples={"E_2[old]": [1, 2], "E[old]": [7, 9]}, columns="E_1,E_2")
    assert runs["E_1"][:, 0].tolist() == [[10, 6], [10, 7]]
    assert runs["E_2"][:, 0].tolist() == [[0, 1], [0, 2]]


def test_a_sweep_varies_and_reads_stages():
    found = compartc.loads(f"{CHAIN}init E = 100").sweep({"E_2": [10, 40]}, of="peak(E_1)", until=5)
    np.testing.assert_allclose(found["peak(E_1)"], [90, 60])


def test_a_declared_name_keeps_its_meaning():
    model = compartc.loads(f"{CHAIN}param E_1 = 7\ninit E = E_1, E_stage2 = 2")
    assert dict(zip(model.compartments, model.initial_state(), strict=True)) == {
        "E_stage1": 5,
        "E_stage2": 2,
        "E_stage3": 0,
        "I": 0,
    }


def test_r0_weighs_the_stages():
    model = compartc.loads("""
        compartments S, I, R
        infected I
        let force = 0.2 * I_1 + 0.8 * I_2
        flow S -> I @ force * S / (S + I + R)
        flow I -> R after 6 in 2 stages
        init S = 999, I = 1
    """)
    assert model.r0().value == pytest.approx(0.2 * 3 + 0.8 * 3)


@pytest.mark.parametrize("line", ["infected E_2", "flow E_2 -> I @ E_2"])
def test_a_stage_is_refused_where_a_whole_compartment_is_needed(line):
    with pytest.raises(compartc.SpecError, match="`E_2` is a stage"):
        compartc.loads(CHAIN + line)


@pytest.mark.parametrize(
    ("rate", "changes"),
    [
        ("2 * E_3", [0, 0, -60]),
        ("E_1 + 0.5 * E_2", [-10, -10, 0]),
        ("E + E_3", [-10, -20, -60]),
        ("min(E_2, 4)", [0, -4, 0]),
        ("E * E_1 / 100", [-1, -2, -3]),
    ],
)
def test_a_flow_takes_from_the_stages_that_its_rate_is_made_of(rate, changes):
    start = f"{CHAIN}init E_1 = 10, E_2 = 20, E_3 = 30\n"
    without, model = compartc.loads(start), compartc.loads(f"{start}flow E -> @ {rate}")
    state = model.initial_state()
    np.testing.assert_allclose(model.rhs()(0, state) - without.rhs()(0, state), [*changes, 0], atol=1e-12)


def test_a_disease_free_total_is_spread_over_the_stages_that_are_not_stated():
    model = compartc.loads("""
        compartments S, V, I
        infected I
        flow V -> S after 9 in 3 stages
        flow S -> V @ 10 * S
        flow V -> I @ V_3 * I
        flow I -> @ I
        disease_free S = 1, V = 90, V_2 = 30
    """)
    assert model.r0().value == pytest.approx(30)

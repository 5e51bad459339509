"""Claims in the papers that concern a variant of a spec."""

import numpy as np
import pytest

import compartc


@pytest.mark.parametrize(("scenario", "c"), [("standard", 0), ("extrinsic", 0.3)])
def test_scenarios_are_equations_1_and_2_of_tumilaar(scenario, c):
    s_h, i_h, r_h, s_v, i_v = state = np.array([9000.0, 300, 700, 95000, 4000])
    to_humans, to_mosquitoes = 0.6 * 0.5 / 1e4 * s_h * (1 - c) * i_v, 0.6 * 0.7 / 1e4 * s_v * i_h
    printed = [
        0.0000391 * (1e4 - s_h) - to_humans,
        to_humans - (0.0000391 + 1 / 3) * i_h,
        i_h / 3 - 0.0000391 * r_h,
        0.071 * (1e5 - s_v) - to_mosquitoes,
        to_mosquitoes - 0.071 * i_v,
    ]
    np.testing.assert_allclose(compartc.load("dengue_incubation").with_scenario(scenario).rhs()(100, state), printed)


def test_the_aquatic_model_runs_as_a_markov_chain_above_its_carrying_capacity():
    model = compartc.load("dengue_aquatic").with_values(C=2000).with_init(A_m=4000)
    runs, ode = model.simulate("ssa", until=5, runs=20, seed=1), model.simulate(until=5)
    np.testing.assert_allclose(runs["A_m"].mean(axis=0), ode["A_m"], rtol=0.03)
    assert ode["A_m"][-1] < 2000


def test_the_initial_state_of_lahodny_figure_2_has_its_extinction_probability():
    assert round(compartc.load("dengue_fogging").extinction().probability, 4) == 0.2092

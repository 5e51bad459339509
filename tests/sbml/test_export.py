"""Exported SBML is valid, runs the same in libRoadRunner, and comes back the same."""

import re

import numpy as np
import pytest
from awkward_specs import SPECS, every_spec, load_spec
from sbml_files import libsbml, roadrunner_run

import compartc
from compartc._model.elements import state_names
from compartc._sbml.export.ids import spelt_out

pytestmark = pytest.mark.filterwarnings("ignore::compartc.CompartcWarning")


@pytest.fixture(scope="module", params=every_spec())
def exported(request, tmp_path_factory):
    """A model, its SBML, how long to run it, and its run by SBML id."""
    model = load_spec(tmp_path_factory.mktemp("spec"), request.param)
    until = 10 if request.param in SPECS else 100
    states = state_names(model._system)
    run = model.simulate(until=until, step=until / 50, rtol=1e-11, atol=1e-12, columns=states)
    return model, model.to_sbml(), until, {spelt_out(name): run[name] for name in states}


def assert_same_run(got, expected):
    for name, values in expected.items():
        np.testing.assert_allclose(got[name], values, rtol=1e-6, atol=1e-7 * max(np.ptp(values), 1), err_msg=name)


def test_passes_the_consistency_check(exported):
    document = libsbml.readSBMLFromString(exported[1])
    assert (document.getLevel(), document.getVersion()) == (3, 2)
    # A spec has no units, so libSBML's advice on them is the only thing that it has to say.
    document.checkConsistency()
    log = [document.getError(n) for n in range(document.getNumErrors())]
    advice = [e for e in log if e.isWarning() and re.search("unit|dimensionless", e.getMessage())]
    assert [e.getMessage() for e in log if e not in advice] == []


def test_runs_the_same_in_roadrunner(exported):
    _, text, until, expected = exported
    assert_same_run(roadrunner_run(text, list(expected), until, 51), expected)


def test_comes_back_with_the_same_run_and_r0(exported):
    model, text, until, expected = exported
    back = compartc.loads(text)
    assert_same_run(
        back.simulate(until=until, step=until / 50, rtol=1e-11, atol=1e-12, columns=list(expected)), expected
    )
    assert (back.name, back.description) == (model.name, model.description)
    if model._system.infected:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
            assert back.r0().value == pytest.approx(model.r0().value, rel=1e-10)
    for scenario in model.scenarios:
        there, here = back.with_scenario(scenario), model.with_scenario(scenario)
        state = here.initial_state()
        np.testing.assert_allclose(there.initial_state(), state)
        np.testing.assert_allclose(there.rhs()(1, state + 1), here.rhs()(1, state + 1), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", [name for name in every_spec() if name not in SPECS])
def test_a_shipped_spec_comes_back_with_the_same_equations(name):
    model = compartc.load(name)
    back = compartc.loads(model.to_sbml())
    if model._system.indices:
        # Strata come back written out, under their ids.
        for time, state in enumerate(np.random.default_rng(0).uniform(0, 1000, (3, len(model.initial_state())))):
            np.testing.assert_allclose(back.rhs()(time, state), model.rhs()(time, state), rtol=1e-9)
        return
    assert back.equations().to_dict()["equations"] == model.equations().to_dict()["equations"]
    for part in ("compartments", "infected", "disease_free", "reproductions", "time_unit"):
        assert getattr(back._system, part) == getattr(model._system, part)
    described = [[(p.name, p.description, p.lower, p.upper) for p in m._system.parameters] for m in (back, model)]
    assert described[0] == described[1]


def test_formulas_and_counts_of_flows_are_the_same_there_and_back(tmp_path):
    for name, outputs in (("formulas", ["all"]), ("strata", ["total", "dead"]), ("stages", ["onsets"])):
        model = load_spec(tmp_path, name)
        run = model.simulate(until=10, step=0.4)
        assert_same_run(roadrunner_run(model.to_sbml(), outputs, 10, 26), {output: run[output] for output in outputs})
        scalars = [output.name for output in model._system.outputs if not output.indices]
        assert_same_run(compartc.loads(model.to_sbml()).simulate(until=10, step=0.4), {o: run[o] for o in scalars})


def test_incidence_is_named_as_something_that_other_tools_will_not_see():
    with pytest.warns(compartc.CompartcWarning, match=r"W603.*`cases`"):
        compartc.load("sir").to_sbml()


def test_greek_names_and_every_digit_come_back(tmp_path):
    back = compartc.loads(load_spec(tmp_path, "strata").to_sbml())
    assert "param β = 0.4 in [0, 1]" in back.to_cmp()
    assert "= 0.30000000000000004" in back.to_cmp()


def test_running_outside_the_data_is_still_an_error(tmp_path):
    with pytest.raises(compartc.SimulationError, match="39"):
        compartc.loads(load_spec(tmp_path, "stages").to_sbml()).simulate(until=41)


def test_names_that_collide_as_ids_stay_apart():
    model = compartc.loads("""
index g = a, b
compartments X[g], X_a, β, beta
flow X_a: X[a] -> X_a @ 1 per capita
flow β: β -> beta @ 2 per capita
init X[a] = 1, β = 3
""")
    back = compartc.loads(model.to_sbml())
    assert list(back.compartments) == ["X_a_2", "X_b", "X_a", "β", "beta"]
    np.testing.assert_array_equal(back.rhs()(0, back.initial_state()), [-1, 0, 1, -6, 6])


def test_the_command_line_goes_there_and_back(cli, tmp_path):
    assert cli("compile", "dengue_fogging", "--to", "sbml", "-o", tmp_path / "m.xml").code == 0
    assert "2.18635" in cli("r0", tmp_path / "m.xml").out

"""Endemic states and extinction probabilities of models from the literature, against values found without compartc."""

import json
from pathlib import Path

import pytest

import compartc
from compartc._algebra.budget import VARIABLE

FOLDER = Path(__file__).parents[1] / "published"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def load(name):
    return compartc.load(FOLDER / EXPECTED[name]["spec"]).with_values(EXPECTED[name]["set"])


def assert_endemic_states(model, expected):
    found = [e for e in model.equilibria() if e.kind == "endemic"]
    assert len(found) == len(expected)
    for state in expected:
        values = [{name.replace("[", "").rstrip("]"): x for name, x in e.values.items()} for e in found]
        match = found[values.index(pytest.approx(state["values"], rel=1e-6, abs=1e-9))]
        assert match.stable == state["stable"]
        assert match.eigenvalues[0].real == pytest.approx(state["max_re"], rel=1e-5)


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - {"tien_earn"}))
def test_endemic_states_by_the_numeric_search(name, monkeypatch):
    monkeypatch.setenv(VARIABLE, "0")
    assert_endemic_states(load(name), EXPECTED[name]["endemic"])


@pytest.mark.parametrize("name", ["busenberg", "codeco", "feng_tb_backward", "vdw_multistrain", "zhang_liu"])
def test_endemic_states_by_elimination(name):
    assert_endemic_states(load(name), EXPECTED[name]["endemic"])


def test_the_waterborne_model_with_constant_births():
    """The expected eigenvalue -mu is that of N, which has none in the spec, where births replace deaths exactly."""
    text, [expected] = (FOLDER / "tien_earn.cmp").read_text(), EXPECTED["tien_earn"]["endemic"]
    constant = compartc.loads(text.replace("mu*N", "mu*(9999 + 1)").replace("let N = S + I + R", ""))
    assert_endemic_states(constant, [expected])
    others = constant.equilibria()[1].eigenvalues[1:]
    assert_endemic_states(load("tien_earn"), [expected | {"max_re": others[0].real}])


@pytest.mark.parametrize("name", [name for name in EXPECTED if "extinction_from_one" in EXPECTED[name]])
def test_extinction_from_one_case(name, monkeypatch):
    monkeypatch.setenv(VARIABLE, "0")
    expected, found = EXPECTED[name]["extinction_from_one"], load(name).extinction().per_compartment
    assert {compartment: found[compartment] for compartment in expected} == pytest.approx(expected, abs=1e-6)

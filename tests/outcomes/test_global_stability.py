"""The invariant region and the proof of global stability, checked against the model's own rates and solutions."""

from pathlib import Path

import numpy as np
import pytest

import compartc
from tests import short_forms
from tests.outcomes import textbook
from tests.outcomes.test_generated import generated

FOLDER = Path(__file__).parent.parent / "published"


def assert_lyapunov(model, result):
    """Q does not rise at random states of the one population, which has its disease-free size."""
    document, given = result.to_dict(), short_forms.parameters(model)
    order, random = list(result[0].values), np.random.default_rng(0)
    function = document["global_stability"]["lyapunov"]
    weights = [short_forms.value(function, given | {name: float(name == own) for name in order}) for own in order]
    assert max(weights) > 0
    for shares in random.dirichlet(np.full(len(order), 0.3), 200):
        state = shares * sum(result[0].values.values())
        known = given | dict(zip(order, state.tolist(), strict=True))
        if all(short_forms.value(text, known) for text in document["global_stability"]["within"] if "==" not in text):
            assert np.dot(weights, model.rhs()(0, state)) <= 1e-9


def test_the_bounds_of_lahodny_and_zevika_and_the_proof():
    model = compartc.load("dengue_fogging")
    result = model.with_values(tau=0.9).equilibria().to_dict()
    assert result["region"]["non_negative"]
    assert result["region"]["bounds"] == [
        "S_h + E_h + I_h + R_h <= A_h / mu_h",
        "S_v + E_v + I_v <= A_v / (mu_v + theta_v)",
    ]
    assert result["global_stability"]["proved"] and result["equilibria"][0]["global_stability"]["proved"]
    unstable = compartc.load("seir").equilibria().global_stability
    assert not unstable.proved and unstable.for_all_values and "unstable" in unstable.reason


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("zhang_liu", {}),
        ("zhang_liu", {"beta": 0.001}),
        ("feng_tb", {}),
        ("feng_tb", {"beta": 0.7}),
        ("chitnis", "backward"),
    ],
)
def test_a_model_with_a_backward_bifurcation_is_never_called_globally_stable(name, changes):
    model = compartc.load(FOLDER / f"{name}.cmp")
    model = model.with_scenario(changes) if isinstance(changes, str) else model.with_values(**changes)
    proof = model.equilibria().global_stability
    assert not proof.proved and not proof.for_all_values
    assert proof.obstacle is not None and "The term in the way comes from" in proof.reason


def test_a_proof_can_hold_at_the_given_values_alone():
    """Those who were treated are infected at the rate beta_2, which must not exceed beta_1."""
    model = compartc.load(FOLDER / "vdw_treatment.cmp").with_values(beta_1=2)
    assert not model.equilibria().global_stability.proved
    result = (model := model.with_values(beta_2=1)).equilibria()
    assert result.global_stability.proved and not result.global_stability.for_all_values
    assert_lyapunov(model, result)


def test_a_closed_epidemic_dies_out_but_does_not_return():
    proof = compartc.load("sir").with_values(beta=0.05).equilibria().global_stability
    assert not proof.proved and "Infection dies out" in proof.reason and "another disease-free state" in proof.reason


def test_immunity_at_the_start_is_no_proof_for_states_without_it():
    text = "compartments S, V, I\ninfected I\nparam b = 2\nflow S -> I @ b*S*I/1000\nflow I -> S @ I\n"
    text += "flow V -> I @ 0.01*b*V*I/1000\ninit S = 299, V = 700, I = 1"
    proof = compartc.loads(text).equilibria().global_stability
    assert not proof.proved and proof.obstacle is not None


def test_bounds_follow_from_a_capacity_and_from_other_bounds():
    assert compartc.load("dengue_aquatic").equilibria().to_dict()["region"]["bounds"][1:] == [
        "A_m <= C",
        "S_m + I_m <= C * eta / mu_m",
    ]


def test_a_flow_that_takes_from_an_empty_compartment_is_named():
    region = (
        compartc.loads("compartments X\nparam h = 1\nflow -> X @ 3\nflow harvest: X -> @ 4*h + X").equilibria().region
    )
    assert not region.non_negative and "`harvest`" in region.notes[0] and not region.bounds


def test_a_seasonal_model_gets_no_proof():
    text = textbook.VACCINE.replace("beta * S", "beta * (1 + sin(t)) * S").replace("beta*S", "beta*(1 + sin(t))*S")
    proof = compartc.loads(text).with_values(beta=0.01).equilibria().global_stability
    assert not proof.proved and "change in time" in proof.reason


def test_what_is_proved_of_generated_models_is_true():
    proved = 0
    for seed in range(200, 206):
        model = compartc.loads(generated(seed))
        model = model.with_values(k0=model.parameters["k0"] * 0.8 / model.r0().value)
        if (result := model.equilibria()).global_stability.proved:
            proved += 1
            assert_lyapunov(model, result)
    assert 2 <= proved < 6

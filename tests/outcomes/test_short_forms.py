"""Short forms give the numbers, fit on a line, and have the shape that a paper prints."""

import functools
from pathlib import Path

import pytest

import compartc
from tests import short_forms
from tests.outcomes import textbook
from tests.outcomes.test_generated import generated
from tests.short_forms import names, value

FOLDER = Path(__file__).parent.parent / "published"
PUBLISHED = sorted(path.stem for path in FOLDER.glob("*.cmp"))
WIDTH = 90


@functools.cache
def published(name):
    return compartc.load(FOLDER / f"{name}.cmp")


def assert_state_holds(state, given):
    short = state["short"]
    known = names(short, {name: state["values"][name] for name in state["free"]} | given)
    found = {name: value(text, known) for name, text in short["expressions"].items()}
    assert found == pytest.approx(state["values"], rel=1e-6)
    assert all(value(condition, known | found) for condition in short["conditions"] if not state["free"])
    for equation in short["equations"]:
        left, right = equation.split(" == ")
        assert value(left, known) == pytest.approx(value(right, known | found), rel=1e-6)
    if short["polynomial"]:
        terms = [value(term, known) for term in short["polynomial"].split(" + ")]
        assert abs(sum(terms)) <= 1e-8 * max(map(abs, terms))
    assert max(map(len, [*short["expressions"].values(), *short["where"].values(), *short["conditions"]])) <= WIDTH


@pytest.mark.parametrize("name", PUBLISHED)
def test_r0_of_a_published_model_fits_and_gives_the_number(name):
    model = published(name)
    short = (result := model.r0()).to_dict()["short"]
    assert max(map(len, [short["expression"], *short["where"].values()])) <= WIDTH
    known = names(short, short_forms.parameters(model))
    assert {name: known[name] for name in short["where"]} == pytest.approx(short["values"])
    assert value(short["expression"], known) == pytest.approx(result.value)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in ("aguiar", "busenberg", "chitnis", "codeco", "vdw_multistrain")),
        ("feng_tb", {"beta": 0.7}),
        ("zhang_liu", {}),
    ],
)
def test_every_endemic_state_of_a_published_model_has_a_short_form(name, changes):
    model = published(name).with_values(**changes)
    endemic = [state for state in model.equilibria().to_dict()["equilibria"] if state["kind"] == "endemic"]
    assert endemic
    for state in endemic:
        assert_state_holds(state, short_forms.parameters(model))


def test_the_routes_of_legrand_are_those_of_the_paper():
    """Legrand et al. (2007) give 0.5 in the community, 0.4 in hospital and 1.8 at funerals."""
    short = published("legrand").r0().short
    assert {symbol.name for symbol in short.expression.args} == {"R0_I", "R0_H", "R0_F"}
    assert [short.values[name] for name in ("R0_I", "R0_H", "R0_F")] == pytest.approx([0.5, 0.4, 1.8], abs=0.03)


def test_the_names_are_exit_rates_disease_free_values_lets_and_strains():
    where = published("chitnis").r0().to_dict()["short"]["where"]
    assert where["S_v_0"] == "(psi_v - mu_1v) / mu_2v" and "b_h" in where
    assert where["k5"] == "mu_1v + mu_2v * S_v_0"
    assert published("hiv_tb").r0().to_dict()["short"]["expression"] == "max(R0_J_1, R0_L)"


def test_an_initial_population_stays_a_symbol():
    result = published("tang").r0().to_dict()
    assert "11081929" in result["expression"] and result["short"]["where"]["S_0"] == "11081929.7822"
    assert "S_0" in result["short"]["where"]["R0_I"]
    text = "compartments S, I\ninfected I\nparam b = 0.002, g = 1\nflow S -> I @ b*S*I\n"
    text += "flow I -> S @ g*I\ninit S = 999, I = 1"
    endemic = compartc.loads(text).equilibria().to_dict()["equilibria"][1]
    assert endemic["short"]["where"]["S_0"] == "1000" and "1000" not in endemic["short"]["expressions"]["I"]
    assert "1000" in endemic["expressions"]["I"]


def test_a_quadratic_in_the_force_of_infection_holds_at_other_values():
    model = published("covid_qv")
    result = model.equilibria().to_dict()
    state = result["equilibria"][1]
    assert "lambda^2" in state["short"]["polynomial"]
    assert state["short"]["where"]["b0"].endswith("(1 - R0)")
    assert_state_holds(state, short_forms.parameters(model))
    # A name for a sum of compartments has no value of its own.
    proof = result["global_stability"]["short"]
    assert [proof["values"][name] for name, text in proof["where"].items() if "eta_A * A" in text] == [None]
    other = model.with_values(beta=1.3, psi=0.01, epsilon=0.4, delta_I=0.02)
    known = names(state["short"], short_forms.parameters(other))
    rates = other.rhs()(0, [value(text, known) for text in state["short"]["expressions"].values()])
    assert rates == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["seir", "sirs", "dengue_aquatic"])
def test_the_only_condition_is_that_r0_is_above_1(name):
    model = compartc.load(name)
    state = model.equilibria().to_dict()["equilibria"][-1]
    assert state["short"]["conditions"] == ["R0 > 1"]
    assert state["short"]["values"]["R0"] == pytest.approx(model.r0().value)
    assert_state_holds(state, short_forms.parameters(model))


def test_a_reservoir_that_can_grow_keeps_its_condition():
    short = published("codeco").equilibria()[1].short
    assert list(map(str, short.conditions)) == ["R0 > 1", "k1 > 0"] and str(short.where["k1"]) == "mb - nb"


def test_the_conditions_count_the_equilibria_of_a_backward_bifurcation():
    model = compartc.loads(textbook.VACCINE)
    forms = [state["short"] for state in model.equilibria().to_dict()["equilibria"][1:]]

    def exists(short, other):
        try:
            known = names(short, short_forms.parameters(other))
        except ValueError:
            return False
        return all(value(condition, known) for condition in short["conditions"])

    others = [model.with_values(beta=beta) for beta in (1.0, 2.6, 4.5)]
    assert [sum(exists(short, other) for short in forms) for other in others] == [0, 2, 1]


@pytest.mark.parametrize("seed", range(100, 104))
def test_generated_models(seed):
    model = compartc.loads(generated(seed))
    result, given = model.equilibria().to_dict(), short_forms.parameters(model)
    for state in result["equilibria"]:
        assert_state_holds(state, given)
    chances = model.extinction().to_dict()
    if short := chances["short"]:
        known = names(short, given)
        assert value(short["expression"], known) == pytest.approx(chances["probability"])
        assert {n: value(f, known) for n, f in short["expressions"].items()} == pytest.approx(
            chances["per_compartment"]
        )


def test_names_avoid_those_of_the_spec():
    text = (
        "compartments S, E, I, S_0\ninfected E, I\nparam k1 = 0.2, k_2 = 0.1, R0_I = 0.5, mu = 0.01, c1 = 10\n"
        "flow -> S @ c1\nflow S -> E @ R0_I*S*(I + E)/1000\nflow E -> I @ k1*E\nflow I -> S_0 @ k_2*I\n"
        "flow S, E, I, S_0 -> @ mu per capita\ninit S = 1000, I = 1"
    )
    model = compartc.loads(text)
    short = model.r0().to_dict()["short"]
    assert not short["where"].keys() & {*model.parameters, "S_0", "k2"}
    assert value(short["expression"], names(short, short_forms.parameters(model))) == pytest.approx(model.r0().value)
    assert_state_holds(model.equilibria().to_dict()["equilibria"][1], short_forms.parameters(model))


@pytest.mark.parametrize(("name", "parameter"), [("vdw_treatment", "r_2"), ("tang", "c")])
def test_a_threshold_does_not_read_its_own_parameter(name, parameter):
    model = published(name)
    result = model.threshold(parameter).to_dict()
    given = {key: own for key, own in short_forms.parameters(model).items() if key != parameter}
    assert [value(result["short"]["expression"], names(result["short"], given))] == pytest.approx(result["values"])


def test_names_have_no_values_where_a_parameter_has_none():
    text = "compartments S, E, I\ninfected E, I\nparam b, s = 0.2, g, mu = 0.01\nflow -> S @ mu\nflow S -> E @ b*S*I\n"
    model = compartc.loads(text + "flow E -> I @ s*E\nflow I -> @ g*I\nflow S, E, I -> @ mu per capita")
    assert model.r0().short.values == {"k1": pytest.approx(0.21), "k2": None}
    assert list(map(str, model.equilibria()[1].short.conditions)) == ["R0 > 1"]


def test_stages_are_summed():
    model = compartc.loads(textbook.staged_sirs(3))
    assert_state_holds(model.equilibria().to_dict()["equilibria"][1], short_forms.parameters(model))

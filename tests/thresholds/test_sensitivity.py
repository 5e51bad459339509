"""Sensitivity indices, thresholds and ratios."""

import json
import math

import numpy as np
import pytest
from thresholds.formulas import same
from thresholds.zoo import BIRTHS, MASS, OPEN, ZOO, groups, sir

import compartc

THREE = groups(labels="x, y, z", parameters="C[g, g] = [[1, 2, 3], [4, 5, 6], [7, 8, 1]]")


def zoo(name):
    return compartc.loads(ZOO[name][0])


@pytest.mark.parametrize("name", ["leaky vaccine that wanes", "Ricker births", "Erlang stages, open", "two groups"])
def test_differences_agree_with_formulas(name, monkeypatch):
    exact = zoo(name).sensitivity()
    assert None not in exact.expressions.values()
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
    assert zoo(name).sensitivity().indices == pytest.approx(exact.indices, abs=2e-8)


def test_a_conserved_total_follows_its_initial_values():
    model = compartc.loads(sir(parameters="S0 = 900; R1 = 100", init="S = S0, R = R1", rate=MASS))
    assert model.sensitivity().indices == {"beta": 1, "gamma": -1, "S0": 0.9, "R1": 0.1}


def test_elements_of_a_matrix_are_its_elasticities():
    model = compartc.loads(THREE)
    matrix = np.array([[1, 2, 3], [4, 5, 6], [7, 8, 1]])
    left, right = (np.abs(v[:, w.real.argmax()]) for w, v in map(np.linalg.eig, (matrix.T, matrix)))
    elasticities = np.outer(left, right) * matrix / (left @ matrix @ right)
    indices = model.sensitivity(elements=True).indices
    assert [indices[f"C[{a},{b}]"] for a in "xyz" for b in "xyz"] == pytest.approx(elasticities.ravel(), abs=1e-7)
    assert model.sensitivity().indices == {"beta": 1, "gamma": -1, "C": 1, "pop": 0}


def test_a_parameter_at_the_end_of_its_range():
    model = compartc.loads(sir(parameters="p = 1 in [0, 1]", rate="beta * (1 + p^2) * S * I / N"))
    assert model.sensitivity().indices["p"] == pytest.approx(1)


def test_no_index_is_given_at_a_kink():
    result = zoo("two strains with superinfection").with_values(beta2=0.8).sensitivity()
    assert "beta1" not in result.indices and "beta2" not in result.indices
    assert "kink" in result.notes[0]


def test_births_tied_to_deaths_have_a_total_only():
    # Under mass action, R0 is not defined once deaths alone change, since the population then has no fixed size.
    text = ZOO["births equal deaths by value"][0].replace("beta * S * I / N", "beta * S * I")
    result = compartc.loads(text).sensitivity()
    assert "mu" not in result.indices
    assert result.total["mu"] == pytest.approx(-1 / 11)


def test_extinction_and_endemic_values():
    model = compartc.loads(sir(*BIRTHS, parameters=OPEN, init="S = 1997, I = 3"))
    extinction = model.sensitivity("extinction")
    assert extinction.indices == pytest.approx({"beta": -3, "gamma": 30 / 11, "mu": 3 / 11, "Lambda": 0})
    endemic = model.sensitivity("S")
    assert endemic.indices == pytest.approx({"beta": -1, "gamma": 10 / 11, "mu": -10 / 11, "Lambda": 1})
    assert same(endemic.expressions["gamma"], "gamma / (gamma + mu)")
    with pytest.raises(compartc.UsageError, match="did you mean `extinction`"):
        model.sensitivity("extintion")


def test_formulas_without_values():
    model = compartc.loads(sir(*BIRTHS, parameters="Lambda; mu", rate=MASS))
    result, found = model.sensitivity(), model.threshold("beta")
    assert (result.value, result.indices, found.values) == (None, {}, ())
    assert same(result.expressions["mu"], "-1 - mu / (gamma + mu)")
    assert same(found.expressions[0], "mu * (gamma + mu) / Lambda")
    assert same(model.ratio(model.with_values(gamma=1)).expression, "(1 + mu) / (gamma + mu)")
    with pytest.raises(compartc.AnalysisError, match="no numbers to plot"):
        result.plot()


def test_a_missing_population_does_not_stop_numbers_that_need_none():
    model = compartc.loads(sir(init=""))
    assert model.sensitivity().indices == {"beta": 1, "gamma": -1}
    assert model.threshold("gamma").values == pytest.approx([0.3])


def test_tornado_has_a_bar_for_each_number():
    result = compartc.loads(sir(parameters="D = 1 / gamma", rate="beta * D * S * I / N")).sensitivity()
    widths = [bar.get_width() for bar in result.plot().axes[0].patches]
    assert widths == [*result.indices.values(), *(result.total[name] for name in result.indices)]
    assert result.total["gamma"] == -2


def test_critical_coverage():
    found = zoo("vaccination at birth").threshold("p")
    assert same(found.expressions[0], "1 - (gamma + mu) / beta")
    assert found.values == pytest.approx([1 - 0.11 / 0.3]) and found.complete
    assert "R0 < 1 above this" in str(found)


@pytest.mark.parametrize("seconds", ["5", "0"])
def test_both_ends_of_a_narrow_thermal_window(monkeypatch, seconds):
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", seconds)
    model = compartc.loads(sir(parameters="T = 20", rate="beta * S * I / N / (1 + 200 * (T / 27 - 1)^2)"))
    found = model.threshold("T")
    assert found.values == pytest.approx([24.3, 29.7])
    assert found.complete == (None not in found.expressions) == (seconds == "5")


def test_threshold_inside_an_exponential_and_below_0():
    model = compartc.loads(sir(parameters="k = 0 in [-inf, inf]", rate="beta * exp(k) * S * I / N"))
    found = model.threshold("k")
    assert found.values == pytest.approx([-math.log(3)])
    assert str(found.expressions[0]) == "log(gamma/beta)"


def test_threshold_has_a_formula_even_where_r0_is_the_root_of_a_cubic():
    model = compartc.loads(THREE).with_values(beta=0.01)
    found = model.threshold("C[y,z]")
    assert found.expressions[0] is not None
    assert model.with_values({"C[y,z]": found.values[0]}).r0().value == pytest.approx(1)
    with pytest.raises(compartc.UsageError, match="elements of `C` differ"):
        model.threshold("C")


def test_a_strain_that_is_not_the_largest_gives_no_threshold():
    found = zoo("two strains with superinfection").threshold("beta2")
    assert found.values == ()
    assert "stays above, and comes no nearer than 2.5" in str(found)


def test_critical_population_size():
    model = compartc.loads(sir(parameters="P = 1000", init="S = P - 10, I = 10", rate="beta * S * I / 33"))
    assert model.threshold("P").values == pytest.approx([11])


def test_ratio_of_two_scenarios(cli):
    model = zoo("vaccination at birth")
    assert same(model.ratio(model.with_values(p=0)).expression, "1 - p")
    with pytest.raises(compartc.UsageError, match="must be a model"):
        model.ratio("baseline")
    assert json.loads(cli("ratio", "sir", "--scenario", "distancing", "--json").out)["value"] == 0.5
    assert json.loads(cli("ratio", "sir", "--against", "distancing", "--json").out)["value"] == 2
    assert json.loads(cli("ratio", "sir", "--against", "gamma=1", "--json").out)["expression"] == "1 / gamma"
    assert cli("ratio", "sir").code == 2


def test_commands(cli, tmp_path):
    document = json.loads(cli("sensitivity", "sir", "--json", "--plot", tmp_path / "t.svg").out)
    assert document["indices"] == document["total"] == {"beta": 1, "gamma": -1}
    assert "<svg" in (tmp_path / "t.svg").read_text()
    assert cli("sensitivity", "sir", "--plot", tmp_path / "t.gif").code == 2
    document = json.loads(cli("threshold", "sir", "beta", "--json").out)
    assert (document["values"], document["expressions"]) == ([0.1], ["gamma"])
    wrong = cli("threshold", "sir", "bta")
    assert wrong.code == 2 and "did you mean `beta`" in wrong.err


def test_a_relative_setting_is_named_in_a_note():
    halved = compartc.load("sir").with_values(beta="beta / 2").sensitivity()
    assert halved.indices["beta"] == 1
    assert any("`beta` is for its value after the relative setting" in note for note in halved.notes)

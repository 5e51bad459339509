"""R0 of models that we do not ship."""

import json
import math
import pickle
import random

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from thresholds.formulas import evaluated, same
from thresholds.zoo import BIRTHS, MASS, OPEN, ZOO, sir, spec, vector

import compartc
from compartc._algebra import perron


@pytest.mark.filterwarnings("ignore:(?s).*W40[12]")
@pytest.mark.parametrize("name", ZOO)
def test_textbook_formula(name):
    text, formula = ZOO[name]
    model = compartc.loads(text)
    result = model.r0()
    assert same(result.expression, formula)
    assert evaluated(result.expression, model, result.totals) == pytest.approx(result.value, rel=1e-9)
    assert np.sign(result.growth_rate) == np.sign(result.value - 1) or result.value == pytest.approx(1)


def written_out(count, rate):
    chain = [f"E{k}" for k in range(count)] + [f"I{k}" for k in range(count)]
    everyone = ", ".join(["S", *chain, "R"])
    rates = sorted({rate(name) for name in chain})
    return spec(
        everyone,
        ", ".join(chain),
        "; ".join(["beta = 0.5", OPEN, *(f"{name} = {1 + k / 10}" for k, name in enumerate(rates))]),
        f"let N = {everyone.replace(',', ' +')}",
        "-> S @ Lambda",
        f"{everyone} -> @ mu per capita",
        f"S -> E0 @ beta * S * ({' + '.join(chain[count:])}) / N",
        *(f"{a} -> {b} @ {rate(a)} * {a}" for a, b in zip(chain, [*chain[1:], "R"], strict=True)),
    )


def test_ten_and_ten_like_stages_are_a_geometric_series():
    found = compartc.loads(written_out(10, lambda name: "s" if name[0] == "E" else "g")).r0().expression
    assert same(found, "beta * (s / (s + mu))^10 * (1 - (g / (g + mu))^10) / mu")
    assert sympy.count_ops(found) < 20


def test_ten_and_ten_unlike_stages_are_not_multiplied_out():
    model = compartc.loads(written_out(10, lambda name: f"r{name}"))
    rates = 1 + np.arange(20) / 10
    reaching = np.cumprod([1, *(rates / (rates + 0.01))])[:-1]
    found = model.r0().expression
    assert evaluated(found, model) == pytest.approx(0.5 * (reaching / (rates + 0.01))[10:].sum())
    assert sympy.count_ops(found) < 90


def generated(seed):
    """One or two populations with random progression, relapse, vaccination and routes of infection."""
    draw, lines, values, infected = random.Random(seed), [], {}, []

    def parameter(low=0.05, high=0.5):
        values[name := f"p{len(values)}"] = round(draw.uniform(low, high), 3)
        return name

    hosts = {host: [f"I{host}{k}" for k in range(draw.randint(1, 3))] for host in "ab"[: draw.randint(1, 2)]}
    for host, stages in hosts.items():
        everyone = [f"S{host}", f"V{host}", *stages]
        infected += stages
        births = draw.choice([parameter(5, 9), f"{parameter(1, 2)} * N{host} * (1 - N{host} / {parameter(50, 90)})"])
        lines += [f"compartments {', '.join(everyone)}", f"let N{host} = {' + '.join(everyone)}"]
        lines += [f"flow -> S{host} @ {births}", f"flow {', '.join(everyone)} -> @ {parameter()} per capita"]
        moves = [*zip(stages, [*stages[1:], everyone[draw.randint(0, 1)]], strict=True)]
        moves += draw.sample([everyone[:2], everyone[1::-1], (stages[-1], stages[0])], 2)
        lines += [f"flow {a} -> {b} @ {parameter()} * {a}" for a, b in moves if a != b]
        for source in draw.sample(everyone[:2], draw.randint(1, 2)):
            driver = draw.choice([name for names in hosts.values() for name in names])
            rate = draw.choice([f"{parameter(0.2, 2)} / N{host}", parameter(0.005, 0.05)])
            lines.append(f"flow {source} -> {draw.choice(stages)} @ {rate} * {source} * {driver}")
        lines.append(f"init S{host} = 10")
    lines += [f"infected {', '.join(infected)}", *(f"param {name} = {value}" for name, value in values.items())]
    return compartc.loads("\n".join(lines)), values, infected


@pytest.mark.parametrize("seed", range(6))
def test_generated_models_against_scipy(seed):
    model, values, infected = generated(seed)
    formula = model.r0().expression
    # The formula was checked at the spec's values, so it is tried at others.
    other = model.with_values({name: value * (0.9 + k % 5 / 20) for k, (name, value) in enumerate(values.items())})
    result, rhs = other.r0(), other.rhs()
    well = np.array([name not in infected for name in result.disease_free])
    state = solve_ivp(
        lambda t, y: well * rhs(t, well * y), (0, 2000), other.initial_state(), method="LSODA", rtol=1e-10, atol=1e-12
    ).y[:, -1]
    assert list(result.disease_free.values()) == pytest.approx(state, rel=1e-7, abs=1e-8)
    places = [list(result.disease_free).index(name) for name in infected]
    jacobian = np.array([rhs(0, state + 1e-9 * np.eye(len(state))[k])[places] / 1e-9 for k in places]).T
    growth = np.linalg.eigvals(jacobian).real.max()
    assert result.growth_rate == pytest.approx(growth, abs=1e-6)
    assert (result.value > 1) == (growth > 0)
    gains, losses, _ = result.matrices()
    assert gains - losses == pytest.approx(jacobian, abs=1e-6)
    assert evaluated(formula, other) == pytest.approx(result.value, rel=1e-9)
    assert evaluated(result.expression, other) == pytest.approx(result.value, rel=1e-9)


def test_a_wrong_formula_is_withheld(monkeypatch):
    right = perron.spectral_radius
    monkeypatch.setattr(perron, "spectral_radius", lambda *given: right(*given) * sympy.Rational(100001, 100000))
    result = compartc.loads(sir()).r0()
    assert (result.value, result.expression) == (3, None)


def test_numbers_come_when_algebra_has_no_time(monkeypatch):
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
    result = compartc.loads(sir()).r0(steps=True)
    assert (result.value, result.expression) == (3, None)
    assert "time budget" in result.notes[0]
    assert result.to_dict()["K_values"] == [[pytest.approx(3)]]


@pytest.mark.parametrize(
    ("text", "formula", "value"),
    [
        (sir(*BIRTHS, parameters="Lambda; mu", rate=MASS), "beta * Lambda / (mu * (gamma + mu))", None),
        (sir(parameters="P", init="S = P - 10, I = 10", rate=MASS), "beta * P / gamma", None),
        (sir("R -> S @ omega * R", parameters="omega"), "beta / gamma", 3),
        (sir(init=""), "beta / gamma", 3),
        (sir(init="", rate=MASS), "beta * S_0 / gamma", None),
        (
            vector("-> U @ r * (U + Z) * (1 - (U + Z) / K)", parameters="r; K"),
            "a * sqrt(K * (r - mu) / (r * H * gamma * mu))",
            None,
        ),
    ],
)
def test_missing_values_leave_the_formula_and_never_a_made_up_number(text, formula, value):
    result = compartc.loads(text).r0()
    assert same(result.expression, formula)
    assert result.value == value
    assert not result.distribution
    with pytest.raises(compartc.CompartcError, match=r"no value|nobody starts"):
        result.matrices()


def test_time_is_frozen_and_events_are_ignored():
    model = compartc.loads(sir("event shut at 3: beta = 0", rate="beta * (2 + cos(pi * t / 10)) * S * I / N"))
    assert [model.r0(at=at).value for at in (0, 5, 10)] == pytest.approx([9, 6, 3])
    assert same(model.r0(at=5).expression, "2 * beta / gamma")
    assert "frozen at t = 5" in str(model.r0(at=5)) and "Events are ignored: `shut`" in str(model.r0())
    with pytest.raises(compartc.UsageError, match="finite"):
        model.r0(at=math.nan)


def test_a_data_series_is_read_at_the_frozen_time(tmp_path):
    (tmp_path / "w.csv").write_text("day,x\n0,1\n10,3\n")
    (tmp_path / "m.cmp").write_text(sir(rate='beta * interpolate("w.csv", "day", "x") * S * I / N'))
    model = compartc.load(tmp_path / "m.cmp")
    assert same(model.r0(at=5).expression, "2 * beta / gamma")
    with pytest.raises(compartc.AnalysisError, match="at t = 11"):
        model.r0(at=11)


def test_growth_rate_of_seir():
    result = compartc.load("seir").r0()
    assert same(result.growth_expression, "(sqrt((sigma - gamma)^2 + 4 * beta * sigma) - sigma - gamma) / 2 - mu")


def test_type_numbers_with_transmission_inside_a_type():
    model = compartc.load("dengue_mechanical")
    (own, from_vector), (to_vector, _) = model.r0().matrices()[2]
    assert model.r0(types="I_H").value == pytest.approx(own + from_vector * to_vector)
    assert model.r0().type_numbers["I_V"] == math.inf
    assert model.r0(types=["I_H", "I_V"]).value == pytest.approx(model.r0().value)
    with pytest.raises(compartc.UsageError, match="new infections arrive in `I_H`, `I_V`"):
        model.r0(types="R_H")


def test_a_state_beside_stable_extinction_is_noted():
    result = compartc.loads(sir("-> S @ S * (1 - S / 2000) * (S / 100 - 1) / 100", rate=MASS)).r0()
    assert result.disease_free["S"] == pytest.approx(2000)
    assert "Extinction of `S` is stable too" in result.notes[0]


def test_a_stated_state_may_be_an_unstable_one():
    text = vector("-> U @ r * U * (1 - U / K)", "disease_free U = 0", parameters="r = 0.5; K = 5000")
    assert compartc.loads(text).r0().disease_free == {"S": 1000, "I": 0, "U": 0, "Z": 0}


def test_a_number_for_one_strain_leaves_the_other_absent():
    text = ZOO["two strains with superinfection"][0].replace("flow S -> I2", "flow second: S -> I2")
    assert same(compartc.loads(f"{text}reproduction R2 of I2 by second").r0("R2").expression, "beta2 / (b + g2)")


def test_names_that_sympy_and_python_use_stay_ours():
    text = spec("E, I, O", "I", "lambda = 2; gamma = 1; pi = 3; oo = 1", "E -> I @ lambda * pi * E * I / oo")
    result = compartc.loads(f"{text}flow I -> O @ gamma * I\ninit E = 1").r0()
    assert result.to_dict()["expression"] == "lambda * pi / (gamma * oo)"
    assert result.expression.subs({sympy.Symbol(name): 2 for name in ("lambda", "pi", "gamma", "oo")}) == 1


def test_a_number_beyond_floating_point_is_refused():
    with pytest.raises(compartc.AnalysisError, match="too large to compute"):
        compartc.load("sir").with_values(beta=1e200, gamma=1e-200).r0()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (sir(rate="beta * S * (I + floor(I)) / N"), 3),
        (sir(rate="beta * S * mod(I, 7) / N"), 3),
        (sir("-> S @ 10.5 - S / 100 + floor(S / 5000)", rate=MASS), 3150),
    ],
)
def test_functions_that_algebra_cannot_differentiate_leave_the_number(text, value):
    model = compartc.loads(text)
    assert model.r0().value == pytest.approx(value)
    assert model.sensitivity().indices["beta"] == 1


def test_results_pickle():
    model = compartc.load("sir")
    for result in (model.r0(steps=True), model.sensitivity(), model.threshold("beta"), model.ratio(model)):
        assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_command(cli, tmp_path):
    document = json.loads(cli("r0", "sir", "--set", "beta=0.5", "--steps", "--json").out)
    assert (document["value"], document["expression"]) == (5, "beta / gamma")
    assert document["disease_free"] == {"S": 1000, "I": 0, "R": 0}
    assert (document["F"], document["V"], document["new_infections"]) == ([["beta"]], [["gamma"]], ["infection"])
    assert "F V^-1" in cli("r0", "ross_macdonald", "--steps").out
    assert cli("r0", "ross_macdonald", "--type", "I_h").out.startswith("T = M * a^2 * b * c / (H * r * mu) = 9")
    wrong = cli("r0", "dengue_aquatic", "--name", "q0")
    assert wrong.code == 2 and "did you mean `Q0`" in wrong.err
    assert cli("r0", "sir", "-o", tmp_path / "r0.tex").code == 0
    assert r"\frac{\beta}{\gamma}" in (tmp_path / "r0.tex").read_text()

"""Features of SBML, each against a value worked out from its specification."""

import math
import random

import numpy as np
import pytest
import sympy
from sbml_files import Builder, libsbml, roadrunner_run

import compartc


def final(model, *names, until=1):
    run = model.simulate(until=until, step=until, columns=list(names))
    return [float(run[name][-1]) for name in names]


def decay(**options):
    sbml = Builder(**options)
    sbml.species("A", 10)
    sbml.species("B", 0)
    sbml.parameter("k", 0.5)
    return sbml


FORMULAS = {
    "sec(x)": 1 / math.cos(0.3), "csc(x)": 1 / math.sin(0.3), "cot(x)": 1 / math.tan(0.3),
    "sech(x)": 1 / math.cosh(0.3), "csch(x)": 1 / math.sinh(0.3), "coth(x)": 1 / math.tanh(0.3),
    "arcsec(y)": math.acos(-1 / 7), "arccsc(y)": math.asin(-1 / 7), "arccot(y)": math.atan(-1 / 7),
    "arcsech(x)": math.acosh(1 / 0.3), "arccsch(y)": math.asinh(-1 / 7), "arccoth(y)": math.atanh(-1 / 7),
    "arcsin(x)": math.asin(0.3), "arccos(x)": math.acos(0.3), "arctan(y)": math.atan(-7),
    "arcsinh(y)": math.asinh(-7), "arccosh(-y)": math.acosh(7), "arctanh(x)": math.atanh(0.3),
    "sinh(x) + cosh(x) * tanh(y)": math.sinh(0.3) + math.cosh(0.3) * math.tanh(-7),
    "ln(x)": math.log(0.3), "log10(x)": math.log10(0.3), "log(2, x)": math.log2(0.3),
    "sqrt(x)": 0.3**0.5, "root(3, x)": 0.3 ** (1 / 3), "-x^2": -0.09, "y^-2": 1 / 49,
    "ceil(x)": 1, "floor(-x)": -1, "abs(y)": 7, "factorial(-y)": 5040,
    "quotient(y, 2)": -3, "quotient(y, -2)": 3, "rem(y, 2)": -1, "rem(-y, -2)": 1,
    "min(x)": 0.3, "min(x, y, 2)": -7, "max(x, y, 2)": 2,
    "pi": math.pi, "exponentiale": math.e, "avogadro": 6.02214179e23, "1.1e-7": 1.1e-7,
    "plus()": 0, "times()": 1, "and()": 1, "or()": 0, "xor()": 0, "and(y)": 1,
    "xor(true, y, x > 0)": 1, "xor(true, y)": 0, "implies(false, false)": 1, "implies(x, false)": 0,
    "lt(y, x, 1)": 1, "lt(y, x, 0)": 0, "eq(x, x, y)": 0, "x != y": 1, "!(x >= y)": 0, "2 * (x > y)": 2,
    "piecewise(1, y > 0, 2, x > 0, 3)": 2, "piecewise(4)": 4, "piecewise(5, x > 0)": 5,
    "piecewise(NaN, y > 0, 6)": 6, "x / (y / 2) / -3": 0.6 / 21, "x - (y - 1)": 8.3,
    "piecewise(" + "".join(f"{n}, -y * 20 < {n}, " for n in range(300)) + "0)": 141,
    "piecewise(" + "".join(f"{n}, -y * 10 == {n}, " for n in range(120)) + "0)": 70,
}  # fmt: skip


def test_every_mathml_function_and_constant():
    sbml = Builder()
    sbml.parameter("x", 0.3)
    sbml.parameter("y", -7)
    for number, formula in enumerate(FORMULAS):
        sbml.rule(f"f{number}", formula)
    values = final(sbml.load(), *(f"f{number}" for number in range(len(FORMULAS))))
    assert dict(zip(FORMULAS, values, strict=True)) == pytest.approx(FORMULAS, rel=1e-14)


def test_a_piecewise_with_no_piece_that_holds_stops_the_run():
    sbml = decay()
    sbml.reaction("r", {"A": 1}, {}, "piecewise(k * A, time < 0.5)")
    with pytest.raises(compartc.SimulationError, match=r"`r`.*0\.5"):
        final(sbml.load(), "A")


@pytest.mark.parametrize(("level", "version"), [(2, 1), (2, 4), (2, 5), (3, 1), (3, 2)])
def test_a_species_is_an_amount_and_its_id_in_math_a_concentration(level, version):
    sbml = Builder(level, version, size=4)
    sbml.species("A", initialConcentration=2.0)
    sbml.species("B", initialConcentration=2.0, hasOnlySubstanceUnits=True)
    sbml.species("C", 0)
    sbml.species("D", 1)
    sbml.rule("C", "3 * A")
    sbml.rate_rule("D", "1")
    sbml.reaction("a", {"A": 1}, {}, "k * A", k=0.5)
    sbml.reaction("b", {"B": 1}, {}, "k * B", k=0.25)
    a = 8 * math.exp(-0.5 / 4)
    assert final(sbml.load(), "A", "B", "C", "D") == pytest.approx([a, 8 * math.exp(-0.25), 3 * a, 5])
    assert final(sbml.load().with_values(cell=2), "A") == pytest.approx([4 * math.exp(-0.5 / 2)])


def test_sizes_cancel_as_they_would_on_paper():
    sbml = decay(size=2)
    sbml.reaction("r", {"A": 1}, {"B": 1}, "cell * (k * A - 2 * B)")
    assert "flow r: A -> B @ k * A - 2 * B" in sbml.load().to_cmp()


def test_a_size_of_one_is_left_out_and_so_cannot_be_set():
    sbml = decay()
    sbml.reaction("r", {"A": 1}, {"B": 1}, "cell * k * A * A")
    assert "flow r: A -> B @ k * A * A" in sbml.load().to_cmp()
    with pytest.raises(compartc.UsageError, match="cannot be set"):
        sbml.load().with_values(cell=2)


@pytest.mark.parametrize("missing", ["cell", "A_0", "k"])
def test_a_value_that_sbml_leaves_unknown_is_named_not_guessed(missing):
    sbml = decay()
    sbml.reaction("r", {"A": 1}, {}, "k * A")
    unset = {"cell": sbml.cell.unsetSize, "A_0": sbml.model.getSpecies(0).unsetInitialAmount}
    unset.get(missing, sbml.model.getParameter(0).unsetValue)()
    with pytest.raises(compartc.SpecError, match=f"`{missing}`"):
        final(sbml.load(), "A")


def test_conversion_factors_scale_changes_and_bar_stochastic_runs():
    sbml = decay()
    sbml.parameter("whole", 3)
    sbml.parameter("own", 5)
    sbml.model.setConversionFactor("whole")
    sbml.model.getSpecies("B").setConversionFactor("own")
    sbml.reaction("r", {"A": 1}, {"B": 2}, "k")
    model = sbml.load()
    assert final(model, "A", "B", "r") == pytest.approx([8.5, 5, 0.5])
    assert "W602" in [warning.code for warning in model.warnings]
    with pytest.raises(compartc.CompartcError, match="E530"):
        model.simulate("ssa", until=1)


def test_stoichiometry_from_math_rules_and_ids():
    old = decay(level=2, version=4)
    product = old.reaction("r", {"A": 1}, {"B": 1}, "k").getProduct(0)
    product.createStoichiometryMath().setMath(libsbml.parseL3Formula("4 * time"))
    assert final(old.load(), "A", "B") == pytest.approx([9.5, 1])
    new = decay()
    reaction = new.reaction("r", {"A": 3}, {"B": 1}, "k * taken")
    reaction.getReactant(0).setId("taken")
    reaction.getProduct(0).setId("made")
    new.initial("made", "8 * k")
    assert final(new.load(), "A", "B", "taken", "made") == pytest.approx([5.5, 6, 3, 4])


def test_negative_zero_and_repeated_stoichiometry():
    sbml = decay()
    sbml.species("C", 0)
    reaction = sbml.reaction("r", {"A": 1, "B": -2, "C": 0}, {}, "k")
    reaction.addReactant(reaction.getReactant(0).clone())
    assert "flow r: 2 A -> 2 B @ k" in sbml.load().to_cmp()


def test_reaction_ids_and_rate_of_in_formulas():
    sbml = decay(size=2)
    sbml.reaction("r", {"A": 3}, {"B": 1}, "k * A")
    sbml.rule("flux", "2 * r")
    sbml.rule("slope", "rateOf(A) + rateOf(k)")
    sbml.parameter("first")
    sbml.initial("first", "r")
    a = 10 * math.exp(-0.75)
    assert final(sbml.load(), "flux", "slope", "first") == pytest.approx([a / 2, -0.375 * a, 2.5])


def test_a_reversible_reaction_runs_both_ways_in_a_stochastic_run():
    sbml = decay()
    sbml.reaction("r", {"A": 1}, {"B": 1}, "cell * (k * A - 3 * k * B)", reversible=True)
    model = sbml.load()
    assert final(model, "B", "r", until=40) == pytest.approx([2.5, 0], abs=1e-6)
    b = model.simulate("ssa", until=10, step=10, runs=4000, seed=1)["B"][:, -1]
    # Binomial(10, 1/4).
    assert (b.mean(), b.var()) == pytest.approx((2.5, 1.875), abs=0.15)


def test_an_initial_assignment_keeps_its_value_when_an_event_changes_what_it_read():
    sbml = decay()
    sbml.model.getParameter("k").setConstant(False)
    sbml.parameter("once")
    sbml.initial("once", "2 * k + A + time")
    sbml.rule("always", "2 * k")
    sbml.event("e", "time >= 0.5", k="-4", A="1")
    assert final(sbml.load(), "once", "always") == [11, -8]


def test_local_parameters_hide_global_ones_and_functions_nest():
    sbml = decay()
    sbml.function("twice", "lambda(k, 2 * k)")
    sbml.function("swapped", "lambda(a, k, twice(a) - k)")
    sbml.reaction("r", {}, {"B": 1}, "swapped(k, 1)", k=3)
    sbml.reaction("s", {"A": 1}, {}, "k + only", only=1)
    assert final(sbml.load(), "A", "B", "r_k", "only") == pytest.approx([8.5, 5, 3, 1])


def test_ids_that_are_words_of_the_language():
    words = ["pi", "exp", "sum", "read", "flow", "at", "when", "move", "inf", "lambda", "after", "t_", "_1"]
    reserved = ["t", "in", "if", "per", "else"]
    sbml = Builder()
    for word in words + reserved:
        sbml.species(word, 1)
    sbml.rule("total", "0").setMath(libsbml.readMathMLFromString(
        "<math xmlns='http://www.w3.org/1998/Math/MathML'><apply><plus/><pi/>"
        + "".join(f"<ci>{word}</ci>" for word in words + reserved) + "</apply></math>"
    ))  # fmt: skip
    sbml.reaction("for", dict.fromkeys(words + reserved, 1), {}, "time")
    sbml.event("then", "time >= 0.5", move="_1 + 1")
    model = sbml.load()
    assert final(model, "total", "pi", "t__2", "in_") == pytest.approx([math.pi + 10, 0.5, 0.5, 0.5])
    assert any("`in` is a reserved word, so it is named `in_`" in w.message for w in model.warnings)


@pytest.mark.parametrize(("initial", "expected"), [(False, 7), (True, 0)])
@pytest.mark.parametrize("trigger", ["A > 1", "time >= 0"])
def test_initial_value_decides_whether_a_true_trigger_fires_at_the_start(trigger, initial, expected):
    sbml = decay(size=2)
    sbml.event("e", trigger, initial=initial, B="3.5")
    assert final(sbml.load(), "B") == [expected]


def test_level_2_triggers_do_not_fire_at_the_start():
    sbml = decay(level=2, version=4)
    sbml.event("e", "A > 1", B="7")
    assert final(sbml.load(), "B") == [0]


@pytest.mark.parametrize(
    ("trigger", "expected"),
    [
        ("time >= 2", [0, 0, 1, 1]),
        ("2 < time", [0, 0, 0, 1]),
        ("time == 2", [0, 0, 1, 1]),
        ("time == 4 * k", [0, 0, 1, 1]),
    ],
)
def test_timed_triggers_and_the_row_at_their_time(trigger, expected):
    sbml = decay()
    sbml.event("e", trigger, B="B + 1")
    assert sbml.load().simulate(until=3, step=1)["B"].tolist() == expected


@pytest.mark.parametrize(("early", "expected"), [(True, [0, 10]), (False, [0, 0])])
def test_simultaneous_events_take_values_from_the_trigger_time_if_they_say_so(early, expected):
    sbml = decay()
    sbml.event("second", "time >= k", early=early, priority=1, B="A")
    sbml.event("first", "time >= 0.5", early=early, priority=2, A="B")
    assert final(sbml.load(), "A", "B") == expected


@pytest.mark.parametrize(("persistent", "expected"), [(True, 1), (False, 0)])
def test_an_event_lapses_with_its_trigger_unless_it_is_persistent(persistent, expected):
    sbml = decay()
    sbml.event("first", "time >= 0.5", priority=2, A="0")
    sbml.event("second", "time >= 0.5 && A > 5", persistent=persistent, priority=1, B="B + 1")
    assert final(sbml.load(), "B") == [expected]


def test_events_that_cannot_coincide_need_no_companion():
    sbml = decay()
    sbml.model.getParameter("k").setConstant(False)
    sbml.event("one", "time > 1", B="B + 1")
    sbml.event("two", "time > 2", B="B + 1")
    sbml.event("high", "A > 100", k="k / 2")
    sbml.event("low", "A < 5", k="k * 2")
    assert sbml.load().to_cmp().count("event ") == 4


def test_rate_rules_become_the_flows_that_give_the_right_r0():
    sbml = Builder()
    for name, amount in {"S": 99, "E": 1, "I": 0, "A": 0, "R": 0}.items():
        sbml.species(name, amount)
    for name, value in {"b": 0.004, "s": 0.2, "p": 0.7, "g": 0.1, "d": 0.05}.items():
        sbml.parameter(name, value)
    rules = {
        "S": "-b * S * (I + A)", "E": "b * I * S + S * A * b - s * E", "I": "p * s * E - (g + d) * I",
        "A": "(1 - p) * s * E - A * g", "R": "g * (I + A)",
    }  # fmt: skip
    for name, formula in rules.items():
        sbml.rate_rule(name, formula)
    model = sbml.load().with_infected(["E", "I", "A"])
    assert model.r0().value == pytest.approx(0.4 * (0.7 / 0.15 + 0.3 / 0.1))
    symbols = {name: sympy.Symbol(name) for name in "SEIARbspgd"}
    for name, formula in model.equations().to_dict()["equations"].items():
        assert sympy.expand(sympy.sympify(f"{formula} - ({rules[name]})", symbols)) == 0
    assert [warning.code for warning in model.warnings] == ["W602"]


def test_a_model_without_a_state_still_runs():
    sbml = Builder()
    sbml.parameter("k", -2)
    assert final(sbml.load(), "k") == [-2]


def test_a_long_sum_is_flat():
    sbml = decay()
    terms = "<apply><times/><ci>k</ci><ci>A</ci></apply>" * 5000
    sbml.reaction("r", {"A": 1}, {}, "1234")
    text = sbml.text().replace('<cn type="integer"> 1234 </cn>', f"<apply><plus/>{terms}</apply>")
    np.testing.assert_allclose(compartc.loads(text).rhs()(0, np.array([1.0, 0.0])), [-2500, 0])


@pytest.mark.parametrize("seed", range(8))
def test_random_events_of_one_instant_agree_with_roadrunner(seed):
    draws = random.Random(seed)
    sbml, names = Builder(), ["x", "y", "z"]
    sbml.species("A", 1)
    sbml.reaction("r", {"A": 1}, {}, "A")
    for name in names:
        sbml.parameter(name, draws.randint(0, 9), constant=False)
    for priority in draws.sample(range(5), 5):
        target, read, tested = (draws.choice(names) for _ in range(3))
        trigger = draws.choice(["time >= 1.5", "time >= 2.5", f"time >= 1.5 && {tested} < 6", f"{tested} > 8"])
        early, persistent, initial = (draws.random() < 0.5 for _ in range(3))
        value = {target: f"{read} + {draws.randint(1, 4)}"}
        sbml.event(
            f"e{priority}", trigger, early=early, persistent=persistent, initial=initial, priority=priority, **value
        )
    run, expected = sbml.load().simulate(until=3, step=1, columns=names), roadrunner_run(sbml.text(), names, 3, 4)
    assert {name: run[name].tolist() for name in names} == {name: expected[name].tolist() for name in names}


def annotated(function, kind, definition):
    mark = f'<{kind} xmlns="http://sbml.org/annotations/{kind}" definition="{definition}"/>'
    assert function.setAnnotation(f"<annotation>{mark}</annotation>") == 0


def test_the_functions_that_copasi_annotates():
    sbml = Builder(2, 4, size=2.0)
    sbml.species("A", 100)
    sbml.reaction("decay", {"A": 1}, {}, "0.2 * A * cell")
    annotated(sbml.function("speed", "lambda(a, NaN)"), "symbols", "http://en.wikipedia.org/wiki/Derivative")
    annotated(sbml.function("draw", "lambda(m, s, m)"), "distribution", "http://www.uncertml.org/distributions/normal")
    annotated(sbml.function("unknown", "lambda(m, NaN)"), "distribution", "http://example.org/poisson")
    sbml.rule("slope", "speed(A) + draw(0, 1)")
    model = sbml.load()
    runs = model.simulate(until=3)
    np.testing.assert_allclose(runs["slope"], -10 * np.exp(-0.2 * runs.time), rtol=1e-6)
    assert ["random draw" in warning.message for warning in model.warnings] == [True]
    sbml.rule("noise", "unknown(3)")
    with pytest.raises(compartc.SpecError, match="random draws are not supported"):
        sbml.load()

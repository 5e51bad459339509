"""What a spec means, checked against values worked out by hand or by NumPy."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import compartc
from compartc._front.loading import shipped_specs

FRAME = "compartments S\nflow S -> @ S\n"


def value(formula, declarations=""):
    return compartc.loads(f"{FRAME}{declarations}\nparam x = {formula} in [-inf, inf]").parameters["x"]


def faults(text):
    with pytest.raises(compartc.SpecError) as caught:
        compartc.loads(text)
    return [(d.code, d.line) for d in caught.value.diagnostics if d.severity == "error"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/2/2", 2),
        ("8/2*2", 8),
        ("8/(2*2)", 2),
        ("1 - 2 - 3", -4),
        ("-3 * -2 + +1", 7),
        ("0/0", 0),
        ("5 / 0 * 0", 0),
        ("mod(-1, 7)", 6),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("if 1 < 2 <= 2 then 10 else 20", 10),
        ("if 1 < 3 < 2 then 10 else 20", 20),
        ("if not 1 > 2 and 0 or 0 then 1 else 2 + 3", 5),
        ("3 * (2 > 1)", 3),
        ("1_000 + .5 + 1. + 1e-1", 1001.6),
        ("cos(pi)", -1),
        ("2.5×10^−3 ÷ 5", 0.0005),
        ("log10(1000) + log(exp(2)) + factorial(4)", 29),
    ],
)
def test_arithmetic(formula, expected):
    assert value(formula) == pytest.approx(expected)


FORMULAS = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
    ),
    max_leaves=10,
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(FORMULAS)
def test_precedence_is_pythons(formula):
    try:
        expected = eval(formula)
    except ZeroDivisionError:
        return
    assert value(formula) == pytest.approx(expected, abs=1e-9)


WORDS = "flow param let init model time index rate lambda pi move after at every when from to until of by labels sum β"


@pytest.mark.parametrize("word", WORDS.split())
def test_keywords_are_ordinary_names(word):
    model = compartc.loads(f"""
        compartments {word}, Z
        flow {word}: Z -> {word} @ Z
        flow {word} -> Z after 2 in 2 stages
        event {word} every 2 from 1 until 5: {word} = 2 * {word}, move {word} from {word} to Z
        init {word} = 3
        output total = sum({word}) + incidence({word})
    """)
    assert model.initial_state().tolist() == [3, 0, 0]


def test_statements_come_in_any_order_and_continue_over_lines():
    model = compartc.loads("""
        init S = n +   # a comment
            1
        flow S ->
            @ (k
               * S)
        param n = 2 * k, k = 3
        compartments S
    """)
    assert model.initial_state().tolist() == [7]


def test_all_faults_come_at_once_without_echoes():
    text = "compartments S, I\nparam a = 0,3\nparam b = 2 in [0, 1]\nflow S -> J @ a * S\nlet x = y + z\nparam b = 1\n"
    assert faults(text) == [("E105", 2), ("E210", 3), ("E201", 4), ("E201", 5), ("E201", 5), ("E202", 6)]


def test_a_parameter_follows_its_formula_until_it_is_set():
    model = compartc.loads(FRAME + "param a = 2\nparam b = 3 * a\ninit S = b\nscenario twice: a = 2 * a")
    assert model.with_values(a=5).parameters == {"a": 5, "b": 15}
    assert model.with_values(a=5).initial_state().tolist() == [15]
    assert model.with_values(b=1).with_values(a=5).parameters == {"a": 5, "b": 1}
    assert model.with_values(b=1).with_values(a="b / 4").parameters == {"a": 0.25, "b": 1}
    assert model.with_scenario("twice").parameters == {"a": 4, "b": 12}
    assert model.parameters == {"a": 2, "b": 6}
    with pytest.raises(compartc.SpecError, match="depends on itself"):
        model.with_values(a="b")


def test_an_exact_zero_is_not_negative():
    assert compartc.loads(FRAME + "param rest = 1 - 0.9 - 0.1").parameters["rest"] == 0


def test_a_parameter_without_a_value_is_named_when_numbers_are_needed():
    model = compartc.loads(FRAME + "param a\nparam b = 2 * a\ninit S = b")
    assert model.parameters == {"a": None, "b": None}
    with pytest.raises(compartc.SpecError, match="`a` has no value"):
        model.initial_state()
    assert model.with_values(a=1).initial_state().tolist() == [2]


AGES = "index age = child, adult, senior\ncompartments S[age]\nflow [a in age]: S[a] -> @ S[a]\n"


@pytest.mark.parametrize("order", ["S[a in age] = 5, S[adult] = 1", "S[adult] = 1, S[a in age] = 5"])
def test_an_element_overrides_its_family(order):
    assert compartc.loads(f"{AGES}init {order}").initial_state().tolist() == [5, 1, 5]


def test_families_take_arrays_mappings_and_elements():
    model = compartc.loads(AGES + "param p[age] = 1\nparam q[a in age] = 2 * p[a]")
    assert model.with_values(p=[1, 2, 3]).parameters["q"].tolist() == [2, 4, 6]
    assert model.with_values(p={"senior": 3, "child": 1, "adult": 2}).parameters["q"].tolist() == [2, 4, 6]
    assert model.with_values({"q[adult]": 9, "p": 2}).parameters["q"].tolist() == [4, 9, 4]
    assert model.with_init({"S[senior]": 4}).initial_state().tolist() == [0, 0, 4]
    with pytest.raises(compartc.UsageError, match="shape"):
        model.with_values(p=[1, 2])


def test_pandas_objects_are_matched_by_label():
    pandas = pytest.importorskip("pandas")
    labels = ["senior", "child", "adult"]
    frame = pandas.DataFrame([[9, 7, 8], [3, 1, 2], [6, 4, 5]], index=labels, columns=labels)
    model = compartc.loads(AGES + "param C[age, age] = 0").with_values(C=frame)
    assert model.parameters["C"].tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]


def test_sums_conditions_and_neighbours():
    model = compartc.loads(
        FRAME
        + """
        index p = 1..4
        param x[i in p] = i^2
        param near[i in p] = sum(x[j] for j in p if abs(i - j) == 1)
        param before[i in p] = if i > 1 then x[i - 1] else 0
        param large = sum(x[j] for j in p if x[j] > 4)
        """
    )
    assert model.parameters["near"].tolist() == [4, 10, 20, 9]
    assert model.parameters["before"].tolist() == [0, 1, 4, 9]
    assert model.parameters["large"] == 25


def test_dates_are_times():
    assert value("2024-03-01", "time week from 2024-01-01") == pytest.approx(60 / 7)


CLEAN = 'compartments S, I\nparam μ = 0.5 "Niño"\nflow S -> I @ (1 - μ) * S\ninit S = 1e-1\n'


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("μ", "µ").encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.replace(" ", "\xa0").encode(),
        CLEAN.replace('"N', "“N").replace('o"', "o”").encode(),
        CLEAN.replace("->", "→").replace("-", "−").replace("*", "×").replace("flow", "ﬂow").encode(),
        CLEAN.replace("μ", "µ", 1).encode(),
    ],
)
def test_a_spec_as_people_save_it(saved, tmp_path):
    path = tmp_path / "mi año" / "model.cmp"
    path.parent.mkdir()
    path.write_bytes(saved)
    assert compartc.load(path) == compartc.loads(CLEAN)


@pytest.mark.parametrize("name", shipped_specs())
def test_shipped_specs_are_clean_and_pickle(name):
    model = compartc.load(name)
    model.simulate(until=1)
    copy = pickle.loads(pickle.dumps(model))
    assert (model.name, model.warnings) == (name, ())
    assert copy == model
    assert np.array_equal(copy.initial_state(), model.initial_state())


def test_long_sums_and_many_flows_load():
    assert value(" + ".join(["0.5"] * 5_000)) == 2_500
    count = 10_000
    text = f"compartments {', '.join(f'X{n}' for n in range(count + 1))}\n"
    text += "".join(f"flow X{n} -> X{n + 1} @ X{n}\n" for n in range(count))
    assert len(compartc.loads(text).compartments) == count + 1


def test_a_formula_at_the_nesting_limit_runs():
    formula = "S"
    for _ in range(240):
        formula = f"sin({formula})"
    expected = 1.0
    for _ in range(240):
        expected = math.sin(expected)
    model = compartc.loads(f"{FRAME}init S = 1\noutput x = {formula}")
    assert pickle.loads(pickle.dumps(model)).simulate(until=1)["x"][0] == pytest.approx(expected)


def test_a_file_past_the_size_limit_is_refused(tmp_path, cli):
    (tmp_path / "big.cmp").write_text("#" * 5_000_001)
    outcome = cli("check", tmp_path / "big.cmp")
    assert (outcome.code, "error[E230]" in outcome.err) == (1, True)

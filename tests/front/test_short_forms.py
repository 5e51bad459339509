"""Functions, branches, `for X in` and reductions over an index mean what their written-out forms mean."""

import math

import numpy as np
import pytest
from scipy import stats

import compartc

HEAD = """index age = young, adult, old
compartments S[age], I[age], H[age], D[age], R[age]
infected I
param beta = 0.5, gamma = 0.2, p[age] = [0.1, 0.2, 0.3], q = 0.05, r[age] = [0.02, 0.01, 0]
init S[a in age] = 300, I[a in age] = 10 * r[a] * 100
flow infection[a in age]: S[a] -> I[a] @ beta * S[a] * sum(I) / 1000
"""
RECOVERY = "flow recovery[a in age]: I[a] -> R[a] @ gamma * I[a]\n"
PAIRS = {
    "function": (
        RECOVERY + "function hill(x, k) = x / (x + k)\nflow [a in age]: I[a] -> H[a] @ I[a] * hill(sum(I), 10)",
        RECOVERY + "flow [a in age]: I[a] -> H[a] @ I[a] * sum(I) / (sum(I) + 10)",
    ),
    "function whose sum has the caller's variable": (
        RECOVERY + "function load(x) = sum(x * p[a] * I[a] for a in age)\n"
        "flow [a in age]: I[a] -> H[a] @ I[a] * load(r[a] * sum(p[a_2] for a_2 in age))",
        RECOVERY + "flow [a in age]: I[a] -> H[a] @ I[a] * r[a] * sum(p) * sum(p[b] * I[b] for b in age)",
    ),
    "functions that hide a built-in one and a parameter": (
        RECOVERY + "function exp(q) = twice(q) + t / 100\nfunction twice(x) = 2 * x + q\n"
        "flow [a in age]: I[a] -> H[a] @ exp(r[a]) per capita",
        RECOVERY + "flow [a in age]: I[a] -> H[a] @ 2 * r[a] + q + t / 100 per capita",
    ),
    "branches": (
        "flow leave[a in age]: I[a] -> H[a] with p[a], D[a] with q, R[a] otherwise @ gamma * I[a]",
        "flow [a in age]: I[a] -> H[a] @ p[a] * gamma * I[a]\nflow [a in age]: I[a] -> D[a] @ q * gamma * I[a]\n"
        "flow [a in age]: I[a] -> R[a] @ (1 - p[a] - q) * gamma * I[a]",
    ),
    "branches from several sources, of which one leaves": (
        "flow leave[a in age]: I[a], H[a] -> R[a] with p[a], otherwise @ gamma per capita",
        "flow [a in age]: I[a], H[a] -> R[a] @ p[a] * gamma per capita\n"
        "flow [a in age]: I[a], H[a] -> @ (1 - p[a]) * gamma per capita",
    ),
    "repeated flows and actions": (
        RECOVERY + "flow ageing[a in age if a != old]: X[a] -> X[a + 1] @ r[a] per capita for X in S, I, R\n"
        "event cull[a in age] at 5: X[a] = X[a] / 2 for X in S, I, q = 1, move 1 from Y[a] to D[a] for Y in R",
        RECOVERY
        + "".join(f"flow [a in age if a != old]: {X}[a] -> {X}[a + 1] @ r[a] per capita\n" for X in "SIR")
        + "event cull[a in age] at 5: S[a] = S[a] / 2, I[a] = I[a] / 2, q = 1, move 1 from R[a] to D[a]",
    ),
    "reductions": (
        RECOVERY + "flow [a in age]: S[a] -> H[a] @ S[a] * (max(p) * min(r[b] for b in age if b != a) + "
        "product(p[b] for b in age if b < a) * max(I[b] for b in age) / 1000)",
        RECOVERY + "param least[age] = [0, 0, 0.01], before[age] = [1, 0.1, 0.02]\n"
        "flow [a in age]: S[a] -> H[a] @ S[a] * (0.3 * least[a] + before[a] * max(I[young], I[adult], I[old]) / 1000)",
    ),
}


def final(model, method="ode", **options):
    runs = model.simulate(method, until=20, **options)
    return np.concatenate([np.asarray(runs[name])[..., -1, :].reshape(-1, 3) for name in "SIHDR"], axis=1)


@pytest.mark.parametrize("case", PAIRS)
def test_a_short_form_equals_its_long_form_everywhere(case, cli, tmp_path):
    short, long = (compartc.loads(HEAD + text) for text in PAIRS[case])
    assert final(short) == pytest.approx(final(long), rel=1e-6, abs=1e-7)
    assert compartc.loads(short.to_cmp()) == short
    state = np.arange(1.0, 16)
    assert compartc.loads(short.to_sbml()).rhs()(1, state) == pytest.approx(long.rhs()(1, state))
    module = {}
    exec(short.to_python(), module)
    assert module["rhs"](1, state, module["parameters"]()) == pytest.approx(long.rhs()(1, state))
    (spec := tmp_path / "m.cmp").write_text(HEAD + PAIRS[case][0], encoding="utf-8")
    assert cli("fmt", spec).code == 0
    assert spec.read_text(encoding="utf-8") == HEAD + PAIRS[case][0] + "\n"


STAY = """compartments I, H, D, R
param p = 0.3, q = 0.1
flow leave: I -> H with p, D with q, R otherwise after 5 in 3 stages
init I = 1000
output deaths = cumulative(leave.D), left = cumulative(leave), dying = rate(leave.D)
"""


def test_branches_after_a_stay_share_its_erlang_distribution():
    model, stay = compartc.loads(STAY), stats.gamma(3, scale=5 / 3)
    run = model.simulate(until=10)
    assert model.compartments == ("I_1", "I_2", "I_3", "H", "D", "R")
    for name, share in ("H", 0.3), ("deaths", 0.1), ("R", 0.6), ("left", 1):
        assert run[name].ravel() == pytest.approx(1000 * share * stay.cdf(run.time), abs=1e-4)
    assert run["dying"].ravel() == pytest.approx(100 * stay.pdf(run.time), abs=1e-4)
    for method in "ssa", "tau":
        runs = model.simulate(method, until=6, runs=400, seed=1)
        assert runs["H"][:, -1].mean() == pytest.approx(300 * stay.cdf(6), rel=0.02)
    assert compartc.loads(model.to_cmp()) == model


def test_r0_of_a_stay_that_branches():
    model = compartc.loads("""compartments S, E, I, A
        infected E, I, A
        param beta = 0.4, p = 0.25
        flow S -> E @ beta * S * (I + A / 2) / 1000
        flow onset: E -> I with p, A otherwise after 4 in 2 stages
        flow I, A -> @ 0.1 per capita
        init S = 999, E = 1""")
    assert model.r0().value == pytest.approx(4 * (0.25 + 0.75 / 2))
    assert model.r0().expression.subs({"beta": 1, "p": 0}) == 5


def test_shares_are_checked_for_each_setting_and_sample():
    model = compartc.loads(STAY)
    assert model.with_values(p=0.9).parameters["p"] == 0.9
    with pytest.raises(compartc.SpecError, match=r"E222.*shares of `leave` add up to 1\.05"):
        model.with_values(p=0.95)
    with pytest.raises(compartc.SpecError, match=r"row 2 of the samples.*`p` of `leave` is 1\.5"):
        model.simulate(samples={"p": [0.1, 1.5]})


def test_a_function_can_be_used_after_loading_and_in_values():
    model = compartc.loads("""compartments X
        function rate_of(half_life) = log(2) / half_life
        param k = rate_of(3)
        flow X -> @ k * X
        init X = 8""")
    assert model.with_values(k="rate_of(1)").parameters["k"] == pytest.approx(math.log(2))
    assert model.simulate(until=3, stop_when="rate_of(X) > log(2) / 5").stop_times[0] == pytest.approx(2.034, abs=1e-3)


def test_the_new_words_are_still_names():
    model = compartc.loads("""compartments function, with, otherwise, product
        flow function -> with + otherwise @ function
        flow function -> otherwise @ function * product
        flow with -> product with 0.5, with otherwise @ with""")
    assert [row.change for row in model.transitions()][:2] == [
        {"function": -1, "with": 1, "otherwise": 1},
        {"function": -1, "otherwise": 1},
    ]


@pytest.mark.parametrize(
    ("text", "code", "said"),
    [
        ("function f(x) = g(x)\nfunction g(x) = f(x) + 1", "E203", "f -> g -> f"),
        ("function f(x) = x\nlet y = f(1, 2)", "E204", "write `f(x)`"),
        ("function f(x, x) = x", "E202", "listed twice"),
        ("function f(t) = t", "E108", "is the time"),
        ("function f(x) = x[young]", "E205", "takes no subscript"),
        ("function f(x) = sum(x)", "E205", "not a family"),
        ("function f(x) = x * I[a]\nlet y[a in age] = f(1)", "E201", "`a` is neither"),
        ("function f(x) = x * sum(I)\nparam z = f(1)", "E209", "the compartment `I`"),
        ("function f(x) = x\nlet y = 2 * f", "E201", "is a function"),
        ("function f(x) = x * x\nlet y = " + "f(" * 30 + "q" + ")" * 30, "E232", "written out"),
        ("hill(x) = x / (1 + x)", "E102", "write `function hill(x) = x / (1 + x)`"),
        ("let hill(x) = x / (1 + x)", "E101", "write `function hill(x) = x / (1 + x)`"),
        ("def hill(x) = x", "E102", "write `function hill(x) = x`"),
        ("function hill(x): x", "E101", "write `function hill(x) = x`"),
        ("flow I[old] -> H[old] with 0.7, R[old] with 0.4 @ I[old]", "E222", "add up to 1.1"),
        ("flow f[a in age]: I[a] -> H[a] with 4 * p[a], otherwise @ I[a]", "E222", "of `f[old]` is 1.2"),
        ("flow X -> Y with q, Z @ X", "E101", "write `flow X -> Y with q, Z otherwise @ X`"),
        ("flow X -> Y with q Z otherwise @ X", "E101", "write `flow X -> Y with q, Z otherwise @ X`"),
        ("flow X -> Y with q, Z else @ X", "E101", "write `flow X -> Y with q, Z otherwise @ X`"),
        ("flow X -> Y otherwise, Z with q @ X", "E101", "only the last may have `otherwise`"),
        ("flow X -> Y with q, Z otherwise", "E106", "write `flow X -> Y with q, Z otherwise @ RATE`"),
        ("flow X[old] -> @ X[old] for X in S I", "E101", "write `flow X[old] -> @ X[old] for X in S, I`"),
        ("flow X -> @ X for X in S[old]", "E101", "whole compartments without brackets"),
        ("flow X[old] -> @ X[old] for X in S, S", "E202", "listed twice"),
        ("flow S[old] -> @ S[old] for X in S, I", "E207", "does not use it"),
        ("flow X[old] -> @ X[old] for X in S, Q", "E201", "unknown compartment `Q`"),
        ("event e at 1: q = 1, S", "E101", "`S` alone is not an action"),
        ("let y = max(I[a + 1] for a in age)", "E217", "outside `age`"),
        ("let y = max(q for a in age)", "E207", "does not use it"),
        ("let y = min(I[a] for a in age if a < young)", "E213", "no member"),
        ("let y = mean(I[a] for a in age)", "E204", "only `sum`, `product`, `min` and `max`"),
    ],
)
def test_a_mistake_gets_a_located_error(text, code, said):
    with pytest.raises(compartc.SpecError) as caught:
        compartc.loads(HEAD + RECOVERY + text)
    first = next(found for found in caught.value.diagnostics if found.severity == "error")
    assert (first.code, first.line > 7) == (code, True), caught.value
    assert said in str(first)


def test_shares_that_fall_short_get_a_warning():
    def codes(targets):
        spec = f"compartments I, H, R\nparam p\nflow I -> {targets} @ p * I"
        return [warning.code for warning in compartc.loads(spec).warnings]

    assert codes("H with p, R with 1 - p") == codes("H with 0.3, R with 0.7") == []
    assert codes("H with p, R with p") == codes("H with 0.3, R with 0.6") == ["W110"]

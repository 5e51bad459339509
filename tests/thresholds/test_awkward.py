"""Models whose R0 is easily misread, hard to write down, or costly to compute exactly."""

import numpy as np
import pytest
import sympy
from thresholds.formulas import evaluated
from thresholds.zoo import BIRTHS, OPEN, groups, sir, spec

import compartc

SYMMETRIC = [[8, 3, 1], [3, 6, 1], [1, 1, 3]]
CYCLIC = [[1, 9, 0.1], [0.1, 1, 7], [8, 0.1, 2]]


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def many(*lines, **changes):
    matrix = np.random.default_rng(1).uniform(0, 1, (8, 8))
    text = groups(*lines, labels="x, " + ", ".join(f"g{k}" for k in range(7)), **{"parameters": "C[g, g]", **changes})
    return compartc.loads(text).with_values(C=matrix), matrix


def test_ageing_without_births_is_warned_of():
    model = compartc.loads(groups("ageing[a in g if a != y]: S[a] -> S[a + 1] @ 0.001 per capita"))
    with pytest.warns(compartc.CompartcWarning, match=r"not that of the initial population.*`S\[x\]` empties"):
        assert model.r0().value == pytest.approx(0.03 * 5 / 0.1)


@pytest.mark.parametrize(("lines", "noted"), [((), True), (("R -> S @ 0.01 * R",), False)])
def test_recovered_who_would_stay_immune_are_noted(lines, noted):
    result = compartc.loads(sir(*lines, init="S = 599, I = 1, R = 400")).r0()
    assert result.value == pytest.approx(3)
    assert any("start in `R` are counted as susceptible" in note for note in result.notes) == noted


def test_nothing_grows_at_the_threshold():
    text = sir(*BIRTHS, parameters="Lambda = 100; mu = 0.1", rate="beta * S * I")
    result = compartc.loads(text).with_values(beta=0.0003, gamma=0.2).r0()
    assert (result.value, result.growth_rate) == (1, 0)


def test_an_unlisted_latent_class_is_named():
    text = spec("S, E, I", "I", "b = 1", "S -> E @ b * S * I", "E -> I @ E", "I -> S @ I", "init S = 9, I = 1")
    with pytest.raises(compartc.CompartcError, match="if `E` carries infection"):
        compartc.loads(text).r0()


def test_a_jump_at_zero_is_at_zero():
    found = compartc.loads(sir("S -> R @ v * S", parameters="v = 0 in [0, 1]")).threshold("v")
    assert found.values == (0,) and "jumps across 1" in str(found)


def test_three_groups_have_a_formula_for_any_matrix():
    model = compartc.loads(groups(parameters="C[g, g]", labels="x, y, z"))
    result = model.r0()
    assert result.value is None and "root of a cubic" in str(result)
    for matrix in (SYMMETRIC, CYCLIC):
        values = {f"C[{a},{b}]": matrix[i][j] for i, a in enumerate("xyz") for j, b in enumerate("xyz")}
        point = {sympy.Symbol(n): sympy.Float(v) for n, v in {**values, "beta": 0.03, "gamma": 0.1}.items()}
        assert float(result.expression.xreplace(point)) == pytest.approx(0.3 * radius(matrix), rel=1e-10)


def test_many_groups_have_a_scaled_formula():
    model, matrix = many()
    other = model.with_values(beta=0.7, gamma=0.3)
    assert evaluated(model.r0().expression, other) == pytest.approx(0.7 / 0.3 * radius(matrix), rel=1e-10)
    assert evaluated(model.threshold("beta").expressions[0], other) == pytest.approx(0.3 / radius(matrix), rel=1e-10)


@pytest.mark.parametrize(
    ("force", "lines"),
    [
        ("C[a, b] * I[b] / N[b]", ["other[a in g]: I[a] -> R[a] @ k * I[a]"]),
        ("max(k, 1) * C[a, b] * I[b] / N[b]", []),
    ],
)
def test_no_scaled_formula_where_it_would_fail_at_other_values(force, lines):
    result = many(*lines, force=force, parameters="C[g, g]; k = 1e-6")[0].r0()
    assert result.expression is None and "There is no formula: the model is too large." in result.notes


def test_powers_beyond_the_range_of_floats_keep_their_formula():
    flows = "S -> E @ beta * S * I", "E -> I after 1e-9 in 40 stages", "I -> @ I", "S, E -> @ mu per capita"
    model = compartc.loads(spec("S, E, I", "E, I", "beta = 2; mu = 1e8", *flows, "-> S @ mu"))
    assert evaluated(model.r0().expression, model) == pytest.approx(2 / (1 + 0.1 / 40) ** 40, rel=1e-9)


@pytest.mark.parametrize("factor", ["min(1, a^a^a)", "min(1, a^a^a^a)", "(1 - (1 - 1e-6)^(a * 1e9))"])
def test_huge_powers_are_not_written_out(factor):
    model = compartc.loads(sir(*BIRTHS, parameters=f"{OPEN}; a = 9", rate=f"beta * S * I / N * {factor}"))
    found = model.equilibria()
    assert model.r0().value == pytest.approx(0.3 / 0.11)
    assert found[1].values["S"] == pytest.approx(2000 * 0.11 / 0.3)
    assert not any("time budget" in note for note in found.notes)

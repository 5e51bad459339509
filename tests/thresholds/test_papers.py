"""What the five papers derive about thresholds."""

import pytest
import sympy
from thresholds.formulas import parsed, same

import compartc

FOGGING = (
    "(1 - tau) * sqrt(phi_v * beta_h * phi_h * beta_v * (A_v / (mu_v + theta_v)) / (A_h / mu_h)"
    " / ((phi_v + mu_v + theta_v) * (mu_v + theta_v) * (phi_h + mu_h) * (gamma_h + mu_h)))"
)
BIOLOGICAL = "b * sqrt(N_V * beta_H * beta_V / (N_H * mu_V * (gamma_H + mu_H)))"
MECHANICAL = (
    "(N_V * mu_V * beta_M * (n - 1) + sqrt(N_V^2 * mu_V^2 * beta_M^2 * (n - 1)^2"
    " + 4 * n^2 * mu_V * beta_H * beta_V * N_H * N_V * (mu_H + gamma_H))) / (2 * mu_V * N_H * (mu_H + gamma_H))"
)
Q0 = "(k * q_m * eta / ((eta + mu_a) * mu_m))"
# The paper's A0, for a population of N_T alpha / delta_H. It takes alpha = delta_H, as the specs do.
A0 = "b^2 * zeta_H * zeta_V * (1 - z) * (D / delta_V / N_T) / (delta_V * (delta_H + r)) * alpha / delta_H"

R0 = {
    "dengue_biological": (BIOLOGICAL, 3.463424),
    "dengue_mechanical": (MECHANICAL, 4.931437),
    "dengue_biting": ("sqrt(A * b^2 * h_beta * m_beta / (h_n * m_mu^2 * (h_mu + h_gamma)))", 2.535598),
    "dengue_aquatic": (
        f"sqrt(C * eta * (1 - 1 / {Q0}) * theta_h * theta_m * b^2 / (N_h * (rho_h + mu_h) * mu_m^2))",
        5.760796,
    ),
    "dengue_intrinsic": (f"sqrt({A0})", 6.104362),
    "dengue_incubation": (f"sqrt({A0} * (1 - c))", 5.107276),
    "dengue_fogging": (FOGGING, 2.186352),
}


@pytest.fixture(scope="module")
def fogging():
    return compartc.load("dengue_fogging")


def same_cells(matrix, rows):
    pairs = zip(matrix.tolist(), rows, strict=True)
    return all(same(cell, text) for found, row in pairs for cell, text in zip(found, row, strict=True))


@pytest.mark.parametrize("name", R0)
def test_r0_is_the_papers_and_as_short(name):
    formula, value = R0[name]
    result = compartc.load(name).r0()
    assert same(result.expression, formula)
    assert result.value == pytest.approx(value, abs=5e-7)
    assert sympy.count_ops(result.expression) <= 1.3 * sympy.count_ops(parsed(formula))
    assert not result.expression.has(sympy.Abs)


def test_without_mechanical_transmission_r0_is_the_biological_one():
    mechanical = compartc.load("dengue_mechanical")
    assert same(mechanical.r0().expression.subs({"beta_M": 0, "n": sympy.Symbol("b")}), BIOLOGICAL)
    assert mechanical.ratio(compartc.load("dengue_biological")).value == pytest.approx(4.931437 / 3.463424, rel=1e-6)


def test_mechanical_next_generation_matrix_and_state():
    result = compartc.load("dengue_mechanical").r0()
    rows = [
        ["(n - 1) * beta_M * N_V / (N_H * (mu_H + gamma_H))", "n * beta_H / mu_V"],
        ["n * beta_V * N_V / (N_H * (mu_H + gamma_H))", "0"],
    ]
    assert same_cells(result.K, rows)
    assert list(map(str, result.disease_free_expressions.values())) == ["N_H", "0", "0", "N_V", "0"]


def test_biting_table_2_and_threshold():
    model = compartc.load("dengue_biting")
    indices = model.sensitivity().indices
    assert (indices["b"], indices["A"], round(indices["h_gamma"], 5)) == (1, 0.5, -0.49986)
    found = model.threshold("b")
    assert found.values == pytest.approx([0.0985961], abs=5e-8)
    assert same(found.expressions[0], "sqrt(h_n * m_mu^2 * (h_mu + h_gamma) / (A * h_beta * m_beta))")


def test_aquatic_offspring_number_is_taken_without_mosquitoes():
    result = compartc.load("dengue_aquatic").r0("Q0")
    assert same(result.expression, Q0)
    assert result.value == pytest.approx(10.389610, abs=5e-7)
    assert result.disease_free == {"S_h": 10000, "I_h": 0, "R_h": 0, "A_m": 0, "S_m": 0, "I_m": 0}
    assert result.new_infections == ("oviposition",)


@pytest.mark.parametrize("start", [{}, {"A_m": 0, "S_m": 0}, {"A_m": 1e7, "S_m": 1}])
def test_aquatic_disease_free_state_whatever_the_start(start):
    result = compartc.load("dengue_aquatic").with_init(start).r0()
    surplus = "C * (eta * k * q_m - eta * mu_m - mu_a * mu_m) / (k * q_m)"
    assert same(result.disease_free_expressions["A_m"], f"{surplus} / eta")
    assert same(result.disease_free_expressions["S_m"], f"{surplus} / mu_m")
    assert [round(result.disease_free[name], 2) for name in ("A_m", "S_m")] == [18075, 20657.14]


@pytest.mark.filterwarnings("ignore:(?s).*W40[12]")
@pytest.mark.parametrize("offspring", [0, 0.5, 0.9999, 1])
def test_aquatic_r0_is_0_where_mosquitoes_die_out(offspring):
    result = compartc.load("dengue_aquatic").with_values(q_m=offspring * 0.33 * 0.07 / (0.5 * 0.08)).r0()
    assert (result.value, result.expression, result.disease_free["S_m"]) == (0, 0, 0)


def test_aquatic_r0_just_above_the_offspring_threshold():
    model = compartc.load("dengue_aquatic").with_values(q_m=1.0001 * 0.33 * 0.07 / (0.5 * 0.08))
    assert model.r0().value == pytest.approx(5.760796 * ((1 - 1 / 1.0001) / (1 - 1 / 10.389610)) ** 0.5, rel=1e-6)


def test_fogging_matrices(fogging):
    result = fogging.r0()
    bite, host, vector = "(1 - tau) * beta_h", "(phi_h + mu_h)", "(phi_v + mu_v + theta_v)"
    back = "(1 - tau) * beta_v * (A_v / (mu_v + theta_v)) / (A_h / mu_h)"
    none = ["0"] * 4
    assert result.infected == ("E_h", "I_h", "E_v", "I_v")
    assert same_cells(result.F, [["0", "0", "0", bite], none, ["0", back, "0", "0"], none])
    losses = [[host, "0", "0", "0"], ["-phi_h", "gamma_h + mu_h", "0", "0"], ["0", "0", vector, "0"]]
    assert same_cells(result.V, [*losses, ["0", "0", "-phi_v", "mu_v + theta_v"]])
    first = ["0", "0", f"phi_v * {bite} / ({vector} * (mu_v + theta_v))", f"{bite} / (mu_v + theta_v)"]
    third = [f"phi_h * {back} / ({host} * (gamma_h + mu_h))", f"{back} / (gamma_h + mu_h)", "0", "0"]
    assert same_cells(result.K, [first, none, third, none])


def test_fogging_reduction_factor(fogging):
    result = fogging.ratio(fogging.with_values(tau=0, theta_v=0), hold="A_v")
    factor = "sqrt((tau - 1)^2 * mu_v^2 * (phi_v + mu_v) / ((mu_v + theta_v)^2 * (phi_v + mu_v + theta_v)))"
    assert same(result.expression, factor)
    assert result.value == pytest.approx(fogging.ratio(fogging.with_scenario("no_control")).value)


def test_fogging_thresholds(fogging):
    assert fogging.threshold("tau").values == pytest.approx([0.588355], abs=5e-7)
    assert fogging.threshold("theta_v", hold="A_v").values == pytest.approx([0.217367], abs=5e-7)
    assert fogging.threshold("theta_v").values == pytest.approx([0.338313], abs=5e-7)


@pytest.mark.parametrize("seconds", ["5", "0"])
def test_fogging_table_4_with_and_without_algebra(fogging, monkeypatch, seconds):
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", seconds)
    indices = fogging.sensitivity().indices
    table = {"theta_v": -0.9, "A_h": -0.5, "mu_h": 0.5, "beta_h": 0.5, "A_v": 0.5, "beta_v": 0.5, "gamma_h": -0.5}
    table |= {"mu_v": -0.3, "phi_v": 0.2, "tau": -0.11, "phi_h": 0.00014}
    assert {name: round(index, 5 if name == "phi_h" else 2) for name, index in indices.items()} == table
    assert (next(iter(indices)), next(reversed(indices))) == ("theta_v", "phi_h")


def test_fogging_sensitivity_formulas(fogging):
    result = fogging.sensitivity()
    printed = {"tau": "-tau / (1 - tau)", "A_h": "-1/2", "beta_h": "1/2", "A_v": "1/2", "beta_v": "1/2"}
    for name, formula in (printed | {"gamma_h": "-gamma_h / (2 * (gamma_h + mu_h))"}).items():
        assert same(result.expressions[name], formula)
    # A_v follows theta_v, and gives back half of its share of the mosquitoes' deaths.
    assert result.total["theta_v"] == pytest.approx(-0.9 + 0.5 * 0.1 / (0.1 + 1 / 30))


def test_fogging_type_number_is_the_square(fogging):
    assert same(fogging.r0(types="E_h").expression, f"({FOGGING})^2")
    assert fogging.r0().type_numbers == pytest.approx({"E_h": 2.186352**2, "E_v": 2.186352**2}, rel=1e-6)

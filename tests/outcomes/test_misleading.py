"""Models for which a careless analysis would show a wrong number or formula without a warning."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sympy
from outcomes.formulas import same
from scipy.integrate import solve_ivp

import compartc
from compartc._algebra.budget import VARIABLE
from compartc._analysis.invasion.placeholders import draws

PUBLISHED = Path(__file__).parents[1] / "published"


def sir(parameters, start, *flows, compartments="S, I, R", rate="beta * S * I / N"):
    lines = [f"compartments {compartments}", "infected I", f"param {parameters}", f"init {start}"]
    return compartc.loads(
        "\n".join([*lines, *(f"flow {f}" for f in (f"S -> I @ {rate}", "I -> R @ gamma * I", *flows))])
    )


@pytest.mark.parametrize(
    "parameters",
    ["beta, gamma, mu, N", "beta = 1, gamma = 0.2, mu = 0.03, N = 9", "beta = 1, gamma = 0.2, mu = 0.2, N = 9"],
)
def test_two_ways_out_leave_both_final_compartments_free(parameters):
    [plane] = found = sir(parameters, "S = 999, I = 1", "I -> D @ mu * I", compartments="S, I, R, D").equilibria()
    assert list(found.totals) == ["S + I + R + D"]
    assert plane.free == ("R", "D")
    assert same(plane.expressions["S"], "1000 - R - D")


def test_a_ward_with_two_exits_gives_the_sum_of_their_rates():
    flows = "I -> H @ h * I", "H -> R @ rho * H", "H -> D @ mu * H"
    parameters = "beta = 0.3, gamma = 0.1, h = 0.02, rho = 0.07, mu = 0.01, N = 1000"
    [plane] = sir(parameters, "S = N - 1, I = 1", *flows, compartments="S, I, H, R, D").equilibria()
    assert (sympy.Symbol("mu") + sympy.Symbol("rho"),) in [factor.coefficients for factor in plane.factors]


def test_a_weight_that_depends_on_parameters_is_their_formula():
    totals = compartc.load(PUBLISHED / "wonham.cmp").equilibria().totals
    [mosquitoes] = [total for total in totals if total.startswith("L_M")]
    assert mosquitoes.startswith("L_M + (m + mu_L) * S_M / m")


@pytest.mark.parametrize(
    ("parameters", "start"),
    [
        ("N", "S = N - 10, I = 10"),
        ("N", "S = N - 5e9, I = 10, R = 5e9 - 10"),
        ("N, K", "S = N - 1000, I = 1, R = K - N"),
        ("N, k", "S = N - 10, I = 1, R = 1 - 5000 * k"),
        ("N, K\nparam p = 100 / K in [0, 1]", "S = N * (1 - p), I = N * p"),
    ],
)
def test_placeholders_respect_what_the_spec_needs(parameters, start):
    model = sir(f"beta, gamma, {parameters}", start)
    drawn = list(itertools.islice(draws(model._system), 5))
    assert len(drawn) == 5
    for given in drawn:
        model.with_values(given).rhs()
    assert model.equilibria()[0].values is None
    assert model.r0().expression is not None
    assert model.extinction().expressions["I"] is not None


def test_values_that_no_placeholder_satisfies_are_asked_for():
    with pytest.raises(compartc.SpecError, match="E220"):
        sir("beta, gamma, N", "S = N - 10, I = 5 - N").equilibria()


@pytest.mark.parametrize(
    ("parameters", "start", "cause"),
    [
        ("beta = 0.5, gamma = 0.1", "S = 0.99, I = 0.01", "in proportions"),
        ("beta = 0.5, gamma = 0.1", "S = 0.99, I = 1", "in proportions"),
        ("beta = 0.5, gamma = 0.1", "S = 1", "in proportions"),
        ("beta, gamma", "S = 0.99, I = 0.01", "in proportions"),
        ("beta = 0.005, gamma = 0.1", "S = 99.9, I = 0.1", "rounds to 0"),
    ],
)
def test_extinction_needs_counts(parameters, start, cause):
    with pytest.raises(compartc.AnalysisError, match=f"E461.*{cause}"):
        sir(parameters, start, rate="beta * S * I").extinction()


def test_a_sweep_gives_no_probability_where_the_first_case_rounds_to_0():
    model = sir("beta = 0.5, gamma = 0.1, N = 1000", "S = N - 1, I = 1")
    with pytest.warns(compartc.CompartcWarning, match="rounds to 0"):
        found = model.sweep({"I": [0.2, 1]}, of="extinction")["extinction"]
    assert found.tolist() == pytest.approx([np.nan, 0.2], nan_ok=True)


def test_a_rounded_count_of_first_cases_still_follows_its_parameter():
    formula = (
        sir("beta = 0.0005, gamma = 0.1, N = 1000", "S = N, I = N / 300").with_values(beta=0.5).extinction().expression
    )
    at = {"beta": 0.5, "gamma": 0.1, "N": 3000}
    model = sir("beta = 0.5, gamma = 0.1, N = 3000", "S = N, I = N / 300")
    assert float(formula.subs({sympy.Symbol(n): x for n, x in at.items()})) == pytest.approx(
        model.extinction().probability
    )


@pytest.mark.parametrize("deaths", [0.01, 0.05])
def test_the_shares_of_a_changing_population_are_those_of_a_long_run(deaths):
    model = compartc.loads((PUBLISHED / "busenberg.cmp").read_text().replace("@ c*I", "after 1 / c in 2 stages"))
    model = model.with_values(d=deaths)
    _, endemic = found = model.equilibria()
    run = solve_ivp(model.rhs(), (0, 400), [999, 1, 0, 0], rtol=1e-10, atol=0.0 + 1e-30).y[:, -1]
    assert endemic.proportions and "of the proportions" in str(found)
    assert [endemic.values["S"], *endemic.stages.values(), endemic.values["R"]] == pytest.approx(run / run.sum())
    direction, rate = re.search(r"(grows|shrinks) at the rate (\S+)", endemic.notes[0]).groups()
    assert float(rate) * (1 if direction == "grows" else -1) == pytest.approx(
        model.rhs()(0, run).sum() / run.sum(), rel=1e-5
    )


def test_an_endemic_state_that_newton_misses_is_found_where_a_run_ends():
    model = compartc.load(Path(__file__).parent / "models" / "malaria.cmp")
    _, endemic = model.equilibria()
    end = model.simulate(until=400_000, step=400_000)
    assert endemic.stable
    assert endemic.values["Iv"] == pytest.approx(end["Iv"][-1], rel=1e-5)
    assert end["prevalence"][-1] == pytest.approx(0.497, abs=5e-4)


@pytest.mark.parametrize(("beta", "growth"), [(0.5, 0.2), (0.25, -0.05)])
def test_a_share_that_is_0_over_0_without_infection_has_its_limit(beta, growth):
    treatment = "I -> R @ 0.2 * I * (min(I, 50) / I)"
    [line] = sir(f"beta = {beta}, gamma = 0.1, N = 1000", "S = N", treatment).equilibria()
    assert line.eigenvalues == pytest.approx([growth])


def test_a_derivative_that_the_language_cannot_write_gives_numbers():
    model = sir(
        "beta = 0.5, gamma = 0.1", "S = 99, I = 1", "R -> S @ R", rate="beta * S * I * factorial(I / 100) / 100"
    )
    [factor] = model.equilibria().to_dict()["equilibria"][1]["factors"]
    assert factor["coefficients"] is None and factor["satisfied"] == [True, True]


def test_a_search_that_finds_no_stable_state_says_so(monkeypatch):
    monkeypatch.setenv(VARIABLE, "0")
    assert any("no stable equilibrium" in note for note in compartc.load(PUBLISHED / "aguiar.cmp").equilibria().notes)
    assert not any("no stable" in note for note in compartc.load("sirs").equilibria().notes)


def test_factors_depend_on_neither_the_hash_seed_nor_earlier_calls():
    script = (
        "import sys, sympy, compartc\n"
        "[sympy.Dummy() for _ in range(int(sys.argv[1]))]\n"
        "for name in sys.argv[2:]: print(compartc.load(name).equilibria())"
    )
    models = [str(PUBLISHED / "gao_zika.cmp")]
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script, earlier, *models],
            env=os.environ | {"PYTHONHASHSEED": seed, VARIABLE: "inf"},
            capture_output=True,
            check=True,
        ).stdout
        for seed, earlier in (("1", "0"), ("2", "975"))
    )
    assert first == second and b"lambda" in first

"""R0 of models with many groups, against eigenvalues that are known or taken densely."""

import numpy as np
import pytest
from scipy.optimize import fixed_point
from thresholds.zoo import groups

import compartc


def contacts(matrix, population):
    model = compartc.loads(groups(parameters="C[g, g] = 1", labels=f"1..{len(matrix)}").replace("I[x] = 1", "I[1] = 0"))
    return model.with_values(C=matrix, pop=population)


def perron(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = np.abs(vectors[:, values.real.argmax()])
    return values.real.max(), vector / vector.sum()


def test_85_ages_and_their_final_sizes(corpora):
    matrix = np.loadtxt(
        corpora / "contact/usa/United_States_country_level_M_overall_contact_matrix_85.csv", delimiter=","
    )
    population = np.linspace(4e6, 1e6, 85)
    model = contacts(matrix, population).with_values(beta=0.015)
    assert round(model.r0().value * 0.1 / 0.015, 4) == 14.2632
    assert str(model.r0()).startswith("R0 = 14.2632 * beta / gamma")
    run = model.with_init({"I[30]": 0.01}).simulate(until=1500, step=1500)
    attack = fixed_point(lambda z: 1 - np.exp(-0.15 * matrix @ z), np.ones(85), method="iteration", xtol=1e-12)
    assert run["R"][-1] / population == pytest.approx(attack, rel=1e-5)


def test_a_matrix_that_is_not_reciprocal_is_used_the_right_way_round(corpora):
    matrix = np.loadtxt(corpora / "contact/uk/contacts_matrix_all.csv", delimiter=",")
    population = np.linspace(4e6, 1e6, 16)
    result = contacts(matrix, population).r0()
    assert round(result.value / 0.3, 4) == 14.3809
    expected = perron(population[:, None] * matrix / population)[1]
    assert list(result.distribution.values()) == pytest.approx(expected, rel=1e-8)


def test_early_cases_are_those_of_a_simulation():
    model = contacts(np.array([[1.0, 9, 0], [2, 3, 1], [0, 5, 4]]), np.array([1e12, 3e12, 2e12]))
    result, run = model.r0(), model.with_init({"I[1]": 1}).simulate(until=90, step=10)
    assert float(result.expression.subs({"beta": 0.03, "gamma": 0.1})) == pytest.approx(result.value)
    assert list(result.distribution.values()) == pytest.approx(run["I"][-1] / run["I"][-1].sum(), rel=1e-3)
    assert result.growth_rate == pytest.approx(np.log(run["I"][-1].sum() / run["I"][-2].sum()) / 10, rel=1e-3)


def ring(size):
    return 3 * np.eye(size) + np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0)


RANDOM = np.random.default_rng(1)
PAIRS = np.kron(np.eye(40), [[1, 2], [3, 4]])
COUPLINGS = {
    "dense": RANDOM.uniform(0, 0.1, (150, 150)),
    "ring": ring(300),
    "uneven ring": ring(300) * RANDOM.uniform(0.5, 1.5, (300, 1)),
    "one-way ring": np.roll(np.eye(100), 1, 0) * RANDOM.uniform(2, 6, (100, 1)),
    "two sides": np.kron([[0, 1], [2, 0]], RANDOM.uniform(0, 0.1, (60, 60))),
    "islands": np.kron(np.diag([1, 2, 1.5]), ring(70)),
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_sparse_route_against_dense_eigenvalues(name):
    matrix = COUPLINGS[name]
    population = np.linspace(500, 5000, len(matrix))
    result = contacts(matrix, population).r0()
    radius, shares = perron(population[:, None] * matrix / population)
    assert result.value == pytest.approx(0.3 * radius, rel=1e-10)
    assert result.growth_rate == pytest.approx(0.03 * radius - 0.1, abs=1e-11)
    assert list(result.distribution.values()) == pytest.approx(shares, abs=1e-7)


def test_a_one_way_chain_of_like_patches_keeps_its_digits():
    result = contacts(PAIRS + np.eye(80, k=-2), np.full(80, 100.0)).r0()
    assert result.value == pytest.approx(0.3 * (5 + 33**0.5) / 2, rel=1e-13)


def test_migration_spreads_a_closed_population():
    size = 200
    moving = (
        f"move[a in g if a < {size}]: S[a] -> S[a + 1] @ 0.0102 * S[a]",
        "back[a in g if a > 1]: S[a] -> S[a - 1] @ 0.01 * S[a]",
    )
    text = groups(*moving, parameters="k = 1", force="k * I[b]", labels=f"1..{size}").replace("I[x]", "I[7]")
    result = compartc.loads(text).r0()
    shares = 1.02 ** np.arange(size)
    assert list(result.disease_free.values())[:size] == pytest.approx(20001 * shares / shares.sum(), rel=1e-8)
    assert result.value == pytest.approx(0.3 * 20001, rel=1e-9)


def test_logistic_patches_fill_from_one():
    size = 70
    lines = (
        "birth[a in g]: -> S[a] @ S[a] * (1 - N[a] / K)",
        f"move[a in g if a < {size}]: S[a] -> S[a + 1] @ S[a] / 10",
        "back[a in g if a > 1]: S[a] -> S[a - 1] @ S[a] / 10",
    )
    text = groups(*lines, parameters="K = 50", force="I[b]", labels=f"1..{size}", init="0").replace("I[x]", "I[1]")
    assert compartc.loads(text).r0().value == pytest.approx(0.3 * 50 * size)


def test_ageing_with_vaccination_at_birth():
    lines = (
        "-> S[x] @ (1 - p) * B",
        "-> R[x] @ p * B",
        "S[x] -> S[y] @ alpha * S[x]",
        "R[x] -> R[y] @ alpha * R[x]",
        "S[y], R[y] -> @ mu per capita",
    )
    text = groups(*lines, parameters="p = 0.6 in [0, 1]; B = 10; alpha = 0.01; mu = 0.002", force="I[b]")
    assert compartc.loads(text).r0().to_dict()["expression"] == "beta * B * (1 - p) * (1 / alpha + 1 / mu) / gamma"

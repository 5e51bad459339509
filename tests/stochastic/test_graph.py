"""Large models, where bounds are widened and sums are kept by differences."""

import numpy as np
import pytest
from laws import assert_alike, assert_follows, assert_mean
from scipy import linalg, optimize, stats

import compartc
from compartc._native.solvers.stochastic import graph_arrays, simulator


def simulated(text, options, **more):
    return compartc.loads(text).simulate(**{"seed": 1, "threads": 1, **options, **more})


@pytest.fixture
def graph(engine):
    return engine("graph")


@pytest.mark.parametrize("forcing", ["1", "(1 + cos(2 * pi * t))"])
def test_means_of_a_linear_model_on_a_dense_matrix(graph, forcing):
    matrix = np.random.default_rng(1).uniform(size=(30, 30)).round(2) * np.linspace(0.02, 0.1, 30).round(3)
    text = f"""index g = 1..30
        compartments X[g]
        param C[g, g] = {matrix.tolist()}
        flow birth[a in g]: -> X[a] @ sum(C[a, b] * {forcing} * X[b] for b in g)
        flow death[a in g]: X[a] -> @ 0.3 * X[a]
        init X[a in g] = 2 * a"""
    mean = linalg.expm(matrix - 0.3 * np.eye(30)) @ (2 * np.arange(1, 31))
    final = simulated(text, graph, until=1, step=1, runs=600 if forcing == "1" else 60)["X"][:, 1]
    assert_mean(final, mean)
    assert_mean(final.sum(axis=1), mean.sum())


def test_patches_that_share_one_total_are_a_yule_process(graph):
    text = "index p = 1..200\ncompartments X[p]\nflow b[i in p]: -> X[i] @ sum(X) / 200\ninit X[1] = 40"
    total = simulated(text, graph, until=1, step=1, runs=2000)["X"][:, 1].sum(axis=1)
    assert_follows(total - 40, stats.nbinom(40, np.exp(-1)))


def test_a_small_difference_of_large_sums(graph):
    text = """index p = 1..40
        compartments X[p]
        flow fill[i in p]: -> X[i] @ (40100 - sum(X)) / 40
        init X[i in p] = 1000"""
    total = simulated(text, graph, until=1, step=1, runs=1000)["X"][:, 1].sum(axis=1)
    assert_follows(total - 40_000, stats.binom(100, 1 - np.exp(-1)))


def test_a_sum_that_empties_is_exactly_zero(graph):
    text = """index p = 1..40
        compartments X[p], Y
        flow out[i in p]: X[i] -> @ X[i]
        flow -> Y @ if t > 50 then 1e20 * sum(0.1 * i * X[i] / 3 for i in p) else 0
        init X[i in p] = 7"""
    assert not simulated(text, graph, until=60, step=60, runs=20)["Y"].any()


def test_each_patch_has_its_own_trigger(graph):
    text = """index p = 1..300
        compartments X[p]
        param r[p] = 5
        flow in_[i in p]: -> X[i] @ r[i]
        event full[i in p] when X[i] >= 1 + mod(i, 3): r[i] = 0"""
    final = simulated(text, graph, until=9, step=9)["X"][0, 1]
    assert (final == 1 + np.arange(1, 301) % 3).all()


def test_a_new_matrix_gives_a_new_graph(graph):
    model = compartc.loads("""index p = a, b
        compartments X[p]
        param M[p, p] = [[0, 0], [0, 0]]
        flow hop[i in p, j in p]: X[i] -> X[j] @ M[i, j] * X[i]
        init X[a] = 10""")
    for matrix, final in ([[0, 0], [1, 0]], [10, 0]), ([[0, 1], [0, 0]], [0, 10]), ([[0, 0], [0, 0]], [10, 0]):
        assert model.with_values(M=matrix).simulate(**graph, until=50, seed=1)["X"][0, -1].tolist() == final


def test_a_thousand_patches_take_the_graph_and_reach_the_final_size(monkeypatch):
    monkeypatch.delattr(simulator, "DirectMethod")
    text = """index patch = 1..1000
        compartments S[patch], I[patch], R[patch]
        let N[p in patch] = S[p] + I[p] + R[p]
        let near[p in patch] = sum(I[q] / N[q] for q in patch if q == p - 1 or q == p + 1)
        flow infection[p in patch]: S[p] -> I[p] @ S[p] * (I[p] / N[p] + 0.5 * near[p])
        flow recovery[p in patch]: I[p] -> R[p] @ I[p]
        init S[p in patch] = 270, I[p in patch] = 30"""
    runs = simulated(text, {"method": "ssa"}, until=100, step=100, stop_when="sum(I) == 0")
    escaped = optimize.brentq(lambda s: s - 0.9 * np.exp(-2 * (1 - s)), 0, 0.9)
    assert runs["S"][0, 1].mean() / 300 == pytest.approx(escaped, abs=0.006)
    assert 10 < runs.stop_times[0] < 100


def random_model(random):
    names, pick = ["A", "B", "C"], random.choice

    def count():
        return pick(["A[i]", "B[i]", "C[i]", "A[2]", "N[i]", "sum(B) / 4", "M"])

    def factor():
        forms = [
            f"{pick(names)}[i] / N[i]",
            f"{count()} / (1 + {count()})",
            f"(if {count()} > 2 * t then 1 else 0.2)",
            f"max(0, 1 - {count()} / 9)",
            f"exp(-t * {count()} / 10)",
            "(1 + sin(4 * t + i))",
            "(if mod(t, 0.5) < 0.2 then 2 else 0)",
            "(if i > 1 then sqrt(B[i - 1]) else 1)",
        ]
        return pick(forms)

    lines = [
        "index g = 1..4\ncompartments A[g], B[g], C[g]\ninit A[i in g] = 2 * i, B[i in g] = 3",
        "let N[i in g] = A[i] + B[i] + C[i]\nlet M = sum(A[j] * j for j in g if j != 2) / 8",
    ]
    for number in range(4):
        source, target = pick(names, 2, replace=False)
        sides = pick([f"{source}[i] -> {target}[i]", f"{source}[i] -> {target}[1]", f"2 {source}[i] -> {target}[i]"])
        lines.append(f"flow f{number}[i in g]: {sides} @ 0.5 * {count()} * {factor()} * {factor()}")
    return "\n".join(lines)


@pytest.mark.parametrize("seed", range(2))
def test_all_methods_agree_on_random_models(engine, seed, monkeypatch):
    # Treat these small sums and nodes as large ones, and widen them a great deal.
    monkeypatch.setattr(graph_arrays, "MANY_TERMS", 2)
    monkeypatch.setattr(graph_arrays, "_MANY_READERS", 3)
    monkeypatch.setattr("compartc._native.solvers.stochastic.graph_method._MARGIN", 0.3)
    text, finals = random_model(np.random.default_rng(seed)), []
    for name in "lanes", "graph", "tau":
        runs = simulated(text, engine(name, dt=0.005), until=1, step=1, runs=1500, seed=len(finals))
        finals.append(np.concatenate([runs[name][:, 1] for name in "ABC"], axis=1))
    assert finals[0].std(axis=0).any()
    assert_alike(finals[0], finals[1])
    assert_alike(finals[0], finals[2])

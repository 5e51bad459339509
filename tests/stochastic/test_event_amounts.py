"""Events keep the stages of a stay, and a stochastic run rounds their amounts without bias."""

import types

import numpy as np
import pytest
from laws import assert_follows, assert_mean
from scipy import stats

import compartc

# Nothing but the events changes these models, so their results can be worked out by hand.
STAGED = """
    index age = young, old
    compartments S, Q, E[age]
    param r = 0.25
    let share[a in age] = r * E[a]
    let N = S + Q + sum(E)
    flow [a in age]: E[a] -> after 1e30 in 3 stages
    init S = 10, E_1 = [1, 7], E_2 = [2, 0], E_3 = [5, 1]
"""
YOUNG, OLD, FIRST = np.array([1.0, 2, 5]), np.array([7.0, 0, 1]), np.array([1.0, 0, 0])
ACTIONS = {
    "E[old] = E[young], E[young] = E[old]": (OLD, YOUNG),
    "E[old] = E[old] + 0.3 * E[young], E[young] = 0.7 * E[young]": (0.7 * YOUNG, OLD + 0.3 * YOUNG),
    "E[old] = E[old] + share[young], E[young] = E[young] - share[young]": (0.75 * YOUNG, OLD + 0.25 * YOUNG),
    "E[a in age] = if a == young then 3 else E[a - 1]": (3 / 8 * YOUNG, YOUNG),
    "E[a in age] = sum(E) - E[a] + 1.5": (OLD + 1.5 * FIRST, YOUNG + 1.5 * FIRST),
    "E[old] = sum((1 - r) * E[b] for b in age)": (YOUNG, 0.75 * (YOUNG + OLD)),
    "E[young] = 2.5 * E[young], E[old] = E[old] - 2": (2.5 * YOUNG, 0.75 * OLD),
    "E[young] = 4, E[old] = 11": (YOUNG / 2, OLD + 3 * FIRST),
    "E[old] = E[old] + min(E[young], 2), E[young] = max(E[young] - 2, 0)": (0.75 * YOUNG, OLD + YOUNG / 4),
    "E[young] = E[young] + S * E[young] / N, E[old] = E[old] + N / 13": (YOUNG + 80 / 26 * FIRST, OLD + 2 * FIRST),
    "E[old] = E[old] - E[young] / 4": (YOUNG, 6 * FIRST),
    "E_2[young] = 1, move E_3[young] / 2 from E_3[young] to E_2[old]": ([1, 1, 2.5], [7, 2.5, 1]),
    "move E_3[young] / 2 from E[young] to E[old]": ([1, 2, 2.5], [7, 0, 3.5]),
    "move 2.5 from E[young] to E[old], move 5.5 from E[young] to Q": (0 * YOUNG, OLD + 2.5 / 8 * YOUNG),
    "move 8 from E[young] to E[old], move 8 from E[old] to E[young]": (OLD, YOUNG),
    "move 4 from S to E[young], move 10 from E[young] to Q": (2 * FIRST, OLD),
    "move 5 from E_3[young] to Q, move 1.5 from E[young] to Q": ([0.5, 1, 0], OLD),
    "E[young] = 2 * E[young], move 12 from E[young] to Q": (YOUNG / 2, OLD),
}
# One model holds them all, each at a time of its own, because compiling takes longer than running.
RESET = "S = 10, " + ", ".join(f"E_{k + 1}[young] = {YOUNG[k]}, E_{k + 1}[old] = {OLD[k]}" for k in range(3))
EVERY_ACTION = STAGED + f"event every 1: {RESET}, Q = 0\n"
EVERY_ACTION += "".join(f"event at {time}: {actions}\n" for time, actions in enumerate(ACTIONS))
EXPECTED = np.array(list(ACTIONS.values()), dtype=float)
OPTIONS = {"until": len(ACTIONS) - 1, "columns": "E_1,E_2,E_3"}


def by_stage(result):
    return np.stack([result["E_1"], result["E_2"], result["E_3"]], axis=-1)


def exported(spec):
    module = types.ModuleType("exported")
    exec(compartc.loads(spec).to_python(), vars(module))
    return module


def exported_runs(spec, until, count):
    module = exported(spec)
    runs = [module.simulate_exact(until, seed=seed) for seed in range(count)]
    return {name: np.array([run[name] for run in runs]) for name in runs[0]}


def test_actions_keep_stages_in_an_ode():
    model = compartc.loads(EVERY_ACTION)
    for copy in (model, compartc.loads(model.to_cmp())):
        np.testing.assert_allclose(by_stage(copy.simulate(**OPTIONS)), EXPECTED, atol=1e-9)
    np.testing.assert_allclose(by_stage(exported(EVERY_ACTION).simulate_ode(OPTIONS["until"])), EXPECTED, atol=1e-9)
    scalars = compartc.loads(model.to_sbml()).simulate(until=OPTIONS["until"])
    found = [[scalars[f"E_{stage}_{age}"] for stage in (1, 2, 3)] for age in ("young", "old")]
    np.testing.assert_allclose(np.moveaxis(found, -1, 0), EXPECTED, atol=1e-9)


def check_stages(stages):
    assert not (stages % 1).any()
    assert_mean(stages, EXPECTED)
    # A total is rounded once, so one that is whole stays as it is.
    assert (np.abs(stages.sum(axis=-1) - EXPECTED.sum(axis=-1)) < 1 - 1e-9).all()


def test_actions_keep_stages_in_a_stochastic_run():
    check_stages(by_stage(compartc.loads(EVERY_ACTION).simulate(method="ssa", runs=20_000, seed=1, **OPTIONS)))


def test_actions_keep_stages_in_the_exported_module():
    check_stages(by_stage(exported_runs(EVERY_ACTION, OPTIONS["until"], 60)))


def test_an_assignment_gives_the_rest_of_an_erlang_stay():
    model = compartc.loads("""
        index age = young, old
        compartments E[age], I[age]
        flow onset[a in age]: E[a] -> I[a] after 10 in 5 stages
        event birthday at 8: E[old] = E[young], E[young] = 0
        init E[young] = 1000
    """)
    assert model.simulate(until=12)["E"][-1].sum() == pytest.approx(1000 * stats.gamma.sf(12, 5, scale=2), rel=1e-5)
    assert not model.warnings


def test_a_small_share_is_moved_in_every_kernel(any_method):
    model = compartc.loads("""
        compartments S, V, A, B, X
        flow X -> @ X / 100
        event every 7 from 7: move 0.02 * S from S to V, A = 0.98 * A, B = B + 0.02 * A
        init S = 20, A = 20, X = 1
    """)
    options = any_method | ({"dt": 1} if "dt" in any_method else {})
    runs = model.simulate(until=364, step=364, runs=4000, seed=2, **options)
    assert_mean(runs["V"][:, -1], 20 * (1 - 0.98**52))
    assert_mean(runs["B"][:, -1], 20 * (1 - 0.98**52))
    assert (runs["A"] + runs["B"] == 20).all()
    # A run on its own may take another kernel, but has the same stream.
    alone = model.simulate(until=364, step=364, runs=1, seed=2, **options)
    assert alone["V"].ravel()[-1] == runs["V"][0, -1]


COUNTS = """
    index p = 1..12
    compartments S, V, W, M, K, D, A[p], B[p]
    param x = 2.3, keep = 0.87, lose = 0.13
    event every 1: S = 21, V = 0, W = 0, M = 9, K = 0, D = 0, A[p] = 1, B[p] = 0
"""
# Each event, with formulas that must be 0 after it in every run.
INVARIANTS = {
    "S = S - x, V = V + x": ["S + V - 21"],
    "V = V + lose * S, S = keep * S": ["S + V - 21"],
    "S = 0.9 * S, M = keep * M, K = K + lose * M, V = V + 0.06 * S, W = W + 0.04 * S": ["S + V + W - 21", "M + K - 9"],
    "D = D + x, S = S - x, V = V + x": ["S + V - 21", "D - V"],
    "S = S - 2 * x, V = V + x, W = W + x": ["S + V + W - 21"],
    "S = 0.9 * S, V = V + 0.06 * S, D = D + 0.1 * S, W = W + 0.04 * S": ["S + V + W - 21", "D - V - W"],
    "M = M - x, move x from S to V, D = D + x": ["M + V - 9", "D - V"],
    "S = max(S - 0.4, 0), V = V + min(S, 0.4)": ["S + V - 21"],
    "A[i in p] = 0.7 * A[i], V = V + 0.3 * sum(A)": ["sum(A) + V - 12"],
    "A[i in p] = (if i < 12 then 0.7 else 1) * A[i] + (if i > 1 then 0.3 * A[i - 1] else 0)": ["sum(A) - 12"],
    "move A[i] / 2 from A[i in p] to V, move A[i] / 2 from A[i in p] to W": ["V + W - 12"],
    "V = 0.07 * 100, move 0.1 * 3 * 10 from S to W": ["V - 7", "W - 3"],
    "A[i in p] = 0.7 * A[i], B[i in p] = B[i] + 0.3 * A[i]": ["sum(abs(A[i] + B[i] - 1) for i in p)"],
    "move 0.3 * A[i] from A[i in p] to B[i]": ["sum(A) + sum(B) - 12"],
}
EVERY_INVARIANT = COUNTS + "".join(
    f"event at {time}: {actions}\noutput zero_{time} = {' + '.join(f'abs({zero})' for zero in zeros)}\n"
    for time, (actions, zeros) in enumerate(INVARIANTS.items())
)


@pytest.mark.parametrize("in_python", [False, True])
def test_rounding_conserves_totals_and_keeps_means(in_python):
    model, until = compartc.loads(EVERY_INVARIANT), len(INVARIANTS) - 1
    if in_python:
        runs = exported_runs(EVERY_INVARIANT, until, 60)
    else:
        runs = model.simulate(method="ssa", until=until, runs=20_000, seed=3)
    for time, actions in enumerate(INVARIANTS):
        assert not runs[f"zero_{time}"][:, time].any(), actions
    solution = model.simulate(until=until)
    for name in "SVWMKDAB":
        assert_mean(runs[name], solution[name])
    # The members of a family are independent, so the number that round up is binomial.
    for time in (-2, -1):
        assert_follows(runs["B"][:, time].sum(axis=-1), stats.binom(12, 0.3))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("event at 1: E[old] = E[old] + 3, E[young] = E[young] - 3", "enter its first stage"),
        ("event at 1: E[old] = sqrt(E[young])", "whatever their stage in `E[young]`"),
        ("event at 1: E[old] = E[young] * S / N", "whatever their stage in `E[young]`"),
        ("init E[old] = 3", "`E[old]` starts at 8, the sum of its stages, not at 3"),
    ],
)
def test_stages_that_are_probably_not_meant_are_warned_of(lines, words):
    [warning] = [warning for warning in compartc.loads(STAGED + lines).warnings if warning.code == "W109"]
    assert words in warning.message


def test_stages_that_can_be_followed_are_not_warned_of():
    assert "W109" not in [warning.code for warning in compartc.loads(EVERY_ACTION).warnings]

"""Strata as loops, sparse sums, and sweeps in vector lanes."""

import pickle
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from processors import AARCH64, RUNNABLE
from scipy.integrate import solve_ivp

import compartc
from compartc._native.llvm import jit
from compartc._native.lowering.program import lower
from compartc._native.solvers.ode.kernel import explicit_kernel

PATCHES = """
index age = 1..3
index patch = 1..{patches}
compartments S[age, patch], I[age, patch]
param beta = 0.05
param C[age, age] = 1
param M[patch, patch] = 1
let N[a in age, p in patch] = S[a, p] + I[a, p]
flow infection[a in age, p in patch]: S[a, p] -> I[a, p] @ beta * S[a, p] *
    sum(C[a, b] * M[p, q] * I[b, q] / N[b, q] for b in age, q in patch)
flow travel[a in age, p in patch, q in patch if p != q]: I[a, p] -> I[a, q] @ 0.01 * M[p, q] per capita
flow ageing[a in age, p in patch if a != 3]: S[a, p] -> S[a + 1, p] @ 0.02 per capita
init S[a in age, p in patch] = 100 * a + p, I[1, 1] = 5
output cases = cumulative(infection)
"""
BUSY = """
compartments S, I, R
param beta = 0.4
param start = 20
param gap = 9
flow infection: S -> I @ beta * (1 + 0.3 * sin(t)) * (if t > start then 0.8 else 1) * S * I^0.95 / 1000
flow I -> R @ if I > 50 then 0.15 * I else 0.14 * I
event campaign every gap: move 0.02 * S from S to R
event lockdown when I > 100: beta = beta / 2
init S = 999, I = 1
output cases = incidence(infection)
"""


@pytest.mark.parametrize("density", [0.15, 1])
def test_contact_and_patch_matrices_against_numpy(density):
    rng, model = np.random.default_rng(2), compartc.loads(PATCHES.format(patches=14))
    model.simulate(until=1)
    contacts, mixing = rng.random((3, 3)), rng.random((14, 14)) * (rng.random((14, 14)) < density) + np.eye(14)
    model = model.with_values(C=contacts, M=mixing)

    def slopes(t, y):
        s, i = y.reshape(2, 3, 14)
        new, older = 0.05 * s * (contacts @ (i / (s + i)) @ mixing.T), 0.02 * s * [[1], [1], [0]]
        moving = 0.01 * (i @ mixing - i * mixing.sum(axis=1))
        return np.ravel([np.roll(older, 1, axis=0) - older - new, new + moving])

    run = model.simulate(until=30)
    exact = solve_ivp(slopes, (0, 30), model.initial_state(), "DOP853", run.time, rtol=1e-11, atol=1e-11).y
    assert_allclose(run["I"].reshape(31, -1), exact[42:].T, rtol=1e-6, atol=1e-8)
    assert_allclose(run["cases"], run["I"].sum(axis=(1, 2)) - 5, rtol=1e-10, atol=1e-10)
    assert_allclose(model.rhs()(0, exact[:, 9]), slopes(0, exact[:, 9]), rtol=1e-10, atol=1e-13)


def test_generated_code_does_not_grow_with_the_strata():
    def length(patches):
        program = lower(compartc.loads(PATCHES.format(patches=patches))._system, "ode", ("I", "cases"))
        return sum(map(len, explicit_kernel(program, 1).functions))

    assert length(400) <= length(40)


def test_a_table_may_differ_by_run():
    model, strengths = compartc.loads(PATCHES.format(patches=2)), np.linspace(0, 2, 17)
    runs = model.simulate(until=30, samples={"M[1,2]": strengths})
    for run in 0, 16:
        alone = model.with_values({"M[1,2]": strengths[run]}).simulate(until=30)
        assert_allclose(runs["I"][run], alone["I"], rtol=1e-12)


def test_every_lane_width_and_processor_gives_the_same_bits():
    rng, model = np.random.default_rng(3), compartc.loads(BUSY)
    samples = {"beta": rng.uniform(0.2, 0.9, 37), "start": rng.uniform(0, 40, 37), "gap": rng.uniform(3, 9, 37)}
    options = {"until": 60, "stop_when": "R > 700", "threads": 1}
    alone = [
        model.with_values({name: values[run] for name, values in samples.items()}).simulate(**options)
        for run in range(37)
    ]
    assert 0 < np.isnan([run.stop_times for run in alone]).sum() < 37
    for processor in RUNNABLE.values():
        with jit.targeting(processor):
            runs = model.simulate(samples=samples, **options)
        np.testing.assert_array_equal(runs.stop_times, np.ravel([run.stop_times for run in alone]))
        assert np.array_equal(runs["cases"], [run["cases"] for run in alone])


def test_long_sums_give_the_same_bits_in_lanes_and_alone():
    rng = np.random.default_rng(6)
    model = compartc.loads("""
        index age = 1..21
        compartments S[age], I[age]
        param beta = 0.02
        param C[age, age] = 1
        flow infection[a in age]: S[a] -> I[a] @ S[a] * sum(beta * C[a, b] * I[b] / 100 for b in age)
        event half when sum(I) > 1000: beta = beta / 2
        init S[a in age] = 100, I[1] = 1
    """).with_values(C=rng.random((21, 21)) * (rng.random((21, 21)) < 0.8))
    sweep = model.simulate(until=60, samples={"beta": np.full(8, 0.02)}, threads=1)["I"]
    assert model.simulate(until=60, stop_when="beta < 0.02")["I"][-1].sum() == pytest.approx(1000, rel=1e-12)
    for processor in RUNNABLE.values():
        with jit.targeting(processor):
            assert np.array_equal(model.simulate(until=60)["I"], sweep[7])


def test_code_generation_for_aarch64():
    with jit.targeting(AARCH64):
        program = lower(compartc.loads(BUSY)._system, "ode", ("I",))
        assert all(".2d" in jit.assembly(explicit_kernel(program, lanes)) for lanes in (1, 4))


def test_new_values_never_compile(monkeypatch):
    model = compartc.loads(BUSY)
    first = model.simulate(until=30)
    monkeypatch.setattr(jit, "CompiledModule", None)
    second = model.with_values(beta=0.3, gap=2).with_init(I=4).simulate(until=50, step=2, rtol=1e-6)
    assert second["I"][0] == 4 and first["I"][0] == 1


def test_right_hand_side_takes_any_array_and_pickles():
    f = compartc.loads("compartments A, B\nflow A -> B @ t * A").rhs()
    for y in [3, 1], (3.0, 1.0), np.array([3, 9, 1], np.float32)[::2]:
        assert f(2, y).tolist() == [-6, 6]
    assert f(2, [[3, 4], [1, 1]]).tolist() == [[-6, -8], [6, 8]]
    assert pickle.loads(pickle.dumps(f))(1, [1, 0]).tolist() == [-1, 1]
    for wrong in [1], 3, ["a", "b"], [1j, 0], [[1], [1, 2]]:
        with pytest.raises(compartc.UsageError, match="E507"):
            f(0, wrong)


def test_threads_share_a_right_hand_side():
    f, results = compartc.loads("compartments A\nflow A -> @ t * A").rhs(), {}

    def work(time):
        results[time] = {f(time, [1.0])[0] for _ in range(2000)}

    threads = [threading.Thread(target=work, args=(time,)) for time in (1, 2, 3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == {1: {-1}, 2: {-2}, 3: {-3}}

"""A path depends on the seed and the run's number alone."""

from functools import cache

import numpy as np
import pytest
from processors import AARCH64, RUNNABLE

import compartc
from compartc._native.llvm import jit

TEXT = """
index age = young, old
compartments S[age], I[age], R[age], W
param beta = 0.9
param C[age, age] = [[1, 0.5], [0.25, 1]]
let N[a in age] = S[a] + I[a] + R[a]
let season = 1 + 0.5 * sin(t)
flow infection[a in age]: S[a] -> I[a] @ beta * season * S[a] * sum(C[a, b] * I[b] / N[b] for b in age)
flow recovery[a in age]: I[a] -> R[a] @ 0.3 per capita
flow ageing: S[young] -> S[old] @ 0.02 * S[young]^1.1
flow shedding: -> W @ sum(I) * (if t > 4.3 then 1 else 0.5)
flow clumping: 2 W -> @ 0.01 * W * (W - 1)
event vaccination every 2.5: move 0.1 * S[old] from S[old] to R[old]
event caution when sum(I) > 60: beta = 0.4
init S[a in age] = 150, I[young] = 2
output cases = cumulative(infection)
"""


@cache
def model():
    return compartc.loads(TEXT)


def paths(options, **more):
    runs = model().simulate(**{"until": 12, "step": 1, "runs": 37, "seed": 5, "threads": 1, **options, **more})
    return np.concatenate([runs["S"], runs["I"], runs["W"][..., None], runs["cases"][..., None]], axis=-1)


def test_runs_differ_from_each_other_and_by_seed(any_method):
    both = np.concatenate([paths(any_method), paths(any_method, seed=6)])
    assert len(np.unique(both, axis=0)) == len(both)


def test_the_grid_changes_no_path(any_method):
    daily = paths(any_method)
    assert (paths(any_method, step=0.05)[:, ::20] == daily).all()
    assert (paths(any_method, step=12) == daily[:, ::12]).all()
    assert (paths(any_method, until=7) == daily[:, :8]).all()


def test_lanes_and_threads_change_no_path(any_method):
    all_runs = paths(any_method)
    for count in 1, 5:
        assert (paths(any_method, runs=count) == all_runs[:count]).all()
    assert (paths(any_method, threads=2) == all_runs).all()


@pytest.mark.parametrize("processor", sorted(set(RUNNABLE) - {"host"}))
def test_the_processor_changes_no_path(any_method, processor):
    with jit.targeting(RUNNABLE[processor]):
        forced = paths(any_method)
    assert (forced == paths(any_method)).all()


def test_a_stopped_run_is_the_start_of_the_whole_one(any_method):
    whole, stopped = paths(any_method), paths(any_method, stop_when="sum(I) >= 30")
    before = stopped[..., 2:4].sum(axis=-1) < 30
    assert not before.all() and (stopped[before] == whole[before]).all()


def test_code_is_generated_for_aarch64(any_method, monkeypatch):
    class Written(Exception):
        pass

    def assemble(module):
        raise Written(jit.assembly(module))

    monkeypatch.setattr(jit, "CompiledModule", assemble)
    with jit.targeting(AARCH64), pytest.raises(Written) as written:
        paths(any_method)
    text = written.value.args[0]
    assert "simulate:" in text and "fdiv" in text and "fmla" not in text and "fmadd" not in text


@pytest.mark.parametrize("processor", sorted(set(RUNNABLE) - {"generic"}))
def test_a_lone_run_taken_in_blocks_is_the_same_path(processor):
    # Small counts make guesses fail often.
    lone = compartc.loads(TEXT.replace("event caution", "# "))
    options = {"method": "ssa", "until": 300, "step": 7.5, "seed": 3, "threads": 1}
    together = lone.simulate(runs=8, **options)
    with jit.targeting(RUNNABLE[processor]):
        alone = lone.simulate(runs=2, **options)
    assert all((alone[name] == together[name][:2]).all() for name in "SIRW")

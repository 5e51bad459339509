"""The passes that rewrite a model keep its meaning."""

import numpy as np
import pytest
from scipy import stats

import compartc
from compartc._model.evaluate import Evaluator
from compartc._model.passes.expand import expand
from compartc._model.passes.sums import factor_sums
from compartc._model.values import parameter_values, state_values


@pytest.mark.parametrize("rewrite", [lambda system: system, factor_sums, expand])
@pytest.mark.parametrize("seed", range(3))
def test_a_double_sum_is_what_einsum_gives(rewrite, seed):
    draws = np.random.default_rng(seed)
    contacts, infectious, people = draws.random((3, 3)), draws.random((3, 4)), 1 + draws.random((3, 4))
    travel = draws.random((4, 4)) * (draws.random((4, 4)) < 0.5)
    model = compartc.loads("""
        index age = x, y, z
        index patch = 1..4
        compartments I[age, patch], N[age, patch]
        param C[age, age], M[patch, patch]
        let force[a in age, p in patch] = sum(C[a, b] * M[p, q] * I[b, q] / N[b, q] for b in age for q in patch)
        flow [a in age, p in patch]: -> I[a, p] @ force[a, p]
    """).with_values(C=contacts, M=travel)
    system = rewrite(model._system)
    state = state_values(system, np.concatenate([infectious.ravel(), people.ravel()]))
    evaluator = Evaluator(system, parameter_values(system) | state)
    rates = np.concatenate([evaluator.over(flow.rate, flow.domain).ravel() for flow in system.flows])
    assert rates == pytest.approx(np.einsum("ab,pq,bq->ap", contacts, travel, infectious / people).ravel())


def test_a_stay_is_erlang_through_migration_and_shedding_and_other_exits():
    model = compartc.loads("""
        index p = 1..2
        compartments E[p], I, W
        flow [i in p]: E[i] -> I after 5 in 3 stages
        flow E[1] -> E[2] @ 0.7 per capita
        flow [i in p]: E[i] -> E[i] + W @ 2 * E[i]
        flow [i in p]: E[i] -> @ 0.1 * E[i]
        init E[1] = 1
    """)
    run = model.simulate(until=20, step=1)
    assert run["E"].sum(axis=1) == pytest.approx(
        stats.gamma.sf(run.time, 3, scale=5 / 3) * np.exp(-0.1 * run.time), abs=1e-6
    )


def test_events_take_whole_members_from_stages_without_favouring_one():
    model = compartc.loads("""
        compartments E, A, B, I
        flow E -> I after 10 in 4 stages
        event at 4: move 1 from E to A, move 1 from E to B
        init E = 4
    """)
    runs = model.simulate(method="ssa", until=12, step=4, runs=20_000, seed=1)
    assert (runs["E"] + runs["A"] + runs["B"] + runs["I"] == 4).all()
    assert (runs["B"][runs["E"][:, 1] > 0, 1] == 1).all()
    survival = stats.gamma.sf([4, 12], 4, scale=2.5)
    assert runs["E"][:, 3].sum() / runs["E"][:, 1].sum() == pytest.approx(survival[1] / survival[0], abs=0.012)


def test_a_parameter_follows_one_that_an_event_sets_until_it_is_set_itself():
    model = compartc.loads("""
        compartments X
        param a = 1
        param b = 2 * a
        flow -> X @ b
        event at 1: a = 3
        event at 2: b = 10
        event at 3: a = 100
    """)
    assert np.diff(model.simulate(until=4, step=1)["X"]) == pytest.approx([2, 6, 10, 10])
    assert np.diff(model.with_values(b=5).simulate(until=4, step=1)["X"]) == pytest.approx([5, 5, 10, 10])

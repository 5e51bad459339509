"""The protocol of simulators, used directly, as a particle filter or a likelihood would use it."""

import math
import threading

import numpy as np
import pytest
from scipy import stats

import compartc
from compartc._native.lowering.layout import Status
from compartc._native.runtime.request import Request, Rows, Runs
from compartc._native.runtime.state import Group
from compartc._native.simulators import simulator

# The rate of births is not a number from t = `limit` on.
MODEL = compartc.loads("compartments A\nparam limit = 100\nflow -> A @ 5 + 0 * sqrt(limit - t)")
COUNT = 16


def advance(times, states=None, limit=100.0, count=COUNT, **options):
    request = Request(times=np.array(times, float), columns=("A",), keep_states=True, **options)
    rows = Rows(np.empty((count, len(times), 1)), np.empty(count))
    runs = Runs(0, count, {"limit": np.array(limit)}, np.zeros(1), states)
    outcome = simulator(MODEL._system, request).run(runs, rows, threading.Event(), lambda done: None)
    return rows.values[..., 0], outcome


def test_copies_share_a_path_until_they_are_reseeded(any_method):
    first, outcome = advance([3], start=1, **any_method)
    copies = outcome.states().take(np.full(2000, 7))
    same, _ = advance([5], copies, count=2000, start=1, **any_method)
    assert (same == advance([5], start=1, **any_method)[0][7]).all()
    added = [advance([5], copies.reseeded(s), count=2000, start=1, **any_method)[0][:, 0] - first[7] for s in (0, 0, 1)]
    assert (added[0].mean(), added[0].var()) == pytest.approx((10, 10), rel=0.1)
    assert (added[0] == added[1]).all()
    assert abs(np.corrcoef(added[0], added[2])[0, 1]) < 0.08


def test_a_seed_that_is_used_again_does_not_repeat_the_earlier_period(any_method):
    start = advance([0], count=2000, **any_method)[1].states().reseeded(0)
    first, outcome = advance([2], start, count=2000, **any_method)
    second, _ = advance([4], outcome.states().reseeded(0), count=2000, **any_method)
    assert abs(np.corrcoef(first[:, 0], (second - first)[:, 0])[0, 1]) < 0.08


@pytest.mark.parametrize("name", ["ode", "lanes", "graph", "tau"])
def test_a_failed_run_does_not_end_its_batch(name, engine):
    options = {"method": "ode"} if name == "ode" else engine(name)
    limits = np.where(np.arange(COUNT) % 5 == 2, 1.5, 100.0)
    failing = limits < 100
    with pytest.raises(compartc.SimulationError, match=r"(?s)E501.*in run 2\b"):
        advance([1, 2, 3], limit=limits, **options)
    rows, outcome = advance([1, 2, 3], limit=limits, keep_going=True, **options)
    assert sorted(outcome.faults) == [2, 7, 12] and "in run 7" in str(outcome.faults[7])
    assert (np.isnan(rows) == failing[:, None] * [0, 1, 1]).all()
    later, outcome = advance([4], outcome.states(), keep_going=True, **options)
    assert (outcome.states().status == np.where(failing, Status.FAILED, Status.GOING)).all()
    assert not outcome.faults and np.isnan(later[failing]).all()
    np.testing.assert_allclose(later[~failing], advance([4], **options)[0][~failing], rtol=1e-9)


def test_a_particle_filter_finds_the_exact_likelihood(any_method):
    """Counts that are observed without error have Poisson increments. No time is at the end of a leap."""
    times, counts, particles = [0.405, 1.003, 1.507], [2, 5, 7], 20_000
    states, estimate, generator = None, 0.0, np.random.default_rng(1)
    for time, count in zip(times, counts, strict=True):
        rows, outcome = advance([time], states, count=particles, cut_leaps=True, **any_method)
        assert (outcome.states().group(Group.COMPARTMENTS)["A"] == rows[:, 0]).all()
        matching = np.flatnonzero(rows[:, 0] == count)
        estimate += math.log(len(matching) / particles)
        states = outcome.states().take(generator.choice(matching, particles)).reseeded(1)
    exact = stats.poisson.logpmf(np.diff(counts, prepend=0), 5 * np.diff(times, prepend=0)).sum()
    assert estimate == pytest.approx(exact, abs=0.08)

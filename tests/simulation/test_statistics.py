import numpy as np
import pytest

from compartc._simulation import statistics

LEVELS = (0, 0.025, 0.25, 0.5, 0.9, 0.975, 1)


def awkward_cells(runs, seed=0):
    """Counts, heavy tails, two modes, a constant, a tiny spread on a huge mean, and sorted runs."""
    rng = np.random.default_rng(seed)
    return np.column_stack(
        [
            rng.poisson(30, runs),
            rng.lognormal(0, 6, runs),
            np.where(rng.random(runs) < 0.4, 0, rng.binomial(10**6, 0.5, runs)),
            np.full(runs, 0.1),
            1e12 + rng.normal(size=runs),
            np.arange(runs),
            -np.arange(runs) / 7,
        ]
    ).astype(float)


def accumulated(values, size, threads=1):
    accumulator = statistics.Accumulator(values.shape[1], threads)
    for first in range(0, len(values), size):
        accumulator.add(statistics.digest(values[first : first + size], first, size, threads))
    return accumulator.statistics(LEVELS)


@pytest.mark.parametrize("runs", [2, 3, 100, 5000])
@pytest.mark.parametrize("cells", [slice(None), [0, 5]], ids=["mixed", "counts"])
def test_exact_statistics_are_numpys(runs, cells):
    values = awkward_cells(runs)[:, cells]
    found = statistics.exact(values, LEVELS, 2)
    assert found.rank_error == 0
    np.testing.assert_allclose(found.values[0], values.mean(axis=0), rtol=1e-12)
    np.testing.assert_allclose(found.values[1], values.std(axis=0, ddof=1), rtol=1e-4, atol=1e-13)
    np.testing.assert_allclose(found.values[2:], np.quantile(values, LEVELS, axis=0), rtol=1e-13)


def test_a_constant_has_its_own_value_and_no_spread():
    for found in (statistics.exact(awkward_cells(999), LEVELS, 1), accumulated(awkward_cells(999), 64)):
        assert found.values[:, 3].tolist() == [0.1, 0] + [0.1] * len(LEVELS)


def test_one_run_has_no_standard_deviation():
    found = statistics.exact(np.array([[3.0]]), LEVELS, 1).values[:, 0]
    assert np.isnan(found[1])
    assert set(np.delete(found, 1)) == {3}


@pytest.mark.parametrize(("runs", "size"), [(65, 64), (1024, 64), (20_001, 64), (70_000, 1024), (16_384, 1024)])
def test_accumulated_quantiles_keep_their_stated_bound(runs, size):
    values = awkward_cells(runs, seed=runs)
    found = accumulated(values, size)
    assert 0 < found.rank_error <= 2.1 / size * (1 + np.log(runs / size) / np.log(4))
    lowest = np.quantile(values, np.clip(np.array(LEVELS) - found.rank_error, 0, 1), axis=0)
    highest = np.quantile(values, np.clip(np.array(LEVELS) + found.rank_error, 0, 1), axis=0)
    slack = 1e-13 * np.abs(found.values[2:])
    assert (lowest - slack <= found.values[2:]).all()
    assert (found.values[2:] <= highest + slack).all()
    exact = statistics.exact(values, LEVELS, 1).values
    np.testing.assert_allclose(found.values[0], exact[0], rtol=1e-12)
    np.testing.assert_allclose(found.values[1], exact[1], rtol=1e-4)


def test_threads_do_not_change_a_bit():
    values = np.tile(awkward_cells(9000), 100)
    np.testing.assert_array_equal(accumulated(values, 1024, 1).values, accumulated(values, 1024, 3).values)


def test_a_million_runs_of_a_small_model_need_a_bounded_store():
    assert statistics.bytes_needed(10**6, 366 * 3, 5) < 250e6
    assert statistics.batch_runs(10_000, 366 * 7) == 10_000

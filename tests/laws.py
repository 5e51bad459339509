"""Checks that simulated numbers follow a law. With fixed seeds, each fails by chance once in 10,000 seeds."""

import numpy as np
from scipy import stats


def assert_follows(draws, distribution):
    edges = np.unique(distribution.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 99), 0.999, 0.9999]))
    edges = edges[np.minimum(distribution.sf(edges), distribution.cdf(edges)) * len(draws) > 5]
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert len(expected) > 1
    assert stats.chisquare(observed, expected).pvalue > 1e-4


def assert_mean(draws, mean):
    error = np.std(draws, axis=0) / np.sqrt(len(draws))
    assert np.all(np.abs(np.mean(draws, axis=0) - mean) <= 4.2 * error + 1e-12)


def assert_alike(first, second):
    error = np.sqrt(np.var(first, axis=0) / len(first) + np.var(second, axis=0) / len(second))
    assert np.all(np.abs(np.mean(first, axis=0) - np.mean(second, axis=0)) <= 4.5 * error)

"""A condition that chance crosses many times."""

import warnings

import pytest

import compartc

SPEC = """
    compartments I
    param k = 1, done = 0
    flow -> I @ 12
    flow I -> @ 0.1 * I
    event when I > 100 {}: done = 1, k = k / 2
    init I = 95
"""


def last_values(latch):
    runs = compartc.loads(SPEC.format(latch)).simulate("ssa", until=100, runs=200, seed=1, columns="k")
    return runs["k"][:, -1]


def test_an_event_compounds_with_a_warning():
    with pytest.warns(compartc.CompartcWarning, match="W531"):
        assert last_values("").min() < 0.25


def test_a_latch_fires_once_without_one():
    with warnings.catch_warnings(action="error"):
        assert (last_values("and done == 0") == 0.5).all()

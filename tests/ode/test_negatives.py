"""The warning that a compartment has become negative."""

import warnings

import numpy as np
import pytest

import compartc
from compartc import CompartcWarning
from compartc._native.solvers.ode import stiff

DOSES = """
compartments S, R, V
param doses = 30
flow first: S -> V @ doses * S / (S + R)
flow second: R -> V @ doses * R / (S + R)
init S = 100, R = 50
"""
FAST = "compartments A, B\nflow A -> B @ 1e9 * A\nflow B -> A @ 1e9 * B\ninit A = 1\n"


def warned(spec, until=10, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        compartc.loads(spec).simulate(until=until, **options)
    return [str(w.message) for w in found if "W504" in str(w.message)]


@pytest.mark.parametrize("options", [{}, {"step": 10, "columns": ["V"]}])
def test_the_warning_names_the_compartment_the_time_and_the_flow(options):
    (message,) = warned(DOSES, **options)
    assert "`S` falls below 0 at t = 5, because flow `first` goes on taking from it, at the rate 20" in message


@pytest.mark.parametrize("solver", ["native", "BDF"])
def test_the_stiff_solvers_warn_too(monkeypatch, solver):
    if solver == "BDF":
        monkeypatch.setattr(stiff, "_MOST_TERMS", 0)
    (message,) = warned(FAST + "compartments X\nflow use: X -> @ 2\ninit X = 7")
    assert "`X` falls below 0 at t = 3.5, because flow `use`" in message


def test_a_dip_between_two_steps_and_two_rows_is_found():
    spec = "index k = 1..2\ncompartments X[k]\nflow f[i in k]: -> X[i] @ t - 5\ninit X[1] = 13, X[2] = 12.375"
    (message,) = warned(spec, step=10)
    assert "`X[2]` falls below 0 at t = 4.5, because flow `f[2]` has the negative rate" in message


def test_an_ensemble_names_its_lowest_negative_run():
    doses = np.full(100, 10.0)
    doses[[37, 38, 90]] = 20, 100, 100
    (message,) = warned(DOSES, samples={"doses": doses}, threads=1)
    assert "at t = 7.5 in run 37" in message


@pytest.mark.parametrize(
    "spec",
    [
        "flow X -> @ 50 * X",
        "flow X -> @ 1e9 * exp(-t * 10) * 10",
        "flow X -> @ if X > 0 then 3e8 else 0",
        "compartments Y\ninit Y = 1\nflow Y -> @ if Y > 0 then 3 else 0\nflow -> Y @ 1",
        "flow X -> @ 3e8\nevent refill when X <= 0: X = 1e9",
        "compartments Y in [-inf, inf]\nflow Y -> X @ 1",
    ],
)
def test_numerical_error_and_signed_compartments_give_no_warning(spec):
    assert not warned(f"compartments X\ninit X = 1e9\n{spec}")


def test_what_would_follow_the_stop_gives_no_warning():
    assert not warned("compartments X\ninit X = 9\nflow X -> @ 1", until=100, stop_when="X < 1")


def test_the_warning_comes_before_the_fault_that_it_causes():
    model = compartc.loads("compartments X, Y\ninit X = 1\nflow X -> @ 1\nflow -> Y @ sqrt(X + 1)")
    with pytest.warns(CompartcWarning, match="W504"), pytest.raises(compartc.SimulationError):
        model.simulate(until=10)

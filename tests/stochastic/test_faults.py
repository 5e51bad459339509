import re

import pytest

import compartc
from compartc._native.solvers.stochastic import exact_method


def fault(text, options, **more):
    with pytest.raises(compartc.SimulationError) as caught:
        compartc.loads(text).simulate(**{"until": 20, "seed": 1, "threads": 1, **options, **more})
    return caught.value.diagnostics[0]


def time_of(diagnostic):
    return float(re.search(r"at t = ([\d.e+-]+)", diagnostic.message)[1])


def test_a_negative_rate_names_its_flow_time_and_state(any_method):
    text = "index g = a, b\ncompartments X[g]\nflow fill[i in g if i == b]: -> X[i] @ 2.5 - X[i]"
    found = fault(text, any_method)
    assert (found.code, found.line) == ("E531", 3)
    assert re.search(r"`fill\[b\]` is negative \(-0.5\) at t = .* in run 0, with X\[b\] = 3$", found.message)


def test_a_negative_rate_that_others_outweigh_is_found(any_method):
    assert "`leak`" in fault("compartments X, Y\nflow -> X @ 99\nflow leak: -> Y @ -0.01", any_method).message


@pytest.mark.parametrize(("rate", "code"), [("1e-3 * (5 - t)", "E531"), ("sqrt(5 - t)", "E501")])
def test_a_rate_that_goes_wrong_between_firings_is_found_when_it_does(any_method, rate, code):
    found = fault(f"compartments X\nflow -> X @ {rate}", any_method, until=6)
    assert found.code == code and time_of(found) == pytest.approx(5, abs=0.01)


def test_a_brief_negative_dip_is_found(exact):
    found = fault("compartments X\nflow -> X @ 1 - 50 * exp(-((t - 333) / 0.01)^2)", exact, until=1000, step=1000)
    assert found.code == "E531" and time_of(found) == pytest.approx(333, abs=0.03)


@pytest.mark.parametrize("rate", ["X / Y", "X / (Y + Z)", "1 / (X - 1)", "1 + 2 * log(Y)"])
def test_division_by_an_empty_group_is_a_fault(any_method, rate):
    found = fault(f"compartments X, Y, Z\nflow Z -> @ Z\nflow bad: -> X @ {rate}\ninit X = 1", any_method)
    assert found.code == "E501" and "`bad` is infinite" in found.message


def test_the_lowest_faulty_run_is_reported(any_method):
    text, limits = "compartments X\nparam top = 1\nflow -> X @ top - X", [3.0] * 40
    limits[21], limits[22] = 6.5, 0.5
    assert "in run 21," in fault(text, any_method, samples={"top": limits}).message


@pytest.mark.parametrize(
    "text", ["compartments A, B\nflow A -> 0.5 B @ A", "compartments V in [-inf, inf]\nflow -> V @ 1"]
)
def test_what_is_not_a_count_is_refused(any_method, text):
    assert fault(text, any_method).code == "E530"


def test_an_explosion_stops_with_its_time(exact, monkeypatch):
    monkeypatch.setattr(exact_method, "_STEPS_BETWEEN_CHECKS", 1e4)
    found = fault("compartments X\nflow split: X -> 2 X @ X^2\ninit X = 100", exact)
    assert found.code == "E532" and "`split`" in found.message
    assert time_of(found) == pytest.approx(0.01, rel=0.3)


def test_a_count_too_large_to_hold_is_a_fault():
    found = fault("compartments X\nflow X -> 2 X @ 5 * X\ninit X = 100", {"method": "tau", "dt": 0.01})
    assert found.code == "E532" and time_of(found) == pytest.approx(6.44, abs=0.1)
    assert fault("compartments X\nflow X -> @ 1\ninit X = 1e17", {"method": "ssa"}).code == "E532"


@pytest.mark.parametrize("flow", ["X -> @ 1e9 * X", "X -> @ if t < 1e-9 then 1e15 else 0"])
def test_a_burst_that_ends_is_no_runaway(monkeypatch, flow):
    monkeypatch.setattr(exact_method, "_STEPS_BETWEEN_CHECKS", 1e4)
    model = compartc.loads(f"compartments X\nflow {flow}\ninit X = 8e5")
    assert model.simulate(method="ssa", until=20, seed=1)["X"][0, -1] == 0

"""The effective reproduction number along a trajectory."""

import json

import numpy as np
import pytest
from thresholds.zoo import BIRTHS, OPEN, ZOO, groups, sir

import compartc


def both(text, until=100, step=10):
    model = compartc.loads(text)
    return model.effective(until=until, step=step), model.simulate(until=until, step=step)


def test_sir_is_r0_times_the_susceptible_share_and_1_at_the_peak():
    effective, run = both(sir(), step=1)
    assert effective.values == pytest.approx(3 * run["S"] / 1000, rel=1e-9)
    assert effective.crossings == pytest.approx([run["I"].argmax()], abs=0.5)


def test_groups_use_their_whole_sizes():
    effective, run = both(groups(init="[100, 900]"))
    sizes, matrix = np.array([101, 900]), np.array([[3, 1], [2, 5]])
    expected = [np.linalg.eigvals(0.3 * left[:, None] * matrix / sizes).max() for left in run["S"]]
    assert effective.values == pytest.approx(expected, rel=1e-7)


def test_saturation_counts_once():
    effective, run = both(sir(rate="S * (1 - exp(-beta * I / N))"))
    assert effective.values == pytest.approx(run["S"] * -np.expm1(-0.3 * run["I"] / 1000) / (0.1 * run["I"]), rel=1e-7)


@pytest.mark.parametrize(
    "text",
    [
        sir(*BIRTHS, parameters=OPEN).replace("@ gamma * I", "after 1 / gamma in 3 stages"),
        sir(*BIRTHS, parameters=OPEN, rate="beta * S * I^2 / N / 20", init="S = 1900, I = 100"),
        ZOO["logistic vectors"][0],
        ZOO["tuberculosis with failed treatment"][0].replace("beta = 8", "beta = 80")
        + "flow E -> I @ 5 * E * I / N\ninit S = 500, I = 1",
    ],
)
def test_it_is_1_at_an_endemic_equilibrium(text):
    assert compartc.loads(text).effective(until=8000, step=8000).values[-1] == pytest.approx(1, abs=1e-5)


def test_time_events_and_imports_count():
    lines = ("event shut at 20: beta = 0.1", "-> I @ 0.5")
    effective, run = both(sir(*lines, parameters="b = 2 * beta", rate="b * (1 + sin(t) / 2) * S * I / N"))
    transmission = np.where(run.time < 20, 0.6, 0.2) * (1 + np.sin(run.time) / 2)
    assert effective.values == pytest.approx(10 * transmission * run["S"] / (1000 + run.time / 2), rel=1e-6)


def test_without_cases_it_is_what_one_would_meet():
    effective, run = both(sir("S -> R @ S / 50", init="S = 1000"))
    assert effective.values == pytest.approx(3 * np.exp(-run.time / 50), rel=1e-5)


def test_relapse_from_an_unlisted_compartment_is_refused():
    with pytest.raises(compartc.AnalysisError, match="back from `R`"):
        compartc.loads(sir("R -> I @ R / 100")).effective(until=10)


def test_command(cli, tmp_path):
    arguments = ("effective", "sir", "--until", 60, "--step", 2)
    document = json.loads(cli(*arguments, "--json", "-o", tmp_path / "r.csv", "--plot", tmp_path / "r.png").out)
    assert document["values"][0] == pytest.approx(2.997)
    table = np.loadtxt(tmp_path / "r.csv", delimiter=",", skiprows=1)
    assert table.T.tolist() == [document["time"], document["values"]]
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")

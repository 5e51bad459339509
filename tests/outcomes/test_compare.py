"""Comparisons of scenarios, against the final size relation and against separate simulations."""

import json

import numpy as np
import pytest
from clusters import local_client
from scipy.optimize import brentq

import compartc

SIR = """compartments S, I, R
infected I
param beta = 0.3, gamma = 0.1
flow infection: S -> I @ beta * S * I / 1000
flow recovery: I -> R @ gamma * I
init S = 990, I = 10
scenario masks: beta = beta / 2
scenario care: gamma = 1.25 * gamma
"""
sir = compartc.loads(SIR)


def infections(number):
    return brentq(lambda z: z - 990 * -np.expm1(-number * (z + 10) / 1000), 0, 990)


def test_cases_averted_follow_the_final_size_relation():
    found = sir.compare("masks", "care", "masks+care", until=2000)
    for scenario, number in (("masks", 1.5), ("care", 2.4), ("masks+care", 1.2)):
        assert found[scenario].averted == pytest.approx(infections(3) - infections(number), rel=1e-6)


def test_the_interval_is_paired_by_parameter_set():
    betas = np.random.default_rng(1).uniform(0.25, 0.5, 40)
    found = sir.compare("masks", until=2000, samples={"beta": betas})["masks"]
    averted = [infections(10 * beta) - infections(5 * beta) for beta in betas]
    assert found.averted == pytest.approx(np.mean(averted), rel=1e-6)
    assert found.averted_interval == pytest.approx(np.quantile(averted, [0.025, 0.975]), rel=1e-6)
    assert found.difference_error == pytest.approx(np.std(averted, ddof=1) / 40**0.5, rel=1e-4)


@pytest.mark.parametrize("options", [{"method": "ssa"}, {"method": "tau", "dt": 0.1}])
def test_random_runs_are_those_of_simulate_with_one_seed(options):
    options = options | {"until": 300, "runs": 30, "seed": 7}
    found = sir.compare({"masks": sir.with_scenario("masks"), "same": sir}, of="final(R)", **options)
    assert (found.values["masks"]["final(R)"] == sir.with_scenario("masks").simulate(**options)["R"][:, -1]).all()
    assert found["same"].difference_interval == (0, 0)


def test_a_cluster_gives_the_same_comparison():
    options = {"method": "ssa", "until": 100, "runs": 6, "seed": 7, "samples": {"beta": [0.3, 0.4]}}
    with local_client(workers=2) as client:
        assert sir.compare(client=client, **options).to_dict() == sir.compare(**options).to_dict()


def test_quantities_that_need_no_run():
    found = sir.compare(of="R0")
    assert [(r.scenario, r.mean) for r in found.results] == [
        (name, pytest.approx(value)) for name, value in (("baseline", 3), ("masks", 1.5), ("care", 2.4))
    ]


def test_the_command_prints_json_and_draws_a_legend(cli, tmp_path):
    (tmp_path / "sir.cmp").write_text(SIR)
    done = cli("compare", tmp_path / "sir.cmp", "--until", "2000", "--json", "--plot", tmp_path / "plot.svg")
    averted = [result["averted"] for result in json.loads(done.out)["results"]]
    assert averted == pytest.approx([0, infections(3) - infections(1.5), infections(3) - infections(2.4)], rel=1e-6)
    figure = sir.compare(until=100).plot()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    assert [text.get_text() for text in legends[0].get_texts()] == ["baseline", "masks", "care"]

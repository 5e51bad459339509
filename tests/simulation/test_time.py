"""The time at which a model starts, its state then, and times that are given as dates or formulas."""

import datetime
import math

import pytest

import compartc

DECAY = "compartments X\nparam k = 0.1, T = 8\nflow decay: X -> @ k * X\ninit X = 100\nevent at T: X = X\n"
ENDEMIC = """compartments S, I, R
infected I
param beta = 0.5, D = 5, mu = 0.01
let N = S + I + R
flow infection: S -> I @ beta * S * I / N
flow I -> R after D in 3 stages
flow renewal: X -> S @ mu per capita for X in I, R
init S = 999, I = 1
init at equilibrium
"""


def susceptible_at_equilibrium(beta):
    """This is N / R0, where the mean time spent infectious is (1 - (1 + mu D / 3)^-3) / mu."""
    return 1000 / (beta * (1 - (1 + 0.05 / 3) ** -3) / 0.01)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_time_starts_at_the_stated_year(method):
    model = compartc.loads("time year from 1950\ncompartments X\nflow -> X @ 2000 * (t - 1950)")
    runs = model.simulate(method, until=1960, **({} if method == "ode" else {"seed": 1}))
    assert (runs.time[0], runs.time[-1]) == (1950, 1960)
    assert runs["X"].ravel()[-1] == pytest.approx(1e5, rel=0.015)


@pytest.mark.parametrize(
    "until", [14, "2 weeks", "2024-03-12", datetime.date(2024, 3, 12), "T + 6", "2024-03-05 + 1 week"]
)
def test_a_time_may_be_a_date_or_a_formula(until):
    runs = compartc.loads("time day from 2024-02-27\n" + DECAY).simulate(until=until)
    assert runs.time[-1] == 14 and runs["X"][-1] == pytest.approx(100 * math.exp(-1.4))
    assert str(runs.to_pandas()["date"].iloc[-1]).startswith("2024-03-12")


def test_every_flag_for_a_time_takes_a_date(cli, tmp_path):
    spec = tmp_path / "seasonal.cmp"
    seasonal = ENDEMIC.replace("@ beta *", "@ beta * (1 + sin(t / 9) / 2) *").replace("init at equilibrium", "")
    spec.write_text("time day from 2024-02-27\n" + seasonal)
    for command, *flags in (("r0", "--at"), ("simulate", "--from"), ("simulate", "--times"), ("effective", "--until")):
        dated, plain = (cli(command, spec, *flags, time) for time in ("2024-03-12", "14"))
        assert dated.code == 0 and dated.out == plain.out


def test_a_last_period_that_is_cut_short_is_flagged():
    with pytest.warns(compartc.CompartcWarning, match="W567"):
        compartc.loads(DECAY + "output lost = incidence(decay)").simulate(until=10, step=7)


def test_a_run_from_the_equilibrium_stays_there_and_follows_the_parameters():
    model = compartc.loads(ENDEMIC)
    assert model.simulate(until=50)["S"] == pytest.approx(susceptible_at_equilibrium(0.5), rel=1e-7)
    changed = model.with_values(beta=0.8).simulate(until=50)
    assert changed["S"] == pytest.approx(susceptible_at_equilibrium(0.8), rel=1e-7)
    sampled = model.simulate(until=50, samples={"beta": [0.3, 0.9]})["S"]
    for row, beta in zip(sampled, (0.3, 0.9), strict=True):
        assert row == pytest.approx(susceptible_at_equilibrium(beta), rel=1e-7)


def test_without_an_endemic_equilibrium_the_run_starts_free_of_infection_and_says_so():
    with pytest.warns(compartc.CompartcWarning, match="W453"):
        runs = compartc.loads(ENDEMIC).with_values(beta=0.1).simulate(until=5)
    assert runs["S"] == pytest.approx(1000)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_a_share_that_depends_on_the_state_is_checked_during_the_run(method):
    model = compartc.loads(
        "compartments I, H, R\nparam k = 0.001\nflow -> I @ 50\nflow I -> H with k * I, R otherwise @ 0.1 * I"
    )
    seed = {} if method == "ode" else {"seed": 1}
    assert model.simulate(method, until=60, **seed)["H"].ravel()[-1] > 0
    with pytest.raises(compartc.CompartcError, match="E222"):
        model.with_values(k=0.004).simulate(method, until=60, **seed)

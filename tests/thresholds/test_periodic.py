"""Periodic R0, against closed forms and a Floquet calculation in SciPy."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import compartc

SIR = (
    "compartments S, I, R\ninfected I\nparam beta = 0.3, gamma = 0.1, mu = 1/25000, eps = 0.8, p = 0.02 in [0, 1]\n"
    "flow -> S @ 1000*mu\nflow I -> R @ gamma*I\nflow S, I, R -> @ mu per capita\ninit S = 999, I = 1\n"
)
STEADY, SEASONAL = "flow S -> I @ beta*S*I/1000\n", "flow S -> I @ beta*(1 + eps*cos(2*pi*t/365))*S*I/1000\n"
MEAN = 0.3 / (0.1 + 1 / 25000)
DENGUE = """
compartments S, I, Sv, Ev, Iv
infected I, Ev, Iv
param a = 0.22, kill = 0.3 in [0, 1]
flow S -> I @ a*S*Iv/1000
flow I -> S @ I/6
flow -> Sv @ 200*(1 + 0.9*cos(2*pi*t/364))
flow Sv -> Ev @ a*Sv*I/1000
flow Ev -> Iv @ Ev/10
flow Sv, Ev, Iv -> @ 0.1 per capita
event fog every 7 from 30: Sv = (1 - kill)*Sv, Ev = (1 - kill)*Ev, Iv = (1 - kill)*Iv
init S = 999, I = 1
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*W101")


def floquet_multiplier(number, a, kill):
    """The dominant multiplier of DENGUE over the 52 weeks from a fogging, with new infections divided by `number`."""

    def rates(t, y):
        matrix = [[-1 / 6, 0, a / number], [a * y[0] / 1000 / number, -0.2, 0], [0, 0.1, -0.1]]
        return [200 * (1 + 0.9 * math.cos(2 * math.pi * t / 364)) - 0.1 * y[0], *(matrix @ y[1:].reshape(3, 3)).flat]

    y = np.zeros(10)
    # Twenty-six weeks bring the mosquitoes to their cycle, to ten digits.
    for week in range(-26, 52):
        y[1:] = np.eye(3).ravel() if week <= 0 else y[1:]
        y = solve_ivp(
            rates, (30 + 7 * week, 37 + 7 * week), y, "DOP853", rtol=1e-10, atol=1e-40 if week >= 0 else 1e-9
        ).y[:, -1]
        y *= np.repeat([1 - kill, 1, 1 - kill, 1 - kill], [1, 3, 3, 3])
    return max(abs(np.linalg.eigvals(y[1:].reshape(3, 3))))


def test_seasons_and_weekly_fogging_match_floquet_theory():
    model = compartc.loads(DENGUE)
    result = model.r0(period=364)
    assert floquet_multiplier(result.value, 0.22, 0.3) == pytest.approx(1, rel=1e-5)
    assert result.growth_rate == pytest.approx(math.log(floquet_multiplier(1, 0.22, 0.3)) / 364, rel=1e-6)
    assert result.value < 1 < model.r0().value and any("--period" in note for note in model.r0().notes)
    (critical,) = model.threshold("kill", period=364).values
    assert floquet_multiplier(1, 0.22, critical) == pytest.approx(1, rel=1e-5)
    assert model.sweep({"kill": [0.3, critical]}, period=364)["R0"] == pytest.approx([result.value, 1])


def test_one_infected_compartment_has_the_r0_of_the_mean_rates():
    assert compartc.loads(SIR + SEASONAL).r0(period=365).value == pytest.approx(MEAN, rel=1e-8)
    assert compartc.loads(SIR + STEADY).r0(period=3).value == pytest.approx(MEAN, rel=1e-8)


@pytest.mark.parametrize("period", [7, 365, 1 / 3])
def test_pulse_vaccination_has_the_closed_form_of_shulgin_stone_and_agur(period):
    """The susceptible share is 1 - p exp(-mu t) / (1 - (1 - p) exp(-mu T)) at a time t after a pulse."""
    model = compartc.loads(SIR + STEADY + f"event pulse every {period!r}: R = R + p*S, S = (1 - p)*S")
    decay = -math.expm1(-period / 25000)
    mean = 1 - 0.02 * decay / (period / 25000) / (1 - 0.98 * (1 - decay))
    assert model.r0(period=period).value == pytest.approx(MEAN * mean, rel=1e-6)


def test_switches_in_time_and_parameters_that_events_set():
    switched = SIR + "flow S -> I @ (if mod(t, 365) < 100 then beta else 0)*S*I/1000"
    assert compartc.loads(switched).r0(period=365).value == pytest.approx(MEAN * 100 / 365, rel=1e-8)
    terms = SIR + STEADY + "event opens every 365 from 50: beta = 0.6\nevent closes every 365 from 150: beta = 0"
    result = compartc.loads(terms).r0(period=365)
    assert result.value == pytest.approx(2 * MEAN * 100 / 365, rel=1e-8) and "`beta`" in result.notes[1]


def test_a_long_season_without_transmission():
    """Infection falls by a factor of e^300 before it comes back."""
    text = SIR + "flow S -> I @ (if mod(t, 365) > 300 then beta else 0)*S*I/1000"
    assert compartc.loads(text).with_values(gamma=1).r0(period=365).value == pytest.approx(0.3 * 65 / 365, rel=1e-4)


@pytest.mark.parametrize("rate", ["S*(1 - exp(-beta*I/1000))", "2*S*log(1 + beta*I/2000)", "beta*S*I/1000*min(I, 5)/I"])
def test_a_rate_that_rounds_to_0_or_is_a_limit_for_a_trace(rate):
    assert compartc.loads(f"{SIR}flow S -> I @ {rate}").r0(period=365).value == pytest.approx(MEAN, rel=1e-8)


def test_many_groups_and_stages():
    text = (
        "index g = 1..35\ncompartments S[g], I[g]\ninfected I\ninit S[i in g] = 10*i, I[1] = 0.001\n"
        "flow a[i in g]: S[i] -> I[i] @ S[i]*sum(I[j]*(1 + (i + j)/70) for j in g)/5000\n"
        "flow b[i in g]: I[i] -> S[i] after 2 in 2 stages"
    )
    assert (model := compartc.loads(text)).r0(period=5).value == pytest.approx(model.r0().value, rel=1e-7)


def test_a_population_is_found_on_its_cycle_however_slowly_it_grows():
    text = "compartments S, I\ninfected I\nflow -> S @ 0.011*(S + I)\nflow S, I -> @ 0.01 + (S + I)/1e6 per capita\n"
    model = compartc.loads(text + "flow S -> I @ S*I/1000\nflow I -> S @ 0.489*I\ninit S = 2, I = 1")
    assert model.r0(period=1).value == pytest.approx(2, rel=1e-5)


def test_a_wrong_period_is_warned_of():
    with pytest.warns(compartc.CompartcWarning, match="W404"):
        result = compartc.loads(SIR + SEASONAL).r0(period=300)
    assert any("does not repeat" in note for note in result.notes)


@pytest.mark.parametrize(
    ("extra", "code"),
    [
        (STEADY + "event imports every 30: I = I + 1", "E401"),
        ("flow S -> I @ beta*S*sqrt(I)/1000", "E405"),
        (STEADY + "flow growth: -> S @ 0.01*S", "E414"),
    ],
)
def test_models_without_a_periodic_r0(extra, code):
    with pytest.raises(compartc.AnalysisError, match=code):
        compartc.loads(SIR + extra).r0(period=30)


def test_no_transmission_gives_0():
    assert compartc.loads(SIR + SEASONAL).with_values(beta=0).r0(period=365).value == 0


def test_the_threshold_of_pulses():
    model = compartc.loads(SIR + STEADY + "event pulse every 365: R = R + p*S, S = (1 - p)*S")
    decay = -math.expm1(-365 / 25000)
    wanted = brentq(lambda p: MEAN * (1 - p * decay / (365 / 25000) / (1 - (1 - p) * (1 - decay))) - 1, 1e-4, 1)
    assert model.threshold("p", period=365).values == pytest.approx([wanted], rel=1e-5)

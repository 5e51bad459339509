"""Units: exact conversion, inference, and the slips that they catch."""

import pytest

import compartc

SIR = """time day
compartments S, I, R
infected I
param beta = {beta}, D = {D}
let N = S + I + R
flow infection: S -> I @ {infection}
flow recovery: I -> R @ {recovery}
init S = 990, I = 10
"""


def sir(**changes):
    parts = {"beta": "0.3 per day", "D": "5 days", "infection": "beta * S * I / N", "recovery": "I / D"}
    return compartc.loads(SIR.format(**parts | changes))


@pytest.mark.parametrize(
    ("unit", "quantity", "value"),
    [
        ("day", "2 weeks", 14),
        ("day", "36 hours", 1.5),
        ("day", "1 / (70 years)", 1 / (70 * 365.25)),
        ("day", "7 per week", 1),
        ("week", "0.1 per day", 0.7),
        ("year", "18 months", 1.5),
        ("year", "2 per person per day", 730.5),
        ("day", "1000 people", 1000),
    ],
)
def test_a_quantity_is_converted_to_the_model_s_unit(unit, quantity, value):
    model = compartc.loads(f"time {unit}\ncompartments X\nparam k = {quantity}\noutput y = k")
    assert model.simulate(until=1)["y"][0] == value


@pytest.mark.parametrize("unit", ["hour", "day", "week", "month", "year"])
def test_the_unit_of_time_changes_no_result(unit):
    other = compartc.loads(sir().to_cmp().replace("time day", f"time {unit}"))
    assert other.r0().value == pytest.approx(1.5, rel=1e-14)
    final = [model.simulate(until="10 weeks", step="1 week")["R"] for model in (sir(), other)]
    assert final[0] == pytest.approx(final[1], rel=1e-6)


def test_settings_and_events_take_units(cli, tmp_path):
    assert sir().with_values(D="1 week").r0().value == pytest.approx(2.1)
    model = compartc.loads("time day\ncompartments X\nevent dose every 2 weeks from 1 week: X = X + 1")
    assert model.simulate(times=[6, 8, 20, 22])["X"].tolist() == [0, 1, 1, 2]


def test_a_bare_number_for_a_parameter_in_another_unit_is_flagged():
    with pytest.warns(compartc.CompartcWarning, match="W141"):
        assert sir(D="1 week").with_values(D=2).r0().value == pytest.approx(0.6)


def test_a_duration_used_as_a_rate_is_an_error_that_shows_both_dimensions():
    with pytest.raises(compartc.SpecError, match=r"E143.*person.*day.*per day"):
        sir(recovery="D * I")


def test_a_parameter_without_a_unit_takes_the_one_that_its_uses_imply():
    assert sir(beta="0.3").r0().value == pytest.approx(1.5)
    with pytest.raises(compartc.SpecError, match="E143"):
        sir(beta="0.3", recovery="I / (D + beta)")


def test_a_forgotten_division_by_the_population_is_a_warning():
    (warning,) = sir(infection="beta * S * I", recovery="I / D * N / N").warnings
    assert warning.code == "W143" and "/ N" in warning.hint


def test_a_spec_without_units_gets_no_new_error():
    assert sir(beta="0.3", D="5", recovery="D * I + I / D").r0().value == pytest.approx(0.3 / 5.2)


def test_the_report_shows_the_units():
    assert "per day" in sir().report().to_html()

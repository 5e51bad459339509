"""`rate(flow)`, against the rates written out and against closed forms."""

import warnings

import numpy as np
import pytest
from scipy import integrate, stats

import compartc

SIR = """
compartments S, I, R
infected I
param beta = 0.3
flow infection: S -> I @ beta * S * I / 1000
flow recovery: I -> R @ 0.1 per capita
init S = 999, I = 1
"""
STRATA = """
index age = child, adult, senior
compartments S[age], E[age], I[age], H
infected E, I
param beta = 0.5, mu = 0.01, speed[age] = [0.02, 0.03, 0]
let pressure[a in age] = {infection} + {ageing}
flow infection[a in age]: S[a] -> E[a] @ beta * S[a] * sum(I) / 3000
flow onset[a in age]: E[a] -> I[a] after 4 in 2 stages
flow death[a in age]: S[a], I[a] -> @ mu per capita
flow ageing[a in age if a != senior]: S[a] -> S[a + 1] @ speed[a] * (S[a] + 0 * S[a + 1])
flow birth: -> S[child] @ {death}
flow recovery[a in age]: I[a] -> @ 0.2 * I[a]
flow admission: -> H @ 0.1 * {onset}
flow discharge: H -> @ H
event note when {onset} > 5: H = H + {death_child}
output seen[a in age] = pressure[a]
init S[age] = 1000, I[adult] = 10
"""
READ = STRATA.format(
    infection="rate(infection[a])",
    ageing="rate(ageing[a])",
    death="rate(death)",
    onset="rate(onset)",
    death_child="rate(death.S[child])",
)
WRITTEN_OUT = STRATA.format(
    infection="beta * S[a] * sum(I) / 3000",
    ageing="speed[a] * S[a]",
    death="mu * (sum(S) + sum(I))",
    onset="sum(E_2) / 2",
    death_child="mu * S[child]",
)


def test_an_event_fires_when_a_rate_crosses_a_level():
    def crossing(_, y):
        return 0.3 * y[0] * y[1] / 1000 - 20

    def rhs(_, y):
        return [-crossing(0, y) - 20, crossing(0, y) + 20 - 0.1 * y[1]]

    expected = integrate.solve_ivp(rhs, (0, 25), [999, 1], events=crossing, rtol=1e-10, atol=1e-10).t_events[0][0]
    model = compartc.loads(SIR + "param fired = 0\nevent lockdown when rate(infection) > 20: beta = 0.05, fired = t")
    assert model.simulate(until=40, columns="fired")["fired"][-1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "ssa", "seed": 1}, {"method": "tau", "seed": 1}], ids=str)
def test_rates_of_members_groups_and_stays_equal_their_formulas(options):
    read, written = (compartc.loads(spec).simulate(until=40, **options) for spec in (READ, WRITTEN_OUT))
    for column in ("S", "H", "seen"):
        assert np.ptp(written[column]) > 1
        np.testing.assert_allclose(read[column], written[column], rtol=1e-5)


def test_the_rate_of_a_stay_is_the_erlang_density():
    model = compartc.loads("compartments E, I\nflow onset: E -> I after 6 in 3 stages\ninit E = 1")
    run = model.simulate(until=12, columns="rate(onset)")
    np.testing.assert_allclose(run["rate(onset)"], stats.gamma(3, scale=2).pdf(run.time), atol=1e-6)


def test_formulas_given_later_read_rates_whether_or_not_the_spec_does():
    columns = ["rate(ageing[senior])", "rate(ageing)", "sum(rate(infection[a]) for a in age)", "rate(death, death.S)"]
    read, written = (compartc.loads(spec).simulate(until=10, columns=columns) for spec in (READ, WRITTEN_OUT))
    assert [read[column][0] for column in columns] == pytest.approx([0, 50, 5, 30.1])
    for column in columns:
        np.testing.assert_allclose(read[column], written[column], rtol=1e-5)
    run = compartc.loads(SIR).simulate(until=100, stop_when="rate(infection) > 20", columns="rate(infection)")
    assert run["rate(infection)"][-1] == pytest.approx(20)


def test_analyses_and_exports_see_through_rates(tmp_path):
    read, written = compartc.loads(READ), compartc.loads(WRITTEN_OUT)
    assert compartc.loads(read.to_cmp()) == read
    assert "rate(death.S[child])" in read.to_cmp()
    assert "rate(onset[a]) = 2 * E_2[a] / 4" in " ".join(str(read.equations()).split())
    assert (read.equations()["H"] - written.equations()["H"]).simplify() == 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert read.r0().value == pytest.approx(written.r0().value)
        (tmp_path / "m.xml").write_text(read.to_sbml(), encoding="utf-8")
        imported = compartc.load(tmp_path / "m.xml")
    np.testing.assert_allclose(imported.simulate(until=30)["H"], written.simulate(until=30)["H"], rtol=1e-4)


def test_sweeps_and_the_python_module_read_rates():
    read, written = compartc.loads(READ), compartc.loads(WRITTEN_OUT)
    modules = [{"__name__": "exported"}, {"__name__": "exported"}]
    for model, module in zip((read, written), modules, strict=True):
        exec(model.to_python(), module)
    state = np.arange(1.0, 14)
    np.testing.assert_allclose(*(module["rhs"](0, state, module["parameters"]()) for module in modules))
    # With births that replace deaths, the population stays at 1,000 and 10 are born in a unit of time.
    closed = compartc.loads(SIR + "flow death: S, I, R -> @ 0.01 per capita\nflow birth: -> S @ rate(death)")
    sweep = closed.sweep({"beta": [0.3]}, of="equilibrium(rate(birth))")
    assert np.ravel(sweep["equilibrium(rate(birth))"]) == pytest.approx([10])


def test_generated_lets_keep_their_order_through_to_cmp():
    extra = "let a = rate(recovery) + rate(loss)\nlet c = 2 * S\nflow loss: S -> @ c\noutput y = a"
    model = compartc.loads(SIR + extra)
    assert compartc.loads(model.to_cmp()) == model


def test_rate_is_still_a_name():
    model = compartc.loads(
        SIR + "param rate = 2\nflow rate: R -> S @ rate * R\noutput y = rate * rate(rate)\ninit R = 3"
    )
    assert model.simulate(until=1)["y"][0] == 12


@pytest.mark.parametrize(
    ("lines", "code", "text"),
    [
        ("flow loop: R -> S @ rate(loop)", "E203", "rate of loop -> rate of loop"),
        ("let x = rate(back)\nflow back: R -> S @ x * R", "E203", "x -> rate of back -> x"),
        ("flow birth: -> S @ 1\nparam p = rate(birth)", "E209", "the rate of the flow `birth`"),
        ("let x = rate(infection)\ninit R = x", "E209", "through `x`"),
        ("event at rate(infection): S = 1", "E209", "fixed before the run"),
        ("scenario s: beta = rate(recovery)", "E209", "the rate of the flow `recovery`"),
        ("output y = rate(S)", "E201", "unknown flow `S`"),
        ("output y = rate()", "E204", "needs a flow"),
        ("output y = rate(infection[1])", "E205", "takes no subscript"),
        ("param rate = 1\noutput y = rate(1 - beta)", "E107", "`rate * (...)`"),
    ],
)
def test_a_rate_is_refused_where_it_has_no_value(lines, code, text):
    with pytest.raises(compartc.SpecError, match=code) as raised:
        compartc.loads(SIR + lines)
    assert text in str(raised.value)


def test_a_setting_cannot_read_a_rate():
    with pytest.raises(compartc.CompartcError, match="E209"):
        compartc.loads(SIR).with_values(beta="rate(recovery)")

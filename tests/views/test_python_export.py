"""The exported module, against SciPy on equations written by hand and against closed forms."""

import ast
import math
import subprocess
import sys
import types

import numpy as np
import pytest
import sympy
from scipy import integrate, stats

import compartc


def module(model):
    model = compartc.loads(model) if isinstance(model, str) else model
    made = types.ModuleType("exported")
    exec(model.to_python(), vars(made))
    return made


def test_sir_reaches_the_final_size_and_counts_its_cases():
    sir = module("""
        compartments S, I, R
        param beta = 0.3
        param gamma = beta / 3
        flow infection: S -> I @ beta * S * I / (S + I + R)
        flow I -> R @ gamma * I
        init S = 999, I = 1
        output cases = incidence(infection)
        output total = cumulative(infection)
    """)
    run = sir.simulate_ode(400, values={"beta": 0.6})
    left = run["S"][-1]
    assert math.log(999 / left) == pytest.approx(3 * (1000 - left) / 1000, rel=1e-6)
    assert run["cases"][1:] == pytest.approx(-np.diff(run["S"]), abs=1e-6)
    assert run["total"] == pytest.approx(999 - run["S"], abs=1e-6)
    assert sir.TRANSITIONS[0].change == {"S": -1, "I": 1}
    assert sir.rhs(0, np.zeros(3)).tolist() == [0, 0, 0]
    for values in ({"beta": -1}, {"betta": 1}):
        with pytest.raises(ValueError, match="bet"):
            sir.parameters(values)


def test_strata_and_stages_match_equations_written_by_hand(load):
    contacts = np.array([[5, 2, 1], [1, 4, 1], [0.5, 1.5, 2]])

    def by_hand(t, y):
        S, E1, E2, E3, I, _, V = y = y.reshape(7, 3)
        new, aged = 0.08 * S * (contacts @ (I / y.sum(axis=0))), 0.002 * S * [1, 1, 0]
        dS = np.array([1, 0, 0]) - new - aged + np.roll(aged, 1)
        flows = [dS, new - 0.75 * E1, 0.75 * (E1 - E2), 0.75 * (E2 - E3), 0.75 * E3 - 0.2 * I, 0.2 * I, 0 * V]
        return (np.array(flows) - 0.001 * y).ravel()

    ages = module(load("ages"))
    before = integrate.solve_ivp(by_hand, (0, 20), ages.initial_state(), rtol=1e-10, atol=1e-10).y[:, -1]
    run = ages.simulate_ode(60, step=10)
    assert run["I"][2] == pytest.approx(before[12:15], rel=1e-6)
    assert run["V"][2] == pytest.approx([0, 0, 0.4 * before[2]], rel=1e-6)
    assert run["E"][2] == pytest.approx(before[3:12].reshape(3, 3).sum(axis=0), rel=1e-6)
    assert run["cases"].shape == (7, 3)


@pytest.mark.parametrize("name", ["patches", "pairs", "hospital", "cholera", "dengue_aquatic"])
def test_the_right_hand_side_is_that_of_the_equations(load, name):
    model = load(name)
    exported, equations = module(model), model.equations()
    assert list(equations) == exported.STATE
    y = np.random.default_rng(1).uniform(1, 50, len(exported.STATE))
    values = {"t": 40.0, **dict(zip(exported.STATE, y, strict=True))}
    for family, value in exported.parameters().items():
        values |= {exported.element(family, *at): value[at] for at in np.ndindex(np.shape(value))}
    numbers = {sympy.Symbol(symbol): sympy.Float(value) for symbol, value in values.items()}
    assert exported.rhs(40.0, y) == pytest.approx([float(f.xreplace(numbers)) for f in equations.values()])
    assert [(t.name, t.change) for t in exported.TRANSITIONS] == [(t.name, t.change) for t in model.transitions()]


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("if t >= 1000 and t < 1000.01 then 100 else 0", 1),
        ("if mod(t, 365) < 0.01 then 100 else 0", 10),
        ("100 * (abs(t - 77) < 0.005)", 1),
        ("max(0, 100 - 10000 * abs(t - 2000.3))", 1),
        ("if (t - 33.333)^2 < 1e-6 then 500 else 0", 1),
        ("exp(-((t - 33.333) / 0.001)^2) / 0.001", math.sqrt(math.pi)),
        ("if cos(2 * pi * t / 365 - 1) > 0.9999999 then 1 else 0", 3650 / math.pi * math.acos(0.9999999)),
        ("if t > 0 then 1 else 0", 3650),
    ],
)
def test_no_pulse_is_missed(rate, area):
    pulse = module(f"compartments X\nflow -> X @ {rate}")
    assert pulse.simulate_ode(3650, step=3650)["X"][-1] == pytest.approx(area, rel=1e-6)


def test_no_pulse_in_the_state_is_missed():
    pulse = module("compartments X, Y\nflow -> X @ 1\nflow -> Y @ if X > 33.33 and X < 33.34 then 100 else 0")
    assert pulse.simulate_ode(100, step=100)["Y"][-1] == pytest.approx(1, rel=1e-5)


def test_exact_runs_of_a_death_process_are_binomial():
    dying = module("compartments X\nflow X -> @ 0.5 * X\ninit X = 10")
    left = [dying.simulate_exact(2, step=2, seed=seed)["X"][-1] for seed in range(400)]
    p = math.exp(-1)
    assert np.mean(left) == pytest.approx(10 * p, abs=4 * math.sqrt(10 * p * (1 - p) / 400))
    assert np.var(left) == pytest.approx(10 * p * (1 - p), rel=0.25)


def test_exact_runs_follow_a_rate_that_changes_between_events():
    # The first arrival has the hazard t^2, which is 0 at the start.
    arrivals = module("compartments X, T\nflow -> X @ t^2\nevent first when X > 0: T = 1e6 * t")
    arrivals.RESOLUTION = 1
    waits = np.array([arrivals.simulate_exact(3, step=3, seed=seed)["T"][-1] for seed in range(60)]) / 1e6
    assert stats.kstest(waits**3 / 3, "expon").pvalue > 0.01


def test_data_series(tmp_path):
    (tmp_path / "rain.csv").write_text("day,mm\n0,0\n4,8\n4.01,2\n10,2\n")
    (tmp_path / "m.cmp").write_text(
        'compartments A, B\nflow wet: -> A @ interpolate("rain.csv", "day", "mm")\n'
        'flow -> B @ step("rain.csv", "day", "mm")'
    )
    rain = module(compartc.load(tmp_path / "m.cmp"))
    run = rain.simulate_ode(10, step=10)
    assert [run["A"][-1], run["B"][-1]] == pytest.approx([16 + 0.05 + 11.98, 0.08 + 11.98])
    with pytest.raises(RuntimeError, match=r"t = 10.* wet"):
        rain.simulate_ode(11)


def test_events_of_every_kind():
    events = module("""
        index k = a, b
        compartments X[k], Y[k], Z
        param r = 1
        param twice = 2 * r
        param limit[k] = [4, 6]
        let room[i in k] = limit[i] - X[i]
        flow fill[i in k]: -> X[i] @ twice
        event empty[i in k] when room[i] <= 0: move X[i] + room[i] from X[i] to Y[i]
        event slow at 3.5: r = 0
        event count every 0.1 from 0.1 until 0.3: Z = Z + 1
    """)
    run = events.simulate_ode(5, step=0.1)
    assert run["X"][-1] == pytest.approx([3, 1], abs=1e-6)
    assert run["Y"][-1] == pytest.approx([4, 6], abs=1e-6)
    assert run["Z"][:5].tolist() == [0, 1, 2, 3, 3]
    exact = events.simulate_exact(5, seed=1)
    assert (exact["X"] < [4, 6]).all() and (exact["Y"] % [4, 6] == 0).all() and exact["Y"].any()


def test_faults_of_a_run_name_their_cause():
    with pytest.raises(RuntimeError, match="leak is negative"):
        module("compartments X\nflow leak: X -> @ -X\ninit X = 3").simulate_exact(1)
    with pytest.raises(RuntimeError, match=r"p, 1.125 is outside the range \[0.0, 1.0\]"):
        module("compartments X\nparam p = 0.5 in [0, 1]\nflow -> X @ p\nevent e every 1: p = 1.5 * p").simulate_ode(3)
    with pytest.raises(RuntimeError, match="holds the state on its threshold"):
        module("compartments X\nflow -> X @ 1\nflow X -> @ if X > 5 then 2 else 0").simulate_ode(10)
    with pytest.raises(RuntimeError, match="without end"):
        spec = "compartments X\nflow -> X @ 0\nevent up when X < 1: X = 2\nevent down when X > 1: X = 0"
        module(spec).simulate_ode(1)
    with pytest.raises(RuntimeError, match="t = 1"):
        module("compartments X\nflow -> X @ X^2\ninit X = 1").simulate_ode(2)


def test_a_flow_cannot_fire_without_enough_in_its_source():
    pairing = module("compartments M, P\nflow 2 M -> P @ 5\ninit M = 5")
    run = pairing.simulate_exact(20, seed=0)
    assert (run["M"][-1], run["P"][-1]) == (1, 2)


def test_awkward_names_and_text(hostile):
    exported = module(hostile)
    for run in (exported.simulate_ode(5), exported.simulate_exact(5, seed=1)):
        assert sum(run[name][-1].sum() for name in exported.COMPARTMENTS) == pytest.approx(100)
        assert run["time"][-1] == pytest.approx(run["node"][-1] + run["None"][-1])
    assert list(hostile.equations()) == exported.STATE


def test_a_sum_of_thousands_of_terms():
    terms = " + ".join(f"{i} * X" for i in range(3000))
    assert module(f"compartments X\nflow X -> @ {terms}").rhs(0, [2.0]) == pytest.approx([-3000 * 2999])


def test_a_deeply_nested_formula():
    # The continued fraction of the golden ratio.
    rate = "1 / (1 + X * " * 30 + "X" + ")" * 30
    model = compartc.loads(f"compartments X\nflow -> X @ {rate}")
    assert module(model).rhs(0, [1.0]) == pytest.approx([(5**0.5 - 1) / 2])
    assert float(model.equations()["X"].xreplace({sympy.Symbol("X"): 1})) == pytest.approx((5**0.5 - 1) / 2)


def test_it_runs_as_a_script_with_numpy_and_scipy_alone(load, tmp_path):
    source = load("sir").to_python()
    imported = {a.name for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Import) for a in node.names}
    assert imported - sys.stdlib_module_names == {"numpy", "scipy"}
    (tmp_path / "sir.py").write_text(source, encoding="utf-8")
    command = [sys.executable, "sir.py", "--method", "ssa", "--until", "2", "--seed", "1"]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()
    assert lines[0].startswith("time,S,I,R") and lines[1].startswith("0.0,999.0,1.0,0.0") and len(lines) == 4


def test_init_sets_stages_as_with_init_does():
    model = compartc.loads("""
        index age = young, old
        compartments E[age]
        flow [a in age]: E[a] -> after 6 in 3 stages
        init E = [100, 10], E_3[old] = 4
    """)
    exported = module(model)
    assert exported.initial_state().tolist() == [100, 6, 0, 0, 0, 4]
    assert exported.initial_state(init={"E_2[young]": 30}).tolist() == [70, 6, 30, 0, 0, 4]
    for init in ({"E": [5, 5]}, {"E_1[old]": 1}, {"E[old]": 9, "E_2": [200, 2]}):
        assert exported.initial_state(init=init).tolist() == model.with_init(init).initial_state().tolist()


def test_an_equality_in_time_fires_in_every_period_without_a_warning(recwarn):
    assert module("compartments X\nevent when mod(t, 1) == 0.3: X = X + 1").simulate_ode(10)["X"][-1] == 10
    assert not recwarn

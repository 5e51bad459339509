import warnings

import numpy as np
import pytest

import compartc
from compartc._simulation import capacity

DECAY = "compartments A, B\nparam k = 0.1\nflow loss: A -> B @ k * A\ninit A = 1000\n"
decay = compartc.loads(DECAY)


def codes(caught):
    return [warning.message.diagnostic.code for warning in caught]


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "gillespie"}, "unknown method"),
        ({"method": None}, "unknown method"),
        *(({name: value}, f"`{name}`") for name in ("until", "step", "atol") for value in (0, -1, np.nan, np.inf, [5])),
        ({"method": "tau", "dt": 0}, "`dt`"),
        ({"method": "tau", "dt": 1e-300}, "leaps"),
        ({"rtol": 1e-20}, "`rtol`"),
        ({"rtol": 1}, "`rtol`"),
        *(({"method": "ssa", "runs": value}, "`runs`") for value in (0, 2.5, "3", True, None, 10**30)),
        ({"runs": 2}, "same path"),
        *(({"method": "ssa", "seed": value}, "`seed`") for value in (-1, 2**64, 0.5)),
        ({"threads": 0}, "`threads`"),
        ({"columns": "A,,B"}, "empty name"),
        ({"columns": [1]}, "`columns`"),
        ({"columns": 1}, "`columns`"),
        ({"columns": "a"}, "did you mean `A`"),
        ({"columns": "A[x]"}, "does not fit"),
        ({"stop_when": lambda y: True}, "`stop_when`"),
        ({"stop_when": "C > 1"}, "`C`"),
        ({"summary": True, "quantiles": [95]}, "`quantiles`"),
        ({"quantiles": [0.5]}, "summary"),
        ({"dates": True}, "calendar"),
        ({"output": "runs.xlsx"}, "format"),
        ({"output": "no/such/folder/runs.csv"}, "cannot write"),
        ({"client": "tcp://127.0.0.1:1"}, "Client"),
    ],
)
def test_a_wrong_option_is_named(options, text):
    with pytest.raises(compartc.UsageError, match=text):
        decay.simulate(**options)


def test_an_option_of_another_method_gives_a_warning():
    with pytest.warns(compartc.CompartcWarning, match="`dt` has no effect"):
        assert decay.simulate(dt=0.1).dt is None
    with pytest.warns(compartc.CompartcWarning, match="not a multiple of `dt`"):
        decay.simulate("tau", dt=0.3, until=3, step=1)


def test_numpy_numbers_and_whole_floats_are_numbers():
    runs = decay.simulate("ssa", until=np.float32(20), runs=1e1, seed=np.uint64(2**64 - 1))
    assert runs["A"].shape == (10, 21)
    assert runs.seed == 2**64 - 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"until": 0.5, "step": 0.1}, [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        ({"until": 10, "step": 4}, [0, 4, 8, 10]),
        ({"until": 10, "step": 10 / 3}, [0, 10 / 3, 20 / 3, 10]),
        ({"until": 1, "step": 1e15}, [0, 1]),
        ({"step": 30}, [0, 30, 60, 90]),
        ({}, range(101)),
        ({"until": 2}, np.arange(201) / 100),
        ({"until": 36_500}, range(0, 36_501, 25)),
    ],
)
def test_the_grid(options, expected):
    path = decay.simulate(**options)
    assert path.time.tolist() == list(expected)
    np.testing.assert_allclose(path["A"], 1000 * np.exp(-0.1 * path.time), rtol=1e-6, atol=1e-6)


def test_the_default_end_follows_the_unit_and_the_data(tmp_path):
    assert compartc.loads("time day\n" + DECAY).simulate().time[-1] == 365
    (tmp_path / "k.csv").write_text("day,k\n0,0.1\n42,0.2\n")
    (tmp_path / "m.cmp").write_text(DECAY.replace("param k = 0.1", 'let k = step("k.csv", "day", "k")'))
    assert compartc.load(tmp_path / "m.cmp").simulate().time[-1] == 42


@pytest.mark.parametrize(
    ("k", "step", "dt"), [(0.1, 1, 0.1), (0.1, 7, 0.1), (3, 1, 0.0025), (1e-4, 1, 1), (0.02, 0.75, 0.375)]
)
def test_the_default_leap_is_short_and_divides_the_step(k, step, dt):
    assert decay.with_values(k=k).simulate("tau", until=21, step=step).dt == dt


def test_the_default_leap_sees_a_fast_epidemic_before_it_starts():
    model = compartc.load("sir").with_values(beta=3).with_init(S=10**6, I=100)
    leapt, solved = model.simulate("tau", until=20, step=0.25, runs=20, seed=1), model.simulate(until=20, step=0.25)
    assert abs(leapt["I"].mean(axis=0).argmax() - solved["I"].argmax()) <= 1


def test_a_drawn_seed_is_reported_and_repeats_the_runs():
    first, second = (decay.simulate("ssa", runs=3) for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(decay.simulate("ssa", runs=3, seed=first.seed)["A"], first["A"])
    assert decay.simulate(seed=1).seed is None


def test_a_fault_tells_the_seed_that_was_drawn():
    model = compartc.loads("compartments A\nflow -> A @ 1\nflow A -> @ if A > 2 then -1 else 0")
    with pytest.raises(compartc.SimulationError) as first:
        model.simulate("ssa")
    with pytest.raises(compartc.SimulationError) as again:
        model.simulate("ssa", seed=int(first.value.__notes__[0].split()[-1][:-1]))
    assert str(again.value) == str(first.value)


def test_rounding_warns_only_where_a_value_changes():
    with pytest.warns(compartc.CompartcWarning, match="`B` starts at 0, not 0.4; also rounded: `A`") as caught:
        runs = decay.with_init(A=10.5, B=0.4).simulate("ssa", runs=50, until=1)
    assert codes(caught) == ["W561"]
    assert (runs["A"][:, 0] == 11).all()
    with warnings.catch_warnings(action="error"):
        assert decay.with_init(A="0.07 * 100").simulate("ssa", until=1)["A"][0, 0] == 7
        assert decay.with_init(A=0.4).simulate()["A"][0] == 0.4


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "ssa", "runs": 10**11}, "--summary"),
        ({"until": 1e300, "step": 1e-300}, "longer `--step`"),
        ({"method": "ssa", "runs": 10**12, "summary": True, "stop_when": "A < 5"}, "summarising"),
        ({"samples": 10**12, "vary": {"k": (0, 1)}}, "fewer `samples`"),
        ({"method": "ssa", "runs": 10**12, "until": 1000, "output": "runs.csv"}, "its disk"),
    ],
)
def test_what_cannot_fit_is_refused_with_what_to_do(options, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(compartc.SimulationError, match=text) as caught:
        decay.simulate(**options)
    assert caught.value.diagnostics[0].code == "E565"
    assert not list(tmp_path.iterdir())


def test_a_cap_on_the_address_space_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    assert capacity.free_memory() > 1e6
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, 10**6))
    assert capacity.free_memory() <= 1e6


def test_the_default_leap_keeps_the_final_size_within_two_per_cent():
    model = compartc.load("sir").with_values(beta=0.3, gamma=0.1).with_init(S=10**9, I=10**4)
    left = model.simulate("tau", until=400, step=400, seed=1)["S"][0, -1] / 1e9
    # The root of s = exp(-3 (1 - s)).
    assert left == pytest.approx(0.059520, rel=0.02)


def test_the_default_step_keeps_an_incidence_for_each_unit_of_time():
    arrivals = compartc.loads("compartments X\nflow arrive: -> X @ 3\noutput cases = incidence(arrive)")
    for until in (7, 70, 36_500):
        assert arrivals.simulate(until=until)["cases"][-1] == pytest.approx(3)
    with pytest.warns(compartc.CompartcWarning, match="steps of 0.005"):
        arrivals.simulate(until=0.5)


def test_a_column_may_be_a_stage_a_member_of_a_flow_or_a_group_of_flows():
    model = compartc.loads("""
        index age = "0-4", adult
        compartments E, X[age], Y[age]
        flow onset: E -> after 2 in 2 stages
        flow death[a in age if a != adult]: X[a], Y[a] -> @ 0.5 per capita
        init E = 1, X[a in age] = 2, Y[a in age] = 4
    """)
    path = model.simulate(until=1, step=1, columns="E_2,death[0-4],death[adult],death.Y")
    assert path["E_2"][-1] == pytest.approx(np.exp(-1))
    assert (path["death[0-4]"][0], path["death[adult]"][0], path["death.Y"][0].tolist()) == (3, 0, [2, 0])
    assert model.simulate(until=1, step=1, columns="onset")["onset"][-1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("lines", "dt"),
    [
        ("flow X -> @ (if t > 2 then 0.5 else 0) * X", 0.01),
        ("param k = 0\nparam twice = 2 * k\nflow X -> @ twice * X\nevent on at 2: k = 1", 0.005),
        ("index p = a, b\nparam k[p] = 0\nflow X -> @ k[b] * X\nevent on[i in p] at 2: k[i] = 1", 0.01),
        ("flow -> X @ 0.2 * X", 0.05),
        ("flow X -> X + W @ 1000 * X\nflow W -> @ 0.1 * W", 0.1),
    ],
)
def test_the_default_leap_sees_later_rates_and_growth_but_not_shedding(lines, dt):
    model = compartc.loads(f"compartments X, W\ninit X = 10\nflow -> W @ 1\n{lines}")
    assert model.simulate("tau", until=5, step=1).dt == dt

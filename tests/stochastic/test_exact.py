"""Both exact engines against closed forms."""

import numpy as np
import pytest
from laws import assert_alike, assert_follows, assert_mean
from scipy import integrate, linalg, special, stats

import compartc


def simulated(text, options, **more):
    return compartc.loads(text).simulate(**{"seed": 1, "threads": 1, "runs": 10_000, **options, **more})


def test_immigration_and_death_give_a_poisson_count(exact):
    runs = simulated("compartments X\nflow -> X @ 8\nflow X -> @ 0.5 * X", exact, until=4, step=1)
    for row in 1, 4:
        assert_follows(runs["X"][:, row], stats.poisson(16 * (1 - np.exp(-0.5 * row))))


def test_a_small_epidemic_follows_its_master_equation(exact):
    n, beta, gamma = 12, 1.5, 0.6
    states = [(s, i) for s in range(n + 1) for i in range(n + 1 - s)]
    generator = np.zeros((len(states), len(states)))
    for row, (s, i) in enumerate(states):
        for rate, target in (beta * s * i / n, (s - 1, i + 1)), (gamma * i, (s, i - 1)):
            if rate:
                generator[row, states.index(target)] += rate
                generator[row, row] -= rate
    chances = linalg.expm(3 * generator)[states.index((10, 2))]
    text = f"""compartments S, I, R
        let N = S + I + R
        flow S -> I @ {beta} * S * I / N
        flow I -> R @ {gamma} * I
        init S = 10, I = 2"""
    runs = simulated(text, exact, until=3, step=3, runs=40_000)
    found = [states.index(state) for state in zip(runs["S"][:, -1], runs["I"][:, -1], strict=True)]
    assert_follows(found, stats.rv_discrete(values=(range(len(states)), chances / chances.sum())))


@pytest.mark.parametrize(
    ("rate", "until", "hazard"),
    [
        ("3 * (1 + cos(2 * pi * t / 5))", 7, 21 + 7.5 / np.pi * np.sin(14 * np.pi / 5)),
        ("if t >= 1234.5 and t < 1234.51 then 500 else 0", 3650, 5),
        ("500 * exp(-((t - 1234.5) / 0.005)^2)", 3650, 2.5 * np.sqrt(np.pi)),
        ("max(0, 4 - 2000 * abs(t - 777)) * 500", 3650, 4),
        ("if mod(t, 7) < 0.01 then 100 * t / 28 else 0", 30, 2.5 + 5 * 0.005 / 28),
        ("sin(t)^2 / t", 10, (np.euler_gamma + np.log(20) - special.sici(20)[1]) / 2),
        ("t * t - 2 * t + 1", 3, 3),
    ],
)
def test_arrivals_at_a_rate_that_varies_are_poisson(exact, rate, until, hazard):
    runs = simulated(f"compartments X\nflow -> X @ {rate}", exact, until=until, step=until, runs=3000)
    assert_follows(runs["X"][:, -1], stats.poisson(hazard))


def test_a_rate_read_from_data_is_exact(exact, tmp_path):
    (tmp_path / "rain.csv").write_text("day,rain\n0,0\n2,6\n2.01,0\n5,0\n6,4\n")
    (tmp_path / "m.cmp").write_text("""compartments X, Y
        flow -> X @ interpolate("rain.csv", "day", "rain")
        flow -> Y @ step("rain.csv", "day", "rain") * 50""")
    runs = compartc.load(tmp_path / "m.cmp").simulate(**exact, until=6, step=1, runs=10_000, seed=1)
    assert_follows(runs["X"][:, 1], stats.poisson(1.5))
    assert_follows(runs["X"][:, 6], stats.poisson(8.03))
    assert_follows(runs["Y"][:, 6], stats.poisson(3))


def test_seasonal_birth_and_death_follow_kendalls_solution(exact):
    text = """compartments X
        flow X -> 2 X @ (1 + 0.9 * sin(3 * t)) * X
        flow X -> @ (0.3 + 0.2 * t) * X
        init X = 1"""

    def decline(t):
        return 0.3 * t + 0.1 * t**2 - t - 0.3 * (1 - np.cos(3 * t))

    deaths = integrate.quad(lambda t: (0.3 + 0.2 * t) * np.exp(decline(t)), 0, 4)[0]
    final = simulated(text, exact, until=4, step=4, runs=40_000)["X"][:, -1]
    assert_mean(final == 0, deaths / (1 + deaths))
    assert_follows(final[final > 0], stats.geom(np.exp(decline(4)) / (1 + deaths)))


def test_a_rate_that_mixes_time_with_the_state(exact):
    # The first arrival has the rate 2 from t = 0; the second, from t = 1 or the first, whichever is later.
    runs = simulated("compartments X\nflow -> X @ if t > X then 2 else 0", exact, until=1.5, step=1.5)
    assert_mean(runs["X"][:, -1] == 2, (1 - np.exp(-2)) * (1 - np.exp(-1)) + np.exp(-2) * (1 - 2 / np.e))


@pytest.mark.filterwarnings("ignore:.*W530")
def test_a_flow_cannot_fire_without_enough_in_its_source(any_method):
    text = """index g = a, b
        compartments A, M, P, X[g], Y
        flow A -> @ 50
        flow 2 M -> P @ 50
        flow pair[i in g, j in g]: X[i] + X[j] -> Y @ if i == j then 50 else 0
        init A = 3, M = 7, X[a] = 5, X[b] = 1"""
    runs = simulated(text, any_method, until=2, step=2, runs=100)
    assert {(*row,) for row in np.c_[runs["A"][:, 1], runs["M"][:, 1], runs["P"][:, 1], runs["X"][:, 1]]} == {
        (0, 1, 3, 1, 1)
    }


def test_an_empty_group_has_no_force_of_infection(any_method):
    text = """compartments S, I, W
        flow S -> I @ 2 * S * W / (S + I)
        flow W -> @ W
        init W = 50"""
    assert_follows(simulated(text, any_method, until=1, step=1)["W"][:, 1], stats.binom(50, np.exp(-1)))


def test_shares_that_leave_nothing_are_not_a_negative_rate(any_method):
    text = "compartments A, B\nparam p = 0.9\nparam q = 0.1\nflow A -> B @ (1 - p - q) * A\ninit A = 1000"
    assert not simulated(text, any_method, until=10, runs=20)["B"].any()


def test_a_threshold_on_a_ratio_is_met_exactly(exact):
    # 5 * (1 / 49) is below 5 / 49 in doubles, so the ratio must not be taken in parts.
    text = "compartments S, I\nlet share = I / (S + I)\nflow S -> I @ if share >= 5 / 49 then 0 else S\ninit S = 49"
    assert (simulated(text, exact, until=10, runs=20)["I"][:, -1] == 5).all()


def test_the_time_to_reach_a_count_is_gamma(exact):
    runs = simulated("compartments X\nflow -> X @ 2", exact, until=30, step=10, stop_when="X >= 5")
    assert_follows(runs.stop_times, stats.gamma(5, scale=0.5))
    assert (runs["X"][:, -1] == 5).all()


def test_a_condition_may_be_met_between_two_firings(exact):
    runs = simulated("compartments X\nflow -> X @ 0.7", exact, until=500, step=250, stop_when="t >= X + 1")
    assert (runs.stop_times == runs["X"][:, -1] + 1).all()
    assert_mean(runs.stop_times == 1, np.exp(-0.7))
    assert_mean(runs.stop_times == 2, 0.7 * np.exp(-1.4))


def test_incidence_counts_what_flowed_between_rows(any_method):
    text = """compartments X
        flow arrive: -> X @ 6
        flow X -> @ X
        output new = incidence(arrive)
        output all = cumulative(arrive)"""
    runs = simulated(text, any_method, until=2, step=0.5)
    assert (runs["new"].cumsum(axis=1) == runs["all"]).all() and not runs["new"][:, 0].any()
    assert_follows(runs["new"][:, 3], stats.poisson(3))


def test_timed_recurring_and_conditional_events(any_method):
    text = """compartments A, B, X, Y, Z
        param r = 0
        param s = 40
        flow -> X @ r
        flow A -> B @ 0.1 * A
        flow -> Y @ s
        init A = 30
        event on at 1: r = 4
        event refill every 1 from 1 until 2: move B from B to A
        event enough when Y >= 3: s = 0, Z = Z + 1"""
    runs = simulated(text, any_method, until=3, step=1)
    assert not runs["X"][:, 1].any() and not runs["B"][:, :3].any()
    assert_follows(runs["X"][:, 3], stats.poisson(8))
    assert_follows(runs["A"][:, 3], stats.binom(30, np.exp(-0.1)))
    assert (runs["Z"][:, 3] == 1).all()
    assert (runs["Y"][:, 3] == 3).all() or any_method["method"] == "tau"


def test_each_run_may_have_its_own_parameters(any_method):
    rates = np.tile([0.0, 2.0, 30.0], 3000)
    text = "compartments X\nparam r = 1\nflow -> X @ r"
    runs = simulated(text, any_method, until=1, step=1, runs=1, samples={"r": rates})
    assert not runs["X"][0::3].any()
    assert_follows(runs["X"][1::3, 1], stats.poisson(2))
    assert_follows(runs["X"][2::3, 1], stats.poisson(30))


def test_a_stay_in_stages_is_erlang(exact):
    text = "compartments E, I\nflow E -> I after 6 in 3 stages\ninit E = 1"
    assert_follows(simulated(text, exact, until=90, step=90, stop_when="I > 0").stop_times, stats.gamma(3, scale=2))


# The start (E_h, I_h, E_v, I_v), and the share of 10,000 paths that died out in Lahodny and Zevika's Table 3.
TABLE_3 = {
    (1, 0, 0, 0): 0.4831, (0, 1, 0, 0): 0.4834, (0, 0, 1, 0): 0.6564, (0, 0, 0, 1): 0.4398,
    (1, 0, 1, 0): 0.3204, (1, 0, 0, 1): 0.2092, (1, 1, 0, 0): 0.2350, (0, 0, 1, 1): 0.2809,
    (1, 1, 1, 1): 0.0653, (2, 0, 0, 0): 0.2374, (0, 2, 0, 0): 0.2336, (0, 0, 2, 0): 0.4366,
    (0, 0, 0, 2): 0.1875,
}  # fmt: skip


def test_extinction_of_dengue_matches_the_published_table():
    model, infected = compartc.load("dengue_fogging"), ("E_h", "I_h", "E_v", "I_v")
    # An outbreak that has reached 14 dies out about once in 10,000, so it need not be followed.
    total = " + ".join(infected)
    options = {"until": 150, "step": 150, "runs": 10_000, "stop_when": f"{total} == 0 or {total} >= 14"}
    for seed, (start, published) in enumerate(TABLE_3.items()):
        started = model.with_init(S_h=1000, S_v=500, R_h=0, **dict(zip(infected, start, strict=True)))
        runs = started.simulate(method="ssa", seed=seed, threads=1, **options)
        extinct = sum(runs[name][:, -1] for name in infected) == 0
        assert abs(extinct.mean() - published) < 3.5 * np.sqrt(2 * published * (1 - published) / 10_000), start


def test_time_for_dengue_to_reach_ten_cases():
    model = compartc.load("dengue_fogging").with_init(S_h=1000, S_v=500, E_h=1, I_h=1, E_v=1, I_v=1)
    runs = model.simulate(method="ssa", until=250, step=250, runs=3000, seed=1, stop_when="I_h >= 10")
    # The paper has 51 days; 40,000 runs of a separate simulator gave 50.3.
    assert_mean(np.nan_to_num(runs.stop_times, nan=250), 50.3)


def test_leaps_approach_the_exact_method():
    text = """compartments S, I, R, M, P
        flow S -> I @ 0.004 * S * I
        flow I -> R @ 0.4 * I
        flow I -> @ 0.2 * I
        flow 2 M -> P @ 0.01 * M * (M - 1)
        init S = 400, I = 10, M = 60"""

    def finals(**options):
        runs = simulated(text, options, until=4, step=4, runs=4000)
        return np.stack([runs[name][:, -1] for name in "SIRM"], axis=1)

    truth = finals(method="ssa")
    errors = [np.abs(finals(method="tau", dt=dt).mean(0) / truth.mean(0) - 1).max() for dt in (0.5, 0.125)]
    assert errors[1] < errors[0] / 2.5
    fine = finals(method="tau", dt=0.004)
    assert_alike(fine, truth)
    np.testing.assert_allclose(fine.std(0), truth.std(0), rtol=0.06)


def test_a_model_with_no_flows_still_has_its_events(any_method):
    runs = simulated("compartments X\nevent tick every 1 from 1: X = X + 2", any_method, until=3, step=1, runs=3)
    assert (runs["X"] == [0, 2, 4, 6]).all()


def test_a_parameter_follows_one_that_an_event_sets(any_method):
    text = """compartments X
        param a = 0
        param b = 2 * a
        flow -> X @ b
        event start at 1: a = 3
        event override at 2: b = 1"""
    assert_follows(simulated(text, any_method, until=3, step=3)["X"][:, 1], stats.poisson(7))

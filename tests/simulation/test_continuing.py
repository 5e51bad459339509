"""Start times, chosen rows, and runs that are saved and continued."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pytest

import compartc
from compartc import CompartcWarning, UsageError
from compartc._native.solvers.stochastic import simulator
from compartc._simulation import execution, simulate

SAVED = Path(__file__).parent / "saved"
# It has every kind of quantity that a state holds. `beta` both follows `gamma` and is set by an event.
EVERYTHING = """
index age = young, old
compartments S[age], E[age], I[age], R[age]
param gamma = 0.1
param beta = 4 * gamma
param closed = 0
param share = 0.15
param lift = 45
let season = (1 + 0.5 * sin(t / 3)) * (if t > 30 then 0.9 else 1)
flow infection[a in age]: S[a] -> E[a] @ beta * season * S[a] * sum(I) / 600
flow onset[a in age]: E[a] -> I[a] after 3 in 2 stages
flow recovery[a in age]: I[a] -> R[a] @ gamma * I[a]
event closure when sum(I) > 25 and closed == 0: beta = 0.6 * beta, closed = 1
event treatment at 12: gamma = 0.12
event reopening at lift: beta = 0.35
event doses every 10: move share * S[old] from S[old] to R[old]
event import when sum(I) < 4: I[young] = I[young] + 1
output cases = incidence(infection)
output total = cumulative(onset)
init S[a in age] = 300, I[young] = 3
"""
everything = compartc.loads(EVERYTHING)
# Its long sum is widened, and updated by differences, in the dependency graph.
PATCHES = """
index patch = 1..30
compartments S[patch], I[patch]
flow infection[p in patch]: S[p] -> I[p] @ 0.011 * (1 + 0.3 * cos(t / 4)) * S[p] * sum(I) / 20
flow recovery[p in patch]: I[p] -> S[p] @ 0.2 * I[p]
init S[p in patch] = 20, I[p in patch] = 2
"""
decay = compartc.loads(
    "compartments A, B\nparam k = 0.1\nflow loss: A -> B @ k * A\noutput new = incidence(loss)\n"
    "event early at 2: A = 2 * A\nevent halve at 10: k = k / 2\nscenario fast: k = 0.3\ninit A = 1000"
)


def assert_continues(model, method, pauses, until, tmp_path=None, **options):
    """Each part of a run that pauses at `pauses` has the rows of one long run, wherever both have a row."""
    whole, state = model.simulate(method, until=until, **options), None
    for last in *pauses, until:
        part = model.simulate(until=last, state=state) if state else model.simulate(method, until=last, **options)
        # Incidence in the first regular row after a pause between rows covers less time.
        shared = np.isin(part.time, whole.time) & (np.isin(part.time[0], whole.time) | (part.time > part.time[1]))
        ours, theirs = part._values[:, shared], whole._values[:, np.isin(whole.time, part.time[shared])]
        assert ours.size
        if method == "ode":
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)
        else:
            np.testing.assert_array_equal(ours, theirs)
        state = part.state
        if tmp_path:
            state.save(state := tmp_path / "state.json")
    np.testing.assert_allclose(part.stop_times, whole.stop_times, rtol=1e-6 * (method == "ode"))
    return whole


# 10 and 20 have events, a rate switches just after 30, and 17.3 is not at a row or at the end of a leap.
@pytest.mark.parametrize(
    ("method", "options"),
    [("ode", {}), ("ssa", {"runs": 40, "seed": 1}), ("tau", {"runs": 40, "seed": 1, "dt": 0.25})],
)
def test_a_continued_run_is_one_longer_run(method, options, tmp_path):
    assert_continues(everything, method, [5, 10, 17.3, 20, 30, 33], 60, tmp_path, **options)


def test_the_dependency_graph_continues_exactly(monkeypatch, tmp_path):
    monkeypatch.setattr(simulator, "LARGEST_DIRECT", 0)
    assert_continues(everything, "ssa", [5, 10, 17.3, 30], 60, runs=10, seed=1)
    patches = compartc.loads(PATCHES)
    whole = assert_continues(patches, "ssa", [3, 7.5, 11], 40, tmp_path, runs=10, seed=2, stop_when="sum(I) > 170")
    assert (whole.stop_times > 11).any()


def test_a_lone_run_continues_exactly():
    assert_continues(compartc.load("sir").with_init(S=20_000, I=50), "ssa", [10, 25.5], 60, seed=4)


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_stopped_runs_stay_stopped_and_samples_are_kept(method, tmp_path):
    options = {} if method == "ode" else {"runs": 4, "seed": 1}
    options |= {"dt": 0.1} if method == "tau" else {}
    samples = {"k": [0.05, 0.1, 0.3, 0.5, 0.9]}
    whole = assert_continues(decay, method, [4, 8], 20, tmp_path, samples=samples, stop_when="A < 500", **options)
    assert (whole.stop_times < 4).any() and (whole.stop_times > 8).any()


def test_summaries_streams_threads_and_pickles_give_the_same_state(tmp_path, monkeypatch):
    options = {"method": "ssa", "until": 5, "runs": 40, "seed": 1}
    pickle.loads(pickle.dumps(everything.simulate(threads=1, **options))).state.save(tmp_path / "0")
    monkeypatch.setattr(execution, "BATCH_VALUES", 16 * 60)
    everything.simulate(summary=True, threads=2, **options).state.save(tmp_path / "1")
    everything.simulate(output=tmp_path / "runs.csv", summary=None, save_state=tmp_path / "2", threads=1, **options)
    monkeypatch.setattr(simulate, "_KEPT_STATE_VALUES", 0)
    everything.simulate(summary=True, threads=1, **options).state.save(tmp_path / "3")
    assert len({(tmp_path / name).read_text() for name in "0123"}) == 1
    summary = everything.simulate(state=tmp_path / "2", until=9, summary=True, threads=2)
    np.testing.assert_array_equal(
        summary.mean("I"), everything.simulate(**options | {"until": 9}).summary().mean("I")[5:]
    )


def test_a_start_time_skips_earlier_events_and_fires_one_at_the_start():
    run = decay.simulate(start=5, until=12)
    assert run.time.tolist() == list(range(5, 13))
    assert run["A"][-1] == pytest.approx(1000 * math.exp(-0.1 * 5 - 0.05 * 2))
    assert decay.simulate(start=2, times=[2])["A"] == [2000]
    ticks = compartc.loads("compartments A\nflow A -> @ 0\nevent every 0.1 from 1000: A = A + 1")
    assert ticks.simulate(start=1000.3, until=1000.6, step=0.1)["A"].tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("method", ["ssa", "tau"])
def test_rates_see_the_time_from_the_start(method):
    model = compartc.loads("compartments A\nflow -> A @ t")
    means = model.simulate(method, start=100.35, times=[101.35, 103.1], runs=4000, seed=1)["A"].mean(axis=0)
    assert means == pytest.approx([100.85, 2.75 * 101.725], abs=1.2)


def test_the_first_incidence_counts_from_the_start_or_from_the_saved_time():
    run = decay.simulate(start=3, times=[4, 6.5])
    left = 1000 * np.exp(-0.1 * np.array([0, 1, 3.5, 5]))
    assert run["new"] == pytest.approx(-np.diff(left)[:2])
    assert decay.simulate(state=run.state, times=[8])["new"] == pytest.approx(left[2] - left[3])


def test_new_values_act_from_the_saved_time_and_replace_what_an_event_set():
    early, late = decay.simulate(until=5), decay.simulate(until=12)
    fast = decay.with_scenario("fast")
    assert fast.simulate(state=early.state, until=12)["A"][-1] == pytest.approx(early["A"][-1] * math.exp(-1.5 - 0.3))
    with pytest.warns(CompartcWarning, match="an event had set `k` to 0.05, and 0.3 replaces it"):
        assert fast.simulate(state=late.state, until=14)["A"][-1] == pytest.approx(late["A"][-1] * math.exp(-0.6))


def test_a_new_rate_has_its_own_distribution_at_once():
    """The wait that was under way at the old rate must not be measured again at the new one."""
    model = compartc.loads("compartments A\nparam k = 0.1\nflow -> A @ k")
    first = model.simulate("ssa", until=5, runs=20_000, seed=1)
    added = model.with_values(k=2).simulate(state=first.state, until=6)["A"][:, -1] - first["A"][:, -1]
    assert (added.mean(), added.var()) == pytest.approx((2, 2), abs=0.08)


def test_a_change_that_only_affects_later_events_keeps_the_path():
    later, options = everything.with_values(lift=38), {"runs": 40, "seed": 1}
    continued = later.simulate(state=everything.simulate("ssa", until=33, **options).state, until=60)
    np.testing.assert_array_equal(continued["I"], later.simulate("ssa", until=60, **options)["I"][:, 33:])


def test_more_runs_branch_from_each_saved_one():
    first = decay.simulate("ssa", until=5, runs=2, seed=1)
    branches = decay.simulate(state=first.state, until=9, runs=2000)["A"].reshape(1000, 2, -1)
    assert (branches[:, :, 0] == first["A"][:, -1]).all()
    kept = math.exp(-0.4)
    assert branches[:, :, -1].mean(axis=0) == pytest.approx(first["A"][:, -1] * kept, abs=2.5)
    assert branches[:, :, -1].var(axis=0) == pytest.approx(first["A"][:, -1] * kept * (1 - kept), rel=0.2)
    assert (
        decay.simulate(state=first.state, until=9, seed=2)["A"] != decay.simulate(state=first.state, until=9)["A"]
    ).any()


def test_what_cannot_equal_a_longer_run_is_warned_of():
    first = decay.simulate(until=5, columns="A")
    with pytest.warns(CompartcWarning, match="first row has 0"):
        second = decay.simulate(state=first.state, until=7, columns="new")
    assert second["new"][1:] == pytest.approx(decay.simulate(until=7)["new"][6:])
    for state in first.state, second.state:
        with pytest.raises(UsageError, match="did not count the flow `loss`"):
            decay.simulate(state=state, columns="cumulative(loss)")
    with pytest.warns(CompartcWarning, match="initial values that were set have no effect"):
        decay.with_init(A=5).simulate(state=first.state)
    speeding = compartc.loads("compartments A\nflow A -> @ if t > 20 then 0.1 * A else 0.01 * A\ninit A = 100")
    with pytest.warns(CompartcWarning, match="`dt` of 1 is kept, where one longer run would choose 0.1"):
        assert speeding.simulate(state=speeding.simulate("tau", until=10, seed=1).state, until=40).dt == 1


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"method": "tau"}, "saved by the method `ssa`"),
        ({"until": 5}, "not after the time of the saved state, 5"),
        ({"times": [4, 6]}, "before the time of the saved state"),
        ({"start": 1}, "its own time"),
        ({"runs": 3}, "a multiple of 2"),
        ({"state": {}}, "`state` must be"),
        ({"state": None, "times": [2, 1]}, "1 comes after 2"),
        ({"state": None, "times": [1, math.inf]}, "a finite number"),
        ({"state": None, "times": [1], "step": 1}, "every row"),
        ({"state": None, "start": -1}, "cannot be before t = 0"),
    ],
)
def test_a_wrong_call_is_refused(options, text):
    with pytest.raises(UsageError, match=text):
        decay.simulate(**{"state": decay.simulate("ssa", until=5, runs=2, seed=1).state} | options)


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("in 2 stages", "in 3 stages", "flows"),
        ("sin(t / 3)", "sin(t / 4)", "formulas"),
        ("young, old", "old, young", "strata"),
        ("at 12", "at 13", "events"),
    ],
)
def test_the_state_of_another_model_is_refused(old, new, part):
    with pytest.raises(UsageError, match=f"its {part} differ"):
        compartc.loads(EVERYTHING.replace(old, new)).simulate(state=SAVED / "ode.json")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: "", "is empty"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"time": 23.3', '"time": 23.4'), "changed since it was saved"),
        (lambda text: text.replace('"status": [0', '"status": [1'), "changed since it was saved"),
        (lambda text: text.replace('"status": [0', '"status": [{}'), "wrong form"),
        (lambda text: text.replace('"method"', '"way"'), "has no 'method'"),
        (lambda text: text.replace(",", ";", 3), "not valid JSON"),
        (lambda text: "time,S\n0,1\n", "not a saved state"),
    ],
)
def test_a_damaged_file_is_refused_with_the_cause(change, cause, tmp_path):
    (tmp_path / "state").write_text(change((SAVED / "ssa.json").read_text()))
    with pytest.raises(UsageError, match=cause):
        everything.simulate(state=tmp_path / "state")


@pytest.mark.parametrize("method", ["ode", "ssa", "tau"])
def test_files_of_version_1_still_open(method, tmp_path):
    """These files must never be made again. A copy with another encoding and layout means the same."""
    options = {} if method == "ode" else {"runs": 2, "seed": 1} | ({"dt": 0.25} if method == "tau" else {})
    whole = everything.simulate(method, until=40, **options)
    document = json.loads((SAVED / f"{method}.json").read_text(), parse_int=float)
    (tmp_path / "copy").write_text(json.dumps(document, indent=2, sort_keys=True), encoding="utf-16")
    for path in SAVED / f"{method}.json", tmp_path / "copy":
        continued = everything.simulate(state=path, until=40)
        np.testing.assert_allclose(continued._values[:, -10:], whole._values[:, -10:], rtol=1e-6)


def test_the_command_saves_and_continues(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = "--method", "ssa", "--from", 2, "--seed", 3, "--csv"
    whole = cli("simulate", "sir", *options, "--times", "5,20,30").out.splitlines()
    assert cli("simulate", "sir", *options, "--times", "5", "--save-state", "s").out.splitlines() == whole[:2]
    again = cli("simulate", "sir", "--state", "s", "--save-state", "s", "--times", "20,30", "--csv")
    assert (again.out.splitlines()[1:], again.err) == (whole[2:], "")
    assert "beta from 0.3 to 0.2" in cli("simulate", "sir", "--state", "s", "--set", "beta=0.2").err


def test_a_cluster_saves_and_continues(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(execution, "BATCH_VALUES", 500)
    options = {"runs": 30, "seed": 1, "dt": 0.25}
    local = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    local |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        first = decay.simulate("tau", until=7.1, summary=True, client=client, **options)
        second = decay.simulate(state=first.state, until=12, client=client)
    np.testing.assert_array_equal(second["A"][:, 1:], decay.simulate("tau", until=12, **options)["A"][:, 8:])

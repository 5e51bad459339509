import json

import numpy as np
import pytest
from outcomes import textbook
from scipy.integrate import quad
from scipy.special import lambertw

import compartc
from compartc._sweep.shortcut import shortcut


def test_r0_and_extinction_over_two_parameters():
    found = compartc.load("sir").sweep({"beta": "0.05:1:12", "gamma": "0.01:1:9:log"}, ["R0", "extinction"])
    ratio = np.linspace(0.05, 1, 12)[:, None] / np.geomspace(0.01, 1, 9)
    assert found["R0"] == pytest.approx(ratio, rel=1e-13)
    assert found["extinction"] == pytest.approx(np.minimum(1, 1 / ratio), rel=1e-12)


@pytest.mark.parametrize(
    ("name", "vary"),
    [
        ("dengue_aquatic", {"q_m": "0.5:6:5", "b": "0:1:20"}),
        ("dengue_fogging", {"theta_v": "0:0.4:5", "tau": "0:1:20"}),
    ],
)
def test_a_large_grid_gives_what_each_point_does_alone(name, vary):
    model = compartc.load(name)
    whole = model.sweep(vary, ["R0", "extinction"])
    (first, across), (second, up) = whole.axes.items()
    for column in (6, 19):
        alone = model.sweep({first: across, second: up[column : column + 1]}, ["R0", "extinction"])
        for quantity, values in alone.values.items():
            assert whole[quantity][:, column] == pytest.approx(values[:, 0], rel=1e-10)


def test_another_threshold_number():
    found = compartc.load("dengue_aquatic").sweep({"q_m": [3, 6]}, "Q0")
    assert found["Q0"] == pytest.approx([10.389610 / 2, 10.389610])


@pytest.mark.parametrize("until", [400, 200_000])
def test_peaks_and_final_sizes_match_the_closed_forms(until):
    betas = np.array([0.2, 0.5, 3, 40])
    found = compartc.load("sir").sweep({"beta": betas}, "peak(I), peak_time(I), final(S)", until=until)
    turn = 100 / betas
    assert found["peak(I)"] == pytest.approx(1000 - turn + turn * np.log(turn / 999), rel=1e-6)
    left = -turn * lambertw(-999 / turn * np.exp(-1000 / turn)).real
    assert found["final(S)"] == pytest.approx(left, rel=1e-5, abs=1e-6)
    for beta, s, when in zip(betas, turn, found["peak_time(I)"], strict=True):
        span, _ = quad(lambda x, beta=beta, s=s: 1000 / (beta * x * (1000 - x + s * np.log(x / 999))), s, 999)
        assert when == pytest.approx(span, rel=1e-5)


def test_a_peak_at_an_event_or_an_end():
    text = "compartments X\nparam r = 1 in [-1, 1]\nparam T = 1\nflow -> X @ r * X\nevent at T: X = X / 100\ninit X = 1"
    model = compartc.loads(text.replace("event at", "event cull at"))
    found = model.sweep({"r": [-1, 1], "T": [np.pi, 9]}, ["peak(X)", "peak_time(X)"], until=5)
    assert found["peak(X)"] == pytest.approx(np.exp([[0, 0], [np.pi, 5]]), rel=1e-6)
    assert found["peak_time(X)"] == pytest.approx(np.array([[0, 0], [np.pi, 5]]), abs=1e-6)
    assert found.remarks["peak(X)"].tolist() == [["", ""], ["", "highest at the end of the run"]]


def test_the_highest_of_nearly_equal_waves_is_chosen():
    model = compartc.loads("compartments X\nparam w = 1\nflow X -> @ X\noutput y = sin(w * t) * (1 + t / 1e5)")
    found = model.sweep({"w": [0.31, 0.37]}, "peak_time(y)", until=100)
    assert found["peak_time(y)"] == pytest.approx([8.5 * np.pi / 0.31, 10.5 * np.pi / 0.37], rel=1e-4)


def test_incidence_is_counted_over_the_step():
    model = compartc.load("sir")
    weekly = model.simulate(until=140, step=7)["cases"]
    found = model.sweep({"beta": [0.3]}, "peak(cases),peak_time(cases)", until=140, step=7)
    assert (found["peak(cases)"], found["peak_time(cases)"]) == (pytest.approx(weekly.max()), 7 * weekly.argmax())


def test_an_equilibrium_through_a_backward_bifurcation():
    model = compartc.loads(textbook.VACCINE)
    found = model.sweep({"beta": [2, 2.6, 4]}, "equilibrium(I / N)")
    assert found["equilibrium(I / N)"][:2] == pytest.approx([0, model.equilibria()[2].values["I"] / 1000])
    assert found.remarks["equilibrium(I / N)"].tolist() == ["", "one of 2 stable equilibria", ""]


def test_elements_and_initial_values():
    model = compartc.loads(textbook.mixing_groups(2))
    found = model.sweep({"C[1,2]": [0.1, 2], "I[2]": [0, 2]}, ["extinction", "final(sum(I))"], until=30)
    alone = model.with_values({"C[1,2]": 2}).with_init({"I[2]": 2})
    assert found["extinction"][1, 1] == pytest.approx(alone.extinction().probability)
    assert found["final(sum(I))"][1, 1] == pytest.approx(alone.simulate(until=30)["I"][-1].sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("text", "vary", "of", "reason"),
    [
        (textbook.MEDIA, {"gamma": [0.1, 0]}, "R0", "nobody ever leaves"),
        (textbook.VACCINE, {"sigma": [1, 2]}, "final(I)", "outside its range"),
        (textbook.staged_sirs(1), {"omega": [0.1, 0]}, "equilibrium(S)", "continuum"),
        ("compartments X\nparam r = 0\nflow -> X @ r * X^2\ninit X = 1", {"r": [0, 1]}, "peak(X)", "t = "),
    ],
)
def test_a_point_where_the_quantity_is_undefined_says_so(text, vary, of, reason):
    with pytest.warns(compartc.CompartcWarning, match="undefined at 1 of 2 points"):
        found = compartc.loads(text).sweep(vary, of)
    assert np.isnan(found[of]).tolist() == [False, True]
    assert reason in found.remarks[of][1]
    assert found.to_dict()["values"][of][1] is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary bta=0:1:3", "did you mean `beta`"),
        ("--vary beta=0:1", "LO:HI:N"),
        ("--vary beta=0:1:5:log", "LO:HI:N"),
        ("--vary beta=0:1:9999999999999", "the limit is"),
        ("--vary beta=1 --vary beta=2", "twice"),
        ("--vary beta=1 --of I", "peak(I)"),
        ("--vary beta=1 --of peak(J)", "`J`"),
        ("--vary beta=1 --vary gamma=1 --vary I=1 --plot p.png", "one or two"),
    ],
)
def test_a_wrong_call(cli, arguments, message):
    outcome = cli("sweep", "sir", *arguments.split())
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_the_command(cli, tmp_path):
    assert cli("sweep", "sir", "--vary", "beta=0.1:0.4:4", "-o", tmp_path / "s.csv").code == 0
    table = np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True)
    assert table["beta"].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert table["R0"] == pytest.approx([1, 2, 3, 4])
    assert cli("sweep", "sir", "--vary", "beta=0.1:0.4:4", "--csv").out == (tmp_path / "s.csv").read_text()
    document = json.loads(cli("sweep", "sir", "--vary", "gamma=1/5,1/10", "--json").out)
    assert document["values"] == {"R0": pytest.approx([1.5, 3])}


def test_plots_show_where_r0_is_one(tmp_path):
    model = compartc.load("sir")
    sets = model.sweep({"beta": "0.1:0.5:8", "gamma": "0.15:0.45:8"}, "final(R)").plot(tmp_path / "sets.svg")
    beta, gamma = sets.axes[0].collections[-1].get_paths()[0].vertices.T
    assert beta == pytest.approx(gamma, rel=0.03)
    assert (tmp_path / "sets.svg").stat().st_size
    curve = model.sweep({"beta": "0.05:0.4:6"}, "extinction").plot()
    assert curve.axes[0].lines[-1].get_xdata()[0] == pytest.approx(0.1)


def test_a_cluster_gives_the_same_result(cli):
    distributed = pytest.importorskip("distributed")
    arguments = ("sweep", "sir", "--vary", "beta=0.1:3:11", "--vary", "gamma=0:1:10", "--of", "R0,peak(I)", "--json")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None, "scheduler_port": 0}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **options) as cluster:
        remote = cli(*arguments, "--scheduler", cluster.scheduler_address)
    assert remote.code == 0
    assert remote.out == cli(*arguments).out


def test_closed_forms_serve_a_long_sweep_of_an_equilibrium():
    with pytest.warns(compartc.CompartcWarning, match="continuum"):
        found = compartc.load("sirs").sweep({"omega": [0, 0.01, 0.02], "beta": "0.05:0.4:8"}, "equilibrium(S)")
    assert np.isnan(found["equilibrium(S)"][0]).all()
    assert found["equilibrium(S)"][2] == pytest.approx(np.minimum(1000, 100 / found["beta"]))


def test_a_formula_is_not_used_where_its_state_is_unstable():
    disease = "compartments I\ninfected I\nparam beta = 1\nflow P -> I @ beta * P * I\nflow I -> @ I\n"
    model = compartc.loads(textbook.PREDATION + disease)
    system = compartc.loads(model.with_values(K=4).to_cmp())._system
    served = shortcut(system, "R0", 0.0).splittings({"K": np.array([3.0, 4.5, 5.0, 10.0])})
    assert list(served) == [0, 1]

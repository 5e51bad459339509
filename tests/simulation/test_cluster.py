import os
import socket
import threading

import numpy as np
import pytest

import compartc
from compartc._simulation import cluster, execution, progress, simulate, statistics
from compartc._simulation.options import Options
from compartc._simulation.plan import plan

distributed = pytest.importorskip("distributed")
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},
}
SSA = {"method": "ssa", "until": 30, "step": 10, "seed": 5, "stop_when": "I > 40"}
sir = compartc.load("sir").with_init(S=195, I=5)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=3, threads_per_worker=1, **LOOPBACK) as local,
        distributed.Client(local, set_as_default=False) as made,
    ):
        assert len(set(made.run(os.getpid).values()) - {os.getpid()}) == 3
        yield made


def test_workers_get_the_model_with_its_data(client, tmp_path):
    (tmp_path / "k.csv").write_text("day,k\n0,0.1\n10,0.3\n")
    spec = 'compartments A\nparam m = 1\nflow A -> @ m * interpolate("k.csv", "day", "k") * A\ninit A = 1'
    (tmp_path / "m.cmp").write_text(spec)
    model = compartc.load(tmp_path / "m.cmp")
    (tmp_path / "k.csv").unlink()
    options = {"samples": {"m": np.linspace(0, 2, 101)}, "columns": "2 * A"}
    runs = model.simulate(client=client, **options)
    np.testing.assert_allclose(runs["2 * A"][:, -1], 2 * np.exp(-2 * runs.samples["m"]), rtol=1e-6)
    assert runs.to_dict() == model.simulate(**options).to_dict()


@pytest.mark.parametrize("carried", [0, 10**6])
def test_a_worker_holds_one_copy_of_what_is_shared(client, carried, monkeypatch):
    monkeypatch.setattr(cluster, "_INLINE_BYTES", carried)

    def identity(shared, item):
        return os.getpid(), shared.memo.get("mark", lambda: os.urandom(8)), item

    found = list(cluster.cluster_map(client, identity, sir._system, [(len, "key"), *range(40)]))
    assert [item for *_, item in found] == [(len, "key"), *range(40)]
    assert len({mark for _, mark, _ in found}) == len({worker for worker, *_ in found})


def test_workers_digest_a_large_summary_to_the_same_bits(client):
    planned = plan(sir._system, Options(method="ssa", until=1000, step=1, runs=8_500, seed=1))
    assert simulate._digests_remotely(
        planned._replace(client=client), statistics.batch_runs(planned.runs, planned.cells)
    )
    assert simulate.summarised(planned._replace(client=client)).to_dict() == simulate.summarised(planned).to_dict()


def test_the_command_streams_from_a_scheduler(client, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "BATCH_VALUES", 1000)
    arguments = ("simulate", "sir", "--method", "tau", "--step", 100, "--runs", 333, "--seed", 2, "--csv")
    assert cli(*arguments, "--scheduler", client.scheduler.address) == cli(*arguments)


def test_a_fault_on_a_worker_is_the_same_error(client):
    model = compartc.loads("compartments A\nflow -> A @ 1\nflow A -> @ if A > 7 then -1 else 0")
    messages = set()
    for where in (client, None):
        with pytest.raises(compartc.SimulationError) as caught:
            model.simulate("ssa", until=2, runs=5000, seed=1, client=where)
        messages.add(str(caught.value))
    assert len(messages) == 1


def test_a_warning_on_a_worker_reaches_the_user(client):
    model = compartc.loads("compartments I\nflow -> I @ if I > 100 then 0.1 * I else 2 * I\nflow I -> @ 0.5 * I")
    with pytest.warns(compartc.CompartcWarning, match="W501"):
        model.simulate(samples={"I": [1, 2]}, until=10, client=client)


def test_a_worker_that_is_killed_mid_run_changes_nothing(client, monkeypatch):
    import psutil

    expected = sir.simulate(runs=3000, **SSA).to_dict()
    workers, advance = client.run(os.getpid), progress.Progress.advance
    killed = []

    def kill_once(bar, amount):
        if not killed:
            # The one with most of the results that have not been fetched yet.
            held = client.has_what()
            killed.append(workers[max(held, key=lambda worker: len(held[worker]))])
            psutil.Process(killed[0]).kill()
        advance(bar, amount)

    # The model, too, then lives on a worker and may be lost with it.
    monkeypatch.setattr(cluster, "_INLINE_BYTES", 0)
    monkeypatch.setattr(execution, "BATCH_VALUES", 1600)
    monkeypatch.setattr(progress.Progress, "advance", kill_once)
    assert sir.simulate(runs=3000, client=client, **SSA).to_dict() == expected
    assert killed[0] not in client.run(os.getpid).values()


def test_a_cluster_without_workers_says_so_and_a_lost_one_is_an_error(monkeypatch):
    monkeypatch.setattr(cluster, "IDLE_SECONDS", 0)
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as local,
        distributed.Client(local.scheduler_address, set_as_default=False, timeout=1) as idle,
    ):
        said = []
        closer = threading.Thread(target=local.close)
        monkeypatch.setattr(cluster, "warn", lambda code, *_, **__: (said.append(code), closer.start()))
        with pytest.raises(compartc.SimulationError, match="E570"):
            sir.simulate(runs=10, client=idle, **SSA)
        closer.join()
    assert said == ["W570"]


def test_a_scheduler_that_does_not_answer(cli, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        code, _, err = cli("simulate", "sir", "--scheduler", f"tcp://127.0.0.1:{own.getsockname()[1]}")
    assert code == 1
    assert "error[E570]: cannot reach a scheduler" in err

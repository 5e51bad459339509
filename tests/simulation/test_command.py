import io
import json
import os
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import compartc
from compartc._simulation import execution, progress

SSA = ("simulate", "sir", "--method", "ssa", "--until", 20, "--step", 5)
PROGRAM = (sys.executable, "-c", "from compartc._cli.main import main; main()")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_default_is_a_whole_aligned_table(cli):
    code, out, err = cli("simulate", "sir", "--set", "beta=0", "--init", "I=10")
    lines = out.splitlines()
    assert (code, err, len(lines), len(set(map(len, lines)))) == (0, "", 368, 1)
    assert lines[0].split() == ["time", "S", "I", "R", "cases"]
    assert float(lines[12].split()[2]) == pytest.approx(10 / np.e, rel=1e-5)


def test_every_route_gives_the_runs_of_the_api(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(execution, "BATCH_VALUES", 200)
    runs = compartc.load("sir").simulate("ssa", until=20, step=5, runs=25, seed=3)
    arguments = (*SSA, "--runs", "2.5e1", "--seed", 3)
    printed = cli(*arguments, "--csv").out
    assert printed.startswith("run,time,S,I,R,cases\n0,0,999,1,0,0\n")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed)), runs.to_pandas(), check_dtype=False)
    assert json.loads(cli(*arguments, "--json").out) == runs.to_dict()
    assert cli(*arguments, "-o", "a.parquet") == (0, "", "")
    pd.testing.assert_frame_equal(pd.read_parquet("a.parquet"), runs.to_pandas())
    assert cli(*arguments, "-o", "a.csv", "--plot", "a.svg", "--columns", "S,I", "--columns", "R,cases") == (0, "", "")
    assert (tmp_path / "a.csv").read_text() == printed
    assert "Median of 25 exact runs" in (tmp_path / "a.svg").read_text()
    assert json.loads(cli(*arguments, "--summary", "--json").out) == runs.summary().to_dict()


def test_a_drawn_seed_goes_to_stderr(cli):
    first = cli(*SSA, "--runs", 5, "--csv")
    assert cli(*SSA, "--runs", 5, "--csv", "--seed", re.search(r"--seed (\d+)", first.err)[1]) == (0, first.out, "")


def test_a_summary_in_a_file_has_its_notes_on_stderr(cli):
    outcome = cli(
        *SSA, "--runs", 50, "--seed", 1, "--summary", "--quantiles", "0.1,0.9", "--stop-when", "I == 0", "-o", "s.csv"
    )
    assert "of 50 runs stopped" in outcome.err
    assert list(pd.read_csv("s.csv")) == ["time", "variable", "mean", "sd", "q10", "q90", "stopped"]


def test_a_design_from_flags(cli):
    out = cli("simulate", "sir", "--samples", 8, "--vary", "beta=0.1:10:log", "--seed", 1, "--step", 365, "--json").out
    assert sorted(int(4 * np.log10(10 * beta)) for beta in json.loads(out)["samples"]["beta"]) == list(range(8))


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--vary", "beta=0:1:5"], "NAME=LO:HI"),
        (["--vary", "beta=0:1", "--vary", "beta=1:2"], "two ranges"),
        (["--vary", "beta=0:1"], "number of `samples`"),
        (["--runs", "many"], "not a number"),
        (["--summary", "--quantiles", "5%"], "list of numbers"),
        (["--quantiles", "0.5"], "needs --summary"),
        (["--csv", "--json"], "cannot share"),
        (["--log"], "needs --plot"),
        (["--plot", "a.jpeg"], ".png"),
        (["--until", "nan"], "`until`"),
    ],
)
def test_a_wrong_call_exits_with_2(cli, arguments, text):
    code, out, err = cli("simulate", "sir", *arguments)
    assert (code, out) == (2, "")
    assert text in err


def test_an_ode_imports_no_heavy_library():
    heavy = {"scipy", "sympy", "matplotlib", "rich", "pandas", "networkx", "distributed"}
    script = (
        "import sys; from compartc._cli.main import run; run(['simulate', 'sir', '-o', 'a.csv']); print(*sys.modules)"
    )
    loaded = set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )
    assert "llvmlite" in loaded
    assert not loaded & heavy


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("threads", ["1", "2"])
def test_ctrl_c_stops_runs_that_would_take_minutes_and_keeps_the_old_file(tmp_path, threads):
    (tmp_path / "runs.csv").write_text("earlier")
    arguments = ["simulate", "sirs", "--method", "ssa", "--init", "S=1e8", "--init", "I=1e7", "--runs", "400"]
    process = subprocess.Popen(
        [*PROGRAM, *arguments, "--threads", threads, "-o", "runs.csv"],
        stderr=subprocess.PIPE,
        text=True,
        # A test runner in the background would pass on that SIGINT is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        assert "seed" in process.stderr.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert (process.returncode, errors.strip()) == (130, "interrupted")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("runs.csv", "earlier")]


@pytest.mark.parametrize("terminal", [True, False])
def test_the_progress_bar_is_for_terminals(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    compartc.load("sir").simulate("ssa", runs=100, summary=True)
    assert "100%" in stream.getvalue() if terminal else stream.getvalue() == ""

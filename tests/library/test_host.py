"""compartc can run in another program's threads, and leaves that program's settings alone."""

import ast
import os
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import matplotlib
import pytest
from library import workload

import compartc
from compartc._base.errors import captured_warnings, warn
from compartc._plots.figure import image
from compartc._plots.style import figure_style
from compartc._report import markup
from compartc._simulation.threads import for_each

PACKAGE = Path(compartc.__file__).parent
HOST_STYLE = {
    "text.usetex": True,
    "font.family": "serif",
    "font.size": 30,
    "axes.grid": True,
    "figure.autolayout": True,
    "savefig.bbox": "tight",
    "savefig.transparent": True,
    "svg.fonttype": "none",
    "mathtext.fontset": "cm",
    "path.sketch": (1, 100, 2),
}


def run_workload(*arguments):
    environment = os.environ | {"PYTHONPATH": str(PACKAGE.parent)}
    command = [sys.executable, workload.__file__, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1800)
    assert (done.returncode, done.stdout.strip(), done.stderr) == (0, "", "")


def test_threads_give_the_same_results_as_serial_calls():
    run_workload(str(1 + int(os.environ.get("COMPARTC_FUZZ", 0)) // 1000))


def test_greenlets_give_the_same_results_as_serial_calls():
    pytest.importorskip("gevent")
    run_workload("2", "gevent", "r0", "equilibria", "ssa")


@pytest.mark.parametrize(
    "draw",
    [
        lambda model: workload.written("pdf", model.diagram().save),
        lambda model: workload.written("svg", model.simulate(until=5, columns="I").plot),
        lambda model: workload.written("svg", model.sweep({"beta": [0.1, 0.5]}).plot),
        lambda model: image(model.sensitivity().plot(), "png", dpi=30),
        lambda model: image(model.effective(until=2).plot(), "svg"),
    ],
    ids=["diagram", "simulate", "sweep", "sensitivity", "effective"],
)
def test_the_hosts_rcparams_change_no_file(draw):
    model = workload.model("sir")
    with matplotlib.rc_context(HOST_STYLE):
        before = dict(dict.items(matplotlib.rcParams))
        drawn = draw(model)
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert drawn == draw(model)


def test_another_thread_reads_and_sets_its_own_rcparams_while_we_draw():
    seen = []

    def host():
        matplotlib.rcParams["font.size"] = 30
        seen.extend([matplotlib.rcParams["font.size"], matplotlib.rcParams["pdf.fonttype"]])

    with matplotlib.rc_context({"pdf.fonttype": 3}):
        with figure_style():
            thread = threading.Thread(target=host)
            thread.start()
            thread.join()
            assert (matplotlib.rcParams["font.size"], matplotlib.rcParams["pdf.fonttype"]) == (10, 42)
        assert seen == [30, 3] and matplotlib.rcParams["font.size"] == 30


def test_a_character_in_no_font_gives_only_our_warning(monkeypatch):
    monkeypatch.setattr("compartc._plots.fonts.installed_font", lambda character: None)
    labels = ", ".join(f"村{number}" for number in range(9))
    model = compartc.loads(f'index v = {labels}\ncompartments A[v] "人"\nflow [i in v]: -> A[i] @ 1')
    figure = model.simulate(until=1).plot()
    with warnings.catch_warnings(record=True, action="always") as caught:
        image(figure, "svg")
    assert [str(each.message)[:45] for each in caught] == ["warning[W704]: no installed font has `人`, `村`"]
    assert figure.axes[0].get_title("left") == "人"


def test_a_report_shows_its_own_warnings_and_no_other_threads():
    def section():
        other = threading.Thread(target=warn, args=("W101", "from the host's thread"))
        other.start()
        other.join()
        for_each(lambda number: warn("W101", f"from our worker {number}"), [1, 2], threads=2)
        return ""

    with pytest.warns(compartc.CompartcWarning) as caught, captured_warnings():
        page = markup.section_html(section)
    assert [each.message.diagnostic.message for each in caught] == ["from the host's thread"]
    assert "worker 1" in page and "worker 2" in page and "host" not in page


def test_only_the_program_calls_what_changes_the_whole_process():
    process_wide = {"catch_warnings", "simplefilter", "filterwarnings", "rc_context", "rcdefaults", "seterr"}
    process_wide |= {"set_printoptions", "setLevel", "basicConfig", "setlocale", "chdir", "workdps", "workprec"}
    process_wide |= {"gc.disable", "gc.set_threshold", "signal.signal", "random.seed", "matplotlib.use"}
    found = []
    for path in sorted(set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_cli/**/*.py"))):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name | ast.Attribute):
                parts = ast.unparse(node.func).split(".")
                if {parts[-1], ".".join(parts[-2:])} & process_wide:
                    found.append(f"{path.relative_to(PACKAGE)}:{node.lineno}")
    assert found == []

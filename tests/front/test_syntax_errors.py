"""Slips that would give a wrong number are caught, and a mended line is right."""

import math
import re
from fractions import Fraction

import numpy as np
import pytest

import compartc
from compartc._base.extras import require
from compartc._cli.output import reporting
from compartc._front.loading import formula
from compartc._model import notation
from compartc._model.evaluate import Evaluator

FRAME = """index age = child, adult
compartments S, I, X[age]
flow S -> I @ 0.1 * S
flow birth[a in age]: -> X[a] @ 1
"""


def faults(lines):
    try:
        found = compartc.loads(FRAME + lines).warnings
    except compartc.SpecError as error:
        found = error.diagnostics
    return [fault for fault in found if fault.code != "W101"]


@pytest.mark.parametrize(
    ("lines", "code"),
    [
        ("param p = 0·5", "E105"),
        ("param p = 3.9×10−5", "W107"),
        ("param p = 2 × 105", "W107"),
        ("param p = 10−5", "W107"),
        ("event at 2024-1-5: S = 0", "W107"),
        ("event at 05/01/2024: S = 0", "W107"),
        ("param p = 1/70/365", None),
        ("param p = min(0,5, 1)", "W107"),
        ("event at 1,000: S = 0", "W107"),
        ("param p = 2·10^3, q = 3 * 10 - 5, C[age, age] = [[1,2], [3,4]]\nevent at 30,60: S = 0", None),
        ("flow S -> I @ 0.1 * S", "W108"),
        ("flow again: S -> I @ 0.1 * S", None),
        ("event at 1: move 10 from S to I, S = S / 2", "W108"),
        ("event at 1: S = S / 2, move 10 from S to I", None),
        ("event every 7 from 20 until 10: S = 0", "W105"),
        ("event [a in age] at 1: move 1 from S to I", "E207"),
        ("event [a in age] at 1: S = S + X[a]", "E207"),
        ("event [a in age] when t > 1: S = S / 2", "E207"),
        ("event [a in age] when X[a] > 1: S = S / 2\nevent [a in age] at 1: X[a] = 0, S = 0", None),
        ("index g = 3, 2, 1\nparam p[x in g] = x > 2", "E206"),
        ("index g = 0, 5, 15\nparam p[x in g, y in g] = abs(x - y)", "E206"),
        ("index g = 0, 5, 15\nparam p[x in g] = x >= 5", None),
        ("flow [a in age]: X[a] -> @ X[child]", "W102"),
    ],
)
def test_what_is_doubtful_is_named(lines, code):
    assert [fault.code for fault in faults(lines)] == ([code] if code else [])


@pytest.mark.parametrize(
    ("line", "right"),
    [
        ("flow I <- S @ S", "flow S -> I @ S"),
        ("flow I -> 0 @ I", "flow I -> @ I"),
        ("flow ∅ -> S @ 1", "flow -> S @ 1"),
        ("param g <- 3", "param g = 3"),
        ("param n = 10 000", "param n = 10000"),
        ("param n = 10⁻⁵", "param n = 10^-5"),
        ("let q = S if I > 0 else 0", "let q = if I > 0 then S else 0"),
        ("init S(0) = 1", "init S = 1"),
        ("event at t = 5: S = 0", "event at 5: S = 0"),
        ("event at 5: S += 1", "event at 5: S = S + 1"),
        ("scenario x S = 1", "scenario x: S = 1"),
        ("model seir-v2", "model seir_v2"),
    ],
)
def test_a_habit_gets_the_right_line(line, right):
    assert [fault.hint for fault in faults(line)] == [f"write `{right}`"]
    assert not faults(right)


def test_a_total_that_ignores_its_variable_is_named():
    model = compartc.loads(FRAME + "output born[a in age] = incidence(birth)")
    assert ["same total for each `age`" in warning.message for warning in model.warnings] == [True]


def test_a_member_named_beside_its_flow_counts_once():
    model = compartc.loads(FRAME + "output born = cumulative(birth, birth[child])")
    assert model.simulate(until=10)["born"][-1] == pytest.approx(20)


@pytest.mark.parametrize("value", [500, "1e3 / 2", np.ma.array([1, 2], mask=[0, 1])])
def test_an_unclear_starting_value_is_refused(value):
    with pytest.raises(compartc.UsageError, match="E805"):
        compartc.loads(FRAME).with_init(X=value)


def test_a_fraction_too_long_for_a_spec_is_printed_rounded():
    assert float(notation.decimal(Fraction(10**5000 + 1, 3 * 10**5000))) == 1 / 3
    assert re.fullmatch(r"[0-9.]+e-3011", notation.decimal(Fraction(1, 2**10000)))
    assert notation.decimal(Fraction(-1200)) == "-1200"
    assert float(notation.decimal(Fraction(math.pi))) == math.pi


def test_a_count_of_flows_has_no_value_at_one_state():
    system = compartc.loads(FRAME)._system
    with pytest.raises(compartc.AnalysisError, match="E221"):
        Evaluator(system, {}).number(formula(system, "cumulative(birth)"))


def test_a_lack_of_memory_is_a_diagnostic(capsys):
    assert reporting(lambda: np.empty(2**59).size) == 1
    assert "E234" in capsys.readouterr().err


def test_a_missing_extra_is_named():
    with pytest.raises(compartc.UsageError, match=r"(?s)E803.*\[tables\]"):
        require("compartc.absent", "tables", "a table")


def test_fmt_warns_of_a_doubtful_number_before_it_respaces_it(cli, tmp_path):
    (spec := tmp_path / "a.cmp").write_text("output x = min(t, 1,000)\n")
    outcome = cli("fmt", spec)
    assert (outcome.code, spec.read_text()) == (0, "output x = min(t, 1, 000)\n")
    assert "W107" in outcome.err


def test_settings_apply_in_the_order_given(cli, tmp_path):
    (spec := tmp_path / "a.cmp").write_text("index g = a, b\nparam p[g] = 0, q = 9\noutput x = p[a] + q\n")
    settings = (f"--set={pair}" for pair in ("p[a]=1", "p=2", "p[a]=3", "q=10", "q=2*q"))
    model = compartc.loads(cli("compile", spec, *settings, "--to", "cmp").out)
    assert (model.parameters["p"].tolist(), model.parameters["q"]) == ([3, 2], 20)


@pytest.mark.parametrize("call", ["compile a.cmp --to python -o a.cmp", "new .", "check a.cmp --set p=1,q=2"])
def test_a_wrong_call_writes_nothing(cli, tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.cmp").write_text(FRAME)
    assert cli(*call.split()).code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == [FRAME]

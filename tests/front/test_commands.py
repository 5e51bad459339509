"""The commands around writing a spec, and the program's behaviour at its edges."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from pygments.lexers import get_lexer_by_name
from pygments.token import Error, Keyword, Name

import compartc
from compartc._base import files
from compartc._front.highlight import CmpLexer
from compartc._front.loading import shipped_specs

PROGRAM = [sys.executable, "-m", "compartc"]


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_check_reports_the_place_the_line_a_caret_and_a_hint(cli):
    Path("m.cmp").write_text("compartments S\nparam beta = 1\nflow S -> @ betta * S\n")
    outcome = cli("check", "m.cmp", "sir")
    assert (outcome.code, outcome.out) == (1, "sir: ok\n")
    assert outcome.err.splitlines()[:4] == [
        "m.cmp:3:13: error[E201]: unknown name `betta`",
        "  3 | flow S -> @ betta * S",
        "    |             ^^^^^",
        "  hint: did you mean `beta`?",
    ]
    (found,) = json.loads(cli("check", "m.cmp", "--json").out)["diagnostics"]
    assert [found[key] for key in ("code", "severity", "line", "column")] == ["E201", "error", 3, 13]


@pytest.mark.parametrize(
    "call",
    ["check", "chek sir", "check sir --set beta", "check sir --set bta=1", "check sir --scenario x", "compile sir"],
)
def test_a_wrong_call_exits_with_2(cli, call):
    assert cli(*call.split()).code == 2


def test_new_copies_a_spec_with_its_tables_and_overwrites_nothing(cli):
    assert cli("new", "my flu", "--from", "age_vaccination").code == 0
    model = compartc.load("my flu.cmp")
    assert model.name == "my_flu"
    assert model.parameters["pop"].tolist() == compartc.load("age_vaccination").parameters["pop"].tolist()
    before = Path("my flu.cmp").read_bytes()
    assert cli("new", "my flu").code == 2
    assert Path("my flu.cmp").read_bytes() == before


def test_list_names_every_shipped_spec(cli):
    assert [line.split()[0] for line in cli("list").out.splitlines()] == list(shipped_specs())


MESSY = """

# head
compartments S,I   "People"#who
param   k=1 / 7 in[-1,1]



flow a:S→I@k×(S-
  # inside
 -I**2)per  capita
index g=1 .. 3
let x[a in g]=if a>=2 then-1 else sum(x2[b-1]for b in g if b!=1)
"""
TIDY = """\
# head
compartments S, I "People"  #who
param k = 1/7 in [-1, 1]

flow a: S -> I @ k * (S -
    # inside
    -I^2) per capita
index g = 1..3
let x[a in g] = if a >= 2 then -1 else sum(x2[b - 1] for b in g if b != 1)
"""


def test_fmt_keeps_comments_and_is_idempotent(cli):
    path = Path("m.cmp")
    path.write_bytes(MESSY.encode())
    assert (cli("fmt", "--check", path).code, path.read_bytes()) == (1, MESSY.encode())
    assert (cli("fmt", path).code, path.read_bytes()) == (0, TIDY.encode())
    assert cli("fmt", "--check", path, *shipped_specs().values()).code == 0


def test_fmt_leaves_a_file_that_does_not_parse(cli):
    Path("m.cmp").write_text("param   a = 0,3")
    assert (cli("fmt", "m.cmp").code, Path("m.cmp").read_text()) == (1, "param   a = 0,3")


def test_an_interrupted_write_leaves_the_file_as_it_was():
    Path("out.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), files.replacing("out.txt") as scratch:
        scratch.write_text("new")
        raise KeyboardInterrupt
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"out.txt": "old"}


def test_the_lexer_keeps_the_text_and_tells_keywords_from_names():
    text = shipped_specs()["dengue_patches"].read_text() + "let x = flow + at\n"
    tokens = list(CmpLexer().get_tokens(text))
    assert "".join(value for _, value in tokens) == text
    assert Error not in dict(tokens)
    assert {(Keyword, "flow"), (Name, "flow"), (Keyword, "every"), (Name, "at")} <= set(tokens)
    assert isinstance(get_lexer_by_name("cmp"), CmpLexer)


def test_the_shell_completes_commands_and_specs(cli):
    assert "_COMPARTC_COMPLETE" in cli("completion", "bash").out
    asking = {"_COMPARTC_COMPLETE": "bash_complete", "COMP_WORDS": "compartc r0 ross", "COMP_CWORD": "2"}
    answer = subprocess.run(PROGRAM, env=os.environ | asking, capture_output=True, text=True, timeout=60)
    assert answer.stdout.split() == ["plain,ross_macdonald"]


@pytest.mark.skipif(os.name == "nt", reason="sends SIGINT")
def test_watch_runs_again_when_a_table_changes():
    Path("t.csv").write_text("1\n")
    Path("m.cmp").write_text('compartments S\nparam k = read("t.csv")\nflow S -> @ k * S\n')
    with subprocess.Popen(
        [*PROGRAM, "check", "m.cmp", "--watch"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as watcher:
        try:
            assert watcher.stdout.readline() == "m.cmp: ok\n"
            assert "watching" in watcher.stdout.readline()
            Path("t.csv").write_text("-10\n")
            assert "cannot be negative" in watcher.stdout.readline()
        finally:
            watcher.send_signal(signal.SIGINT)
    assert watcher.returncode == 0


def test_a_terminal_that_is_not_utf8_and_a_closed_pipe_give_no_traceback():
    Path("m.cmp").write_text("compartments S\nparam β = 1\nflow S -> @ β * S\n", encoding="utf-8")
    plain = os.environ | {"PYTHONIOENCODING": "cp1252"}
    shown = subprocess.run([*PROGRAM, "equations", "m.cmp"], env=plain, capture_output=True, timeout=60)
    assert (shown.returncode, shown.stderr, b"dS/dt" in shown.stdout) == (0, b"", True)
    long = [*PROGRAM, "simulate", "sir", "--until", "50000", "--step", "1", "--json"]
    with subprocess.Popen(long, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as writer:
        writer.stdout.read(10)
        writer.stdout.close()
        assert writer.stderr.read() == b""


@pytest.mark.parametrize("call", [["check", "sir"], ["simulate", "sir", "--until", "1"]])
def test_quick_commands_load_no_slow_library(call):
    code = f"import sys; from compartc._cli.main import run; run({call}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"sympy", "scipy", "matplotlib", "networkx", "rich", "pandas"} & set(loaded)

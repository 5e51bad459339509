"""The program's output, when it goes to a pipe or to a terminal with few characters."""

import codecs
import os
import subprocess
import sys
from pathlib import Path

import pytest

import compartc
from compartc._cli import streams


def program(*arguments, encoding="utf-8", **redirections):
    environment = os.environ | {"PYTHONIOENCODING": encoding, "PYTHONPATH": str(Path(compartc.__file__).parent.parent)}
    redirections = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | redirections
    return subprocess.run([sys.executable, "-m", "compartc", *arguments], env=environment, timeout=300, **redirections)


@pytest.fixture
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("arguments", [["simulate", "sir", "--csv"], ["explain"], ["--help"]])
def test_a_closed_pipe_ends_the_command_quietly(arguments, closed_pipe):
    done = program(*arguments, stdout=closed_pipe)
    assert (done.returncode, done.stderr) == (0, b"")


def test_an_error_keeps_its_exit_code_when_nobody_reads_it(closed_pipe):
    assert program("explain", "E999", stdout=closed_pipe, stderr=closed_pipe).returncode == 2


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no device that is always full")
def test_a_full_disk_is_an_error():
    with open("/dev/full", "wb") as full:
        done = program("explain", stdout=full)
    assert done.returncode == 1 and done.stderr.startswith(b"error[E802]: cannot write the output")


def test_a_pipe_gets_utf8_whatever_the_locale(tmp_path):
    (tmp_path / "m.cmp").write_text("compartments A\nparam β = 1, γ = 1\nflow A -> @ β * A", encoding="utf-8")
    done = program("equations", tmp_path / "m.cmp", encoding="cp1252")
    assert "β" in done.stdout.decode() and "`γ`" in done.stderr.decode()


def test_a_terminal_without_greek_gets_the_letters_names():
    codecs.register_error("test.spell", streams._spell)
    assert "βé Λ_h 人".encode("cp1252", "test.spell") == b"beta\xe9 Lambda_h \\u4eba"

import os
from pathlib import Path
from typing import NamedTuple

import pytest

from compartc._cli.main import run


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capfd):
    """Run a command line in this process: `cli("r0", "sir", "--json")`."""

    def call(*arguments):
        capfd.readouterr()
        code = run([str(argument) for argument in arguments])
        return Outcome(code, *capfd.readouterr())

    return call


@pytest.fixture(scope="session")
def corpora():
    folder = os.environ.get("COMPARTC_CORPORA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set COMPARTC_CORPORA to the folder of public test data")
    return Path(folder)

"""The README and the manual are run as a reader would run them.

On each page, in a scratch folder: a `cmp` block must be a clean spec, and is saved if its first line is
`# name.cmp`; a `csv name.csv` block is saved; `compartc` lines in `sh` blocks and `python` blocks must succeed.
"""

import re
import shlex
from pathlib import Path

import pytest

import compartc
from compartc._cli.main import COMMANDS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?ms)^```(\w*) ?(\S*)\n(.*?)^```")


def text(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if BLOCK.search(text(page))], ids=lambda page: page.name)
def test_what_a_page_shows_runs(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for language, name, code in BLOCK.findall(text(page)):
        assert language in ("cmp", "csv", "sh", "python", "text"), code
        if language == "cmp":
            assert compartc.loads(code).warnings == (), code
            named = re.match(r"# (\S+\.cmp)\n", code)
            name = named[1] if named else ""
        if name:
            Path(name).write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            # The README's first commands call the program in a new environment.
            for call in re.findall(r"(?:^|&& \S*/)compartc (.*)", line):
                outcome = cli(*shlex.split(call, comments=True))
                assert outcome.code == 0, f"{line}\n{outcome.err}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", BLOCK.sub("", text(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_command_and_public_name_is_in_the_manual():
    commands, api = text(ROOT / "docs/commands.md"), text(ROOT / "docs/python.md")
    members = [name for name in dir(compartc.Model) if not name.startswith("_")]
    assert [name for name in COMMANDS if f"`{name}" not in commands] == []
    assert [name for name in compartc.__all__ + members if not re.search(rf"`\.?{name}\b", api)] == []

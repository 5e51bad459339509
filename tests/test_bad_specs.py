"""Each file in tests/bad is named after the code that it must give.

Its first lines say `# expect: TEXT` for each text that the output must hold, and `# run: ARGUMENTS` where
the command is not `check {}`. `{}` is the file and `{here}` its folder.
"""

import re
import shlex

import pytest
from bad_specs import BAD


@pytest.mark.parametrize("spec", BAD, ids=lambda path: path.stem)
def test_a_bad_spec_gives_its_message(spec, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = spec.read_text(encoding="utf-8", errors="replace")
    command = re.search(r"# run: (.*)", text)
    words = shlex.split(command[1] if command else "check {}")
    outcome = cli(*(word.replace("{here}", str(spec.parent)).replace("{}", str(spec)) for word in words))
    code = spec.name[:4]
    # An excerpt of the spec is indented, so the spec's own comments cannot satisfy this.
    assert re.search(rf"^(\S.*: )?(error|warning)\[{code}\]: ", outcome.err, re.MULTILINE)
    expected = re.findall(r"# expect: (.*)", text)
    assert expected
    # The excerpt of the spec must not be what satisfies the expectation.
    said = "\n".join(line for line in outcome.err.splitlines() if "# expect:" not in line)
    for part in expected:
        assert part in said
    assert (outcome.code == 0) == code.startswith("W")

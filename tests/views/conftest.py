import shutil
import subprocess
from pathlib import Path

import pytest

import compartc

MODELS = Path(__file__).with_name("models")
HOSTILE = r"""<script>alert("x")</script> \input{/etc/x} 100% $a_b^c$ & #1 ~ | `tick` é 感 \N \G"""


def spec_string(text):
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


@pytest.fixture
def load():
    """A model of these tests, or else a shipped one."""
    return lambda name: compartc.load(path if (path := MODELS / f"{name}.cmp").exists() else name)


@pytest.fixture
def hostile():
    """A model with markup in every text, and with names that other languages reserve."""
    text = spec_string(HOSTILE)
    labels = ", ".join(map(spec_string, ["=1+1", "<b>:x", 'a,"]\\', "$%{", "'''"]))
    return compartc.loads(f"""
        model np {text}
        index class = {labels}
        compartments lambda[class], np[class], node, 感染, None {text}
        infected np
        param def = 0.3 {text}
        param _x_ = 0.1
        param é_β = 1
        param total[class] = [1, 2, 3, 4, 5]
        let rates = sum(np) / 100 {text}
        flow import[p in class]: lambda[p] -> np[p] @ def * lambda[p] * rates * total[p] {text}
        flow edge[p in class]: np[p] -> node @ _x_ * np[p]
        flow graph: node -> 感染 @ é_β * node
        flow y: 感染 -> None @ 感染
        event times at 2: move 1 from node to None
        init lambda[p in class] = 19, np[p in class] = 1
        output time = node + None
    """)


@pytest.fixture
def pdflatex(tmp_path):
    """Compile a document, and give the log."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")

    def compiled(document):
        (tmp_path / "page.tex").write_text(document, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "page.tex"]
        run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
        log = run.stdout.decode(errors="replace")
        assert run.returncode == 0, log[-2000:]
        return log

    return compiled

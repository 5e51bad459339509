import base64
import html
import os
import re
import shutil
import subprocess

import pytest

import compartc
from compartc._document.latex import latex_document
from compartc._document.names import is_symbol
from compartc._report import analyses, further
from compartc._report.horizon import horizon

SECTIONS = (
    "diagram parameters equations transitions r0 equilibria global-stability sensitivity global-sensitivity "
    "bifurcation extinction ode phase-plane stochastic source"
)


def parts(report):
    return dict(re.findall(r'<section id="([\w-]+)">(.*?)</section>', report.to_html(), re.DOTALL))


@pytest.fixture(scope="module")
def report():
    return compartc.load("sis").with_values(beta=0.35, gamma=0.1).report(runs=20)


def test_every_section_is_there_and_nothing_is_fetched(report):
    page = report.to_html()
    assert list(parts(report)) == SECTIONS.split()
    assert "Not available" not in page and "= 3.5</p></header>" in page
    assert all(link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<mfrac>" in parts(report)["r0"] and '<span class="k">flow</span>' in parts(report)["source"]


def test_the_page_carries_a_font_that_can_place_scripts(report):
    font = base64.b64decode(re.search(r"data:font/woff2;base64,([^)]*)", report.to_html())[1])
    assert font[:4] == b"wOF2" and 20_000 < len(font) < 100_000


@pytest.mark.parametrize(
    ("rate", "event", "period"),
    [
        ("1 + sin(2*pi*(t - 9)/364)", "event e every 7: I = I/2", 364),
        ("if mod(t, 6) < 1 then 1 else 2", "event e every 4: I = I/2", 12),
        ("1 + cos(2*pi*t)", "event e every 7 until 70: I = I/2", None),
        ("1 + t", "", None),
    ],
)
def test_the_period_of_a_model_is_read_off_its_formulas(rate, event, period):
    text = f"compartments S, I\nflow S -> I @ ({rate})*S*I\n{event}"
    assert further.common_period(compartc.loads(text)._system) == period


@pytest.mark.parametrize(
    ("name", "is_word"), [("S_h_to_E_h", True), ("in_bed", True), ("out_of_S", True), ("S_h", False)]
)
def test_a_phrase_is_not_set_as_subscripts(name, is_word):
    assert is_symbol(name) != is_word


def test_the_latex_that_can_be_copied_compiles(report, pdflatex):
    sources = [html.unescape(source) for source in re.findall(r'data-latex="([^"]*)"', report.to_html())]
    assert any(r"\frac{\beta}{\gamma}" in source for source in sources)
    assert "Output written" in pdflatex(latex_document("\n".join(sources)))


def test_a_browser_typesets_it_within_a_narrow_window(report, tmp_path):
    if not (browser := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    probe = """<script>
        const [above, below] = [...document.querySelector("mfrac").children].map(e => e.getBoundingClientRect());
        const fits = document.documentElement.scrollWidth <= innerWidth;
        document.title = [above.top < below.top, fits, document.querySelectorAll("button").length > 5];
    </script>"""
    (tmp_path / "page.html").write_text(report.to_html() + probe, encoding="utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=400,800 --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()]
    assert b"<title>true,true,true</title>" in subprocess.run(command, capture_output=True, timeout=120).stdout


def test_a_section_that_does_not_apply_says_why(cli, tmp_path):
    (tmp_path / "m.cmp").write_text('compartments A "<script>x"\nparam k "</table>"\nflow A -> @ k * A')
    assert cli("report", tmp_path / "m.cmp", "-o", tmp_path / "m.html").code == 0
    page = (tmp_path / "m.html").read_text(encoding="utf-8")
    assert "does not say what is infected" in page and "has no value" in page and "<svg" in page
    assert page.count("<script>") == 1 and page.count("<table>") == page.count("</table>")


def test_a_fault_of_ours_costs_one_section(monkeypatch):
    monkeypatch.setattr(analyses, "equilibria", lambda *_: 1 / 0)
    with pytest.warns(compartc.CompartcWarning, match="W701.*ZeroDivisionError"):
        written = parts(compartc.loads("compartments A\nparam k\nflow A -> @ k * A").report())
    assert "a fault in compartc" in written["equilibria"] and "<math" in written["equations"]


@pytest.mark.parametrize("call", [["--until", "-1"], ["--runs", "0"], ["-o", "x.pdf"], ["-o", "no/such/x.html"]])
def test_a_wrong_call_writes_nothing(cli, tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    assert cli("report", "sir", *call).code == 2
    assert not list(tmp_path.iterdir())


def test_the_horizon_follows_the_model_s_own_time_scale():
    sir = compartc.load("sir")
    for speed in (0.02, 1, 500):
        # At a speed of 1 the outbreak peaks on day 38 and is over by day 100.
        until = horizon(sir.with_values(beta=0.3 * speed, gamma=0.1 * speed)._system).length
        assert 80 <= until * speed <= 250


def test_the_horizon_covers_named_times_and_stops_before_a_blow_up():
    late = compartc.loads("compartments X\nflow X -> @ X\nevent dose at 700: X = 1\ninit X = 1")
    assert 700 < horizon(late._system).length <= 2000
    until, fault = horizon(compartc.loads("compartments X\nflow -> X @ X^2\ninit X = 1")._system)
    assert until < 1 and "t = 1" in fault


def test_a_notebook_shows_the_diagram_and_abridges_a_large_model(load):
    shown = load("sir")._repr_html_()
    assert "data:image/svg+xml" in shown and "<mfrac>" in shown
    names = [f"X{i}" for i in range(250)]
    large = compartc.loads(f"compartments {', '.join(names)}\nflow {', '.join(names)} -> @ 1 per capita")
    assert "No diagram" in large._repr_html_() and "first 100 of 250" in large._repr_html_()

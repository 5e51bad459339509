import csv
import io
import json
import math
from dataclasses import dataclass
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import compartc
from compartc._document.blocks import Equation, Heading, Math, Matrix, Note, Paragraph, Table, named
from compartc._document.cells import digits
from compartc._document.latex import latex_document
from compartc._document.names import name_box
from compartc._document.result import Result
from compartc._document.tex import plot_label, tex
from compartc._document.typeset import cell_box
from compartc._front.loading import formula

TEXTS = [
    "<script>x</script>",
    r"\input{x} 5% $a_b^c$ & #1 ~",
    "=1+1",
    " @SUM(A1)",
    "[a] | `b",
    "*é ą 感 β",
    "\x1b[2J\n",
]


@dataclass(frozen=True)
class Sample(Result):
    blocks: list

    def to_dict(self):
        return {"value": np.float64(math.inf), "list": np.arange(2)}

    def _blocks(self):
        return self.blocks


def everywhere(text):
    cells = [text, named(f"S[{text}]"), -1.5e-9, 1 - 2j, None, True]
    yield from (Heading(text), Paragraph(f"{text} `{text}`"), Note(text), Equation(cells, text))
    yield from (Table([text] * 6, [cells, cells]), Matrix(text, [cells[:2]] * 2, [text, text]))


HOSTILE = Sample([block for text in TEXTS for block in everywhere(text)])
SYSTEM = compartc.loads("""
    index k = 1..3
    compartments X[k], a, b, c, pop
    flow f[i in k]: X[i] -> @ a * b * c * pop * X[i]
""")._system
FORMULAS = {
    "a - (b - c)": "a - (b - c)",
    "-(a + b) * c": r"-(a + b)\,c",
    "a * (-b)": r"a\,(-b)",
    "(-a)^2": "(-a)^{2}",
    "(a^b)^c": "(a^{b})^{c}",
    "(a / b)^c": r"\left(\frac{a}{b}\right)^{c}",
    "a / (b * c)": r"\frac{a}{b\,c}",
    "2 * 3 * a": r"2 \cdot 3\,a",
    "pop * (a + b)": r"\mathrm{pop} \cdot (a + b)",
    "(1e-9)^a": "(10^{-9})^{a}",
    "sum(X[i] + a for i in k) * b": r"\left(\sum_{i} (X_{i} + a)\right)\,b",
    "sum(X[i] for i in k)^2": r"\left(\sum_{i} X_{i}\right)^{2}",
    "(a > b) * sqrt(abs(c))": r"[a > b]\,\sqrt{|c|}",
    "if a > 1 and (b < 1 or not c == 2) then floor(a) else min(a, b)": None,
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("beta_h", r"\beta_{h}"), ("S_H", "S_{H}"), ("h_mu", r"h_{\mu}"), ("β", r"\beta"), ("R0", "R_{0}"),
        ("I[adult]", r"I_{\text{adult}}"), ("long_name_here", r"\mathrm{long\_name\_here}"),
        ("N_total", r"N_{\mathrm{total}}"), ("E_1[0-4]", r"E_{1,\text{0-4}}"), ("Lambda", r"\Lambda"),
        ("betaH", r"\beta_{H}"), ("x_", r"\mathrm{x\_}"), ("beta_hv", r"\beta_{hv}"),
    ],
)  # fmt: skip
def test_names_get_greek_letters_and_subscripts(name, expected):
    assert tex(name_box(name)).strip() == expected


@pytest.mark.parametrize(("source", "expected"), [pair for pair in FORMULAS.items() if pair[1]])
def test_brackets_keep_the_meaning(source, expected):
    assert tex(cell_box(Math(formula(SYSTEM, source), SYSTEM))).strip() == expected


def test_numbers_are_short_but_never_a_false_one():
    values = [2.18635211, 0.99999996, 1 + 1e-15, 12345678.9, 1.5e-7, -0.0, 3]
    assert list(map(digits, values)) == ["2.18635", "0.99999996", "1", "12345679", "1.5e-7", "0", "3"]


def test_plot_labels_are_valid_mathtext_or_literal():
    parser = MathTextParser("path")
    assert plot_label("beta_h") == r"$\beta_{h}$"
    for name in ["β", "I[adult]", "E_1[0-4,a b]", "S[a_b]", "S[β]", "S[$]", "a_b_c", "pop_h", "x_", "Λ", r"$\x$"]:
        parser.parse(plot_label(name))
    assert plot_label("$a$") == r"\$a\$"


def test_text_is_aligned_and_cannot_steer_a_terminal():
    table = Table(["name", "value"], [[named("beta"), 0.25], ["感染", 100]])
    assert repr(Sample([table])) == "name  value\n----  -----\nbeta   0.25\n感染    100"
    assert "\x1b" not in str(HOSTILE)


def test_csv_has_no_formula_and_loses_no_digit():
    cells = [cell for row in csv.reader(io.StringIO(HOSTILE._rendered("csv"))) for cell in row]
    assert {cell for cell in cells if cell.strip().startswith(tuple("=+-@"))} == {"-1.5e-09"}
    table = Table(["x", "y"], [[1 / 3, Math(formula(SYSTEM, "-a * b"))]])
    assert Sample([table])._rendered("csv") == "x,y\n0.3333333333333333,(-a * b)\n"


def test_json_is_strict():
    assert json.loads(Sample([])._rendered("json")) == {"value": None, "list": [0, 1]}


def test_html_and_markdown_keep_text_as_text(hostile):
    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            assert tag not in ("script", "b")

        def handle_data(self, data):
            words.append(data)

    words = []
    for shown in (HOSTILE, hostile, hostile.transitions(expand=True)):
        Reader().feed(shown._repr_html_())
    assert "<script>x</script>" in words
    markdown = Sample([Table(["a"], [["<b>|x"]])])._rendered("md")
    assert markdown.splitlines()[-1] == r"| \<b\>\|x |"


def test_the_latex_compiles(hostile, load, pdflatex):
    formulas = Sample([Equation([named("x"), Math(formula(SYSTEM, source), SYSTEM)]) for source in FORMULAS])
    wide = Sample([Matrix("F V^-1", np.eye(12).tolist(), [f"I_{i}" for i in range(12)])])
    views = [
        view(expand=expand)
        for model in (hostile, load("ages"))
        for view in (model.equations, model.transitions)
        for expand in (False, True)
    ]
    log = pdflatex(latex_document("\n".join(each.to_latex() for each in (HOSTILE, formulas, wide, *views))))
    assert "Missing character" not in log and "Output written" in log


def test_long_equations_are_broken_to_fit_the_page(pdflatex):
    terms = " + ".join(f"{i} * X^{i}" for i in range(2, 80))
    model = compartc.loads(f"compartments X\nflow -> X @ {terms}")
    assert "Overfull" not in pdflatex(model.equations()._rendered("tex"))

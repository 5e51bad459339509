"""Whatever the text, the front end gives a model or a CompartcError."""

import os
import re

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import compartc
from compartc._base.errors import Source
from compartc._front.loading import shipped_specs
from compartc._front.syntax.formatting import formatted

# Set COMPARTC_FUZZ to a number of examples for a longer, unseeded search.
LONG = int(os.environ.get("COMPARTC_FUZZ", "0"))
fuzz = settings(max_examples=LONG or 150, derandomize=not LONG, deadline=None, suppress_health_check=list(HealthCheck))

SPECS = shipped_specs()
FOLDER = SPECS["sir"].parent
PIECES = [re.findall(r'"[^"\n]*"|\w+|\s+|.', path.read_text(encoding="utf-8")) for path in SPECS.values()]
EXTRA = "0 1e308 1e-400 9^9^9 inf -> [ ] ( ) , : .. if then else not for in per t sum when at after stages move read"
WORDS = st.sampled_from(sorted({*EXTRA.split(), *(p for pieces in PIECES for p in pieces if len(p) < 30)}))


@st.composite
def damaged_specs(draw):
    pieces = list(draw(st.sampled_from(PIECES)))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.randoms(use_true_random=False)).randrange(len(pieces))
        new = st.one_of(st.sampled_from(pieces), st.sampled_from(EXTRA.split()), st.text(max_size=2))
        pieces[at : at + draw(st.integers(0, 2))] = draw(st.lists(new, max_size=2))
    return "".join(pieces)


def loaded(text, folder=FOLDER):
    try:
        return compartc.loads(text, folder=folder)
    except compartc.CompartcError as error:
        assert "error[E" in str(error)
        return None


@fuzz
@given(st.one_of(damaged_specs(), damaged_specs(), st.lists(WORDS).map(" ".join), st.text()))
def test_any_spec_loads_or_is_refused_and_formatting_keeps_its_meaning(text):
    if (model := loaded(text)) and "\r" not in text:
        once = formatted(Source("", text))
        assert formatted(Source("", once)) == once
        assert loaded(once) == model


CELLS = st.sampled_from(
    ["", "a", "b", "n", "Total", "1", "2", "0,5", "1.000", "-3", "1e999", '"', "2024-01-31", "1/2/2024"]
)
TABLES = st.builds(
    lambda rows, delimiter, encoding: "\n".join(map(delimiter.join, rows)).encode(encoding, "replace"),
    st.lists(st.lists(st.one_of(CELLS, CELLS, CELLS, st.text(max_size=3)), max_size=4), max_size=5),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
USES = [
    *(
        f'param p[{over}] = read("t.csv"{column})'
        for over in ("g", "k", "g, g", "k, k")
        for column in ("", ", 2", ', "n"')
    ),
    'param p = read("t.csv")',
    'param p[g, k] = read("t.csv", 3, 0)',
    'index h = labels("t.csv", 1)',
    'index h = labels("t.csv", "n")',
    'let x = step("t.csv", 1, 2)',
    'let x = interpolate("t.csv", "a", "n")',
]


@fuzz
@given(st.one_of(TABLES, TABLES, st.binary(max_size=40)))
def test_any_table_is_read_or_refused(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    frame = "time day from 2024-01-01\nindex g = a, b\nindex k = 1..2\noutput y = 1\n"
    # One spec tries every way of reading, as all faults are found in one go.
    uses = (re.sub(r"^(\w+ \w)", rf"\g<1>{number}", use) for number, use in enumerate(USES))
    loaded(frame + "\n".join(uses), tmp_path)

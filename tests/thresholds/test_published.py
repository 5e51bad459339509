"""R0, its sensitivity indices and its thresholds for the models in tests/published, computed without compartc."""

import json
import re
from pathlib import Path

import pytest

import compartc
from compartc._analysis.thresholds import threshold

FOLDER = Path(__file__).parent.parent / "published"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.fixture(autouse=True)
def numbers_only(monkeypatch):
    """Keep the test quick. test_formulas_hold.py compares the formulas of these models with their numbers."""
    monkeypatch.setenv("COMPARTC_ALGEBRA_SECONDS", "0")
    monkeypatch.setattr(threshold, "_FINE_SEARCH", 0)


def short_name(element):
    """The expected values call `gamma[1]` g1, and `beta[1,2]` B12."""
    family, bracket, labels = element.partition("[")
    return {"beta": "B", "theta": "th"}.get(family, family[0]) + re.sub(r"\D", "", labels) if bracket else element


@pytest.mark.parametrize("name", EXPECTED)
def test_published(name):
    entry = EXPECTED[name]
    text = (FOLDER / entry["spec"]).read_text()
    number = "R0_share" if name == "busenberg" else "R0"
    if name in ("tien_earn", "codeco"):
        # The papers do not count shedding. R0's own note has the line that selects their convention.
        text += re.search(r"`(reproduction .*)`", "".join(compartc.loads(text).r0().notes))[1]
    model = compartc.loads(text).with_values(entry["set"])
    assert model.r0(number).value == pytest.approx(entry["R0"], rel=1e-9)
    found = model.sensitivity(number, elements=name == "vdw_multigroup")
    # Where births are defined by deaths, a parameter cannot change alone, and its total is the index.
    indices = {short_name(key): index for key, index in (found.total | found.indices).items()}
    expected = {key: index for key, index in entry["sensitivity"].items() if (name, key) != ("wonham", "beta_M")}
    assert {key: indices[key] for key in expected} == pytest.approx(expected, abs=2e-6)
    for parameter, values in entry["threshold"].items():
        parameter = "gamma[1]" if name == "vdw_multigroup" else parameter
        assert model.threshold(parameter, of=number).values == pytest.approx(values, rel=1e-8)

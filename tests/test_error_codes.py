"""Every code that the compiler can give is explained, and has a spec that gives it."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCE = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "compartc").rglob("*.py"))
USED = sorted(set(re.findall(r'"([EW]\d{3})"', SOURCE)))


def test_the_error_page_lists_exactly_the_codes_in_use(cli):
    assert sorted(line.split()[0] for line in cli("explain").out.splitlines()) == USED


def test_explain_prints_the_pages_text(cli):
    title, _, text = cli("explain", "e203").out.partition("\n\n")
    assert f"### {title}\n\n{text}" in (ROOT / "docs/errors.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("code", USED)
def test_every_code_has_a_bad_spec_or_a_test_of_its_own(code):
    """Some faults lie in the machine or the call, such as a missing extra, where no spec can put them."""
    tests = (path.read_text(encoding="utf-8") for path in (ROOT / "tests").glob("*/test_*.py"))
    assert any((ROOT / "tests/bad").glob(f"{code}-*")) or any(code in test for test in tests)

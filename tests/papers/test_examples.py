"""The scripts in examples/ draw every figure, and print the papers' numbers.

Where a paper prints no number, the expected one is from a separate NumPy and SymPy implementation.
"""

import contextlib
import io
import math
import re
import runpy
import sys
from itertools import pairwise
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
FIGURES = {"laura": "134567", "phaijoo": "1234567", "nasution": "1234", "tumilaar": "1234", "lahodny": "123456"}


class Printed(str):
    def rows(self, start, after=""):
        """The numbers after the last colon of each line that begins with `start`."""
        lines = self[self.index(after) :].split("\n\n" if after else "\0")[0].split("\n")
        return [[float(word) for word in line.rpartition(":")[2].split()] for line in lines if line.startswith(start)]

    def row(self, start):
        (only,) = self.rows(start)
        return only


@pytest.fixture(scope="module")
def printed(tmp_path_factory):
    """What a script prints. Each runs once."""
    folder, texts = tmp_path_factory.mktemp("figures"), {}
    matplotlib.use("agg")

    def run(name):
        if name not in texts:
            with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
                patch.setattr(sys, "argv", [name, str(folder)])
                runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
            plt.close("all")
            texts[name] = Printed(out.getvalue())
        return texts[name]

    run.folder = folder
    return run


def rises(values):
    return all(earlier < later for earlier, later in pairwise(values))


@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_is_drawn_through_the_public_api(printed, name):
    printed(name)
    for number in FIGURES[name]:
        assert plt.imread(printed.folder / f"{name}_{number}.png").std() > 0.02
    assert not re.search(r"\._[a-z]", (EXAMPLES / f"{name}.py").read_text(encoding="utf-8"))


def test_laura_ratio_rises_with_mechanical_transmission_and_bites(printed):
    rows = printed("laura").rows("n = ", after="Figure 4")
    assert rows[0][:2] == pytest.approx([1, 4.931437 / 3.463424], abs=5e-5)
    assert all(map(rises, rows))
    assert rises([row[1] for row in rows])


def test_laura_peaks(printed):
    text = printed("laura")
    chances, bites = text.rows("beta_M", after="Figure 5"), text.rows("n = ", after="Figure 6")
    ratios = text.rows("humans", after="Figure 7")
    assert (chances[-1][0], chances[-1][2]) == (264.42, 371.07)
    for rows in (chances, bites, ratios[::-1]):
        assert rises([row[2] for row in rows])
        # With mechanical transmission the outbreak is higher, and earlier.
        assert all(row[2] > row[0] and row[3] < row[1] for row in rows)


def test_phaijoo_tables(printed):
    text = printed("phaijoo")
    assert text.row("Endemic state") == [0.1556667, 2.345704e-4, 8.203179e-4]
    assert text.row("b:") + text.row("A:") + text.row("h_gamma:") == [1, 0.5, -0.49986]
    assert "0.0985961" in text


def test_phaijoo_peaks_come_in_the_papers_order(printed):
    rows = printed("phaijoo").rows("b = ", after="Figures 2 to 6")
    assert len(rows) == 4
    assert all(rises(days[::-1]) for days in zip(*rows, strict=True))


def test_nasution_r0_is_equation_27_above_q0_of_1_and_0_below(printed):
    text = printed("nasution")
    assert text.rows("state:") == [[0, 0], [18075, 20657.14]]
    rows = text.rows("q_m = ", after="Figure 4")
    assert rows[0] == [0.5, 0]
    for q0, r0 in rows[2:]:
        squared = 20000 * 0.08 * (1 - 1 / q0) * 0.75**2 * 0.5**2 / (10000 * 0.125046 * 0.07**2)
        assert r0 == pytest.approx(math.sqrt(squared), rel=2e-3)


def test_tumilaar_endemic_state_and_its_stability(printed):
    text = printed("tumilaar")
    assert text.row("dengue_intrinsic endemic") == pytest.approx([0.0268488, 1.1414e-4, 4.724e-4], rel=1e-4)
    assert text.row("dengue_intrinsic v0") == [0.4058623, 6.001249e-4, 3.356072e-5]
    assert text.row("dengue_intrinsic slowest") == [-6.3914e-4, 9.0853e-3]
    assert text.row("dengue_incubation slowest") == [-4.5229e-4, 7.5620e-3]
    assert text.count("conditions hold: True") == 2


def test_tumilaar_cycles_last_only_with_seasons(printed):
    text = printed("tumilaar")
    assert text.row("constant")[0] < 0.001
    assert min(text.row("seasonal, z = 0.3") + text.row("seasonal, z = 0.8")) > 1


def test_lahodny_table_3(printed):
    exact, simulated = zip(*printed("lahodny").rows("(", after="Table 3"), strict=True)
    published = (4831, 4829, 6599, 4332, 3188, 2092, 2333, 2859, 667, 2334, 2332, 4355, 1877)
    assert exact == tuple(value / 10_000 for value in published)
    approximations = (4831, 4834, 6564, 4398, 3204, 2092, 2350, 2809, 653, 2374, 2336, 4366, 1875)
    for p, ours, theirs in zip(exact, simulated, approximations, strict=True):
        assert abs(ours - theirs / 10_000) < 3.5 * math.sqrt(2 * p * (1 - p) / 10_000)


def test_lahodny_table_4(printed):
    published = {
        "theta_v": -0.9, "A_h": -0.5, "mu_h": 0.5, "beta_h": 0.5, "A_v": 0.5, "beta_v": 0.5, "gamma_h": -0.5,
        "mu_v": -0.3, "phi_v": 0.2, "tau": -0.11,
    }  # fmt: skip
    text = printed("lahodny")
    assert {name: round(text.row(f"index of {name}:")[0], 2) for name in published} == published
    assert text.row("index of phi_h") == [0.00014]


def test_lahodny_figures_4_and_6(printed):
    text = printed("lahodny")
    assert text.row("tau:") + text.row("theta_v, A_v") == [0.588355, 0.217367, 0.338313]
    assert text.row("mean, counting") == pytest.approx([50.3], abs=2)
    share, mean = text.row("share that get there")
    assert (share, mean) == (pytest.approx(0.933, abs=0.009), pytest.approx(35.9, abs=0.7))

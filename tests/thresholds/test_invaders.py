"""Invasion numbers, against their closed forms."""

from pathlib import Path

import pytest

import compartc
from tests import short_forms

FOLDER = Path(__file__).parent.parent / "published"
STRAINS = (
    "index s = a, b\ncompartments I[s], S\ninfected I\nparam beta[s] = [2, 3]\ninit S = 98, I[k in s] = 1\n"
    "flow up[k in s]: S -> I[k] @ beta[k]*S*I[k]/100\nflow down[k in s]: I[k] -> S after 1 in 2 stages"
)


def test_superinfection_as_in_van_den_driessche_and_watmough():
    """Strain 1 invades the equilibrium S = 1 / R2, I_2 = 1 - S through both S and I_2."""
    result = compartc.load(FOLDER / "vdw_multistrain.cmp").r0(invader="I_1")
    assert result.value == pytest.approx((0.45 / 3 + 1.5 * 2 / 3) / 0.5)
    assert result.disease_free == pytest.approx({"S": 1 / 3, "I_1": 0, "I_2": 2 / 3})


@pytest.mark.parametrize(("name", "invader"), [("aguiar", "I_2,I_12"), ("hiv_tb", ["L", "I", "J_2", "J_3"])])
def test_the_formulas_give_the_number_and_it_decides_stability(name, invader):
    model = compartc.load(FOLDER / f"{name}.cmp")
    result, given = model.r0(invader=invader).to_dict(), short_forms.parameters(model)
    assert short_forms.value(result["expression"], given) == pytest.approx(result["value"])
    known = short_forms.names(result["short"], given)
    assert short_forms.value(result["short"]["expression"], known) == pytest.approx(result["value"])
    assert result["value"] > 1 and result["growth_rate"] > 0


def test_elements_with_stages_compete_by_the_ratio_of_their_r0():
    model = compartc.loads(STRAINS)
    assert [model.r0(invader=name).value for name in ("I[a]", "I[b]")] == pytest.approx([2 / 3, 3 / 2])


def test_without_a_resident_it_is_the_strains_own_r0():
    result = compartc.loads(STRAINS).with_values({"beta[a]": 0.5}).r0(invader="I[b]")
    assert result.value == pytest.approx(3) and "No other infection persists" in result.notes[0]


@pytest.mark.parametrize(
    ("invader", "message"),
    [("I_2", "also passed on through `I_12`"), ("S", "not an infected"), ("I_1,I_2,I_12,I_21", "no resident")],
)
def test_bad_invaders(invader, message):
    with pytest.raises(compartc.CompartcError, match=message):
        compartc.load(FOLDER / "aguiar.cmp").r0(invader=invader)

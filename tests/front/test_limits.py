"""Past a limit there is a refusal, not a wait."""

import numpy as np
import pytest

import compartc

FRAME = "compartments S\nflow S -> @ S\n"
PATCHES = "index p = 1..50000\ncompartments X[p]\n"
TOO_LARGE = {
    "indices": "index p = 1..1\nparam x[" + ", ".join(f"a{i} in p" for i in range(80)) + "] = 1",
    "parameters": "index p = 1..4000\n" + "".join(f"param c{i}[p, p] = 1\n" for i in range(200)),
    "labels": "".join(f"index p{i} = 1..100000\n" for i in range(2000)),
    "stages": "compartments A, B, C\nflow A + B + C -> @ A * B * C\n"
    + "".join(f"flow {name} -> after 2 in 200 stages\n" for name in "ABC"),
    "condition": PATCHES + "flow [a in p]: X[a] -> @ X[a] * sum(X[b] for b in p if a * b == 6)",
    "shift": PATCHES + "flow [a in p]: X[a] -> @ X[a] * sum(X[b + 1] for b in p if b < a)",
}


@pytest.mark.parametrize("case", TOO_LARGE)
def test_what_is_too_large_is_refused(case):
    with pytest.raises(compartc.SpecError, match="E232"):
        compartc.loads(FRAME + TOO_LARGE[case]).simulate(until=1, step=1)


@pytest.mark.parametrize("formula", ['"\\' * 200_000, "a" * 200_000], ids=["quotes", "name"])
def test_a_long_line_gives_a_short_message(formula):
    with pytest.raises(compartc.SpecError) as caught:
        compartc.loads(f"{FRAME}output x = {formula}")
    assert len(str(caught.value)) < 1_000


def test_lets_that_double_are_not_written_out_for_a_stay():
    lets = "".join(f"let a{i + 1} = a{i} + a{i}\n" for i in range(60))
    spec = f"compartments E\nflow E -> after 1e12 in 2 stages\nlet a0 = E\n{lets}flow E -> @ a60 / 2^60\ninit E = 1"
    assert compartc.loads(spec).simulate(until=1)["E"][-1] == pytest.approx(0.367879441)


@pytest.mark.parametrize(
    "condition",
    [
        "abs(i - j) == 1",
        "j == i + 2 and k > 1",
        "abs(j - i) <= reach and i != j",
        "mod(i - j, 30) == 1 or i == j",
        "i - j > 100",
        "i + j == 20",
        "i == 2 * j",
    ],
)
def test_a_condition_on_distance_keeps_the_terms_that_python_keeps(condition):
    model = compartc.loads(
        FRAME + "index p = 1..40\nindex q = 5..35\nindex r = 1..3\nparam reach = 2\n"
        f"param x[i in p] = sum(j * j + k for k in r for j in q if {condition})"
    )
    names = {"mod": np.mod, "reach": 2}
    total = f"sum(j * j + k for k in (1, 2, 3) for j in range(5, 36) if {condition})"
    assert model.parameters["x"].tolist() == [eval(total, names | {"i": i}) for i in range(1, 41)]


def test_neighbours_among_very_many_patches():
    rate = "sum(X[b] for b in p if abs(a - b) == 1)"
    model = compartc.loads(f"{PATCHES}flow [a in p]: -> X[a] @ {rate}\ninit X[p] = 1")
    assert model.rhs()(0, model.initial_state()).tolist() == [1, *[2] * 49_998, 1]

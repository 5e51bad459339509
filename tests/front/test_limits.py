"""Past a limit there is a refusal, not a wait."""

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
    "condition": PATCHES + "flow [a in p]: X[a] -> @ X[a] * sum(X[b] for b in p if abs(a - b) == 1)",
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

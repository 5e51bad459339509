"""A seed gives the paths that it gave in release 0.1.0, with every kernel."""

import zlib

import pytest

import compartc

# These use only arithmetic that is rounded alike everywhere, as a C library's `sin` need not be.
SIR = """compartments S, I, R
    flow S -> I @ 0.3 * {} * S * I / (S + I + R)
    flow I -> R @ 0.1 * I
    init S = 2000, I = 5"""
PATCHES = """index p = 1..300
    compartments S[p], I[p]
    flow infection[a in p]: S[a] -> I[a] @ 0.01 * (1 + t / 50) * S[a] * (I[a] + 0.002 * sum(I))
    flow recovery[a in p]: I[a] -> S[a] @ 0.2 * I[a]
    init S[a in p] = 29, I[a in p] = if a < 9 then 1 else 0"""
CHANGING = SIR.format("(if t > 20 then 0.8 else 1) * (1 + t * (60 - t) / 2000)") + "\nevent at 7.5, 30: I = I + 2"
CASES = {
    "one run": (SIR.format(1), {"method": "ssa"}, 941424185),
    "lanes with thinning": (CHANGING, {"method": "ssa", "runs": 40}, 1577743949),
    "graph": (PATCHES, {"method": "ssa", "runs": 3}, 370555584),
    "leaps": (CHANGING, {"method": "tau", "runs": 40}, 249022889),
}


@pytest.mark.parametrize(("text", "options", "checksum"), CASES.values(), ids=CASES)
def test_a_seed_gives_the_released_paths(text, options, checksum):
    runs = compartc.loads(text).simulate(until=45.5, step=5, seed=1, threads=1, **options)
    assert zlib.crc32(runs["I"].astype("<f8").tobytes()) == checksum

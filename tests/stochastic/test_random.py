from functools import cache

import numpy as np
import pytest
from laws import assert_follows
from processors import RUNNABLE
from scipy import stats

from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL
from compartc._native.random import elementary, samplers, streams

DRAWS = 400_000
FORMULAS = {
    "binomial": lambda words, stream, a, b: samplers.binomial(words, a, b),
    "poisson": lambda words, stream, a, b: samplers.poisson(words, a),
    "uniform": lambda words, stream, a, b: stream.uniform(),
    "wait": lambda words, stream, a, b: (
        streams.Draws(a, a, a, a).following(stream.bits()).following(stream.bits()).wait
    ),
    "pick": lambda words, stream, a, b: [streams.Draws(a, a, a, a).following(stream.bits()).pick, stream.bits()][0],
    "log": lambda words, stream, a, b: elementary.log(a),
    "log1p": lambda words, stream, a, b: elementary.log1p(a),
    "exp": lambda words, stream, a, b: elementary.exp(a),
    "chance": lambda words, stream, a, b: elementary.hazard_probability(a),
    "coarse": lambda words, stream, a, b: elementary.end_negative_log(*elementary.begin_negative_log(a)),
}


@cache
def compiled(name, lanes, processor):
    """Item i is the second draw from the stream of run i."""
    module = Module()
    fn = module.function("run", [ADDRESS, ADDRESS, ADDRESS, INT, INT])
    a, b, result = (Pointer(address, REAL.wide(lanes)) for address in fn.arguments[:3])
    count, seed = fn.arguments[3:]
    words = fn.array(INT.wide(lanes), streams.WORDS)
    stream = streams.Stream(words, lanes, lanes)
    with fn.range(0, count // lanes) as i:
        stream.words = streams.first_words(seed, i * lanes + fn.lane_numbers(lanes))
        with fn.range(0, 2):
            result[i] = FORMULAS[name](words, stream, a[i], b[i])
    with jit.targeting(RUNNABLE[processor]):
        return jit.CompiledModule(module)["run"]


def computed(name, a=0.0, b=0.0, count=DRAWS, lanes=8, processor="host", seed=1):
    a, b, result = np.full(count, a, float), np.full(count, b, float), np.empty(count)
    compiled(name, lanes, processor)(a.ctypes.data, b.ctypes.data, result.ctypes.data, count, seed)
    return result


def test_a_stream_is_xoshiro256_plus_plus_started_by_splitmix64():
    mask, golden = 2**64 - 1, 0x9E3779B97F4A7C15

    def splitmix(state):
        while True:
            z = state = (state + golden) & mask
            z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & mask
            z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & mask
            yield z ^ (z >> 31)

    def xoshiro(s):
        while True:
            x = (s[0] + s[3]) & mask
            yield ((x << 23 | x >> 41) + s[0]) & mask
            t = (s[1] << 17) & mask
            s[2] ^= s[0]
            s[3] ^= s[1]
            s[1] ^= s[2]
            s[0] ^= s[3]
            s[2] ^= t
            s[3] = (s[3] << 45 | s[3] >> 19) & mask

    # NumPy has neither generator; this first output of SplitMix64 from 0 is the published one.
    assert next(splitmix(0)) == 0xE220A8397B1DCDAF
    words = splitmix(next(splitmix(2**64 - 5)))
    for draw in computed("uniform", count=8, seed=2**64 - 5):
        stream = xoshiro([next(words) for _ in range(4)])
        next(stream)
        assert draw == ((next(stream) >> 12) + 0.5) / 2**52


def test_the_wait_and_the_pick_of_one_output_are_independent_with_the_right_laws():
    wait, pick = computed("wait"), computed("pick")
    assert_follows(wait, stats.expon())
    assert_follows(pick, stats.uniform())
    cells = np.histogram2d(np.exp(-wait), pick, 50, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(cells.ravel()).pvalue > 1e-4


def test_elementary_functions_agree_with_numpy():
    small = np.geomspace(1e-300, 1, 40_000)
    wide = np.concatenate([np.geomspace(1e-300, 1e300, 20_000), np.linspace(0.5, 2, 20_000)])
    hazards = np.concatenate([small[::2], np.linspace(0, 60, 20_000)])
    for name, reference, x in [
        ("log", np.log, wide),
        ("log1p", np.log1p, wide),
        ("log1p", np.log1p, -small / 2),
        ("exp", np.exp, -hazards),
        ("chance", lambda h: -np.expm1(-h), hazards),
    ]:
        np.testing.assert_allclose(computed(name, x, count=len(x)), reference(x), rtol=3e-15, err_msg=name)
    u = np.concatenate([np.geomspace(2.0**-52, 1, 20_000), 1 - np.geomspace(1e-17, 0.5, 20_000)])
    waits = computed("coarse", u, count=len(u))
    assert waits.min() >= 0 and np.abs(waits + np.log(u)).max() < 2.5e-10


@pytest.mark.parametrize("mean", [1e-4, 0.3, 4, 15.99, 16, 23.7, 1e3, 1e6, 4e9])
def test_poisson_counts_follow_their_distribution(mean):
    assert_follows(computed("poisson", mean), stats.poisson(mean))


@pytest.mark.parametrize(
    ("n", "p"),
    [
        *[(1, 0.3), (5, 0.5), (31, 0.5), (32, 0.5), (40, 0.93), (100, 0.17), (1000, 0.8), (1e6, 0.01)],
        *[(8e9, 1e-14), (8e9, 1e-9), (8e9, 3e-9), (8e9, 0.4), (8e9, 1 - 1e-8), (1e15, 1e-13)],
    ],
)
def test_binomial_counts_follow_their_distribution(n, p):
    assert_follows(computed("binomial", n, p), stats.binom(int(n), p))


def test_counts_near_the_largest_whole_number_are_normal():
    assert_follows((computed("poisson", 1e15) - 1e15) / 1e15**0.5, stats.norm())
    assert_follows((computed("binomial", 4e15, 0.5) - 2e15) / 1e15**0.5, stats.norm())


def test_certain_counts():
    n, p = [0, 0, 7, 7, 9e15, 9e15, 0, 1], [0, 1, 0, 1, 0, 1, 0.5, 1]
    assert computed("binomial", n, p, count=8).tolist() == [0, 0, 0, 7, 0, 9e15, 0, 1]
    assert not computed("poisson", 0, count=8).any()


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_a_lane_draws_the_same_beside_any_neighbours_on_any_processor(name):
    random = np.random.default_rng(2)
    a, b = np.floor(10 ** random.uniform(-0.5, 4, 8000)), random.uniform(size=8000)
    alone = computed(name, a, b, 8000, lanes=1)
    for processor in RUNNABLE:
        assert (computed(name, a, b, 8000, processor=processor) == alone).all()

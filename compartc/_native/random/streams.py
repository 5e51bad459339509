"""One xoshiro256++ generator for each run (Blackman and Vigna), started from the seed and the run alone."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from compartc._native.llvm import maths
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import INT, Value, select
from compartc._native.random import elementary

# The integers of one stream's state.
WORDS = 4
_GOLDEN = 0x9E3779B97F4A7C15


def _mixed(z: Value) -> Value:
    """SplitMix64's output function, a bijection."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def _rotated(x: Value, places: int) -> Value:
    return maths.intrinsic("fshl", x, x, places)


def first_words(seed: Value, run: Value) -> list[Value]:
    """The state that a run starts from: its own four outputs of a SplitMix64 that the seed starts."""
    start = _mixed(seed + _GOLDEN)
    return [_mixed(start + (run * WORDS + word + 1) * _GOLDEN) for word in range(WORDS)]


def output(words: Sequence[Value]) -> Value:
    """The next 64 random bits."""
    return _rotated(words[0] + words[3], 23) + words[0]


def successor(words: Sequence[Value]) -> list[Value]:
    a, b, c, d = words
    return [a ^ d ^ b, b ^ c ^ a, c ^ a ^ (b << 17), _rotated(d ^ b, 45)]


class Draws(NamedTuple):
    """What an exact step needs, a standard exponential and a uniform in [0, 1), and half of the next wait.

    A logarithm is a long chain of operations. Spread over the two steps before it, it holds none up.
    """

    wait: Value
    pick: Value
    base: Value
    ratio: Value

    def following(self, bits: Value) -> Draws:
        """One output gives this pick and the next wait. Each has 52 bits, and their leading 32 differ."""
        wait = elementary.end_negative_log(self.base, self.ratio)
        pick = elementary.mantissa(_rotated(bits, 32)) - 1
        return Draws(wait, pick, *elementary.begin_negative_log(2 - elementary.mantissa(bits)))


class Stream:
    """The streams of some lanes, whose words lie in memory `stride` integers apart."""

    def __init__(self, words: Pointer, lanes: int, stride: int) -> None:
        self.cells = [(words.cast(INT) + word * stride).cast(INT.wide(lanes)) for word in range(WORDS)]

    @property
    def words(self) -> list[Value]:
        return [cell[0] for cell in self.cells]

    @words.setter
    def words(self, words: Sequence[Value]) -> None:
        for cell, word in zip(self.cells, words, strict=True):
            cell[0] = word

    def bits(self, mask: Value | None = None) -> Value:
        """The next output. Lanes outside `mask` keep their place, so no run feels its neighbours."""
        before = self.words
        after = successor(before)
        self.words = after if mask is None else [select(mask, *w) for w in zip(after, before, strict=True)]
        return output(before)

    def uniform(self, mask: Value | None = None) -> Value:
        """Uniform on 2^52 points that lie evenly inside (0, 1)."""
        return elementary.mantissa(self.bits(mask) >> 12) - (1 - 2.0**-53)

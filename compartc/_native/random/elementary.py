"""Logarithms and exponentials from arithmetic alone.

They run in all lanes at once, and unlike the C library's they give the same bits on every system.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartc._native.llvm import maths
from compartc._native.llvm.values import Value, select

_FRACTION = 2**52 - 1
_ONE = 1023 << 52
_LOG_2 = math.log(2)
# log 2 as a part whose small multiples are exact, and the rest.
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# P in log((1 + s) / (1 - s)) = s P(s^2) for |s| <= 3 - 2 sqrt 2, interpolated at Chebyshev points.
_FINE = (
    2.0000000000000027, 0.6666666666633967, 0.4000000011976386, 0.2857140925695623,
    0.22223817802129694, 0.18111512595252524, 0.16946649262897315,
)  # fmt: skip
_COARSE = (1.999999993803314, 0.6666694683193218, 0.39965904983744593, 0.3009819065485892)
_COARSE_ERROR = 1.22e-10


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """The constant comes first."""
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def mantissa(bits: Value) -> Value:
    """The real in [1, 2) whose fraction is the low 52 of `bits`."""
    return ((bits & _FRACTION) | _ONE).reinterpret()


def _exponent_plus_2_to_52(bits: Value) -> Value:
    """2^52 plus a biased exponent. Only AVX-512 could convert a vector of integers directly."""
    return ((bits >> 52) | ((1023 + 52) << 52)).reinterpret()


def begin_negative_log(u: Value) -> tuple[Value, Value]:
    """The first half of the work of -log u, for u in (0, 1]."""
    bits = u.reinterpret()
    m = mantissa(bits)
    halvings = (2.0**52 + 1023) - _exponent_plus_2_to_52(bits)
    return halvings * _LOG_2 + (_COARSE_ERROR - _LOG_2 / 2), (math.sqrt(2) - m) / (math.sqrt(2) + m)


def end_negative_log(base: Value, s: Value) -> Value:
    """The result is within 2.5e-10, and never negative. It is the wait of every exact step."""
    return base + s * polynomial(s * s, _COARSE)


def log(x: Value) -> Value:
    """The logarithm of a positive normal number, to a relative 2e-15."""
    shifted = x.reinterpret() + (_ONE - x.fn.value(math.sqrt(0.5)).reinterpret())
    exponent = _exponent_plus_2_to_52(shifted) - (2.0**52 + 1023)
    m = ((shifted & _FRACTION) + x.fn.value(math.sqrt(0.5)).reinterpret()).reinterpret()
    s = (m - 1) / (m + 1)
    return exponent * _LOG_2 + s * polynomial(s * s, _FINE)


def log1p(x: Value) -> Value:
    rounded = x + 1
    return log(rounded) + (x - (rounded - 1)) / rounded


def _reduced(x: Value) -> tuple[Value, Value]:
    """2^k and e^r - 1, where x = k log 2 + r. Below -700, x counts as -700."""
    x = maths.maximum(x, -700.0)
    # Adding 1.5 * 2^52 rounds to a whole number and leaves it in the low bits.
    rounded = x * (1 / _LOG_2) + 1.5 * 2.0**52
    k = rounded - 1.5 * 2.0**52
    r = (x - k * _LOG_2_HIGH) - k * _LOG_2_LOW
    power = ((rounded.reinterpret() << 52) + _ONE).reinterpret()
    # The even and the odd terms of Taylor's series, apart so that neither waits for the other.
    even, odd = (polynomial(r * r, [1 / math.factorial(n) for n in range(first, 13, 2)]) for first in (1, 2))
    return power, r * (even + r * odd)


def exp(x: Value) -> Value:
    """e^x for x <= 0."""
    power, rest = _reduced(x)
    return power + power * rest


def hazard_probability(hazard: Value) -> Value:
    """1 - e^-hazard, accurate for a tiny hazard too."""
    power, rest = _reduced(-hazard)
    return select(hazard > 40, 1.0, (1 - power) - power * rest)

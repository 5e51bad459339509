"""Exact binomial and Poisson counts, and gamma noise.

Small means are drawn by inversion, and the rest by Hörmann's transformed rejection with squeeze (BTRS and
PTRS). The acceptance tests work with differences from the mode, so that they stay accurate for huge counts.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import ADDRESS, INT, REAL, Operand, Value, select
from compartc._native.random.elementary import exp, log, log1p, polynomial
from compartc._native.random.streams import WORDS, Stream, first_words

# Rejection is valid from a mean of 10, and quicker than inversion from about here.
_LARGE_MEAN = 16
# A small mean gives a count above this less than once in 1e40 draws; only rounding leads a search so far.
_LONGEST_SEARCH = 100
# From this shape on, gamma noise differs from 1 by less than 1e-9, and the sampler's test would lose its accuracy.
_CONSTANT_SHAPE = 1e18
_LEAST_EXPONENT = -700.0
_HALF_LOG_2_PI = math.log(2 * math.pi) / 2
_TAILS = [math.lgamma(x) - ((x - 0.5) * math.log(x) - x + _HALF_LOG_2_PI) for x in range(1, 16)]


def binomial(words: Pointer, n: Value, p: Value) -> Value:
    """Draw the number of successes in `n` trials, in each lane. `words` points at the lanes' streams."""
    module = Function.of(n).module
    sampler = module.helper(("binomial", n.lanes), lambda: _binomial(module, n.lanes))
    return Function.of(n).call(sampler, words, n, p)


def poisson(words: Pointer, mean: Value) -> Value:
    module = Function.of(mean).module
    sampler = module.helper(("poisson", mean.lanes), lambda: _poisson(module, mean.lanes))
    return Function.of(mean).call(sampler, words, mean)


def count_samplers(seed: Value) -> dict[str, Callable[..., Value]]:
    """Return the samplers of the language's `binomial` and `poisson` for one run, with a stream that `seed` starts.

    They give NaN for invalid arguments. A number of trials that is not whole is rounded at random, without bias.
    """
    fn = Function.of(seed)
    words = fn.array(INT, WORDS)
    stream = Stream(words, 1, 1)
    stream.words = first_words(seed.reinterpret(), fn.value(0, INT))

    def successes(n: Value, p: Value) -> Value:
        valid = (n >= 0.0) & (n < math.inf) & (p >= 0.0) & (p <= 1.0)
        trials = maths.floor(n) + (stream.uniform() < n - maths.floor(n)).to_real()
        return select(valid, binomial(words, select(valid, trials, 0.0), select(valid, p, 0.0)), math.nan)

    def arrivals(mean: Value) -> Value:
        valid = (mean >= 0.0) & (mean < math.inf)
        return select(valid, poisson(words, select(valid, mean, 0.0)), math.nan)

    return {"binomial": successes, "poisson": arrivals}


def gamma_noise(words: Pointer, length: Value, sd: Value) -> Value:
    """Return the mean of gamma white noise over a leap, in each lane. It is 1 where `length` or `sd` is 0."""
    fn = Function.of(length)
    sampler = fn.module.helper(("gamma", length.lanes), lambda: _unit_gamma(fn.module, length.lanes))
    return select(sd >= 0.0, fn.call(sampler, words, length / (sd * sd)), math.nan)


def _unit_gamma(module: Module, lanes: int) -> Function:
    """Write a sampler of the gamma distribution with mean 1 and a given shape, by Marsaglia and Tsang's method."""
    fn, stream, result = _sampler(module, lanes, 1)
    _, shape = fn.arguments
    wanted = (shape > 0.0) & (shape < _CONSTANT_SHAPE)
    # A shape below 1 is drawn as shape + 1, and scaled by a power of a uniform number.
    is_small = wanted & (shape < 1.0)
    d = select(is_small, shape + 1.0, shape) - 1 / 3
    pending = fn.variable(wanted)
    with fn.loop() as draws:
        draws.exit_if(~pending.value.any())
        # Marsaglia's polar method gives a normal number where the point falls inside the unit circle.
        a, b, u = (stream.uniform(pending.value) for _ in range(3))
        radius = (2 * a - 1) * (2 * a - 1) + (2 * b - 1) * (2 * b - 1)
        normal = (2 * a - 1) * maths.sqrt(-2 * log(radius) / radius)
        step = normal / maths.sqrt(9 * d)
        cube = (1 + step) * (1 + step) * (1 + step)
        bound = normal * normal / 2 + d * (3 * log1p(step) - step * (3 + step * (3 + step)))
        accepted = pending.value & (radius < 1.0) & (step > -1.0) & (log(u) < bound)
        result.value = select(accepted, d * cube, result.value)
        pending.value &= ~accepted
    with fn.when(is_small.any()):
        power = log(stream.uniform(is_small)) / shape
        scale = select(power > _LEAST_EXPONENT, exp(maths.maximum(power, _LEAST_EXPONENT)), 0.0)
        result.value = select(is_small, result.value * scale, result.value)
    fn.ret(select(wanted, result.value / shape, 1.0))
    return fn


def _sampler(module: Module, lanes: int, arity: int) -> tuple[Function, Stream, Variable]:
    fn = module.private([ADDRESS, *[REAL.wide(lanes)] * arity], REAL.wide(lanes))
    return fn, Stream(Pointer(fn.arguments[0], INT), lanes, lanes), fn.variable(0, REAL.wide(lanes))


def _binomial(module: Module, lanes: int) -> Function:
    fn, stream, count = _sampler(module, lanes, 2)
    _, n, chance = fn.arguments
    p = maths.minimum(chance, 1 - chance)
    mean = n * p
    with fn.when((small := (mean > 0) & (mean < _LARGE_MEAN)).any()):
        odds = p / (1 - p)
        _invert(stream, count, small, exp(n * log1p(-p)), (n + 1) * odds, odds, n)
    with fn.when((large := mean >= _LARGE_MEAN).any()):
        _reject_binomial(stream, count, large, n, p)
    fn.ret(select(chance > 0.5, n - count.value, count.value))
    return fn


def _poisson(module: Module, lanes: int) -> Function:
    fn, stream, count = _sampler(module, lanes, 1)
    _, mean = fn.arguments
    with fn.when((small := (mean > 0) & (mean < _LARGE_MEAN)).any()):
        _invert(stream, count, small, exp(-mean), mean, 0, math.inf)
    with fn.when((large := mean >= _LARGE_MEAN).any()):
        _reject_poisson(stream, count, large, mean)
    fn.ret(count.value)
    return fn


def _invert(stream: Stream, count: Variable, mask: Value, at_zero: Value, a: Value, b: Operand, most: Operand) -> None:
    """Search up from 0 through the distribution with P(k) = (a / k - b) P(k - 1)."""
    fn = Function.of(mask)
    pending = fn.variable(mask)
    with fn.loop() as draws:
        rest = fn.variable(select(pending.value, stream.uniform(pending.value) - at_zero, -1.0))
        mass, k, found = fn.variable(at_zero), fn.variable(0.0), fn.variable(0, at_zero.type)
        with fn.loop() as search:
            above = rest.value > 0
            search.exit_if(~above.any() | (k.value > _LONGEST_SEARCH))
            k.value += 1
            found.value += above.to_real()
            mass.value = select(above, mass.value * (a * (1 / k.value) - b), 0.0)
            rest.value -= mass.value
        count.value = select(pending.value, found.value, count.value)
        pending.value &= found.value > maths.minimum(fn.value(most, at_zero.type), _LONGEST_SEARCH)
        draws.exit_if(~pending.value.any())


def _reject(
    stream: Stream,
    count: Variable,
    mask: Value,
    hat: tuple[Value, Value, Value],
    squeeze: Value,
    most: Operand,
    accepts: Callable[[Value, Value], Value],
) -> None:
    """Draw from the hat until `accepts(k, height)`, where the height is uniform under the hat's density."""
    fn, (a, b, centre) = Function.of(mask), hat
    pending = fn.variable(mask)
    with fn.loop() as draws:
        u, v = stream.uniform(pending.value) - 0.5, stream.uniform(pending.value)
        inverse = 1 / (edge := 0.5 - maths.absolute(u))
        k = maths.floor((2 * a * inverse + b) * u + centre)
        count.value = select(pending.value, k, count.value)
        possible = (k >= 0) & (k <= most)
        pending.value &= ~(possible & (edge >= 0.07) & (v <= squeeze))
        draws.exit_if(~pending.value.any())
        pending.value &= ~(possible & accepts(k, v / (a * inverse * inverse + b)))
        draws.exit_if(~pending.value.any())


def _reject_binomial(stream: Stream, count: Variable, mask: Value, n: Value, p: Value) -> None:
    deviation = maths.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
    a = -0.0873 + 0.0248 * b + 0.01 * p
    inverse = 1 / b

    def accepts(k: Value, height: Value) -> Value:
        mode = maths.floor((n + 1) * p)
        slope = log(p * (n - mode + 1) / ((1 - p) * (mode + 1)))
        ratio = _factorial_ratio(mode, k) + _factorial_ratio(n - mode, n - k) + (k - mode) * slope
        return log(height * (2.83 + 5.1 * inverse) * deviation) <= ratio

    _reject(stream, count, mask, (a, b, n * p + 0.5), 0.92 - 4.2 * inverse, n, accepts)


def _reject_poisson(stream: Stream, count: Variable, mask: Value, mean: Value) -> None:
    b = 0.931 + 2.53 * maths.sqrt(mean)
    a = -0.059 + 0.02483 * b

    def accepts(k: Value, height: Value) -> Value:
        excess = (k - mean) + 1
        scaled = height * (1.1239 + 1.1328 / (b - 3.4)) * maths.sqrt(k + 1)
        return log(scaled) <= excess - k * log1p(excess / mean) - _HALF_LOG_2_PI - _stirling_tail(k + 1)

    _reject(stream, count, mask, (a, b, mean + 0.43), 0.9277 - 3.6224 / (b - 2), math.inf, accepts)


def _factorial_ratio(x: Value, y: Value) -> Value:
    """log(x! / y!) + (y - x) log(x + 1), which is small when y is near x."""
    gap = y - x
    return gap - (y + 0.5) * log1p(gap / (x + 1)) + (_stirling_tail(x + 1) - _stirling_tail(y + 1))


def _stirling_tail(x: Value) -> Value:
    """What Stirling's formula lacks of log Gamma(x), for a whole x."""
    fn, inverse = Function.of(x), 1 / x
    tail = fn.variable(inverse * polynomial(inverse * inverse, (1 / 12, -1 / 360, 1 / 1260, -1 / 1680)))
    with fn.when((small := (x >= 1) & (x <= len(_TAILS))).any()):
        place = select(small, x - 1, 0.0).to_int()
        tail.value = select(small, fn.table(_TAILS).gather(place), tail.value)
    return tail.value

"""Machine code for the weighting and systematic resampling step of a particle filter."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._native.llvm import jit, maths
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, select
from compartc._native.runtime.packing import address


class Resampled(NamedTuple):
    """For each particle, the position of its ancestor among all particles. For each filter, the logarithm of its
    mean weight and its effective number of particles.
    """

    ancestors: Ints
    log_means: Floats
    effective: Floats


def resample(log_weights: Floats, uniforms: Floats) -> Resampled:
    """Resample each row of an array (filters, particles), given one uniform number for each filter.

    NaN counts as a weight of 0. A filter in which every weight is 0 keeps its particles. The array is overwritten.
    """
    filters, particles = log_weights.shape
    ancestors, results = np.empty(filters * particles, np.int64), np.empty((2, filters))
    arrays = map(address, (log_weights, uniforms, ancestors, results))
    _compiled(jit.target())["resample"](*arrays, filters, particles)
    return Resampled(ancestors, *results)


@cache
def _compiled(_: jit.Target) -> jit.CompiledModule:
    module = Module()
    fn = module.function("resample", (ADDRESS, ADDRESS, ADDRESS, ADDRESS, INT, INT))
    weights, uniforms, results = (Pointer(fn.arguments[position], REAL) for position in (0, 1, 3))
    ancestors, filters, particles = Pointer(fn.arguments[2], INT), fn.arguments[4], fn.arguments[5]
    with fn.range(0, filters) as number:
        first, stop = number * particles, (number + 1) * particles
        highest, total, squares = fn.variable(-math.inf), fn.variable(0.0), fn.variable(0.0)
        with fn.range(first, stop) as particle:
            highest.value = maths.maximum(weights[particle], highest.value)
            ancestors[particle] = particle
        results[number], results[filters + number] = -math.inf, 0.0
        with fn.when(highest.value > -math.inf):
            with fn.range(first, stop) as particle:
                weight = maths.library("exp", weights[particle] - highest.value)
                weight = select(maths.is_nan(weight), 0.0, weight)
                total.value, squares.value = total.value + weight, squares.value + weight * weight
                weights[particle] = total.value
            results[number] = highest.value + maths.library("log", total.value / particles.to_real())
            results[filters + number] = total.value * total.value / squares.value
            chosen, spacing = fn.variable(first), total.value / particles.to_real()
            with fn.range(0, particles) as offspring:
                mark = (offspring.to_real() + uniforms[number]) * spacing
                with fn.loop() as loop:
                    # The second test keeps a rounding error from choosing a last particle whose weight is 0.
                    loop.exit_if((weights[chosen.value] > mark) | (weights[chosen.value] >= total.value))
                    chosen.value = chosen.value + 1
                ancestors[first + offspring] = chosen.value
    return jit.CompiledModule(module)

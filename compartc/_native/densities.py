"""Machine code for the log densities of observations and priors, and for their derivatives."""

from __future__ import annotations

from functools import cache

import numpy as np

from compartc._model import expression as ex
from compartc._model.differentiate import derivative
from compartc._model.distributions import DISTRIBUTIONS
from compartc._model.expression import Expr, Floats
from compartc._native.codegen.arithmetic import compile_expression, named_values
from compartc._native.llvm import jit
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL
from compartc._native.runtime.packing import address


def log_densities(name: str, inputs: Floats, with_derivatives: bool = False) -> Floats:
    """Evaluate a distribution at many points.

    `inputs` is a C-contiguous array whose first axis holds the value and then each argument. The first axis of the
    result holds the log density and then, `with_derivatives`, its derivative by each of those inputs. The log density
    is minus infinity for an impossible value, and NaN where an argument is out of its range.
    """
    results = np.empty((1 + len(inputs) * with_derivatives, *inputs.shape[1:]))
    _compiled(name, with_derivatives, jit.target())["evaluate"](address(inputs), address(results), inputs[0].size)
    return results


@cache
def _compiled(name: str, with_derivatives: bool, _: jit.Target) -> jit.CompiledModule:
    kind = DISTRIBUTIONS[name]
    names, density = ("x", *kind.arguments), kind.formula()

    def by(wanted: str) -> Expr:
        if wanted == "x" and kind.is_count:
            return ex.ZERO
        return derivative(density, lambda variable: ex.ONE if variable == ex.Ref(wanted) else ex.ZERO)

    module = Module()
    fn = module.function("evaluate", (ADDRESS, ADDRESS, INT))
    inputs, results, count = Pointer(fn.arguments[0], REAL), Pointer(fn.arguments[1], REAL), fn.arguments[2]
    with fn.range(0, count) as point:
        leaves = named_values({name: inputs[count * row + point] for row, name in enumerate(names)})
        for row, formula in enumerate([density, *(map(by, names) if with_derivatives else ())]):
            results[count * row + point] = compile_expression(fn, formula, leaves)
    return jit.CompiledModule(module)

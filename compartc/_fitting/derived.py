"""The reproduction numbers of a model, as functions of its estimated parameters."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from compartc._base.errors import CompartcError, captured_warnings
from compartc._fitting.problem import Problem
from compartc._fitting.scale import Scale
from compartc._model.expression import Floats
from compartc._model.walk import depends_on_time
from compartc._sweep.evaluation import evaluate_sets

_STEP = 1e-5


class Derived(NamedTuple):
    """The reproduction number `name`, with the model frozen at the start of the fit."""

    name: str
    problem: Problem
    scale: Scale

    def values(self, xs: Floats) -> Floats:
        """Return the number at each row of `xs`, or NaN where it is not defined."""
        samples = dict(zip(self.problem.estimated.names, self.scale.natural(xs).T, strict=True))
        with captured_warnings():
            try:
                return evaluate_sets(self.problem.model, samples, [self.name], self.problem.start).values[self.name]
            except CompartcError:
                return np.full(len(xs), math.nan)

    def linearised(self, x: Floats) -> tuple[float, Floats]:
        """Return the number's logarithm and the gradient of that."""
        steps = _STEP * np.eye(len(x))
        with np.errstate(all="ignore"):
            logs = np.log(self.values(np.concatenate([x[None], x + steps, x - steps])))
            return float(logs[0]), (logs[1 : 1 + len(x)] - logs[1 + len(x) :]) / (2 * _STEP)


def derived_numbers(problem: Problem, scale: Scale, x: Floats) -> tuple[list[Derived], list[str]]:
    """Return the model's reproduction numbers that are defined at `x`, and notes on them."""
    model = problem.model
    names = dict.fromkeys([*(["R0"] if model.infected else []), *(number.name for number in model.reproductions)])
    numbers = [Derived(name, problem, scale) for name in names]
    defined = [number for number in numbers if 0 < number.values(x[None])[0] < math.inf]
    notes = [
        f"`{n.name}` is 0 or undefined at the estimates; `compartc r0` says why." for n in numbers if n not in defined
    ]
    if defined and (model.events or depends_on_time(model, *(flow.rate for flow in model.flows))):
        notes.append(f"`{defined[0].name}` is that of the model frozen at the start, and without its events.")
    return defined, notes

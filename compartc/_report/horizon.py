"""Choose the time at which a report's plots end."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc._base.errors import SimulationError, captured_warnings
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.system import At, Every, System
from compartc._model.values import parameter_values
from compartc._model.walk import (
    dynamic_formulas,
    free_variables,
    is_constant,
    nodes_through_formulas,
)
from compartc._simulation.grid import default_until
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate

_ROWS = 200
_MAX_TRIALS = 12
# A solution is near enough to equilibrium when at most this share of its total variation is in its second half.
_LATE_VARIATION_SHARE = 0.15
# An oscillation is shown well enough by this many peaks and troughs.
_ENOUGH_EXTREMA = 7
_BLOW_UP_FACTOR = 1e3
# A time in a spec that is this many times the default horizon is taken to mean "never".
_NEVER_FACTOR = 100


class Horizon(NamedTuple):
    # The length of the run, from the model's start time.
    length: float
    # The error that stopped a longer solution, if there was one.
    failure: str = ""


def horizon(system: System) -> Horizon:
    """Find an end time that shows the whole course of the dynamics and little else.

    Starting from the default, trial solutions double it or divide it by four. It stays past every time that the
    spec names. A model with a data series keeps the default, since it cannot run past its data.
    """
    formulas = [*dynamic_formulas(system), *(output.value for output in system.outputs)]
    start = float(system.start_time)
    default = default_until(system, None, start, start) - start
    if not system.flows or any(isinstance(node, ex.Series) for node in nodes_through_formulas(system, *formulas)):
        return Horizon(default)
    shortest = 1.25 * max(
        (time - start for time in _named_times(system, formulas) if 0 < time - start < _NEVER_FACTOR * default),
        default=0,
    )
    until, direction, failure = max(default, shortest), 0, ""
    for _ in range(_MAX_TRIALS):
        try:
            paths = _trial_solution(system, until)
        except SimulationError as error:
            change, failure, shortest = -1, error.diagnostics[0].message, 0
        else:
            if (change := _needed_change(paths)) == 0:
                return Horizon(
                    _round_number(max(shortest, until * _active_fraction(paths)), until if failure else math.inf),
                    failure,
                )
        if change == -direction or (change < 0 and until / 4 < shortest):
            until = until / 2 if direction > 0 else until
            return Horizon(_round_number(until, until if failure else math.inf), failure)
        until, direction = until * (2 if change > 0 else 0.25), change
    return Horizon(default)


def _trial_solution(system: System, length: float) -> Floats:
    """Solve the ODEs, and give a row for each compartment. A family is represented by its total."""
    columns = [f"sum({each.name})" if each.indices else each.name for each in system.compartments]
    with captured_warnings(), np.errstate(all="ignore"):
        run = simulate(
            system, Options(until=float(system.start_time) + length, step=length / _ROWS, rtol=1e-6, columns=columns)
        )
    return np.array([run[column][: _ROWS + 1] for column in columns])


def _relative_steps(paths: Floats) -> Floats:
    """Give the changes between successive times as fractions of each path's range, without constant paths."""
    ranges = np.ptp(paths, axis=1)
    moving = ranges > 1e-5 * np.abs(paths).max(axis=1) + 1e-9
    return np.asarray(np.diff(paths[moving], axis=1) / ranges[moving, None])


def _needed_change(paths: Floats) -> int:
    """Give 1 if the horizon is too short, -1 if it is too long, and 0 if it will do."""
    steps = _relative_steps(paths)
    if not len(steps):
        return 0
    if np.abs(paths[:, -1]).sum() > _BLOW_UP_FACTOR * max(np.abs(paths[:, : _ROWS // 2]).sum(axis=0).max(), 1):
        return -1
    extrema = max(np.count_nonzero(np.diff(np.sign(path[np.abs(path) > 1e-4]))) for path in steps)
    if extrema > 5 * _ENOUGH_EXTREMA or _active_fraction(paths) < 0.05:
        return -1
    late = np.abs(steps[:, _ROWS // 2 :]).sum(axis=1) / np.abs(steps).sum(axis=1)
    # Slow demography may go on in one or two compartments long after an outbreak is over.
    return (
        0
        if extrema >= _ENOUGH_EXTREMA
        or (np.median(late) <= _LATE_VARIATION_SHARE and late.mean() <= 2 * _LATE_VARIATION_SHARE)
        else 1
    )


def _active_fraction(paths: Floats) -> float:
    """Give the fraction of the horizon in which the typical path does 97% of its changing, plus a margin."""
    steps = np.abs(_relative_steps(paths))
    if not len(steps):
        return 1.0
    cumulative = np.cumsum(steps, axis=1) / steps.sum(axis=1, keepdims=True)
    return min(1.0, 1.5 * (1 + float(np.median(np.argmax(cumulative >= 0.97, axis=1)))) / _ROWS)


def _named_times(system: System, formulas: list[Expr]) -> Iterator[float]:
    """Yield the times of the spec's events, and the times with which its formulas compare `t`."""
    named: list[Expr] = []
    for event in system.events:
        match event.trigger:
            case At(times):
                named += times
            case Every(period, start, end):
                named.append(end or ex.add(start, ex.multiply(ex.number(3), period)))
    for node in nodes_through_formulas(system, *formulas):
        if isinstance(node, ex.Compare) and ex.Time() in (node.left, node.right):
            named.append(node.right if node.left == ex.Time() else node.left)
    evaluator = Evaluator(system, parameter_values(system))
    for formula in named:
        if is_constant(system, formula) and not free_variables(formula):
            yield evaluator.number(formula)


def _round_number(value: float, limit: float) -> float:
    """Round up to a round number, or down if that would exceed `limit`."""
    power = math.floor(math.log10(value))
    steps = [float(f"{digits}e{power}") for digits in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)]
    above = min(step for step in steps if step >= value * (1 - 1e-9))
    return above if above <= limit else max(step for step in steps if step <= value * (1 + 1e-9))

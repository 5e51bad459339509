"""How far in time to plot: until the model has done what it is going to do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc._base.errors import SimulationError, diverted
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.system import At, Every, System
from compartc._model.values import parameter_values
from compartc._model.walk import (
    event_formulas,
    free_variables,
    is_constant,
    nodes_through_formulas,
)
from compartc._simulation.grid import default_until
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate

_ROWS = 200
_MOST_TRIALS = 12
# A path has settled when its second half holds no more than this share of its movement.
_SETTLED = 0.15
_ENOUGH_TURNS = 7
_RUNAWAY = 1e3
# A spec says "never" with a time this many times the usual span.
_NEVER = 100


class Horizon(NamedTuple):
    until: float
    # Why a longer solution broke down, if one did.
    fault: str = ""


def horizon(system: System) -> Horizon:
    """Trial solutions shrink or stretch a usual span until it shows the whole course, and little else."""
    formulas = [*(flow.rate for flow in system.flows), *(output.value for output in system.outputs)]
    formulas += [formula for event in system.events for formula in event_formulas(event)]
    usual = default_until(system, None)
    if not system.flows or any(isinstance(node, ex.Series) for node in nodes_through_formulas(system, *formulas)):
        return Horizon(usual)
    least = 1.25 * max((time for time in _named_times(system, formulas) if 0 < time < _NEVER * usual), default=0)
    until, direction, fault = max(usual, least), 0, ""
    for _ in range(_MOST_TRIALS):
        try:
            paths = _trial(system, until)
        except SimulationError as error:
            wanted, fault, least = -1, error.diagnostics[0].message, 0
        else:
            if (wanted := _verdict(paths)) == 0:
                return Horizon(_rounded(max(least, until * _busy_share(paths)), until if fault else math.inf), fault)
        if wanted == -direction or (wanted < 0 and until / 4 < least):
            until = until / 2 if direction > 0 else until
            return Horizon(_rounded(until, until if fault else math.inf), fault)
        until, direction = until * (2 if wanted > 0 else 0.25), wanted
    return Horizon(usual)


def _trial(system: System, until: float) -> Floats:
    """The path of each compartment, with a family as its total."""
    columns = [f"sum({each.name})" if each.indices else each.name for each in system.compartments]
    with diverted(), np.errstate(all="ignore"):
        run = simulate(system, Options(until=until, step=until / _ROWS, rtol=1e-6, columns=columns))
    return np.array([run[column][: _ROWS + 1] for column in columns])


def _movement(paths: Floats) -> Floats:
    """The steps of each path that moves at all, as shares of its range."""
    ranges = np.ptp(paths, axis=1)
    moving = ranges > 1e-5 * np.abs(paths).max(axis=1) + 1e-9
    return np.asarray(np.diff(paths[moving], axis=1) / ranges[moving, None])


def _verdict(paths: Floats) -> int:
    """1 if the span is too short, -1 if it is too long, and 0 if it will do."""
    steps = _movement(paths)
    if not len(steps):
        return 0
    if np.abs(paths[:, -1]).sum() > _RUNAWAY * max(np.abs(paths[:, : _ROWS // 2]).sum(axis=0).max(), 1):
        return -1
    turns = max(np.count_nonzero(np.diff(np.sign(path[np.abs(path) > 1e-4]))) for path in steps)
    if turns > 5 * _ENOUGH_TURNS or _busy_share(paths) < 0.05:
        return -1
    late = np.abs(steps[:, _ROWS // 2 :]).sum(axis=1) / np.abs(steps).sum(axis=1)
    # Slow demography may go on in one or two compartments long after an outbreak is over.
    return 0 if turns >= _ENOUGH_TURNS or (np.median(late) <= _SETTLED and late.mean() <= 2 * _SETTLED) else 1


def _busy_share(paths: Floats) -> float:
    """The share of the span in which something happens, and a margin."""
    steps = np.abs(_movement(paths))
    if not len(steps):
        return 1.0
    done = np.cumsum(steps, axis=1) / steps.sum(axis=1, keepdims=True)
    return min(1.0, 1.5 * (1 + float(np.median(np.argmax(done >= 0.97, axis=1)))) / _ROWS)


def _named_times(system: System, formulas: list[Expr]) -> Iterator[float]:
    """Times at which the spec says that something happens."""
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


def _rounded(value: float, most: float) -> float:
    """The next round number up, unless that is past `most`."""
    power = math.floor(math.log10(value))
    steps = [float(f"{digits}e{power}") for digits in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)]
    above = min(step for step in steps if step >= value * (1 - 1e-9))
    return above if above <= most else max(step for step in steps if step <= value * (1 + 1e-9))

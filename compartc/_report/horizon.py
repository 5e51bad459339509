"""How far in time to plot: until the model has done what it is going to do."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator

import numpy as np

from compartc._base.errors import CompartcError, SimulationError
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.notation import text
from compartc._model.system import At, Every, System
from compartc._model.values import parameter_values
from compartc._model.walk import (
    depends_on_time,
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


def horizon(system: System) -> float:
    """Trial solutions halve or double a usual span until it shows the whole course, and little else."""
    formulas = [*(flow.rate for flow in system.flows), *(output.value for output in system.outputs)]
    formulas += [formula for event in system.events for formula in event_formulas(event)]
    until = default_until(system)
    if any(isinstance(node, ex.Series) for node in nodes_through_formulas(system, *formulas)):
        return until
    least = 1.25 * max(_named_times(system, formulas), default=0)
    forced = depends_on_time(system, *formulas) and not least
    until, direction = max(until, least), 0
    for _ in range(_MOST_TRIALS):
        paths = _trial(system, until)
        wanted = -1 if paths is None else _verdict(paths, forced)
        if paths is not None and wanted == 0:
            return _round_up(max(least, until * (1 if forced else _busy_share(paths))))
        if wanted == -direction or (wanted < 0 and until / 4 < least):
            return _round_up(until / 2 if direction > 0 else until)
        until, direction = until * (2 if wanted > 0 else 0.25), wanted
    return default_until(system)


def totals(system: System) -> list[str]:
    """A column for each compartment, with a family as its total."""
    return [f"sum({text(ex.Ref(c.name))})" if c.indices else c.name for c in system.compartments]


def _trial(system: System, until: float) -> Floats | None:
    """Each compartment's path, or None where the solution breaks down."""
    columns = totals(system)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            run = simulate(system, Options(until=until, step=until / _ROWS, rtol=1e-6, columns=columns))
        except SimulationError:
            return None
    return np.array([run[column] for column in columns])


def _movement(paths: Floats) -> Floats:
    """The steps of each path that moves at all, as shares of its range."""
    ranges = np.ptp(paths, axis=1)
    moving = ranges > 1e-5 * np.abs(paths).max(axis=1) + 1e-9
    return np.asarray(np.diff(paths[moving], axis=1) / ranges[moving, None])


def _verdict(paths: Floats, forced: bool) -> int:
    """1 if the span is too short, -1 if it is too long, and 0 if it will do."""
    steps = _movement(paths)
    if not len(steps):
        return 0
    if np.abs(paths[:, -1]).sum() > _RUNAWAY * max(np.abs(paths[:, : _ROWS // 2]).sum(axis=0).max(), 1):
        return -1
    turns = max(np.count_nonzero(np.diff(np.sign(path[np.abs(path) > 1e-4]))) for path in steps)
    if turns > 5 * _ENOUGH_TURNS or (_busy_share(paths) < 0.05 and not forced):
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
    return min(1.0, 1.3 * (1 + float(np.median(np.argmax(done >= 0.97, axis=1)))) / _ROWS)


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
            try:
                time = evaluator.number(formula)
            except CompartcError:
                continue  # The simulation will name the parameter that has no value.
            # A spec says "never" with a huge time.
            if 0 < time < 100 * default_until(system):
                yield time


def _round_up(value: float) -> float:
    power = math.floor(math.log10(value))
    steps = (float(f"{digits}e{power}") for digits in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10))
    return min(step for step in steps if step >= value * (1 - 1e-9))

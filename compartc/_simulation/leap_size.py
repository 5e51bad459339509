"""Choose the step of tau-leaping, and check one that the user chose."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from compartc._base.errors import CompartcError, warn
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import parameter_values, state_values
from compartc._model.walk import depends_on_time, nodes_through_formulas
from compartc._simulation.grid import TOLERANCE, round_down
from compartc._simulation.inputs import Inputs
from compartc._simulation.options import wrong

# The share of a compartment that may leave or arise in one default leap. Stays are too long by half of it.
_MOST_TURNOVER = 0.01
_MOST_LEAPS = 1e10
# The times after the start at which rates are sampled. They follow no calendar, so that they seldom fall in
# a recurring pulse that is written with `if`, which gets a leap of its own.
_SAMPLE_TIMES = 0.013 * 1.4 ** np.arange(60)


def choose_dt(
    inputs: Inputs, dt: float | None, is_default: bool, start: float, times: Floats, step: float | None
) -> float:
    """Return the step to use, with a warning if it does not suit the model or the rows.

    Args:
        inputs: The values of the runs.
        dt: The step that was given or saved, or None.
        is_default: Whether the step is for us to choose, or was chosen by us for a run that is continued.
        start: The time from which leaps are counted.
        times: The times of the rows.
        step: The time between rows, or None if `times` were given one by one.
    """
    until = float(times[-1])
    if is_default or dt is None:
        default = _default_dt(inputs, start, times, step)
        if dt is not None and dt != default:
            message = f"the saved runs' `dt` of {dt:g} is kept, where one longer run would choose {default:g}"
            warn("W566", message, hint="give --dt when you save the state, or give another one now")
        dt = dt or default
    if (leaps := (until - start) / dt) > _MOST_LEAPS:
        raise wrong(f"a `dt` of {dt:g} makes {leaps:.3g} leaps in each run", "choose a longer `--dt`")
    if step is None and not _divides(dt, times[:-1] - start):
        message = f"some of the `times` are not at the end of a leap of {dt:g}, so their rows show an earlier leap"
        warn("W560", message, hint="choose a --dt that divides the time from the start to each row")
    elif step is not None and step < until - start and not _divides(dt, step):
        message = f"`step` ({step:g}) is not a multiple of `dt` ({dt:g}), so some rows show an earlier leap"
        warn("W560", message, hint=f"use --dt {step / math.ceil(step / dt):.12g}")
    return dt


def _default_dt(inputs: Inputs, start: float, times: Floats, step: float | None) -> float:
    """A round step that is short beside the model's fastest rate for each individual."""
    # Sets are taken from all along the table, as a design or a sorted table may have its fastest anywhere.
    stride = 1 + inputs.sets * inputs.values_per_run // 2**16
    parameters, initial = inputs.values(slice(None, None, stride))
    until = float(times[-1])
    later = start + _SAMPLE_TIMES[until - start > _SAMPLE_TIMES]
    is_timed = depends_on_time(inputs.unstaged, *(flow.rate for flow in inputs.unstaged.flows))
    sampled = [start, *later, start + 0.9987 * (until - start)] if is_timed else [start]
    fastest = _fastest_rate(inputs.unstaged, parameters, initial, sampled)
    return _fit_to_rows(round_down(_MOST_TURNOVER / max(fastest, _MOST_TURNOVER)), times[:-1] - start, step)


def _fit_to_rows(dt: float, elapsed: Floats, step: float | None) -> float:
    """Shorten `dt` so that a leap ends at each row. `elapsed` is the time from the start to each row."""
    if step is not None:
        return dt if _divides(dt, step) else step / math.ceil(step / dt)
    if _divides(dt, elapsed):
        return dt
    # The rows may be evenly spaced, or be decimal fractions. Otherwise no reasonable step fits them all.
    spacing = float(np.diff(elapsed[elapsed > 0], prepend=0.0).min())
    decimal = int(np.gcd.reduce(np.round(np.minimum(elapsed, 1e9) * 1e9).astype(np.int64))) / 1e9
    fitted = (unit / math.ceil(unit / dt - TOLERANCE) for unit in (spacing, decimal) if unit >= dt / 100)
    return next((shorter for shorter in fitted if _divides(shorter, elapsed)), dt)


def _divides(part: float, wholes: float | Floats) -> bool:
    if isinstance(wholes, float):
        return math.isclose(wholes / part, round(wholes / part), rel_tol=TOLERANCE)
    return bool(np.allclose(wholes / part, np.round(wholes / part), rtol=TOLERANCE, atol=0.0))


def _fastest_rate(system: System, parameters: dict[str, Floats], initial: Floats, times: list[float]) -> float:
    """The fastest rate at which one individual leaves or multiplies, at any of the times.

    `system` has its stages written out. People are spread evenly over the compartments, since at the start
    there is hardly any infection. The values that events give to parameters count too.
    """
    size = max(1.0, float(np.abs(initial).mean()))
    state = state_values(system, np.full(system.state_size, size))
    fastest = 0.0
    for values in _values_after_events(system, parameters, state):
        for time in times:
            # An error at some time or with some value is for the run to report, if it gets there.
            with contextlib.suppress(CompartcError):
                fastest = max(fastest, _turnover(Evaluator(system, values | state, time)))
    return fastest / size


def _values_after_events(
    system: System, parameters: dict[str, Floats], state: dict[str, Floats]
) -> Iterator[dict[str, Floats]]:
    """The parameters at the start, and after each event in turn, with a family at its largest new value."""
    yield parameters
    given = {p.name: parameters[p.name] for p in system.parameters if p.name in parameters and _varies(p, parameters)}
    for event in system.events:
        before, changed = Evaluator(system, parameters | state), {}
        with contextlib.suppress(CompartcError):
            for action in event.actions:
                if isinstance(action, Assignment) and action.target.name in parameters:
                    scope = replace(action.domain, bindings=event.domain.bindings + action.domain.bindings)
                    largest = before.at(action.value, before.members(scope)).max(initial=-np.inf)
                    changed[action.target.name] = np.full_like(parameters[action.target.name], largest)
            if changed:
                given |= changed
                yield (parameters := parameter_values(system, given))


def _varies(parameter: Parameter, values: dict[str, Floats]) -> bool:
    return values[parameter.name].ndim > len(parameter.indices)


def _turnover(evaluator: Evaluator) -> float:
    """The most that leaves one compartment in a unit of time, or that its own members add to it."""
    system = evaluator.system
    lost, bred = np.zeros((2, system.state_size))
    for flow in system.flows:
        members = evaluator.members(flow.domain, flow.rate)
        rates = np.nan_to_num(evaluator.at(flow.rate, members), posinf=0.0, neginf=0.0)
        rates = rates.max(axis=tuple(range(rates.ndim - 1)))
        changes = net_changes(flow)
        is_birth = all(change > 0 for change in changes.values())
        read = {n.name for n in nodes_through_formulas(system, flow.rate) if isinstance(n, Ref)} if is_birth else ()
        for compartment, change in changes.items():
            if change < 0 or compartment.name in read:
                at = members.offsets(compartment.subscripts, system.shape(system.family[compartment.name].domain))
                places = np.broadcast_to(system.slots[compartment.name].start + at, rates.shape)
                np.add.at(lost if change < 0 else bred, places, float(abs(change)) * rates)
    return float(max(lost.max(initial=0), bred.max(initial=0)))

"""Measures the final value, the peak and the time of the peak of a column in each run of a plan."""

from __future__ import annotations

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import CompartcError
from compartc._dynamics.jacobian import Dynamics
from compartc._model.elements import split_element
from compartc._model.expression import Floats, Ref
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import initial_state
from compartc._model.walk import counts_flows
from compartc._native.runtime.request import Rows
from compartc._simulation.columns import recording
from compartc._simulation.execution import all_rows
from compartc._simulation.plan import Plan
from compartc._sweep.peaks import peaks

_FEWEST_ROWS, _MOST_ROWS, _MOST_TRIAL_POINTS = 400, 50_000, 32
# The most values of runs that one task holds at a time.
TASK_VALUES = 2**21


class RunValues(NamedTuple):
    """One number for each run. The first three fields are named after the kinds of quantity."""

    final: Floats
    peak: Floats
    peak_time: Floats
    # Whether the run is highest at its end, so that it may have a higher peak later.
    peaks_at_end: NDArray[np.bool_]


def from_rows(times: Floats, paths: Floats, stop_times: Floats, is_ode: bool) -> RunValues:
    """Measure runs at their output times alone. The first axis of `paths` is the run."""
    return _run_values(times, paths, stop_times, paths.max(axis=1), times[paths.argmax(axis=1)], is_ode)


def with_refined_peaks(plan: Plan, measured: str, rows: int, runs: slice) -> RunValues:
    """Measure solutions of the ODEs and locate each peak by refining a grid that starts with `rows` output times."""
    numbers = np.arange(plan.runs)[runs]
    first = plan.request.start if plan.previous is None else plan.previous.time
    times = np.linspace(first, plan.request.times[-1], rows)
    paths, stop_times = solved(plan, measured, numbers, times)
    highest, when = peaks(times, paths, lambda some, finer: solved(plan, measured, numbers[some], finer).values)
    return _run_values(times, paths, stop_times, highest, when, is_ode=True)


def _run_values(
    times: Floats, paths: Floats, stop_times: Floats, highest: Floats, when: Floats, is_ode: bool
) -> RunValues:
    # On a plateau of an ODE's solution, the solver's error would decide the time.
    level = highest - 1e-7 * np.abs(highest) * is_ode
    is_last = (paths[:, -1] >= level) & (paths[:, 0] < level)
    # The rows after a run stops repeat its last state.
    when = np.fmin(np.where(is_last & is_ode, times[-1], when), stop_times)
    return RunValues(paths[:, -1].copy(), highest, when, is_last)


def solved(plan: Plan, measured: str, runs: Ints, times: Floats) -> Rows:
    """Solve some runs of a plan for the ODEs, and give the recorded column or element `measured` as (runs, times)."""
    inputs, states = copy.copy(plan.inputs), plan.states
    inputs.samples, inputs.sets = {name: values[runs] for name, values in inputs.samples.items()}, len(runs)
    if states is not None and plan.previous is not None and plan.previous.runs > 1:
        states = states.take(runs)
    column = measured if measured in plan.layout.columns else split_element(measured)[0]
    layout, request = recording(inputs.system, [column])[1], replace(plan.request, times=times, columns=(column,))
    found = all_rows(plan._replace(inputs=inputs, request=request, layout=layout, client=None, states=states), [])
    return Rows(found.values[:, :, layout.find(measured).place.start], found.stop_times)


def reads_count(system: System, measured: str, kind: str) -> bool:
    """Say whether the measured reads `cumulative`, or `incidence`, which has values only at the rows."""
    return counts_flows(recording(system, [measured])[0], kind, Ref(measured))


def peak_rows(model: Callable[[int], System], corners: Iterable[int], duration: float) -> int:
    """Return the number of rows on which to look for peaks. `model` gives the model at each of a grid's `corners`.

    There are two for each mean stay in the fastest compartment at any of those points, so that no peak fits
    between two rows.
    """
    fastest = 0.0
    for point in itertools.islice(corners, _MOST_TRIAL_POINTS):
        with contextlib.suppress(CompartcError):
            system = model(point)
            dynamics = Dynamics(system, time=float(system.start_time))
            rate_jacobian_at_start = dynamics.rate_jacobian(initial_state(dynamics.system, dynamics.parameters))
            rates = abs(dynamics.stoichiometry).multiply(abs(rate_jacobian_at_start).T).sum(axis=1)
            fastest = max(fastest, float(rates[np.isfinite(rates)].max(initial=0.0)))
    return math.ceil(min(max(2 * fastest * duration, _FEWEST_ROWS), _MOST_ROWS)) + 1

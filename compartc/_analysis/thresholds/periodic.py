"""The results of `r0` and `threshold` for a model that repeats with a period."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from compartc._analysis.equilibria.finding import compartment_values
from compartc._analysis.invasion.linearisation import linearise
from compartc._analysis.periodic.radius import PeriodicRadius, periodic_radius
from compartc._analysis.thresholds.reproduction_result import Reproduction
from compartc._base.errors import AnalysisError, CompartcError, listing, warn
from compartc._document.cells import digits
from compartc._model.elements import state_names
from compartc._model.passes.stages import unstage
from compartc._model.system import System

_FROZEN_TIMES = 12


def periodic_reproduction(system: System, name: str | None, period: float, start: float | None) -> Reproduction:
    """The threshold number `name` of the model in which the period from `start` repeats for ever."""
    found = periodic_radius(system, name, period, start)
    totals = compartment_values(system, state_names(unstage(system)), found.state)
    state = {name: None if math.isnan(value) else value for name, value in totals.items()}
    message = "a periodic model has no single F and V"
    return Reproduction._of_numbers(
        system,
        found.name,
        found.value,
        state,
        found.new_infections,
        AnalysisError._of("E414", message, hint="leave out `period` to freeze the model"),
        growth_rate=found.growth_rate,
        notes=(*periodic_notes(system, found, period), *_frozen_range(system, found, period)),
        period=period,
    )


def periodic_notes(system: System, found: PeriodicRadius, period: float) -> list[str]:
    """Say which period a number is for, and warn if the model does not in fact repeat it."""
    window = f"from t = {found.start:.10g} to {found.start + period:.10g}"
    notes = [f"`{found.name}` is the threshold of the periodic model, in which the time {window} repeats for ever."]
    if found.carried:
        notes.append(f"Each period begins with the values that events have given {listing(found.carried)} by its end.")
    if system.noises:
        notes.append(f"Noise is taken at its mean of 1: {listing(noise.name for noise in system.noises)}.")
    if not found.repeats:
        message = f"the model does not repeat with the period {period:g}: the time {window} differs from the next"
        hint = "give a common multiple of the periods of all its rates and events, or choose the start with --at"
        warn("W404", message, hint=hint)
        notes.append("The model itself does not repeat that time, so another period can give another number.")
    return notes


def _frozen_range(system: System, found: PeriodicRadius, period: float) -> list[str]:
    values = []
    for time in found.start + period * np.arange(_FROZEN_TIMES) / _FROZEN_TIMES:
        with contextlib.suppress(CompartcError):
            values.append(linearise(system, found.name, float(time), thorough=False).radius)
    if len(values) < _FROZEN_TIMES:
        return []
    low, high = digits(min(values)), digits(max(values))
    events = " and without its events" * bool(system.events)
    if low == high:
        return [f"Frozen{events}, the model has `{found.name}` = {low}."]
    return [
        f"Frozen at {_FROZEN_TIMES} times in the period{events}, the model has `{found.name}` from {low} to {high}."
    ]

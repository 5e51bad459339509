"""An analysis freezes a model at one time. This module chooses that time, and says what freezing leaves out."""

from __future__ import annotations

from compartc._base.errors import listing
from compartc._front.dates import START
from compartc._model.system import Every, System
from compartc._model.walk import depends_on_time
from compartc._simulation.times import Duration, Time, read_duration, read_time


def freezing_time(system: System, at: Time | None) -> float:
    """Return the value of t for a caller's `at`, which is the model's start time by default."""
    return float(system.start_time) if at is None or at is START else read_time(system, at, "at")


def period_and_start(system: System, period: Duration, at: Time | None) -> tuple[float, float | None]:
    """Return the length of a caller's `period`, and the time at which it starts, if `at` gives one."""
    return read_duration(system, period, "period"), None if at is None or at is START else freezing_time(system, at)


def is_autonomous(system: System) -> bool:
    """Return whether a model has no events and no rates that change in time, so that freezing it changes nothing."""
    return not system.events and not depends_on_time(system, *(flow.rate for flow in system.flows))


def freezing_notes(system: System, time: float) -> list[str]:
    """Return notes on what an analysis at one instant leaves out: rates that change in time, events and noise."""
    notes = []
    if depends_on_time(system, *(flow.rate for flow in system.flows)):
        notes.append(
            f"The model depends on time and is frozen at t = {time:.10g}; --at chooses another time. "
            "The result is no threshold for rates that keep changing; if they repeat, `r0 --period` gives one."
        )
    if system.events:
        recur = " `r0 --period` takes recurring ones into account." * any(
            isinstance(e.trigger, Every) for e in system.events
        )
        notes.append(f"Events are ignored: {listing(event.name for event in system.events)}.{recur}")
    if system.noises:
        notes.append(f"Noise is taken at its mean of 1: {listing(noise.name for noise in system.noises)}.")
    return notes

"""The output times and tau's step, with their defaults."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._model.walk import event_formulas, nodes_through_formulas
from compartc._simulation.capacity import require_memory
from compartc._simulation.options import wrong

# A year where the unit says how long that is.
_HORIZONS = {"day": 365.0, "week": 52.0}
_HORIZON = 100.0
# A step that is this close to a whole part of a span is taken for one.
_SLACK = 1e-9
# The share of a compartment that may leave or arise in one default leap. Stays are too long by half of it.
_LEAVING = 0.01
_MOST_LEAPS = 1e10


def default_until(system: System, step: float | None) -> float:
    """The end of the model's data, if it has any, cut to whole steps so that incidences compare."""

    def find() -> float:
        formulas = [flow.rate for flow in system.flows] + [output.value for output in system.outputs]
        formulas += [formula for event in system.events for formula in event_formulas(event)]
        series = (node for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Series))
        usual = _HORIZONS.get((system.time_unit or "").removesuffix("s"), _HORIZON)
        return min((node.times[-1] for node in series if node.times[-1] > 0), default=usual)

    until = system.memo.get("default until", find)
    if step is None or step > until:
        return until
    return float(ex.exact(until) // ex.exact(step) * ex.exact(step))


def default_step(until: float, has_incidence: bool) -> float:
    """One unit of time, unless that gives too few rows to plot or too many to read.

    An incidence is a count for each step, so its meaning would change with `until` if the step did.
    """
    least, most = (1, 100_000) if has_incidence else (10, 10_000)
    if least <= until <= most:
        return 1.0
    step = _round_below(until / (100 if until < least else 1000))
    if has_incidence:
        warn("W560", f"incidence is counted over steps of {step:g}, not of 1", hint="choose the `--step` yourself")
    return step


def output_times(until: float, step: float) -> Floats:
    """0, `step` and so on, and `until` itself. Read-only."""
    rows = min(until / step, 1e300)
    if rows <= 10_000:
        return _remembered_times(until, step)
    require_memory(32 * rows, f"{rows:.3g} rows", "choose a longer `--step`")
    return _times(until, step)


def _times(until: float, step: float) -> Floats:
    steps = max(1, math.ceil(until / step - _SLACK * min(until / step, 1000)))
    times = np.arange(steps + 1, dtype=np.float64)
    top, bottom = ex.exact(step).as_integer_ratio()
    # The third step of 0.1 ends at 0.3, where an event may be, and not at 0.30000000000000004.
    times = times * top / bottom if max(top * steps, bottom) < 2**53 else times * step
    times[-1] = until
    times.flags.writeable = False
    return times


_remembered_times = lru_cache(maxsize=16)(_times)


def default_dt(pace: float, step: float) -> float:
    """A round step that is short beside `pace`, the model's fastest rate for each individual."""
    dt = _round_below(_LEAVING / max(pace, _LEAVING))
    return dt if _divides(dt, step) else step / math.ceil(step / dt)


def check_dt(dt: float, step: float, until: float) -> None:
    if until / dt > _MOST_LEAPS:
        raise wrong(f"a `dt` of {dt:g} makes {until / dt:.3g} leaps in each run", "choose a longer `--dt`")
    if step < until and not _divides(dt, step):
        message = f"`step` ({step:g}) is not a multiple of `dt` ({dt:g}), so some rows show an earlier leap"
        warn("W560", message, hint=f"use --dt {step / math.ceil(step / dt):.12g}")


def _divides(part: float, whole: float) -> bool:
    return math.isclose(whole / part, round(whole / part), rel_tol=_SLACK)


def _round_below(value: float) -> float:
    """The largest of 1, 2.5 and 5 times a power of ten that is not above `value`."""
    value = max(value, 1e-300) * (1 + _SLACK)
    power = math.floor(math.log10(value))
    return max(round_ for digits in (0.5, 1, 2.5, 5) if (round_ := float(f"{digits}e{power}")) <= value)

"""The times of the rows, and the defaults for the last time and the step."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from compartc._base.errors import warn
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import dynamic_formulas, nodes_through_formulas
from compartc._simulation.capacity import require_memory
from compartc._simulation.options import option_error

# The default length of a run is a year, where the unit of time says how long that is.
_DURATIONS = {"day": 365.0, "week": 52.0}
_DURATION = 100.0
# A ratio of times that is this close to a whole number is taken to be whole.
TOLERANCE = 1e-9


def default_until(system: System, step: float | None, start: float = 0.0, first: float = 0.0) -> float:
    """The end of the model's data if it has any, or else a usual length of time after `first`.

    It is cut to a whole number of steps from `start`, so that all incidences cover the same length of time.
    `first` is the time of the first row, which is after `start` in a run that is continued.
    """
    until = end_of_data(system) or first + _DURATIONS.get((system.time_unit or "").removesuffix("s"), _DURATION)
    if step is None or step > until - first:
        return until
    return float(ex.exact(until) - (ex.exact(until) - ex.exact(start)) % ex.exact(step))


def end_of_data(system: System) -> float | None:
    """The last time that all of a model's series cover, or None if it reads none."""

    def series() -> set[ex.Series]:
        read = nodes_through_formulas(system, *dynamic_formulas(system), *(output.value for output in system.outputs))
        return {node for node in read if isinstance(node, ex.Series)}

    if not (data := system.memo.get("series", series)):
        return None
    lag = Evaluator(system, parameter_values(system)).number
    ends = (float(ex.exact(node.times[-1]) + ex.exact(lag(node.lag))) for node in data)
    return min((end for end in ends if end > system.start_time), default=None)


def default_step(duration: float, has_incidence: bool) -> float:
    """One unit of time, unless that gives too few rows to plot or too many to read.

    An incidence is a count for each step, so its meaning would change with `duration` if the step did.
    """
    least, most = (1, 100_000) if has_incidence else (10, 10_000)
    if least <= duration <= most:
        return 1.0
    step = round_down(duration / (100 if duration < least else 1000))
    if has_incidence:
        warn("W560", f"incidence is counted over steps of {step:g}, not of 1", hint="choose the `--step` yourself")
    return step


def output_times(until: float, step: float, start: float = 0.0, first: float = 0.0) -> Floats:
    """A read-only array of `first`, the later times that are whole steps from `start`, and `until`."""
    rows = min((until - first) / step, 1e300)
    if rows <= 10_000:
        return _cached_times(until, step, start, first)
    require_memory(32 * rows, f"{rows:.3g} rows", "choose a longer `--step`")
    return _times(until, step, start, first)


def _times(until: float, step: float, start: float, first: float) -> Floats:
    if step < until * 1e-12:
        raise option_error(f"a `step` of {step:g} is too short to tell times near {until:g} apart")
    before, within = (first - start) / step, (until - start) / step
    passed = math.floor(before + TOLERANCE * min(before, 1000))
    last = max(passed + 1, math.ceil(within - TOLERANCE * min(within, 1000)))
    steps = np.arange(passed, last + 1, dtype=np.float64)
    # With exact fractions the third step of 0.1 ends at 0.3, where an event may be, not at 0.30000000000000004.
    denominator = math.lcm(ex.exact(start).denominator, ex.exact(step).denominator)
    offset, stride = (int(ex.exact(time) * denominator) for time in (start, step))
    is_exact = max(offset + stride * last, denominator) < 2**53
    times = (offset + steps * stride) / denominator if is_exact else start + steps * step
    times[0], times[-1] = first, until
    times.flags.writeable = False
    return times


_cached_times = lru_cache(maxsize=16)(_times)


def round_down(value: float) -> float:
    """The largest of 1, 2.5 and 5 times a power of ten that is not above `value`."""
    value = max(value, 1e-300) * (1 + TOLERANCE)
    power = math.floor(math.log10(value))
    return max(number for digits in (0.5, 1, 2.5, 5) if (number := float(f"{digits}e{power}")) <= value)

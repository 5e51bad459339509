"""Defines the options of a simulation, and checks each of them."""

from __future__ import annotations

import logging
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args

from numpy.typing import ArrayLike

from compartc._base.errors import UsageError, suggestion, warn
from compartc._base.files import StrPath
from compartc._front.dates import Calendar
from compartc._model.expression import Expr
from compartc._model.system import System
from compartc._native.runtime.request import Method
from compartc._simulation.times import Time, read_duration, read_time, read_times

# What was chosen for the user, such as a seed, is logged here before the runs begin. The command prints it.
LOG = logging.getLogger("compartc.simulate")

METHODS: tuple[Method, ...] = get_args(Method)
DESIGNS = ("lhs", "sobol")
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_NOT_NUMBERS = bool, str, bytes
MOST_RUNS = 10**12
MOST_THREADS = 1024
# Rounding error in a step is not far below this.
LEAST_RTOL = 1e-14


@dataclass(slots=True)
class Options:
    """The options that `Model.simulate` describes. None asks for the default."""

    method: Method | None = None
    # Times and durations are in any form that `times.py` reads, until `checked` makes numbers of them.
    until: Any = None
    step: Any = None
    dt: Any = None
    rtol: float | None = None
    atol: float | None = None
    runs: int = 1
    seed: int | None = None
    threads: int | None = None
    columns: str | Sequence[str] | None = None
    stop_when: str | Expr | None = None
    samples: StrPath | Mapping[str, ArrayLike] | int | None = None
    vary: Mapping[str, Any] | None = None
    design: str | None = None
    quantiles: Sequence[float] | None = None
    dates: bool = False
    client: Any = None
    times: Any = None
    decimal: str | None = None
    start: Any = None
    # A `State`, or the path of one.
    state: Any = None


def option_error(message: str, hint: str | None = None) -> UsageError:
    return UsageError._of("E560", message, hint=hint)


def checked(system: System, given: Options) -> Options:
    """Check each option against its range, and return them with plain Python numbers, also for dates and formulas."""
    method: Method = "ode" if given.method is None else choice("method", given.method, METHODS)
    options = Options(
        method,
        None if given.until is None else read_time(system, given.until, "until"),
        None if given.step is None else read_duration(system, given.step, "step"),
        None if given.dt is None else _for_method("dt", read_duration(system, given.dt, "dt"), method, "tau"),
        None if given.rtol is None else _for_method("rtol", _positive("rtol", given.rtol), method, "ode"),
        None if given.atol is None else _for_method("atol", _positive("atol", given.atol), method, "ode"),
        whole("runs", given.runs, 1, MOST_RUNS),
        None if given.seed is None else whole("seed", given.seed, 0, 2**64 - 1),
        None if given.threads is None else whole("threads", given.threads, 1, MOST_THREADS),
        given.columns,
        given.stop_when,
        given.samples,
        given.vary,
        given.design,
        None if given.quantiles is None else probabilities(given.quantiles),
        given.dates,
        given.client,
        None if given.times is None else read_times(system, given.times, "times"),
        None if given.decimal is None else choice("decimal", given.decimal, ("point", "comma")),
        None if given.start is None else _start(system, given.start),
        given.state,
    )
    if options.rtol is not None and not LEAST_RTOL <= options.rtol < 1:
        raise option_error(f"`rtol` must be at least {LEAST_RTOL:g} and below 1, not {options.rtol:g}")
    return options


def choice(name: str, value: Any, known: Sequence[str]) -> Any:
    if not isinstance(value, str) or value not in known:
        raise option_error(f"unknown {name} `{value}`", suggestion(str(value), known))
    return value


def whole(name: str, value: Any, least: int, most: int) -> int:
    """An integer, or a float such as 1e6 that is one."""
    if type(value) is int and least <= value <= most:
        return value
    try:
        number = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool) or not least <= number <= most:
        raise option_error(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}")
    return number


def real(value: Any) -> float:
    """A number as a float, and anything else as NaN."""
    try:
        return math.nan if isinstance(value, _NOT_NUMBERS) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def probabilities(given: Any) -> tuple[float, ...]:
    """Levels of quantiles, in order."""
    try:
        levels = [real(level) for level in given]
    except TypeError:
        levels = [real(given)]
    if not levels or not all(0 <= level <= 1 for level in levels):
        raise option_error(f"`quantiles` must be numbers from 0 to 1, such as 0.05 and 0.95, not {given!r}")
    return tuple(sorted(set(levels)))


def _start(system: System, given: Time) -> float:
    if (time := read_time(system, given, "start")) < 0:
        raise option_error(f"the start (--from) cannot be before t = 0, but it is {Calendar.of(system).describe(time)}")
    return time


def _positive(name: str, value: Any) -> float:
    number = real(value)
    if not 0 < number < math.inf:
        raise option_error(f"`{name}` must be a finite number above 0, not {value!r}")
    return number


def _for_method(name: str, number: float, method: Method, owner: Method) -> float | None:
    if method == owner:
        return number
    warn("W560", f"`{name}` has no effect on the method `{method}`", hint=f"it belongs to the method `{owner}`")
    return None

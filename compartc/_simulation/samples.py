"""Builds sets of parameter values from a table, from arrays or from a space-filling design."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from compartc._base.errors import UsageError, warn
from compartc._model.expression import Floats
from compartc._model.headings import settable_headings
from compartc._model.system import System
from compartc._simulation.capacity import require_memory
from compartc._simulation.options import DESIGNS, MOST_RUNS, Options, choice, option_error, real, whole


def sample_columns(options: Options, seed: int, system: System) -> dict[str, Floats]:
    """Return the sampled values of each name, with a leading axis of parameter sets.

    The columns of a table that name nothing in `system` are left out, with a warning.
    """

    def wanted(headings: list[str]) -> list[str]:
        return settable_headings(system, headings, "the samples")

    given = options.samples
    if options.vary is not None or options.design is not None or isinstance(given, Real):
        if not (isinstance(given, Real) and isinstance(options.vary, Mapping) and options.vary):
            hint = "as in --samples 1000 --vary beta=0.2:0.5; a table of samples needs no --vary or --design"
            raise option_error("a design needs the number of `samples`, and `vary` to give each range", hint)
        count = whole("samples", given, 1, MOST_RUNS)
        return _arrays(_design(choice("design", options.design or "lhs", DESIGNS), options.vary, count, seed), list)
    if isinstance(given, str | os.PathLike):
        from compartc._front.tables.columns import read_columns

        return read_columns(given, wanted, options.decimal)
    return _arrays(given, wanted)


def samples_error(message: str, hint: str | None = None) -> UsageError:
    return UsageError._of("E561", message, hint=hint)


def _arrays(given: Any, wanted: Callable[[list[str]], list[str]]) -> dict[str, Floats]:
    """Return the columns of a mapping or a data frame as arrays. `wanted` chooses among their names."""
    if not hasattr(given, "items"):
        hint = 'such as {"beta": [0.2, 0.3]}'
        raise samples_error("`samples` must be a file, a data frame or a mapping from names to arrays", hint)
    columns: dict[str, Floats] = {}
    chosen = set(wanted([str(name) for name, _ in given.items()]))
    for name, values in ((str(name), values) for name, values in given.items() if str(name) in chosen):
        if name in columns:
            raise samples_error(f"each column of `samples` needs a name of its own, and two have {name!r}")
        try:
            if np.iscomplexobj(values):
                raise TypeError
            columns[name] = np.ma.filled(np.array(values, dtype=np.float64, subok=True), np.nan).view(np.ndarray)
        except (TypeError, ValueError, OverflowError):
            raise samples_error(f"the samples of `{name}` are not an array of real numbers") from None
        if columns[name].ndim == 0:
            raise samples_error(f"`{name}` has one number, not an array of samples", "fix a value with `with_values`")
    return columns


def _design(kind: str, ranges: Mapping[str, Any], count: int, seed: int) -> dict[str, Floats]:
    """Draw `count` points of a Latin hypercube or a Sobol sequence over `ranges`."""
    from scipy.stats import qmc

    require_memory(40.0 * count * len(ranges), f"a design of {count:,} sets", "ask for fewer `samples`")
    generator = np.random.default_rng(seed)
    if kind == "lhs":
        points = qmc.LatinHypercube(len(ranges), rng=generator).random(count)
    else:
        power = (count - 1).bit_length()
        if count != 2**power:
            message = f"a Sobol design is balanced only at a power of two, which {count:,} is not"
            warn("W560", message, hint=f"use --samples {2**power}")
        points = qmc.Sobol(len(ranges), bits=53, rng=generator).random_base2(power)[:count]
    return {name: from_unit_interval(name, ranges[name], unit) for name, unit in zip(ranges, points.T, strict=True)}


def from_unit_interval(name: str, given: Any, unit: Floats) -> Floats:
    """Map points of [0, 1) to a range, or through the quantile function of a distribution."""
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        try:
            return np.asarray((given.ppf if hasattr(given, "ppf") else given.icdf)(unit), dtype=np.float64)
        except TypeError:
            raise samples_error(f"the distribution of `{name}` lacks its parameters") from None
    parts = tuple(given) if isinstance(given, tuple | list | np.ndarray) else ()
    logarithmic = len(parts) == 3 and str(parts[2]) == "log"
    low, high = map(real, parts[:2]) if len(parts) == 2 + logarithmic else (math.nan, math.nan)
    if not (low < high and math.isfinite(high - low)):
        hint = 'give (low, high), (low, high, "log") or a distribution from scipy.stats'
        raise samples_error(f"{given!r} is not a range for `{name}` from a lower number to a higher", hint)
    if logarithmic and low <= 0:
        raise samples_error(f"the logarithmic range of `{name}` must start above 0")
    values = np.exp(math.log(low) + unit * math.log(high / low)) if logarithmic else low + unit * (high - low)
    return np.clip(values, low, high)

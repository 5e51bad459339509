"""The interval of a reproduction number over the draws of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartc._analysis.thresholds.reproduction import reproduction
from compartc._analysis.thresholds.reproduction_result import Reproduction
from compartc._base.errors import warn
from compartc._fitting.forecast import AppliedFit
from compartc._model.system import System
from compartc._simulation.options import option_error
from compartc._sweep.evaluation import evaluate_sets


def fitted_reproduction(
    system: System, fit: object, name: str | None, at: float, steps: bool, types: Sequence[str]
) -> Reproduction:
    """Derive a reproduction number at the estimates of `fit`, and add its interval."""
    if types:
        raise option_error("a fit gives no interval for `types`", "declare a `reproduction` number, and give its name")
    applied = AppliedFit(system, fit)
    found = reproduction(applied.at_estimates(system), name, at, steps, ())
    return replace(found, interval=reproduction_interval(applied, system, found.name, at))


def reproduction_interval(applied: AppliedFit, system: System, name: str, at: float) -> tuple[float, float]:
    """Return the middle 95% of the number `name` over the fit's parameter sets, with the model frozen at `at`."""
    values = evaluate_sets(applied.with_settings_on_top(system), applied.samples(), [name], at).values[name]
    if undefined := int(np.isnan(values).sum()):
        warn(
            "W910", f"`{name}` is undefined for {undefined:,} of the fit's {len(values):,} draws, so it has no interval"
        )
    if any(np.isnan(estimate.sd) for estimate in applied.fit.estimates.values()):
        warn("W910", f"the interval of `{name}` leaves out the estimates that have no standard error")
    low, high = np.quantile(values, [0.025, 0.975]).tolist()
    return low, high

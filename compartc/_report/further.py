"""The analyses that need a choice from the user, with the choices that a report makes for itself."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from functools import partial

import numpy as np

from compartc._analysis.bifurcation.diagram import bifurcation
from compartc._analysis.bifurcation.result import Bifurcation
from compartc._analysis.equilibria.result import Equilibria
from compartc._analysis.sensitivity.result import Sensitivity
from compartc._base.errors import AnalysisError, CompartcError
from compartc._dynamics.targets import R0
from compartc._model import expression as ex
from compartc._model.elements import split_element
from compartc._model.evaluate import Evaluator
from compartc._model.passes.stages import unstage
from compartc._model.system import At, Every, Parameter, System
from compartc._model.values import parameter_values
from compartc._model.walk import names, nodes_through_formulas
from compartc._sweep.evaluation import evaluate
from compartc._sweep.global_sensitivity import GlobalSensitivity, global_sensitivity

# A larger model gets none of these analyses in its report, since each would take many seconds.
MOST_COMPARTMENTS = 40
# Global sensitivity varies at most so many parameters, each by this share of its value either way.
_MOST_VARIED, SPREAD, _SAMPLES = 15, 0.25, 300


def _require_small(system: System, command: str) -> None:
    if unstage(system).state_size > MOST_COMPARTMENTS:
        message = f"a report has this only for up to {MOST_COMPARTMENTS} compartments"
        raise AnalysisError._of("E451", message, hint=f"run `compartc {command}`")


def _scalars(system: System, local: Sensitivity) -> dict[Parameter, tuple[float, float]]:
    """Return the value and the index of each scalar parameter that affects R0, with the largest index first."""
    values, found = parameter_values(system), {}
    for name, index in local.total.items():
        parameter = system.family[name]
        if isinstance(parameter, Parameter) and not parameter.indices and abs(index) > 1e-6 and name in values:
            found[parameter] = float(values[name]), index
    if not found:
        raise AnalysisError._of("E413", "no scalar parameter that has a value affects R0")
    return found


def _clipped(parameter: Parameter, low: float, high: float) -> tuple[float, float]:
    lower, upper = parameter.lower, parameter.upper
    return max(low, -math.inf if lower is None else float(lower)), min(
        high, math.inf if upper is None else float(upper)
    )


def default_bifurcation(system: System, local: Sensitivity, new_infections: tuple[str, ...], at: float) -> Bifurcation:
    """Vary the parameter of transmission that raises R0 most, from 0 to beyond its value and its threshold."""
    _require_small(system, "bifurcation")
    own = unstage(system)
    rates = (own.flow[name].rate for name in new_infections if name in own.flow)
    read = {node.name for node in nodes_through_formulas(own, *rates) if isinstance(node, ex.Ref)}
    read -= {name for given in system.initial for name in names(given.value)}
    scalars = _scalars(system, local)
    parameter = max(scalars, key=lambda p: (p.name in read and scalars[p][1] > 0, round(abs(scalars[p][1]), 6)))
    value, index = scalars[parameter]
    critical = value * math.exp(float(np.clip(-math.log(local.value or 1.0) / index, -5, 5)))
    ends = _clipped(parameter, *sorted((0.0, 1.5 * max(value, critical, key=abs))))
    return bifurcation(system, {parameter.name: ends}, None, None, at)


def default_global_sensitivity(system: System, local: Sensitivity, at: float, seed: int) -> GlobalSensitivity:
    """Return the partial rank correlations of R0 with the parameters that follow no formula."""
    _require_small(system, "sensitivity --global")
    ranges = {
        parameter.name: _clipped(parameter, *sorted((value * (1 - SPREAD), value * (1 + SPREAD))))
        for parameter, (value, _) in _scalars(system, local).items()
        if parameter.value is not None and not names(parameter.value)
    }
    if not ranges:
        raise AnalysisError._of("E413", "every parameter that affects R0 follows a formula or is a table")
    measure = partial(evaluate, system, of=R0, at=at, is_grid=False)
    return global_sensitivity("prcc", dict(list(ranges.items())[:_MOST_VARIED]), _SAMPLES, seed, measure)


def invaders(system: System, found: Equilibria) -> list[list[str]]:
    """Return the infected compartments that are empty at each endemic equilibrium, where there are any."""
    sets = []
    for equilibrium in (own for own in found if own.kind == "endemic" and own.values):
        empty = [name for name, value in (equilibrium.values or {}).items() if value == 0]
        sets.append([name for name in empty if split_element(name)[0] in system.infected])
    return [list(own) for own in dict.fromkeys(map(tuple, sets)) if own]


def common_period(system: System) -> float | None:
    """Return the period with which the model's rates and events all repeat, if that can be read off its formulas."""
    try:
        periods = list(_periods(system))
    except CompartcError:
        return None
    if not periods or not all(0 < period < math.inf for period in periods):
        return None
    shares = [Fraction(period / max(periods)).limit_denominator(1000) for period in periods]
    multiple = math.lcm(*(share.numerator for share in shares))
    is_exact = np.allclose([float(share) * max(periods) for share in shares], periods, rtol=1e-12, atol=0)
    return float(f"{multiple * max(periods):.14g}") if is_exact and multiple <= 30 else None


def _periods(system: System) -> Iterator[float]:
    """Yield the period of each recurring event, `sin`, `cos` and `mod` of time, and infinity for what has none."""
    values = parameter_values(system)

    def number(node: ex.Expr, time: float = 0.0) -> float:
        is_scalar = not any(
            isinstance(part, ex.Ref) and (part.subscripts or (part.name not in values and part.name in system.slots))
            for part in nodes_through_formulas(system, node)
        )
        return Evaluator(system, values, time).number(node) if is_scalar else math.nan

    for trigger in (event.trigger for event in system.events):
        if isinstance(trigger, Every | At):
            yield number(trigger.period) if isinstance(trigger, Every) and trigger.end is None else math.inf
    for node in nodes_through_formulas(system, *(flow.rate for flow in system.flows)):
        if not isinstance(node, ex.Call) or node.function not in ("sin", "cos", "mod"):
            continue
        if slope := abs(number(node.arguments[0], 1.0) - number(node.arguments[0])):
            yield (number(node.arguments[1]) if node.function == "mod" else 2 * math.pi) / slope

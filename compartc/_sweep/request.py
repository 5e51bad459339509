"""Parses and checks what a sweep varies and what it measures, before any work is done."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartc._base import limits
from compartc._base.errors import UsageError, suggestion
from compartc._dynamics.targets import find_target, is_target, target_names
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import Expr, Floats, canonical
from compartc._model.system import Compartment, Parameter, System
from compartc._simulation.columns import column_names, recording

# These kinds of quantity come from a run of the ODEs.
RUN_KINDS = ("peak", "peak_time", "final")
_FORMULA_KINDS = (*RUN_KINDS, "equilibrium")


class SweptQuantity(NamedTuple):
    """One quantity of a sweep, under the `name` that the caller wrote.

    `kind` is `threshold`, `extinction` or a function such as `peak`. `subject` is the name of the threshold number,
    or the function's argument.
    """

    name: str
    kind: str
    subject: str


class EquilibriumStrategy(NamedTuple):
    """How to find the equilibria at each point of the grid, as learnt at one point."""

    # Elimination failed at that point, and would only waste time at the others.
    search_only: bool = False
    # If every equilibrium has a closed form: for each equilibrium, a formula for each compartment.
    closed_forms: tuple[tuple[Expr, ...], ...] = ()


# A range as `simulate` takes one for its samples.
ValueRange = tuple[float, float] | tuple[float, float, str]


def sweep_error(message: str, hint: str | None = None) -> UsageError:
    return UsageError._of("E470", message, hint=hint)


def quantities(system: System, of: str | Iterable[str]) -> tuple[SweptQuantity, ...]:
    """Parse the quantities in `of`, which is a list or a text with commas."""
    found = tuple(_quantity(system, name.strip()) for name in dict.fromkeys(column_names(of)))
    if not found:
        raise sweep_error("there is no quantity to measure", "name a quantity, such as `R0` or `peak(I)`")
    return found


def _quantity(system: System, name: str) -> SweptQuantity:
    if (call := re.fullmatch(r"(\w+)\s*\((.+)\)", name)) and call[1] in _FORMULA_KINDS:
        column = next(iter(recording(system, [call[2].strip()])[1].columns.values()))
        if column.indices:
            element = element_name(column.name, column.labels[0])
            hint = f"ask for {call[1]}({element})" + f", or {call[1]}(sum({column.name}))" * (
                column.name in system.family
            )
            raise sweep_error(f"`{column.name}` is a family, and a quantity must be one number", hint)
        return SweptQuantity(name, call[1], column.name)
    if is_target(system, canonical(name)):
        return SweptQuantity(name, "threshold", find_target(system, name).name)
    if name == "extinction":
        return SweptQuantity(name, name, find_target(system).name)
    subject = call[2] if call else name if split_element(name)[0] in system.family else "I"
    known = [*target_names(system), "extinction", *(f"{kind}({subject})" for kind in _FORMULA_KINDS)]
    raise sweep_error(f"`{name}` is not a quantity that can be swept or compared", f"choose from {', '.join(known)}")


def axes(system: System, vary: Mapping[str, Any]) -> dict[str, Floats]:
    """Return the values of each varied parameter or initial value, under the element's standard spelling."""
    if not isinstance(vary, Mapping) or not vary:
        raise sweep_error("a sweep needs something to vary", 'as in --vary beta=0.1:0.5:20, or {"beta": [0.1, 0.2]}')
    found = {_element(system, name): _values(name, values) for name, values in vary.items()}
    if len(found) < len(vary):
        raise sweep_error("the same name is varied twice")
    _check_size(math.prod(map(len, found.values())))
    return found


def ranges(system: System, vary: Mapping[str, Any]) -> dict[str, ValueRange]:
    """Return the range of each varied name, given as a pair, as `LO:HI` or as `LO:HI:log`."""
    if not isinstance(vary, Mapping) or not vary:
        raise sweep_error("there is nothing to vary", 'as in --vary beta=0.1:0.5, or {"beta": (0.1, 0.5)}')
    found = {}
    for name, given in vary.items():
        try:
            ends = given.split(":") if isinstance(given, str) else list(given)
            is_logarithmic = len(ends) == 3 and ends[2] == "log"
            low, high = (_number(str(end)) for end in ends[: 2 if is_logarithmic else None])
        except (TypeError, ValueError, ArithmeticError):
            raise sweep_error(f"cannot read `{given}` as a range of `{name}`", f"write {name}=LO:HI") from None
        if not -math.inf < low < high < math.inf:
            raise sweep_error(f"the range of `{name}` must go up, between finite numbers, not {low:g} to {high:g}")
        if is_logarithmic and low <= 0:
            raise sweep_error(f"the logarithmic range of `{name}` must begin above 0")
        found[_element(system, name)] = (low, high, "log") if is_logarithmic else (low, high)
    if len(found) < len(vary):
        raise sweep_error("the same name is varied twice")
    return found


def check_plottable(count: int) -> None:
    """Raise unless a sweep with this number of varied names can be plotted."""
    if count > 2:
        raise sweep_error(f"a plot can show one or two varied names, not {count}", "fix the others with --set")


def _check_size(points: int) -> None:
    if points > limits.SWEEP_POINTS:
        message = f"the grid has {points:,} points; the limit is {limits.SWEEP_POINTS:,}"
        raise sweep_error(message, "use fewer values, or sample the space with `simulate --samples`")


def _element(system: System, given: object) -> str:
    """Return the standard spelling of a varied name, which must be a scalar or a single element."""
    name, labels = split_element(str(given).strip())
    family = system.family.get(name) or system.family.get(canonical(name))
    if not isinstance(family, Parameter | Compartment):
        known = [each.name for each in (*system.parameters, *system.compartments)]
        message = f"there is no parameter or compartment `{name}` to vary"
        raise UsageError._of("E804", message, hint=suggestion(name, known))
    if family.indices and not labels:
        first = element_name(name, system.labels(family.domain, [0] * len(family.indices)))
        raise sweep_error(
            f"`{name}` is a family", f"vary an element such as `{first}`, or a factor that multiplies them all"
        )
    element_positions(system, family.name, labels)
    return element_name(family.name, labels)


def _values(name: str, given: Any) -> Floats:
    """Return the values along one axis, given as text or as a list."""
    hint = f"write {name}=LO:HI:N, {name}=LO:HI:N:log or {name}=A,B,C"
    try:
        with np.errstate(all="ignore"):
            values = _parsed(given) if isinstance(given, str) else np.array(given, dtype=np.float64)
    except UsageError:
        raise
    except (TypeError, ValueError, ArithmeticError):
        raise sweep_error(f"cannot read `{given}` as values of `{name}`", hint) from None
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise sweep_error(f"the values of `{name}` must be a list of finite numbers", hint)
    return values


def _parsed(text: str) -> Floats:
    """Parse `LO:HI:N`, `LO:HI:N:log` or `A,B,C`. Anything else raises ValueError."""
    if ":" not in text:
        return np.array([_number(part) for part in text.split(",")])
    low, high, count, *scale = text.split(":")
    if scale not in ([], ["log"]) or int(count) < 2:
        raise ValueError
    _check_size(int(count))
    values = (np.geomspace if scale else np.linspace)(_number(low), _number(high), int(count))
    # The fourth of 0, 0.1, ... is 0.3, and not 0.30000000000000004.
    return np.array([float(f"{value:.15g}") for value in values.tolist()])


def _number(text: str) -> float:
    """Parse a number, or a fraction such as `1/7`."""
    above, slash, below = text.partition("/")
    return float(above) / float(below) if slash else float(above)

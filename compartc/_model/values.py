"""Computes the numbers that a model starts from, its parameters and initial state, and checks their ranges."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from compartc._base.errors import Diagnostic, Span, SpecError
from compartc._model import expression as ex
from compartc._model.constraints import constraint_errors, has_constraints
from compartc._model.elements import element_names
from compartc._model.evaluate import Evaluator, missing_values
from compartc._model.expression import Expr, Floats
from compartc._model.notation import text
from compartc._model.passes.stage_values import stage_totals, unstage_initial
from compartc._model.passes.stages import unstage
from compartc._model.system import Assignment, Compartment, Family, Parameter, Stage, System
from compartc._model.walk import depends_on_time, names, nodes, nodes_through_formulas

# `1 - 0.9 - 0.1` is 0 in a spec and a little below it in floats.
_ROUNDING = 1e-12


class _Cached(NamedTuple):
    """A value with the declaration and the inputs that gave it, so that a new setting recomputes only what reads it."""

    declaration: object
    inputs: tuple[tuple[str, Floats], ...]
    value: Floats

    def is_current(self, declaration: object, values: Mapping[str, Floats]) -> bool:
        if self.declaration is not declaration:
            return False
        return not self.inputs or all(values.get(name) is array for name, array in self.inputs)


def parameter_values(
    system: System, given: Mapping[str, Floats] | None = None, faults: list[Diagnostic] | None = None
) -> dict[str, Floats]:
    """Return every parameter that has a value, in the shape of its family. Do not write to the arrays.

    `given` replaces values. It may have a leading axis of runs, which the parameters that depend on it then have
    too. A value outside its range raises an error, unless a list `faults` is passed to collect the errors.
    """
    cache: dict[str, _Cached] = system.memo.get("parameter values", dict)
    latest: list[tuple[object, dict[str, Floats]]] = system.memo.get("latest values", lambda: [(None, {})])
    if not given and (whole := latest[0])[0] is system.parameters:
        return dict(whole[1])
    values: dict[str, Floats] = {}
    found: list[Diagnostic] = [] if faults is None else faults
    for parameter in system.parameters:
        name = parameter.name
        if given and name in given:
            values[name] = np.asarray(given[name], dtype=np.float64)
            found += _range_errors(system, parameter, values[name], parameter.span)
        elif (last := cache.get(name)) and last.is_current(parameter, values):
            values[name] = last.value
        elif computed := _computed(system, parameter, values):
            values[name] = computed.value
            # An error in one parameter also affects those that read it, and one report of it is enough.
            outside = _range_errors(system, parameter, computed.value, parameter.span)
            found += outside if not (found and computed.inputs) else []
            if not outside and not given:
                cache[name] = computed
    if not found and has_constraints(system):
        found += constraint_errors(system, values)
    if found and faults is None:
        raise SpecError(*found)
    if not found and not given:
        latest[0] = system.parameters, dict(values)
    return values


def _computed(system: System, parameter: Parameter, values: Mapping[str, Floats]) -> _Cached | None:
    """Evaluate one parameter. Return None if it has no value, or reads a parameter that has none."""
    formula = parameter.value
    if formula is None:
        return None
    if isinstance(formula, ex.Number) and not parameter.domain.bindings:
        return _Cached(parameter, (), np.array(float(formula.value)))
    if isinstance(formula, ex.Table):
        return _Cached(parameter, (), formula.cells)
    read = names(formula)
    if not read <= values.keys():
        return None
    value = _snapped_to_range(Evaluator(system, values).over(formula, parameter.domain), formula, parameter)
    return _Cached(parameter, tuple((name, values[name]) for name in read), value)


def require_values(system: System, values: Mapping[str, Floats], formulas: Iterable[Expr]) -> None:
    """Raise an error that names every parameter which `formulas` read and which has no value."""
    if all(parameter.name in values for parameter in system.parameters):
        return
    read = {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Ref)}
    if missing := [p.name for p in system.parameters if p.name in read and p.name not in values]:
        raise missing_values(system, missing)


def initial_state(system: System, parameters: Mapping[str, Floats], time: float | None = None) -> Floats:
    """Return the state that the `init` assignments give at `time`, which is the model's start time by default.

    The vector is read-only. It has a leading axis if a parameter that it reads has one.
    """
    cache: dict[str, _Cached] = system.memo.get("initial state", dict)
    last = cache.get("state")
    if last and last.is_current(system.initial, parameters):
        return last.value
    state = assigned_state(system, system.initial, parameters, time=time)
    state.flags.writeable = False
    if depends_on_time(system, *(assignment.value for assignment in system.initial)):
        return state
    read = nodes_through_formulas(system, *(assignment.value for assignment in system.initial))
    inputs = {n.name: parameters[n.name] for n in read if isinstance(n, ex.Ref) and n.name in parameters}
    if state.ndim == 1:
        # Callers may refill an array of their own, so only those made by `parameter_values` are trusted.
        cached_parameters: dict[str, _Cached] = system.memo.get("parameter values", dict)
        if all(name in cached_parameters and cached_parameters[name].value is array for name, array in inputs.items()):
            cache["state"] = _Cached(system.initial, tuple(inputs.items()), state)
    return state


def assigned_state(
    system: System,
    assignments: Iterable[Assignment],
    parameters: Mapping[str, Floats],
    rest: float = 0.0,
    time: float | None = None,
) -> Floats:
    """Return the state vector after `assignments`, with the value `rest` wherever they assign nothing."""
    assignments = tuple(assignments)
    if any(isinstance(system.family[assignment.target.name], Stage) for assignment in assignments):
        by_stage = assigned_state(unstage(system), unstage_initial(system, assignments), parameters, rest, time)
        return stage_totals(system, by_stage)
    require_values(system, parameters, (assignment.value for assignment in assignments))
    evaluator = Evaluator(system, parameters, float(system.start_time) if time is None else time)
    state = np.full(system.state_size, rest)
    last = np.full(system.state_size, -1)
    for number, assignment in enumerate(assignments):
        compartment = system.family[assignment.target.name]
        members = evaluator.members(assignment.domain)
        value = _snapped_to_range(evaluator.at(assignment.value, members), assignment.value, compartment)
        if np.isnan(value).any():
            _require_data(evaluator, assignment)
        if value.ndim > state.ndim:
            state = np.broadcast_to(state, (*value.shape[:-1], system.state_size)).copy()
        offsets = members.offsets(assignment.target.subscripts, system.shape(compartment.domain))
        state[..., system.slots[compartment.name].start + offsets] = value
        last[system.slots[compartment.name].start + offsets] = number
    faults: list[Diagnostic] = []
    for number in sorted(set(last[last >= 0].tolist())):
        compartment, span = system.family[assignments[number].target.name], assignments[number].span
        slots = system.slots[compartment.name]
        own = np.where(last[slots] == number, state[..., slots], 0.0)
        faults += _range_errors(system, compartment, own, span)
    if faults:
        raise SpecError(*faults)
    return state


def _require_data(evaluator: Evaluator, assignment: Assignment) -> None:
    """Raise if an initial value reads a series at a time that its data do not cover."""
    for node in nodes(assignment.value):
        if isinstance(node, ex.Series):
            lag, time = evaluator.at(node.lag), evaluator.time.item()
            first, last = node.times[0] + lag.max(), node.times[-1] + lag.min()
            if not first <= time <= last:
                message = f"this needs `{node.origin.path}` at t = {time:.10g}, but it covers t = {first:.10g} to "
                hint = "extend the data, or start at another time, as in `time year from 1950`"
                raise SpecError._of("E502", f"{message}{last:.10g}", assignment.span, hint)


def state_values(system: System, state: Floats) -> dict[str, Floats]:
    """Split a state vector, or an array of them, into an array for each compartment."""
    return {
        c.name: state[..., system.slots[c.name]].reshape(state.shape[:-1] + system.shape(c.domain))
        for c in system.compartments
    }


def bounds(family: Family) -> tuple[float, float]:
    """Return the lowest and the highest value that a parameter or a compartment may have."""
    if isinstance(family, Parameter):
        lower, upper = family.lower, family.upper
        return -math.inf if lower is None else float(lower), math.inf if upper is None else float(upper)
    return -math.inf if isinstance(family, Compartment) and family.signed else 0.0, math.inf


def _snapped_to_range(value: Floats, formula: Expr, family: Family) -> Floats:
    """Return `value`, moved onto a bound of its range if only the rounding of a sum or difference took it past."""
    lower, upper = bounds(family)
    if value.ndim == 0 and lower <= float(value) <= upper:
        return value
    if ((value < lower) | (value > upper)).any() and any(isinstance(n, ex.Add) for n in nodes(formula)):
        inside = np.clip(value, lower, upper)
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(inside - value) <= _ROUNDING, inside, value)
    return value


def _range_errors(system: System, family: Family, value: Floats, span: Span | None) -> list[Diagnostic]:
    """Return an error for the first element of `value` that is outside its range or not finite, if there is one."""
    lower, upper = bounds(family)
    if value.ndim == 0 and lower <= (scalar := float(value)) <= upper and math.isfinite(scalar):
        return []
    wrong = np.flatnonzero(~((value >= lower) & (value <= upper) & np.isfinite(value)))
    if not len(wrong):
        return []
    found = float(value.flat[wrong[0]])
    name = element_names(system, family.name)[wrong[0] % system.size(family.domain)]
    subject = f"`{name}`" if isinstance(family, Parameter) else f"the value given to `{name}`"
    if not math.isfinite(found):
        hint = "look for a division by 0, or a logarithm or root of a negative number"
        return [Diagnostic("E211", f"{subject} is {found}, not a finite number", span, hint)]
    if (lower, upper) == (0, math.inf):
        hint = f"if `{family.name}` may be negative, declare it `in [-inf, inf]`"
        return [Diagnostic("E210", f"{subject} is {found:.15g}, but cannot be negative", span, hint)]
    assert isinstance(family, Parameter)
    message = f"{subject} is {found:.15g}, outside its range {range_text(family)}"
    return [Diagnostic("E210", message, span, "change the value, or widen the range")]


def range_text(parameter: Parameter) -> str:
    """Return a parameter's range as a spec writes it, such as `[0, 1]`."""

    def bound(value: Fraction | None, open_end: str) -> str:
        return open_end if value is None else text(ex.number(value))

    return f"[{bound(parameter.lower, '-inf')}, {bound(parameter.upper, 'inf')}]"

"""Initial values taken from a computed state: an equilibrium, or a row of a result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real

import numpy as np

from compartc._base.errors import UsageError, listing, warn
from compartc._model.elements import element_names, element_positions, split_element
from compartc._model.headings import named_family, settable_headings
from compartc._model.system import Compartment, Formula, Parameter, System
from compartc._model.values import parameter_values

# The columns that a result has besides those of its model.
_RESULT_COLUMNS = ("time", "run", "date", "stop_time")
# A solver may leave an empty compartment this far below 0, relative to the whole population.
_SOLVER_ERROR = 1e-8
_STAGES_HINT = "pass the Equilibrium itself, record the stages with `columns`, or continue with `state=runs.state`"


def is_result_row(system: System, values: Mapping[str, object]) -> bool:
    """Say whether `values` has the time column of a result."""
    return "time" in values and ("time" not in system.family or "time_" in values)


def row_state(system: System, row: Mapping[str, object]) -> dict[str, object]:
    """Return the initial values in a row of a result, leaving out its time, outputs and sampled values."""
    is_result = is_result_row(system, row)
    row = dict(row)
    for name in _RESULT_COLUMNS:
        # A result adds an underscore to a name of the model that one of its own columns has.
        if name in system.family and f"{name}_" in row and f"{name}_" not in system.family:
            row[name] = row.pop(f"{name}_")
        elif name not in system.family:
            row.pop(name, None)
    headings = settable_headings(system, (heading for heading in row if not _is_derived(system, heading)), "the row")
    state = {name: row[name] for name in headings if isinstance(named_family(system, name), Compartment)}
    if not state:
        hint = "set parameters with `with_values`" if headings else "record compartments with `columns`"
        raise UsageError._of("E804", "the row has no value of a compartment", hint=hint)
    _warn_of_other_parameters(system, {name: row[name] for name in headings if name not in state})
    return computed_state(system, state, complete=is_result)


def computed_state(system: System, state: Mapping[str, object], *, complete: bool) -> dict[str, object]:
    """Return the values of single elements as initial values, with a warning if a stay's stages are unknown.

    `complete` says that the state should have every compartment, so that a missing one gets a warning too.
    """
    population = sum(abs(float(value)) for value in state.values() if isinstance(value, Real))
    values = dict(state)
    for name, value in state.items():
        family = named_family(system, name)
        is_count = isinstance(family, Compartment) and not family.signed
        if is_count and isinstance(value, Real) and -_SOLVER_ERROR * max(1.0, population) <= float(value) < 0:
            values[name] = 0.0
    missing = []
    for compartment in system.compartments:
        stages = system.stage_names(compartment.name)
        for name in dict.fromkeys((compartment.name, *stages)):
            _gather(system, values, name)
        if compartment.name not in values and not all(stage in values for stage in stages):
            missing += [name for name in element_names(system, compartment.name) if name not in values]
    if missing and complete:
        message = f"the state has no value for {listing(missing)}, so the model's own initial values are kept there"
        warn("W802", message, hint="record every compartment, or continue a run with `state=runs.state`")
    warn_of_lost_stages(system, values)
    return values


def looks_computed(system: System, values: Mapping[str, object]) -> bool:
    """Say whether a plain mapping seems to be a computed state: it gives floats for every compartment."""
    named = {split_element(name)[0] for name in values}
    floats = all(isinstance(value, float | np.ndarray) for value in values.values())
    return floats and all(compartment.name in named for compartment in system.compartments)


def warn_of_lost_stages(system: System, values: Mapping[str, object]) -> None:
    """Warn if `values` gives the total of an occupied compartment, but not how its stages share it."""
    named = {split_element(name)[0] for name in values}
    occupied = {split_element(name)[0] for name, value in values.items() if np.any(np.asarray(value) != 0)}
    if lost := [name for name, stages in system.stages.items() if name in occupied and not named >= set(stages[1:])]:
        message = f"only the total of {listing(lost)} is given, so its members start again in the first stage"
        warn("W802", message, hint=_STAGES_HINT)


def _is_derived(system: System, heading: str) -> bool:
    """Say whether a column of a result holds an output, a flow's rate, a formula or a sampled initial value."""
    name = split_element(heading)[0]
    is_flow = any(name in (flow.name, flow.group) for flow in system.flows) and name not in system.family
    return is_flow or isinstance(named_family(system, heading), Formula) or not name.replace(".", "_").isidentifier()


def _gather(system: System, values: dict[str, object], name: str) -> None:
    """Replace the elements of a family in `values` by one array, if it has a number for each."""
    elements = element_names(system, name)
    if elements != [name] and all(isinstance(values.get(element), Real) for element in elements):
        cells = np.array([values.pop(element) for element in elements], dtype=np.float64)
        values[name] = cells.reshape(system.shape(system.family[name].domain))


def _warn_of_other_parameters(system: System, sampled: Mapping[str, object]) -> None:
    """Warn if the run that a row comes from had other parameters than the model."""
    own, differing = parameter_values(system), []
    for heading, value in sampled.items():
        parameter, labels = named_family(system, heading), split_element(heading)[1]
        assert isinstance(parameter, Parameter)
        positions = element_positions(system, parameter.name, labels) if labels else ()
        if not np.array_equal(own[parameter.name][positions] if parameter.name in own else math.nan, value):  # type: ignore[arg-type]
            differing.append(heading)
    if differing:
        message = f"the row has other values of {listing(differing)} than the model, and the model's are used"
        warn("W802", message, hint="set parameters with `with_values`")

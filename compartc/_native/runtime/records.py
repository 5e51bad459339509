"""Convert between named states and the flat records that a kernel loads and saves.

A record is one row of doubles for each run. A kernel is given the frame slot of each column, so it needs no
code that is specific to a model, and a quantity that a state lacks simply keeps its initial value.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.system import Parameter, When
from compartc._model.walk import set_by_events
from compartc._native.lowering.counters import cumulative_name, previous_cumulative_name
from compartc._native.lowering.layout import STATUS, TIME
from compartc._native.lowering.program import LoweredModel
from compartc._native.runtime.state import Group, Quantities, RunStates

# The one quantity that holds unsigned integers. Records carry their bits.
STREAM = Group.RANDOM, "generator"


class Field(NamedTuple):
    """A quantity of the state. `slot` is its first slot in a frame, or None if the solver copies it itself."""

    group: Group
    name: str
    slot: int | None
    shape: tuple[int, ...] = ()


class Records(NamedTuple):
    """`values` has a row for each run. Its first columns belong to `slots`, and any others to the solver."""

    slots: Ints
    values: Floats


class RecordFormat:
    """The columns of the records of one program and solver. `own` lists the solver's fields."""

    def __init__(self, program: LoweredModel, own: Iterable[Field] = ()) -> None:
        self.fields = sorted((*_model_fields(program), *own), key=lambda field: field.slot is None)
        self.slots = _slots(self.fields)
        self.width = sum(math.prod(field.shape) for field in self.fields)
        self._followers = program.followers
        stored = {field.name for field in self.fields if field.group == Group.SET_BY_EVENTS}
        hidden = {name for pair in self._followers.values() for name in pair}
        # The parameters of the spec that an event can set.
        self.settable = sorted(stored - hidden | self._followers.keys())

    def encode(self, states: RunStates, parameters: Mapping[str, Floats], first_row: float) -> Records:
        """The records that continue `states` with these parameter values, and a first row at `first_row`."""
        given = states.quantities | self._event_parameters(states, parameters)
        # A row at the saved time repeats the last row. A later one counts incidence from the saved time.
        for name, total in states.group(Group.CUMULATIVE).items():
            if first_row > states.time or (Group.PREVIOUS_ROW, name) not in given:
                given[Group.PREVIOUS_ROW, name] = total
        fields = [field for field in self.fields if field[:2] in given]
        if any(field.slot is None and field[:2] not in given for field in self.fields):
            fields = [field for field in fields if field.group != Group.STEP]
        count = len(states.status)
        columns = [given[field[:2]].view(np.float64).reshape(count, math.prod(field.shape)) for field in fields]
        return Records(_slots(fields), np.ascontiguousarray(np.concatenate(columns, axis=1)))

    def decode(self, time: float, records: Floats, parameters: Mapping[str, Floats]) -> RunStates:
        """The states in `records`. `parameters` has the values that the model gave to `settable`."""
        found: Quantities = {}
        first = 0
        for group, name, _, shape in self.fields:
            values = records[:, first : (first := first + math.prod(shape))].reshape(len(records), *shape)
            found[group, name] = values.view(np.uint64) if (group, name) == STREAM else values
        for name in self.settable:
            if name in self._followers:
                is_set, values = (found.pop((Group.SET_BY_EVENTS, part)) for part in self._followers[name])
            else:
                values = found[Group.SET_BY_EVENTS, name]
                is_set = values != parameters[name]
            found[Group.SET_BY_EVENTS, name] = np.where(is_set, values, np.nan)
            found[Group.BEFORE_EVENTS, name] = np.broadcast_to(parameters.get(name, np.nan), values.shape)
        return RunStates(time, found)

    def _event_parameters(self, states: RunStates, parameters: Mapping[str, Floats]) -> Quantities:
        """The contents of the slots of the parameters that events set."""
        found: Quantities = {}
        for name in self.settable:
            saved, new = states.quantities[Group.SET_BY_EVENTS, name], parameters.get(name, np.array(np.nan))
            stays = ~np.isnan(saved) & ~is_overridden(states, name, new)
            if name in self._followers:
                flag, value = self._followers[name]
                found[Group.SET_BY_EVENTS, flag] = stays.astype(np.float64)
                found[Group.SET_BY_EVENTS, value] = np.where(stays, saved, 0.0)
            else:
                found[Group.SET_BY_EVENTS, name] = np.where(stays, saved, new)
        return found


def is_overridden(states: RunStates, name: str, new: Floats) -> np.ndarray:
    """Where `new` differs from the value that the saved runs' model gave to a parameter that events set.

    The tolerance allows for a formula that another machine rounds differently.
    """
    return ~np.isclose(new, states.quantities[Group.BEFORE_EVENTS, name], rtol=1e-12, atol=0.0, equal_nan=True)


def _model_fields(program: LoweredModel) -> Iterator[Field]:
    """The quantities that every method has. Timers and data segments follow from the time, so are not kept."""
    system, slots = program.system, program.layout.slots
    # Kernels and the driver rely on the status being the first column.
    yield Field(Group.RUN, "status", STATUS)
    yield Field(Group.RUN, "time", TIME)
    for compartment in system.compartments:
        yield Field(Group.COMPARTMENTS, compartment.name, slots[compartment.name], system.shape(compartment.domain))
    for flow in system.flows:
        for group, name in (
            (Group.CUMULATIVE, cumulative_name(flow.name)),
            (Group.PREVIOUS_ROW, previous_cumulative_name(flow.name)),
        ):
            if name in slots:
                yield Field(group, flow.name, slots[name], system.shape(flow.domain))
    for name in sorted(set_by_events(system)):
        if isinstance(parameter := system.family[name], Parameter):
            yield Field(Group.SET_BY_EVENTS, name, slots[name], system.shape(parameter.domain))
    for event, places in zip(system.events, program.layout.events, strict=True):
        if isinstance(event.trigger, When):
            yield Field(Group.CONDITIONS, event.name, places.memory, system.shape(event.domain))


def _slots(fields: Iterable[Field]) -> Ints:
    spans = [(field.slot, field.slot + math.prod(field.shape)) for field in fields if field.slot is not None]
    return np.concatenate([np.arange(*span, dtype=np.int64) for span in spans])

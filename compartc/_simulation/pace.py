"""How fast a model's compartments can turn over, from which tau's default step follows."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from compartc._base.errors import CompartcError
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import parameter_values, state_values
from compartc._model.walk import depends_on_time, nodes_through_formulas

# They follow no calendar, so that they seldom fall in a recurring pulse, which gets leaps of its own.
_TIMES = 0.013 * 1.4 ** np.arange(60)


def pace(system: System, parameters: dict[str, Floats], initial: Floats, until: float) -> float:
    """The fastest rate at which one individual leaves or multiplies. `system` has its stages written out.

    People are spread evenly, since at the start there is hardly any infection. Rates that time or an event
    turns on count too.
    """
    size = max(1.0, float(np.abs(initial).mean()))
    state = state_values(system, np.full(system.state_size, size))
    timed = depends_on_time(system, *(flow.rate for flow in system.flows))
    times = [0.0, *_TIMES[until > _TIMES], 0.9987 * until] if timed else [0.0]
    fastest = 0.0
    for values in _settings(system, parameters, state):
        for time in times:
            # What is wrong at some time or with some value is for the run to report, if it gets there.
            with contextlib.suppress(CompartcError):
                fastest = max(fastest, _turnover(Evaluator(system, values | state, time)))
    return fastest / size


def _settings(system: System, parameters: dict[str, Floats], state: dict[str, Floats]) -> Iterator[dict[str, Floats]]:
    """The parameters at the start, and after each event in turn, with a family at its largest new value."""
    yield parameters
    given = {p.name: parameters[p.name] for p in system.parameters if p.name in parameters and _varies(p, parameters)}
    for event in system.events:
        before, changed = Evaluator(system, parameters | state), {}
        with contextlib.suppress(CompartcError):
            for action in event.actions:
                if isinstance(action, Assignment) and action.target.name in parameters:
                    scope = replace(action.domain, bindings=event.domain.bindings + action.domain.bindings)
                    largest = before.at(action.value, before.members(scope)).max(initial=-np.inf)
                    changed[action.target.name] = np.full_like(parameters[action.target.name], largest)
            if changed:
                given |= changed
                yield (parameters := parameter_values(system, given))


def _varies(parameter: Parameter, values: dict[str, Floats]) -> bool:
    return values[parameter.name].ndim > len(parameter.indices)


def _turnover(evaluator: Evaluator) -> float:
    """The most that leaves one compartment in a unit of time, or that its own members add to it."""
    system = evaluator.system
    lost, bred = np.zeros((2, system.state_size))
    for flow in system.flows:
        members = evaluator.members(flow.domain, flow.rate)
        rates = np.nan_to_num(evaluator.at(flow.rate, members), posinf=0.0, neginf=0.0)
        rates = rates.max(axis=tuple(range(rates.ndim - 1)))
        changes = net_changes(flow)
        is_birth = all(change > 0 for change in changes.values())
        read = {n.name for n in nodes_through_formulas(system, flow.rate) if isinstance(n, Ref)} if is_birth else ()
        for compartment, change in changes.items():
            if change < 0 or compartment.name in read:
                at = members.offsets(compartment.subscripts, system.shape(system.family[compartment.name].domain))
                places = np.broadcast_to(system.slots[compartment.name].start + at, rates.shape)
                np.add.at(lost if change < 0 else bred, places, float(abs(change)) * rates)
    return float(max(lost.max(initial=0), bred.max(initial=0)))

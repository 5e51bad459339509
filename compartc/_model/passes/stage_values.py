"""Turns stated values of a compartment and of its stages into values of the stages alone.

A value for the compartment states its total, and cancels the earlier values of its stages. A later value
for one stage says where a part of that total is. The rest goes to the stages that have no value of their
own: to the first in an initial state, and evenly to all of them in a disease-free state. Where the stages
cannot add up to the total, their own values hold.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Floats, Ref, Subscript
from compartc._model.lists import select_items
from compartc._model.system import Assignment, Compartment, Scenario, Stage, System
from compartc._model.walk import own_subscripts, substitute_variables


def unstage_initial(system: System, assignments: Iterable[Assignment]) -> tuple[Assignment, ...]:
    """Rewrite initial values of `system` so that they give the same state in `unstage(system)`."""
    return _unstaged(system, tuple(assignments), evenly=False)


def unstage_disease_free(system: System) -> tuple[Assignment, ...]:
    """Rewrite the `disease_free` statements of `system` for `unstage(system)`."""
    return _unstaged(system, system.disease_free, evenly=True)


def unstage_scenarios(system: System) -> tuple[Scenario, ...]:
    """Rewrite the scenarios of `system` for `unstage(system)`, given its present initial values."""

    def unstaged(scenario: Scenario) -> Scenario:
        # What a scenario gives to one stage changes what is left of an initial total, and the other way round.
        changed = {system.compartment_of(given.target.name) for given in scenario.assignments}
        targets = (given.target.name for given in (*system.initial, *scenario.assignments))
        by_stage = changed & {system.compartment_of(name) for name in targets if isinstance(system.family[name], Stage)}
        earlier = (given for given in system.initial if system.compartment_of(given.target.name) in by_stage)
        return replace(scenario, assignments=unstage_initial(system, (*earlier, *scenario.assignments)))

    return tuple(map(unstaged, system.scenarios))


def stage_totals(system: System, state: Floats) -> Floats:
    """Turn a state vector of `unstage(system)` into one of `system`, by adding up the stages of each stay."""
    totals, first = [], 0
    for compartment in system.compartments:
        shape = len(system.stage_names(compartment.name)), system.size(compartment.domain)
        block = state[..., first : (first := first + shape[0] * shape[1])]
        totals.append(block.reshape(*state.shape[:-1], *shape).sum(axis=-2))
    return np.concatenate(totals, axis=-1)


def _unstaged(system: System, assignments: tuple[Assignment, ...], evenly: bool) -> tuple[Assignment, ...]:
    result: list[Assignment] = []
    # For each compartment, the stages that have had a value of their own so far.
    stated: dict[str, dict[str, None]] = {}
    for given in assignments:
        name = given.target.name
        if isinstance(stage := system.family[name], Stage):
            stated.setdefault(stage.compartment, {})[name] = None
        if name not in system.stages:
            result.append(given)
            continue
        receivers = system.stages[name] if evenly else system.stages[name][:1]
        result += _shared(given, receivers)
        result += (_to_stage(given, other, ex.ZERO) for other in stated.get(name, ()) if other not in receivers)
    for name in stated:
        own = [given for given in assignments if system.compartment_of(given.target.name) == name]
        result += _remainders(system, name, own, evenly)
    return tuple(result)


def _remainders(system: System, name: str, assignments: list[Assignment], evenly: bool) -> Iterator[Assignment]:
    """Yield the values of the stages that take what the stated stages leave of a stated total."""
    family, stages = system.family[name], system.stages[name]
    signed = isinstance(family, Compartment) and family.signed
    shape, evaluator = system.shape(family.domain), Evaluator(system, {})
    # For each element, the number of the assignment that holds for its total and for each stage, or -1.
    latest = np.full((system.size(family.domain), 1 + len(stages)), -1)
    for number, given in enumerate(assignments):
        elements = evaluator.members(given.domain).offsets(given.target.subscripts, shape)
        if given.target.name == name:
            latest[elements] = -1
        latest[elements, (name, *stages).index(given.target.name)] = number

    def remainder(row: Iterable[int], domain: Domain, subscripts: tuple[Subscript, ...]) -> Iterator[Assignment]:
        total, *numbers = row
        stated = [assignments[number] for number in numbers if number >= 0]
        receivers = [s for s, number in zip(stages if evenly else stages[:1], numbers, strict=False) if number < 0]
        if total >= 0 and stated and receivers:
            values = [_value_at(given, subscripts) for given in (assignments[total], *stated)]
            rest = _difference(values[0], values[1:], signed)
            whole = replace(assignments[total], domain=domain, target=Ref(name, subscripts), value=rest)
            yield from _shared(whole, receivers)

    if (latest == latest[0]).all():
        yield from remainder(latest[0], family.domain, own_subscripts(family.domain))
        return
    for element in np.flatnonzero((latest[:, 0] >= 0) & (latest[:, 1:] >= 0).any(axis=1)):
        fixed = tuple(Subscript(None, int(position)) for position in np.unravel_index(element, shape))
        yield from remainder(latest[element], Domain(), fixed)


def _value_at(given: Assignment, subscripts: tuple[Subscript, ...]) -> Expr:
    """The value that an assignment gives to the element of its target at `subscripts`."""
    pairs = zip(given.target.subscripts, subscripts, strict=True)
    variables = {old.variable: new for old, new in pairs if old.variable}
    value = substitute_variables(given.value, variables)
    return value if any(variable for variable, _ in subscripts) else select_items(value)


def _difference(total: Expr, parts: list[Expr], signed: bool) -> Expr:
    """`total` less `parts`, but not below 0 unless the compartment is `signed`."""
    numbers = [node.value for node in (total, *parts) if isinstance(node, ex.Number)]
    if len(numbers) == 1 + len(parts):
        rest = numbers[0] - sum(numbers[1:])
        return ex.number(rest) if signed or rest > 0 else ex.ZERO
    difference = ex.Add((total, *map(ex.Negate, parts)))
    return difference if signed else ex.Call("max", (difference, ex.ZERO))


def _shared(given: Assignment, stages: Sequence[str]) -> Iterator[Assignment]:
    """Yield an assignment of an equal share of the value to each of `stages`."""
    whole = len(stages) == 1 or given.value == ex.ZERO
    share = given.value if whole else ex.multiply(given.value, over=(ex.number(len(stages)),))
    return (_to_stage(given, stage, share) for stage in stages)


def _to_stage(given: Assignment, stage: str, value: Expr) -> Assignment:
    return replace(given, target=replace(given.target, name=stage), value=value)

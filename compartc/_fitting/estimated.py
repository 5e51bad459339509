"""The parameters that a fit estimates, as one vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import CompartcError, UsageError, listing
from compartc._model import expression as ex
from compartc._model.baselines import relatively_set
from compartc._model.elements import element_name, element_names, element_positions, split_element
from compartc._model.expression import Floats, Ref
from compartc._model.priors import prior_members
from compartc._model.settings import make_assignment, settable, with_assignments
from compartc._model.system import Parameter, System
from compartc._model.values import bounds, parameter_values
from compartc._model.walk import own_subscripts
from compartc._simulation.times import split_at_commas

T = TypeVar("T")
Mask = NDArray[np.bool_]


class _Input(NamedTuple):
    """A family without a value, whose elements at the flat `offsets` are the entries `columns` of the vector."""

    name: str
    shape: tuple[int, ...]
    offsets: list[int]
    columns: list[int]
    # The value of its other elements, which nothing reads.
    filler: float


def chosen_elements(model: System, estimate: str | Iterable[str] | None) -> list[str]:
    """Return the elements of parameters that `estimate` names. By default they are those that have a prior."""
    if estimate is None:
        return list(prior_members(model))
    several = split_at_commas(estimate) if isinstance(estimate, str) else estimate
    given = list(several) if isinstance(several, Iterable) else [several]
    if not all(isinstance(text, str) for text in given):
        raise UsageError._of("E903", f"`estimate` must be names of parameters, not {estimate!r}")
    elements: list[str] = []
    for text in given:
        name, labels = split_element(text.strip())
        family = settable(model, name, Parameter)
        positions = element_positions(model, family.name, labels) if labels else ()
        one = element_name(family.name, model.labels(family.domain, positions)) if labels else None
        elements += [one] if one else element_names(model, family.name)
    return list(dict.fromkeys(elements))


class Estimated:
    """The elements `names` of a model's parameters.

    Attributes:
        system: The model in which they have no values, so that `given` can supply them.
        start: Their values in the model, with NaN for one that has none.
        lower, upper: Their declared ranges.
    """

    def __init__(self, model: System, names: Sequence[str]) -> None:
        self.names = list(names)
        system, values = model, parameter_values(model)
        members: dict[str, dict[int, int]] = {}
        for column, element in enumerate(names):
            name, labels = split_element(element)
            if name in relatively_set(model):
                message = f"`{name}` cannot be estimated, because a setting or a scenario changes it relative to itself"
                raise UsageError._of("E903", message, hint="estimate a factor of its own, or give a plain value")
            shape = system.shape(system.family[name].domain)
            offset = int(np.ravel_multi_index(element_positions(system, name, labels), shape)) if labels else 0
            members.setdefault(name, {})[offset] = column
        self.start, self.lower, self.upper = np.full((3, len(names)), math.nan)
        self._inputs: list[_Input] = []
        parameters: list[Parameter] = []
        for parameter in system.parameters:
            if own := members.get(parameter.name):
                columns = list(own.values())
                self.lower[columns], self.upper[columns] = bounds(parameter)
                if parameter.name in values:
                    self.start[columns] = values[parameter.name].ravel()[list(own)]
            parameters += self._freed(system, parameter, own) if own else [parameter]
        self.system = replace(system, parameters=tuple(parameters), scenarios=())

    def _freed(self, system: System, parameter: Parameter, own: dict[int, int]) -> list[Parameter]:
        """Return the parameters that replace one whose elements `own` are estimated."""
        shape, (lower, upper) = system.shape(parameter.domain), bounds(parameter)
        is_whole = len(own) == math.prod(shape)
        free = replace(parameter, name=parameter.name if is_whole else f"#free {parameter.name}", value=None)
        self._inputs.append(_Input(free.name, shape, list(own), list(own.values()), min(max(0.0, lower), upper)))
        if is_whole:
            return [free]
        if parameter.value is None:
            message = f"only some elements of `{parameter.name}` are estimated, and the others have no value"
            raise UsageError._of("E903", message, parameter.span, "give it a value, or estimate all of it")
        mask, here = np.zeros(shape), own_subscripts(parameter.domain)
        mask.flat[list(own)] = 1.0
        return [free, replace(parameter, value=ex.If(ex.Table(mask, here), Ref(free.name, here), parameter.value))]

    @property
    def inputs(self) -> list[str]:
        """The names of the families that `given` supplies."""
        return [family.name for family in self._inputs]

    @property
    def input_of(self) -> list[str]:
        """For each entry of the vector, the family among `inputs` that holds it."""
        found = {column: family.name for family in self._inputs for column in family.columns}
        return [found[column] for column in range(len(self.names))]

    def given(self, sets: Floats, rename: Callable[[str], str] = str) -> dict[str, Floats]:
        """Return the arrays of those families for a matrix with a vector in each row."""
        arrays = {}
        for name, shape, offsets, columns, filler in self._inputs:
            if shape:
                flat = np.full((len(sets), math.prod(shape)), filler)
                flat[:, offsets] = sets[:, columns]
            arrays[rename(name)] = flat.reshape(len(sets), *shape) if shape else sets[:, columns[0]]
        return arrays

    def require_some(self) -> None:
        if not self.names:
            hint = "name parameters with --estimate, or give them priors"
            raise UsageError._of("E903", "there is nothing to estimate", hint=hint)

    def require_start(self, start: Floats) -> None:
        """Raise unless `start` has a value for every estimated parameter."""
        if lacking := [name for name, value in zip(self.names, start, strict=True) if math.isnan(value)]:
            hint = f"give a rough one in the spec, or with --set {lacking[0]}=VALUE"
            raise UsageError._of("E903", f"there is no value to start from for {listing(lacking)}", hint=hint)


def with_declared_values(model: System, values: Mapping[str, object]) -> System:
    """Return `model` with these values of elements. They count as the spec's own, and not as settings."""
    changed = with_assignments(model, [make_assignment(model, *pair, Parameter) for pair in values.items()])
    families = {split_element(name)[0] for name in values}
    parameters = tuple(replace(p, settings=()) if p.name in families else p for p in changed.parameters)
    return changed.revalued(parameters, changed.initial)


def where_valid(compute: Callable[[Floats], T], sets: Floats) -> tuple[Mask, T | None]:
    """Return which rows of `sets` are valid, and the result of `compute` on those, or None if none is.

    A row is not valid if `compute` refuses it, as it does when a parameter that follows others leaves its range.
    """

    def validity(rows: Floats) -> list[bool]:
        try:
            compute(rows)
        except CompartcError:
            half = len(rows) // 2
            return [*validity(rows[:half]), *validity(rows[half:])] if half else [False]
        return [True] * len(rows)

    try:
        return np.ones(len(sets), bool), compute(sets)
    except CompartcError:
        valid = np.array(validity(sets))
    return valid, compute(sets[valid]) if valid.any() else None


def sharing_code(model: System, derived: System) -> System:
    """Return `derived` with the machine code of any system of its shape that was made from `model` before."""
    shape = tuple((parameter.name, parameter.value is None) for parameter in derived.parameters)
    key = "fitted system", shape, derived.lets, derived.outputs, derived.observations, derived.events
    return model.memo.get(key, lambda: derived).revalued(derived.parameters, derived.initial)

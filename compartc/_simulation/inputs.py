"""The parameters and initial state of each run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._base.errors import SpecError, UsageError, announce, suggestion
from compartc._model.baselines import with_baselines
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import Domain, Floats, Ref, Subscript, canonical
from compartc._model.passes.stage_values import unstage_initial
from compartc._model.passes.stages import unstage
from compartc._model.settings import assigned, setting
from compartc._model.system import Assignment, Compartment, Family, Parameter, Stage, System
from compartc._model.values import assigned_state, initial_state, parameter_values
from compartc._model.walk import own_subscripts
from compartc._native.runtime.request import Runs
from compartc._simulation.rounding import rounded, warn_of_rounding
from compartc._simulation.samples import unfit
from compartc._simulation.threads import spans

_CHECKED_VALUES = 2**21


class _Target(NamedTuple):
    """What a column of samples sets: a whole family, or the element at `positions`."""

    column: str
    family: Family
    positions: tuple[int, ...]


class Inputs:
    """Run i takes set i // `repeats` of the samples. Parameters and `init` formulas follow that set."""

    def __init__(self, system: System, samples: Mapping[str, Floats] | None, repeats: int, whole: bool) -> None:
        self.system, self.repeats, self.whole = system, repeats, whole
        self.samples: dict[str, Floats] = {}
        self.sets = 1
        self._targets: list[_Target] = []
        if samples is not None:
            self._bind(samples)
        self.unstaged = unstage(self.system)
        # The numbers that differ from one run to the next.
        self.values_per_run = 0
        if self.samples:
            self._check_sets()
        else:
            parameters = parameter_values(system)
            initial = initial_state(self.unstaged, parameters)
            self._shared = parameters, rounded(self.unstaged, initial) if whole else initial
            if whole:
                warn_of_rounding(system, initial, self._shared[1])

    def runs(self, first: int, count: int) -> Runs:
        if not self.samples:
            return Runs(first, count, *self._shared)
        parameters, initial = self.values(np.arange(first, first + count) // self.repeats)
        return Runs(first, count, parameters, rounded(self.unstaged, initial) if self.whole else initial)

    def values(self, sets: slice | np.ndarray) -> tuple[dict[str, Floats], Floats]:
        """The parameters and the state of these sets, before any rounding."""
        given: dict[str, Floats] = {}
        for column, family, positions in self._targets:
            if isinstance(family, Parameter):
                drawn = self.samples[column][sets]
                if positions:
                    if family.name not in given:
                        # The other elements may follow parameters that are sampled too.
                        rest = parameter_values(self.system, given, [])[family.name]
                        given[family.name] = _each(rest, len(drawn), self.system.shape(family.domain))
                    np.moveaxis(given[family.name], 0, -1)[positions] = drawn
                else:
                    given[family.name] = drawn
        parameters = parameter_values(self.system, given)
        return parameters, self._initial(parameters, sets)

    def _initial(self, parameters: dict[str, Floats], sets: slice | np.ndarray) -> Floats:
        """The initial state of these sets. A sampled compartment or stage is set as `--init` would set it."""
        drawn: dict[str, Floats] = {}
        assignments = []
        for column, family, positions in self._targets:
            if isinstance(family, Compartment):
                values = self.samples[column][sets]
                if family.name not in drawn:
                    drawn[family.name] = np.zeros((len(values), *self.system.shape(family.domain)))
                np.moveaxis(drawn[family.name], 0, -1)[positions] = np.moveaxis(values, 0, -1)
                # The formula reads the element's own name, which stands for the samples here.
                fixed = tuple(Subscript(None, position) for position in positions)
                own = Ref(family.name, fixed or own_subscripts(family.domain))
                assignments.append(Assignment(Domain() if fixed else family.domain, own, own))
        if not assignments:
            return initial_state(self.unstaged, parameters)
        initial = unstage_initial(self.system, (*self.system.initial, *assignments))
        return assigned_state(self.unstaged, initial, parameters | drawn)

    def _bind(self, samples: Mapping[str, Floats]) -> None:
        for name, values in samples.items():
            target = _target(self.system, name, values)
            if target.column in self.samples:
                raise unfit(f"the samples give `{target.column}` twice")
            self.samples[target.column] = values
            self._targets.append(target)
        lengths = {len(values) for values in self.samples.values()}
        if len(lengths) > 1:
            counts = ", ".join(f"`{name}` {len(values):,}" for name, values in list(self.samples.items())[:8])
            raise unfit(f"the columns of the samples differ in length: {counts}")
        self.sets = lengths.pop() if lengths else 0
        if not self.sets:
            raise unfit("there are no samples")
        for target in self._targets:
            if target.positions and target.family.name in self.samples:
                raise unfit(f"the samples give both `{target.family.name}` and `{target.column}`")
        baselines = with_baselines(self.system, self.samples)
        for warning in baselines.warnings:
            announce(warning)
        self.system = baselines.system
        self._targets = [
            target._replace(family=self.system.family[baselines.names.get(target.family.name, target.family.name)])
            for target in self._targets
        ]
        order = {parameter.name: position for position, parameter in enumerate(self.system.parameters)}
        # Stages come last, because a total would cancel them.
        self._targets.sort(key=lambda t: (isinstance(t.family, Stage), order.get(t.family.name, 0)))
        # Once set, a parameter has a value and follows nothing, not even during a run.
        try:
            first = [
                setting(self.system, baselines.target(column), self.samples[column][0], _kind(family))
                for column, family, _ in self._targets
            ]
            self.system = assigned(self.system, first)
        except SpecError as error:
            raise _in_set(error, 0) from None

    def _check_sets(self) -> None:
        parameters, initial = self._checked(slice(0, 1))
        self.values_per_run = initial.size * (initial.ndim > 1) + sum(
            value.size for name, value in parameters.items() if value.ndim > len(self.system.family[name].indices)
        )
        warned = not self.whole
        for sets in spans(0, self.sets, max(1, _CHECKED_VALUES // self.values_per_run)):
            initial = self._checked(sets)[1]
            warned = warned or warn_of_rounding(self.system, initial, rounded(self.unstaged, initial))

    def _checked(self, sets: slice) -> tuple[dict[str, Floats], Floats]:
        try:
            return self.values(sets)
        except SpecError as error:
            fault = error
        # Halve the sets until the first that is at fault is left.
        if sets.stop - sets.start > 1:
            middle = (sets.start + sets.stop) // 2
            self._checked(slice(sets.start, middle))
            self._checked(slice(middle, sets.stop))
        raise _in_set(fault, sets.start)


def _target(system: System, column: str, values: Floats) -> _Target:
    name, labels = split_element(column.strip())
    family = system.family.get(name) or system.family.get(canonical(name))
    if not isinstance(family, Parameter | Compartment):
        known = [each.name for each in (*system.parameters, *system.compartments)]
        message = f"the samples have a column `{column}`, which is not a parameter or a compartment"
        raise UsageError._of("E804", message, hint=suggestion(name, known) or "remove the column")
    positions = element_positions(system, family.name, labels) if labels else ()
    shape = () if labels else system.shape(family.domain)
    if values.shape[1:] != shape:
        first = element_name(family.name, system.labels(family.domain, [0] * len(family.indices)))
        hint = f"give a column for each element, such as `{first}`, or sample a factor that multiplies them all"
        message = f"the samples of `{column}` have shape {values.shape}, not {(len(values), *shape)}"
        raise unfit(message, hint if shape else None)
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(values))[0]
        raise unfit(f"in row {where[0] + 1:,} of the samples, `{column}` is {values[*where]}, not a finite number")
    return _Target(element_name(family.name, labels), family, positions)


def _kind(family: Family) -> type[Parameter | Compartment]:
    return Parameter if isinstance(family, Parameter) else Compartment


def _each(values: Floats, count: int, shape: tuple[int, ...]) -> Floats:
    """A copy with a row for each set."""
    return np.broadcast_to(values, (count, *shape)).copy()


def _in_set(error: SpecError, position: int) -> SpecError:
    return SpecError(
        *(replace(d, message=f"in row {position + 1:,} of the samples, {d.message}") for d in error.diagnostics)
    )

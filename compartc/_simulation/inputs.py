"""Computes the parameters and the initial state of each run, from a model and any samples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._base.errors import AnalysisError, CompartcError, SpecError, UsageError, issue_warning, suggestion
from compartc._dynamics.start import starting_state
from compartc._model.baselines import with_baselines
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import Domain, Floats, Ref, Subscript, canonical
from compartc._model.passes.stage_values import unstage_initial
from compartc._model.passes.stages import unstage
from compartc._model.settings import make_assignment, with_assignments
from compartc._model.system import Assignment, Compartment, Family, Parameter, Stage, System
from compartc._model.values import assigned_state, parameter_values
from compartc._model.walk import own_subscripts
from compartc._native.runtime.request import Runs
from compartc._simulation.rounding import rounded, warn_of_rounding
from compartc._simulation.samples import samples_error
from compartc._simulation.threads import spans

_CHECKED_VALUES = 2**21


class _SampledColumn(NamedTuple):
    """A column of the samples, and what it sets: a whole family, or its element at `positions`."""

    column: str
    family: Family
    positions: tuple[int, ...]


class Inputs:
    """The inputs of every run. Each row of the samples, which is called a set, serves `repeats` runs in turn.

    Parameters and initial values whose formulas read a sampled name are computed for each set. `whole` rounds the
    initial state to whole numbers, for a stochastic method. `start` is the time at which the runs begin.
    """

    def __init__(
        self, system: System, samples: Mapping[str, Floats] | None, repeats: int, whole: bool, start: float
    ) -> None:
        self.system, self.repeats, self.whole, self.start = system, repeats, whole, start
        self.samples: dict[str, Floats] = {}
        self.sets = 1
        self._columns: list[_SampledColumn] = []
        if samples is not None:
            self._read_columns(samples)
        self.unstaged = unstage(self.system)
        # This counts the numbers that differ from one run to the next, for sizing batches.
        self.values_per_run = 0
        if self.samples:
            self._check_sets()
        else:
            parameters = parameter_values(system)
            initial = starting_state(self.unstaged, parameters, start)
            self._shared = parameters, rounded(self.unstaged, initial) if whole else initial
            if whole:
                warn_of_rounding(system, initial, self._shared[1])

    def runs(self, first: int, count: int) -> Runs:
        """Return the inputs of `count` runs, starting with run number `first`."""
        if not self.samples:
            return Runs(first, count, *self._shared)
        parameters, initial = self.values(np.arange(first, first + count) // self.repeats)
        return Runs(first, count, parameters, rounded(self.unstaged, initial) if self.whole else initial)

    def values(self, sets: slice | np.ndarray) -> tuple[dict[str, Floats], Floats]:
        """Return the parameters and the initial state of these sets, before any rounding."""
        given: dict[str, Floats] = {}
        for column, family, positions in self._columns:
            if isinstance(family, Parameter):
                drawn = self.samples[column][sets]
                if positions:
                    if family.name not in given:
                        # The other elements may follow parameters that are sampled too.
                        rest = parameter_values(self.system, given, [])[family.name]
                        given[family.name] = _copy_per_set(rest, len(drawn), self.system.shape(family.domain))
                    np.moveaxis(given[family.name], 0, -1)[positions] = drawn
                else:
                    given[family.name] = drawn
        parameters = parameter_values(self.system, given)
        return parameters, self._initial(parameters, sets)

    def _initial(self, parameters: dict[str, Floats], sets: slice | np.ndarray) -> Floats:
        """Return the initial state of these sets. A sampled compartment or stage is set as `--init` would set it."""
        drawn: dict[str, Floats] = {}
        assignments = []
        for column, family, positions in self._columns:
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
            return starting_state(self.unstaged, parameters, self.start)
        initial = unstage_initial(self.system, (*self.system.initial, *assignments))
        stated = assigned_state(self.unstaged, initial, parameters | drawn, time=self.start)
        return starting_state(self.unstaged, parameters, self.start, stated)

    def _read_columns(self, samples: Mapping[str, Floats]) -> None:
        """Find what each column sets, and prepare `system` so that its settings apply to the sampled values."""
        for name, values in samples.items():
            sampled = _sampled_column(self.system, name, values)
            if sampled.column in self.samples:
                raise samples_error(f"the samples give `{sampled.column}` twice")
            self.samples[sampled.column] = values
            self._columns.append(sampled)
        lengths = {len(values) for values in self.samples.values()}
        if len(lengths) > 1:
            counts = ", ".join(f"`{name}` {len(values):,}" for name, values in list(self.samples.items())[:8])
            raise samples_error(f"the columns of the samples differ in length: {counts}")
        self.sets = lengths.pop() if lengths else 0
        if not self.sets:
            raise samples_error("there are no samples")
        for sampled in self._columns:
            if sampled.positions and sampled.family.name in self.samples:
                raise samples_error(f"the samples give both `{sampled.family.name}` and `{sampled.column}`")
        baselines = with_baselines(self.system, self.samples)
        for warning in baselines.warnings:
            issue_warning(warning)
        self.system = baselines.system
        self._columns = [
            sampled._replace(family=self.system.family[baselines.names.get(sampled.family.name, sampled.family.name)])
            for sampled in self._columns
        ]
        order = {parameter.name: position for position, parameter in enumerate(self.system.parameters)}
        # Stages come last, because a total would cancel them.
        self._columns.sort(key=lambda t: (isinstance(t.family, Stage), order.get(t.family.name, 0)))
        # Assigning the first set gives each sampled parameter a value and removes its formula, so that it
        # does not follow a parameter which an event changes during a run.
        try:
            first = [
                make_assignment(self.system, baselines.target(column), self.samples[column][0], _kind(family))
                for column, family, _ in self._columns
            ]
            self.system = with_assignments(self.system, first)
        except SpecError as error:
            raise _with_row_number(error, 0) from None

    def _check_sets(self) -> None:
        """Check the ranges of every set, a block at a time, so that an error comes before any run starts."""
        parameters, initial = self._values_or_error(slice(0, 1))
        self.values_per_run = initial.size * (initial.ndim > 1) + sum(
            value.size for name, value in parameters.items() if value.ndim > len(self.system.family[name].indices)
        )
        warned = not self.whole
        for sets in spans(0, self.sets, max(1, _CHECKED_VALUES // self.values_per_run)):
            initial = self._values_or_error(sets)[1]
            warned = warned or warn_of_rounding(self.system, initial, rounded(self.unstaged, initial))

    def _values_or_error(self, sets: slice) -> tuple[dict[str, Floats], Floats]:
        """Return the values of these sets, or raise an error that names the first row that is out of range."""
        try:
            return self.values(sets)
        except (SpecError, AnalysisError) as error:
            failure = error
        # Bisect the sets to find the first one that has an error.
        if sets.stop - sets.start > 1:
            middle = (sets.start + sets.stop) // 2
            self._values_or_error(slice(sets.start, middle))
            self._values_or_error(slice(middle, sets.stop))
        raise _with_row_number(failure, sets.start)


def _sampled_column(system: System, column: str, values: Floats) -> _SampledColumn:
    """Find what a column sets, and check its shape and that its values are finite."""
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
        raise samples_error(message, hint if shape else None)
    if not np.isfinite(values).all():
        where = np.argwhere(~np.isfinite(values))[0]
        raise samples_error(
            f"in row {where[0] + 1:,} of the samples, `{column}` is {values[*where]}, not a finite number"
        )
    return _SampledColumn(element_name(family.name, labels), family, positions)


def _kind(family: Family) -> type[Parameter | Compartment]:
    return Parameter if isinstance(family, Parameter) else Compartment


def _copy_per_set(values: Floats, count: int, shape: tuple[int, ...]) -> Floats:
    """Return a writable copy of `values` with a leading axis of `count` sets."""
    return np.broadcast_to(values, (count, *shape)).copy()


def _with_row_number(error: CompartcError, position: int) -> CompartcError:
    return type(error)(
        *(replace(d, message=f"in row {position + 1:,} of the samples, {d.message}") for d in error.diagnostics)
    )

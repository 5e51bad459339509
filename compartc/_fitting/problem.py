"""A model, its data and the parameters to estimate, with the step from a run's rows to the observations."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from compartc._base.errors import AnalysisError
from compartc._fitting.estimated import Estimated, sharing_code, with_declared_values
from compartc._front.dates import Calendar
from compartc._front.tables.case_data import CaseData, Stream
from compartc._model.distributions import DISTRIBUTIONS, argument_fault
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats
from compartc._model.passes.measurement import measured
from compartc._model.points import Ints
from compartc._model.system import Observation, System
from compartc._simulation.observed import without_solver_error


class Schedule(NamedTuple):
    """A stream, with the positions in `Problem.times` at which each of its periods ends and begins."""

    stream: Stream
    distribution: str
    ends: Ints
    begins: Ints


class Problem:
    """What every method of fitting needs.

    Attributes:
        model: The model as the user gave it.
        system: The model to run, in which the estimated parameters have no values.
        columns: What a run must record. Those in `counts` are cumulative counts of flows.
        times: The times at which it must record that.
    """

    def __init__(self, model: System, data: CaseData, names: Sequence[str], start: float) -> None:
        self.model, self.data, self.start = model, data, start
        self.estimated = Estimated(model, names)
        system, self.columns, self.counts = measured(self.estimated.system, [stream.name for stream in data.streams])
        self.system = sharing_code(model, system)
        periods = [stream.periods for stream in data.streams]
        times = np.unique(np.concatenate([edge for p in periods for edge in (p.ends, p.begins) if edge is not None]))
        # A period that is a given length may begin a rounding error away from the end of the last.
        self.times: Floats = times[np.diff(times, append=math.inf) > 1e-10 * times[-1]]
        distributions = {observation.name: observation.distribution.name for observation in system.observations}
        self.schedules = [
            Schedule(
                stream,
                distributions[stream.name],
                np.searchsorted(self.times, ends),
                np.searchsorted(self.times, ends if begins is None else begins),
            )
            for stream, (_, ends, begins) in zip(data.streams, periods, strict=True)
        ]
        self.observations = sum(len(stream.cells) for stream in data.streams)

    def model_at(self, values: Floats) -> System:
        """Return the user's model with these values of the estimated parameters, as if its spec declared them."""
        return with_declared_values(self.model, dict(zip(self.estimated.names, values.tolist(), strict=True)))

    def impossible(self, schedule: Schedule, row: int, element: int, arguments: Floats, under: str) -> AnalysisError:
        """Return the error for a value that has no density with these `arguments`, whose source `under` names."""
        stream, name = schedule.stream, schedule.distribution
        span, when = self.data.span(stream, row, element), Calendar.of(self.model).describe(stream.periods.dated[row])
        subject = f"row {span.line}: `{stream.elements[element]}` is {stream.values[row, element]:.10g} at t = {when}"
        if fault := argument_fault(name, arguments.tolist()):
            hint = "check the formulas of the `observe` statement, and the ranges of their parameters"
            return AnalysisError._of("E904", f"{subject}; {under}, the distribution's {fault}", span, hint)
        values = ", ".join(f"{r} = {v:.6g}" for r, v in zip(DISTRIBUTIONS[name].arguments, arguments, strict=True))
        hint = "check the initial values and the start time, or add a small background rate to the observation"
        return AnalysisError._of("E904", f"{subject}, which is impossible {under}, `{name}({values})`", span, hint)


class RowReader:
    """Computes the arguments of the observations of `system` from rows that hold `columns`.

    The columns in `counts` are read as their increase over a period. Those in `signed` may really be below 0.
    """

    def __init__(self, system: System, columns: Sequence[str], counts: frozenset[str], signed: frozenset[str]) -> None:
        self.system, self._counts, self._signed = system, counts, signed
        self._observations: dict[str, Observation] = {o.name: o for o in system.observations}
        self._ranks = {parameter.name: len(parameter.indices) for parameter in system.parameters}
        self._places: dict[str, tuple[slice, tuple[int, ...]]] = {}
        self.width = 0
        for name in columns:
            shape = system.shape(system.family[name].domain)
            self._places[name] = slice(self.width, self.width + math.prod(shape)), shape
            self.width += math.prod(shape)

    def evaluator(self, ends: Floats, begins: Floats, parameters: Mapping[str, Floats], times: Floats) -> Evaluator:
        """Return an evaluator for some periods. `ends` and `begins` are arrays (runs, periods, width) of rows."""
        ranks = self._ranks
        values = {name: v[:, None] if v.ndim > ranks[name] else v for name, v in parameters.items()}
        for name, (place, shape) in self._places.items():
            value = ends[..., place] - begins[..., place] if name in self._counts else ends[..., place]
            value = value if name in self._signed else without_solver_error(value)
            values[name] = value.reshape(*ends.shape[:2], *shape)
        return Evaluator(self.system, values, times)

    def fill(self, evaluator: Evaluator, observation: str, arguments: Floats) -> None:
        """Write an observation's arguments into an array (arguments, runs, periods, elements)."""
        own = self._observations[observation]
        points = evaluator.members(own.domain)
        for target, formula in zip(arguments, own.distribution.arguments, strict=True):
            target[...] = evaluator.at(formula, points)

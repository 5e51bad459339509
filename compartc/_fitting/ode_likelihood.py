"""The likelihood of a model's ODEs, and its exact gradient from the sensitivity equations."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc._base.errors import AnalysisError, CompartcError, captured_warnings
from compartc._fitting.estimated import sharing_code, where_valid
from compartc._fitting.initial_equilibrium import InitialEquilibrium
from compartc._fitting.problem import Problem, RowReader
from compartc._fitting.workers import cancellation, check_cancelled
from compartc._model.distributions import DISTRIBUTIONS
from compartc._model.expression import Floats
from compartc._model.passes.event_sensitivities import START
from compartc._model.passes.sensitivities import with_sensitivities
from compartc._model.passes.stages import unstage
from compartc._model.passes.tangents import tangent_name
from compartc._model.system import System
from compartc._model.values import initial_state, parameter_values
from compartc._native.densities import log_densities
from compartc._native.runtime.request import ATOL, RTOL, Request, Rows, Runs
from compartc._native.simulators import simulator
from compartc._simulation.execution import BATCH_VALUES
from compartc._simulation.threads import spans


class Terms(NamedTuple):
    """The terms of the log-likelihood at some parameter sets, with one for each value in the data.

    `values` is an array (sets, terms). It holds minus infinity for an impossible value, and NaN for an invalid
    distribution or a failed run. `scores` is an array (sets, parameters, terms) of their derivatives.
    """

    values: Floats
    scores: Floats


class _Equations(NamedTuple):
    """A system to solve, with or without sensitivities, and the columns to record."""

    system: System
    columns: tuple[str, ...]
    reader: RowReader


def magnitudes(values: Floats) -> Floats:
    """Return the size of each parameter, which is taken as 1 for one that is 0."""
    return np.where(values == 0, 1.0, np.abs(values))


class OdeLikelihood:
    """Evaluates many parameter sets at once. A set's result does not depend on the others."""

    def __init__(self, problem: Problem, rtol: float | None = None, atol: float | None = None) -> None:
        self.problem, self.rtol, self.atol = problem, rtol or RTOL, atol or ATOL
        self._present = [np.flatnonzero(~np.isnan(s.stream.values.ravel())) for s in problem.schedules]
        self.data = np.concatenate(
            [s.stream.values.ravel()[present] for s, present in zip(problem.schedules, self._present, strict=True)]
        )
        self.equilibrium = InitialEquilibrium(problem) if problem.system.starts_at_equilibrium else None

    @cached_property
    def _plain(self) -> _Equations:
        problem = self.problem
        reader = RowReader(problem.system, problem.columns, problem.counts, frozenset())
        return _Equations(problem.system, problem.columns, reader)

    @cached_property
    def _with_sensitivities(self) -> _Equations:
        problem = self.problem
        system = sharing_code(problem.model, with_sensitivities(problem.system, problem.estimated.inputs))
        tangents = [name for name in map(tangent_name, problem.columns) if name in system.family]
        columns, counts = (*problem.columns, *tangents), problem.counts | set(map(tangent_name, problem.counts))
        return _Equations(system, columns, RowReader(system, columns, counts, frozenset(tangents)))

    def terms(self, sets: Floats, slopes: Floats | None = None) -> Terms:
        """Return the terms at each row of `sets`.

        With `slopes` it gives the scores too, each multiplied by its parameter's slope. Slopes about as large as the
        parameters make the sensitivities as large as the state, which suits the solver's tolerances.
        """
        size, directions = sets.shape[1], 0 if slopes is None else sets.shape[1]
        values = np.full((len(sets), len(self.data)), math.nan)
        scores = np.zeros((len(sets), directions, len(self.data)))
        equations = self._with_sensitivities if directions else self._plain
        rows = sets if slopes is None else np.concatenate([sets, slopes], axis=1)
        cost = max(1, directions) * len(self.problem.times) * (equations.reader.width + 1)
        with captured_warnings():
            for part in spans(0, len(sets), max(1, BATCH_VALUES // cost)):
                valid, runs = where_valid(lambda some: self._runs(some[:, :size], some[:, size:]), rows[part])
                if runs is not None:
                    found = self._terms(equations, runs, self._solve(equations, runs, keep_going=True), directions)
                    values[part][valid], scores[part][valid] = found
        return Terms(values, scores)

    def value_and_gradient(self, values: Floats) -> tuple[float, Floats]:
        """Return the log-likelihood at one set, and its gradient by the parameters on their own scale."""
        sizes = magnitudes(values)
        terms, scores = self.terms(values[None], sizes[None])
        with np.errstate(invalid="ignore"):
            return float(terms.sum()), scores[0].sum(axis=1) / sizes

    def start_at(self, values: Floats) -> None:
        """Prepare for sets around `values`, and raise any fault of the model there.

        Later, a fault only gives a likelihood of 0, which would hide one such as a parameter without a value.
        """
        if self.equilibrium:
            self.equilibrium.anchor_at(values)
        with captured_warnings():
            self.arguments(values[None])

    def arguments(self, sets: Floats) -> list[Floats]:
        """Return an array (arguments, sets, rows, elements) for each stream. Faults and warnings reach the caller."""
        runs = self._runs(sets, sets[:, :0])
        rows = self._solve(self._plain, runs, keep_going=False)
        return [inputs[1:] for inputs, _ in self._density_inputs(self._plain, runs, rows, 0)]

    def require_possible(self, values: Floats, under: str, with_gradient: bool = False) -> None:
        """Raise the reason that the log-likelihood at `values`, or its gradient, is not finite, if there is one."""
        for schedule, arguments in zip(self.problem.schedules, self.arguments(values[None]), strict=True):
            data = schedule.stream.values
            densities = log_densities(schedule.distribution, np.concatenate([data[None], arguments[:, 0]]))[0]
            for row, element in np.argwhere(~np.isfinite(densities) & ~np.isnan(data))[:1].tolist():
                raise self.problem.impossible(schedule, row, element, arguments[:, 0, row, element], under)
        if with_gradient:
            try:
                with captured_warnings():
                    runs = self._runs(values[None], np.ones((1, len(values))))
                    self._solve(self._with_sensitivities, runs, keep_going=False)
            except CompartcError as error:
                message = f"the model can be solved {under}, but its derivatives by the parameters cannot"
                hint = "the solution may slide along a switch, or a formula may have an infinite slope; make it smooth"
                raise AnalysisError._of("E905", message, error.diagnostics[0]._span, hint) from None

    def _runs(self, sets: Floats, slopes: Floats) -> Runs:
        """Return a run for each set, or with `slopes` a run for each set and each parameter."""
        estimated, start, size = self.problem.estimated, self.problem.start, slopes.shape[1]
        system, given = self._plain.system, estimated.given(np.repeat(sets, max(1, size), axis=0))
        if size:
            system, directions = self._with_sensitivities.system, (slopes[:, None] * np.eye(size)).reshape(-1, size)
            given |= {START: np.array(start), **estimated.given(directions, tangent_name)}
        parameters, count = parameter_values(system, given), len(sets) * max(1, size)
        initial = initial_state(unstage(system), parameters, start)
        if self.equilibrium:
            initial = self.equilibrium.states(sets, system if size else None, parameters, initial)
        return Runs(0, count, parameters, initial)

    def _solve(self, equations: _Equations, runs: Runs, keep_going: bool) -> Floats:
        times, start = self.problem.times, self.problem.start
        request = Request("ode", times, equations.columns, None, self.rtol, self.atol, None, 0, start)
        request.keep_going = keep_going
        rows = Rows(np.empty((runs.count, len(times), equations.reader.width)), np.empty(runs.count))
        outcome = simulator(equations.system, request).run(runs, rows, cancellation(), lambda done: None)
        check_cancelled()
        for failed in outcome.faults:
            rows.values[failed] = math.nan
        return rows.values

    def _density_inputs(
        self, equations: _Equations, runs: Runs, rows: Floats, directions: int
    ) -> list[tuple[Floats, Floats]]:
        """Return for each stream the data and the arguments in each set, and the arguments' derivatives in each run."""
        found = []
        for stream, distribution, ends, begins in self.problem.schedules:
            evaluator = equations.reader.evaluator(rows[:, ends], rows[:, begins], runs.parameters, stream.periods.ends)
            count = len(DISTRIBUTIONS[distribution].arguments)
            inputs = np.empty((1 + count, runs.count, *stream.values.shape))
            tangents = np.empty((count if directions else 0, *inputs.shape[1:]))
            inputs[0] = stream.values
            equations.reader.fill(evaluator, stream.name, inputs[1:])
            if directions:
                equations.reader.fill(evaluator, tangent_name(stream.name), tangents)
            found.append((inputs[:, :: max(1, directions)], tangents))
        return found

    def _terms(self, equations: _Equations, runs: Runs, rows: Floats, directions: int) -> Terms:
        count, values, scores = runs.count // max(1, directions), [], []
        streams = self._density_inputs(equations, runs, rows, directions)
        for schedule, present, (inputs, tangents) in zip(self.problem.schedules, self._present, streams, strict=True):
            inputs = inputs.reshape(len(inputs), count, -1).take(present, axis=2)
            results = log_densities(schedule.distribution, inputs, with_derivatives=directions > 0)
            values.append(results[0])
            if directions:
                tangents = tangents.reshape(len(tangents), count, directions, -1).take(present, axis=3)
                # An argument that does not change has no effect, even where the density's slope is infinite.
                with np.errstate(invalid="ignore", over="ignore"):
                    scores.append(np.where(tangents == 0, 0.0, results[2:, :, None] * tangents).sum(axis=0))
        no_scores = np.empty((count, 0, len(self.data)))
        return Terms(np.concatenate(values, axis=1), np.concatenate(scores, axis=2) if scores else no_scores)

"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), on the simulators of `tau` and `ssa`.

Several filters advance together, as one batch of runs. Each has a number, and its result depends only on that
number and the seed, so filters can be shared among threads in any way.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from compartc._base.errors import captured_warnings
from compartc._fitting.estimated import Mask, where_valid
from compartc._fitting.initial_equilibrium import InitialEquilibrium
from compartc._fitting.problem import Problem, RowReader, Schedule
from compartc._fitting.workers import cancellation, check_cancelled
from compartc._model import expression as ex
from compartc._model.distributions import DISTRIBUTIONS
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.points import Ints
from compartc._model.system import Formula
from compartc._model.values import initial_state, parameter_values
from compartc._native.densities import log_densities
from compartc._native.resampling import resample
from compartc._native.runtime.request import Method, Request, Rows, Runs
from compartc._native.runtime.state import Group, RunStates
from compartc._native.simulators import simulator
from compartc._simulation.rounding import rounded

_ALL_FLOWS = "#all flows"


class ParticleFilter:
    """A problem with its stochastic method. With `counts_flows` the states can give any `cumulative` later."""

    def __init__(self, problem: Problem, method: Method, dt: float | None, counts_flows: bool = False) -> None:
        self.problem, self.method, self.dt = problem, method, dt
        self.system, self.columns = problem.system, problem.columns
        if counts_flows:
            total = ex.FlowCount("incidence", tuple(ex.FlowRef(flow.name) for flow in self.system.flows))
            self.system = replace(self.system, outputs=(*self.system.outputs, Formula(_ALL_FLOWS, ex.Domain(), total)))
            self.columns = (*self.columns, _ALL_FLOWS)
        self.reader = RowReader(self.system, self.columns, problem.counts, frozenset())
        self.equilibrium = InitialEquilibrium(problem) if self.system.starts_at_equilibrium else None
        # For each time, the rows of data whose periods end there, and the last time at which its row is needed.
        self.due: list[list[tuple[Schedule, int]]] = [[] for _ in problem.times]
        self.needed_until = np.arange(len(problem.times))
        for schedule in problem.schedules:
            np.maximum.at(self.needed_until, schedule.begins, schedule.ends)
            for row, end in enumerate(schedule.ends):
                self.due[end].append((schedule, row))

    def parameters(self, sets: Floats) -> dict[str, Floats]:
        """Return the values of all parameters for each row of `sets`."""
        return parameter_values(self.system, self.problem.estimated.given(sets))

    def initial(self, sets: Floats) -> Floats:
        """Return the initial state for each row of `sets`, in whole numbers."""
        parameters, system = self.parameters(sets), unstage(self.system)
        state = initial_state(system, parameters, self.problem.start)
        state = self.equilibrium.states(sets, None, parameters, state) if self.equilibrium else state
        return np.broadcast_to(rounded(system, state), (len(sets), system.state_size))

    def valid(self, sets: Floats) -> Mask:
        """Say for each row of `sets` whether a run can start from it."""
        return where_valid(self.initial, sets)[0]

    def start(self, sets: Floats, first: int, particles: int, seed: int, strict: bool) -> Particles:
        """Begin a filter for each row of `sets`, numbered from `first`. The rows must be valid."""
        parameters = self.parameters(np.repeat(sets, particles, axis=0))
        return Particles(
            self, parameters, np.repeat(self.initial(sets), particles, axis=0), first, particles, seed, strict
        )

    def run(self, sets: Floats, first: int, particles: int, seed: int, strict: bool = False) -> Filtered:
        """Run a filter for each row of `sets`. Unless it is `strict`, a set or a particle that fails has weight 0."""
        valid = np.ones(len(sets), bool) if strict else self.valid(sets)
        if not valid.all():
            shape = len(sets), len(self.due)
            filtered = Filtered(np.full(shape, -math.inf), np.zeros(shape))
            for number in np.flatnonzero(valid).tolist():
                alone = self.run(sets[number : number + 1], first + number, particles, seed)
                filtered.terms[number], filtered.effective[number] = alone.terms[0], alone.effective[0]
            return filtered
        swarm = self.start(sets, first, particles, seed, strict)
        for _ in self.due:
            swarm.resample(swarm.advance())
        return swarm.filtered


class Filtered(NamedTuple):
    """Arrays (filters, times) of the conditional log-likelihoods and of the effective numbers of particles."""

    terms: Floats
    effective: Floats

    @property
    def log_likelihoods(self) -> Floats:
        total: Floats = self.terms.sum(axis=1)
        return total


@dataclass
class Particles:
    """The particles of some filters during one pass through the data. Call `advance` and `resample` in turn.

    Attributes:
        parameters: The values of the parameters, with a row for each particle where they differ.
        first: The number of the first filter.
        count: The number of particles in each filter.
        strict: Whether a run that fails, or an invalid distribution, raises an error.
    """

    filter: ParticleFilter
    parameters: Mapping[str, Floats]
    initial: Floats
    first: int
    count: int
    seed: int
    strict: bool

    def __post_init__(self) -> None:
        filters, times = len(self.initial) // self.count, len(self.filter.due)
        self.states: RunStates | None = None
        self.filtered = Filtered(np.zeros((filters, times)), np.full((filters, times), float(self.count)))
        # The arguments (arguments, particles, elements) of the observations that were due at the last time.
        self.arguments: list[tuple[Schedule, int, Floats]] = []
        self._uniforms = np.array([self.generator(number, 0).random(times) for number in range(filters)]).T.copy()
        self._rows: dict[int, Floats] = {}
        self._time = -1

    def generator(self, number: int, purpose: int) -> np.random.Generator:
        """Return a stream of random numbers for the filter at the position `number` in this batch."""
        return np.random.default_rng([self.seed, self.first + number, purpose])

    def change_parameters(self, parameters: Mapping[str, Floats]) -> None:
        """Go on with other values, except for the parameters that events have set."""
        self.parameters = parameters
        if self.states is not None:
            before = self.states.group(Group.BEFORE_EVENTS)
            same = {(Group.BEFORE_EVENTS, n): np.broadcast_to(parameters[n], v.shape) for n, v in before.items()}
            self.states = replace(self.states, quantities=self.states.quantities | same)

    def advance(self) -> Floats:
        """Simulate to the next time, and return the log weight of each particle there."""
        self._time = time = self._time + 1
        setup, total = self.filter, len(self.initial)
        times, reader = setup.problem.times[time : time + 1], setup.reader
        request = Request(setup.method, times, setup.columns, dt=setup.dt, seed=self.seed, start=setup.problem.start)
        request.keep_states, request.keep_going, request.cut_leaps = True, not self.strict, True
        rows = Rows(np.empty((total, 1, reader.width)), np.empty(total))
        runs = Runs(self.first * self.count, total, self.parameters, self.initial, self.states)
        with captured_warnings():
            outcome = simulator(setup.system, request).run(runs, rows, cancellation(), lambda done: None)
        check_cancelled()
        self.states, self._rows[time], self.arguments = outcome.states(), rows.values, []
        log_weights = np.where(np.isnan(rows.values[:, 0, :1]).any(axis=1), -math.inf, 0.0)
        for schedule, row in setup.due[time]:
            stream, data = schedule.stream, schedule.stream.values[row]
            evaluator = reader.evaluator(rows.values, self._rows[schedule.begins[row]], self.parameters, times)
            inputs = np.empty((1 + len(DISTRIBUTIONS[schedule.distribution].arguments), total, 1, len(data)))
            inputs[0] = data
            reader.fill(evaluator, stream.name, inputs[1:])
            densities = np.where(np.isnan(data), 0.0, log_densities(schedule.distribution, inputs)[0, :, 0])
            if self.strict and np.isnan(densities).any():
                particle, element = np.argwhere(np.isnan(densities))[0]
                raise setup.problem.impossible(
                    schedule, row, element, inputs[1:, particle, 0, element], "in a particle"
                )
            self.arguments.append((schedule, row, inputs[1:, :, 0]))
            log_weights += densities.sum(axis=1)
        return log_weights

    def resample(self, log_weights: Floats) -> Ints:
        """Resample the particles by these weights, and return the position of each one's ancestor."""
        assert self.states is not None
        time, filtered = self._time, self.filtered
        ancestors, *found = resample(log_weights.reshape(-1, self.count), self._uniforms[time])
        filtered.terms[:, time], filtered.effective[:, time] = found
        self.states = self.states.reseeded(self.seed).take(ancestors)
        self._rows = {t: rows[ancestors] for t, rows in self._rows.items() if self.filter.needed_until[t] > time}
        return ancestors

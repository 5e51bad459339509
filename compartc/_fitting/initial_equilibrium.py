"""The starting state of a model with `init at equilibrium`, and its derivatives, for many parameter sets."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.search import refined_by_newton
from compartc._dynamics.stability import stability
from compartc._dynamics.start import starting_state
from compartc._fitting.problem import Problem
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.passes.tangents import tangent_name
from compartc._model.system import System
from compartc._model.values import initial_state, parameter_values


class InitialEquilibrium:
    """Finds each equilibrium by Newton's method from one fixed equilibrium, and searches afresh only if that fails.

    The fixed one is `anchor`, which is None until the caller sets it. It is not the last one found, so that no
    result depends on the order of the evaluations.
    """

    def __init__(self, problem: Problem) -> None:
        self._system, self._estimated, self._start = unstage(problem.system), problem.estimated, problem.start
        self.anchor: Floats | None = None

    def anchor_at(self, values: Floats) -> None:
        """Search for the equilibrium at these values of the estimated parameters, and start from it from now on."""
        self.anchor = starting_state(self._system, self._parameters(values), self._start)

    def states(
        self, sets: Floats, augmented: System | None, parameters: Mapping[str, Floats], stated: Floats
    ) -> Floats:
        """Return the initial state of each run.

        `augmented` is the system with sensitivities, if there is a run for each set and each parameter.
        `parameters` and `stated` are the values that the runs would start from without the equilibrium.
        """
        size, repeats = self._system.state_size, sets.shape[1] if augmented else 1
        states = np.broadcast_to(stated, (len(sets) * repeats, stated.shape[-1])).copy()
        for number, values in enumerate(sets):
            runs = range(number * repeats, (number + 1) * repeats)
            problem, states[runs, :size] = self._equilibrium(self._parameters(values))
            if augmented:
                self._differentiate(problem, augmented, parameters, states, runs)
        return states

    def _parameters(self, values: Floats) -> dict[str, Floats]:
        given = self._estimated.given(values[None])
        return parameter_values(self._system, {name: array[0] for name, array in given.items()})

    def _equilibrium(self, parameters: dict[str, Floats]) -> tuple[SteadyStateProblem, Floats]:
        stated = initial_state(self._system, parameters, self._start)
        problem = SteadyStateProblem(self._system, self._start, parameters, initial=stated)
        state = None if self.anchor is None else refined_by_newton(problem, self.anchor)
        if state is None or stability(problem, SteadyState(state, (), state)).stable is False:
            state = starting_state(self._system, parameters, self._start)
        return problem, state

    def _differentiate(
        self, problem: SteadyStateProblem, system: System, parameters: Mapping[str, Floats], states: Floats, runs: range
    ) -> None:
        """Set the sensitivities in the `runs` of one set, so that they too are at rest and keep their totals."""
        size = self._system.state_size
        first = system.slots[tangent_name(self._system.compartments[0].name)].start
        jacobian, _ = problem.jacobian(states[runs[0], :size])
        # The row of a compartment that only fills is empty, and the totals hold that compartment fixed.
        scales = np.abs(jacobian).max(axis=1)
        rows = np.flatnonzero(scales)
        matrix = np.concatenate([jacobian[rows] / scales[rows, None], problem.totals.weights])
        for run in runs:
            own = {name: v[run] if v.ndim > len(system.family[name].indices) else v for name, v in parameters.items()}
            sensitivities = states[run, first : first + size]
            totals = problem.totals.weights @ sensitivities
            sensitivities[:] = 0.0
            forcing = Dynamics(system, own, self._start).rhs(states[run])[first : first + size]
            sensitivities[:] = np.linalg.lstsq(matrix, np.concatenate([-forcing[rows] / scales[rows], totals]))[0]

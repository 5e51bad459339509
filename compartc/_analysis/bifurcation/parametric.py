"""The steady-state problem with one parameter as a further unknown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from compartc._base.errors import AnalysisError
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.problem import SteadyStateProblem
from compartc._dynamics.proportions import proportions
from compartc._dynamics.search import search
from compartc._dynamics.totals import Totals
from compartc._model.elements import split_element
from compartc._model.expression import Floats
from compartc._model.passes.expand import expand
from compartc._model.passes.following import with_parameter_as_compartment
from compartc._model.settings import with_values
from compartc._model.system import System
from compartc._model.values import initial_state, parameter_values

# An empty compartment has one of these sizes where derivatives are taken, so that they are limits from inside.
# The infected are the fewer, as they are where infection invades a population that is itself small.
_TRACE, _INFECTED_TRACE = 1e-45, 1e-90
# A range whose ends differ by more than this factor is followed on a logarithmic scale.
_WIDE = 50
# Where in a range the model's structure is read. A round position could be a special value, such as that at which
# births equal deaths.
TYPICAL_POSITION = 0.4371


@dataclass(frozen=True)
class Range:
    """The values of the varied parameter, each at a position from 0 to 1."""

    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return 0 < self.low * _WIDE < self.high

    def value(self, position: float) -> float:
        if position in (0, 1):
            return self.high if position else self.low
        if self.is_logarithmic:
            return self.low * math.exp(min(position, 2) * math.log(self.high / self.low))
        return self.low + position * (self.high - self.low)

    def position(self, value: float) -> float:
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def slope(self, value: float) -> float:
        """Return the derivative of the value by the position."""
        return value * math.log(self.high / self.low) if self.is_logarithmic else self.high - self.low


class ParametricProblem:
    """The equations of the equilibria of `system` for every value of the parameter or element `label`.

    `base` is the problem at a value inside the range. It is that of the shares if the population grows or shrinks
    exponentially.
    """

    def __init__(self, system: System, label: str, values: Range, time: float) -> None:
        self.label, self.range, self.time = label, values, time
        self.base = SteadyStateProblem(with_values(system, {label: values.value(TYPICAL_POSITION)}), time)
        shares = proportions(self.base)
        if shares and not any(steady.interior.any() for steady in search(self.base)):
            self.base = shares.problem
        self.size, self.totals = len(self.base.names), self.base.totals
        other = self.at(values.value(0.6829)).totals.weights
        if other.shape != self.totals.weights.shape or not np.allclose(other, self.totals.weights, atol=1e-9):
            message = f"the weights of a conserved total change with `{label}`, so its equilibria cannot be followed"
            hint = "`compartc sweep --of 'equilibrium(X)'` solves for them at each value"
            raise AnalysisError._of("E454", message, system.span, hint)
        scalars = expand(self.base.system) if split_element(label)[1] else self.base.system
        lifted = with_parameter_as_compartment(scalars, label)
        self.dynamics = Dynamics(lifted, time=time)
        ends = (self._initial_at(values.value(position)) for position in (0.1137, 0.8761))
        self._levels_move = any((self.totals.weights @ initial != self.base.levels).any() for initial in ends)
        self._traces = np.where(self.base.infected, _INFECTED_TRACE, _TRACE)

    def at(self, value: float) -> SteadyStateProblem:
        """Return the problem at one value of the parameter."""
        system = with_values(self.base.system, {self.label: value})
        return SteadyStateProblem(system, self.time, in_proportions=self.base.in_proportions)

    def rates_of_change(self, state: Floats, value: float) -> Floats:
        with np.errstate(all="ignore"):
            return self.dynamics.dense_stoichiometry[:-1] @ self.dynamics.rates(np.append(state, value))

    def jacobian(self, state: Floats, value: float | Floats, even: bool = False) -> Floats:
        """Return the derivatives of the rates of change by the compartments and, last, by the parameter.

        `state` may have a leading axis, which `value` then shares. With `even`, every empty compartment has the same
        trace, infected or not.
        """
        inside = np.where((state == 0) & ~self.base.signed, _TRACE if even else self._traces, state)
        extended = np.concatenate([inside, np.asarray(value, dtype=float)[..., None]], axis=-1)
        with np.errstate(all="ignore"):
            return self.dynamics.dense_stoichiometry[:-1] @ self.dynamics.dense_rate_jacobian(extended)

    def equations(self, state: Floats, value: float, jacobian: Floats, totals: Totals) -> tuple[Floats, Floats]:
        """Return the residuals and their derivatives, given the `jacobian` at the same point.

        Each of the conserved `totals` replaces the equation of its pivot.
        """
        residual, matrix, (weights, pivots) = self.rates_of_change(state, value), jacobian.copy(), totals
        initial, slopes = self._initial(value)
        residual[pivots] = weights @ (state - initial)
        matrix[pivots] = np.column_stack([weights, -weights @ slopes])
        return residual, matrix

    def _initial(self, value: float) -> tuple[Floats, Floats]:
        """Return a state that has the conserved totals, and its derivative by the parameter."""
        if not self._levels_move:
            return self.base.initial, np.zeros(self.size)
        # The initial state is defined inside the range only, and Newton's method may look just beyond it.
        position = min(max(self.range.position(value), 0), 1)
        inside, near = self.range.value(position), self.range.value(position + (1e-7 if position < 0.5 else -1e-7))
        here, there = (self._initial_at(each) for each in (inside, near))
        slopes = (there - here) / (near - inside)
        return here + slopes * (value - inside), slopes

    def _initial_at(self, value: float) -> Floats:
        system = with_values(self.base.system, {self.label: value})
        return initial_state(system, parameter_values(system))

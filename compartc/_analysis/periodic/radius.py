"""The periodic reproduction number of Bacaër and Guernaoui (2006), computed as Wang and Zhao (2008) characterise it.

It is the factor by which new infections must be divided so that a trace of infection neither grows nor shrinks over
one period, along the periodic disease-free solution. The trace is followed by the model's own ODE solver, at a size at
which the equations are linear to rounding. So switches and events act on it exactly as they do in a simulation.
"""

from __future__ import annotations

import contextlib
import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, eigs

from compartc._analysis.invasion.disease_free import disease_free, initial_without_infection
from compartc._analysis.invasion.linearisation import linearise_initial, new_infections
from compartc._analysis.periodic.period_map import PeriodMap, fixed_point
from compartc._base.errors import AnalysisError, CompartcError, UsageError, captured_warnings, listing
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import connected_labels, stoichiometry_matrix
from compartc._dynamics.pseudo_transient import unread_compartments
from compartc._dynamics.targets import find_target, state_mask
from compartc._model.elements import state_names
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.points import grid
from compartc._model.system import Every, System

# A trace starts at this size. It may rise and fall by over a hundred powers of ten within the period.
_TRACE, _CEILING, _FLOOR = 1e-140, 1e-20, 1e-290
# The logarithm that stands for growth or decay beyond those bounds.
_OFF_SCALE = 400.0
# Up to this many infected compartments the monodromy matrix is formed, and beyond it Arnoldi's method is used.
_MOST_DENSE = 60
# The errors of a frozen model that are about its structure, and so hold at any time.
_STRUCTURAL = ("E402", "E408", "E410")


class PeriodicRadius(NamedTuple):
    """The number, the start of the period over which it was taken, and what else that showed."""

    name: str
    value: float
    start: float
    # The disease-free state at `start`, with stages written out. It is NaN in a compartment that affects no rate.
    state: Floats
    # The Floquet exponent of infection. It is None if it is too large to measure.
    growth_rate: float | None
    new_infections: tuple[str, ...]
    # Whether the following period does to the state and to infection what this one does.
    repeats: bool
    # The parameters that events leave at another value than they had at `start`.
    carried: tuple[str, ...]


def periodic_radius(system: System, name: str | None, period: float, start: float | None) -> PeriodicRadius:
    """Return the threshold number `name` for the period that begins at `start`, repeated for ever.

    By default that is the first period, counted from the model's start, in which the recurring events have begun.
    """
    with captured_warnings():
        return _PeriodicProblem(system, name, period, start).solve()


class _PeriodicProblem:
    def __init__(self, system: System, name: str | None, period: float, start: float | None) -> None:
        self.target = target = find_target(unstage(system), name)
        if target.variant:
            raise UsageError._of("E414", f"`{target.name}` has no periodic form", hint=f"ask for `{target.base_name}`")
        beginning = float(system.start_time)
        self.dynamics = dynamics = Dynamics(system, time=beginning if start is None else start)
        self.system = own = dynamics.system
        self.start = _first_regular_period(dynamics, beginning, period) if start is None else start
        try:
            linearise_initial(dynamics, target)
        except AnalysisError as error:
            if error.diagnostics[0].code in _STRUCTURAL:
                raise
        is_new = new_infections(dynamics, target)
        self.new = tuple(flow for flow, slot in dynamics.flow_slots.items() if is_new[slot].any())
        self.infected = np.flatnonzero(state_mask(own, target.compartments))
        self.map = PeriodMap(own, target, self.new, dynamics.parameters)
        # An event at either end of the period must count once, whichever way its time is rounded.
        self.map.start, self.map.period = self.start + 1e-9 * period * bool(own.events), period
        self.state = self._first_state()
        self.map.carry_parameters(self.state, min(beginning, self.start), self.map.start)
        before = dict(self.map.parameters)
        self.map.carry_parameters(self.state, self.map.start, self.map.start + period)
        self.carried = tuple(
            n for n in self.map.changing if not np.allclose(before[n], self.map.parameters[n], 1e-9, 0)
        )
        self._is_counter = unread_compartments(own)
        self.state = self._periodic_state()

    def _first_state(self) -> Floats:
        """Return the initial state without infection. A population that starts empty gets a size that it can have."""
        dynamics, target = self.dynamics, self.target
        state = initial_without_infection(dynamics, target).state.copy()
        moved = abs(stoichiometry_matrix(dynamics))
        labels = connected_labels(moved @ moved.T)
        for time in self.start + self.map.period * np.arange(8) / 8:
            if (empty := ~np.isin(labels, labels[state != 0]) & ~state_mask(self.system, target.absent)).any():
                with contextlib.suppress(CompartcError):
                    state[empty] = disease_free(Dynamics(self.system, dynamics.parameters, time), target, False).state[
                        empty
                    ]
        return state

    def _advanced(self, state: Floats) -> Floats:
        """Return the disease-free state one period later. Compartments that affect nothing are left as they are."""
        image = self.map.solve(state)[0]
        if (fed := state_mask(self.system, self.target.absent) & (image != 0)).any():
            names = listing(np.array(state_names(self.system))[fed].tolist(), most=3)
            message = f"{names} fills without any infection, so there is no disease-free state"
            hint = "set imported cases to 0 with --set, or remove the event that brings them"
            raise AnalysisError._of("E401", message, self.target.span, hint)
        return np.where(self._is_counter, state, image)

    def _periodic_state(self) -> Floats:
        signed = state_mask(self.system, (c.name for c in self.system.compartments if c.signed))
        if (found := fixed_point(self._advanced, self.state, signed)) is None:
            message = f"without infection, the model does not settle into a cycle of period {self.map.period:g}"
            hint = "a population may grow without end, or have a cycle of its own; `compartc simulate` shows which"
            raise AnalysisError._of("E414", message, self.target.span, hint)
        return found

    def _evolved(self, traces: Floats, number: float, size: float = _TRACE, rows: int = 1) -> Floats:
        """Return what becomes of each row of `traces` when new infections are divided by `number`."""
        # No compartment starts at exactly 0, where a purely relative tolerance could not be met.
        states = np.tile(np.where(self.state == 0, size, self.state), (len(traces), 1))
        states[:, self.infected] = size * traces
        return np.asarray(self.map.follow_traces(states, 1 / number, _FLOOR, _CEILING, rows)[..., self.infected] / size)

    def _multiplier(self, number: float) -> tuple[float, Floats]:
        """Return the logarithm of the dominant Floquet multiplier, and its eigenvector."""
        count = len(self.infected)
        ones = np.ones(count)
        if count <= _MOST_DENSE:
            basis = np.eye(count) + 1e-3
            if not np.isfinite(images := self._evolved(basis, number)[:, 0]).all():
                return _OFF_SCALE, ones
            values, vectors = np.linalg.eig(np.linalg.solve(basis, images).T)
        else:
            if not np.isfinite(images := self._evolved(ones[None], number)[0, 0]).all():
                return _OFF_SCALE, ones

            def apply(vector: Floats) -> Floats:
                # The solver follows positive traces only, and the map is linear.
                shift = 2 * np.abs(vector).max()
                return np.asarray(
                    np.nan_to_num(self._evolved((vector / shift + 1)[None], number)[0, 0] - images) * shift
                )

            values, vectors = eigs(LinearOperator((count, count), apply, dtype=float), 1, v0=ones, tol=1e-9)
        best = int(np.argmax(values.real))
        vector = np.abs(vectors[:, best])
        return math.log(float(values[best].real)) if values[best].real > 0 else -_OFF_SCALE, vector / vector.max()

    def solve(self) -> PeriodicRadius:
        multiplier = cache(lambda logarithm: self._multiplier(math.exp(logarithm)))
        direction, low, step = math.copysign(1.0, at_one := multiplier(0.0)[0]), 0.0, 0.5
        while multiplier(high := low + direction * step)[0] * direction > 0 and abs(high) < 30:
            low, step = high, 1.5 * step
        if multiplier(high)[0] * direction <= 0:
            root = brentq(lambda logarithm: multiplier(logarithm)[0], low, high, xtol=1e-11)
            value, vector = math.exp(root), multiplier(root)[1] + 1e-12
            self._check(value, vector)
        elif direction < 0:
            value, vector = 0.0, np.ones(len(self.infected))
        else:
            # The frozen model's error is the more precise one, where it has one.
            linearise_initial(self.dynamics, self.target)
            message = f"infection does not die out even without new infections, so {self.target.name} is not defined"
            raise AnalysisError._of("E409", message, self.target.span, "add a flow out, such as recovery or death")
        growth = at_one / self.map.period if -300 < at_one < _OFF_SCALE else None
        is_unknown = self._is_counter & (self.map.solve(self.state)[0] != self.state)
        state, repeats = np.where(is_unknown, math.nan, self.state), self._repeats(value or 1.0, vector)
        return PeriodicRadius(self.target.name, value, self.start, state, growth, self.new, repeats, self.carried)

    def _check(self, number: float, vector: Floats) -> None:
        """Raise unless a trace of another size also comes back to where it began, without leaving the scale."""
        path = self._evolved(vector[None], number, 1e3 * _TRACE, rows=64)[0].sum(axis=1)
        if not (path.min() > 1e20 * _FLOOR / _TRACE and np.isfinite(path).all()):
            message = f"infection rises and falls too steeply within the period for {self.target.name} to be computed"
            raise AnalysisError._of("E414", message, self.target.span, "check the period, and the units of the rates")
        if abs(path[-1] / vector.sum() - 1) > 1e-4:
            message = f"a rate has no derivative at the disease-free state, so {self.target.name} is not defined"
            hint = "near 0 a rate must be linear in the infected: look for a power below 1, a jump or an empty divisor"
            raise AnalysisError._of("E405", message, self.target.span, hint)

    def _repeats(self, number: float, vector: Floats) -> bool:
        """Return whether the next period gives the same paths, of the disease-free state and of a trace in it."""

        def paths() -> tuple[Floats, Floats]:
            state = self.map.solve(self.state, rows=7)[:, ~self._is_counter]
            return state, self._evolved(vector[None], number, rows=7)[0].sum(axis=1)

        first = paths()
        try:
            self.map.carry_parameters(self.state, self.map.start, self.map.start + self.map.period)
            self.map.start += self.map.period
            second = paths()
        except CompartcError:
            return False
        return all(
            np.allclose(a, b, rtol=1e-5, atol=1e-9 * np.abs(a).min()) for a, b in zip(first, second, strict=True)
        )


def _first_regular_period(dynamics: Dynamics, beginning: float, period: float) -> float:
    """Return the start of the first period in which each recurring event is under way, unless it ends in the first."""
    evaluator, waits = Evaluator(dynamics.system, dynamics.parameters), [0.0]
    for event in dynamics.system.events:
        if isinstance(trigger := event.trigger, Every):
            members = grid(dynamics.system, event.domain.bindings)
            first, gap = (evaluator._value(node, members) for node in (trigger.start, trigger.period))
            if trigger.end is None or np.max(evaluator._value(trigger.end, members)) > beginning + period:
                waits.append(float(np.max(first - gap)) - beginning)
    return beginning + period * math.ceil(max(waits) / period - 1e-9)

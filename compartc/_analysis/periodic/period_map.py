"""The map from the state at the start of a period to that at its end, and its disease-free fixed point."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from compartc._dynamics.hosts import compartment_total
from compartc._dynamics.matrices import Mask
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Move, Parameter, System, Term, When
from compartc._model.walk import set_by_events, unused_name
from compartc._native.runtime.request import Request, Rows, Runs
from compartc._native.simulators import simulator

_RTOL = 1e-11
_MOST_ITERATIONS = 400
# The number of earlier iterates from which Anderson's method extrapolates.
_MEMORY = 25


class PeriodMap:
    """Solves the ODEs of a model without stays from `start` for one `period`, with its events.

    The arrivals of the flows `new` in the compartments `infected` can be scaled.
    """

    def __init__(
        self, system: System, infected: Collection[str], new: Collection[str], values: Mapping[str, Floats]
    ) -> None:
        self._scale = unused_name("new_infection_scale", system.family.__contains__)
        key = ("scaled infections", tuple(infected), tuple(new))
        self._system = system.memo.get(key, lambda: _with_scaled_arrivals(system, infected, new, self._scale))
        self._infected = ex.add(*(compartment_total(system, name) for name in infected))
        self.parameters = dict(values)
        self.changing = sorted(set_by_events(system) & values.keys())
        self.start, self.period = 0.0, 1.0

    def solve(
        self, states: Floats, scale: float = 1.0, atol: float = 1e-12, ceiling: float | None = None, rows: int = 1
    ) -> Floats:
        """Return the state at the end of each of `rows` equal parts of the period, as (runs, rows, compartments).

        A run is infinite from where the infected exceed `ceiling`.
        """
        times = self.start + self.period * np.arange(1, rows + 1) / rows
        stop = None if ceiling is None else ex.Compare(">", self._infected, ex.number(ceiling))
        columns = tuple(compartment.name for compartment in self._system.compartments)
        found = self._run(states, Request("ode", times, columns, stop, _RTOL, atol), states.shape[1], scale)
        return np.where((times >= found.stop_times[:, None])[..., None], math.inf, found.values)

    def carry_parameters(self, state: Floats, start: float, end: float) -> None:
        """Give the parameters that events set the values that a run from `start` leaves them with at `end`."""
        if self.changing and end > start:
            sizes = [self.parameters[name].size for name in self.changing]
            request = Request("ode", np.array([end]), tuple(self.changing), start=start)
            row = self._run(state[None], request, sum(sizes), 1.0, start).values[0, 0]
            for name, values in zip(self.changing, np.split(row, np.cumsum(sizes)[:-1]), strict=True):
                self.parameters[name] = values.reshape(self.parameters[name].shape)

    def _run(self, states: Floats, request: Request, width: int, scale: float, start: float | None = None) -> Rows:
        request.start = self.start if start is None else start
        runs = Runs(0, len(states), {**self.parameters, self._scale: np.array(scale)}, np.ascontiguousarray(states))
        rows = Rows(np.empty((len(states), len(request.times), width)), np.empty(len(states)))
        simulator(self._system, request).run(runs, rows, threading.Event(), lambda done: None)
        return rows


def _with_scaled_arrivals(system: System, infected: Collection[str], new: Collection[str], scale: str) -> System:
    """Split each flow of `new` into its arrivals in `infected`, at a rate times the parameter `scale`, and the rest."""
    flows: list[Flow] = []
    for flow in system.flows:
        changes = net_changes(flow) if flow.name in new else {}
        arrivals = tuple(Term(n, ref) for ref, n in changes.items() if n > 0 and ref.name in infected)
        if not arrivals:
            flows.append(flow)
            continue
        rate: Expr = ex.multiply(Ref(scale), flow.rate)
        name = unused_name(f"{flow.name}_arrivals", system.flow.__contains__)
        flows.append(Flow(name, flow.domain, (), arrivals, rate, span=flow.span))
        sources = tuple(Term(-n, ref) for ref, n in changes.items() if n < 0)
        targets = tuple(Term(n, ref) for ref, n in changes.items() if n > 0 and ref.name not in infected)
        flows.append(replace(flow, sources=sources, targets=targets))
    # A period continues the one before it, so a condition that already holds at its start does not fire again.
    events = (
        replace(event, trigger=replace(event.trigger, at_start=False))
        if isinstance(event.trigger, When)
        and any(isinstance(a, Move) or a.target.name in system.slots for a in event.actions)
        else event
        for event in system.events
    )
    parameters = (*system.parameters, Parameter(scale, ex.Domain(), ex.ONE))
    return replace(system, flows=tuple(flows), events=tuple(events), parameters=parameters)


def fixed_point(advance: Callable[[Floats], Floats], start: Floats, signed: Mask) -> Floats | None:
    """Return the state that repeated periods approach from `start`, or None if they approach none.

    Demography takes thousands of short periods to settle, so the iteration is extrapolated by Anderson's method.
    Its iterates are affine combinations of states that were reached, and so keep every conserved total.
    """
    state, images, residuals = start, list[Floats](), list[Floats]()
    sizes = np.abs(start)
    for _ in range(_MOST_ITERATIONS):
        image = advance(state)
        if not (np.abs(image) < 1e15 * max(np.abs(start).max(), 1e6)).all():
            return None
        sizes = np.maximum(sizes, np.abs(image))
        units = np.maximum(np.abs(image), 1e-9 * sizes) + 1e-300
        images, residuals = [*images[-_MEMORY:], image], [*residuals[-_MEMORY:], image - state]
        guess = _extrapolated(np.array(images), np.array(residuals) / units, signed)
        change, jump = (np.abs(own / units).max(initial=0.0) for own in (image - state, guess - image))
        if change < 1e-13 or (change < 1e-9 and jump < 1e-7 and len(images) > 2):
            return image
        # A jump against the motion would lead to a state that repels, such as that without any vectors. The
        # motion is continued instead, until some compartment has changed by half.
        if jump > 1e-3 and ((guess - image) / units) @ ((image - state) / units) < 0:
            guess = image + (image - state) * max(0.5 / change - 1, 0)
        state = guess
    return None


def _extrapolated(images: Floats, residuals: Floats, signed: Mask) -> Floats:
    """Return the combination of `images` with the least residual, but no further than keeps compartments positive."""
    if len(images) < 2:
        return np.asarray(images[-1])
    differences = (residuals[:-1] - residuals[-1]).T
    norms = np.linalg.norm(differences, axis=0) + 1e-300
    weights = np.linalg.lstsq(differences / norms, -residuals[-1], rcond=1e-9)[0] / norms
    jump = weights @ (images[:-1] - images[-1])
    falling = (jump < 0) & ~signed & (images[-1] > 0)
    return np.asarray(images[-1] + jump * min(1.0, (0.9 * images[-1][falling] / -jump[falling]).min(initial=1.0)))

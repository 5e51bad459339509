"""The map from the state at the start of a period to that at its end, and its disease-free fixed point."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

import numpy as np

from compartc._dynamics.hosts import compartment_total
from compartc._dynamics.matrices import Mask
from compartc._dynamics.targets import Target
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.passes.tangents import Tangents, tangent_name
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Event, Flow, Move, Parameter, System, Term, When
from compartc._model.walk import set_by_events
from compartc._native.runtime.request import Request
from compartc._native.simulators import solve_from

_RTOL = 1e-11
# No spec can write a name with `#`.
_SCALE = "#scale"
_MOST_ITERATIONS = 400
# The number of earlier iterates from which Anderson's method extrapolates.
_MEMORY = 25


class PeriodMap:
    """Solves the ODEs of a model without stays from `start` for one `period`, with its events.

    `target` says which compartments are infected, and the flows `new` bring the new infections.
    """

    def __init__(self, system: System, target: Target, new: Collection[str], values: Mapping[str, Floats]) -> None:
        self._system = system.memo.get("continuing periods", lambda: _without_firing_at_start(system))
        key = ("linear infection", target.name, tuple(new))
        self._linear = system.memo.get(key, lambda: _linear_in_infection(self._system, target, new))
        self._infected = ex.add(*(compartment_total(system, name) for name in target.compartments))
        self._columns = tuple(compartment.name for compartment in system.compartments)
        self.parameters = dict(values)
        self.changing = sorted(set_by_events(system) & values.keys())
        self.start, self.period = 0.0, 1.0

    def _request(self, rows: int, atol: float, stop_when: Expr | None = None) -> Request:
        times = self.start + self.period * np.arange(1, rows + 1) / rows
        return Request("ode", times, self._columns, stop_when, _RTOL, atol, start=self.start)

    def solve(self, state: Floats, rows: int = 1) -> Floats:
        """Return the state at the end of each of `rows` equal parts of the period."""
        request = self._request(rows, 1e-14 * max(float(np.abs(state).max()), 1.0))
        return solve_from(self._system, request, self.parameters, state[None]).values[0]  # type: ignore[no-any-return]

    def follow_traces(self, states: Floats, scale: float, floor: float, ceiling: float, rows: int) -> Floats:
        """Solve as `solve` does from states with a trace of infection, with new infections multiplied by `scale`.

        The error is relative down to `floor`. A run is infinite from where the infected exceed `ceiling`.
        """
        request = self._request(rows, floor, ex.Compare(">", self._infected, ex.number(ceiling)))
        found = solve_from(self._linear, request, {**self.parameters, _SCALE: np.array(scale)}, states)
        return np.where((request.times >= found.stop_times[:, None])[..., None], math.inf, found.values)

    def carry_parameters(self, state: Floats, start: float, end: float) -> None:
        """Give the parameters that events set the values that a run from `start` leaves them with at `end`."""
        if self.changing and end > start:
            sizes = [self.parameters[name].size for name in self.changing]
            request = Request("ode", np.array([end]), tuple(self.changing), start=start)
            row = solve_from(self._system, request, self.parameters, state[None]).values[0, 0]
            for name, values in zip(self.changing, np.split(row, np.cumsum(sizes)[:-1]), strict=True):
                self.parameters[name] = values.reshape(self.parameters[name].shape)


def _without_firing_at_start(system: System) -> System:
    """A period continues the one before it, so a condition that holds at its start must not move anyone again."""

    def continued(event: Event) -> Event:
        moves = any(isinstance(action, Move) or action.target.name in system.slots for action in event.actions)
        return (
            replace(event, trigger=replace(event.trigger, at_start=False))
            if moves and isinstance(event.trigger, When)
            else event
        )

    return replace(system, events=tuple(map(continued, system.events)))


def _linear_in_infection(system: System, target: Target, new: Collection[str]) -> System:
    """Return the model for a trace of infection, in which the arrivals of the flows `new` are scaled.

    Each rate that changes the infected is replaced by its derivative in the direction of the infected. For a trace the
    two are equal, but a rate such as 1 - exp(-x) would be lost to rounding.
    """
    tangents = Tangents(target.absent, lambda name: name if name in target.absent else tangent_name(name))
    lets, flows = tangents.formulas(system.lets), list[Flow]()
    for flow in system.flows:
        changes = net_changes(flow)
        if any(ref.name in target.absent for ref in changes):
            flow = replace(flow, rate=tangents(flow.rate), per_capita=None)
        arrivals = {
            ref: n for ref, n in changes.items() if flow.name in new and n > 0 and ref.name in target.compartments
        }
        if arrivals:
            terms = tuple(Term(n, ref) for ref, n in arrivals.items())
            flows.append(
                Flow(f"#{flow.name}", flow.domain, (), terms, ex.multiply(Ref(_SCALE), flow.rate), span=flow.span)
            )
            sources = tuple(Term(-n, ref) for ref, n in changes.items() if n < 0)
            targets = tuple(Term(n, ref) for ref, n in changes.items() if n > 0 and ref not in arrivals)
            flow = replace(flow, sources=sources, targets=targets)
        flows.append(flow)
    parameters = (*system.parameters, Parameter(_SCALE, ex.Domain(), ex.ONE))
    return replace(system, flows=tuple(flows), lets=(*system.lets, *lets), parameters=parameters)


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

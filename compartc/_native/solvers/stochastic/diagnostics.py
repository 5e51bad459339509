"""Errors and warnings that only stochastic runs have."""

from __future__ import annotations

import numpy as np

from compartc._base.errors import Diagnostic, SimulationError, warn
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats, Ref
from compartc._model.points import Points
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Flow, Formula, Parameter, System, When
from compartc._model.walk import inline_formulas, names, nodes, nodes_through_formulas, own_subscripts
from compartc._native.lowering.layout import PLACE, STATUS, TIME, Status
from compartc._native.runtime.diagnostics import Snapshot
from compartc._native.solvers.stochastic.exact_method import MOST_STEPS
from compartc._native.solvers.stochastic.firing import is_count, propensity
from compartc._native.solvers.stochastic.runs import LARGEST_COUNT
from compartc._native.solvers.stochastic.slots import RUNAWAY, TOO_LARGE, StochasticSlots

_SHOWN_ELEMENTS = 6


def require_counts(system: System) -> None:
    """Refuse a model whose flows do not move whole individuals."""
    for flow in system.flows:
        for count, compartment in (*flow.sources, *flow.targets):
            if count.denominator != 1:
                message = f"flow `{flow.name}` moves {float(count):g} of `{compartment.name}`, which is not whole"
                hint = "a stochastic run counts individuals: use whole counts, or --method ode"
                raise SimulationError._of("E530", message, flow.span, hint)
        for compartment in net_changes(flow):
            if not is_count(system, compartment.name):
                message = f"flow `{flow.name}` changes `{compartment.name}`, which is a quantity and not a count"
                hint = "a compartment that may be negative has no Markov chain: use --method ode"
                raise SimulationError._of("E530", message, flow.span, hint)


def compounding_events(system: System) -> list[Diagnostic]:
    """Warn of each `when` event that rescales a parameter, and whose condition reads a count that can fall.

    Chance can take such a count across its threshold several times, and the event fires at each crossing.
    """
    changes = [change for flow in system.flows for change in net_changes(flow).items()]
    falling = {compartment.name for compartment, change in changes if change < 0}
    found = []
    for event in system.events:
        if not isinstance(event.trigger, When):
            continue
        read = names(*nodes_through_formulas(system, event.trigger.condition))
        actions = (action for action in event.actions if isinstance(action, Assignment))
        assigned = {action.target.name: action for action in actions}
        # A condition that reads what the event sets may be a latch, as in `when I > 100 and closed == 0`.
        if not read & falling or read & assigned.keys():
            continue
        for name, action in assigned.items():
            if isinstance(system.family[name], Parameter) and name in names(action.value):
                message = f"`{event.name}` changes `{name}` again each time that chance takes its condition to and fro"
                hint = f"give `{name}` a fixed value, or fire once: `when ... and done == 0: done = 1, ...`"
                found.append(Diagnostic("W531", message, action.span, hint))
    return found


def fault(snapshot: Snapshot, parameters: dict[str, Floats], slots: StochasticSlots) -> SimulationError:
    """The error for a stochastic run that cannot go on."""
    status = snapshot.frame[STATUS]
    if status == TOO_LARGE:
        family, name = snapshot.element_at(int(snapshot.frame[PLACE]))
        subject = f"the count of flow `{name.partition(' ')[2]}`" if name.startswith("#") else f"`{name}`"
        message = f"{subject} is over {LARGEST_COUNT:.2g} {snapshot.when}, which is too many to count exactly"
        hint = "look for growth without a limit; for such numbers use --method ode"
        return SimulationError._of("E532", message, family.span or snapshot.program.system.span, hint)
    if status not in (RUNAWAY, Status.BAD_RATE):
        return snapshot.fault()
    rates = _RatesAtFault(snapshot, parameters)
    return rates.runaway() if status == RUNAWAY else rates.invalid_rate(snapshot.frame[slots.least_rate])


def warn_of_coarse_leaps(dt: float) -> None:
    message = f"`dt` ({dt:g}) is long beside the time spent in some compartments, so those stays come out too long"
    warn("W530", message, hint="shorten --dt until results stop changing, or use --method ssa")


class _RatesAtFault:
    """The rates of a failed run, computed again with NumPy. A kernel notices only that their total is wrong."""

    def __init__(self, snapshot: Snapshot, parameters: dict[str, Floats]) -> None:
        self._scene, self._system, program = snapshot, snapshot.program.system, snapshot.program
        values, lets = dict(parameters), {let.name for let in self._system.lets}
        for name, first in program.layout.slots.items():
            if name not in lets:
                domain = self._system.family[name].domain
                contents = snapshot.frame[first : first + self._system.size(domain)]
                values[name] = contents.reshape(self._system.shape(domain))
        values = {name: value for name, value in values.items() if name in self._system.family}
        evaluator = Evaluator(self._system, values, snapshot.frame[TIME])
        self._rates: list[tuple[Flow, Points, Floats]] = []
        for flow in self._system.flows:
            if (members := evaluator.members(flow.domain, flow.rate)).count:
                self._rates.append((flow, members, evaluator.at(propensity(self._system, flow), members)))

    def invalid_rate(self, least: float) -> SimulationError:
        """The error for the first rate that is below `least` or is not finite."""
        for flow, members, rates in self._rates:
            if (wrong := np.flatnonzero(~((rates >= least) & (rates < np.inf)))).size:
                at, rate = members.take(wrong[:1]), float(rates[wrong[0]])
                subject = f"the rate of flow `{self._name(flow, at)}`"
                if not np.isfinite(rate):
                    return self._scene.not_finite(subject, flow.span, [flow.rate], rate)
                message = f"{subject} is negative ({rate:.6g}) {self._scene.when}{self._state(flow, at)}"
                hint = "a flow cannot run backward: write `max(..., 0)`, and another flow for the way back"
                return SimulationError._of("E531", message, flow.span, hint)
        return self.runaway()

    def runaway(self) -> SimulationError:
        """The error for a run that would take too many firings. It names the flow with the highest rate."""
        flow, members, rates = max(self._rates, key=lambda found: float(found[2].max()))
        at = members.take(np.array([rates.argmax()]))
        message = (
            f"the run is on course for over {MOST_STEPS / 1e9:.0f} billion firings: {self._scene.when},"
            f" flow `{self._name(flow, at)}` has the rate {rates.max():.3g}{self._state(flow, at)}"
        )
        hint = "look for growth without a limit, or a rate with a pole in t; for large numbers use --method tau"
        return SimulationError._of("E532", message, flow.span, hint)

    def _name(self, flow: Flow, at: Points) -> str:
        member = at.offsets(own_subscripts(flow.domain), self._system.shape(flow.domain))
        return self._scene.member_name(flow.name, flow.domain, int(member[0]))

    def _state(self, flow: Flow, at: Points) -> str:
        """Text such as `, with S[a] = 1`, for the elements that one member of a flow takes or reads outside any sum."""
        system, snapshot, slots = self._system, self._scene, dict[int, None]()
        pending = [*(term.compartment for term in flow.sources), flow.rate]
        for formula in pending:
            for ref in nodes(formula):
                if not isinstance(ref, Ref) or any(s.variable not in (None, *at.positions) for s in ref.subscripts):
                    continue
                if ref.name in system.slots:
                    offset = at.offsets(ref.subscripts, system.shape(system.family[ref.name].domain))
                    slots[snapshot.program.layout.slots[ref.name] + int(offset[0])] = None
                elif (
                    isinstance(let := system.family[ref.name], Formula)
                    and (value := inline_formulas(ref, let)) not in pending
                ):
                    pending.append(value)
        shown = [f"{snapshot.element_at(slot)[1]} = {snapshot.frame[slot]:.10g}" for slot in slots][:_SHOWN_ELEMENTS]
        return f", with {', '.join(shown)}" if shown else ""

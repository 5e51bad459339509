"""The effective reproduction number along a solution of the ODEs.

At each time every rate is written as a sum of terms, each proportional to one infected compartment. The
coefficients take the place of the derivatives in F and V, so that (F - V) x is the true rate of change of
the infected, and the number is 1 at an endemic equilibrium. Plain derivatives would not do: that of
beta S I / N by I has a term from N, and saturation would count twice.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._analysis.invasion.caveats import run_caveats
from compartc._analysis.invasion.derivatives import zero_non_finite
from compartc._analysis.invasion.inflows import refuse_relapse
from compartc._analysis.invasion.linearisation import Splitting, new_infections
from compartc._analysis.invasion.populations import Transfers, populations
from compartc._base.errors import AnalysisError, UsageError, issue_warning
from compartc._document.blocks import Block, Note, Paragraph, Table
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Matrix, rate_jacobian_matrix, scaled_rows, stoichiometry_matrix
from compartc._dynamics.start import starting_state
from compartc._dynamics.targets import Target, find_target, state_mask
from compartc._front.dates import Calendar
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.passes.stages import unstage
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import parameter_values
from compartc._model.walk import is_constant, map_children, names, unused_name
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate
from compartc._simulation.times import Duration, Time

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 21


@dataclass(frozen=True, eq=False)
class EffectiveReproduction(Result):
    """The cases that one case would give if everything stayed as it is at each time."""

    of: str
    time: Floats
    values: Floats
    _calendar: Calendar
    notes: tuple[str, ...] = ()

    @property
    def crossings(self) -> tuple[float, ...]:
        """The times at which it passes 1, interpolated between rows."""
        excess = self.values - 1
        # At an endemic equilibrium it wavers about 1 by the solver's error.
        clear = np.flatnonzero(np.abs(excess) > 1e-6)
        return tuple(
            float(self.time[i] + (self.time[j] - self.time[i]) * excess[i] / (excess[i] - excess[j]))
            for i, j in itertools.pairwise(clear)
            if excess[i] * excess[j] < 0
        )

    def to_dict(self) -> dict[str, Any]:
        series = {"time": self.time.tolist(), "values": self.values.tolist()}
        return {"of": self.of, **series, "crossings": list(self.crossings), "notes": list(self.notes)}

    def plot(self) -> Figure:
        """The number against time, with a line at 1."""
        from compartc._document.tex import plot_label
        from compartc._plots.figure import INK, new_figure
        from compartc._plots.style import figure_style
        from compartc._simulation.plotting import time_axis

        with figure_style():
            figure, (axes,) = new_figure()
            axes.plot(self.time, self.values, linewidth=1.6)
            axes.axhline(1, color=INK, linewidth=0.8, linestyle="--")
            axes.set_ylabel(f"effective {plot_label(self.of)}")
            axes.set_ylim(bottom=0)
            axes.margins(x=0)
            time_axis(self._calendar, self.time).draw(axes)
        return figure

    def _table(self, every: int) -> Table:
        rows = zip(self.time[::every].tolist(), self.values[::every].tolist(), strict=True)
        return Table(["time", "effective"], list(rows))

    def _blocks(self) -> list[Block]:
        times = [digits(time) for time in self.crossings]
        passes = (
            f"passes 1 near t = {', '.join(times[:8])}{', ...' * (len(times) > 8)}"
            if times
            else "does not pass 1 from row to row"
        )
        every = -(-(len(self.time) - 1) // (_ROWS - 1)) or 1
        blocks: list[Block] = [Paragraph(f"The effective `{self.of}` {passes}."), self._table(every)]
        if every > 1:
            blocks.append(Paragraph(f"This is one row in {every}; --json and -o FILE.csv have all {len(self.time):,}."))
        return [*blocks, *map(Note, self.notes)]

    def _csv_blocks(self) -> list[Block]:
        return [self._table(1)]


def effective(
    system: System, name: str | None = None, until: Time | None = None, step: Duration | None = None
) -> EffectiveReproduction:
    """Solve the ODEs, and compute the effective value of the threshold number `name` at each row."""
    spec, system = system, unstage(system)
    target, parameters = find_target(system, name), parameter_values(system)
    if target.variant:
        message = f"the effective number follows the run itself, so `{target.name}` has none of its own"
        raise UsageError._of("E805", message, hint=f"ask for `{target.base_name}`")
    start, absent = Dynamics(system, time=float(system.start_time)), state_mask(system, target.absent)
    groups = populations(start, absent, starting_state(system, parameters))
    refuse_relapse(start, target, groups)
    moving = [p.name for p in system.parameters if p.name in parameters and not is_constant(system, Ref(p.name))]
    run = simulate(system, Options(until=until, step=step, columns=[*system.slots, *moving]))
    states = np.concatenate([run[name].reshape(len(run.time), -1) for name in system.slots], axis=1)
    shadowed, values = _shadowed(system, target), np.empty(len(run.time))
    for row, time in enumerate(run.time.tolist()):
        dynamics = Dynamics(shadowed, parameters | {name: run[name][row] for name in moving}, time)
        try:
            values[row] = _splitting(dynamics, target, states[row], groups.transfers).radius
        except AnalysisError as fault:
            found = fault.diagnostics[0]
            raise AnalysisError(replace(found, message=f"at t = {time:g}, {found.message}")) from None
    return EffectiveReproduction(target.name, np.array(run.time), values, Calendar.of(system), _notes(spec, target))


def _notes(system: System, target: Target) -> tuple[str, ...]:
    """The caveats of the threshold number that apply along a run too. Those about its equilibrium do not."""
    found = [caveat for caveat in run_caveats(system, target) if caveat.kind != "initial"]
    for warning in (caveat.warning for caveat in found if caveat.warning):
        issue_warning(warning)
    lead = f"The effective number is counted in the same way as `{target.name}`."
    return (lead, *(caveat.note for caveat in found)) if found else ()


def _shadowed(system: System, target: Target) -> System:
    """`system` in which divisors and conditions read copies of the infected, which follow the state."""
    shadows: dict[str, str] = {}
    formulas = (*system.lets, *system.outputs)
    for name in (*target.compartments, *(formula.name for formula in formulas)):
        family = system.family[name]
        if name in target.compartments or names(getattr(family, "value", ex.ZERO)) & shadows.keys():
            shadows[name] = unused_name(f"{name} held", system.family.__contains__)

    def held(node: Expr) -> Expr:
        return (
            replace(node, name=shadows.get(node.name, node.name)) if isinstance(node, Ref) else map_children(node, held)
        )

    def live(node: Expr) -> Expr:
        match node:
            case ex.Product(factors, divisors):
                return ex.Product(tuple(map(live, factors)), tuple(map(held, divisors)))
            case ex.Power(_, ex.Negate()) | ex.Compare():
                return held(node)
        return map_children(node, live)

    copies = [replace(c, name=shadows[c.name]) for c in system.compartments if c.name in shadows]
    lets = []
    for formula in formulas:
        lets.append(replace(formula, value=live(formula.value)))
        if formula.name in shadows:
            lets.append(replace(formula, name=shadows[formula.name], value=held(formula.value)))
    flows = tuple(replace(flow, rate=live(flow.rate)) for flow in system.flows)
    return replace(system, compartments=(*system.compartments, *copies), lets=tuple(lets), outputs=(), flows=flows)


def _splitting(dynamics: Dynamics, target: Target, state: Floats, transfers: Transfers) -> Splitting:
    """F and V at one state of a run, with each rate written as a sum of terms proportional to the infected."""
    infected = np.flatnonzero(state_mask(dynamics.system, target.compartments))
    others = np.delete(np.abs(state), infected)
    # Below this floor, the solver's error and rounding in 1 - exp(-x) would pass for a coefficient. An empty
    # compartment gets it too, unless its whole group is empty, since a share of the infected would be 0/0.
    counted = (state[infected] != 0) | transfers.can_be_occupied(state)[infected]
    cases = np.where(counted, np.maximum(state[infected], 1e-11 * others.max(initial=0.0)), 0.0)
    present = np.concatenate([state, cases])
    without = present.copy()
    present[infected], without[infected] = cases, 0.0
    actual, imported = dynamics.rates(np.array([present, without]))
    driven = np.where(np.abs(actual - imported) > 1e-9 * np.abs(imported), actual - imported, 0.0)
    weights = _weights(dynamics, infected, present, without, driven)
    linear = weights @ cases
    with np.errstate(all="ignore"):
        scale = np.where((linear != 0) & ((driven != 0) | (imported == 0)), driven / linear, 1.0)
    found = Splitting(dynamics, target, infected, new_infections(dynamics, target), scaled_rows(weights, scale))
    found.check()
    return found


def _weights(dynamics: Dynamics, infected: Ints, present: Floats, without: Floats, driven: Floats) -> Matrix:
    """How each rate is shared among the infected compartments."""
    weights = zero_non_finite(rate_jacobian_matrix(dynamics, without, infected))
    if not (unshared := (weights @ present[infected] == 0) & (driven != 0)).any():
        return weights
    # A rate with no linear part, such as superinfection, falls to the compartment that it empties, if any.
    moved = stoichiometry_matrix(dynamics)[infected].T
    leaving = (abs(moved) - moved) / 2
    sourceless = np.asarray(leaving.sum(axis=1) == 0)
    local = abs(zero_non_finite(rate_jacobian_matrix(dynamics, present, infected)))
    return weights + scaled_rows(leaving, unshared) + scaled_rows(local, unshared & sourceless)

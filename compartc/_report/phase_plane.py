"""The phase plane of a report: the infected against the susceptible, along solutions from several starts."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from compartc._analysis.equilibria.result import Equilibrium
from compartc._analysis.invasion.disease_free import initial_without_infection
from compartc._base.errors import listing
from compartc._document.tex import plot_label
from compartc._dynamics.hosts import host_populations
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask
from compartc._dynamics.start import starting_state
from compartc._dynamics.targets import find_target, state_mask
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._native.runtime.request import Request
from compartc._native.simulators import solve_from
from compartc._plots.figure import COLOURS, INK, new_figure
from compartc._plots.style import figure_style
from compartc._report.simulations import CaptionedPlot

# The shares of the susceptibles that are infected at the start of the further solutions.
_SEEDED = (0.02, 0.1, 0.25, 0.5)
_ROWS = 1500


def phase_plane(system: System, until: float, equilibria: Sequence[Equilibrium]) -> CaptionedPlot:
    """Plot the first population that has infected members, and mark the `equilibria`."""
    start_time = float(system.start_time)
    dynamics = Dynamics(system, time=start_time)
    own, target = dynamics.system, find_target(dynamics.system)
    free = initial_without_infection(dynamics, target)
    members = state_mask(own, next(iter(host_populations(own)), ()))
    infected = members & state_mask(own, target.absent)
    susceptible = members & np.isin(np.arange(len(members)), free.home[infected])
    if not susceptible.any():
        return CaptionedPlot(None, "There is no phase plane, since no flow leads from susceptible to infected.")
    starts = [starting_state(system, dynamics.parameters)]
    for share in _SEEDED:
        starts.append(state := free.state * np.where(susceptible, 1 - share, 1.0))
        for home in np.flatnonzero(susceptible):
            theirs = infected & (free.home == home)
            state[theirs] += share * free.state[home] / theirs.sum()
    # Rows are closer at first, where an outbreak is quick.
    times = start_time + (until - start_time) * np.linspace(0, 1, _ROWS) ** 2
    # The solutions go on until they have come close to a stable equilibrium, which demography may take long to do.
    rates = [-e.eigenvalues[0].real for e in equilibria if e.stable and e.eigenvalues and not e.free]
    if (longer := min(5 / min(rates, default=np.inf) / (until - start_time), 1000)) > 1.1:
        times = np.append(times, start_time + (until - start_time) * np.geomspace(1, longer, _ROWS)[1:])
    request = Request("ode", times, tuple(c.name for c in own.compartments), start=start_time, keep_going=True)
    rows = solve_from(own, request, dynamics.parameters, np.array(starts))
    points = [(e._state, e.stable) for e in equilibria if e._state is not None and not e.proportions and not e.free]
    labels = [_families(own, system, mask) for mask in (susceptible, infected)]
    with figure_style():
        figure, (axes,) = new_figure(width=5.6, height=4.2)
        for number, path in enumerate(rows.values):
            _draw(axes, path @ susceptible, path @ infected, COLOURS[7 if number else 0], 3 - bool(number))
        for at, stable in points:
            face = INK if stable else "white"
            axes.plot(at @ susceptible, at @ infected, "o", color=INK, markerfacecolor=face, zorder=4, clip_on=False)
        levels = [level for at, _ in points if (level := float(at @ infected)) > 0]
        if levels and min(levels) < 0.02 * np.nanmax(rows.values @ infected):
            axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(levels) / 10)), linscale=0.4)
        axes.set_ylim(bottom=0)
        across, up = (" + ".join(map(plot_label, own)) if len(own) <= 5 else "infected" for own in labels)
        axes.set(xlabel=across, ylabel=up)
    caption = (
        "The blue solution begins at the initial state, and the grey ones with a share of "
        f"{listing(labels[0])} infected. They can cross, since the other compartments are not shown."
    )
    return CaptionedPlot(figure, caption + " Dots are equilibria, filled where stable." * bool(points))


def _families(unstaged: System, system: System, mask: Mask) -> list[str]:
    """Return the spec's compartments that have an element or a stage in `mask`."""
    own = (split_element(name)[0] for name, chosen in zip(state_names(unstaged), mask, strict=True) if chosen)
    return list(dict.fromkeys(getattr(system.family[name], "compartment", name) for name in own))


def _draw(axes: Axes, across: Floats, up: Floats, colour: str, order: int) -> None:
    """Draw one solution, with an arrowhead a fifth of the way along it."""
    axes.plot(across, up, color=colour, linewidth=1.2, zorder=order)
    travelled = np.cumsum(np.nan_to_num(np.abs(np.diff(across))))
    if travelled[-1] > 0:
        k = int(np.searchsorted(travelled, travelled[-1] / 5))
        arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", (across[k + 1], up[k + 1]), (across[k], up[k]), arrowprops=arrow)

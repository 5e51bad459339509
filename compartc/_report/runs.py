"""The simulations that a report plots, sized so that they take a second or two."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from compartc._analysis.jacobian import Dynamics
from compartc._document.cells import digits
from compartc._model.stages import unstage
from compartc._model.system import System
from compartc._plots.figure import Figure
from compartc._report.horizon import horizon
from compartc._simulation.options import Options
from compartc._simulation.simulate import simulate

_RUNS, _FEWEST_RUNS = 200, 20
# Firings of exact runs, weighted by what one costs, and flows evaluated in leaps.
_EXACT_WORK, _LEAP_WORK = 4e7, 4e7
_LEAPS = 2000
_MOST_PANELS = 16
_MOST_LINES = 200


class Plot(NamedTuple):
    figure: Figure
    caption: str


class Runs:
    def __init__(self, system: System, until: float | None, runs: int | None, seed: int) -> None:
        self._system, self._given_until, self._runs, self._seed = system, until, runs, seed

    @cached_property
    def _until(self) -> float:
        return self._given_until or horizon(self._system)

    @property
    def _step(self) -> float:
        """One unit of time where that will do, so that incidence is per unit."""
        return 1.0 if 50 <= self._until <= 1500 else self._until / 400

    def ode(self) -> Plot:
        run = simulate(self._system, Options(until=self._until, step=self._step, columns=self._columns(_MOST_LINES)))
        return Plot(run.plot(), f"The solution of the equations.{self._omissions()}")

    def stochastic(self) -> Plot:
        options = Options("ssa", self._until, self._step, seed=self._seed, columns=self._columns(4))
        firings, flows = self._size()
        affordable = int(_EXACT_WORK / max(firings * (1 if flows <= 50 else 5), 1))
        options.runs = self._runs or min(_RUNS, affordable)
        caption = "Exact runs of the Markov chain."
        if affordable < _FEWEST_RUNS:
            options.method = "tau"
            options.runs = self._runs or max(1, min(_RUNS, int(_LEAP_WORK / (flows * _LEAPS))))
            caption = f"Tau-leaping, since one exact run would take about {digits(float(f'{firings:.1g}'))} events."
        return Plot(simulate(self._system, options).plot(), caption + self._omissions())

    def _columns(self, most_lines: int) -> list[str]:
        """A family with more members than that is plotted as its total."""
        system = self._system
        families = (*system.compartments, *system.outputs)
        names = [f"sum({f.name})" if system.size(f.domain) > most_lines else f.name for f in families]
        # Of too many, the outputs and the infected say most.
        order = sorted(
            range(len(names)),
            key=lambda i: i < len(system.compartments) and families[i].name not in system.infected,
        )
        return [names[i] for i in sorted(order[:_MOST_PANELS])]

    def _omissions(self) -> str:
        count = len(self._system.compartments) + len(self._system.outputs)
        return f" It shows {_MOST_PANELS} of the {count:,} compartments and outputs." * (count > _MOST_PANELS)

    def _size(self) -> tuple[float, int]:
        """About how many events one exact run has, judged from the ODE's path, and the number of flows."""
        system = self._system
        columns = list(unstage(system).slots)
        run = simulate(unstage(system), Options(until=self._until, step=self._until / 50, rtol=1e-5, columns=columns))
        states = np.hstack([run[name].reshape(len(run.time), -1) for name in columns])
        rates = np.array([Dynamics(system, time=t).rates(y) for t, y in zip(run.time, states, strict=True)])
        return float(np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).sum(axis=1).mean() * self._until), rates.shape[1]

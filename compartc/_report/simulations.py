"""The simulations that a report plots, sized so that they take a second or two."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from compartc._document.cells import digits
from compartc._dynamics.jacobian import Dynamics
from compartc._model.passes.expand import expanded_size
from compartc._model.passes.stages import unstage
from compartc._model.passes.sums import factor_sums
from compartc._model.system import System
from compartc._model.walk import counts_flows
from compartc._report.horizon import Horizon, horizon
from compartc._simulation.options import Options
from compartc._simulation.plan import plan
from compartc._simulation.simulate import simulate

_DEFAULT_RUNS, _MIN_EXACT_RUNS = 200, 20
# The budget for exact runs counts firings, and the one for tau-leaping counts evaluated nodes of formulas. They
# do not count seconds, so that a report is the same on every machine.
_EXACT_WORK, _LEAP_WORK = 4e7, 2e9
# Drawing one random count costs about as much as evaluating this many nodes.
_NODES_PER_DRAW = 50
_MAX_BUDGETS_FOR_ONE_RUN = 5
_MAX_PANELS = 16
_MAX_LINES = 200


class CaptionedPlot(NamedTuple):
    """A figure and its caption. If there is no figure, the caption says why."""

    figure: Figure | None
    caption: str


class ReportSimulations:
    """Runs and plots a model's simulations. `until` and `runs` are chosen here unless they are given."""

    def __init__(self, system: System, until: float | None, runs: int | None, seed: int) -> None:
        self._system, self._given_until, self._runs, self._seed = system, until, runs, seed

    @cached_property
    def _horizon(self) -> Horizon:
        return (
            Horizon(self._given_until - float(self._system.start_time)) if self._given_until else horizon(self._system)
        )

    @property
    def _length(self) -> float:
        return self._horizon.length

    @property
    def until(self) -> float:
        return self._given_until or float(self._system.start_time) + self._length

    @property
    def _step(self) -> float:
        """The time between rows. It is 1 where that gives a reasonable number, so that incidence is per time unit."""
        return 1.0 if 50 <= self._length <= 1500 and self._length % 1 == 0 else self._length / 400

    def ode(self) -> CaptionedPlot:
        """Plot the solution of the ODEs."""
        run = simulate(self._system, Options(until=self.until, step=self._step, columns=self._columns(_MAX_LINES)))
        failure = f" A longer one breaks down: {self._horizon.failure}." if self._horizon.failure else ""
        return CaptionedPlot(run.plot(), f"The solution of the equations.{self._remarks()}{failure}")

    def stochastic(self) -> CaptionedPlot:
        """Plot as many exact runs as the budget allows, or use tau-leaping if those would be too few."""
        options = Options("ssa", self.until, self._step, seed=self._seed, columns=self._columns(4))
        firings, flows = self._expected_firings()
        affordable = int(_EXACT_WORK / max(firings * (1 if flows <= 50 else 5), 1))
        caption = "Exact runs of the Markov chain."
        if affordable < _MIN_EXACT_RUNS or self._system.noises:
            options.method = "tau"
            caption = f"Tau-leaping, since one exact run would take about {float(f'{firings:.1g}'):,.0f} events."
            caption = "Tau-leaping, since the model has noise." if self._system.noises else caption
            share = self._leap_work(options, flows) / _LEAP_WORK
            if share > _MAX_BUDGETS_FOR_ONE_RUN and not self._runs:
                return CaptionedPlot(
                    None, "Not run: even one run by tau-leaping would be slow. `--runs 1` asks for it."
                )
            affordable = max(1, int(1 / share))
        options.runs = self._runs or min(_DEFAULT_RUNS, affordable)
        return CaptionedPlot(simulate(self._system, options).plot(), caption + self._remarks())

    def _leap_work(self, options: Options, flows: int) -> float:
        """Estimate the nodes of formulas that one tau-leaping run evaluates."""
        leaps = self._length / (plan(self._system, options).request.dt or self._step)
        return leaps * (_NODES_PER_DRAW * flows + expanded_size(factor_sums(unstage(self._system))))

    def _columns(self, max_lines: int) -> list[str]:
        """Choose the columns to plot. A family with more than `max_lines` members is plotted as its total."""
        system = self._system
        families = (*system.compartments, *system.outputs)
        names = [f"sum({f.name})" if system.size(f.domain) > max_lines else f.name for f in families]
        # If there are too many to plot, outputs and infected compartments come first.
        order = sorted(
            range(len(names)),
            key=lambda i: i < len(system.compartments) and families[i].name not in system.infected,
        )
        return [names[i] for i in sorted(order[:_MAX_PANELS])]

    def _remarks(self) -> str:
        """Give the caption's sentences about omitted columns and about incidence."""
        system, remarks = self._system, ""
        if (count := len(system.compartments) + len(system.outputs)) > _MAX_PANELS:
            remarks += f" It shows {_MAX_PANELS} of the {count:,} compartments and outputs."
        if counts_flows(system, "incidence", *(output.value for output in system.outputs)):
            remarks += f" Incidence is counted over steps of {digits(self._step)}."
        return remarks

    def _expected_firings(self) -> tuple[float, int]:
        """Estimate the events in one exact run from the ODE solution, and also give the number of flows."""
        system = self._system
        if not system.flows:
            return 0, 0
        columns = list(unstage(system).slots)
        run = simulate(unstage(system), Options(until=self.until, step=self._length / 50, rtol=1e-5, columns=columns))
        states = np.hstack([run[name].reshape(len(run.time), -1) for name in columns])
        rates = np.array([Dynamics(system, time=t).rates(y) for t, y in zip(run.time, states, strict=True)])
        return float(np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).sum(axis=1).mean() * self._length), rates.shape[1]

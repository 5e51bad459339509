"""From a model and options to a checked description of every run."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from compartc._model.expression import Expr
from compartc._model.system import System
from compartc._native.runtime.request import ATOL, RTOL, Request
from compartc._simulation import grid
from compartc._simulation.columns import Layout, parsed, recording
from compartc._simulation.dates import calendar
from compartc._simulation.inputs import Inputs
from compartc._simulation.options import MOST_RUNS, QUANTILES, Options, checked, wrong
from compartc._simulation.pace import pace
from compartc._simulation.samples import sample_columns
from compartc._simulation.threads import cores


class Plan(NamedTuple):
    inputs: Inputs
    request: Request
    layout: Layout
    # None where nothing is random.
    seed: int | None
    quantiles: tuple[float, ...]
    dated: bool
    threads: int
    client: Any

    @property
    def runs(self) -> int:
        return self.inputs.sets * self.inputs.repeats

    @property
    def cells(self) -> int:
        """The numbers recorded in one run."""
        return len(self.request.times) * self.layout.width


def plan(system: System, given: Options) -> Plan:
    options = checked(given)
    method, designed = options.method, options.vary is not None or options.design is not None
    seed = options.seed
    if method == "ode" and not designed:
        seed = None
    elif seed is None:
        # Short enough to type again, and to pass through R or a spreadsheet unchanged.
        seed = int.from_bytes(os.urandom(4)) >> 1
    until = options.until if options.times is None else float(options.times[-1])
    until = until or grid.default_until(system, options.step)
    stop_when = _condition(system, options.stop_when)
    system, layout = recording(system, options.columns)
    step = options.step or grid.default_step(until, layout.has_incidence and options.times is None)
    times = grid.output_times(until, step) if options.times is None else options.times
    if options.dates:
        calendar(layout, times)
    samples = sample_columns(options, seed or 0, system) if designed or options.samples is not None else None
    inputs = Inputs(system, samples, options.runs, whole=method != "ode")
    runs = inputs.sets * inputs.repeats
    if runs > MOST_RUNS:
        raise wrong(f"{inputs.sets:,} samples with {inputs.repeats:,} `runs` each make more than {MOST_RUNS:,} runs")
    dt = _leap(inputs, options.dt, step, until) if method == "tau" else None
    rtol = options.rtol or RTOL
    atol = options.atol or ATOL
    request = Request(method, times, tuple(layout.columns), stop_when, rtol, atol, dt, seed or 0)
    threads = 1 if runs == 1 else options.threads or cores()
    quantiles = tuple(options.quantiles or QUANTILES)
    return Plan(inputs, request, layout, seed, quantiles, bool(options.dates), threads, options.client)


def _condition(system: System, given: object) -> Expr | None:
    if isinstance(given, str):
        return parsed(system, given, "--stop-when")
    if given is None or isinstance(given, Expr):
        return given
    raise wrong(f'`stop_when` must be a condition as text, such as "I == 0", not {given!r}')


def _leap(inputs: Inputs, dt: float | None, step: float, until: float) -> float:
    if dt is None:
        # Sets from all along the table, as a design or a sorted table has its fastest anywhere.
        stride = 1 + inputs.sets * inputs.values_per_run // 2**16
        dt = grid.default_dt(pace(inputs.unstaged, *inputs.values(slice(None, None, stride)), until), step)
    grid.check_dt(dt, step, until)
    return dt

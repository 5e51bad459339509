"""Checks the arguments of `likelihood`, `fit` and `log_density`, and reads the data that they name."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from compartc._base.errors import UsageError, issue_warning, suggestion
from compartc._base.files import shipped
from compartc._fitting.estimated import chosen_elements
from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.particle_filter import ParticleFilter
from compartc._fitting.problem import Problem
from compartc._fitting.workers import Workers
from compartc._front.tables.case_data import DataOptions, read_case_data
from compartc._front.tables.columns import conventions_of_flags
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._simulation.inputs import Inputs
from compartc._simulation.leap_size import choose_dt
from compartc._simulation.options import Options, checked, choice, option_error, whole
from compartc._simulation.plan import drawn_seed, refuse_noise
from compartc._simulation.threads import cores
from compartc._simulation.times import read_duration, read_time

DATE_FORMATS = ("day first", "month first", "excel dates")


@dataclass(frozen=True)
class FitOptions:
    """The options that `Model.likelihood` describes. None asks for the default."""

    estimate: str | Iterable[str] | None = None
    method: Any = "ode"
    dt: Any = None
    particles: int | None = None
    seed: int | None = None
    time: str | None = None
    column: Mapping[str, str] | None = None
    period: Any = None
    dated_at: str = "end"
    start: Any = None
    since: Any = None
    until: Any = None
    decimal: str | None = None
    date_format: str | None = None
    rtol: float | None = None
    atol: float | None = None
    threads: int | None = None
    client: Any = None


class Setup(NamedTuple):
    """A problem, with the checked options of its runs and the number of particles that the user gave."""

    problem: Problem
    run: Options
    particles: int | None
    seed: int
    workers: Workers

    def filters(self, values: Floats) -> Filters:
        """Return particle filters whose step suits the model at these values of the estimated parameters."""
        problem, run, dt = self.problem, self.run, None
        inputs = Inputs(problem.model_at(values), None, 1, True, problem.start)
        if run.method == "tau":
            dt = choose_dt(inputs, run.dt, run.dt is None, problem.start, problem.times, None, stops_at_rows=True)
        elif problem.model.noises:
            refuse_noise(inputs)
        setup = ParticleFilter(problem, "tau" if dt else "ssa", dt)
        if setup.equilibrium:
            setup.equilibrium.anchor_at(values)
        return Filters(setup, self.workers, self.seed, self.particles)


def prepare(model: System, data: Any, given: FitOptions, is_random: bool = False) -> Setup:
    """Check the options and read the data. `is_random` says whether a fit of ODEs needs a new seed."""
    if not model.observations:
        hint = "add a line such as `observe cases ~ poisson(incidence(infection))`"
        raise UsageError._of("E903", "the model has no `observe` statement to compare with data", model.span, hint)
    run = Options(given.method, dt=given.dt, rtol=given.rtol, atol=given.atol, seed=given.seed, threads=given.threads)
    run.start, run.decimal = given.start, given.decimal
    run = checked(model, run)
    if given.particles is not None and run.method == "ode":
        raise option_error("`particles` belong to a particle filter", "choose the method `tau` or `ssa`")
    particles = None if given.particles is None else whole("particles", given.particles, 2, 10**8)
    names = chosen_elements(model, given.estimate)
    start = float(model.start_time) if run.start is None else run.start
    table = read_case_data(_located(model, data), model, _data_options(model, given, start, run.decimal))
    for warning in table.warnings:
        issue_warning(warning)
    # The starts of a search for a maximum are random too, but its result should not change from call to call.
    seed = run.seed if run.seed is not None else drawn_seed() if is_random or run.method != "ode" else 0
    workers = Workers(run.threads or cores(), given.client)
    return Setup(Problem(model, table, names, start), run, particles, seed, workers)


def _located(model: System, data: Any) -> Any:
    """Return `data`, or the shipped table of that name if the model is a shipped one and there is no such file."""
    specs = shipped("specs").resolve()
    if isinstance(data, str | os.PathLike) and not os.path.exists(data) and Path(model.folder).resolve() == specs:
        return table if os.path.isfile(table := specs / "data" / data) else data
    return data


def _data_options(model: System, given: FitOptions, start: float, decimal: str | None) -> DataOptions:
    columns = {} if given.column is None else given.column
    if not isinstance(columns, Mapping) or not all(isinstance(text, str) for pair in columns.items() for text in pair):
        raise option_error(f'`column` must map observations to headings, as in {{"cases": "total"}}, not {columns!r}')
    if not isinstance(given.time, str | None):
        raise option_error(f"`time` must be the heading of a column, not {given.time!r}")
    periods = given.period if isinstance(given.period, Mapping) else {None: given.period}
    observed = [observation.name for observation in model.observations]
    for name in (name for name in periods if name is not None and name not in observed):
        raise UsageError._of("E804", f"there is no observation `{name}`", hint=suggestion(str(name), observed))
    return DataOptions(
        start,
        given.time,
        columns,
        {name: read_duration(model, period, "period") for name, period in periods.items() if period is not None},
        choice("dated_at", given.dated_at, ("start", "end")),
        -math.inf if given.since is None else read_time(model, given.since, "since"),
        math.inf if given.until is None else read_time(model, given.until, "until"),
        conventions_of_flags(decimal, given.date_format and choice("date_format", given.date_format, DATE_FORMATS)),
    )

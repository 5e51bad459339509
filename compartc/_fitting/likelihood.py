"""The likelihood of a model at its own values, and its log density for other people's samplers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from compartc._base.errors import issue_warning, warn
from compartc._document.blocks import Block, Note, Paragraph, Table, named
from compartc._document.result import Result
from compartc._fitting.accuracy import accuracy_warnings
from compartc._fitting.ode_likelihood import OdeLikelihood
from compartc._fitting.options import FitOptions, prepare
from compartc._fitting.priors import Priors
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._simulation.options import option_error

_UNDER = "under the model's values"
# The sd of one filter's estimate that the default number of particles aims at.
REPORTED_SD = 0.15


@dataclass(frozen=True)
class Likelihood(Result):
    """The log-likelihood of some data, with all its constants."""

    log_likelihood: float
    #: Its derivative by each estimated parameter. It is None for a stochastic method.
    gradient: dict[str, float] | None
    #: The Monte Carlo error of a particle filter's estimate. It is None for ODEs.
    standard_error: float | None
    method: str
    #: The number of values in the data.
    observations: int
    #: The number of particles in each filter, their step and their seed, for a stochastic method.
    particles: int | None
    dt: float | None
    seed: int | None
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"notes": list(self.notes)}

    def _blocks(self) -> list[Block]:
        text = f"The log-likelihood is {self.log_likelihood:.{6 if self.standard_error is None else 3}f}"
        if self.standard_error is not None:
            text += f", with a standard error of {self.standard_error:.2g}"
        rows = [(named(name), value) for name, value in (self.gradient or {}).items()]
        tables = [Table(("parameter", "gradient"), rows)] if rows else []
        return [Paragraph(f"{text}."), *tables, *map(Note, self.notes)]


def filter_note(method: str, particles: int, dt: float | None, seed: int) -> str:
    step = f" with a step of {dt:.6g}" if dt else ""
    return f"Each particle filter has {particles:,} particles, which follow `{method}`{step}. The seed is {seed}."


def likelihood(model: System, data: Any, options: FitOptions) -> Likelihood:
    """Do what `Model.likelihood` describes."""
    setup = prepare(model, data, options)
    problem, method = setup.problem, setup.run.method or "ode"
    problem.estimated.require_start(problem.estimated.start)
    values, notes = problem.estimated.start, tuple(problem.data.notes)
    if method != "ode":
        filters = setup.filters(values)
        particles = filters.tuned(values, REPORTED_SD, 0)
        found, warnings = filters.checked(values, particles, 1, _UNDER)
        for warning in warnings:
            issue_warning(warning)
        dt = filters.filter.dt
        notes += (filter_note(method, particles, dt, setup.seed),)
        error = found.standard_error
        return Likelihood(found.value, None, error, method, problem.observations, particles, dt, setup.seed, notes)
    ode = OdeLikelihood(problem, setup.run.rtol, setup.run.atol)
    ode.require_possible(values, _UNDER, with_gradient=len(values) > 0)
    value, gradient = ode.terms(values[None]).values.sum(), ode.value_and_gradient(values)[1]
    for warning in accuracy_warnings(ode, values):
        issue_warning(warning)
    by_name = dict(zip(problem.estimated.names, gradient.tolist(), strict=True))
    return Likelihood(float(value), by_name, None, method, problem.observations, None, None, None, notes)


class LogDensity:
    """The log-likelihood plus the log density of those priors that there are, as a function of a vector.

    Attributes:
        names: The estimated parameters, in the order of the vector.
        bounds: The lowest and the highest value of each.
    """

    def __init__(self, model: System, data: Any, options: FitOptions) -> None:
        setup = prepare(model, data, options)
        estimated = setup.problem.estimated
        estimated.require_some()
        self._likelihood = OdeLikelihood(setup.problem, setup.run.rtol, setup.run.atol)
        self._priors = Priors(model, estimated)
        self.names = tuple(estimated.names)
        self.bounds = tuple(zip(self._priors.lower.tolist(), self._priors.upper.tolist(), strict=True))
        if np.isfinite(estimated.start).all():
            self._likelihood.start_at(estimated.start)

    def __call__(self, values: ArrayLike) -> tuple[float, Floats]:
        """Return the log density and its gradient. Where the density is 0 they are minus infinity and zeros."""
        try:
            vector = np.array(values, dtype=np.float64).reshape(len(self.names))
        except (TypeError, ValueError):
            raise option_error(f"the density takes a vector of {len(self.names)} numbers, not {values!r}") from None
        value, gradient = self._likelihood.value_and_gradient(vector)
        if math.isnan(value) and np.isfinite(self._likelihood.terms(vector[None]).values).all():
            warn("W908", "the gradient cannot be computed at some values, so the density is given as 0 there")
        priors, slopes = self._priors.log_density(vector[None])
        value += float(priors[0])
        return (value, gradient + slopes[0]) if math.isfinite(value) else (-math.inf, np.zeros(len(vector)))

    def __repr__(self) -> str:
        return f"<LogDensity of {', '.join(self.names)}>"

"""Defines what every method of estimation is given, and what it returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from compartc._base.errors import Diagnostic
from compartc._fitting.dataset import Dataset
from compartc._fitting.space import Space
from compartc._model import settings
from compartc._model.expression import Floats
from compartc._model.system import Parameter, System
from compartc._native.runtime.request import Method
from compartc._native.runtime.state import RunStates

LEVEL = 0.95


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, its data and the parameters to estimate. It can be pickled, and so sent to a cluster.

    Attributes:
        system: The model. Each estimated parameter holds a number, so it follows no formula.
        data: The data points that the likelihood sums over.
        space: The estimated parameters. It may be empty when only a likelihood is wanted.
        method: The process: the ODE, the exact Markov chain or tau-leaping.
        dt: The step of tau-leaping, and otherwise None.
        particles: The number of particles that the user asked for, or None to have it tuned.
        seed: Fixes every random choice.
    """

    system: System
    data: Dataset
    space: Space
    method: Method = "ode"
    dt: float | None = None
    particles: int | None = None
    seed: int = 0

    def generator(self, *keys: int) -> np.random.Generator:
        """Return a generator that depends only on the seed and on `keys`, such as a purpose and a chain's number."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=keys))

    def system_at(self, x: Floats) -> System:
        """Return the model with the estimated parameters set to `x`. It shares the compiled code."""
        return with_estimates(self.system, self.space.names, x)

    def fixing(self, position: int, x: Floats) -> Problem:
        """Return the problem with one entry held at its value in `x`, and the others starting from theirs."""
        rest = [other for other in range(len(self.space)) if other != position]
        return replace(self, system=self.system_at(x), space=replace(self.space, start=x).take(rest))


def with_estimates(system: System, names: tuple[str, ...], x: Floats) -> System:
    """Return `system` with these values of parameters, as though its spec had declared them."""
    pairs = zip(names, x.tolist(), strict=True)
    given = [settings.make_assignment(system, name, value, Parameter) for name, value in pairs]
    return settings.with_assignments(system, given)


class Points(NamedTuple):
    """How the model meets each data point, with the points of each stream of the `Dataset` in turn.

    Attributes:
        log_density: Each point's term of the log-likelihood. It is minus infinity for an impossible observation.
        mean: The mean of the point's distribution. For a particle filter, it is predicted from the earlier data.
        sd: The standard deviation of that distribution.
        scores: The gradient of each term on the natural scale, as (points, parameters), or None for a filter.
    """

    log_density: Floats
    mean: Floats
    sd: Floats
    scores: Floats | None = None


class Evaluation(NamedTuple):
    """The log-likelihood at one set of values, with its gradient for an ODE, or else its Monte Carlo error."""

    log_likelihood: float
    points: Points
    gradient: Floats | None = None
    standard_error: float | None = None
    particles: int | None = None


class Profile(NamedTuple):
    """The log-likelihood, maximised over the other parameters, at increasing `values` of one quantity.

    An end of the 95% `interval` is a bound of the range if the profile does not fall far enough on that side.
    """

    values: Floats
    log_likelihoods: Floats
    interval: tuple[float, float]


class Filtered(NamedTuple):
    """Draws of a stochastic model's state at the last time of its data, with a row of `parameters` for each run."""

    parameters: Floats
    states: RunStates


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation:
    """What a method of estimation found. All values of parameters are on the natural scale.

    Attributes:
        values: The maximum-likelihood estimate, or the posterior mean.
        evaluation: The likelihood at `values`.
        converged: Whether the method passed its own tests. If it did not, one of `warnings` says why.
        draws: An array (chains, draws, parameters). It holds draws from the posterior, or for maximum likelihood
            one chain of draws that represent the estimate's uncertainty.
        covariance: The inverse of the observed information, for maximum likelihood. It is NaN in the rows and
            columns of parameters that have no standard error.
        profiles: The profile of each parameter or derived quantity that has one, by name.
        statistics: A sampler's arrays (chains, draws), under ArviZ's names, such as `diverging` and `lp`.
        details: Numbers about the work done, such as `starts` or `particles`, for the report and its JSON.
        filtered: The states from which a stochastic forecast starts.
        warnings: The reasons not to trust the result. They are saved with the fit, and the caller issues them.
    """

    values: Floats
    evaluation: Evaluation
    converged: bool
    draws: Floats
    covariance: Floats | None = None
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    statistics: Mapping[str, Floats] = field(default_factory=dict)
    details: Mapping[str, float] = field(default_factory=dict)
    filtered: Filtered | None = None
    warnings: tuple[Diagnostic, ...] = ()

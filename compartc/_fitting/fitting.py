"""Carries out a fit: it chooses the method, and turns what that finds into a `Fit`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from compartc._base.errors import UsageError, issue_warning, listing
from compartc._fitting import maximum_likelihood
from compartc._fitting.findings import Findings
from compartc._fitting.forecast import forecast_basis
from compartc._fitting.objective import Objective
from compartc._fitting.ode_likelihood import OdeLikelihood
from compartc._fitting.options import FitOptions, Setup, prepare
from compartc._fitting.priors import Priors
from compartc._fitting.result import Fit
from compartc._fitting.scale import Scale
from compartc._model.expression import Floats
from compartc._model.system import System
from compartc._simulation.options import option_error, whole

_ODE_STARTS, _STOCHASTIC_STARTS, _CHAINS = 8, 4, 4


class Inference(NamedTuple):
    """The options that only `Model.fit` has."""

    bayes: bool
    profile: bool
    starts: int | None
    chains: int | None
    draws: int | None


def fit(model: System, data: Any, options: FitOptions, inference: Inference) -> Fit:
    """Do what `Model.fit` describes."""
    bayes, profile, starts, chains, draws = _checked(inference)
    setup = prepare(model, data, options, is_random=bayes)
    estimated, is_ode = setup.problem.estimated, setup.run.method == "ode"
    estimated.require_some()
    priors = Priors(model, estimated)
    scale, first = _scale_and_start(setup, priors, bayes)
    starts = starts or (_ODE_STARTS if is_ode else _STOCHASTIC_STARTS)
    if is_ode:
        likelihood = OdeLikelihood(setup.problem, setup.run.rtol, setup.run.atol)
        likelihood.start_at(scale.natural(first))
        objective = Objective(likelihood, scale, priors if bayes else None)
        setup = setup._replace(workers=setup.workers.suited_to(lambda: objective.at(first)))
    if not bayes:
        if is_ode:
            found = maximum_likelihood.fit_ode(setup, objective, first, starts, profile)
        else:
            found = maximum_likelihood.fit_stochastic(setup, scale, first, starts, profile)
    else:
        from compartc._fitting import posterior

        if is_ode:
            found = posterior.fit_ode(setup, objective, first, starts, chains or _CHAINS, draws)
        else:
            found = posterior.fit_stochastic(setup, scale, priors, first, starts, chains or _CHAINS, draws)
        if priors.unused:
            found.notes.append(f"The priors of {listing(priors.unused)} are not used, as those are not estimated.")
    for warning in found.warnings:
        issue_warning(warning)
    return _result(found, "posterior" if bayes else "profile" if profile else "wald")


def _checked(given: Inference) -> Inference:
    if given.bayes and given.profile:
        raise option_error("`profile` gives intervals for maximum likelihood, so it does not go with `bayes`")
    if not given.bayes and (given.chains, given.draws) != (None, None):
        raise option_error("`chains` and `draws` belong to a Bayesian fit", "add --bayes")
    return given._replace(
        starts=None if given.starts is None else whole("starts", given.starts, 1, 10_000),
        chains=None if given.chains is None else whole("chains", given.chains, 1, 1_000),
        draws=None if given.draws is None else whole("draws", given.draws, 10, 1_000_000),
    )


def _scale_and_start(setup: Setup, priors: Priors, bayes: bool) -> tuple[Scale, Floats]:
    """Return the unconstrained scale, and the first start on it.

    A parameter without a value starts at the median of its prior, or else in the middle of its range.
    """
    estimated = setup.problem.estimated
    lower, upper = (priors.lower, priors.upper) if bayes else (estimated.lower, estimated.upper)
    if empty := np.array(estimated.names)[lower >= upper].tolist():
        raise UsageError._of("E903", f"the range or the prior of {listing(empty)} leaves nothing to estimate")
    is_bounded = dict(zip(estimated.names, np.isfinite(upper - lower).tolist(), strict=True))
    if lacking := [name for name in priors.lacking if bayes and not is_bounded[name]]:
        hint = f"add a line such as `prior {lacking[0]} ~ lognormal(0, 1)`, or declare a range with two finite ends"
        raise UsageError._of("E903", f"a Bayesian fit needs a prior for {listing(lacking)}", hint=hint)
    start = np.where(np.isnan(estimated.start), priors.medians(), estimated.start)
    with np.errstate(invalid="ignore"):
        start = np.where(np.isnan(start) & np.isfinite(upper - lower), (lower + upper) / 2, start)
    estimated.require_start(start)
    scale = Scale(lower, upper, start)
    first = scale.unconstrained(start)
    if bayes:
        priors.require_valid(scale.natural(first))
    return scale, first


def _result(found: Findings, intervals: str) -> Fit:
    setup, problem = found.setup, found.setup.problem
    values = np.array([estimate.value for estimate in found.estimates.values()])
    is_posterior = intervals == "posterior"
    draws = found.draws or dict(zip(found.estimates, found.sets.T[:, None], strict=True))
    return Fit(
        name=problem.model.name,
        method=setup.run.method or "ode",
        intervals=intervals,
        converged=found.converged,
        log_likelihood=found.log_likelihood,
        standard_error=found.standard_error,
        aic=None if is_posterior else 2 * len(values) - 2 * found.log_likelihood,
        observations=problem.observations,
        estimates=found.estimates,
        derived=found.derived,
        chains=len(next(iter(draws.values()))) if is_posterior else None,
        divergences=None if found.diverging is None else int(found.diverging.sum()),
        particles=found.particles,
        dt=found.dt,
        seed=setup.seed,
        notes=(*problem.data.notes, *found.notes),
        warnings=tuple(f"{w.code}: {w.message}" for w in (*problem.data.warnings, *found.warnings)),
        profiles=found.profiles,
        predictions=found.predictions,
        draws={name: drawn.ravel() for name, drawn in draws.items()},
        _basis=forecast_basis(setup, values, found.sets, found.states, found.dt),
        _system=problem.model_at(values),
        _diverging=found.diverging,
    )

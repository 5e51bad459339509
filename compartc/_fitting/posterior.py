"""Bayesian fits: the chains of either sampler, their summaries, and the warnings of chains that have not mixed."""

from __future__ import annotations

import math

import numpy as np

from compartc._base.errors import Diagnostic, listing
from compartc._fitting import nuts, particle_mcmc
from compartc._fitting.chains import Chains, arviz, convergence
from compartc._fitting.derived import derived_numbers
from compartc._fitting.findings import Findings
from compartc._fitting.forecast import FORECAST_SETS, thinned
from compartc._fitting.maximum_likelihood import several_maxima
from compartc._fitting.objective import Objective, whitening
from compartc._fitting.options import Setup
from compartc._fitting.priors import Priors
from compartc._fitting.result import Estimate
from compartc._fitting.scale import Scale
from compartc._fitting.search import curvature, local_maxima
from compartc._fitting.stochastic_search import stochastic_maximum
from compartc._fitting.uncertainty import confounded, linked_groups, undetermined
from compartc._model.expression import Floats

_DRAWS = 1000
# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) give for R-hat and for the effective
# sample size of each chain. Short chains that have mixed pass 1.01 by chance, so the first is a little wider.
_HIGHEST_RHAT, _LEAST_ESS = 1.02, 100
# Any divergent transition gets a warning. With more than this share of them, a fit has not converged.
_MOST_DIVERGING = 0.005
# A reproduction number of a model with more compartments than this is computed for only some of the draws.
_LARGE_MODEL, _FEWER_DRAWS = 30, 250


def fit_ode(setup: Setup, objective: Objective, first: Floats, starts: int, chains: int, draws: int | None) -> Findings:
    """Sample the posterior of a model's ODEs by NUTS, from around its mode."""
    nuts.require_sampler()
    found, likelihood, scale, priors = Findings(setup), objective.likelihood, objective.scale, objective.priors
    assert priors is not None
    names = setup.problem.estimated.names
    # The joint density of a hierarchy is highest where its members coincide, which is far from a typical draw.
    held = priors.hyperparameters(scale.natural(first))
    modes = local_maxima(objective, first, starts, setup.seed, setup.workers, held)
    likelihood.require_possible(scale.natural(modes[0].x), "under the values that come nearest", with_gradient=True)
    shape = curvature(objective, modes[0], held)
    sampled = nuts.sample(
        objective, shape.x, whitening(shape.information), chains, draws or _DRAWS, setup.seed, setup.workers
    )
    values, sets = _summarise(found, sampled, scale)
    unseen = shape.redundant @ shape.redundant.T
    groups = [group for group in linked_groups(np.abs(unseen) > 0.02**2) if not set(group) & set(held)]
    found.warnings += [undetermined([names[k] for k in group], "only the priors do") for group in groups]
    found.warnings += [] if groups else _confounded(sampled, scale, names)
    found.warnings += several_maxima(objective, modes[0], modes, names)
    found.finish_ode(likelihood, values, sets)
    return found


def fit_stochastic(
    setup: Setup, scale: Scale, priors: Priors, first: Floats, starts: int, chains: int, draws: int | None
) -> Findings:
    """Sample the posterior of a stochastic model by particle MCMC, from around its mode."""
    arviz()
    found, mode = Findings(setup), stochastic_maximum(setup, scale, priors, first, starts)
    basis = whitening(mode.curvature.information)
    sampled, particles = particle_mcmc.sample(mode.filters, scale, priors, mode.curvature.x, basis, chains, draws)
    values, sets = _summarise(found, sampled, scale)
    found.notes.append(f"The chains used filters of {particles:,} particles.")
    found.warnings += _confounded(sampled, scale, setup.problem.estimated.names)
    found.finish_stochastic(mode.filters, values, sets)
    return found


def _summarise(found: Findings, chains: Chains, scale: Scale) -> tuple[Floats, Floats]:
    """Add the draws and their summaries. Return the posterior mean, and the parameter sets for forecasts."""
    problem, (count, length, size) = found.setup.problem, chains.xs.shape
    values = scale.natural(chains.xs)
    for column, name in enumerate(problem.estimated.names):
        found.draws[name], found.estimates[name] = values[..., column], _estimate(values[..., column])
    numbers, notes = derived_numbers(problem, scale, chains.xs[0, -1])
    some = chains.xs[:, thinned(length, _FEWER_DRAWS)] if problem.model.state_size > _LARGE_MODEL else chains.xs
    for number in numbers:
        drawn = number.values(some.reshape(-1, size)).reshape(count, -1)
        found.derived[number.name] = _estimate(drawn)
        notes += [f"`{number.name}` is undefined for some of the draws."] * bool(np.isnan(drawn).any())
        if some is chains.xs:
            found.draws.setdefault(number.name, drawn)
    found.notes += [*notes, f"There are {count} chains of {length:,} draws. The seed is {found.setup.seed}."]
    found.diverging = chains.diverging
    estimates = found.estimates.items()
    if unmixed := [name for name, estimate in estimates if not (estimate.rhat or math.nan) <= _HIGHEST_RHAT]:
        found.not_converged(
            f"R-hat is above {_HIGHEST_RHAT} for {listing(unmixed)}", "use more --draws, or firmer priors"
        )
    elif scarce := [name for name, estimate in estimates if (estimate.ess or 0) < _LEAST_ESS * min(count, 2)]:
        found.not_converged(f"the chains hold few effective draws of {listing(scarce)}", "use more --draws")
    if chains.diverging is not None and (share := float(chains.diverging.mean())):
        message = f"{share:.2%} of the transitions diverged, so a part of the posterior may be missing"
        hint = "use firmer priors, or write a hierarchy through standard normal parameters"
        found.warnings.append(Diagnostic("W903", message, hint=hint))
        found.converged &= share <= _MOST_DIVERGING
    flat = values.reshape(-1, size)
    return flat.mean(axis=0), flat[thinned(len(flat), FORECAST_SETS)]


def _estimate(draws: Floats) -> Estimate:
    low, high = np.quantile(draws, [0.025, 0.975]).tolist()
    return Estimate(float(draws.mean()), float(draws.std(ddof=1)), (low, high), *convergence(draws))


def _confounded(chains: Chains, scale: Scale, names: list[str]) -> list[Diagnostic]:
    xs = chains.xs.reshape(-1, len(names))
    return confounded(np.atleast_2d(np.cov(xs.T)), scale.relative_units(xs.mean(axis=0)), names)

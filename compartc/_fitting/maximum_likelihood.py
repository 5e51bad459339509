"""Maximum-likelihood fits: the search, the intervals, and the warnings of a maximum that is not to be trusted."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import chdtri

from compartc._base.errors import Diagnostic
from compartc._fitting.derived import Derived, derived_numbers
from compartc._fitting.findings import UNDER, Findings
from compartc._fitting.forecast import FORECAST_SETS
from compartc._fitting.objective import Objective, Point
from compartc._fitting.options import Setup
from compartc._fitting.profiles import Coordinate, Profile, Quantity, noisy_profiles, profiles
from compartc._fitting.response_surface import CLOSE_ENOUGH
from compartc._fitting.result import Estimate
from compartc._fitting.scale import Scale
from compartc._fitting.search import curvature, local_maxima, local_maximum
from compartc._fitting.stochastic_search import stochastic_maximum
from compartc._fitting.uncertainty import NormalApproximation, Z
from compartc._model.expression import Floats

# Log-likelihoods that differ by less than this are the same maximum.
_SAME = 0.01
# The widest sd, on the unconstrained scale, that a Hessian and that a noisy surface can measure.
_WIDEST_EXACT, _WIDEST_NOISY = 3.0, 1.2
_TRY_AGAIN = "start from these estimates or from better values, use more --starts, or estimate fewer parameters"


def fit_ode(setup: Setup, objective: Objective, first: Floats, starts: int, profile: bool) -> Findings:
    """Maximise the likelihood of a model's ODEs, starting from `first` on the unconstrained scale."""
    found, likelihood, scale = Findings(setup), objective.likelihood, objective.scale
    maxima = local_maxima(objective, first, starts, setup.seed, setup.workers, [])
    likelihood.require_possible(scale.natural(maxima[0].x), f"{UNDER} that come nearest", with_gradient=True)
    best, traced = maxima[0], list[Profile]()
    # A profile may come upon a higher maximum, from which everything is done again.
    for _ in range(3):
        normal = NormalApproximation(curvature(objective, best), scale, _WIDEST_EXACT)
        best = objective.at(normal.curvature.x)
        numbers, notes = derived_numbers(setup.problem, scale, best.x)
        if not profile:
            break
        quantities: list[Quantity] = [Coordinate(column) for column in range(len(first))]
        quantities += [number.linearised for number in numbers]
        traced = profiles(objective, best, normal.root, first, quantities, setup.workers)
        highest = max((each.best or best for each in traced), key=lambda point: point.value)
        if highest.value < best.value + _SAME:
            break
        best = local_maximum(objective, highest.x, np.eye(len(first)), first)
    else:
        found.not_converged("the profiles keep finding higher values", _TRY_AGAIN)
    if normal.curvature.gain > _SAME or not normal.is_maximum:
        found.not_converged("the search stopped where the likelihood still rises", _TRY_AGAIN)
    reached = sum(point.value > best.value - _SAME for point in maxima)
    found.notes += [*notes, f"Of {starts} start{'s' * (starts > 1)}, {reached} reached this maximum."]
    _add_estimates(found, normal, scale, numbers, traced)
    found.warnings += [] if normal.is_flat else several_maxima(objective, best, maxima, setup.problem.estimated.names)
    drawn = _normal_draws(normal, setup.seed, 2 * FORECAST_SETS)
    is_kept = objective.values(drawn) > best.value - _plausible_drop(len(first))
    kept = drawn[is_kept][:FORECAST_SETS] if is_kept.any() else best.x[None]
    found.finish_ode(likelihood, scale.natural(best.x), scale.natural(np.resize(kept, (FORECAST_SETS, len(first)))))
    _check_approximation(found, normal, float(is_kept.mean()))
    return found


def fit_stochastic(setup: Setup, scale: Scale, first: Floats, starts: int, profile: bool) -> Findings:
    """Maximise the likelihood of a stochastic model by iterated filtering."""
    found = Findings(setup)
    maximum = stochastic_maximum(setup, scale, None, first, starts)
    x, normal = maximum.curvature.x, NormalApproximation(maximum.curvature, scale, _WIDEST_NOISY)
    if not maximum.curvature.gain < 2 * CLOSE_ENOUGH:
        found.not_converged("the likelihood still rises around the estimates", _TRY_AGAIN)
    numbers, found.notes = derived_numbers(setup.problem, scale, x)
    ends = maximum.heights
    reached = ", ".join(f"{end:.1f}" for end in sorted(ends, reverse=True)[:8])
    found.notes.append(f"From each start, iterated filtering reached a log-likelihood of {reached}.")
    if starts > 1 and np.sort(ends)[-2] < maximum.curvature.value - len(x) - 5:
        message = "the starts ended at different maxima, so a higher one may remain"
        found.warnings.append(Diagnostic("W905", message, hint="use more --starts"))
    traced: list[Profile] = []
    if profile:
        traced = noisy_profiles(maximum.search, maximum.filters, maximum.particles, x, normal.root, normal.sds())
        found.notes += [f"The interval of `{number.name}` is Wald's, and not a profile's." for number in numbers]
    _add_estimates(found, normal, scale, numbers, traced)
    drawn = scale.natural(_normal_draws(normal, setup.seed, FORECAST_SETS))
    share = found.finish_stochastic(maximum.filters, scale.natural(x), drawn, _plausible_drop(len(x)))
    _check_approximation(found, normal, share)
    return found


def _add_estimates(
    found: Findings, normal: NormalApproximation, scale: Scale, numbers: list[Derived], traced: list[Profile]
) -> None:
    """Add the estimates with their intervals, which are those of `traced` as far as that goes."""
    x, names, sds = normal.curvature.x, found.setup.problem.estimated.names, normal.sds()

    def estimate(name: str, number: int, centre: float, sd: float, slope: float, natural: _Transform) -> Estimate:
        ends = traced[number].ends if number < len(traced) else (centre - Z * sd, centre + Z * sd)
        if number < len(traced):
            values, heights = natural(traced[number].values), traced[number].log_likelihoods
            found.profiles[name] = {"values": values.tolist(), "log_likelihood": heights.tolist()}
            if np.isnan(ends).any():
                message = f"the profile of `{name}` did not find both ends of its interval"
                found.warnings.append(Diagnostic("W906", message, hint="look at the plot of the profiles"))
        low, high = natural(np.array(ends)).tolist()[:: 1 if slope > 0 else -1]
        return Estimate(float(natural(np.array([centre]))[0]), float(abs(slope) * sd), (low, high))

    for column, name in enumerate(names):
        own = scale.of(column)
        found.estimates[name] = estimate(name, column, x[column], sds[column], scale.slopes(x)[column], own.with_ends)
        if end := normal.curvature.ends[column]:
            bound = float(own.with_ends(np.array([end * math.inf]))[0])
            message = f"the estimate of `{name}` " + (
                f"is on the bound {bound:.6g} of its range" if math.isfinite(bound) else "grows without limit"
            )
            hint = "it has no standard error, and forecasts hold it fixed; --profile gives its interval"
            found.warnings.append(Diagnostic("W904", message, hint=hint))
    for position, number in enumerate(numbers, len(names)):
        centre, gradient = number.linearised(x)
        sd = normal.sd(gradient)
        found.derived[number.name] = estimate(number.name, position, centre, sd, math.exp(centre), np.exp)
    found.warnings += normal.warnings(names)


_Transform = Callable[[Floats], Floats]


def several_maxima(objective: Objective, best: Point, maxima: list[Point], names: list[str]) -> list[Diagnostic]:
    """Warn of another maximum that the data allow too, or of a best one that only one start found."""
    others = [point for point in maxima if point.value > best.value - _plausible_drop(len(names), 0.05)]
    # Two points are on different peaks if the straight path between them dips below both.
    shares = np.linspace(0.1, 0.9, 5)[:, None]
    rivals = [p for p in others if objective.values(best.x + shares * (p.x - best.x)).min() < p.value - 0.1]
    if rivals:
        values = objective.scale.natural(rivals[0].x)
        differing = np.argsort(-np.abs(rivals[0].x - best.x))[:3]
        where = ", ".join(f"`{names[column]}` = {values[column]:.4g}" for column in differing)
        message = (
            f"there are several maxima: one at {where} is lower by only {max(best.value - rivals[0].value, 0):.2g}"
        )
        hint = "the intervals describe one maximum alone; narrow the ranges to choose between them"
        return [Diagnostic("W905", message, hint=hint)]
    if len(maxima) > 1 and maxima[1].value < best.value - 10 * _SAME:
        message = f"there are several maxima, and only one of {len(maxima)} starts found the highest"
        return [Diagnostic("W905", message, hint="a higher one may remain, so use more --starts")]
    return []


def _plausible_drop(size: int, probability: float = 1e-3) -> float:
    """Return how far below the maximum the true parameters' log-likelihood lies with this probability."""
    return float(chdtri(size, probability)) / 2


def _normal_draws(normal: NormalApproximation, seed: int, count: int) -> Floats:
    deviates = np.random.default_rng([seed, 4]).standard_normal((count, normal.root.shape[1]))
    drawn: Floats = normal.curvature.x + deviates @ normal.root.T
    return drawn


def _check_approximation(found: Findings, normal: NormalApproximation, share: float) -> None:
    """Warn if the data rule out many of the draws from the normal approximation, of which `share` were kept."""
    if normal.is_flat:
        found.notes.append("Forecasts leave out the uncertainty along the directions in which the likelihood is flat.")
    if share < 0.8:
        message = f"the likelihood is far from normal: the data rule out {1 - share:.0%} of the normal approximation"
        hint = "standard errors and forecasts are rough; use --profile for intervals, and --bayes for forecasts"
        found.warnings.append(Diagnostic("W906", message, hint=hint))

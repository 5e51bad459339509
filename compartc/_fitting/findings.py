"""The record in which each method of fitting collects its results, and the steps that all of them end with."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from compartc._base.errors import AnalysisError, Diagnostic
from compartc._fitting.accuracy import accuracy_warnings
from compartc._fitting.filter_likelihood import Filters
from compartc._fitting.forecast import FORECAST_SETS, thinned
from compartc._fitting.likelihood import REPORTED_SD, filter_note
from compartc._fitting.ode_likelihood import OdeLikelihood
from compartc._fitting.options import Setup
from compartc._fitting.predictions import MOST_FILTERS, forecasters, ode_replicates, predictions
from compartc._fitting.result import Estimate
from compartc._model.expression import Floats
from compartc._native.runtime.state import RunStates

UNDER = "under the estimates"


@dataclass
class Findings:
    """The fields of a `Fit` that a method supplies. `sets` and `states` are what a forecast starts from."""

    setup: Setup
    converged: bool = True
    log_likelihood: float = math.nan
    standard_error: float | None = None
    estimates: dict[str, Estimate] = field(default_factory=dict)
    derived: dict[str, Estimate] = field(default_factory=dict)
    profiles: dict[str, Any] = field(default_factory=dict)
    predictions: dict[str, Any] = field(default_factory=dict)
    draws: dict[str, Floats] = field(default_factory=dict)
    diverging: np.ndarray | None = None
    particles: int | None = None
    dt: float | None = None
    sets: Floats = field(default_factory=lambda: np.empty((0, 0)))
    states: RunStates | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)

    def not_converged(self, message: str, hint: str) -> None:
        self.converged = False
        self.warnings.append(Diagnostic("W903", f"the fit has not converged: {message}", hint=hint))

    def finish_ode(self, likelihood: OdeLikelihood, values: Floats, sets: Floats) -> None:
        """Evaluate and check the likelihood at the estimates `values`, and predict the data from `sets`."""
        totals = likelihood.terms(np.concatenate([values[None], sets[thinned(len(sets), 100)]])).values.sum(axis=1)
        self.log_likelihood = -math.inf if math.isnan(totals[0]) else float(totals[0])
        if math.isfinite(self.log_likelihood):
            self.warnings += accuracy_warnings(likelihood, values)
        self._check_estimates(totals[1:])
        self.sets = sets
        self._predict(ode_replicates(likelihood, sets, self.setup.seed))

    def finish_stochastic(self, filters: Filters, values: Floats, sets: Floats, lowest: float | None = None) -> float:
        """Do as `finish_ode` does, and filter the states. Return the share of the sets that are kept.

        For maximum likelihood, a set is dropped if its log-likelihood is more than `lowest` below the maximum.
        """
        # A posterior mean may fit badly, so the filter is tuned and checked at one of the draws.
        typical = sets[-1] if lowest is None else values
        self.particles, self.dt = filters.tuned(typical, 2 * REPORTED_SD, 41), filters.filter.dt
        checked, warnings = filters.checked(typical, self.particles, 42, UNDER)
        found = checked if typical is values else filters.estimate(values, self.particles, (43,))
        self.log_likelihood, self.standard_error = found.value, found.standard_error
        self.warnings += warnings
        self.notes.append(filter_note(filters.filter.method, self.particles, self.dt, filters.seed))
        sets = sets[thinned(len(sets), int(np.clip(2e9 / (filters.work * self.particles), 20, MOST_FILTERS)))]
        sets = np.concatenate([sets[filters.filter.valid(sets)], typical[None]])
        filtered = forecasters(filters, sets, self.particles)
        is_kept = filtered.log_likelihoods > (-math.inf if lowest is None else found.value - lowest - 3 * found.sd)
        if not is_kept.any():
            raise AnalysisError._of("E905", "no filter could follow the data to their end", hint="use more --particles")
        self._check_estimates(filtered.log_likelihoods[is_kept])
        each = len(filtered.states.status) // len(sets)
        draws = np.flatnonzero(np.repeat(is_kept, each))
        draws = draws[thinned(len(draws), FORECAST_SETS)]
        self.sets, self.states = sets[draws // each], filtered.states.take(draws)
        self._predict([replicates[draws] for replicates in filtered.replicates])
        return float(is_kept.mean())

    def _check_estimates(self, of_draws: Floats) -> None:
        """Warn if the estimates together fit worse than the draws do, as the mean of a curved posterior can."""
        if self.draws and (loss := float(np.median(of_draws)) - self.log_likelihood) > 2:
            message = f"the posterior means do not fit together: their log-likelihood is {loss:.3g} below a draw's"
            hint = "pass the fit to `simulate` and `compare`, which use the draws, and do not copy the means"
            self.warnings.append(Diagnostic("W906", message, hint=hint))

    def _predict(self, replicates: list[Floats]) -> None:
        self.predictions, warnings = predictions(self.setup.problem, replicates, self.setup.seed)
        self.warnings += warnings

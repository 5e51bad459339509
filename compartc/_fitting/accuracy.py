"""Checks that a log-likelihood of ODEs and its gradient can be trusted at the point that is reported."""

from __future__ import annotations

import numpy as np

from compartc._base.errors import Diagnostic, listing
from compartc._fitting.ode_likelihood import OdeLikelihood, magnitudes
from compartc._model.expression import Floats
from compartc._simulation.options import LEAST_RTOL

_MOST_ERROR = 0.01
# The relative steps of the differences, and the relative disagreement beyond which a gradient is in doubt.
_STEPS, _DISAGREEMENT = (1e-4, 1e-6, 1e-8), 2e-3


def accuracy_warnings(likelihood: OdeLikelihood, values: Floats) -> list[Diagnostic]:
    """Solve again with tighter tolerances, and compare the gradient with central differences."""
    problem = likelihood.problem
    # The new one also searches afresh for any starting equilibrium.
    precise = OdeLikelihood(problem, max(likelihood.rtol / 1e3, LEAST_RTOL), likelihood.atol / 1e6)
    value, better = (each.terms(values[None]).values.sum() for each in (likelihood, precise))
    if not abs(value - better) <= _MOST_ERROR:
        message = f"the log-likelihood is {value:.6g}, but {better:.6g} when the model is solved more accurately"
        hint = "a count may rest on a model value near 0; add a background rate, or lower --atol and --rtol"
        return [Diagnostic("W908", message, problem.model.span, hint)]
    if not len(values):
        return []
    if precise.equilibrium:
        precise.equilibrium.anchor_at(values)
    estimated, sizes = problem.estimated, magnitudes(values)
    scores = precise.terms(values[None], sizes[None]).scores[0]
    gradient, doubtful = scores.sum(axis=1), np.ones(len(values), bool)
    for step in _STEPS:
        shifts = step * np.diag(sizes)[doubtful]
        ends = np.clip(values + np.stack([shifts, -shifts]), estimated.lower, estimated.upper)
        above, below = (precise.terms(sets).values.sum(axis=1) for sets in ends)
        differences = (above - below) / ((ends[0] - ends[1]).sum(axis=1) / sizes[doubtful])
        allowed = _DISAGREEMENT * np.linalg.norm(scores, axis=1)[doubtful] + 1e-4
        # A neighbour that is not valid says nothing about the gradient.
        is_wrong = np.isfinite(differences) & (np.abs(differences - gradient[doubtful]) > allowed)
        doubtful[doubtful] = is_wrong | ~np.isfinite(gradient[doubtful])
        if not doubtful.any():
            return []
    message = f"the likelihood is not smooth in {listing(np.array(estimated.names)[doubtful].tolist())} here, "
    message += "so its gradient, and any standard error, holds on one side at most"
    hint = "an event or a switch may fall exactly on an observation's time; --profile and --bayes allow for that"
    return [Diagnostic("W908", message, problem.model.span, hint)]

"""The draws of Markov chains, with the diagnostics of their convergence."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from compartc._base.extras import require
from compartc._model.expression import Floats


class Chains(NamedTuple):
    """`xs` is an array (chains, draws, parameters) on the unconstrained scale. Only NUTS has `diverging`."""

    xs: Floats
    diverging: np.ndarray | None = None


def arviz() -> Any:
    return require("arviz", "bayes", "A Bayesian fit")


def convergence(draws: Floats) -> tuple[float, float]:
    """Return the rank-normalised R-hat and the bulk effective sample size of an array (chains, draws)."""
    library = arviz()
    # ArviZ needs two chains, and splits each again itself.
    halves = draws if len(draws) > 1 else draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with np.errstate(all="ignore"):
        return float(library.rhat(halves)), float(library.ess(halves))

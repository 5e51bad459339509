"""Defines a finished fit as plain data, which is what forecasts and plots read and what a saved file holds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartc._fitting.dataset import Dataset
from compartc._fitting.problem import Estimation, Problem
from compartc._model.expression import Floats
from compartc._model.system import System


@dataclass(frozen=True, eq=False)
class FitRecord:
    """A finished fit.

    Attributes:
        problem: What was fitted, with the data, the method and its `dt`. In a record that was read from a file,
            `problem.system` is the model that it was opened with.
        estimation: What the method found, with the draws, the profiles and the filtered states.
        bayes: Whether the draws come from a posterior.
        held_out: The rows after `--until`, if there are any. Its `times` also begin with the start of the run.
    """

    problem: Problem
    estimation: Estimation
    bayes: bool
    held_out: Dataset | None = None

    @property
    def system(self) -> System:
        """The model with the estimates as its values."""
        return self.problem.system_at(self.estimation.values)

    def samples(self, count: int | None = None) -> dict[str, Floats]:
        """Return `count` draws of the parameters, or all of them, in the form that `simulate` takes as `samples`.

        They are spread evenly over the chains, and repeat if more are asked for than there are.
        """
        draws = self.estimation.draws.reshape(-1, len(self.problem.space))
        if count is not None:
            draws = draws[np.arange(count) * len(draws) // count]
        return dict(zip(self.problem.space.names, draws.T, strict=True))

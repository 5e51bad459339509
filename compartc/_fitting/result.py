"""The public `Fit` and `Estimate`."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from compartc._base.errors import UsageError
from compartc._base.files import StrPath
from compartc._document.blocks import Block, Cell, Note, Paragraph, Table, named
from compartc._document.result import Result
from compartc._fitting.chains import arviz
from compartc._fitting.storage import FORMAT, VERSION, with_checksum
from compartc._model.expression import Floats
from compartc._model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVALS = {
    "wald": "Wald's, on the scale that respects each range",
    "profile": "from the profile likelihood",
    "posterior": "the middle 95% of the posterior",
}


@dataclass(frozen=True)
class Estimate:
    """A maximum-likelihood estimate with its standard error, or a posterior mean with its sd, and a 95% interval.

    What cannot be determined is NaN, and a warning has said why. Only a posterior has `rhat` and `ess`.
    """

    value: float
    sd: float
    interval: tuple[float, float]
    rhat: float | None = None
    ess: float | None = None

    def to_dict(self) -> dict[str, Any]:
        known = {key: value for key, value in vars(self).items() if value is not None}
        return known | {"interval": list(self.interval)}


@dataclass(frozen=True, eq=False)
class Fit(Result):
    """A model fitted to data. Pass it, or the .json file that it saves, to the methods that take `fit`."""

    #: The model's name.
    name: str
    method: str
    #: "wald" or "profile" for maximum likelihood, and "posterior" for a Bayesian fit.
    intervals: str
    converged: bool
    #: The log-likelihood at the estimates, and its Monte Carlo error for a stochastic method.
    log_likelihood: float
    standard_error: float | None
    aic: float | None
    #: The number of values in the data.
    observations: int
    estimates: dict[str, Estimate]
    #: R0 and the model's other reproduction numbers.
    derived: dict[str, Estimate]
    chains: int | None
    divergences: int | None
    particles: int | None
    dt: float | None
    seed: int
    notes: tuple[str, ...]
    #: The code and the message of each warning that the fit gave.
    warnings: tuple[str, ...]
    #: For each profiled quantity, its `values` and the `log_likelihood` at each.
    profiles: dict[str, Any]
    #: For each observed element, the `time` and `data` of its rows, predictive `quantiles`, and `residuals`.
    predictions: dict[str, Any]
    #: The posterior draws, chain after chain, or else draws from the normal approximation.
    draws: dict[str, Floats]
    _basis: dict[str, Any]
    _system: System
    _diverging: np.ndarray | None = None
    #: The `Model` with the estimates as its values.
    model: Any = None

    @property
    def format(self) -> str:
        return FORMAT

    @property
    def version(self) -> int:
        return VERSION

    def to_dict(self) -> dict[str, Any]:
        document = {"format": FORMAT, "version": VERSION} | {key: getattr(self, key) for key in _keys()}
        for key in "estimates", "derived":
            document[key] = {name: estimate.to_dict() for name, estimate in getattr(self, key).items()}
        document |= {"notes": list(self.notes), "warnings": list(self.warnings)}
        document["draws"] = {name: drawn.tolist() for name, drawn in self.draws.items()}
        return with_checksum(document | {"forecast": self._basis})

    @classmethod
    def _from_document(cls, document: dict[str, Any], system: System) -> Fit:
        """Rebuild a fit from the result of `to_dict`, in which what is not finite has become null."""

        def estimate(saved: dict[str, Any]) -> Estimate:
            value, sd, low, high = np.array([saved["value"], saved["sd"], *saved["interval"]], float).tolist()
            return Estimate(value, sd, (low, high), saved.get("rhat"), saved.get("ess"))

        given = {key: document[key] for key in _keys()}
        given |= {key: {n: estimate(saved) for n, saved in given[key].items()} for key in ("estimates", "derived")}
        given |= {key: tuple(given[key]) for key in ("notes", "warnings")}
        given["draws"] = {name: np.array(drawn, float) for name, drawn in given["draws"].items()}
        given["log_likelihood"] = -math.inf if given["log_likelihood"] is None else given["log_likelihood"]
        return cls(**given, _basis=document["forecast"], _system=system)

    def plot(self, path: StrPath | None = None, *, kind: str = "data", log: bool = False) -> Figure:
        """Draw the "data" against the predictive bands, the "residuals", the "profiles" or the "pairs" of draws."""
        from compartc._fitting.plotting import plot

        return plot(self, path, kind, log)

    def to_arviz(self) -> Any:
        """Return the posterior as an ArviZ `InferenceData`, which is a `DataTree` from ArviZ 1.0 on."""
        if self.chains is None:
            raise UsageError._of("E805", "only a Bayesian fit has a posterior to export", hint="fit with `bayes=True`")
        groups: dict[str, Any] = {"posterior": {n: drawn.reshape(self.chains, -1) for n, drawn in self.draws.items()}}
        groups["observed_data"] = {name: np.array(rows["data"]) for name, rows in self.predictions.items()}
        if self._diverging is not None:
            groups["sample_stats"] = {"diverging": self._diverging}
        library = arviz()
        return library.from_dict(**groups) if library.__version__.startswith("0.") else library.from_dict(groups)

    def _csv_blocks(self) -> list[Block]:
        keys = ("value", "sd", "lower", "upper", "rhat", "ess")[: 6 if self.chains else 4]
        rows = [(name, *_cells(estimate)) for name, estimate in (*self.estimates.items(), *self.derived.items())]
        return [Table(("name", *keys), rows)]

    def _blocks(self) -> list[Block]:
        header = ["", "mean", "sd"] if self.chains else ["", "estimate", "standard error"]
        header += ["2.5%", "97.5%", "R-hat", "ESS"][: 4 if self.chains else 2]
        shown = (*self.estimates.items(), *self.derived.items())
        rows = [(named(name), *_cells(estimate, rounded=True)) for name, estimate in shown]
        summary = f"The log-likelihood of the {self.observations:,} values is {self.log_likelihood:.3f}"
        summary += " at the posterior mean" * bool(self.chains)
        summary += "" if self.standard_error is None else f", with a standard error of {self.standard_error:.2g}"
        summary += "." if self.aic is None else f", and AIC is {self.aic:.2f}."
        summary += f" The intervals are {_INTERVALS[self.intervals]}."
        summary += " No transition diverged." * (self.divergences == 0)
        doubts = [Note("The fit has not converged, so these numbers are not to be trusted.")] * (not self.converged)
        return [Table(header, rows), Paragraph(summary), *doubts, *map(Note, self.notes)]


def _keys() -> list[str]:
    return [field.name for field in fields(Fit) if not field.name.startswith("_") and field.name != "model"]


def _cells(estimate: Estimate, rounded: bool = False) -> list[Cell]:
    numbers = [estimate.value, estimate.sd, *estimate.interval]
    if estimate.rhat is not None and estimate.ess is not None:
        numbers += [round(estimate.rhat, 3), round(estimate.ess, 0)] if rounded else [estimate.rhat, estimate.ess]
    return [None if math.isnan(number) else number for number in numbers]

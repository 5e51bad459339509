"""The `Model` methods that compare a model with data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from compartc._api.base import ModelBase

if TYPE_CHECKING:
    from compartc._fitting.likelihood import Likelihood, LogDensity
    from compartc._fitting.options import FitOptions
    from compartc._fitting.result import Fit
    from compartc._native.runtime.request import Method
    from compartc._simulation.times import Duration, Time


class _DataKeywords(TypedDict, total=False):
    """The keywords that say what to estimate, how to read the data, and how to solve the ODEs."""

    estimate: str | Iterable[str] | None
    time: str | None
    column: Mapping[str, str] | None
    period: Duration | Mapping[str, Duration] | None
    dated_at: Literal["start", "end"]
    start: Time | None
    since: Time | None
    until: Time | None
    decimal: Literal["point", "comma"] | None
    date_format: Literal["day first", "month first", "excel dates"] | None
    rtol: float | None
    atol: float | None


class _Keywords(_DataKeywords, total=False):
    method: Method | None
    dt: Duration | None
    particles: int | None
    seed: int | None
    threads: int | None
    client: Any


class FittingMethods(ModelBase):
    def likelihood(self, data: Any, **options: Unpack[_Keywords]) -> Likelihood:
        """The log-likelihood of `data`, which is a path, a data frame or a mapping of columns.

        For ODEs it has the gradient by the parameters in `estimate`, which are by default those with a prior.
        With the `method` "tau" or "ssa" it is estimated by filters of `particles` particles.

        `time` names the column of times, and `column` maps observations to headings. A count covers the time since
        the previous row, or else `period`. `dated_at="start"` says that a row is dated at its period's start.
        Rows before `since` and after `until` are left out. The other arguments are those of `simulate`.
        """
        from compartc._fitting.likelihood import likelihood

        return likelihood(self._system, data, _options("likelihood", options, _Keywords))

    def fit(
        self,
        data: Any,
        *,
        bayes: bool = False,
        profile: bool = False,
        starts: int | None = None,
        chains: int | None = None,
        draws: int | None = None,
        **options: Unpack[_Keywords],
    ) -> Fit:
        """Estimate parameters from `data` by maximum likelihood, or with `bayes` sample their posterior.

        The search has several `starts`, of which the first is the model's own values. `profile` gives
        profile-likelihood intervals in place of Wald's. A posterior has `chains` chains of `draws` draws.
        The other arguments are those of `likelihood`.
        """
        from compartc._fitting.fitting import Inference, fit

        inference = Inference(bayes, profile, starts, chains, draws)
        found = fit(self._system, data, _options("fit", options, _Keywords), inference)
        return replace(found, model=type(self)(found._system))

    def log_density(self, data: Any, **options: Unpack[_DataKeywords]) -> LogDensity:
        """A function from a vector of the estimated parameters to the log posterior density and its gradient.

        A parameter without a prior adds nothing to the log-likelihood. The arguments are those of `likelihood`.
        """
        from compartc._fitting.likelihood import LogDensity

        return LogDensity(self._system, data, _options("log_density", options, _DataKeywords))


def _options(method: str, given: Mapping[str, Any], allowed: Any) -> FitOptions:
    from compartc._fitting.options import FitOptions

    if unknown := given.keys() - allowed.__optional_keys__:
        raise TypeError(f"Model.{method}() got an unexpected keyword argument {min(unknown)!r}")
    return FitOptions(**given)

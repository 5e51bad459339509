"""The `Model` method that compares scenarios."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from compartc._api.base import ModelBase
from compartc._base.errors import UsageError
from compartc._front.dates import START

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from compartc._base.files import StrPath
    from compartc._comparison.result import Comparison
    from compartc._fitting.result import Fit
    from compartc._model.system import System
    from compartc._native.runtime.request import Method
    from compartc._simulation.state import State
    from compartc._simulation.times import Duration, Time, Times


class ComparisonMethods(ModelBase):
    def compare(
        self,
        *scenarios: str | Iterable[str] | Mapping[str, ModelBase],
        of: str | Iterable[str] | None = None,
        method: Method | None = None,
        until: Time | None = None,
        step: Duration | None = None,
        dt: Duration | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        runs: int = 1,
        seed: int | None = None,
        threads: int | None = None,
        columns: str | Sequence[str] | None = None,
        stop_when: str | None = None,
        samples: StrPath | Mapping[str, ArrayLike] | int | None = None,
        vary: Mapping[str, Any] | None = None,
        design: Literal["lhs", "sobol"] | None = None,
        client: Any = None,
        decimal: Literal["point", "comma"] | None = None,
        start: Time | None = None,
        times: ArrayLike | Times | None = None,
        state: State | StrPath | None = None,
        at: Time | None = START,
        fit: Fit | StrPath | None = None,
    ) -> Comparison:
        """Compare scenarios with this model, which is the scenario "baseline", run by run.

        `scenarios` are names from the spec, by default all of them, or a mapping from names to other models.
        "masks+vaccine" applies two together. `of` names quantities as for `sweep`, and by default counts all
        infections. `columns` adds to what the plot shows. The other arguments are those of `simulate` and `r0`.
        """
        from compartc._comparison.evaluation import evaluate
        from compartc._comparison.result import Comparison
        from compartc._comparison.scenarios import scenario_models
        from compartc._simulation.options import Options

        options = Options(
            method, until, step, dt, rtol, atol, runs, seed, threads, columns, stop_when, samples, vary, design,
            client=client, times=times, decimal=decimal, start=start, state=state,
        )  # fmt: skip
        models = scenario_models(self._system, _named(scenarios))
        if fit is not None:
            from compartc._fitting.forecast import AppliedFit

            applied = AppliedFit(self._system, fit)
            options = applied.options(self._system, options)
            models = {name: applied.with_settings_on_top(model) for name, model in models.items()}
        return Comparison._of(evaluate(models, of, at, options))


def _named(scenarios: Iterable[object]) -> Iterator[tuple[str, System | None]]:
    """Yield the name of each scenario, with its model if it is not one of the spec's."""
    for given in scenarios:
        if isinstance(given, str):
            yield given, None
        elif isinstance(given, Mapping) and all(isinstance(model, ModelBase) for model in given.values()):
            yield from ((str(name), model._system) for name, model in given.items())
        elif isinstance(given, Iterable) and not isinstance(given, Mapping):
            yield from _named(given)
        else:
            hint = 'name it, as in {"masks": model.with_values(beta=0.1)}'
            raise UsageError._of("E805", "a scenario is a name, or a mapping from names to models", hint=hint)

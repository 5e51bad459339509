"""R0 and what follows from it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, overload

from compartc._api.base import ModelBase
from compartc._base.errors import UsageError, listing
from compartc._front.dates import START

if TYPE_CHECKING:
    from compartc._analysis.sensitivity.result import Sensitivity
    from compartc._analysis.thresholds.effective import EffectiveReproduction
    from compartc._analysis.thresholds.ratio import Ratio
    from compartc._analysis.thresholds.reproduction_result import Reproduction
    from compartc._analysis.thresholds.threshold import Threshold
    from compartc._base.files import StrPath
    from compartc._fitting.result import Fit
    from compartc._simulation.times import Duration, Time
    from compartc._sweep.global_sensitivity import GlobalSensitivity


class ThresholdMethods(ModelBase):
    def r0(
        self,
        name: str | None = None,
        *,
        steps: bool = False,
        types: str | Iterable[str] = (),
        at: Time | None = START,
        fit: Fit | StrPath | None = None,
        period: Duration | None = None,
        invader: str | Iterable[str] = (),
    ) -> Reproduction:
        """R0, or the `reproduction` number `name`, as a formula and a value.

        `steps` adds F, V and F V^-1 to what is printed. `types` asks for the type reproduction number of
        those compartments instead. A model that depends on time is frozen at the time `at`. With a `fit`, the
        value is that at its estimates, and has an interval.

        With a `period`, the number is the threshold of the model in which the period from `at` repeats for ever.
        `invader` names the compartments of one strain, and asks for its number at the equilibrium of the others.
        """
        from compartc._analysis.freezing import freezing_time, period_and_start
        from compartc._analysis.thresholds.reproduction import reproduction
        from compartc._simulation.times import split_at_commas

        invaders = split_at_commas(invader) if isinstance(invader, str) else _listed(invader)
        if period is not None:
            from compartc._analysis.thresholds.periodic import periodic_reproduction

            _refuse_with("period", steps=steps, types=types, fit=fit, invader=invaders)
            return periodic_reproduction(self._system, name, *period_and_start(self._system, period, at))
        time = freezing_time(self._system, at)
        if invaders:
            from compartc._analysis.thresholds.invader import invasion_number

            _refuse_with("invader", name=name, types=types, fit=fit)
            return invasion_number(self._system, [each.strip() for each in invaders], time, steps)
        if fit is None:
            return reproduction(self._system, name, time, steps, _listed(types))
        from compartc._fitting.reproduction import fitted_reproduction

        return fitted_reproduction(self._system, fit, name, time, steps, _listed(types))

    @overload
    def sensitivity(self, of: str = ..., *, elements: bool = ..., at: Time | None = ...) -> Sensitivity: ...
    @overload
    def sensitivity(self, of: str = ..., *, global_: str, **options: Any) -> GlobalSensitivity: ...
    def sensitivity(  # type: ignore[misc]
        self,
        of: str = "R0",
        *,
        elements: bool = False,
        at: Time | None = START,
        global_: str | None = None,
        vary: Mapping[str, tuple[float, float] | str] | None = None,
        samples: int | None = None,
        seed: int | None = None,
        period: Duration | None = None,
        until: Time | None = None,
        step: Duration | None = None,
        threads: int | None = None,
        client: Any = None,
    ) -> Sensitivity | GlobalSensitivity:
        """Normalised sensitivity indices of a threshold number, "extinction" or an endemic value.

        The endemic value is that of a compartment, an output or a `let`. A parameter with indices is scaled as a
        whole, unless `elements` asks for each element.

        With `global_` set to "prcc" or "sobol", the parameters in `vary` go through their ranges together, in a
        design of `samples` points. `of` is then any quantity of `sweep`, and the later options are those of `sweep`.
        """
        from compartc._analysis.freezing import freezing_time

        system, runs = self._system, {"until": until, "step": step, "threads": threads, "client": client}
        if global_ is None:
            from compartc._analysis.sensitivity.indices import sensitivity

            given = {"vary": vary, "samples": samples, "seed": seed, "period": period, **runs}
            if extra := [name for name, value in given.items() if value is not None]:
                hint = "add --global prcc or --global sobol"
                raise UsageError._of("E805", f"only global sensitivity takes {listing(extra)}", hint=hint)
            return sensitivity(system, of, freezing_time(system, at), elements)
        from compartc._simulation.options import Options
        from compartc._sweep.evaluation import evaluate
        from compartc._sweep.global_sensitivity import global_sensitivity
        from compartc._sweep.request import quantities, ranges

        _refuse_with("global", elements=elements)
        if len(quantities(system, of)) > 1:
            raise UsageError._of("E805", "global sensitivity is of one quantity at a time")
        options = Options(until=until, step=step, threads=threads, client=client)
        measure = partial(evaluate, system, of=of, at=at, options=options, period=period, is_grid=False)
        return global_sensitivity(global_, ranges(system, vary or {}), samples, seed, measure)

    def threshold(
        self,
        parameter: str,
        *,
        of: str | None = None,
        hold: str | Iterable[str] = (),
        at: Time | None = START,
        period: Duration | None = None,
    ) -> Threshold:
        """The values of `parameter` at which R0, or the threshold number `of`, is 1.

        Parameters whose formulas read it follow them, except those in `hold`. With a `period`, the number is the
        periodic one of `r0`.
        """
        from compartc._analysis.freezing import freezing_time, period_and_start
        from compartc._analysis.thresholds.threshold import periodic_threshold, threshold

        if period is not None:
            return periodic_threshold(
                self._system, parameter, of, _listed(hold), *period_and_start(self._system, period, at)
            )
        return threshold(self._system, parameter, of, freezing_time(self._system, at), _listed(hold))

    def ratio(
        self, baseline: ModelBase, *, of: str | None = None, hold: str | Iterable[str] = (), at: Time | None = START
    ) -> Ratio:
        """This model's R0, or threshold number `of`, over that of the model `baseline`.

        The parameters in `hold` have this model's value in both, rather than following their formulas.
        """
        from compartc._analysis.freezing import freezing_time
        from compartc._analysis.thresholds.ratio import ratio

        if not isinstance(baseline, ModelBase):
            hint = "make it with `with_scenario` or `with_values`"
            raise UsageError._of("E805", f"the baseline must be a model, not a {type(baseline).__name__}", hint=hint)
        return ratio(self._system, baseline._system, of, freezing_time(self._system, at), _listed(hold))

    def effective(
        self, *, until: Time | None = None, step: Duration | None = None, of: str | None = None
    ) -> EffectiveReproduction:
        """The effective reproduction number along the solution of the ODEs, on the grid of `simulate`."""
        from compartc._analysis.thresholds.effective import effective

        return effective(self._system, of, until, step)


def _refuse_with(option: str, **others: object) -> None:
    """Raise if any of the options `others` was given, since they do not go with `option`."""
    if given := [name for name, value in others.items() if value not in (None, False, (), [])]:
        raise UsageError._of("E805", f"`{option}` cannot be combined with {listing(given)}")


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]

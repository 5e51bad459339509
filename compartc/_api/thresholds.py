"""R0 and what follows from it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from compartc._api.base import ModelBase
from compartc._base.errors import UsageError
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


class ThresholdMethods(ModelBase):
    def r0(
        self,
        name: str | None = None,
        *,
        steps: bool = False,
        types: str | Iterable[str] = (),
        at: Time | None = START,
        fit: Fit | StrPath | None = None,
    ) -> Reproduction:
        """R0, or the `reproduction` number `name`, as a formula and a value.

        `steps` adds F, V and F V^-1 to what is printed. `types` asks for the type reproduction number of
        those compartments instead. A model that depends on time is frozen at the time `at`. With a `fit`, the
        value is that at its estimates, and has an interval.
        """
        from compartc._analysis.freezing import freezing_time
        from compartc._analysis.thresholds.reproduction import reproduction

        time = freezing_time(self._system, at)
        if fit is None:
            return reproduction(self._system, name, time, steps, _listed(types))
        from compartc._fitting.reproduction import fitted_reproduction

        return fitted_reproduction(self._system, fit, name, time, steps, _listed(types))

    def sensitivity(self, of: str = "R0", *, elements: bool = False, at: Time | None = START) -> Sensitivity:
        """Normalised sensitivity indices of a threshold number, "extinction" or a compartment's endemic value.

        A parameter with indices is scaled as a whole, unless `elements` asks for each element.
        """
        from compartc._analysis.freezing import freezing_time
        from compartc._analysis.sensitivity.indices import sensitivity

        return sensitivity(self._system, of, freezing_time(self._system, at), elements)

    def threshold(
        self, parameter: str, *, of: str | None = None, hold: str | Iterable[str] = (), at: Time | None = START
    ) -> Threshold:
        """The values of `parameter` at which R0, or the threshold number `of`, is 1.

        Parameters whose formulas read it follow them, except those in `hold`.
        """
        from compartc._analysis.freezing import freezing_time
        from compartc._analysis.thresholds.threshold import threshold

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


def _listed(names: str | Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]

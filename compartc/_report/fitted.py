"""The report's sections on a fit: its estimates, its plots and a forecast."""

from __future__ import annotations

from collections.abc import Iterator

from compartc._fitting.forecast import AppliedFit
from compartc._model.system import System
from compartc._report.simulations import CaptionedPlot
from compartc._simulation.options import Options
from compartc._simulation.plan import plan
from compartc._simulation.simulate import summarised

_CAPTIONS = {
    "data": "The data, with the intervals that the fitted model predicts for them.",
    "residuals": "Quantile residuals. About one in twenty should lie outside the dotted lines.",
    "profiles": "Profile likelihoods. The dashed lines are the ends of the 95% intervals.",
    "pairs": "The draws that carry the fit's uncertainty into forecasts.",
}


def fit_plots(applied: AppliedFit) -> Iterator[CaptionedPlot]:
    for kind, caption in _CAPTIONS.items():
        if kind != "profiles" or applied.fit.profiles:
            yield CaptionedPlot(applied.fit.plot(kind=kind), caption)


def forecast_plot(applied: AppliedFit, system: System, until: float | None, seed: int) -> CaptionedPlot:
    """Plot new observations from `system`, which is the model before the estimates are put in."""
    columns = [f"observed({observation.name})" for observation in system.observations]
    options = applied.options(system, Options(until=until, seed=seed, columns=columns))
    figure = summarised(plan(applied.with_settings_on_top(system), options)).plot()
    return CaptionedPlot(figure, "New observations, with the uncertainty of the parameters and of observation.")

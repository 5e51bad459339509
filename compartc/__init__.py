"""A language and compiler for compartmental models.

The names in `__all__` are the whole public API. Everything else is private and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from compartc._base.errors import (
    AnalysisError,
    CompartcError,
    CompartcWarning,
    Diagnostic,
    SimulationError,
    SpecError,
    UsageError,
)

if TYPE_CHECKING:
    from compartc._analysis.bifurcation.result import Bifurcation, BifurcationPoint, Branch
    from compartc._analysis.equilibria.global_stability import GlobalStability, InvariantRegion
    from compartc._analysis.equilibria.result import Equilibria, Equilibrium, Factor
    from compartc._analysis.extinction.result import Extinction, SimulatedExtinction
    from compartc._analysis.sensitivity.result import Sensitivity
    from compartc._analysis.short import ShortForm
    from compartc._analysis.thresholds.effective import EffectiveReproduction
    from compartc._analysis.thresholds.ratio import Ratio
    from compartc._analysis.thresholds.reproduction_result import Reproduction
    from compartc._analysis.thresholds.threshold import Threshold
    from compartc._api.model import Model, load, loads
    from compartc._comparison.result import Comparison, Contrast
    from compartc._diagram.diagram import Diagram
    from compartc._fitting.likelihood import Likelihood, LogDensity
    from compartc._fitting.result import Estimate, Fit
    from compartc._report.report import Report
    from compartc._simulation.state import State
    from compartc._simulation.summary import Summary
    from compartc._simulation.trajectories import Trajectories
    from compartc._sweep.global_sensitivity import GlobalSensitivity
    from compartc._sweep.result import Sweep
    from compartc._views.equations import Equations
    from compartc._views.transitions import Transition, Transitions

__version__ = "0.1.0"

__all__ = [
    "AnalysisError",
    "Bifurcation",
    "BifurcationPoint",
    "Branch",
    "Comparison",
    "CompartcError",
    "CompartcWarning",
    "Contrast",
    "Diagnostic",
    "Diagram",
    "EffectiveReproduction",
    "Equations",
    "Equilibria",
    "Equilibrium",
    "Estimate",
    "Extinction",
    "Factor",
    "Fit",
    "GlobalSensitivity",
    "GlobalStability",
    "InvariantRegion",
    "Likelihood",
    "LogDensity",
    "Model",
    "Ratio",
    "Report",
    "Reproduction",
    "Sensitivity",
    "ShortForm",
    "SimulatedExtinction",
    "SimulationError",
    "SpecError",
    "State",
    "Summary",
    "Sweep",
    "Threshold",
    "Trajectories",
    "Transition",
    "Transitions",
    "UsageError",
    "load",
    "loads",
]

# Imported on first use, because the algebra and plots behind some of them are slow to load.
_HOMES = {
    "_analysis.thresholds.effective": ("EffectiveReproduction",),
    "_analysis.equilibria.result": ("Equilibria", "Equilibrium", "Factor"),
    "_analysis.short": ("ShortForm",),
    "_analysis.equilibria.global_stability": ("GlobalStability", "InvariantRegion"),
    "_sweep.global_sensitivity": ("GlobalSensitivity",),
    "_analysis.bifurcation.result": ("Bifurcation", "BifurcationPoint", "Branch"),
    "_analysis.extinction.result": ("Extinction", "SimulatedExtinction"),
    "_analysis.thresholds.ratio": ("Ratio",),
    "_analysis.thresholds.reproduction_result": ("Reproduction",),
    "_analysis.sensitivity.result": ("Sensitivity",),
    "_analysis.thresholds.threshold": ("Threshold",),
    "_api.model": ("Model", "load", "loads"),
    "_comparison.result": ("Comparison", "Contrast"),
    "_fitting.likelihood": ("Likelihood", "LogDensity"),
    "_fitting.result": ("Estimate", "Fit"),
    "_diagram.diagram": ("Diagram",),
    "_report.report": ("Report",),
    "_simulation.state": ("State",),
    "_simulation.summary": ("Summary",),
    "_simulation.trajectories": ("Trajectories",),
    "_sweep.result": ("Sweep",),
    "_views.equations": ("Equations",),
    "_views.transitions": ("Transition", "Transitions"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

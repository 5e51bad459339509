"""A language and compiler for compartmental models.

The names in `__all__` are the whole public API. Everything else is private and may change.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from compartc._api.model import Model, load, loads

from compartc._base.errors import (
    AnalysisError,
    CompartcError,
    CompartcWarning,
    Diagnostic,
    SimulationError,
    SpecError,
    UsageError,
)

__version__ = "0.1.0"

# Imported on first use, because the algebra and plots behind some of them are slow to load.
_HOMES = {
    "_api.model": ("Model", "load", "loads"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = value = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return value
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

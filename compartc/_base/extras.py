"""Import the optional libraries that are installed as extras."""

import importlib
from typing import Any

from compartc._base.errors import UsageError


def require(module: str, extra: str, purpose: str) -> Any:
    """Import `module`, or raise an error that says that `purpose` needs it and that `extra` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = {"libsbml": "python-libsbml", "distributed": '"dask[distributed]"'}.get(module, module)
        hint = f'pip install {package.split(".")[0]}, or install compartc with its extra: ".[{extra}]"'
        raise UsageError._of("E803", f"{purpose} needs `{module}`, which is not installed", hint=hint) from None

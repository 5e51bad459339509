"""The matplotlib settings for compartc's figures, applied to one thread only.

matplotlib reads its settings from the global `rcParams`, both when a figure is built and when it is saved, and
some of them, such as `pdf.fonttype`, can be given in no other way. `rc_context` would overwrite them for every
thread of the host program. So no value is ever written. While a figure is drawn, `rcParams` becomes an instance
of a subclass that answers the drawing thread from `_SETTINGS` and all other threads as usual.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import matplotlib

from compartc._base.locks import ForkSafeLock

_SETTINGS: dict[str, Any] = {
    **{key: value for key, value in dict.items(matplotlib.rcParamsDefault) if not key.startswith("backend")},
    # Journals refuse the Type 3 fonts that matplotlib embeds by default.
    "pdf.fonttype": 42,
    # Without a salt, the ids in an SVG file are random.
    "svg.hashsalt": "compartc",
}
_ACTIVE: ContextVar[Mapping[str, Any] | None] = ContextVar("matplotlib settings", default=None)
# matplotlib's font objects, its caches and its mathtext parser are not safe to use from two threads at once.
MATPLOTLIB_LOCK = ForkSafeLock()


class _PerThreadRcParams(matplotlib.RcParams):
    def __getitem__(self, key: Any) -> Any:
        settings = _ACTIVE.get()
        if settings is not None and self is matplotlib.rcParams and key in settings:
            return settings[key]
        return super().__getitem__(key)


@contextlib.contextmanager
def figure_style(overrides: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Let this thread alone use matplotlib, with compartc's settings and any `overrides` of them.

    All code that builds or saves a figure must run inside it. It can also decorate a function.
    """
    with MATPLOTLIB_LOCK:
        original = type(matplotlib.rcParams)
        token = _ACTIVE.set({**(_ACTIVE.get() or _SETTINGS), **(overrides or {})})
        try:
            matplotlib.rcParams.__class__ = _PerThreadRcParams
            yield
        finally:
            matplotlib.rcParams.__class__ = original
            _ACTIVE.reset(token)

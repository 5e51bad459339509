"""A progress bar on stderr, for long work at a terminal."""

from __future__ import annotations

import sys
import threading
import time
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import rich.progress

# Shorter work shows no bar, and so never pays for importing Rich.
PATIENCE = 1.0


class Progress:
    """A context manager that shows a bar once the work has taken a second. Any thread may call `advance`."""

    def __init__(self, total: float, label: str) -> None:
        self._total, self._label = total, label
        self._done = 0.0
        # Only the main thread shows a bar, because the bars of several threads would overwrite each other.
        in_main_thread = threading.current_thread() is threading.main_thread()
        self._due = time.monotonic() + PATIENCE if in_main_thread else None
        self._bar: rich.progress.Progress | None = None
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._due = None
            if self._bar:
                self._bar.stop()

    def advance(self, amount: float) -> None:
        """Record that `amount` more of the total is done."""
        with self._lock:
            self._done += amount
            if self._due is not None and time.monotonic() >= self._due:
                self._due = None
                if sys.stderr is not None and sys.stderr.isatty():
                    self._start()
            if self._bar:
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def _start(self) -> None:
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(),
            console=console.Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bar.add_task(self._label, total=self._total)
        self._bar.start()

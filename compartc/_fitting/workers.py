"""Shares the starts, chains, profiles and filters of a fit among threads or the workers of a cluster."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

from compartc._native.runtime.driver import Cancelled
from compartc._simulation.progress import Progress
from compartc._simulation.threads import for_each

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Output = TypeVar("Output")

_SHORT_CALL = 1.5e-3


class _Task:
    """The signal to stop a task that is running, and how much of it has been reported as done."""

    def __init__(self, cancel: threading.Event, progress: Progress | None = None) -> None:
        self.cancel, self.progress, self.done = cancel, progress, 0.0


_OUTSIDE = _Task(threading.Event())
_CURRENT: ContextVar[_Task] = ContextVar("task", default=_OUTSIDE)


def derived_seed(*words: int) -> int:
    """Return a seed that is independent of that of any other sequence of numbers."""
    return int(np.random.SeedSequence([len(words), *words]).generate_state(1, np.uint64)[0])


def cancellation() -> threading.Event:
    """Return the event that is set when the result of the present task is no longer wanted."""
    return _CURRENT.get().cancel


def check_cancelled() -> None:
    if cancellation().is_set():
        raise Cancelled


def report_progress(share: float) -> None:
    """Record that this share of the present task is done."""
    task = _CURRENT.get()
    if task.progress and share > task.done:
        task.progress.advance(share - task.done)
        task.done = share


class Workers(NamedTuple):
    """Where tasks run: on the cluster of `client`, or else on `threads` threads."""

    threads: int
    client: Any = None

    @property
    def capacity(self) -> int:
        """The number of tasks that can run at once."""
        if self.client is None:
            return self.threads
        from compartc._simulation.cluster import cluster_threads

        return cluster_threads(self.client)

    def suited_to(self, call: Callable[[], object]) -> Workers:
        """Return the workers for tasks that repeat `call`, which is run twice to time it.

        A short call spends most of its time in Python, where threads only slow each other down. No result depends
        on the number of threads.
        """
        call()
        started = time.perf_counter()
        call()
        return self if time.perf_counter() - started > _SHORT_CALL else self._replace(threads=1)

    def map(
        self, label: str, function: Callable[[Shared, Item], Output], shared: Shared, items: Sequence[Item]
    ) -> list[Output]:
        """Return `function(shared, item)` for each item, under a progress bar with this label."""
        results: dict[int, Output] = {}
        cancel = threading.Event()

        def run(number: int) -> None:
            token = _CURRENT.set(_Task(cancel, progress))
            try:
                results[number] = function(shared, items[number])
                report_progress(1.0)
            finally:
                _CURRENT.reset(token)

        with Progress(len(items), label) as progress:
            if self.client is None:
                for_each(run, range(len(items)), self.threads, cancel)
            else:
                from compartc._simulation.cluster import cluster_map

                for number, result in enumerate(cluster_map(self.client, function, shared, items)):
                    results[number] = result
                    progress.advance(1)
        return [results[number] for number in range(len(items))]

"""Runs the independent parts of a fit, such as starts, chains and profiles, on threads or on a cluster."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from compartc._simulation.progress import Progress
from compartc._simulation.threads import for_each

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Output = TypeVar("Output")


class CancelledError(Exception):
    """Ends a task whose result is no longer wanted, because of Ctrl-C or an error in another task."""


class Task:
    """What a running task uses to report its progress and to learn that it should stop.

    Attributes:
        cancel: The event that `Simulator.run` takes.
        threads: The number of threads that the task may use for work of its own.
    """

    def __init__(
        self, cancel: threading.Event | None = None, advance: Callable[[float], None] | None = None, threads: int = 1
    ) -> None:
        self.cancel, self.threads = cancel or threading.Event(), threads
        self._advance, self._done = advance, 0.0

    def report(self, done: float = 0.0) -> None:
        """Record that the fraction `done` of this task is finished, and raise if it has been cancelled."""
        if self.cancel.is_set():
            raise CancelledError
        if self._advance:
            self._advance(max(0.0, min(done, 1.0) - self._done))
        self._done = max(self._done, min(done, 1.0))


class _Remote(NamedTuple):
    """A task's function in the form that `cluster_map` calls."""

    function: Callable[[Any, Any, Task], Any]

    def __call__(self, shared: Any, item: Any) -> Any:
        return self.function(shared, item, Task())


@dataclass(frozen=True)
class Tasks:
    """Where work runs: on a `dask.distributed` client if there is one, and otherwise on threads."""

    threads: int = 1
    client: Any = None

    def map(
        self, function: Callable[[Shared, Item, Task], Output], shared: Shared, items: Sequence[Item], label: str
    ) -> list[Output]:
        """Return `function(shared, item, task)` for each item, in order, while a bar named `label` shows progress.

        `function` must be defined at the top of a module, and its result must depend on `shared` and the item
        alone. It should call `task.report` several times a second. Each worker keeps one copy of `shared`.
        """
        results: dict[int, Output] = {}
        with Progress(len(items), label) as progress:
            if self.client is not None:
                from compartc._simulation.cluster import cluster_map

                for position, result in enumerate(cluster_map(self.client, _Remote(function), shared, items)):
                    results[position] = result
                    progress.advance(1)
            else:
                cancel = threading.Event()

                def run(position: int) -> None:
                    task = Task(cancel, progress.advance, max(1, self.threads // len(items)))
                    results[position] = function(shared, items[position], task)
                    task.report(1.0)

                for_each(run, range(len(items)), self.threads, cancel)
        return [results[position] for position in range(len(items))]

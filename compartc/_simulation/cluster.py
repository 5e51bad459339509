"""An ordered map over a dask.distributed cluster."""

from __future__ import annotations

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any, TypeVar
from warnings import catch_warnings

from compartc._base.errors import CompartcError, Diagnostic, SimulationError, announce, diverted, warn
from compartc._base.extras import require
from compartc._base.locks import ForkSafeLock
from compartc._simulation.options import wrong

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

CONNECT_SECONDS = 10.0
# How long a cluster may have no worker before the user hears of it.
IDLE_SECONDS = 10.0
_CARRIED_BYTES = 200_000
_UNPICKLING = ForkSafeLock()


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None where there is no address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "cluster", "a cluster")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        hint = "give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786"
        raise SimulationError._of("E570", f"cannot reach a scheduler at `{address}`: {error}", hint=hint) from None
    # Closing a client that has lost its scheduler logs a traceback, on top of our own error.
    log = logging.getLogger("distributed.client")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield client
    finally:
        # After Ctrl-C, a transfer that is under way must not hold up the exit.
        with suppress(TimeoutError):
            client.close(timeout=0.3)
        log.setLevel(level)


def cluster_map(
    client: Any, function: Callable[[Shared, Item], Outcome], shared: Shared, items: Iterable[Item]
) -> Iterator[Outcome]:
    """`function(shared, item)` for each item, in order. `function` must be importable by name.

    Each worker holds one copy of `shared`, so a model in it is compiled once there. The scheduler runs a
    lost task again, so `function` must give the same outcome wherever it runs.
    """
    threads = cluster_threads(client)
    pending: deque[Any] = deque()
    try:
        with _coded_faults():
            held = _carried(client, pickle.dumps(shared))
            for position, item in enumerate(items, 1):
                pending.append(client.submit(_attempt, function, held, _Opaque(item), pure=False))
                if position % threads == 0:
                    threads = cluster_threads(client)
                # Enough to keep every thread busy, and no more: outcomes wait in the workers' memory.
                while len(pending) > 2 * threads:
                    yield _outcome(client, pending.popleft())
            while pending:
                yield _outcome(client, pending.popleft())
    finally:
        # Dropping a future withdraws its task, and does not wait for a scheduler that may be gone.
        for future in pending:
            future.release()


def cluster_threads(client: Any) -> int:
    """The threads that the workers now have between them, or 1 while there are none."""
    if not isinstance(client, require("distributed", "cluster", "a cluster").Client):
        raise wrong(f"`client` must be a dask.distributed Client, not {type(client).__name__}")
    with _coded_faults():
        return max(1, sum(client.nthreads().values()))


@contextmanager
def _coded_faults() -> Iterator[None]:
    killed = require("distributed", "cluster", "a cluster").KilledWorker
    try:
        yield
    except (killed, CancelledError, OSError, ImportError, RuntimeError) as error:
        hint = "check the scheduler, and that each worker has this version of compartc and enough memory"
        message = f"the cluster could not finish the work: {str(error) or type(error).__name__}"
        raise SimulationError._of("E570", message, hint=hint) from None


def _carried(client: Any, pickled: bytes) -> Any:
    """What each task carries: a few bytes themselves, as dask spreads tasks best when they need no other."""
    if len(pickled) < _CARRIED_BYTES:
        return pickled
    # dask would advise scattering, but it cannot make scattered data again when a worker dies.
    with catch_warnings(action="ignore", category=UserWarning):
        return client.submit(bytes, pickled, pure=False)


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Any:
    """Kept here, because dask drops a worker's copy of a task's result whenever it is briefly unused."""
    return pickle.loads(pickled)


class _Opaque:
    """Keeps dask from reading an item's tuples and strings as tasks and keys."""

    def __init__(self, item: Any) -> None:
        self.item = item


def _attempt(function: Callable[[Any, Any], Any], pickled: bytes, wrapped: _Opaque) -> tuple[Any, list[Diagnostic]]:
    """The outcome or the fault, and the warnings. Left to dask, the last two would go to the worker's log."""
    with _UNPICKLING:
        shared = _unpickled(pickled)
    with diverted() as warnings:
        try:
            return function(shared, wrapped.item), warnings
        except CompartcError as error:
            return error, warnings


def _outcome(client: Any, future: Any) -> Any:
    overdue: float | None = time.monotonic() + IDLE_SECONDS
    while not future.done():
        with suppress(TimeoutError):
            # It waits for the task alone, where `result` would time out in a slow transfer too.
            future.exception(timeout=0.5)
        if overdue is not None and time.monotonic() > overdue and not client.nthreads():
            overdue = None
            warn(
                "W570",
                "the cluster has no workers; waiting for one",
                hint="start one with `dask worker ADDRESS`",
            )
    outcome, warnings = future.result()
    for warning in warnings:
        announce(warning)
    if isinstance(outcome, CompartcError):
        raise outcome
    return outcome

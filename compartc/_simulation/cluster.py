"""Map a function over items on a dask.distributed cluster, keeping their order."""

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

from compartc._base.errors import CompartcError, Diagnostic, SimulationError, captured_warnings, issue_warning, warn
from compartc._base.extras import require
from compartc._base.locks import ForkSafeLock
from compartc._simulation.options import option_error
from compartc._simulation.version import Version, installed_version

Shared = TypeVar("Shared")
Item = TypeVar("Item")
Output = TypeVar("Output")

CONNECT_SECONDS = 10.0
# The user is warned once a cluster has had no worker for this long.
IDLE_SECONDS = 10.0
_INLINE_BYTES = 200_000
# dask warns of a task that is larger than 10 MB.
_PIECE_BYTES = 4_000_000
_UNPICKLING_LOCK = ForkSafeLock()


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Connect the command line to the scheduler at `address`. The client is None if there is no address."""
    if address is None:
        yield None
        return
    distributed = require("distributed", "cluster", "a cluster")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        hint = "give the address that `dask scheduler` printed, such as tcp://127.0.0.1:8786"
        raise SimulationError._of("E570", f"cannot reach a scheduler at `{address}`: {error}", hint=hint) from None
    # A client that has lost its scheduler logs a traceback, on top of our own error.
    log, only_critical = logging.getLogger("distributed.client"), lambda record: record.levelno >= logging.CRITICAL
    log.addFilter(only_critical)
    try:
        yield client
    finally:
        # After Ctrl-C, a transfer that is under way must not hold up the exit.
        with suppress(TimeoutError):
            client.close(timeout=0.3)
        log.removeFilter(only_critical)


def cluster_map(
    client: Any, function: Callable[[Shared, Item], Output], shared: Shared, items: Iterable[Item]
) -> Iterator[Output]:
    """Yield `function(shared, item)` for each item, in order.

    Each worker keeps one copy of `shared`, so a model in it is compiled once there. The scheduler runs a lost task
    again, so `function` must give the same result wherever it runs.
    """
    threads = cluster_threads(client)
    cloudpickle = require("cloudpickle", "cluster", "a cluster")
    pending: deque[Any] = deque()
    try:
        with _coded_errors():
            version, common = pickle.dumps(installed_version()), _task_argument(client, pickle.dumps(shared))
            for position, item in enumerate(items, 1):
                call = cloudpickle.dumps((function, item))
                pending.append(client.submit(_attempt, call, version, common, pure=False))
                if position % threads == 0:
                    threads = cluster_threads(client)
                # Two tasks for each thread keep it busy. More would only fill the workers' memory with results.
                while len(pending) > 2 * threads:
                    yield _wait_for_result(client, pending.popleft())
            while pending:
                yield _wait_for_result(client, pending.popleft())
    finally:
        # Dropping a future withdraws its task, and does not wait for a scheduler that may be gone.
        for future in pending:
            future.release()


def cluster_threads(client: Any) -> int:
    """Count the threads of all current workers. The result is 1 while there are none."""
    if not isinstance(client, require("distributed", "cluster", "a cluster").Client):
        raise option_error(f"`client` must be a dask.distributed Client, not {type(client).__name__}")
    with _coded_errors():
        return max(1, sum(client.nthreads().values()))


@contextmanager
def _coded_errors() -> Iterator[None]:
    """Turn dask's exceptions into E570, or into E571 if a worker has an older compartc."""
    killed = require("distributed", "cluster", "a cluster").KilledWorker
    try:
        yield
    except (killed, CancelledError, OSError, ImportError, RuntimeError) as error:
        if isinstance(error, ImportError) and Version.__module__ in str(error):
            raise _version_error("an older compartc", installed_version()) from None
        hint = "check the scheduler, and that each worker has this version of compartc and enough memory"
        message = f"the cluster could not finish the work: {str(error) or type(error).__name__}"
        raise SimulationError._of("E570", message, hint=hint) from None


def _task_argument(client: Any, pickled: bytes) -> Any:
    """Return a small pickle as it is, and a large one as a future that all tasks share.

    dask spreads tasks best when they depend on no other task, so small pickles travel with each task.
    """
    if len(pickled) < _INLINE_BYTES:
        return pickled
    # Scattered data would be lost with a worker, whereas a task's result is made again.
    starts = range(0, len(pickled), _PIECE_BYTES)
    pieces = [client.submit(bytes, pickled[start : start + _PIECE_BYTES], pure=False) for start in starts]
    return client.submit(b"".join, pieces, pure=False)


@lru_cache(maxsize=2)
def _unpickled(pickled: bytes) -> Any:
    """Load the shared data once for each worker. dask would drop a task's result whenever it is briefly unused."""
    return pickle.loads(pickled)


def _attempt(call: bytes, version: bytes, shared: bytes) -> tuple[Any, list[Diagnostic]]:
    """Run one task on a worker, and return its result or error with its warnings, which dask would only log.

    Every argument is a pickle, so nothing is loaded before the versions have been compared. This function's name
    and the place of `version` must stay as they are: workers from before the comparison existed load their second
    argument first, and `_coded_errors` recognises how they fail.
    """
    if (wanted := pickle.loads(version)) != installed_version():
        return _version_error(f"compartc {installed_version()}", wanted), []
    function, item = pickle.loads(call)
    with _UNPICKLING_LOCK:
        loaded = _unpickled(shared)
    with captured_warnings() as warnings:
        try:
            return function(loaded, item), warnings
        except CompartcError as error:
            return error, warnings


def _version_error(found: str, wanted: Version) -> SimulationError:
    message = f"a worker has {found}, but the client has {wanted}, so their results could differ"
    return SimulationError._of("E571", message, hint="install the same compartc everywhere, and restart the workers")


def _wait_for_result(client: Any, future: Any) -> Any:
    """Wait for a task, issue its warnings here, and return its result or raise its error."""
    warn_at: float | None = time.monotonic() + IDLE_SECONDS
    while not future.done():
        with suppress(TimeoutError):
            # `exception` waits only for the task. `result` would also time out during a slow transfer.
            future.exception(timeout=0.5)
        if warn_at is not None and time.monotonic() > warn_at and not client.nthreads():
            warn_at = None
            warn(
                "W570",
                "the cluster has no workers; waiting for one",
                hint="start one with `dask worker ADDRESS`",
            )
    result, warnings = future.result()
    for warning in warnings:
        issue_warning(warning)
    if isinstance(result, CompartcError):
        raise result
    return result

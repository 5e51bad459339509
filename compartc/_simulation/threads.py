"""Share work among threads, in a way that Ctrl-C can stop."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from typing import TypeVar

Item = TypeVar("Item")


def cores() -> int:
    """Count the processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def for_each(
    work: Callable[[Item], None], items: Sequence[Item], threads: int, cancel: threading.Event | None = None
) -> None:
    """Call `work` on each item, in up to `threads` threads.

    If several calls fail, the error of the earliest item is raised, whatever the timing. `cancel` is set when the
    calls that are still running are no longer wanted.
    """
    if threads == 1 or len(items) < 2:
        for item in items:
            work(item)
        return
    from concurrent.futures import ThreadPoolExecutor, wait

    pool = ThreadPoolExecutor(min(threads, len(items)), "compartc")
    try:
        # The context carries the caller's warning handler.
        for future in [pool.submit(copy_context().run, work, item) for item in items]:
            # On Windows, Ctrl-C does not interrupt a wait that has no timeout.
            while wait([future], timeout=0.1).not_done:
                pass
            future.result()
    except BaseException:
        if cancel:
            cancel.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def spans(first: int, stop: int, size: int) -> list[slice]:
    """Split the range from `first` to `stop` into slices of `size`. The last one may be shorter."""
    return [slice(start, min(start + size, stop)) for start in range(first, stop, size)]

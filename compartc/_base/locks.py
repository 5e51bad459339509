"""Locks for state that all threads share, which stay usable in a forked child process."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable


class ForkSafeLock:
    """A reentrant lock that a child process never inherits from a thread that the child does not have.

    Create it once, at the top level of a module. By default `os.fork` waits until no other thread holds the
    lock, so the child gets the guarded state in one piece. With `fork_waits=False` the fork goes ahead and the
    child gets a new lock, which suits long work whose state the next holder sets up from scratch.
    """

    def __init__(self, *, fork_waits: bool = True) -> None:
        self._lock = threading.RLock()
        self._fork_waits = fork_waits
        _LOCKS.append(self)

    def acquire(self, timeout: float = -1) -> bool:
        """Take the lock. The result is False if it was not free within `timeout` seconds."""
        return self._lock.acquire(timeout=timeout)

    def release(self) -> None:
        self._lock.release()

    # `with` calls the inner lock's own methods. An interruption, such as Ctrl-C or the end of an algebra budget,
    # could arrive inside a wrapper written in Python and leave the lock held.
    @property
    def __enter__(self) -> Callable[[], bool]:
        return self._lock.__enter__

    @property
    def __exit__(self) -> Callable[..., None]:
        return self._lock.__exit__


_LOCKS: list[ForkSafeLock] = []
# The locks that each forking thread has taken for its fork.
_TAKEN: dict[int, list[ForkSafeLock]] = {}


def _before_fork() -> None:
    """Take every lock that a fork waits for.

    Other threads may nest the locks in any order, so a long wait may be a deadlock. It then releases all the locks
    and starts again with a longer timeout.
    """
    taken = _TAKEN[threading.get_ident()] = []
    timeout = 0.5
    while wanted := next((lock for lock in _LOCKS if lock._fork_waits and lock not in taken), None):
        if wanted.acquire(timeout):
            taken.append(wanted)
        else:
            timeout *= 2
            while taken:
                taken.pop().release()
            # Waiting for this one alone lets its holder finish.
            wanted.acquire()
            taken.append(wanted)


def _after_fork() -> None:
    for lock in _TAKEN.pop(threading.get_ident(), []):
        lock.release()


def _after_fork_in_child() -> None:
    _after_fork()
    for lock in _LOCKS:
        if lock.acquire(timeout=0):
            lock.release()
        else:
            lock._lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork_in_child)

"""A limit on the time that algebra may take, so that numbers never wait long for formulas.

SymPy cannot be asked to stop, signals reach only the main thread and not on Windows, and a trace hook
would halve its speed. So the work runs on the caller's thread, and a watching thread raises an
exception in it once it has used its share of the processor.
"""

from __future__ import annotations

import ctypes
import math
import os
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from compartc._base.errors import UsageError

T = TypeVar("T")

VARIABLE = "COMPARTC_ALGEBRA_SECONDS"
DEFAULT_SECONDS = 5.0
# Processor time between interruptions, in case a library swallows one.
_AGAIN = 0.05


class _OutOfTime(BaseException):
    """Not an `Exception`, which SymPy catches in many places."""


class Budget:
    """Seconds of processor time, shared by the steps of one analysis."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = _configured() if seconds is None else seconds
        self.left = self.seconds
        self.ran_out = False

    def attempt(self, work: Callable[[], T], share: float = 1.0) -> T | None:
        """The result of `work`, or None if it needs more than `share` of the time that is left.

        `work` can be stopped anywhere, so it must not leave shared state half changed.
        """
        if self.left <= 0:
            self.ran_out = True
            return None
        watch = _Watch(self.left * share)
        try:
            try:
                watch.thread.start()
                watch.armed = True
                return work()
            finally:
                watch.disarm()
        except (_OutOfTime, RecursionError) as stop:
            watch.disarm()
            if isinstance(stop, _OutOfTime) and not watch.fired:
                raise  # It is meant for an enclosing attempt.
            self.ran_out = True
            return None
        finally:
            self.left -= watch.finish()

    def note(self, missing: str = "some formulas are missing") -> str:
        """The line that tells the reader that algebra gave up."""
        return (
            f"Algebra ran out of its time budget of {self.seconds:g} s, so {missing}. "
            f"Set the environment variable {VARIABLE} to allow more."
        )


def _configured() -> float:
    text = os.environ.get(VARIABLE, "").strip()
    try:
        seconds = float(text) if text else DEFAULT_SECONDS
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        hint = "give a number such as 60, or 0 for numbers without formulas"
        raise UsageError._of("E450", f"{VARIABLE} is `{text}`, which is not a number of seconds", hint=hint)
    return seconds


class _Watch:
    """Interrupts the thread that made it."""

    def __init__(self, seconds: float) -> None:
        self._target = threading.get_ident()
        self._clock = _processor_clock(self._target)
        self._start = self._clock()
        self._deadline = self._start + seconds
        # Bare locks, since an interruption inside a `Condition` could leave it locked.
        self._firing, self._running = threading.Lock(), threading.Lock()
        self._running.acquire()
        self._imports = _imports_under_way(self._target)
        self.armed = self.fired = False
        self.thread = threading.Thread(target=self._watch, name="compartc-budget", daemon=True)

    def _watch(self) -> None:
        while not self._running.acquire(timeout=min(max(self._deadline - self._clock(), 0.005), 60)):
            with self._firing:
                due = self.armed and self._clock() >= self._deadline
                # SymPy imports lazily, and an interrupted import would leave a module half made.
                if due and _imports_under_way(self._target) <= self._imports:
                    self.fired, self._deadline = True, self._clock() + _AGAIN
                    interrupt = ctypes.pythonapi.PyThreadState_SetAsyncExc
                    interrupt(ctypes.c_ulong(self._target), ctypes.py_object(_OutOfTime))

    def disarm(self) -> None:
        with self._firing:
            self.armed = False
        # Entering any Python function delivers an interruption that is already on its way.
        (lambda: None)()

    def finish(self) -> float:
        """End the watching thread, and return the seconds that were used."""
        self._running.release()
        if self.thread.is_alive():
            self.thread.join()
        return self._clock() - self._start


def _processor_clock(thread: int) -> Callable[[], float]:
    """The thread's own processor time where another thread can read it, or else that of the process."""
    if sys.platform == "linux":
        return partial(time.clock_gettime, time.pthread_getcpuclockid(thread))
    return time.process_time


def _imports_under_way(thread: int) -> int:
    frame, count = sys._current_frames().get(thread), 0
    while frame:
        count += frame.f_code.co_filename.startswith("<frozen importlib")
        frame = frame.f_back
    return count

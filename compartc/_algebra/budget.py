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
import time
from collections.abc import Callable
from functools import partial
from importlib.machinery import BuiltinImporter
from importlib.util import module_from_spec
from types import FrameType
from typing import Any, TypeVar

from compartc._base.errors import UsageError
from compartc._base.locks import ForkSafeLock

T = TypeVar("T")

VARIABLE = "COMPARTC_ALGEBRA_SECONDS"
DEFAULT_SECONDS = 5.0
# The processor time between interruptions, in case a library swallows one.
_REPEAT_SECONDS = 0.05
# SymPy changes mpmath's global precision as it works, so one thread does algebra at a time. This costs no
# throughput, since algebra holds the GIL anyway.
ALGEBRA_LOCK = ForkSafeLock()


def _unpatched_threads() -> Any:
    """Load a private copy of `_thread`, whose threads are the operating system's.

    gevent and eventlet patch the shared copy to use greenlets, which can neither be timed nor interrupt each other.
    """
    spec = BuiltinImporter.find_spec("_thread")
    assert spec is not None
    module = module_from_spec(spec)
    BuiltinImporter.exec_module(module)
    return module


_THREADS = _unpatched_threads()


class _OutOfTime(BaseException):
    """Stops the work. It does not derive from `Exception`, which SymPy catches in many places."""


class Budget:
    """An allowance of processor time that the steps of one analysis share. `ran_out` records that one was stopped."""

    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = _configured_seconds() if seconds is None else seconds
        self.left = self.seconds
        self.ran_out = False

    def attempt(self, work: Callable[[], T], share: float = 1.0) -> T | None:
        """Return the result of `work`, or None if it needs more than the fraction `share` of the time that is left.

        `work` can be stopped anywhere, so it must not leave shared state half changed.
        """
        # After slow steps, a step still gets a tenth of the budget, until that has been overdrawn by half.
        allowed = max(self.left * share, min(self.seconds / 10, self.left + self.seconds / 2))
        if not allowed > 0:
            self.ran_out = True
            return None
        import mpmath

        with ALGEBRA_LOCK:
            precision = mpmath.mp.prec
            try:
                return self._run(work, allowed)
            finally:
                # An interruption may have kept SymPy from putting it back.
                if mpmath.mp.prec != precision:
                    mpmath.mp.prec = precision

    def _run(self, work: Callable[[], T], seconds: float) -> T | None:
        watchdog = _Watchdog(seconds, sys._getframe())
        try:
            try:
                watchdog.start()
                return work()
            finally:
                watchdog.disarm()
        except (_OutOfTime, RecursionError) as stop:
            watchdog.disarm()
            if isinstance(stop, _OutOfTime) and not watchdog.fired:
                raise  # It is meant for an enclosing attempt.
            self.ran_out = True
            return None
        finally:
            self.left -= watchdog.finish()

    def note(self, missing: str = "some formulas are missing") -> str:
        """Give the sentence that tells the user that algebra gave up, and what is `missing` as a result."""
        return (
            f"Algebra ran out of its time budget of {self.seconds:g} s, so {missing}. "
            f"Set the environment variable {VARIABLE} to allow more."
        )


def _configured_seconds() -> float:
    """Read the budget from the environment."""
    text = os.environ.get(VARIABLE, "").strip()
    try:
        seconds = float(text) if text else DEFAULT_SECONDS
    except ValueError:
        seconds = math.nan
    if not seconds >= 0:
        hint = "give a number such as 60, or 0 for numbers without formulas"
        raise UsageError._of("E450", f"{VARIABLE} is `{text}`, which is not a number of seconds", hint=hint)
    return seconds


class _Watchdog:
    """A thread that raises `_OutOfTime` in its creator's thread once that has used `seconds` of processor time.

    `frame` is the call that catches the exception.
    """

    def __init__(self, seconds: float, frame: FrameType) -> None:
        self._target, self._frame = _THREADS.get_ident(), frame
        self._clock = _processor_clock(self._target)
        self._start = self._clock()
        self._deadline = self._start + seconds
        # These are bare locks, since an interruption inside a `Condition` could leave it locked.
        self._working, self._watching = _THREADS.allocate_lock(), _THREADS.allocate_lock()
        self._working.acquire()
        # `_firing` is a flag and not a lock. From Python 3.14, an interruption can arrive between the acquiring
        # of a lock and the start of its `with` block, which would leave it locked.
        self._armed = self._firing = self.fired = False

    def start(self) -> None:
        _THREADS.start_new_thread(self._watch, ())
        self._armed = True

    def _watch(self) -> None:
        with self._watching:
            while not self._working.acquire(timeout=min(max(self._deadline - self._clock(), 0.005), 60)):
                self._firing = True
                try:
                    if self._armed and self._clock() >= self._deadline and self._can_interrupt():
                        self.fired, self._deadline = True, self._clock() + _REPEAT_SECONDS
                        interrupt = ctypes.pythonapi.PyThreadState_SetAsyncExc
                        interrupt(ctypes.c_ulong(self._target), ctypes.py_object(_OutOfTime))
                finally:
                    self._firing = False

    def _can_interrupt(self) -> bool:
        """Tell whether the thread is in the work itself, and neither in an import nor in another greenlet.

        SymPy imports lazily, and an interrupted import would leave a module half made.
        """
        frame = sys._current_frames().get(self._target)
        while frame and frame is not self._frame and not frame.f_code.co_filename.startswith("<frozen importlib"):
            frame = frame.f_back
        return frame is self._frame

    def disarm(self) -> None:
        """Make sure that no interruption arrives after this call."""
        self._armed = False
        # This waits for one switch of threads at most. Sleeping could pass the interruption to another greenlet.
        while self._firing:
            pass
        # Entering any Python function delivers an interruption that is already on its way.
        (lambda: None)()

    def finish(self) -> float:
        """End the watchdog's thread, and return the seconds that were used."""
        self._working.release()
        with self._watching:
            # The frame refers to this object, and a cycle would keep the work's results alive.
            del self._frame
            return self._clock() - self._start


def _processor_clock(thread: int) -> Callable[[], float]:
    """Give a clock for the thread's processor time, or for the process's where another thread cannot read that."""
    if sys.platform == "linux":
        return partial(time.clock_gettime, time.pthread_getcpuclockid(thread))
    return time.process_time

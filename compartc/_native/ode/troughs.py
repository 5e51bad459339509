"""Code that notices when infection sinks below the absolute tolerance and later comes back.

The size of so deep a trough is noise, and it sets the time of the next epidemic.
"""

from __future__ import annotations

from compartc._native.code.batch import Job
from compartc._native.code.frame import Frame
from compartc._native.llvm.maths import absolute, maximum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import REAL, Value, select
from compartc._native.ode.slots import Slots

# In units of the absolute tolerance: where noise settles, and where a return is worth a warning.
_NOISE, _BACK = 30.0, 1e5
_UNSEEN, _PRESENT, _SUNK = 0.0, 1.0, 2.0


def infection(frame: Frame, first: int) -> Value:
    """The largest infected element of the state that starts at the slot `first`."""
    system, largest = frame.program.system, frame.fn.variable(0.0, REAL.wide(frame.lanes))
    for name in system.infected:
        part = system.slots[name]
        for i in frame.each(part.stop - part.start):
            largest.value = maximum(absolute(frame[first + part.start + i]), largest.value)
    return largest.value


def watch(frame: Frame, slots: Slots, job: Pointer, first: int, implicit: bool = False) -> None:
    """An implicit solver damps growth that it cannot resolve, so there a return may never show at all."""
    if not frame.program.system.infected:
        return
    level, phase, atol = infection(frame, first), frame[slots.trough], job.cast(REAL)[Job.ATOL]
    doubtful = phase.eq(_SUNK) if implicit else phase.eq(_SUNK) & (level > _BACK * atol)
    with frame.fn.when(doubtful.any(), rarely=True):
        job[Job.NOTICED] = 1
    sinking = phase.eq(_PRESENT) & (level > 0.0) & (level <= _NOISE * atol)
    frame[slots.trough] = select(sinking, _SUNK, select(level > _BACK * atol, _PRESENT, phase))


def forget_if_reseeded(frame: Frame, slots: Slots, before: Value) -> None:
    """After an event has changed the infection, what it was before no longer matters."""
    changed = infection(frame, slots.state).ne(before)
    frame[slots.trough] = select(changed, _UNSEEN, frame[slots.trough])

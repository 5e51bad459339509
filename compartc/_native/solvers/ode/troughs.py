"""Code that notices when infection sinks below the absolute tolerance and later comes back.

The size of so deep a trough is noise, and it sets the time of the next epidemic.
"""

from __future__ import annotations

from collections.abc import Iterator

from compartc._native.codegen.batch import Job
from compartc._native.codegen.frame import Frame
from compartc._native.llvm.maths import absolute, maximum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import REAL, Operand, Value, select
from compartc._native.solvers.ode.slots import Slots

# In units of the absolute tolerance: where noise settles, and where a return is worth a warning.
_NOISE, _BACK = 30.0, 1e5
# An event that multiplies infection by more than this has seeded it afresh.
_DWARFED = 1e3
_UNSEEN, _PRESENT, _SUNK = 0.0, 1.0, 2.0


def _watched(frame: Frame, slots: Slots, *firsts: int) -> Iterator[tuple[Operand, list[Value]]]:
    """The slot of a phase, with the levels that it follows in the states that start at the slots `firsts`.

    Each infected element has one, as a strain or a patch can sink alone. So has the largest of them, as
    infection can come back in another element than it left.
    """
    system, phase = frame.program.system, slots.troughs + 1
    if not system.infected:
        return
    largest = [frame.fn.variable(0.0, REAL.wide(frame.lanes)) for _ in firsts]
    for name in system.infected:
        part = system.slots[name]
        for i in frame.each(part.stop - part.start):
            levels = [absolute(frame[first + part.start + i]) for first in firsts]
            for most, level in zip(largest, levels, strict=True):
                most.value = maximum(level, most.value)
            if slots.trough_count > 1:
                yield phase + i, levels
        phase += part.stop - part.start
    yield slots.troughs, [most.value for most in largest]


def watch(frame: Frame, slots: Slots, job: Pointer, first: int, implicit: bool = False) -> None:
    """An implicit solver damps growth that it cannot resolve, so there a return may never show at all."""
    atol = job.cast(REAL)[Job.ATOL]
    noise, back = _NOISE * atol, _BACK * atol
    for slot, (level,) in _watched(frame, slots, first):
        phase, present = frame[slot], level > back
        # Nearly always, what was present still is.
        with frame.fn.when((~present | phase.ne(_PRESENT)).any()):
            with frame.fn.when((phase.eq(_SUNK) if implicit else phase.eq(_SUNK) & present).any(), rarely=True):
                job[Job.NOTICED] = 1
            sinking = phase.eq(_PRESENT) & (level > 0.0) & (level <= noise)
            frame[slot] = select(sinking, _SUNK, select(present, _PRESENT, phase))


def forget_if_reseeded(frame: Frame, slots: Slots, job: Pointer) -> None:
    """After an event has lifted infection out of the noise, what it was before no longer matters."""
    noise = _NOISE * job.cast(REAL)[Job.ATOL]
    for slot, (before, after) in _watched(frame, slots, slots.y, slots.state):
        frame[slot] = select(after > maximum(_DWARFED * before, noise), _UNSEEN, frame[slot])

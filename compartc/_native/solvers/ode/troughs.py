"""Code that notices when infection falls below the absolute tolerance and later comes back.

The depth of such a trough is numerical noise, and yet it sets the time of the next epidemic.
"""

from __future__ import annotations

from collections.abc import Iterator

from compartc._native.codegen.batch import Job
from compartc._native.codegen.frame import Frame
from compartc._native.llvm.maths import absolute, maximum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import REAL, Operand, Value, select
from compartc._native.solvers.ode.slots import Slots

# In units of the absolute tolerance: the level of the noise, and the level at which infection is clearly present.
_NOISE_LEVEL, _PRESENT_LEVEL = 30.0, 1e5
# An event that multiplies infection by more than this has introduced it anew.
_RESEEDING_FACTOR = 1e3
# The phases of an infection: it has not been present yet, it has been, and it has since fallen into the noise.
_UNSEEN, _PRESENT, _IN_NOISE = 0.0, 1.0, 2.0


def watch(frame: Frame, slots: Slots, job: Pointer, state: int, implicit: Value | None = None) -> None:
    """Update the phases from the state that starts at the slot `state`, and tell the job of any return.

    `implicit` has the lanes that use an implicit method. It damps growth that it cannot resolve, so a return
    may never show, and the fall alone is reported.
    """
    atol = job.cast(REAL)[Job.ATOL]
    noise, clearly_present = _NOISE_LEVEL * atol, _PRESENT_LEVEL * atol
    for slot, (level,) in _phases(frame, slots, state):
        phase, present = frame[slot], level > clearly_present
        # Nearly always, what was present still is.
        with frame.fn.when((~present | phase.ne(_PRESENT)).any()):
            doubtful = phase.eq(_IN_NOISE) & (present if implicit is None else present | implicit)
            with frame.fn.when(doubtful.any(), rarely=True):
                job[Job.NOTICED] = 1
            falling = phase.eq(_PRESENT) & (level > 0.0) & (level <= noise)
            frame[slot] = select(falling, _IN_NOISE, select(present, _PRESENT, phase))


def forget_if_reseeded(frame: Frame, slots: Slots, job: Pointer) -> None:
    """Reset the phases of what an event has lifted out of the noise, as its earlier level no longer matters."""
    noise = _NOISE_LEVEL * job.cast(REAL)[Job.ATOL]
    for slot, (before, after) in _phases(frame, slots, slots.y, slots.state):
        frame[slot] = select(after > maximum(_RESEEDING_FACTOR * before, noise), _UNSEEN, frame[slot])


def _phases(frame: Frame, slots: Slots, *states: int) -> Iterator[tuple[Operand, list[Value]]]:
    """Yield the slot of each phase, with its level of infection in each of the states that start at `states`.

    Each infected element has a phase, because a strain or a patch can fall alone. So has the largest of them,
    because infection can come back in another element than the one that it left.
    """
    system, phase = frame.program.system, slots.troughs + 1
    if not system.infected:
        return
    largest = [frame.fn.variable(0.0, REAL.wide(frame.lanes)) for _ in states]
    for name in system.infected:
        part = system.slots[name]
        for i in frame.each(part.stop - part.start):
            levels = [absolute(frame[first + part.start + i]) for first in states]
            for most, level in zip(largest, levels, strict=True):
                most.value = maximum(level, most.value)
            if slots.trough_count > 1:
                yield phase + i, levels
        phase += part.stop - part.start
    yield slots.troughs, [most.value for most in largest]

"""Generate the code with which every stochastic method starts a run, and resumes it after a breakpoint."""

from __future__ import annotations

from collections.abc import Callable

from compartc._native.codegen.batch import Batch, Job, has_status
from compartc._native.codegen.frame import Frame
from compartc._native.codegen.routines import Routines
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.lowering.layout import END, PLACE, RUN, STATUS, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.random.streams import Stream, first_words
from compartc._native.solvers.stochastic.firing import is_count
from compartc._native.solvers.stochastic.slots import TOO_LARGE, StochasticSlots

# Doubles hold every whole number up to twice this.
LARGEST_COUNT = 2.0**52
# A negative rate is a fault once it would undo this many firings in the whole run.
_NEGLIGIBLE = 1e-5


def stream(frame: Frame, slots: StochasticSlots) -> Stream:
    """The random streams of a frame's lanes."""
    return Stream(frame.cells + slots.words * frame.stride, frame.lanes, frame.lanes * frame.stride)


def stochastic_batch(
    module: Module,
    program: LoweredModel,
    slots: StochasticSlots,
    lanes: int,
    begin: Callable[[Frame], None],
    save_more: Callable[[Frame, Pointer], None] | None = None,
) -> Batch:
    """A `Batch` that seeds each run's stream, and then calls `begin` to set the method's own slots."""

    def seeded(frame: Frame, job: Pointer) -> None:
        stream(frame, slots).words = first_words(job[Job.SEED], job[Job.FIRST] + frame[RUN].to_int())
        frame[slots.least_rate] = -_NEGLIGIBLE / frame[END]
        begin(frame)

    return Batch(Routines(module, program, lanes, lambda frame: stream(frame, slots).uniform()), seeded, save_more)


def resume(frame: Frame, batch: Batch, job: Pointer) -> None:
    """Resume the run in a lane from its current time, and check that no count is too large.

    The generated function returns here unless the lane then has a run that can go on.
    """
    fn, program = frame.fn, frame.program
    frame.call(batch.resume, job)
    with fn.when(~has_status(frame, Status.GOING)):
        fn.ret()
    for span in _spans_of_counts(program):
        with fn.range(span.start, span.stop) as slot:
            # Adding 0 turns -0, which would give a rate the wrong sign, into 0.
            frame[slot] = count = frame[slot] + 0.0
            with fn.when(count > LARGEST_COUNT, rarely=True):
                frame[STATUS], frame[PLACE] = TOO_LARGE, slot.to_real()
                fn.ret()


def _spans_of_counts(program: LoweredModel) -> list[range]:
    """The ranges of consecutive slots that hold counts."""
    spans: list[range] = []
    for compartment in program.system.compartments:
        if is_count(program.system, compartment.name):
            first = program.layout.slots[compartment.name]
            start = spans.pop().start if spans and spans[-1].stop == first else first
            spans.append(range(start, first + program.system.size(compartment.domain)))
    return spans

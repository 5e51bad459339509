"""The explicit solver: one run in each lane, each with its own time and step."""

from __future__ import annotations

from compartc._native.codegen.batch import has_status, is_busy
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, Value, select
from compartc._native.lowering.layout import END, ROW_TIME, STATUS, STOP, Status
from compartc._native.lowering.program import Program
from compartc._native.solvers.ode import troughs
from compartc._native.solvers.ode.course import Course
from compartc._native.solvers.ode.derivative import derivative
from compartc._native.solvers.ode.dormand_prince import Stepper
from compartc._native.solvers.ode.slots import CRAWLING, STIFF, Slots

# Stiffness is looked for after this many attempts with no stop, as SciPy must start afresh at each stop.
_CHECK_EVERY = 128.0
# Stability, not accuracy, limits the step when it is this many times the fastest time scale.
_STIFF = 1.0
# With fewer steps than this to go, the explicit solver finishes before SciPy would.
_WORTH_HANDING_OVER = 10_000.0
# A run is given up when it has slowed to a pace that would need more than a billion further steps.
_CHECKS_A_MILESTONE, _MOST_MILESTONES = 4_096.0, 2_000.0


def explicit_kernel(program: Program, lanes: int) -> Module:
    """A module whose function `solve` is a kernel for `Driver`."""
    module = Module()
    course = Course(module, program, lanes)
    frame, (address, budget) = routine(module, program, ADDRESS, INT, lanes=lanes, name="solve")
    fn, job, slots = frame.fn, Pointer(address, INT), course.slots
    stepper = Stepper(frame, slots, derivative(module, program, lanes), job)
    with fn.each_lane(has_status(frame, Status.IDLE)) as lane:
        frame.lane(lane).call(course.restart, job)
    with fn.range(0, budget):
        with fn.when(~is_busy(frame), rarely=True):
            fn.ret()
        eventful = stepper.attempt()
        troughs.watch(frame, slots, job, slots.y)
        if not program.switches.guards:
            eventful &= (frame[ROW_TIME] < frame[slots.now]) | (frame[slots.now] >= frame[STOP])
        with fn.each_lane(eventful) as lane:
            frame.lane(lane).call(course.follow, job)
        _check_stiffness(frame, slots)
    return module


def _check_stiffness(frame: Frame, slots: Slots) -> None:
    due = frame[slots.steps] >= _CHECK_EVERY
    with frame.fn.when(due.any(), rarely=True):
        far = frame[END] - frame[slots.now] > _WORTH_HANDING_OVER * frame[slots.step]
        suspect = far & (frame[slots.stiffness] > _STIFF) & frame[slots.sliding].eq(0.0)
        strikes = select(due, select(suspect, frame[slots.strikes] + 1.0, 0.0), frame[slots.strikes])
        stiff = due & (strikes >= 2.0) & has_status(frame, Status.GOING)
        frame[STATUS] = select(stiff, float(STIFF), frame[STATUS])
        frame[slots.strikes], frame[slots.steps] = strikes, select(due, 0.0, frame[slots.steps])
        _check_progress(frame, slots, due)


def _check_progress(frame: Frame, slots: Slots, due: Value) -> None:
    now, checks = frame[slots.now], frame[slots.checks] + due.to_real()
    judged, gained = checks >= _CHECKS_A_MILESTONE, now - frame[slots.milestone]
    hopeless = (frame[END] - now > _MOST_MILESTONES * gained) & (gained < 0.01 * now)
    frame[STATUS] = select(judged & hopeless & has_status(frame, Status.GOING), float(CRAWLING), frame[STATUS])
    frame[slots.checks] = select(judged, 0.0, checks)
    frame[slots.milestone] = select(judged, now, frame[slots.milestone])

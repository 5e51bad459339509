"""The solver's main loop. Each lane holds one run, with its own time, step and method."""

from __future__ import annotations

from typing import TYPE_CHECKING

from compartc._native.codegen.batch import has_status, is_busy
from compartc._native.codegen.frame import Frame, routine
from compartc._native.llvm.function import Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, Type, Value, select
from compartc._native.lowering.layout import END, ROW_TIME, STATUS, STOP, Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.lowering.shares import has_share_checks
from compartc._native.solvers.ode import troughs
from compartc._native.solvers.ode.dormand_prince import DormandPrince
from compartc._native.solvers.ode.equations import right_hand_side
from compartc._native.solvers.ode.slots import STIFF, TOO_SLOW, Slots
from compartc._native.solvers.ode.step_handler import StepHandler
from compartc._native.solvers.ode.stepping import StepContext, StepMethod, attempt_step

if TYPE_CHECKING:
    from compartc._native.solvers.ode.jacobian import Jacobian

# The method and the progress are checked after this many attempts with no stop between them.
_CHECK_EVERY = 128.0
# A run is tested for stalling after this many checks. It is given up if it would need `_MOST_STALL_TESTS` more,
# which comes to a billion steps.
_CHECKS_PER_STALL_TEST, _MOST_STALL_TESTS = 4_096.0, 2_000.0
# The work of an implicit step in explicit steps, apart from the factorisation.
_IMPLICIT_WORK = 8


def explicit_kernel(program: LoweredModel, lanes: int) -> Module:
    """Generate a kernel `solve` for `Driver`, in which a run that turns out to be stiff gets the status STIFF."""
    kernel = _Kernel(program, lanes)
    frame, explicit = kernel.frame, DormandPrince(kernel.context)
    with frame.fn.range(0, kernel.budget):
        kernel.return_unless_busy()
        kernel.advance(explicit, has_status(frame, Status.GOING), shared=False)
    return frame.fn.module


def switching_kernel(program: LoweredModel, lanes: int, jacobian: Jacobian) -> Module:
    """Generate a kernel `solve` in which each run switches between the explicit and the stiff method by itself.

    It works on the frames of `explicit_kernel`, and takes explicit steps with the same results. Its two further
    arguments are the addresses of a `rosenbrock.Workspace` and of the tables of a `sparse_lu.Elimination`.
    """
    from compartc._native.solvers.ode.rosenbrock import Rosenbrock
    from compartc._native.solvers.ode.sparse_lu import Table

    kernel = _Kernel(program, lanes, ADDRESS, ADDRESS)
    frame, fn, slots = kernel.frame, kernel.frame.fn, kernel.context.slots
    memory, tables = kernel.further[0], Pointer(kernel.further[1], INT)
    implicit_work = (tables[Table.OPERATIONS] + tables[Table.ENTRIES] * 10) // (20 * slots.pitch) + _IMPLICIT_WORK
    methods: list[StepMethod] = [DormandPrince(kernel.context), Rosenbrock(kernel.context, jacobian, memory, tables)]
    work = fn.variable(0)
    with fn.loop() as loop:
        loop.exit_if(work.value >= kernel.budget)
        for method in methods:
            kernel.return_unless_busy()
            active = has_status(frame, Status.GOING) & frame[slots.implicit].eq(float(method.implicit))
            with fn.when(active.any()):
                kernel.advance(method, active, shared=True)
                work.value = work.value + (implicit_work if method.implicit else 1)
    return fn.module


class _Kernel:
    """The function `solve`, which begins by giving a run to each idle lane. `further` are its extra arguments."""

    def __init__(self, program: LoweredModel, lanes: int, *further: Type) -> None:
        module = Module()
        self._handler = handler = StepHandler(module, program, lanes)
        self.frame, (job, self.budget, *self.further) = routine(
            module, program, ADDRESS, INT, *further, lanes=lanes, name="solve"
        )
        frame, self._job = self.frame, Pointer(job, INT)
        self.context = StepContext(frame, handler.slots, right_hand_side(module, program, lanes), self._job)
        with frame.fn.each_lane(has_status(frame, Status.IDLE)) as lane:
            frame.lane(lane).call(handler.restart, self._job)

    def return_unless_busy(self) -> None:
        with self.frame.fn.when(~is_busy(self.frame), rarely=True):
            self.frame.fn.ret()

    def advance(self, method: StepMethod, active: Value, shared: bool) -> None:
        """Attempt a step in the `active` lanes, and handle what happens in it. `shared` is as in `attempt_step`."""
        frame, slots = self.frame, self.context.slots
        needs_handler = attempt_step(self.context, method, active, shared)
        troughs.watch(frame, slots, self._job, slots.y, active if method.implicit else None)
        if not (frame.program.switches.guards or has_share_checks(frame.program.system)):
            has_row_or_stop = (frame[ROW_TIME] < frame[slots.now]) | (frame[slots.now] >= frame[STOP])
            needs_handler &= has_row_or_stop | (frame[slots.maybe_negative] > 0.0)
        with frame.fn.each_lane(needs_handler) as lane:
            frame.lane(lane).call(self._handler.after_step, self._job)
        due = frame[slots.attempts] >= _CHECK_EVERY
        with frame.fn.when(due.any(), rarely=True):
            due &= active
            frame[slots.attempts] = select(due, 0.0, frame[slots.attempts])
            _check_progress(frame, slots, due)
            _check_method(frame, slots, method, due, can_switch=shared)


def _check_method(frame: Frame, slots: Slots, method: StepMethod, due: Value, can_switch: bool) -> None:
    """Leave the method in the lanes where it has been unsuitable at several checks in a row."""
    unsuitable = method.is_unsuitable() & frame[slots.sliding].eq(0.0)
    unsuited_checks = select(
        due, select(unsuitable, frame[slots.unsuited_checks] + 1.0, 0.0), frame[slots.unsuited_checks]
    )
    leaving = due & (unsuited_checks >= float(method.checks_before_switch)) & has_status(frame, Status.GOING)
    frame[slots.unsuited_checks] = select(leaving, 0.0, unsuited_checks)
    frame[slots.implicit] = select(leaving, float(not method.implicit), frame[slots.implicit])
    if not can_switch:
        frame[STATUS] = select(leaving, float(STIFF), frame[STATUS])


def _check_progress(frame: Frame, slots: Slots, due: Value) -> None:
    """Give up the runs that have slowed so much that they would never end."""
    now, checks = frame[slots.now], frame[slots.checks] + due.to_real()
    judged, gained = checks >= _CHECKS_PER_STALL_TEST, now - frame[slots.progress_time]
    hopeless = (frame[END] - now > _MOST_STALL_TESTS * gained) & (gained < 0.01 * now)
    frame[STATUS] = select(judged & hopeless & has_status(frame, Status.GOING), float(TOO_SLOW), frame[STATUS])
    frame[slots.checks] = select(judged, 0.0, checks)
    frame[slots.progress_time] = select(judged, now, frame[slots.progress_time])

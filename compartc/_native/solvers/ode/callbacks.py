"""The native functions that SciPy's solvers are run on. All work on a single frame."""

from __future__ import annotations

from collections.abc import Collection

from compartc._native.codegen.arithmetic import neighbour
from compartc._native.codegen.batch import Job, has_status
from compartc._native.codegen.frame import Frame
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function, Module
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import ADDRESS, INT, REAL, Value
from compartc._native.lowering.layout import ROW, ROWS_BEFORE, STOP, TIME, Status
from compartc._native.lowering.program import Program
from compartc._native.solvers.ode import troughs
from compartc._native.solvers.ode.course import Course
from compartc._native.solvers.ode.derivative import derivative

_ROOT_EPSILON = 2.0**-26


def callbacks(program: Program, held: Collection[str]) -> Module:
    """Times are counted from TIME, the last stop, so that a fast change just after it can be resolved."""
    module = Module()
    course, whole = Course(module, program, 1), derivative(module, program, 1)
    _slope(course, whole)
    _jacobian(course, whole, derivative(module, program, 1, held) if held else whole)
    _land(course)
    frame, (job,) = course.routines.new(ADDRESS, name="follow")
    frame.call(course.follow, job)
    return module


def _callback(course: Course, name: str) -> tuple[Frame, Pointer, Value]:
    """A function of one array of words: the addresses of the frame, the pools and the job, then its own.

    Each further argument would cost ctypes more than a small model's slope does. The time is in `step`.
    """
    fn = course.routines.module.function(name, [ADDRESS])
    words = Pointer(fn.arguments[0], INT)
    frame = Frame(fn, course.program, words.pointer(0, REAL), words.pointer(1, REAL), words.pointer(2, INT))
    return frame, words, maths.minimum(frame[TIME] + frame[course.slots.step], neighbour(frame[STOP], -1))


def _slope(course: Course, whole: Function) -> None:
    """`slope` of the frame's state, into the first stage."""
    (frame, words, time), slots = _callback(course, "slope"), course.slots
    frame.call(whole, time, frame.cells + slots.stages[0])
    troughs.watch(frame, slots, words.pointer(3, INT), slots.state, implicit=True)


def _jacobian(course: Course, whole: Function, partial: Function) -> None:
    """`jacobian` by forward differences. Its words: the count of groups, a coupling's arrays, the entries."""
    (frame, words, time), slots = _callback(course, "jacobian"), course.slots
    fn, atol, groups = frame.fn, words.pointer(3, REAL)[Job.ATOL], words[4]
    starts, rows, group_starts, columns = (words.pointer(word, INT) for word in range(5, 9))
    entries = words.pointer(9, REAL)
    base, moved, saved = slots.stages[:3]
    frame.call(whole, time, frame.cells + base)
    with fn.range(0, groups) as group:
        with fn.range(group_starts[group], group_starts[group + 1]) as member:
            column = columns[member]
            frame[saved + column] = y = frame[slots.state + column]
            frame[slots.state + column] = y + maths.maximum(_ROOT_EPSILON * maths.absolute(y), atol)
        frame.call(partial, time, frame.cells + moved)
        with fn.range(group_starts[group], group_starts[group + 1]) as member:
            column = columns[member]
            change = frame[slots.state + column] - frame[saved + column]
            frame[slots.state + column] = frame[saved + column]
            with fn.range(starts[column], starts[column + 1]) as entry:
                entries[entry] = (frame[moved + rows[entry]] - frame[base + rows[entry]]) / change


def _land(course: Course) -> None:
    """`land(job, states)`: given the state at each row before STOP and then at STOP, arrive there."""
    frame, (address, given) = course.routines.new(ADDRESS, ADDRESS, name="land")
    job, slots, first_row = Pointer(address, INT), course.slots, frame[ROW]

    def load(_: Value) -> None:
        state = Pointer(given, REAL) + (frame[ROW] - first_row).to_int() * slots.n
        for i in frame.each(slots.n):
            frame[slots.state + i] = state[i]

    course.batch.write_rows(frame, job, frame[ROWS_BEFORE], load)
    with frame.fn.when(has_status(frame, Status.GOING)):
        load(frame[STOP])
        frame[TIME] = frame[STOP]
    frame.call(course.restart, job)

"""The protocol of a step method, and the step-size control that all methods share.

Everything here generates code for a vector of runs, one in each lane, each with its own time and step.
"""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import NamedTuple, Protocol

from compartc._native.codegen.arithmetic import adjacent_float
from compartc._native.codegen.batch import Job
from compartc._native.codegen.frame import Frame
from compartc._native.llvm.function import Function
from compartc._native.llvm.maths import absolute, maximum, minimum
from compartc._native.llvm.memory import Pointer, Variable
from compartc._native.llvm.values import REAL, Operand, Value, select
from compartc._native.lowering.layout import STATUS, STOP, TIME
from compartc._native.solvers.ode import negatives
from compartc._native.solvers.ode.slots import STEP_UNDERFLOW, Slots, vectorised

# The shortest step that the time resolves, as a fraction of the time.
_SHORTEST = 2.0**-49
# An explicit method crosses a jump in a rate with two or three of the shortest steps. A pole takes hundreds.
_MOST_FORCED_STEPS = 8.0
# An implicit method gets through the fastest transient in fewer steps than this.
_MOST_UNRESOLVED_STEPS = 1_000.0
(_BITS_OF_ONE,) = struct.unpack("q", struct.pack("d", 1.0))


class Step(NamedTuple):
    """The step that each lane attempts."""

    start: Value
    end: Value
    size: Value
    # The double before the next stop. A rate may jump at the stop, so it is never evaluated later than this.
    latest: Value

    def time(self, fraction: float) -> Value:
        """The time at which to evaluate the rates, a given fraction of the way through the step."""
        return minimum(self.start + fraction * self.size if fraction < 1 else self.end, self.latest)


class StepMethod(Protocol):
    """A one-step method with an error estimate and dense output. It may have any number of stages.

    A method computes in every lane, whether or not the lane uses it, and must keep the lanes independent.
    It must not change `y` or `dydt`. Its stages need not survive from one attempt to the next.
    """

    # Whether the method is stable at any step size.
    implicit: bool
    # How many checks in a row must find the method unsuitable before a run leaves it.
    checks_before_switch: int

    def attempt(self, step: Step) -> tuple[Value, Value]:
        """Compute a step from the state `y`, whose derivative is `dydt`, and leave its end in the slots `state`.

        Args:
            step: The times and the size of the step.

        Returns:
            The largest estimated error of any element, in units of that element's tolerance, and whether
            every value that was computed is finite. Where one is not, the error has no meaning.
        """

    def dense_output(self, step: Step, i: Operand, rise: Value) -> tuple[Sequence[Value], Value]:
        """Describe one element, or one vector of elements, over the step that was just attempted.

        Args:
            step: The step that `attempt` was given.
            i: The position of the element in the state.
            rise: The element's value at the end of the step, less its value at the start.

        Returns:
            The terms c, d and e of the polynomial that `Interpolant` defines, and the derivative at the end.
        """

    def step_factor(self, error: Value, last_error: Value, accepted: Value) -> tuple[Value, Value]:
        """Choose the size of the next step.

        Args:
            error: The error from `attempt`, limited to the range from 1e-10 to 1e10.
            last_error: What this function returned for it in the lane's previous attempt, or at first 1e-4.
            accepted: Whether the step was accepted.

        Returns:
            The ratio of the next step to this one, and the next value of `last_error`.
        """

    def is_unsuitable(self) -> Value:
        """Return whether the last attempt suggests that the other kind of method would be quicker."""


class StepContext:
    """What the code of a method works with: the frames, the tolerances and the right-hand side."""

    def __init__(self, frame: Frame, slots: Slots, right_hand_side: Function, job: Pointer) -> None:
        self.frame, self.slots, self.job, self._right_hand_side = frame, slots, job, right_hand_side
        # The frame for loops over the state.
        self.arrays = vectorised(frame)
        self.rtol, self.atol = (job.cast(REAL)[word] for word in (Job.RTOL, Job.ATOL))

    def elements(self) -> Iterable[Operand]:
        """Loop over the positions in the state, for use with `arrays`."""
        return self.arrays.each(self.slots.n)

    def evaluate(self, time: Value, result: Pointer) -> None:
        """Write the derivative of the slots `state` at `time` to the array `result`."""
        self.frame.call(self._right_hand_side, time, result)

    def tolerance(self, old: Value, new: Value, rtol: Value | None = None) -> Value:
        """The error allowed in an element that goes from `old` to `new` in one step."""
        return self.atol + (self.rtol if rtol is None else rtol) * maximum(absolute(old), absolute(new))

    def accumulator(self) -> Variable:
        """A variable, at first 0, for a total or a maximum over `elements`. Read it with `reduced`."""
        return self.frame.fn.variable(0.0, REAL.wide(self.frame.lanes * self.arrays.reach))

    def reduced(self, accumulator: Variable, combine: Callable[[Value, Value], Value] = maximum) -> Value:
        """One value for each run. A lone run has several elements in the lanes of an accumulator."""
        return accumulator.value.folded(combine) if self.arrays.reach > 1 else accumulator.value


def attempt_step(context: StepContext, method: StepMethod, active: Value, shared: bool) -> Value:
    """Attempt one step in the `active` lanes, and return those in which it was accepted.

    The others have a shorter step to try next, or the status STEP_UNDERFLOW. `shared` says that lanes which
    are not active may be running another method, so their slots must be preserved.
    """
    frame, slots = context.frame, context.slots

    def update(slot: int, value: Value) -> None:
        frame[slot] = select(active, value, frame[slot]) if shared else value

    now, stop, wanted = frame[slots.now], frame[STOP], frame[slots.step]
    end = select(now + 1.01 * wanted >= stop, stop, now + wanted)
    size, shortest = end - now, now * _SHORTEST + 1e-300
    if method.implicit:
        # The transient after an event may be too fast for the time to resolve. Such steps keep their true
        # size, and the time advances by at least one double.
        end = maximum(end, adjacent_float(now, 1))
        size = select(wanted < shortest, minimum(wanted, end - now), size)
    step = Step(now, end, size, adjacent_float(stop, -1))
    _refresh_derivative(context, now)
    error, finite = method.attempt(step)

    sliding, tiny_steps = frame[slots.sliding] > 0.0, frame[slots.tiny_steps]
    accepted = accurate = (error <= 1.0) | sliding
    if method.implicit:
        update(slots.tiny_steps, select(wanted < shortest, tiny_steps + 1.0, 0.0))
        at_limit, shortest = (tiny_steps > _MOST_UNRESOLVED_STEPS) | (size < 1e-290), frame.fn.value(0.0)
        accepted &= tiny_steps <= _MOST_UNRESOLVED_STEPS
    else:
        at_limit = size <= 1.5 * shortest
        if any(owner.is_rate for owner in frame.program.switches.guards.values()):
            accepted |= at_limit & (tiny_steps < _MOST_FORCED_STEPS)
            update(slots.tiny_steps, select(accurate, 0.0, tiny_steps + at_limit.to_real()))
    accepted &= active & finite
    _commit(context, method, step, accepted)

    factor, last_error = method.step_factor(minimum(maximum(error, 1e-10), 1e10), frame[slots.last_error], accepted)
    proposal = size * select(finite, factor, 0.25)
    # A step that a stop has cut short is no evidence against the longer one.
    proposal = select(accepted & end.eq(stop), maximum(proposal, wanted), proposal)
    underflow = active & ~accepted & (at_limit | sliding)
    update(slots.last_error, last_error)
    update(slots.step, select(underflow, size, select(sliding, wanted, maximum(proposal, shortest))))
    update(slots.attempts, frame[slots.attempts] + 1.0)
    frame[STATUS] = select(underflow, float(STEP_UNDERFLOW), frame[STATUS])
    frame[slots.before] = now
    frame[slots.now] = frame[TIME] = select(accepted, end, now)
    return accepted


def _refresh_derivative(context: StepContext, now: Value) -> None:
    """Compute `dydt` if it is stale in any lane. The other lanes get the value that they already have."""
    frame, arrays, slots = context.frame, context.arrays, context.slots
    with frame.fn.when((frame[slots.stale] > 0.0).any()):
        for i in context.elements():
            arrays[slots.state + i] = arrays[slots.y + i]
        context.evaluate(now, frame.cells + slots.dydt)
        frame[slots.stale] = 0.0


def _commit(context: StepContext, method: StepMethod, step: Step, accepted: Value) -> None:
    """Store the interpolant, and move the lanes that accepted the step to its end."""
    frame, arrays, slots = context.frame, context.arrays, context.slots
    lowest = context.accumulator()
    for i in context.elements():
        old, new = arrays[slots.y + i], arrays[slots.state + i]
        curvature, dydt = method.dense_output(step, i, rise := new - old)
        for slot, term in zip(slots.interpolant, (old, rise, *curvature), strict=True):
            arrays[slot + i] = term
        arrays[slots.y + i] = select(accepted, new, old)
        arrays[slots.dydt + i] = select(accepted, dydt, arrays[slots.dydt + i])
        arrays[slots.peak + i] = peak = maximum(old, arrays[slots.peak + i])
        bound = negatives.lower_bound(new, curvature) + negatives.relative_allowance(context.rtol) * peak
        lowest.value = minimum(bound, lowest.value)
    negative = context.reduced(lowest, minimum) < -negatives.absolute_allowance(context.atol)
    frame[slots.maybe_negative] = (negative & frame[slots.has_snapshot].eq(0.0)).to_real()


def linear_combination(weights: Sequence[Operand], values: Iterable[Value]) -> Value:
    """The sum of each value times its weight, without the terms whose weight is the constant 0."""
    pairs = zip(weights, values, strict=False)
    return reduce(operator.add, (value * weight for weight, value in pairs if isinstance(weight, Value) or weight))


def approximate_power(*factors: tuple[Value, Sequence[int]]) -> Value:
    """A product of powers of positive numbers, to within a few percent.

    Each exponent is a list of terms, in which k stands for 2^-k and -k for -2^-k. The bits of a double are
    nearly its logarithm, so shifts do the work, and give the same result on every processor.
    """
    bits = factors[0][0].fn.value(_BITS_OF_ONE)
    for base, exponent in factors:
        for term in exponent:
            part = (base.reinterpret() >> abs(term)) - (_BITS_OF_ONE >> abs(term))
            bits = bits + part if term > 0 else bits - part
    return bits.reinterpret()

"""One attempt at a step of the Dormand-Prince 5(4) pair, in every lane.

The coefficients, the dense output and the step control are those of Hairer, Nørsett and Wanner's DOPRI5.
"""

from __future__ import annotations

import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import TypeVar

from compartc._native.codegen.arithmetic import neighbour
from compartc._native.codegen.batch import Job, has_status
from compartc._native.codegen.frame import Frame
from compartc._native.llvm import maths
from compartc._native.llvm.function import Function
from compartc._native.llvm.maths import absolute, maximum, minimum
from compartc._native.llvm.memory import Pointer
from compartc._native.llvm.values import REAL, Operand, Value, select
from compartc._native.lowering.layout import STATUS, STOP, TIME, Status
from compartc._native.solvers.ode.slots import STALLED, Slots

Bits = TypeVar("Bits", int, Value)

NODES = 0.0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0, 1.0
WEIGHTS = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = 71 / 57600, 0.0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
_DENSE = (
    *(-12715105075 / 11282082432, 0.0, 87487479700 / 32700410799, -10690763975 / 1880347072),
    *(701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423),
)
# The shortest step, as a fraction of the time.
_SHORTEST = 2.0**-49
# Crossing a jump in a rate takes two or three steps too short to shrink. A pole takes hundreds.
_MOST_FORCED = 8.0


class Stepper:
    def __init__(self, frame: Frame, slots: Slots, derivative: Function, job: Pointer) -> None:
        self._frame, self._slots, self._derivative = frame, slots, derivative
        self._arrays = slots.arrays(frame)
        self._type = REAL.wide(frame.lanes * self._arrays.reach)
        self._rtol, self._atol = (job.cast(REAL)[word] for word in (Job.RTOL, Job.ATOL))

    def attempt(self) -> Value:
        """Gives the lanes whose step was taken. The others have a shorter one to try, or have stalled."""
        frame, slots = self._frame, self._slots
        now, stop, wanted = frame[slots.now], frame[STOP], frame[slots.step]
        later = select(now + 1.01 * wanted >= stop, stop, now + wanted)
        step = later - now
        spread = self._stages(now, later, neighbour(stop, -1))
        error, finite = self._error(step, spread)

        going, sliding = has_status(frame, Status.GOING), frame[slots.sliding] > 0.0
        shortest = now * _SHORTEST + 1e-300
        cornered, accurate = step <= 1.5 * shortest, (error <= 1.0) | sliding
        taken = accurate
        if any(owner.is_rate for owner in frame.program.switches.guards.values()):
            taken |= cornered & (frame[slots.forced] < _MOST_FORCED)
            frame[slots.forced] = select(accurate, 0.0, frame[slots.forced] + cornered.to_real())
        taken &= going & finite
        self._commit(taken, step)

        proposal = step * select(finite, self._factor(error, taken), 0.25)
        # A step cut short by a stop says nothing against the longer one.
        proposal = select(taken & later.eq(stop), maximum(proposal, wanted), proposal)
        stalled = going & ~taken & (cornered | sliding)
        frame[slots.step] = select(stalled, step, select(sliding, wanted, maximum(proposal, shortest)))
        frame[STATUS] = select(stalled, float(STALLED), frame[STATUS])
        frame[slots.before] = now
        frame[slots.now] = frame[TIME] = select(taken, later, now)
        frame[slots.steps] = frame[slots.steps] + 1.0
        return taken

    def _stages(self, now: Value, later: Value, latest: Value) -> Value:
        """Gives the distance between the last two stages' states.

        A rate may jump at the stop, so no stage is later than `latest`, the double before it.
        """
        frame, arrays, slots = self._frame, self._arrays, self._slots
        with frame.fn.when((frame[slots.fresh] > 0.0).any()):
            # A lane that is not fresh gets the value that it already has.
            for i in arrays.each(slots.n):
                arrays[slots.state + i] = arrays[slots.y + i]
            frame.call(self._derivative, now, frame.cells + slots.stages[0])
            frame[slots.fresh] = 0.0
        step, spread = later - now, frame.fn.variable(0.0, self._type)
        for stage in range(1, 7):
            weights = [step * weight if weight else None for weight in WEIGHTS[stage]]
            for i in arrays.each(slots.n):
                terms = [
                    weight * arrays[k + i]
                    for weight, k in zip(weights, slots.stages, strict=False)
                    if weight is not None
                ]
                state = arrays[slots.y + i] + _total(terms)
                if stage == 6:
                    spread.value = maximum(absolute(state - arrays[slots.state + i]), spread.value)
                arrays[slots.state + i] = state
            time = minimum(now + NODES[stage] * step if NODES[stage] < 1 else later, latest)
            frame.call(self._derivative, time, frame.cells + slots.stages[stage])
        return self._largest(spread.value)

    def _error(self, step: Value, spread: Value) -> tuple[Value, Value]:
        """The largest error in units of its tolerance, so a small group is not lost among many."""
        frame, arrays, slots = self._frame, self._arrays, self._slots
        worst, poison, change = (frame.fn.variable(0.0, self._type) for _ in range(3))
        for i in arrays.each(slots.n):
            k, new = [arrays[stage + i] for stage in slots.stages], arrays[slots.state + i]
            scale = self._atol + self._rtol * maximum(absolute(arrays[slots.y + i]), absolute(new))
            error = _combined(_ERROR, k)
            worst.value = maximum(absolute(error) / scale, worst.value)
            poison.value = poison.value + 0.0 * (error + k[1] + new)
            change.value = maximum(absolute(k[6] - k[5]), change.value)
        frame[slots.stiffness] = step * self._largest(change.value) / spread
        return self._largest(worst.value) * step, self._overall(poison.value, operator.add).eq(0.0)

    def _commit(self, taken: Value, step: Value) -> None:
        arrays, slots = self._arrays, self._slots
        for i in arrays.each(slots.n):
            k = [arrays[stage + i] for stage in slots.stages]
            old, new = arrays[slots.y + i], arrays[slots.state + i]
            rise = new - old
            bow = step * k[0] - rise
            terms = old, rise, bow, rise - step * k[6] - bow, step * _combined(_DENSE, k)
            for slot, term in zip(slots.quartic, terms, strict=True):
                arrays[slot + i] = term
            arrays[slots.y + i] = select(taken, new, old)
            arrays[slots.stages[0] + i] = select(taken, k[6], k[0])

    def _largest(self, sizes: Value) -> Value:
        return self._overall(sizes, maximum)

    def _overall(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """One value for each run, where the lanes of `value` are the elements of a lone run."""
        return value.folded(combine) if self._arrays.reach > 1 else value

    def _factor(self, error: Value, taken: Value) -> Value:
        """0.9 error^-0.17 last^0.04, from the bits of a double, which are nearly its logarithm."""
        frame, slots = self._frame, self._slots
        error, last = maths.minimum(maximum(error, 1e-10), 1e10), frame[slots.last_error]
        frame[slots.last_error] = select(taken, maximum(error, 1e-4), last)
        (one,) = struct.unpack("q", struct.pack("d", 1.0))
        bits = _exponent(error.reinterpret(), last.reinterpret()) + (one - _exponent(one, one))
        return minimum(maximum(0.9 * bits.reinterpret(), 0.2), select(taken, 10.0, 0.9))


def _exponent(error: Bits, last: Bits) -> Bits:
    return (last >> 5) + (last >> 7) - (error >> 3) - (error >> 5) - (error >> 6)


def _total(terms: Iterable[Value]) -> Value:
    return reduce(operator.add, terms)


def _combined(weights: Sequence[Operand], stages: Sequence[Value]) -> Value:
    return _total(stage * weight for weight, stage in zip(weights, stages, strict=True) if weight)

"""The explicit Dormand-Prince 5(4) pair.

The coefficients, the dense output and the step control are those of Hairer, Nørsett and Wanner's DOPRI5.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence

from compartc._native.llvm.maths import absolute, maximum, minimum
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.lowering.layout import END
from compartc._native.solvers.ode.slots import Slots
from compartc._native.solvers.ode.stepping import Step, StepContext, approximate_power, linear_combination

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
# The first stage is `dydt`, and each of the others needs an array in the frame.
SCRATCH_ARRAYS = len(NODES) - 1
# Stability, not accuracy, limits a step that is this many times the fastest time scale.
_STIFF = 1.0
# With fewer steps than this to go, finishing takes less time than compiling a stiff method.
_WORTH_SWITCHING = 10_000.0


def stage_slots(slots: Slots) -> list[int]:
    """The first slot of the derivative at each stage."""
    return [slots.dydt, *map(slots.scratch, range(SCRATCH_ARRAYS))]


class DormandPrince:
    """A `StepMethod`. Its measure of stiffness is the step times an estimate of the fastest rate of decay."""

    implicit = False
    checks_before_switch = 2

    def __init__(self, context: StepContext) -> None:
        self._context, self._stages = context, stage_slots(context.slots)

    def attempt(self, step: Step) -> tuple[Value, Value]:
        context = self._context
        arrays, slots = context.arrays, context.slots
        distance = self._compute_stages(step)
        # `nan_check` is a sum of zeros, unless some value is not finite.
        worst, nan_check, change = (context.accumulator() for _ in range(3))
        for i in context.elements():
            k, new = self._stage_values(i), arrays[slots.state + i]
            error = linear_combination(_ERROR, k)
            worst.value = maximum(absolute(error) / context.tolerance(arrays[slots.y + i], new), worst.value)
            nan_check.value = nan_check.value + 0.0 * (error + k[1] + new)
            change.value = maximum(absolute(k[-1] - k[-2]), change.value)
        context.frame[slots.stiffness] = step.size * context.reduced(change) / distance
        return context.reduced(worst) * step.size, context.reduced(nan_check, operator.add).eq(0.0)

    def dense_output(self, step: Step, i: Operand, rise: Value) -> tuple[Sequence[Value], Value]:
        k = self._stage_values(i)
        c = step.size * k[0] - rise
        return (c, rise - step.size * k[-1] - c, step.size * linear_combination(_DENSE, k)), k[-1]

    def step_factor(self, error: Value, last_error: Value, accepted: Value) -> tuple[Value, Value]:
        # Proportional-integral control, with the factor 0.9 error^-0.17 last_error^0.04.
        factor = 0.9 * approximate_power((error, (-3, -5, -6)), (last_error, (5, 7)))
        factor = minimum(maximum(factor, 0.2), select(accepted, 10.0, 0.9))
        return factor, select(accepted, maximum(error, 1e-4), last_error)

    def is_unsuitable(self) -> Value:
        frame, slots = self._context.frame, self._context.slots
        far_to_go = frame[END] - frame[slots.now] > _WORTH_SWITCHING * frame[slots.step]
        return far_to_go & (frame[slots.stiffness] > _STIFF)

    def _compute_stages(self, step: Step) -> Value:
        """Compute every stage, and return the distance between the states of the last two, which share a time."""
        context = self._context
        arrays, slots, distance = context.arrays, context.slots, context.accumulator()
        for stage in range(1, len(NODES)):
            weights = [step.size * weight if weight else 0.0 for weight in WEIGHTS[stage]]
            for i in context.elements():
                state = arrays[slots.y + i] + linear_combination(weights, (arrays[k + i] for k in self._stages))
                if stage == len(NODES) - 1:
                    distance.value = maximum(absolute(state - arrays[slots.state + i]), distance.value)
                arrays[slots.state + i] = state
            context.evaluate(step.time(NODES[stage]), context.frame.cells + self._stages[stage])
        return context.reduced(distance)

    def _stage_values(self, i: Operand) -> list[Value]:
        return [self._context.arrays[stage + i] for stage in self._stages]

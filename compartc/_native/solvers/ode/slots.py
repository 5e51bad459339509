"""The slots and statuses that the ODE solver adds to a run's frame."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

from compartc._model.expression import Floats
from compartc._native.codegen.frame import Frame
from compartc._native.llvm import jit
from compartc._native.lowering.layout import WIDEST, Status
from compartc._native.lowering.program import LoweredModel

# The step has shrunk to nothing.
STEP_UNDERFLOW = Status.OWN
# The run needs a stiff solver that the kernel does not contain.
STIFF = Status.OWN + 1
# A rate switches back and forth so quickly that the state is sliding along the switch.
CHATTERING = Status.OWN + 2
# The steps have long been too short for the run ever to end.
TOO_SLOW = Status.OWN + 3

# A state with fewer elements than this is no quicker as a vector.
_FEWEST_VECTORISED = 3
_INTERPOLANT_TERMS = 5


class Slots:
    """The number of each slot. An array over the state is given by its first slot, and is padded with zeros."""

    def __init__(self, program: LoweredModel) -> None:
        # The number of equations, and the length of a padded array.
        self.n = program.layout.state_size
        self.pitch = padded(self.n)
        # The state that formulas read, which each stage and each row overwrites.
        self.state = program.layout.state
        scalars = count(program.layout.size)
        # 1 once this lane holds a `snapshot`. It is the only slot that a new run does not reset.
        self.has_snapshot = next(scalars)
        # The last step ran from `before` to `now`. `step` is the size of the next.
        self.before, self.now, self.step = next(scalars), next(scalars), next(scalars)
        # The error of an earlier step, which a method may keep for choosing the size of the next.
        self.last_error = next(scalars)
        # 1 when `dydt` must be computed again, because the state or the rates have jumped.
        self.stale = next(scalars)
        # 1 while the run uses the stiff method.
        self.implicit = next(scalars)
        # A method's measure of how stiff the last step was.
        self.stiffness = next(scalars)
        # The attempts since the last stop or check, and how many checks in a row favoured the other method.
        self.attempts, self.unsuited_checks = next(scalars), next(scalars)
        # The number of checks since the time `progress_time`, at which progress was last judged.
        self.checks, self.progress_time = next(scalars), next(scalars)
        # The number of steps in a row that were too short for the time to resolve.
        self.tiny_steps = next(scalars)
        # How often a rate has switched since `switches_since`, and how many fixed steps of sliding are left.
        self.switches, self.switches_since, self.sliding = next(scalars), next(scalars), next(scalars)
        # How often the stiff solver has failed since the last stop.
        self.failures = next(scalars)
        # 1 if a compartment may have been negative during the last step.
        self.maybe_negative = next(scalars)

        arrays = count(padded(next(scalars)), self.pitch)
        # The state at `now`, its derivative, and the largest value that each compartment has had.
        self.y, self.dydt, self.peak = next(arrays), next(arrays), next(arrays)
        # The terms of the polynomial through the last step, as `Interpolant` reads them.
        self.interpolant = [next(arrays) for _ in range(_INTERPOLANT_TERMS)]
        # The phase of the infection as a whole and then of each infected element, as `troughs` defines it.
        infected = sum(program.system.size(program.system.family[name].domain) for name in program.system.infected)
        self.troughs, self.trough_count = next(arrays), infected + (infected > 1)
        # A copy of the model's slots from when a compartment was first found to be negative.
        self.snapshot = self.troughs + padded(self.trough_count)
        self._scratch = self.snapshot + padded(program.layout.size)

    def scratch(self, number: int) -> int:
        """The first slot of one of the arrays that a method may use for its stages.

        A frame with room for k of them has `scratch(k)` slots.
        """
        return self._scratch + number * self.pitch

    def array(self, frame: Floats, first: int) -> Floats:
        """A view of the array over the state that starts at the slot `first`."""
        return frame[first : first + self.n]


def vectorised(frame: Frame) -> Frame:
    """Return the frame to use in loops over the state. A lone run handles a vector of elements at once."""
    worthwhile = frame.is_alone and frame.program.layout.state_size >= _FEWEST_VECTORISED
    return replace(frame, reach=jit.target().width) if worthwhile else frame


def padded(length: int) -> int:
    """Round a length up to a whole number of the widest vectors."""
    return length + -length % WIDEST

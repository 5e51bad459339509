"""The slots that the ODE solver adds to a frame."""

from __future__ import annotations

from itertools import count

from compartc._native.lowering.layout import Status
from compartc._native.lowering.program import Program

# The step has shrunk to nothing; SciPy should take over; the state has begun to slide along a switch.
STALLED, STIFF, CHATTERING = range(Status.OWN, Status.OWN + 3)


class Slots:
    def __init__(self, program: Program) -> None:
        self.n = n = program.layout.state_size
        # The state that formulas read, which each stage and each row overwrites.
        self.state = program.layout.state
        scalars = count(program.layout.size)
        # The last step ran from `before` to `now`. `step` is the size of the next.
        self.before, self.now, self.step, self.last_error = (next(scalars) for _ in range(4))
        # 1 when the first stage must be computed again, as the state or the rates have jumped.
        self.fresh = next(scalars)
        # The step times the fastest rate of decay; steps since that was looked at; how often it was high.
        self.stiffness, self.steps, self.strikes = (next(scalars) for _ in range(3))
        # Steps in a row that were too short to shrink, and were taken whatever their error.
        self.forced = next(scalars)
        # Switches of a rate since `flips_start`, and how many more steps are of a fixed size because of them.
        self.flips, self.flips_start, self.sliding = (next(scalars) for _ in range(3))
        # How often SciPy has failed since it last reached a stop.
        self.failures = next(scalars)
        # The state at `now`; the stages; the quartic through the last step, as `interpolant` reads it.
        self.y = next(scalars)
        self.stages = [self.y + n * (1 + stage) for stage in range(7)]
        self.quartic = [self.y + n * (8 + term) for term in range(5)]
        self.size = self.y + n * 13

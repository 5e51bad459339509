"""The slots that the ODE solver adds to a frame."""

from __future__ import annotations

from dataclasses import replace
from itertools import count

from compartc._model.expression import Floats
from compartc._native.codegen.frame import Frame
from compartc._native.llvm import jit
from compartc._native.lowering.layout import WIDEST, Status
from compartc._native.lowering.program import Program

# The step has shrunk to nothing; SciPy should take over; the state has begun to slide along a switch;
# steps have long been too short for the run ever to end.
STALLED, STIFF, CHATTERING, CRAWLING = range(Status.OWN, Status.OWN + 4)

# With fewer elements, a vector of them is no quicker.
_FEWEST_PACKED = 3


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
        # How often stiffness has been looked for since the time `milestone`.
        self.checks, self.milestone = next(scalars), next(scalars)
        # Steps in a row that were too short to shrink, and were taken whatever their error.
        self.forced = next(scalars)
        # Switches of a rate since `flips_start`, and how many more steps are of a fixed size because of them.
        self.flips, self.flips_start, self.sliding = (next(scalars) for _ in range(3))
        # How often SciPy has failed since it last reached a stop.
        self.failures = next(scalars)
        # The state at `now`; the stages; the quartic through the last step, as `interpolant` reads it.
        self.y, self.pitch = _padded(next(scalars)), _padded(n)
        self.stages = [self.y + self.pitch * (1 + stage) for stage in range(7)]
        self.quartic = [self.y + self.pitch * (8 + term) for term in range(5)]
        # Whether infection has been seen, and has since sunk below the tolerance: all of it, then each element.
        infected = sum(program.system.size(program.system.family[name].domain) for name in program.system.infected)
        self.troughs, self.trough_count = self.y + self.pitch * 13, infected + (infected > 1)
        self.size = self.troughs + _padded(self.trough_count)

    def matrix(self, frame: Floats, rows: list[int]) -> Floats:
        """A view of `stages` or `quartic`."""
        return frame[rows[0] : rows[-1] + self.pitch].reshape(len(rows), self.pitch)[:, : self.n]

    def arrays(self, frame: Frame) -> Frame:
        """The frame, for loops over the state. A lone run works on as many elements at once as will fit."""
        return replace(frame, reach=jit.target().width) if frame.is_alone and self.n >= _FEWEST_PACKED else frame


def _padded(count: int) -> int:
    return count + -count % WIDEST

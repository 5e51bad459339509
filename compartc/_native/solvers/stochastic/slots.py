"""The slots and statuses that stochastic methods add to a frame."""

from __future__ import annotations

from compartc._native.lowering.layout import Status
from compartc._native.lowering.program import Program
from compartc._native.random.streams import WORDS, Draws

# A run would not finish in any reasonable time; a count is past the whole numbers that a double holds.
RUNAWAY, TOO_LARGE = range(Status.OWN, Status.OWN + 2)


class Slots:
    def __init__(self, program: Program) -> None:
        self.size = program.layout.size
        self.words = self.reserve(WORDS)
        # A rate between this and 0 is rounding, as in `1 - 0.9 - 0.1`, and counts as 0.
        self.least_rate = self.reserve()

    def reserve(self, count: int = 1) -> int:
        self.size += count
        return self.size - count


class ExactSlots(Slots):
    def __init__(self, program: Program) -> None:
        super().__init__(program)
        # The next firing, drawn ahead: the hazard left before it, and the uniform that picks its flow.
        self.draws = [self.reserve() for _ in Draws._fields]
        self.wait, self.pick = self.draws[:2]
        # Up to this time a firing needs no attention.
        self.horizon = self.reserve()
        # Up to this time no condition changes at the present state.
        self.cleared = self.reserve()
        # The bounds on rates hold before `window_end`. `width` is the length to try for the next window.
        self.window_end, self.width = self.reserve(), self.reserve()
        # Steps since the time `counted_from`, and the steps in a unit of time before then.
        self.steps, self.counted_from, self.pace = self.reserve(), self.reserve(), self.reserve()

"""The slots and statuses that stochastic methods add to a frame."""

from __future__ import annotations

from compartc._native.lowering.layout import Status
from compartc._native.lowering.program import LoweredModel
from compartc._native.random.streams import WORDS
from compartc._native.runtime.records import STREAM, Field
from compartc._native.runtime.state import Group

# The statuses of a run that would not finish in a reasonable time, and of one with a count that is too large for a
# double to hold exactly.
RUNAWAY, TOO_LARGE = range(Status.OWN, Status.OWN + 2)
# The names under which the fields of `streams.Draws` are saved.
_DRAWS = "wait", "pick", "next_wait_base", "next_wait_ratio"


class StochasticSlots:
    """The slots that every stochastic method needs. `size` is the size of the whole frame."""

    def __init__(self, program: LoweredModel) -> None:
        self.size = program.layout.size
        # The slots that belong to a run's saved state. Saved files use their names.
        self.fields: list[Field] = []
        self.words = self.saved(*STREAM, WORDS)
        # A rate between this and 0 is a rounding error, as in `1 - 0.9 - 0.1`, and counts as 0.
        self.least_rate = self.reserve()

    def reserve(self, count: int = 1) -> int:
        """Add slots to the end of the frame, and return the first."""
        self.size += count
        return self.size - count

    def saved(self, group: Group, name: str, count: int = 1) -> int:
        """Reserve slots that are saved and restored with a run."""
        self.fields.append(Field(group, name, first := self.reserve(count), (count,) if count > 1 else ()))
        return first


class ExactSlots(StochasticSlots):
    """The further slots of the two exact methods."""

    def __init__(self, program: LoweredModel) -> None:
        super().__init__(program)
        # The random numbers of the next step are drawn ahead. `wait` is the integrated hazard that is left before
        # the next candidate, and `pick` is the uniform number that picks its reaction.
        self.draws = [self.saved(Group.RANDOM, name) for name in _DRAWS]
        self.wait, self.pick = self.draws[:2]
        # Up to this time the kernel may fire without looking at rows, conditions or the window.
        self.horizon = self.reserve()
        # Up to this time no condition changes unless the state does.
        self.checked_until = self.reserve()
        # The bounds on rates hold before `window_end`. `width` is the length to try for the next window.
        self.window_end, self.width = self.reserve(), self.saved(Group.SOLVER, "window_width")
        # The span that the bounds were computed for, which may reach past STOP.
        self.bounds_from = self.saved(Group.STEP, "window_start")
        self.bounds_until = self.saved(Group.STEP, "window_end")
        # 1 if a window was cut short at END, because a rate is not valid after it.
        self.cut_window = self.saved(Group.SOLVER, "window_was_cut")
        # If END interrupted a wait, the time at which that wait began and its whole length. Otherwise NaN.
        self.wait_from = self.saved(Group.STEP, "wait_start")
        self.whole_wait = self.saved(Group.STEP, "whole_wait")
        # The number of steps since the time `counted_from`, and the steps in a unit of time before then.
        self.steps, self.counted_from, self.step_rate = self.reserve(), self.reserve(), self.reserve()

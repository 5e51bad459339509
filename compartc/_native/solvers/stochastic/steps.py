"""Code for one step of the direct method, at any lane width."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate
from operator import add
from typing import NamedTuple

from compartc._native.codegen.frame import Frame
from compartc._native.codegen.intervals import Interval, point
from compartc._native.llvm import maths
from compartc._native.llvm.values import Operand, Value, select
from compartc._native.random.streams import Draws
from compartc._native.solvers.stochastic.cells import Cells
from compartc._native.solvers.stochastic.course import HUGE_RATE, split
from compartc._native.solvers.stochastic.slots import Slots

# No sound total rate gives a gap as short as this, and one that is negative or NaN fails to exceed it.
_SHORTEST_GAP = 1e-20 / HUGE_RATE


class Totals(NamedTuple):
    # The running sums of the certain parts of rates.
    certain: list[Value]
    doubt: Value | None
    # The lowest of the rates that could be negative, at their highest.
    lowest: Value | None

    @property
    def total(self) -> Value:
        return self.certain[-1] if self.doubt is None else self.certain[-1] + self.doubt


class Step(NamedTuple):
    total: Value
    certain: Value
    # The time until the firing.
    gap: Value
    # Whether no rate is at fault, and whether the firing is certain too.
    sound: Value
    fires: Value
    # By slot.
    changes: dict[int, Operand]


class Stepper:
    def __init__(self, cells: Cells, slots: Slots) -> None:
        self._cells, self._unrolled, self._slots = cells, cells.unrolled, slots
        self._outcomes = [transition.changes for transition in cells.unrolled.transitions]
        # The slots that some firing changes.
        self.moving = list(dict.fromkeys(slot for changes in self._outcomes for slot in changes))

    def step(self, frame: Frame, state: Mapping[int, Value], drawn: Draws) -> Step:
        totals = self.totals(frame, self._cells.rates_in_window(frame, state))
        # A sum of rates that were not shown to be positive may be -0.
        total = totals.total if totals.lowest is None else maths.absolute(totals.total)
        gap, target = drawn.wait / total, drawn.pick * total
        sound = gap > _SHORTEST_GAP
        if totals.lowest is not None:
            sound &= totals.lowest >= frame[self._slots.least_rate]
        fires = sound if totals.doubt is None else sound & (target < totals.certain[-1])
        return Step(total, totals.certain[-1], gap, sound, fires, chosen(self._outcomes, totals.certain, target))

    def are_sound(self, frame: Frame, rates: Sequence[Value]) -> Value:
        totals = self.totals(frame, list(map(point, rates)))
        sound = (totals.total >= 0.0) & (totals.total < HUGE_RATE)
        return sound if totals.lowest is None else sound & (totals.lowest >= frame[self._slots.least_rate])

    def totals(self, frame: Frame, rates: Sequence[Interval]) -> Totals:
        certain, doubts, risky = [], [], []
        for rate, transition in zip(rates, self._unrolled.transitions, strict=True):
            safe = self._unrolled.never_negative(transition.rate)
            risky += [] if safe else [rate.high]
            if len(rate.ends) == 1:
                # NaN and infinity of either sign must reach the total or the lowest.
                certain.append(rate.low if safe else maths.maximum(0.0, rate.low))
            else:
                sure, doubt = split(rate)
                certain.append(sure)
                doubts.append(doubt)
        sums = list(accumulate(certain or [frame.fn.value(0.0)], add))
        return Totals(sums, reduce(add, doubts) if doubts else None, reduce(maths.minimum, risky) if risky else None)


def chosen(outcomes: Sequence[Mapping[int, float]], sums: Sequence[Value], target: Value) -> dict[int, Operand]:
    """The changes of the first outcome whose running sum is above `target`, or else of the last."""
    within = [target < running for running in sums[: len(outcomes) - 1]]
    found: dict[int, Operand] = {}
    for slot in dict.fromkeys(slot for changes in outcomes for slot in changes):
        steps = [changes.get(slot, 0.0) for changes in outcomes]
        found[slot] = steps[-1]
        for i in reversed(range(len(within))):
            if steps[i] != steps[i + 1]:
                found[slot] = select(within[i], steps[i], found[slot])
    return found

"""Generate the code for one step of the direct method, at any lane width."""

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
from compartc._native.solvers.stochastic.exact_method import HUGE_RATE, split_rate
from compartc._native.solvers.stochastic.rate_code import RateCode
from compartc._native.solvers.stochastic.slots import StochasticSlots

# No valid total rate gives a gap as short as this. A gap that is negative or NaN also fails to exceed it.
_SHORTEST_GAP = 1e-20 / HUGE_RATE


class RateSums(NamedTuple):
    """The sums of the rates' bounds from which a reaction is picked."""

    # The running sums of the certain parts of the rates, and the sum of the uncertain parts if there are any.
    certain: list[Value]
    uncertain: Value | None
    # The lowest upper bound among the rates that could be negative, if there are any.
    lowest: Value | None

    @property
    def total(self) -> Value:
        return self.certain[-1] if self.uncertain is None else self.certain[-1] + self.uncertain


class Step(NamedTuple):
    """The result of one step, which has not been applied yet."""

    total: Value
    certain: Value
    # The time until the firing.
    gap: Value
    # Whether all rates are valid, and whether the candidate is also certain to fire.
    valid: Value
    fires: Value
    # What the firing adds to each slot.
    changes: dict[int, Operand]


class DirectStep:
    """Generates a step from the code of the rates."""

    def __init__(self, code: RateCode, slots: StochasticSlots) -> None:
        self._code, self._unrolled, self._slots = code, code.unrolled, slots
        self._outcomes = [reaction.changes for reaction in code.unrolled.reactions]
        # The slots that some firing changes.
        self.varying = list(dict.fromkeys(slot for changes in self._outcomes for slot in changes))

    def step(self, frame: Frame, state: Mapping[int, Value], drawn: Draws) -> Step:
        """Compute the next step from the random numbers in `drawn`. `state` has the values of the varying slots."""
        totals = self.totals(frame, self._code.rates_in_window(frame, state))
        # A sum of rates that are not known to be positive may be -0, which would give a negative gap.
        total = totals.total if totals.lowest is None else maths.absolute(totals.total)
        gap, target = drawn.wait / total, drawn.pick * total
        valid = gap > _SHORTEST_GAP
        if totals.lowest is not None:
            valid &= totals.lowest >= frame[self._slots.least_rate]
        fires = valid if totals.uncertain is None else valid & (target < totals.certain[-1])
        return Step(
            total, totals.certain[-1], gap, valid, fires, select_changes(self._outcomes, totals.certain, target)
        )

    def are_valid(self, frame: Frame, rates: Sequence[Value]) -> Value:
        """Whether these exact rates are all finite and not negative."""
        totals = self.totals(frame, list(map(point, rates)))
        valid = (totals.total >= 0.0) & (totals.total < HUGE_RATE)
        return valid if totals.lowest is None else valid & (totals.lowest >= frame[self._slots.least_rate])

    def totals(self, frame: Frame, rates: Sequence[Interval]) -> RateSums:
        """Add up the certain and the uncertain parts of the rates."""
        certain, uncertain_parts, may_be_negative = [], [], []
        for rate, reaction in zip(rates, self._unrolled.reactions, strict=True):
            safe = self._unrolled.never_negative(reaction.rate)
            may_be_negative += [] if safe else [rate.high]
            if len(rate.ends) == 1:
                # NaN, and an infinity of either sign, must reach the total or the lowest rate in order to be
                # noticed.
                certain.append(rate.low if safe else maths.maximum(0.0, rate.low))
            else:
                lower, uncertain = split_rate(rate)
                certain.append(lower)
                uncertain_parts.append(uncertain)
        sums = list(accumulate(certain or [frame.fn.value(0.0)], add))
        return RateSums(
            sums,
            reduce(add, uncertain_parts) if uncertain_parts else None,
            reduce(maths.minimum, may_be_negative) if may_be_negative else None,
        )


def select_changes(outcomes: Sequence[Mapping[int, float]], sums: Sequence[Value], target: Value) -> dict[int, Operand]:
    """Select the changes of the first outcome whose running sum is above `target`, or else those of the last."""
    within = [target < running for running in sums[: len(outcomes) - 1]]
    found: dict[int, Operand] = {}
    for slot in dict.fromkeys(slot for changes in outcomes for slot in changes):
        steps = [changes.get(slot, 0.0) for changes in outcomes]
        found[slot] = steps[-1]
        for i in reversed(range(len(within))):
            if steps[i] != steps[i + 1]:
                found[slot] = select(within[i], steps[i], found[slot])
    return found

"""The state of runs between two calls of a simulator, as named arrays."""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Group(StrEnum):
    """The kinds of quantity in a state. Saved files use these words, so they must not change."""

    # `status` is 0 for a run that can go on, 1 for one that has stopped and 3 for one that has failed.
    # `time` is the time that the other quantities belong to. It is earlier than `RunStates.time` if the run
    # has stopped, or if it was paused inside a leap, which is then taken again in full.
    RUN = "run"
    # The amount in each compartment, with stages written out.
    COMPARTMENTS = "compartments"
    # For each flow that is counted, the total that has flowed, and that total at the row before the last.
    CUMULATIVE = "cumulative"
    PREVIOUS_ROW = "cumulative_at_previous_row"
    # For each parameter that an event can set, the value that it was set to, or NaN if it has not been set.
    SET_BY_EVENTS = "set_by_events"
    # For the same parameters, the value that the model gave. A different value later overrides the event's.
    BEFORE_EVENTS = "before_events"
    # For each `when` event, whether its condition holds.
    CONDITIONS = "conditions"
    # The random number generator, and the numbers that have been drawn from it ahead of their use.
    RANDOM = "random"
    # The settings that a solver has adapted to the run.
    SOLVER = "solver"
    # The step of an exact method that was under way. It is valid only for the rates that it was made with.
    # Without it a run has the same distribution, but its path is not that of a run that was never paused.
    STEP = "step_in_progress"


Quantities = dict[tuple[Group, str], NDArray[Any]]


@dataclass(frozen=True, eq=False)
class RunStates:
    """All that is needed to continue some runs. It is never modified, so threads may share it.

    Attributes:
        time: The time that the runs were advanced to.
        quantities: An array for each quantity, with an axis of runs and then the axes of its family.
        seed: The seed of the new random streams, in states that have been reseeded.
    """

    time: float
    quantities: Quantities
    seed: int | None = None

    @property
    def status(self) -> NDArray[Any]:
        """For each run, `Status.GOING`, `Status.STOPPED` or `Status.FAILED`."""
        return self.quantities[Group.RUN, "status"]

    def group(self, group: Group) -> dict[str, NDArray[Any]]:
        """The quantities of one kind, by name."""
        return {name: values for (kind, name), values in self.quantities.items() if kind == group}

    def take(self, runs: slice | NDArray[np.intp]) -> RunStates:
        """The states of the given runs. A run may be named several times, as in resampling particles.

        Copies of a run share its random stream, so they follow the same path unless they are reseeded.
        """
        return replace(self, quantities={key: values[runs] for key, values in self.quantities.items()})

    def without(self, *groups: Group) -> RunStates:
        """The same states without the quantities of these kinds."""
        return replace(self, quantities={key: v for key, v in self.quantities.items() if key[0] not in groups})

    def reseeded(self, seed: int) -> RunStates:
        """The same states, in which each run gets a new random stream from `seed`, the time and its number.

        The time is mixed in so that reusing a seed does not repeat the random numbers of an earlier period.
        """
        mixed = hashlib.sha256(struct.pack("<Qd", seed % 2**64, self.time)).digest()
        return replace(self.without(Group.RANDOM, Group.STEP), seed=int.from_bytes(mixed[:8]))


def concatenate(parts: Sequence[RunStates]) -> RunStates:
    """The states of consecutive batches of one ensemble, as one."""
    first = parts[0]
    if len(parts) == 1:
        return first
    joined = {key: np.concatenate([part.quantities[key] for part in parts]) for key in first.quantities}
    return replace(first, quantities=joined)

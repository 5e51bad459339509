"""Where the values of a run lie.

A run has a frame: an array of doubles that holds all that is its own. The frames of a vector's lanes are
interleaved, as [slot][lane]. What runs have in common lies in two pools, one of reals and one of integers.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from enum import IntEnum
from typing import NamedTuple

from compartc._model.expression import Series
from compartc._model.system import Assignment, At, Event, Every, Family, Move, System

(
    STATUS,
    # The run's number in its batch, the number of the next row to write, and that row's time.
    RUN,
    ROW,
    ROW_TIME,
    TIME,
    # The time at which the run first began. Saving and continuing it does not change this.
    START,
    # The time of the next event, data point or switch in time, or infinity. Switches are found up to END.
    BREAKPOINT,
    # The earlier of BREAKPOINT and END. Rates are smooth on [TIME, STOP).
    STOP,
    # 1 once the state that the run ends with has been saved.
    SAVED,
    # Rows before this time are written before the run arrives at STOP.
    ROWS_BEFORE,
    # With a fault: the number of the event or column, the slot or element concerned, and the bad value.
    FAULT_SOURCE,
    PLACE,
    AMOUNT,
    # The uniform number of the event that is firing.
    DITHER,
    # How many stops there have been since BURST_START.
    BURST,
    BURST_START,
    # The first of a run's inputs; its own parameters and its initial state follow.
    END,
) = range(17)
# The reals in the widest vector register. The state is padded with zeros to a multiple of it.
WIDEST = 8


class Status(IntEnum):
    """What a routine returns, and the state of a lane. A method numbers its own from `OWN`."""

    GOING = 0
    STOPPED = 1
    # A lane without a run. With any later status, a lane waits for Python.
    IDLE = 2
    # A run that had failed before its state was saved. The statuses below say why a run is failing now.
    FAILED = 3
    BAD_RATE = 4
    BAD_COLUMN = 5
    BAD_CONDITION = 6
    BAD_ACTION = 7
    BAD_TIMING = 8
    ENDLESS = 9
    OWN = 10


class EventSlots(NamedTuple):
    # For each member, the number of firings that are due.
    pending: int
    # `when`: whether each member's condition held, then when each last fired. `at`: its times. `every`: the
    # next time and its number.
    memory: int


class FrameLayout:
    """`slots` places families in a frame, and `pooled` the tables that no run has a copy of."""

    def __init__(
        self, system: System, flow_counters: Iterable[Family], shared: Collection[str], series: Iterable[Series]
    ) -> None:
        self._system = system
        self.size = END + 1
        self.slots: dict[str, int] = {}
        self._place(parameter for parameter in system.parameters if parameter.name not in shared)
        self.state = self.size
        self._place(system.compartments)
        self.inputs = self.size - END
        self._place(flow_counters)
        # The compartments and then the counters of flows: what an ODE solver integrates.
        self.state_size = self.size - self.state
        self.reserve(-self.state_size % WIDEST)
        self._place(family for family in (*system.outputs, *system.lets) if family.name not in self.slots)
        self.events = [self._event_slots(event) for event in system.events]
        # The amounts of one event's actions, which are all computed before any is applied.
        self.amounts = self.reserve(max(map(self._action_count, system.events), default=0))
        # Two values for each element of the state, in which the moves of one firing note what they took from it.
        has_moves = any(isinstance(action, Move) for event in system.events for action in event.actions)
        self.move_notes = self.reserve(2 * system.state_size * has_moves)
        # For each series: the slot of its segment's number, and its segments in the pool.
        self.series: list[tuple[int, int]] = []
        self.pooled: dict[str, int] = {}
        pool = 0
        for data in series:
            self.series.append((self.reserve(1), pool))
            pool += segment_size(data) * (len(data.times) + 3)
        for parameter in system.parameters:
            if parameter.name in shared:
                self.pooled[parameter.name] = pool
                pool += system.size(parameter.domain)

    def reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _place(self, families: Iterable[Family]) -> None:
        for family in families:
            self.slots[family.name] = self.reserve(self._system.size(family.domain))

    def _event_slots(self, event: Event) -> EventSlots:
        members = self._system.size(event.domain)
        match event.trigger:
            case At(times):
                memory = len(times)
            case Every():
                memory = 2
            case _:
                memory = 2 * members
        return EventSlots(self.reserve(members), self.reserve(memory))

    def _action_count(self, event: Event) -> int:
        actions: tuple[Assignment | Move, ...] = event.actions
        return sum(self._system.size(action.domain) for action in actions)


def segment_size(series: Series) -> int:
    """Return how many numbers a segment has in the pool: its first time, and then its coefficients."""
    return 1 + int(series.coefficients[0].size)

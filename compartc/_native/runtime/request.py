"""The protocol that every simulator follows: what it is asked to do, and what it gives back.

One call of `Simulator.run` advances a batch of runs to the last of the requested times.

- To start runs, give `Runs.initial`, and the time in `Request.start`.
- To advance them further, set `Request.keep_states`, and give `Outcome.states()` as the next `Runs.states`.
- To copy or reseed them in between, use `RunStates.take` and `RunStates.reseeded`.
- To let the other runs go on when one fails, set `Request.keep_going`, and read `Outcome.faults`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, Protocol

from compartc._model.expression import Expr, Floats

if TYPE_CHECKING:
    from compartc._base.errors import SimulationError
    from compartc._native.runtime.records import RecordFormat
    from compartc._native.runtime.state import RunStates

Method = Literal["ode", "ssa", "tau"]

RTOL, ATOL = 1e-8, 1e-10


@dataclass(slots=True)
class Request:
    """Everything about a simulation except the model and the runs to make.

    Attributes:
        method: The ODE, the exact Markov chain, or tau-leaping.
        times: The times of the rows, in increasing order. The runs end at the last. The first is not before
            `start`, nor before the time of the states that are continued.
        columns: The whole families to record: compartments, outputs, `let`s or parameters.
        stop_when: A condition at which a run stops.
        rtol: The relative tolerance of an ODE solver.
        atol: The absolute tolerance of an ODE solver.
        dt: The step of tau-leaping. Leaps end at `start` plus the multiples of it.
        seed: With a run's number, it fixes that run's random stream. A continued run keeps its own stream.
        start: The time, not below 0, at which the runs begin or first began. Earlier events do not fire.
        keep_states: Whether the outcome holds the state in which each run ended.
        keep_going: Whether a fault ends only its own run, whose remaining rows are then NaN.
        cut_leaps: What tau-leaping keeps of a run that ends inside a leap. By default it is the state before
            that leap, so that continuing gives the path of one longer run. With `cut_leaps` it is the state
            in the last row, which is what a particle filter weights.
    """

    method: Method
    times: Floats
    columns: tuple[str, ...]
    stop_when: Expr | None = None
    rtol: float = RTOL
    atol: float = ATOL
    dt: float | None = None
    seed: int = 0
    start: float = 0.0
    keep_states: bool = False
    keep_going: bool = False
    cut_leaps: bool = False


class Runs(NamedTuple):
    """A batch of consecutive runs, and the values that they start from.

    An array with the shape of its family is shared by all the runs. One with a further, leading axis has a
    row for each run.

    Attributes:
        first: The number of the first run in the whole ensemble.
        count: The number of runs.
        parameters: The result of `parameter_values`. Parameters without a value are absent.
        initial: The result of `initial_state` for the model with its stages written out, rounded to whole
            numbers for a stochastic method.
        states: The states to continue from, one for each run, in place of `initial`. They must come from the
            same model and method. If the rates have changed since, leave out their `Group.STEP`.
    """

    first: int
    count: int  # type: ignore[assignment]
    parameters: Mapping[str, Floats]
    initial: Floats
    states: RunStates | None = None


class Rows(NamedTuple):
    """The C-contiguous arrays that a simulator fills.

    Attributes:
        values: An array (runs, times, width) with the elements of each column in turn, last index fastest.
            After a run stops, its rows repeat the state at the stop, with nothing more flowing.
        stop_times: For each run, the time at which `stop_when` first held, or NaN.
    """

    values: Floats
    stop_times: Floats


class Outcome(NamedTuple):
    """How the runs of a batch ended.

    Attributes:
        faults: The error of each run that failed in this call, by its position in the batch. It is empty
            unless the request has `keep_going`.
        time: The time that the runs were advanced to.
        format: The meaning of the columns of `records`.
        records: The final states as the kernel wrote them. There are no rows without `keep_states`.
        parameters: The values that the model gave to the parameters that events can set.
    """

    faults: dict[int, SimulationError]
    time: float
    format: RecordFormat
    records: Floats
    parameters: Mapping[str, Floats]

    def states(self) -> RunStates:
        """The state in which each run ended. It is built on demand, as most callers never ask for it."""
        return self.format.decode(self.time, self.records, self.parameters)


class Simulator(Protocol):
    """A solver for one model and one `Request`. `simulators.simulator` chooses and makes it."""

    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> Outcome:
        """Advance a batch of runs to the last time of the request, on the calling thread.

        Several threads may call this at once. A run's result does not depend on the batch that it is in.

        Args:
            runs: The runs to make, with their parameter values and their initial or saved states.
            rows: The arrays to write the results to.
            cancel: Setting it makes the call return early, with `rows` and the outcome incomplete. Native
                code returns to Python about every 50 ms to check it, even inside one long run.
            advance: Called as often with the number of runs done since its last call. A fraction counts.

        Returns:
            The faults and the final states of the runs.

        Raises:
            SimulationError: The fault of the lowest run that has one, unless the request has `keep_going`.
        """

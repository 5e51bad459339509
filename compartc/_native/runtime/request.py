"""What the ensemble driver asks of a simulator, and what it gets back."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from compartc._model.expression import Expr, Floats

Method = Literal["ode", "ssa", "tau"]


@dataclass(frozen=True)
class Request:
    """Everything about a simulation but the model and which runs to make."""

    method: Method
    # The output grid: increasing, from 0.
    times: Floats
    # Whole families: compartments, outputs, `let`s or parameters.
    columns: tuple[str, ...]
    stop_when: Expr | None = None
    rtol: float = 1e-8
    atol: float = 1e-10
    dt: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Runs:
    """Consecutive runs, and the values that they start from.

    An array with the shape of its family is shared. One with a further, leading axis has a row for
    each run.
    """

    # The number of the first run in the whole ensemble, which with the seed fixes its random stream.
    first: int
    count: int
    # From `evaluate.parameter_values`; parameters without a value are absent.
    parameters: Mapping[str, Floats]
    # From `evaluate.initial_state`, for the model with its stages written out. Whole in a stochastic run.
    initial: Floats


class Rows(NamedTuple):
    """Arrays, C-contiguous, that a simulator fills."""

    # (runs, times, width): the elements of each column in turn, last index fastest. After a run stops,
    # its rows repeat the state at the stop, with nothing more flowing.
    values: Floats
    # (runs,): when `stop_when` first held, or NaN.
    stop_times: Floats


class Simulator(Protocol):
    def run(self, runs: Runs, rows: Rows, cancel: threading.Event, advance: Callable[[float], None]) -> None:
        """Fill `rows` on the calling thread. Several threads may call this at once.

        Native code returns to Python about every 50 ms, even inside one long run, to pass `advance` the
        number of runs done since its last call (a fraction counts), and to give up if `cancel` is set.
        A fault raises the `SimulationError` of the lowest run that has one.
        """

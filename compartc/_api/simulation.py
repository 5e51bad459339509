"""The `Model` methods that simulate."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any, BinaryIO, Literal, TypedDict, Unpack, cast, overload

from compartc._api.base import ModelBase

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from compartc._base.files import StrPath
    from compartc._fitting.result import Fit
    from compartc._model.expression import Floats
    from compartc._native.runtime.request import Method
    from compartc._simulation.options import Options
    from compartc._simulation.state import State
    from compartc._simulation.summary import Summary
    from compartc._simulation.times import Duration, Time, Times
    from compartc._simulation.trajectories import Trajectories


class _Default(str):
    """A default argument that can be told from the same text when a caller gives it."""


_DEFAULT_METHOD = cast("Method", _Default("ode"))


class _Keywords(TypedDict, total=False):
    until: Time | None
    step: Duration | None
    dt: Duration | None
    rtol: float | None
    atol: float | None
    runs: int
    seed: int | None
    threads: int | None
    columns: str | Sequence[str] | None
    stop_when: str | None
    samples: StrPath | Mapping[str, ArrayLike] | int | None
    vary: Mapping[str, Any] | None
    design: Literal["lhs", "sobol"] | None
    quantiles: Sequence[float] | None
    dates: bool
    client: Any
    decimal: Literal["point", "comma"] | None
    start: Time | None
    times: ArrayLike | Times | None
    state: State | StrPath | None
    save_state: StrPath | None
    fit: Fit | StrPath | None


@cache
def _simulation_stage() -> tuple[type[Options], Callable[..., Trajectories | Summary | None]]:
    """Import the stage on first use. An import statement in every call would show in a small solve."""
    from compartc._simulation.options import Options
    from compartc._simulation.simulate import simulate_for_user

    return Options, simulate_for_user


class SimulationMethods(ModelBase):
    @overload
    def simulate(
        self,
        method: Method = ...,
        *,
        summary: Literal[False] = ...,
        output: None = ...,
        **options: Unpack[_Keywords],
    ) -> Trajectories: ...

    @overload
    def simulate(
        self,
        method: Method = ...,
        *,
        summary: Literal[True],
        output: None = ...,
        **options: Unpack[_Keywords],
    ) -> Summary: ...

    @overload
    def simulate(
        self,
        method: Method = ...,
        *,
        summary: bool = ...,
        output: StrPath | BinaryIO,
        **options: Unpack[_Keywords],
    ) -> Summary: ...

    @overload
    def simulate(
        self, method: Method = ..., *, summary: None, output: StrPath | BinaryIO, **options: Unpack[_Keywords]
    ) -> None: ...

    def simulate(
        self,
        method: Method = _DEFAULT_METHOD,
        *,
        until: Time | None = None,
        step: Duration | None = None,
        dt: Duration | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        runs: int = 1,
        seed: int | None = None,
        threads: int | None = None,
        columns: str | Sequence[str] | None = None,
        stop_when: str | None = None,
        samples: StrPath | Mapping[str, ArrayLike] | int | None = None,
        vary: Mapping[str, Any] | None = None,
        design: Literal["lhs", "sobol"] | None = None,
        summary: bool | None = False,
        quantiles: Sequence[float] | None = None,
        dates: bool = False,
        output: StrPath | BinaryIO | None = None,
        client: Any = None,
        decimal: Literal["point", "comma"] | None = None,
        start: Time | None = None,
        times: ArrayLike | Times | None = None,
        state: State | StrPath | None = None,
        save_state: StrPath | None = None,
        fit: Fit | StrPath | None = None,
    ) -> Trajectories | Summary | None:
        """Run the model, and return its `Trajectories` or their `Summary`.

        A time may also be a date, a formula such as "1/52" or a duration such as "2 weeks".

        Args:
            method: "ode" (the default), "ssa" (the exact Markov chain) or "tau" (tau-leaping).
            until: The last time. By default the end of the model's data, or else 365 days, 52 weeks or 100
                after the start.
            step: The time between rows. By default 1, unless the run is shorter than 10 or longer than 10,000.
            dt: The step of "tau". By default short beside the briefest stay in a compartment.
            rtol: The relative tolerance of "ode". By default 1e-8.
            atol: The absolute tolerance of "ode". By default 1e-10.
            runs: The number of stochastic runs; with `samples`, for each set.
            seed: Fixes every run, and any design. One is drawn by default, and the result has it.
            threads: By default one for each core. It never changes a result.
            columns: Names, elements such as "I[adult]", or formulas such as "sum(I)", to record. By
                default the compartments and outputs.
            stop_when: A condition, such as "I == 0", at which a run stops. See the result's `stop_times`.
            samples: Sets of parameters or initial values, as a CSV file, a data frame or a mapping from
                names to arrays. With `vary`, the number of sets to draw.
            vary: For each name, `(low, high)`, `(low, high, "log")` or a distribution from scipy.stats.
            design: How `vary` draws: "lhs" (a Latin hypercube, the default) or "sobol".
            summary: Return the mean, standard deviation and quantiles, without holding every run. With
                `output`, None saves the work of a summary, and the call returns None.
            quantiles: The levels in a summary. By default 0.025, 0.25, 0.5, 0.75 and 0.975.
            dates: Add a `date` column to tables, for a spec with a start date.
            output: A .csv or .parquet file to stream the runs to; the call then returns their `Summary`.
                With `summary`, the file gets the summary instead. An open binary file gets CSV.
            client: A `dask.distributed.Client` to share the runs among. It never changes a result.
            decimal: The decimal mark in a file of `samples`, "point" or "comma", where its cells leave it open.
            start: The time at which the runs begin, with the initial state. Earlier events do not fire.
            times: The times of the rows, in increasing order, in place of `until` and `step`. The first
                row's incidence counts from the start.
            state: The `state` of an earlier result, or a file that holds one, to continue from. The method,
                runs, seed, samples, step, dt, tolerances, columns and stopping condition are those of the
                saved runs unless they are given. Parameter values are this model's.
            save_state: A file to save the final state to.
            fit: A `Fit`, or a file that holds one, to forecast from. Its draws are the samples.
        """
        make_options, run = _simulation_stage()
        # `Options` takes None for a method that was not given, so a None that was given is passed as text.
        given: Any = None if method is _DEFAULT_METHOD else "None" if method is None else method
        options = make_options(
            given, until, step, dt, rtol, atol, runs, seed, threads, columns, stop_when, samples, vary,
            design, quantiles, dates, client, times, decimal, start, state,
        )  # fmt: skip
        if fit is None:
            return run(self._system, options, summary, output, save_state)
        from compartc._fitting.forecast import AppliedFit, default_columns

        applied = AppliedFit(self._system, fit)
        options = applied.options(self._system, options)
        options.columns = default_columns(self._system) if columns is None else columns
        return run(applied.with_settings_on_top(self._system), options, summary, output, save_state)

    def rhs(self) -> Callable[[float, ArrayLike], Floats]:
        """The ODE's right-hand side f(t, y), in machine code, for `scipy.integrate.solve_ivp`.

        `y` is in the order of `initial_state()`. Events are not part of it.
        """
        from compartc._native.simulators import right_hand_side

        return right_hand_side(self._system)

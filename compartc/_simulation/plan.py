"""Turn a model and options into a checked description of every run."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from compartc._base.errors import UsageError, warn
from compartc._front.dates import Calendar
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats
from compartc._model.system import System
from compartc._model.walk import is_constant, names, nodes_through_formulas
from compartc._native.runtime.request import ATOL, RTOL, Request, Runs
from compartc._simulation import grid
from compartc._simulation.columns import ResultLayout, parsed, recording
from compartc._simulation.inputs import Inputs
from compartc._simulation.leap_size import choose_dt
from compartc._simulation.options import MOST_RUNS, QUANTILES, Options, checked, option_error
from compartc._simulation.samples import sample_columns
from compartc._simulation.threads import cores, spans

if TYPE_CHECKING:
    from compartc._native.runtime.state import RunStates
    from compartc._simulation.state import State


class Plan(NamedTuple):
    """All that is needed to make the runs, here or on a worker of a cluster.

    Attributes:
        inputs: The parameter values and initial state of each run.
        request: What the simulator is asked for.
        layout: The columns of a row.
        seed: The seed that was given or drawn, or None if nothing is random.
        threads: The number of threads to use.
        client: The client of a cluster, or None.
        model: The model as it was given, before samples were applied to it.
        options: The checked options, with those that a saved state supplied.
        dt_is_default: Whether the step of tau-leaping was chosen for the user.
        step: The time between rows, or None if their times were given one by one.
        states: The saved states that the runs continue from, ready for the simulator.
    """

    inputs: Inputs
    request: Request
    layout: ResultLayout
    seed: int | None
    threads: int
    client: Any
    model: System
    options: Options
    dt_is_default: bool
    step: float | None
    states: RunStates | None = None

    @property
    def runs(self) -> int:
        return self.inputs.sets * self.inputs.repeats

    @property
    def cells(self) -> int:
        """The number of values that are recorded in one run."""
        return len(self.request.times) * self.layout.width

    @property
    def state_values(self) -> int:
        """About how many numbers the final states of all runs have. A solver adds some to the compartments."""
        return self.runs * (self.inputs.unstaged.state_size + 16)

    @property
    def quantiles(self) -> tuple[float, ...]:
        return tuple(self.options.quantiles or QUANTILES)

    @property
    def previous(self) -> State | None:
        """The state that the user asked to continue."""
        state: State | None = self.options.state
        return state

    def batch(self, first: int, count: int) -> Runs:
        """The starting values of `count` consecutive runs."""
        runs = self.inputs.runs(first, count)
        if self.states is None:
            return runs
        from compartc._simulation.continuation import saved_run_numbers

        return runs._replace(states=self.states.take(saved_run_numbers(self, first, count)))


def plan(model: System, given: Options) -> Plan:
    """Check the options, fill in their defaults, and prepare the values of every run."""
    if given.state is None:
        return _plan(model, checked(model, given), given.dt is None)
    from compartc._simulation import continuation

    options = checked(model, continuation.inherit_options(model, given))
    made = _plan(model, options, given.dt is None and options.state._history.dt_is_default)
    return made._replace(states=continuation.states_to_continue(made))


def _plan(model: System, options: Options, dt_is_default: bool) -> Plan:
    method, designed = options.method or "ode", options.vary is not None or options.design is not None
    stop_when = _condition(model, options.stop_when)
    system, layout = recording(model, options.columns)
    seed, is_random = options.seed, method != "ode" or designed or bool(layout.draws)
    if not is_random and options.state is None:
        seed = None
    elif seed is None and is_random:
        seed = drawn_seed()
    if method == "ode" and options.runs > 1 and not layout.draws:
        raise option_error(
            f"an ODE gives the same path in each of {options.runs:,} `runs`",
            "choose the method `ssa` or `tau` for random runs, or give `samples` to vary the parameters",
        )
    start = float(model.start_time) if options.start is None else options.start
    times, step = _output_times(model, options, start, layout.has_incidence)
    if options.dates:
        layout.dates(times)
    samples = sample_columns(options, seed or 0, system) if designed or options.samples is not None else None
    inputs = Inputs(system, samples, options.runs, method != "ode", start)
    runs = inputs.sets * inputs.repeats
    if runs > MOST_RUNS:
        raise option_error(
            f"{inputs.sets:,} samples with {inputs.repeats:,} `runs` each make more than {MOST_RUNS:,} runs"
        )
    dt = None
    if method == "ssa" and system.noises:
        refuse_noise(inputs)
    if method == "tau":
        dt = choose_dt(inputs, options.dt, dt_is_default, start, times, step)
    rtol, atol = options.rtol or RTOL, options.atol or ATOL
    request = Request(method, times, (*layout.columns, *layout.hidden), stop_when, rtol, atol, dt, seed or 0, start)
    threads = 1 if runs == 1 else options.threads or cores()
    client = options.client
    if client is not None or samples is not None:
        # A plan is pickled for workers and with results. These are large, or cannot be pickled.
        options = replace(options, client=None, samples=None, vary=None)
    return Plan(inputs, request, layout, seed, threads, client, model, options, dt_is_default and method == "tau", step)


def drawn_seed() -> int:
    """Return a new seed, which is short enough to type again, and to pass through R or a spreadsheet unchanged."""
    return int.from_bytes(os.urandom(4)) >> 1


def warn_of_short_period(plan: Plan) -> None:
    """Warn if the last row's incidence covers less time than a step, so that it would look like a fall in cases."""
    times, step = plan.request.times, plan.step
    if plan.layout.has_incidence and step and len(times) > 2 and (last := times[-1] - times[-2]) < step * (1 - 1e-6):
        ends = (plan.layout.calendar.describe(time) for time in (times[-2], times[-2] + step))
        message = f"the last period is cut short: its incidence covers {last:.6g} of a step of {step:.6g}"
        warn("W567", message, hint=f"for whole periods, end at t = {' or '.join(ends)}")


def refuse_noise(inputs: Inputs) -> None:
    """Raise unless every noise that a rate reads has an sd of 0 throughout every run."""
    system = inputs.system
    read = names(*nodes_through_formulas(system, *(flow.rate for flow in system.flows)))
    for noise in (noise for noise in system.noises if noise.name in read):
        sets = (inputs.values(some)[0] for some in spans(0, inputs.sets, 4096))
        if not is_constant(system, noise.sd) or any(
            Evaluator(system, v).over(noise.sd, noise.domain).any() for v in sets
        ):
            message = f"the method `ssa` cannot run the noise `{noise.name}`, which has no value at an instant"
            raise UsageError._of("E568", message, noise.span, "use `--method tau`, or set its sd to 0")


def _output_times(system: System, options: Options, start: float, has_incidence: bool) -> tuple[Floats, float | None]:
    """The times of the rows, and the step between them unless they were given one by one."""
    first = start if options.state is None else options.state.time
    if options.times is not None:
        if options.step is not None or options.until not in (None, options.times[-1]):
            raise option_error("`times` gives every row, and the runs end at the last", "leave out --step and --until")
        if options.times[0] < first:
            earliest = Calendar.of(system).describe(options.times[0])
            raise option_error(f"`times` begin at {earliest}, which is before {_beginning(system, options, first)}")
        return options.times, None
    until = grid.default_until(system, options.step, start, first) if options.until is None else options.until
    if until <= first:
        subject = "the end of the model's data" if options.until is None else "`until`"
        message = f"{subject} is {Calendar.of(system).describe(until)}, which is not after "
        hint = f'it is a value of t; for a length of time, give a unit, as in "{until:g} {system.time_unit}"'
        raise option_error(message + _beginning(system, options, first), hint if system.start_time else None)
    step = options.step or grid.default_step(until - start, has_incidence)
    return grid.output_times(until, step, start, first), step


def _beginning(system: System, options: Options, time: float) -> str:
    return (
        f"the {'start' if options.state is None else 'time of the saved state'}, {Calendar.of(system).describe(time)}"
    )


def _condition(system: System, given: object) -> Expr | None:
    if isinstance(given, str):
        return parsed(system, given, "--stop-when")
    if given is None or isinstance(given, Expr):
        return given
    raise option_error(f'`stop_when` must be a condition as text, such as "I == 0", not {given!r}')

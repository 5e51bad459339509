"""Choose the step of tau-leaping, and check one that the user chose."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from compartc._base.errors import CompartcError, warn
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats, Ref
from compartc._model.passes.following import follow_events
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import parameter_values, state_values
from compartc._model.walk import depends_on_time, nodes_through_formulas, set_by_events
from compartc._simulation.forcing import Accuracy, Forcings
from compartc._simulation.grid import TOLERANCE, round_down
from compartc._simulation.inputs import Inputs
from compartc._simulation.options import option_error

# The share of a compartment that may leave or arise in one default leap. Stays are too long by half of it.
_MOST_TURNOVER = 0.01
# The share at the peak of a smooth pulse, above which the default step is chosen for that peak.
_MOST_PEAK_TURNOVER = 0.05
# With a larger relative error than this in following a rate through time, a default step is shortened until
# the error is a tenth of it, and any other step earns a warning.
_MOST_ERROR = 0.005
# An error of fewer firings than this is ignored.
_NEGLIGIBLE_COUNT = 1e-4
# The most leaps in a run, and the most that shortening a default step may lead to.
_MOST_LEAPS, _MOST_DEFAULT_LEAPS = 1e10, 1e6
# The times after the start at which rates are sampled. They follow no calendar, so that they seldom fall in
# a recurring pulse that is written with `if`, which gets a leap of its own.
_SAMPLE_TIMES = 0.013 * 1.4 ** np.arange(60)


def choose_dt(
    inputs: Inputs,
    dt: float | None,
    is_default: bool,
    start: float,
    times: Floats,
    step: float | None,
    stops_at_rows: bool = False,
) -> float:
    """Return the step to use, with a warning if it does not suit the model or the rows.

    Args:
        inputs: The values of the runs.
        dt: The step that was given or saved, or None.
        is_default: Whether the step is for us to choose, or was chosen by us for a run that is continued.
        start: The time from which leaps are counted.
        times: The times of the rows.
        step: The time between rows, or None if `times` were given one by one.
        stops_at_rows: Whether a leap is cut short at each row, as it is in a particle filter.
    """
    until = float(times[-1])
    variation = _TimeVariation(inputs, start, until) if _forcings(inputs.unstaged).forcings else None
    if is_default or dt is None:
        fit = partial(_fit_to_rows, elapsed=times[:-1] - start, step=step)
        default = fit(_dt_for_rate(_fastest_sampled_rate(inputs, start, until)))
        default = variation.shorten(default, fit) if variation else default
        if dt is not None and dt != default:
            message = f"the saved runs' `dt` of {dt:g} is kept, where one longer run would choose {default:g}"
            warn("W566", message, hint="give --dt when you save the state, or give another one now")
        dt = dt or default
    if (leaps := (until - start) / dt) > _MOST_LEAPS:
        raise option_error(f"a `dt` of {dt:g} makes {leaps:.3g} leaps in each run", "choose a longer `--dt`")
    if step is None and not stops_at_rows and not _divides(dt, times[:-1] - start):
        message = f"some of the `times` are not at the end of a leap of {dt:g}, so their rows show an earlier leap"
        warn("W560", message, hint="choose a --dt that divides the time from the start to each row")
    elif step is not None and step < until - start and not _divides(dt, step):
        message = f"`step` ({step:g}) is not a multiple of `dt` ({dt:g}), so some rows show an earlier leap"
        warn("W560", message, hint=f"use --dt {step / math.ceil(step / dt):.12g}")
    if variation:
        variation.warn_if_coarse(dt)
    return dt


class _TimeVariation:
    """Checks a step against the rates that are not linear in time, for the values that the runs may have."""

    def __init__(self, inputs: Inputs, start: float, until: float) -> None:
        self._system, self._span = inputs.unstaged, (start, until)
        self._forcings = forcings = _forcings(self._system)
        parameters, self._initial = _sampled_sets(inputs)
        self._state = _even_state(self._system, self._initial)
        cases = list(_extreme_sets(self._system, parameters, forcings.inputs))
        followed = follow_events(self._system)
        if set(forcings.inputs) & parameters.keys() & (set_by_events(followed) | {let.name for let in followed.lets}):
            cases = [after for case in cases for after in _values_after_events(self._system, case, self._state)]
        # Cases that differ only in values that no forcing reads are measured once.
        self._cases = {
            tuple(values[name].tobytes() for name in forcings.inputs if name in values): values
            for values in (case | self._state for case in cases)
        }

    def shorten(self, dt: float, fit: Callable[[float], float]) -> float:
        """Shorten a default step as far as the rates need. `fit` makes a step end at each row.

        If that would make too many leaps, the step is left as it is, with a warning here or from
        `warn_if_coarse`.
        """
        is_coarse = self._worst(dt, _MOST_ERROR) is not None
        shorter = self._accurate_dt(dt, fit) if is_coarse else dt
        fastest = self._fastest_at_peaks(shorter, is_coarse)
        if fastest * shorter > (_MOST_TURNOVER if is_coarse else _MOST_PEAK_TURNOVER):
            shorter = fit(_dt_for_rate(fastest))
        if shorter == dt or self._span[1] - self._span[0] <= _MOST_DEFAULT_LEAPS * shorter:
            return shorter
        if not is_coarse:
            message = f"a pulse in a rate is not followed closely by leaps of {dt:g}, and shorter ones would be slow"
            warn("W532", message, hint=f"use --dt {shorter:g}, or --method ssa")
        return dt

    def warn_if_coarse(self, dt: float) -> None:
        if worst := self._worst(dt, _MOST_ERROR):
            flow = worst.forcing.flow
            message = (
                f"the rate of flow `{flow.name}` changes too quickly near t = {worst.worst_time:.6g} for leaps of"
                f" {dt:g}, so its count there is wrong by about {100 * worst.error:.{int(worst.error < 0.1)}f}%"
            )
            warn("W532", message, flow.span, f"use --dt {self._accurate_dt(dt, lambda same: same):g}, or --method ssa")

    def _accurate_dt(self, dt: float, fit: Callable[[float], float]) -> float:
        for _ in range(40):
            dt = fit(round_down(0.75 * dt))
            if not self._worst(dt, _MOST_ERROR / 10):
                break
        return dt

    def _fastest_at_peaks(self, dt: float, with_jumps: bool) -> float:
        """The fastest rate for each individual at the peaks of the forcings, which sampling in time may miss."""
        peaks = [(values, a.peak_time) for values, a in self._accuracies(dt) if with_jumps or not a.forcing.has_jumps]
        return max((_fastest_rate(self._system, values, self._initial, [time]) for values, time in peaks), default=0.0)

    def _worst(self, dt: float, tolerance: float) -> Accuracy | None:
        """The forcing with the largest error above `tolerance`, leaving out any that moves next to nobody."""
        for values, found in sorted(self._accuracies(dt), key=lambda pair: -pair[1].error):
            if found.error > tolerance:
                evaluator, flow = Evaluator(self._system, values, found.peak_time), found.forcing.flow
                with contextlib.suppress(CompartcError):
                    rate = np.abs(evaluator.at(flow.rate, evaluator.members(flow.domain, flow.rate))).sum()
                    # The rate may be 0 at the peak only because of the state that is assumed.
                    if not 0 < rate * found.duration * found.error < _NEGLIGIBLE_COUNT:
                        return found
        return None

    def _accuracies(self, dt: float) -> Iterator[tuple[dict[str, Floats], Accuracy]]:
        # A fit calls again and again with new values, most of which no forcing reads.
        cache: dict[object, list[Accuracy]] = self._system.memo.get("leap accuracies", dict)
        for case, values in self._cases.items():
            if (found := cache.get(key := (case, self._span, dt))) is None:
                if len(cache) > 256:
                    cache.clear()
                found = []
                # A missing value is for the run to report.
                with contextlib.suppress(CompartcError), np.errstate(all="ignore"):
                    found = cache[key] = self._forcings.accuracies(values, *self._span, dt)
            yield from ((values, accuracy) for accuracy in found)


def _forcings(system: System) -> Forcings:
    return system.memo.get("forcings", lambda: Forcings(system))


def _sampled_sets(inputs: Inputs) -> tuple[dict[str, Floats], Floats]:
    """The parameters and initial states of sets from all along the table, which may be sorted."""
    return inputs.values(slice(None, None, 1 + inputs.sets * inputs.values_per_run // 2**16))


def _extreme_sets(system: System, parameters: dict[str, Floats], read: list[str]) -> Iterator[dict[str, Floats]]:
    """The first set of values, and those in which a parameter in `read` is least or greatest."""
    varying = {p.name for p in system.parameters if p.name in parameters and _varies(p, parameters)}
    chosen = {0}
    for name in varying.intersection(read):
        values = parameters[name].reshape(len(parameters[name]), -1)
        chosen |= {int(values.min(axis=1).argmin()), int(values.max(axis=1).argmax())}
    for number in sorted(chosen):
        yield {name: np.asarray(value[number]) if name in varying else value for name, value in parameters.items()}


def _fastest_sampled_rate(inputs: Inputs, start: float, until: float) -> float:
    later = start + _SAMPLE_TIMES[until - start > _SAMPLE_TIMES]
    is_timed = depends_on_time(inputs.unstaged, *(flow.rate for flow in inputs.unstaged.flows))
    sampled = [start, *later, start + 0.9987 * (until - start)] if is_timed else [start]
    return _fastest_rate(inputs.unstaged, *_sampled_sets(inputs), sampled)


def _dt_for_rate(fastest: float) -> float:
    """A round step, of at most 1, that is short beside the fastest rate for each individual."""
    return round_down(_MOST_TURNOVER / max(fastest, _MOST_TURNOVER))


def _fit_to_rows(dt: float, elapsed: Floats, step: float | None) -> float:
    """Shorten `dt` so that a leap ends at each row. `elapsed` is the time from the start to each row."""
    if step is not None:
        return dt if _divides(dt, step) else step / math.ceil(step / dt)
    if _divides(dt, elapsed):
        return dt
    # The rows may be evenly spaced, or be decimal fractions. Otherwise no reasonable step fits them all.
    spacing = float(np.diff(elapsed[elapsed > 0], prepend=0.0).min())
    decimal = int(np.gcd.reduce(np.round(np.minimum(elapsed, 1e9) * 1e9).astype(np.int64))) / 1e9
    fitted = (unit / math.ceil(unit / dt - TOLERANCE) for unit in (spacing, decimal) if unit >= dt / 100)
    return next((shorter for shorter in fitted if _divides(shorter, elapsed)), dt)


def _divides(part: float, wholes: float | Floats) -> bool:
    if isinstance(wholes, float):
        return math.isclose(wholes / part, round(wholes / part), rel_tol=TOLERANCE)
    return bool(np.allclose(wholes / part, np.round(wholes / part), rtol=TOLERANCE, atol=0.0))


def _fastest_rate(system: System, parameters: dict[str, Floats], initial: Floats, times: list[float]) -> float:
    """The fastest rate at which one individual leaves or multiplies, at any of the times.

    `system` has its stages written out. The values that events give to parameters count too.
    """
    state, fastest = _even_state(system, initial), 0.0
    for values in _values_after_events(system, parameters, state):
        for time in times:
            # An error at some time or with some value is for the run to report, if it gets there.
            with contextlib.suppress(CompartcError):
                fastest = max(fastest, _turnover(Evaluator(system, values | state, time)))
    return fastest / _mean_size(initial)


def _even_state(system: System, initial: Floats) -> dict[str, Floats]:
    """A state with people spread evenly over the compartments, since at the start there is hardly any infection."""
    return state_values(system, np.full(system.state_size, _mean_size(initial)))


def _mean_size(initial: Floats) -> float:
    return max(1.0, float(np.abs(initial).mean()))


def _values_after_events(
    system: System, parameters: dict[str, Floats], state: dict[str, Floats]
) -> Iterator[dict[str, Floats]]:
    """The parameters at the start, and after each event in turn, with a family at its largest new value."""
    yield parameters
    given = {p.name: parameters[p.name] for p in system.parameters if p.name in parameters and _varies(p, parameters)}
    for event in system.events:
        before, changed = Evaluator(system, parameters | state), {}
        with contextlib.suppress(CompartcError):
            for action in event.actions:
                if isinstance(action, Assignment) and action.target.name in parameters:
                    scope = replace(action.domain, bindings=event.domain.bindings + action.domain.bindings)
                    largest = before.at(action.value, before.members(scope)).max(initial=-np.inf)
                    changed[action.target.name] = np.full_like(parameters[action.target.name], largest)
            if changed:
                given |= changed
                yield (parameters := parameter_values(system, given))


def _varies(parameter: Parameter, values: dict[str, Floats]) -> bool:
    return values[parameter.name].ndim > len(parameter.indices)


def _turnover(evaluator: Evaluator) -> float:
    """The most that leaves one compartment in a unit of time, or that its own members add to it."""
    system = evaluator.system
    lost, bred = np.zeros((2, system.state_size))
    for flow in system.flows:
        members = evaluator.members(flow.domain, flow.rate)
        rates = np.nan_to_num(evaluator.at(flow.rate, members), posinf=0.0, neginf=0.0)
        rates = rates.max(axis=tuple(range(rates.ndim - 1)))
        changes = net_changes(flow)
        is_birth = all(change > 0 for change in changes.values())
        read = {n.name for n in nodes_through_formulas(system, flow.rate) if isinstance(n, Ref)} if is_birth else ()
        for compartment, change in changes.items():
            if change < 0 or compartment.name in read:
                at = members.offsets(compartment.subscripts, system.shape(system.family[compartment.name].domain))
                places = np.broadcast_to(system.slots[compartment.name].start + at, rates.shape)
                np.add.at(lost if change < 0 else bred, places, float(abs(change)) * rates)
    return float(max(lost.max(initial=0), bred.max(initial=0)))

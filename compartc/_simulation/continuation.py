"""Continue a simulation from a saved state, and make the state in which one ends.

A continued simulation equals one longer simulation if nothing has changed in between. This module finds out
what has changed, refuses what cannot be right, and warns of what may surprise.
"""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from compartc._base.errors import listing, warn
from compartc._model import expression as ex
from compartc._model.elements import element_names, split_element
from compartc._model.expression import Ref
from compartc._model.fingerprint import fingerprint
from compartc._model.passes.stages import unstage, unstage_formula
from compartc._model.points import Ints
from compartc._model.system import Compartment, System, When
from compartc._model.walk import dynamic_formulas, names, nodes_through_formulas
from compartc._native.runtime.records import is_overridden
from compartc._native.runtime.request import Outcome
from compartc._native.runtime.state import Group, RunStates, concatenate
from compartc._simulation.options import LOG, Options, option_error
from compartc._simulation.state import History, State, read_state, unusable_state
from compartc._simulation.threads import spans

if TYPE_CHECKING:
    from compartc._simulation.plan import Plan

_INHERITED = "step", "dt", "rtol", "atol", "columns", "stop_when"
# The most values of parameters that are computed at a time.
_CHUNK = 2**21


def inherit_options(system: System, given: Options) -> Options:
    """`given` with its state loaded and checked, and with the saved runs' options where it has none."""
    state = read_state(given.state) if isinstance(given.state, str | os.PathLike) else given.state
    if not isinstance(state, State):
        raise option_error(
            f"`state` must be the `state` of a result, or a file that it saved, not {type(state).__name__}"
        )
    if given.start is not None:
        raise option_error(
            "a saved state has its own time, so it cannot be given a start", "leave out --from, or `start`"
        )
    history = state._history
    _require_same_model(system, state)
    if given.method not in (None, history.method):
        message = f"the state was saved by the method `{history.method}`, so `{given.method}` cannot continue it"
        raise unusable_state(message, "leave out --method, or set the compartments with --init and use --from")
    options = replace(given, state=state, method=history.method, start=history.start)
    for name in _INHERITED:
        if getattr(given, name) is None and (name != "step" or given.times is None):
            setattr(options, name, history.options.get(name))
    options.seed = history.seed if given.seed is None else given.seed
    options.runs = history.runs_per_set if given.runs == 1 else given.runs
    if state._samples and given.samples is None and given.vary is None:
        options.samples = state._samples
    return options


def _require_same_model(system: System, state: State) -> None:
    saved, own = state._history.fingerprint, fingerprint(system)
    if differing := [part for part in {**own, **saved} if own.get(part) != saved.get(part)]:
        name = state._history.model
        model = "another version of this model" if name == system.name else f"another model, `{name}`"
        hint = "only values, data, outputs and scenarios may change between saving a state and continuing it"
        raise unusable_state(f"the state belongs to {model}: its {', '.join(differing)} differ", hint)
    unstaged = unstage(system)
    shapes = {name: values.shape[1:] for name, values in state._runs.group(Group.COMPARTMENTS).items()}
    if shapes != {c.name: unstaged.shape(c.domain) for c in unstaged.compartments}:
        raise unusable_state("the state is damaged: its compartments are not those of its model")


def saved_run_numbers(plan: Plan, first: int, count: int) -> Ints:
    """The saved run that each of these runs continues.

    Saved runs are taken in turn, within each set of samples if they have sets of their own.
    """
    assert plan.previous is not None
    per_set = plan.previous._history.runs_per_set
    sets, repeats = np.divmod(np.arange(first, first + count), plan.inputs.repeats)
    return np.asarray(sets * per_set * (plan.previous.runs > per_set) + repeats % per_set)


def states_to_continue(plan: Plan) -> RunStates:
    """The saved states in the form that the plan's runs start from, after the checks and warnings."""
    state = plan.previous
    assert state is not None
    history, states = state._history, state._runs
    _require_matching_runs(plan, state)
    _check_counters(plan, state)
    now = history_of(plan, state.time)
    changed = [name for name, value in now.values.items() if value != history.values.get(name, value)]
    _report_changes(plan, history, now, changed)
    _warn_of_overrides(plan, states, changed)
    if history.method == "ode":
        return states
    if plan.runs != state.runs or plan.seed != history.seed:
        return states.reseeded(plan.seed or 0)
    system = plan.model
    conditions = [event.trigger.condition for event in system.events if isinstance(event.trigger, When)]
    roots = [*(flow.rate for flow in system.flows), *conditions]
    read = names(*nodes_through_formulas(system, *roots, plan.request.stop_when or ex.ZERO))
    if read & set(changed) or now.data != history.data or now.options["stop_when"] != history.options["stop_when"]:
        return states.without(Group.STEP)
    if np.any(states.quantities.get((Group.SOLVER, "window_was_cut"), 0.0)):
        message = "some runs will not follow the path of one longer run, because a rate is invalid after the saved time"
        warn("W566", message, hint="their distribution is the same; `max(..., 0)` keeps a rate from going negative")
    return states


def final_state(plan: Plan, outcomes: list[Outcome]) -> State:
    """The state in which the plan's runs ended, from the outcomes of all its batches in order."""
    runs = concatenate([outcome.states() for outcome in outcomes])
    history = history_of(plan, runs.time)
    if previous := plan.previous:
        known, began = previous._runs.group(Group.CUMULATIVE), previous._history.counted_from
        counted = runs.group(Group.CUMULATIVE)
        late = {flow: began.get(flow, previous.time) for flow in counted if flow in began or flow not in known}
        history = history._replace(counted_from=late)
    return State(history, runs, plan.inputs.samples)


def history_of(plan: Plan, time: float) -> History:
    """How the plan makes its runs, up to `time`."""
    given, request, system = plan.options, plan.request, plan.model
    options = {name: getattr(given, name) for name in _INHERITED} | {"dt": request.dt}
    options["columns"] = None if given.columns is None else list(plan.layout.columns)
    values, initial = _value_summaries(plan)
    return History(
        system.name, fingerprint(system), request.method, request.start, plan.seed, plan.inputs.repeats,
        options, plan.dt_is_default, values, _data_hash(system, time), initial, {},
    )  # fmt: skip


def _value_summaries(plan: Plan) -> tuple[dict[str, float | str], str]:
    """The value of each parameter, or a hash where it has several, and a hash of the initial state."""
    inputs, declared = plan.inputs, {parameter.name: parameter for parameter in plan.model.parameters}
    numbers: dict[str, float | str] = {}
    hashes, initial = {name: hashlib.sha256() for name in declared}, hashlib.sha256()
    for sets in spans(0, inputs.sets, max(1, _CHUNK // max(1, inputs.values_per_run))):
        parameters, state = inputs.values(sets)
        if state.ndim > 1 or not sets.start:
            initial.update(state.astype("<f8").tobytes())
        for name in declared.keys() & parameters.keys():
            value = parameters[name]
            if value.ndim > len(declared[name].indices) or not sets.start:
                hashes[name].update(value.astype("<f8").tobytes())
            numbers[name] = hashes[name].hexdigest()[:16] if value.ndim else float(value)
    return {name: numbers[name] for name in declared if name in numbers}, initial.hexdigest()[:16]


def _data_hash(system: System, time: float) -> str:
    """Return a hash of the segments of data that begin by `time`. Later ones cannot have affected a run."""
    found = hashlib.sha256()
    for node in nodes_through_formulas(system, *dynamic_formulas(system)):
        if isinstance(node, ex.Series):
            # A lag may be negative, and may differ from run to run.
            count = int(np.searchsorted(node.times, time, side="right")) if node.lag == ex.ZERO else len(node.times)
            found.update(np.append(node.times[:count], node.coefficients[:count]).astype("<f8").tobytes())
    return found.hexdigest()[:16]


def _require_matching_runs(plan: Plan, state: State) -> None:
    per_set, inputs = state._history.runs_per_set, plan.inputs
    if (sets := state.runs // per_set) > 1 and inputs.sets != sets:
        message = f"the state has {sets:,} sets of samples, and {inputs.sets:,} are given to continue it"
        raise unusable_state(message, "leave out --samples to keep the saved ones")
    if inputs.repeats % per_set:
        message = (
            f"the state has {per_set:,} runs{' of each set' * (sets > 1)}, which {inputs.repeats:,} cannot continue"
        )
        raise unusable_state(message, f"leave out --runs, or give a multiple of {per_set:,} to branch each run")


def _check_counters(plan: Plan, state: State) -> None:
    """A run counts only the flows that its columns or its stopping condition need."""
    system, request = plan.inputs.system, plan.request
    roots = [*map(Ref, request.columns), unstage_formula(system, request.stop_when or ex.ZERO)]
    totals, previous = state._runs.group(Group.CUMULATIVE), state._runs.group(Group.PREVIOUS_ROW)
    uncounted: dict[str, None] = {}
    for node in nodes_through_formulas(plan.inputs.unstaged, *roots):
        for name, _ in node.flows if isinstance(node, ex.FlowCount) else ():
            assert isinstance(node, ex.FlowCount)
            shown = name.partition(".")[0]
            if node.kind == "cumulative" and (name not in totals or name in state._history.counted_from):
                message = f"the saved runs did not count the flow `{shown}` from their start, so it has no `cumulative`"
                raise unusable_state(message, f"record `incidence({shown})`, or count it in the run that is saved")
            if node.kind == "incidence" and name not in previous and request.times[0] == state.time:
                uncounted[shown] = None
    if uncounted:
        message = f"the saved runs did not record the incidence of {listing(uncounted)}, so the first row has 0 for it"
        warn("W566", message, hint="the later rows are right")


def _report_changes(plan: Plan, before: History, now: History, changed: list[str]) -> None:
    """Log the parameters that differ, since a setting that is not repeated is easily overlooked."""
    shown = [
        f"{name} from {old:.6g} to {new:.6g}" if isinstance(new, float) and not isinstance(old, str) else name
        for name in changed[:8]
        for old, new in [(before.values[name], now.values[name])]
    ]
    if shown:
        LOG.info("values differ from those of the saved runs: %s%s", ", ".join(shown), ", ..." * (len(changed) > 8))
    assert plan.previous is not None
    is_sampled = any(
        isinstance(plan.model.family.get(split_element(name)[0]), Compartment)
        and not np.array_equal(values, plan.previous._samples.get(name, ()))
        for name, values in plan.inputs.samples.items()
    )
    if now.initial != before.initial and (is_sampled or any(given.is_setting for given in plan.model.initial)):
        message = "the initial values that were set have no effect, because the runs continue from a saved state"
        warn("W566", message, hint="to change a compartment at that time, give the model an event")


def _warn_of_overrides(plan: Plan, states: RunStates, changed: list[str]) -> None:
    """Warn where a new value of a parameter replaces the one that an event had set."""
    pending = {name: values for name, values in states.group(Group.SET_BY_EVENTS).items() if name in changed}
    size = max(1, _CHUNK // max(1, plan.inputs.values_per_run, *(values[0].size for values in pending.values())))
    for runs in spans(0, plan.runs, size) if pending else ():
        count = runs.stop - runs.start
        batch = states.take(saved_run_numbers(plan, runs.start, count))
        parameters = plan.inputs.runs(runs.start, count).parameters
        for name in list(pending):
            saved = batch.quantities[Group.SET_BY_EVENTS, name]
            new = np.broadcast_to(parameters[name], saved.shape)
            for place in np.flatnonzero(~np.isnan(saved) & is_overridden(batch, name, new))[:1]:
                element = element_names(plan.model, name)[place % saved[0].size]
                message = (
                    f"an event had set `{element}` to {saved.flat[place]:.6g}, and {new.flat[place]:.6g} replaces it"
                )
                warn("W566", message, hint=f"to keep what events set, give `{name}` the value that the saved runs had")
                del pending[name]

"""The state that runs start from, which is an equilibrium if the spec says `init at equilibrium`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from compartc._base.errors import AnalysisError, warn
from compartc._model import expression as ex
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.system import Assignment, System
from compartc._model.values import initial_state, parameter_values, state_values
from compartc._model.walk import own_subscripts

# The most equilibria that a model remembers. An ensemble asks for each of its own several times.
_MOST_REMEMBERED = 2**22


def starting_state(
    system: System, parameters: Mapping[str, Floats], time: float | None = None, stated: Floats | None = None
) -> Floats:
    """Return the state vector of `unstage(system)` with which a run begins at `time`, by default the start time.

    `stated` replaces what the `init` assignments give. It and the parameters may have a leading axis of runs.
    """
    system, time = unstage(system), float(system.start_time) if time is None else time
    stated = initial_state(system, parameters, time) if stated is None else stated
    if not system.starts_at_equilibrium:
        return stated
    by_run = {name for name, value in parameters.items() if value.ndim > len(system.family[name].indices)}
    if not by_run and stated.ndim == 1:
        return _equilibrium(system, parameters, time, stated)
    states = np.broadcast_to(stated, (len(parameters[min(by_run)] if by_run else stated), system.state_size))
    sets = ({name: v[run] if name in by_run else v for name, v in parameters.items()} for run in range(len(states)))
    return np.array([_equilibrium(system, own, time, state) for own, state in zip(sets, states, strict=True)])


def with_stated_start(system: System) -> System:
    """Return a model without stays whose `init` assignments hold its starting state as numbers."""
    unstaged = unstage(system)
    if not system.starts_at_equilibrium:
        return unstaged
    values = state_values(unstaged, starting_state(system, parameter_values(system)))
    initial = []
    for compartment in unstaged.compartments:
        subscripts, value = own_subscripts(compartment.domain), values[compartment.name]
        formula = ex.Table(value, subscripts) if subscripts else ex.number(float(value))
        initial.append(Assignment(compartment.domain, ex.Ref(compartment.name, subscripts), formula))
    return replace(unstaged, initial=tuple(initial), starts_at_equilibrium=False)


def _equilibrium(system: System, parameters: Mapping[str, Floats], time: float, stated: Floats) -> Floats:
    known: dict[bytes, tuple[Floats, str | None]] = system.memo.get("starting equilibria", dict)
    key = np.concatenate([[time], stated, *map(np.ravel, parameters.values())]).tobytes()
    if (found := known.get(key)) is None:
        if len(known) * len(key) > 8 * _MOST_REMEMBERED:
            known.clear()
        found = known[key] = _solved(system, parameters, time, stated)
    if found[1]:
        warn("W453", found[1], system.span, "`compartc equilibria` lists them, and `with_init` starts at any of them")
    return found[0]


def _solved(system: System, parameters: Mapping[str, Floats], time: float, stated: Floats) -> tuple[Floats, str | None]:
    """Return the stable equilibrium with the most infection, and a warning if the choice needs one."""
    from compartc._dynamics.problem import SteadyStateProblem
    from compartc._dynamics.search import search
    from compartc._dynamics.stability import stability

    problem = SteadyStateProblem(system, time, parameters, initial=stated)
    found = search(problem)
    stable = [steady for steady in found if stability(problem, steady).stable is not False]
    if not stable or stable[-1].free or not stable[-1].state.any():
        reason, hint = _refusal(bool(found), bool(stable and stable[-1].free), bool(stated.any()))
        raise AnalysisError._of(
            "E453", f"`init at equilibrium` has no state to start from: {reason}", system.span, hint
        )
    state = stable[-1].state
    state.flags.writeable = False
    if not system.infected or state[problem.infected].any():
        return state, None
    return state, "runs start without infection, because no equilibrium that has infection is stable"


def _refusal(any_found: bool, is_continuum: bool, is_populated: bool) -> tuple[str, str]:
    """Return the reason that no equilibrium will do, and a hint."""
    if not is_populated and any_found:
        return "the population is empty", "give its size with another `init` line, such as `init S = 1e6`"
    if is_continuum:
        hint = "a closed epidemic can end anywhere; state the start, or add births or waning immunity"
        return "the equilibria form a continuum", hint
    hint = "see `compartc equilibria`, or run the model in with `simulate --save-state`"
    return "no equilibrium with a population is stable" if any_found else "no equilibrium was found", hint

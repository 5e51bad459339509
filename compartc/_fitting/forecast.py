"""Applies a fit to a model: its estimates, its draws as samples, and its filtered states."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from compartc._base.errors import captured_warnings, warn
from compartc._fitting.estimated import with_declared_values
from compartc._fitting.result import Fit
from compartc._fitting.storage import SAVED_FIT, read_fit_document
from compartc._model import expression as ex
from compartc._model.baselines import overwritten_elements
from compartc._model.elements import element_names, split_element
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Floats
from compartc._model.fingerprint import fingerprint, observation_fingerprint
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import parameter_values
from compartc._model.walk import parameters_read
from compartc._simulation.continuation import history_of
from compartc._simulation.grid import end_of_data
from compartc._simulation.inputs import Inputs
from compartc._simulation.options import Options, option_error
from compartc._simulation.plan import plan
from compartc._simulation.state import History, State, state_from_document
from compartc._simulation.times import read_duration

if TYPE_CHECKING:
    from compartc._fitting.options import Setup
    from compartc._native.runtime.request import Method
    from compartc._native.runtime.state import RunStates

# The number of parameter sets that a forecast has.
FORECAST_SETS = 1000


def thinned(count: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spaced positions among `count`."""
    return np.arange(min(count, most)) * count // min(count, most)


def forecast_basis(
    setup: Setup, values: Floats, sets: Floats, states: RunStates | None, dt: float | None
) -> dict[str, Any]:
    """Return what a saved fit holds for the commands that use it. docs/fitting.md describes the keys."""
    problem = setup.problem
    model, names, end = problem.model_at(values), problem.estimated.names, float(problem.times[-1])
    periods = [stream.periods for stream in problem.data.streams]
    lengths = [p.ends - p.begins for p in periods if p.begins is not None] or [np.diff(problem.times)]
    step = float(f"{np.median(np.concatenate(lengths)):.12g}") if len(lengths[0]) else None
    history, state = _history(model, Options(start=problem.start), end), None
    if states is not None:
        samples = dict(zip(names, sets.T, strict=True))
        options = Options(setup.run.method, dt=dt, seed=setup.seed, samples=samples, start=problem.start)
        state = State(_history(model, options, end), states, samples)._document()
    return {
        "fingerprint": fingerprint(model) | observation_fingerprint(model, [s.name for s in problem.data.streams]),
        "start": problem.start,
        "end": end,
        "step": step,
        "first_values": dict(zip(names, problem.estimated.start.tolist(), strict=True)),
        "values": history.values,
        "initial": history.initial,
        "data": history.data,
        "state": state,
    }


def _history(model: System, options: Options, end: float) -> History:
    with captured_warnings():
        return history_of(plan(model, replace(options, times=[end])), end)


class AppliedFit:
    """A `Fit`, or the path of one, that has been checked against the model `system`."""

    def __init__(self, system: System, given: object) -> None:
        if not isinstance(given, Fit | str | os.PathLike):
            raise option_error(f"`fit` must be a fit, or a file that one saved, not {type(given).__name__}")
        fit = given if isinstance(given, Fit) else Fit._from_document(read_fit_document(given), system)
        self.fit, self._basis, self._path = fit, fit._basis, "" if isinstance(given, Fit) else given
        self._estimates = {name: estimate.value for name, estimate in fit.estimates.items()}
        self._require_same_model(system)
        self._warn_of_other_values(system)
        if not fit.converged:
            warn("W903", "the fit has not converged, so what follows from it is not to be trusted")

    def samples(self) -> dict[str, Floats]:
        """Return the parameter sets that carry the fit's uncertainty."""
        draws = {name: self.fit.draws[name] for name in self._estimates}
        return {name: drawn[thinned(len(drawn), FORECAST_SETS)] for name, drawn in draws.items()}

    def with_settings_on_top(self, system: System) -> System:
        """Return `system` with its settings in a form that applies them to the estimates and the draws.

        Samples replace a plain setting such as `beta = 0.2`. Here it must win, as a scenario would otherwise do
        nothing, so it is rewritten to read the value that it replaces. A setting that only repeats the value
        from which the fit started keeps the estimate.
        """
        first_values, evaluator = self._basis["first_values"], Evaluator(system, parameter_values(system))

        def on_top(parameter: Parameter, given: Assignment) -> Assignment:
            if not overwritten_elements(system, given).any():
                return given
            first = np.array([first_values.get(name) for name in element_names(system, parameter.name)], float)
            shape, members = system.shape(parameter.domain), evaluator.members(given.domain)
            offsets, repeats = members.offsets(given.target.subscripts, shape), np.zeros(len(first))
            repeats[offsets] = evaluator.at(given.value, members) == first[offsets]
            keeps = ex.Table(repeats.reshape(shape), given.target.subscripts)
            return replace(given, value=ex.If(keeps, given.target, given.value))

        families = {split_element(name)[0] for name in self._estimates}
        parameters = tuple(
            replace(p, settings=tuple(on_top(p, given) for given in p.settings)) if p.name in families else p
            for p in system.parameters
        )
        return system.revalued(parameters, system.initial)

    def at_estimates(self, system: System) -> System:
        """Return `system` with the estimates as its values, and its own settings applied to those."""
        one_set = {name: np.array([value]) for name, value in self._estimates.items()}
        with captured_warnings():
            inputs = Inputs(self.with_settings_on_top(system), one_set, 1, False, self._basis["start"])
        values, chosen = inputs.values(slice(1))[0], dict[str, float]()
        for family in {split_element(name)[0] for name in one_set}:
            chosen |= dict(zip(element_names(system, family), values[family].ravel().tolist(), strict=True))
        return with_declared_values(system, {name: chosen[name] for name in one_set})

    def options(self, system: System, given: Options) -> Options:
        """Return the options of a forecast: `given`, with the fit's samples, method, rows and filtered states."""
        if any(option is not None for option in (given.samples, given.vary, given.design, given.state)):
            raise option_error("a fit brings its own samples and states", "leave out --samples, --vary and --state")
        fit, basis = self.fit, self._basis
        options = replace(given, method=given.method or cast("Method", fit.method), samples=self.samples())
        options.seed = fit.seed if given.seed is None else given.seed
        if options.method == fit.method and given.dt is None:
            options.dt = fit.dt
        if basis["state"] and options.method == fit.method and given.start is None:
            options.state = state_from_document(basis["state"], self._path)
            options.samples = options.state._samples
        elif given.start is None:
            options.start = basis["start"]
        if given.times is None:
            options.step = basis["step"] if given.step is None else read_duration(system, given.step, "step")
            options.until = self._default_until(system, options.step) if given.until is None else given.until
        return options

    def _default_until(self, system: System, step: float | None) -> float:
        """Return a time a third of the data's span after their end, or else the end of the model's series."""
        start, end = self._basis["start"], self._basis["end"]
        span = min(4 / 3 * (end - start) + (step or 0.0), (end_of_data(system) or math.inf) - start)
        return float(start + (math.floor(span / step + 1e-9) * step if step and step < span else span))

    def _require_same_model(self, system: System) -> None:
        saved = self._basis["fingerprint"]
        own = fingerprint(system) | observation_fingerprint(system, [o.name for o in system.observations])
        differing = [part for part in {**fingerprint(system), **saved} if own.get(part) != saved.get(part)]
        elements = {name for parameter in system.parameters for name in element_names(system, parameter.name)}
        if differing := differing or ["parameters"] * (not elements >= self._estimates.keys()):
            other = "another version of this model" if self.fit.name == system.name else f"`{self.fit.name}`"
            hint = "only values, outputs and scenarios may change after a fit; otherwise fit again"
            raise SAVED_FIT.error(f"the fit belongs to {other}: its {', '.join(differing)} differ", hint)

    def _warn_of_other_values(self, system: System) -> None:
        """Warn if the model differs from the fitted one in a way that no setting of this call explains."""
        basis, fitted = self._basis, with_declared_values(system, self._estimates)
        now = _history(fitted, Options(start=basis["start"]), basis["end"])
        changed = [name for name, value in now.values.items() if value != basis["values"].get(name, value)]

        def is_set(name: str) -> bool:
            return any(parameter.settings for parameter in parameters_read(system, [ex.Ref(name)]))

        found = [
            f"`{name}` was {was:.10g}"
            if isinstance(was := basis["values"][name], int | float)
            else f"`{name}` differed"
            for name in changed
            if not is_set(name)
        ]
        if now.initial != basis["initial"] and not changed and not any(given.is_setting for given in system.initial):
            found.append("the initial state differed")
        if now.data != basis["data"]:
            found.append("the data series differed")
        if found:
            message = f"the model is not as it was fitted, when {', '.join(found[:5])}"
            warn("W910", message, hint="give the --set and --init that the fit had, or fit again")


def default_columns(system: System) -> list[str]:
    """Return what a forecast records by default, which is what any run does and new observations."""
    names = [family.name for family in (*system.compartments, *system.outputs)]
    return [*names, *(f"observed({observation.name})" for observation in system.observations)]

"""Placeholders for parameters that have no value, so that numbers can still guide and check a formula.

A placeholder must never be shown to the user.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from compartc._analysis.invasion.disease_free import NoPopulation
from compartc._analysis.invasion.linearisation import Linearisation, linearise
from compartc._base.errors import CompartcError, Diagnostic, SpecError
from compartc._model.expression import Floats, Ref
from compartc._model.passes.stages import unstage
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import assigned_state, bounds, parameter_values
from compartc._model.walk import own_subscripts, unused_name

_DRAWS = 24
_MOST_FAILED_REPAIRS = 4
# The factors by which a placeholder is rescaled, in the order in which they are tried.
_FACTORS = [2.0 ** (sign * power) for power in (*range(1, 24), *range(24, 60, 3)) for sign in (1, -1)]


@dataclass(frozen=True)
class ConcreteLinearisation:
    """A linearisation at the spec's values, with placeholders for those that are missing."""

    numbers: Linearisation
    # The parameters whose values are placeholders or depend on one, and the error for work that needs them.
    open: frozenset[str] = frozenset()
    missing_error: CompartcError | None = None


def linearise_with_placeholders(system: System, name: str | None, time: float) -> ConcreteLinearisation:
    """Linearise the model for the threshold number `name`, with placeholders for missing values and populations."""
    try:
        return ConcreteLinearisation(linearise(system, name, time))
    except NoPopulation as error:
        return _with_placeholders(_with_size_parameters(unstage(system), error.empty), name, time, error)
    except SpecError as error:
        if error.diagnostics[0].code != "E220":
            raise
        return _with_placeholders(unstage(system), name, time, error)


def _with_size_parameters(system: System, empty: tuple[str, ...]) -> System:
    """Return `system` with a parameter such as `S_0`, which has no value, for each empty population."""
    sizes, initial = [], []
    for compartment in empty:
        domain = system.family[compartment].domain
        sizes.append(Parameter(unused_name(f"{compartment}_0", system.family.__contains__), domain))
        at = own_subscripts(domain)
        initial.append(Assignment(domain, Ref(compartment, at), Ref(sizes[-1].name, at)))
    return replace(system, parameters=(*system.parameters, *sizes), initial=(*system.initial, *initial))


def _with_placeholders(system: System, name: str | None, time: float, error: CompartcError) -> ConcreteLinearisation:
    """Linearise at the first draw in which infection spreads at all, as only that shows the general formula."""
    missing = frozenset(p.name for p in system.parameters) - parameter_values(system).keys()
    without_spread, exponential, faults = None, None, []
    for given in draws(system):
        try:
            numbers = linearise(system, name, time, parameters=parameter_values(system, given))
        except NoPopulation as empty:
            if any(a.target.name in empty.empty for a in system.initial[-len(empty.empty) :]):
                raise
            return _with_placeholders(_with_size_parameters(system, empty.empty), name, time, error)
        except CompartcError as fault:
            faults.append(fault)
            continue
        if numbers.radius > 0 and not numbers.disease_free.emptied.any():
            if not numbers.disease_free.exponential:
                return ConcreteLinearisation(numbers, missing, error)
            # Other values may give an equilibrium, as they do if logistic births can exceed deaths.
            exponential = exponential or ConcreteLinearisation(numbers, missing, error)
        without_spread = without_spread or ConcreteLinearisation(numbers, missing, error)
    if found := exponential or without_spread:
        return found
    # A fault that no value cures is the model's. Others would quote placeholders, which would only confuse.
    structural = [fault for fault in faults if fault.diagnostics[0].code in ("E401", "E402", "E409", "E410")]
    raise structural[0] if structural else error


def draws(system: System) -> Iterator[dict[str, Floats]]:
    """Yield placeholders for the parameters without a value, such that the spec's ranges all hold.

    In the first draws all are small, like rates and proportions. Later, more and more are large, like
    populations. One that the spec needs to be larger or smaller, as `init S = N - 10` does N, is rescaled.
    """
    random, failures = np.random.default_rng(0), 0
    missing = [parameter for parameter in system.parameters if parameter.value is None]
    for attempt in range(_DRAWS):
        offsets = {}
        for parameter in missing:
            share = random.uniform(0.1, 0.3, system.shape(parameter.domain))
            large = random.random() < attempt / 8 * 0.3
            offsets[parameter.name] = share * (1000 if parameter.upper is None else 16) ** large
        if (repaired := _repaired(system, offsets)) is not None:
            yield _within_ranges(system, repaired)
        elif (failures := failures + 1) == _MOST_FAILED_REPAIRS:
            return


def _within_ranges(system: System, offsets: Mapping[str, Floats]) -> dict[str, Floats]:
    """Map positive numbers into the declared ranges, keeping to the positive part of a range that has one."""
    values = {}
    for name, offset in offsets.items():
        lower, upper = bounds(system.family[name])
        if upper == math.inf:
            values[name] = max(lower, 0) + offset
        elif lower == -math.inf and upper <= 0:
            values[name] = upper - offset
        else:
            start = max(lower, 0) if upper > 0 else lower
            values[name] = start + (upper - start) * offset / (1 + offset)
    return values


def _violations(system: System, offsets: Mapping[str, Floats]) -> list[object]:
    """Return an identifier for each parameter and initial value that these placeholders put out of range."""
    faults: list[Diagnostic] = []
    with np.errstate(all="ignore"):
        values = parameter_values(system, _within_ranges(system, offsets), faults)
        for assignments in (system.initial, system.disease_free):
            try:
                assigned_state(system, assignments, values)
            except SpecError as error:
                faults += error.diagnostics
    return [fault._span for fault in faults]


def _repaired(system: System, offsets: dict[str, Floats]) -> dict[str, Floats] | None:
    """Rescale one placeholder at a time until nothing is out of range. Return None if that fails.

    Each step cures the first violation with the smallest factor that leaves the fewest others.
    """
    violations = _violations(system, offsets)
    for _ in range(2 * len(offsets) + 2):
        if not violations:
            return offsets
        best: tuple[list[object], dict[str, Floats]] | None = None
        for factor, name in itertools.product(_FACTORS, offsets):
            trial = {**offsets, name: offsets[name] * factor}
            left = _violations(system, trial)
            if violations[0] not in left and (best is None or len(left) < len(best[0])):
                best = left, trial
                if len(left) < len(violations):
                    break
        if best is None:
            return None
        violations, offsets = best
    return None

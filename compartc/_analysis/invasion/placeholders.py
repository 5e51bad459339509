"""Values for what a spec leaves open, so that numbers can guide and check a formula all the same."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from compartc._analysis.invasion.disease_free import NoPopulation
from compartc._analysis.invasion.linearisation import Linearisation, linearise
from compartc._base.errors import CompartcError, SpecError
from compartc._model.expression import Floats, Ref
from compartc._model.passes.stages import unstage
from compartc._model.system import Assignment, Parameter, System
from compartc._model.values import parameter_values
from compartc._model.walk import own_subscripts, unused_name

_DRAWS = 24


@dataclass(frozen=True)
class Instance:
    """A linearisation at the spec's values, or at stand-ins for those that it lacks."""

    numbers: Linearisation
    # The parameters whose values are stand-ins or follow one, and the error for work that needs them.
    open: frozenset[str] = frozenset()
    lack: CompartcError | None = None


def instance(system: System, name: str | None, time: float) -> Instance:
    try:
        return Instance(linearise(system, name, time))
    except NoPopulation as lack:
        return _drawn(_with_sizes(unstage(system), lack.empty), name, time, lack)
    except SpecError as lack:
        if lack.diagnostics[0].code != "E220":
            raise
        return _drawn(unstage(system), name, time, lack)


def _with_sizes(system: System, empty: tuple[str, ...]) -> System:
    """`system` with a parameter such as `S_0`, which has no value, for each empty population."""
    sizes, initial = [], []
    for compartment in empty:
        domain = system.family[compartment].domain
        sizes.append(Parameter(unused_name(f"{compartment}_0", system.family.__contains__), domain))
        at = own_subscripts(domain)
        initial.append(Assignment(domain, Ref(compartment, at), Ref(sizes[-1].name, at)))
    return replace(system, parameters=(*system.parameters, *sizes), initial=(*system.initial, *initial))


def _drawn(system: System, name: str | None, time: float, lack: CompartcError) -> Instance:
    """The first draw in which infection spreads at all, as only that shows the general formula."""
    lacking = frozenset(p.name for p in system.parameters) - parameter_values(system).keys()
    barren, faults = None, []
    for given in draws(system):
        try:
            numbers = linearise(system, name, time, parameters=parameter_values(system, given))
        except NoPopulation as empty:
            if any(a.target.name in empty.empty for a in system.initial[-len(empty.empty) :]):
                raise
            return _drawn(_with_sizes(system, empty.empty), name, time, lack)
        except CompartcError as fault:
            faults.append(fault)
            continue
        if numbers.radius > 0 and not numbers.disease_free.emptied.any():
            return Instance(numbers, lacking, lack)
        barren = barren or Instance(numbers, lacking, lack)
    if barren:
        return barren
    # A fault that no value cures is the model's. Others quote stand-ins, which would only confuse.
    structural = [fault for fault in faults if fault.diagnostics[0].code in ("E401", "E402", "E409", "E410")]
    raise structural[0] if structural else lack


def draws(system: System) -> Iterator[dict[str, Floats]]:
    """At first all are small, like rates and proportions. Then more and more are large, like populations."""
    random = np.random.default_rng(0)
    for attempt in range(_DRAWS):
        given = {}
        for parameter in system.parameters:
            if parameter.value is None:
                share = random.uniform(0.1, 0.3, system.shape(parameter.domain))
                large = random.random() < attempt / 8 * 0.3
                lower, upper = parameter.lower, parameter.upper
                if upper is None:
                    given[parameter.name] = max(float(lower or 0), 0) + share * (1000 if large else 1)
                else:
                    start = float(upper - 1 if lower is None else lower if upper <= 0 or lower > 0 else 0)
                    given[parameter.name] = start + (float(upper) - start) * (1 - share if large else share)
        yield given

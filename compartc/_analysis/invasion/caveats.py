"""Cases in which a threshold number answers another question than a user may have in mind, with the other number."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from compartc._analysis.invasion.exponential import ExponentialPopulation, shrinking_populations, vital_rates
from compartc._analysis.invasion.linearisation import Linearisation, linearise, linearise_initial, selection
from compartc._analysis.invasion.sources import classify_sources, with_terms_as_flows
from compartc._base.errors import CompartcError, Diagnostic, listing
from compartc._document.cells import digits
from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask
from compartc._dynamics.targets import Target, find_target
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Ref
from compartc._model.passes.stages import unstage
from compartc._model.system import Parameter, System
from compartc._model.walk import nodes_through_formulas

Kind = Literal["initial", "share", "without_shedding", "without_progression"]

# The question that each kind of other number answers, as the start of a sentence.
QUESTIONS: dict[Kind, str] = {
    "initial": "for the population as it starts",
    "share": "for the infected share",
    "without_shedding": "without counting shedding",
    "without_progression": "without counting progression",
}


@dataclass(frozen=True)
class Caveat:
    """A reason to look at another number as well. `kind` says which number that is."""

    kind: Kind
    # None if it needs a parameter that has no value.
    value: float | None
    # The cause and the other number as a clause, and then what to do about it.
    message: str
    hint: str
    # Set where the spec is probably not what its author meant.
    warning: Diagnostic | None = None
    # A short clause for one point of a sweep.
    summary: str = ""

    @property
    def note(self) -> str:
        return f"{self.message[0].upper()}{self.message[1:]}. {self.hint[0].upper()}{self.hint[1:]}."


def find_caveats(system: System, numbers: Linearisation, has_values: bool = True) -> list[Caveat]:
    """All the caveats of a linearisation of `system`.

    Without `has_values`, some parameters have placeholder values, so no caveat quotes a number.
    """
    initial = list(_lost_population(numbers, has_values)) or list(_early_outbreak(numbers) if has_values else ())
    return [*initial, *_share(numbers, has_values), *_counting_caveats(system, numbers, has_values)]


def run_caveats(system: System, target: Target, time: float = 0.0) -> list[Caveat]:
    """The caveats for a model that need not have a disease-free state, as one with imported cases has not."""
    with contextlib.suppress(CompartcError):
        return find_caveats(system, linearise(system, target.name, time, thorough=False))
    with contextlib.suppress(CompartcError):
        return _counting_caveats(system, linearise_initial(Dynamics(system, time=time), target), True)
    return []


def point_remark(numbers: Linearisation) -> str | None:
    """The caveats that differ between the points of a sweep. They quote no numbers, so that like points group."""
    found = [*_lost_population(numbers, has_values=False), *_share(numbers, has_values=False)]
    return "; ".join(caveat.summary for caveat in found) or None


def sweep_notes(system: System, name: str, time: float) -> list[str]:
    """The caveats that all the points of a sweep share, with the numbers at the values of `system`."""
    found = run_caveats(system, find_target(unstage(system), name), time)
    return [
        f"In the middle of the grid: {c.note}" for c in found if c.kind in ("without_shedding", "without_progression")
    ]


def _counting_caveats(system: System, numbers: Linearisation, has_values: bool) -> list[Caveat]:
    """The caveats for flows that count as new infections but infect nobody, unless the spec chose the flows."""
    if numbers.target.flows:
        return []
    sources = classify_sources(numbers)
    by_term, term_sources = numbers, sources
    if (split := with_terms_as_flows(numbers.dynamics.system)) is not numbers.dynamics.system:
        with contextlib.suppress(CompartcError):
            dynamics = numbers.dynamics
            by_term = linearise(
                split, numbers.target.name, dynamics.time, parameters=dynamics.parameters, thorough=False
            )
            term_sources = classify_sources(by_term)
    found = []
    if example := term_sources.example:
        value = _radius_without(by_term, term_sources.progression) if has_values else None
        origin, destination = (_family(numbers, at) for at in (example.origin, example.destination))
        message = (
            f"a flow into `{destination}` counts as a new infection, but it matches a term of "
            f"`{example.leaving.name}` and looks like progression from `{origin}`"
        )
        message += "" if value is None else f"; as progression it would make {numbers.target.name} {_number(value)}"
        hint = f"write terms that match as one flow, as in `flow {origin} -> {destination} @ ...`"
        warning = Diagnostic("W403", message, example.arriving.span, hint)
        found.append(Caveat("without_progression", value, message, hint, warning))
    if sources.shedding.any():
        found.append(_shedding(system, numbers, sources.shedding, sources.progression, has_values))
    return found


def _family(numbers: Linearisation, at: int) -> str:
    return split_element(state_names(numbers.dynamics.system)[at])[0]


def _number(value: float) -> str:
    return digits(value) if math.isfinite(value) else "infinite"


def _radius_without(numbers: Linearisation, flows: Mask) -> float:
    return numbers.radius_counting(numbers.gains_through(~flows))


def _shedding(system: System, numbers: Linearisation, shedding: Mask, progression: Mask, has_values: bool) -> Caveat:
    def flows(members: Mask) -> list[str]:
        """The spec's own flows, of which those that leave a stage are parts."""
        parts = [name for name, slot in numbers.dynamics.flow_slots.items() if members[slot].any()]
        return list(dict.fromkeys(part if part in system.flow else part.rpartition(".")[0] for part in parts))

    name, value = numbers.target.name, _radius_without(numbers, shedding | progression) if has_values else None
    message = (
        f"{name} counts shedding ({listing(flows(shedding))}) as a generation of its own, "
        "whereas many papers count only the infection of hosts"
    )
    if value is not None and math.isinf(value):
        message += "; that number is infinite, since the pathogen persists without hosts"
        return Caveat("without_shedding", value, message, "control of the hosts alone cannot end it")
    message += "" if value is None else f", which gives {digits(value)} and has the same threshold"
    counted = flows(numbers.new & ~shedding & ~progression)
    line = f"reproduction {numbers.target.base_name} of {', '.join(system.infected)} by {', '.join(counted)}"
    return Caveat("without_shedding", value, message, f"for that number, add the line `{line}`")


def _share(numbers: Linearisation, has_values: bool) -> Iterator[Caveat]:
    """Cases can multiply in a growing population while their share of it falls, and the reverse if it shrinks."""
    if not numbers.disease_free.exponential or numbers.target.variant:
        return
    name, shares = numbers.target.name, numbers.for_shares()
    population = max(numbers.disease_free.exponential, key=lambda population: abs(population.rate))
    who, hint = _population_name(numbers, population), selection(f"{name}_share")
    verb = "grows" if population.rate > 0 else "shrinks"
    if not has_values:
        message = (
            f"unless births equal deaths, the population of {who} changes in size; "
            f"{name} counts cases per case, and the infected share has a threshold number of its own"
        )
        yield Caveat("share", None, message, hint, summary=f"the population of {who} {verb} (see `{name}_share`)")
        return
    try:
        shares.check()
        value = shares.radius
    except CompartcError:
        value = math.inf
    unit = numbers.dynamics.system.time_unit or "unit of time"
    message = (
        f"without infection, the population of {who} {verb} at the rate "
        f"{digits(abs(population.rate))} per {unit}, and is taken at its initial size; {name} counts cases per "
        f"case, and the threshold number for the infected share is {_number(value)}"
    )
    yield Caveat("share", value, message, hint if math.isfinite(value) else "that share rises even without new cases")


def _population_name(numbers: Linearisation, population: ExponentialPopulation) -> str:
    return listing(dict.fromkeys(_family(numbers, at) for at in population.members[population.shares > 0]), most=4)


def _lost_population(numbers: Linearisation, has_values: bool) -> Iterator[Caveat]:
    """The warnings for a population that is there at the start, but not in the disease-free state.

    That state may take decades to reach, while an outbreak meets the population as it starts.
    """
    found, target, system = numbers.disease_free, numbers.target, numbers.dynamics.system
    if not (lost := (found.start > 0) & (found.state == 0)).any():
        return
    radius, variant = numbers.radius_at(found.start), f"{target.base_name}_initial"
    value, differs = radius if has_values else None, radius is None or not math.isclose(radius, numbers.radius)

    def warning(code: str, family: str, event: str, reason: str, remedy: str) -> Caveat:
        outcome = "is 0" if numbers.radius == 0 else "is not that of the initial population"
        message = f"{target.name} {outcome} because, without infection, {event}{reason}"
        message += "" if value is None else f"; for the population as it starts, {target.base_name} is {digits(value)}"
        other = (
            selection(variant) if has_values else f"the number at the start is called `{variant}` in --name and --of"
        )
        hint = remedy if radius is None else f"{other}; {remedy}"
        summary = f"without infection, {event} (see `{variant}`)"
        return Caveat(
            "initial", value, message, hint, Diagnostic(code, message, system.family[family].span, hint), summary
        )

    refill = "if that is not meant, add births or waning"
    if fading := differs and _fading(numbers, has_values):
        yield warning("W402", *fading, "if the two rates are meant to be equal, define one of them by the other")
    if drained := numbers.drained:
        yield warning("W401", split_element(drained)[0], f"`{drained}` empties and nothing refills it", "", refill)
    elif differs and not fading and (emptied := lost & found.emptied).any():
        family = _family(numbers, int(np.argmax(emptied)))
        yield warning("W401", family, f"`{family}` empties", "", refill)


def _early_outbreak(numbers: Linearisation) -> Iterator[Caveat]:
    """The caveat for a number that is below 1 at the equilibrium, but above 1 for the population as it starts."""
    found, target = numbers.disease_free, numbers.target
    if numbers.radius < 1 and (found.start != found.state).any() and (value := numbers.radius_at(found.start) or 0) > 1:
        message = (
            f"{target.name} is that of the state which the model reaches without infection, and an outbreak can "
            f"come first: for the population as it starts, {target.base_name} is {digits(value)}"
        )
        yield Caveat("initial", value, message, selection(f"{target.base_name}_initial"))


def _fading(numbers: Linearisation, has_values: bool) -> tuple[str, str, str] | None:
    """Describe a population that has births but dies out: its main compartment, what happens to it, and why."""
    dynamics, found = numbers.dynamics, numbers.disease_free
    emptied = np.flatnonzero(found.populations.kept & (found.state == 0))
    populations = shrinking_populations(dynamics, found.start, found.populations.probe, emptied)
    for population in sorted(populations, key=lambda population: not found.emptied[population.members].any()):
        rates = vital_rates(dynamics, found.state, population)
        rates[np.abs(rates) <= 1e-12 * np.abs(rates).max()] = 0.0
        if not (rates > 0).any():
            continue
        births, deaths = float(rates[rates > 0].sum()), float(-rates[rates < 0].sum())
        born, dying = (_rate_names(numbers, members) for members in (rates > 0, rates < 0))
        if not has_values:
            comparison = f"if its birth rate ({born}) is below its death rate ({dying})"
        elif population.rate == 0:
            comparison = f"as its birth rate ({born}) only equals its death rate ({dying}) once it is small"
        else:
            low, high = _distinct_digits(births, deaths)
            comparison = f"as its birth rate of {low} per head ({born}) is below its death rate of {high} ({dying})"
        event = f"the population of {_population_name(numbers, population)} dies out"
        return _family(numbers, int(population.members[np.argmax(population.shares)])), event, f", {comparison}"
    return None


def _rate_names(numbers: Linearisation, members: Mask) -> str:
    """The parameters in the rates of these flow members, or the flows themselves if they have none."""
    system = numbers.dynamics.system
    flows = [name for name, slot in numbers.dynamics.flow_slots.items() if members[slot].any()]
    nodes = nodes_through_formulas(system, *(system.flow[name].rate for name in flows))
    read = [node.name for node in nodes if isinstance(node, Ref) and isinstance(system.family[node.name], Parameter)]
    return listing(dict.fromkeys(read or flows), most=4)


def _distinct_digits(first: float, second: float) -> tuple[str, str]:
    """Two numbers to six digits, or to as many more as it takes to show that they differ."""
    shown = digits(first), digits(second)
    return shown if shown[0] != shown[1] else (f"{first:.14g}", f"{second:.14g}")

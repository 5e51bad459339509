"""Flows that count as new infections although they infect nobody: shedding, and progression written as a source.

Either one raises the infected total at a rate that depends on the infected, so it goes into F and adds a
generation. That changes the value of R0, though not the side of 1 on which it lies.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._analysis.invasion.linearisation import Linearisation
from compartc._dynamics.matrices import Mask, entries, scaled_rows, stoichiometry_matrix
from compartc._model import expression as ex
from compartc._model.system import Flow, Parameter, System
from compartc._model.walk import names, nodes_through_formulas, unused_name


class Progression(NamedTuple):
    """A source flow into an infected compartment, and the sink flow that takes the same individuals from another."""

    arriving: Flow
    leaving: Flow
    # The positions in the state of the compartments that the individuals leave and enter.
    origin: int
    destination: int


class Sources(NamedTuple):
    # Masks over the flows, with strata written out. Both are parts of the new infections.
    progression: Mask
    shedding: Mask
    example: Progression | None


def classify_sources(linearisation: Linearisation) -> Sources:
    """Find the new-infection flows that are really progression or shedding."""
    stoichiometry = stoichiometry_matrix(linearisation.dynamics)
    uninfected = np.delete(np.arange(stoichiometry.shape[0]), linearisation.infected)
    takes_uninfected = np.asarray((abs(stoichiometry) - stoichiometry)[uninfected].sum(axis=0) > 0)
    active = np.asarray(abs(linearisation.rate_jacobian).sum(axis=1) > 0)
    candidates = linearisation.new & active & ~takes_uninfected
    if not candidates.any():
        return Sources(candidates, candidates, None)
    sinks = np.asarray((abs(stoichiometry) + stoichiometry).sum(axis=0) == 0) & active
    progression, example = _progression(linearisation, candidates, sinks)
    # In a model that is written term by term, infection itself is a sink and a source.
    infections = linearisation.new & takes_uninfected
    if (sinks & takes_uninfected).any():
        infections |= candidates & _members(linearisation, _reading_uninfected(linearisation))
    gains = abs(stoichiometry) + stoichiometry
    hosts = _hosts(linearisation, np.asarray(gains @ (infections | progression).astype(np.float64) > 0))
    feeds_hosts = np.asarray(gains[linearisation.infected[hosts[linearisation.infected]]].sum(axis=0) > 0)
    shedding = candidates & ~feeds_hosts & bool(infections.any())
    return Sources(progression, shedding, example)


def with_terms_as_flows(system: System) -> System:
    """Split each source flow whose rate is a sum into a flow for each term, so that each is classified alone."""
    flows, taken = [], set(system.flow)
    for flow in system.flows:
        terms = flow.rate.terms if isinstance(flow.rate, ex.Add) and not flow.sources else ()
        feeds_infected = any(target.compartment.name in system.infected for target in flow.targets)
        if not (terms and feeds_infected) or any(isinstance(term, ex.Negate) for term in terms):
            flows.append(flow)
            continue
        for term in terms:
            taken.add(name := unused_name(f"{flow.name}.term", taken.__contains__))
            flows.append(replace(flow, name=name, rate=term))
    return system if len(flows) == len(system.flows) else replace(system, flows=tuple(flows))


def _members(linearisation: Linearisation, flows: set[str]) -> Mask:
    mask = np.zeros(len(linearisation.new), dtype=bool)
    for name in flows:
        mask[linearisation.dynamics.flow_slots[name]] = True
    return mask


def _read(system: System, flow: Flow) -> set[str]:
    """The compartments and parameters on which a flow's rate depends, directly or not."""
    read = {node.name for node in nodes_through_formulas(system, flow.rate) if isinstance(node, ex.Ref)}
    for parameter in reversed(system.parameters):
        read |= names(parameter.value) if parameter.name in read and parameter.value else set()
    return read


def _reading_uninfected(linearisation: Linearisation) -> set[str]:
    system = linearisation.dynamics.system
    uninfected = system.slots.keys() - set(linearisation.target.compartments)
    return {flow.name for flow in system.flows if _read(system, flow) & uninfected}


def _hosts(linearisation: Linearisation, entered: Mask) -> Mask:
    """Mark the compartments that hold hosts: those that infection leads to, and those upstream, such as eggs."""
    transfers = linearisation.disease_free.populations.transfers
    hosts = transfers.reached(entered)
    while (leading := hosts[transfers.targets] & ~hosts[transfers.sources]).any():
        hosts[transfers.sources[leading]] = True
    return hosts


def _progression(linearisation: Linearisation, candidates: Mask, sinks: Mask) -> tuple[Mask, Progression | None]:
    """Find inflows that depend on one compartment only, and that match an outflow of it in size and a parameter.

    A source that feeds its own driver, directly or through transfers, is a birth of infected offspring.
    """
    dynamics, infected, jacobian = linearisation.dynamics, linearisation.infected, linearisation.rate_jacobian
    system, stoichiometry = dynamics.system, stoichiometry_matrix(dynamics)[infected]
    transfers = linearisation.disease_free.populations.transfers
    parameters = {
        flow.name: {n for n in _read(system, flow) if isinstance(system.family[n], Parameter)} for flow in system.flows
    }
    single = np.asarray((jacobian != 0).sum(axis=1) == 1) & np.asarray((stoichiometry != 0).sum(axis=0) == 1)
    rows, drivers, rates = entries(
        scaled_rows(jacobian, candidates & single & ~_members(linearisation, _reading_uninfected(linearisation)))
    )
    compartments, members, counts = entries(stoichiometry)
    changed, count = np.zeros(len(single), dtype=np.int64), np.zeros(len(single))
    changed[members], count[members] = compartments, counts
    leaving: dict[int, list[tuple[Flow, float]]] = {}
    for row, driver, rate in zip(*entries(scaled_rows(jacobian, sinks & single)), strict=True):
        if changed[row] == driver:
            leaving.setdefault(driver, []).append((dynamics.flow_of(row), -count[row] * rate))
    found, example = np.zeros(len(single), dtype=bool), None
    for row, driver, rate in zip(rows, drivers, rates, strict=True):
        flow, origin, destination = dynamics.flow_of(row), int(infected[driver]), int(infected[changed[row]])
        for sink, loss in leaving.get(driver, ()):
            own, theirs = parameters[flow.name], parameters[sink.name]
            related = bool(own & theirs) or not (own or theirs)
            if related and count[row] * rate <= loss * (1 + 1e-12) and not transfers.leads(destination, origin):
                found[row], example = True, example or Progression(flow, sink, origin, destination)
    return found, example

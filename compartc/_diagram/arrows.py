"""Turn a model's flows and events into arrows, and group its compartments into populations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import networkx as nx

from compartc._diagram.drivers import DriverAnalysis
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Move, System

ArrowKind = Literal["transfer", "birth", "death", "production", "event"]


@dataclass(frozen=True)
class Arrow:
    """One flow, or several flows that join the same boxes.

    A birth has no sources and a death has no targets. A production, such as shedding, adds to its targets and
    leaves its sources unchanged. `drivers` are the infected compartments that drive an infection.

    A flow that forks has a trunk, whose target is its `junction`, and branches, whose source that is.
    """

    kind: ArrowKind
    sources: tuple[str, ...]
    targets: tuple[str, ...]
    drivers: tuple[str, ...] = ()
    flows: tuple[Flow, ...] = ()
    events: tuple[str, ...] = ()
    junction: str | None = None

    @property
    def is_trunk(self) -> bool:
        return self.junction in self.targets

    @property
    def is_branch(self) -> bool:
        return self.junction in self.sources

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Every combination of a source and a target. A birth or a death has none."""
        return [(source, target) for source in self.sources for target in self.targets]


@dataclass(frozen=True)
class FlowGraph:
    """A model's arrows and populations.

    A population is a group of compartments that individuals move between, listed in the spec's order.
    """

    system: System
    arrows: list[Arrow]
    populations: list[list[str]]


def build_flow_graph(system: System) -> FlowGraph:
    """Make the arrows for each flow and for each `move` of an event."""
    drivers = DriverAnalysis(system)
    order = {compartment.name: rank for rank, compartment in enumerate(system.compartments)}
    arrows = [arrow for flow in system.flows for arrow in _flow_arrows(flow, drivers, order, set(system.infected))]
    arrows += [
        Arrow("event", (action.source.name,), (action.target.name,), events=(event.name,))
        for event in system.events
        for action in event.actions
        if isinstance(action, Move)
    ]
    moves = nx.Graph()
    moves.add_nodes_from(order)
    moves.add_edges_from(pair for arrow in arrows if arrow.kind != "production" for pair in arrow.pairs)
    populations = [sorted(group, key=order.__getitem__) for group in nx.connected_components(moves)]
    population_of = {name: number for number, group in enumerate(populations) for name in group}
    return FlowGraph(system, [_reclassify_shedding(arrow, population_of) for arrow in arrows], populations)


def _flow_arrows(flow: Flow, drivers: DriverAnalysis, order: dict[str, int], infected: set[str]) -> Iterator[Arrow]:
    """Classify a flow by its net changes. `order` gives each compartment's position in the spec."""
    change = net_changes(flow)
    sources = tuple(dict.fromkeys(ref.name for ref, amount in change.items() if amount < 0))
    targets = tuple(dict.fromkeys(ref.name for ref, amount in change.items() if amount > 0))
    dependence = drivers.of(flow.rate)
    infects = any(name in infected for name in targets) and (
        dependence.vanishes or not any(name in infected for name in sources)
    )
    driving = tuple(sorted(dependence.names - set(sources), key=order.__getitem__)) if infects else ()
    producers = tuple(dict.fromkeys(t.compartment.name for t in flow.sources if t.compartment.name not in targets))
    if sources and targets:
        yield Arrow("transfer", sources, targets, driving, (flow,))
    elif targets and producers:
        yield Arrow("production", producers, targets, flows=(flow,))
    else:
        yield from (Arrow("death", (name,), (), flows=(flow,)) for name in sources)
        yield from (Arrow("birth", (), (name,), driving, (flow,)) for name in targets)


def _reclassify_shedding(arrow: Arrow, population_of: dict[str, int]) -> Arrow:
    """Turn a birth that another population drives into a production by that population."""
    if arrow.kind != "birth":
        return arrow
    other_population = tuple(name for name in arrow.drivers if population_of[name] != population_of[arrow.targets[0]])
    return Arrow("production", other_population, arrow.targets, flows=arrow.flows) if other_population else arrow


def merge_parallel(arrows: list[Arrow]) -> list[Arrow]:
    """Merge the arrows that are of one kind and join the same boxes."""
    groups: dict[tuple[ArrowKind, tuple[str, ...], tuple[str, ...]], list[Arrow]] = {}
    for arrow in arrows:
        groups.setdefault((arrow.kind, arrow.sources, arrow.targets), []).append(arrow)
    return [
        replace(
            group[0],
            drivers=tuple(dict.fromkeys(name for arrow in group for name in arrow.drivers)),
            flows=tuple(flow for arrow in group for flow in arrow.flows),
            events=tuple(dict.fromkeys(name for arrow in group for name in arrow.events)),
        )
        for group in groups.values()
    ]

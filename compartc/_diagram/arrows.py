"""What a diagram shows: compartments in populations, and the arrows between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import networkx as nx

from compartc._diagram.drivers import Drivers
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Move, System

Kind = Literal["transfer", "birth", "death", "production", "event"]


@dataclass(frozen=True)
class Arrow:
    """A flow, or flows that join the same boxes. A production leaves its sources as they were."""

    kind: Kind
    sources: tuple[str, ...]
    targets: tuple[str, ...]
    drivers: tuple[str, ...] = ()
    flows: tuple[Flow, ...] = ()
    events: tuple[str, ...] = ()

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return [(source, target) for source in self.sources for target in self.targets]


@dataclass(frozen=True)
class Structure:
    """Populations are the groups of compartments that individuals move between, in the spec's order."""

    system: System
    arrows: list[Arrow]
    populations: list[list[str]]


def structure(system: System) -> Structure:
    """One arrow for each flow and each `move`."""
    drivers = Drivers(system)
    order = {compartment.name: rank for rank, compartment in enumerate(system.compartments)}
    arrows = [arrow for flow in system.flows for arrow in _arrows(flow, drivers, order, set(system.infected))]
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
    home = {name: number for number, group in enumerate(populations) for name in group}
    return Structure(system, [_shedding(arrow, home) for arrow in arrows], populations)


def _arrows(flow: Flow, drivers: Drivers, order: dict[str, int], infected: set[str]) -> Iterator[Arrow]:
    change = net_changes(flow)
    sources = tuple(dict.fromkeys(ref.name for ref, amount in change.items() if amount < 0))
    targets = tuple(dict.fromkeys(ref.name for ref, amount in change.items() if amount > 0))
    influence = drivers.of(flow.rate)
    infects = any(name in infected for name in targets) and (
        influence.vanishes or not any(name in infected for name in sources)
    )
    driving = tuple(sorted(influence.names - set(sources), key=order.__getitem__)) if infects else ()
    makers = tuple(dict.fromkeys(t.compartment.name for t in flow.sources if t.compartment.name not in targets))
    if sources and targets:
        yield Arrow("transfer", sources, targets, driving, (flow,))
    elif targets and makers:
        yield Arrow("production", makers, targets, flows=(flow,))
    else:
        yield from (Arrow("death", (name,), (), flows=(flow,)) for name in sources)
        yield from (Arrow("birth", (), (name,), driving, (flow,)) for name in targets)


def _shedding(arrow: Arrow, home: dict[str, int]) -> Arrow:
    """An inflow that another population drives is that population's product, not a birth."""
    if arrow.kind != "birth":
        return arrow
    foreign = tuple(name for name in arrow.drivers if home[name] != home[arrow.targets[0]])
    return Arrow("production", foreign, arrow.targets, flows=arrow.flows) if foreign else arrow


def merged(arrows: list[Arrow]) -> list[Arrow]:
    """One arrow wherever several of a kind join the same boxes."""
    groups: dict[tuple[Kind, tuple[str, ...], tuple[str, ...]], list[Arrow]] = {}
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

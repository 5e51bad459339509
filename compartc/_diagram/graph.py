"""The flow graph in networkx, as `Model.graph` returns it."""

from __future__ import annotations

from typing import Any

import networkx as nx

from compartc._diagram.arrows import build_flow_graph
from compartc._model.notation import text
from compartc._model.system import System


def flow_graph(system: System) -> Any:
    """Make a node for each compartment, and an edge for each flow between two, keyed by the flow's name."""
    flows = build_flow_graph(system)
    population_of = {name: number for number, group in enumerate(flows.populations) for name in group}
    infected = set(system.infected)
    graph = nx.MultiDiGraph(name=system.name)
    for compartment in system.compartments:
        graph.add_node(
            compartment.name,
            description=compartment.description,
            indices=compartment.indices,
            infected=compartment.name in infected,
            population=population_of[compartment.name],
            births={},
            deaths={},
        )
    for arrow in flows.arrows:
        for event in arrow.events:
            graph.add_edge(*arrow.pairs[0], f"event {event}", name=event, kind="event", rate=None, drivers=())
        for flow in arrow.flows:
            rate = text(flow.rate, system)
            if arrow.kind == "birth":
                graph.nodes[arrow.targets[0]]["births"][flow.name] = rate
            if arrow.kind == "death":
                graph.nodes[arrow.sources[0]]["deaths"][flow.name] = rate
            for pair in arrow.pairs:
                graph.add_edge(*pair, flow.name, name=flow.name, kind=arrow.kind, rate=rate, drivers=arrow.drivers)
    return graph

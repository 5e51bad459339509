"""A guess at which compartments carry infection, from the flows alone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.flow_inference import InferredFlow
from compartc._model.polynomials import signed_terms
from compartc._model.system import Formula, System
from compartc._model.walk import children, nodes_through_formulas


def guess_infected(system: System, flows: Sequence[InferredFlow]) -> list[str]:
    """Return the compartments that lie between an infection and the compartments that cause one.

    An infection is a transfer whose rate other compartments drive. A total that includes susceptibles, such
    as `S + I + R`, drives nothing.
    """

    def state(node: Expr) -> set[str]:
        return {part.name for part in nodes_through_formulas(system, node) if isinstance(part, Ref)} & {*system.slots}

    transfers = [flow for flow in flows if flow.source and flow.target and state(flow.rate) - {flow.source}]
    susceptible = {flow.source for flow in transfers} - {flow.target for flow in transfers}
    known: dict[str, set[str]] = {}

    def drivers(node: Expr) -> set[str]:
        match node:
            case Ref(name) if isinstance(formula := system.family[name], Formula):
                return known[name] if name in known else known.setdefault(name, drivers(formula.value))
            case Ref(name):
                return {name} & {*system.slots}
            case ex.Product(factors):
                parts: Iterable[Expr] = factors
            case ex.Add() if any(isinstance(t, Ref) and t.name in susceptible for _, t in signed_terms(node)):
                parts = ()
            case _:
                parts = children(node)
        return set[str]().union(*map(drivers, parts))

    causes = {flow: drivers(flow.rate) - {flow.source} - susceptible for flow in transfers}
    # Without a transfer, as in a model with `S` eliminated, infection is a gain that the state drives.
    causes = {flow: own for flow, own in causes.items() if own} or {
        flow: own for flow in flows if not flow.source and flow.target in (own := drivers(flow.rate))
    }
    steps = [
        (origin, flow.target)
        for flow in flows
        if flow.target and flow not in causes
        for origin in ([flow.source] if flow.source else drivers(flow.rate))
    ]
    after = _reachable({flow.target for flow in causes if flow.target}, steps)
    before = _reachable(set[str]().union(*causes.values()), [(end, start) for start, end in steps])
    return [name for name in system.slots if name in after and name in before and name not in susceptible]


def _reachable(found: set[str], steps: list[tuple[str, str]]) -> set[str]:
    while more := {end for start, end in steps if start in found} - found:
        found = found | more
    return found

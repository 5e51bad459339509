"""The populations of a model, as groups of compartments between which individuals move."""

from __future__ import annotations

from compartc._dynamics.targets import R0, find_target, target_names
from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.system import System
from compartc._model.walk import own_subscripts


def host_populations(system: System) -> list[list[str]]:
    """Return the groups of compartments, linked by flows, that have both infected and uninfected members.

    Hosts and vectors are two such groups. A reservoir that is only shed into is in none.
    """
    infected = set(find_target(system).absent if R0 in target_names(system) else ())
    group = {compartment.name: frozenset([compartment.name]) for compartment in system.compartments}
    for flow in system.flows:
        merged = frozenset[str]().union(*(group[term.compartment.name] for term in (*flow.sources, *flow.targets)))
        group |= dict.fromkeys(merged, merged)
    mixed = (members for members in dict.fromkeys(group.values()) if members & infected and members - infected)
    return [[name for name in group if name in members] for members in mixed]


def compartment_total(system: System, name: str) -> Expr:
    """Return the formula for a compartment summed over its strata."""
    domain = system.family[name].domain
    return ex.Sum(domain, Ref(name, own_subscripts(domain))) if domain.bindings else Ref(name)

"""Splits a model's observations into what a run records and what is computed from the rows afterwards.

Each stream of data has its own periods, which may leave gaps or overlap. A run therefore records cumulative
counts, and `incidence` is their difference over each period.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Ref
from compartc._model.system import Formula, Observation, System
from compartc._model.walk import (
    counts_flows,
    free_variables,
    inline_formulas,
    is_constant,
    map_children,
    names,
    nodes_through_formulas,
)


class Measured(NamedTuple):
    """A model whose observations read only constants, the time, and the families in `columns`.

    Each of `counts` is a column with a cumulative count, which the observations read as its increase over a period.
    """

    system: System
    columns: tuple[str, ...]
    counts: frozenset[str]


def measured(system: System, observed: Collection[str]) -> Measured:
    """Return the model with only the observations named in `observed`, and only the outputs that they need."""
    hidden: dict[tuple[Expr, Domain], Formula] = {}
    counts: set[str] = set()

    def recorded(node: Expr, domain: Domain) -> str:
        value = replace(node, kind="cumulative") if isinstance(node, ex.FlowCount) else node
        name = hidden.setdefault((node, domain), Formula(f"#recorded {len(hidden)}", domain, value)).name
        counts.update([name] if value != node else [])
        return name

    def count(node: ex.FlowCount, flow: ex.FlowRef) -> Expr:
        indices = [b.index for b in system.flow[flow.name].domain.bindings] if flow.subscripts else []
        domain = Domain(tuple(Binding(f"#{axis}", index) for axis, index in enumerate(indices)))
        whole = ex.FlowRef(flow.name, tuple(ex.Subscript(binding.variable) for binding in domain.bindings))
        return Ref(recorded(replace(node, flows=(whole,)), domain), flow.subscripts)

    def has_period(node: Expr) -> bool:
        return counts_flows(system, "incidence", node)

    def rewritten(node: Expr, bound: set[str]) -> Expr:
        match node:
            case ex.FlowCount(_, flows):
                return ex.add(*(count(node, flow) for flow in flows))
            case Ref(name) if isinstance(output := system.family[name], Formula) and has_period(node):
                return rewritten(inline_formulas(node, output, bound), bound)
            case ex.Sum(domain):
                if not (free_variables(node) or has_period(node) or is_constant(system, node)):
                    return Ref(recorded(node, Domain()))
                bound = bound | {binding.variable for binding in domain.bindings}
        return map_children(node, lambda child: rewritten(child, bound))

    def split(observation: Observation) -> Observation:
        bound = {binding.variable for binding in observation.domain.bindings}
        arguments = tuple(rewritten(argument, bound) for argument in observation.distribution.arguments)
        return replace(observation, distribution=observation.distribution._replace(arguments=arguments))

    observations = tuple(split(o) for o in system.observations if o.name in observed)
    arguments = [argument for observation in observations for argument in observation.distribution.arguments]
    whole = replace(system, outputs=(*system.outputs, *hidden.values()))
    read = names(*nodes_through_formulas(whole, *arguments))
    outputs = tuple(output for output in whole.outputs if output.name in read)
    columns = tuple(sorted(name for name in names(*arguments) if not is_constant(whole, Ref(name))))
    return Measured(replace(system, outputs=outputs, observations=observations), columns, frozenset(counts))

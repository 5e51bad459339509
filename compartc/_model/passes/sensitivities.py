"""Adds the forward sensitivity equations to a model, so that any ODE solver integrates them with the state.

The result holds the derivatives in one direction of the parameters, which is a run-time value. A gradient takes
one run for each parameter, and those runs share the lanes of a vector.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import ZERO, Binding, Domain, Expr, Ref
from compartc._model.passes.event_sensitivities import with_event_sensitivities
from compartc._model.passes.following import follow_events
from compartc._model.passes.stages import unstage
from compartc._model.passes.tangents import Tangents
from compartc._model.system import Compartment, Flow, System, Term
from compartc._model.walk import map_children, own_subscripts, set_by_events


def with_sensitivities(model: System, free: Collection[str]) -> System:
    """Return `model` with a derivative, named by `tangent_name`, for each name and observation that varies.

    `free` names parameters that have no value. The values of their derivatives choose the direction. The model's
    outputs may count flows with `cumulative`, but not with `incidence`.
    """
    system = _with_counts_as_compartments(follow_events(unstage(model)))
    assigned = {parameter.name for parameter in system.parameters} & set_by_events(system)
    tangent = Tangents({*free, *assigned, *(compartment.name for compartment in system.compartments)})
    parameters = tangent.parameters(system.parameters)
    lets, outputs = tangent.formulas(system.lets), tangent.formulas(system.outputs)

    def side(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(Term(count, tangent.ref(compartment)) for count, compartment in terms)

    flows = [
        Flow(tangent.name(flow.name), flow.domain, side(flow.sources), side(flow.targets), rate, span=flow.span)
        for flow in system.flows
        if (rate := tangent(flow.rate)) != ZERO
    ]
    compartments = [replace(c, name=tangent.name(c.name), signed=True) for c in system.compartments]
    initial = [replace(a, target=tangent.ref(a.target), value=tangent(a.value)) for a in system.initial]
    observations = [
        replace(
            observation,
            name=tangent.name(observation.name),
            distribution=observation.distribution._replace(
                arguments=tuple(map(tangent, observation.distribution.arguments))
            ),
        )
        for observation in system.observations
    ]
    augmented = replace(
        system,
        compartments=(*system.compartments, *compartments),
        parameters=(*system.parameters, *parameters),
        lets=(*system.lets, *lets),
        outputs=(*system.outputs, *outputs),
        flows=(*system.flows, *flows),
        initial=(*system.initial, *initial),
        observations=(*system.observations, *observations),
        starts_at_equilibrium=False,
    )
    return with_event_sensitivities(system, augmented, tangent)


def _with_counts_as_compartments(system: System) -> System:
    """Give each counted flow a compartment that it fills, because an event cannot change a flow's own counter."""
    counters: dict[str, Compartment] = {}

    def count(flow: ex.FlowRef) -> Expr:
        bindings = system.flow[flow.name].domain.bindings
        domain = Domain(tuple(Binding(f"#{variable}", index) for variable, index in bindings))
        name = counters.setdefault(flow.name, Compartment(f"#count {flow.name}", domain, signed=True)).name
        if flow.subscripts or not bindings:
            return Ref(name, flow.subscripts)
        return ex.Sum(domain, Ref(name, own_subscripts(domain)))

    def rewritten(node: Expr) -> Expr:
        return ex.add(*map(count, node.flows)) if isinstance(node, ex.FlowCount) else map_children(node, rewritten)

    def counted(flow: Flow) -> Flow:
        term = Term(Fraction(1), Ref(counters[flow.name].name, own_subscripts(flow.domain)))
        return replace(flow, targets=(*flow.targets, term))

    outputs = tuple(replace(output, value=rewritten(output.value)) for output in system.outputs)
    flows = tuple(counted(flow) if flow.name in counters else flow for flow in system.flows)
    return replace(system, compartments=(*system.compartments, *counters.values()), flows=flows, outputs=outputs)

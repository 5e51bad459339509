"""Replaces each Erlang stay with a chain of compartments, one for each stage (the linear chain trick)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.passes.stage_events import unstage_actions
from compartc._model.passes.stage_rates import by_stage, per_capita_rate, stage_refs
from compartc._model.passes.stage_values import unstage_disease_free, unstage_initial
from compartc._model.system import Distribution, Event, Flow, Formula, Observation, System, Term, When
from compartc._model.walk import map_children, own_subscripts, unused_name

per_member = per_capita_rate


def stage_names(system: System) -> dict[str, tuple[str, ...]]:
    """For each compartment with a stay, the compartments that `unstage` puts in its place."""
    return system.stages


def unstage(system: System) -> System:
    """Return the same model without stays. A compartment that had one becomes a `let` for its stages' total.

    The result has no scenarios, since they depend on the initial values; `unstage_scenarios` gives them.
    """
    if not system.stages:
        return system
    shape = system.memo.get("unstaged", lambda: _expansion(system).system())
    return shape.revalued(system.parameters, unstage_initial(system, system.initial))


def unstage_formula(system: System, node: Expr) -> Expr:
    """Rewrite `node` for `unstage(system)`: where it counts a flow, it now counts all the parts of that flow."""
    return _expansion(system).formula(node)


def _expansion(system: System) -> _StageExpansion:
    return system.memo.get("stage expansion", lambda: _StageExpansion(system))


class _StageExpansion:
    """The flows of a model with its stages written out, and the rest of the model rewritten to match."""

    def __init__(self, staged: System) -> None:
        self._staged = staged
        self._flows: list[Flow] = []
        # For each flow of the spec, the new flows that add up to it. Steps between stages are not among them.
        self._parts: dict[str, list[str]] = {}
        self._flow_names = set(staged.flow)
        # The forks whose branches already have their common chain of stages.
        self._chained: set[str | None] = set()
        for flow in staged.flows if staged.stages else ():
            self._add_flow(flow)

    def system(self) -> System:
        staged = self._staged
        totals = []
        for whole in staged.compartments:
            if whole.name in staged.stages:
                stages = stage_refs(staged, Ref(whole.name, own_subscripts(whole.domain)))
                totals.append(Formula(whole.name, whole.domain, ex.add(*stages), span=whole.span))
        return replace(
            staged,
            compartments=tuple(
                replace(c, name=name) for c in staged.compartments for name in staged.stage_names(c.name)
            ),
            flows=tuple(self._flows),
            lets=(*totals, *staged.lets),
            outputs=tuple(replace(output, value=self.formula(output.value)) for output in staged.outputs),
            observations=tuple(map(self._observation, staged.observations)),
            infected=self._stages_of(staged.infected),
            disease_free=unstage_disease_free(staged),
            reproductions=tuple(
                replace(
                    number,
                    compartments=self._stages_of(number.compartments),
                    flows=tuple(part for name in number.flows for part in self._parts[name]),
                )
                for number in staged.reproductions
            ),
            events=tuple(map(self._event, staged.events)),
            scenarios=(),
        )

    def formula(self, node: Expr) -> Expr:
        if isinstance(node, ex.FlowCount):
            parts = ((part, at) for name, at in node.flows for part in self._parts.get(name, [name]))
            return replace(node, flows=tuple(ex.FlowRef(*part) for part in parts))
        return map_children(node, self.formula)

    def _stages_of(self, compartments: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stage for name in compartments for stage in self._staged.stage_names(name))

    def _observation(self, observation: Observation) -> Observation:
        name, arguments = observation.distribution
        return replace(observation, distribution=Distribution(name, tuple(map(self.formula, arguments))))

    def _event(self, event: Event) -> Event:
        trigger = event.trigger
        if isinstance(trigger, When):
            trigger = replace(trigger, condition=self.formula(trigger.condition))
        return replace(event, trigger=trigger, actions=unstage_actions(self._staged, event))

    def _add_flow(self, flow: Flow) -> None:
        parts = [self._add_chain(flow)] if flow.stay else [flow]
        for position, (_, source) in enumerate(parts[0].sources):
            if source.name in self._staged.stages:
                parts = [split for part in parts for split in self._split_by_stage(part, position)]
        self._parts[flow.name] = [part.name for part in parts]
        for part in parts:
            arriving = tuple(Term(count, stage_refs(self._staged, target)[0]) for count, target in part.targets)
            self._flows.append(replace(part, targets=arriving))

    def _add_chain(self, flow: Flow) -> Flow:
        """Add the flows from each stage of a stay to the next, and return the flow that leaves the last."""
        assert flow.stay is not None
        stages = stage_refs(self._staged, flow.sources[0].compartment)
        rate = ex.multiply(ex.number(len(stages)), over=(flow.stay.mean,))
        leaving = [
            replace(flow, sources=_side(stage), rate=ex.multiply(rate, stage), per_capita=rate, stay=None)
            for stage in stages
        ]
        if flow.fork is None or flow.fork not in self._chained:
            for step, following in zip(leaving, stages[1:], strict=False):
                name = self._new_flow_name(flow, step.sources[0].compartment)
                self._flows.append(replace(step, name=name, targets=_side(following), fork=None))
        self._chained.add(flow.fork)
        leaving_rate = ex.multiply(flow.stay.share, rate)
        return replace(leaving[-1], rate=ex.multiply(leaving_rate, stages[-1]), per_capita=leaving_rate)

    def _split_by_stage(self, flow: Flow, position: int) -> Iterator[Flow]:
        """Yield one flow for each stage of the source at `position`. Whoever stays in it keeps their stage."""
        source = flow.sources[position].compartment
        stages = stage_refs(self._staged, source)
        rates = by_stage(self._staged, flow.rate, source)
        if rates is None or set(rates) == {ex.ZERO}:
            each = per_capita_rate(self._staged, flow.rate, source)
            rates = [ex.multiply(each, s) if each else ex.multiply(flow.rate, s, over=(source,)) for s in stages]
        same_family = [term.compartment for term in flow.targets if term.compartment.name == source.name]
        staying = source if source in same_family else next(iter(same_family), None)
        for stage, rate in zip(stages, rates, strict=True):
            if rate == ex.ZERO:
                continue
            targets = []
            for count, target in flow.targets:
                if target == staying:
                    targets.append(Term(min(count, Fraction(1)), replace(target, name=stage.name)))
                    count -= 1
                targets += [Term(count, target)] if count > 0 else []
            yield replace(
                flow,
                name=self._new_flow_name(flow, stage),
                sources=(*flow.sources[:position], *_side(stage), *flow.sources[position + 1 :]),
                targets=tuple(targets),
                rate=rate,
            )

    def _new_flow_name(self, flow: Flow, stage: Ref) -> str:
        name = unused_name(f"{flow.name.partition('.')[0]}.{stage.name}", self._flow_names.__contains__)
        self._flow_names.add(name)
        return name


def _side(compartment: Ref) -> tuple[Term]:
    """The side of a flow that holds one individual of `compartment`."""
    return (Term(Fraction(1), compartment),)

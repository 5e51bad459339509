"""Lower a model to the form that code is generated from, which is the same for every method."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.passes.following import follow_events
from compartc._model.passes.stages import unstage, unstage_formula
from compartc._model.passes.sums import factor_sums
from compartc._model.system import Event, Family, Formula, Move, System, When
from compartc._model.walk import event_formulas, nodes_through_formulas, set_by_events
from compartc._native.lowering.counters import Counters, cumulative_name, previous_cumulative_name
from compartc._native.lowering.equalities import locate_equalities
from compartc._native.lowering.hoisting import Hoister, scope_of
from compartc._native.lowering.layout import FrameLayout
from compartc._native.lowering.randomness import name_draws, name_noises
from compartc._native.lowering.reads import Dependence, Reads
from compartc._native.lowering.shares import ShareCheck, with_share_checks
from compartc._native.lowering.sparsity import Sparse, Sparsity
from compartc._native.lowering.switches import Owner, Switch, Switches
from compartc._native.runtime.request import Method


@dataclass(frozen=True, eq=False)
class LoweredModel:
    """A model's shape, without its values.

    `system` has no stages, series or `incidence`, and only the names that are needed. Its `lets` include
    the outputs and the hoisted parts of formulas; its `outputs` are the names that `counters` made.
    """

    system: System
    method: Method
    columns: tuple[Family, ...]
    # A stopping condition is one of these. `incidence` has its meaning at a row only, so is tested there.
    stop_when: Expr | None
    stop_at_row: Expr | None
    layout: FrameLayout
    reads: Dependence
    series: tuple[ex.Series, ...]
    sparse: dict[ex.Sum, Sparse]
    switches: Switches
    # The slots of the time at which each member of a clock next changes.
    switch_time_slots: dict[Switch, int]
    # For each parameter that events set and that also follows another, the names of two hidden parameters:
    # whether it has been set, and the value set.
    followers: dict[str, tuple[str, str]]

    @property
    def constants(self) -> list[Formula]:
        return [let for let in self.system.lets if not self.reads.by_name[let.name]]

    @property
    def conditions(self) -> list[Expr]:
        """Those of `when` events, and the stopping condition."""
        found = [e.trigger.condition for e in self.system.events if isinstance(e.trigger, When)]
        return found if self.stop_when is None else [*found, self.stop_when]

    @property
    def row_width(self) -> int:
        return sum(self.system.size(column.domain) for column in self.columns)

    def lets(self, *roots: Expr) -> list[Formula]:
        """The `let`s to compute, in order, before `roots` can be. Constants are always at hand."""
        read = _names_read(self.system, *roots)
        return [let for let in self.system.lets if let.name in read and self.reads.by_name[let.name]]

    def is_counted(self, flow: str) -> bool:
        return cumulative_name(flow) in self.layout.slots


def lower(
    system: System,
    method: Method,
    columns: tuple[str, ...] = (),
    stop_when: Expr | None = None,
    varying: Collection[str] = (),
) -> LoweredModel:
    """`varying` names the families of parameters that differ by run. Any scalar may."""
    stop_when = stop_when and unstage_formula(system, stop_when)
    declared = {parameter.name for parameter in system.parameters}
    system = with_share_checks(system)
    if method != "ode":
        system = name_draws(name_noises(system) if method == "tau" else system)
    assigned, system = set_by_events(system) & declared, follow_events(unstage(system))
    followers = _followers(system, assigned)
    system, stop_when = locate_equalities(system, stop_when)
    system = factor_sums(_needed(system, columns, stop_when, declared))
    reads = Dependence()
    reads.by_name.update({compartment.name: Reads.STATE for compartment in system.compartments})
    counters = Counters(system, reads)
    system, stop_when = _rewritten(system, stop_when, counters, Hoister(system, reads))

    changing = set_by_events(system) | set(varying)
    shared = {p.name for p in system.parameters if p.domain.bindings and p.name not in changing}
    flow_counters = [kept for flow in system.flows if (kept := counters.kept.get(cumulative_name(flow.name)))]
    layout = FrameLayout(system, flow_counters, shared, counters.series)
    sparse, stop_at_row = _sparse_loops(system, stop_when, shared), None
    if stop_when and _names_read(system, stop_when) & {previous_cumulative_name(flow.name) for flow in system.flows}:
        stop_when, stop_at_row = None, stop_when
    switches = _switches(system, stop_when, reads, pulses=method != "ssa")
    return LoweredModel(
        system=system,
        method=method,
        columns=tuple(system.family[name] for name in columns),
        stop_when=stop_when,
        stop_at_row=stop_at_row,
        layout=layout,
        reads=reads,
        series=tuple(counters.series),
        sparse=sparse,
        switches=switches,
        switch_time_slots={clock: layout.reserve(system.size(clock.domain)) for clock in switches.clocks},
        followers=followers,
    )


def _followers(followed: System, assigned: set[str]) -> dict[str, tuple[str, str]]:
    """Find the hidden parameters that `follow_events` has made for any of the `assigned` parameters."""
    found = {}
    for name in assigned:
        match followed.family[name]:
            case Formula(value=ex.If(Ref(is_set), Ref(value))):
                found[name] = is_set, value
    return found


def _names_read(system: System, *roots: Expr) -> set[str]:
    return {node.name for node in nodes_through_formulas(system, *roots) if isinstance(node, Ref)}


def _needed(system: System, columns: tuple[str, ...], stop_when: Expr | None, declared: set[str]) -> System:
    """Without what nothing reads, which may lack a value or data, and with the outputs as `let`s."""
    roots = [*(flow.rate for flow in system.flows), *map(Ref, (*columns, *set_by_events(system)))]
    roots += [formula for event in system.events for formula in event_formulas(event)]
    read = _names_read(system, *roots, stop_when or ex.ZERO)
    return replace(
        system,
        # Values come with each run, except those of the parameters that `follow_events` made.
        parameters=tuple(
            replace(p, value=None) if p.name in declared else p for p in system.parameters if p.name in read
        ),
        lets=tuple(formula for formula in (*system.lets, *system.outputs) if formula.name in read),
        outputs=(),
    )


def _rewritten(
    system: System, stop_when: Expr | None, counters: Counters, hoister: Hoister
) -> tuple[System, Expr | None]:
    def lowered(node: Expr, domain: Domain) -> Expr:
        return hoister.hoisted(counters.rewritten(node), scope_of(domain))

    def condition(node: Expr, domain: Domain) -> Expr:
        logical = isinstance(node, ex.Compare | ex.Logic | ex.Not)
        return lowered(node if logical else ex.Compare("!=", node, ex.ZERO), domain)

    def lowered_event(event: Event) -> Event:
        trigger = event.trigger
        if isinstance(trigger, When):
            trigger = replace(trigger, condition=condition(trigger.condition, event.domain))
        actions = tuple(
            replace(action, amount=counters.rewritten(action.amount))
            if isinstance(action, Move)
            else replace(action, value=counters.rewritten(action.value))
            for action in event.actions
        )
        return replace(event, trigger=trigger, actions=actions)

    for let in system.lets:
        hoister.define(replace(let, value=hoister.inside(counters.rewritten(let.value), scope_of(let.domain))))
    flows = tuple(replace(flow, rate=lowered(flow.rate, flow.domain)) for flow in system.flows)
    events = tuple(map(lowered_event, system.events))
    stop_when = stop_when and condition(stop_when, Domain())
    kept = tuple(counters.kept.values())
    return replace(system, lets=tuple(hoister.lets), outputs=kept, flows=flows, events=events), stop_when


def _switches(system: System, stop_when: Expr | None, reads: Dependence, pulses: bool) -> Switches:
    switches = Switches(system, reads, pulses)
    for flow in system.flows:
        switches.search(flow.rate, flow.domain, Owner(f"flow `{flow.name}`", flow.span, is_rate=True))
    for event in system.events:
        if isinstance(event.trigger, When) and not isinstance(event, ShareCheck):
            owner = Owner(f"event `{event.name}`", event.span, is_condition=True)
            switches.search(event.trigger.condition, event.domain, owner)
    if stop_when:
        switches.search(stop_when, Domain(), Owner("the stopping condition", system.span, is_condition=True))
    return switches


def _sparse_loops(system: System, stop_when: Expr | None, shared: set[str]) -> dict[ex.Sum, Sparse]:
    sparsity = Sparsity(system, shared)
    for let in system.lets:
        sparsity.search(let.value, scope_of(let.domain))
    for flow in system.flows:
        sparsity.search(ex.Sum(flow.domain, flow.rate), {}, flow=True)
    for event in system.events:
        if isinstance(event.trigger, When):
            sparsity.search(event.trigger.condition, scope_of(event.domain))
        for action in event.actions:
            formula = action.amount if isinstance(action, Move) else action.value
            sparsity.search(formula, scope_of(event.domain, action.domain))
    sparsity.search(stop_when or ex.ZERO, {})
    return sparsity.loops

"""Writes out the strata and stages of a model as scalars, for algebra, tables and export."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._base.errors import SpecError
from compartc._base.limits import EXPANDED_NODES
from compartc._model import expression as ex
from compartc._model import series
from compartc._model.elements import element_name, element_names
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.ordering import Valued
from compartc._model.passes.stages import unstage
from compartc._model.points import Pattern, grid
from compartc._model.system import (
    Assignment,
    At,
    Event,
    Every,
    Flow,
    Move,
    System,
    Term,
    When,
    stage_runs,
)
from compartc._model.walk import (
    children,
    event_formulas,
    free_variables,
    is_static,
    substitute_children,
    substitute_variables,
)

# The position of each index variable along its index.
Positions = dict[str, int]


def expand(system: System) -> System:
    """Return an equal model of scalars, with names such as `S[child]` and no domains, sums, tables or stays."""
    system = unstage(system)
    if not system.indices:
        return system
    if (size := expanded_size(system)) > EXPANDED_NODES:
        raise SpecError._of(
            "E232",
            f"written out as scalars, this model has about {size:,} terms; the limit is {EXPANDED_NODES:,}",
            system.indices[0].span,
            "use the compact form, or fewer groups; simulation and numeric analyses do not need scalars",
        )
    expander = _Expander(system)
    shape = system.memo.get("expanded", expander.scalar_system)
    return shape.revalued(expander.families(system.parameters), expander.assignments(system.initial))


def expand_formula(system: System, node: Expr) -> Expr:
    """Rewrite a formula that has no free index variables in the names of `expand(system)`."""
    return _Expander(unstage(system)).formula(node, {})


def expanded_size(system: System) -> int:
    """Estimate how many nodes `expand` would make, without making them."""
    evaluator = Evaluator(system, {})

    def members(domain: Domain, scope: tuple[ex.Binding, ...]) -> float:
        pattern = evaluator.pattern(domain, ex.ONE, scope)
        return len(pattern.inner) / (len(pattern.starts) - 1) if pattern else system.size(domain)

    def size(node: Expr, scope: tuple[ex.Binding, ...]) -> float:
        if isinstance(node, ex.Sum):
            return members(node.domain, scope) * size(node.body, scope + node.domain.bindings)
        parts = children(node)[:1] if isinstance(node, ex.Listed) else children(node)
        return 1 + sum(size(part, scope) for part in parts)

    # A declaration costs as much as several nodes.
    formulas: list[tuple[Domain, Expr]] = [(c.domain, ex.ONE) for c in system.compartments]
    formulas += [(parameter.domain, parameter.value or ex.ONE) for parameter in system.parameters]
    formulas += [(formula.domain, formula.value) for formula in (*system.lets, *system.outputs)]
    formulas += [(flow.domain, flow.rate) for flow in system.flows]
    formulas += [(given.domain, given.value) for given in system.initial]
    for event in system.events:
        for action in event.actions:
            domain = Domain(event.domain.bindings + action.domain.bindings, action.domain.condition)
            formulas.append((domain, action.amount if isinstance(action, Move) else action.value))
        formulas.append((event.domain, next(event_formulas(event))))
    return round(sum(members(domain, ()) * (4 + size(node, domain.bindings)) for domain, node in formulas))


class _Expander:
    """Rewrites each part of a model once for each member of its family. `at` fixes the index variables."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.evaluator = Evaluator(system, {})
        # The names of each flow's members, as an ordered set.
        self.flow_members: dict[str, dict[str, None]] = {}
        # The index of each variable in scope.
        self.scope: dict[str, str] = {}
        # Which members of a domain meet its condition, for each position of the outer variables that it reads.
        self.patterns: dict[tuple[Domain, tuple[ex.Binding, ...]], Pattern | None] = {}

    def scalar_system(self) -> System:
        system = self.system
        return replace(
            system,
            indices=(),
            forks=(),
            noises=(),
            observations=(),
            priors=(),
            compartments=tuple(
                replace(compartment, name=name, domain=Domain())
                for compartment in system.compartments
                for name in element_names(system, compartment.name)
            ),
            parameters=self.families(system.parameters),
            lets=self.families(system.lets),
            outputs=self.families(system.outputs),
            flows=tuple(member for flow in system.flows for member in self._flows(flow)),
            infected=self._elements(system.infected),
            disease_free=self.assignments(system.disease_free),
            reproductions=tuple(
                replace(
                    number,
                    compartments=self._elements(number.compartments),
                    flows=tuple(member for name in number.flows for member in self._flow_members(name)),
                )
                for number in system.reproductions
            ),
            events=tuple(member for event in system.events for member in self._events(event)),
            scenarios=tuple(replace(s, assignments=self.assignments(s.assignments)) for s in system.scenarios),
        )

    def families(self, families: tuple[Valued, ...]) -> tuple[Valued, ...]:
        """Return a scalar parameter or formula for each element of these families."""
        return tuple(
            replace(
                family,
                name=self._member_name(family.name, family.domain, at),
                domain=Domain(),
                value=family.value and self.formula(family.value, at),
            )
            for family in families
            for at in self._members(family.domain, {})
        )

    def assignments(self, assignments: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        return tuple(self._assignment(given, at) for given in assignments for at in self._members(given.domain, {}))

    def formula(self, node: Expr, at: Positions) -> Expr:
        """Rewrite `node` for the positions `at`, with its sums written out and its static choices made."""
        match node:
            case Ref():
                return self._ref(node, at)
            case ex.IndexValue(variable, index):
                return ex.number(self.system.index[index].first + at[variable])
            case ex.Label(index, position):
                return ex.number(self.system.index[index].first + position)
            case ex.Table(cells, subscripts):
                return ex.number(float(cells[_positions(subscripts, at)]))
            case ex.Listed(items, subscript):
                return self.formula(items[_positions((subscript,), at)[0]], at)
            case ex.Sum(domain, body):
                return ex.add(*(self.formula(body, inner) for inner in self._members(domain, at)))
            case ex.Series(indices=indices, subscripts=subscripts) if indices:
                positions = list(_positions(subscripts, at))
                labels = [self.system.index[index].labels[k] for index, k in zip(indices, positions, strict=True)]
                node = series.member(node, positions, labels)
            case ex.FlowCount(kind, flows):
                members = tuple(ex.FlowRef(name) for flow in flows for name in self._counted_members(flow, at))
                return ex.FlowCount(kind, members) if members else ex.ZERO
            case ex.If(condition, then, otherwise) if free_variables(condition):
                # The other branch may hold a subscript that is out of range here.
                truth = self._static_truth(condition, at)
                if truth is not None:
                    return self.formula(then if truth else otherwise, at)
            case ex.Compare() | ex.Logic() | ex.Not() if free_variables(node):
                if (truth := self._static_truth(node, at)) is not None:
                    return ex.Number(Fraction(truth))
        return substitute_children(node, lambda child: self.formula(child, at))

    def _static_truth(self, condition: Expr, at: Positions) -> bool | None:
        """Return the truth of a condition if the index variables alone decide it, and otherwise None."""
        if isinstance(condition, ex.Logic):
            short_circuit, parts = (
                condition.operator == "or",
                [self._static_truth(part, at) for part in condition.operands],
            )
            return short_circuit if short_circuit in parts else None if None in parts else not short_circuit
        if isinstance(condition, ex.Not):
            return None if (inner := self._static_truth(condition.operand, at)) is None else not inner
        if not is_static(condition):
            return None
        fixed = substitute_variables(
            condition, {variable: Subscript(None, position) for variable, position in at.items()}
        )
        return bool(self.evaluator.number(fixed))

    def _members(self, domain: Domain, at: Positions) -> Iterator[Positions]:
        """Yield `at`, extended with the positions of each member of `domain` in turn."""
        self.scope.update(domain.bindings)
        own = [binding.variable for binding in domain.bindings]
        read = sorted(free_variables(domain.condition) - set(own)) if domain.condition else []
        outer = tuple(ex.Binding(variable, self.scope[variable]) for variable in read)
        if (domain, outer) not in self.patterns:
            self.patterns[domain, outer] = self.evaluator.pattern(domain, ex.ONE, outer)
        offsets = None
        if pattern := self.patterns[domain, outer]:
            row = 0
            for variable, index in pattern.outer:
                row = row * len(self.system.index[index].labels) + at[variable]
            offsets = pattern.inner[pattern.starts[row] : pattern.starts[row + 1]]
        members = grid(self.system, domain.bindings, offsets)
        for row in range(members.count):
            yield at | dict(zip(own, members.member(row), strict=True))

    def _member_name(self, name: str, domain: Domain, at: Positions) -> str:
        return element_name(name, self.system.labels(domain, (at[binding.variable] for binding in domain.bindings)))

    def _ref(self, ref: Ref, at: Positions) -> Ref:
        labels = self.system.labels(self.system.family[ref.name].domain, _positions(ref.subscripts, at))
        return Ref(element_name(ref.name, labels), (), ref.span) if labels else ref

    def _elements(self, families: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(element for name in families for element in element_names(self.system, name))

    def _flow_members(self, flow: str) -> dict[str, None]:
        """Return the names of the members of a flow, in order."""
        if flow not in self.flow_members:
            domain, scope = self.system.flow[flow].domain, dict(self.scope)
            self.flow_members[flow] = {self._member_name(flow, domain, at): None for at in self._members(domain, {})}
            self.scope = scope
        return self.flow_members[flow]

    def _counted_members(self, flow: ex.FlowRef, at: Positions) -> list[str]:
        """Return the names of the members that `incidence` or `cumulative` counts of a flow."""
        if not flow.subscripts:
            return list(self._flow_members(flow.name))
        labels = self.system.labels(self.system.flow[flow.name].domain, _positions(flow.subscripts, at))
        member = element_name(flow.name, labels)
        return [member] if member in self._flow_members(flow.name) else []

    def _flows(self, flow: Flow) -> Iterator[Flow]:
        for at in self._members(flow.domain, {}):
            yield replace(
                flow,
                name=self._member_name(flow.name, flow.domain, at),
                domain=Domain(),
                sources=tuple(Term(count, self._ref(ref, at)) for count, ref in flow.sources),
                targets=tuple(Term(count, self._ref(ref, at)) for count, ref in flow.targets),
                rate=self.formula(flow.rate, at),
                per_capita=flow.per_capita and self.formula(flow.per_capita, at),
                fork=flow.fork and self._member_name(flow.fork, flow.domain, at),
            )

    def _assignment(self, given: Assignment, at: Positions) -> Assignment:
        return replace(given, domain=Domain(), target=self._ref(given.target, at), value=self.formula(given.value, at))

    def _action(self, action: Assignment | Move, at: Positions) -> Assignment | Move:
        if isinstance(action, Assignment):
            return self._assignment(action, at)
        source, target = self._ref(action.source, at), self._ref(action.target, at)
        return replace(action, domain=Domain(), amount=self.formula(action.amount, at), source=source, target=target)

    def _events(self, event: Event) -> Iterator[Event]:
        for at in self._members(event.domain, {}):
            runs = stage_runs(event.actions)
            actions = [
                self._action(a, inner) for run in runs for inner in self._members(run[0].domain, at) for a in run
            ]
            name = self._member_name(event.name, event.domain, at)
            yield replace(event, name=name, domain=Domain(), trigger=self._trigger(event, at), actions=tuple(actions))

    def _trigger(self, event: Event, at: Positions) -> At | Every | When:
        match event.trigger:
            case At(times):
                return At(tuple(self.formula(time, at) for time in times))
            case Every(period, start, end):
                return Every(self.formula(period, at), self.formula(start, at), end and self.formula(end, at))
            case When(condition, at_start):
                return When(self.formula(condition, at), at_start)


def _positions(subscripts: tuple[Subscript, ...], at: Positions) -> tuple[int, ...]:
    return tuple(offset if variable is None else at[variable] + offset for variable, offset in subscripts)

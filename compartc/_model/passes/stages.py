"""Erlang stays written out as chains of compartments (the linear chain trick)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.passes.stage_values import unstage_disease_free, unstage_initial, unstage_scenarios
from compartc._model.system import Assignment, Event, Flow, Formula, Move, System, Term, When
from compartc._model.walk import inlined, own_subscripts, rebuilt, unused_name

# `let`s that read each other twice over would be written out without end.
_MOST_LETS = 10_000


def stage_names(system: System) -> dict[str, tuple[str, ...]]:
    """For each compartment with a stay, the compartments that `unstage` puts in its place."""
    return system.stages


def unstage(system: System) -> System:
    """The same model without stays. A compartment that had one becomes a `let` for its stages' total."""
    chains = _chains(system)
    if not chains.stages:
        return system
    shape = system.memo.get("unstaged", chains.system)
    return shape.revalued(system.parameters, unstage_initial(system, system.initial))


def unstage_formula(system: System, node: Expr) -> Expr:
    """`node` for `unstage(system)`: what it counts of a flow is counted over all that flow's parts."""
    return _chains(system).formula(node)


def _chains(system: System) -> _Chains:
    return system.memo.get("chains", lambda: _Chains(system))


class _Chains:
    def __init__(self, staged: System) -> None:
        self.staged = staged
        self.stages = staged.stages
        self.flows: list[Flow] = []
        self.parts: dict[str, list[str]] = {}
        self.flow_names = set(staged.flow)
        for flow in staged.flows if self.stages else ():
            self._add(flow)

    def system(self) -> System:
        old = self.staged
        totals = [
            Formula(c.name, c.domain, ex.add(*self._refs(Ref(c.name, own_subscripts(c.domain)))), span=c.span)
            for c in old.compartments
            if c.name in self.stages
        ]
        return replace(
            old,
            compartments=tuple(replace(c, name=name) for c in old.compartments for name in self._all(c.name)),
            flows=tuple(self.flows),
            lets=(*totals, *old.lets),
            outputs=tuple(replace(output, value=self.formula(output.value)) for output in old.outputs),
            infected=self._all(*old.infected),
            disease_free=unstage_disease_free(old),
            reproductions=tuple(
                replace(
                    number,
                    compartments=self._all(*number.compartments),
                    flows=tuple(part for name in number.flows for part in self.parts[name]),
                )
                for number in old.reproductions
            ),
            events=tuple(map(self._event, old.events)),
            scenarios=unstage_scenarios(old),
        )

    def formula(self, node: Expr) -> Expr:
        if isinstance(node, ex.Flowed):
            parts = ((part, at) for name, at in node.flows for part in self.parts.get(name, [name]))
            return ex.Flowed(node.kind, tuple(ex.FlowRef(*part) for part in parts))
        return rebuilt(node, self.formula)

    def _all(self, *names: str) -> tuple[str, ...]:
        return tuple(stage for name in names for stage in self.stages.get(name, (name,)))

    def _refs(self, ref: Ref) -> list[Ref]:
        return [replace(ref, name=stage) for stage in self._all(ref.name)]

    def _add(self, flow: Flow) -> None:
        parts = [self._stay(flow)] if flow.stay else [flow]
        for position, (_, source) in enumerate(parts[0].sources):
            if source.name in self.stages:
                parts = [split for part in parts for split in self._split(part, position)]
        self.parts[flow.name] = [part.name for part in parts]
        for part in parts:
            arriving = tuple(Term(count, self._refs(target)[0]) for count, target in part.targets)
            self.flows.append(replace(part, targets=arriving))

    def _stay(self, flow: Flow) -> Flow:
        """Add the steps between stages, and return the exit from the last one."""
        assert flow.stay is not None
        stages = self._refs(flow.sources[0].compartment)
        speed = ex.multiply(ex.number(len(stages)), over=(flow.stay.mean,))
        leaving = [
            replace(flow, sources=_one(stage), rate=ex.multiply(speed, stage), per_capita=speed, stay=None)
            for stage in stages
        ]
        for step, following in zip(leaving, stages[1:], strict=False):
            name = self._flow_name(flow, step.sources[0].compartment)
            self.flows.append(replace(step, name=name, targets=_one(following)))
        return leaving[-1]

    def _split(self, flow: Flow, position: int) -> Iterator[Flow]:
        """One flow for each stage of a source. Whoever stays in the family keeps their stage."""
        source = flow.sources[position].compartment
        each = per_member(self.staged, flow.rate, source)
        same_family = [term.compartment for term in flow.targets if term.compartment.name == source.name]
        staying = source if source in same_family else next(iter(same_family), None)
        for stage in self._refs(source):
            targets = []
            for count, target in flow.targets:
                if target == staying:
                    targets.append(Term(min(count, Fraction(1)), replace(target, name=stage.name)))
                    count -= 1
                targets += [Term(count, target)] if count > 0 else []
            yield replace(
                flow,
                name=self._flow_name(flow, stage),
                sources=(*flow.sources[:position], *_one(stage), *flow.sources[position + 1 :]),
                targets=tuple(targets),
                rate=ex.multiply(each, stage) if each else ex.multiply(flow.rate, stage, over=(source,)),
            )

    def _flow_name(self, flow: Flow, stage: Ref) -> str:
        name = unused_name(f"{flow.name.partition('.')[0]}.{stage.name}", self.flow_names.__contains__)
        self.flow_names.add(name)
        return name

    def _event(self, event: Event) -> Event:
        actions: list[Assignment | Move] = []
        # What the first k stages of a source still hold, so that two moves cannot pick the same member.
        left: dict[tuple[Domain, Ref], list[Expr]] = {}
        for action in event.actions:
            if isinstance(action, Move):
                actions += self._move(action, left)
            else:
                actions += self._assign(action)
        trigger = event.trigger
        if isinstance(trigger, When):
            trigger = replace(trigger, condition=self.formula(trigger.condition))
        return replace(event, trigger=trigger, actions=tuple(actions))

    def _move(self, move: Move, left: dict[tuple[Domain, Ref], list[Expr]]) -> Iterator[Move]:
        sources, targets = self._refs(move.source), self._refs(move.target)
        if move.source.name not in self.stages:
            yield replace(move, target=targets[0])
            return
        held = left.get((move.domain, move.source)) or _running_totals(sources)
        taken = _apportioned(move.amount, held)
        left[move.domain, move.source] = [_less(*pair) for pair in zip(held, taken, strict=True)]
        for stage, amount in enumerate(_differences(taken)):
            target = targets[stage if move.target.name == move.source.name else 0]
            yield replace(move, amount=amount, source=sources[stage], target=target)

    def _assign(self, assignment: Assignment) -> Iterator[Assignment]:
        """A fall is shared among the stages; a rise is arrivals, which enter the first."""
        if assignment.target.name not in self.stages:
            yield assignment
            return
        stages = self._refs(assignment.target)
        kept = _differences(_apportioned(assignment.value, _running_totals(stages)))
        arrivals = ex.Call("max", (_less(ex.Rounded(assignment.value), assignment.target), ex.ZERO))
        kept[0] = ex.add(kept[0], arrivals)
        for stage, value in zip(stages, kept, strict=True):
            yield replace(assignment, target=stage, value=value)


def _one(compartment: Ref) -> tuple[Term]:
    return (Term(Fraction(1), compartment),)


def _less(left: Expr, right: Expr) -> Expr:
    return ex.Add((left, ex.Negate(right)))


def _running_totals(stages: list[Ref]) -> list[Expr]:
    return [ex.add(*stages[: count + 1]) for count in range(len(stages))]


def _differences(totals: list[Expr]) -> list[Expr]:
    steps = (_less(later, earlier) for earlier, later in pairwise(totals))
    # Rounding in an ODE could leave an empty stage's share a hair below 0.
    return [totals[0], *(ex.Call("max", (step, ex.ZERO)) for step in steps)]


def _apportioned(amount: Expr, held: list[Expr]) -> list[Expr]:
    """How much of `amount` falls to the first k stages: systematic sampling, so no stage is favoured."""
    whole = ex.Call("min", (ex.Rounded(amount), held[-1]))
    shares = (ex.Rounded(ex.Product((whole, part), (held[-1],)), dithered=True) for part in held[:-1])
    return [*shares, whole]


def per_member(system: System, rate: Expr, source: Ref) -> Expr | None:
    """`rate / source` where the source is plainly a factor.

    Dividing by the total would give the same numbers, but has no derivative where the stages are empty,
    which is where R0 needs one.
    """
    return _per_member(system, rate, source, iter(range(1, _MOST_LETS)))


def _per_member(system: System, rate: Expr, source: Ref, lets: Iterator[int]) -> Expr | None:
    if rate == source:
        return ex.ONE
    match rate:
        case ex.ZERO:
            return rate
        case ex.Product(factors, divisors):
            for position, factor in enumerate(factors):
                if rest := _per_member(system, factor, source, lets):
                    return ex.multiply(*factors[:position], rest, *factors[position + 1 :], over=divisors)
        case ex.Negate(operand) if rest := _per_member(system, operand, source, lets):
            return ex.Negate(rest)
        case ex.Add(terms):
            parts = [part for term in terms if (part := _per_member(system, term, source, lets))]
            return ex.Add(tuple(parts)) if len(parts) == len(terms) else None
        case ex.If(condition, then, otherwise):
            first, second = _per_member(system, then, source, lets), _per_member(system, otherwise, source, lets)
            return ex.If(condition, first, second) if first and second else None
        case ex.Sum(domain, body) if rest := _per_member(system, body, source, lets):
            return ex.Sum(domain, rest)
        case Ref(name) if isinstance(formula := system.family.get(name), Formula) and next(lets, None):
            return _per_member(system, inlined(rate, formula), source, lets)
    return None

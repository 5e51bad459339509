"""Rewrites the actions of events so that they act on the stages of a stay.

An action on a compartment with stages becomes one action for each stage. All but the first are marked
`continues`, so that a stochastic run can round their total as one amount.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.passes.stage_rates import MOST_LETS, by_stage, stage_refs
from compartc._model.system import Action, Assignment, Compartment, Event, Formula, Move, Parameter, System
from compartc._model.walk import children, inline_formulas, nodes_through_formulas

# Functions whose result is one of their arguments, or close to it, and so counts the same individuals.
_SELECTING = ("min", "max", "floor", "ceil", "abs")


def unstage_actions(system: System, event: Event) -> tuple[Action, ...]:
    """Return the actions of `event` for `unstage(system)`."""
    actions: list[Action] = []
    for action in event.actions:
        if isinstance(action, Move):
            refilled = any(system.compartment_of(earlier.target.name) == action.source.name for earlier in actions)
            actions += _moves(system, action, refilled)
        elif action.target.name in system.stages:
            values = StageTracer(system, event, action).stage_values()
            for number, (stage, value) in enumerate(zip(stage_refs(system, action.target), values, strict=True)):
                actions.append(replace(action, target=stage, value=value, continues=number > 0))
        else:
            actions.append(action)
    return tuple(actions)


def _moves(system: System, move: Move, refilled: bool) -> Iterator[Move]:
    """Yield a move from each stage of the source. `refilled` says that an earlier action may have added to it.

    Individuals keep their stage within a compartment, and enter the first stage of any other.
    """
    sources, targets = stage_refs(system, move.source), stage_refs(system, move.target)
    if system.compartment_of(move.source.name) != move.target.name:
        targets = targets[:1] * len(sources)
    else:
        targets = [replace(move.target, name=source.name) for source in sources]
    if len(sources) == 1:
        yield replace(move, source=sources[0], target=targets[0])
    elif amounts := by_stage(system, move.amount, move.source):
        for amount, source, target in zip(amounts, sources, targets, strict=True):
            if amount != ex.ZERO and source != target:
                yield replace(move, amount=amount, source=source, target=target)
    else:
        for number, (source, target) in enumerate(zip(sources, targets, strict=True)):
            amount = ex.multiply(move.amount, source, over=(move.source,))
            if refilled and not number:
                # The shares must add up to the amount even if the source was empty before the event.
                amount = ex.If(ex.Compare("==", move.source, ex.ZERO), move.amount, amount)
            yield replace(move, amount=amount, source=source, target=target, continues=number > 0)


class _Carried(NamedTuple):
    """The part of a formula that counts individuals who are in the assigned compartment already."""

    stages: tuple[Expr, ...]
    total: Expr
    # Whether this part is the whole formula.
    is_whole: bool = True
    # Whether any of its terms may be above 0, and whether any may be below.
    adds: bool = True
    subtracts: bool = False
    # Whether it has several terms, so that one stage can be below 0 though the total is not.
    is_sum: bool = False

    def mapped(self, change: Callable[[Expr], Expr]) -> _Carried:
        stages = tuple(ex.ZERO if stage == ex.ZERO else change(stage) for stage in self.stages)
        return self._replace(stages=stages, total=change(self.total))

    def clamped(self) -> _Carried:
        """The same with no stage below 0, which a difference of two elements could be."""
        if not self.subtracts:
            return self
        stages = tuple(ex.Call("max", (stage, ex.ZERO)) for stage in self.stages)
        return _Carried(stages, ex.add(*stages), is_whole=False)


class StageTracer:
    """Works out the stages of the value that an assignment gives to a compartment with a stay.

    Terms that are in proportion to elements of that compartment bring their stages with them. If the value
    is more than those terms, the rest are arrivals, who enter the first stage. If it is less, every stage
    loses the same share. A value without such terms is compared with the target's own stages in the same way.
    """

    def __init__(self, system: System, event: Event, assignment: Assignment) -> None:
        self._system, self._target, self._value = system, assignment.target, assignment.value
        self._variables = {binding.variable for binding in event.domain.bindings + assignment.domain.bindings}
        self._lets_left = MOST_LETS
        # Elements of the compartment that the value is made of, but whose stages could not be followed.
        self.untraced: list[Ref] = []

    def stage_values(self) -> list[Expr]:
        """Return the new value of each stage of the target."""
        return self._stage_values(self._value)

    def _stage_values(self, value: Expr) -> list[Expr]:
        if value == ex.ZERO:
            return [value] * len(self._system.stages[self._target.name])
        if isinstance(plain := self._expanded(value), ex.If):
            branches = zip(self._stage_values(plain.then), self._stage_values(plain.otherwise), strict=True)
            return [ex.If(plain.condition, then, otherwise) for then, otherwise in branches]
        carried = self._carried(value)
        if not carried or not carried.adds:
            carried = _Carried(tuple(stage_refs(self._system, self._target)), self._target, is_whole=False)
        if carried.is_whole and not (carried.is_sum and carried.subtracts):
            return list(carried.stages)
        carried = carried.clamped()
        first, *others = carried.stages
        return _scaled_down(carried, value, [ex.add(first, ex.Add((value, ex.Negate(carried.total)))), *others])

    def _carried(self, node: Expr) -> _Carried | None:
        if not self.reads_compartment(node) or self._is_population(node):
            return None
        match node := self._expanded(node):
            case Ref(name) if self._system.compartment_of(name) == self._target.name:
                stages = stage_refs(self._system, replace(node, name=self._target.name))
                return _Carried(tuple(s if name in (s.name, self._target.name) else ex.ZERO for s in stages), node)
            case ex.Negate(operand):
                inner = self._carried(operand)
                return inner and inner.mapped(ex.Negate)._replace(adds=inner.subtracts, subtracts=inner.adds)
            case ex.Add(terms):
                return self._combined(terms, ex.add)
            case ex.If(condition, then, otherwise):
                return self._combined((then, otherwise), lambda *branches: ex.If(condition, *branches))
            case ex.Sum(domain, body):
                self._variables.update(binding.variable for binding in domain.bindings)
                inner = self._carried(body)
                return inner and inner.mapped(lambda part: ex.Sum(domain, part))._replace(is_sum=True)
            case ex.Product(factors) if not any(map(self._is_other_count, factors)):
                return self._product(node)
            case ex.Call(function, arguments) if function in _SELECTING:
                return self._selection(node, arguments)
        self._note_untraced(node)
        return None

    def _combined(self, operands: Sequence[Expr], combine: Callable[..., Expr]) -> _Carried | None:
        """The carried part of a sum or a choice, which `combine` builds from those of its operands."""
        parts = [self._carried(operand) for operand in operands]
        if not (found := [part for part in parts if part]):
            return None
        nothing = _Carried((ex.ZERO,) * len(found[0].stages), ex.ZERO)
        return _Carried(
            tuple(combine(*column) for column in zip(*((part or nothing).stages for part in parts), strict=True)),
            combine(*((part or nothing).total for part in parts)),
            is_whole=all(p.is_whole if p else o == ex.ZERO for p, o in zip(parts, operands, strict=True)),
            adds=any(part.adds for part in found),
            subtracts=any(part.subtracts for part in found),
            is_sum=True,
        )

    def _product(self, node: ex.Product) -> _Carried | None:
        """One factor counts the individuals, and the others say what share of them is meant."""
        parts = {position: part for position, factor in enumerate(node.factors) if (part := self._carried(factor))}
        if not parts:
            return None
        # In `(1 - E[old] / K) * E[young]`, those who are counted are young.
        position = max(parts, key=lambda position: (parts[position].is_whole, parts[position].adds))
        before, after = node.factors[:position], node.factors[position + 1 :]
        product = parts[position].mapped(lambda part: ex.multiply(*before, part, *after, over=node.divisors))
        if all(map(self._is_non_negative, (*before, *after, *node.divisors))):
            return product
        return product._replace(adds=True, subtracts=True)

    def _selection(self, node: Expr, arguments: Sequence[Expr]) -> _Carried | None:
        """`min(E[young], 50)` counts some of the young, whose stages it takes in proportion."""
        parts = [
            (argument, part.clamped()) for argument in arguments if (part := self._carried(argument)) and part.adds
        ]
        if not parts:
            return None
        *others, (_, chosen) = parts
        for argument, part in others:
            test = ex.Compare("==", node, argument)
            stages = tuple(ex.If(test, *pair) for pair in zip(part.stages, chosen.stages, strict=True))
            chosen = _Carried(stages, ex.If(test, part.total, chosen.total))
        count = ex.Call("max", (node, ex.ZERO))
        total = ex.If(_is_below(count, chosen.total), count, chosen.total)
        return _Carried(tuple(_scaled_down(chosen, count, chosen.stages)), total, is_whole=False)

    def _expanded(self, node: Expr) -> Expr:
        """`node`, or its formula if it names a `let`."""
        while isinstance(node, Ref) and isinstance(let := self._system.family[node.name], Formula) and self._lets_left:
            self._lets_left -= 1
            node = inline_formulas(node, let, self._variables)
        return node

    def reads_compartment(self, node: Expr) -> bool:
        """Whether `node` reads any element or stage of the assigned compartment."""
        read = (part.name for part in nodes_through_formulas(self._system, node) if isinstance(part, Ref))
        return self._target.name in map(self._system.compartment_of, read)

    def _is_other_count(self, node: Expr) -> bool:
        """Whether `node` counts another compartment or a whole population, as `S` and `N` do.

        A term with such a factor, as in `I + beta * S * I / N`, stands for individuals who come from there.
        """
        if isinstance(node := self._expanded(node), ex.Product):
            return any(map(self._is_other_count, node.factors))
        return bool((self._counted(node) or set()) - {self._target.name})

    def _counted(self, node: Expr) -> set[str] | None:
        """The compartments that `node` adds up, or None if it is not a plain total of compartments."""
        match self._expanded(node):
            case Ref(name) if isinstance(self._system.family[name], Compartment):
                return {self._system.compartment_of(name)}
            case ex.Sum(_, body):
                return self._counted(body)
            case ex.Add(terms):
                parts = [part for term in terms if (part := self._counted(term))]
                return set().union(*parts) if len(parts) == len(terms) else None
        return None

    def _is_non_negative(self, node: Expr) -> bool:
        """Whether `node` is plainly 0 or more: a number, a parameter, or `1 - p` for a proportion `p`."""
        match node:
            case Ref(name) if isinstance(parameter := self._system.family[name], Parameter):
                return parameter.lower is not None and parameter.lower >= 0
            case ex.Add((ex.ONE, ex.Negate(Ref(name)))) if isinstance(
                parameter := self._system.family[name], Parameter
            ):
                return parameter.upper is not None and parameter.upper <= 1
        return isinstance(node, ex.Number) and node.value >= 0

    def _note_untraced(self, node: Expr) -> None:
        if self._is_population(node):
            return
        node = self._expanded(node)
        if isinstance(node, Ref) and self._system.compartment_of(node.name) == self._target.name:
            self.untraced += [node] * (node.subscripts != self._target.subscripts)
        elif not isinstance(node, ex.Compare | ex.Logic | ex.Not):
            for operand in node.factors if isinstance(node, ex.Product) else children(node):
                self._note_untraced(operand)

    def _is_population(self, node: Expr) -> bool:
        """Whether `node` names a `let` that adds up other compartments too, such as `N`."""
        is_let = isinstance(node, Ref) and isinstance(self._system.family[node.name], Formula)
        return is_let and bool((self._counted(node) or set()) - {self._target.name})


def _is_below(value: Expr, total: Expr) -> Expr:
    # An empty compartment of an ODE may be a little below 0, and must not be divided by.
    return ex.Logic("and", (ex.Compare("<", value, total), ex.Compare(">", total, ex.ZERO)))


def _scaled_down(carried: _Carried, value: Expr, otherwise: Sequence[Expr]) -> list[Expr]:
    """The carried stages, scaled to add up to `value` if that is below their total, and else `otherwise`."""
    is_below = _is_below(value, carried.total)
    shares = (ex.multiply(value, stage, over=(carried.total,)) for stage in carried.stages)
    return [ex.If(is_below, share, kept) for share, kept in zip(shares, otherwise, strict=True)]

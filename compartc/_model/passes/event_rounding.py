"""Decides which amounts of an event a stochastic run must round together.

An amount x becomes floor(x + u) for a uniform u in [0, 1), whose mean is x. Amounts with a u of their own
are independent, but `S = S - x, V = V + x` would then create or lose individuals. So actions that read the
same quantity form a group, whose amounts share one u (systematic sampling):

- Gains are laid end to end along a line, and so are losses, and so are moves. Each amount becomes the number
  of the points 1 - u, 2 - u, ... that fall on it. Equal totals of gains and losses therefore stay equal.
- If the gains and losses do not balance, the group may hold a tally, as in `Doses = Doses + x`. An assignment
  that equals the one before it on its line, or the total of the other line, then covers the same points.
- The stages of one action divide its stretch of the line among them.

Wherever an amount is laid, its mean is exact. `_native/codegen/event_amounts.py` and the exported Python
module carry this out.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

from compartc._model import expression as ex
from compartc._model.expression import Binding, Expr, Ref, Subscript
from compartc._model.system import Action, Assignment, Compartment, Event, Formula, Move, System, stage_runs
from compartc._model.walk import children, own_subscripts, substitute_variables

# The subscript of an element that a sum reads, which may be any.
_ANY = Subscript("*")
# What all amounts that are plain fractions are taken to read, so that `S - 0.5` and `V + 0.5` meet.
_FRACTION = Ref("")


class RoundedAction(NamedTuple):
    """An action as a part of its group."""

    # Its number in `stage_runs(event.actions)`.
    number: int
    # Those of its variables whose members are rounded independently. They pair up, in order, across the group.
    independent: tuple[Binding, ...]


def rounding_groups(system: System, event: Event) -> list[list[RoundedAction]]:
    """Group the actions of `event` that change counts. `system` has no stays."""
    runs, finder = stage_runs(event.actions), _ReadFinder(system)
    reads = {
        number: {ref for action in run for ref in finder.quantities(action_formula(action))}
        for number, run in enumerate(runs)
        if changes_count(system, run[0])
    }
    groups = {number: {number} for number in reads}
    readers: dict[str, list[tuple[int, Ref]]] = {}
    for number, refs in reads.items():
        for ref in refs:
            readers.setdefault(ref.name, []).append((number, ref))
    for found in readers.values():
        for (first, one), (second, other) in itertools.combinations(found, 2):
            # A move conserves the total by itself.
            both_move = isinstance(runs[first][0], Move) and isinstance(runs[second][0], Move)
            if second not in groups[first] and not both_move and _may_coincide(one, other):
                joined = groups[first] | groups[second]
                groups.update(dict.fromkeys(joined, joined))
    return [_group(system, runs, {n: reads[n] for n in sorted(g)}) for first, g in groups.items() if first == min(g)]


def changes_count(system: System, action: Action) -> bool:
    """Whether `action` changes a compartment that holds whole numbers in a stochastic run."""
    changed = (action.source, action.target) if isinstance(action, Move) else (action.target,)
    families = (system.family[ref.name] for ref in changed)
    return any(isinstance(family, Compartment) and not family.signed for family in families)


def action_formula(action: Action) -> Expr:
    """The amount of a move, or the value of an assignment."""
    return action.amount if isinstance(action, Move) else action.value


def _may_coincide(one: Ref, other: Ref) -> bool:
    """Whether two references to one family can name the same element."""
    return all(a.variable or b.variable or a == b for a, b in zip(one.subscripts, other.subscripts, strict=True))


def _group(system: System, runs: Sequence[Sequence[Action]], reads: dict[int, set[Ref]]) -> list[RoundedAction]:
    """Find the indices along which the members of a group exchange no one, and so can be independent."""
    assigned = {action.target.name for number in reads for action in runs[number] if isinstance(action, Assignment)}
    bindings = {number: runs[number][0].domain.bindings for number in reads}
    # For each axis of an assigned compartment, the distances from a member to the elements that it reads.
    offsets: dict[tuple[str, int], set[int]] = {}
    coupled = set()
    for number, refs in reads.items():
        own = {binding.variable for binding in bindings[number]}
        for ref in (ref for ref in refs if ref.name in assigned):
            for axis, (subscript, index) in enumerate(
                zip(ref.subscripts, system.family[ref.name].indices, strict=True)
            ):
                seen = offsets.setdefault((ref.name, axis), set())
                seen.add(subscript.offset)
                if subscript.variable not in own or len(seen) > 1:
                    coupled.add(index)
    indices = [[binding.index for binding in each] for each in bindings.values()]
    shared = [
        i for i in dict.fromkeys(indices[0]) if i not in coupled and len({each.count(i) for each in indices}) == 1
    ]
    return [
        RoundedAction(number, tuple(binding for index in shared for binding in each if binding.index == index))
        for number, each in bindings.items()
    ]


class _ReadFinder:
    """Finds the quantities that an amount is made of."""

    def __init__(self, system: System) -> None:
        self._system = system
        # What `_reads` gave for each `let`. Each comes after those that it reads, so none is visited twice.
        self._of_let: dict[str, tuple[set[Ref], bool]] = {}

    def quantities(self, node: Expr) -> set[Ref]:
        """The compartments that `node` reads, and the parameters that it adds to them or takes from them.

        Divisors, conditions and constant factors only scale an amount, so they are left out.
        """
        refs, reads_state = self._reads(node)
        is_whole = isinstance(node, ex.Number) and node.value.denominator == 1
        return refs if refs or reads_state or is_whole else {_FRACTION}

    def _reads(self, node: Expr) -> tuple[set[Ref], bool]:
        """The quantities in `node`, and whether any is a compartment."""
        if isinstance(node, Ref):
            family = self._system.family.get(node.name)
            if not isinstance(family, Formula):
                return {node}, isinstance(family, Compartment)
            if node.name not in self._of_let:
                self._of_let[node.name] = self._reads(family.value)
            refs, reads_state = self._of_let[node.name]
            own = (subscript.variable or "" for subscript in own_subscripts(family.domain))
            return _rebound(refs, dict(zip(own, node.subscripts, strict=True))), reads_state
        operands = list(_operands(node))
        parts = [self._reads(operand) for operand in operands]
        reads_state = any(of_state for _, of_state in parts)
        refs = set()
        for operand, (found, of_state) in zip(operands, parts, strict=True):
            if of_state or not reads_state:
                refs |= found
            elif not isinstance(node, ex.Product | ex.Power):
                refs |= found or self.quantities(operand.operand if isinstance(operand, ex.Negate) else operand)
        if isinstance(node, ex.Sum):
            refs = _rebound(refs, {binding.variable: _ANY for binding in node.domain.bindings})
        return refs, reads_state


def _operands(node: Expr) -> Iterator[Expr]:
    match node:
        case ex.Product(factors):
            yield from factors
        case ex.If(_, then, otherwise):
            yield from (then, otherwise)
        case ex.Sum(_, body):
            yield body
        case ex.Compare() | ex.Logic() | ex.Not():
            pass
        case _:
            yield from children(node)


def _rebound(refs: set[Ref], variables: dict[str, Subscript]) -> set[Ref]:
    return {cast(Ref, substitute_variables(ref, variables)) for ref in refs}

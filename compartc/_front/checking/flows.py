"""Checks of flow statements, with their names, sides, rates and stays."""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

from compartc._base.limits import STAGES
from compartc._front.checking import formulas, subscripts
from compartc._front.checking.declarations import require_kind
from compartc._front.checking.literals import exact_number, whole_number
from compartc._front.checking.subscripts import Scope
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, description, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.system import Flow, Fork, Stay, Term, name_stages
from compartc._model.walk import free_variables, unused_name, with_spans


def heading(node: Syntax | None) -> tuple[Syntax | None, Syntax | None]:
    """Return the name and the brackets of a flow or an event, either of which may be None."""
    if node is None or node.kind == "brackets":
        return None, node
    return node.parts[0], node.parts[1]


def declare_flows(names: SymbolTable, statements: list[Syntax]) -> Iterator[tuple[Syntax, list[str]]]:
    """Declare the flows of each statement, and yield the statement with their names.

    A statement has one flow for each of its sources and branches, and one without a name is named after its
    sides. A statement whose heading has an error is left out.
    """
    named = [(statement, heading(statement.parts[0])[0]) for statement in statements]
    taken = {name.text for _, name in named if name}
    counts: dict[str, int] = {}

    def new_name(wanted: str) -> str:
        # Counting on from the last such name keeps the time linear when thousands of flows have the same sides.
        counts[wanted] = counts.get(wanted, 0) + 1
        name = unused_name(wanted if counts[wanted] == 1 else f"{wanted}_{counts[wanted]}", taken.__contains__)
        taken.add(name)
        return name

    for statement, name in named:
        sources = [_side_name(side) for side in statement.parts[1].parts]
        targets = [_side_name(side) for side in _target_sides(statement)]
        if name is None:
            pairs = ((s, t) for s in sources for t in targets)
            flow_names = [new_name(f"{s}_to_{t}" if s and t else f"out_of_{s}" if s else f"into_{t}") for s, t in pairs]
        else:
            stems = [new_name(f"{name.text}.{source}") for source in sources] if sources[1:] else [name.text]
            is_fork = statement.parts[3].kind == "branches"
            flow_names = [new_name(f"{s}.{end}") for s in stems for end in _branch_names(targets)] if is_fork else stems
        group = name.text.partition(".")[0] if name else None
        with names.declaring("flow", [*flow_names, group] if group else flow_names):
            if name:
                names.declare(name, "flow")
            domain = Domain(subscripts.bind_all(names, heading(statement.parts[0])[1], {}))
            for each in flow_names:
                names.add_flow(each, group, domain)
            yield statement, flow_names


def _target_sides(statement: Syntax) -> list[Syntax]:
    """Return the right side of a flow statement, or that of each of its branches."""
    targets = statement.parts[3]
    return [branch.parts[0] for branch in targets.parts if branch] if targets.kind == "branches" else [targets]


def count_flows(statement: Syntax) -> int:
    """Return the number of flows that a flow statement makes."""
    return len(statement.parts[1].parts) * len(_target_sides(statement))


def _branch_names(targets: list[str]) -> list[str]:
    """Name each branch after its target. Several branches into one family are a group under its name."""
    names = [target or "out" for target in targets]
    return [
        f"{name}.branch_{names[: at + 1].count(name)}" if names.count(name) > 1 else name
        for at, name in enumerate(names)
    ]


def declare_stages(names: SymbolTable, statements: list[Syntax]) -> None:
    """Declare `E_1`, `E_2` and so on for each compartment with a stay. An invalid stay is reported with its flow."""
    counts: dict[str, int] = {}
    for _, sources, _, _, law, _ in (statement.parts for statement in statements):
        if law.kind == "stay" and 1 <= (count := whole_number(law.parts[1]) or 0) <= STAGES:
            for name in map(_side_name, (side for side in sources.parts if len(side.parts) == 1)):
                if name in names.families and names.kinds[name] == "compartment":
                    counts.setdefault(name, count)
    for compartment, stages in name_stages(counts, names.kinds).items():
        names.families.update(dict.fromkeys(stages, names.families[compartment]))
        names.kinds.update(dict.fromkeys(stages, "stage"))


def listed_flows(names: SymbolTable, reference: Syntax) -> list[str]:
    """Return the flows that one name in a `reproduction` statement refers to."""
    name, brackets = reference.parts
    if name.text not in names.flows:
        raise names.unknown("flow", name, names.flows)
    if brackets:
        raise error_at("E205", "whole flows are listed here, not their members", brackets, f"write `{name.text}`")
    return [flow for flow, _ in names.flows[name.text]]


def _side_name(side: Syntax) -> str:
    """Join the compartments on one side of a flow, for use in a generated name."""
    return "_".join(term.parts[-1].parts[0].text for term in side.parts)


class CheckedFlows(NamedTuple):
    """The flows of one statement. If it has branches, there is a fork for each of its sources."""

    flows: list[Flow]
    forks: list[Fork]


def flows(names: SymbolTable, statement: Syntax, flow_names: list[str]) -> CheckedFlows:
    """Check a flow statement, and return its flows under the names that `declare_flows` gave them."""
    head, sources, arrow, targets, law, text = statement.parts
    (name, brackets), scope = heading(head), dict[str, Binding]()
    bindings = subscripts.bind_all(names, brackets, scope)
    static, varying = formulas.split_condition(names, brackets and brackets.parts[1], scope)
    sides = [_side(names, side, scope) for side in (*sources.parts, *_target_sides(statement))]
    names.current_flow = name and name.text
    try:
        written = formulas.formula(names, law.parts[0], scope)
        stated, shares = _shares(names, targets, scope)
    finally:
        names.current_flow = None
    if None in sides:
        raise CascadingError
    checked = [side for side in sides if side is not None]
    source_sides, target_sides = checked[: len(sources.parts)], checked[len(sources.parts) :]
    if not all(source_sides) and (len(source_sides) > 1 or not all(target_sides)):
        hint = "write `S -> I`, `-> S` or `S ->`"
        raise error_at("E215", "a flow needs a compartment on at least one side", arrow, hint)
    stay = _stay(law, written, varying) if law.kind == "stay" else None
    is_per_capita = bool(stay or law.parts[1])
    whole = ex.multiply(ex.ONE, over=(written,)) if stay else written
    whole = with_spans(ex.If(varying, whole, ex.ZERO) if varying else whole, law.span)
    domain, span, unused = Domain(bindings, static), (name or statement).span, iter(flow_names)
    result = CheckedFlows([], [])
    for side in source_sides:
        if is_per_capita and (len(side) != 1 or (stay and side[0].count != 1)):
            what = "a stay" if stay else "`per capita`"
            raise error_at("E215", f"{what} needs exactly one source", law, "write the total rate after `@`")
        own = [next(unused) for _ in target_sides]
        fork = _fork_name(name, own, len(source_sides)) if stated else None
        for flow_name, target_side, share in zip(own, target_sides, shares, strict=True):
            rate = with_spans(ex.multiply(share, whole), law.span) if stated else whole
            flow = Flow(
                flow_name,
                domain,
                side,
                target_side,
                with_spans(ex.multiply(rate, side[0].compartment), law.span) if is_per_capita else rate,
                name and name.text.partition(".")[0],
                rate if is_per_capita and not stay else None,
                stay and stay._replace(share=with_spans(share, law.span)),
                fork,
                description=description(text),
                span=span,
            )
            result.flows.append(flow)
        if fork:
            result.forks.append(Fork(fork, domain, stated, len(shares) > len(stated), whole, is_per_capita, span=span))
        _check_variables_used(result.flows[-len(own) :], brackets)
    return result


def _shares(names: SymbolTable, targets: Syntax, scope: Scope) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """Return the shares that a flow states, and the share of each of its targets, with that of `otherwise`."""
    if targets.kind != "branches":
        return (), (ex.ONE,)
    *branches, rest = targets.parts
    stated = tuple(formulas.formula(names, branch.parts[1], scope) for branch in branches)
    remainder = [with_spans(ex.Add((ex.ONE, *map(ex.Negate, stated))), targets.span)] if rest else []
    return stated, (*stated, *remainder)


def _fork_name(name: Syntax | None, branches: list[str], sources: int) -> str:
    """Name a fork after its statement, and after its source too if the statement has several."""
    if name is None:
        return ", ".join(branches)
    return ".".join(branches[0].split(".")[: name.text.count(".") + 1 + (sources > 1)])


def _side(names: SymbolTable, side: Syntax, scope: Scope) -> tuple[Term, ...] | None:
    """Return the terms on one side of a flow, with repeated compartments merged, or None if a term has an error."""
    counts: dict[ex.Ref, Fraction] = {}
    resolved = 0
    for term in side.parts:
        count, reference = term.parts[0], term.parts[-1]
        with names.collecting():
            require_kind(names, reference.parts[0], "compartment")
            if count and not exact_number(count):
                raise error_at("E215", "a count cannot be 0", count, "leave a side empty for the outside world")
            compartment = formulas.reference(names, reference, scope)
            counts[compartment] = counts.get(compartment, 0) + (exact_number(count) if count else Fraction(1))
            resolved += 1
    return tuple(Term(count, ref) for ref, count in counts.items()) if resolved == len(side.parts) else None


def _stay(law: Syntax, mean: Expr, varying: Expr | None) -> Stay:
    """Check a stay. `varying` is the part of the flow's condition that reads more than index variables."""
    stages = whole_number(law.parts[1])
    if stages is None or not 1 <= stages <= STAGES:
        message = f"the number of stages is a whole number from 1 to {STAGES}, written out"
        raise error_at("E216", message, law.parts[1], "it fixes the model's shape, so it cannot be a parameter")
    if varying:
        raise error_at("E209", "the condition of a flow with a stay may read index variables and labels only", law)
    return Stay(mean, stages)


def _check_variables_used(branches: list[Flow], brackets: Syntax | None) -> None:
    """Refuse an index variable that the flow does not use, since it would repeat the flow and multiply its rate."""
    if not brackets:
        return
    flow, terms = branches[0], [term for branch in branches for term in branch.sources + branch.targets]
    read = set[str]().union(*map(free_variables, [*(b.rate for b in branches), *(ref for _, ref in terms)]))
    read |= free_variables(flow.domain.condition) if flow.domain.condition else set()
    for entry, binding in zip(subscripts.entries(brackets), flow.domain.bindings, strict=True):
        if binding.variable not in read:
            message = f"the flow runs over `{binding.index}`, but does not use its variable"
            raise error_at("E207", message, entry, "check the subscripts, or remove the variable")

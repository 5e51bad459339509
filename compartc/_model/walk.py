"""Traversals of expression trees, so that no pass has to list the node types."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from dataclasses import replace

from compartc._base.errors import Span
from compartc._base.limits import NESTING
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref, Subscript
from compartc._model.system import Assignment, At, Event, Every, Formula, Move, Parameter, System, When

# Passes use a few frames for each level of a formula, so Python's default limit is too low for the deepest one.
sys.setrecursionlimit(max(sys.getrecursionlimit(), 20 * NESTING))


def children(node: Expr) -> tuple[Expr, ...]:
    """Return the direct subexpressions of `node`, including the condition of a sum."""
    match node:
        case ex.Negate(operand) | ex.Not(operand):
            return (operand,)
        case ex.Add(parts) | ex.Call(_, parts) | ex.Logic(_, parts) | ex.Listed(parts):
            return parts
        case ex.Product(factors, divisors):
            return factors + divisors
        case ex.Power(left, right) | ex.Compare(_, left, right):
            return left, right
        case ex.If(condition, then, otherwise):
            return condition, then, otherwise
        case ex.Sum(domain, body):
            return (body,) if domain.condition is None else (body, domain.condition)
        case ex.Series(lag=lag) if lag != ex.ZERO:
            return (lag,)
    return ()


def map_children(node: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """Return a copy of `node`, with the same span, in which `change` has been applied to each child."""
    parts, span = tuple([change(child) for child in children(node)]), node.span
    match node:
        case ex.Negate() | ex.Not() | ex.Power() | ex.If():
            return type(node)(*parts, span=span)
        case ex.Add():
            return ex.Add(parts, span=span)
        case ex.Call(function):
            return ex.Call(function, parts, span=span)
        case ex.Logic(connective):
            return ex.Logic(connective, parts, span=span)
        case ex.Listed(_, subscript):
            return ex.Listed(parts, subscript, span=span)
        case ex.Product(factors):
            return ex.Product(parts[: len(factors)], parts[len(factors) :], span=span)
        case ex.Compare(operator):
            return ex.Compare(operator, *parts, span=span)
        case ex.Sum(domain):
            return ex.Sum(Domain(domain.bindings, *parts[1:]), parts[0], span=span)
        case ex.Series() if parts:
            return replace(node, lag=parts[0])
    return node


def substitute_children(node: Expr, substitute: Callable[[Expr], Expr]) -> Expr:
    """Do as `map_children` does, for a substitution that applies to the lists of an inline series too."""
    result = map_children(node, substitute)
    if isinstance(node, ex.If) and isinstance(result, ex.If) and node.knots:
        kind, times, values = node.knots
        return replace(result, knots=ex.Knots(kind, tuple(map(substitute, times)), tuple(map(substitute, values))))
    return result


def with_spans(node: Expr, span: Span | None) -> Expr:
    """Give `span` to a generated node, and to those of its descendants that were generated with it."""
    return node if node.span else replace(map_children(node, lambda child: with_spans(child, span)), span=span)


def nodes(*roots: Expr) -> Iterator[Expr]:
    """Yield every node of `roots`, parents first and from left to right."""
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        yield node
        stack += reversed(children(node))


def nodes_through_formulas(system: System, *roots: Expr) -> Iterator[Expr]:
    """Yield every node of `roots` and, once each, of the `let`s and outputs that they read."""
    pending, seen = list(roots), set()
    while pending:
        for node in nodes(pending.pop()):
            yield node
            if isinstance(node, Ref) and node.name not in seen:
                seen.add(node.name)
                if isinstance(family := system.family[node.name], Formula):
                    pending.append(family.value)


def names(*roots: Expr) -> set[str]:
    """Return the declared names that `roots` read directly."""
    return {node.name for node in nodes(*roots) if isinstance(node, Ref)}


def parameters_read(system: System, formulas: Iterable[Expr]) -> list[Parameter]:
    """Return the parameters that `formulas` read, directly or through other parameters."""
    read = names(*formulas)
    for parameter in reversed(system.parameters):
        if parameter.name in read and parameter.value is not None:
            read |= names(parameter.value)
    return [parameter for parameter in system.parameters if parameter.name in read]


def depends_on_time(system: System, *roots: Expr) -> bool:
    """Tell whether `roots` read `t` or a data series, directly or through other formulas."""
    return any(isinstance(node, ex.Time | ex.Series) for node in nodes_through_formulas(system, *roots))


def counts_flows(system: System, kind: str, *roots: Expr) -> bool:
    """Tell whether `roots` read the count `kind`, `incidence` or `cumulative`, directly or through outputs."""
    return any(isinstance(node, ex.FlowCount) and node.kind == kind for node in nodes_through_formulas(system, *roots))


def is_constant(system: System, node: Expr) -> bool:
    """Tell whether `node` keeps its value through a run, since it reads only parameters that no event changes."""
    constants = system.memo.get("constants", lambda: _constant_names(system))
    return _reads_only(node, constants)


def is_static(node: Expr) -> bool:
    """Tell whether `node` reads nothing but numbers and index variables."""
    return _reads_only(node, set())


def _constant_names(system: System) -> set[str]:
    changed, constants = set_by_events(system), set[str]()
    # A setting can replace a parameter's formula. If that changes this set, `settings` starts a new memo.
    formulas: tuple[Parameter | Formula, ...] = (*system.parameters, *system.lets)
    for formula in formulas:
        if formula.name not in changed and (formula.value is None or _reads_only(formula.value, constants)):
            constants.add(formula.name)
    return constants


def _reads_only(root: Expr, allowed: set[str]) -> bool:
    return all(
        node.name in allowed if isinstance(node, Ref) else not isinstance(node, ex.Time | ex.Series | ex.FlowCount)
        for node in nodes(root)
    )


def conjuncts(condition: Expr | None) -> list[Expr]:
    """Split a condition into the parts that `and` joins. None, which is always true, has no parts."""
    if isinstance(condition, ex.Logic) and condition.operator == "and":
        return [part for operand in condition.operands for part in conjuncts(operand)]
    return [] if condition is None else [condition]


def conjunction(conditions: list[Expr]) -> Expr | None:
    """Join conditions with `and`, or return None if there are none."""
    return ex.Logic("and", tuple(conditions)) if len(conditions) > 1 else next(iter(conditions), None)


def subscripts_of(node: Expr) -> tuple[Subscript, ...]:
    """Return the subscripts and index variables in `node` itself, and not those in its children."""
    match node:
        case Ref(_, subscripts) | ex.Table(_, subscripts) | ex.Series(subscripts=subscripts):
            return subscripts
        case ex.Listed(_, subscript):
            return (subscript,)
        case ex.IndexValue(variable):
            return (Subscript(variable),)
        case ex.FlowCount(_, flows):
            return tuple(subscript for flow in flows for subscript in flow.subscripts)
    return ()


def free_variables(node: Expr) -> set[str]:
    """Return the index variables that `node` reads and does not bind."""
    found = {subscript.variable for subscript in subscripts_of(node) if subscript.variable}
    for child in children(node):
        found |= free_variables(child)
    if isinstance(node, ex.Sum):
        found -= {binding.variable for binding in node.domain.bindings}
    return found


def own_subscripts(domain: Domain) -> tuple[Subscript, ...]:
    """Return the subscripts that select the current member of `domain`."""
    return tuple(Subscript(binding.variable) for binding in domain.bindings)


def substitute_variables(node: Expr, variables: Mapping[str, Subscript], outer: Set[str] = frozenset()) -> Expr:
    """Return `node` with its free index variables replaced as `variables` says.

    A sum's variable is renamed if it would capture a replacement, or hide one of `outer`, which are the variables
    bound around the result.
    """

    def substitute(subscripts: tuple[Subscript, ...]) -> tuple[Subscript, ...]:
        return tuple(
            Subscript(new.variable, new.offset + old.offset)
            if (new := variables.get(old.variable or "")) is not None
            else old
            for old in subscripts
        )

    match node:
        case Ref(_, subscripts) | ex.Table(_, subscripts):
            return replace(node, subscripts=substitute(subscripts)) if subscripts else node
        case ex.FlowCount(kind, flows):
            return ex.FlowCount(
                kind, tuple(ex.FlowRef(f.name, substitute(f.subscripts)) for f in flows), span=node.span
            )
        case ex.Series(subscripts=subscripts):
            node = replace(node, subscripts=substitute(subscripts))
        case ex.Listed(items, subscript):
            node = ex.Listed(items, substitute((subscript,))[0], span=node.span)
        case ex.IndexValue(variable, index) if variable in variables:
            return with_spans(ex.position_value(variables[variable], index), node.span)
        case ex.Sum(domain, body):
            taken = {subscript.variable or "" for subscript in variables.values()} | free_variables(node)
            taken |= outer
            inner, bindings = dict(variables), []
            for variable, index in domain.bindings:
                taken.add(fresh := unused_name(variable, taken.__contains__))
                inner[variable] = Subscript(fresh)
                bindings.append(ex.Binding(fresh, index))
            node, variables = ex.Sum(Domain(tuple(bindings), domain.condition), body, span=node.span), inner
    return substitute_children(node, lambda child: substitute_variables(child, variables, outer))


def inline_formulas(ref: Ref, formula: Formula | Parameter, outer: Set[str] = frozenset()) -> Expr:
    """Return the value of `formula` at the subscripts of `ref`, for a place where the variables `outer` are bound."""
    assert formula.value is not None
    variables = (binding.variable for binding in formula.domain.bindings)
    return substitute_variables(formula.value, dict(zip(variables, ref.subscripts, strict=True)), outer)


def unused_name(wanted: str, taken: Callable[[str], bool]) -> str:
    """Return `wanted`, or else the first of `wanted_2`, `wanted_3` and so on that is not `taken`."""
    name, attempt = wanted, 1
    while taken(name):
        attempt += 1
        name = f"{wanted}_{attempt}"
    return name


def event_formulas(event: Event) -> Iterator[Expr]:
    """Yield the formulas of an event's trigger and actions."""
    match event.trigger:
        case At(times):
            yield from times
        case Every(period, start, end):
            yield from (period, start) if end is None else (period, start, end)
        case When(condition):
            yield condition
    for action in event.actions:
        yield action.amount if isinstance(action, Move) else action.value


def dynamic_formulas(system: System) -> list[Expr]:
    """Return the formulas that decide how a run proceeds, which are the rates and those of the events."""
    return [*(flow.rate for flow in system.flows), *(f for event in system.events for f in event_formulas(event))]


def set_by_events(system: System) -> set[str]:
    """Return the names of the compartments and parameters that any event assigns."""
    return {a.target.name for event in system.events for a in event.actions if isinstance(a, Assignment)}

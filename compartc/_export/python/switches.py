"""Formulas of time that are constant except where one of the model's formulas jumps or bends."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.system import System, When
from compartc._model.walk import children, free_variables, nodes, nodes_through_formulas


def switches(system: System) -> list[tuple[Expr, Domain]]:
    """Each with the index variables that it reads. A data series stands for the times of its data."""
    roots = [(flow.rate, flow.domain) for flow in system.flows]
    roots += [(e.trigger.condition, e.domain) for e in system.events if isinstance(e.trigger, When)]
    read = {n.name for n in nodes_through_formulas(system, *(root for root, _ in roots)) if isinstance(n, ex.Ref)}
    timed, stateful = set[str](), set(system.slots)

    def reads(node: Expr, names: set[str], *kinds: type) -> bool:
        return any(n.name in names if isinstance(n, ex.Ref) else isinstance(n, kinds) for n in nodes(node))

    for let in (*system.lets, *system.outputs):
        timed.update([let.name] * reads(let.value, timed, ex.Time, ex.Series))
        stateful.update([let.name] * reads(let.value, stateful))
        roots += [(let.value, let.domain)] * (let.name in read)
    found = (
        (switch, Domain(tuple(binding for binding in scope if binding.variable in free_variables(switch))))
        for root, domain in roots
        for switch, scope in _within(root, domain.bindings)
        if reads(switch, timed, ex.Time, ex.Series) and not reads(switch, stateful)
    )
    return list(dict.fromkeys(found))


def _within(node: Expr, scope: tuple[Binding, ...]) -> Iterator[tuple[Expr, tuple[Binding, ...]]]:
    yield from ((switch, scope) for switch in _of(node))
    inner = scope + node.domain.bindings if isinstance(node, ex.Sum) else scope
    for child in children(node):
        yield from _within(child, inner)


def _of(node: Expr) -> Iterable[Expr]:
    match node:
        case ex.Compare("==" | "!=", left, right):
            return ex.Compare("<", left, right), ex.Compare(">", left, right)
        case ex.Compare() | ex.Series() | ex.Call("floor" | "ceil"):
            return (node,)
        case ex.Call("mod", (value, period)):
            # The count of whole periods, from `mod` itself so that both turn at the same float.
            periods = ex.Product((ex.Add((value, ex.Negate(node))),), (period,))
            return (ex.Call("floor", (ex.add(periods, ex.number(0.5)),)),)
        case ex.Call("abs", (value,)):
            return (ex.Compare("<", value, ex.ZERO),)
        case ex.Call("min" | "max", values):
            return (ex.Compare("<", *pair) for pair in combinations(values[:20], 2))
    return ()

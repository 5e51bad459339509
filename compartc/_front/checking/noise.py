"""Checks of `noise` statements, and of the places where noises and draws stand."""

from __future__ import annotations

from collections.abc import Iterator

from compartc._base.errors import Diagnostic
from compartc._front.checking import formulas
from compartc._front.checking.declarations import family_scope
from compartc._front.checking.symbol_table import SymbolTable, description
from compartc._front.syntax.grammar import Syntax
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.flow_rates import flow_of_rate
from compartc._model.functions import is_draw
from compartc._model.system import Assignment, Noise, System
from compartc._model.walk import children, event_formulas, nodes


def noise(names: SymbolTable, statement: Syntax) -> Noise:
    """Check a `noise` statement."""
    reference, written, text = statement.parts
    name, (domain, scope) = reference.parts[0], family_scope(names, reference)
    sd = formulas.formula(names, written, scope)
    return Noise(name.text, domain, sd, description=description(text), span=name.span)


def doubtful_randomness(system: System) -> Iterator[Diagnostic]:
    """Yield warnings of a noise that is not a plain factor of a rate, and of a draw that is written twice."""
    for declared in system.noises:
        yield from _misplaced(system, declared.name)
    for event in system.events:
        draws = [node for node in nodes(*event_formulas(event)) if is_draw(node)]
        assigns = any(isinstance(action, Assignment) for action in event.actions)
        for draw in (draw for draw in draws if assigns and draws[draws.index(draw)].span != draw.span):
            message = f"event `{event.name}` has this draw twice, and the two give different numbers"
            yield Diagnostic("W131", message, draw.span, "to transfer one random number of individuals, use `move`")


def _misplaced(system: System, name: str) -> Iterator[Diagnostic]:
    degrees = {name: 1}

    def degree(node: Expr) -> int:
        """Return 0 if `node` does not read the noise, 1 if it is linear in it, and otherwise more."""
        if isinstance(node, ex.Ref):
            return degrees.get(node.name, 0)
        parts = [degree(child) for child in children(node)]
        if isinstance(node, ex.Product):
            return sum(parts) + 2 * sum(parts[len(node.factors) :])
        is_linear = isinstance(node, ex.Add | ex.Negate | ex.Sum) or (isinstance(node, ex.If) and not parts[0])
        return max(parts, default=0) * (1 if is_linear else 2)

    # The rate of a flow is its mean rate, wherever it is read.
    for let in system.lets:
        if let.name != name and not flow_of_rate(let.name):
            degrees[let.name] = min(degree(let.value), 2)
    for flow in system.flows:
        if degree(flow.rate) > 1:
            message = f"the rate of `{flow.name}` is not linear in the noise `{name}`, so its mean depends on `dt`"
            yield Diagnostic("W131", message, flow.span, f"multiply the rate by `{name}` once, outside any function")
    readers = [(f"output `{output.name}`", [output.value], output.span) for output in system.outputs]
    readers += [(f"event `{event.name}`", list(event_formulas(event)), event.span) for event in system.events]
    for subject, read, span in readers:
        if any(map(degree, read)):
            message = f"{subject} reads the noise `{name}`, which is 1 everywhere but in the rates of flows"
            yield Diagnostic("W131", message, span, "white noise has no value at an instant")

"""Formulas for when a flow can fire, and for what one firing changes."""

from __future__ import annotations

from collections.abc import Iterable

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.passes.stage_rates import per_capita_rate
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Compartment, Flow, System, Term
from compartc._model.walk import own_subscripts
from compartc._native.lowering.counters import cumulative_name
from compartc._native.lowering.program import LoweredModel


def changes(program: LoweredModel, flow: Flow) -> dict[Ref, float]:
    """What one firing adds to compartments, and to the flow's cumulative count if it has one."""
    found = {compartment: float(change) for compartment, change in net_changes(flow).items()}
    if program.is_counted(flow.name):
        found[Ref(cumulative_name(flow.name), own_subscripts(flow.domain))] = 1.0
    return found


def propensity(system: System, flow: Flow) -> Expr:
    """A flow's rate in the Markov chain, which is 0 while a source holds less than the flow takes."""
    tests = []
    for source in dict.fromkeys(term.compartment for term in flow.sources):
        needed = count_of(system, flow.sources, source)
        if is_count(system, source.name) and not (needed == ex.ONE and per_capita_rate(system, flow.rate, source)):
            tests.append(ex.Compare(">=", source, needed))
    if not tests:
        return flow.rate
    return ex.If(tests[0] if len(tests) == 1 else ex.Logic("and", tuple(tests)), flow.rate, ex.ZERO)


def is_count(system: System, name: str) -> bool:
    """Whether a name is a compartment that holds whole individuals, as opposed to a signed quantity."""
    family = system.family[name]
    return isinstance(family, Compartment) and not family.signed


def count_of(system: System, terms: Iterable[Term], element: Ref) -> Expr:
    """A formula for how many of `element` the terms have. In `S[a] + S[b]` that is two wherever a is b."""
    indices = system.family[element.name].indices
    parts = []
    for count, other in terms:
        if other.name == element.name:
            axes = zip(indices, element.subscripts, other.subscripts, strict=True)
            same = (ex.Compare("==", ex.position_value(a, i), ex.position_value(b, i)) for i, a, b in axes if a != b)
            parts.append(ex.multiply(ex.Number(count), *same))
    return ex.add(*parts)

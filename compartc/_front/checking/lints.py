"""Warnings about what is valid, but is more often a mistake than a choice."""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Iterator

import numpy as np

from compartc._base.errors import Diagnostic, SpecError
from compartc._model import expression as ex
from compartc._model.constraints import SHARE_TOLERANCE, is_known
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.flow_rates import flow_of_rate
from compartc._model.notation import text
from compartc._model.passes.sums import factor_sums
from compartc._model.polynomials import NormalForm
from compartc._model.rewriting import nested_domain
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Compartment, Flow, Formula, Move, System
from compartc._model.values import parameter_values
from compartc._model.walk import free_variables, inline_formulas, nodes, set_by_events

# Each probe evaluates a rate. Thousands of them would be slow, and would add nothing to the first warnings.
_MOST_PROBES = 50
# Listing the members of a larger domain would slow every load.
_LARGEST_DOMAIN = 100_000


def unused(system: System, used: set[str]) -> Iterator[Diagnostic]:
    """Warn of names not in `used`, totals that ignore their index, and compartments that never change."""
    for kind, declarations in (
        ("index", system.indices),
        ("parameter", system.parameters),
        ("`let`", system.lets),
    ):
        for declaration in declarations:
            if declaration.name not in used and not _is_population_total(system, declaration):
                hint = "use it, or remove it" + ("; declare it with `output` to report it" if kind == "`let`" else "")
                yield Diagnostic("W101", f"the {kind} `{declaration.name}` is never used", declaration.span, hint)
    for function in (function for function in system.functions if f"{function.name}()" not in used):
        yield Diagnostic("W101", f"the function `{function.name}` is never used", function.span, "use it, or remove it")
    for formula in (*system.lets, *system.outputs):
        if (
            formula.indices
            and not flow_of_rate(formula.name)
            and any(isinstance(node, ex.Sum | ex.FlowCount) for node in nodes(formula.value))
        ):
            read = free_variables(formula.value)
            for index in (index for variable, index in formula.domain.bindings if variable not in read):
                message = f"`{formula.name}` never uses its variable, so it is the same total for each `{index}`"
                yield Diagnostic("W101", message, formula.span, "check the subscripts, or remove the index")
    touched = {ref.name for flow in system.flows for _, ref in flow.sources + flow.targets} | set_by_events(system)
    moves = (action for event in system.events for action in event.actions if isinstance(action, Move))
    touched.update(ref.name for move in moves for ref in (move.source, move.target))
    for compartment in system.compartments:
        if compartment.name not in touched:
            message = f"the compartment `{compartment.name}` is never used by a flow or an event"
            yield Diagnostic("W101", message, compartment.span, "add its flows, or make it a `param`")


def _is_population_total(system: System, declaration: object) -> bool:
    """Recognise `let N = S + I + R`, which names the population in R0's formula even if no rate reads it."""
    if not isinstance(declaration, Formula) or not isinstance(declaration.value, ex.Add):
        return False
    parts = [term.name for term in declaration.value.terms if isinstance(term, Ref) and term.name in system.slots]
    return len(parts) == len(declaration.value.terms) and set() < set(parts) & set(system.infected) < set(parts)


def suspicious_flows(system: System) -> Iterator[Diagnostic]:
    """Warn of flows that change nothing, are counted twice, or go on when their source is empty."""
    for flow in system.flows:
        if not net_changes(flow) and not flow.stay and not flow.fork:
            yield Diagnostic("W103", f"the flow `{flow.name}` changes nothing", flow.span, "check its two sides")
    yield from _double_counting(system)
    for flow, source in itertools.islice(_sources_to_probe(system), _MOST_PROBES):
        if _flows_when_empty(system, flow, source):
            name, rate = text(source, system), text(flow.rate, system)
            hint = f"`@` gives the total rate: multiply it by `{name}`, or add `per capita`"
            if len(rate) < 60 and len(flow.sources) == 1:
                total = text(ex.multiply(flow.rate, source), system)
                hint = f"`@` gives the total rate: write `@ {total}`, or `@ {rate} per capita`"
            yield Diagnostic(
                "W102",
                f"the rate of `{flow.name}` is not 0 when its source `{name}` is empty",
                flow.span,
                hint,
            )


def _double_counting(system: System) -> Iterator[Diagnostic]:
    """Warn of a flow that repeats another, and of a `per capita` rate that already has its source as a factor."""
    first: dict[object, Flow] = {}
    for flow in system.flows:
        same = first.setdefault((flow.group, flow.domain, flow.sources, flow.targets, flow.rate), flow)
        if same is not flow and same.span and not flow.stay and not flow.fork:
            message = f"this repeats a flow on line {same.span.line}, so its rate counts twice"
            yield Diagnostic("W108", message, flow.span, "remove one, or give each a name of its own")
        if (
            isinstance(flow.per_capita, ex.Product)
            and (source := flow.sources[0].compartment) in flow.per_capita.factors
        ):
            message = f"the rate has `{text(source, system)}` as a factor, and `per capita` multiplies by it again"
            yield Diagnostic("W108", message, flow.span, "remove `per capita`, and write the total rate")


def incomplete_forks(system: System) -> Iterator[Diagnostic]:
    """Warn of branches that have no `otherwise`, unless their shares are sure to add up to 1."""
    values = parameter_values(system, faults=[])
    evaluator = Evaluator(system, values)
    for fork in (fork for fork in system.forks if not fork.has_rest):
        total = ex.add(*fork.shares)
        if is_known(system, total, values):
            is_complete = bool((evaluator.at(total, evaluator.members(fork.domain)) > 1 - SHARE_TOLERANCE).all())
        else:
            normal = NormalForm({let.name: let.value for let in system.lets if not let.indices})
            is_complete = normal(total) == normal(ex.ONE)
        if not is_complete:
            message = f"the shares of `{fork.name}` may add up to less than 1, and the rest then stay where they are"
            hint = "end the branches with `, R otherwise`, or with `, otherwise` if the rest leave the model"
            yield Diagnostic("W110", message, fork.span, hint)


def empty_domains(system: System) -> Iterator[Diagnostic]:
    """Warn of each flow, action or assignment whose condition excludes all its members."""
    settings = (*system.initial, *system.disease_free, *(a for s in system.scenarios for a in s.assignments))
    domains = [(flow.domain, flow.span) for flow in system.flows] + [(given.domain, given.span) for given in settings]
    domains += [
        (nested_domain(event.domain, action.domain), action.span) for event in system.events for action in event.actions
    ]
    evaluator = Evaluator(system, {})
    for domain, span in domains:
        if domain.condition and system.size(domain) <= _LARGEST_DOMAIN and not evaluator.members(domain).count:
            message = "the condition excludes every member, so this changes nothing"
            yield Diagnostic("W103", message, domain.condition.span or span, "check the condition")


def overwritten_actions(system: System) -> Iterator[Diagnostic]:
    """Warn of an assignment that undoes an earlier action of the same event."""
    for event in system.events:
        changed: set[tuple[ex.Domain, Ref]] = set()
        for action in event.actions:
            if not isinstance(action, Move) and (action.domain, action.target) in changed:
                message = f"this sets `{action.target.name}` from the state before the event, undoing an earlier action"
                yield Diagnostic("W108", message, action.span, "to act in turn, write two events with the same trigger")
            changed.add((action.domain, action.target))
            if isinstance(action, Move):
                changed.add((action.domain, action.source))


def _sources_to_probe(system: System) -> Iterator[tuple[Flow, Ref]]:
    """Yield each flow with each source that is not visibly a factor of its rate."""
    for flow in system.flows:
        for source, change in net_changes(flow).items():
            compartment = system.family[source.name]
            counted = isinstance(compartment, Compartment) and not compartment.signed
            if change < 0 and counted and not _has_factor(system, flow.rate, source, 3):
                yield flow, source


def _has_factor(system: System, rate: Expr, source: Ref, lets: int) -> bool:
    """Tell whether `source` is visibly a factor of `rate`, looking through at most `lets` levels of formulas."""
    match rate:
        case ex.Product(factors):
            return source in factors or any(_has_factor(system, factor, source, lets) for factor in factors)
        case ex.Add(terms):
            return all(_has_factor(system, term, source, lets) for term in terms)
        case ex.If(_, then, otherwise):
            return _has_factor(system, then, source, lets) and _has_factor(system, otherwise, source, lets)
        case ex.Negate(inner) | ex.Sum(_, inner):
            return _has_factor(system, inner, source, lets)
        case Ref(name) if lets and isinstance(formula := system.family[name], Formula):
            return _has_factor(system, inline_formulas(rate, formula), source, lets - 1)
    return rate in (source, ex.ZERO)


def _flows_when_empty(system: System, flow: Flow, source: Ref) -> bool:
    """Tell whether the flow's first or last member has a rate at an arbitrary state in which its source is empty."""
    draws, factored = random.Random(0), factor_sums(system)
    values: dict[str, Floats] = {
        family.name: np.broadcast_to(draws.uniform(0.2, 0.8), system.shape(family.domain))
        for family in system.family.values()
        if not isinstance(family, Formula)
    }
    members = Evaluator(factored, values).members(flow.domain)
    for row in {0, members.count - 1} if members.count else ():
        member, empty_source = members.take(np.array([row])), values[source.name].copy()
        empty_source.flat[member.offsets(source.subscripts, empty_source.shape)] = 0
        stages = dict.fromkeys(system.stage_names(source.name), empty_source)
        evaluator = Evaluator(factored, values | stages | {source.name: empty_source}, 1.0)
        # A rate that is too large to try here may still run as a loop.
        with contextlib.suppress(SpecError):
            if (np.abs(evaluator.at(factored.flow[flow.name].rate, member)) > 1e-12).any():
                return True
    return False

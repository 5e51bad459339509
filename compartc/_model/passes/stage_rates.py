"""Finds how a rate or an amount depends on its source, so that it can be divided among the source's stages."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.system import Formula, System
from compartc._model.walk import children, inline_formulas, nodes_through_formulas

# Expanding `let`s that each read the one before twice takes exponential time, so the number is limited.
MOST_LETS = 10_000


def stage_refs(system: System, ref: Ref) -> list[Ref]:
    """Return the same element of each stage of a compartment, or `ref` alone if it has no stages."""
    return [replace(ref, name=stage) for stage in system.stage_names(ref.name)]


def per_capita_rate(system: System, rate: Expr, source: Ref) -> Expr | None:
    """Return `rate / source` with the source cancelled, or None if it is not a factor of every term.

    Dividing by the source would give the same numbers, but has no derivative where the source is empty,
    which is where R0 needs one.
    """
    return _substituted(system, rate, {source: ex.ONE}, iter(range(1, MOST_LETS)))


def by_stage(system: System, rate: Expr, source: Ref) -> list[Expr] | None:
    """Divide a rate that is written in terms of the stages of `source` among them, as in `a * I_1 + b * I_2`.

    Returns None if the rate does not single out stages, so that it applies to all of them alike.
    """
    stages = stage_refs(system, source)
    read = {node.name for node in nodes_through_formulas(system, rate) if isinstance(node, Ref)}
    if source.name not in system.stages or read.isdisjoint(system.stages[source.name]):
        return None
    if per_capita_rate(system, rate, source):
        return None
    rates = []
    for stage in stages:
        only: dict[Ref, Expr] = {**dict.fromkeys(stages, ex.ZERO), stage: stage, source: stage}
        if part := _substituted(system, rate, only, iter(range(1, MOST_LETS))):
            rates.append(part)
    if rates:
        return rates
    # A rate such as `min(k * I_3, beds)` is not linear, but names the stages that it is meant for.
    counted = set(_counted(system, rate, iter(range(1, MOST_LETS))))
    named = [stage for stage in stages if stage in counted]
    if not named or source in counted:
        return None
    shares = {stage: ex.multiply(rate, stage, over=(ex.add(*named),)) if named[1:] else rate for stage in named}
    return [shares.get(stage, ex.ZERO) for stage in stages]


def _counted(system: System, node: Expr, lets: Iterator[int]) -> Iterator[Ref]:
    """Yield the names that `node` reads outside its divisors and conditions."""
    if isinstance(node, Ref):
        if isinstance(formula := system.family[node.name], Formula) and next(lets, None):
            yield from _counted(system, inline_formulas(node, formula), lets)
        yield node
    elif not isinstance(node, ex.Compare | ex.Logic | ex.Not):
        for operand in node.factors if isinstance(node, ex.Product) else children(node):
            yield from _counted(system, operand, lets)


def _substituted(system: System, rate: Expr, values: Mapping[Ref, Expr], lets: Iterator[int]) -> Expr | None:
    """Replace one factor of each term of `rate` as `values` says. Returns None if a term has no such factor.

    `lets` yields once for each `let` that may still be expanded.
    """

    def inner(node: Expr) -> Expr | None:
        return _substituted(system, node, values, lets)

    match rate:
        case Ref() if rate in values:
            return values[rate]
        case ex.ZERO:
            return rate
        case ex.Product(factors, divisors):
            for position, factor in enumerate(factors):
                if rest := inner(factor):
                    product = ex.multiply(*factors[:position], rest, *factors[position + 1 :], over=divisors)
                    return ex.ZERO if rest == ex.ZERO else product
        case ex.Negate(operand) if rest := inner(operand):
            return rest if rest == ex.ZERO else ex.Negate(rest)
        case ex.Add(terms):
            parts = [part for term in terms if (part := inner(term))]
            return ex.add(*parts) if len(parts) == len(terms) else None
        case ex.If(condition, then, otherwise):
            first, second = inner(then), inner(otherwise)
            return ex.If(condition, first, second) if first and second else None
        case ex.Sum(domain, body) if rest := inner(body):
            return ex.Sum(domain, rest)
        case Ref(name) if isinstance(formula := system.family.get(name), Formula) and next(lets, None):
            return inner(inline_formulas(rate, formula))
    return None

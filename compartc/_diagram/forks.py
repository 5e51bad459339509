"""Turn the branches of a flow into one arrow that forks: a trunk up to a junction, and a branch from there on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartc._diagram.arrows import Arrow, ArrowKind, FlowGraph
from compartc._model import expression as ex
from compartc._model.expression import Expr, Ref
from compartc._model.polynomials import fraction
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, Fork, System, Term


def separate_shares(system: System) -> System:
    """Write the rate of each branch as a product of exactly two factors: its share, and the rate of its trunk.

    `expand` keeps that form, though it drops the forks. A branch that cannot be so written becomes a plain flow.
    """
    if not system.forks:
        return system
    forks, rewritten = {fork.name: fork for fork in system.forks}, {}
    for (name, _), branches in _branches(system).items():
        shares = _shares(forks[name])
        trunks = [_without_factor(flow.rate, share) for flow, share in zip(branches, shares, strict=False)]
        if len(branches) == len(shares) and trunks[0] and all(trunks):
            for flow, share in zip(branches, shares, strict=True):
                rewritten[flow.name] = replace(flow, rate=ex.Product((share, trunks[0])))
    return replace(system, flows=tuple(rewritten.get(flow.name) or replace(flow, fork=None) for flow in system.flows))


def _branches(system: System) -> dict[tuple[str, tuple[Term, ...]], list[Flow]]:
    """Group the branches by fork and by source, since `unstage` may repeat a fork for each stage of its source."""
    groups: dict[tuple[str, tuple[Term, ...]], list[Flow]] = {}
    for flow in system.flows:
        if flow.fork:
            groups.setdefault((flow.fork, flow.sources), []).append(flow)
    return groups


def _shares(fork: Fork) -> list[Expr]:
    return [*fork.shares, *[ex.Add((ex.ONE, *map(ex.Negate, fork.shares)))] * fork.has_rest]


def _without_factor(product: Expr, part: Expr) -> Expr | None:
    """Cancel the factors and divisors of `part` from `product`, or return None if it lacks one of them."""
    above, below = map(list, fraction(product))
    for own, cancelled in zip((above, below), fraction(part), strict=True):
        for factor in cancelled:
            if factor in own:
                own.remove(factor)
            elif factor != ex.ONE:
                return None
    return ex.multiply(*above, over=tuple(below))


def fork_arrows(graph: FlowGraph, births_and_deaths: bool) -> Iterator[Arrow]:
    """Yield the trunk and then the branches of each fork of a model that `separate_shares` has rewritten.

    The flow of a trunk has the whole rate and no targets. The flows of a branch have their shares as their rates, and
    no sources.
    """
    plain: dict[str, list[Arrow]] = {}
    for arrow in graph.arrows:
        if arrow.flows and arrow.flows[0].fork:
            plain.setdefault(arrow.flows[0].name, []).append(arrow)
    for number, ((name, _), flows) in enumerate(_branches(graph.system).items(), 1):
        # No compartment can have this name.
        junction, arrows = f"fork {number}", [arrow for flow in flows for arrow in plain.get(flow.name, ())]
        changes = [net_changes(flow) for flow in flows]
        # A source that every branch gives back is not taken, as `I` is not in `S + I -> E + I with p, 2 I otherwise`.
        taken = {
            ref: n for _, ref in flows[0].sources if (n := -min(change.get(ref, Fraction(0)) for change in changes)) > 0
        }
        producers = (source for arrow in arrows if arrow.kind == "production" for source in arrow.sources)
        sources = tuple(dict.fromkeys([ref.name for ref in taken] or producers))
        kind: ArrowKind = "transfer" if taken or not sources else "production"
        branches = [
            branch
            for flow, change in zip(flows, changes, strict=True)
            if (branch := _branch(flow, change, taken, junction, kind)).targets or births_and_deaths
        ]
        if branches and (sources or births_and_deaths):
            rate = fraction(flows[0].rate)[0][1]
            whole = replace(flows[0], name=name, sources=_side(taken), targets=(), rate=rate)
            drivers = tuple(dict.fromkeys(driver for a in arrows for driver in a.drivers if driver not in sources))
            yield Arrow(kind if sources else "birth", sources, (junction,), drivers, (whole,), junction=junction)
            yield from branches


def _branch(
    flow: Flow, change: dict[Ref, Fraction], taken: dict[Ref, Fraction], junction: str, kind: ArrowKind
) -> Arrow:
    """Make the arrow from a junction to what a branch gives, once the trunk has `taken` its sources."""
    given = _side({ref: change.get(ref, Fraction(0)) + taken.get(ref, 0) for ref in (*change, *taken)})
    share = replace(flow, sources=(), targets=given, rate=fraction(flow.rate)[0][0])
    targets = tuple(dict.fromkeys(ref.name for _, ref in given))
    return Arrow(kind if targets else "death", (junction,), targets, flows=(share,), junction=junction)


def _side(counts: dict[Ref, Fraction]) -> tuple[Term, ...]:
    return tuple(Term(count, ref) for ref, count in counts.items() if count > 0)


def is_part_of_fork(arrow: Arrow) -> bool:
    """Tell whether an arrow of the flow graph is one that `fork_arrows` replaces."""
    return any(flow.fork for flow in arrow.flows)

"""Checks the formulas whose values are constrained: shares of branches, times of inline series, and sds of noise."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np

from compartc._base.errors import Diagnostic
from compartc._model import expression as ex
from compartc._model.elements import element_name
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Expr, Floats, Ref
from compartc._model.notation import text
from compartc._model.rewriting import Site, map_formulas, nested_domain
from compartc._model.system import Fork, Formula, System
from compartc._model.walk import children, nodes_through_formulas

# Shares such as 0.1, 0.2 and 0.7 add up to a little more than 1 in floating point.
SHARE_TOLERANCE = 1e-9


def constraint_errors(system: System, values: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """Yield an error for each constraint that these parameter values break."""
    yield from _share_errors(system, values)
    for knots, site in _inline_series(system):
        known = [time for time in knots.times if is_known(system, time, values)]
        for earlier, later in pairwise(known):
            if wrong := _first_where(system, ex.Not(ex.Compare("<=", earlier, later)), later, site.domain, values):
                first, second = (text(time, system) for time in (earlier, later))
                message = f"the times of a series must increase, but `{second}` is {wrong[1]:.10g}, before `{first}`"
                hint = "write a later time as an earlier one plus a duration, so that they stay in order"
                yield Diagnostic("E224", message, later.span or site.span, hint)
    for noise in system.noises:
        is_negative = ex.Not(ex.Compare(">=", noise.sd, ex.ZERO))
        if is_known(system, noise.sd, values) and (
            wrong := _first_where(system, is_negative, noise.sd, noise.domain, values)
        ):
            message = f"the sd of `{element_name(noise.name, wrong[0])}` is {wrong[1]:.10g}, but cannot be negative"
            yield Diagnostic("E210", message, noise.sd.span or noise.span)


def has_constraints(system: System) -> bool:
    """Say whether `constraint_errors` has anything to check."""
    return bool(system.forks or system.noises or _inline_series(system))


def _inline_series(system: System) -> list[tuple[ex.Knots, Site]]:
    return system.memo.get("inline series", lambda: _find_inline_series(system))


def _find_inline_series(system: System) -> list[tuple[ex.Knots, Site]]:
    found: dict[tuple[ex.Knots, Domain], Site] = {}

    def search(node: Expr, site: Site) -> Expr:
        if isinstance(node, ex.If) and node.knots:
            found.setdefault((node.knots, site.domain), site)
        inner = site._replace(domain=nested_domain(site.domain, node.domain)) if isinstance(node, ex.Sum) else site
        for child in node.knots.values if isinstance(node, ex.If) and node.knots else children(node):
            search(child, inner)
        return node

    map_formulas(system, search)
    return [(knots, site) for (knots, _), site in found.items()]


def outside_unit_interval(share: Expr) -> Expr:
    """Return the condition that a share, or a sum of shares, is below 0 or above 1 by more than rounding."""
    low, high = ex.number(-SHARE_TOLERANCE), ex.number(1 + SHARE_TOLERANCE)
    return ex.Logic("or", (ex.Compare("<", share, low), ex.Compare(">", share, high)))


def share_error(
    system: System, fork: Fork, formula: Expr, member: str, value: float | None, when: str = ""
) -> Diagnostic:
    """Return the error for a share of `fork`, or for the sum of its shares. A run gives `when` in place of `value`."""
    if formula in fork.shares:
        problem = f"is not between 0 and 1 {when}" if value is None else f"is {value:.10g}, not between 0 and 1"
        message = f"the share `{text(formula, system)}` of `{member}` {problem}"
    else:
        problem = f"more than 1 {when}" if value is None else f"{value:.10g}, which is more than 1"
        message = f"the shares of `{member}` add up to {problem}"
    hint = "a share is the fraction of the flow that takes a branch, and `otherwise` takes the rest"
    return Diagnostic("E222", message, formula.span or fork.span, hint)


def _share_errors(system: System, values: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """Yield an error for each fork whose shares are wrong at these parameter values.

    Shares that read the state or the time are left to be checked during a run.
    """
    for fork in system.forks:
        known = [share for share in fork.shares if is_known(system, share, values)]
        for formula in [*known, ex.add(*known)] if known else ():
            if wrong := _first_where(system, outside_unit_interval(formula), formula, fork.domain, values):
                yield share_error(system, fork, formula, element_name(fork.name, wrong[0]), wrong[1])
                break


def is_known(system: System, formula: Expr, values: Mapping[str, Floats]) -> bool:
    """Say whether `values` determine `formula`. They do not if it reads the state or the time."""
    return all(
        node.name in values or isinstance(system.family[node.name], Formula)
        if isinstance(node, Ref)
        else not isinstance(node, ex.Time | ex.Series)
        for node in nodes_through_formulas(system, formula)
    )


def _first_where(
    system: System, condition: Expr, formula: Expr, domain: Domain, values: Mapping[str, Floats]
) -> tuple[tuple[str, ...], float] | None:
    """Return the labels of the first member at which `condition` is not false, and the value of `formula` there."""
    evaluator = Evaluator(system, values)
    members = evaluator.members(domain)
    holds, found = np.broadcast_arrays(evaluator.at(condition, members), evaluator.at(formula, members))
    if not len(wrong := np.argwhere(holds != 0)):
        return None
    return system.labels(domain, members.member(int(wrong[0][-1]))), float(found[*wrong[0]])

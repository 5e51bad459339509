"""Checks that the shares of a flow's branches lie between 0 and 1 and add up to at most 1."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from compartc._base.errors import Diagnostic
from compartc._model import expression as ex
from compartc._model.elements import element_name
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Floats, Ref
from compartc._model.notation import text
from compartc._model.system import Fork, Formula, System
from compartc._model.walk import nodes_through_formulas

# Shares such as 0.1, 0.2 and 0.7 add up to a little more than 1 in floating point.
SHARE_TOLERANCE = 1e-9


def share_errors(system: System, values: Mapping[str, Floats]) -> Iterator[Diagnostic]:
    """Yield an error for each fork whose shares are wrong at these parameter values.

    Shares that read the state or the time are left to be checked during a run.
    """
    for fork in system.forks:
        known = [share for share in fork.shares if is_known(system, share, values)]
        for formula in [*known, ex.add(*known)] if known else ():
            if wrong := _outside(system, fork, formula, values):
                member, value = wrong
                if formula in known:
                    message = f"the share `{text(formula, system)}` of `{member}` is {value:.10g}, not between 0 and 1"
                else:
                    message = f"the shares of `{member}` add up to {value:.10g}, which is more than 1"
                hint = "a share is the fraction of the flow that takes a branch, and `otherwise` takes the rest"
                yield Diagnostic("E222", message, formula.span or fork.span, hint)
                break


def is_known(system: System, formula: Expr, values: Mapping[str, Floats]) -> bool:
    """Whether `values` settle `formula`, which they do not if it reads the state or the time."""
    return all(
        node.name in values or isinstance(system.family[node.name], Formula)
        if isinstance(node, Ref)
        else not isinstance(node, ex.Time | ex.Series)
        for node in nodes_through_formulas(system, formula)
    )


def _outside(system: System, fork: Fork, formula: Expr, values: Mapping[str, Floats]) -> tuple[str, float] | None:
    """Return the first member of a fork at which `formula` is not between 0 and 1, with its value there."""
    evaluator = Evaluator(system, values)
    members = evaluator.members(fork.domain)
    found = evaluator.at(formula, members)
    wrong = np.argwhere(~((found >= -SHARE_TOLERANCE) & (found <= 1 + SHARE_TOLERANCE)))
    if not len(wrong):
        return None
    labels = system.labels(fork.domain, members.member(int(wrong[0][-1])))
    return element_name(fork.name, labels), float(found[*wrong[0]])

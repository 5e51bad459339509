"""Checks during a run the shares of branches that depend on the state or on the time.

Each becomes the condition of an event whose action is a fault. Solvers test it after each step, and do not search
inside steps: the shares often sum to exactly 1, where interval bounds could never rule a crossing out.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from compartc._model import expression as ex
from compartc._model.constraints import outside_unit_interval
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.system import Assignment, Event, Fork, Parameter, System, When
from compartc._model.templates import UNDEFINED
from compartc._model.walk import is_constant, own_subscripts

# A share of a smaller flow than this is not checked, as it may be a ratio of an ODE solver's errors.
_NEGLIGIBLE_RATE = ex.number(1e-8)


@dataclass(frozen=True)
class ShareCheck(Event):
    """An event that fires when `share`, which may be the sum of all the shares of `fork`, leaves [0, 1]."""

    # The model as it was checked, for the message.
    system: System = field(compare=False, repr=False)
    fork: Fork
    share: Expr


def has_share_checks(system: System) -> bool:
    return any(isinstance(event, ShareCheck) for event in system.events)


def with_share_checks(system: System) -> System:
    """Return the model with an event for each share that cannot be checked before a run."""
    checks, targets = [], []
    for fork in system.forks:
        formulas = dict.fromkeys((*fork.shares, ex.add(*fork.shares)))
        if varying := [share for share in formulas if not is_constant(system, share)]:
            sizes = (ex.Call("abs", (flow.rate,)) for flow in system.flows if flow.fork == fork.name)
            is_flowing = ex.Compare(">", ex.add(*sizes), _NEGLIGIBLE_RATE)
            # The element that the action sets tells which member of the flow is at fault.
            targets.append(Parameter(f"#share {fork.name}", Domain(fork.domain.bindings), ex.ZERO))
            fault = Assignment(Domain(), Ref(targets[-1].name, own_subscripts(fork.domain)), UNDEFINED)
            for share in varying:
                trigger = When(ex.Logic("and", (outside_unit_interval(share), is_flowing)))
                checks.append(
                    ShareCheck(fork.name, fork.domain, trigger, (fault,), system, fork, share, span=fork.span)
                )
    return (
        replace(system, parameters=(*system.parameters, *targets), events=(*checks, *system.events))
        if checks
        else system
    )

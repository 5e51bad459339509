"""Finds the prior of each element of a model's parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartc._base.errors import Diagnostic
from compartc._model.distributions import argument_fault
from compartc._model.elements import element_names
from compartc._model.evaluate import Evaluator
from compartc._model.system import Prior, System
from compartc._model.walk import free_variables, names, nodes, parameters_read


class PriorMember(NamedTuple):
    """One member of a `prior` statement, by its `position` among the members of the statement's domain."""

    prior: Prior
    position: int


def prior_targets(system: System, prior: Prior) -> list[str]:
    """Return the element that each member of `prior` is for."""
    name = prior.target.name
    members, shape = Evaluator(system, {}).members(prior.domain), system.shape(system.family[name].domain)
    offsets = np.broadcast_to(members.offsets(prior.target.subscripts, shape), members.count)
    elements = element_names(system, name)
    return [elements[offset] for offset in offsets]


def prior_members(system: System) -> dict[str, PriorMember]:
    """Return the prior of each element that has one. A statement for fewer elements takes precedence."""
    targets = [(prior, prior_targets(system, prior)) for prior in system.priors]
    found = dict.fromkeys(element for _, elements in targets for element in elements)
    chosen = {
        element: PriorMember(prior, position)
        for prior, elements in sorted(targets, key=lambda pair: -len(pair[1]))
        for position, element in enumerate(elements)
    }
    return {element: chosen[element] for element in found}


def prior_errors(system: System) -> Iterator[Diagnostic]:
    """Yield an error for each prior that is ambiguous, reads its own parameter, or has a number out of range."""
    seen: dict[tuple[str, int], Prior] = {}
    for prior in system.priors:
        elements, (name, arguments) = prior_targets(system, prior), prior.distribution
        for element in elements:
            if (first := seen.get((element, len(elements)))) is not None:
                where = f", on line {first.span.line}" if first.span else ""
                yield Diagnostic("E202", f"`{element}` already has a prior{where}", prior.span, "remove one of them")
                break
            seen[element, len(elements)] = prior
        is_scalar = not system.family[prior.target.name].indices
        if prior.target in nodes(*arguments) or (
            is_scalar and any(parameter.name == prior.target.name for parameter in parameters_read(system, arguments))
        ):
            message = f"the prior of `{prior.target.name}` reads that parameter itself"
            yield Diagnostic("E223", message, prior.span, "write a number, or another parameter")
        elif not any(names(argument) or free_variables(argument) for argument in arguments):
            values = [Evaluator(system, {}).number(argument) for argument in arguments]
            if fault := argument_fault(name, values):
                yield Diagnostic("E223", f"in this prior, {fault}", prior.span)

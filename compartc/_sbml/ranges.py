"""Infers the ranges that SBML lacks: a value is taken to be non-negative unless the model shows otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from compartc._base.errors import Diagnostic, SpecError
from compartc._model import expression as ex
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr
from compartc._model.ordering import topological_order
from compartc._model.system import Assignment, Formula, Parameter, System
from compartc._model.values import parameter_values
from compartc._model.walk import names, nodes

Range = tuple[Fraction | None, Fraction | None]


def with_ranges(draft: System, stated: Mapping[str, Range]) -> System:
    """Return `draft` with a range for each parameter and compartment. `stated` has those that annotations give."""
    faults: list[Diagnostic] = []
    parameters = topological_order([replace(p, lower=None) for p in draft.parameters], faults)
    if faults:
        raise SpecError(*faults)
    draft = replace(draft, parameters=parameters)
    values = parameter_values(draft)
    evaluator = Evaluator(draft, values)
    negative = {name for name, value in values.items() if value < 0}
    negative |= {compartment.name for compartment in draft.compartments if compartment.signed}
    negative |= {
        a.target.name for a in draft.initial if names(a.value) <= values.keys() and evaluator.number(a.value) < 0
    }
    for action in (action for event in draft.events for action in event.actions if isinstance(action, Assignment)):
        # A species stays a count unless it is plainly negated: an error in the run then shows a likely mistake.
        is_parameter = isinstance(draft.family[action.target.name], Parameter)
        if _may_be_negative(draft, action.value, negative) if is_parameter else isinstance(action.value, ex.Negate):
            negative.add(action.target.name)

    def with_range(parameter: Parameter) -> Parameter:
        lower, upper = stated.get(parameter.name, (None if parameter.name in negative else Fraction(0), None))
        return replace(parameter, lower=lower, upper=upper)

    return replace(
        draft,
        parameters=tuple(map(with_range, parameters)),
        compartments=tuple(replace(c, signed=c.name in negative) for c in draft.compartments),
    )


def _may_be_negative(system: System, formula: Expr, negative: set[str]) -> bool:
    """Return False only if a formula is plainly non-negative. `negative` has the names that may be negative."""
    return any(
        isinstance(node, ex.Negate)
        or (isinstance(node, ex.Call) and node.function not in ("exp", "abs", "sqrt", "min", "max"))
        or (isinstance(node, ex.Ref) and (node.name in negative or isinstance(system.family.get(node.name), Formula)))
        for node in nodes(formula)
    )

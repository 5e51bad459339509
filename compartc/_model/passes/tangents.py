"""Derivatives of all of a model's names in one direction, as further parameters and `let`s."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from compartc._model import expression as ex
from compartc._model.differentiate import Variable, derivative
from compartc._model.expression import ZERO, Expr, Ref
from compartc._model.system import Formula, Parameter


def tangent_name(name: str) -> str:
    """Return the name of the derivative of `name` by the parameters. No spec can write a name with `#`."""
    return f"#d {name}"


class Tangents:
    """Differentiates formulas in one direction.

    Args:
        varying: The names whose derivative is not 0. `formulas` and `parameters` add to them.
        name: Gives the name of a name's derivative.
        time: The derivative of `t`.
    """

    def __init__(self, varying: Iterable[str], name: Callable[[str], str] = tangent_name, time: Expr = ZERO) -> None:
        self.varying, self.name, self._time = set(varying), name, time

    def __call__(self, node: Expr) -> Expr:
        return derivative(node, self._of_variable)

    def ref(self, ref: Ref) -> Ref:
        """Return the same element of the derivative of `ref`."""
        return replace(ref, name=self.name(ref.name))

    def formulas(self, formulas: Iterable[Formula]) -> list[Formula]:
        """Return the derivatives of those `formulas` that vary. Each must come after those that it reads."""
        found = []
        for formula in formulas:
            if (value := self(formula.value)) != ZERO:
                self.varying.add(formula.name)
                found.append(replace(formula, name=self.name(formula.name), value=value))
        return found

    def parameters(self, parameters: Iterable[Parameter]) -> list[Parameter]:
        """Return the derivatives of those `parameters` that vary. That of a parameter without a value has none."""
        found = []
        for parameter in parameters:
            value = parameter.value and self(parameter.value)
            if parameter.name in self.varying or value not in (None, ZERO):
                self.varying.add(parameter.name)
                found.append(Parameter(self.name(parameter.name), parameter.domain, value, None, span=parameter.span))
        return found

    def _of_variable(self, variable: Variable) -> Expr:
        if isinstance(variable, ex.Time):
            return self._time
        assert isinstance(variable, Ref), "counts of flows must be written as compartments first"
        return self.ref(variable) if variable.name in self.varying else ZERO

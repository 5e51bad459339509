"""The derivatives of a model's formulas by its compartments, from the differentiator and converted to SymPy."""

from __future__ import annotations

from collections.abc import Callable, Collection

from compartc._algebra.symbols import Symbolic
from compartc._model.differentiate import Variable, partials
from compartc._model.expression import Expr, Ref
from compartc._model.system import Formula, System


class RateDerivatives:
    """Differentiates the formulas of a system of scalars by `compartments`, through its `let`s.

    `translate` converts a formula to SymPy, and so decides at what point the derivatives are taken.
    """

    def __init__(self, system: System, compartments: Collection[str], translate: Callable[[Expr], Symbolic]) -> None:
        self._system, self._translate = system, translate
        self._known: dict[str, list[tuple[str, Symbolic]]] = {name: [(name, 1)] for name in compartments}

    def terms(self, formula: Expr) -> list[tuple[str, Symbolic]]:
        """Return the terms of the chain rule as pairs of a compartment and a value.

        The derivative by a compartment is the sum of the values that are paired with it.
        """
        found = []
        for operand, value in partials(formula, lambda variable: bool(self._of(variable))):
            assert isinstance(operand, Ref)
            outer = self._translate(value)
            found += [(name, outer * inner) for name, inner in self._of(operand)]
        return found

    def _of(self, variable: Variable) -> list[tuple[str, Symbolic]]:
        if not isinstance(variable, Ref):
            return []
        if variable.name not in self._known:
            family = self._system.family[variable.name]
            self._known[variable.name] = self.terms(family.value) if isinstance(family, Formula) else []
        return self._known[variable.name]

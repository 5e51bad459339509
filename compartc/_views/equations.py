"""A model shown as its ordinary differential equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from compartc._document.blocks import Block, Derivative, Equation, Math, Paragraph, Table
from compartc._model.expression import Expr
from compartc._model.notation import bindings_text, text
from compartc._model.right_hand_sides import CompartmentEquation, right_hand_sides
from compartc._views.lets import let_table, substitute_lets
from compartc._views.view import View


class Equations(View, Mapping[str, Any]):
    """A model's ODEs: a mapping from each compartment to its rate of change, as a SymPy expression.

    The keys are those of the state vector, so strata and stages are written out: `S[child]`, `E_1`.
    The expressions read compartments, parameters and `t`; `let`s are substituted.
    """

    @cached_property
    def _right_hand_sides(self) -> list[CompartmentEquation]:
        return right_hand_sides(self._displayed)

    @cached_property
    def _derivatives(self) -> dict[str, Expr]:
        return {equation.compartment.name: equation.derivative for equation in right_hand_sides(self._expanded_system)}

    def __getitem__(self, compartment: str) -> Any:
        return self._symbolic(self._derivatives[compartment])

    def __iter__(self) -> Iterator[str]:
        return iter(self._derivatives)

    def __len__(self) -> int:
        return len(self._derivatives)

    def _key(self, equation: CompartmentEquation) -> str:
        return text(equation.compartment, self._displayed) if equation.domain.bindings else equation.compartment.name

    def to_dict(self) -> dict[str, Any]:
        system, keys = self._displayed, [self._key(equation) for equation in self._right_hand_sides]
        formulas, lets = substitute_lets(system, [equation.derivative for equation in self._right_hand_sides])
        return {
            "equations": {key: text(formula, system) for key, formula in zip(keys, formulas, strict=True)},
            "domains": {
                key: bindings_text(equation.domain, system)
                for key, equation in zip(keys, self._right_hand_sides, strict=True)
                if equation.domain.bindings
            },
            "lets": lets,
            "events": self._events(),
        }

    def _blocks(self) -> list[Block]:
        system = self._displayed
        equations: list[Block] = [
            Equation(
                [Derivative(Math(compartment, system)), Math(derivative, system)],
                f"for {bindings_text(domain, system)}" if domain.bindings else "",
            )
            for compartment, domain, derivative in self._right_hand_sides
        ]
        equations = equations or [Paragraph("The model has no compartments.")]
        return [*equations, *self._footnotes([equation.derivative for equation in self._right_hand_sides])]

    def _csv_blocks(self) -> list[Block]:
        formulas, lets = substitute_lets(self._displayed, [equation.derivative for equation in self._right_hand_sides])
        rows = [(self._key(b), Math(f, self._displayed)) for b, f in zip(self._right_hand_sides, formulas, strict=True)]
        return [Table(["compartment", "derivative"], rows), *let_table(lets)]

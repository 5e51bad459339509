"""The ordinary differential equations."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from compartc._document.blocks import Block, Derivative, Equation, Math, Paragraph, Table
from compartc._model.expression import Expr
from compartc._model.notation import bindings_text, text
from compartc._views.balance import Balance, balances
from compartc._views.lets import let_table, substituted
from compartc._views.view import View


class Equations(View, Mapping[str, Any]):
    """A model's ODEs: a mapping from each compartment to its rate of change, as a SymPy expression.

    The keys are those of the state vector, so strata and stages are written out: `S[child]`, `E_1`.
    The expressions read compartments, parameters and `t`; `let`s are substituted.
    """

    @cached_property
    def _balances(self) -> list[Balance]:
        return balances(self._shown)

    @cached_property
    def _changes(self) -> dict[str, Expr]:
        return {balance.compartment.name: balance.change for balance in balances(self._scalars)}

    def __getitem__(self, compartment: str) -> Any:
        return self._symbolic(self._changes[compartment])

    def __iter__(self) -> Iterator[str]:
        return iter(self._changes)

    def __len__(self) -> int:
        return len(self._changes)

    def _key(self, balance: Balance) -> str:
        return text(balance.compartment, self._shown) if balance.domain.bindings else balance.compartment.name

    def to_dict(self) -> dict[str, Any]:
        system, keys = self._shown, [self._key(balance) for balance in self._balances]
        formulas, lets = substituted(system, [balance.change for balance in self._balances])
        return {
            "equations": {key: text(formula, system) for key, formula in zip(keys, formulas, strict=True)},
            "domains": {
                key: bindings_text(balance.domain, system)
                for key, balance in zip(keys, self._balances, strict=True)
                if balance.domain.bindings
            },
            "lets": lets,
            "events": self._events(),
        }

    def _blocks(self) -> list[Block]:
        system = self._shown
        equations: list[Block] = [
            Equation(
                [Derivative(Math(compartment, system)), Math(change, system)],
                f"for {bindings_text(domain, system)}" if domain.bindings else "",
            )
            for compartment, domain, change in self._balances
        ]
        equations = equations or [Paragraph("The model has no compartments.")]
        return [*equations, *self._closing_blocks([balance.change for balance in self._balances])]

    def _csv_blocks(self) -> list[Block]:
        formulas, lets = substituted(self._shown, [balance.change for balance in self._balances])
        rows = [(self._key(b), Math(f, self._shown)) for b, f in zip(self._balances, formulas, strict=True)]
        return [Table(["compartment", "derivative"], rows), *let_table(lets)]

"""A model shown as the transitions of a continuous-time Markov chain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, overload

from compartc._document.blocks import Block, Cell, Math, Several, Table
from compartc._model import expression as ex
from compartc._model.expression import Expr
from compartc._model.notation import bindings_text, text
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow, System
from compartc._views.lets import let_table, substitute_lets
from compartc._views.view import View


@dataclass(frozen=True)
class Transition:
    """One kind of event: what it adds to each compartment, and its rate as a SymPy expression."""

    name: str
    change: dict[str, float]
    rate: Any


class Transitions(View, Sequence[Transition]):
    """A model's Markov chain: a sequence of `Transition`s, with strata and stages written out."""

    @overload
    def __getitem__(self, row: int) -> Transition: ...
    @overload
    def __getitem__(self, row: slice) -> list[Transition]: ...
    def __getitem__(self, row: int | slice) -> Transition | list[Transition]:
        if isinstance(row, slice):
            return [self[i] for i in range(len(self))[row]]
        flow = self._expanded_system.flows[row]
        return Transition(flow.name, _change(flow, self._expanded_system), self._symbolic(flow.rate))

    def __len__(self) -> int:
        return len(self._expanded_system.flows)

    def to_dict(self) -> dict[str, Any]:
        system = self._displayed
        rates, lets = substitute_lets(system, [flow.rate for flow in system.flows])
        rows = [
            {
                "name": flow.name,
                "change": _change(flow, system),
                "rate": text(rate, system),
                "domain": bindings_text(flow.domain, system) or None,
                "description": flow.description,
            }
            for flow, rate in zip(system.flows, rates, strict=True)
        ]
        return {"transitions": rows, "lets": lets, "events": self._events()}

    def _table(self, rates: Sequence[Expr]) -> Table:
        system, flows = self._displayed, self._displayed.flows
        columns: dict[str, Sequence[Cell]] = {
            "name": [flow.name for flow in flows],
            "change": [_change_cell(flow, system) for flow in flows],
            "rate": [Math(rate, system) for rate in rates],
        }
        optional = {
            "for": [bindings_text(flow.domain, system) for flow in flows],
            "description": [flow.description for flow in flows],
        }
        columns |= {title: cells for title, cells in optional.items() if any(cells)}
        return Table(list(columns), list(zip(*columns.values(), strict=True)))

    def _blocks(self) -> list[Block]:
        rates = [flow.rate for flow in self._displayed.flows]
        return [self._table(rates), *self._footnotes(rates)]

    def _csv_blocks(self) -> list[Block]:
        rates, lets = substitute_lets(self._displayed, [flow.rate for flow in self._displayed.flows])
        return [self._table(rates), *let_table(lets)]


def _change(flow: Flow, system: System) -> dict[str, float]:
    """Return the net change that one firing makes to each compartment, by name."""

    def plain(amount: Fraction) -> float:
        return int(amount) if amount.denominator == 1 else float(amount)

    return {text(at, system) if at.subscripts else at.name: plain(n) for at, n in net_changes(flow).items()}


def _change_cell(flow: Flow, system: System) -> Several:
    """Return the effect of one firing as a table cell, such as `S - 1, I + 1`."""
    return Several([Math(ex.Add((at, ex.number(n))), system) for at, n in net_changes(flow).items()])

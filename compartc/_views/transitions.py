"""The transitions of the continuous-time Markov chain."""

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
from compartc._views.lets import let_table, substituted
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
        flow = self._scalars.flows[row]
        return Transition(flow.name, _change(flow, self._scalars), self._symbolic(flow.rate))

    def __len__(self) -> int:
        return len(self._scalars.flows)

    def to_dict(self) -> dict[str, Any]:
        system = self._shown
        rates, lets = substituted(system, [flow.rate for flow in system.flows])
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
        system, flows = self._shown, self._shown.flows
        columns: dict[str, Sequence[Cell]] = {
            "name": [flow.name for flow in flows],
            "change": [_steps(flow, system) for flow in flows],
            "rate": [Math(rate, system) for rate in rates],
        }
        optional = {
            "for": [bindings_text(flow.domain, system) for flow in flows],
            "description": [flow.description for flow in flows],
        }
        columns |= {title: cells for title, cells in optional.items() if any(cells)}
        return Table(list(columns), list(zip(*columns.values(), strict=True)))

    def _blocks(self) -> list[Block]:
        rates = [flow.rate for flow in self._shown.flows]
        return [self._table(rates), *self._closing_blocks(rates)]

    def _csv_blocks(self) -> list[Block]:
        rates, lets = substituted(self._shown, [flow.rate for flow in self._shown.flows])
        return [self._table(rates), *let_table(lets)]


def _change(flow: Flow, system: System) -> dict[str, float]:
    def plain(amount: Fraction) -> float:
        return int(amount) if amount.denominator == 1 else float(amount)

    return {text(at, system) if at.subscripts else at.name: plain(n) for at, n in net_changes(flow).items()}


def _steps(flow: Flow, system: System) -> Several:
    """`S - 1, I + 1`."""
    return Several([Math(ex.Add((at, ex.number(n))), system) for at, n in net_changes(flow).items()])

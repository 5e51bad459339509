"""The result of `Model.sensitivity`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from compartc._algebra.symbols import Symbolic
from compartc._analysis.formatting import Notation
from compartc._base.errors import AnalysisError, listing
from compartc._document.blocks import Block, Cell, Note, Paragraph, Table, named
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Operations in a formula that still fits in a row of the table.
_SHORT = 20


@dataclass(frozen=True)
class Sensitivity(Result):
    """The relative change in a quantity for a small relative change in each parameter, largest first.

    These are elasticities. `indices` are partial derivatives, with every other parameter fixed. `total` are
    total derivatives, in which parameters that are formulas of the changed one change too. A
    parameter is left out where the quantity has no derivative. A formula is None without a closed form.
    """

    of: str
    value: float | None
    indices: dict[str, float]
    total: dict[str, float]
    expressions: dict[str, Symbolic | None]
    total_expressions: dict[str, Symbolic | None]
    notes: tuple[str, ...]
    _title: str
    _system: System

    def to_dict(self) -> dict[str, Any]:
        text = Notation(self._system).text
        return {
            "of": self.of,
            "value": self.value,
            "indices": self.indices,
            "total": self.total,
            "expressions": {name: text(formula) for name, formula in self.expressions.items()},
            "total_expressions": {name: text(formula) for name, formula in self.total_expressions.items()},
            "notes": list(self.notes),
        }

    def plot(self) -> Figure:
        """A tornado plot, with the totals beside the indices if any differ."""
        from compartc._plots.tornado import plot_tornado

        if self.value is None:
            raise AnalysisError._of(
                "E413", "there are no numbers to plot, as parameters lack values", self._system.span
            )
        shown = self._with_nonzero_index()
        series = {"others fixed": self.indices} | ({"formulas followed": self.total} if self._totals_differ() else {})
        bars = {label: [numbers.get(name, np.nan) for name in shown] for label, numbers in series.items()}
        return plot_tornado(shown, bars, self.of)

    def _with_nonzero_index(self) -> list[str]:
        if self.value is None:
            return [
                name for name, formula in self.expressions.items() if formula != 0 or self.total_expressions[name] != 0
            ]
        return [name for name in self.expressions if self.indices.get(name) or self.total.get(name)]

    def _totals_differ(self) -> bool:
        return self.indices != self.total or (self.value is None and self.expressions != self.total_expressions)

    def _rows(self, shown: list[str]) -> list[list[Cell]]:
        """Build the table's rows. If there are numbers, only formulas that fit in a row are shown."""
        cell, differ = Notation(self._system).cell, self._totals_differ()
        if self.value is None:
            totals = self.total_expressions if differ else {}
            return [[named(n), cell(self.expressions[n]), cell(totals.get(n)), None] for n in shown]
        short = {n: f for n, f in self.expressions.items() if f is not None and sympy.count_ops(f) <= _SHORT}
        return [
            [named(n), self.indices.get(n), self.total.get(n) if differ else None, cell(short.get(n))] for n in shown
        ]

    def _blocks(self) -> list[Block]:
        shown = self._with_nonzero_index()
        value = "" if self.value is None else f", {digits(self.value)},"
        blocks: list[Block] = [
            Paragraph(f"Per cent change in {self._title}{value} for each per cent change in a parameter.")
        ]
        if shown:
            blocks += Notation.tables(["parameter", "index", "total", "formula of the index"], self._rows(shown))
        if self.value is not None and any(sympy.count_ops(self.expressions[n] or 0) > _SHORT for n in shown):
            blocks.append(Paragraph("Longer formulas are in the JSON output."))
        if self._totals_differ():
            blocks.append(
                Paragraph("The index holds all other parameters fixed. The total lets them follow their formulas.")
            )
        if zero := [name for name in self.indices if name not in shown]:
            blocks.append(Paragraph(f"The index is 0 for {listing(zero, most=20)}."))
        return [*blocks, *map(Note, self.notes)]

    def _csv_blocks(self) -> list[Block]:
        rows: list[list[Cell]] = [[name, self.indices.get(name), self.total.get(name)] for name in self.expressions]
        return [Table(["parameter", "index", "total"], rows)]

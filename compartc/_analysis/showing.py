"""Formulas and long tables as the results of equilibria and extinction show them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import sympy

from compartc._algebra.symbols import Symbolic, from_sympy
from compartc._analysis.presentation import shown, written
from compartc._document.blocks import Block, Cell, Paragraph, Table
from compartc._model import expression as ex
from compartc._model.elements import element_names
from compartc._model.expression import Expr
from compartc._model.stages import stage_names
from compartc._model.system import System
from compartc._model.walk import unused_name

# Sizes in operations, of a formula that fits inside a line, and of one that a person would still read.
_BRIEF = 12
_READABLE = 150
_ROWS = 60


def compartment_parts(system: System) -> dict[str, list[str]]:
    """For each element of the spec's compartments, the elements of its stages, or itself."""
    stages, parts = stage_names(system), dict[str, list[str]]()
    for compartment in system.compartments:
        own = (
            element_names(system, name, compartment.domain) for name in stages.get(compartment.name, [compartment.name])
        )
        parts |= dict(zip(element_names(system, compartment.name), map(list, zip(*own, strict=True)), strict=True))
    return parts


@dataclass(frozen=True)
class Notation:
    system: System

    def fresh(self, name: str) -> Symbolic:
        """A symbol that is not one of the spec's."""
        return sympy.Symbol(unused_name(name, self.system.family.__contains__))

    def text(self, formula: Symbolic | None) -> str | None:
        return written(formula, self.system)

    def texts(self, formulas: Iterable[Symbolic] | None) -> list[str | None] | None:
        return None if formulas is None else [self.text(formula) for formula in formulas]

    @staticmethod
    def is_brief(formula: Symbolic | None) -> bool:
        return formula is not None and sympy.count_ops(formula) <= _BRIEF

    def cell(self, formula: Symbolic | None) -> Cell:
        if formula is not None and sympy.count_ops(formula) > _READABLE:
            return "(too long to show)"
        return shown(formula, self.system)

    def tree(self, formula: Symbolic) -> Expr:
        return from_sympy(formula, self.system)

    def polynomial(self, factors: Sequence[Sequence[Expr]], multiplicities: Sequence[int]) -> Expr:
        """The product of monic polynomials in `lambda`, given the other coefficients, highest power first."""
        variable = self.tree(self.fresh("lambda"))

        def power(base: Expr, exponent: int) -> Expr:
            return ex.Power(base, ex.number(exponent)) if exponent > 1 else base

        def monic(coefficients: Sequence[Expr]) -> Expr:
            *upper, last = ex.ONE, *coefficients
            terms = (ex.multiply(a, power(variable, len(upper) - k)) for k, a in enumerate(upper))
            return ex.add(*terms, *(last.terms if isinstance(last, ex.Add) else [last]))

        return ex.multiply(*map(power, map(monic, factors), multiplicities))

    @staticmethod
    def tables(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> Iterator[Block]:
        """A table without its empty columns, cut short if a large model would make it flood the page."""
        kept = [k for k in range(len(header)) if any(row[k] is not None for row in rows)]
        yield Table([header[k] for k in kept], [[row[k] for k in kept] for row in rows[:_ROWS]])
        if len(rows) > _ROWS:
            yield Paragraph(f"These are the first {_ROWS} of {len(rows):,} rows; --json has them all.")

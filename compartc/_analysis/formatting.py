"""The formatting of formulas and long tables in the results of analyses."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import sympy

from compartc._algebra.symbols import Symbolic, from_sympy, plain
from compartc._base.errors import CompartcError, listing
from compartc._document.blocks import Block, Cell, Math, Paragraph, Table
from compartc._model import expression as ex
from compartc._model.elements import element_names
from compartc._model.expression import Expr
from compartc._model.notation import text
from compartc._model.passes.stages import stage_names
from compartc._model.system import System
from compartc._model.walk import unused_name

# The most operations in a formula that fits inside a line, and in one that a person would still read.
_BRIEF = 12
_READABLE = 150
_ROWS = 60
_LONGEST_CONDITION = 200


def public(formula: Symbolic | None) -> Symbolic | None:
    """Return a formula with plain symbols, as users get it, or None if the language cannot write it."""
    if formula is None:
        return None
    try:
        from_sympy(formula)
    except ValueError:
        return None
    return plain(formula)


def _as_text(formula: Symbolic | None, system: System) -> str | None:
    return None if formula is None else text(from_sympy(formula, system))


def _as_math(formula: Symbolic | None, system: System) -> Math | None:
    return None if formula is None else Math(from_sympy(formula, system))


def sides(name: Cell, formula: Symbolic | None, value: float | None, system: System) -> list[Cell]:
    """Return the sides of `name = formula = value`, without those that are missing or say the same twice."""
    if formula is not None:
        formula = formula.xreplace({x: sympy.Float(f"{float(x):.6g}") for x in formula.atoms(sympy.Float)})
    repeated = formula is not None and formula.is_Number and value is not None
    return [side for side in (name, None if repeated else _as_math(formula, system), value) if side is not None]


def missing_value_note(error: CompartcError) -> str:
    """Return the note that says which missing values leave a result without numbers."""
    return f"There are formulas only: {error.diagnostics[0].message.removesuffix(', and this needs numbers')}."


def condition_notes(conditions: Sequence[Symbolic], system: System) -> list[str]:
    """Return the note that states the conditions under which formulas hold, if there are any."""
    zeros = [c for c in conditions if isinstance(c, sympy.Eq) and c.lhs.is_Symbol and c.rhs == 0]
    parts = [str(_as_text(c, system)).replace("==", "=") for c in conditions if c not in zeros]
    if any(len(part) > _LONGEST_CONDITION for part in parts):
        parts = [*(part for part in parts if len(part) <= _LONGEST_CONDITION), "the longer `conditions` of --json hold"]
    if zeros:
        parts.append(
            f"{listing(sorted(c.lhs.name for c in zeros), most=len(zeros))} {'is' if len(zeros) == 1 else 'are'} 0"
        )
    return [f"The formulas hold where {' and '.join(parts)}."] if parts else []


def compartment_parts(system: System) -> dict[str, list[str]]:
    """Map each element of the spec's compartments to the elements of its stages, or to itself if it has none."""
    stages, parts = stage_names(system), dict[str, list[str]]()
    for compartment in system.compartments:
        own = (
            element_names(system, name, compartment.domain) for name in stages.get(compartment.name, [compartment.name])
        )
        parts |= dict(zip(element_names(system, compartment.name), map(list, zip(*own, strict=True)), strict=True))
    return parts


@dataclass(frozen=True)
class Notation:
    """Converts SymPy formulas to the text, trees and table cells of one model."""

    system: System

    def fresh(self, name: str) -> Symbolic:
        """Return a symbol called `name`, or a numbered variant if the spec uses that name."""
        return sympy.Symbol(unused_name(name, self.system.family.__contains__))

    def text(self, formula: Symbolic | None) -> str | None:
        return _as_text(formula, self.system)

    def texts(self, formulas: Iterable[Symbolic] | None) -> list[str | None] | None:
        return None if formulas is None else [self.text(formula) for formula in formulas]

    @staticmethod
    def is_brief(formula: Symbolic | None) -> bool:
        return formula is not None and sympy.count_ops(formula) <= _BRIEF

    def cell(self, formula: Symbolic | None) -> Cell:
        if formula is not None and sympy.count_ops(formula) > _READABLE:
            return "(too long to show)"
        return _as_math(formula, self.system)

    def tree(self, formula: Symbolic) -> Expr:
        return from_sympy(formula, self.system)

    def polynomial(self, factors: Sequence[Sequence[Expr]], multiplicities: Sequence[int]) -> Expr:
        """Return a product of monic polynomials in `lambda`, given their other coefficients, highest power first."""
        variable = self.tree(self.fresh("lambda"))

        def power(base: Expr, exponent: int) -> Expr:
            return ex.Power(base, ex.number(exponent)) if exponent > 1 else base

        def monic(coefficients: Sequence[Expr]) -> Expr:
            *upper, last = ex.ONE, *coefficients
            terms = (ex.multiply(a, power(variable, len(upper) - k)) for k, a in enumerate(upper))
            return ex.add(*terms, *(last.terms if isinstance(last, ex.Add) else [last]))

        return ex.multiply(*map(power, map(monic, factors), multiplicities))

    def by_powers(self, polynomial: Symbolic, variable: str) -> Expr:
        """Return a polynomial with its highest power first, and each coefficient before its power."""
        coefficients = sympy.Poly(polynomial, symbol := sympy.Symbol(variable)).all_coeffs()[::-1]
        return ex.add(
            *(ex.multiply(self.tree(c), self.tree(symbol**k)) for k, c in reversed(list(enumerate(coefficients))))
        )

    @staticmethod
    def tables(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> Iterator[Block]:
        """Yield a table without its empty columns, cut short if a large model would make it flood the page."""
        kept = [k for k in range(len(header)) if any(row[k] is not None for row in rows)]
        yield Table([header[k] for k in kept], [[row[k] for k in kept] for row in rows[:_ROWS]])
        if len(rows) > _ROWS:
            yield Paragraph(f"These are the first {_ROWS} of {len(rows):,} rows; the JSON output has them all.")

"""What the results about threshold numbers share in showing their formulas."""

from __future__ import annotations

from collections.abc import Sequence

import sympy

from compartc._algebra.symbols import Symbolic, from_sympy, plain
from compartc._base.errors import CompartcError, listing
from compartc._document.blocks import Cell, Math
from compartc._model.notation import text
from compartc._model.system import System


def public(formula: Symbolic | None) -> Symbolic | None:
    """A formula as users get it, or None if the language cannot write it."""
    if formula is None:
        return None
    try:
        from_sympy(formula)
    except ValueError:
        return None
    return plain(formula)


def written(formula: Symbolic | None, system: System) -> str | None:
    return None if formula is None else text(from_sympy(formula, system))


def shown(formula: Symbolic | None, system: System) -> Math | None:
    return None if formula is None else Math(from_sympy(formula, system))


def sides(name: Cell, formula: Symbolic | None, value: float | None, system: System) -> list[Cell]:
    """`name = formula = value`, without what is missing or says the same twice."""
    if formula is not None:
        formula = formula.xreplace({x: sympy.Float(f"{float(x):.6g}") for x in formula.atoms(sympy.Float)})
    repeated = formula is not None and formula.is_Number and value is not None
    return [side for side in (name, None if repeated else shown(formula, system), value) if side is not None]


def lack_note(lack: CompartcError) -> str:
    return f"There are formulas only: {lack.diagnostics[0].message.removesuffix(', and this needs numbers')}."


def condition_notes(conditions: Sequence[Symbolic], system: System) -> list[str]:
    zeros = [c for c in conditions if isinstance(c, sympy.Eq) and c.lhs.is_Symbol and c.rhs == 0]
    parts = [str(written(c, system)).replace("==", "=") for c in conditions if c not in zeros]
    if zeros:
        parts.append(f"{listing(sorted(c.lhs.name for c in zeros))} {'is' if len(zeros) == 1 else 'are'} 0")
    return [f"The formulas hold where {' and '.join(parts)}."] if parts else []

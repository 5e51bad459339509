"""Checks of `noise` statements."""

from __future__ import annotations

from compartc._front.checking import formulas
from compartc._front.checking.declarations import family_scope
from compartc._front.checking.symbol_table import SymbolTable, description
from compartc._front.syntax.grammar import Syntax
from compartc._model.system import Noise


def noise(names: SymbolTable, statement: Syntax) -> Noise:
    """Check a `noise` statement."""
    reference, written, text = statement.parts
    name, (domain, scope) = reference.parts[0], family_scope(names, reference)
    sd = formulas.formula(names, written, scope)
    return Noise(name.text, domain, sd, description=description(text), span=name.span)

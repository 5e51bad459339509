"""The last step of a short form: further names for repeated and long parts, until every formula fits on a line."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import sympy

from compartc._algebra.short.glossary import Definition, Glossary, Kind, length
from compartc._algebra.symbols import Symbolic, plain, rebuild, replaced

# The most characters in a formula. With its name and its value it then fits a line of a terminal or of the report.
WIDTH = 76
# A sum of at least this many characters gets a name if it occurs twice.
_WORTH_A_NAME = 20


def laid_out(
    glossary: Glossary, formulas: Sequence[Symbolic], taken: Collection[str] = ()
) -> tuple[list[Symbolic], dict[Symbolic, Definition]]:
    """Return `formulas` shortened to fit, and the definitions that they need, each after those that it reads.

    No new name is one of `taken`.
    """
    names = _Abbreviations(glossary, formulas)
    names.inline_rarely_used()
    names.name_repeats()
    names.fit_all()
    return names.renumbered(taken)


class _Abbreviations:
    """Formulas and their definitions, while names are added and removed."""

    def __init__(self, glossary: Glossary, formulas: Sequence[Symbolic]) -> None:
        self.glossary, self.formulas = glossary, list(map(_bare, formulas))
        needed = {symbol: glossary.definitions[symbol] for symbol in glossary.needed(formulas)}
        self.definitions = {_bare(symbol): own._replace(formula=_bare(own.formula)) for symbol, own in needed.items()}
        self._added = 0

    def _everything(self) -> list[Symbolic]:
        return [*self.formulas, *(d.formula for d in self.definitions.values() if d.kind != Kind.COMPARTMENT)]

    def _replace(self, old: Symbolic, new: Symbolic) -> None:
        self.formulas = [replaced(formula, {old: new}) for formula in self.formulas]
        self.definitions = {
            symbol: definition._replace(formula=replaced(definition.formula, {old: new}))
            for symbol, definition in self.definitions.items()
        }

    def _name(self, part: Symbolic) -> Symbolic:
        """Give `part` a name, and use that wherever it occurs."""
        self._added += 1
        symbol = sympy.Symbol(f"#{self._added}")
        self._replace(part, symbol)
        self.definitions[symbol] = Definition(part, Kind.AUXILIARY)
        return symbol

    def inline_rarely_used(self) -> None:
        """Write out each auxiliary name that is read once, by a formula that has room for it."""
        for symbol in [symbol for symbol, d in self.definitions.items() if d.kind == Kind.AUXILIARY]:
            own = self.definitions[symbol].formula
            readers = [formula for formula in self._everything() if formula.has(symbol)]
            if sum(formula.count(symbol) for formula in readers) == 1 and length(readers[0]) + length(own) <= WIDTH:
                del self.definitions[symbol]
                self._replace(symbol, own)

    def name_repeats(self) -> None:
        while True:
            parts = (part for formula in self._everything() for part in _parts(formula))
            counts = Counter(part for part in parts if part.is_Add and length(part) >= _WORTH_A_NAME)
            repeated = [part for part, count in counts.items() if count > 1]
            if not repeated:
                return
            part = max(repeated, key=lambda part: (counts[part] - 1) * length(part))
            owner = next((s for s, d in self.definitions.items() if d.formula == part and d.kind > Kind.FORCE), None)
            if owner is None:
                self._name(part)
            else:
                definition = self.definitions[owner]
                self._replace(part, owner)
                self.definitions[owner] = definition

    def fit_all(self) -> None:
        while any(self._shorten(formula) for formula in self._everything() if length(formula) > WIDTH):
            pass

    def _shorten(self, formula: Symbolic) -> bool:
        """Name the longest part of `formula` that fits, or else half of its terms. Return whether there was any."""
        parts = [part for part in _parts(formula) if part.args and isinstance(part, sympy.Expr)]
        if formula.is_Relational and max(map(length, formula.args)) > WIDTH / 2:
            parts = [part for part in parts if part not in formula.args] or parts
        # A divisor is named, and not its reciprocal, and a term is named without its sign.
        fitting = [
            part
            for part in parts
            if 12 <= length(part) <= WIDTH and not (part.is_Pow and part.exp.is_negative) and not _is_negated(part)
        ]
        if fitting:
            self._name(max(fitting, key=lambda part: length(part) * (1.5 if part.is_Add else 1)))
            return True
        flat = (part for part in reversed(parts) if length(part) > WIDTH and len(part.args) > 2)
        if (
            whole := next((part for part in flat if part.is_Add or part.is_Mul or part.func is sympy.Max), None)
        ) is None:
            return False
        terms = sorted(whole.args, key=sympy.default_sort_key)
        half = max(len(terms) // 2, 2)
        self._replace(whole, rebuild(whole, [self._name(rebuild(whole, terms[:half])), *terms[half:]]))
        return True

    def renumbered(self, taken: Collection[str]) -> tuple[list[Symbolic], dict[Symbolic, Definition]]:
        """Put the definitions in an order in which they can be evaluated, and number the auxiliary names."""
        order: dict[Symbolic, Definition] = {}
        places = {symbol: place for place, symbol in enumerate(self.definitions)}

        def visit(formula: Symbolic) -> None:
            for symbol in sorted(formula.free_symbols & places.keys(), key=places.__getitem__):
                if symbol not in order:
                    visit(self.definitions[symbol].formula)
                    order[symbol] = self.definitions[symbol]

        for formula in self.formulas:
            visit(formula)
        letter = self.glossary.letter(Kind.AUXILIARY)
        auxiliary = [symbol for symbol, definition in order.items() if definition.kind == Kind.AUXILIARY]
        free = (name for k in itertools.count(1) if (name := f"{letter}{k}") not in taken)
        names = {symbol: sympy.Symbol(next(free)) for symbol in auxiliary}
        return [replaced(formula, names) for formula in self.formulas], {
            names.get(symbol, symbol): definition._replace(formula=replaced(definition.formula, names))
            for symbol, definition in order.items()
        }


def _parts(formula: Symbolic) -> Iterator[Symbolic]:
    """Yield a formula and its parts, but none inside an `if`, where the branch that is not taken may have no value."""
    yield formula
    for part in () if isinstance(formula, sympy.Piecewise) else formula.args:
        yield from _parts(part)


def _bare(formula: Symbolic) -> Symbolic:
    """Return `formula` as it is printed: in symbols without assumptions, and with one root sign for a product."""
    if isinstance(formula, sympy.Expr) and not formula.has(sympy.Max, sympy.Min):
        return plain(formula)
    return replaced(formula, {symbol: sympy.Symbol(symbol.name) for symbol in formula.free_symbols})


def _is_negated(part: Symbolic) -> bool:
    return bool(part.is_Mul and part.as_coeff_Mul()[0].is_negative)

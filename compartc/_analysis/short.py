"""Short forms as results show them, and the names that the analyses of one model share."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy

from compartc._algebra.next_generation import Linearised
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.short.glossary import Glossary, Kind, length
from compartc._algebra.short.layout import laid_out
from compartc._algebra.short.radius import Criterion, RadiusParts, named_linearisation
from compartc._algebra.short.rewriting import rewritten
from compartc._algebra.signs import with_implied_ranges
from compartc._algebra.symbols import Symbolic, from_sympy, replaced
from compartc._analysis.formatting import Notation, sides
from compartc._analysis.invasion.derivation import Derivation
from compartc._document.blocks import Block, Equation, Paragraph, named
from compartc._model.elements import split_element
from compartc._model.system import System

# A formula of at most this many characters is clearer as it is than with names.
_BRIEF = 50


class Named(NamedTuple):
    """One name of a short form. `value` is None if it needs a parameter that has no value."""

    formula: Symbolic
    value: float | None
    kind: Kind
    remark: str


@dataclass(frozen=True)
class ShortForm:
    """A result as a paper would print it, in names that `where` defines.

    Each formula of `where` reads parameters and the names before it, and `values` has their numbers. An equilibrium
    has `expressions` by compartment and the `conditions` under which it exists. If it is written through the root of
    an equation, `polynomial` is 0 at that root. `equations` give its forces of infection in terms of the compartments.
    """

    expression: Symbolic | None = None
    expressions: Mapping[str, Symbolic | None] | tuple[Symbolic | None, ...] | None = None
    conditions: tuple[Symbolic, ...] | None = None
    polynomial: Symbolic | None = None
    equations: tuple[Symbolic, ...] = ()
    _names: Mapping[str, Named] = field(default_factory=dict, repr=False)

    @property
    def where(self) -> dict[str, Symbolic]:
        return {name: own.formula for name, own in self._names.items()}

    @property
    def values(self) -> dict[str, float | None]:
        return {name: own.value for name, own in self._names.items()}

    def _read_by(self, formulas: Iterable[Symbolic | None]) -> dict[str, Named]:
        """Return the names that some of the formulas need."""
        wanted = {symbol.name for formula in formulas if formula is not None for symbol in formula.free_symbols}
        for name, own in reversed(list(self._names.items())):
            wanted |= {symbol.name for symbol in own.formula.free_symbols if name in wanted}
        return {name: own for name, own in self._names.items() if name in wanted}

    def _to_dict(self, system: System) -> dict[str, Any]:
        notation = Notation(system)
        document: dict[str, Any] = {} if self.conditions is not None else {"expression": notation.text(self.expression)}
        if isinstance(self.expressions, Mapping):
            document["expressions"] = {name: notation.text(formula) for name, formula in self.expressions.items()}
        elif self.expressions is not None:
            document["expressions"] = notation.texts(self.expressions)
        if self.conditions is not None:
            document |= {"conditions": notation.texts(self.conditions), "polynomial": notation.text(self.polynomial)}
            document["equations"] = notation.texts(self.equations)
        return document | {"where": {name: notation.text(f) for name, f in self.where.items()}, "values": self.values}


def definition_blocks(names: Mapping[str, Named], system: System, shown: dict[str, Named] | None = None) -> list[Block]:
    """Return the definitions that are not yet in `shown`, from the general to the particular, and add them to it."""
    shown = {} if shown is None else shown
    new = {n: own for n, own in names.items() if own.kind <= Kind.FORCE or shown.get(n) != own}
    shown |= new
    order = sorted(new, key=lambda n: (new[n].kind, new[n].kind > Kind.FORCE and _numbered_order(n, new[n].kind)))
    equations = [Equation(sides(named(n), new[n].formula, new[n].value, system), new[n].remark) for n in order]
    return [Paragraph("where"), *equations] if equations else []


def _numbered_order(name: str, kind: Kind) -> tuple[int, str]:
    """Order k2 before k10, and R0 before its parts. Other names keep their order."""
    if kind in (Kind.EXIT_RATE, Kind.AUXILIARY):
        return len(name), name
    return (0, "") if kind != Kind.THRESHOLD else (int(name[0] in "KGWZ"), name)


class ShortFormulas(NamedTuple):
    """Formulas that each fit on a line, their values, and the names that they read."""

    formulas: list[Symbolic | None]
    values: list[float]
    names: dict[str, Named]

    def gives(self, numbers: Iterable[float | None], tolerance: float = 1e-7) -> bool:
        """Return whether the first formulas evaluate to `numbers`, where both are there."""
        numbers = list(numbers)
        rounding = 1e-14 * max((abs(number) for number in numbers if number is not None), default=0.0)
        return all(
            formula is None
            or number is None
            or abs(value - number) <= (tolerance * abs(number) if number else rounding)
            for formula, value, number in zip(self.formulas, self.values, numbers, strict=False)
        )


def short_formulas(
    glossary: Glossary,
    formulas: Sequence[Symbolic | None],
    unknown: Collection[str] = (),
    earlier: Collection[str] = (),
) -> ShortFormulas:
    """Lay out `formulas`, and evaluate them from the definitions as they are printed.

    What reads the state, or a parameter in `unknown`, has no value. No new name is one of `earlier`.
    Raise `NoClosedForm` if the language cannot write a formula.
    """
    short, definitions = laid_out(glossary, [formula for formula in formulas if formula is not None], earlier)
    given = {name: value for name, value in glossary.reference.values.items() if not glossary.symbol(name)}
    reference, names = Reference(glossary.symbols, given), {}
    # A compartment has a value only where the formulas define it.
    missing = {*unknown, *glossary.symbols.system.slots} - {symbol.name for symbol in definitions}
    for symbol, (formula, kind, remark) in definitions.items():
        value = reference.values[symbol.name] = reference.value(formula)
        if any(s.name in missing or split_element(s.name)[0] in missing for s in formula.free_symbols):
            missing.add(symbol.name)
        is_known = symbol.name not in missing and math.isfinite(value)
        names[symbol.name] = Named(_public(formula), value if is_known else None, kind, remark)
    remaining = iter(short)
    own = [None if formula is None else next(remaining) for formula in formulas]
    values = [reference.value(f) if isinstance(f, sympy.Expr) else math.nan for f in own]
    return ShortFormulas([None if formula is None else _public(formula) for formula in own], values, names)


def _public(formula: Symbolic) -> Symbolic:
    try:
        from_sympy(formula)
    except ValueError:
        raise NoClosedForm from None
    return formula


class Vocabulary(NamedTuple):
    """The names that follow from the derivation of R0: exit rates, disease-free values, and R0 with its parts."""

    glossary: Glossary
    # F and V in those names, and R0 by its parts. They are None if they could not be derived.
    linearised: Linearised | None = None
    parts: RadiusParts | None = None

    @property
    def criteria(self) -> list[Criterion]:
        return self.parts.criteria if self.parts else []

    def own(self, formula: Symbolic) -> Symbolic:
        """Return a formula from elsewhere in the glossary's symbols, which carry what is known of their signs."""
        glossary = self.glossary
        return replaced(formula, {s: glossary.symbol(s.name) or glossary.symbols[s.name] for s in formula.free_symbols})

    def shortened(self, formula: Symbolic) -> Symbolic:
        return rewritten(self.glossary, self.criteria, self.own(formula))


def vocabulary(
    formulas: Linearised, name: str, varying: Collection[Symbolic] = (), suffix: str = "", resident: bool = False
) -> Vocabulary:
    """Name the quantities of a linearisation, as `named_linearisation` does, and the parts of its radius `name`."""
    reference = formulas.reference
    glossary = Glossary(with_implied_ranges(reference), reference.values)
    try:
        linearised = named_linearisation(formulas, glossary, varying, suffix, resident)
    except (NoClosedForm, ZeroDivisionError):
        return Vocabulary(Glossary(glossary.symbols, reference.values))
    if formulas.radius is None or varying:
        return Vocabulary(glossary, linearised)
    with_parts = glossary.copy()
    try:
        parts = RadiusParts(linearised, with_parts, name)
    except (NoClosedForm, ZeroDivisionError):
        return Vocabulary(glossary, linearised)
    # The check is away from the given values too, where a wrong formula could agree by chance.
    special = {c.lhs.name: c.rhs for c in reference.conditions if isinstance(c, sympy.Eq) and c.lhs.is_Symbol}
    points = with_parts.reference, with_parts.at_generic_values(special, 0)
    agrees = all(point.agrees(parts.formula, point.value(formulas.radius)) for point in points)
    return Vocabulary(with_parts, linearised, parts) if agrees else Vocabulary(glossary, linearised)


def derived_vocabulary(derivation: Derivation, varying: Collection[Symbolic] = ()) -> Vocabulary | None:
    """Return the names for a derivation that has formulas, if there is time to derive them."""
    formulas = derivation.formulas
    return derivation.attempt(lambda: vocabulary(formulas, derivation.name, varying)) if formulas else None


def is_brief(formula: Symbolic, glossary: Glossary) -> bool:
    """Return whether a formula is short, and has no `let`, no size of a population and at most one sum to name."""
    sizes = (max(abs(number.p), number.q) for number in formula.atoms(sympy.Rational))
    has_lets = any(definition.kind == Kind.LET for definition in glossary.definitions.values())
    return length(formula) <= _BRIEF and max(sizes, default=0) <= 9 and formula.count(sympy.Add) <= 1 and not has_lets


def first_that_agrees(
    derivation: Derivation,
    words: Vocabulary | None,
    options: Sequence[Sequence[Symbolic | None]],
    numbers: Sequence[float | None],
) -> ShortFormulas | None:
    """Lay out the first of `options` that evaluates to `numbers`. Each option has one formula for each number."""
    if words is None:
        return None

    def candidates() -> Iterator[ShortFormulas]:
        for formulas in options:
            own = [None if formula is None else words.own(formula) for formula in formulas]
            yield short_formulas(words.glossary, own, derivation.open)

    return derivation.attempt(lambda: next((found for found in candidates() if found.gives(numbers)), None))

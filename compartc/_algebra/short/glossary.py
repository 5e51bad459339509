"""The named quantities that short forms are written in, such as exit rates and disease-free values."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Mapping
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.reference import Reference
from compartc._algebra.signs import SignSampler
from compartc._algebra.symbols import Symbolic, Symbols, rebuild, replaced
from compartc._model.elements import split_element
from compartc._model.system import Parameter
from compartc._model.walk import unused_name


class Kind(IntEnum):
    """What a name stands for. Definitions are printed in this order."""

    COMPARTMENT = 0
    FORCE = 1
    COEFFICIENT = 2
    THRESHOLD = 3
    AUXILIARY = 4
    LET = 5
    STATE = 6
    EXIT_RATE = 7


# The letters of numbered names. The first that the spec does not number itself is used.
_LETTERS = {Kind.EXIT_RATE: "kqgmh", Kind.AUXILIARY: "cuwzy", Kind.COEFFICIENT: "bdefp", Kind.THRESHOLD: "KGQWZ"}


class Definition(NamedTuple):
    formula: Symbolic
    kind: Kind
    remark: str = ""


@lru_cache(maxsize=1 << 14)
def length(formula: Symbolic) -> int:
    """Estimate the number of characters in the text of a formula."""
    if not formula.args:
        return len(formula.name if formula.is_Symbol else f"{float(formula):.12g}" if formula.is_Number else "pi")
    if formula.is_Pow:
        base = length(formula.base) + 2 * bool(formula.base.args)
        return base + (0 if formula.exp == -1 else 4 if abs(formula.exp) == sympy.S.Half else 1 + length(formula.exp))
    parts = [part for part in formula.args if part != -1 or not formula.is_Mul]
    brackets = 0 if formula.is_Add else 2 * sum(part.is_Add for part in parts) if formula.is_Mul else 5
    return sum(map(length, parts)) + 3 * (len(parts) - 1) + brackets


def is_simple(formula: Symbolic) -> bool:
    """Return whether a formula is so short that a name would not make it clearer."""
    return length(formula) <= (14 if formula.has(sympy.Add) else 24)


def with_sums_named(formula: Symbolic, names: Mapping[Symbolic, Symbolic]) -> Symbolic:
    """Replace each key of `names` in `formula`. A key that is a sum is also found among the terms of a longer sum."""
    if formula in names:
        return names[formula]
    if not formula.args or formula.is_Relational or not isinstance(formula, sympy.Expr):
        return formula
    if not formula.is_Add:
        parts = [with_sums_named(part, names) for part in formula.args]
        rebuilt = formula if parts == list(formula.args) else rebuild(formula, parts)
        return names.get(rebuilt, rebuilt)
    terms = list(sympy.Add.make_args(sympy.Add(*(with_sums_named(term, names) for term in formula.args))))
    for known in sorted((key for key in names if key.is_Add), key=lambda key: -len(key.args)):
        for sign in (1, -1):
            if (own := {sign * term for term in known.args}) <= set(terms):
                terms = [*(term for term in terms if term not in own), sign * names[known]]
    return sympy.Add(*terms)


class Glossary:
    """Names and their formulas, each of which reads parameters and earlier names only.

    `reference` knows the value of every name at the parameters' values.
    """

    def __init__(self, symbols: Symbols, values: Mapping[str, float]) -> None:
        self.symbols = symbols
        self.reference = Reference(symbols, values)
        self.definitions: dict[Symbolic, Definition] = {}
        self.sampler = SignSampler(symbols)
        self._expansions: dict[Symbolic, Symbolic] = {}

    def copy(self) -> Glossary:
        other = copy.copy(self)
        other.reference = Reference(self.symbols, self.reference.values)
        other.definitions, other._expansions = dict(self.definitions), dict(self._expansions)
        other.sampler = self.sampler.copy()
        return other

    def is_taken(self, name: str) -> bool:
        return name in self.symbols.system.family or any(symbol.name == name for symbol in self.definitions)

    def symbol(self, name: str) -> Symbolic | None:
        return next((symbol for symbol in self.definitions if symbol.name == name), None)

    def fresh(self, name: str) -> str:
        """Return an unused name that is like `name`, with the labels of an element as further subscripts."""
        family, labels = split_element(name)
        return unused_name(re.sub(r"\W+", "_", "_".join([family, *labels])), self.is_taken)

    def letter(self, kind: Kind) -> str:
        """Return the letter for numbered names of this kind, such as k for k1, k2 and k3."""
        names = " ".join(["", *self.symbols.system.family, ""])
        free = (letter for letter in _LETTERS[kind] if not re.search(rf" {letter}(_?\d|\[)", names))
        return next(free, _LETTERS[kind][:3])

    def define(self, name: str | Symbolic, definition: Definition, positive: bool = False) -> Symbolic:
        """Add a name, and return its symbol. `positive` says that its meaning keeps it from being negative."""
        symbol: Symbolic = name
        if isinstance(name, str):
            known = positive or self.sign(definition.formula) == 1
            symbol = sympy.Symbol(name, **{"nonnegative" if known else "real": True})
        self.reference.values[symbol.name] = self.reference.value(definition.formula)
        self.definitions[symbol] = definition
        # A force of infection is positive wherever its equilibrium exists, whatever its formula gives elsewhere.
        if definition.kind > Kind.FORCE:
            self.sampler.define(symbol, definition.formula)
        return symbol

    def numbered(self, formula: Symbolic, kind: Kind = Kind.AUXILIARY, remark: str = "") -> Symbolic:
        """Return the name that `formula` has, or else the next numbered name of its kind."""
        for symbol, definition in self.definitions.items():
            if definition.formula == formula and definition.kind != Kind.COMPARTMENT:
                return symbol
        count = sum(definition.kind == kind for definition in self.definitions.values())
        name = self.fresh(f"{self.letter(kind)}{count + 1}")
        return self.define(name, Definition(formula, kind, remark))

    def tidy(self, formula: Symbolic) -> Symbolic:
        """Return `formula` factorised, if that makes it clearly shorter."""
        tidied = self.reference.forms.tidy(formula)
        return tidied if length(tidied) <= 0.85 * length(formula) else formula

    def exit_rate(self, compartment: str, rate: Symbolic) -> Symbolic:
        """Return the total rate per head at which `compartment` is left, by a name if it is a sum."""
        rate = self.tidy(rate)
        if not rate.has(sympy.Add) or not self.reference.value(rate) >= 0:
            return rate
        return self.numbered(rate, Kind.EXIT_RATE, f"exit from `{compartment}`")

    def expanded(self, formula: Symbolic, beyond: int = -1) -> Symbolic:
        """Return `formula` with the names of every kind after `beyond` written out.

        A population's size stays a symbol, where it is only a number.
        """
        names = {s for s in formula.free_symbols & self.definitions.keys() if self.definitions[s].kind > beyond}
        for symbol in names - self._expansions.keys():
            own = self.definitions[symbol]
            is_size = own.kind == Kind.STATE and own.formula.is_number
            self._expansions[symbol] = symbol if is_size else self.expanded(own.formula)
        return replaced(formula, {symbol: self._expansions[symbol] for symbol in names})

    def written_out(self, formula: Symbolic) -> Symbolic:
        """Return `formula` in parameters and compartments, with the size of each population as its number."""
        whole = self.expanded(formula)
        return replaced(whole, {s: self.definitions[s].formula for s in whole.free_symbols & self.definitions.keys()})

    def sign(self, formula: Symbolic) -> int | None:
        """Return 1 or -1 if the formula has that sign for all values of the parameters in their ranges."""
        forms = self.reference.forms
        if not formula.has(sympy.Function) and not self.sampler.sign(formula):
            return None
        return forms.sign(formula) or forms.sign(self.expanded(formula, Kind.FORCE))

    def with_names(self, formula: Symbolic) -> Symbolic:
        """Put in each name whose formula occurs in `formula` as it stands."""
        names: dict[Symbolic, Symbolic] = {}
        for symbol, (own, kind, _) in self.definitions.items():
            if kind > Kind.THRESHOLD and own.args:
                names = {own: symbol, self.expanded(own): symbol} | names
        return with_sums_named(formula, names)

    def needed(self, formulas: Iterable[Symbolic]) -> list[Symbolic]:
        """Return the names that `formulas` read, directly or not, each after those that it reads."""
        wanted = set().union(*(formula.free_symbols for formula in formulas))
        for symbol, definition in reversed(self.definitions.items()):
            wanted |= definition.formula.free_symbols if symbol in wanted else set()
        return [symbol for symbol in self.definitions if symbol in wanted]

    def cost(self, *formulas: Symbolic) -> float:
        """Return how much there is to read, with the definitions that serve these formulas alone."""
        own = (self.definitions[symbol] for symbol in self.needed(formulas))
        local = (Kind.FORCE, Kind.COEFFICIENT, Kind.AUXILIARY)
        return sum(map(length, formulas)) + sum(10 + length(d.formula) for d in own if d.kind in local)

    def at_generic_values(self, special: Mapping[str, Symbolic], seed: int) -> Reference:
        """Return a point near the parameters' values, at which only the relations in `special` hold among them."""
        random, values = np.random.default_rng(seed), dict(self.reference.values)
        for parameter in self.symbols.system.parameters:
            if parameter.name in values and isinstance(parameter, Parameter):
                values[parameter.name] = (values[parameter.name] or 1e-3) * random.uniform(0.97, 0.999)
        point = Reference(self.symbols, values)
        point = Reference(self.symbols, values | {name: point.value(formula) for name, formula in special.items()})
        for symbol, definition in self.definitions.items():
            point.values[symbol.name] = point.value(definition.formula)
        return point

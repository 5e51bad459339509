"""R0 in named quantities, as a sum or product of parts for each route of transmission and each strain."""

from __future__ import annotations

import re
import string
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import sympy

from compartc._algebra import perron
from compartc._algebra.disease_free import SymbolicState
from compartc._algebra.linear import ordered_blocks
from compartc._algebra.next_generation import Linearised, symbolic_linearisation
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.short.glossary import Definition, Glossary, Kind, is_simple, length
from compartc._algebra.symbols import Symbolic, is_undefined
from compartc._model.elements import split_element
from compartc._model.expression import Expr, Ref
from compartc._model.walk import nodes_through_formulas

_MOST_ROUTES = 8
# The entries of a block with more types than this are not split into routes.
_FEW_TYPES = 2


class Criterion(NamedTuple):
    """A named number whose `power` is rational in the parameters, and which passes 1 where infection can invade.

    `number` is above 1 exactly when `symbol` is, provided that `proviso` is positive.
    """

    symbol: Symbolic
    power: int
    number: Symbolic
    proviso: Symbolic = sympy.S.One


def state_name(compartment: str, resident: bool = False) -> str:
    """Return the name of a compartment's disease-free value, such as `S_0`, or of its value with a resident strain."""
    family, labels = split_element(compartment)
    return re.sub(r"\W+", "_", "_".join([family, *labels, "star" if resident else "0"]))


def named_linearisation(
    found: Linearised,
    glossary: Glossary,
    varying: Collection[Symbolic] = (),
    let_suffix: str = "",
    resident: bool = False,
) -> Linearised:
    """Derive F and V again, with names for the disease-free values, the spec's `let`s and the exit rates.

    What depends on a parameter in `varying` gets no name. A `let` that reads the state has `let_suffix` added to its
    name, for formulas in which the name alone would mean its value at another state. `resident` says that the state is
    the equilibrium of another strain.
    """

    def is_constant(formula: Symbolic) -> bool:
        return bool(formula.free_symbols.isdisjoint(varying))

    where = "resident" if resident else "disease-free"
    totals = {
        symbol: glossary.define(symbol.name, Definition(total, Kind.STATE, "conserved total"), positive=True)
        if is_constant(total)
        else total
        for symbol, total in found.totals.items()
    }
    state = {name: value.xreplace(totals) for name, value in found.state.items()}
    for name, value in state.items():
        if value not in (0, 1) and not value.is_Symbol and is_constant(value):
            definition = Definition(value, Kind.STATE, f"{where} `{name}`")
            state[name] = glossary.define(glossary.fresh(state_name(name, resident)), definition, positive=True)
    fixed = dict(found.fixed)
    for name, value, reads_state in _lets_in_use(found, state, fixed):
        if (own := glossary.symbol(name)) is not None:
            fixed[name] = own
        elif is_constant(value) and not (is_simple(value) if reads_state else value.is_Atom):
            label = glossary.fresh(name + let_suffix) if reads_state and let_suffix else name
            remark = f"{where} value" * reads_state
            fixed[name] = glossary.define(label, Definition(value, Kind.LET, remark))
    dilution = {name: rate.xreplace(totals) for name, rate in found.dilution.items()}
    reference = Reference(glossary.symbols, glossary.reference.values)
    named = symbolic_linearisation(
        reference, SymbolicState(state, {}, dilution), found.infected, found.new_infections, fixed
    )
    losses = {name: dict(row) for name, row in named.losses.items()}
    for name, row in losses.items():
        if name in row and is_constant(row[name]):
            row[name] = glossary.exit_rate(name, row[name])
    return replace(named, reference=glossary.reference, losses=losses)


def _lets_in_use(
    found: Linearised, state: dict[str, Symbolic], fixed: dict[str, Symbolic]
) -> Iterator[tuple[str, Symbolic, bool]]:
    """Yield each `let` that F and V read and that is not 0, with its formula at `state` and whether it reads that.

    The caller adds the names that it gives to `fixed`, so that later `let`s read them.
    """
    system = found.symbols.system

    def read(*formulas: Expr) -> set[str]:
        return {node.name for node in nodes_through_formulas(system, *formulas) if isinstance(node, Ref)}

    used = read(*(flow.rate for flow in system.flows if flow.name in found.slopes))
    for let in system.lets:
        if let.name in used:
            value = found.symbols.at({**fixed, **state}).formula(let.value)
            if value != 0 and not is_undefined(value) and isinstance(value, sympy.Expr):
                yield let.name, value, not read(let.value).isdisjoint(state)


class RadiusParts:
    """The spectral radius of a named linearisation, written in parts that it adds to the glossary.

    `formula` is the radius, and `strains` has the types of each irreducible block with the name of its radius.
    `criteria` has the numbers through which other formulas can be written.
    """

    def __init__(self, named: Linearised, glossary: Glossary, name: str) -> None:
        self._named, self._glossary, self._name = named, glossary, name
        self._tidy = glossary.reference.forms.tidy
        self._entries: dict[tuple[str, str], Symbolic] = {}
        self.criteria: list[Criterion] = []
        cells = named.offspring
        reads = {i: [j for j in named.types if cells[i][j] != 0] for i in named.types}
        blocks = [b for b in sorted(ordered_blocks(reads), key=lambda b: named.types.index(b[0])) if reads[b[0]]]
        blocks = [sorted(b, key=named.types.index) for b in blocks if len(b) > 1 or b[0] in reads[b[0]]]
        # Strains with one formula, as in a symmetric model, count once.
        keys = [tuple(self._tidy(cells[i][j]) for i in block for j in block) for block in blocks]
        distinct = dict(zip(keys[::-1], blocks[::-1], strict=True))
        names: dict[tuple[Symbolic, ...], Symbolic] = {}
        for key, block in sorted(distinct.items(), key=lambda entry: blocks.index(entry[1])):
            own, is_nested = (glossary.fresh(f"{name}_{block[0]}"), True) if len(distinct) > 1 else (name, False)
            self.formula = self._block(block, own, is_nested)
            names[key] = self._define(own, self.formula, f"infection in `{block[0]}`" * is_nested)
            self._add_criteria(names[key], block)
        self.strains = [(block, names[key]) for block, key in zip(blocks, keys, strict=True)]
        if len(names) != 1:
            self.formula = sympy.Max(*names.values(), evaluate=False) if names else sympy.S.Zero
            self._define(name, self.formula, "")

    def _define(self, name: str, formula: Symbolic, remark: str) -> Symbolic:
        glossary = self._glossary
        return glossary.define(glossary.fresh(name), Definition(formula, Kind.THRESHOLD, remark), positive=True)

    def _block(self, block: list[str], name: str, nested: bool) -> Symbolic:
        """Return the spectral radius of one irreducible block of the next-generation matrix."""
        reference = self._glossary.reference
        cells = [[self._named.offspring[i][j] for j in block] for i in block]
        if len(block) == 1 or perron.generic_rank(cells) == 1:
            return self._by_route([(i, i) for i in block], name, nested)
        entries = [[self._entry(i, j, len(block) <= _FEW_TYPES) for j in block] for i in block]
        try:
            return perron.spectral_radius(entries, reference)
        except NoClosedForm:
            # The formula rests on a relation among the entries, which their names hide.
            return perron.spectral_radius(cells, reference)

    def _entry(self, row: str, column: str, by_route: bool) -> Symbolic:
        """Return the name of an entry of the next-generation matrix, or 0."""
        if (cell := self._named.offspring[row][column]) == 0:
            return cell
        types = self._named.types
        numbers = (str(types.index(name) + 1) for name in (row, column))
        name = f"{self._glossary.letter(Kind.THRESHOLD)}_{('_' * (len(types) > 9)).join(numbers)}"
        formula = self._by_route([(row, column)], name, True) if by_route else self._tidy(cell)
        self._entries[row, column] = self._define(name, formula, f"cases in `{row}` per case in `{column}`")
        return self._entries[row, column]

    def _by_route(self, cells: list[tuple[str, str]], name: str, nested: bool) -> Symbolic:
        """Return the sum of these entries, with a named term for each compartment from which infection is passed on."""
        named, routes = self._named, dict[str, Symbolic]()
        for row, column in cells:
            stays = named.stays(column)
            for source, rate in named.gains[row].items():
                if stays[source] != 0:
                    routes[source] = routes.get(source, 0) + rate * stays[source]
        if not 1 < len(routes) <= _MOST_ROUTES:
            return self._tidy(sympy.Add(*(named.offspring[row][column] for row, column in cells)))
        terms = []
        for source, letter in zip(sorted(routes, key=named.infected.index), string.ascii_lowercase, strict=False):
            formula = min(self._tidy(routes[source]), routes[source], key=length)
            terms.append(self._define(f"{name}_{letter if nested else source}", formula, f"from `{source}`"))
        return sympy.Add(*terms)

    def _add_criteria(self, symbol: Symbolic, block: list[str]) -> None:
        """Record a block's radius if a power of it is rational, and otherwise its type reproduction numbers."""
        formula = self._glossary.definitions[symbol].formula
        if not any(power.base.is_Add for power in formula.atoms(sympy.Pow) if not power.exp.is_Integer) or (
            not formula.is_Add and not formula.is_Mul
        ):
            self.criteria.append(Criterion(symbol, perron.without_radicals(formula)[1], symbol))
        elif len(block) == 2:
            for own, other in (block, block[::-1]):
                direct, out, back, apart = (
                    self._entries.get(cell, sympy.S.Zero)
                    for cell in ((own, own), (other, own), (own, other), (other, other))
                )
                if self._glossary.reference.value(apart) < 1:
                    remark = f"type reproduction number of `{own}`"
                    number = self._define(f"T_{own}", direct + out * back / (1 - apart), remark)
                    self.criteria.append(Criterion(number, 1, symbol, 1 - apart))
            self.criteria.sort(key=lambda criterion: criterion.proviso != 1)

"""The equilibrium equations as a linear system, in which each non-linear rate per head is one more symbol."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.short.glossary import Definition, Glossary, Kind, length, with_sums_named
from compartc._algebra.symbols import Symbolic, Translation, is_undefined, rational
from compartc._model.elements import split_element
from compartc._model.expression import Expr
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow
from compartc._model.walk import unused_name

# The key of the constant term in a linear combination.
CONSTANT = sympy.S.One
_MOST_FORCES = 6
_MOST_COMPARTMENTS = 30

# For each compartment, the coefficients of a linear combination that is 0 at equilibrium.
Rows = dict[Symbolic, dict[Symbolic, Symbolic]]


class Populations(NamedTuple):
    """What the disease-free state says about a model's populations."""

    # The formula of each compartment there, in the names of the glossary.
    state: Mapping[str, Symbolic]
    # Groups of compartments whose total may be the same at every equilibrium, each with the groups that it splits into.
    groups: Sequence[Sequence[Sequence[str]]]


class LinearEquations(NamedTuple):
    glossary: Glossary
    # The rate of change of each compartment that is not known.
    rows: Rows
    # The same, with one equation of each population replaced by its known total.
    with_totals: Rows
    # Each non-linear rate per head, as a function of the state.
    forces: dict[Symbolic, Definition]
    known: dict[str, Symbolic]


def linear_terms(formula: Symbolic, variables: Collection[Symbolic]) -> dict[Symbolic, Symbolic] | None:
    """Return the coefficient of each of `variables` and the constant term, or None if `formula` is not linear."""
    if formula.free_symbols.isdisjoint(variables):
        return {CONSTANT: formula}
    if formula.is_Symbol:
        return {formula: sympy.S.One}
    if formula.is_Mul:
        constant, varying = formula.as_independent(*variables, as_Add=False)
        inner = None if varying.is_Mul else linear_terms(varying, variables)
        return inner and {variable: constant * cell for variable, cell in inner.items()}
    if not formula.is_Add:
        return None
    found: dict[Symbolic, Symbolic] = {}
    for term in formula.args:
        if (inner := linear_terms(term, variables)) is None:
            return None
        found |= {variable: found.get(variable, 0) + cell for variable, cell in inner.items()}
    return found


def linear_equations(
    glossary: Glossary, given: Mapping[str, Symbolic], empty: Collection[str], populations: Populations | None
) -> LinearEquations:
    """Set up the equations in which the compartments `empty` are 0. Raise `NoClosedForm` if the method does not apply.

    `given` has the time, and the parameters that have special values. Names are added to `glossary`.
    """
    symbols, flows = glossary.symbols, glossary.symbols.system.flows
    known = dict.fromkeys(empty, sympy.S.Zero)
    changed = {ref.name for flow in flows for ref in net_changes(flow)}
    idle = [name for name in symbols.system.slots if name not in changed and name not in known]
    known |= {name: symbols.initial_values().get(name, sympy.S.Zero) for name in idle}
    totals = _constant_totals(glossary, given, known, populations) if populations else {}
    known |= {total.name: level for total, level in totals.items() if total.is_Symbol}
    totals = {total: level for total, level in totals.items() if total.is_Add}
    state = [symbols[name] for name in symbols.system.slots if name not in known]
    if len(state) > _MOST_COMPARTMENTS:
        raise NoClosedForm
    lets = {symbol.name: symbol for symbol, own in glossary.definitions.items() if own.kind == Kind.LET}
    translation = symbols.at({**lets, **given, **known})
    infection = [x for x in state if populations and populations.state[x.name] == 0]
    hazards = _Hazards(glossary, translation, state, totals, infection)
    rows: Rows = {x: {} for x in state}
    for flow, terms in hazards.linear_rates().items():
        for ref, change in net_changes(flow).items():
            row = rows.get(symbols[ref.name], {})
            row |= {y: row.get(y, 0) + rational(change) * cell for y, cell in terms.items()}
    if not 0 < len(hazards.forces) <= _MOST_FORCES:
        raise NoClosedForm
    for x, row in rows.items():
        own = linear_terms(-row.get(x, sympy.S.Zero), hazards.forces)
        assert own is not None
        rate = glossary.exit_rate(x.name, own.pop(CONSTANT, sympy.S.Zero))
        row[x] = -sympy.Add(rate, *(force * glossary.reference.forms.tidy(cell) for force, cell in own.items()))
        rows[x] = {y: cell for y, cell in row.items() if cell != 0}
    with_totals = dict(rows)
    for total, level in totals.items():
        assert populations
        first = next(x for x in state if x in total.args and populations.state[x.name] != 0)
        with_totals[first] = {**dict.fromkeys(total.args, -sympy.S.One), CONSTANT: level}
    return LinearEquations(glossary, rows, with_totals, hazards.forces, known)


def _constant_totals(
    glossary: Glossary, given: Mapping[str, Symbolic], known: Mapping[str, Symbolic], populations: Populations
) -> dict[Symbolic, Symbolic]:
    """Return the sums of compartments that infection does not change, each with its disease-free value.

    The rates of change of such sums depend on those sums alone. That is tested at two random states that share them.
    """
    symbols, translation = glossary.symbols, glossary.symbols.at({**given, **known})
    names = [name for name in symbols.system.slots if name not in known]
    rates = {flow: translation.formula(flow.rate) for flow in symbols.system.flows}
    random, parameters = np.random.default_rng(0), glossary.at_generic_values(given, 0).values

    def changing(groups: list[list[str]]) -> list[list[str]]:
        first, second = (dict(zip(names, random.uniform(1, 2, len(names)).tolist(), strict=True)) for _ in "12")
        for group in groups:
            scale = sum(first[name] for name in group) / sum(second[name] for name in group)
            second |= {name: second[name] * scale for name in group}
        one, other = (Reference(symbols, parameters | state) for state in (first, second))

        def differs(group: list[str]) -> bool:
            net = {flow: sum(n for ref, n in net_changes(flow).items() if ref.name in group) for flow in rates}
            terms = [(n * one.value(rates[flow]), n * other.value(rates[flow])) for flow, n in net.items() if n]
            return not abs(sum(a - b for a, b in terms)) <= 1e-13 * sum(abs(a) + abs(b) for a, b in terms)

        return list(filter(differs, groups))

    parts = [[own for part in group if (own := [n for n in part if n in names])] for group in populations.groups]
    splits = {tuple(name for part in group for name in part): group for group in parts if group}
    groups = list(map(list, splits))
    while failing := changing(groups):
        finer = [part for group in failing for part in splits.get(tuple(group), ()) if part != group]
        groups = [group for group in groups if group not in failing] + finer
    totals = {}
    for group in groups:
        level = sympy.Add(*(populations.state[name] for name in group))
        if level.is_Add and not (level := glossary.with_names(level)).is_Symbol:
            level = glossary.reference.forms.tidy(glossary.expanded(level))
            if not level.is_Symbol:
                level = glossary.define(glossary.fresh("N_0"), Definition(level, Kind.STATE, "population"))
        if level != 0:
            totals[sympy.Add(*(symbols[name] for name in group))] = level
    return totals


class _Hazards:
    """Splits rates into linear terms, and names the rates per head that depend on the state in `forces`.

    The compartments in `infection` are empty without it.
    """

    def __init__(
        self,
        glossary: Glossary,
        translation: Translation,
        state: list[Symbolic],
        totals: Mapping[Symbolic, Symbolic],
        infection: list[Symbolic],
    ) -> None:
        self._infection = infection
        self._glossary, self._translation, self._state, self._totals = glossary, translation, state, totals
        self.forces: dict[Symbolic, Definition] = {}

    def linear_rates(self) -> dict[Flow, dict[Symbolic, Symbolic]]:
        """Return each flow's rate as a linear combination of compartments, whose coefficients may read the forces."""
        flows = self._glossary.symbols.system.flows
        pieces = {flow: list(self._pieces(flow, self._formula(flow.rate))) for flow in flows}
        uses: dict[Symbolic, list[tuple[Symbolic, Symbolic]]] = {}
        labels: dict[Symbolic, tuple[str, str]] = {}
        for flow, own in pieces.items():
            for constant, varying, source in (piece for piece in own if piece[1] != 1):
                uses.setdefault(varying, []).append((constant, source))
                labels.setdefault(varying, (source.name, flow.targets[0].compartment.name if flow.targets else ""))
        names = self._names(labels)
        scaled = {varying: self._force(names[varying], varying, own) for varying, own in uses.items()}
        scaled[sympy.S.One] = sympy.S.One
        rates: dict[Flow, dict[Symbolic, Symbolic]] = {flow: {} for flow in flows}
        for flow, own in pieces.items():
            for constant, varying, source in own:
                rates[flow][source] = rates[flow].get(source, 0) + constant * scaled[varying]
        return rates

    def _formula(self, node: Expr) -> Symbolic:
        formula = with_sums_named(self._translation.formula(node), self._totals)
        if is_undefined(formula):
            raise NoClosedForm
        return formula

    def _pieces(self, flow: Flow, rate: Symbolic) -> Iterator[tuple[Symbolic, Symbolic, Symbolic]]:
        """Yield the terms of a rate, each as a constant, a function of the state and a compartment."""
        if (terms := linear_terms(rate, self._state)) is not None:
            yield from ((cell, sympy.S.One, source) for source, cell in terms.items() if cell != 0)
            return
        sources = [self._glossary.symbols[term.compartment.name] for term in flow.sources]
        for source in (x for x in (*sources, *self._state) if x in self._state):
            if (per_head := _divided(rate, source)) is not None:
                constant, varying = per_head.as_independent(*self._state, as_Add=False)
                yield constant, varying, source
                return
        if not rate.is_Add:
            raise NoClosedForm
        for term in rate.args:
            yield from self._pieces(flow, term)

    def _names(self, labels: Mapping[Symbolic, tuple[str, str]]) -> dict[Symbolic, str]:
        """Name each rate per head after the compartment that it acts on, or leads to if two act on the same one."""
        without = dict.fromkeys(self._infection, sympy.S.Zero)
        letters = {varying: "lambda" if not without or varying.xreplace(without) == 0 else "f" for varying in labels}
        shared = Counter((letters[varying], source) for varying, (source, _) in labels.items())
        names = {}
        for varying, (source, target) in labels.items():
            family, own = split_element(target if target and shared[letters[varying], source] > 1 else source)
            names[varying] = f"{letters[varying]}_{'_'.join([*re.findall('_(.+)', family), *own]) or family}"
        return names

    def _force(self, name: str, varying: Symbolic, uses: list[tuple[Symbolic, Symbolic]]) -> Symbolic:
        """Define the rate per head that is proportional to `varying`, and return `varying` in terms of it."""
        glossary, source = self._glossary, uses[0][1]
        scale = glossary.reference.forms.tidy(sympy.Add(*(constant for constant, own in uses if own == source)))
        taken = {force.name for force in self.forces}
        name = unused_name(glossary.fresh(name), lambda name: name in taken or glossary.is_taken(name))
        for let in glossary.symbols.system.lets:
            constant, own = self._formula(let.value).as_independent(*self._state, as_Add=False)
            if own == varying and length(scale / constant) <= length(scale) and not glossary.symbol(let.name):
                name, scale = let.name, constant
        force = sympy.Symbol(name, nonnegative=True)
        self.forces[force] = Definition(scale * varying, Kind.FORCE, f"acts on `{source.name}`")
        return force / scale


def _divided(rate: Symbolic, source: Symbolic) -> Symbolic | None:
    """Return `rate` without the factor `source`, or None if it does not have that factor."""
    if rate == source or (rate.is_Pow and rate.base == source and rate.exp.is_Integer and rate.exp > 0):
        return rate / source
    parts = [_divided(part, source) for part in rate.args] if rate.is_Add or rate.is_Mul else [None]
    if rate.is_Add:
        return None if any(part is None for part in parts) else sympy.Add(*parts)
    place = next((k for k, part in enumerate(parts) if part is not None), None)
    return None if place is None else sympy.Mul(*rate.args[:place], parts[place], *rate.args[place + 1 :])

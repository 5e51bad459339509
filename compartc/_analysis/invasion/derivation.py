"""A threshold number by both routes. A formula is kept only if it gives the number that was found without it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.disease_free import Layout
from compartc._algebra.next_generation import Linearised
from compartc._algebra.reference import NoClosedForm, Reference, Special
from compartc._algebra.symbols import Symbolic, Symbols, rational
from compartc._analysis.dynamics.matrices import dense
from compartc._analysis.dynamics.targets import caveats
from compartc._analysis.invasion.linearisation import Linearisation
from compartc._analysis.invasion.placeholders import instance
from compartc._analysis.invasion.populations import NOWHERE
from compartc._analysis.invasion.variation import following
from compartc._model.elements import element_names, split_element, state_names
from compartc._model.expression import Floats, Ref
from compartc._model.passes.expand import expand, expanded_size
from compartc._model.settings import with_values
from compartc._model.system import Parameter, System
from compartc._model.walk import nodes_through_formulas

T = TypeVar("T")

# Beyond these sizes a formula would be too long to read, so no time is spent on one.
_COMPARTMENTS = 500
_NODES = 30_000
_CELLS = 36


class Derivation:
    def __init__(self, system: System, name: str | None, time: float, budget: Budget | None = None) -> None:
        self.budget = budget or Budget()
        found = instance(system, name, time)
        self.numbers, self.open, self.lack = found.numbers, found.open, found.lack
        self.name = self.numbers.target.name
        self.small = _is_small(self.numbers)
        self.formulas = self.attempt(lambda: _checked(self.numbers)) if self.small else None
        self.notes = caveats(system, time) + self.numbers.disease_free.notes
        if self.lack and not self.formulas:
            raise self.lack

    @property
    def obstacle(self) -> str | None:
        """Why F and V have no formulas, as a clause."""
        if not self.small:
            return "the model is too large"
        unsolved = "algebra cannot solve for the disease-free state, or cannot differentiate a rate there"
        return None if self.formulas else unsolved

    def attempt(self, work: Callable[[], T]) -> T | None:
        """The result of some algebra, or None if there is no closed form or no time."""
        try:
            return self.budget.attempt(work)
        except (NoClosedForm, ZeroDivisionError):
            return None

    def known(self, formula: Symbolic | None, number: float) -> float | None:
        """`number`, unless it rests on a stand-in for a missing value."""
        if not self.open:
            return number
        if formula is None or self.formulas is None or self.numbers.disease_free.emptied.any():
            return None
        parts = [formula.xreplace(self.formulas.totals), *self.formulas.reference.conditions]
        read = {split_element(symbol.name)[0] for part in parts for symbol in part.free_symbols}
        return None if read & self.open else number

    def numeric_system(self, system: System) -> System | None:
        """`system` with any stand-ins as its values, or None if the number depends on one."""
        if not self.open:
            return system
        if self.known(self.formulas and self.formulas.radius, 0.0) is None:
            return None
        filled, values = self.numbers.dynamics.system, self.numbers.dynamics.parameters
        return with_values(filled, {p.name: values[p.name] for p in filled.parameters if p.value is None})

    def checked(self, derive: Callable[[Linearised], Symbolic], number: float) -> Symbolic | None:
        formulas = self.formulas
        formula = self.attempt(lambda: derive(formulas)) if formulas else None
        return formula if formulas and formula is not None and formulas.reference.agrees(formula, number) else None


def derive(system: System, name: str | None, time: float, budget: Budget | None = None) -> Derivation:
    return Derivation(system, name, time, budget)


def element_values(system: System, parameters: Mapping[str, Floats]) -> dict[str, float]:
    return {
        element: value
        for name, values in parameters.items()
        for element, value in zip(element_names(system, name), values.ravel().tolist(), strict=True)
    }


def followers(symbols: Symbols, leaders: Iterable[str]) -> dict[Symbolic, Symbolic]:
    """The formula of each parameter that follows one of `leaders`, in terms of parameters that do not."""
    found: dict[str, Symbolic] = {}
    for name in following(symbols.system, leaders):
        parameter = symbols.system.family[name]
        assert isinstance(parameter, Parameter) and parameter.value
        found[name] = symbols.at(found).formula(parameter.value)
    return {symbols[name]: formula for name, formula in found.items()}


def _is_small(numbers: Linearisation) -> bool:
    system = numbers.dynamics.system
    if system.state_size > _COMPARTMENTS or expanded_size(system) > _NODES:
        return False
    generation = np.linalg.solve(dense(numbers.V).T, dense(numbers.F)[numbers.receiving].T)[numbers.receiving]
    return int(np.count_nonzero(generation)) <= _CELLS


def _checked(numbers: Linearisation) -> Linearised | None:
    """For generic values if that gives the number, and else with the parameters that are 0 left out."""
    system = expand(numbers.dynamics.system)
    values = element_values(numbers.dynamics.system, numbers.dynamics.parameters)
    used = nodes_through_formulas(system, *(flow.rate for flow in system.flows), *(a.value for a in system.initial))
    read = (node.name for node in used if isinstance(node, Ref))
    zeros = {name: sympy.S.Zero for name in read if values.get(name) == 0}
    values |= dict(zip(state_names(system), numbers.state.tolist(), strict=True))
    without_radius = None
    for fixed in ({}, zeros) if zeros else ({},):
        found = _derived(numbers, system, values, fixed)
        if found and _agrees(found, numbers):
            if found.radius is not None:
                return found
            without_radius = without_radius or found
    return without_radius


def _derived(
    numbers: Linearisation, system: System, values: dict[str, float], fixed: dict[str, Symbolic]
) -> Linearised | None:
    symbols, dynamics = Symbols(system), numbers.dynamics
    counted = {dynamics.member_name(row) for row in np.flatnonzero(numbers.new).tolist()}
    families = {split_element(member)[0] for member in counted}
    present = {dynamics.member_name(row) for row in range(len(numbers.new))} if dynamics.system.indices else None
    # A member that a table's 0 switches off has no row among the numbers, but is in a generic formula.
    new = [
        flow.name
        for flow in system.flows
        if flow.name in counted or (present and flow.name not in present and split_element(flow.name)[0] in families)
    ]
    while True:
        reference = Reference(symbols, values)
        try:
            found = Linearised(reference, _layout(numbers), numbers.names, new, {**fixed, "t": rational(dynamics.time)})
        except Special as special:
            given = {symbols[special.name]: special.value}
            fixed = {name: value.xreplace(given) for name, value in fixed.items()} | {special.name: special.value}
        except (NoClosedForm, ZeroDivisionError):
            return None
        else:
            reference.conditions += [sympy.Eq(symbols[n], value, evaluate=False) for n, value in fixed.items()]
            return found


def _layout(numbers: Linearisation) -> Layout:
    system, target, found = numbers.dynamics.system, numbers.target, numbers.disease_free
    elements = state_names(system)
    absent = {element for name in target.absent for element in element_names(system, name)}
    home = {element: elements[at] for element, at in zip(elements, found.home, strict=True) if at != NOWHERE}
    counters = [elements[at] for at in np.flatnonzero(found.counters)]
    return Layout(absent, absent if target.of_infection else set(numbers.names), home, counters)


def _agrees(found: Linearised, numbers: Linearisation) -> bool:
    reference = found.reference
    try:
        return all(
            reference.agrees(formula, number, 1e-7)
            for formula, number in zip(found.state.values(), numbers.state.tolist(), strict=True)
        ) and (found.radius is None or reference.agrees(found.radius, numbers.radius))
    except ZeroDivisionError:
        return False

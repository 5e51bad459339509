"""The derivation of a threshold number, first as numbers and then as formulas.

A formula is kept only if it gives the number that was computed without it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.disease_free import CompartmentRoles, symbolic_disease_free
from compartc._algebra.next_generation import Linearised, symbolic_linearisation
from compartc._algebra.reference import NoClosedForm, Reference, RequiresSpecialValue
from compartc._algebra.symbols import Symbolic, Symbols, rational
from compartc._analysis.freezing import freezing_notes
from compartc._analysis.invasion.caveats import Caveat, find_caveats
from compartc._analysis.invasion.linearisation import Linearisation
from compartc._analysis.invasion.placeholders import linearise_with_placeholders
from compartc._analysis.invasion.populations import NOWHERE
from compartc._analysis.invasion.variation import following
from compartc._base.errors import CompartcError, issue_warning
from compartc._dynamics.matrices import dense
from compartc._model.elements import element_names, split_element, state_names
from compartc._model.expression import Floats, Ref
from compartc._model.passes.expand import expand, expanded_size
from compartc._model.settings import with_values
from compartc._model.system import Parameter, System
from compartc._model.walk import nodes_through_formulas

T = TypeVar("T")

# Beyond these sizes a formula would be too long to read, so no time is spent on one. They count compartments,
# nodes of the expanded expression trees, and non-zero entries of the next-generation matrix.
_MOST_COMPARTMENTS = 500
_MOST_NODES = 30_000
_MOST_ENTRIES = 36


def derive(
    system: System, name: str | None, time: float, budget: Budget | None = None, caveats: bool = True
) -> Derivation:
    """Derive the threshold number `name` with the model frozen at `time`, and announce the warnings about it.

    An analysis that only borrows the formulas passes False for `caveats`.
    """
    budget = budget or Budget()
    # Model -> the disease-free state, F and V as numbers, with placeholders for the values that are missing.
    numeric = linearise_with_placeholders(system, name, time)
    numbers = numeric.numbers
    # Numbers -> the same as formulas, for the regime that the numbers are in.
    small = _is_small(numbers)
    formulas = budget.attempt(lambda: _verified_formulas(numbers)) if small else None
    if numeric.missing_error and not formulas:
        raise numeric.missing_error
    # Numbers -> the other numbers that the user may have meant.
    found = find_caveats(system, numbers, has_values=not numeric.open) if caveats else []
    for warning in (caveat.warning for caveat in found if caveat.warning):
        issue_warning(warning)
    notes = [*(caveat.note for caveat in found), *freezing_notes(system, time), *numbers.disease_free.notes]
    return Derivation(numbers, formulas, small, numeric.open, numeric.missing_error, found, notes, budget)


@dataclass(frozen=True)
class Derivation:
    """The linearisation behind a threshold number, from which the analyses derive their own results."""

    numbers: Linearisation
    formulas: Linearised | None
    # Whether the model is small enough for formulas to have been tried.
    small: bool
    # The parameters whose values are placeholders or depend on one, and the error for work that needs them.
    open: frozenset[str]
    missing_error: CompartcError | None
    caveats: list[Caveat]
    # The sentences that every result which rests on this number must show.
    notes: list[str]
    budget: Budget

    @property
    def name(self) -> str:
        return self.numbers.target.name

    @property
    def obstacle(self) -> str | None:
        """Why F and V have no formulas, as a clause, or None if they have them."""
        if not self.small:
            return "the model is too large"
        unsolved = "algebra cannot solve for the disease-free state, or cannot differentiate a rate there"
        return None if self.formulas else unsolved

    def attempt(self, work: Callable[[], T]) -> T | None:
        """Run some algebra within the time budget. The result is None if there is no closed form or no time."""
        try:
            return self.budget.attempt(work)
        except (NoClosedForm, ZeroDivisionError):
            return None

    def verified(self, build: Callable[[Linearised], Symbolic], number: float) -> Symbolic | None:
        """The formula that `build` makes from F and V, provided that it evaluates to `number`."""
        formulas = self.formulas
        formula = self.attempt(lambda: build(formulas)) if formulas else None
        return formula if formulas and formula is not None and formulas.reference.agrees(formula, number) else None

    def reportable(self, formula: Symbolic | None, number: float) -> float | None:
        """`number`, which is the value of `formula`, or None if it may depend on a placeholder."""
        if not self.open:
            return number
        if formula is None or self.formulas is None or self.numbers.disease_free.emptied.any():
            return None
        parts = [formula.xreplace(self.formulas.totals), *self.formulas.reference.conditions]
        read = {split_element(symbol.name)[0] for part in parts for symbol in part.free_symbols}
        return None if read & self.open else number

    def numeric_system(self, system: System) -> System | None:
        """`system` with the placeholders as its missing values, or None if the number depends on one."""
        if not self.open:
            return system
        if self.reportable(self.formulas and self.formulas.radius, 0.0) is None:
            return None
        filled, values = self.numbers.dynamics.system, self.numbers.dynamics.parameters
        return with_values(filled, {p.name: values[p.name] for p in filled.parameters if p.value is None})


def element_values(system: System, parameters: Mapping[str, Floats]) -> dict[str, float]:
    """The value of each element of each parameter, by names such as `C[child,adult]`."""
    return {
        element: value
        for name, values in parameters.items()
        for element, value in zip(element_names(system, name), values.ravel().tolist(), strict=True)
    }


def followers(symbols: Symbols, leaders: Iterable[str]) -> dict[Symbolic, Symbolic]:
    """The formula of each parameter that depends on one of `leaders`, in terms of parameters that do not."""
    found: dict[str, Symbolic] = {}
    for name in following(symbols.system, leaders):
        parameter = symbols.system.family[name]
        assert isinstance(parameter, Parameter) and parameter.value
        found[name] = symbols.at(found).formula(parameter.value)
    return {symbols[name]: formula for name, formula in found.items()}


def _is_small(numbers: Linearisation) -> bool:
    system = numbers.dynamics.system
    if system.state_size > _MOST_COMPARTMENTS or expanded_size(system) > _MOST_NODES:
        return False
    generation = np.linalg.solve(dense(numbers.V).T, dense(numbers.F)[numbers.receiving].T)[numbers.receiving]
    return int(np.count_nonzero(generation)) <= _MOST_ENTRIES


@dataclass(frozen=True)
class _ScalarProblem:
    """The input of the algebra: the model with its strata written out, and what the numbers decided about it."""

    system: System
    # The value of each parameter, and of each compartment in the disease-free state.
    values: dict[str, float]
    roles: CompartmentRoles
    infected: list[str]
    new_infections: list[str]
    time: float


def _verified_formulas(numbers: Linearisation) -> Linearised | None:
    """Derive formulas for generic parameter values, or failing that with the parameters that are 0 left out."""
    problem = _scalar_problem(numbers)
    zeros, without_radius = _zero_parameters(problem), None
    for fixed in ({}, zeros) if zeros else ({},):
        outcome = _formulas(problem, fixed)
        while isinstance(outcome, RequiresSpecialValue):
            fixed = _with_relation(problem, fixed, outcome)
            outcome = _formulas(problem, fixed)
        if outcome and _agrees(outcome, numbers):
            if outcome.radius is not None:
                return outcome
            without_radius = without_radius or outcome
    return without_radius


def _scalar_problem(numbers: Linearisation) -> _ScalarProblem:
    dynamics = numbers.dynamics
    system, values = expand(dynamics.system), element_values(dynamics.system, dynamics.parameters)
    values |= dict(zip(state_names(system), numbers.state.tolist(), strict=True))
    counted = {dynamics.member_name(row) for row in np.flatnonzero(numbers.new).tolist()}
    families = {split_element(member)[0] for member in counted}
    present = {dynamics.member_name(row) for row in range(len(numbers.new))} if dynamics.system.indices else None
    # A member that a table's 0 switches off has no row among the numbers, but belongs in a generic formula.
    new = [
        flow.name
        for flow in system.flows
        if flow.name in counted or (present and flow.name not in present and split_element(flow.name)[0] in families)
    ]
    return _ScalarProblem(system, values, _roles(numbers), numbers.names, new, dynamics.time)


def _roles(numbers: Linearisation) -> CompartmentRoles:
    system, target, found = numbers.dynamics.system, numbers.target, numbers.disease_free
    elements = state_names(system)
    absent = {element for name in target.absent for element in element_names(system, name)}
    hosts = numbers.host_populations.tolist() if numbers.dilution is not None else [NOWHERE] * len(numbers.names)
    return CompartmentRoles(
        absent=absent,
        unfed=absent if target.of_infection else set(numbers.names),
        home={element: elements[at] for element, at in zip(elements, found.home, strict=True) if at != NOWHERE},
        held=[elements[at] for at in np.flatnonzero(found.held)],
        exponential=[[elements[at] for at in members[shares > 0]] for members, shares, _ in found.exponential],
        diluted={name: host for name, host in zip(numbers.names, hosts, strict=True) if host != NOWHERE},
    )


def _zero_parameters(problem: _ScalarProblem) -> dict[str, Symbolic]:
    """The parameters that the rates or the initial values read, and whose value is 0."""
    system = problem.system
    used = nodes_through_formulas(system, *(flow.rate for flow in system.flows), *(a.value for a in system.initial))
    read = (node.name for node in used if isinstance(node, Ref) and node.name not in system.slots)
    return {name: sympy.S.Zero for name in read if problem.values.get(name) == 0}


def _formulas(problem: _ScalarProblem, fixed: Mapping[str, Symbolic]) -> Linearised | RequiresSpecialValue | None:
    """Derive the formulas, with the parameters in `fixed` replaced.

    The result is None if there is no closed form. It is a `RequiresSpecialValue` if the given values satisfy a
    relation that generic ones do not, such as births equal to deaths, which must be fixed as well.
    """
    reference = Reference(Symbols(problem.system), problem.values)
    given = {**fixed, "t": rational(problem.time)}
    try:
        state = symbolic_disease_free(reference, problem.roles, given)
        found = symbolic_linearisation(reference, state, problem.infected, problem.new_infections, given)
    except RequiresSpecialValue as relation:
        return relation
    except (NoClosedForm, ZeroDivisionError):
        return None
    reference.conditions += [sympy.Eq(reference.symbols[name], value, evaluate=False) for name, value in fixed.items()]
    return found


def _with_relation(
    problem: _ScalarProblem, fixed: Mapping[str, Symbolic], relation: RequiresSpecialValue
) -> dict[str, Symbolic]:
    given = {Symbols(problem.system)[relation.name]: relation.value}
    return {name: value.xreplace(given) for name, value in fixed.items()} | {relation.name: relation.value}


def _agrees(found: Linearised, numbers: Linearisation) -> bool:
    """Whether the formulas of the disease-free state and of the radius evaluate to the numbers."""
    reference = found.reference
    try:
        return all(
            reference.agrees(formula, number, 1e-7)
            for formula, number in zip(found.state.values(), numbers.state.tolist(), strict=True)
        ) and (found.radius is None or reference.agrees(found.radius, numbers.radius))
    except ZeroDivisionError:
        return False

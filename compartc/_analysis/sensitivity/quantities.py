"""The quantities whose sensitivity can be asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from compartc._algebra.budget import Budget
from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic, Symbols, substituted
from compartc._analysis.freezing import freezing_notes
from compartc._analysis.invasion.derivation import derive, element_values
from compartc._analysis.invasion.linearisation import linearise
from compartc._base.errors import CompartcError, UsageError, suggestion
from compartc._dynamics.targets import is_target, target_names
from compartc._model.elements import element_name, element_names, element_positions, split_element
from compartc._model.expression import canonical
from compartc._model.passes.expand import expand
from compartc._model.system import System
from compartc._model.values import parameter_values

EXTINCTION = "extinction"


@dataclass(frozen=True)
class Quantity:
    """A result whose sensitivity is wanted, with its formula if it has one."""

    system: System
    name: str
    # How prose refers to it.
    title: str
    value: float
    # Its value in a copy of the system with other parameter values.
    at: Callable[[System], float]
    formula: Symbolic | None
    reference: Reference | None
    notes: list[str]
    # The error for numeric work, if `value` rests on placeholders for missing values.
    missing_error: CompartcError | None = None


def quantity(system: System, of: str, time: float, budget: Budget) -> Quantity:
    name, labels = split_element(canonical(str(of)))
    if is_target(system, name):
        return _threshold_number(system, name, time, budget)
    if name in system.slots:
        if labels:
            element_positions(system, name, labels)
        return _endemic_value(system, name, labels, time)
    if name == EXTINCTION:
        return _extinction(system, time)
    hint = suggestion(name, [*target_names(system), EXTINCTION, *system.slots])
    message = f"`{of}` is not a threshold number, `{EXTINCTION}` or a compartment"
    raise UsageError._of("E804", message, hint=hint)


def _threshold_number(system: System, name: str, time: float, budget: Budget) -> Quantity:
    derivation = derive(system, name, time, budget)
    formulas = derivation.formulas
    formula = formulas.radius.xreplace(formulas.totals) if formulas and formulas.radius is not None else None
    numeric = derivation.numeric_system(system)
    return Quantity(
        numeric or system,
        name,
        f"`{name}`",
        derivation.numbers.radius,
        lambda varied: linearise(varied, name, time, thorough=False).radius,
        formula,
        formulas.reference if formulas else None,
        derivation.notes,
        None if numeric else derivation.missing_error,
    )


def _extinction(system: System, time: float) -> Quantity:
    from compartc._analysis.extinction.probability import extinction, extinction_probability

    def at(varied: System) -> float:
        return extinction_probability(varied, time)

    value, formula = at(system), _with_reference(system, extinction(system, time).expression)
    return Quantity(
        system, EXTINCTION, "the probability of extinction", value, at, *formula, freezing_notes(system, time)
    )


def _endemic_value(system: System, name: str, labels: tuple[str, ...], time: float) -> Quantity:
    from compartc._analysis.equilibria.finding import continued, endemic

    linearise(system, None, time)
    equilibrium = endemic(system, time)
    parts = [element_name(name, labels)] if labels else element_names(system, name)

    def at(varied: System) -> float:
        values = continued(varied, equilibrium, time)
        return sum(values[part] for part in parts)

    formulas: list[Symbolic] = [equilibrium.expressions[part] for part in parts]
    formula = _with_reference(system, None if any(f is None for f in formulas) else sum(formulas))
    name = element_name(name, labels)
    return Quantity(
        system, name, f"the endemic value of `{name}`", at(system), at, *formula, freezing_notes(system, time)
    )


def _with_reference(system: System, formula: Symbolic | None) -> tuple[Symbolic | None, Reference | None]:
    """Rewrite a formula from another analysis in symbols that carry their ranges, and pair it with their values."""
    if formula is None:
        return None, None
    symbols = Symbols(expand(system))
    reference = Reference(symbols, element_values(system, parameter_values(system)))
    return substituted(formula, {symbol: symbols[symbol.name] for symbol in formula.free_symbols}), reference

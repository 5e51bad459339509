"""The quantities whose sensitivity can be asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.reference import Reference
from compartc._algebra.symbols import Symbolic, Symbols, Translation, rational, substituted
from compartc._analysis.freezing import freezing_notes
from compartc._analysis.invasion.derivation import derive, element_values
from compartc._analysis.invasion.linearisation import linearise
from compartc._base.errors import AnalysisError, CompartcError, UsageError, suggestion
from compartc._dynamics.targets import is_target, target_names
from compartc._model.elements import element_name, element_names, element_positions, split_element
from compartc._model.expression import Expr, FlowCount, Ref, canonical
from compartc._model.passes.expand import expand
from compartc._model.system import Compartment, Formula, System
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
    if isinstance(system.family.get(name), Compartment | Formula):
        if labels:
            element_positions(system, name, labels)
        return _endemic_value(system, name, labels, time)
    if name == EXTINCTION:
        return _extinction(system, time)
    hint = suggestion(name, [*target_names(system), EXTINCTION, *system.slots, *(own.name for own in system.outputs)])
    hint = hint or ("--global takes peaks and final values" if "(" in name else None)
    message = f"`{of}` is not a threshold number, `{EXTINCTION}`, a compartment or an output"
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

    symbols = Symbols(expand(system))
    measured = sympy.Add(*(_per_unit_time(symbols, symbols.at({"t": rational(time)}), Ref(part)) for part in parts))

    def at(varied: System) -> float:
        values = element_values(varied, parameter_values(varied)) | continued(varied, equilibrium, time)
        return Reference(symbols, values).value(measured)

    closed = {symbols[part]: own for part, own in equilibrium.expressions.items() if own is not None}
    if name in system.slots:
        known = [closed.get(symbols[part]) for part in parts]
        formula = _with_reference(system, None if any(own is None for own in known) else sympy.Add(*known))
    else:
        is_closed = all(symbol in closed or symbol.name not in symbols.system.slots for symbol in measured.free_symbols)
        formula = _with_reference(system, measured.xreplace(closed) if is_closed else None)
    name = element_name(name, labels)
    return Quantity(
        system, name, f"the endemic value of `{name}`", at(system), at, *formula, freezing_notes(system, time)
    )


def _per_unit_time(symbols: Symbols, translation: Translation, node: Expr) -> Symbolic:
    """Translate a formula at an equilibrium, where the `incidence` of a flow over one unit of time is its rate."""
    formula, rates = translation.formula(node), {}
    for count in formula.atoms(sympy.Function):
        if isinstance(own := getattr(count.func, "node", None), FlowCount):
            if own.kind != "incidence":
                message = "a cumulative count keeps growing at an endemic equilibrium, so it has no value there"
                raise AnalysisError._of("E452", message, own.span, "ask for --global with --of 'final(X)'")
            rates[count] = sympy.Add(*(translation.formula(symbols.system.flow[flow.name].rate) for flow in own.flows))
    return formula.xreplace(rates)


def _with_reference(system: System, formula: Symbolic | None) -> tuple[Symbolic | None, Reference | None]:
    """Rewrite a formula from another analysis in symbols that carry their ranges, and pair it with their values."""
    if formula is None:
        return None, None
    symbols = Symbols(expand(system))
    reference = Reference(symbols, element_values(system, parameter_values(system)))
    return substituted(formula, {symbol: symbols[symbol.name] for symbol in formula.free_symbols}), reference

"""R0, other threshold numbers and type reproduction numbers, as numbers and formulas."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.dynamics import spectra
from compartc._analysis.dynamics.matrices import Mask, scaled_rows
from compartc._analysis.formatting import condition_notes, lack_note, public
from compartc._analysis.invasion.derivation import Derivation
from compartc._analysis.invasion.linearisation import Linearisation, drains
from compartc._analysis.invasion.scaling import scaled_radius
from compartc._analysis.thresholds.reproduction_result import SHOWN, Reproduction
from compartc._base.errors import AnalysisError, UsageError, listing, suggestion, warn
from compartc._model.elements import element_name, split_element, state_names
from compartc._model.passes.stages import stage_names
from compartc._model.system import System

# Type reproduction numbers come unasked for up to this many types and infected compartments.
_TYPES = 8
_TYPED_SIZE = 1000


def reproduction(
    system: System, name: str | None = None, time: float = 0.0, steps: bool = False, types: Sequence[str] = ()
) -> Reproduction:
    derivation = Derivation(system, name, time)
    numbers, formulas = derivation.numbers, derivation.formulas
    _warn_if_drained(numbers)
    whole = _Unstaged(system)
    receiving = [whole.name(element) for element in np.array(numbers.names, dtype=object)[numbers.receiving]]
    if types:
        value, formula = _type_number(derivation, _chosen(numbers, whole, types), types)
    else:
        value, formula = numbers.radius, formulas and formulas.radius
    if formula is None and not types and not derivation.open:
        formula, caveat = scaled_radius(derivation)
        derivation.notes[:0] = caveat
    cubic = derivation.checked(Linearised.cubic_radius, value) if formula is None and not types else None
    formula = formula if cubic is None else cubic
    growth = derivation.checked(Linearised.growth_rate, numbers.growth_rate)
    matrices = derivation.attempt(lambda: _matrices(formulas)) if formulas else None
    conditions = [plain(condition) for condition in formulas.reference.conditions] if formulas else []
    state, state_formulas = _state(derivation, whole)
    gains, losses, generation = matrices or (None, None, None)
    known = derivation.known(formula, value)
    if known is None and formula is None and derivation.lack and not matrices:
        raise derivation.lack
    return Reproduction(
        name="T" if types else derivation.name,
        value=known,
        expression=public(formula),
        conditions=tuple(conditions),
        totals={name.name: plain(total) for name, total in formulas.totals.items()} if formulas else {},
        disease_free=state,
        disease_free_expressions=state_formulas,
        new_infections=tuple(name for name, slot in numbers.dynamics.flow_slots.items() if numbers.new[slot].any()),
        infected=tuple(numbers.names),
        F=gains,
        V=losses,
        K=generation,
        growth_rate=derivation.known(growth, numbers.growth_rate),
        growth_expression=public(growth),
        type_numbers={} if derivation.open or types else _type_numbers(numbers, whole, receiving),
        distribution={} if derivation.open else _distribution(numbers, receiving),
        notes=(*_notes(derivation, formula, known, types), *condition_notes(conditions, system)),
        _system=system,
        _numeric=derivation.lack or (numbers.F, numbers.V),
        _steps=steps,
        _cubic=cubic is not None,
    )


def _warn_if_drained(numbers: Linearisation) -> None:
    """A number that comes from forgotten births, or from vaccinating everyone in the end, is seldom what is meant."""
    if name := numbers.drained:
        outcome = "is 0" if numbers.radius == 0 else "is not that of the initial population"
        message = f"{numbers.target.name} {outcome} because, without infection, `{name}` empties and nothing refills it"
        hint = "add births or waning; for the number at the start of a run, use `compartc effective`"
        warn("W401", message, numbers.dynamics.system.family[split_element(name)[0]].span, hint)


class _Unstaged:
    """Maps the name of a stage to that of the compartment in the spec."""

    def __init__(self, system: System) -> None:
        self._owners = {stage: name for name, stages in stage_names(system).items() for stage in stages}

    def name(self, element: str) -> str:
        if not self._owners:
            return element
        family, labels = split_element(element)
        return element_name(self._owners.get(family, family), labels)


def _matrices(formulas: Linearised) -> tuple[Symbolic, Symbolic, Symbolic] | None:
    if len(formulas.infected) > SHOWN:
        return None
    return plain(formulas.F), plain(formulas.V), plain(formulas.K)


def _state(derivation: Derivation, whole: _Unstaged) -> tuple[dict[str, float | None], dict[str, Symbolic | None]]:
    numbers, formulas = derivation.numbers, derivation.formulas
    values: dict[str, float] = {}
    found: dict[str, Symbolic | None] = {}
    for element, value in zip(state_names(numbers.dynamics.system), numbers.state.tolist(), strict=True):
        name = whole.name(element)
        values[name] = values.get(name, 0.0) + value
        found[name] = found.get(name, 0) + formulas.state[element] if formulas else None
    known = {name: derivation.known(found[name], value) for name, value in values.items()}
    return known, {name: public(formula) for name, formula in found.items()}


def _distribution(numbers: Linearisation, receiving: list[str]) -> dict[str, float]:
    if not numbers.radius > 0:
        return {}
    shares = spectra.stable_distribution(numbers.F, numbers.V, numbers.dominant)[numbers.receiving]
    found = dict.fromkeys(receiving, 0.0)
    for name, share in zip(receiving, shares.tolist(), strict=True):
        found[name] += share
    return found


def _chosen(numbers: Linearisation, whole: _Unstaged, types: Sequence[str]) -> Mask:
    """The infected compartments that `types` name, as elements or whole families."""
    elements = [split_element(whole.name(element)) for element in numbers.names]
    chosen = np.zeros(len(elements), dtype=bool)
    for wanted in types:
        family, labels = split_element(wanted)
        found = np.array([name == family and labels in ((), own) for name, own in elements]) & numbers.receiving
        if not found.any():
            known = dict.fromkeys(name for (name, _), fed in zip(elements, numbers.receiving, strict=True) if fed)
            hint = suggestion(wanted, known) if labels else f"new infections arrive in {listing(known)}"
            raise UsageError._of("E804", f"`{wanted}` is not a type of new infection", hint=hint)
        chosen |= found
    return chosen


def _through_others(numbers: Linearisation, chosen: Mask) -> float:
    """The spectral radius once infections of the other types count as mere transitions."""
    losses = numbers.V - scaled_rows(numbers.F, ~chosen)
    return spectra.dominant(scaled_rows(numbers.F, chosen), losses).radius if drains(losses) else math.inf


def _type_numbers(numbers: Linearisation, whole: _Unstaged, receiving: list[str]) -> dict[str, float]:
    families = dict.fromkeys(split_element(name)[0] for name in receiving)
    if not 2 <= len(families) <= _TYPES or len(numbers.infected) > _TYPED_SIZE:
        return {}
    return {name: _through_others(numbers, _chosen(numbers, whole, [name])) for name in families}


def _type_number(derivation: Derivation, chosen: Mask, types: Sequence[str]) -> tuple[float, Symbolic | None]:
    numbers = derivation.numbers
    if math.isinf(value := _through_others(numbers, chosen)):
        message = f"infection persists without {listing(types)}, so the type reproduction number is infinite"
        hint = "control of this type alone cannot end it: name more types"
        raise derivation.lack or AnalysisError._of("E411", message, numbers.target.span, hint)
    names = [name for name, wanted in zip(numbers.names, chosen, strict=True) if wanted]
    return value, derivation.checked(lambda formulas: formulas.type_number(names), value)


def _notes(derivation: Derivation, formula: Symbolic | None, value: float | None, types: Sequence[str]) -> list[str]:
    notes = [f"`T` is the type reproduction number of {listing(types)}."] if types else []
    if derivation.budget.ran_out:
        notes.append(derivation.budget.note("there is no formula" if formula is None else "some formulas are missing"))
    elif formula is None:
        tangled = "it is the root of a polynomial of too high a degree, as several types infect each other"
        notes.append(f"There is no formula: {derivation.obstacle or tangled}.")
    if value is None and derivation.lack:
        notes.append(lack_note(derivation.lack))
    return notes + derivation.notes

"""R0, other threshold numbers and type reproduction numbers, as numbers and formulas."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.formatting import condition_notes, missing_value_note, public
from compartc._analysis.invasion.derivation import Derivation, derive
from compartc._analysis.invasion.linearisation import Linearisation
from compartc._analysis.invasion.scaling import scaled_radius
from compartc._analysis.short import (
    ShortForm,
    ShortFormulas,
    Vocabulary,
    derived_vocabulary,
    first_that_agrees,
    is_brief,
    short_formulas,
)
from compartc._analysis.thresholds.reproduction_result import SHOWN, Reproduction
from compartc._base.errors import AnalysisError, UsageError, listing, suggestion
from compartc._dynamics import spectra
from compartc._dynamics.matrices import Mask, scaled_rows
from compartc._model.elements import element_name, split_element, state_names
from compartc._model.passes.stages import stage_names
from compartc._model.system import System

# Type reproduction numbers are computed without being asked for, up to this many types and infected compartments.
_MOST_TYPES = 8
_MOST_INFECTED = 1000


class _Answer(NamedTuple):
    """The number that was asked for, with its formula and the notes about that formula."""

    value: float
    formula: Symbolic | None
    notes: list[str]
    # Whether the formula is the root of a cubic, which is too long to print.
    is_cubic: bool = False
    # The types of a type reproduction number.
    types: Sequence[str] = ()


def reproduction(
    system: System, name: str | None = None, time: float = 0.0, steps: bool = False, types: Sequence[str] = ()
) -> Reproduction:
    """The threshold number `name`, or the type reproduction number of the compartments in `types`."""
    derivation = derive(system, name, time)
    numbers, formulas, stages = derivation.numbers, derivation.formulas, _StageNames(system)
    answer = _type_number(derivation, stages, types) if types else _radius(derivation)
    words = derived_vocabulary(derivation)
    short = _short_form(derivation, words, answer)
    growth = derivation.verified(Linearised.growth_rate, numbers.growth_rate)
    matrices = derivation.attempt(lambda: _matrices(formulas)) if formulas else None
    value = derivation.reportable(answer.formula, answer.value)
    if value is None and answer.formula is None and derivation.missing_error and not matrices:
        raise derivation.missing_error
    conditions = [plain(condition) for condition in formulas.reference.conditions] if formulas else []
    state, state_formulas = _state(derivation, stages)
    receiving = [stages.spec_name(element) for element in np.array(numbers.names, dtype=object)[numbers.receiving]]
    gains, losses, generation = matrices or (None, None, None)
    return Reproduction(
        name="T" if types else derivation.name,
        value=value,
        expression=public(answer.formula),
        conditions=tuple(conditions),
        totals={name.name: plain(total) for name, total in formulas.totals.items()} if formulas else {},
        disease_free=state,
        disease_free_expressions=state_formulas,
        new_infections=tuple(name for name, slot in numbers.dynamics.flow_slots.items() if numbers.new[slot].any()),
        infected=tuple(numbers.names),
        F=gains,
        V=losses,
        K=generation,
        growth_rate=derivation.reportable(growth, numbers.growth_rate),
        growth_expression=public(growth),
        type_numbers={} if derivation.open or types else _type_numbers(numbers, stages, receiving),
        distribution={} if derivation.open else _distribution(numbers, receiving),
        notes=(*_notes(derivation, answer, value), *condition_notes(conditions, system)),
        _system=system,
        _numeric=derivation.missing_error or (numbers.F, numbers.V),
        _steps=steps,
        _cubic=answer.is_cubic,
        short=short,
        _short_steps=_short_steps(derivation, words, short, growth) if steps and matrices else None,
        alternatives={caveat.kind: caveat.value for caveat in derivation.caveats},
    )


class _StageNames:
    """Maps the elements of Erlang stages to those of the spec's compartments."""

    def __init__(self, system: System) -> None:
        self._owners = {stage: name for name, stages in stage_names(system).items() for stage in stages}

    def spec_name(self, element: str) -> str:
        if not self._owners:
            return element
        family, labels = split_element(element)
        return element_name(self._owners.get(family, family), labels)


def _radius(derivation: Derivation) -> _Answer:
    """The spectral radius with the most readable formula that it has: a general one, a scaled one or a cubic's."""
    value, formulas = derivation.numbers.radius, derivation.formulas
    if formulas and formulas.radius is not None:
        return _Answer(value, formulas.radius, [])
    scaled, notes = (None, []) if derivation.open else scaled_radius(derivation)
    if scaled is not None:
        return _Answer(value, scaled, notes)
    cubic = derivation.verified(Linearised.cubic_radius, value)
    return _Answer(value, cubic, [], is_cubic=cubic is not None)


def _type_number(derivation: Derivation, stages: _StageNames, types: Sequence[str]) -> _Answer:
    numbers = derivation.numbers
    chosen = _chosen_types(numbers, stages, types)
    if math.isinf(value := numbers.radius_counting(scaled_rows(numbers.F, chosen))):
        message = f"infection persists without {listing(types)}, so the type reproduction number is infinite"
        hint = "control of this type alone cannot end it: name more types"
        raise derivation.missing_error or AnalysisError._of("E411", message, numbers.target.span, hint)
    names = [name for name, wanted in zip(numbers.names, chosen, strict=True) if wanted]
    formula = derivation.verified(lambda formulas: formulas.type_number(names), value)
    return _Answer(value, formula, [f"`T` is the type reproduction number of {listing(types)}."], types=names)


def _short_form(derivation: Derivation, words: Vocabulary | None, answer: _Answer) -> ShortForm | None:
    """The number by its parts if it has any, and otherwise its formula with names put in."""
    if answer.formula is None or public(answer.formula) is None:
        return None
    options = [answer.formula]
    if words and not is_brief(answer.formula, words.glossary):
        options.insert(0, derivation.attempt(lambda: words.glossary.with_names(words.own(answer.formula))))
        if (named := words.linearised) and answer.types:
            options.insert(0, derivation.attempt(lambda: named.type_number(answer.types)))
        elif words.parts and not answer.formula.has(sympy.Float):
            options.insert(0, words.parts.formula)
    found = first_that_agrees(derivation, words, [[f] for f in options if f is not None], [answer.value])
    return ShortForm(found.formulas[0], _names=found.names) if found else ShortForm(public(answer.formula))


def _short_steps(
    derivation: Derivation, words: Vocabulary | None, short: ShortForm | None, growth: Symbolic | None
) -> ShortFormulas | None:
    """The growth rate and then the entries of F, V and F V^-1, in the names of the short form if that has any."""
    if words is None or (named := words.linearised) is None or (short and not short.where):
        return None

    def work() -> ShortFormulas:
        rate = None if growth is None else words.glossary.with_names(words.own(growth))
        return short_formulas(
            words.glossary, [rate, *named.F, *named.V, *named.K], derivation.open, short.where if short else ()
        )

    return derivation.attempt(work)


def _type_numbers(numbers: Linearisation, stages: _StageNames, receiving: list[str]) -> dict[str, float]:
    families = dict.fromkeys(split_element(name)[0] for name in receiving)
    if not 2 <= len(families) <= _MOST_TYPES or len(numbers.infected) > _MOST_INFECTED:
        return {}
    chosen = {name: _chosen_types(numbers, stages, [name]) for name in families}
    return {name: numbers.radius_counting(scaled_rows(numbers.F, rows)) for name, rows in chosen.items()}


def _chosen_types(numbers: Linearisation, stages: _StageNames, types: Sequence[str]) -> Mask:
    """The infected compartments that `types` name, as elements or as whole families."""
    elements = [split_element(stages.spec_name(element)) for element in numbers.names]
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


def _matrices(formulas: Linearised) -> tuple[Symbolic, Symbolic, Symbolic] | None:
    if len(formulas.infected) > SHOWN:
        return None
    return plain(formulas.F), plain(formulas.V), plain(formulas.K)


def _state(derivation: Derivation, stages: _StageNames) -> tuple[dict[str, float | None], dict[str, Symbolic | None]]:
    """The disease-free state as numbers and as formulas, with the stages of each compartment added up."""
    numbers, formulas = derivation.numbers, derivation.formulas
    values: dict[str, float] = {}
    found: dict[str, Symbolic | None] = {}
    for element, value in zip(state_names(numbers.dynamics.system), numbers.state.tolist(), strict=True):
        name = stages.spec_name(element)
        values[name] = values.get(name, 0.0) + value
        found[name] = found.get(name, 0) + formulas.state[element] if formulas else None
    reported = {name: derivation.reportable(found[name], value) for name, value in values.items()}
    return reported, {name: public(formula) for name, formula in found.items()}


def _distribution(numbers: Linearisation, receiving: list[str]) -> dict[str, float]:
    """The share of a generation's new infections that arrives in each of the compartments in `receiving`."""
    if not numbers.radius > 0:
        return {}
    shares = spectra.stable_distribution(numbers.F, numbers.V, numbers.dominant)[numbers.receiving]
    found = dict.fromkeys(receiving, 0.0)
    for name, share in zip(receiving, shares.tolist(), strict=True):
        found[name] += share
    return found


def _notes(derivation: Derivation, answer: _Answer, value: float | None) -> list[str]:
    notes = list(answer.notes)
    if derivation.budget.ran_out:
        missing = "there is no formula" if answer.formula is None else "some formulas are missing"
        notes.append(derivation.budget.note(missing))
    elif answer.formula is None:
        high_degree = "it is the root of a polynomial of too high a degree, as several types infect each other"
        notes.append(f"There is no formula: {derivation.obstacle or high_degree}.")
    if value is None and derivation.missing_error:
        notes.append(missing_value_note(derivation.missing_error))
    return notes + derivation.notes

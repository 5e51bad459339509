"""The ratio of a threshold number to that of a baseline, such as the reduction factor of an intervention."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.next_generation import Linearised
from compartc._algebra.perron import radical, without_radicals
from compartc._algebra.reference import NoClosedForm
from compartc._algebra.symbols import Symbolic, plain, substituted
from compartc._analysis.formatting import Notation, condition_notes, public, sides
from compartc._analysis.invasion.caveats import QUESTIONS, Kind
from compartc._analysis.invasion.derivation import Derivation, derive
from compartc._analysis.invasion.variation import following, holding
from compartc._base.errors import AnalysisError, listing
from compartc._document.blocks import Block, Equation, Note, Paragraph
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.system import System
from compartc._model.values import parameter_values


@dataclass(frozen=True)
class Ratio(Result):
    """The threshold number `of` in a model, over that in a baseline.

    The symbols of `expression` are the model's. Where the baseline differs, its values are written in.
    """

    of: str
    value: float | None
    expression: Symbolic | None
    #: The two threshold numbers.
    numerator: float | None
    denominator: float | None
    notes: tuple[str, ...]
    _system: System
    #: Relations among the parameters under which the formula holds.
    conditions: tuple[Symbolic, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {
            "of": self.of,
            "value": self.value,
            "expression": Notation(self._system).text(self.expression),
            "conditions": Notation(self._system).texts(self.conditions),
            "numerator": self.numerator,
            "denominator": self.denominator,
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [Equation(sides("ratio", self.expression, self.value, self._system))]
        if self.numerator is not None and self.denominator is not None:
            both = f"`{self.of}` is {digits(self.numerator)}, against {digits(self.denominator)} in the baseline."
            blocks.append(Paragraph(both))
        return [*blocks, *map(Note, self.notes)]


def ratio(
    system: System, baseline: System, name: str | None = None, time: float = 0.0, hold: Sequence[str] = ()
) -> Ratio:
    system, baseline = holding(system, hold), holding(baseline, hold, parameter_values(system))
    budget = Budget()
    top, bottom = derive(system, name, time, budget), derive(baseline, name, time, budget)
    missing_error = top.missing_error or bottom.missing_error
    if bottom.numbers.radius == 0:
        message = f"`{top.name}` is 0 in the baseline, so the ratio is not defined"
        raise missing_error or AnalysisError._of(
            "E413", message, baseline.span, "swap the two, or choose another baseline"
        )
    value, formula = top.numbers.radius / bottom.numbers.radius, None
    if (above := top.formulas) and (below := bottom.formulas):
        formula = top.attempt(lambda: _quotient(above, below))
        formula = formula if missing_error or formula is None or above.reference.agrees(formula, value) else None
    if missing_error and formula is None:
        raise missing_error
    changed = _changed(system, baseline)
    notes = [budget.note("there is no formula")] if budget.ran_out else []
    if moving := [name for name in following(system, changed) if name in baseline.family]:
        notes.append(f"In each, the formula of {listing(moving)} is followed; --hold keeps the model's value in both.")
    notes += _caveat_notes(top, bottom)
    conditions = tuple(map(plain, above.reference.conditions)) if above and formula is not None else ()
    notes += condition_notes(conditions, system)
    numbers = [d.reportable(d.formulas and d.formulas.radius, d.numbers.radius) for d in (top, bottom)]
    known = None if missing_error and None in numbers else value
    return Ratio(top.name, known, public(formula), numbers[0], numbers[1], tuple(notes), system, conditions)


def _caveat_notes(top: Derivation, bottom: Derivation) -> list[str]:
    """The notes of both numbers, and the ratio of each other number that their caveats give."""
    own = {caveat.note for caveat in bottom.caveats}
    notes = top.notes + [f"In the baseline: {n}" if n in own else n for n in bottom.notes if n not in top.notes]
    others = [{caveat.kind: caveat.value for caveat in derivation.caveats} for derivation in (top, bottom)]
    for kind in others[0] | others[1]:
        above, below = (_other_number(d, kind, found) for d, found in zip((top, bottom), others, strict=True))
        if above is not None and below and math.isfinite(above / below) and math.isfinite(below):
            notes.append(f"{QUESTIONS[kind].capitalize()}, the ratio is {digits(above / below)}.")
    return notes


def _other_number(derivation: Derivation, kind: Kind, found: Mapping[Kind, float | None]) -> float | None:
    numbers = derivation.numbers
    if derivation.open or kind in found:
        return found.get(kind)
    return numbers.radius_at(numbers.disease_free.start) if kind == "initial" else numbers.radius


def _changed(system: System, baseline: System) -> list[str]:
    """The parameters that both have, and define differently."""
    own = {parameter.name: parameter.value for parameter in system.parameters}
    return [p.name for p in baseline.parameters if p.name in own and p.value != own[p.name]]


def _quotient(above: Linearised, below: Linearised) -> Symbolic:
    if above.radius is None or below.radius is None:
        raise NoClosedForm
    mine, theirs, reference = above.symbols, below.symbols, above.reference
    changed = _changed(mine.system, theirs.system)
    moved = {*changed, *following(theirs.system, changed)}
    # The baseline's symbols in the model's terms, and the model's followers written out so that they cancel.
    meaning: dict[str, Symbolic] = {}
    written: dict[str, Symbolic] = {}
    for parameter in theirs.system.parameters:
        name = parameter.name
        if name not in moved:
            meaning[name] = mine[name] if name in mine.system.family else theirs[name]
            if name in below.reference.values:
                reference.values.setdefault(name, below.reference.values[name])
        elif parameter.value is None:
            raise NoClosedForm
        else:
            meaning[name] = theirs.at(meaning).formula(parameter.value)
    for parameter in mine.system.parameters:
        if parameter.value and parameter.name in moved.difference(changed):
            written[parameter.name] = mine.at(written).formula(parameter.value)
    renamed = {theirs[name]: formula for name, formula in meaning.items()}
    spelled = {mine[name]: formula for name, formula in written.items()}
    totals = {name: substituted(total, renamed) for name, total in below.totals.items()}
    differing = {name for name in (*above.totals, *totals) if above.totals.get(name) != totals.get(name)}
    top = above.radius.xreplace({n: t for n, t in above.totals.items() if n in differing}).xreplace(spelled)
    bottom = substituted(below.radius, renamed | {n: t for n, t in totals.items() if n in differing})
    for condition in below.reference.conditions:
        if (translated := substituted(condition, renamed)) is not sympy.true:
            reference.assume(translated)
    return radical(*without_radicals(top / bottom), reference)

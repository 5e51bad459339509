"""The values of one parameter at which a threshold number is 1."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy

from compartc._algebra.factoring import NotRational
from compartc._algebra.inversion import inverted, polynomial_roots
from compartc._algebra.next_generation import Linearised
from compartc._algebra.perron import without_radicals
from compartc._algebra.symbols import Symbolic
from compartc._analysis.formatting import Notation, condition_notes, public, sides
from compartc._analysis.invasion.derivation import Derivation, followers
from compartc._analysis.invasion.linearisation import linearise
from compartc._analysis.invasion.scaling import scaled_threshold
from compartc._analysis.invasion.variation import following, holding, parameter_element
from compartc._analysis.thresholds.crossings import Crossings
from compartc._base.errors import UsageError, listing
from compartc._document.blocks import Block, Equation, Note, Paragraph, named
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._model.elements import element_names
from compartc._model.settings import with_values
from compartc._model.system import System


@dataclass(frozen=True)
class Threshold(Result):
    """The values of `parameter`, in increasing order, at which the threshold number `of` is 1.

    `expressions` has the formula of each, or None. If other parameters lack values there are formulas only.
    `complete` says whether algebra showed that there are no others; if not, they come from a search.
    """

    parameter: str
    of: str
    values: tuple[float, ...]
    expressions: tuple[Symbolic | None, ...]
    complete: bool
    notes: tuple[str, ...]
    _remarks: tuple[str, ...]
    _summary: str
    _system: System

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "of": self.of,
            "values": list(self.values),
            "expressions": Notation(self._system).texts(self.expressions),
            "complete": self.complete,
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        values = self.values or [None] * len(self.expressions)
        rows = zip(self.expressions, values, self._remarks, strict=True)
        equations = [Equation(sides(named(self.parameter), f, v, self._system), remark) for f, v, remark in rows]
        return [Paragraph(self._summary), *equations, *map(Note, self.notes)]


@dataclass
class _Candidates:
    """What algebra proposes. The numeric route decides."""

    numbers: list[float] = field(default_factory=list)
    formulas: list[Symbolic] = field(default_factory=list)
    complete: bool = False


def threshold(
    system: System, parameter: str, name: str | None = None, time: float = 0.0, hold: Sequence[str] = ()
) -> Threshold:
    system = holding(system, hold)
    declared, position, label = parameter_element(system, parameter)
    derivation = Derivation(system, name, time)
    formulas, numbers = derivation.formulas, derivation.numbers
    present = np.unique(numbers.dynamics.parameters[declared.name][position])
    if len(present) > 1 and declared.value is not None:
        hint = f"name one, such as `{element_names(system, label)[0]}`, or multiply them all by a new parameter"
        raise UsageError._of("E805", f"the elements of `{label}` differ, so it has no single threshold", hint=hint)
    elements = [label] if position else element_names(system, label)
    candidates = _Candidates()
    if formulas:
        formulas.reference.values[label] = float(present[0])
        derivation.attempt(lambda: _propose(formulas, label, elements, candidates))
    notes = [derivation.budget.note()] if derivation.budget.ran_out else []
    if moving := following(system, [declared.name]):
        notes.append(f"As `{label}` changes, the formula of {listing(moving)} is followed; --hold keeps a value fixed.")
    notes += derivation.notes + condition_notes(formulas.reference.conditions if formulas else [], system)
    lower = -math.inf if declared.lower is None else float(declared.lower)
    upper = math.inf if declared.upper is None else float(declared.upper)
    numeric = derivation.numeric_system(system) or system
    complete = candidates.complete and bool(formulas and not formulas.reference.conditions)
    crossings = Crossings(
        lambda value: linearise(with_values(numeric, {label: value}), name, time, thorough=False).radius,
        lower,
        upper,
        # Where algebra has listed every crossing, the search only confirms them.
        fine=system.state_size <= 300 and not complete,
    )
    if derivation.lack and math.isnan(crossings.excess(float(present[0]))) and derivation.open - {label, *moving}:
        return _formulas_only(system, derivation, label, candidates, notes)
    values = crossings.find(float(present[0]), candidates.numbers)
    if not complete and crossings.tried:
        reach = f"from {digits(crossings.tried[0])} to {digits(crossings.tried[-1])}"
        notes.insert(0, f"The search went {reach}; it can miss two crossings that lie close together.")
    expressions = tuple(_formula_for(value, candidates, formulas) for value in values)
    if expressions == (None,) and not (moving or derivation.open or declared.indices):
        scaled, caveat = scaled_threshold(derivation, label)
        expressions, notes = (public(scaled),), caveat + notes
    return Threshold(
        label,
        derivation.name,
        tuple(values),
        expressions,
        complete,
        tuple(notes),
        tuple(_remark(derivation.name, crossings, value) for value in values),
        f"`{derivation.name}` {'passes' if any(map(crossings.jumps, values)) else 'is'} 1 at"
        if values
        else _no_crossing(derivation.name, label, crossings),
        system,
    )


def _propose(formulas: Linearised, label: str, elements: list[str], found: _Candidates) -> None:
    """Fills `found` as it goes, so that what is there counts even if time runs out."""
    reference, symbols = formulas.reference, formulas.symbols
    variable = symbols[label]
    moving, alike = followers(symbols, elements), {symbols[element]: variable for element in elements}

    def varying(formula: Symbolic) -> Symbolic:
        formula = formula.xreplace(moving)
        totals = {name: total.xreplace(moving) for name, total in formulas.totals.items()}
        return formula.xreplace({n: total for n, total in totals.items() if total.has(*alike)}).xreplace(alike)

    if formulas.radius is not None:
        radius = varying(formulas.radius)
        for branch in radius.args if isinstance(radius, sympy.Max) else [radius]:
            power = reference.forms.tidy(without_radicals(branch)[0])
            found.formulas += inverted(power, variable, sympy.S.One, reference)
        found.numbers += map(reference.value, found.formulas)
    try:
        for determinant in formulas.criticality():
            roots = polynomial_roots(varying(determinant), variable, reference)
            found.numbers += roots.numbers
            found.formulas += roots.formulas
    except NotRational:
        return
    found.complete = True


def _formula_for(value: float, candidates: _Candidates, formulas: Linearised | None) -> Symbolic | None:
    fitting = [f for f in candidates.formulas if formulas and formulas.reference.agrees(f, value, 1e-7)]
    return public(min(fitting, key=sympy.count_ops, default=None))


def _formulas_only(
    system: System, derivation: Derivation, label: str, candidates: _Candidates, notes: list[str]
) -> Threshold:
    """The closed forms that are not plainly out of range, since without values none can be tried."""
    assert derivation.lack and derivation.formulas
    reference, shortest = derivation.formulas.reference, dict[str, Symbolic]()
    signed = reference.forms.sign(reference.symbols[label]) != 1
    for formula in sorted(candidates.formulas, key=sympy.count_ops):
        if signed or reference.forms.sign(formula) != -1:
            shortest.setdefault(f"{reference.value(formula):.9g}", formula)
    if not shortest:
        raise derivation.lack
    notes.insert(0, "Parameters lack values, so these are candidates: each counts only where it is in range.")
    expressions = tuple(map(public, shortest.values()))
    summary = f"`{derivation.name}` can be 1 at"
    return Threshold(
        label, derivation.name, (), expressions, False, tuple(notes), ("",) * len(shortest), summary, system
    )


def _remark(name: str, crossings: Crossings, value: float) -> str:
    below, above = crossings.beside(value)
    jump = f"{name} jumps across 1; " if crossings.jumps(value) or abs(below - above) > 0.05 else ""
    if below < 0 and above < 0:
        return f"{name} < 1 either side"
    return f"{jump}{name} < 1 {'below' if below < 0 else 'above'} this" if below < 0 or above < 0 else ""


def _no_crossing(name: str, label: str, crossings: Crossings) -> str:
    seen = [1 + crossings.excess(point) for point in crossings.tried]
    if len(seen) < 2:
        return f"`{name}` is not defined for other values of `{label}`."
    if math.isclose(min(seen), max(seen), rel_tol=1e-10):
        return f"`{name}` is {digits(seen[0])} whatever the value of `{label}`."
    if min(seen) < 1 < max(seen):
        return f"`{name}` passes 1 only across values of `{label}` for which it is not defined."
    side, nearest = ("above", min(seen)) if max(seen) > 1 else ("below", max(seen))
    return f"No value of `{label}` makes `{name}` 1: it stays {side}, and comes no nearer than {digits(nearest)}."

"""The values of one parameter at which a threshold number is 1."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy

from compartc._algebra.short.glossary import length
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.bifurcation.diagram import persistence_note
from compartc._analysis.formatting import Notation, condition_notes, public, sides
from compartc._analysis.invasion.caveats import QUESTIONS
from compartc._analysis.invasion.derivation import Derivation, derive
from compartc._analysis.invasion.linearisation import linearise
from compartc._analysis.invasion.placeholders import draws
from compartc._analysis.invasion.scaling import scaled_threshold
from compartc._analysis.invasion.variation import following, holding, parameter_element
from compartc._analysis.periodic.radius import periodic_radius
from compartc._analysis.short import ShortForm, definition_blocks, derived_vocabulary, first_that_agrees, is_brief
from compartc._analysis.thresholds.candidates import Candidates
from compartc._analysis.thresholds.crossings import Crossings
from compartc._analysis.thresholds.periodic import periodic_notes
from compartc._base.errors import UsageError, listing
from compartc._document.blocks import Block, Equation, Note, Paragraph, named
from compartc._document.cells import digits
from compartc._document.result import Result
from compartc._dynamics.targets import R0
from compartc._model.baselines import Baselines, with_baselines
from compartc._model.elements import element_names
from compartc._model.expression import Floats
from compartc._model.settings import with_values
from compartc._model.system import Parameter, System
from compartc._model.values import parameter_values

# Above this many compartments, the numeric search uses fewer points.
_FINE_SEARCH = 300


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
    #: Relations under which the formulas hold. If `parameter` appears in one, it has the threshold's value.
    conditions: tuple[Symbolic, ...] = ()
    #: `expressions` in names for the exit rates and the disease-free values. Its `expression` is the first of them.
    short: ShortForm | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "parameter": self.parameter,
            "of": self.of,
            "values": list(self.values),
            "expressions": Notation(self._system).texts(self.expressions),
            "short": self.short and self.short._to_dict(self._system),
            "conditions": Notation(self._system).texts(self.conditions),
            "complete": self.complete,
            "notes": list(self.notes),
        }

    def _blocks(self) -> list[Block]:
        values = self.values or [None] * len(self.expressions)
        rows = zip((self.short or self).expressions or (), values, self._remarks, strict=True)
        equations = [Equation(sides(named(self.parameter), f, v, self._system), remark) for f, v, remark in rows]
        where = definition_blocks(self.short._names, self._system) if self.short else []
        return [Paragraph(self._summary), *equations, *where, *map(Note, self.notes)]


def threshold(
    system: System, parameter: str, name: str | None = None, time: float = 0.0, hold: Sequence[str] = ()
) -> Threshold:
    system = holding(system, hold)
    declared, position, label = parameter_element(system, parameter)
    if (baselines := with_baselines(system, [label])).names:
        return _baseline_threshold(baselines, label, lambda own, target: threshold(own, target, name, time))
    derivation = derive(system, name, time)
    formulas, name = derivation.formulas, derivation.name
    known = derivation.numbers.dynamics.parameters
    # A parameter that nothing here reads may have no value, and the search can then begin anywhere in its range.
    known = known if declared.name in known else parameter_values(system, next(draws(system)))
    present, candidates = _present_value(system, declared, label, known[declared.name][position]), None
    if formulas:
        formulas.reference.values[label] = present
        candidates = Candidates(formulas, label, [label] if position else element_names(system, label))
        derivation.attempt(candidates.solve)
    notes = [derivation.budget.note()] if derivation.budget.ran_out else []
    moving = following(system, [declared.name])
    notes += [*_following_notes(label, moving), *derivation.notes]
    numeric = derivation.numeric_system(system) or system
    complete = bool(candidates and candidates.complete and formulas and not formulas.reference.conditions)
    # Where algebra has listed every crossing, the search only confirms them.
    crossings = _crossings(numeric, declared, label, partial(_frozen_radius, name, time), fine=not complete)
    if (
        candidates
        and derivation.missing_error
        and math.isnan(crossings.excess(present))
        and derivation.open - {label, *moving}
    ):
        return _formulas_only(system, derivation, label, candidates, notes)
    found = crossings.find(present, candidates.numbers if candidates else ())
    notes = ([] if complete else _search_notes(crossings)) + notes
    if not derivation.open and name == R0 and (position or not declared.indices):
        notes += _persistence_notes(system, declared, label, found, crossings, time)
    notes += _other_thresholds(numeric, derivation, declared, label, present)
    exact, conditions = _confirmed_formulas(derivation, candidates, found) if candidates else ([None] * len(found), [])
    if exact == [None] and not (moving or derivation.open or declared.indices):
        exact[0], scaling_notes = scaled_threshold(derivation, label)
        notes = scaling_notes + notes
        conditions = formulas.reference.conditions if formulas and exact[0] is not None else []
    verb = "passes" if any(map(crossings.jumps, found)) else "is"
    return Threshold(
        label,
        name,
        tuple(found),
        tuple(map(public, exact)),
        complete,
        (*notes, *condition_notes(conditions, system)),
        tuple(_remark(name, crossings, value) for value in found),
        f"`{name}` {verb} 1 at" if found else _no_crossing(name, label, crossings),
        system,
        tuple(map(plain, conditions)),
        _short_form(derivation, candidates, exact, found),
    )


def periodic_threshold(
    system: System, parameter: str, name: str | None, hold: Sequence[str], period: float, start: float | None
) -> Threshold:
    """The values of `parameter` at which the periodic threshold number is 1. They come from a search."""
    system = holding(system, hold)
    declared, position, label = parameter_element(system, parameter)
    if (baselines := with_baselines(system, [label])).names:
        return _baseline_threshold(
            baselines, label, partial(periodic_threshold, name=name, hold=(), period=period, start=start)
        )
    here = periodic_radius(system, name, period, start)
    present = _present_value(
        system, declared, label, parameter_values(system).get(declared.name, np.array(1.0))[position]
    )
    crossings = _crossings(system, declared, label, lambda own: periodic_radius(own, name, period, start).value, False)
    found = crossings.find(present, ())
    notes = [*_search_notes(crossings), *_following_notes(label, following(system, [declared.name]))]
    return Threshold(
        label,
        here.name,
        tuple(found),
        (None,) * len(found),
        False,
        (*notes, *periodic_notes(system, here, period)),
        tuple(_remark(here.name, crossings, value) for value in found),
        f"The periodic `{here.name}` is 1 at" if found else _no_crossing(here.name, label, crossings),
        system,
    )


def _present_value(system: System, declared: Parameter, label: str, elements: Floats) -> float:
    """The value that the varied elements share."""
    if len(values := np.unique(elements)) > 1 and declared.value is not None:
        hint = f"name one, such as `{element_names(system, label)[0]}`, or multiply them all by a new parameter"
        raise UsageError._of("E805", f"the elements of `{label}` differ, so it has no single threshold", hint=hint)
    return float(values[0])


def _following_notes(label: str, moving: Sequence[str]) -> list[str]:
    note = f"As `{label}` changes, the formula of {listing(moving)} is followed; --hold keeps a value fixed."
    return [note] if moving else []


def _search_notes(crossings: Crossings) -> list[str]:
    if not crossings.tried:
        return []
    reach = f"from {digits(crossings.tried[0])} to {digits(crossings.tried[-1])}"
    return [f"The search went {reach}; it can miss two crossings that lie close together."]


def _frozen_radius(name: str, time: float, system: System) -> float:
    return linearise(system, name, time, thorough=False).radius


def _short_form(
    derivation: Derivation, candidates: Candidates | None, formulas: Sequence[Symbolic | None], values: Sequence[float]
) -> ShortForm | None:
    """Solve for the thresholds again, in names for what does not depend on the parameter."""
    if not candidates or all(public(formula) is None for formula in formulas):
        return None
    words, options = derived_vocabulary(derivation, candidates.varying), [list(formulas)]
    if words and not all(formula is None or is_brief(formula, words.glossary) for formula in formulas):
        own = [None if formula is None else words.glossary.with_names(words.own(formula)) for formula in formulas]
        if words.linearised and values:
            again = candidates.of(words.linearised)
            derivation.attempt(again.solve)
            pairs = zip(own, map(again.formula_for, values), strict=True)
            own = [old if old is None or new is None else min(new, old, key=length) for old, new in pairs]
        options.insert(0, own)
    found = first_that_agrees(derivation, words, options, values)
    shown = tuple(found.formulas if found else map(public, formulas))
    return ShortForm(shown[0], shown, _names=found.names if found else {})


def _crossings(
    system: System, declared: Parameter, label: str, radius: Callable[[System], float], fine: bool
) -> Crossings:
    """The numeric search over the declared range of the parameter or element `label`."""
    return Crossings(
        lambda value: radius(with_values(system, {label: value})),
        -math.inf if declared.lower is None else float(declared.lower),
        math.inf if declared.upper is None else float(declared.upper),
        fine=fine and system.state_size <= _FINE_SEARCH,
    )


def _persistence_notes(
    system: System, declared: Parameter, label: str, values: Sequence[float], crossings: Crossings, time: float
) -> Iterator[str]:
    """Notes on endemic equilibria that lie where R0 < 1, as they do beside a backward bifurcation."""
    ends = [-math.inf if declared.lower is None else float(declared.lower), *values]
    ends.append(math.inf if declared.upper is None else float(declared.upper))
    for place, value in enumerate(values):
        for excess, bound in zip(crossings.beside(value), (ends[place], ends[place + 2]), strict=True):
            if excess < 0 and (note := persistence_note(system, label, value, bound, time)):
                yield note


def _other_thresholds(
    system: System, derivation: Derivation, declared: Parameter, label: str, present: float
) -> Iterator[str]:
    """Notes with the thresholds of the variants that the caveats name. Shedding does not move a threshold."""
    target, time = derivation.numbers.target, derivation.numbers.dynamics.time
    for kind in dict.fromkeys(c.kind for c in derivation.caveats if c.kind in ("initial", "share")):
        name = f"{target.base_name}_{kind}"
        if values := _crossings(system, declared, label, partial(_frozen_radius, name, time), False).find(present, ()):
            at = " and ".join(map(digits, values))
            yield f"{QUESTIONS[kind].capitalize()}, the threshold is at `{label}` = {at}."


def _confirmed_formulas(
    derivation: Derivation, candidates: Candidates, values: Sequence[float]
) -> tuple[list[Symbolic | None], list[Symbolic]]:
    """The shortest candidate that gives each threshold, or None, and the conditions under which those hold."""
    chosen: list[Symbolic | None] = [None] * len(values)
    conditions: list[Symbolic] = []
    for place, value in enumerate(values):
        if (formula := candidates.formula_for(value)) is not None:
            own = derivation.attempt(partial(candidates.conditions_for, formula))
            chosen[place] = None if own is None else formula
            conditions += own or []
    return chosen, list(dict.fromkeys(conditions))


def _baseline_threshold(baselines: Baselines, label: str, find: Callable[[System, str], Threshold]) -> Threshold:
    """Find the threshold of a parameter that has a relative setting. As in a sweep, it is the value before it."""
    system, target = baselines.system, baselines.target(label)
    found = find(system, target)
    parameter, position, _ = parameter_element(system, label)
    after = (parameter_values(with_values(system, {target: v}))[parameter.name][position] for v in found.values)
    shown = " or ".join(digits(float(value.flat[0])) for value in after if np.ptp(value) == 0)
    note = f"This is the value of `{label}` before its relative setting is applied (`{target}`), as in a sweep."
    note += f" After the setting it is {shown}." if shown else ""
    return replace(found, parameter=label, notes=(note, *found.notes))


def _formulas_only(
    system: System, derivation: Derivation, label: str, candidates: Candidates, notes: list[str]
) -> Threshold:
    """The closed forms that are not plainly out of range, since without values none can be confirmed."""
    assert derivation.missing_error and derivation.formulas
    reference, shortest = derivation.formulas.reference, dict[str, Symbolic]()
    signed = reference.forms.sign(reference.symbols[label]) != 1
    for formula in sorted(candidates.formulas, key=sympy.count_ops):
        if signed or reference.forms.sign(formula) != -1:
            shortest.setdefault(f"{reference.value(formula):.9g}", formula)
    if not shortest:
        raise derivation.missing_error
    conditions = list(reference.conditions)
    if isinstance(radius := derivation.formulas.radius, sympy.Max):
        conditions.append(sympy.Le(radius, 1, evaluate=False))
    first = "Parameters lack values, so these are candidates: each counts only where it is in range."
    return Threshold(
        label,
        derivation.name,
        (),
        tuple(map(public, shortest.values())),
        False,
        (first, *notes, *condition_notes(conditions, system)),
        ("",) * len(shortest),
        f"`{derivation.name}` can be 1 at",
        system,
        tuple(map(plain, conditions)),
        _short_form(derivation, candidates, list(shortest.values()), ()),
    )


def _remark(name: str, crossings: Crossings, value: float) -> str:
    """Say on which side of a threshold the number is below 1."""
    below, above = crossings.beside(value)
    jump = f"{name} jumps across 1; " if crossings.jumps(value) or abs(below - above) > 0.05 else ""
    if below < 0 and above < 0:
        return f"{name} < 1 either side"
    return f"{jump}{name} < 1 {'below' if below < 0 else 'above'} this" if below < 0 or above < 0 else ""


def _no_crossing(name: str, label: str, crossings: Crossings) -> str:
    """Say why the search found no threshold."""
    seen = [1 + crossings.excess(point) for point in crossings.tried]
    if len(seen) < 2:
        return f"`{name}` is not defined for other values of `{label}`."
    if math.isclose(min(seen), max(seen), rel_tol=1e-10):
        return f"`{name}` is {digits(seen[0])} whatever the value of `{label}`."
    if min(seen) < 1 < max(seen):
        return f"`{name}` passes 1 only across values of `{label}` for which it is not defined."
    side, nearest = ("above", min(seen)) if max(seen) > 1 else ("below", max(seen))
    return f"No value of `{label}` makes `{name}` 1: it stays {side}, and comes no nearer than {digits(nearest)}."

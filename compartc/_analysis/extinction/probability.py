"""The probability that infection dies out, from the branching process at the disease-free state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.budget import Budget
from compartc._algebra.generating import Offspring
from compartc._algebra.next_generation import Linearised
from compartc._algebra.short.glossary import Definition, Kind, length
from compartc._algebra.symbols import Symbolic, plain
from compartc._analysis.extinction.branching import Branching, require_counts
from compartc._analysis.extinction.result import Extinction, SimulatedExtinction
from compartc._analysis.extinction.runs import RunRequest, simulated_extinction
from compartc._analysis.formatting import Notation, compartment_parts, condition_notes, public
from compartc._analysis.invasion.derivation import Derivation, derive
from compartc._analysis.invasion.linearisation import Linearisation, linearise
from compartc._analysis.short import (
    ShortForm,
    ShortFormulas,
    Vocabulary,
    derived_vocabulary,
    first_that_agrees,
    short_formulas,
)
from compartc._base.errors import SpecError, listing
from compartc._model.expression import Floats
from compartc._model.passes.stages import unstage
from compartc._model.system import System
from compartc._model.values import initial_state, parameter_values

# With more types than these, there are no formulas, and no expectation matrix.
_MOST_FORMULAS = 40
_LARGEST_MATRIX = 500
_HIGHEST_EXPANDED_POWER = 3
# A chance with more characters than this gets a name before it is raised to a power.
_LONGEST_FACTOR = 8
# The share of the uninfected that may start elsewhere than in the disease-free state without a note.
_DISPLACED = 0.05


class _ExtinctionFormulas(NamedTuple):
    """The generating functions, the expectation matrix and the fixed point, each None if it has no formula."""

    functions: Mapping[str, Symbolic] | None = None
    expectation: Symbolic | None = None
    fixed_point: Mapping[str, Symbolic] | None = None
    # The types that die out for certain at these values but not at all values, as `fixed_point` assumes.
    assumed_extinct: Sequence[str] = ()
    # The fixed point in names for the disease-free values and the spec's `let`s.
    named_point: Mapping[str, Symbolic] | None = None


def extinction_probability(system: System, time: float = 0.0) -> float:
    """Return the probability of extinction from the initial state, without deriving any formula."""
    return math.exp(Branching(linearise(system, None, time)).log_probability)


def extinction(system: System, time: float = 0.0, request: RunRequest | None = None) -> Extinction:
    """Return the full analysis with the model frozen at `time`, and with exact runs if `request` asks for them."""
    derivation = derive(system, None, time)
    numeric = not derivation.missing_error
    process = Branching(derivation.numbers, has_values=numeric)
    if not numeric and (initial := _stated_initial_state(system)) is not None:
        require_counts(derivation.numbers.dynamics.system, initial, derivation.numbers.infected)
    types, notation = derivation.numbers.names, Notation(derivation.numbers.dynamics.system)
    variables = [notation.fresh(f"x_{k + 1}") for k in range(len(types))] if len(types) <= _MOST_FORMULAS else []
    words = derived_vocabulary(derivation) if variables else None
    formulas = _formulas(derivation, words, process, variables)
    if derivation.missing_error and (request or not formulas.functions):
        raise derivation.missing_error
    chances = dict(zip(types, np.exp(process.logarithms).tolist(), strict=True))
    counts = dict(zip(types, map(int, process.counts), strict=True))
    first_stage = {name: parts[0] for name, parts in compartment_parts(system).items() if parts[0] in chances}
    closed = formulas.fixed_point or {}
    by_type = _first_cases(derivation, counts)
    expression = _initial_state_formula(closed, by_type)
    short = _short_form(derivation, words, formulas, first_stage, by_type)
    simulated = request and simulated_extinction(system, process, request)
    return Extinction(
        probability=math.exp(process.log_probability) if numeric else None,
        outbreak=0.0 - math.expm1(process.log_probability) if numeric else None,
        expression=expression,
        per_compartment={name: chances[first] if numeric else None for name, first in first_stage.items()},
        expressions={name: public(closed.get(first)) for name, first in first_stage.items()},
        r0=derivation.numbers.radius if numeric else None,
        types=tuple(types),
        fixed_point=tuple(chances.values()) if numeric else None,
        variables=tuple(variables) if formulas.functions else (),
        generating_functions=formulas.functions,
        expectation=process.expectation if numeric and len(types) <= _LARGEST_MATRIX else None,
        expectation_expression=formulas.expectation,
        simulated=simulated,
        notes=(*_notes(derivation, process, formulas), *_exponent_notes(expression), *_run_notes(process, simulated)),
        _counts={name: counts[first] for name, first in first_stage.items()} if numeric else {},
        _notation=notation,
        short=short,
        _short_steps=_short_steps(derivation, words, variables, short),
    )


def _short_steps(
    derivation: Derivation, words: Vocabulary | None, variables: list[Symbolic], short: ShortForm | None
) -> ShortFormulas | None:
    """Return the generating functions and then the entries of the expectation matrix, with names put in."""
    if words is None or (named := words.linearised) is None:
        return None

    def work() -> ShortFormulas:
        offspring = Offspring(named, variables)
        formulas = map(words.glossary.with_names, [*offspring.functions().values(), *offspring.expectation()])
        return short_formulas(words.glossary, list(formulas), derivation.open, short.where if short else ())

    return derivation.attempt(work)


def _short_form(
    derivation: Derivation,
    words: Vocabulary | None,
    found: _ExtinctionFormulas,
    first_stage: Mapping[str, str],
    powers: Mapping[str, Symbolic],
) -> ShortForm | None:
    """Write each compartment's chance through R0 and the exit rates, and that of the initial state as their product."""
    formulas, closed = derivation.formulas, found.fixed_point
    if not closed or not formulas or not words or any(public(chance) is None for chance in closed.values()):
        return None

    def work() -> list[Symbolic]:
        own = {name: words.shortened(chance) for name, chance in (found.named_point or closed).items()}
        factors = []
        for name, power in ((name, power) for name, power in powers.items() if power and own[name] != 1):
            base = own[name]
            if length(base) > _LONGEST_FACTOR:
                definition = Definition(base, Kind.THRESHOLD, f"extinction from one in `{name}`")
                base = words.glossary.define(words.glossary.fresh(f"q_{name}"), definition)
            factors.append(base ** words.own(power))
        return [sympy.Mul(*factors), *(own[first] for first in first_stage.values())]

    numbers = [None, *(formulas.reference.value(closed[first]) for first in first_stage.values())]
    options = derivation.attempt(work)
    if not options or not (short := first_that_agrees(derivation, words, [options], numbers)):
        return None
    return ShortForm(short.formulas[0], dict(zip(first_stage, short.formulas[1:], strict=True)), _names=short.names)


def _stated_initial_state(system: System) -> Floats | None:
    """Return the initial state, or None if it reads a parameter that has no value."""
    try:
        return initial_state(unstage(system), parameter_values(system))
    except SpecError:
        return None


def _formulas(
    derivation: Derivation, words: Vocabulary | None, process: Branching, variables: list[Symbolic]
) -> _ExtinctionFormulas:
    certain = not derivation.missing_error and not process.logarithms.any()
    found = _ExtinctionFormulas(fixed_point=dict.fromkeys(derivation.numbers.names, sympy.S.One) if certain else None)
    if not variables or (linear := derivation.formulas) is None:
        return found
    offspring = Offspring(linear, variables)
    functions = {name: plain(function) for name, function in offspring.functions().items()}
    point, in_names = found.fixed_point, None
    if not point and words and (named := words.linearised):
        in_names = derivation.attempt(lambda: _fixed_point(derivation, named, Offspring(named, variables), process))
    if not point:
        # The form in parameters alone is the tidier, but it can be written out from the other if it is slow.
        work = partial(_fixed_point, derivation, linear, offspring, process)
        point = (replace(derivation, budget=Budget(derivation.budget.seconds / 8)) if in_names else derivation).attempt(
            work
        )
    if not point and in_names and words:
        point = {name: words.glossary.written_out(chance) for name, chance in in_names.items()}
    assumed = [name for name in offspring.reproducing_types() if point and point[name] == 1]
    return _ExtinctionFormulas(functions, plain(offspring.expectation()), point, assumed, in_names)


def _fixed_point(
    derivation: Derivation, linear: Linearised, offspring: Offspring, process: Branching
) -> Mapping[str, Symbolic] | None:
    """Return the closed form that gives the numbers. Without numbers, return the only one that differs from 1."""
    if derivation.missing_error:
        points = list(offspring.fixed_points(offspring.reproducing_types()))
        return points[0] if len(points) == 1 else None
    chances = dict(zip(linear.infected, np.exp(process.logarithms).tolist(), strict=True))
    surviving = [name for name, log in zip(linear.infected, process.logarithms, strict=True) if log < 0]
    agreeing = (
        point
        for point in offspring.fixed_points(surviving)
        if all(linear.reference.agrees(point[name], chance) for name, chance in chances.items())
    )
    return next(agreeing, None)


def _first_cases(derivation: Derivation, counts: Mapping[str, int]) -> dict[str, Symbolic]:
    """Return the number of first cases of each type, as a formula."""
    powers: dict[str, Symbolic] = {name: sympy.Integer(count) for name, count in counts.items()}
    if linear := derivation.formulas:
        # A count that parameters set stays their formula, rounded unless it is one parameter with a whole value.
        for name, start in linear.symbols.initial_values().items():
            if name in counts and start.free_symbols:
                is_whole = start.is_Symbol and (
                    derivation.missing_error or linear.reference.agrees(start, counts[name])
                )
                powers[name] = start if is_whole else sympy.floor(start + sympy.S.Half)
    return powers


def _initial_state_formula(closed: Mapping[str, Symbolic], powers: Mapping[str, Symbolic]) -> Symbolic | None:
    """Return the product of the closed forms `closed`, each to the power of its number of first cases."""
    if not closed:
        return None
    factors = [(public(closed[name]), plain(n)) for name, n in powers.items() if n and closed[name] != 1]
    if any(chance is None for chance, _ in factors):
        return None
    if any(n.is_Integer and n > _HIGHEST_EXPANDED_POWER for _, n in factors):
        # SymPy would raise each numeric factor to the power, and write out all its digits.
        return sympy.Mul(*(c if n == 1 else sympy.Pow(c, n, evaluate=False) for c, n in factors), evaluate=False)
    return public(sympy.Mul(*(chance**n for chance, n in factors)))


def _notes(derivation: Derivation, process: Branching, formulas: _ExtinctionFormulas) -> list[str]:
    notes, linear = [], derivation.formulas
    if derivation.missing_error:
        cause = derivation.missing_error.diagnostics[0].message.removesuffix(", and this needs numbers")
        notes.append(f"There are no numbers, as {cause}. The closed forms hold while they are below 1.")
    else:
        notes += _start_notes(derivation.numbers, process)
        if not process.logarithms.any():
            notes.append("R0 is not above 1, so extinction is certain.")
        elif formulas.fixed_point:
            certain = listing(formulas.assumed_extinct, most=_MOST_FORMULAS)
            also = certain and f", and while extinction from {certain} is certain"
            notes.append(f"The closed forms hold while they are below 1{also}.")
    if derivation.budget.ran_out:
        notes.append(derivation.budget.note())
    elif not formulas.fixed_point:
        cause = derivation.obstacle or "it needs more than one square root, or has too many terms"
        notes.append(f"There is no formula for the fixed point: {cause}.")
    if linear and formulas.functions:
        notes += condition_notes([plain(c) for c in linear.reference.conditions], linear.symbols.system)
    return notes + derivation.notes


def _exponent_notes(expression: Symbolic | None) -> list[str]:
    powers = expression.atoms(sympy.Pow) if expression is not None else ()
    counts = sorted({power.exp.name for power in powers if power.exp.is_Symbol})
    return [f"The formula for the initial state needs a whole number for {listing(counts)}."] if counts else []


def _start_notes(linear: Linearisation, process: Branching) -> list[str]:
    initial, notes = process.initial, []
    if len(rounded := np.flatnonzero(np.abs(initial[linear.infected] - process.counts) > 1e-9)):
        names = listing(linear.names[at] for at in rounded)
        notes.append(f"A branching process counts individuals, so the initial value is rounded for {names}.")
    if not process.counts.any():
        notes.append("Nobody is infected at the start; give `init`, or --init, a first case.")
    gaps = np.delete(np.abs(initial - linear.state), linear.infected)
    if process.counts.any() and gaps.sum() > _DISPLACED * np.abs(linear.state).sum():
        notes.append(
            "The initial state is far from the disease-free state, at which these probabilities hold. "
            "--simulate runs from the initial state itself."
        )
    return notes


def _run_notes(process: Branching, runs: SimulatedExtinction | None) -> list[str]:
    notes = []
    if runs and runs.undecided:
        notes.append(
            f"At t = {runs.until:g}, {runs.undecided:,} runs had neither died out nor become a major outbreak. "
            "They count as not extinct; --until sets that time."
        )
    if runs and not runs.interval[0] <= math.exp(process.log_probability) <= runs.interval[1]:
        notes.append(
            "The interval misses the branching value. Chance does that one time in 20; so do a small population, "
            "R0 near 1, and rates that change in time."
        )
    return notes

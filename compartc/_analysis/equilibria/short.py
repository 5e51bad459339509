"""The short form of each equilibrium: through the forces of infection, or from its closed form through R0."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Mapping, Sequence
from itertools import compress

import numpy as np
import sympy

from compartc._algebra.existence import ClosedForm
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.short.forces import ForceSolver, ShortState
from compartc._algebra.short.glossary import Definition, Glossary, Kind
from compartc._algebra.short.hazards import Populations, linear_equations
from compartc._algebra.short.rewriting import Conditions, rewritten
from compartc._algebra.signs import with_implied_ranges
from compartc._algebra.symbols import Symbolic, replaced
from compartc._analysis.equilibria.symbolic_problem import SymbolicProblem
from compartc._analysis.invasion.derivation import Derivation, element_values
from compartc._analysis.invasion.populations import NOWHERE
from compartc._analysis.short import ShortForm, ShortFormulas, Vocabulary, short_formulas, vocabulary
from compartc._dynamics.matrices import Mask, connected_labels, stoichiometry_matrix
from compartc._dynamics.problem import SteadyStateProblem
from compartc._model.expression import Floats


class StateShortener:
    """Derives the short forms of one model's equilibria, which share the names of `words`.

    `derivation` is that of R0, if the model has one. The parameters in `unknown` have placeholders for values.
    """

    def __init__(self, symbolic: SymbolicProblem, derivation: Derivation | None, unknown: frozenset[str]) -> None:
        self._symbolic, self.unknown = symbolic, unknown
        problem = symbolic.problem
        self.groups = _groups(problem, derivation)
        self._populations: Populations | None = None
        if derivation and derivation.formulas:
            self.words = vocabulary(derivation.formulas, derivation.name, suffix="_0")
            if self.words.linearised:
                self._populations = Populations(self.words.linearised.state, self.groups)
        else:
            reference = Reference(symbolic.symbols, element_values(problem.system, problem.dynamics.parameters))
            self.words = Vocabulary(Glossary(with_implied_ranges(reference), reference.values))
        self._levels = self._named_levels()

    def _named_levels(self) -> dict[Symbolic, Symbolic]:
        """Return the glossary's name for each conserved total that closed forms call by a name."""
        symbolic, glossary, names = self._symbolic, self.words.glossary, {}
        for weights, level, start in zip(symbolic.weights, symbolic.levels, symbolic.starts, strict=True):
            if level.is_Symbol and level != start:
                state = self._populations.state if self._populations else {}
                held = sympy.Add(*(w * state.get(n, 0) for w, n in zip(weights, symbolic.problem.names, strict=True)))
                if level in symbolic.sizes and held.is_Symbol and glossary.reference.agrees(held, float(start)):
                    names[level] = held
                elif (own := glossary.symbol(level.name)) is None or level in symbolic.sizes:
                    name = glossary.fresh(level.name) if level in symbolic.sizes else level.name
                    names[level] = glossary.define(name, Definition(start, Kind.STATE, "conserved total"), True)
                else:
                    names[level] = own
        return names

    def solver(self, empty: Mask, given: Mapping[str, Symbolic]) -> ForceSolver:
        """Return the solver for the equilibria in which the compartments `empty` are 0."""
        symbolic, shared = self._symbolic, self.words.glossary
        absent, glossary = list(compress(symbolic.problem.names, empty)), shared.copy()
        equations = linear_equations(glossary, {**given, **symbolic.time}, absent, self._populations)
        # An exit rate keeps its name in the other equilibria.
        for symbol, definition in list(glossary.definitions.items()):
            if symbol not in shared.definitions:
                shared.define(symbol, definition)
        return ForceSolver(equations, self.words.criteria, given)

    def from_closed_form(self, form: ClosedForm) -> ShortState:
        """Return `form` with names put in, and with its root's coefficients and its conditions shortened."""
        glossary, criteria = self.words.glossary.copy(), self.words.criteria

        def own(formula: Symbolic) -> Symbolic:
            return self.words.own(replaced(formula, self._levels))

        names, changes = [], {}
        if root := form.root:
            letter = glossary.letter(Kind.COEFFICIENT)
            for power, formula in zip((2, 1, 0), root.coefficients, strict=True):
                definition = Definition(rewritten(glossary, criteria, own(formula)), Kind.COEFFICIENT)
                names.append(glossary.define(glossary.fresh(f"{letter}{power}"), definition))
            lettered = root._replace(coefficients=tuple(names))
            glossary.define(root.symbol, Definition(lettered.value, Kind.FORCE))
            changes = {root.is_real: lettered.is_real}
        values = {name: rewritten(glossary, criteria, own(value), expand=False) for name, value in form.values.items()}
        conditions = Conditions(glossary, criteria)
        conditions.add_all(own(condition.xreplace(changes)) for condition in form.conditions)
        return ShortState(glossary, values, conditions.result(), root.symbol if root else None, tuple(names))

    def coefficients(self, formulas: Sequence[Symbolic | None], earlier: Collection[str]) -> ShortFormulas:
        """Lay out the coefficients of a characteristic polynomial, with no new name that is one of `earlier`."""
        glossary = self.words.glossary
        named = [None if formula is None else glossary.with_names(self.words.own(formula)) for formula in formulas]
        return short_formulas(glossary, named, self.unknown, earlier)

    def numbers(self, state: ShortState) -> Floats:
        """Return the value of each compartment in a solution. They are NaN if it is not real at the present values."""
        return np.array([state.glossary.reference.value(state.values[name]) for name in self._symbolic.problem.names])

    def published(
        self, state: ShortState, parts: Mapping[str, Sequence[str]], values: Mapping[str, float] | None
    ) -> ShortForm | None:
        """Lay out a solution for the spec's compartments, whose stages are `parts`, and check it against `values`."""
        glossary = state.glossary

        def total(names: Sequence[str]) -> Symbolic:
            stages = (glossary.symbol(name) or state.values[name] for name in names)
            return state.values[names[0]] if len(names) == 1 else sympy.Add(*stages)

        polynomial = None
        if state.root is not None:
            polynomial = sympy.Add(*(c * state.root**k for k, c in enumerate(reversed(state.coefficients))))
        formulas = [*map(total, parts.values()), polynomial, *state.conditions, *state.equations]
        last = len(formulas) - len(state.equations)
        with contextlib.suppress(NoClosedForm):
            found = short_formulas(glossary, formulas, self.unknown)
            if found.gives((values or {}).values(), 1e-6):
                return ShortForm(
                    expressions=dict(zip(parts, found.formulas, strict=False)),
                    polynomial=found.formulas[len(parts)],
                    conditions=tuple(found.formulas[len(parts) + 1 : last]),
                    equations=tuple(found.formulas[last:]),
                    _names=found.names,
                )
        return None


def as_closed_form(state: ShortState) -> ClosedForm:
    """Return a solution of degree 1 or 2 in parameters alone."""
    values = {name: state.glossary.written_out(formula) for name, formula in state.values.items()}
    return ClosedForm(values, None, (), tuple(map(state.glossary.written_out, state.conditions)))


def _groups(problem: SteadyStateProblem, derivation: Derivation | None) -> list[list[list[str]]]:
    """Return the compartments that flows link, split by the susceptibles that each comes from."""
    moved, names = abs(stoichiometry_matrix(problem.dynamics)), problem.names
    populations: dict[int, dict[int, list[str]]] = {}
    homes = derivation.numbers.disease_free.home.tolist() if derivation else [NOWHERE] * len(names)
    for place, (label, home) in enumerate(zip(connected_labels(moved @ moved.T).tolist(), homes, strict=True)):
        populations.setdefault(label, {}).setdefault(place if home == NOWHERE else home, []).append(names[place])
    return [list(groups.values()) for groups in populations.values()]

"""Equilibria by exact elimination. With numbers it misses none, and with symbols it gives closed forms."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import mpmath
import numpy as np
import sympy

from compartc._algebra.existence import ClosedForm, closed_forms, has_closed_form
from compartc._algebra.nesting import NestedForms
from compartc._algebra.steady import NotSolvable, SteadySolution, SteadyStateEquations
from compartc._algebra.symbols import Symbolic, Symbols, rational, substituted
from compartc._analysis.equilibria.conservation import symbolic_weights
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._model.expression import Floats
from compartc._model.passes.expand import expand, expanded_size
from compartc._model.walk import names

_DIGITS = 60
_MOST_COMPARTMENTS = 120
_MOST_NODES = 20_000

Values = Mapping[Symbolic, Symbolic]


class ConservedTotal(NamedTuple):
    """A weighted sum of the compartments that never changes."""

    weights: list[Symbolic]
    formula: Symbolic
    # Its value: the name of the `let` that holds it, or else a formula of parameters.
    level: Symbolic


class SymbolicProblem:
    """A numeric steady-state problem, restated in SymPy with its strata and stages written out.

    `weights` and `totals` are the conserved totals at the present values. `parameters` holds the exact value of
    each parameter that has one.
    """

    def __init__(self, problem: SteadyStateProblem) -> None:
        if len(problem.initial) > _MOST_COMPARTMENTS or expanded_size(problem.system) > _MOST_NODES:
            raise NotSolvable("it is too large for exact elimination")
        self.problem = problem
        self.system = expand(problem.system)
        self.symbols = Symbols(self.system)
        self.simplifier = NestedForms(self.symbols, self._approximate_value)
        # Whether the last call of `forms` met a solution that has no closed form.
        self.without_closed_form = False
        self.state = [self.symbols[name] for name in problem.names]
        self.time = {"t": rational(problem.dynamics.time)}
        # Large uninfected compartments are eliminated first, so that formulas read "S = N - R", as in papers.
        ranks = np.lexsort((-problem.initial * ~problem.infected, problem.infected))
        self._order = [problem.names[at] for at in ranks]
        self.weights = [[_rational_weight(weight) for weight in row] for row in problem.totals.weights.tolist()]
        self.totals = [sympy.Add(*map(sympy.Mul, row, self.state)) for row in self.weights]
        self._general_totals: dict[frozenset[tuple[str, Symbolic]], list[ConservedTotal] | None] = {}
        self.parameters: dict[str, Symbolic] = {}
        for parameter in self.system.parameters:
            if parameter.value is not None:
                self.parameters[parameter.name] = self.symbols.at(self.parameters).formula(parameter.value)

    @cached_property
    def _initial(self) -> dict[Symbolic, Symbolic]:
        given = self.symbols.initial_values()
        return {symbol: given.get(symbol.name, sympy.S.Zero) for symbol in self.state}

    @cached_property
    def starts(self) -> list[Symbolic]:
        """The value of each total at the start, as a formula of parameters."""
        return [total.xreplace(self._initial) for total in self.totals]

    @cached_property
    def levels(self) -> list[Symbolic]:
        """The name of the `let` that holds each total, or else its value at the start, or one of `sizes` for that."""
        known_names = {*self.problem.names, *(let.name for let in self.system.lets)}
        named = {
            self.symbols.formula(let.value): sympy.Symbol(let.name, nonnegative=True)
            for let in reversed(self.system.lets)
            if names(let.value) <= known_names and not self.problem.in_proportions
        }
        return [
            named.get(total, sympy.Dummy("N_0", positive=True) if start.is_number and start > 1 else start)
            for total, start in zip(self.totals, self.starts, strict=True)
        ]

    @cached_property
    def sizes(self) -> dict[Symbolic, Symbolic]:
        """The number for each symbol that keeps the size of a population apart until a short form has named it."""
        return {level: start for level, start in zip(self.levels, self.starts, strict=True) if level.is_Dummy}

    @cached_property
    def numbers(self) -> dict[Symbolic, Symbolic]:
        """The exact value of each symbol that formulas read, apart from the compartments."""
        known = {self.symbols[name]: value for name, value in self.parameters.items()}
        pairs = zip(self.levels, self.starts, strict=True)
        return known | {level: substituted(start, known) for level, start in pairs if level.is_Symbol}

    def general_totals(self, given: Mapping[str, Symbolic]) -> list[ConservedTotal] | None:
        """Return the totals in a form that holds for all values of the parameters that are not in `given`.

        The result is None if one of the totals is not conserved for all such values.
        """
        if (key := frozenset(given.items())) not in self._general_totals:
            self._general_totals[key] = self._derive_totals(given)
        return self._general_totals[key]

    def _derive_totals(self, given: Mapping[str, Symbolic]) -> list[ConservedTotal] | None:
        values, found = {self.symbols[name]: value for name, value in given.items()}, []
        for present, level, pivot in zip(self.weights, self.levels, self.problem.totals.pivots, strict=True):
            if (weights := symbolic_weights(self.symbols, {**given, **self.time}, present, pivot)) is None:
                return None
            weights = [self.simplifier.tidy(weight) for weight in weights]
            formula = sympy.Add(*map(sympy.Mul, weights, self.state))
            level = level if weights == present else formula.xreplace(self._initial)
            found.append(ConservedTotal(weights, formula, substituted(level, values)))
        return found

    def _solutions(
        self, given: Mapping[str, Symbolic], constraints: list[Symbolic], empty: Collection[str]
    ) -> Iterator[SteadySolution]:
        return SteadyStateEquations(self.symbols, {**given, **self.time}, constraints, self._order).solutions(empty)

    def steady_states(self, empty: Collection[str] = ()) -> tuple[list[SteadyState], int]:
        """Return every non-negative equilibrium with the compartments `empty` at 0, and the highest degree solved."""
        found: list[SteadyState] = []
        degree = 1
        values = {self.symbols[name]: value for name, value in self.parameters.items()}
        constraints = [
            substituted(total - start, values) for total, start in zip(self.totals, self.starts, strict=True)
        ]
        for solution in self._solutions(self.parameters, constraints, empty):
            own = self._continua(solution) if solution.free else self._isolated(solution)
            found += own
            degree = max(degree, int(np.prod([len(parts) - 1 for parts in solution.roots.values()])))
        return self.problem.distinct(found), degree

    def forms(self, given: Mapping[str, Symbolic], empty: Collection[str]) -> list[ClosedForm]:
        """Return the closed forms in which the compartments `empty` are 0 and the parameters `given` are replaced."""
        if (totals := self.general_totals(given)) is None:
            self.without_closed_form = True
            return []
        solutions = list(self._solutions(given, [total.formula - total.level for total in totals], empty))
        self.without_closed_form = not all(map(has_closed_form, solutions))
        return [f for s in filter(has_closed_form, solutions) for f in closed_forms(s, self.symbols, self.simplifier)]

    def _approximate_value(self, formula: Symbolic) -> float:
        value = substituted(formula, self.numbers)
        return float(value) if value.is_comparable else 0.0

    def matches(self, form: ClosedForm, steady: SteadyState) -> bool:
        """Return whether `form` gives the numbers of `steady` at the present values."""
        if len(form.free) != len(steady.free):
            return False
        at = self.values_at(steady.interior)
        known = self.numbers | {symbol: at[symbol] for symbol in form.free}
        if form.root:
            known[form.root.symbol] = substituted(form.root.value, known).evalf(_DIGITS)
        state = self._evaluate_state(form.values, known)
        return state is not None and bool(np.allclose(state, steady.interior, rtol=1e-7, atol=0))

    def values_at(self, state: Floats) -> dict[Symbolic, Symbolic]:
        """Return the exact value of each compartment's symbol at `state`."""
        return {symbol: rational(value) for symbol, value in zip(self.state, state.tolist(), strict=True)}

    def _isolated(self, solution: SteadySolution) -> list[SteadyState]:
        return [SteadyState(state, (), state) for state in self._evaluate_solution(solution, {}).values()]

    def _continua(self, solution: SteadySolution) -> list[SteadyState]:
        """Return the non-negative continua in a solution that has free compartments.

        An interior point is sought at random values of many sizes. If there is none, and a compartment is negative
        wherever the free ones are positive, only the point at which they are 0 remains.
        """
        if not set(solution.free) <= set(self.state):
            raise NotSolvable("a continuum of solutions could not be described")
        free = [self.state.index(symbol) for symbol in solution.free]
        initial = self.values_at(self.problem.initial)
        initial_states = self._evaluate_solution(solution, {symbol: initial[symbol] for symbol in solution.free})
        random, scale = np.random.default_rng(0), max(float(np.abs(self.problem.initial).max()), 1.0)
        for exponent in (-2, -1, -0.5, -0.2, 0, -3, -4, -6, -9, 1, 3) * 3:
            chosen = scale * 10**exponent * random.uniform(0.3, 1, len(free))
            inside_states, nearby_states = (
                self._evaluate_solution(solution, dict(zip(solution.free, map(rational, values), strict=True)))
                for values in (chosen, 0.999 * chosen)
            )
            if inside_states:
                return [
                    SteadyState((nearby_states | initial_states).get(key, at), tuple(free), at)
                    for key, at in inside_states.items()
                ]
        positive = {symbol: sympy.Dummy(positive=True) for symbol in self.state if symbol.is_nonnegative}
        counts = (value for name, value in solution.values.items() if self.symbols[name].is_nonnegative)
        if not any(value.xreplace(positive).is_negative for value in counts):
            raise NotSolvable("a continuum of solutions could not be told to be negative")
        return [
            SteadyState(state, (), state)
            for state in self._evaluate_solution(solution, dict.fromkeys(solution.free, sympy.S.Zero)).values()
        ]

    def _evaluate_solution(self, solution: SteadySolution, free: Values) -> dict[int, Floats]:
        """Return the equilibria at these values of the free compartments, keyed by the order of their roots."""
        states = (self._evaluate_state(solution.values, at) for at in _real_roots(list(solution.roots.items()), free))
        return {rank: s for rank, s in enumerate(states) if s is not None and self.problem.holds(s)}

    def _evaluate_state(self, values: Mapping[str, Symbolic], known: Values) -> Floats | None:
        """Return the formulas `values` as numbers, with rounding errors set to 0, or None if one is not real."""
        found = [substituted(values[name], known).evalf(20, maxn=2 * _DIGITS) for name in self.problem.names]
        if not all(value.is_Float or value == 0 for value in found):
            return None
        state = np.array([float(value) for value in found])
        return np.where(np.abs(state) <= 10.0 ** (15 - _DIGITS) * np.abs(state).max(), 0.0, state)


def _rational_weight(weight: float) -> Symbolic:
    """Return a simple fraction that is close to `weight`, or else its exact decimal value."""
    simple = sympy.Rational(weight).limit_denominator(1000)
    return simple if abs(float(simple) - weight) <= 1e-9 * abs(weight) else rational(weight)


def _real_roots(roots: list[tuple[Symbolic, list[Symbolic]]], known: Values) -> Iterator[Values]:
    """Yield `known` extended by each choice of real values for the roots. A polynomial may read earlier roots."""
    if not roots:
        yield known
        return
    (symbol, parts), later = roots[0], roots[1:]
    context = mpmath.MPContext()
    context.dps = _DIGITS
    values = [substituted(part, known).evalf(_DIGITS) for part in parts]
    if values[0] == 0 or not all(value.is_Float or value == 0 for value in values):
        return
    try:
        found = context.polyroots([context.mpf(value) for value in values], maxsteps=400, extraprec=400)
    except context.NoConvergence:
        raise NotSolvable("the roots of a polynomial could not be separated") from None
    for root in sorted(root.real for root in found if abs(root.imag) <= 1e-25 * abs(root)):
        yield from _real_roots(later, {**known, symbol: sympy.Float(root, _DIGITS)})

"""The exact solutions of dx/dt = 0.

With each non-linear term as a further unknown, the equations are linear. Solving those first leaves one
small polynomial equation for each such term, however many compartments and stages there are.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from compartc._algebra.elimination import Elimination
from compartc._algebra.factoring import Field, NotRational, Ratio, product
from compartc._algebra.symbols import Symbolic, Symbols, is_undefined, rational
from compartc._model.stoichiometry import net_changes

# With more unknowns or cases than these, elimination would only spend the time budget.
_MOST_UNKNOWNS = 6
_MOST_CASES = 64


class NotSolvable(Exception):
    """Exact elimination does not apply. The argument says why, as a clause."""


class SteadySolution(NamedTuple):
    """A solution of dx/dt = 0, or a set of them. It need not be real or non-negative."""

    # For each compartment, a product of factors that may depend on `roots` and `free`.
    values: dict[str, Symbolic]
    # The coefficients, highest power first, of a polynomial with this root. They depend on earlier roots only.
    roots: dict[Symbolic, list[Symbolic]]
    free: tuple[Symbolic, ...]
    # The conditions under which the rates take the branches that were solved.
    regime: tuple[Symbolic, ...]


def terms(rate: Symbolic, state: Collection[Symbolic]) -> list[tuple[Symbolic, Symbolic]]:
    """Split a rate into terms, each as a pair of its coefficient and the factor that reads the state."""
    return [term.as_independent(*state, as_Add=False) for term in sympy.Add.make_args(rate)]


def is_linear(part: Symbolic, state: Collection[Symbolic]) -> bool:
    """Return whether `part` is a linear function of the state, plus a constant."""
    variable = [argument for argument in part.args if not argument.free_symbols.isdisjoint(state)]
    joined = part.is_Add or (part.is_Mul and len(variable) == 1)
    return not variable or (joined and all(is_linear(argument, state) for argument in variable))


def as_piecewise(formula: Symbolic, state: Collection[Symbolic]) -> Symbolic:
    """Return `formula` with each `min`, `max` and `abs` of the state written as a `Piecewise`."""

    def is_kink(part: Symbolic) -> bool:
        return isinstance(part, sympy.Min | sympy.Max | sympy.Abs) and not part.free_symbols.isdisjoint(state)

    def piecewise(part: Symbolic) -> Symbolic:
        first, *rest = part.args
        other = part.func(*rest) if rest else -first
        holds = first <= other if isinstance(part, sympy.Min) else first >= other
        return as_piecewise(sympy.Piecewise((first, holds), (other, True)), state)

    return formula.replace(is_kink, piecewise)


class SteadyStateEquations:
    """Solves dx/dt = 0 together with the equations of the conserved totals.

    `given` holds values for some parameters and for time, and `totals` the conservation laws, as formulas that
    must be 0. Compartments that come late in `order` are the ones that are left as roots or free.
    """

    def __init__(
        self,
        symbols: Symbols,
        given: Mapping[str, Symbolic],
        totals: Sequence[Symbolic],
        order: Sequence[str],
    ) -> None:
        self._symbols = symbols
        self._given = given
        self._totals = totals
        self._state = [symbols[name] for name in order]
        self._cases = 0
        self._seen: set[frozenset[Symbolic]] = set()

    def solutions(self, empty: Collection[str] = ()) -> Iterator[SteadySolution]:
        """Yield every non-negative solution with the compartments `empty` at 0, perhaps with repeats."""
        return self._with_zeros(frozenset(self._symbols[name] for name in empty))

    def _with_zeros(self, zeros: frozenset[Symbolic]) -> Iterator[SteadySolution]:
        """Yield the solutions with `zeros` at 0. The rates are translated anew, so that 0/0 becomes 0."""
        if zeros in self._seen:
            return
        self._seen.add(zeros)
        translation = self._symbols.at({**self._given, **{symbol.name: sympy.S.Zero for symbol in zeros}})
        rates = [translation.formula(flow.rate) for flow in self._symbols.system.flows]
        rates = [as_piecewise(rate.replace(_is_power_of_zero, lambda _: sympy.S.Zero), self._state) for rate in rates]
        for regime, pieces in _regimes(rates, self._state):
            self._cases += 1
            if self._cases > _MOST_CASES:
                raise NotSolvable("its rates have too many cases")
            if not any(map(is_undefined, pieces)):
                yield from self._in_regime(pieces, regime, zeros)

    def _in_regime(
        self, rates: list[Symbolic], regime: tuple[Symbolic, ...], zeros: frozenset[Symbolic]
    ) -> Iterator[SteadySolution]:
        """Yield the solutions for one choice of branches, starting with the linear part of the equations."""
        nonlinear_terms: dict[Symbolic, Symbolic] = {}
        right_sides = self._right_hand_sides(rates, nonlinear_terms)
        self._check_totals(right_sides)
        right_sides += [
            *sympy.ordered(zeros),
            *self._totals,
            *(found for c in regime for found in _equalities(c, self._state)),
        ]
        unknowns = [*nonlinear_terms.values(), *self._state]
        linear = Elimination(field := Field(unknowns, right_sides), len(unknowns))
        for branch in linear.branches(map(field.of, right_sides)):
            known = {symbol: ratio.expression() for symbol, ratio in branch.values.items()}
            if (empty := frozenset(symbol for symbol in self._state if known.get(symbol) == 0)) != zeros:
                yield from self._with_zeros(empty)
                continue
            remaining = [symbol for symbol in unknowns if symbol not in known]
            yield from self._polynomial_part(nonlinear_terms, known, remaining, regime, zeros)

    def _right_hand_sides(self, rates: list[Symbolic], nonlinear_terms: dict[Symbolic, Symbolic]) -> list[Symbolic]:
        """Return the right-hand sides with a symbol for each non-linear term. `nonlinear_terms` gains those symbols."""
        system, state = self._symbols.system, set(self._state)
        changes: dict[str, list[Symbolic]] = {compartment.name: [] for compartment in system.compartments}
        for flow, rate in zip(system.flows, rates, strict=True):
            for coefficient, part in terms(rate, state):
                if not is_linear(part, state):
                    part = nonlinear_terms.setdefault(part, sympy.Dummy(f"flux{len(nonlinear_terms):04}"))
                for ref, change in net_changes(flow).items():
                    changes[ref.name].append(rational(change) * coefficient * part)
        return [sympy.Add(*parts) for parts in changes.values()]

    def _check_totals(self, right_sides: list[Symbolic]) -> None:
        """Give up if a total does not seem conserved.

        Algebra takes numbers such as exp(-1) and exp(-2) to be unrelated, and may then miss that terms cancel.
        """
        state = [self._symbols[compartment.name] for compartment in self._symbols.system.compartments]
        field = Field((), right_sides)
        for total in self._totals if any(symbol.is_number for symbol in field.symbols) else ():
            pairs = zip(state, right_sides, strict=True)
            if field.sum(product([field.of(total.diff(symbol)), field.of(change)]) for symbol, change in pairs).scale:
                raise NotSolvable("its conserved totals involve irrational numbers, and cannot be verified exactly")

    def _polynomial_part(
        self,
        nonlinear_terms: Mapping[Symbolic, Symbolic],
        known: Mapping[Symbolic, Symbolic],
        remaining: list[Symbolic],
        regime: tuple[Symbolic, ...],
        zeros: frozenset[Symbolic],
    ) -> Iterator[SteadySolution]:
        """Solve for the `remaining` unknowns, given the values `known` that the linear equations leave."""
        if nonlinear_terms and len(remaining) > _MOST_UNKNOWNS:
            raise NotSolvable("it has too many non-linear terms for exact elimination")
        try:
            field = Field([*remaining, *known], [*nonlinear_terms, *known.values()])
        except NotRational:
            raise NotSolvable("its rates are not ratios of polynomials") from None
        values = {symbol: field.of(value) for symbol, value in known.items()}
        divisors: list[Ratio] = []
        for divisor in _divisors(nonlinear_terms, self._state):
            divisors.append(value := field.of(divisor, values))
            if not value.scale or not value.expression().free_symbols.isdisjoint(remaining):
                # 0/0 is 0, so an empty population obeys other equations.
                for emptied in _zero_sets(divisor, self._state):
                    yield from self._with_zeros(zeros | emptied)
            if not value.scale:
                return
        equations = [field.of(flux - part, values) for part, flux in nonlinear_terms.items()]
        for branch in Elimination(field, len(remaining)).branches(equations, divisors):
            solved = {s.name: field.of(known.get(s, s), branch.values).expression() for s in self._state}
            roots = {root: [part.expression() for part in parts] for root, parts in branch.roots.items()}
            free = tuple(s for s in remaining if s not in branch.values and s not in roots)
            yield SteadySolution(solved, roots, free, regime)


def _is_power_of_zero(part: Symbolic) -> bool:
    return bool(part.is_Pow and part.base == 0)


def _regimes(
    rates: list[Symbolic], state: Collection[Symbolic]
) -> Iterator[tuple[tuple[Symbolic, ...], list[Symbolic]]]:
    """Yield the conditions and the rates for each combination of the branches of their `Piecewise` parts."""
    choices = {c for rate in rates for c in rate.atoms(sympy.Piecewise) if not c.free_symbols.isdisjoint(state)}
    if not choices:
        yield (), rates
        return
    test = min(choices, key=sympy.default_sort_key).args[0].cond
    for truth, condition in ((sympy.true, test), (sympy.false, ~test)):
        for rest, pieces in _regimes([rate.xreplace({test: truth}) for rate in rates], state):
            yield (condition, *rest), pieces


def _equalities(condition: Symbolic, state: Collection[Symbolic]) -> Iterator[Symbolic]:
    """Yield the linear formula that a condition such as `I <= 0` or `I == 0` forces to be 0, if there is one."""
    if isinstance(condition, sympy.Eq | sympy.Le | sympy.Ge):
        gap = condition.lhs - condition.rhs if condition.is_Equality else condition.lts - condition.gts
        if is_linear(gap, state) and (condition.is_Equality or gap.is_nonnegative):
            yield gap


def _divisors(parts: Collection[Symbolic], state: Collection[Symbolic]) -> list[Symbolic]:
    """Return the divisors in `parts` that read the state."""
    powers = (power for part in parts for power in part.atoms(sympy.Pow) if power.exp.is_negative)
    # Inner ones come first, as they decide whether the outer ones have a value.
    return list(sympy.ordered({p.base for p in powers if not p.base.free_symbols.isdisjoint(state)}))


def _zero_sets(divisor: Symbolic, state: Collection[Symbolic]) -> list[frozenset[Symbolic]]:
    """Return the smallest sets of compartments that, when empty, make each term of `divisor` 0."""
    parts = sympy.Add.make_args(sympy.expand(divisor.as_numer_denom()[0]))
    readers = {frozenset(part.free_symbols.intersection(state)) for part in parts}
    choices = {frozenset(choice) for choice in itertools.product(*readers)}
    return sorted(choices, key=lambda choice: sorted(symbol.name for symbol in choice))

"""Offspring generating functions and their fixed point, as formulas."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import sympy

from compartc._algebra.elimination import Branch, Elimination
from compartc._algebra.existence import QuadraticRoot
from compartc._algebra.factoring import Field
from compartc._algebra.nesting import NestedForms, Nesting
from compartc._algebra.next_generation import Linearised
from compartc._algebra.symbols import Symbolic
from compartc._model.stoichiometry import net_changes

# With more kinds of birth, or more born at once, the fixed point is a root of a polynomial of high degree.
_MOST_BIRTHS = 4
_MOST_OFFSPRING = 8


class Offspring:
    """The offspring distribution of each infected type, held as the rate of each outcome.

    An outcome is a monomial in `variables`, whose exponents count the individuals of each type that are left.
    """

    def __init__(self, linear: Linearised, variables: Sequence[Symbolic]) -> None:
        self._nested = NestedForms(linear.symbols, linear.reference.value).tidy
        self.variables = dict(zip(linear.infected, variables, strict=True))
        self._outcomes: dict[str, dict[Symbolic, Symbolic]] = {name: {} for name in linear.infected}
        for flow, slopes in linear.slopes.items():
            changes = net_changes(linear.symbols.system.flow[flow]).items()
            change = sympy.Mul(*(self.variables.get(ref.name, 1) ** sympy.Integer(int(n)) for ref, n in changes))
            for name, slope in slopes.items():
                outcome = self.variables[name] * change
                self._outcomes[name][outcome] = self._outcomes[name].get(outcome, 0) + slope

    def functions(self) -> dict[str, Symbolic]:
        """Return the probability generating function of each type."""
        return {
            name: sympy.Add(*(rate * outcome for outcome, rate in own.items())) / sympy.Add(*own.values())
            for name, own in self._outcomes.items()
        }

    def expectation(self) -> Symbolic:
        """Return the matrix of the mean number of type i in place of one of type j."""

        def mean(variable: Symbolic, own: dict[Symbolic, Symbolic]) -> Symbolic:
            counted = (rate * outcome.as_powers_dict().get(variable, 0) for outcome, rate in own.items())
            return sympy.Add(*counted) / sympy.Add(*own.values())

        return sympy.ImmutableMatrix(
            [[mean(x, own) for own in self._outcomes.values()] for x in self.variables.values()]
        )

    def reproducing_types(self) -> list[str]:
        """Return the types whose descendants can multiply. The others die out whatever the parameters are."""
        outcomes = {name: [o for o, rate in own.items() if rate != 0] for name, own in self._outcomes.items()}
        found = {name for name, own in outcomes.items() if not all(outcome.is_Atom for outcome in own)}
        while parents := {
            name
            for name, own in outcomes.items()
            if name not in found and any(self.variables[child] in own for child in found)
        }:
            found |= parents
        return [name for name in outcomes if name in found]

    def fixed_points(self, surviving: Collection[str]) -> Iterator[dict[str, Symbolic]]:
        """Yield the fixed points with a closed form in which exactly the types in `surviving` differ from 1."""
        unknowns = {x: sympy.Dummy(x.name, nonnegative=True) for name, x in self.variables.items() if name in surviving}
        values = {x: unknowns.get(x, sympy.S.One) for x in self.variables.values()}
        # One symbol for each rate keeps elimination small, however long the rates are.
        rate_symbols: dict[Symbolic, Symbolic] = {}
        equations = [
            sympy.Add(
                *(
                    rate_symbols.setdefault(rate, sympy.Dummy(f"rate{len(rate_symbols):04}", positive=True))
                    * (outcome - x).xreplace(values)
                    for outcome, rate in self._outcomes[name].items()
                )
            )
            for name, x in self.variables.items()
            if name in surviving
        ]
        outcomes = (outcome.xreplace(values) for name in surviving for outcome in self._outcomes[name])
        offspring_counts = [sum(outcome.as_powers_dict().values()) for outcome in outcomes if not outcome.is_Atom]
        if len(offspring_counts) > _MOST_BIRTHS or max(offspring_counts, default=0) > _MOST_OFFSPRING:
            return
        field = Field(list(unknowns.values()), equations)
        nontrivial = [field.of(1 - unknown) for unknown in unknowns.values()]
        rates = {symbol: rate for rate, symbol in rate_symbols.items()}
        for branch in Elimination(field, len(unknowns)).branches(map(field.of, equations), nontrivial):
            for point in _closed_forms(branch, len(unknowns), Nesting(field)):
                yield {
                    name: self._shorter(values[x].xreplace(point).xreplace(rates)) for name, x in self.variables.items()
                }

    def _shorter(self, formula: Symbolic) -> Symbolic:
        return min(self._nested(formula), formula, key=sympy.count_ops)


def _closed_forms(branch: Branch, count: int, nesting: Nesting) -> Iterator[dict[Symbolic, Symbolic]]:
    """Yield the values of all `count` unknowns, if `branch` gives them with at most one square root."""
    values = {symbol: nesting.product(ratio) for symbol, ratio in branch.values.items()}
    if len(values) == count:
        yield values
    elif len(values) == count - 1:
        for symbol, parts in branch.roots.items():
            for added in (False, True) if len(parts) == 3 else ():
                root = {symbol: QuadraticRoot(symbol, tuple(nesting.product(part) for part in parts), added).value}
                yield root | {other: value.xreplace(root) for other, value in values.items()}

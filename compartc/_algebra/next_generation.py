"""F, V and the next-generation matrix as formulas."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy
from sympy import PoleError, ordered
from sympy.core.relational import Relational

from compartc._algebra import perron
from compartc._algebra.disease_free import SymbolicState
from compartc._algebra.linear import solved
from compartc._algebra.rate_derivatives import RateDerivatives
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.symbols import Symbolic, Symbols, is_undefined, rational
from compartc._model.expression import Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow
from compartc._model.walk import nodes_through_formulas

# The size of an infected compartment at which the branch of a `min` or an `if` is chosen.
_TRACE = 1e-30

# A sparse matrix, by the names of its rows and then of its columns.
Entries = dict[str, dict[str, Symbolic]]


def symbolic_linearisation(
    reference: Reference,
    state: SymbolicState,
    infected: Sequence[str],
    new_infections: Collection[str],
    fixed: Mapping[str, Symbolic],
) -> Linearised:
    """Derive F and V for a system of scalars at `state`, with the time and the parameters in `fixed` given."""
    reference.values |= dict.fromkeys(infected, _TRACE)
    differentiator = _LimitingDerivatives(reference, state, infected, fixed)
    derivatives: Entries = {}
    gains: Entries = {name: {} for name in infected}
    losses: Entries = {name: {name: state.dilution[name]} if name in state.dilution else {} for name in infected}
    for flow in reference.symbols.system.flows:
        changes = {ref.name: rational(n) for ref, n in net_changes(flow).items() if ref.name in gains}
        if changes:
            derivatives[flow.name] = differentiator.of(flow)
        for row, change in changes.items():
            gained = flow.name in new_infections and change > 0
            cells = (gains if gained else losses)[row]
            for column, derivative in derivatives[flow.name].items():
                cells[column] = cells.get(column, 0) + (change if gained else -change) * derivative
    inputs = new_infections, fixed, state.dilution
    return Linearised(reference, state.values, state.totals, tuple(infected), derivatives, gains, losses, *inputs)


class _LimitingDerivatives:
    """Differentiates rates by each infected compartment, in the limit in which that one alone tends to 0."""

    def __init__(
        self, reference: Reference, state: SymbolicState, infected: Sequence[str], fixed: Mapping[str, Symbolic]
    ) -> None:
        self._reference, self._symbols = reference, reference.symbols
        self._values = {self._symbols[name]: value for name, value in state.values.items()}
        empty = {name: value for name, value in state.values.items() if value == 0}
        self._alone = {name: self._symbols.at({**fixed, **empty, name: self._symbols[name]}) for name in infected}
        self._by = {name: RateDerivatives(self._symbols.system, [name], at.formula) for name, at in self._alone.items()}

    def of(self, flow: Flow) -> dict[str, Symbolic]:
        """The derivatives of a flow's rate that are not 0."""
        read = {n.name for n in nodes_through_formulas(self._symbols.system, flow.rate) if isinstance(n, Ref)}
        found = {name: self._derivative(flow, name) for name in self._alone if name in read}
        return {name: derivative for name, derivative in found.items() if derivative != 0}

    def _derivative(self, flow: Flow, name: str) -> Symbolic:
        reference, variable, conditions = self._reference, self._symbols[name], list[Symbolic]()
        rate = self._alone[name].formula(flow.rate)
        reference.fix_exponents(rate, variable)
        derivative = sympy.Add(*(term for _, term in self._by[name].terms(flow.rate)))
        # The branch of a rate is chosen here, also where its derivative no longer holds the variable.
        for choice in ordered(derivative.atoms(sympy.Piecewise) - rate.atoms(sympy.Piecewise)):
            if derivative.has(choice):
                derivative = derivative.xreplace({choice: reference.active(choice, choice.free_symbols, conditions)})
        derivative = reference.active(derivative, [variable], conditions)
        for relation in ordered(set().union(*(condition.atoms(Relational) for condition in conditions))):
            self._assume_sign(relation.lhs - relation.rhs, variable, strict=relation.rel_op in ("==", "!="))
        if is_undefined(limit := self._at_zero(derivative, variable)):
            limit = self._at_zero(sympy.cancel(derivative), variable)
        if is_undefined(limit):
            raise NoClosedForm
        return reference.forms.tidy(limit)

    def _at_zero(self, formula: Symbolic, variable: Symbolic) -> Symbolic:
        return formula.xreplace({variable: sympy.S.Zero}).xreplace(self._values)

    def _assume_sign(self, difference: Symbolic, variable: Symbolic, strict: bool) -> None:
        """Record the condition under which `difference` keeps its sign while `variable` is just above 0.

        That sign is the sign of the leading coefficient in powers of `variable`: a - b for `min(a * I, b * I)`.
        With `strict`, only whether the difference is 0 matters.
        """
        reference = self._reference
        difference = reference.active(difference, [variable], [])
        difference = difference.xreplace({c: value for c, value in self._values.items() if c != variable})
        if is_undefined(difference):
            raise NoClosedForm
        if (leading := difference.xreplace({variable: sympy.S.Zero})) == 0 or is_undefined(leading):
            try:
                leading = difference.leadterm(variable)[0]
            except (ValueError, NotImplementedError, PoleError):
                raise NoClosedForm from None
        if reference.vanishes(leading):
            reference.require_zero(leading)
        elif strict:
            reference.assume(sympy.Ne(leading, 0))
        elif reference.forms.sign(leading):
            # The ranges fix its sign, but at the end of a range, as with no beds at all, the other branch applies.
            factors = reference.forms.factors(leading).powers.items()
            for base in (base for base, power in factors if power > 0 and not base.is_positive):
                reference.assume(sympy.Ne(base, 0))
        else:
            reference.assume(sympy.Ge(leading if reference.value(leading) > 0 else -leading, 0, evaluate=False))


@dataclass(frozen=True)
class Linearised:
    """F and V as formulas, and the quantities that follow from them. Each is derived when it is first asked for."""

    reference: Reference
    # The formula of each compartment in the disease-free state, and of each total that those call by name.
    state: dict[str, Symbolic]
    totals: dict[Symbolic, Symbolic]
    infected: tuple[str, ...]
    # For each flow that changes the infected, the derivative of its rate by each of them.
    slopes: Entries
    # The entries of F and of V.
    gains: Entries
    losses: Entries
    # What they were derived from, as `symbolic_linearisation` was given it.
    new_infections: Collection[str]
    fixed: Mapping[str, Symbolic]
    dilution: Mapping[str, Symbolic]

    @property
    def symbols(self) -> Symbols:
        return self.reference.symbols

    @cached_property
    def types(self) -> tuple[str, ...]:
        """The compartments in which new infections arrive."""
        return tuple(name for name in self.infected if self.gains[name])

    @cached_property
    def F(self) -> Symbolic:
        return self._matrix(self.gains)

    @cached_property
    def V(self) -> Symbolic:
        return self._matrix(self.losses)

    @cached_property
    def K(self) -> Symbolic:
        """The next-generation matrix, F V^-1."""
        return self._matrix(self.offspring)

    @cached_property
    def radius(self) -> Symbolic | None:
        """The spectral radius of K, or None if it has no closed form that is short enough to read."""
        try:
            return perron.spectral_radius(self._generation, self.reference)
        except NoClosedForm:
            return None

    def scaled_radius(self) -> Symbolic:
        return perron.scaled_radius(self._generation, self.reference)

    def cubic_radius(self) -> Symbolic:
        return perron.cubic_radius(self._generation, self.reference)

    def growth_rate(self) -> Symbolic:
        """The dominant eigenvalue of F - V."""
        gains, losses, zero = self.gains, self.losses, sympy.S.Zero
        rows = [[gains[i].get(j, zero) - losses[i].get(j, zero) for j in self.infected] for i in self.infected]
        return perron.growth_rate(rows, self.reference)

    def type_number(self, chosen: Collection[str]) -> Symbolic:
        """The cases of the chosen types that one such case causes, directly or through the other types."""
        cells, others = self.offspring, [name for name in self.types if name not in chosen]
        passing = {i: {j: int(i == j) - cells[i][j] for j in others if i == j or cells[i][j] != 0} for i in others}
        own = [name for name in self.types if name in chosen]
        through = {j: solved(passing, {i: cells[i][j] for i in others}, self.reference.vanishes) for j in own}
        rows = [[cells[i][j] + sum(cells[i][k] * through[j][k] for k in others) for j in own] for i in own]
        return perron.spectral_radius(rows, self.reference)

    def stays(self, start: str) -> dict[str, Symbolic]:
        """The expected time in each infected compartment of a case that begins in `start`: a column of V^-1."""
        return solved(self.losses, {start: sympy.S.One}, self.reference.vanishes)

    def complements(self) -> list[perron.Rows]:
        """I - K for each irreducible block of K. Wherever the spectral radius is 1, one of them is singular."""
        tidy = self.reference.forms.tidy
        return [
            [[int(i == j) - tidy(cell) for j, cell in enumerate(row)] for i, row in enumerate(block)]
            for block in perron.irreducible_blocks(self._generation)
        ]

    def _matrix(self, cells: Entries) -> Symbolic:
        tidy, zero = self.reference.forms.tidy, sympy.S.Zero
        return sympy.ImmutableMatrix(
            [[tidy(cells.get(i, {}).get(j, zero)) for j in self.infected] for i in self.infected]
        )

    @cached_property
    def offspring(self) -> Entries:
        """For each type, the cases of it that one individual in each infected compartment causes."""
        transposed: Entries = {name: {} for name in self.infected}
        for row, cells in self.losses.items():
            for column, cell in cells.items():
                transposed[column][row] = cell
        return {name: solved(transposed, self.gains[name], self.reference.vanishes) for name in self.types}

    @cached_property
    def _generation(self) -> perron.Rows:
        """The rows and columns of K for the types. They hold all its eigenvalues except 0."""
        return [[self.offspring[i][j] for j in self.types] for i in self.types]

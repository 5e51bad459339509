"""F, V and the next-generation matrix as formulas."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import sympy

from compartc._algebra import perron
from compartc._algebra.disease_free import DiseaseFreeFormulas, Layout
from compartc._algebra.linear import determinant, solved
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.symbols import Symbolic, rational
from compartc._model.expression import Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.system import Flow
from compartc._model.walk import nodes_through_formulas

# The size of an infected compartment at which the branch of a `min` or an `if` is chosen.
_TRACE = 1e-30


class Linearised:
    """The linearisation of a system of scalars, with the time and the parameters in `fixed` given."""

    def __init__(
        self,
        reference: Reference,
        layout: Layout,
        infected: Sequence[str],
        new: Collection[str],
        fixed: Mapping[str, Symbolic],
    ) -> None:
        self.reference, self.symbols = reference, reference.symbols
        self.infected, self.new = tuple(infected), tuple(new)
        disease_free = DiseaseFreeFormulas(reference, layout, fixed)
        self.state, self.totals = disease_free.state, disease_free.totals
        self._values = {self.symbols[name]: value for name, value in self.state.items()}
        empty = {name: value for name, value in self.state.items() if value == 0}
        self._one_type = {name: self.symbols.at({**fixed, **empty, name: self.symbols[name]}) for name in infected}
        reference.values |= dict.fromkeys(infected, _TRACE)
        # For each flow that changes the infected: the derivative of its rate by each of them.
        self.slopes: dict[str, dict[str, Symbolic]] = {}
        self._gains: dict[str, dict[str, Symbolic]] = {name: {} for name in infected}
        self._losses: dict[str, dict[str, Symbolic]] = {name: {} for name in infected}
        for flow in self.symbols.system.flows:
            self._add(flow)
        # The compartments in which new infections arrive.
        self.types = tuple(name for name in infected if self._gains[name])

    def _add(self, flow: Flow) -> None:
        changes = {ref.name: rational(n) for ref, n in net_changes(flow).items() if ref.name in self._gains}
        if not changes:
            return
        read = {n.name for n in nodes_through_formulas(self.symbols.system, flow.rate) if isinstance(n, Ref)}
        slopes = {name: self._slope(flow, name) for name in self.infected if name in read}
        self.slopes[flow.name] = {name: slope for name, slope in slopes.items() if slope != 0}
        for row, change in changes.items():
            gained = flow.name in self.new and change > 0
            cells = (self._gains if gained else self._losses)[row]
            for column, slope in self.slopes[flow.name].items():
                cells[column] = cells.get(column, 0) + (change if gained else -change) * slope

    def _slope(self, flow: Flow, name: str) -> Symbolic:
        reference, variable, taken = self.reference, self.symbols[name], list[Symbolic]()
        rate = reference.active(self._one_type[name].formula(flow.rate), [variable], taken)
        for condition in taken:
            if not condition.has(variable) or condition.is_Relational:
                reference.assume(condition.xreplace(self._values))
        reference.fix_exponents(rate, variable)
        if (derivative := rate.diff(variable)).has(sympy.Derivative):
            raise NoClosedForm
        slope = derivative.xreplace({variable: sympy.S.Zero}).xreplace(self._values)
        if slope.has(sympy.nan, sympy.zoo):
            raise NoClosedForm
        return reference.forms.tidy(slope)

    def _matrix(self, cells: Mapping[str, Mapping[str, Symbolic]]) -> Symbolic:
        tidy, zero = self.reference.forms.tidy, sympy.S.Zero
        return sympy.ImmutableMatrix(
            [[tidy(cells.get(i, {}).get(j, zero)) for j in self.infected] for i in self.infected]
        )

    @cached_property
    def F(self) -> Symbolic:
        return self._matrix(self._gains)

    @cached_property
    def V(self) -> Symbolic:
        return self._matrix(self._losses)

    @cached_property
    def K(self) -> Symbolic:
        """F V^-1."""
        return self._matrix(self._offspring)

    @cached_property
    def _offspring(self) -> dict[str, dict[str, Symbolic]]:
        """For each type, the cases of it that one individual in each infected compartment gives."""
        transposed: dict[str, dict[str, Symbolic]] = {name: {} for name in self.infected}
        for row, cells in self._losses.items():
            for column, cell in cells.items():
                transposed[column][row] = cell
        return {name: solved(transposed, self._gains[name], self.reference.vanishes) for name in self.types}

    @cached_property
    def _generation(self) -> perron.Rows:
        """The rows and columns of F V^-1 for the types, which hold all its eigenvalues but 0."""
        return [[self._offspring[i][j] for j in self.types] for i in self.types]

    @cached_property
    def radius(self) -> Symbolic | None:
        try:
            return perron.spectral_radius(self._generation, self.reference)
        except NoClosedForm:
            return None

    def scaled_radius(self) -> Symbolic:
        return perron.scaled_radius(self._generation, self.reference)

    def cubic_radius(self) -> Symbolic:
        return perron.cubic_radius(self._generation, self.reference)

    def growth_rate(self) -> Symbolic:
        gains, losses, zero = self._gains, self._losses, sympy.S.Zero
        rows = [[gains[i].get(j, zero) - losses[i].get(j, zero) for j in self.infected] for i in self.infected]
        return perron.growth_rate(rows, self.reference)

    def type_number(self, chosen: Collection[str]) -> Symbolic:
        """The cases of the chosen types that one gives, directly or through the other types."""
        cells, others = self._offspring, [name for name in self.types if name not in chosen]
        passing = {i: {j: int(i == j) - cells[i][j] for j in others if i == j or cells[i][j] != 0} for i in others}
        own = [name for name in self.types if name in chosen]
        through = {j: solved(passing, {i: cells[i][j] for i in others}, self.reference.vanishes) for j in own}
        rows = [[cells[i][j] + sum(cells[i][k] * through[j][k] for k in others) for j in own] for i in own]
        return perron.spectral_radius(rows, self.reference)

    def criticality(self) -> list[Symbolic]:
        """det(1 - K) for each block of K. One of them is 0 wherever the spectral radius is 1."""
        return [
            determinant(
                [
                    [int(i == j) - self.reference.forms.tidy(cell) for j, cell in enumerate(row)]
                    for i, row in enumerate(block)
                ]
            )
            for block in perron.irreducible_blocks(self._generation)
        ]

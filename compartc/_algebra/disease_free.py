"""The disease-free state as formulas. Of all the equilibria, it is the one that the numeric route found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy
from sympy.polys.matrices import DomainMatrix

from compartc._algebra.elimination import Branch, Elimination
from compartc._algebra.factoring import Field, NotRational
from compartc._algebra.forms import is_zero
from compartc._algebra.linear import cramer, determinant, ordered_blocks
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.symbols import Symbolic, is_undefined, rational
from compartc._model.expression import Product, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.walk import nodes_through_formulas


@dataclass(frozen=True)
class CompartmentRoles:
    """What the numeric route decided about each compartment."""

    # The compartments that are empty by definition, and those among them that no flow may feed.
    absent: Collection[str]
    unfed: Collection[str]
    # For each compartment, the one in which its initial value is counted, less any value that the spec states.
    home: Mapping[str, str]
    # The compartments that stay at their initial values.
    held: Collection[str]
    # The occupied compartments of each population that grows or shrinks exponentially.
    exponential: Sequence[Sequence[str]]
    # The infected compartments that are taken as shares, each with the place of its population in `exponential`.
    diluted: Mapping[str, int]


class SymbolicState(NamedTuple):
    # The formula of each compartment, in the parameters and the symbols of `totals`.
    values: dict[str, Symbolic]
    # The formula of each conserved total that `values` calls by the spec's name for it, such as N.
    totals: dict[Symbolic, Symbolic]
    # For each infected compartment that is taken as a share, the growth rate of its population.
    dilution: dict[str, Symbolic]


def symbolic_disease_free(
    reference: Reference, roles: CompartmentRoles, fixed: Mapping[str, Symbolic]
) -> SymbolicState:
    """Solve for the disease-free state of a system of scalars, with the time and the parameters in `fixed` given.

    The conditions under which the formulas hold are added to `reference`.
    """
    solver = _Solver(reference, roles, fixed)
    solver.build_equations()
    rates = [solver.remove_growth(population) for population in roles.exponential]
    solver.solve()
    values = {c.name: solver.known[reference.symbols[c.name]] for c in reference.symbols.system.compartments}
    return SymbolicState(values, solver.totals, {name: rates[place] for name, place in roles.diluted.items()})


class _Solver:
    """The equations of the uninfected compartments, and the formulas of those that have been solved so far."""

    def __init__(self, reference: Reference, roles: CompartmentRoles, fixed: Mapping[str, Symbolic]) -> None:
        self._reference, self._roles = reference, roles
        self._symbols = symbols = reference.symbols
        self._system = system = symbols.system
        empty = dict.fromkeys(roles.absent, sympy.S.Zero)
        self._formula = symbols.at({**fixed, **empty}).formula
        stated = {s.target.name: self._formula(s.value) for s in system.disease_free if s.target.name not in empty}
        initial = symbols.initial_values(fixed)
        self._start = defaultdict[str, Symbolic](lambda: sympy.S.Zero)
        for name, home in roles.home.items():
            self._start[home] += initial.get(name, 0) - stated.get(name, 0)
        self.totals: dict[Symbolic, Symbolic] = {}
        self.known = {symbols[name]: value for name, value in (stated | empty).items()}
        self.known |= {symbols[name]: self._start[name] for name in roles.held}
        # The right-hand side for each compartment that is not known, and the conditions of the branches in them.
        self._rhs: dict[Symbolic, Symbolic] = {}
        self._branch_conditions: list[Symbolic] = []

    def build_equations(self) -> None:
        """Sum the flows, taking the branch of each `min` or `if` that applies at the numeric state."""
        reference, compartments = self._reference, [self._symbols[c.name] for c in self._system.compartments]
        terms: dict[Symbolic, list[Symbolic]] = {c: [] for c in compartments if c not in self.known}
        for flow in self._system.flows:
            rate = reference.active(self._formula(flow.rate), compartments, self._branch_conditions)
            reference.fix_exponents(rate)
            for ref, change in net_changes(flow).items() if rate != 0 else ():
                if ref.name in self._roles.unfed:
                    # The numeric route found no imports or relapse, so some parameter must switch this flow off.
                    reference.require_zero(rate.xreplace({c: rational(1 + k / 7) for k, c in enumerate(compartments)}))
                terms.get(self._symbols[ref.name], []).append(rational(change) * rate)
        self._rhs = {compartment: sympy.Add(*parts) for compartment, parts in terms.items()}

    def remove_growth(self, population: Sequence[str]) -> Symbolic:
        """Subtract a population's growth from its equations, so that its total is conserved, and return the rate.

        There is a closed form only if the rate per head is the same whatever the composition.
        """
        reference, members = self._reference, [self._symbols[name] for name in population]
        empty = {c: sympy.S.Zero for c in self._rhs if reference.value(c) == 0}
        while fed := [c for c in empty if self._rhs[c].xreplace(empty).has(*members)]:
            members += fed
            empty = {c: zero for c, zero in empty.items() if c not in fed}
        change = sympy.Add(*(self._rhs[c] for c in members)).xreplace(empty)
        if (rate := sympy.cancel(change / sympy.Add(*members))).has(*self._rhs) or is_undefined(rate):
            raise NoClosedForm
        # A branch that was chosen at the initial size need not be the one that applies as the size changes.
        if any(condition.has(*members) for condition in self._branch_conditions):
            raise NoClosedForm
        for compartment in members:
            self._rhs[compartment] = self._rhs[compartment].xreplace(empty) - rate * compartment
        if any(reference.value(c) != 0 for c in self._rhs if c not in members):
            # Beside another population, one that shrinks is taken to have died out.
            reference.assume(sympy.Ge(rate, 0, evaluate=False))
        return reference.forms.tidy(rate)

    def solve(self) -> None:
        """Solve the equations block by block, each after those on which it depends."""
        reference = self._reference
        for block in ordered_blocks({c: change.free_symbols for c, change in self._rhs.items()}):
            equations = [self._rhs[compartment].xreplace(self.known) for compartment in block]
            if any(map(is_undefined, equations)):
                raise NoClosedForm
            for compartment, value in zip(block, self._solve_block(block, equations), strict=True):
                self.known[compartment] = reference.forms.tidy(value)
        for condition in self._branch_conditions:
            reference.assume(condition.xreplace(self.known))

    def _solve_block(self, block: list[Symbolic], equations: list[Symbolic]) -> list[Symbolic]:
        reference, zeros = self._reference, dict.fromkeys(block, sympy.S.Zero)
        jacobian = _jacobian(equations, block)
        linear = all(cell.free_symbols.isdisjoint(block) for row in jacobian for cell in row)
        if not linear and not any(map(reference.value, block)):
            reference.assume(sympy.Eq(block[0], 0, evaluate=False))
            return list(zeros.values())
        if reference.vanishes(determinant(jacobian)):
            laws = self._conservation_laws(block)
            equations = [laws.get(c, equation) for c, equation in zip(block, equations, strict=True)]
            jacobian = _jacobian(equations, block)
            if reference.vanishes(singular := determinant(jacobian)):
                reference.require_zero(singular.xreplace(self.totals))
                raise NoClosedForm
        elif linear:
            self._assume_stable(jacobian)
        if linear:
            return cramer(jacobian, [-equation.xreplace(zeros) for equation in equations])
        for values in _solutions(block, equations):
            if all(reference.agrees(value, reference.value(c), 1e-6) for c, value in zip(block, values, strict=True)):
                for value in values:
                    reference.assume(sympy.Ge(value, 0, evaluate=False))
                return values
        raise NoClosedForm

    def _assume_stable(self, jacobian: list[list[Symbolic]]) -> None:
        """Record that a linear block does not grow, as it would if births exceeded deaths.

        With no negative entry off its diagonal, -J is then an M-matrix, whose leading minors are positive.
        """
        sign = self._reference.forms.sign
        if all(total == 0 or sign(total) == -1 for total in map(sum, zip(*jacobian, strict=True))):
            return
        for size in range(1, len(jacobian) + 1):
            minor = determinant([[-cell for cell in row[:size]] for row in jacobian[:size]])
            self._reference.assume(sympy.Ge(minor, 0, evaluate=False))

    def _conservation_laws(self, block: list[Symbolic]) -> dict[Symbolic, Symbolic]:
        """Equations for the conserved totals, each under the compartment whose own equation it replaces."""
        if is_zero(sympy.Add(*(self._rhs[compartment] for compartment in block))):
            return {block[0]: self._conservation_law(dict.fromkeys(block, sympy.S.One))}
        members = self._upstream(block)
        others = {c: value for c, value in self.known.items() if c not in members}
        by_term = defaultdict[Symbolic, list[Symbolic]](lambda: [sympy.S.Zero] * len(members))
        for place, compartment in enumerate(members):
            for term in sympy.Add.make_args(sympy.expand_mul(self._rhs[compartment].xreplace(others))):
                coefficient, varying = term.as_independent(*members, as_Add=False)
                by_term[varying][place] += coefficient
        matrix = DomainMatrix.from_Matrix(sympy.Matrix(list(by_term.values()))).to_field()
        weights, pivots = matrix.nullspace().rref()
        return {
            members[pivot]: self._conservation_law(dict(zip(members, row, strict=True)))
            for row, pivot in zip(weights.to_Matrix().tolist(), pivots, strict=False)
            if pivot < len(block)
        }

    def _upstream(self, block: list[Symbolic]) -> list[Symbolic]:
        """`block`, followed by every compartment with an equation on which it depends."""
        found = list(block)
        for compartment in found:
            read = self._rhs[compartment].free_symbols
            found += [other for other in self._rhs if other in read and other not in found]
        return found

    def _conservation_law(self, weights: dict[Symbolic, Symbolic]) -> Symbolic:
        """The weighted sum of some compartments, less its initial value."""
        weighted = sympy.Add(*(weight * compartment for compartment, weight in weights.items()))
        total = self._reference.forms.tidy(sympy.Add(*(w * self._start[c.name] for c, w in weights.items())))
        return weighted.xreplace(self.known) - self._named_total(weighted, total)

    def _named_total(self, weighted: Symbolic, total: Symbolic) -> Symbolic:
        """The spec's name for the sum `weighted` if it has one, and otherwise its initial value `total`."""
        reference = self._reference
        simple = total.is_Symbol and all(start.is_Symbol or start == 0 for start in self._start.values())
        if simple or not reference.value(total) > 0:
            return total
        empty = {c: 0 for c in self._rhs if self._start[c.name] == 0 and reference.value(c) == 0}
        for let in self._system.lets:
            read = {n.name for n in nodes_through_formulas(self._system, let.value) if isinstance(n, Ref)}
            whole = not read.isdisjoint(self._roles.absent) and any(s.name in read for s in weighted.free_symbols)
            if whole and (self._formula(let.value) - weighted).xreplace(empty) == 0:
                name = sympy.Symbol(let.name, positive=True)
                reference.values[let.name], self.totals[name] = reference.value(total), total
                return name
        for name in self._population_parameters() if total.is_number and total != 1 else ():
            if rational(reference.values[name]) == total:
                reference.assume(sympy.Eq(self._symbols[name], total, evaluate=False))
                return self._symbols[name]
        return total

    def _population_parameters(self) -> Iterator[str]:
        """The parameters that stand for the size of a population, as N does in `beta * S * I / N`."""
        parameters = {p.name for p in self._system.parameters}
        contacts = (
            f for f in self._system.flows if f.sources and f.sources[0].compartment.name not in self._roles.absent
        )
        for node in nodes_through_formulas(self._system, *(flow.rate for flow in contacts)):
            if isinstance(node, Product) and self._formula(node) == 0:
                symbols = map(self._formula, node.divisors)
                yield from (s.name for s in symbols if s.is_Symbol and s.name in parameters)


def _jacobian(equations: list[Symbolic], unknowns: list[Symbolic]) -> list[list[Symbolic]]:
    """The Jacobian of equations that algebra has already rewritten, and that have no expression tree."""
    rows = [[equation.diff(unknown) for unknown in unknowns] for equation in equations]
    if any(cell.has(sympy.Derivative) for row in rows for cell in row):
        raise NoClosedForm
    return rows


def _solutions(unknowns: list[Symbolic], equations: list[Symbolic]) -> Iterator[list[Symbolic]]:
    """The isolated solutions of non-linear equations that have a closed form."""
    try:
        field = Field(unknowns, equations)
    except NotRational:
        try:
            found = sympy.solve(equations, unknowns, dict=True, check=False, simplify=False)
        except NotImplementedError:
            return
    else:
        branches = Elimination(field, len(unknowns)).branches(map(field.of, equations))
        found = (solution for branch in branches for solution in _in_square_roots(branch))
    for solution in found:
        values = [solution.get(unknown, unknown) for unknown in unknowns]
        if all(value.free_symbols.isdisjoint(unknowns) for value in values):
            yield values


def _in_square_roots(branch: Branch) -> Iterator[dict[Symbolic, Symbolic]]:
    """The solutions in one branch of an elimination, if they need no roots but square roots."""
    choices: list[dict[Symbolic, Symbolic]] = [{}]
    for unknown, polynomial in branch.roots.items():
        if len(polynomial) > 3:
            return
        a, b, c = (coefficient.expression() for coefficient in polynomial)
        roots = [(-b + sign * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for sign in (1, -1)]
        choices = [chosen | {unknown: root.xreplace(chosen)} for chosen in choices for root in roots]
    for chosen in choices:
        yield chosen | {unknown: value.expression().xreplace(chosen) for unknown, value in branch.values.items()}

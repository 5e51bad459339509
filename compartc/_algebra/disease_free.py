"""The disease-free state as formulas: of all the equilibria, the one that the numbers found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import sympy
from sympy.polys.matrices import DomainMatrix

from compartc._algebra.elimination import Branch, Elimination
from compartc._algebra.factoring import Field, NotRational
from compartc._algebra.forms import is_zero
from compartc._algebra.linear import cramer, determinant, ordered_blocks
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.symbols import Symbolic, rational
from compartc._model.expression import Product, Ref
from compartc._model.stoichiometry import net_changes
from compartc._model.walk import nodes_through_formulas


@dataclass(frozen=True)
class Layout:
    """What the numeric derivation decided about each compartment."""

    absent: Collection[str]
    # Those of `absent` that nothing may feed.
    watched: Collection[str]
    # Where what each compartment starts with, beyond any stated value, is counted.
    home: Mapping[str, str]
    # Left at their initial values, as they affect nothing.
    counters: Collection[str]


class DiseaseFreeFormulas:
    """`state` has a formula for each compartment, in parameters and the symbols of `totals`."""

    def __init__(self, reference: Reference, layout: Layout, fixed: Mapping[str, Symbolic]) -> None:
        self._reference, self._layout = reference, layout
        self._symbols = symbols = reference.symbols
        self._system = system = symbols.system
        empty = dict.fromkeys(layout.absent, sympy.S.Zero)
        self._free_of_infection = symbols.at({**fixed, **empty})
        formula = self._free_of_infection.formula
        stated = {s.target.name: formula(s.value) for s in system.disease_free if s.target.name not in empty}
        initial = {given.target.name: formula(given.value) for given in system.initial}
        self._start = defaultdict[str, Symbolic](lambda: sympy.S.Zero)
        for name, home in layout.home.items():
            self._start[home] += initial.get(name, 0) - stated.get(name, 0)
        self.totals: dict[Symbolic, Symbolic] = {}
        self._known = {symbols[name]: value for name, value in (stated | empty).items()}
        self._known |= {symbols[name]: self._start[name] for name in layout.counters}
        self._taken: list[Symbolic] = []
        self._changes = self._rates_of_change()
        self._solve()
        self.state = {c.name: self._known[symbols[c.name]] for c in system.compartments}

    def _rates_of_change(self) -> dict[Symbolic, Symbolic]:
        compartments = [self._symbols[c.name] for c in self._system.compartments]
        terms: dict[Symbolic, list[Symbolic]] = {c: [] for c in compartments if c not in self._known}
        for flow in self._system.flows:
            rate = self._reference.active(self._free_of_infection.formula(flow.rate), compartments, self._taken)
            self._reference.fix_exponents(rate)
            for ref, change in net_changes(flow).items() if rate != 0 else ():
                if ref.name in self._layout.watched:
                    self._refuse_feeding(rate, compartments)
                terms.get(self._symbols[ref.name], []).append(rational(change) * rate)
        return {compartment: sympy.Add(*parts) for compartment, parts in terms.items()}

    def _refuse_feeding(self, rate: Symbolic, compartments: list[Symbolic]) -> None:
        """The numbers found no imports or relapse, so a parameter switches this flow off."""
        self._reference.require_zero(rate.xreplace({c: rational(1.0 + k / 7) for k, c in enumerate(compartments)}))

    def _solve(self) -> None:
        reference = self._reference
        for block in ordered_blocks({c: change.free_symbols for c, change in self._changes.items()}):
            equations = [self._changes[compartment].xreplace(self._known) for compartment in block]
            if any(equation.has(sympy.nan, sympy.zoo) for equation in equations):
                raise NoClosedForm
            for compartment, value in zip(block, self._solved(block, equations), strict=True):
                self._known[compartment] = reference.forms.tidy(value)
        for condition in self._taken:
            reference.assume(condition.xreplace(self._known))

    def _solved(self, block: list[Symbolic], equations: list[Symbolic]) -> list[Symbolic]:
        reference, zeros = self._reference, dict.fromkeys(block, sympy.S.Zero)
        slopes = _jacobian(equations, block)
        linear = all(cell.free_symbols.isdisjoint(block) for row in slopes for cell in row)
        if not linear and not any(map(reference.value, block)):
            reference.assume(sympy.Eq(block[0], 0, evaluate=False))
            return list(zeros.values())
        if reference.vanishes(determinant(slopes)):
            laws = self._conserved(block)
            equations = [laws.get(c, equation) for c, equation in zip(block, equations, strict=True)]
            slopes = _jacobian(equations, block)
            if reference.vanishes(singular := determinant(slopes)):
                reference.require_zero(singular.xreplace(self.totals))
                raise NoClosedForm
        if linear:
            return cramer(slopes, [-equation.xreplace(zeros) for equation in equations])
        for values in _solutions(block, equations):
            if all(reference.agrees(value, reference.value(c), 1e-6) for c, value in zip(block, values, strict=True)):
                for value in values:
                    reference.assume(sympy.Ge(value, 0, evaluate=False))
                return values
        raise NoClosedForm

    def _conserved(self, block: list[Symbolic]) -> dict[Symbolic, Symbolic]:
        """Equations for conserved totals, each under the compartment whose own equation it replaces."""
        if is_zero(sympy.Add(*(self._changes[compartment] for compartment in block))):
            return {block[0]: self._law(dict.fromkeys(block, sympy.S.One))}
        members = self._upstream(block)
        held = {c: value for c, value in self._known.items() if c not in members}
        by_term = defaultdict[Symbolic, list[Symbolic]](lambda: [sympy.S.Zero] * len(members))
        for place, compartment in enumerate(members):
            for term in sympy.Add.make_args(sympy.expand_mul(self._changes[compartment].xreplace(held))):
                coefficient, varying = term.as_independent(*members, as_Add=False)
                by_term[varying][place] += coefficient
        matrix = DomainMatrix.from_Matrix(sympy.Matrix(list(by_term.values()))).to_field()
        weights, pivots = matrix.nullspace().rref()
        return {
            members[pivot]: self._law(dict(zip(members, row, strict=True)))
            for row, pivot in zip(weights.to_Matrix().tolist(), pivots, strict=False)
            if pivot < len(block)
        }

    def _upstream(self, block: list[Symbolic]) -> list[Symbolic]:
        """`block`, and then every derived compartment that it depends on."""
        found = list(block)
        for compartment in found:
            read = self._changes[compartment].free_symbols
            found += [other for other in self._changes if other in read and other not in found]
        return found

    def _law(self, weights: dict[Symbolic, Symbolic]) -> Symbolic:
        held = sympy.Add(*(weight * compartment for compartment, weight in weights.items()))
        total = self._reference.forms.tidy(sympy.Add(*(w * self._start[c.name] for c, w in weights.items())))
        return held.xreplace(self._known) - self._named(held, total)

    def _named(self, held: Symbolic, total: Symbolic) -> Symbolic:
        """The spec's name for the total of the compartments in `held`, where it has one."""
        reference = self._reference
        simple = total.is_Symbol and all(start.is_Symbol or start == 0 for start in self._start.values())
        if simple or not reference.value(total) > 0:
            return total
        nobody = {c: 0 for c in self._changes if self._start[c.name] == 0 and reference.value(c) == 0}
        for let in self._system.lets:
            read = {n.name for n in nodes_through_formulas(self._system, let.value) if isinstance(n, Ref)}
            whole = not read.isdisjoint(self._layout.absent) and any(s.name in read for s in held.free_symbols)
            if whole and (self._free_of_infection.formula(let.value) - held).xreplace(nobody) == 0:
                name = sympy.Symbol(let.name, positive=True)
                reference.values[let.name], self.totals[name] = reference.value(total), total
                return name
        for name in self._divisors() if total.is_number and total != 1 else ():
            if rational(reference.values[name]) == total:
                reference.assume(sympy.Eq(self._symbols[name], total, evaluate=False))
                return self._symbols[name]
        return total

    def _divisors(self) -> Iterator[str]:
        """The parameters that stand for a population, as N does in `beta * S * I / N`."""
        formula, parameters = self._free_of_infection.formula, {p.name for p in self._system.parameters}
        contacts = (
            f for f in self._system.flows if f.sources and f.sources[0].compartment.name not in self._layout.absent
        )
        for node in nodes_through_formulas(self._system, *(flow.rate for flow in contacts)):
            if isinstance(node, Product) and formula(node) == 0:
                symbols = (formula(divisor) for divisor in node.divisors)
                yield from (s.name for s in symbols if s.is_Symbol and s.name in parameters)


def _jacobian(equations: list[Symbolic], unknowns: list[Symbolic]) -> list[list[Symbolic]]:
    rows = [[equation.diff(unknown) for unknown in unknowns] for equation in equations]
    if any(cell.has(sympy.Derivative) for row in rows for cell in row):
        raise NoClosedForm
    return rows


def _solutions(unknowns: list[Symbolic], equations: list[Symbolic]) -> Iterator[list[Symbolic]]:
    try:
        field = Field(unknowns, equations)
    except NotRational:
        try:
            found = sympy.solve(equations, unknowns, dict=True, check=False, simplify=False)
        except NotImplementedError:
            return
    else:
        branches = Elimination(field, len(unknowns)).branches(map(field.of, equations))
        found = (solution for branch in branches for solution in _radicals(branch))
    for solution in found:
        values = [solution.get(unknown, unknown) for unknown in unknowns]
        if all(value.free_symbols.isdisjoint(unknowns) for value in values):
            yield values


def _radicals(branch: Branch) -> Iterator[dict[Symbolic, Symbolic]]:
    """The solutions in a branch, if it needs no more than square roots."""
    choices: list[dict[Symbolic, Symbolic]] = [{}]
    for unknown, polynomial in branch.roots.items():
        if len(polynomial) > 3:
            return
        a, b, c = (coefficient.expression() for coefficient in polynomial)
        roots = [(-b + sign * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for sign in (1, -1)]
        choices = [chosen | {unknown: root.xreplace(chosen)} for chosen in choices for root in roots]
    for chosen in choices:
        yield chosen | {unknown: value.expression().xreplace(chosen) for unknown, value in branch.values.items()}

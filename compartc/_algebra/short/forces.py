"""Endemic equilibria written through the forces of infection, as papers derive them.

With each non-linear rate per head held constant, the equilibrium equations are linear in the compartments. Putting
their solution back into those rates leaves one polynomial equation, and each positive root is an equilibrium.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from compartc._algebra.elimination import Branch, Elimination
from compartc._algebra.factoring import Field, NotRational, coefficients, places
from compartc._algebra.forms import Factors, factored, multiplied
from compartc._algebra.linear import determinant, ordered_blocks, solved
from compartc._algebra.reference import Reference
from compartc._algebra.short.glossary import Definition, Glossary, Kind, is_simple, length
from compartc._algebra.short.hazards import CONSTANT, LinearEquations, Rows, linear_terms
from compartc._algebra.short.radius import Criterion
from compartc._algebra.short.rewriting import Conditions, rewritten
from compartc._algebra.symbols import Symbolic

# A polynomial of degree 3 or more whose coefficients have more terms than this says less than the equations do.
_MOST_TERMS = 80


# It stands for R0 or its square while formulas are factorised, so that R0^2 - 1 stays whole.
_POWER = sympy.Dummy("#R", positive=True)


class ShortState(NamedTuple):
    """An equilibrium in the names of `glossary`. A compartment's formula may read the compartments defined there."""

    glossary: Glossary
    values: dict[str, Symbolic]
    conditions: tuple[Symbolic, ...]
    # The name that is a root of a polynomial, and that polynomial's coefficients, highest power first.
    root: Symbolic | None = None
    coefficients: tuple[Symbolic, ...] = ()
    # What each force of infection is, as an equation in the compartments.
    equations: tuple[Symbolic, ...] = ()

    @property
    def is_closed(self) -> bool:
        """Whether each force has a formula. One that is a root of degree 3 or more has only a number."""
        return not any(own.kind == Kind.FORCE and own.formula.is_Float for own in self.glossary.definitions.values())

    @property
    def cost(self) -> float:
        return self.glossary.cost(*self.values.values(), *self.conditions, *self.equations)


class ForceSolver:
    """Solves the linear equations for given forces, and then for the forces.

    `special` has the relations among parameters that the equations assume. Singular equations raise
    `ZeroDivisionError`.
    """

    def __init__(
        self, equations: LinearEquations, criteria: Sequence[Criterion], special: Mapping[str, Symbolic]
    ) -> None:
        self.equations, self.criteria, self.special = equations, criteria, special
        self.glossary = equations.glossary
        self.forces = list(equations.forces)
        # Any positive value settles which way round a difference is written.
        self.glossary.reference.values |= {symbol.name: 2.0 for symbol in (*self.forces, _POWER)}
        rows = equations.with_totals
        # Compartments whose equations hold no force are written through the others first, with named coefficients.
        self.core = [x for x, row in rows.items() if any(cell.has(*self.forces) for cell in row.values())]
        self.through: Rows = {x: {x: sympy.S.One} for x in self.core} | {CONSTANT: {CONSTANT: sympy.S.One}}
        plain = [x for x in rows if x not in self.core]
        for block in ordered_blocks({x: [y for y in rows[x] if y in plain] for x in plain}):
            inner = {x: {y: -rows[x].get(y, sympy.S.Zero) for y in block} for x in block}
            outer = {x: self._combined({y: c for y, c in rows[x].items() if y not in block}) for x in block}
            self.through |= {x: {} for x in block}
            for y in (*self.core, CONSTANT):
                for x, share in self._solve(inner, {x: outer[x].get(y, sympy.S.Zero) for x in block}).items():
                    self.through[x] |= {y: self._constant(share)} if share != 0 else {}
        reduced = {x: self._reduced(rows[x]) for x in self.core}
        right = {x: -row.pop(CONSTANT, sympy.S.Zero) for x, row in reduced.items()}
        self.solution = self._solve(reduced, right) | {CONSTANT: sympy.S.One}
        self._formulas = dict(self._compartments())

    def _solve(self, rows: Rows, right: Mapping[Symbolic, Symbolic]) -> dict[Symbolic, Symbolic]:
        found = solved({x: {x: sympy.S.Zero, **row} for x, row in rows.items()}, right, lambda _: True)
        if any(value.has(sympy.zoo, sympy.nan) for value in found.values()):
            raise ZeroDivisionError
        return found

    def _combined(self, row: Mapping[Symbolic, Symbolic]) -> dict[Symbolic, Symbolic]:
        """Write a linear combination of compartments as one of those in `core`."""
        found: dict[Symbolic, Symbolic] = {}
        for x, cell in row.items():
            for y, share in self.through[x].items():
                found[y] = found.get(y, 0) + cell * share
        return found

    def _reduced(self, row: Mapping[Symbolic, Symbolic]) -> dict[Symbolic, Symbolic]:
        """Return `_combined(row)` with names for its long coefficients."""
        terms = {y: linear_terms(cell, self.forces) or {} for y, cell in self._combined(row).items()}
        cells = {y: sympy.Add(*(force * self._constant(c) for force, c in own.items())) for y, own in terms.items()}
        return {y: cell for y, cell in cells.items() if cell != 0}

    def _constant(self, formula: Symbolic) -> Symbolic:
        glossary = self.glossary
        if is_simple(formula := glossary.tidy(formula)):
            return formula
        if glossary.reference.value(formula) >= 0:
            return glossary.numbered(formula)
        return -glossary.numbered(-formula)

    def _at_solution(self, formula: Symbolic) -> Symbolic:
        """Return a function of the state as a function of the forces."""
        state = self.equations.rows.keys()
        if formula.free_symbols.isdisjoint(state):
            return formula
        if (row := linear_terms(formula, state)) is None:
            return formula.func(*map(self._at_solution, formula.args))
        return sympy.Add(*(cell * self.solution[y] for y, cell in self._reduced(row).items()))

    def implicit(self, state: Mapping[str, float]) -> ShortState:
        """Return the equilibrium `state` through its forces, which are given as numbers."""
        glossary = self.glossary.copy()
        at = Reference(glossary.symbols, glossary.reference.values | dict(state))
        for force, own in self.equations.forces.items():
            glossary.define(force, own._replace(formula=sympy.Float(at.value(own.formula), 15)))
        return self._state(glossary, {}, [])

    def states(self) -> list[ShortState]:
        """Return the solutions in which no force is 0, whether or not they exist at the present values."""
        residuals = {force: force - self._at_solution(own.formula) for force, own in self.equations.forces.items()}
        equal = self._symmetric(residuals)
        unknowns = [force for force in self.forces if force not in equal]
        formulas = [residuals[force].xreplace(equal) for force in unknowns]
        try:
            # Later unknowns are kept longest, so the polynomial is in the first force.
            field = Field(unknowns[::-1], formulas)
        except NotRational:
            return []
        ratios = list(map(field.of, formulas))
        divisors = (r._replace(powers={f: p for f, p in r.powers.items() if p < 0}) for r in ratios)
        branches = Elimination(field, len(unknowns)).branches(ratios, [*map(field.of, unknowns), *divisors])
        isolated = (b for b in branches if len(b.roots) <= 1 and len(b.values) + len(b.roots) == len(unknowns))
        return [state for branch in isolated for state in self._states_of(branch, equal)]

    def _symmetric(self, residuals: Mapping[Symbolic, Symbolic]) -> dict[Symbolic, Symbolic]:
        """Return each later force as the first, if that makes all equations one, as it does for equal strains."""
        first, *others = self.forces
        equal, point = dict.fromkeys(others, first), self.glossary.at_generic_values(self.special, 1)
        own, *theirs = (point.value(residual.xreplace(equal)) for residual in residuals.values())
        return equal if all(abs(value - own) <= 1e-12 * abs(own) for value in theirs) else {}

    def _states_of(self, branch: Branch, equal: Mapping[Symbolic, Symbolic]) -> Iterator[ShortState]:
        values = {force: ratio.expression() for force, ratio in branch.values.items()} | dict(equal)
        if not branch.roots:
            if all(value != 0 for value in values.values()):
                yield self._state(self.glossary.copy(), values, [])
            return
        ((root, ratios),) = branch.roots.items()
        terms = sum(len(factor) for ratio in ratios for factor in ratio.powers)
        if len(ratios) > 3 and (terms > _MOST_TERMS or len(values) > len(equal)):
            return
        glossary, sign = self.glossary.copy(), 1 if self.glossary.reference.value(ratios[0].expression()) >= 0 else -1
        formulas = self._with_criterion([sign * ratio.expression() for ratio in ratios])
        letter, degree = glossary.letter(Kind.COEFFICIENT), len(ratios) - 1
        names = [
            glossary.define(glossary.fresh(f"{letter}{degree - k}"), Definition(formula, Kind.COEFFICIENT))
            for k, formula in enumerate(formulas)
        ]
        for value, conditions in self._roots(glossary, names):
            own = glossary.copy()
            own.define(root, self.equations.forces[root]._replace(formula=value))
            yield self._state(own, values, conditions)._replace(root=root, coefficients=tuple(names))

    def _roots(self, glossary: Glossary, names: list[Symbolic]) -> Iterator[tuple[Symbolic, list[Symbolic]]]:
        """Yield each root of the polynomial that can be positive, with the conditions under which it is."""
        if len(names) > 3:
            numbers = list(map(glossary.reference.value, names))
            for root in np.roots(numbers) if np.isfinite(numbers).all() else ():
                if root.real > 0 and abs(root.imag) <= 1e-12 * root.real:
                    yield sympy.Float(root.real, 15), []
            return
        a, b, c = names
        discriminant, constant = b**2 - 4 * a * c, glossary.definitions[c].formula
        one, two = (relation(0, constant, evaluate=False) for relation in (sympy.Gt, sympy.Lt))
        both = [sympy.Lt(b, 0, evaluate=False), sympy.Ge(discriminant, 0, evaluate=False)]
        leading = [sympy.Gt(a, 0, evaluate=False)]
        subcritical = self._has_subcritical_roots(glossary, b, constant)
        either = sympy.Or(one, sympy.And(*both)) if subcritical else one
        yield (sympy.sqrt(discriminant) - b) / (2 * a), [*leading, either]
        if subcritical:
            yield (-sympy.sqrt(discriminant) - b) / (2 * a), [*leading, two, *both]

    def _has_subcritical_roots(self, glossary: Glossary, middle: Symbolic, constant: Symbolic) -> bool:
        """Return False if the middle coefficient is shown to be positive wherever the constant one is."""
        formula = glossary.definitions[middle].formula
        for symbol, power, *_ in self.criteria:
            below = sympy.Dummy(positive=True)
            at = {symbol: (below / (1 + below)) ** sympy.Rational(1, power)}
            if constant.has(symbol) and glossary.sign(constant.xreplace(at)) == 1:
                return glossary.sign(formula.xreplace(at)) != 1
        return glossary.sign(formula) != 1

    def _with_criterion(self, formulas: list[Symbolic]) -> list[Symbolic]:
        """Write formulas through R0, where the last has a factor that vanishes exactly at R0 = 1."""
        forms = self.glossary.reference.forms
        best = list(map(forms.tidy, formulas))
        for replacement, wanted in self._replacements(formulas[-1]):
            changed = [forms.factors(factored(formula.xreplace(replacement)).expression()) for formula in formulas]
            if changed[-1].coefficient < 0 and changed[-1].powers.get(_POWER - 1) == 1:
                changed[-1] = multiplied([changed[-1], Factors(-sympy.S.One, {_POWER - 1: -1, 1 - _POWER: 1})])
            mixed = [*best[:-1], changed[-1].joined()]
            if len(formulas) > 1:
                # A positive factor of the whole polynomial is left out, and its divisors are cleared.
                bases = {base for part in changed for base in part.powers if self.glossary.sign(base) == 1}
                common = {base: -min(part.powers.get(base, 0) for part in changed) for base in bases}
                changed = [multiplied([part, Factors(sympy.S.One, common)]) for part in changed]
            options = [part.joined() for part in changed], mixed
            best = min(options, key=lambda option: sum(map(length, option)))
            return [formula.xreplace({_POWER: wanted}) for formula in best]
        return best

    def _replacements(self, formula: Symbolic) -> Iterator[tuple[dict[Symbolic, Symbolic], Symbolic]]:
        """Find a factor u s - w of `formula` in which u s / w is a power of R0. Yield s through that, and the power."""
        points = [self.glossary.at_generic_values(self.special, seed) for seed in (1, 2)]
        field = Field((), [formula])
        factors = (factor for factor, power in field.of(formula).powers.items() if power > 0 and len(factor) > 1)
        for factor, criterion in itertools.product(factors, self.criteria):
            wanted = criterion.symbol**criterion.power
            for place in places(factor):
                if (parts := coefficients(factor, place)).keys() == {0, 1}:
                    critical, symbol = -parts[0].as_expr() / parts[1].as_expr(), field.symbols[place]
                    if all(point.agrees(symbol / critical, point.value(wanted), 1e-9) for point in points):
                        yield {symbol: _POWER * critical}, wanted

    def _state(self, glossary: Glossary, forces: Mapping[Symbolic, Symbolic], needed: list[Symbolic]) -> ShortState:
        """Complete a solution, given the formula of each force that `glossary` does not yet define."""
        conditions = Conditions(glossary, self.criteria)
        is_closed = not any(glossary.definitions[f].formula.is_Float for f in self.forces if f in glossary.definitions)
        conditions.add_all(self._stability_conditions() if is_closed else ())
        conditions.add_all(needed)
        for force in self.forces:
            if force in forces:
                formula = self._with_criterion([forces[force]])[0]
                if formula.free_symbols.isdisjoint(self.forces):
                    formula = min(rewritten(glossary, self.criteria, formula), formula, key=glossary.cost)
                conditions.add_all([sympy.Gt(formula, 0, evaluate=False)] * is_closed)
                glossary.define(force, self.equations.forces[force]._replace(formula=formula))
        values = dict(self.equations.known)
        for symbol, formula in self._formulas.items():
            values[symbol.name] = formula
            glossary.define(symbol, Definition(formula, Kind.COMPARTMENT))
        found = ShortState(glossary, values, conditions.result())
        # A force that the spec names needs no explanation, unless its equation is what determines it.
        own = self.equations.forces.items()
        shown = [
            (f, glossary.tidy(d.formula))
            for f, d in own
            if not is_closed or f.name not in glossary.symbols.system.family
        ]
        if not is_closed:
            found = found._replace(conditions=tuple(sympy.Gt(force, 0, evaluate=False) for force in self.forces))
        return found._replace(equations=tuple(sympy.Eq(*pair, evaluate=False) for pair in shown))

    def is_positive_with(self, compartment: Symbolic) -> bool:
        """Return whether every compartment is positive at an equilibrium at which this one is."""
        state, forces = self.equations.rows.keys(), [own.formula for own in self.equations.forces.values()]
        follow = all(force.free_symbols & state <= {compartment} and self.glossary.sign(force) == 1 for force in forces)
        return follow and not any(True for _ in self._stability_conditions())

    def _stability_conditions(self) -> Iterator[Symbolic]:
        """Yield the conditions under which positive forces give positive compartments.

        The matrix of the linear equations must be an M-matrix. A block of it is one for all values if nothing
        multiplies in it, as only births and growth can.
        """
        rows, glossary = self.equations.rows, self.glossary
        for block in ordered_blocks({x: [y for y in row if y in rows] for x, row in rows.items()}):
            sums = (factored(glossary.expanded(sympy.Add(*(rows[x].get(y, 0) for x in block)))) for y in block)
            if not all(not total.scale or glossary.sign(total.expression()) == -1 for total in sums):
                for size in range(1, len(block) + 1):
                    minor = determinant([[-rows[x].get(y, sympy.S.Zero) for y in block[:size]] for x in block[:size]])
                    if not minor.has(*self.forces) or size == len(block):
                        yield sympy.Gt(minor, 0, evaluate=False)

    def _compartments(self) -> Iterator[tuple[Symbolic, Symbolic]]:
        """Yield each compartment with a formula that reads the forces and earlier compartments.

        A compartment is its inflow over its exit rate wherever the inflow is known. In a cycle, one is solved for.
        """
        rows, tidy, left = self.equations.rows, self.glossary.reference.forms.tidy, list(self.equations.rows)

        empty = {x for x in left if self._at_solution(x) == 0}
        yield from ((x, sympy.S.Zero) for x in left if x in empty)
        left = [x for x in left if x not in empty]

        def is_ready(x: Symbolic) -> bool:
            return rows[x].get(x, 0) != 0 and all(y == x or y not in left for y in rows[x])

        while left:
            if (x := next(filter(is_ready, left), None)) is not None:
                inflow = sympy.Add(*(cell * y for y, cell in rows[x].items() if y != x and y not in empty))
                formula = self.glossary.tidy(inflow) / -rows[x][x]
            elif (x := next((x for x in left if self._is_known_through(x, left)), None)) is not None:
                formula = sympy.Add(*(cell * y for y, cell in self._reduced({x: sympy.S.One}).items()))
            else:
                options = {x: tidy(self._at_solution(x)) for x in self._first_choices(left)}
                x, formula = min(options.items(), key=lambda option: length(option[1]))
            left.remove(x)
            yield x, formula

    def _is_known_through(self, x: Symbolic, left: Collection[Symbolic]) -> bool:
        return x not in self.core and all(y not in left for y in self.through[x])

    def _first_choices(self, left: list[Symbolic]) -> list[Symbolic]:
        """Return the compartments that are worth solving for: the first, and the first that a force acts on."""
        return list(dict.fromkeys([left[0], *[x for x in left if x in self.core][:1]]))

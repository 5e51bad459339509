"""The characteristic polynomial of the Jacobian in factors, and the Routh-Hurwitz conditions of each."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import sympy
from sympy.polys.matrices import DomainMatrix

from compartc._algebra.factoring import Field, coefficients
from compartc._algebra.nesting import Nesting
from compartc._algebra.rate_derivatives import RateDerivatives
from compartc._algebra.steady import terms
from compartc._algebra.symbols import Symbolic, is_undefined, rational
from compartc._model.expression import Expr
from compartc._model.stoichiometry import net_changes
from compartc._model.system import System

# Beyond this degree a factor's coefficients fill pages.
HIGHEST_DEGREE = 8
_MOST_SLOPES = 20

# The coefficients after the leading 1, highest power first.
Monic = tuple[Symbolic, ...]


def characteristic_factors(
    system: System,
    translate: Callable[[Expr], Symbolic],
    point: Mapping[Symbolic, Symbolic],
    totals: Mapping[int, Sequence[Symbolic]],
) -> Counter[Monic] | None:
    """The factors with their multiplicities, or None if the Jacobian has no formula or too large a block.

    `point` has a value for each compartment, in order, which may be its own symbol. `totals` has the
    weights of each conserved total under the position of the compartment that it replaces.
    """
    letters: dict[Symbolic, Symbolic] = {}
    jacobian = _jacobian(system, translate, point, letters)
    if any(map(is_undefined, letters)):
        return None
    rest = [place for place in range(len(point)) if place not in totals]
    reduced = [
        [jacobian[i][j] - sympy.Add(*(jacobian[i][p] * w[j] for p, w in totals.items())) for j in rest] for i in rest
    ]
    meanings = {letter: meaning for meaning, letter in letters.items()}
    found = Counter[Monic]()
    for block in sympy.Matrix(reduced).strongly_connected_components() if rest else ():
        cells = [[reduced[i][j] for j in block] for i in block]
        if len(block) > HIGHEST_DEGREE or len(sympy.Matrix(cells).free_symbols) > _MOST_SLOPES:
            return None
        for factor, power in _factors(cells):
            found[tuple(part.xreplace(meanings) for part in factor)] += power
    return found


def _jacobian(
    system: System,
    translate: Callable[[Expr], Symbolic],
    point: Mapping[Symbolic, Symbolic],
    letters: dict[Symbolic, Symbolic],
) -> list[list[Symbolic]]:
    """Cells as sums of letters, one for each distinct slope, which keeps the determinant small."""
    place = {symbol.name: position for position, symbol in enumerate(point)}
    cells = [[sympy.S.Zero] * len(point) for _ in point]
    derivatives = RateDerivatives(system, place, translate)
    split = [
        [(name, *pair) for name, value in derivatives.terms(flow.rate) for pair in terms(value, point)]
        for flow in system.flows
    ]
    uses = Counter(key for own in split for key in {(name, part) for name, _, part in own})
    for flow, own in zip(system.flows, split, strict=True):
        for name, coefficient, part in own:
            # Shares such as p and 1 - p of one process are multiplied out, so that they are seen to add up.
            shared = uses[name, part] > 1 or part == 1
            for share in sympy.Add.make_args(sympy.expand_mul(coefficient) if shared else coefficient):
                count, meaning = (share * part.xreplace(point)).as_coeff_Mul(rational=True)
                for ref, change in net_changes(flow).items() if count else ():
                    # Numbered names make SymPy's order of terms the same in every process.
                    letter = letters.setdefault(meaning, sympy.Dummy(f"entry{len(letters):04}"))
                    cells[place[ref.name]][place[name]] += rational(change) * count * letter
    return cells


def _factors(block: list[list[Symbolic]]) -> list[tuple[Monic, int]]:
    if len(block) == 1:
        return [((-block[0][0],), 1)]
    field = Field([sympy.Dummy("eigenvalue")], (cell for row in block for cell in row))
    ring, cells = field.ring, [[field.of(cell) for cell in row] for row in block]
    whole = math.lcm(*(cell.scale.denominator for row in cells for cell in row))
    rows = [[field.numerator(cell._replace(scale=cell.scale * whole)) for cell in row] for row in cells]
    parts = DomainMatrix(rows, (len(rows),) * 2, ring.to_domain()).to_sparse().charpoly_base()
    polynomial = ring.add(*(part * (whole * ring.gens[0]) ** k for k, part in enumerate(reversed(parts))))
    found, nesting = [], Nesting(field)
    for factor, power in field.factored(polynomial).powers.items():
        by_degree = coefficients(factor, 0)
        leading, *lower = (by_degree.get(k, ring.zero) for k in range(max(by_degree), -1, -1))
        found.append((tuple(nesting.product(field.factored(part)) / leading.as_expr() for part in lower), power))
    return found


@functools.cache
def routh_hurwitz(degree: int) -> tuple[Monic, tuple[Symbolic, ...]]:
    """Coefficients, and formulas of them that are all positive exactly when all roots have negative real parts.

    This is the form of Lienard and Chipart: the coefficients, and every second Hurwitz determinant.
    """
    letters = tuple(sympy.Dummy(f"a{k}") for k in range(1, degree + 1))
    known = dict(enumerate((1, *letters)))
    hurwitz = sympy.Matrix(degree, degree, lambda i, j: known.get(2 * j - i + 1, 0))
    minors = (DomainMatrix.from_Matrix(hurwitz[:k, :k]) for k in reversed(range(degree - 1, 1, -2)))
    return letters, (*letters, *(minor.domain.to_sympy(minor.det()) for minor in minors))

"""The characteristic polynomial of the Jacobian in factors, and the Routh-Hurwitz conditions of each."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import sympy
from sympy.polys.matrices import DomainMatrix

from compartc._algebra.factoring import Field, coefficients
from compartc._algebra.nesting import Nesting
from compartc._algebra.steady import is_linear, terms
from compartc._algebra.symbols import Symbolic, rational
from compartc._model.stoichiometry import net_changes
from compartc._model.system import System

# Beyond this degree a factor's coefficients fill pages.
HIGHEST_DEGREE = 8
_MOST_SLOPES = 20
# Functions whose derivative the language cannot write.
_STEPPED = (sympy.floor, sympy.ceiling, sympy.Mod, sympy.factorial, sympy.gamma)

# The coefficients after the leading 1, highest power first.
Monic = tuple[Symbolic, ...]


def characteristic_factors(
    system: System,
    rates: Sequence[Symbolic],
    point: Mapping[Symbolic, Symbolic],
    totals: Mapping[int, Sequence[Symbolic]],
) -> Counter[Monic] | None:
    """The factors with their multiplicities, or None if the Jacobian has no formula or too large a block.

    `point` has a value for each compartment, in order, which may be its own symbol. `totals` has the
    weights of each conserved total under the position of the compartment that it replaces.
    """
    letters: dict[Symbolic, Symbolic] = {}
    if any(step.has(*point) for rate in rates for step in rate.atoms(*_STEPPED)):
        return None
    jacobian = _jacobian(system, rates, point, letters)
    if any(meaning.has(sympy.nan, sympy.zoo) for meaning in letters):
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
    rates: Sequence[Symbolic],
    point: Mapping[Symbolic, Symbolic],
    letters: dict[Symbolic, Symbolic],
) -> list[list[Symbolic]]:
    """Cells as sums of letters, one for each distinct slope, which keeps the determinant small."""
    place = {symbol.name: position for position, symbol in enumerate(point)}
    cells = [[sympy.S.Zero] * len(point) for _ in point]
    split = [terms(rate, point) for rate in rates]
    uses = Counter(part for pairs in split for _, part in pairs)
    for flow, pairs in zip(system.flows, split, strict=True):
        for coefficient, part in pairs:
            # Shares such as p and 1 - p of one process must be seen to add up.
            shared = uses[part] > 1 or is_linear(part, point)
            shares = sympy.Add.make_args(sympy.expand_mul(coefficient) if shared else coefficient)
            for symbol in part.free_symbols.intersection(point):
                # The part that comes through a divisor such as N is the same for each of its compartments.
                slopes = (slope.xreplace(point) for slope in sympy.Add.make_args(part.diff(symbol)))
                for share, slope in itertools.product(shares, slopes):
                    count, meaning = (share * slope).as_coeff_Mul(rational=True)
                    for ref, change in net_changes(flow).items() if count else ():
                        letter = letters.setdefault(meaning, sympy.Dummy())
                        cells[place[ref.name]][place[symbol.name]] += rational(change) * count * letter
    return cells


def _factors(block: list[list[Symbolic]]) -> list[tuple[Monic, int]]:
    if len(block) == 1:
        return [((-block[0][0],), 1)]
    field = Field([sympy.Dummy()], (cell for row in block for cell in row))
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

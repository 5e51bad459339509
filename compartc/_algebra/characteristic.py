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
_MOST_ENTRIES = 20

# A monic polynomial is held as its coefficients after the leading 1, highest power first.
Monic = tuple[Symbolic, ...]


def characteristic_factors(
    system: System,
    translate: Callable[[Expr], Symbolic],
    point: Mapping[Symbolic, Symbolic],
    totals: Mapping[int, Sequence[Symbolic]],
) -> Counter[Monic] | None:
    """Return the factors with their multiplicities, or None if the Jacobian has no formula or too large a block.

    `translate` converts a formula to SymPy. `point` has a value for each compartment, in order, which may be its
    own symbol. `totals` has the weights of each conserved total under the position of the compartment that it
    replaces.
    """
    symbols: dict[Symbolic, Symbolic] = {}
    jacobian = _jacobian(system, translate, point, symbols)
    if any(map(is_undefined, symbols)):
        return None
    kept = [k for k in range(len(point)) if k not in totals]
    reduced = [
        [jacobian[i][j] - sympy.Add(*(jacobian[i][p] * w[j] for p, w in totals.items())) for j in kept] for i in kept
    ]
    formulas = {entry: formula for formula, entry in symbols.items()}
    found = Counter[Monic]()
    for block in sympy.Matrix(reduced).strongly_connected_components() if kept else ():
        cells = [[reduced[i][j] for j in block] for i in block]
        if len(block) > HIGHEST_DEGREE or len(sympy.Matrix(cells).free_symbols) > _MOST_ENTRIES:
            return None
        for factor, power in _factors(cells):
            found[tuple(part.xreplace(formulas) for part in factor)] += power
    return found


def _jacobian(
    system: System,
    translate: Callable[[Expr], Symbolic],
    point: Mapping[Symbolic, Symbolic],
    symbols: dict[Symbolic, Symbolic],
) -> list[list[Symbolic]]:
    """Return the Jacobian with one symbol for each distinct term, which keeps the determinant small.

    `symbols` gains the symbol that stands for each term.
    """
    position_of = {symbol.name: position for position, symbol in enumerate(point)}
    cells = [[sympy.S.Zero] * len(point) for _ in point]
    derivatives = RateDerivatives(system, position_of, translate)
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
                count, formula = (share * part.xreplace(point)).as_coeff_Mul(rational=True)
                for ref, change in net_changes(flow).items() if count else ():
                    # Numbered names make SymPy's order of terms the same in every process.
                    entry = symbols.setdefault(formula, sympy.Dummy(f"entry{len(symbols):04}"))
                    cells[position_of[ref.name]][position_of[name]] += rational(change) * count * entry
    return cells


def _factors(block: list[list[Symbolic]]) -> list[tuple[Monic, int]]:
    """Return the monic factors of the characteristic polynomial of one block, with their multiplicities."""
    if len(block) == 1:
        return [((-block[0][0],), 1)]
    field = Field([sympy.Dummy("eigenvalue")], (cell for row in block for cell in row))
    ring, cells = field.ring, [[field.of(cell) for cell in row] for row in block]
    denominator = math.lcm(*(cell.scale.denominator for row in cells for cell in row))
    rows = [[field.numerator(cell._replace(scale=cell.scale * denominator)) for cell in row] for row in cells]
    parts = DomainMatrix(rows, (len(rows),) * 2, ring.to_domain()).to_sparse().charpoly_base()
    polynomial = ring.add(*(part * (denominator * ring.gens[0]) ** k for k, part in enumerate(reversed(parts))))
    found, nesting = [], Nesting(field)
    for factor, power in field.factored(polynomial).powers.items():
        by_degree = coefficients(factor, 0)
        leading, *lower = (by_degree.get(k, ring.zero) for k in range(max(by_degree), -1, -1))
        found.append((tuple(nesting.product(field.factored(part)) / leading.as_expr() for part in lower), power))
    return found


@functools.cache
def routh_hurwitz(degree: int) -> tuple[Monic, tuple[Symbolic, ...]]:
    """Return symbols for the coefficients, and formulas that are all positive exactly when the polynomial is
    stable.

    A polynomial is stable if all its roots have negative real parts. The formulas are those of Lienard and Chipart:
    the coefficients, and every second Hurwitz determinant.
    """
    symbols = tuple(sympy.Dummy(f"a{k}") for k in range(1, degree + 1))
    known = dict(enumerate((1, *symbols)))
    hurwitz = sympy.Matrix(degree, degree, lambda i, j: known.get(2 * j - i + 1, 0))
    minors = (DomainMatrix.from_Matrix(hurwitz[:k, :k]) for k in reversed(range(degree - 1, 1, -2)))
    return symbols, (*symbols, *(minor.domain.to_sympy(minor.det()) for minor in minors))

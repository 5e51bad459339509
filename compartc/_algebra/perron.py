"""Dominant eigenvalues in closed form, from a matrix's structure rather than its characteristic polynomial."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import networkx as nx
import numpy as np
import sympy

from compartc._algebra.forms import Factors, multiplied, shared
from compartc._algebra.linear import determinant, ordered_blocks
from compartc._algebra.reference import NoClosedForm, Reference
from compartc._algebra.symbols import Symbolic
from compartc._model.elements import split_element

Rows = Sequence[Sequence[Symbolic]]


def irreducible_blocks(matrix: Rows) -> list[Rows]:
    reads = {i: [j for j, cell in enumerate(row) if cell != 0] for i, row in enumerate(matrix)}
    return [[[matrix[i][j] for j in block] for i in block] for block in sorted(ordered_blocks(reads))]


def spectral_radius(matrix: Rows, reference: Reference) -> Symbolic:
    """Of a non-negative matrix. Raises NoClosedForm unless each block reduces to rank 1 or 2."""
    roots = [_root(block, reference) for block in irreducible_blocks(matrix)]
    return _largest([root for root in roots if root != 0])


def scaled_radius(matrix: Rows, reference: Reference) -> Symbolic:
    """Such as 14.26 beta / gamma: what all cells share, times the radius of the rest, if that is only tables."""
    cells = [[reference.forms.factors(cell) for cell in row] for row in matrix]
    common = shared([cell for row in cells for cell in row if cell.coefficient]).powers
    outside = Factors(sympy.S.One, {base: power for base, power in common.items() if reference.value(base) > 0})
    rest = [[multiplied([cell, outside.to_power(-1)]).joined() for cell in row] for row in cells]
    read = {symbol.name for row in rest for cell in row for symbol in cell.free_symbols}
    values = np.array([[reference.value(cell) for cell in row] for row in rest])
    if not outside.powers or not all(split_element(name)[1] for name in read) or not np.isfinite(values).all():
        raise NoClosedForm
    return sympy.Float(f"{np.linalg.eigvals(values).real.max():.12g}") * outside.joined()


def cubic_radius(matrix: Rows, reference: Reference) -> Symbolic:
    """Where blocks are at most 3 by 3. The formula serves to compute with, and is too long to read."""
    blocks = irreducible_blocks(matrix)
    roots = [(_three_by_three if len(block) == 3 else _root)(block, reference) for block in blocks]
    return _largest([root for root in roots if root != 0])


def _three_by_three(block: Rows, reference: Reference) -> Symbolic:
    """The largest root of x^3 - a x^2 + b x - c: by Viete if all three are real, and else by Cardano."""
    tidy = reference.forms.tidy
    cells = [[tidy(cell) for cell in row] for row in block]
    a, b, c = map(tidy, (sum(cells[i][i] for i in range(3)), _principal_minors(cells), determinant(cells)))
    p, q = a**2 - 3 * b, a**3 - 9 * a * b / 2 + 27 * c / 2
    three_real = 2 * sympy.sqrt(p) * sympy.cos(sympy.acos(q / p ** sympy.Rational(3, 2)) / 3, evaluate=False)
    u = sympy.cbrt(q + sympy.sqrt(q**2 - p**3))
    choice = (three_real, sympy.Lt(q**2 - p**3, 0, evaluate=False)), (u + p / u, True)
    return (a + sympy.Piecewise(*choice, evaluate=False)) / 3


def _principal_minors(block: Rows) -> Symbolic:
    pairs = itertools.combinations(range(len(block)), 2)
    return sympy.Add(*(block[i][i] * block[j][j] - block[i][j] * block[j][i] for i, j in pairs))


def growth_rate(jacobian: Rows, reference: Reference) -> Symbolic:
    """Of a matrix that is non-negative off its diagonal, and whose blocks are at most 2 by 2."""
    blocks = irreducible_blocks(jacobian)
    if any(len(block) > 2 for block in blocks):
        raise NoClosedForm
    tidy = reference.forms.tidy
    return _largest([_two_by_two(block, reference) if len(block) == 2 else tidy(block[0][0]) for block in blocks])


def _largest(roots: list[Symbolic]) -> Symbolic:
    roots = list(dict.fromkeys(roots))
    return sympy.Max(*roots, evaluate=False) if len(roots) > 1 else roots[0] if roots else sympy.S.Zero


def _root(block: Rows, reference: Reference) -> Symbolic:
    tidy = reference.forms.tidy
    if len(block) == 1:
        return tidy(block[0][0])
    if len(classes := _cyclic_classes(block)) > 1:
        # Infection goes round the classes, as from host to vector and back, so a power of K has blocks.
        whole = sympy.Matrix(block).applyfunc(tidy)
        steps = [whole.extract(rows, columns) for rows, columns in itertools.pairwise([*classes, classes[0]])]
        return radical(_root(math.prod(steps[1:], start=steps[0]).tolist(), reference), len(classes), reference)
    rank = generic_rank(block)
    trace = sympy.Add(*(row[i] for i, row in enumerate(block)))
    if rank == 1:
        return tidy(trace)
    if len(block) == 2:
        return _two_by_two(block, reference)
    if rank > 2:
        raise NoClosedForm
    return (tidy(trace) + sympy.sqrt(tidy(trace) ** 2 - 4 * tidy(_principal_minors(block)))) / 2


def _cyclic_classes(block: Rows) -> list[list[int]]:
    """The sets that an irreducible matrix visits in turn, starting with the smallest."""
    graph = nx.DiGraph([(i, j) for i, row in enumerate(block) for j, cell in enumerate(row) if cell != 0])
    level = nx.single_source_shortest_path_length(graph, 0)
    period = math.gcd(*(level[i] + 1 - level[j] for i, j in graph.edges))
    classes = [[i for i in range(len(block)) if level[i] % period == turn] for turn in range(period)]
    first = classes.index(min(classes, key=len))
    return classes[first:] + classes[:first]


def generic_rank(block: Rows) -> int:
    """The rank at values with no relation among them, in enough digits for a 0 to be unmistakable."""
    symbols = sorted(set().union(*(cell.free_symbols for row in block for cell in row)), key=str)
    draws = np.random.default_rng(0).uniform(0.1, 0.4, len(symbols))
    point = {symbol: sympy.Float(draw, 80) for symbol, draw in zip(symbols, draws, strict=True)}
    rows = [[cell.xreplace(point).evalf(80) for cell in row] for row in block]
    if not all(cell.is_finite for row in rows for cell in row) or any(
        cell.has(sympy.Piecewise, sympy.Min, sympy.Max, sympy.floor) for row in block for cell in row
    ):
        # One point says nothing about the other branches.
        return len(block)
    for rank in range(len(rows)):
        size, i, j = max((abs(cell), i, j) for i, row in enumerate(rows) for j, cell in enumerate(row))
        if rank == 0:
            negligible = size * 1e-60
        if size <= negligible:
            return rank
        rows = [[a - row[j] * b / rows[i][j] for a, b in zip(row, rows[i], strict=True)] for row in rows]
    return len(rows)


def _two_by_two(block: Rows, reference: Reference) -> Symbolic:
    """(a + d + sqrt((a - d)^2 + 4 b c)) / 2, with what the cells share outside."""
    forms = reference.forms
    cells = [forms.factors(cell) for row in block for cell in row]
    common = shared([cell for cell in cells if cell.coefficient]).powers
    outside = Factors(sympy.S.One, {base: power for base, power in common.items() if forms.sign(base) == 1})
    a, b, c, d = (multiplied([cell, outside.to_power(-1)]).joined() for cell in cells)
    spread = forms.factors(a - d).to_power(2).joined() + 4 * forms.tidy(b * c)
    return sympy.Mul(outside.joined(), sympy.S.Half, forms.tidy(a + d) + sympy.sqrt(spread))


def radical(formula: Symbolic, degree: int, reference: Reference) -> Symbolic:
    """The non-negative root, with whole powers outside it: `(1 - tau) sqrt(x)`, not `sqrt((tau - 1)^2 x)`."""
    if degree == 1:
        return reference.forms.tidy(formula)
    coefficient, powers = reference.forms.factors(formula)
    outside = {
        base: power // degree
        for base, power in powers.items()
        if power > 0 and power % degree == 0 and (reference.forms.sign(base) or reference.value(base)) > 0
    }
    for base in outside:
        reference.assume(sympy.Ge(base, 0, evaluate=False))
    inside = Factors(coefficient, {base: power for base, power in powers.items() if base not in outside})
    return Factors(sympy.S.One, outside).joined() * inside.joined() ** sympy.Rational(1, degree)


def without_radicals(formula: Symbolic) -> tuple[Symbolic, int]:
    """The lowest power of a product in which no factor is a root, and its exponent."""
    exponents = [factor.as_base_exp()[1] for factor in sympy.Mul.make_args(formula)]
    degree = math.lcm(*(exponent.q for exponent in exponents if exponent.is_Rational))
    return formula**degree, degree

"""Matrices that are dense while small and sparse beyond, as SciPy's overhead would dominate a small model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph, linalg

from compartc._dynamics.jacobian import Dynamics
from compartc._model.expression import Floats
from compartc._model.points import Ints

# A NumPy array, or a SciPy sparse array.
Matrix: TypeAlias = Any
Mask = NDArray[np.bool_]

DENSE = 64
# Cells in one stack of blocks, which bounds the memory that it takes.
_STACK = 1 << 22


def _is_small(dynamics: Dynamics) -> bool:
    size, flows = dynamics.stoichiometry.shape
    return bool(size <= DENSE and flows <= 8 * DENSE)


def stoichiometry_matrix(dynamics: Dynamics) -> Matrix:
    """Compartments by flows: what one firing changes."""
    return dynamics.dense_stoichiometry if _is_small(dynamics) else dynamics.stoichiometry


def rate_jacobian_matrix(dynamics: Dynamics, state: Floats, columns: Ints) -> Matrix:
    """Flows by the compartments at `columns`: the derivatives of the rates."""
    return (dynamics.dense_rate_jacobian if _is_small(dynamics) else dynamics.rate_jacobian)(state, columns)


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def identity(like: Matrix) -> Matrix:
    size = like.shape[0]
    return np.eye(size) if isinstance(like, np.ndarray) else sparse.eye_array(size, format="csr")


def entries(matrix: Matrix) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values of the cells that are not 0."""
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        return rows, columns, matrix[rows, columns]
    cells = matrix.tocoo()
    kept = cells.data != 0
    return cells.row[kept].astype(np.int64), cells.col[kept].astype(np.int64), cells.data[kept]


def scaled_rows(matrix: Matrix, factors: Floats | Mask) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return factors[:, None] * matrix
    return sparse.diags_array(factors.astype(np.float64), format="csr") @ matrix


def part(matrix: Matrix, members: Ints) -> Matrix:
    return matrix[members][:, members]


def solver(matrix: Matrix) -> Callable[[Floats], Floats]:
    """The function from b to the x with `matrix` x = b. It gives NaN if the matrix is singular."""
    if isinstance(matrix, np.ndarray):

        def solve(right: Floats) -> Floats:
            try:
                return np.asarray(np.linalg.solve(matrix, right), dtype=np.float64)
            except np.linalg.LinAlgError:
                return np.full(right.shape, np.nan)

        return solve
    try:
        solve = linalg.splu(sparse.csc_array(matrix)).solve
    except RuntimeError:
        return lambda right: np.full(right.shape, np.nan)
    return solve


def block_labels(pattern: Matrix) -> Ints:
    """A number for each row, the same for those that lead to each other through cells that are not 0."""
    if not isinstance(pattern, np.ndarray) or len(pattern) > DENSE:
        _, labels = csgraph.connected_components(sparse.csr_array(pattern != 0), connection="strong")
        return np.asarray(labels, dtype=np.int64)
    reach = np.asarray((pattern != 0) | np.eye(len(pattern), dtype=bool), dtype=np.float64)
    for _ in range(len(pattern).bit_length()):
        reach = np.minimum(reach @ reach, 1.0)
    return np.asarray((reach * reach.T).argmax(axis=1), dtype=np.int64)


def connected_labels(pattern: Matrix) -> Ints:
    """Label the weakly connected components of the graph whose edges are the non-zero entries of `pattern`."""
    _, labels = csgraph.connected_components(sparse.csr_array(pattern != 0), connection="weak")
    return np.asarray(labels, dtype=np.int64)


def blocks(labels: Ints, *matrices: Matrix) -> Iterator[tuple[Ints, list[Matrix]]]:
    """The diagonal blocks of `matrices`, with their members, which have a row for each block.

    Small blocks of one size come stacked along a first axis. A large block comes alone and sparse.
    """
    sizes = np.bincount(labels)[labels]
    order = np.argsort(labels, kind="stable")
    for size in np.unique(sizes).tolist():
        groups = order[sizes[order] == size].reshape(-1, size)
        step = _STACK // size**2 if size <= DENSE else 1
        for first in range(0, len(groups), step):
            members = groups[first : first + step]
            yield members, [_cut(matrix, members) for matrix in matrices]


def _cut(matrix: Matrix, members: Ints) -> Matrix:
    count, size = members.shape
    if size > DENSE:
        return sparse.csr_array(part(matrix, members[0]))
    if isinstance(matrix, np.ndarray):
        return matrix[members[:, :, None], members[:, None, :]]
    rows, columns, values = entries(part(matrix, members.ravel()))
    inside = rows // size == columns // size
    stack = np.zeros((count, size, size))
    stack[rows[inside] // size, rows[inside] % size, columns[inside] % size] = values[inside]
    return stack

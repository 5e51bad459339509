"""Dominant eigenvalues, taken block by block.

An eigenvalue that several blocks share, as along a one-way chain of like patches, is so ill-conditioned in
the whole matrix that a general solver loses most of its digits. In each block it is simple.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from compartc._dynamics.matrices import Matrix, block_labels, blocks, identity, solver
from compartc._model.expression import Floats

_AGREEMENT = 1e-12
_FLOOR = 1e-250
_LARGEST_DENSE = 1500


class Dominant(NamedTuple):
    radius: float
    # The eigenvector, if it came with the root.
    shares: Floats | None


def dominant(gains: Matrix, losses: Matrix) -> Dominant:
    """The spectral radius of F V^-1, for F >= 0 and a non-singular M-matrix V."""
    radius, shares, fed = 0.0, None, np.flatnonzero(gains.sum(axis=1))
    for members, (f, v) in blocks(block_labels(abs(gains) + abs(losses)), gains, losses):
        if not isinstance(f, np.ndarray):
            root, vector = _perron(f, v)
            radius = max(radius, root)
            if np.isin(fed, members).all():
                shares = np.zeros(gains.shape[0])
                shares[members[0]] = vector
        elif f.any():
            radius = max(radius, float(np.linalg.eigvals(np.linalg.solve(v, f)).real.max()))
    # The last bit is rounding, and would make 2.9999999999999996 of 0.3 / 0.1.
    return Dominant(float(f"{radius:.15g}"), shares)


def stable_distribution(gains: Matrix, losses: Matrix, found: Dominant) -> Floats:
    """The shares that new cases approach, generation by generation, from one case of each type."""
    if (shares := found.shares) is None:
        shares = np.asarray(gains.sum(axis=1) > 0, dtype=np.float64)
        step = _inverse_step(gains, losses, found.radius * (1 + 1e-8))
        for _ in range(4):
            shares = step(shares)
    return np.asarray(np.where(shares > 1e-15, shares, 0.0) / shares.sum())


def growth_rate(jacobian: Matrix) -> float:
    """The largest eigenvalue of a matrix that has no negative cell off its diagonal."""
    return max(
        float(np.linalg.eigvals(block).real.max()) if isinstance(block, np.ndarray) else _metzler_root(block)
        for _, (block,) in blocks(block_labels(jacobian), jacobian)
    )


def instabilities(jacobian: Matrix) -> Floats:
    """For each row, the largest real part among its block's eigenvalues, with rounding taken for 0.

    For a large block it may be a bound, if that is enough to show that it is not positive.
    """
    rates = np.zeros(jacobian.shape[0])
    for members, (block,) in blocks(block_labels(jacobian), jacobian):
        if isinstance(block, np.ndarray):
            values = np.linalg.eigvals(block)
            largest, noise = values.real.max(axis=1), 1e-13 * np.abs(values).max(axis=1)
        else:
            noise = 1e-11 * np.abs(block.diagonal()).max(keepdims=True)
            largest = np.array([_rightmost(block, noise[0])])
        rates[members] = np.where(np.abs(largest) <= noise, 0.0, largest)[:, None]
    return rates


def _rightmost(block: Matrix, noise: float) -> float:
    diagonal = block.diagonal()
    majorant = abs(block) + sparse.diags_array(diagonal - np.abs(diagonal))
    bound = float(min(majorant.sum(axis=0).max(), majorant.sum(axis=1).max()))
    if bound > noise:
        bound = _metzler_root(majorant)
    if bound <= noise or abs(majorant - block).max() <= noise:
        return bound
    if block.shape[0] <= _LARGEST_DENSE:
        return float(np.linalg.eigvals(block.toarray()).real.max())
    start = np.ones(block.shape[0])
    try:
        near = linalg.eigs(block.tocsc(), sigma=bound, v0=start, tol=1e-6, maxiter=50)[0]
    except linalg.ArpackNoConvergence as stalled:
        near = stalled.eigenvalues
    return float(near.real.max(initial=0.0))


def _metzler_root(block: Matrix) -> float:
    shift = float(np.abs(block.diagonal()).max())
    return _perron(block + shift * identity(block), identity(block))[0] - shift


def _perron(gains: Matrix, losses: Matrix) -> tuple[float, Floats]:
    """The Perron root and vector of an irreducible sparse F V^-1.

    Arnoldi's method is quick where groups mix well, which is where a factorisation fills in. Noda's
    inverse iteration is quick on chains and lattices, where Arnoldi's stalls. Either way the answer is
    the upper Collatz-Wielandt bound, max(K x / x).
    """
    fed = np.flatnonzero(gains.sum(axis=1))
    size, stay = gains.shape[0], solver(losses)
    if not len(fed):
        return 0.0, np.zeros(size)

    def generation(cases: Floats) -> Floats:
        return np.asarray(gains @ stay(cases))

    def bounds(cases: Floats) -> tuple[float, float]:
        cases[fed] = np.maximum(cases[fed], _FLOOR)
        ratios = generation(cases)[fed] / cases[fed]
        return float(ratios.min()), float(ratios.max())

    cases = np.zeros(size)
    cases[fed] = 1.0
    lower, upper = bounds(cases)
    if upper - lower > _AGREEMENT * upper:
        guess = _arnoldi(generation, cases)
        if guess is not None and (found := bounds(guess))[1] < upper:
            cases, (lower, upper) = guess, found
    previous = np.inf
    while min(upper - lower, previous - upper) > _AGREEMENT * upper:
        step, previous = _inverse_step(gains, losses, upper * (1 + 10 * _AGREEMENT)), upper
        for _ in range(12):
            cases = step(cases)
        lower, upper = bounds(cases)
    return upper, cases / cases.sum()


def _arnoldi(generation: Callable[[Floats], Floats], start: Floats) -> Floats | None:
    operator = linalg.LinearOperator((len(start), len(start)), matvec=generation, dtype=np.float64)
    with contextlib.suppress(linalg.ArpackError):
        vector = np.abs(linalg.eigs(operator, k=1, which="LR", v0=start, ncv=24, maxiter=6)[1][:, 0])
        # Plain generations restore the relative accuracy of the smallest shares.
        for _ in range(20):
            vector = generation(vector)
            vector /= vector.max()
        return np.asarray(vector)
    return None


def _inverse_step(gains: Matrix, losses: Matrix, shift: float) -> Callable[[Floats], Floats]:
    """The function from x to (shift - F V^-1)^-1 x, scaled to a sum of 1. It subtracts nothing."""
    solve = solver(shift * losses - gains)

    def step(cases: Floats) -> Floats:
        following = cases + gains @ np.abs(solve(cases))
        return np.asarray(following / following.sum())

    return step

"""The local stability of an equilibrium among the states that have the same conserved totals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compartc._dynamics.matrices import Mask, block_labels
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.totals import sample_states, without_rounding
from compartc._model.expression import Floats


class Stability(NamedTuple):
    # It is None where the eigenvalues do not decide.
    stable: bool | None
    # The largest real part comes first. The zeros of conserved totals and of a continuum are left out.
    eigenvalues: tuple[complex, ...]
    # It is False where the rates have no derivative, and so there are no eigenvalues.
    smooth: bool


def stability(problem: SteadyStateProblem, steady: SteadyState) -> Stability:
    """Return the stability of an equilibrium, from the eigenvalues of the Jacobian there."""
    if (linearised := _jacobian(problem, steady.state)) is None:
        return Stability(False if _can_be_invaded(problem, steady.state) else None, (), False)
    values = _eigenvalues(problem.totals.reduced(without_rounding(*linearised)))
    transverse = sorted(values, key=abs)[len(steady.free) :]
    transverse.sort(key=lambda value: (-value.real, -value.imag))
    largest = transverse[0].real if transverse else -1.0
    return Stability(None if largest == 0 else largest < 0, tuple(transverse), True)


def is_stable_without(problem: SteadyStateProblem, state: Floats, absent: Mask) -> bool:
    """Return whether an equilibrium attracts the states close to it in which the compartments `absent` stay empty."""
    totals = problem.totals.pivoted_in(~absent)
    kept = ~np.delete(absent, totals.pivots)
    jacobian = np.nan_to_num(problem.jacobian(np.where((state == 0) & ~absent, _trace(state), state))[0])
    matrix = totals.reduced(jacobian)[np.ix_(kept, kept)]
    return bool(
        (np.linalg.eigvals(matrix).real < -1e-13 * np.abs(jacobian[~absent][:, ~absent]).max(initial=0.0) - 1e-30).all()
    )


def _eigenvalues(matrix: Floats) -> list[complex]:
    """Compute eigenvalues block by block, since equal rates along a chain of stages would cost most digits."""
    labels = block_labels(matrix) if len(matrix) else np.zeros(0)
    found: list[complex] = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        values = np.linalg.eigvals(matrix[np.ix_(members, members)])
        real = np.where(np.abs(values.real) <= 1e-13 * np.abs(values).max(), 0.0, values.real)
        found += map(complex, real, values.imag)
    return found


def _trace(state: Floats) -> float:
    """Return an amount that is positive, but negligible beside `state`."""
    return 1e-40 * max(float(np.abs(state).max()), 1.0)


def _jacobian(problem: SteadyStateProblem, state: Floats) -> tuple[Floats, Floats] | None:
    """Return the Jacobian that the states close by share, with the summed sizes of the terms in its cells.

    There is none at a jump, or for S I / N at N = 0. Where a rate such as min(I, beds) / I is 0/0, it is a limit.
    """
    jacobian, gross = problem.jacobian(state)
    if state.all():
        return (jacobian, gross) if np.isfinite(gross).all() else None
    interior, other = np.where(state == 0, _trace(state) * sample_states(len(state), 2), state)
    jumps = np.abs(problem.dynamics.rates(interior) - problem.dynamics.rates(state)) > 1e25 * _trace(state)
    if jumps.any():
        return None
    # A population whose total is fixed at 0 cannot be moved from there.
    weights = problem.totals.weights
    movable = ~weights[(problem.levels == 0) & (weights >= 0).all(axis=1)].any(axis=0)
    near, near_gross = problem.jacobian(interior)
    if np.isfinite(gross).all() and (np.abs(near - jacobian)[:, movable] <= 1e-3 * gross.max()).all():
        return jacobian, gross
    if np.isfinite(near_gross).all() and (np.abs(near - problem.jacobian(other)[0]) <= 1e-9 * np.abs(near).max()).all():
        return np.where(np.abs(near) < 1e-25 * np.abs(near).max(), 0.0, near), near_gross
    return None


def _can_be_invaded(problem: SteadyStateProblem, state: Floats) -> bool:
    """Return whether a negligible amount in one empty compartment grows."""
    empty = np.flatnonzero(state == 0)
    traces = np.tile(state, (len(empty), 1))
    traces[np.arange(len(empty)), empty] = _trace(state)
    return bool((problem.dynamics.rhs(traces)[np.arange(len(empty)), empty] > 0).any())

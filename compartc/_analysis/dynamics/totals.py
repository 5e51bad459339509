"""The weighted totals that never change, whether nothing leaves or births make up for deaths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compartc._analysis.dynamics.jacobian import Dynamics
from compartc._analysis.dynamics.matrices import DENSE, dense, rate_jacobian_matrix, stoichiometry_matrix
from compartc._model.expression import Floats
from compartc._model.points import Ints

# A leak that is a smaller share of the flows than this cannot be told from rounding.
_LEAK = 1e-13


class Totals(NamedTuple):
    """Each total has the weight 1 for its pivot, a compartment that is in no other total."""

    weights: Floats
    pivots: Ints

    def reduced(self, jacobian: Floats) -> Floats:
        """The Jacobian among the other compartments, when the pivots keep the totals as they are."""
        rest = np.setdiff1d(np.arange(len(jacobian)), self.pivots)
        direct, through = jacobian[np.ix_(rest, rest)], jacobian[np.ix_(rest, self.pivots)]
        gross = np.abs(direct) + np.abs(through) @ np.abs(self.weights[:, rest])
        return without_rounding(direct - through @ self.weights[:, rest], gross)


def without_rounding(net: Floats, gross: Floats) -> Floats:
    """`net`, with 0 wherever terms whose sizes add up to `gross` cancel."""
    return np.where(np.abs(net) <= 1e-14 * gross, 0.0, net)


def sample_states(size: int, count: int) -> Floats:
    """Positive states of all magnitudes, so that each branch of a rate is likely to be met."""
    random = np.random.default_rng(size)
    centres = np.resize([0, 3, -3, 6, 1.5, -1.5, 4.5, 9], (count, 1))
    return np.asarray(10 ** (centres + random.uniform(-1, 1, (count, size)) * np.linspace(0.3, 2, count)[:, None]))


def conserved_totals(dynamics: Dynamics) -> Totals:
    """The left null space that the right-hand side and its Jacobian share at scattered states."""
    size, moved = dynamics.system.state_size, stoichiometry_matrix(dynamics)
    if size <= DENSE:
        states = sample_states(size, 16)
        local = list(dynamics.dense_rate_jacobian(states))
    else:
        states = sample_states(size, 8 if size <= 4 * DENSE else 2)
        local = [rate_jacobian_matrix(dynamics, state, np.arange(size)) for state in states]
    with np.errstate(all="ignore"):
        parts = [dynamics.rates(states).T, *(part * state for part, state in zip(local, states, strict=True))]
        net = np.hstack([dense(moved @ part) for part in parts])
        gross = np.hstack([dense(abs(moved) @ abs(part)) for part in parts])
    usable = np.isfinite(gross).all(axis=0) & gross.any(axis=0)
    net, gross = without_rounding(net, gross)[:, usable], gross[:, usable]
    # Compartments may differ in their units, as people and bacteria do.
    units = np.abs(net / gross.max(axis=0)).max(axis=1, initial=0.0)
    units[units == 0] = 1.0
    scaled = net / units[:, None] / (gross / units[:, None]).max(axis=0)
    square = np.linalg.qr(np.vstack([scaled.T, np.zeros((size, size))]), mode="r")
    _, sizes, directions = np.linalg.svd(square)
    null = echelon(directions[sizes <= _LEAK * sizes[0]])
    weights = null.weights / units * units[null.pivots, None]
    whole = np.round(weights)
    return Totals(np.where(np.abs(weights - whole) <= 1e-8 * np.abs(whole), whole, weights), null.pivots)


def echelon(basis: Floats) -> Totals:
    """The reduced row echelon form of orthonormal rows."""
    rows = basis.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        if (done := len(pivots)) == len(rows):
            break
        best = done + int(np.argmax(np.abs(rows[done:, column])))
        if abs(rows[best, column]) > 1e-7:
            pivot = rows[best] / rows[best, column]
            rows[best] = rows[done]
            rows -= np.outer(rows[:, column], pivot)
            rows[done] = pivot
            pivots.append(column)
    return Totals(np.where(np.abs(rows) < 1e-9, 0.0, rows), np.array(pivots, dtype=np.int64))

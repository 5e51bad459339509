"""The weighted totals that never change, whether nothing leaves or births make up for deaths."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth

from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import DENSE, Mask, dense, rate_jacobian_matrix, stoichiometry_matrix
from compartc._dynamics.targets import state_mask
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.values import parameter_values
from compartc._model.walk import names

# A leak that is a smaller share of the flows than this cannot be told from rounding.
_LEAK = 1e-13
# A singular value below this, in a matrix whose cells are at most about 1, counts as 0.
_NEGLIGIBLE = 1e-9


class Totals(NamedTuple):
    """Each total has the weight 1 for its pivot, a compartment that is in no other total."""

    weights: Floats
    pivots: Ints

    def pivoted_in(self, preferred: Mask) -> Totals:
        """The same totals, recombined so that as many pivots as possible are among the `preferred` compartments."""
        if preferred[self.pivots].all():
            return self
        order = np.argsort(~preferred, kind="stable")
        found = echelon(np.linalg.qr(self.weights[:, order].T)[0].T)
        return Totals(found.weights[:, np.argsort(order)], order[found.pivots])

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


def binding_totals(dynamics: Dynamics) -> Totals:
    """Return the conserved totals, without those that only give the ratio in which final compartments fill.

    If I leaves for R at the rate gamma and for D at the rate mu, then R - gamma / mu * D is conserved. That
    says which equilibrium one path reaches, and is not a population, so R and D are left free. A total is kept
    if it has no compartment without an outflow, if moves between compartments leave it unchanged, or if it is
    conserved at other values of the parameters too.
    """
    system, found = dynamics.system, conserved_totals(dynamics)
    sources = {term.compartment.name for flow in system.flows for term in flow.sources}
    final = ~state_mask(system, sources)
    if not found.weights[:, final].any():
        return found
    stoichiometry = dense(stoichiometry_matrix(dynamics))
    moves = stoichiometry[:, (stoichiometry > 0).any(axis=0) & (stoichiometry < 0).any(axis=0)]
    if not (found.weights @ moves).any():
        return found
    basis = orth(found.weights.T).T
    elsewhere = conserved_totals(Dynamics(system, _perturbed(dynamics), dynamics.time)).weights
    constraints = np.eye(len(final))[:, final], moves, null_space(elsewhere) if len(elsewhere) else np.eye(len(final))
    kept = np.vstack([_annihilating(basis, constraint) for constraint in constraints])
    span = orth(kept.T, _NEGLIGIBLE).T if len(kept) else kept
    if len(span) == len(basis):
        return found
    weights, pivots = echelon(span)
    whole = np.round(weights)
    return Totals(np.where(np.abs(weights - whole) <= 1e-8 * np.abs(whole), whole, weights), pivots)


def _annihilating(basis: Floats, columns: Floats) -> Floats:
    """Return a basis of the combinations w of the rows of `basis` for which w @ columns is 0."""
    square = np.linalg.qr(np.vstack([(basis @ columns).T, np.zeros((len(basis),) * 2)]), mode="r")
    _, sizes, directions = np.linalg.svd(square)
    return np.asarray(directions[sizes <= _NEGLIGIBLE] @ basis)


def _perturbed(dynamics: Dynamics) -> dict[str, Floats]:
    """Return the parameters with each one that follows no other scaled by its own random factor."""
    random, given = np.random.default_rng(0), {}
    for parameter in dynamics.system.parameters:
        if parameter.name in dynamics.parameters and not (parameter.value and names(parameter.value)):
            value = dynamics.parameters[parameter.name]
            given[parameter.name] = value * random.uniform(0.8, 0.95, value.shape)
    return parameter_values(dynamics.system, given, faults=[])

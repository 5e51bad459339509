"""Populations that grow or shrink exponentially without infection, and their stable composition.

Such a population has no equilibrium, but the shares of its compartments converge. They are the dominant
eigenvector of the Jacobian, because rates that are homogeneous of degree 1 satisfy f(x) = J(x) x.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import connected_labels, identity, scaled_rows, solver, stoichiometry_matrix
from compartc._dynamics.pseudo_transient import LocalDynamics, unread_compartments
from compartc._model.expression import Floats
from compartc._model.points import Ints

# The composition is computed at this multiple of the initial size, or at its inverse for a shrinking population.
# There, constant immigration or crowding no longer matters.
_SCALE = 1e20
_ITERATIONS = 200
# A compartment with a smaller share of its population than this is taken to be empty.
_NEGLIGIBLE = 1e-15


class ExponentialPopulation(NamedTuple):
    """A population that grows at `rate` per head, or shrinks if that is negative."""

    # The positions of its compartments in the state, and their shares of its total.
    members: Ints
    shares: Floats
    rate: float


def split_populations(dynamics: Dynamics, probe: Floats, among: Ints) -> list[Ints]:
    """Group the compartments at `among` into populations whose rates of change do not depend on each other.

    `probe` is a state in which they are all positive. Compartments that no rate reads are left out.
    """
    among = among[~unread_compartments(dynamics.system)[among]]
    if not len(among):
        return []
    labels = connected_labels(LocalDynamics(dynamics, probe, among).jacobian)
    order = np.argsort(labels, kind="stable")
    return np.split(among[order], np.flatnonzero(np.diff(labels[order])) + 1)


def growing_populations(dynamics: Dynamics, start: Floats, probe: Floats, free: Ints) -> list[ExponentialPopulation]:
    """The populations among the compartments at `free` that grow exponentially once they are large."""
    large = LocalDynamics(dynamics, _SCALE * probe, free)
    if not large.finite:
        return []
    unstable, homogeneous = np.zeros((2, len(start)), dtype=bool)
    unstable[free] = large.growth > 0
    homogeneous[free] = np.abs(large.change - large.jacobian @ large.values) <= 1e-9 * large.turnover
    found = [
        members
        for members in split_populations(dynamics, probe, free)
        if unstable[members].any() and homogeneous[members].all() and start[members].any()
    ]
    return [population for population in _stable_compositions(dynamics, start, found, _SCALE) if population.rate > 0]


def shrinking_populations(
    dynamics: Dynamics, start: Floats, probe: Floats, emptied: Ints
) -> list[ExponentialPopulation]:
    """The populations among the compartments at `emptied` that are present at the start and then die out.

    Each is described as it is once it is small. One that dies out more slowly than exponentially has the rate 0.
    """
    found = [members for members in split_populations(dynamics, probe, emptied) if start[members].any()]
    return _stable_compositions(dynamics, start, found, 1 / _SCALE)


def vital_rates(dynamics: Dynamics, state: Floats, population: ExponentialPopulation) -> Floats:
    """What each flow adds to a shrinking population per head: births are positive, and deaths negative."""
    small = state.copy()
    small[population.members] = population.shares / _SCALE
    return np.asarray(stoichiometry_matrix(dynamics)[population.members].sum(axis=0) * dynamics.rates(small) * _SCALE)


def _stable_compositions(
    dynamics: Dynamics, start: Floats, populations: list[Ints], scale: float
) -> list[ExponentialPopulation]:
    """Find the shares by shifted inverse iteration, for all populations at once, at `scale` times their size.

    A population whose shares do not converge is left out.
    """
    if not populations:
        return []
    members = np.concatenate(populations)
    labels = np.repeat(np.arange(len(populations)), [len(own) for own in populations])
    firsts = np.flatnonzero(np.diff(labels, prepend=-1))
    sizes = scale * np.bincount(labels, start[members])[labels]

    def normalised(values: Floats) -> Floats:
        return np.asarray(values / np.bincount(labels, values)[labels])

    # The trace in empty compartments lets one that would outgrow the others do so.
    shares = normalised(scale * start[members] / sizes + 10 * _NEGLIGIBLE)
    state = start.copy()
    for _ in range(_ITERATIONS):
        state[members] = sizes * shares
        point = LocalDynamics(dynamics, state, members)
        if not point.finite:
            return []
        rates = np.bincount(labels, point.change / sizes)
        converged = np.abs(point.change - rates[labels] * point.values) <= 1e-13 * point.turnover
        if converged.all():
            break
        shifts = np.maximum.reduceat(point.growth, firsts)[labels] + 1e-9 * abs(point.jacobian).max()
        shifted = scaled_rows(identity(point.jacobian), shifts) - point.jacobian
        with np.errstate(all="ignore"):
            shares = normalised(solver(shifted)(shares))
            shares = normalised(np.where(shares > _NEGLIGIBLE, shares, 0.0))
    rates[np.abs(rates) <= 1e-13 * np.bincount(labels, point.turnover / sizes)] = 0.0
    parts = zip(populations, np.split(point.values / sizes, firsts[1:]), rates.tolist(), strict=True)
    usable = np.logical_and.reduceat(converged, firsts)
    return [ExponentialPopulation(*part) for part, wanted in zip(parts, usable, strict=True) if wanted]

"""The multitype branching process of the infected near the disease-free state, as numbers.

It works with the survival probability u = 1 - q, where q is the probability of extinction. Close to the threshold u
is tiny, and would be lost in the rounding of q.
"""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from compartc._analysis.invasion.linearisation import Linearisation, Splitting, drains
from compartc._base.errors import AnalysisError
from compartc._dynamics.hosts import host_populations
from compartc._dynamics.matrices import (
    Mask,
    Matrix,
    block_labels,
    dense,
    entries,
    identity,
    part,
    scaled_rows,
    solver,
    stoichiometry_matrix,
)
from compartc._dynamics.targets import state_mask
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import initial_state

# Growth that is a smaller share of the rates than this is taken for a rounding error.
_CRITICAL = 1e-13
_MOST_STEPS = 120
# With more entries than this in an average row, an iterative solver is tried first.
_CROWDED = 200
_NEARLY_ONE = 1 - 2.0**-53


class Branching:
    """A branching process whose types are the infected compartments.

    Each flow whose rate is proportional to a type is an event in the life of that type's members. `initial`
    replaces the model's initial state. `has_values` is False if the numbers come from placeholders.
    """

    def __init__(self, linear: Splitting, initial: Floats | None = None, has_values: bool = True) -> None:
        self.linear = linear
        self.initial = initial_state(linear.dynamics.system, linear.dynamics.parameters) if initial is None else initial
        if has_values:
            disease_free = linear.state if isinstance(linear, Linearisation) else None
            require_counts(linear.dynamics.system, self.initial, linear.infected, disease_free)
        stoichiometry = stoichiometry_matrix(linear.dynamics)[linear.infected]
        # These have a row for each type and a column for each flow: the rate per member, and the members added.
        self._rates = scaled_rows(linear.rate_jacobian, abs(stoichiometry).sum(axis=0) > 0).T
        self._offspring = (abs(stoichiometry) + stoichiometry) / 2
        self._require_branching(stoichiometry)
        removes = (self._offspring - stoichiometry).sum(axis=0) > 0
        self._removal_rates, self._birth_rates = (scaled_rows(self._rates.T, kind).T for kind in (removes, ~removes))
        self._total_removal, self.total_rates = self._removal_rates.sum(axis=1), self._rates.sum(axis=1)
        self._jacobian = stoichiometry @ self._rates.T

    def _require_branching(self, stoichiometry: Matrix) -> None:
        """Raise an error if a flow cannot be read as an event in the life of one infected individual."""
        types, flows, rates = entries(self._rates)
        taken, removing, counts = entries(self._offspring - stoichiometry)
        removed, removed_type = (
            np.bincount(removing, counts, stoichiometry.shape[1]),
            np.full(stoichiometry.shape[1], -1),
        )
        removed_type[removing] = taken
        _, adding, counts = entries(stoichiometry)
        faults = {
            "has a negative rate": rates < 0,
            "changes the infected by a fraction": np.isin(flows, adding[counts % 1 != 0]),
            "removes others than the individual that sets its rate": (removed[flows] > 0)
            & ((removed[flows] != 1) | (removed_type[flows] != types)),
        }
        for fault, wrong in faults.items():
            if wrong.any():
                dynamics, row = self.linear.dynamics, int(flows[wrong][0])
                message = f"`{dynamics.member_name(row)}` {fault}, so the infected are not a branching process"
                hint = "write each event as its own flow, with whole counts and a rate proportional to its source"
                raise AnalysisError._of("E460", message, dynamics.flow_of(row).span, hint)

    @property
    def expectation(self) -> Floats:
        """The mean number of type i in place of one of type j after its next event."""
        mean = dense(self._jacobian) / self.total_rates + np.eye(len(self.total_rates))
        return np.where(np.abs(mean) < 1e-15, 0.0, mean)

    @cached_property
    def counts(self) -> Floats:
        """The number of each type at the start, rounded as a stochastic run rounds it."""
        return np.floor(self.initial[self.linear.infected] + 0.5)

    @property
    def log_probability(self) -> float:
        """The logarithm of the probability that the descendants of all the first cases die out."""
        present = self.counts > 0
        return float(self.counts[present] @ self.logarithms[present])

    @cached_property
    def logarithms(self) -> Floats:
        """The logarithm of the probability of extinction from one individual of each type."""
        surviving = self._surviving_types()
        survival = self._newton(surviving) if surviving.any() else np.zeros(len(surviving))
        logs = np.log1p(-survival)
        # Where q itself is tiny, 1 - u has lost its digits, and the generating functions restore them.
        for _ in range(3 * bool((small := survival > 0.999).any())):
            outcomes = self._offspring.T @ logs
            ended = (
                self._removal_rates @ np.exp(outcomes) / (self._total_removal - self._birth_rates @ np.expm1(outcomes))
            )
            logs = np.where(small, np.log(np.maximum(ended, 1e-300)), logs)
        return np.asarray(logs)

    def _surviving_types(self) -> Mask:
        """Return the types that lead to a class of types that can grow. The others die out for certain."""
        surviving = np.zeros(len(self.total_rates), dtype=bool)
        if self.linear.radius <= 1:
            return surviving
        losses = scaled_rows(identity(self._jacobian), _CRITICAL * self.total_rates) - self._jacobian
        labels = block_labels(losses)
        sizes = np.bincount(labels)
        surviving = losses.diagonal() <= 0
        if (sizes > 0).sum() == 1 and self.linear.radius > 1 + 1e-9:
            return np.ones(len(labels), dtype=bool)
        for label in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(labels == label)
            surviving[members] = not drains(_dense_if_crowded(part(losses, members)))
        while (parents := (abs(losses).T @ surviving.astype(np.float64) > 0) & ~surviving).any():
            surviving |= parents
        return np.asarray(surviving)

    def _newton(self, surviving: Mask) -> Floats:
        """Return the survival probabilities. From q = 0, Newton's method rises to the smallest fixed point."""
        members, survival, previous = np.flatnonzero(surviving), np.where(surviving, _NEARLY_ONE, 0.0), np.inf
        for _ in range(_MOST_STEPS):
            residual, jacobian = self._linearised(survival)
            step = _solve(part(jacobian, members), residual[members])
            size = np.abs(step / survival[members]).max()
            if not np.isfinite(size) or previous <= size < 1e-3:
                break
            survival[members] = np.clip(survival[members] - step, survival[members] / 1e3, _NEARLY_ONE)
            if (previous := size) < 1e-13:
                break
        return survival

    def _linearised(self, survival: Floats) -> tuple[Floats, Matrix]:
        """Return the residual of the fixed-point equations at these survival probabilities, and its Jacobian."""
        logs = self._offspring.T @ np.log1p(-survival)
        any_survives = -np.expm1(logs)
        derivatives = scaled_rows(scaled_rows(self._offspring, 1 / (1 - survival)).T, np.exp(logs))
        born = self._birth_rates @ any_survives
        residual = (1 - survival) * born + self._removal_rates @ any_survives - self._total_removal * survival
        jacobian = (scaled_rows(self._birth_rates, 1 - survival) + self._removal_rates) @ derivatives
        return residual, jacobian - scaled_rows(identity(jacobian), born + self._total_removal)


def require_counts(system: System, initial: Floats, infected: Ints, disease_free: Floats | None = None) -> None:
    """Refuse a model whose compartments do not count individuals, as its probabilities would mean nothing.

    `infected` has the positions of the infected in the state. Without the `disease_free` state, a population that
    starts with one individual passes, because it may grow.
    """

    def refuse(position: int, message: str, hint: str) -> NoReturn:
        family = split_element(state_names(system)[position])[0]
        span = next((given.span for given in reversed(system.initial) if given.target.name == family), system.span)
        raise AnalysisError._of("E461", message, span, hint)

    sizes, least = (initial, 1) if disease_free is None else (np.maximum(initial, disease_free), 2)
    for members in system.memo.get(
        "host populations", lambda: [state_mask(system, p) for p in host_populations(system)]
    ):
        uninfected = np.where(members, sizes, 0.0)
        uninfected[infected] = 0.0
        if 0 < uninfected[largest := int(uninfected.argmax())] < least:
            message = (
                "the model is in proportions or densities, and extinction needs counts of individuals: "
                f"the largest uninfected compartment of its population, `{state_names(system)[largest]}`, "
                f"holds {uninfected[largest]:.6g}"
            )
            refuse(largest, message, "give `init` whole numbers, and write rates for counts, as in `beta * S * I / N`")
    if 0 < initial[first := int(infected[initial[infected].argmax()])] < 0.5:
        message = (
            f"extinction needs counts of individuals, but `{state_names(system)[first]}` starts at "
            f"{initial[first]:.6g}, and every first case rounds to 0"
        )
        hint = (
            "start with a whole case, by `init` or --init; a model in proportions or percentages needs rates for counts"
        )
        refuse(first, message, hint)


def _solve(matrix: Matrix, right: Floats) -> Floats:
    """Solve a linear system. Where many groups mix widely, GMRES converges at once and a factorisation is slow."""
    if sparse.issparse(matrix) and matrix.nnz > _CROWDED * len(right):
        scale = np.abs(matrix.diagonal())
        step, failed = linalg.gmres(scaled_rows(matrix, 1 / scale), right / scale, rtol=1e-9, restart=80, maxiter=2)
        if not failed:
            return np.asarray(step)
    return solver(_dense_if_crowded(matrix))(right)


def _dense_if_crowded(matrix: Matrix) -> Matrix:
    """Return `matrix` as a dense one if it has so many entries that a sparse factorisation would be slower."""
    return dense(matrix) if sparse.issparse(matrix) and matrix.nnz > 0.05 * matrix.shape[0] ** 2 else matrix

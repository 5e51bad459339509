"""The multitype branching process of the infected near the disease-free state, as numbers.

It works with u = 1 - q, the chance that a line of descent never ends. Close to the threshold u is tiny,
and would drown in the rounding of q.
"""

from __future__ import annotations

from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from compartc._analysis.dynamics.matrices import (
    Mask,
    Matrix,
    block_labels,
    changes,
    dense,
    entries,
    identity,
    part,
    scaled_rows,
    solver,
)
from compartc._analysis.dynamics.targets import state_mask
from compartc._analysis.invasion.linearisation import Linearisation, Splitting, drains
from compartc._analysis.linked import host_populations
from compartc._base.errors import AnalysisError
from compartc._model.elements import split_element, state_names
from compartc._model.expression import Floats
from compartc._model.points import Ints
from compartc._model.system import System
from compartc._model.values import initial_state

# Growth that is a smaller share of the rates than this is rounding.
_CRITICAL = 1e-13
_STEPS = 120
# Cells in a row, on average, beyond which iteration is tried first.
_CROWDED = 200
_NEARLY_ONE = 1 - 2.0**-53


class Branching:
    """Each flow whose rate is proportional to a type is an event in the life of that type's members."""

    def __init__(self, linear: Splitting, initial: Floats | None = None, has_values: bool = True) -> None:
        self.linear = linear
        self.initial = initial_state(linear.dynamics.system, linear.dynamics.parameters) if initial is None else initial
        if has_values:
            disease_free = linear.state if isinstance(linear, Linearisation) else None
            require_counts(linear.dynamics.system, self.initial, linear.infected, disease_free)
        moved = changes(linear.dynamics)[linear.infected]
        # Types by flows: the rate for each member, and the members that each firing adds.
        self._rates = scaled_rows(linear.rate_jacobian, abs(moved).sum(axis=0) > 0).T
        self._added = (abs(moved) + moved) / 2
        self._check(moved)
        ending = (self._added - moved).sum(axis=0) > 0
        self._ends, self._births = (scaled_rows(self._rates.T, kind).T for kind in (ending, ~ending))
        self._ending, self.total_rates = self._ends.sum(axis=1), self._rates.sum(axis=1)
        self._jacobian = moved @ self._rates.T

    def _check(self, moved: Matrix) -> None:
        types, flows, rates = entries(self._rates)
        taken, removing, counts = entries(self._added - moved)
        removed, victim = np.bincount(removing, counts, moved.shape[1]), np.full(moved.shape[1], -1)
        victim[removing] = taken
        _, adding, counts = entries(moved)
        faults = {
            "has a negative rate": rates < 0,
            "changes the infected by a fraction": np.isin(flows, adding[counts % 1 != 0]),
            "removes others than the individual that sets its rate": (removed[flows] > 0)
            & ((removed[flows] != 1) | (victim[flows] != types)),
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
        """The infected at the start, as a stochastic run rounds them."""
        return np.floor(self.initial[self.linear.infected] + 0.5)

    @property
    def log_probability(self) -> float:
        """Of the extinction of every line that the initial state starts."""
        present = self.counts > 0
        return float(self.counts[present] @ self.logarithms[present])

    @cached_property
    def logarithms(self) -> Floats:
        """log q for each type."""
        lasting = self._lasting()
        survival = self._newton(lasting) if lasting.any() else np.zeros(len(lasting))
        logs = np.log1p(-survival)
        # Where q itself is tiny, 1 - u has lost its digits, and the generating functions restore them.
        for _ in range(3 * bool((small := survival > 0.999).any())):
            outcomes = self._added.T @ logs
            ended = self._ends @ np.exp(outcomes) / (self._ending - self._births @ np.expm1(outcomes))
            logs = np.where(small, np.log(np.maximum(ended, 1e-300)), logs)
        return np.asarray(logs)

    def _lasting(self) -> Mask:
        """The types that lead to a class that can grow. The others die out for certain."""
        lasting = np.zeros(len(self.total_rates), dtype=bool)
        if self.linear.radius <= 1:
            return lasting
        losses = scaled_rows(identity(self._jacobian), _CRITICAL * self.total_rates) - self._jacobian
        labels = block_labels(losses)
        sizes = np.bincount(labels)
        lasting = losses.diagonal() <= 0
        if (sizes > 0).sum() == 1 and self.linear.radius > 1 + 1e-9:
            return np.ones(len(labels), dtype=bool)
        for label in np.flatnonzero(sizes > 1):
            members = np.flatnonzero(labels == label)
            lasting[members] = not drains(_for_solving(part(losses, members)))
        while (parents := (abs(losses).T @ lasting.astype(np.float64) > 0) & ~lasting).any():
            lasting |= parents
        return np.asarray(lasting)

    def _newton(self, lasting: Mask) -> Floats:
        """From q = 0, Newton's method rises to the smallest fixed point."""
        members, survival, previous = np.flatnonzero(lasting), np.where(lasting, _NEARLY_ONE, 0.0), np.inf
        for _ in range(_STEPS):
            residual, jacobian = self._linearised(survival)
            step = _solved(part(jacobian, members), residual[members])
            size = np.abs(step / survival[members]).max()
            if not np.isfinite(size) or previous <= size < 1e-3:
                break
            survival[members] = np.clip(survival[members] - step, survival[members] / 1e3, _NEARLY_ONE)
            if (previous := size) < 1e-13:
                break
        return survival

    def _linearised(self, survival: Floats) -> tuple[Floats, Matrix]:
        """How fast each type's chance of survival would change, and the derivatives of that."""
        logs = self._added.T @ np.log1p(-survival)
        founded = -np.expm1(logs)
        slopes = scaled_rows(scaled_rows(self._added, 1 / (1 - survival)).T, np.exp(logs))
        born = self._births @ founded
        residual = (1 - survival) * born + self._ends @ founded - self._ending * survival
        jacobian = (scaled_rows(self._births, 1 - survival) + self._ends) @ slopes
        return residual, jacobian - scaled_rows(identity(jacobian), born + self._ending)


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


def _solved(matrix: Matrix, right: Floats) -> Floats:
    """Where many groups mix widely, a factorisation is slow and iteration converges at once."""
    if sparse.issparse(matrix) and matrix.nnz > _CROWDED * len(right):
        scale = np.abs(matrix.diagonal())
        step, failed = linalg.gmres(scaled_rows(matrix, 1 / scale), right / scale, rtol=1e-9, restart=80, maxiter=2)
        if not failed:
            return np.asarray(step)
    return solver(_for_solving(matrix))(right)


def _for_solving(matrix: Matrix) -> Matrix:
    """A sparse factorisation is the slower one once groups mix widely."""
    return dense(matrix) if sparse.issparse(matrix) and matrix.nnz > 0.05 * matrix.shape[0] ** 2 else matrix

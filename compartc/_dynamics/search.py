"""A numeric search for equilibria, for models that exact elimination cannot take. It may miss some.

A face is a set of compartments that are positive while the others are 0. Each face that the dynamics do not leave
is searched on its own, by Newton's method on the logarithms of the compartments. The equations log(inflow) =
log(outflow) are nearly linear in those, so starts from far away converge, and an equilibrium on a smaller face does
not attract them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from compartc._dynamics.matrices import DENSE, Mask, block_labels
from compartc._dynamics.problem import SteadyState, SteadyStateProblem
from compartc._dynamics.pseudo_transient import NoSteadyState, integrate_to_steady_state
from compartc._dynamics.stability import stability
from compartc._dynamics.totals import echelon, sample_states
from compartc._model.expression import Floats

_MOST_STEPS = 80
# The longest step, and the furthest from the population's size that an iterate may stray, as logarithms.
_LONGEST_STEP = 3.0
_WIDEST_RANGE = 70.0
# A compartment that holds less than this share of the largest one may really be empty.
_TRACE = 1e-9


def search(problem: SteadyStateProblem) -> list[SteadyState]:
    """Return the equilibria that the search finds, those with less infection first."""
    size = len(problem.initial)
    faces, starts = (64, 32) if size <= DENSE // 2 else (16, 8) if size <= 3 * DENSE else (4, 2)
    searcher = _FaceSearch(problem)
    with np.errstate(all="ignore"):
        found = [steady for face in searcher.faces(faces) for steady in searcher.on_face(face, starts)]
        endemic = any(steady.interior[problem.infected].any() for steady in found)
        # Newton's method has few starts in a large model, and converges from fewer where flows run backwards.
        unreliable = size > DENSE // 2 or searcher.reversible.any()
        if (unreliable and not endemic) or all(stability(problem, steady).stable is False for steady in found):
            found += searcher.end_of_run()
    return problem.distinct(found)


def refined_by_newton(problem: SteadyStateProblem, near: Floats) -> Floats | None:
    """Return the equilibrium that Newton's method reaches from `near` with the same compartments empty, or None."""
    with np.errstate(all="ignore"):
        states = _FaceSearch(problem).newton(near[None].copy(), near != 0)
    return next((state for state in states if problem.holds(state)), None)


class _FaceSearch:
    def __init__(self, problem: SteadyStateProblem) -> None:
        self.problem, self.dynamics = problem, problem.dynamics
        self.size = len(problem.initial)
        self.scale = max(float(np.abs(problem.initial).max()), 1.0)
        self.samples = sample_states(self.size, 16 if self.size <= DENSE else 4)
        self.samples[::2, problem.signed] *= -1
        stoichiometry = self.dynamics.dense_stoichiometry if self.size <= DENSE else self.dynamics.stoichiometry
        self.gains, self.losses = (abs(stoichiometry) + stoichiometry) / 2, (abs(stoichiometry) - stoichiometry) / 2
        # Compartments with a flow that can run backwards have no inflow and outflow to compare.
        backwards = (self.dynamics.rates(self.samples) < 0).any(axis=0)
        self.reversible = (abs(stoichiometry) @ backwards.astype(np.float64) > 0) | problem.signed

    def faces(self, most: int) -> list[Mask]:
        """Return up to `most` faces that the dynamics do not leave, the likeliest first."""
        infected, everything = self.problem.infected, np.ones(self.size, dtype=bool)
        seeds = (~infected, everything, ~everything, self.problem.initial != 0, self._inert_compartments())
        pending = deque(self._without_draining(seed) for seed in seeds)
        seen: dict[bytes, Mask] = {}
        while pending and len(seen) < most:
            face = self._with_reachable(pending.popleft())
            if face.tobytes() not in seen:
                seen[face.tobytes()] = face
                pending += self._larger_faces(face)[:most]
        return list(seen.values())

    def _inert_compartments(self) -> Mask:
        """Return the compartments that change no rate when they alone are occupied."""
        if self.size > 3 * DENSE:
            return ~self.problem.infected
        alone, nobody = self.dynamics.rates(np.diag(self.samples[0])), self.dynamics.rates(np.zeros(self.size))
        return np.asarray((alone == nobody).all(axis=1))

    def _gaining_and_losing(self, face: Mask) -> tuple[Mask, Mask]:
        """Return which compartments can gain on `face`, and which can lose."""
        active = (np.abs(self.dynamics.rates(self.samples * face)) > 0).any(axis=0).astype(np.float64)
        gaining, losing = self.gains @ active > 0, self.losses @ active > 0
        return gaining | (losing & self.reversible), losing | (gaining & self.reversible)

    def _with_reachable(self, face: Mask) -> Mask:
        """Return `face` with every compartment added that flows from it would fill."""
        while (added := self._gaining_and_losing(face)[0] & ~face & ~self.problem.signed).any():
            face = face | added
        return face

    def _without_draining(self, face: Mask) -> Mask:
        """Return `face` without the compartments that lose and never gain."""
        while True:
            gaining, losing = self._gaining_and_losing(face)
            if not (draining := face & losing & ~gaining).any():
                return face
            face = face & ~draining

    def _larger_faces(self, face: Mask) -> list[Mask]:
        """Return `face` extended by each group of empty compartments that feed each other, such as a strain."""
        empty = np.flatnonzero(~face)
        if not len(empty):
            return []
        coupling = self.problem.jacobian(self.samples[0] * face)[1][np.ix_(empty, empty)]
        labels = block_labels(np.nan_to_num(coupling, nan=1.0))
        groups = [np.isin(np.arange(self.size), empty[labels == label]) for label in np.unique(labels)]
        return [face | group for group in sorted(groups, key=lambda group: -group[self.problem.infected].sum())]

    def on_face(self, face: Mask, count: int) -> Iterator[SteadyState]:
        """Yield the equilibria on `face` that Newton's method reaches from `count` starts."""
        gaining, losing = self._gaining_and_losing(face)
        if (face & (gaining != losing)).any():
            return
        states = self.newton(self._starts(face, count), face) if face.any() else np.zeros((1, self.size))
        found: list[SteadyState] = []
        for state in states:
            if sum(bool(steady.free) for steady in found) > 2:
                break
            repeated = any(np.allclose(state, steady.state, rtol=1e-7, atol=0) for steady in found)
            if not repeated and self.problem.holds(state):
                free = self._free_compartments(state, face)
                found += [] if self._is_trace(state, free) else [SteadyState(state, free, state)]
        yield from (steady for steady in found if not steady.free)
        # Points of one curved continuum could not be recognised as such later, so only one is kept.
        yield from [self._confirmed_continuum(steady, face) for steady in found if steady.free][:1]

    def end_of_run(self) -> list[SteadyState]:
        """Return the isolated equilibrium that the dynamics approach from the initial state, if there is one."""
        initial = self.problem.initial
        face = self._with_reachable((initial != 0) | self.problem.signed)
        # A rate such as X^0.5 has no derivative at 0, so each compartment that will fill starts with a trace.
        start = np.where(face & (initial == 0), 1e-12 * self.scale, initial)
        try:
            state = integrate_to_steady_state(self.dynamics, start, np.flatnonzero(face)).state if face.any() else start
        except (NoSteadyState, np.linalg.LinAlgError):
            return []
        negligible = np.abs(state) < _TRACE * np.abs(state).max()
        if self.problem.holds(cleared := np.where(negligible, 0.0, state)):
            state = cleared
        elif not self.problem.holds(state):
            refined = self.newton(state[None].copy(), state != 0)
            if not len(refined) or not self.problem.holds(state := refined[0]):
                return []
        return [] if self._free_compartments(state, state != 0) else [SteadyState(state, (), state)]

    def _is_trace(self, state: Floats, free: tuple[int, ...]) -> bool:
        """Return whether `state` is really an equilibrium of a smaller face, with a negligible amount added.

        At R0 = 1, any small amount of infection is steady to within rounding.
        """
        negligible = np.abs(state) < _TRACE * np.abs(state).max()
        return bool(negligible[list(free)].any()) and self.problem.holds(np.where(negligible, 0.0, state))

    def _confirmed_continuum(self, steady: SteadyState, face: Mask) -> SteadyState:
        """Return `steady` as a continuum if a push along it leads to another equilibrium, and otherwise as a point."""
        pushed = steady.state.copy()
        pushed[list(steady.free)] *= 0.9
        for state in self.newton(pushed[None], face):
            if self.problem.holds(state) and not np.allclose(state, steady.state, rtol=1e-5, atol=0):
                return steady._replace(interior=state)
        return steady._replace(free=())

    def _starts(self, face: Mask, count: int) -> Floats:
        """Return starting states: first with infection at every level from common to rare, and then at random."""
        random, initial = np.random.default_rng(0), np.abs(self.problem.initial)
        typical = np.where(initial > 0, initial, self.scale / self.size)
        levels = np.logspace(-0.5, -5, max(2, count // 4))[:, None]
        graded = np.where(self.problem.infected, levels * self.scale, typical)
        scattered = self.scale * 10 ** random.uniform(-5, 1, (count - len(levels), self.size))
        signs = np.where(self.problem.signed, random.choice([-1, 1], (count, self.size)), 1)
        return np.asarray(np.vstack([graded, scattered]) * signs * face)

    def newton(self, states: Floats, face: Mask) -> Floats:
        """Run Newton's method from each row of `states`, and return the states at which it converged."""
        converged = []
        for _ in range(_MOST_STEPS):
            residuals, jacobians = self._linearised(states, face)
            usable = np.isfinite(jacobians).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
            usable &= (np.abs(np.log(np.abs(states[:, face]) / self.scale)) < _WIDEST_RANGE).all(axis=1)
            states, steps = states[usable], _least_squares(jacobians[usable], -residuals[usable])
            lengths = np.abs(steps).max(axis=1)
            states[:, face] *= np.exp(steps / np.maximum(lengths / _LONGEST_STEP, 1)[:, None])
            converged.append(states[lengths < 1e-9])
            if not len(states := states[lengths >= 1e-9]):
                break
        return np.vstack(converged)

    def _linearised(self, states: Floats, face: Mask) -> tuple[Floats, Floats]:
        """Return the residuals at each state and their Jacobians by the logarithms, with each row scaled to about 1."""
        filled, values = np.flatnonzero(face), states[:, face]
        gains, losses, rates = self.gains[filled], self.losses[filled], self.dynamics.rates(states)
        if isinstance(gains, np.ndarray):
            local = self.dynamics.dense_rate_jacobian(states, filled)
            inflow_jacobian, outflow_jacobian = gains @ local, losses @ local
        else:
            parts = [self.dynamics.rate_jacobian(state, filled) for state in states]
            inflow_jacobian, outflow_jacobian = (
                np.array([(side @ p).toarray() for p in parts]) for side in (gains, losses)
            )
        inflow, outflow = (gains @ rates.T).T, (losses @ rates.T).T
        inflow_jacobian, outflow_jacobian = inflow_jacobian * values[:, None], outflow_jacobian * values[:, None]
        compared = (inflow > 0) & (outflow > 0) & ~self.reversible[face]
        residuals = np.where(compared, np.log(inflow / outflow), inflow - outflow)
        # Elsewhere the equation is the change per head, which has no root at 0 either.
        per_head = inflow_jacobian - outflow_jacobian - (inflow - outflow)[..., None] * np.eye(len(filled))
        jacobians = np.where(
            compared[..., None], inflow_jacobian / inflow[..., None] - outflow_jacobian / outflow[..., None], per_head
        )
        gross = np.where(compared, 1.0, np.abs(per_head).max(axis=2) + 1e-3 * (np.abs(inflow) + np.abs(outflow)))
        gross[gross == 0] = 1.0
        gaps, shares = self._total_equations(values, face)
        return np.hstack([residuals / gross, gaps]), np.hstack([jacobians / gross[..., None], shares])

    def _total_equations(self, values: Floats, face: Mask) -> tuple[Floats, Floats]:
        """Return the residuals of the conserved totals as logarithms of ratios, and their Jacobians."""
        weights, levels = self.problem.totals.weights[:, face], self.problem.levels
        parts = weights[weights.any(axis=1)] * values[:, None]
        levels = levels[weights.any(axis=1)]
        above = np.maximum(parts, 0).sum(axis=2) + np.maximum(-levels, 0)
        below = np.maximum(-parts, 0).sum(axis=2) + np.maximum(levels, 0)
        return np.log(above / below), parts / np.where(parts > 0, above[..., None], below[..., None])

    def _free_compartments(self, state: Floats, face: Mask) -> tuple[int, ...]:
        """Return compartments that can be chosen along a continuum through `state`, preferring the later ones."""
        if not face.any():
            return ()
        _, sizes, directions = np.linalg.svd(self._linearised(state[None], face)[1][0], full_matrices=False)
        return tuple(np.flatnonzero(face)[::-1][echelon(directions[sizes < 1e-12][:, ::-1]).pivots][::-1].tolist())


def _least_squares(matrices: Floats, right_sides: Floats) -> Floats:
    """Return the least-squares solutions of smallest norm, since along a continuum there are many."""
    if matrices.shape[-1] <= DENSE:
        return np.asarray(np.linalg.pinv(matrices, rcond=1e-13) @ right_sides[..., None])[..., 0]
    normal = matrices.mT @ matrices + 1e-12 * np.eye(matrices.shape[-1])
    return np.asarray(np.linalg.solve(normal, matrices.mT @ right_sides[..., None]), dtype=np.float64)[..., 0]

"""A numeric search for equilibria, for models that exact elimination cannot take. It may miss some.

Each face of the orthant that the dynamics do not leave is searched on its own, by Newton's method on the
logarithms of the compartments. The equations log(inflow) = log(outflow) are nearly linear in those, so
starts from far away converge, and an equilibrium on a smaller face does not attract them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from compartc._analysis.dynamics.matrices import DENSE, Mask, block_labels
from compartc._analysis.dynamics.steady_state import Unsettled, settle
from compartc._analysis.dynamics.totals import echelon, sample_states
from compartc._analysis.equilibria.balance import Balance, Rest
from compartc._analysis.equilibria.stability import stability
from compartc._model.expression import Floats

_STEPS = 80
# The longest step, and the furthest from the population's size that an iterate may stray, as logarithms.
_STRIDE = 3.0
_RANGE = 70.0
_TRACE = 1e-9


def search(balance: Balance) -> list[Rest]:
    size = len(balance.initial)
    faces, starts = (64, 32) if size <= DENSE // 2 else (16, 8) if size <= 3 * DENSE else (4, 2)
    finder = _Search(balance)
    with np.errstate(all="ignore"):
        found = [rest for face in finder.faces(faces) for rest in finder.on_face(face, starts)]
        endemic = any(rest.inside[balance.infected].any() for rest in found)
        # Newton's method has few starts in a large model, and converges from fewer where flows run backwards.
        unreliable = size > DENSE // 2 or finder.netted.any()
        if (unreliable and not endemic) or all(stability(balance, rest).stable is False for rest in found):
            found += finder.end_of_run()
    return balance.distinct(found)


def polished(balance: Balance, near: Floats) -> Floats | None:
    """The equilibrium that Newton's method reaches from `near`, with the same compartments empty."""
    with np.errstate(all="ignore"):
        states = _Search(balance).newton(near[None].copy(), near != 0)
    return next((state for state in states if balance.holds(state)), None)


class _Search:
    def __init__(self, balance: Balance) -> None:
        self.balance, self.dynamics = balance, balance.dynamics
        self.size = len(balance.initial)
        self.scale = max(float(np.abs(balance.initial).max()), 1.0)
        self.samples = sample_states(self.size, 16 if self.size <= DENSE else 4)
        self.samples[::2, balance.signed] *= -1
        moved = self.dynamics.dense_stoichiometry if self.size <= DENSE else self.dynamics.stoichiometry
        self.gains, self.losses = (abs(moved) + moved) / 2, (abs(moved) - moved) / 2
        # Compartments with a flow that can run backwards have no inflow and outflow to compare.
        backwards = (self.dynamics.rates(self.samples) < 0).any(axis=0)
        self.netted = (abs(moved) @ backwards.astype(np.float64) > 0) | balance.signed

    def faces(self, most: int) -> list[Mask]:
        """Sets of compartments that can be filled while the others stay empty, the likeliest first."""
        infected, everything = self.balance.infected, np.ones(self.size, dtype=bool)
        seeds = (~infected, everything, ~everything, self.balance.initial != 0, self._still())
        pending = deque(self._sustained(seed) for seed in seeds)
        seen: dict[bytes, Mask] = {}
        while pending and len(seen) < most:
            face = self._closed(pending.popleft())
            if face.tobytes() not in seen:
                seen[face.tobytes()] = face
                pending += self._larger(face)[:most]
        return list(seen.values())

    def _still(self) -> Mask:
        """The compartments that set nothing flowing when they alone are filled."""
        if self.size > 3 * DENSE:
            return ~self.balance.infected
        alone, nobody = self.dynamics.rates(np.diag(self.samples[0])), self.dynamics.rates(np.zeros(self.size))
        return np.asarray((alone == nobody).all(axis=1))

    def _flowing(self, face: Mask) -> tuple[Mask, Mask]:
        """Which compartments can gain on a face, and which can lose."""
        active = (np.abs(self.dynamics.rates(self.samples * face)) > 0).any(axis=0).astype(np.float64)
        gaining, losing = self.gains @ active > 0, self.losses @ active > 0
        return gaining | (losing & self.netted), losing | (gaining & self.netted)

    def _closed(self, face: Mask) -> Mask:
        while (added := self._flowing(face)[0] & ~face & ~self.balance.signed).any():
            face = face | added
        return face

    def _sustained(self, face: Mask) -> Mask:
        """Without the compartments that only drain."""
        while True:
            gaining, losing = self._flowing(face)
            if not (draining := face & losing & ~gaining).any():
                return face
            face = face & ~draining

    def _larger(self, face: Mask) -> list[Mask]:
        """The face with each further group, such as a strain."""
        empty = np.flatnonzero(~face)
        if not len(empty):
            return []
        coupling = self.balance.jacobian(self.samples[0] * face)[1][np.ix_(empty, empty)]
        labels = block_labels(np.nan_to_num(coupling, nan=1.0))
        groups = [np.isin(np.arange(self.size), empty[labels == label]) for label in np.unique(labels)]
        return [face | group for group in sorted(groups, key=lambda group: -group[self.balance.infected].sum())]

    def on_face(self, face: Mask, count: int) -> Iterator[Rest]:
        gaining, losing = self._flowing(face)
        if (face & (gaining != losing)).any():
            return
        states = self.newton(self._starts(face, count), face) if face.any() else np.zeros((1, self.size))
        found: list[Rest] = []
        for state in states:
            if sum(bool(rest.free) for rest in found) > 2:
                break
            repeated = any(np.allclose(state, rest.state, rtol=1e-7, atol=0) for rest in found)
            if not repeated and self.balance.holds(state):
                free = self._free(state, face)
                found += [] if self._is_trace(state, free) else [Rest(state, free, state)]
        yield from (rest for rest in found if not rest.free)
        # Points of one curved continuum would not be known for such later, so one stands for all.
        yield from [self._followed(rest, face) for rest in found if rest.free][:1]

    def end_of_run(self) -> list[Rest]:
        """Return the isolated equilibrium that the dynamics approach from the initial state, if there is one."""
        initial = self.balance.initial
        face = self._closed((initial != 0) | self.balance.signed)
        # A rate such as X^0.5 has no derivative at 0, so each compartment that will fill starts with a trace.
        start = np.where(face & (initial == 0), 1e-12 * self.scale, initial)
        try:
            state = settle(self.dynamics, start, np.flatnonzero(face)).state if face.any() else start
        except (Unsettled, np.linalg.LinAlgError):
            return []
        faint = np.abs(state) < _TRACE * np.abs(state).max()
        if self.balance.holds(cleared := np.where(faint, 0.0, state)):
            state = cleared
        elif not self.balance.holds(state):
            polished = self.newton(state[None].copy(), state != 0)
            if not len(polished) or not self.balance.holds(state := polished[0]):
                return []
        return [] if self._free(state, state != 0) else [Rest(state, (), state)]

    def _is_trace(self, state: Floats, free: tuple[int, ...]) -> bool:
        """At R0 = 1, any trace of infection balances to within rounding. The state is that of a smaller face."""
        faint = np.abs(state) < _TRACE * np.abs(state).max()
        return bool(faint[list(free)].any()) and self.balance.holds(np.where(faint, 0.0, state))

    def _followed(self, rest: Rest, face: Mask) -> Rest:
        """A singular Jacobian shows a continuum only if a push leads to another equilibrium."""
        pushed = rest.state.copy()
        pushed[list(rest.free)] *= 0.9
        for state in self.newton(pushed[None], face):
            if self.balance.holds(state) and not np.allclose(state, rest.state, rtol=1e-5, atol=0):
                return rest._replace(inside=state)
        return rest._replace(free=())

    def _starts(self, face: Mask, count: int) -> Floats:
        """Infection at every level from rare to common, and then scattered states."""
        random, initial = np.random.default_rng(0), np.abs(self.balance.initial)
        typical = np.where(initial > 0, initial, self.scale / self.size)
        levels = np.logspace(-0.5, -5, max(2, count // 4))[:, None]
        orderly = np.where(self.balance.infected, levels * self.scale, typical)
        scattered = self.scale * 10 ** random.uniform(-5, 1, (count - len(levels), self.size))
        signs = np.where(self.balance.signed, random.choice([-1, 1], (count, self.size)), 1)
        return np.asarray(np.vstack([orderly, scattered]) * signs * face)

    def newton(self, states: Floats, face: Mask) -> Floats:
        converged = []
        for _ in range(_STEPS):
            residuals, slopes = self._linearised(states, face)
            sound = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
            sound &= (np.abs(np.log(np.abs(states[:, face]) / self.scale)) < _RANGE).all(axis=1)
            states, steps = states[sound], _least_squares(slopes[sound], -residuals[sound])
            lengths = np.abs(steps).max(axis=1)
            states[:, face] *= np.exp(steps / np.maximum(lengths / _STRIDE, 1)[:, None])
            converged.append(states[lengths < 1e-9])
            if not len(states := states[lengths >= 1e-9]):
                break
        return np.vstack(converged)

    def _linearised(self, states: Floats, face: Mask) -> tuple[Floats, Floats]:
        """The equations at each state and their derivatives by the logarithms, each scaled to about 1."""
        filled, values = np.flatnonzero(face), states[:, face]
        gains, losses, rates = self.gains[filled], self.losses[filled], self.dynamics.rates(states)
        if isinstance(gains, np.ndarray):
            local = self.dynamics.dense_rate_jacobian(states, filled)
            rising, falling = gains @ local, losses @ local
        else:
            parts = [self.dynamics.rate_jacobian(state, filled) for state in states]
            rising, falling = (np.array([(side @ p).toarray() for p in parts]) for side in (gains, losses))
        inflow, outflow = (gains @ rates.T).T, (losses @ rates.T).T
        rising, falling = rising * values[:, None], falling * values[:, None]
        compared = (inflow > 0) & (outflow > 0) & ~self.netted[face]
        residuals = np.where(compared, np.log(inflow / outflow), inflow - outflow)
        # Elsewhere the equation is the change per head, which has no root at 0 either.
        per_head = rising - falling - (inflow - outflow)[..., None] * np.eye(len(filled))
        slopes = np.where(compared[..., None], rising / inflow[..., None] - falling / outflow[..., None], per_head)
        gross = np.where(compared, 1.0, np.abs(per_head).max(axis=2) + 1e-3 * (np.abs(inflow) + np.abs(outflow)))
        gross[gross == 0] = 1.0
        gaps, shares = self._total_equations(values, face)
        return np.hstack([residuals / gross, gaps]), np.hstack([slopes / gross[..., None], shares])

    def _total_equations(self, values: Floats, face: Mask) -> tuple[Floats, Floats]:
        weights, levels = self.balance.totals.weights[:, face], self.balance.levels
        parts = weights[weights.any(axis=1)] * values[:, None]
        levels = levels[weights.any(axis=1)]
        above = np.maximum(parts, 0).sum(axis=2) + np.maximum(-levels, 0)
        below = np.maximum(-parts, 0).sum(axis=2) + np.maximum(levels, 0)
        return np.log(above / below), parts / np.where(parts > 0, above[..., None], below[..., None])

    def _free(self, state: Floats, face: Mask) -> tuple[int, ...]:
        """Compartments, the last possible, that can be chosen along a continuum through `state`."""
        if not face.any():
            return ()
        _, sizes, directions = np.linalg.svd(self._linearised(state[None], face)[1][0], full_matrices=False)
        return tuple(np.flatnonzero(face)[::-1][echelon(directions[sizes < 1e-12][:, ::-1]).pivots][::-1].tolist())


def _least_squares(matrices: Floats, sides: Floats) -> Floats:
    """The shortest solutions, since along a continuum there are many."""
    if matrices.shape[-1] <= DENSE:
        return np.asarray(np.linalg.pinv(matrices, rcond=1e-13) @ sides[..., None])[..., 0]
    normal = matrices.mT @ matrices + 1e-12 * np.eye(matrices.shape[-1])
    return np.asarray(np.linalg.solve(normal, matrices.mT @ sides[..., None]), dtype=np.float64)[..., 0]

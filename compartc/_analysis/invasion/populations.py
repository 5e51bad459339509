"""Who would be where if there had been no infection, read from the flows that move individuals."""

from __future__ import annotations

import functools
from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from compartc._dynamics.jacobian import Dynamics
from compartc._dynamics.matrices import Mask, block_labels, entries, stoichiometry_matrix
from compartc._model.expression import Floats
from compartc._model.points import Ints

NOWHERE = -1


class Transfers:
    """The graph in which a flow that takes individuals from one compartment puts them in another."""

    def __init__(self, dynamics: Dynamics, absent: Mask) -> None:
        size, count = dynamics.stoichiometry.shape
        rows, flows, counts = entries(stoichiometry_matrix(dynamics))
        # Of several sources or targets, as in `S + W -> I + C`, the one that is the individual is written last.
        source, taken = np.full(count, NOWHERE), np.zeros(count)
        order = np.lexsort((-rows, ~absent[rows]))
        order = order[counts[order] < 0]
        source[flows[order]], taken[flows[order]] = rows[order], -counts[order]
        target = np.full(count, NOWHERE)
        order = np.lexsort((-rows, absent[rows] & ~absent[source[flows]]))
        order = order[(counts[order] == taken[flows[order]])]
        target[flows[order]] = rows[order]
        moves = target != NOWHERE
        self.sources, self.targets = source[moves], target[moves]
        self.following: list[list[int]] = [[] for _ in range(size)]
        for first, second in zip(self.sources.tolist(), self.targets.tolist(), strict=True):
            self.following[first].append(second)
        self.susceptible = np.zeros(size, dtype=bool)
        self.susceptible[self.sources[absent[self.targets] & ~absent[self.sources]]] = True

    def origins(self, starts: Ints) -> Ints:
        """For each compartment, the first of `starts` that it is or that leads to it."""
        origin = [NOWHERE] * len(self.following)
        for start in starts.tolist():
            pending = [start]
            while pending:
                if origin[here := pending.pop()] == NOWHERE:
                    origin[here] = start
                    pending += self.following[here]
        return np.array(origin, dtype=np.int64)

    def reached(self, starts: Mask) -> Mask:
        return np.asarray(self.origins(np.flatnonzero(starts)) != NOWHERE)

    def leads(self, start: int, end: int) -> bool:
        return bool(self.origins(np.array([start]))[end] != NOWHERE)

    def can_be_occupied(self, state: Floats) -> Mask:
        """The compartments outside the groups that are empty in `state`. In an empty group, I / N is 0/0."""
        return np.asarray(self.reached(state > 0) | ~self.reached(self.susceptible))

    def cycles(self) -> Ints:
        """A number for each compartment, the same for those that lead to each other."""
        size = len(self.following)
        return block_labels(sparse.csr_array((np.ones(len(self.sources)), (self.sources, self.targets)), (size,) * 2))


@dataclass(frozen=True)
class Populations:
    transfers: Transfers
    # The compartments that can hold anyone without infection.
    kept: Mask
    # The susceptibles that an infection does not lead to.
    primary: Mask
    # Where those who start in each compartment are counted, and another place with as good a claim.
    home: Ints
    other_home: Ints
    # A state with someone in every kept compartment, and the rates there.
    probe: Floats
    probe_rates: Floats


@functools.lru_cache(maxsize=8)
def scattered(size: int) -> Floats:
    """Numbers in (0, 1) with no relation among them that a model could share."""
    return np.random.default_rng(size).uniform(0.01, 0.99, size)


def populations(dynamics: Dynamics, absent: Mask, initial: Floats) -> Populations:
    transfers = Transfers(dynamics, absent)
    order = np.argsort(initial == 0, kind="stable")
    primary = _primary(dynamics, transfers, order[transfers.susceptible[order]], initial)
    kept = ~absent & (primary | ~transfers.reached(absent))
    everywhere = (np.abs(initial) + (initial == 0)) * (0.5 + scattered(len(initial)))
    while True:
        probe = np.where(kept, everywhere, 0.0)
        rates = dynamics.rates(probe)
        touched = (abs(stoichiometry_matrix(dynamics)) @ (rates != 0).astype(np.float64) > 0) & ~absent
        if not (touched & ~kept).any():
            break
        kept |= touched
    return Populations(transfers, kept, primary, *_homes(transfers, kept, order[kept[order]]), probe, rates)


def _primary(dynamics: Dynamics, transfers: Transfers, susceptibles: Ints, initial: Floats) -> Mask:
    """The susceptibles, without those who are so for a second time, as the recovered may be.

    Waning immunity makes every compartment follow infection. So one counts as secondary only if it follows
    a susceptible that is declared before it and that it does not lead back to, or if it alone starts empty.
    """
    origin = transfers.origins(susceptibles)
    later = susceptibles[origin[susceptibles] != susceptibles]
    primary = transfers.susceptible.copy()
    if len(later):
        family = np.searchsorted(
            [slot.stop for slot in dynamics.system.slots.values()], np.arange(len(initial)), "right"
        )
        first, cycles = origin[later], transfers.cycles()
        downstream = (family[first] < family[later]) & (cycles[first] != cycles[later])
        primary[
            later[downstream | ((initial[later] == 0) & (initial[first] != 0) & (family[first] != family[later]))]
        ] = False
    return primary


def _homes(transfers: Transfers, kept: Mask, starts: Ints) -> tuple[Ints, Ints]:
    """For each compartment, the nearest kept one that leads to it: the first such, and the last."""
    home = np.where(kept, np.arange(len(kept)), NOWHERE).tolist()
    other, distance = home.copy(), [0] * len(kept)
    queue = deque(starts.tolist())
    while queue:
        here = queue.popleft()
        for following in transfers.following[here]:
            if home[following] == NOWHERE:
                home[following], distance[following] = home[here], distance[here] + 1
                queue.append(following)
            if distance[following] == distance[here] + 1:
                other[following] = other[here]
    return np.array(home, dtype=np.int64), np.array(other, dtype=np.int64)

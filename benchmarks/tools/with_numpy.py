"""A chain-binomial SEIR by age in NumPy, vectorised over the runs."""

from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.networks import Network, contacts
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    assert workload.dt
    start = np.array(list(network.initial.values())).reshape(4, -1)
    hazard = -workload.dt * network.parameters["beta"] * (contacts(start.shape[1]) / start.sum(axis=0)).T
    onset, recovery = -np.expm1(-workload.dt * np.array([0.25, 0.2]))
    leaps = round(workload.step / workload.dt)

    def solve(job: Job) -> Iterable[np.ndarray]:
        binomial = np.random.Generator(np.random.SFC64(job.seed)).binomial
        rows = np.empty((len(workload.times), 4, job.runs, start.shape[1]), dtype=np.int64)
        rows[0] = start[:, None]
        S, E, I, R = state = rows[0].copy()
        for row in rows[1:]:
            for _ in range(leaps):
                moves = binomial(S, -np.expm1(I @ hazard)), binomial(E, onset), binomial(I, recovery)
                for source, target, moved in zip((S, E, I), (E, I, R), moves, strict=True):
                    source -= moved
                    target += moved
            row[:] = state
        return (rows[:, :, run].reshape(len(rows), -1) for run in range(job.runs))

    yield "vectorised over runs", solve

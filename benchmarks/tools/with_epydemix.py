"""epydemix, on the age-structured SEIR."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta

import numpy as np
from epydemix import EpiModel
from epydemix.population import Population

from benchmarks.networks import Network, contacts
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    start = np.array(list(network.initial.values())).reshape(4, -1)
    groups = [str(group) for group in range(start.shape[1])]
    population = Population()
    population.add_contact_matrix(contacts(len(groups)))
    population.add_population(start.sum(axis=0), groups)
    model = EpiModel(compartments=list("SEIR"), parameters=network.parameters)
    model.set_population(population)
    model.add_transition("S", "E", "mediated", ("beta", "I"))
    model.add_transition("E", "I", "spontaneous", 0.25)
    model.add_transition("I", "R", "spontaneous", 0.2)
    first = date(2021, 1, 1)

    def table(run: dict[str, np.ndarray]) -> np.ndarray:
        # A day's row is the state at its end, so the start is missing and the last row is a part of a day.
        rows = np.column_stack([run[f"{name}_{group}"] for name in "SEIR" for group in groups])
        return np.vstack([start.ravel(), rows])[: len(workload.times)]

    def solve(job: Job) -> Iterable[np.ndarray]:
        dates = str(first), str(first + timedelta(workload.until))
        initial = dict(zip("SEIR", start, strict=True))
        results = model.run_simulations(*dates, initial, Nsim=job.runs, dt=workload.dt, rng=job.seed)
        return (table(run.compartments) for run in results.trajectories)

    yield "chain binomial", solve

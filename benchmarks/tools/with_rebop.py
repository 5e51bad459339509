"""rebop, through its documented API."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import rebop

from benchmarks.networks import Network
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    run = partial(gillespie(network).run, network.initial, workload.until, len(workload.times) - 1)

    def solve(sparse: bool, job: Job) -> Iterable[np.ndarray]:
        generator = np.random.default_rng(job.seed)
        results = [run(rng=generator, sparse=sparse) for _ in range(job.runs)]
        return (np.column_stack([result[name] for name in network.initial]) for result in results)

    return ((name, partial(solve, sparse)) for name, sparse in forms(network))


def gillespie(network: Network) -> rebop.Gillespie:
    system = rebop.Gillespie()
    for reactants, products, rate in network.reactions:
        system.add_reaction(rate, reactants, products)
    return system


def forms(network: Network) -> Iterator[tuple[str, bool]]:
    yield "mass action, sparse", True
    # The dense form visits every species for every reaction.
    if len(network.initial) < 100:
        yield "mass action, dense", False

"""rebop's Rust class, called directly, which spares each run the xarray Dataset of the documented `run`."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from benchmarks.networks import Network
from benchmarks.tools.with_rebop import forms, gillespie
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    core = gillespie(network).gillespie
    core.set_init(network.initial)
    run = partial(core.run, workload.until, len(workload.times) - 1, params={}, var_names=None)

    def solve(sparse: bool, job: Job) -> Iterable[np.ndarray]:
        results = [run(seed=job.seed + number, sparse=sparse)[1] for number in range(job.runs)]
        return (np.column_stack([result[name] for name in network.initial]) for result in results)

    return ((name, partial(solve, sparse)) for name, sparse in forms(network))

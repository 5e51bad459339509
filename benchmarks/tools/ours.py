"""compartc, through its public API."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from benchmarks.networks import Network
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network, threads: int = 1) -> Iterator[tuple[str, Solver]]:
    model = workload.model()
    families = list(dict.fromkeys(name.split("__")[0] for name in network.initial))
    options = {"method": workload.method, "until": workload.until, "step": workload.step, "dt": workload.dt}
    options |= {"threads": threads, "columns": families}

    def tables(results: list[Any]) -> Iterator[np.ndarray]:
        for result in results:
            arrays = [result[name].reshape(result.runs, len(result.time), -1) for name in families]
            yield from map(np.hstack, zip(*arrays, strict=True))

    def stochastic(job: Job) -> Iterable[np.ndarray]:
        if workload.runs > 1:
            return tables([model.simulate(runs=job.runs, seed=job.seed, **options)])
        return tables([model.simulate(seed=job.seed + run, **options) for run in range(job.runs)])

    def ode(job: Job) -> Iterable[np.ndarray]:
        keywords = options | {"rtol": job.rtol, "atol": job.rtol * workload.scale}
        if workload.runs > 1:
            samples = dict(zip(network.parameters, job.values.T, strict=True))
            return tables([model.simulate(samples=samples, **keywords)])
        sets = (dict(zip(network.parameters, row, strict=True)) for row in job.values.tolist())
        return tables([model.with_values(values).simulate(**keywords) for values in sets])

    yield workload.method, ode if workload.method == "ode" else stochastic

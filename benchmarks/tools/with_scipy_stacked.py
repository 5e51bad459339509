"""SciPy on many parameter sets as one large system, so that NumPy works across the sets."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.networks import Network
from benchmarks.workloads import Job, Solver, Workload

# Enough to hide Python's overhead, and few enough to stay in the cache.
_SETS = 1000


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    start, times, derivative = np.array(list(network.initial.values())), workload.times, network.derivative
    assert derivative

    def stack(method: str, rtol: float, values: np.ndarray) -> np.ndarray:
        columns = values.T.copy()
        solution = solve_ivp(
            lambda t, y: np.concatenate(derivative(y.reshape(len(start), -1), t, *columns)),
            (0, times[-1]), start.repeat(len(values)), method, times, rtol=rtol, atol=rtol * workload.scale,
        )  # fmt: skip
        return solution.y.reshape(len(start), len(values), -1).transpose(1, 2, 0)

    def solve(method: str, job: Job) -> Iterable[np.ndarray]:
        stacks = [stack(method, job.rtol, job.values[at : at + _SETS]) for at in range(0, job.runs, _SETS)]
        return (run for runs in stacks for run in runs)

    for method in ("RK45", "DOP853"):
        yield f"solve_ivp, {method}", partial(solve, method)

"""SciPy on a function written by hand."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from scipy.integrate import odeint, solve_ivp

from benchmarks.networks import Network
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    start, times, given = list(network.initial.values()), workload.times, network.derivative
    assert given
    # Python's floats are quicker than NumPy's when there are only a few.
    derivative = given if len(start) > 10 else lambda y, *rest: given(y.tolist(), *rest)

    def lsoda(job: Job) -> Iterable[np.ndarray]:
        options = {"rtol": job.rtol, "atol": job.rtol * workload.scale, "mxstep": 10**6}
        return [odeint(derivative, start, times, tuple(values), **options) for values in job.values.tolist()]

    def explicit(method: str, job: Job) -> Iterable[np.ndarray]:
        options = {"method": method, "t_eval": times, "rtol": job.rtol, "atol": job.rtol * workload.scale}
        return [
            solve_ivp(lambda t, y, *p: derivative(y, t, *p), (0, times[-1]), start, args=values, **options).y.T
            for values in job.values.tolist()
        ]

    yield "odeint", lsoda
    # With few compartments solve_ivp's own loop, which is Python, costs several times the whole of odeint.
    if len(start) > 10:
        yield "solve_ivp, RK45", partial(explicit, "RK45")
        yield "solve_ivp, DOP853", partial(explicit, "DOP853")

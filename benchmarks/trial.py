"""One tool on one workload, timed in a process of its own."""

from __future__ import annotations

import importlib
import time
from collections.abc import Iterable, Iterator
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from benchmarks.networks import Network
from benchmarks.processes import clock, since_launch
from benchmarks.tools import TOOLS
from benchmarks.workloads import ODE_ERROR, WORKLOADS, Job, Solver, Workload, parameter_sets

TOLERANCES = [10 ** (-half / 2) for half in range(8, 25)]
# A timed call lasts about this long, and the best of a few is kept.
_CALL_SECONDS = 0.3
_CALLS = 5
_FEWEST_RUNS = 6
_COMPARED_RUNS = 1000
# These run a whole ensemble in one call and are quicker the larger it is.
_WHOLE = ("compartc", "avx2", "numpy", "stacked")


class Timing(NamedTuple):
    setting: str
    # For one run.
    seconds: float
    # From the launch of Python to the tool's first result.
    cold: float
    job: Job
    # For an ODE, its error. Otherwise each family's total at four times, for each of some runs.
    answer: np.ndarray


def trial(name: str, tool: str, reference: np.ndarray | None, threads: int = 1) -> Iterator[Timing]:
    """A timing for each setting of the tool."""
    workload, cold = WORKLOADS[name], 0.0
    network = workload.network()
    for setting, solve in _solvers(tool, workload, network, threads):
        try:
            solve(_job(network, 1, 1e-6))
            cold = cold or since_launch()
            rtol = 0.0 if reference is None else _loosest(solve, network, reference)
        except RuntimeError:
            # A later setting may not suit the model, as an explicit method does not suit a stiff one.
            if cold:
                continue
            raise
        least = workload.runs if tool in _WHOLE else 1
        job = _job(network, max(least, 0 if reference is None else len(reference)), rtol)
        job, seconds, results = _timed(solve, network, job)
        answer = _totals(results, network) if reference is None else _error(results, reference)
        yield Timing(setting, seconds / job.runs, cold, job, answer)


def throughput(name: str, tool: str, timing: Timing, start: float, seconds: float) -> Iterator[float]:
    """Runs a second at one setting, from the moment `start` on, while other processes do the same."""
    workload = WORKLOADS[name]
    for setting, solve in _solvers(tool, workload, workload.network(), 1):
        if setting == timing.setting:
            time.sleep(max(0.0, start - time.time()))
            began, runs = time.perf_counter(), 0
            while time.perf_counter() - began < seconds:
                solve(timing.job)
                runs += timing.job.runs
            yield runs / (time.perf_counter() - began)
            return


def reference_solution(name: str) -> Iterator[np.ndarray]:
    """The first parameter sets, solved from the function written by hand at a far tighter tolerance."""
    workload = WORKLOADS[name]
    network = workload.network()
    _, solve = next(_solvers("scipy", workload, network, 1))
    yield np.array(list(solve(_job(network, workload.checked_sets, 1e-12))))


def _solvers(tool: str, workload: Workload, network: Network, threads: int) -> Iterator[tuple[str, Solver]]:
    module = importlib.import_module(f"benchmarks.tools.{TOOLS[tool][1]}")
    return module.solvers(workload, network, *([threads] if threads > 1 else []))


def _job(network: Network, runs: int, rtol: float) -> Job:
    return Job(runs, 1, parameter_sets(network, runs), rtol)


def _loosest(solve: Solver, network: Network, reference: np.ndarray) -> float:
    """The loosest tolerance that is accurate enough, or that past which the error stays as it is."""
    errors = []
    for rtol in TOLERANCES:
        errors.append(_error(solve(_job(network, len(reference), rtol)), reference))
        if errors[-1] <= ODE_ERROR or (len(errors) > 3 and errors[-1] > 0.9 * errors[-4] < 100 * ODE_ERROR):
            break
    return rtol


def _timed(solve: Solver, network: Network, job: Job) -> tuple[Job, float, Iterable[np.ndarray]]:
    def call() -> tuple[float, Iterable[np.ndarray]]:
        began = clock()
        results = solve(job)
        return clock() - began, results

    seconds, results = call()
    # A slow tool still makes a few runs, if it can, so that its answer can be judged.
    each = max(seconds / job.runs, 1e-6)
    wanted = round(min(_COMPARED_RUNS, max(_CALL_SECONDS / each, min(_FEWEST_RUNS, 2 / each))))
    if wanted > job.runs:
        job = _job(network, wanted, job.rtol)
        seconds, results = call()
    return job, min([seconds, *(call()[0] for _ in range(min(_CALLS - 1, int(1.5 / seconds))))]), results


def _error(results: Iterable[np.ndarray], reference: np.ndarray) -> np.ndarray:
    found = np.array(list(islice(results, len(reference))))
    return np.max(np.abs(found - reference) / np.ptp(reference, axis=1, keepdims=True))


def _totals(results: Iterable[np.ndarray], network: Network) -> np.ndarray:
    sizes = [len(list(members)) for _, members in groupby(name.split("__")[0] for name in network.initial)]
    starts = np.cumsum([0, *sizes[:-1]])
    tables = (np.asarray(table, dtype=float) for table in islice(results, _COMPARED_RUNS))
    rows = (table[[len(table) // 8, len(table) // 4, len(table) // 2, -1]] for table in tables)
    return np.array([np.add.reduceat(chosen, starts, axis=1).ravel() for chosen in rows])

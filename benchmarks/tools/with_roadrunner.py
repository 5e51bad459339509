"""libRoadRunner."""

from collections.abc import Iterable, Iterator

import numpy as np
import roadrunner

from benchmarks.networks import Network
from benchmarks.tools.sbml import to_sbml
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    runner = roadrunner.RoadRunner(to_sbml(network))
    runner.timeCourseSelections = list(network.initial)
    rows = len(workload.times)
    start = np.array(list(network.initial.values()), dtype=float)

    def run(values: np.ndarray) -> np.ndarray:
        # Setting the amounts is quicker than `reset`.
        runner.model.setFloatingSpeciesAmounts(start)
        runner.model.setGlobalParameterValues(values)
        return runner.simulate(0, workload.until, rows)

    def stochastic(job: Job) -> Iterable[np.ndarray]:
        runner.integrator.seed = job.seed
        values = np.array(list(network.parameters.values()), dtype=float)
        return [run(values) for _ in range(job.runs)]

    def ode(job: Job) -> Iterable[np.ndarray]:
        runner.integrator.relative_tolerance = job.rtol
        runner.integrator.absolute_tolerance = job.rtol * workload.scale
        return [run(values) for values in job.values]

    if workload.method == "ssa":
        runner.setIntegrator("gillespie")
        runner.integrator.variable_step_size = False
        yield "gillespie", stochastic
        return
    for name, stiff in (("CVODE, BDF", True), ("CVODE, Adams", False)):
        runner.integrator.stiff = stiff
        yield name, ode

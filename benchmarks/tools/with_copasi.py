"""COPASI, set up by basico. Runs call the task itself, which spares a pandas frame for each."""

from collections.abc import Iterable, Iterator

import basico
import COPASI
import numpy as np

from benchmarks.networks import Network
from benchmarks.tools.sbml import to_sbml
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    data = basico.load_model_from_string(to_sbml(network))
    model, task = data.getModel(), data.getTask("Time-Course")
    # Amounts are counts, not moles.
    basico.set_model_unit(model=data, quantity_unit="#")
    for name, amount in network.initial.items():
        model.getMetabolite(name).setInitialValue(amount)
    model.updateInitialValues(COPASI.CCore.Framework_ParticleNumbers)
    parameters = [model.getModelValue(name) for name in network.parameters]

    def run() -> COPASI.CTimeSeries:
        if not (task.initializeRaw(COPASI.CCopasiTask.OUTPUT_UI) and task.processRaw(True)):
            raise RuntimeError(COPASI.CCopasiMessage.peekLastMessage().getText().split("\n")[1].strip())
        return COPASI.CTimeSeries(task.getTimeSeries())

    def table(series: COPASI.CTimeSeries) -> np.ndarray:
        columns = {series.getTitle(column): column for column in range(series.getNumVariables())}
        rows = range(series.getRecordedSteps())
        return np.array([[series.getData(row, columns[name]) for name in network.initial] for row in rows])

    def stochastic(job: Job) -> Iterable[np.ndarray]:
        return map(table, [run() for _ in range(job.runs)])

    def ode(job: Job) -> Iterable[np.ndarray]:
        task.getMethod().getParameter("Relative Tolerance").setUDblValue(job.rtol)
        task.getMethod().getParameter("Absolute Tolerance").setUDblValue(job.rtol * workload.scale)
        results = []
        for values in job.values.tolist():
            for parameter, value in zip(parameters, values, strict=True):
                parameter.setInitialValue(value)
            model.updateInitialValues(COPASI.CCore.Framework_ParticleNumbers)
            results.append(run())
        return map(table, results)

    methods = {"lsoda": "LSODA"}
    if workload.method == "ssa":
        methods = {"stochastic": "Gibson and Bruck", "directmethod": "direct method"}
    for method, name in methods.items():
        # One tiny run is basico's way to choose the method.
        basico.run_time_course(model=data, method=method, max_steps=10**9, duration=1e-9, intervals=1)
        problem = task.getProblem()
        problem.setAutomaticStepSize(False)
        problem.setDuration(workload.until)
        problem.setStepNumber(len(workload.times) - 1)
        yield name, stochastic if workload.method == "ssa" else ode

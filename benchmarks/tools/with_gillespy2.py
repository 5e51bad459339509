"""GillesPy2's C++ solvers, which need g++ and SCons."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import gillespy2
import numpy as np

from benchmarks.networks import Network
from benchmarks.workloads import Job, Solver, Workload


def solvers(workload: Workload, network: Network) -> Iterator[tuple[str, Solver]]:
    # It looks for SCons on the path, which lacks an environment that was not activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    model = _model(workload, network)

    def table(result: gillespy2.Results) -> np.ndarray:
        return np.column_stack([result[name] for name in network.initial])

    def stochastic(job: Job) -> Iterable[np.ndarray]:
        if workload.runs > 1:
            return map(table, solver.run(number_of_trajectories=job.runs, seed=job.seed).data)
        return map(table, [solver.run(seed=job.seed + run) for run in range(job.runs)])

    def ode(job: Job) -> Iterable[np.ndarray]:
        options = {"rtol": job.rtol, "atol": job.rtol * workload.scale}
        sets = (dict(zip(network.parameters, row, strict=True)) for row in job.values.tolist())
        return map(table, [solver.run(variables=values, integrator_options=options) for values in sets])

    if workload.method == "ssa":
        solver = gillespy2.SSACSolver(model=model, variable=False)
        yield "SSACSolver", stochastic
    else:
        solver = gillespy2.ODECSolver(model=model, variable=True)
        yield "ODECSolver", ode


def _model(workload: Workload, network: Network) -> gillespy2.Model:
    model = gillespy2.Model(name="benchmark")
    model.add_species([gillespy2.Species(name, value) for name, value in network.initial.items()])
    model.add_parameter([gillespy2.Parameter(name, value) for name, value in network.parameters.items()])
    for position, reaction in enumerate(network.reactions):
        formula = re.sub(r"\btime\b", "t", reaction.formula)
        sides = dict(Counter(reaction.reactants)), dict(Counter(reaction.products))
        model.add_reaction(gillespy2.Reaction(f"reaction_{position}", *sides, propensity_function=formula))
    model.timespan(workload.times)
    return model

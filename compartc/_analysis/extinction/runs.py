"""Exact runs beside the branching process: how many of them lose the infection."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from compartc._analysis.dynamics.matrices import solver
from compartc._analysis.dynamics.targets import find_target
from compartc._analysis.extinction.branching import Branching
from compartc._analysis.extinction.result import SimulatedExtinction
from compartc._analysis.linked import compartment_total
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats, Ref, Subscript
from compartc._model.passes.stages import stage_names
from compartc._model.system import System
from compartc._simulation.options import MOST_RUNS, Options, whole, wrong

# A run is a major outbreak once the branching process gives extinction no more chance than this.
_HOPELESS = 1e-5
# How long runs go on unless asked, in mean lengths of an infection.
_LIFETIMES = 200


class Trial(NamedTuple):
    runs: int
    until: float | None
    seed: int | None
    threads: int | None


def trial(runs: int | None, until: float | None, seed: int | None, threads: int | None) -> Trial | None:
    if runs is None and (until, seed, threads) != (None, None, None):
        raise wrong("`until`, `seed` and `threads` belong to exact runs", "ask for those with `--simulate N`")
    return None if runs is None else Trial(whole("simulate", runs, 1, MOST_RUNS), until, seed, threads)


def simulated_extinction(system: System, process: Branching, trial: Trial) -> SimulatedExtinction:
    from compartc._simulation.execution import batches
    from compartc._simulation.plan import plan

    infected = find_target(system).compartments
    gone = ex.Compare("==", ex.add(*(compartment_total(system, name) for name in infected)), ex.ZERO)
    major = ex.Compare(">=", _weighted(system, process), ex.number(-math.log(_HOPELESS)))
    until = _horizon(process) if trial.until is None else trial.until
    options = Options("ssa", until, until, runs=trial.runs, seed=trial.seed, threads=trial.threads)
    options.columns, options.stop_when = infected, ex.Logic("or", (gone, major))
    planned, extinct, undecided = plan(system, options), 0, 0
    for _, rows in batches(planned):
        left = rows.values[:, -1].any(axis=1)
        extinct += int((~left).sum())
        undecided += int((left & np.isnan(rows.stop_times)).sum())
    runs = planned.runs
    low = float(betaincinv(extinct, runs - extinct + 1, 0.025)) if extinct else 0.0
    high = float(betaincinv(extinct + 1, runs - extinct, 0.975)) if extinct < runs else 1.0
    return SimulatedExtinction(extinct / runs, (low, high), extinct, undecided, runs, float(until), planned.seed or 0)


def _horizon(process: Branching) -> float:
    lifetimes = solver(process.linear.V.T)(np.ones(len(process.counts)))
    return float(f"{_LIFETIMES * lifetimes.max():.1e}")


def _weighted(system: System, process: Branching) -> Expr:
    """A lower bound on -log of the chance that all who are now infected leave no lasting line."""
    unstaged, stages = process.linear.dynamics.system, stage_names(system)
    weights = np.zeros(unstaged.state_size)
    weights[process.linear.infected] = -process.logarithms
    terms: list[Expr] = []
    for name in find_target(system).compartments:
        own: Floats = np.min([weights[unstaged.slots[stage]] for stage in stages.get(name, [name])], axis=0)
        if own.min() >= own.max() / 4:
            terms.append(ex.multiply(ex.number(float(own.min())), compartment_total(system, name)))
            continue
        for at, weight in np.ndenumerate(own.reshape(system.shape(system.family[name].domain))):
            terms.append(ex.multiply(ex.number(float(weight)), Ref(name, tuple(Subscript(None, k) for k in at))))
    return ex.add(*terms)

"""Exact stochastic runs that estimate the probability of extinction, as a check on the branching process."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv

from compartc._analysis.extinction.branching import Branching
from compartc._analysis.extinction.result import SimulatedExtinction
from compartc._dynamics.hosts import compartment_total
from compartc._dynamics.matrices import solver
from compartc._dynamics.targets import find_target
from compartc._model import expression as ex
from compartc._model.expression import Expr, Floats, Ref, Subscript
from compartc._model.passes.stages import stage_names
from compartc._model.system import System
from compartc._simulation.options import MOST_RUNS, Options, option_error, whole
from compartc._simulation.times import Time, read_time

# A run is a major outbreak once the branching process gives extinction no more chance than this.
_NEGLIGIBLE_CHANCE = 1e-5
# By default, runs end after this many mean lengths of an infection.
_LIFETIMES = 200


class RunRequest(NamedTuple):
    """The options of the exact runs that a user asks for."""

    runs: int
    until: Time | None
    seed: int | None
    threads: int | None


def trial(runs: int | None, until: Time | None, seed: int | None, threads: int | None) -> RunRequest | None:
    """Check the options of the exact runs. Return None if no runs are asked for."""
    if runs is None and (until, seed, threads) != (None, None, None):
        raise option_error("`until`, `seed` and `threads` belong to exact runs", "ask for those with `--simulate N`")
    return None if runs is None else RunRequest(whole("simulate", runs, 1, MOST_RUNS), until, seed, threads)


def simulated_extinction(system: System, process: Branching, request: RunRequest) -> SimulatedExtinction:
    """Run the model until infection is gone or a major outbreak is certain, and count the outcomes."""
    from compartc._simulation.execution import batches
    from compartc._simulation.plan import plan

    infected = find_target(system).compartments
    gone = ex.Compare("==", ex.add(*(compartment_total(system, name) for name in infected)), ex.ZERO)
    major = ex.Compare(">=", _outbreak_size(system, process), ex.number(-math.log(_NEGLIGIBLE_CHANCE)))
    start = float(system.start_time)
    until = start + _default_end(process) if request.until is None else read_time(system, request.until, "until")
    options = Options(
        "ssa", until, abs(until - start) or None, runs=request.runs, seed=request.seed, threads=request.threads
    )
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


def _default_end(process: Branching) -> float:
    lifetimes = solver(process.linear.V.T)(np.ones(len(process.counts)))
    return float(f"{_LIFETIMES * lifetimes.max():.1e}")


def _outbreak_size(system: System, process: Branching) -> Expr:
    """Return a formula of the state that is a lower bound on -log of the probability of extinction from it.

    Strata with similar weights share the smallest one, which keeps the formula short.
    """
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

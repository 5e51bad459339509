"""Estimates a stochastic model's log-likelihood by independent particle filters, and chooses their size."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from compartc._base.errors import AnalysisError, Diagnostic
from compartc._fitting.particle_filter import Filtered, ParticleFilter
from compartc._fitting.workers import Workers, derived_seed
from compartc._front.dates import Calendar
from compartc._model.expression import Floats
from compartc._native.densities import log_densities
from compartc._simulation.capacity import require_memory
from compartc._simulation.threads import spans

_REPLICATES = 10
# Tuning starts from the first number of particles. It stops at the second, or where a filter would take about
# `_MOST_WORK` draws, which is a few seconds.
_PILOT, _MOST_PARTICLES, _MOST_WORK = 200, 50_000, 4e8
# A batch of filters has up to about this many particles, which is enough to hide the cost of a call.
_BATCH = 4_000
# With less work than this between two times, a batch spends most of its time in Python.
_SMALL_STEP = 10_000
# A filter has collapsed at a time if it has fewer effective particles than this, or if its estimates have a
# standard deviation above `_NOISY`.
_COLLAPSED, _NOISY = 3.0, 2.5


class Estimate(NamedTuple):
    """The logarithm of the mean likelihood of several filters, its standard error, and the sd of one filter."""

    value: float
    standard_error: float
    sd: float
    filtered: Filtered


class Filters(NamedTuple):
    """Runs particle filters on `workers`. `fixed` is the number of particles that the user gave, if any."""

    filter: ParticleFilter
    workers: Workers
    seed: int
    fixed: int | None

    def run(self, sets: Floats, particles: int, stage: tuple[int, ...], strict: bool = False) -> Filtered:
        """Run a filter for each row of `sets`. Each `stage` of a fit has its own random numbers."""
        shared = self.filter, sets, particles, derived_seed(self.seed, *stage), strict
        parts = self.workers.map("Filtering", _run_batch, shared, self.batches(len(sets), particles))
        return Filtered(*map(np.concatenate, zip(*parts, strict=True)))

    def batches(self, filters: int, particles: int) -> list[slice]:
        """Divide some filters into batches, which are the tasks of the workers."""
        self.require_room(particles)
        return spans(0, filters, max(1, min(math.ceil(filters / self.workers.capacity), _BATCH // particles)))

    def workers_for(self, particles: int) -> Workers:
        """Return the workers for batches of this many particles. Threads would slow down a small batch."""
        is_small = particles * self.work / len(self.filter.due) < _SMALL_STEP
        return self.workers._replace(threads=1) if is_small else self.workers

    def require_room(self, particles: int) -> None:
        each = 64.0 * (self.filter.system.state_size + self.filter.reader.width + 16)
        require_memory(each * particles * self.workers.threads, f"filters of {particles:,} particles", "use fewer")

    def estimate(self, values: Floats, particles: int, stage: tuple[int, ...], strict: bool = False) -> Estimate:
        """Estimate the log-likelihood at one parameter set, with the jackknife's standard error."""
        filtered = self.run(np.tile(values, (_REPLICATES, 1)), particles, stage, strict)
        each = filtered.log_likelihoods
        with np.errstate(all="ignore"):
            without_one = logsumexp(np.where(np.eye(_REPLICATES), -math.inf, each), axis=1)
            error, sd = np.nan_to_num([without_one.std() * math.sqrt(_REPLICATES - 1), each.std(ddof=1)], nan=math.inf)
            return Estimate(float(logsumexp(each) - math.log(_REPLICATES)), float(error), float(sd), filtered)

    def tuned(self, values: Floats, sd: float, stage: int, share: float = 1.0) -> int:
        """Return the number of particles for which one filter's estimate has about this `sd`.

        `share` is the fraction of the usual limit on a filter's work that the caller can afford.
        """
        if self.fixed:
            return self.fixed
        most = int(np.clip(share * _MOST_WORK / self.work, _PILOT, _MOST_PARTICLES))
        particles = _PILOT
        while True:
            # The variance falls as the reciprocal of the number, once the filter is large enough not to collapse.
            found = self.estimate(values, particles, (stage, particles)).sd
            wanted = math.ceil(min(particles * min(found / sd, 1e3) ** 2, most) / 100) * 100
            if found < 2.0 or wanted <= particles:
                return max(wanted, 100)
            particles = min(wanted, 4 * particles)
            if particles >= most:
                return particles

    @property
    def work(self) -> float:
        """A rough count of the draws that one particle takes. It is not timed, so that a seed fixes the result."""
        problem, system = self.filter.problem, self.filter.system
        steps = (problem.times[-1] - problem.start) / self.filter.dt if self.filter.dt else 50 * len(problem.times)
        return float((steps + 4 * len(problem.times)) * max(1, sum(system.size(flow.domain) for flow in system.flows)))

    def checked(self, values: Floats, particles: int, stage: int, under: str) -> tuple[Estimate, list[Diagnostic]]:
        """Return the estimate to report, with a warning if the filter collapses. `under` says what `values` are."""
        found = self.estimate(values, particles, (stage,), strict=True)
        if found.value == -math.inf:
            raise self._impossible(values, particles, stage, under)
        effective = np.median(found.filtered.effective, axis=0)
        times = np.flatnonzero(
            (effective < min(_COLLAPSED, particles / 2)) | np.isinf(found.filtered.terms).any(axis=0)
        )
        if not len(times) and found.sd <= _NOISY:
            return found, []
        worst = times[effective[times].argmin()] if len(times) else int(effective.argmin())
        problem, (schedule, row) = self.filter.problem, next(iter(self.filter.due[worst]), (None, 0))
        element = int(np.isnan(schedule.stream.values[row]).argmin()) if schedule else 0
        span = problem.data.span(schedule.stream, row, element) if schedule else None
        when = Calendar.of(problem.model).describe(problem.times[worst])
        message = f"the particle filter collapses: at t = {when}, about {effective[worst]:.2g} of {particles:,} "
        message += "particles carry the weight" + (
            f", and {len(times) - 1:,} other times are like it" * (len(times) > 1)
        )
        hint = "the log-likelihood is too low and its error too small; use more --particles, or allow for more noise"
        return found, [Diagnostic("W907", message, span, hint)]

    def _impossible(self, values: Floats, particles: int, stage: int, under: str) -> AnalysisError:
        """Repeat the first filter until no particle fits, and describe the particle that comes nearest."""
        swarm = self.filter.start(values[None], 0, particles, derived_seed(self.seed, stage), strict=True)
        while np.isfinite(log_weights := swarm.advance()).any():
            swarm.resample(log_weights)
        candidates = []
        for schedule, row, arguments in swarm.arguments:
            data = schedule.stream.values[row]
            inputs = np.concatenate([np.broadcast_to(data, (1, *arguments.shape[1:])), arguments])
            excluded = np.isneginf(log_densities(schedule.distribution, inputs)[0]).sum(axis=0) * ~np.isnan(data)
            element = int(excluded.argmax())
            nearest = np.abs(arguments[0, :, element] - data[element]).argmin()
            candidates.append((excluded[element], schedule, row, element, arguments[:, nearest, element]))
        _, schedule, row, element, nearest = max(candidates, key=lambda candidate: candidate[0])
        where = f"{under}, in all {particles:,} particles; the nearest has"
        return self.filter.problem.impossible(schedule, row, element, nearest, where)


def _run_batch(shared: tuple[ParticleFilter, Floats, int, int, bool], part: slice) -> Filtered:
    setup, sets, particles, seed, strict = shared
    return setup.run(sets[part], part.start, particles, seed, strict)

"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015), which climbs a stochastic likelihood.

Each particle carries its own parameters, which take a random walk on the unconstrained scale. Resampling selects
among them, and the walk is cooled from one pass through the data to the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from compartc._fitting.estimated import where_valid
from compartc._fitting.particle_filter import ParticleFilter, Particles
from compartc._fitting.priors import Priors
from compartc._fitting.scale import Scale
from compartc._fitting.workers import report_progress
from compartc._model import expression as ex
from compartc._model.expression import Floats
from compartc._model.system import When
from compartc._model.walk import dynamic_formulas, event_formulas, nodes_through_formulas, parameters_read

T = TypeVar("T")

_PASSES = 50
# The sd of the random walk over one whole pass, at the end. The caller gives it for the start.
_FINAL_WALK = 0.03


class Climb(NamedTuple):
    """One search: its number, its start, and for each parameter the sd of its first pass, which may be 0."""

    number: int
    x: Floats
    walk: Floats


class IteratedFilter(NamedTuple):
    """With `priors`, the search is for the mode of the posterior."""

    filter: ParticleFilter
    scale: Scale
    priors: Priors | None
    particles: int
    seed: int

    def swarm(self, climb: Climb) -> Floats:
        """Return the parameters of the particles after the last pass, on the unconstrained scale."""
        setup, generator = self.filter, np.random.default_rng([self.seed, climb.number])
        xs, times = np.tile(climb.x, (self.particles, 1)), len(setup.due)
        is_walking = _may_change_during_run(setup)
        for number, cooling in enumerate(np.geomspace(1.0, min(1.0, _FINAL_WALK / climb.walk.max()), _PASSES)):
            step = climb.walk * cooling / math.sqrt(times)
            xs, initial = self._perturbed(
                xs, np.where(is_walking, step, climb.walk * cooling), generator, setup.initial
            )
            parameters, seed = setup.parameters(self.scale.natural(xs)), int(generator.integers(2**63))
            particles = Particles(setup, parameters, initial, 0, self.particles, seed, strict=False)
            for time in range(times):
                if time:
                    xs, parameters = self._perturbed(xs, step * is_walking, generator, setup.parameters)
                    particles.change_parameters(parameters)
                log_weights = particles.advance()
                if self.priors:
                    log_weights += self.priors.unconstrained_log_density(self.scale, xs)[0] / times
                xs = xs[particles.resample(log_weights)]
            report_progress((number + 1) / _PASSES)
        return xs

    def _perturbed(
        self, xs: Floats, sd: Floats, generator: np.random.Generator, compute: Callable[[Floats], T]
    ) -> tuple[Floats, T]:
        """Take a step of the walk, except where `compute` refuses the new values. Return its result too."""
        moved = xs + sd * generator.standard_normal(xs.shape)
        valid, computed = where_valid(compute, self.scale.natural(moved))
        if computed is not None and valid.all():
            return moved, computed
        moved = np.where(valid[:, None], moved, xs)
        return moved, compute(self.scale.natural(moved))


def _may_change_during_run(setup: ParticleFilter) -> Floats:
    """Say for each estimated parameter whether it may be perturbed at every time, and not only at the start.

    One that only the initial state reads has no effect later. One that times an event could make it fire twice.
    """
    system, estimated = setup.system, setup.problem.estimated
    observed = [argument for observation in system.observations for argument in observation.distribution.arguments]
    formulas = [*dynamic_formulas(system), *observed, *(noise.sd for noise in system.noises)]
    timing = [
        formula
        for event in system.events
        if not isinstance(event.trigger, When)
        for formula in event_formulas(replace(event, actions=()))
    ]
    timing += [node.lag for node in nodes_through_formulas(system, *formulas) if isinstance(node, ex.Series)]
    walking, fixed = (parameters_read(system, nodes_through_formulas(system, *each)) for each in (formulas, timing))
    names = {parameter.name for parameter in walking} - {parameter.name for parameter in fixed}
    return np.array([name in names for name in estimated.input_of])

"""The log density of the priors of the estimated parameters, each truncated to its parameter's range."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from compartc._base.errors import UsageError
from compartc._fitting.estimated import Estimated, where_valid
from compartc._fitting.scale import Scale
from compartc._model.distributions import DISTRIBUTIONS, argument_fault
from compartc._model.evaluate import Evaluator
from compartc._model.expression import ZERO, Expr, Floats
from compartc._model.passes.tangents import Tangents, tangent_name
from compartc._model.priors import prior_members
from compartc._model.system import Prior, System
from compartc._model.values import parameter_values
from compartc._native.densities import log_densities

# The relative step of the central differences of a truncated prior's mass, which has no derivative in closed form.
_STEP = 1e-5


class _Group(NamedTuple):
    """The members `positions` of one statement, which are for the entries `columns` of the vector.

    `tangents` are the derivatives of its arguments. They are None if no argument reads an estimated parameter.
    """

    prior: Prior
    positions: list[int]
    columns: list[int]
    tangents: tuple[Expr, ...] | None


class Priors:
    """The priors that `model` gives the `estimated` parameters.

    Attributes:
        lacking: The estimated parameters that have none.
        unused: The parameters that have one but are not estimated.
        lower, upper: The declared ranges, narrowed to where the priors allow a value.
    """

    def __init__(self, model: System, estimated: Estimated) -> None:
        members, self._estimated = prior_members(model), estimated
        self.lacking = [name for name in estimated.names if name not in members]
        self.unused = [name for name in members if name not in estimated.names]
        tangent, system = Tangents(estimated.inputs), estimated.system
        self._system = replace(system, parameters=(*system.parameters, *tangent.parameters(system.parameters)))
        groups: dict[Prior, _Group] = {}
        for column, name in enumerate(estimated.names):
            if member := members.get(name):
                tangents = tuple(map(tangent, member.prior.distribution.arguments))
                varies = any(formula != ZERO for formula in tangents)
                group = groups.setdefault(member.prior, _Group(member.prior, [], [], tangents if varies else None))
                group.positions.append(member.position)
                group.columns.append(column)
        self._hierarchical = [group for group in groups.values() if group.tangents]
        evaluator = Evaluator(system, parameter_values(system))
        self._fixed = [
            (group, arguments, self._log_mass(group, arguments).sum())
            for group in groups.values()
            if not group.tangents
            for arguments in [self._evaluated(evaluator, group, group.prior.distribution.arguments, 1)]
        ]
        self.lower, self.upper = estimated.lower.copy(), estimated.upper.copy()
        for group in groups.values():
            self._narrow(group, *DISTRIBUTIONS[group.prior.distribution.name].support)
        for group, arguments, _ in self._fixed:
            if group.prior.distribution.name == "uniform":
                self._narrow(group, *arguments[:, 0])

    def _narrow(self, group: _Group, lower: float | Floats, upper: float | Floats) -> None:
        self.lower[group.columns] = np.maximum(self.lower[group.columns], lower)
        self.upper[group.columns] = np.minimum(self.upper[group.columns], upper)

    def log_density(self, sets: Floats) -> tuple[Floats, Floats]:
        """Return the log density at each row of `sets`, and its gradient there."""
        values, gradients = np.zeros(len(sets)), np.zeros(sets.shape)
        for group, arguments, log_mass in self._fixed:
            results = self._densities(group, sets, arguments)
            values += results[0].sum(axis=1) - log_mass
            gradients[:, group.columns] += results[1]
        if self._hierarchical:
            valid, found = where_valid(self._of_hierarchy, sets)
            values[~valid] = -math.inf
            if found:
                values[valid] += found[0]
                gradients[valid] += found[1]
        return values, gradients

    def unconstrained_log_density(self, scale: Scale, xs: Floats) -> tuple[Floats, Floats]:
        """Do as `log_density` does, for the density of points `xs` on the unconstrained scale."""
        (densities, by_values), (jacobians, by_x) = self.log_density(scale.natural(xs)), scale.log_jacobian(xs)
        return densities + jacobians, by_values * scale.slopes(xs) + by_x

    def require_valid(self, values: Floats) -> None:
        """Raise the reason that the priors have no density at `values`, if there is one."""
        varying = self._varying_arguments(values[None]) if self._hierarchical else []
        for group, arguments, _ in (*self._fixed, *varying):
            densities = self._densities(group, values[None], arguments)[0] - self._log_mass(group, arguments)
            for member in np.flatnonzero(~np.isfinite(densities[0]))[:1].tolist():
                column = group.columns[member]
                fault = argument_fault(group.prior.distribution.name, arguments[:, 0, member].tolist())
                fault = fault or f"it gives no probability to the start, {values[column]:.6g}, or to the declared range"
                message = f"the prior of `{self._estimated.names[column]}` cannot be used: {fault}"
                raise UsageError._of("E903", message, group.prior.span)

    def hyperparameters(self, values: Floats) -> list[int]:
        """Return the entries of the vector that the priors of other entries read."""
        read = np.zeros(len(values), bool)
        for _, _, tangents in self._varying_arguments(values[None]) if self._hierarchical else ():
            read |= tangents.any(axis=(0, 1, 3))
        return np.flatnonzero(read).tolist()

    def medians(self) -> Floats:
        """Return the median of each prior whose arguments are fixed, and NaN for the other parameters."""
        medians = np.full(len(self.lower), math.nan)
        for group, arguments, _ in self._fixed:
            ends = np.clip([self.lower[group.columns], self.upper[group.columns]], -1e300, 1e300)
            half = (self._cdf(group, ends[0], arguments) + self._cdf(group, ends[1], arguments))[0] / 2
            # On this scale, bisection finds a number of any size.
            low, high = np.arcsinh(ends)
            for _ in range(100):
                middle = (low + high) / 2
                is_below = self._cdf(group, np.sinh(middle), arguments)[0] < half
                low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
            medians[group.columns] = np.sinh(high)
        return medians

    def _varying_arguments(self, sets: Floats) -> list[tuple[_Group, Floats, Floats]]:
        """Return each hierarchical group with its arguments, and their derivatives (arguments, sets, by, members)."""
        (count, size), estimated = sets.shape, self._estimated
        given = estimated.given(np.repeat(sets, size, axis=0))
        given |= estimated.given(np.tile(np.eye(size), (count, 1)), tangent_name)
        evaluator = Evaluator(self._system, parameter_values(self._system, given))
        found = []
        for group in self._hierarchical:
            arguments = self._evaluated(evaluator, group, group.prior.distribution.arguments, count * size)
            tangents = self._evaluated(evaluator, group, group.tangents or (), count * size)
            found.append((group, arguments[:, ::size], tangents.reshape(len(tangents), count, size, -1)))
        return found

    def _of_hierarchy(self, sets: Floats) -> tuple[Floats, Floats]:
        values, gradients = np.zeros(len(sets)), np.zeros(sets.shape)
        for group, arguments, tangents in self._varying_arguments(sets):
            results = self._densities(group, sets, arguments)
            values += (results[0] - self._log_mass(group, arguments)).sum(axis=1)
            gradients[:, group.columns] += results[1]
            for number, unit in enumerate(np.eye(len(arguments))):
                shift = unit[:, None, None] * _STEP * (np.abs(arguments) + 1e-3 * np.abs(arguments).max(axis=0))
                change = self._log_mass(group, arguments + shift) - self._log_mass(group, arguments - shift)
                slopes = results[2 + number] - change / (2 * shift[number])
                gradients += (tangents[number] * slopes[:, None]).sum(axis=2)
        return values, gradients

    @staticmethod
    def _evaluated(evaluator: Evaluator, group: _Group, formulas: tuple[Expr, ...], count: int) -> Floats:
        """Return an array (formulas, sets, members)."""
        points, shape = evaluator.members(group.prior.domain), (count, len(group.positions))
        return np.array([np.broadcast_to(evaluator.at(f, points)[..., group.positions], shape) for f in formulas])

    @staticmethod
    def _densities(group: _Group, sets: Floats, arguments: Floats) -> Floats:
        inputs = np.empty((1 + len(arguments), len(sets), len(group.columns)))
        inputs[0], inputs[1:] = sets[:, group.columns], arguments
        return log_densities(group.prior.distribution.name, inputs, with_derivatives=True)

    def _log_mass(self, group: _Group, arguments: Floats) -> Floats:
        """Return the logarithm of each prior's probability of the declared range."""
        lower, upper = self._estimated.lower[group.columns], self._estimated.upper[group.columns]
        with np.errstate(all="ignore"):
            log_mass: Floats = np.log(self._cdf(group, upper, arguments) - self._cdf(group, lower, arguments))
        # A range so far in a tail that its probability rounds to 0 would otherwise get an infinite density.
        return np.where(np.isinf(log_mass), math.nan, log_mass)

    @staticmethod
    def _cdf(group: _Group, x: Floats, arguments: Floats) -> Floats:
        kind = DISTRIBUTIONS[group.prior.distribution.name]
        assert kind.cdf is not None
        with np.errstate(all="ignore"):
            return np.asarray(kind.cdf(scipy.special, np.clip(x, *kind.support), *arguments))

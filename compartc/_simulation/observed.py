"""Draws new observations from the rows of runs, for a column such as `observed(cases)`."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartc._base.errors import SimulationError, UsageError, suggestion
from compartc._model import expression as ex
from compartc._model.distributions import DISTRIBUTIONS, argument_fault
from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import Domain, Expr, Floats, Ref, Subscript, canonical
from compartc._model.system import Compartment, Formula, System
from compartc._model.walk import inline_formulas, map_children

_OBSERVED = re.compile(r"observed\s*\((.*)\)")
# A row cannot hold the minus infinity of `log(0)`, from which a lognormal observation draws 0.
_LOWEST = ex.number(-1e300)


class DrawnColumn(NamedTuple):
    """A column of new observations. A run records each argument at `places`, and the draws replace the first."""

    name: str
    distribution: str
    places: tuple[slice, ...]


def without_solver_error(values: Floats) -> Floats:
    """Return `values` with 0 for each that is below 0 by no more than an ODE solver's error."""
    return np.where((values < 0) & (values > -1e-6), 0.0, values)


def is_observed(system: System, column: str) -> bool:
    """Say whether a column asks for new observations. A spec's own function `observed` takes precedence."""
    return bool(_OBSERVED.fullmatch(column)) and all(function.name != "observed" for function in system.functions)


def observed_arguments(system: System, column: str) -> tuple[str, list[Formula]]:
    """Return the distribution of a column that `is_observed`, and an output for each of its arguments."""
    name, labels = split_element(column.partition("(")[2][:-1].strip())
    observations = {observation.name: observation for observation in system.observations}
    if (observation := observations.get(canonical(name))) is None:
        hint = suggestion(name, observations) or "declare it with an `observe` statement"
        raise UsageError._of("E804", f"there is no observation `{name}` to draw", hint=hint)

    def not_negative(node: Expr) -> Expr:
        family = system.family.get(node.name) if isinstance(node, Ref) else None
        is_count = isinstance(node, ex.FlowCount) or (isinstance(family, Compartment) and not family.signed)
        return ex.Call("max", (node, ex.ZERO)) if is_count else map_children(node, not_negative)

    title, outputs = f"observed({element_name(observation.name, labels)})", []
    for number, argument in enumerate(observation.distribution.arguments):
        value = ex.Call("max", (not_negative(argument), _LOWEST))
        output = Formula(f"{title}{' #' * number}", observation.domain, value, description=observation.description)
        if labels:
            at = tuple(Subscript(None, k) for k in element_positions(system, observation.name, labels, output.domain))
            output = replace(output, domain=Domain(), value=inline_formulas(Ref(output.name, at), output))
        outputs.append(replace(output, span=observation.span))
    return observation.distribution.name, outputs


def draw_observations(distribution: str, arguments: Floats, generator: np.random.Generator) -> Floats:
    """Draw a value for each point of an array whose first axis is the arguments. An invalid point gives NaN."""
    kind = DISTRIBUTIONS[distribution]
    assert kind.draw is not None
    valid = (arguments < np.inf).all(axis=0)
    for values, allowed in zip(arguments, kind.arguments.values(), strict=True):
        if allowed == "finite":
            valid &= values > -np.inf
        elif allowed != "below infinity":
            valid &= (values >= 0) & (values <= (1 if allowed == "from 0 to 1" else np.inf))
    drawn = np.full(valid.shape, np.nan)
    with np.errstate(all="ignore"):
        drawn[valid] = kind.draw(generator, *arguments[:, valid])
    return drawn


def draw_columns(columns: Sequence[DrawnColumn], rows: Floats, first: int, seed: int, times: Floats) -> None:
    """Replace each column's first argument by draws, in an array (runs, times, width) of runs from number `first`."""
    # The first time is part of the seed, so that a continued run does not repeat its earlier random numbers.
    (time_bits,) = struct.unpack("<Q", struct.pack("<d", times[0]))
    for number, run in enumerate(rows, first):
        generator = np.random.default_rng([seed, time_bits, number])
        for name, distribution, places in columns:
            arguments = without_solver_error(np.array([run[:, place] for place in places]))
            run[:, places[0]] = drawn = draw_observations(distribution, arguments, generator)
            for row, element in np.argwhere(np.isnan(drawn))[:1]:
                fault = argument_fault(distribution, arguments[:, row, element].tolist())
                raise SimulationError._of("E904", f"`{name}` cannot be drawn at t = {times[row]:.10g}: {fault}")

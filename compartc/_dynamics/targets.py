"""The definition of a threshold number: the compartments and flows that it counts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from compartc._base.errors import AnalysisError, Span, UsageError, suggestion
from compartc._dynamics.matrices import Mask
from compartc._model.expression import canonical
from compartc._model.system import System

R0 = "R0"

# A name such as `R0_share` asks for a variant of a threshold number. `initial` takes the population as it starts,
# not at its equilibrium. `share` is the threshold for the infected share of a population that grows or shrinks.
Variant = Literal["initial", "share"]


@dataclass(frozen=True)
class Target:
    """The definition of one threshold number."""

    # The name in the spec, without the suffix of a variant.
    base_name: str
    compartments: tuple[str, ...]
    # The flows that a `reproduction` statement counts as new infections. If it is empty, they are derived.
    flows: tuple[str, ...]
    # The compartments that are empty in the disease-free state: `compartments`, and all that are infected.
    absent: tuple[str, ...]
    # False for a number such as the offspring number of a vector population.
    of_infection: bool
    span: Span | None
    variant: Variant | None = None

    @property
    def name(self) -> str:
        return f"{self.base_name}_{self.variant}" if self.variant else self.base_name


def target_names(system: System) -> list[str]:
    """The threshold numbers that the model defines, R0 first."""
    named = [number.name for number in system.reproductions]
    return list(dict.fromkeys([R0] * bool(system.infected or R0 in named) + named))


def is_target(system: System, name: str) -> bool:
    """Whether `name` asks for a threshold number or a variant of one. The spec's own names come before variants."""
    base_name, variant = _split_variant(system, name)
    return base_name in (R0, *target_names(system)) and not (variant and name in system.family)


def _split_variant(system: System, name: str) -> tuple[str, Variant | None]:
    defined = (R0, *target_names(system))
    for variant in get_args(Variant):
        if name not in defined and (base_name := name.removesuffix(f"_{variant}")) in defined:
            return base_name, variant
    return name, None


def find_target(system: System, name: str | None = None) -> Target:
    """The definition of the threshold number `name`, which is R0 by default."""
    name, variant = _split_variant(system, R0 if name is None else canonical(str(name)))
    stated = {number.name: number for number in system.reproductions}
    infected = (*system.infected, *(stated[R0].compartments if R0 in stated else ()))
    if number := stated.get(name):
        absent = tuple(dict.fromkeys((*number.compartments, *infected)))
        of_infection = set(number.compartments) <= set(infected)
        return Target(name, number.compartments, number.flows, absent, of_infection, number.span, variant)
    if name != R0:
        hint = suggestion(name, target_names(system)) or f"define it: `reproduction {name} of ... by ...`"
        raise UsageError._of("E804", f"there is no threshold number `{name}`", hint=hint)
    if not infected:
        hint = "add a line such as `infected E, I`, or pass --infected E,I"
        hint += f"; or ask for --name {next(iter(stated))}" if stated else ""
        raise AnalysisError._of("E400", "the model does not say what is infected", system.span, hint)
    return Target(R0, infected, (), infected, True, system.span, variant)


def state_mask(system: System, compartments: Iterable[str]) -> Mask:
    """A mask over the state vector that selects every element of these compartments."""
    mask = np.zeros(system.state_size, dtype=bool)
    for name in compartments:
        mask[system.slots[name]] = True
    return mask

"""Changing one parameter while others follow it or are held."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from compartc._model.elements import element_name, element_positions, split_element
from compartc._model.expression import Floats
from compartc._model.settings import settable, with_values
from compartc._model.system import Parameter, System
from compartc._model.values import parameter_values
from compartc._model.walk import names


def parameter_element(system: System, given: str) -> tuple[Parameter, tuple[int, ...], str]:
    """The parameter that a caller names, the position of the element if one is named, and its spelling."""
    name, labels = split_element(str(given))
    parameter = settable(system, name, Parameter)
    assert isinstance(parameter, Parameter)
    position = element_positions(system, parameter.name, labels) if labels else ()
    return parameter, position, element_name(parameter.name, labels)


def following(system: System, leaders: Iterable[str]) -> list[str]:
    """The parameters whose formulas read one of `leaders`, directly or not."""
    leading, found = set(leaders), []
    for parameter in system.parameters:
        if parameter.value and parameter.name not in leading and names(parameter.value) & leading:
            leading.add(parameter.name)
            found.append(parameter.name)
    return found


def holding(system: System, held: Iterable[str], values: dict[str, Floats] | None = None) -> System:
    """`system` with these parameters cut loose from their formulas, at their own values or at `values`."""
    values = parameter_values(system) if values is None else values
    wanted = {settable(system, name, Parameter).name for name in held}
    if lacking := wanted - values.keys():
        loose = tuple(replace(p, value=None) if p.name in lacking else p for p in system.parameters)
        system = replace(system, parameters=loose)
    return with_values(system, {name: values[name] for name in wanted - lacking})

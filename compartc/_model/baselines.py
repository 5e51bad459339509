"""How settings combine with values that are sampled, swept or estimated.

A varied value takes the place of the value that the spec declares, and is called the baseline. A relative
setting such as `beta = beta / 2` is then applied to it. A plain setting such as `beta = 0.2` is replaced by
it, with a warning.

`with_baselines` builds this into the model as ordinary parameters: `beta` becomes the formula
`beta_baseline / 2`, and the caller varies `beta_baseline`. No solver or analysis needs to know of settings.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartc._base.errors import Diagnostic, listing
from compartc._model import expression as ex
from compartc._model.elements import element_name, element_names, element_positions, split_element
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Expr, Ref
from compartc._model.settings import condition_and_value, is_relative, unit_warning, with_parameters
from compartc._model.system import Assignment, Parameter, System
from compartc._model.walk import map_children, nodes, own_subscripts, parameters_read, unused_name

# A flag for each element of a family, in the family's shape.
Mask = NDArray[np.bool_]


class Baselines(NamedTuple):
    """A model that is ready to have some of its values varied."""

    system: System
    # For each varied parameter that has a relative setting, the parameter that holds its baseline.
    names: Mapping[str, str]
    # One for each varied name that keeps a setting from taking effect. The caller announces them.
    warnings: tuple[Diagnostic, ...] = ()

    def target(self, element: str) -> str:
        """Return the name to set in `system` in order to vary `element`."""
        name, labels = split_element(element)
        return element_name(self.names.get(name, name), labels)


def with_baselines(system: System, varied: Iterable[str]) -> Baselines:
    """Prepare `system` for varying these parameters, compartments or single elements of them.

    The result has the same values as `system` and no record of settings, so preparing it again does nothing.
    """
    varied = list(varied)
    families = dict.fromkeys(split_element(name)[0] for name in varied)
    of_units = tuple(filter(None, (unit_warning(system, name) for name in families if name in system.family)))
    if not any(p.settings for p in system.parameters) and not any(given.is_setting for given in system.initial):
        return Baselines(system, {}, of_units)
    masks = _masks(system, varied)
    taken = set(system.family)
    parameters: list[Parameter] = []
    baselines: dict[str, str] = {}
    for parameter in system.parameters:
        if parameter.name in masks and any(map(is_relative, parameter.settings)):
            chain = _chain(system, parameter, masks[parameter.name], taken)
            baselines[parameter.name] = chain[0].name
            parameters += chain
        else:
            parameters.append(replace(parameter, settings=()) if parameter.settings else parameter)
    initial = tuple(replace(given, is_setting=False) for given in system.initial)
    prepared = (
        with_parameters(system, parameters, initial) if baselines else system.revalued(tuple(parameters), initial)
    )
    warnings = (warning for name, mask in masks.items() for warning in _lost_settings(system, name, mask))
    return Baselines(prepared, baselines, (*of_units, *warnings))


def relatively_set(system: System) -> list[str]:
    """Return the names of the parameters that have a relative setting."""
    return [parameter.name for parameter in system.parameters if any(map(is_relative, parameter.settings))]


def _masks(system: System, elements: Iterable[str]) -> dict[str, Mask]:
    """Mark, for each family that is named, which of its elements are."""
    masks: dict[str, Mask] = {}
    for name, labels in map(split_element, elements):
        mask = masks.setdefault(name, np.zeros(system.shape(system.family[name].domain), dtype=bool))
        mask[element_positions(system, name, labels) if labels else ...] = True
    return masks


def _chain(system: System, parameter: Parameter, varied: Mask, taken: set[str]) -> list[Parameter]:
    """Return the baseline, then a parameter for the value after each setting. The last has the original name.

    Nesting the settings in one formula would double its size with each setting of a single element.
    `taken` holds the names in use, and gains the new ones.
    """

    def link(value: Expr | None, suffix: str) -> Parameter:
        taken.add(name := unused_name(f"{parameter.name}_{suffix}", taken.__contains__))
        return replace(parameter, name=name, value=value, settings=())

    here = own_subscripts(parameter.domain)
    chain = [link(parameter.before_settings, "baseline")]
    first = next(position for position, given in enumerate(parameter.settings) if is_relative(given))
    for given in parameter.settings[first:]:
        previous = chain[-1].name
        condition, value = condition_and_value(parameter, given, _renamed(given.value, parameter.name, previous))
        if condition is not None:
            value = ex.If(condition, value, Ref(previous, here))
        if (replaced := varied & overwritten_elements(system, given)).any():
            value = ex.If(ex.Table(replaced.astype(np.float64), here), Ref(chain[0].name, here), value)
        # Only the final value has to lie in the parameter's range.
        chain.append(replace(link(value, "step"), lower=None, upper=None))
    return [*chain[:-1], replace(parameter, value=chain[-1].value, settings=())]


def _renamed(node: Expr, old: str, new: str) -> Expr:
    if isinstance(node, Ref) and node.name == old:
        return replace(node, name=new)
    return map_children(node, lambda child: _renamed(child, old, new))


def overwritten_elements(system: System, given: Assignment) -> Mask:
    """Mark the elements whose earlier value `given` overwrites without reading it."""
    shape = system.shape(system.family[given.target.name].domain)
    members = Evaluator(system, {}).members(given.domain)
    discarded = np.zeros(shape, dtype=bool)
    discarded.flat[members.offsets(given.target.subscripts, shape)] = True
    for node in nodes(given.value):
        if isinstance(node, Ref) and node.name == given.target.name:
            if all(variable is None or variable in members.positions for variable, _ in node.subscripts):
                discarded.flat[members.offsets(node.subscripts, shape)] = False
            else:
                # Inside a sum, the reference runs along the whole of an index.
                discarded[tuple(slice(None) if variable else at for variable, at in node.subscripts)] = False
    return discarded


def _lost_settings(system: System, name: str, varied: Mask) -> Iterator[Diagnostic]:
    """Yield a warning if varying the marked elements of `name` keeps a setting from taking effect."""
    family = system.family[name]
    if isinstance(family, Parameter):
        settings = list(family.settings)
        declared = family.before_settings if settings else family.value
        formulas = [declared] if declared else []
    else:
        # A total replaces the values of its stages too.
        own = [
            given for given in system.initial if name in (given.target.name, system.compartment_of(given.target.name))
        ]
        own = [given for given in own if (varied & overwritten_elements(system, given)).any()]
        settings, formulas = [given for given in own if given.is_setting], [given.value for given in own]
    lost = [(given, mask) for given in settings if (mask := varied & overwritten_elements(system, given)).any()]
    if lost:
        replaced = np.logical_or.reduce([mask for _, mask in lost])
        elements = [name] if replaced.all() else np.array(element_names(system, name))[replaced.ravel()].tolist()
        hint = "a relative setting, of the form `p = p / 2`, is applied to each value instead"
        message = f"the varied values of {listing(elements)} replace the value that a setting gave"
        yield Diagnostic("W801", message, lost[-1][0].span, hint if isinstance(family, Parameter) else None)
    elif upstream := [parameter for parameter in parameters_read(system, formulas) if parameter.settings]:
        set_names = listing(parameter.name for parameter in upstream)
        message = f"the varied values of `{name}` replace its formula, so the setting of {set_names} does not reach it"
        hint = f"vary what `{name}` is computed from, or give `{name}` a relative setting of its own"
        yield Diagnostic(
            "W801", message, upstream[-1].settings[-1].span, hint if isinstance(family, Parameter) else None
        )

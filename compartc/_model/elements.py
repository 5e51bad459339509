"""Names of single elements of a family: `S[child]`, `C[0-4,5-9]`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from compartc._base.errors import UsageError, suggestion
from compartc._model.expression import Domain
from compartc._model.system import System

_LABEL = re.compile(r'\s*(?:"((?:[^"\\]|\\.)*)"|([^,"]*?))\s*(?:,|$)')


def quoted(text: str) -> str:
    """A string as a spec writes it."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", " ") + '"'


def unescaped(text: str) -> str:
    """The inside of a quoted string. Any other backslash is itself, as in a Windows path."""
    return re.sub(r'\\(["\\])', r"\1", text)


def element_name(name: str, labels: Sequence[str]) -> str:
    if not labels:
        return name
    written = (quoted(label) if re.search(r'[][,"]|^\s|\s$', label) else label for label in labels)
    return f"{name}[{','.join(written)}]"


def split_element(element: str) -> tuple[str, tuple[str, ...]]:
    """The family and labels in an element's name; a scalar has no labels."""
    name, bracket, rest = element.partition("[")
    if not bracket or not rest.endswith("]"):
        return element, ()
    labels, inside, at = [], rest[:-1], 0
    while at < len(inside):
        if not (found := _LABEL.match(inside, at)):
            return element, ()
        labels.append(found[2] if found[1] is None else unescaped(found[1]))
        at = found.end()
    return (name.strip(), tuple(labels)) if labels else (element, ())


def element_names(system: System, name: str, domain: Domain | None = None) -> list[str]:
    """Every element of a family, last index fastest."""
    bindings = (system.family[name].domain if domain is None else domain).bindings
    axes = [system.index[binding.index].labels for binding in bindings]
    return [element_name(name, labels) for labels in itertools.product(*axes)]


def state_names(system: System) -> list[str]:
    """The elements of the state vector."""
    return [name for compartment in system.compartments for name in element_names(system, compartment.name)]


def element_positions(system: System, name: str, labels: Sequence[str]) -> tuple[int, ...]:
    """Where `labels` lie along the indices of the family `name`."""
    indices = system.family[name].indices
    if len(labels) != len(indices):
        form = element_name(name, indices)
        raise UsageError._of("E804", f"`{element_name(name, labels)}` does not fit `{form}`")
    positions = []
    for label, index in zip(labels, indices, strict=True):
        known = system.index[index].labels
        if label not in known:
            raise UsageError._of("E804", f"`{label}` is not a label of `{index}`", hint=suggestion(label, known))
        positions.append(known.index(label))
    return tuple(positions)

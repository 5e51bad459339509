"""Writes and parses the names of single elements of a family, such as `S[child]` and `C[0-4,5-9]`."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from compartc._base.errors import UsageError, suggestion
from compartc._model.expression import Domain
from compartc._model.system import System

_LABEL = re.compile(r'\s*(?:"((?:[^"\\]|\\.)*)"|([^,"]*?))\s*(?:,|$)')


def quoted(text: str) -> str:
    """Return `text` as a quoted string of a spec."""
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", " ") + '"'


def unescaped(text: str) -> str:
    """Undo the escapes inside a quoted string. Any other backslash is kept, as a Windows path needs."""
    return re.sub(r'\\(["\\])', r"\1", text)


def element_name(name: str, labels: Sequence[str]) -> str:
    """Return the name of the element with these labels, quoting any label that could be misread."""
    if not labels:
        return name
    written = (quoted(label) if re.search(r'[][,"]|^\s|\s$', label) else label for label in labels)
    return f"{name}[{','.join(written)}]"


def split_element(element: str) -> tuple[str, tuple[str, ...]]:
    """Split the name of an element into its family and its labels. A scalar has no labels."""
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
    """List the names of all elements of a family, with the last index varying fastest."""
    bindings = (system.family[name].domain if domain is None else domain).bindings
    axes = [system.index[binding.index].labels for binding in bindings]
    return [element_name(name, labels) for labels in itertools.product(*axes)]


def state_names(system: System) -> list[str]:
    """List the names of the elements of the state vector."""
    return [name for compartment in system.compartments for name in element_names(system, compartment.name)]


def element_positions(
    system: System, name: str, labels: Sequence[str], domain: Domain | None = None
) -> tuple[int, ...]:
    """Return the positions of `labels` along the indices of the family `name`, or raise a `UsageError`."""
    indices = [binding.index for binding in (system.family[name].domain if domain is None else domain).bindings]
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

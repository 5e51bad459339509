"""Writes the lines of a spec that SBML has no form for, using the names that the import will give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar
from xml.etree.ElementTree import Element

from compartc._front.writing import Writer
from compartc._model import expression as ex
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.system import Assignment, Family, Formula, System
from compartc._model.walk import map_children
from compartc._sbml.export.ids import Ids
from compartc._sbml.export.xml import element

Named = TypeVar("Named", bound=Family)


def statements(system: System, outputs: list[Formula], ids: Ids, series: Callable[[ex.Series], str]) -> list[Element]:
    """Return a `<statement>` for `infected`, and for each of `outputs`, the analyses and the scenarios.

    `series` gives the id of the parameter that follows a series.
    """

    def renamed(node: Expr) -> Expr:
        match node:
            case Ref(name):
                return Ref(ids.imported_name(name))
            case ex.Series():
                return Ref(series(node))
            case ex.FlowCount(kind, flows):
                return ex.FlowCount(kind, tuple(ex.FlowRef(ids.flow[flow.name]) for flow in flows))
        return map_children(node, renamed)

    def assignments(given: tuple[Assignment, ...]) -> tuple[Assignment, ...]:
        """Return one assignment for each element, merging those that set the same element in turn."""
        last: dict[Ref, Expr] = {}
        for assignment in given:
            target = Ref(ids.imported_name(assignment.target.name))
            last[target] = _replaced(renamed(assignment.value), target, last.get(target, target))
        return tuple(Assignment(Domain(), target, value) for target, value in last.items())

    def listed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(ids.imported_name, names))

    def scalars(families: tuple[Named, ...]) -> tuple[Named, ...]:
        return tuple(replace(family, name=ids.imported_name(family.name)) for family in families)

    writer = Writer(
        replace(
            system,
            compartments=scalars(system.compartments),
            parameters=scalars(system.parameters),
            infected=listed(system.infected),
            outputs=scalars(tuple(replace(output, value=renamed(output.value)) for output in outputs)),
            disease_free=assignments(system.disease_free),
            reproductions=tuple(
                replace(n, compartments=listed(n.compartments), flows=tuple(ids.flow[name] for name in n.flows))
                for n in system.reproductions
            ),
            scenarios=tuple(replace(s, assignments=assignments(s.assignments)) for s in system.scenarios),
        )
    )
    lines = (*writer.infected(), *writer.outputs(), *writer.analyses(), *writer.scenarios())
    return [element("statement", text=line.text, description=line.description) for line in lines]


def _replaced(node: Expr, old: Ref, new: Expr) -> Expr:
    return new if node == old else map_children(node, lambda child: _replaced(child, old, new))

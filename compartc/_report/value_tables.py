"""The report's tables of parameters, compartments and strata."""

from __future__ import annotations

from collections.abc import Sequence

from compartc._document.blocks import Block, Cell, Heading, Math, Table, named
from compartc._document.cells import digits
from compartc._dynamics.start import starting_state
from compartc._model import expression as ex
from compartc._model.dimensions import Dimensions
from compartc._model.elements import element_name
from compartc._model.expression import Floats
from compartc._model.notation import text
from compartc._model.passes.stage_values import stage_totals
from compartc._model.system import Family, Parameter, System
from compartc._model.values import parameter_values, range_text, state_values
from compartc._model.walk import names, nodes

_MAX_LISTED = 8


def value_tables(system: System) -> list[Block]:
    """Make the three tables. Initial values are left out if they need a parameter that has no value."""
    values = parameter_values(system)
    dimensions = Dimensions(system) if any(p.unit for p in system.parameters) else None
    units = {p.name: unit.text() for p in system.parameters if dimensions and (unit := dimensions.unit(p.name))}
    parameters = [
        [_name(p), _value(values.get(p.name)), units.get(p.name), _formula(p, system), _range(p), p.description]
        for p in system.parameters
    ]
    blocks: list[Block] = _table(["parameter", "value", "unit", "formula", "range", "description"], parameters)
    start: dict[str, Floats] = {}
    if names(*(given.value for given in system.initial)) & {p.name for p in system.parameters} <= values.keys():
        start = state_values(system, stage_totals(system, starting_state(system, values)))
    compartments = [
        [_name(c), _value(start.get(c.name)), "yes" * (c.name in system.infected), c.description]
        for c in system.compartments
    ]
    blocks += [
        Heading("Compartments"),
        *_table(["compartment", "at the start", "infected", "description"], compartments),
    ]
    strata = [(index.name, len(index.labels), _label_list(index.labels)) for index in system.indices]
    return [*blocks, Heading("Strata"), *_table(["index", "size", "labels"], strata)] if strata else blocks


def _table(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> list[Block]:
    """Make a table without its empty columns, or nothing if it has no rows."""
    kept = [i for i in range(len(header)) if any(row[i] not in (None, "") for row in rows)]
    return [Table([header[i] for i in kept], [[row[i] for i in kept] for row in rows])] if rows else []


def _name(family: Family) -> Cell:
    return named(element_name(family.name, family.indices))


def _label_list(items: Sequence[str]) -> str:
    """Join items with commas, leaving out the middle of a long list."""
    return ", ".join(items if len(items) <= 2 * _MAX_LISTED else [*items[:3], "…", items[-1]])


def _value(value: Floats | None) -> Cell:
    """Show a number, a short list, or the shape and range of an array."""
    if value is None:
        return "not given"
    if value.ndim == 0:
        return float(value)
    lowest, highest = float(value.min()), float(value.max())
    if lowest == highest:
        return f"{digits(lowest)} each"
    if value.ndim == 1 and value.size <= _MAX_LISTED:
        return _label_list([digits(item) for item in value.tolist()])
    return f"{' × '.join(map(str, value.shape))} values, from {digits(lowest)} to {digits(highest)}"


def _formula(parameter: Parameter, system: System) -> Cell:
    """Give the formula that defines a parameter, unless that is only a number or a table."""
    value = parameter.value
    if isinstance(value, ex.Number) and value.unit and value.unit.scale != 1:
        return text(value)
    if value is None or isinstance(value, ex.Number) or isinstance(getattr(value, "operand", None), ex.Number):
        return None
    return None if any(isinstance(node, ex.Table | ex.Listed) for node in nodes(value)) else Math(value, system)


def _range(parameter: Parameter) -> str:
    """Give a parameter's range, unless it is the default one."""
    return "" if parameter.lower == 0 and parameter.upper is None else range_text(parameter)

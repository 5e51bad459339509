"""Conversions between the two forms of a value given item by item: an array of numbers and a list of formulas."""

from __future__ import annotations

import numpy as np

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Subscript
from compartc._model.walk import map_children, own_subscripts


def from_items(items: tuple[Expr, ...], bindings: tuple[Binding, ...]) -> ex.Table | ex.Listed:
    """Combine the items along the first of `bindings`: as an array if floats hold them exactly, or else as a list."""
    rows: list[object] = []
    for item in items:
        magnitude = item.operand if isinstance(item, ex.Negate) else item
        if isinstance(item, ex.Table):
            rows.append(item.cells)
        elif isinstance(magnitude, ex.Number) and ex.exact(float(magnitude.value)) == magnitude.value:
            rows.append(float(magnitude.value) if magnitude is item else -float(magnitude.value))
        else:
            return ex.Listed(items, Subscript(bindings[0].variable))
    return ex.Table(np.array(rows, dtype=np.float64), own_subscripts(Domain(bindings)))


def select_items(node: Expr) -> Expr:
    """Replace each array or list in `node` by the item that it selects. All subscripts must be fixed labels."""
    if isinstance(node, ex.Table):
        return ex.number(float(node.cells[tuple(offset for _, offset in node.subscripts)]))
    return (
        select_items(node.items[node.subscript.offset])
        if isinstance(node, ex.Listed)
        else map_children(node, select_items)
    )


def as_nested_lists(table: ex.Table) -> Expr:
    """Return an array's numbers as nested lists."""
    if not table.subscripts:
        return select_items(table)
    rows = (as_nested_lists(ex.Table(row, table.subscripts[1:])) for row in table.cells)
    return ex.Listed(tuple(rows), table.subscripts[0])

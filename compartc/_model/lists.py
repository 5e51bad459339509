"""Values that are given item by item, as tables of numbers or lists of formulas."""

from __future__ import annotations

import numpy as np

from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr, Subscript
from compartc._model.walk import own_subscripts, rebuilt


def gathered(items: tuple[Expr, ...], bindings: tuple[Binding, ...]) -> ex.Table | ex.Listed:
    """The items along the first of `bindings`: a table if floats hold them all exactly, and else a list."""
    rows: list[object] = []
    for item in items:
        size = item.operand if isinstance(item, ex.Negate) else item
        if isinstance(item, ex.Table):
            rows.append(item.cells)
        elif isinstance(size, ex.Number) and ex.exact(float(size.value)) == size.value:
            rows.append(float(size.value) if size is item else -float(size.value))
        else:
            return ex.Listed(items, Subscript(bindings[0].variable))
    return ex.Table(np.array(rows, dtype=np.float64), own_subscripts(Domain(bindings)))


def picked(node: Expr) -> Expr:
    """A formula whose subscripts are all fixed, with each table or list in it replaced by the item meant."""
    if isinstance(node, ex.Table):
        return ex.number(float(node.cells[tuple(offset for _, offset in node.subscripts)]))
    return picked(node.items[node.subscript.offset]) if isinstance(node, ex.Listed) else rebuilt(node, picked)


def listed(table: ex.Table) -> Expr:
    """A table's numbers as nested lists."""
    if not table.subscripts:
        return picked(table)
    rows = (listed(ex.Table(row, table.subscripts[1:])) for row in table.cells)
    return ex.Listed(tuple(rows), table.subscripts[0])

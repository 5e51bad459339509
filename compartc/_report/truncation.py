"""Shorten long tables and formulas to what a page can hold, and say where something is left out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from compartc._document.blocks import Block, Cell, Equation, Math, Note, Table, grouped
from compartc._model.walk import nodes

MAX_ROWS = 100
_MAX_NODES = 1500


def truncated(blocks: Iterable[Block], command: str) -> list[Block]:
    """Cut each table and each group of equations to `MAX_ROWS`. `command` is the one that prints them in full."""
    return [part for block in grouped(blocks) for part in _truncated(block, command)]


def _truncated(block: Block | list[Equation], command: str) -> Iterator[Block]:
    count = 0
    if isinstance(block, list):
        count = len(block)
        yield from (replace(equation, sides=_cells(equation.sides)) for equation in block[:MAX_ROWS])
    elif isinstance(block, Table):
        count = len(block.rows)
        yield Table(block.header, [_cells(row) for row in block.rows[:MAX_ROWS]])
    else:
        yield block
    if count > MAX_ROWS:
        yield Note(f"These are the first {MAX_ROWS} of {count:,}. `compartc {command}` gives them all.")


def _cells(cells: Sequence[Cell]) -> list[Cell]:
    """Replace each formula that is too long with a remark."""

    def is_huge(cell: Cell) -> bool:
        return isinstance(cell, Math) and next(islice(nodes(cell.formula), _MAX_NODES, None), None) is not None

    return ["a formula too long for this page" if is_huge(cell) else cell for cell in cells]

"""Blocks cut to what a page can hold, with a line wherever something is left out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

from compartc._document.blocks import Block, Cell, Equation, Math, Note, Table, grouped
from compartc._model.walk import nodes

MOST_ROWS = 100
_MOST_NODES = 1500


def abridged(blocks: Iterable[Block], command: str) -> list[Block]:
    """`command` is the one that prints them in full."""
    return [part for block in grouped(blocks) for part in _abridged(block, command)]


def _abridged(block: Block | list[Equation], command: str) -> Iterator[Block]:
    count = 0
    if isinstance(block, list):
        count = len(block)
        yield from (replace(equation, sides=_cells(equation.sides)) for equation in block[:MOST_ROWS])
    elif isinstance(block, Table):
        count = len(block.rows)
        yield Table(block.header, [_cells(row) for row in block.rows[:MOST_ROWS]])
    else:
        yield block
    if count > MOST_ROWS:
        yield Note(f"These are the first {MOST_ROWS} of {count:,}. `compartc {command}` gives them all.")


def _cells(cells: Sequence[Cell]) -> list[Cell]:
    def is_huge(cell: Cell) -> bool:
        return isinstance(cell, Math) and next(islice(nodes(cell.formula), _MOST_NODES, None), None) is not None

    return ["a formula too long for this page" if is_huge(cell) else cell for cell in cells]

"""A table's labels, matched to those of an index."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from compartc._base.errors import SpecError, listing, suggestion
from compartc._front.tables.sheet import Row, Sheet, is_number, key
from compartc._model.system import Index


class Cell(NamedTuple):
    row: Row
    column: int

    @property
    def text(self) -> str:
        return self.row.cell(self.column)


def label_keys(index: Index) -> dict[str, int]:
    """Each label's position by its key, and by its exact text for labels that only case tells apart."""
    keys = [key(label) for label in index.labels]
    shared = len(set(keys)) < len(keys)
    return {text: position for position, text in enumerate(index.labels if shared else keys)}


def found(keys: dict[str, int], text: str) -> int | None:
    return keys.get(text, keys.get(key(text)))


def are_labels(texts: Sequence[str], index: Index) -> bool:
    """Whether cells are meant as labels of `index`. Numbers must match in full, as they may be data."""
    keys = label_keys(index)
    matches = [found(keys, text) for text in texts]
    if all(is_number(text) for text in texts if text):
        return None not in matches and len(set(matches)) == len(index.labels)
    return any(match is not None for match in matches)


def positions(sheet: Sheet, cells: Sequence[Cell], index: Index) -> list[int]:
    """The position along `index` of each label."""
    keys, result = label_keys(index), []
    for cell in cells:
        if (position := found(keys, cell.text)) is None:
            raise unknown_label(sheet, cell, index)
        result.append(position)
    return result


def unknown_label(sheet: Sheet, cell: Cell, index: Index) -> SpecError:
    close = None if is_number(cell.text) else suggestion(cell.text, index.labels[:1_000])
    hint = close or f"its labels are {listing(index.labels)}"
    if re.fullmatch(r"\d{1,2}-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d|\d{4}-\d\d-\d\d", cell.text):
        hint = "a spreadsheet may have turned a range such as 5-9 into a date"
    problem = f"`{cell.text[:40]}` is not a label of `{index.name}`" if cell.text else "the label is blank"
    return sheet.fault("E127", problem, *cell, hint)


def permutation(sheet: Sheet, cells: Sequence[Cell], index: Index) -> list[int]:
    """For each label of `index` in turn, which of `cells` holds it."""
    order: dict[int, int] = {}
    for number, position in enumerate(positions(sheet, cells, index)):
        if order.setdefault(position, number) != number:
            raise sheet.fault("E127", f"the label `{cells[number].text}` appears twice", *cells[number])
    if missing := [label for position, label in enumerate(index.labels) if position not in order]:
        raise sheet.fault("E127", f"the table ends without {listing(missing)} of `{index.name}`", *cells[-1])
    return [order[position] for position in range(len(index.labels))]


def is_numbering(texts: Sequence[str]) -> bool:
    """Whether cells count from 0 or 1, as the row names that R and pandas write do."""
    keys = [key(text) for text in texts]
    return any(keys == [str(n) for n in range(first, first + len(keys))] for first in (0, 1))


def check_positional(sheet: Sheet, cells: Sequence[Cell], index: Index, heading: str = "") -> None:
    """Allow matching by position beside `cells`, which are not the index's labels, only if that is safe."""
    texts = [key(cell.text) for cell in cells]
    counted = [re.fullmatch(r"([^\W\d]*[._]?)([0-9]{1,9})", text) for text in texts]
    stems = {match[1] if match else None for match in counted}
    numbers = [int(match[2]) for match in counted if match] if len(stems) == 1 else []
    rising = bool(numbers) and all(earlier < later for earlier, later in pairwise(numbers))
    keys = label_keys(index)
    strangers = [cell for cell in cells if found(keys, cell.text) is None]
    if all(is_number(text) or not text for text in texts):
        # Numbers may be a numbering, another column of data, or labels that do not fit.
        named, overlapping = key(heading) == key(index.name), 2 * len(strangers) <= len(cells)
        run = bool(numbers) and sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))
        if is_numbering(texts):
            return
        if (run and not rising) or (overlapping and (named or run)):
            permutation(sheet, cells, index)
        if all(texts) and (overlapping or (named and not rising)):
            doubt_order(sheet, next(iter(strangers), cells[0]), index)
    elif rising:
        # V1, V2, V3 says no more than position does.
        return
    elif index.is_numeric and not numbers:
        doubt_order(sheet, cells[0], index)
    else:
        raise unknown_label(sheet, next(iter(strangers), cells[0]), index)


def doubt_order(sheet: Sheet, cell: Cell, index: Index) -> None:
    message = f"`{cell.text[:40]}` is not taken as a label of `{index.name}`, so the order is used"
    hint = f"give the index the table's labels, with `labels(...)`, and head their column `{index.name}`"
    sheet.doubt(message, *cell, hint)

"""Matches a table's labels to those of an index."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from compartc._base.errors import SpecError, listing, suggestion
from compartc._front.tables.text_table import TextRow, TextTable, is_number, match_key
from compartc._model.system import Index


class CellPosition(NamedTuple):
    row: TextRow
    column: int

    @property
    def text(self) -> str:
        return self.row.cell(self.column)


def label_keys(index: Index) -> dict[str, int]:
    """Return each label's position by its match key, or by its exact text if two labels share a key."""
    keys = [match_key(label) for label in index.labels]
    shared = len(set(keys)) < len(keys)
    return {text: position for position, text in enumerate(index.labels if shared else keys)}


def label_position(keys: dict[str, int], text: str) -> int | None:
    """Return the position of the label that a cell holds, or None. `keys` is from `label_keys`."""
    return keys.get(text, keys.get(match_key(text)))


def are_labels(texts: Sequence[str], index: Index) -> bool:
    """Say whether cells are meant as labels of `index`. Numbers must match all its labels, as they may be data."""
    keys = label_keys(index)
    matches = [label_position(keys, text) for text in texts]
    if all(is_number(text) for text in texts if text):
        return None not in matches and len(set(matches)) == len(index.labels)
    return any(match is not None for match in matches)


def positions(sheet: TextTable, cells: Sequence[CellPosition], index: Index) -> list[int]:
    """Return the position along `index` of the label in each cell."""
    keys, result = label_keys(index), []
    for cell in cells:
        if (position := label_position(keys, cell.text)) is None:
            raise unknown_label_error(sheet, cell, index)
        result.append(position)
    return result


def unknown_label_error(sheet: TextTable, cell: CellPosition, index: Index) -> SpecError:
    close = None if is_number(cell.text) else suggestion(cell.text, index.labels[:1_000])
    hint = close or f"its labels are {listing(index.labels)}"
    if re.fullmatch(r"\d{1,2}-[A-Z][a-z]{2}|[A-Z][a-z]{2}-\d\d|\d{4}-\d\d-\d\d", cell.text):
        hint = "a spreadsheet may have turned a range such as 5-9 into a date"
    problem = f"`{cell.text[:40]}` is not a label of `{index.name}`" if cell.text else "the label is blank"
    return sheet.error("E127", problem, *cell, hint)


def permutation(sheet: TextTable, cells: Sequence[CellPosition], index: Index) -> list[int]:
    """Return, for each label of `index` in turn, which of `cells` holds it. Each must appear exactly once."""
    order: dict[int, int] = {}
    for number, position in enumerate(positions(sheet, cells, index)):
        if order.setdefault(position, number) != number:
            raise sheet.error("E127", f"the label `{cells[number].text}` appears twice", *cells[number])
    if missing := [label for position, label in enumerate(index.labels) if position not in order]:
        raise sheet.error("E127", f"the table ends without {listing(missing)} of `{index.name}`", *cells[-1])
    return [order[position] for position in range(len(index.labels))]


def is_numbering(texts: Sequence[str]) -> bool:
    """Say whether cells count from 0 or 1, as the row names that R and pandas write do."""
    keys = [match_key(text) for text in texts]
    return any(keys == [str(n) for n in range(first, first + len(keys))] for first in (0, 1))


def check_positional(sheet: TextTable, cells: Sequence[CellPosition], index: Index, heading: str = "") -> None:
    """Check that it is safe to match rows by position although `cells` has labels that are not the index's.

    A plain numbering is accepted. Anything that could be misspelt or reordered labels gives an error or a warning.
    """
    texts = [match_key(cell.text) for cell in cells]
    numbered = [re.fullmatch(r"([^\W\d]*[._]?)([0-9]{1,9})", text) for text in texts]
    stems = {match[1] if match else None for match in numbered}
    numbers = [int(match[2]) for match in numbered if match] if len(stems) == 1 else []
    rising = bool(numbers) and all(earlier < later for earlier, later in pairwise(numbers))
    keys = label_keys(index)
    unmatched = [cell for cell in cells if label_position(keys, cell.text) is None]
    if all(is_number(text) or not text for text in texts):
        # Numbers may be a numbering, another column of data, or labels that do not fit.
        named, overlapping = match_key(heading) == match_key(index.name), 2 * len(unmatched) <= len(cells)
        consecutive = bool(numbers) and sorted(numbers) == list(range(min(numbers), min(numbers) + len(numbers)))
        if is_numbering(texts):
            return
        if (consecutive and not rising) or (overlapping and (named or consecutive)):
            permutation(sheet, cells, index)
        if all(texts) and (overlapping or (named and not rising)):
            warn_of_order(sheet, next(iter(unmatched), cells[0]), index)
    elif rising:
        # V1, V2, V3 says no more than position does.
        return
    elif index.is_numeric and not numbers:
        warn_of_order(sheet, cells[0], index)
    else:
        raise unknown_label_error(sheet, next(iter(unmatched), cells[0]), index)


def warn_of_order(sheet: TextTable, cell: CellPosition, index: Index) -> None:
    """Warn that rows were matched by position, although `cell` looks like a label."""
    message = f"`{cell.text[:40]}` is not taken as a label of `{index.name}`, so the order is used"
    hint = f"give the index the table's labels, with `labels(...)`, and head their column `{index.name}`"
    sheet.warn(message, *cell, hint)

"""A table's labels, matched to those of an index."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

from compartc._base.errors import Diagnostic, SpecError, listing, suggestion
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
    hint = suggestion(cell.text, index.labels[:1_000]) or f"its labels are {listing(index.labels)}"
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


def check_positional(sheet: Sheet, cells: Sequence[Cell], index: Index) -> None:
    """Allow matching by position beside `cells`, which are not the index's labels, only if that is safe."""
    texts = [key(cell.text) for cell in cells]
    counted = [re.fullmatch(r"([^\W\d]*[._]?)([0-9]{1,9})", text) for text in texts]
    numbers = [int(match[2]) for match in counted if match]
    if len(numbers) == len(texts) and len({match[1] for match in counted if match}) == 1:
        # A numbering, such as 0, 1, 2 or V1, V2, V3, says no more than position does, unless it is shuffled.
        if sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))) or numbers == sorted(numbers):
            return
    elif all(is_number(text) or not text for text in texts):
        return
    elif index.is_numeric:
        message = (
            f"row {cells[0].row.line}: `{cells[0].text[:40]}` is not a label of `{index.name}`, so the order is used"
        )
        hint = "give the index the table's labels, with `labels(...)`"
        sheet.warnings.append(Diagnostic("W106", message, sheet.span(*cells[0]), hint))
        return
    keys = label_keys(index)
    raise unknown_label(sheet, next((cell for cell in cells if found(keys, cell.text) is None), cells[0]), index)

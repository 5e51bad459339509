"""Where a table's data lie, among its title, header, totals and footnotes."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from compartc._front.tables.sheet import Row, Sheet, is_number, is_total, key

_NOTE = re.compile(r"[#*†]|(sources?|notes?|quelle|fuente|fonte|sumber)\s*:", re.IGNORECASE)
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".", ".."}
# More words than the name of a place has.
_SENTENCE_WORDS = 6


@dataclass(frozen=True)
class Body:
    sheet: Sheet
    header: Row | None
    rows: list[Row]
    # The rows that were left out as totals.
    totals: list[Row]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def column(self, wanted: str | int) -> int:
        """The position, from 0, of a heading or of a column's number."""
        if isinstance(wanted, str):
            headings = self.header.cells if self.header else []
            keys = [key(heading) for heading in headings]
            if key(wanted) not in keys:
                raise self.sheet.unheaded(wanted, self.header or self.rows[0])
            return headings.index(wanted) if wanted in headings else keys.index(key(wanted))
        if wanted > self.width:
            raise self.sheet.fault("E123", f"there is no column {wanted}: the table has {self.width}", self.rows[0])
        return wanted - 1

    def heading(self, column: int) -> str:
        return self.header.cell(column) if self.header else ""


def body(
    sheet: Sheet,
    heading: str | None = None,
    labels: Collection[str] | None = None,
    is_data: Callable[[Row], bool] | None = None,
) -> Body:
    """The rows below `heading`, or else from the first that holds data.

    `labels` are the keys of labels that the caller expects, so that one called "all" is not taken for totals.
    They are None where any row could bring a new label.
    """
    if heading is not None:
        sheet, position = sheet.headed(heading)
        first = position + 1
    else:
        holds = is_data or (lambda row: _holds_numbers(sheet, row) or _lacks_value(row, labels or ()))
        first = next((position for position, row in enumerate(sheet.rows) if holds(row)), len(sheet.rows))
    above, rows = sheet.rows[:first], sheet.rows[first:]
    header = above[-1] if above and (heading or len(above[-1].cells) >= min(sheet.width, 2)) else None
    while rows and _is_footnote(sheet, rows[-1], labels):
        rows = rows[:-1]
    labels = labels or ()
    kept = [row for row in rows if not _is_totals(row, labels)] or rows
    totals = [row for row in rows if _is_totals(row, labels)] if len(kept) < len(rows) else []
    if not kept:
        raise sheet.fault("E122", "no rows of data follow", sheet.rows[-1])
    width = _header_width(sheet, header) if header else sheet.width
    if header and all(len(row.cells) == width + 1 for row in kept):
        # R leaves out the heading above its row names. Decimal commas would also make every row longer.
        from_r = sheet.delimiter != "," and all(_line(sheet, row).startswith('"') for row in kept)
        if from_r or key(header.cells[0]) in labels:
            header, width = Row(header.line, ["", *header.cells]), width + 1
    for row in kept:
        sheet.check_width(row, width)
    return Body(sheet, header, kept, totals)


def _line(sheet: Sheet, row: Row) -> str:
    return sheet.source.lines[row.line - 1].rstrip(" ")


def _header_width(sheet: Sheet, header: Row) -> int:
    """A header may end in blank cells, which still count as columns."""
    line = _line(sheet, header)
    return len(header.cells) + len(line) - len(line.rstrip(sheet.delimiter))


def _holds_numbers(sheet: Sheet, row: Row) -> bool:
    if all(is_number(cell) for cell in row.cells if cell):
        return row.filled > 1 or sheet.width == 1
    # A title may hold a year, but is narrower than a wide table.
    return sheet.width > 1 and any(map(is_number, row.cells)) and (row.filled > 2 or sheet.width < 4)


def _lacks_value(row: Row, labels: Collection[str]) -> bool:
    """Such a first row is data with a gap, not a header."""
    rest = [key(cell) for cell in row.cells[1:] if key(cell) not in labels]
    return key(row.cells[0]) in labels and _MISSING.issuperset(rest) and (bool(rest) or len(row.cells) == 1)


def _is_footnote(sheet: Sheet, row: Row, labels: Collection[str] | None) -> bool:
    """Several words and no number. A bare `NA` or a label is a row that lacks its value."""
    first = row.cells[0]
    if key(first) in (labels or ()) or first[:1].isdigit():
        return False
    if any(map(is_number, row.cells[1:])):
        return first[:1].isalpha() and _NOTE.match(first) is not None
    if _NOTE.match(first) or ": " in first:
        return True
    # Where labels are not known, `New York` may be the last of them.
    words = _SENTENCE_WORDS if labels is None else 2
    return not row.filled >= sheet.width > 1 and len(first.split()) >= words


def _is_totals(row: Row, labels: Collection[str]) -> bool:
    named = next((cell for cell in row.cells if cell), "")
    return not named[:1].isdigit() and is_total(named) and key(named) not in labels

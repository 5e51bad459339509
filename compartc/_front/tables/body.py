"""Finds a table's data among its title, header, totals and footnotes."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

from compartc._front.tables.text_table import TextRow, TextTable, is_number, is_total, match_key

_NOTE = re.compile(r"[#*†]|(sources?|notes?|quelle|fuente|fonte|sumber)\s*:", re.IGNORECASE)
_MISSING = {"na", "n/a", "#n/a", "nan", "null", "none", "-", "?", ".", ".."}
# A cell with this many words is a sentence, and not the name of a place.
_SENTENCE_WORDS = 6


@dataclass(frozen=True)
class TableBody:
    """The header of a table, if it has one, and its rows of data."""

    sheet: TextTable
    header: TextRow | None
    rows: list[TextRow]
    # The rows that were left out as totals.
    totals: list[TextRow]

    @property
    def width(self) -> int:
        return max(len(row.cells) for row in self.rows)

    def column(self, wanted: str | int) -> int:
        """Return the position, from 0, of the column with this heading or this number from 1."""
        if isinstance(wanted, str):
            headings = self.header.cells if self.header else []
            keys = [match_key(heading) for heading in headings]
            if match_key(wanted) not in keys:
                raise self.sheet.missing_heading_error(wanted, self.header or self.rows[0])
            return headings.index(wanted) if wanted in headings else keys.index(match_key(wanted))
        if wanted > self.width:
            raise self.sheet.error("E123", f"there is no column {wanted}: the table has {self.width}", self.rows[0])
        return wanted - 1

    def heading(self, column: int) -> str:
        return self.header.cell(column) if self.header else ""


def find_body(
    sheet: TextTable,
    heading: str | None = None,
    labels: Collection[str] | None = None,
    is_data: Callable[[TextRow], bool] | None = None,
) -> TableBody:
    """Return the rows below `heading`, or else those from the first that holds data.

    `labels` has the match keys of the labels that the caller expects, so that one called "all" is not taken for a
    total. It is None if any row could bring a new label. `is_data` replaces the usual test for the first row of
    data.
    """
    if heading is not None:
        sheet, position = sheet.find_heading(heading)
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
        raise sheet.error("E122", "no rows of data follow", sheet.rows[-1])
    width = _header_width(sheet, header) if header else sheet.width
    if header and all(len(row.cells) == width + 1 for row in kept):
        # R leaves out the heading above its row names. Decimal commas would also make every row longer.
        from_r = sheet.delimiter != "," and all(_line(sheet, row).startswith('"') for row in kept)
        if from_r or match_key(header.cells[0]) in labels:
            header, width = TextRow(header.line, ["", *header.cells]), width + 1
    for row in kept:
        sheet.check_width(row, width)
    return TableBody(sheet, header, kept, totals)


def is_missing(cell: str) -> bool:
    """Say whether a cell is blank, or holds a mark for a missing value such as `NA`."""
    return not cell or match_key(cell) in _MISSING


def _line(sheet: TextTable, row: TextRow) -> str:
    return sheet.source.lines[row.line - 1].rstrip(" ")


def _header_width(sheet: TextTable, header: TextRow) -> int:
    """Return the number of columns in a header, counting the blank cells at its end."""
    line = _line(sheet, header)
    return len(header.cells) + len(line) - len(line.rstrip(sheet.delimiter))


def _holds_numbers(sheet: TextTable, row: TextRow) -> bool:
    """Say whether a row looks like data and not like a title or a header."""
    if all(is_number(cell) for cell in row.cells if cell):
        return row.filled > 1 or sheet.width == 1
    # A title may hold a year, but is narrower than a wide table.
    return sheet.width > 1 and any(map(is_number, row.cells)) and (row.filled > 2 or sheet.width < 4)


def _lacks_value(row: TextRow, labels: Collection[str]) -> bool:
    """Say whether a row has an expected label but only missing values. It is then data with a gap, not a header."""
    rest = [match_key(cell) for cell in row.cells[1:] if match_key(cell) not in labels]
    return match_key(row.cells[0]) in labels and _MISSING.issuperset(rest) and (bool(rest) or len(row.cells) == 1)


def _is_footnote(sheet: TextTable, row: TextRow, labels: Collection[str] | None) -> bool:
    """Say whether a last row is a note: several words and no number. A bare `NA` or a label is a row of data."""
    first = row.cells[0]
    if match_key(first) in (labels or ()) or first[:1].isdigit():
        return False
    if any(map(is_number, row.cells[1:])):
        return first[:1].isalpha() and _NOTE.match(first) is not None
    if _NOTE.match(first) or ": " in first:
        return True
    # Where labels are not known, `New York` may be the last of them.
    words = _SENTENCE_WORDS if labels is None else 2
    return not row.filled >= sheet.width > 1 and len(first.split()) >= words


def _is_totals(row: TextRow, labels: Collection[str]) -> bool:
    """Say whether a row starts with a word for a total that is not an expected label."""
    named = next((cell for cell in row.cells if cell), "")
    return not named[:1].isdigit() and is_total(named) and match_key(named) not in labels

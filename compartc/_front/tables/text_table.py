"""Reads a delimited file as rows of text cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, NamedTuple

from compartc._base.errors import Diagnostic, Source, Span, SpecError, listing, suggestion
from compartc._base.limits import TABLE_BYTES
from compartc._front.decoding import decode, read_bytes
from compartc._model.expression import canonical

_SAMPLE_LINES = 200
# `#` directly before other text may be a heading or a spreadsheet's `#N/A`.
_COMMENT = re.compile(r"\s*#( |$)")
_TOTALS = re.compile(
    r"(grand|sub-?)?(total([aes]*|population|count)|sum(me|a)?|all(ages)?|overall|gesamt|insgesamt|totaal|jumlah)[:.]?"
)
_NUMBER_LIKE = re.compile(r"[-+−–]?[0-9.,'’\s]*[0-9][.,]?([eE][-+−]?[0-9]+)?\s*%?")


class TextRow(NamedTuple):
    """The cells of one row, without the blank ones at its end, and the number of the line on which it starts."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not blank."""
        return len(self.cells) - self.cells.count("")

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Conventions(NamedTuple):
    """What the user has said of how a table is written. None leaves it to be inferred from the cells."""

    decimal_mark: Literal[".", ","] | None = None
    dates: Literal["day first", "month first", "excel dates"] | None = None
    # How to state a convention where this table is read, with `{}` for "point" or "comma".
    decimal_option: str = 'add "decimal {}" as the last argument'
    # The same for `dates`. It is filled in with the quoted choices.
    dates_option: str = "add {} as the last argument"


@dataclass(frozen=True)
class TextTable:
    """The rows of a file that are not empty, without any empty columns at their left."""

    source: Source
    delimiter: str
    rows: list[TextRow]
    warnings: list[Diagnostic]
    conventions: Conventions

    @cached_property
    def width(self) -> int:
        """The number of cells in a typical row. A title or a footnote has fewer."""
        counts = Counter(len(row.cells) for row in self.rows)
        return max(counts, key=lambda width: (counts[width] * min(width, 2), width))

    def span(self, row: TextRow, column: int = 0) -> Span:
        """Return the place of a cell in the file, for a message."""
        line, start = self.source.lines[row.line - 1], 0
        for cell in row.cells[:column]:
            start = max(line.find(cell, start), start) + len(cell)
            start = max(line.find(self.delimiter, start) + 1, start)
        cell = row.cell(column)
        return Span(self.source, row.line, max(line.find(cell, start), start) + 1, len(cell))

    def error(self, code: str, message: str, row: TextRow, column: int = 0, hint: str | None = None) -> SpecError:
        """Return an error that points at a cell."""
        return SpecError._of(code, f"row {row.line}: {message}", self.span(row, column), hint)

    def warn(self, message: str, row: TextRow, column: int, hint: str) -> None:
        """Add a warning about the labels, pointing at a cell."""
        self.warnings.append(Diagnostic("W106", f"row {row.line}: {message}", self.span(row, column), hint))

    def find_heading(self, heading: str) -> tuple[TextTable, int]:
        """Return the table and the position of the row that has this heading.

        A file of one column with decimal commas is returned with its split cells joined again.
        """
        wanted = match_key(heading)
        for position, row in enumerate(self.rows[:_SAMPLE_LINES]):
            columns = [column for column, cell in enumerate(row.cells) if cell == heading]
            columns = columns or [column for column, cell in enumerate(row.cells) if match_key(cell) == wanted]
            if len(columns) > 1:
                raise self.error("E123", f"two columns are headed `{heading}`", row, columns[1], "rename one of them")
            below = self.rows[position + 1 :]
            if columns and not any(wanted in map(match_key, other.cells) for other in below[:3]):
                if len(row.cells) == 1 and self.delimiter == "," and all(_is_split_decimal(other) for other in below):
                    # One column needs no delimiter, so its decimal commas were taken for one.
                    joined = [TextRow(other.line, [",".join(other.cells)]) for other in below]
                    return replace(self, delimiter=";", rows=[row, *joined]), 0
                return self, position
        raise self.missing_heading_error(
            heading, next((row for row in self.rows if row.filled >= self.width), self.rows[0])
        )

    def missing_heading_error(self, heading: str, header: TextRow) -> SpecError:
        headings = [cell for cell in header.cells if cell and not is_number(cell)]
        hint = suggestion(heading, headings) or (headings and f"the headings are {listing(headings)}")
        return self.error("E123", f"no column is headed `{heading}`", header, 0, hint or "give the column's number")

    def check_width(self, row: TextRow, width: int) -> None:
        """Raise if a row is too long. Its cells have then shifted, so none of them can be trusted."""
        if len(row.cells) > width:
            hint = "a comma in a number or a label splits its cell: put the cell in quotes, or use decimal points"
            raise self.error("E125", f"it has {len(row.cells)} cells, but the table has {width}", row, width, hint)


def _is_split_decimal(row: TextRow) -> bool:
    """Say whether a row could be one number that was split at its decimal comma."""
    return re.fullmatch(r"[-+]?[0-9.]+(,[0-9]+([eE][-+]?[0-9]+)?)?", ",".join(row.cells)) is not None


def match_key(text: str) -> str:
    """Return the form in which labels and headings are compared.

    It ignores case, spaces, the kind of dash and a whole number's trailing zeros.
    """
    folded = re.sub("[‐-―−]", "-", re.sub(r"\s+", "", canonical(text).casefold()))
    whole = re.fullmatch(r"(-?)0*([0-9]+)([.,]0{1,2}|[.,]0{4,})?", folded)
    return whole[1] + whole[2] if whole else folded


def is_number(cell: str) -> bool:
    """Say whether a cell looks like a number in any notation."""
    return len(cell) < 100 and _NUMBER_LIKE.fullmatch(cell) is not None


def is_total(cell: str) -> bool:
    """Say whether a cell is a word for a total, such as `Total`, `Sum` or `All ages`."""
    return _TOTALS.fullmatch(match_key(cell)) is not None


def read_table(path: Path, span: Span | None, warnings: list[Diagnostic], conventions: Conventions) -> TextTable:
    """Read a table. `span` is the place in a spec that names it."""
    name = _display_path(path)
    source = Source(name, decode(read_bytes(Path(name), TABLE_BYTES, span), name, warnings))
    # Excel may name the delimiter on a line of its own.
    declared = re.match(r'"?sep=(.)"?\n', source.text)
    lines = ["" if _COMMENT.match(line) else line for line in source.lines]
    lines[0] = "" if declared else lines[0]
    delimiter = declared[1] if declared and declared[1] != '"' else _delimiter(lines)
    rows = [row for row in _rows(source, lines, delimiter) if row.cells]
    if not rows:
        raise SpecError._of("E122", f"`{name}` has no rows", span or Span(source, 1))
    if margin := min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows):
        rows = [TextRow(row.line, row.cells[margin:]) for row in rows]
    return TextTable(source, delimiter, rows, warnings, conventions)


def _display_path(path: Path) -> str:
    here = Path().absolute()
    return str(path.relative_to(here) if path.is_relative_to(here) else path)


def _delimiter(lines: list[str]) -> str:
    """Return the first delimiter that splits most lines. `csv.Sniffer` is misled by titles and by decimal commas."""
    sample = [re.sub(r'"[^"]*"', "x", line) for line in lines[:_SAMPLE_LINES] if line.strip()]
    sample = [line.replace(",\t", ", ") for line in sample]
    for delimiter in "\t;|":
        if sum(delimiter in line for line in sample) * 2 >= len(sample) > 0:
            return delimiter
    spaced = [line.split() for line in sample if not re.search(r",\s|\s,|[^\W\d],|,[^\W\d]", line)]
    columns = [cells for cells in spaced if len(cells) > 1 and all(map(is_number, cells[1:]))]
    # Spaces also group thousands, as in `1 200`.
    grouped = all(re.fullmatch(r"[0-9]{1,3}( [0-9]{3})+([.,][0-9]+)?", " ".join(cells)) for cells in columns)
    commas = any(cell.count(",") > 1 or ("," in cell and "." in cell) for cells in columns for cell in cells)
    # `Zone 1,5` is a label and a number.
    commas |= all(not is_number(cells[0]) and "," in "".join(cells) for cells in columns)
    return " " if len(columns) * 2 >= len(sample) and not grouped and not commas else ","


def _holds_rows(cell: str, delimiter: str) -> bool:
    """Say whether a quoted cell has lines that look like rows of data, which means that its quote was left open."""
    later = (line.split(delimiter) for line in cell.split("\n")[1:])
    return delimiter != " " and any(len(parts) > 1 and any(map(is_number, parts)) for parts in later)


def _rows(source: Source, lines: list[str], delimiter: str) -> list[TextRow]:
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for written in reader:
            if reader.line_num > line and any(_holds_rows(cell, delimiter) for cell in written):
                raise csv.Error("a quote that opens here takes in the rows below")
            cells = [cell.strip().strip("\u200b\ufeff") for cell in written]
            while cells and not cells[-1]:
                cells.pop()
            rows.append(TextRow(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise SpecError._of("E122", f"row {line}: {error}", Span(source, line), "look for an unclosed quote") from None
    return rows

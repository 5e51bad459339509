"""Tables as named columns of numbers, such as the draws that a sampler writes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from compartc._base.errors import Diagnostic, issue_warning, warn
from compartc._base.files import StrPath
from compartc._front.tables.body import TableBody, find_body
from compartc._front.tables.numbers import numbers
from compartc._front.tables.text_table import Conventions, read_table
from compartc._model.expression import Floats

_MARKS: dict[str | None, Literal[".", ","]] = {"point": ".", "comma": ","}


def conventions_of_flags(decimal: str | None, date_format: Any = None) -> Conventions:
    """Return the conventions of a table that a command reads, whose hints then name the command's flags."""
    decimal_option = 'use --decimal {0} (decimal="{0}" in Python)'
    return Conventions(_MARKS.get(decimal), date_format, decimal_option, "use --date-format {}")


def read_columns(path: StrPath, choose: Callable[[list[str]], list[str]], decimal: str | None) -> dict[str, Floats]:
    """Return the numbers under each heading that `choose` picks from the table's headings.

    The other columns may hold anything. `decimal` is "point" or "comma", or None to infer the decimal mark.
    """
    conventions = conventions_of_flags(decimal)
    warnings: list[Diagnostic] = []
    table = find_body(read_table(Path(path), None, warnings, conventions), None, ())
    for diagnostic in warnings:
        issue_warning(diagnostic)
    if table.header is None:
        raise table.sheet.error("E123", "the table has no header", table.rows[0], 0, "name each column in a first row")
    headings = [table.heading(column) for column in range(max(table.width, len(table.header.cells)))]
    # Only row names go without a heading. Elsewhere, a blank means that the headings may have shifted.
    if "" in headings[1:]:
        column = headings.index("", 1)
        raise table.sheet.error("E123", f"column {column + 1} needs a heading of its own", table.header, column)
    chosen = choose([heading or "(row names)" for heading in headings])
    for heading in chosen:
        if headings.count(heading) > 1:
            column = headings.index(heading, headings.index(heading) + 1)
            raise table.sheet.error("E123", f"column {column + 1} needs a heading of its own", table.header, column)
    for row in table.totals:
        hint = "if it is a set of values, give it another label"
        warn("W562", f"row {row.line} is taken for a total, and is ignored", table.sheet.span(row), hint)
    values = numbers(table.sheet, _without_warmup(table).rows, [headings.index(heading) for heading in chosen])
    return dict(zip(chosen, values.T.copy(), strict=True))


def _without_warmup(table: TableBody) -> TableBody:
    """Leave out the warm-up iterations that Stan can save, since they are not draws from the posterior."""
    lines = enumerate(table.sheet.source.lines, 1)
    end = next((number for number, line in lines if line.startswith("# Adaptation terminated")), 0)
    draws = [row for row in table.rows if row.line > end]
    if len(draws) in (0, len(table.rows)):
        return table
    message = f"the {len(table.rows) - len(draws):,} rows above line {end} are Stan's warm-up, and are ignored"
    warn("W562", message, table.sheet.span(table.rows[0]))
    return replace(table, rows=draws)

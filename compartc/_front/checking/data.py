"""Checks the calls that bring data into a spec: `read` and `labels`, and the files that series name."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from compartc._front.checking.literals import exact_number, whole_number
from compartc._front.checking.symbol_table import SymbolTable, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._front.tables import arrays
from compartc._front.tables.text_table import Conventions, TextTable, read_table
from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.walk import own_subscripts

# The field of `Conventions` that each option sets, and its value.
_OPTIONS: dict[str, tuple[str, Any]] = {
    "decimal point": ("decimal_mark", "."),
    "decimal comma": ("decimal_mark", ","),
    **{option: ("dates", option) for option in ("day first", "month first", "excel dates")},
}
_OPTIONS_HINT = "after that may come " + ", ".join(f'"{option}"' for option in _OPTIONS)


def table(names: SymbolTable, call: Syntax, bindings: tuple[Binding, ...]) -> Expr:
    """Return the numbers of a `read` call, as an array over `bindings`."""
    arguments: tuple[Syntax, ...] = call.parts[1].parts if call.parts[1] else ()
    arguments, options = split_options(arguments)
    form = 'read("pop.csv", "count")'
    sheet, columns = open_table(names, call.parts[0], arguments[:2], form, 0, 1, options)
    if len(arguments) > 3 or any(argument.kind != "NUMBER" for argument in arguments[2:]):
        raise error_at(
            "E204",
            "`read` takes a file, a column and a number for absent rows",
            call,
            f"write `{form}`; {_OPTIONS_HINT}",
        )
    absent = [float(exact_number(argument)) for argument in arguments[2:]]
    indices = [names.indices[binding.index] for binding in bindings]
    cells = arrays.array(sheet, indices, next(iter(columns), None), next(iter(absent), None))
    given: tuple[str | float, ...] = (*columns, *absent, *options)
    return ex.Table(cells, own_subscripts(Domain(bindings)), (str(arguments[0].text), *given))


def labels(names: SymbolTable, call: Syntax, index: str) -> tuple[str, ...]:
    """Return the labels that a `labels` call gives to `index`."""
    sheet, columns = open_table(names, call, call.parts[0].parts, 'labels("pop.csv", "group")', 0, 1)
    return arrays.labels(sheet, next(iter(columns), 1), index)


def split_options(arguments: tuple[Syntax, ...]) -> tuple[tuple[Syntax, ...], tuple[str, ...]]:
    """Separate the options at the end of a call, such as "decimal comma", from its other arguments."""
    options: dict[str, str] = {}
    while len(arguments) > 1 and arguments[-1].kind == "STRING" and arguments[-1].text in _OPTIONS:
        *rest, last = arguments
        if (other := options.setdefault(_OPTIONS[last.text][0], last.text)) != last.text:
            raise error_at("E204", f'"{last.text}" and "{other}" contradict each other', last, "keep one of them")
        arguments = tuple(rest)
    return arguments, tuple(reversed(options.values()))


def open_table(
    names: SymbolTable,
    function: Syntax,
    arguments: tuple[Syntax, ...],
    form: str,
    fewest: int,
    most: int,
    options: tuple[str, ...] = (),
) -> tuple[TextTable, list[str | int]]:
    """Read the table that a call names, and return it with the call's columns: headings, or numbers from 1.

    The call must have from `fewest` to `most` columns. `form` is an example of it, for a hint.
    """
    if not fewest < len(arguments) <= most + 1 or arguments[0].kind != "STRING":
        hint = f"write `{form}`" + f"; {_OPTIONS_HINT}" * (len(arguments) > 3)
        raise error_at("E204", "a file's name in quotes, then its columns, are expected", function, hint)
    columns: list[str | int] = []
    for argument in arguments[1:]:
        column = argument.text if argument.kind == "STRING" else whole_number(argument)
        if column is None or (isinstance(column, int) and column < 1):
            raise error_at("E204", "a column is a heading in quotes, or a number from 1", argument, f"write `{form}`")
        columns.append(column)
    conventions = Conventions(**dict(_OPTIONS[option] for option in options))
    return read_table(
        data_path(names.folder, arguments[0].text), arguments[0].span, names.diagnostics, conventions
    ), columns


def data_path(folder: Path, written: str) -> Path:
    """Return the file that a path in a spec names. Backslashes are accepted, so a path written on Windows works."""
    return folder / written.replace("\\", "/")

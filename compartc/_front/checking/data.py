"""The calls that bring data into a spec: `read`, `labels`, `interpolate` and `step`."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

from compartc._front.checking.literals import exact_number, whole_number
from compartc._front.checking.names import Names, fault
from compartc._front.syntax.grammar import Syntax
from compartc._front.tables import arrays, timed
from compartc._front.tables.sheet import Sheet, read_sheet
from compartc._model import expression as ex
from compartc._model.expression import Binding, Domain, Expr
from compartc._model.walk import own_subscripts


def table(names: Names, call: Syntax, bindings: tuple[Binding, ...]) -> Expr:
    arguments: tuple[Syntax, ...] = call.parts[1].parts if call.parts[1] else ()
    form = 'read("pop.csv", "count")'
    sheet, columns = _opened(names, call.parts[0], arguments[:2], form, 0, 1)
    if len(arguments) > 3 or any(argument.kind != "NUMBER" for argument in arguments[2:]):
        raise fault("E204", "`read` takes a file, a column and a number for absent rows", call, f"write `{form}`")
    absent = [float(exact_number(argument)) for argument in arguments[2:]]
    indices = [names.indices[binding.index] for binding in bindings]
    cells = arrays.array(sheet, indices, next(iter(columns), None), next(iter(absent), None))
    given: tuple[str | float, ...] = (*columns, *absent)
    return ex.Table(cells, own_subscripts(Domain(bindings)), (str(arguments[0].text), *given))


def labels(names: Names, call: Syntax, index: str) -> tuple[str, ...]:
    sheet, columns = _opened(names, call, call.parts[0].parts, 'labels("pop.csv", "group")', 0, 1)
    return arrays.labels(sheet, next(iter(columns), 1), index)


def series(
    names: Names, kind: Literal["interpolate", "step"], function: Syntax, arguments: tuple[Syntax, ...]
) -> ex.Series:
    sheet, (time, value) = _opened(names, function, arguments, f'{kind}("weather.csv", "day", "temp")', 2, 2)
    times, values = timed.series(sheet, time, value, names.start_date, names.time_unit)
    return ex.Series(kind, times, values, (arguments[0].text, time, value), function.span)


def _opened(
    names: Names, function: Syntax, arguments: tuple[Syntax, ...], form: str, fewest: int, most: int
) -> tuple[Sheet, list[str | int]]:
    """The table that a call names, and its columns: by heading, or by number from 1."""
    if not fewest < len(arguments) <= most + 1 or arguments[0].kind != "STRING":
        raise fault("E204", "a file's name in quotes, then its columns, are expected", function, f"write `{form}`")
    columns: list[str | int] = []
    for argument in arguments[1:]:
        column = argument.text if argument.kind == "STRING" else whole_number(argument)
        if column is None or (isinstance(column, int) and column < 1):
            raise fault("E204", "a column is a heading in quotes, or a number from 1", argument, f"write `{form}`")
        columns.append(column)
    return read_sheet(data_path(names.folder, arguments[0].text), arguments[0].span, names.faults), columns


def data_path(folder: Path, written: str) -> Path:
    """Where a path in a spec leads. One written on Windows works everywhere."""
    return folder / written.replace("\\", "/")

"""Checks the calls of `interpolate`, `step` and `spline`, which read a table or take two lists."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from compartc._front.checking import data, subscripts
from compartc._front.checking.subscripts import Scope, bare_name
from compartc._front.checking.symbol_table import SymbolTable, error_at
from compartc._front.checking.user_functions import count_generated
from compartc._front.dates import Calendar
from compartc._front.syntax.grammar import Syntax
from compartc._front.tables import time_series
from compartc._model import expression as ex
from compartc._model.expression import Expr, SeriesKind, Subscript
from compartc._model.series import inline_series
from compartc._model.system import Index
from compartc._model.walk import free_variables, nodes, substitute_variables

_LAG = "lag"


def series(
    names: SymbolTable,
    kind: SeriesKind,
    function: Syntax,
    arguments: tuple[Syntax, ...],
    scope: Scope,
    resolve: Callable[[Syntax], Expr],
) -> Expr:
    """Return the series that a call describes. `resolve` resolves a formula in `scope`."""
    named: dict[str, Syntax] = {}
    for keyword in (argument for argument in arguments if argument.kind == "keyword"):
        if named.setdefault(keyword.parts[0].text, keyword) is not keyword:
            raise error_at("E204", f"`{keyword.parts[0].text}` is given twice", keyword.parts[0], "keep one of them")
    lag = resolve(named.pop(_LAG).parts[1]) if _LAG in named else ex.ZERO
    plain = tuple(argument for argument in arguments if argument.kind != "keyword")
    if any(argument.kind == "list" for argument in plain):
        for keyword in named.values():
            hint = "only a series that is read from a table has rows to choose from"
            raise error_at("E204", f"this series takes no `{keyword.parts[0].text}`", keyword.parts[0], hint)
        return _inline(names, kind, function, plain, lag, resolve)
    read = _from_table(names, kind, function, plain, named, scope)
    return _lagged(names, read, lag, function, scope)


def _inline(
    names: SymbolTable,
    kind: SeriesKind,
    function: Syntax,
    lists: tuple[Syntax, ...],
    lag: Expr,
    resolve: Callable[[Syntax], Expr],
) -> Expr:
    hint = f"write `{kind}([0, 30, 60], [1, 0.4, 0.8])`"
    if [argument.kind for argument in lists] != ["list", "list"]:
        raise error_at("E204", f"`{kind}` takes a list of times and a list of values", function, hint)
    times, values = (tuple(map(resolve, argument.parts)) for argument in lists)
    if len(times) != len(values):
        message = f"the list of times has {len(times)} item{'s' * (len(times) > 1)}, but that of values {len(values)}"
        raise error_at("E212", message, lists[1], f"give one value for each time: {hint}")
    formula = inline_series(ex.Knots(kind, tuple(ex.add(time, lag) for time in times), values), function.span)
    count_generated(names, sum(1 for _ in nodes(formula)), function)
    return formula


def _from_table(
    names: SymbolTable,
    kind: SeriesKind,
    function: Syntax,
    arguments: tuple[Syntax, ...],
    named: dict[str, Syntax],
    scope: Scope,
) -> ex.Series:
    strata: list[tuple[Index, Subscript]] = []

    def is_stratum(node: Syntax) -> bool:
        """Say whether `node` is an index variable, perhaps shifted, and if so add it to `strata`."""
        name = bare_name(node.parts[0] if node.kind == "addition" else node)
        if not name or name.text not in scope:
            return False
        index = names.indices[scope[name.text].index]
        strata.append((index, subscripts.subscript(names, node, index, scope)))
        return True

    arguments, options = data.split_options(arguments)
    is_wide = len(arguments) == 3 and is_stratum(arguments[2])
    if not is_wide and len(arguments) == 3 and (name := bare_name(arguments[2])):
        hint = f'write `"{name.text}"` for a heading, or bind a variable, as in `let rain[p in patch] = {kind}(..., p)`'
        raise error_at("E204", f"`{name.text}` is not an index variable here, so it names no column", name, hint)
    form, count = f'{kind}("weather.csv", "day", "temp")', 2 - is_wide
    sheet, columns = data.open_table(
        names, function, arguments[: len(arguments) - is_wide], form, count, count, options
    )
    rows = tuple((key, None if is_stratum(k.parts[1]) else _row_label(names, k)) for key, k in named.items())
    origin = ex.SeriesOrigin(arguments[0].text, columns[0], None if is_wide else columns[1], rows, options)
    indices = [index for index, _ in strata]
    times, coefficients = time_series.series(sheet, kind, origin, indices, Calendar.of(names))
    return ex.Series(
        kind,
        tuple(times.tolist()),
        coefficients,
        origin,
        tuple(index.name for index in indices),
        tuple(subscript for _, subscript in strata),
        span=function.span,
    )


def _row_label(names: SymbolTable, keyword: Syntax) -> str:
    """Return the text that the rows must hold, for an argument such as `sex = "female"`."""
    heading, given = keyword.parts
    name = bare_name(given)
    if given.kind in ("STRING", "NUMBER") or (name and any(name.text in i.labels for i in names.indices.values())):
        return str((name or given).text)
    hint = f'write `{heading.text} = a` with an index variable, `{heading.text} = "text"`, or `{_LAG} = 4` for a delay'
    raise error_at("E204", f"`{heading.text}` chooses rows, so it takes an index variable or a label", given, hint)


def _lagged(names: SymbolTable, read: ex.Series, lag: Expr, function: Syntax, scope: Scope) -> Expr:
    """Give a series its lag. One that differs by stratum is written out, as a run has one position in each series."""
    variable = min(free_variables(lag), default=None)
    if variable is None:
        return replace(read, lag=lag)
    index = names.indices[next(binding.index for binding in scope.values() if binding.variable == variable)]
    count_generated(names, len(index.labels) * sum(1 for _ in nodes(lag)), function)

    def among(positions: range) -> Expr:
        if len(positions) == 1:
            own = substitute_variables(lag, {variable: Subscript(None, positions[0])})
            return _lagged(names, read, own, function, scope)
        half = len(positions) // 2
        is_earlier = ex.Compare("<", ex.IndexValue(variable, index.name), ex.Label(index.name, positions[half]))
        return ex.If(is_earlier, among(positions[:half]), among(positions[half:]))

    return among(range(len(index.labels)))

"""Values with units, which are converted exactly to the model's unit of time as they are resolved.

The result is an ordinary number, so no back end needs to know of units. It records the unit that was written,
for the check of dimensions and for writing the spec again.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from compartc._base.errors import Span, suggestion
from compartc._front.checking.literals import too_many_digits
from compartc._front.checking.symbol_table import CascadingError, SymbolTable, error_at
from compartc._front.syntax.grammar import Syntax
from compartc._model import expression as ex
from compartc._model.exact import exact_value
from compartc._model.expression import Expr
from compartc._model.units import ABBREVIATIONS, PERSON, SECONDS, UNIT_WORDS, Unit, base_unit, model_unit, singular
from compartc._model.walk import children, nodes

_LARGEST = 10**308


def declared_unit(names: SymbolTable, written: Syntax | None, value: Expr | None) -> Unit | None:
    """Return the unit of a parameter: the one that it has in place of a value, or the one that ends its value."""
    if written and written.kind == "unit":
        return unit(names, written)
    return None if value is None else stated_unit(value)


def unit(names: SymbolTable, node: Syntax) -> Unit:
    """Resolve the syntax of a unit, such as `days` or `people per day`."""
    if node.kind == "NAME":
        return _single_unit(names, node)
    result = Unit()
    for part in node.parts:
        result = result.times(unit(names, part), -1 if node.kind == "per" else 1)
    return result


def _single_unit(names: SymbolTable, word: Syntax) -> Unit:
    name, own = base_unit(word.text, names.time_unit), singular(names.time_unit)
    if name is None:
        known = f"the units are {', '.join(SECONDS)} and {PERSON}, or their plurals"
        close = suggestion(ABBREVIATIONS.get(word.text, word.text), sorted(UNIT_WORDS))
        hint = f"to divide by `{word.text}`, write `/`" if word.text in names.families else close or known
        raise error_at("E140", f"`{word.text}` is not a unit", word, hint)
    if not own:
        if "time" in names.unparsed:
            raise CascadingError
        hint = f"add a line such as `time {'day' if name == PERSON else name}` to the spec"
        raise error_at("E140", "units need the model's unit of time", word, hint)
    if name not in (PERSON, own) and own not in SECONDS:
        message = f"`{word.text}` cannot be converted, because a `{names.time_unit}` has no known length"
        hint = f"write `time {ABBREVIATIONS[own]}`" if own in ABBREVIATIONS else f"give the value in {own}s"
        raise error_at("E140", message, word, hint)
    names.has_units = True
    return Unit(((name, 1),), Fraction(1) if name in (PERSON, own) else Fraction(SECONDS[name], SECONDS[own]))


def quantity(names: SymbolTable, node: Syntax, amount: Expr) -> Expr:
    """Convert `amount`, which is the resolved first part of the quantity `node`, from the unit that follows it."""
    written, word = node.parts
    given = unit(names, word)
    if written.kind == "DATE":
        raise error_at("E140", "a date takes no unit", word, "to shift a date, write `2024-01-01 + 2 weeks`")
    if word.kind == "NAME" and word.text in names.families and written.kind != "NUMBER":
        hint = f"write `* {word.text}` to multiply by it, or `* (1 {word.text})` for the unit"
        raise error_at("E142", f"`{word.text}` could be the unit or the name that the spec declares", word, hint)
    if isinstance(amount, ex.Table):
        return _converted_table(amount, given, node)
    factor = ex.Number(given.scale, unit=given, span=word.span)
    factors, divisors = (amount.factors, amount.divisors) if isinstance(amount, ex.Product) else ((amount,), ())
    return folded(ex.Product((*factors, factor), divisors, span=node.span))


def _converted_table(table: ex.Table, given: Unit, node: Syntax) -> ex.Table:
    cells = table.cells
    if given.scale != 1:
        distinct, places = np.unique(cells, return_inverse=True)
        exact = [ex.exact(cell) * given.scale for cell in distinct.tolist()]
        if max(map(abs, exact)) > _LARGEST:
            raise error_at("E211", "this is too large to be a finite number", node, "numbers end at 1.8e308")
        cells = np.array(exact, np.float64)[places].reshape(cells.shape)
    return replace(table, cells=cells, unit=(table.unit or Unit()).times(given), span=node.span)


def folded(node: ex.Product | ex.Add) -> Expr:
    """Return a sum or a product of numbers with units as one number, so that it is rounded only once."""
    units = [_unit_of_number(part) for part in children(node)]
    if not any(units) or any(_has_unit(part) for part, own in zip(children(node), units, strict=True) if not own):
        return node
    whole = Unit()
    if isinstance(node, ex.Product):
        for position, own in enumerate(units):
            whole = whole.times(own or Unit(), 1 if position < len(node.factors) else -1)
    elif units[0] and all(own and own.dimension == units[0].dimension for own in units):
        whole = units[0]
    else:
        return node
    try:
        value = exact_value(node, {})
    except OverflowError:
        raise too_many_digits(node.span) from None
    if value is None or abs(value) > _LARGEST:
        return node
    magnitude = ex.Number(abs(value), unit=whole if whole.powers else None, span=node.span)
    return ex.Negate(magnitude, span=node.span) if value < 0 else magnitude


def _unit_of_number(node: Expr) -> Unit | None:
    if isinstance(node, ex.Negate):
        return _unit_of_number(node.operand)
    return node.unit if isinstance(node, ex.Number) else None


def _has_unit(root: Expr) -> bool:
    return any(getattr(node, "unit", None) for node in nodes(root))


def stated_unit(node: Expr) -> Unit | None:
    """Return the unit in which a number, a list, a table or a choice between such values is written."""
    match node:
        case ex.Number() | ex.Table():
            return node.unit
        case ex.Negate(operand):
            return stated_unit(operand)
        case ex.Listed(items):
            return next(filter(None, map(stated_unit, items)), None)
        case ex.If(_, then, otherwise):
            return stated_unit(then) or stated_unit(otherwise)
    return None


def with_item_units(listed: ex.Table | ex.Listed, items: tuple[Expr, ...]) -> Expr:
    """Give an array the unit of the `items` that it was made from. If their dimensions differ, it stays a list."""
    units = list(filter(None, map(stated_unit, items)))
    if not units or isinstance(listed, ex.Listed):
        return listed
    if len({own.dimension for own in units}) > 1:
        return ex.Listed(items, listed.subscripts[0])
    return replace(listed, unit=units[0])


def check_divisors(product: Syntax) -> None:
    """Refuse `1/70 years`, which could be a seventieth of a year or once in seventy years."""
    for position in range(2, len(product.parts), 2):
        sign, last = product.parts[position - 1 : position + 1]
        if product.parts[position - 2].kind not in ("NUMBER", "power"):
            return
        if sign.kind == "SLASH" and last.kind == "quantity" and product.span and last.span:
            above = _source_text(product.span)[: sign.span.column - product.span.column].strip()
            below, words = _source_text(last.parts[0].span), last.parts[1].text
            hint = f"write `{above} / ({below} {words})` to divide by the unit, or `({above} / {below}) {words}`"
            raise error_at("E142", "this unit could belong to the divisor or to the whole fraction", last, hint)


def check_neighbours(names: SymbolTable, parts: Sequence[Syntax]) -> None:
    """Warn of a bare number beside one whose unit is not the model's, as in `at 1, 2 weeks`."""
    bare = next((part for part in parts if part.kind == "NUMBER" and float(part.text)), None)
    for part in parts if bare else ():
        with contextlib.suppress(CascadingError):
            if bare and part.kind == "quantity" and (given := _outer_unit(names, part)).scale != 1:
                own = model_unit(given.dimension, names.time_unit).text(plural=bare.text != "1")
                hint = f"write `{bare.text} {given.text(plural=bare.text != '1')}` or `{bare.text} {own}`"
                names.report("W141", f"`{bare.text}` has no unit, so it is read as `{bare.text} {own}`", bare, hint)
                return


def _outer_unit(names: SymbolTable, node: Syntax) -> Unit:
    """Return all the units that follow an amount, such as `people` and `per day`."""
    return _outer_unit(names, node.parts[0]).times(unit(names, node.parts[1])) if node.kind == "quantity" else Unit()


def _source_text(span: Span) -> str:
    return span.source.lines[span.line - 1][span.column - 1 :][: span.length]

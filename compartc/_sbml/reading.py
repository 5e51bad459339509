"""Imports SBML. The file is converted to the text of a spec, which then passes the same checks as any other."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from compartc._base.errors import Diagnostic, Source, Span, SpecError
from compartc._front.checking.checker import check
from compartc._front.dates import SECONDS
from compartc._front.writing import Statement, Writer, as_name, is_name
from compartc._model import expression as ex
from compartc._model.expression import Domain
from compartc._model.system import Formula, System
from compartc._sbml import annotation
from compartc._sbml.arithmetic import constant_value
from compartc._sbml.declarations import DeclarationReader
from compartc._sbml.document import Document, parse
from compartc._sbml.events import EventReader
from compartc._sbml.ranges import with_ranges
from compartc._sbml.symbols import SymbolTable

# This warning of an unused name is dropped, as published models have many values that are only reported.
_UNUSED = "W101"


def read_sbml(data: bytes, name: str) -> System:
    """Return the checked model in an SBML file. `name` is the file's name in messages."""
    document = parse(data, name)
    try:
        return _read_document(document)
    except RecursionError:
        # Functions and long piecewise formulas can add up to a depth that no one of them has.
        raise document.unsupported(document.model, "formulas this large", "one is nested too deeply") from None


def _read_document(document: Document) -> System:
    symbols = SymbolTable(document)
    if refusals := [found for error in _unsupported_features(symbols) for found in error.diagnostics]:
        raise SpecError(*refusals)
    for constraint in document.model.getListOfConstraints():
        if constraint.isSetMath() and annotation.about(constraint).get("kind") != annotation.DERIVED:
            document.warn("W601", constraint, "this constraint is not checked during a run")
    lines = [line for section in Writer(_unchecked_system(symbols)).sections() for line in section]
    return _check_statements(document, [*lines, *annotation.statements(document)])


def _unsupported_features(symbols: SymbolTable) -> Iterator[SpecError]:
    """Yield an error for each algebraic rule, fast reaction and delayed event."""
    document = symbols.document
    for rule in document.model.getListOfRules():
        if rule.isAlgebraic() and rule.isSetMath():
            yield document.unsupported(rule, "algebraic rules", "write it as an assignment rule if it can be solved")
    for reaction in document.model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield document.unsupported(reaction, "fast reactions", f"`{reaction.getId()}` is one")
    for event in document.model.getListOfEvents():
        # COPASI gives every event a delay, which is 0 unless the modeller set one.
        delay = event.getDelay()
        if delay is not None and delay.isSetMath() and constant_value(symbols.math.read(delay)) != 0:
            yield document.unsupported(delay, "delays", f"the event `{event.getId() or 'here'}` has one")


def _unchecked_system(symbols: SymbolTable) -> System:
    """Return the model as records that have not been checked yet, ready to be written as a spec."""
    declarations, events = DeclarationReader(symbols), EventReader(symbols)
    formulas = declarations.formulas()
    declarations.declare(formulas)
    in_order, outputs = tuple(events.ordered(formulas)), declarations.outputs
    if not (outputs or (declarations.compartments and (declarations.flows or in_order))):
        # A spec has to report or change something.
        outputs = [Formula(symbols.fresh_name("elapsed"), Domain(), ex.Time())]
    draft = replace(
        _empty_system(symbols.document),
        compartments=tuple(declarations.compartments),
        flows=tuple(declarations.flows),
        parameters=(*declarations.parameters, *events.parameters),
        lets=tuple(declarations.lets),
        outputs=tuple(outputs),
        initial=tuple(declarations.initial),
        events=in_order,
    )
    return with_ranges(draft, declarations.ranges)


def _empty_system(document: Document) -> System:
    """Return a model with nothing but the file's name, description, unit of time and start date."""
    model, stated = document.model, annotation.about(document.model)
    # COPASI makes the id from the whole title, such as "Hou2020 - SEIR model of ...".
    candidates = (
        stated.get("name", ""),
        model.getId().partition("___")[0],
        as_name(Path(document.source.name).stem.strip("<>")),
    )
    unit, date = stated.get("time", ""), stated.get("from", "")
    return System(
        next(filter(is_name, candidates)),
        (),
        (),
        time_unit=unit if is_name(unit) else _time_unit(model),
        start_date=date if re.fullmatch(r"[\d-]+", date) else None,
        description=annotation.description(model) if stated else " ".join(model.getName().split()),
        span=document.span(model),
    )


def _time_unit(model: Any) -> str | None:
    """Return the unit of time only if the file states it. Level 2's default of seconds is seldom what was meant."""
    sid = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(sid) if sid else None
    if definition is None or definition.getNumUnits() != 1:
        return "second" if sid == "second" else None
    unit = definition.getUnit(0)
    if not unit.isSecond() or unit.getExponentAsDouble() != 1 or abs(unit.getScale()) > 30:
        return None
    seconds = unit.getMultiplier() * 10.0 ** unit.getScale()
    return next(
        (name for name, length in SECONDS.items() if math.isclose(seconds, length, rel_tol=1e-3)),
        None,
    )


def _check_statements(document: Document, statements: list[Statement]) -> System:
    """Check `statements` as a spec. Every span in the model, and in any error, then points into the XML."""
    texts, whole = list(map(str, statements)), document.span(document.model)
    places = [
        statement.span or whole for statement, text in zip(statements, texts, strict=True) for _ in text.split("\n")
    ]

    def xml_span(span: Span) -> Span:
        return places[min(span.line, len(places)) - 1]

    try:
        system = check(Source(document.source.name, "\n".join(texts)), Path())
    except SpecError as error:
        raise SpecError(
            *(_with_spans(found, xml_span) for found in error.diagnostics if found.code != _UNUSED)
        ) from None
    system = cast(System, _with_spans(system, xml_span))
    warnings: list[Diagnostic] = [*document.warnings, *(w for w in system.warnings if w.code != _UNUSED)]
    return replace(system, warnings=tuple(sorted(warnings, key=lambda warning: warning.line or 0)))


def _with_spans(part: Any, xml_span: Callable[[Span], Span]) -> Any:
    """Return a copy of a record in which `xml_span` has replaced every span."""
    if isinstance(part, Span):
        return xml_span(part)
    if isinstance(part, tuple):
        items = [_with_spans(item, xml_span) for item in part]
        return tuple(items) if type(part) is tuple else type(part)(*items)
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        fields = (field.name for field in dataclasses.fields(part) if field.init)
        return replace(part, **{name: _with_spans(getattr(part, name), xml_span) for name in fields})
    return part

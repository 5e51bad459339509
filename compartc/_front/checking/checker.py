"""From the statements of a spec to a checked model, with every fault found in one go."""

from __future__ import annotations

import contextlib
import gc
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from compartc._base.errors import Diagnostic, Source, Span, SpecError
from compartc._base.limits import ELEMENTS, HELD_NUMBERS, MODEL_LABELS
from compartc._front.checking import declarations, events, flows, lints
from compartc._front.checking.literals import date
from compartc._front.checking.names import Names, description, fault
from compartc._front.checking.scope_check import settle
from compartc._front.checking.validation import validate
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.parser import parse
from compartc._model.system import Assignment, Compartment, Parameter, Reproduction, Scenario, System

T = TypeVar("T")
U = TypeVar("U")

_MOST_DIAGNOSTICS = 200
_KINDS = {"compartments": "compartment", "params": "param", "lets": "let", "outputs": "output"}


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """The collector would scan a large spec's growing trees again and again, for a third of the time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@_without_collections()
def check(source: Source, folder: Path, warnings: Iterable[Diagnostic] = ()) -> System:
    """The model that `source` describes, with its warnings. Raises a `SpecError` if any fault is an error."""
    parsed = parse(source)
    names = Names(folder, faults=[*warnings, *parsed.faults], excused=parsed.excused)
    system = _Checker(source, names, parsed.statements).system()
    complete = not _has_errors(names.faults)
    if complete:
        names.faults += _missing_parts(system)
    if settled := settle(_with_stand_ins(system, names), names.faults):
        before = len(names.faults)
        validate(settled, names.faults)
        if not any(found.code in ("E217", "E232", "E233") for found in names.faults[before:]):
            names.faults += [*lints.doubtful_flows(settled), *lints.overwritten(settled)]
    if complete:
        names.faults += lints.unused(system, names.used)
    found = _in_order(names.faults)
    if settled is None or _has_errors(names.faults):
        raise SpecError(*found)
    return replace(settled, warnings=found)


def _has_errors(faults: list[Diagnostic]) -> bool:
    return any(found.severity == "error" for found in faults)


def _in_order(faults: list[Diagnostic]) -> tuple[Diagnostic, ...]:
    """By place, each once. If there are very many, errors are kept before warnings."""
    distinct = {(d.code, d.message, d.file, d.line, d.column): d for d in faults}
    kept = sorted(distinct.values(), key=lambda d: d.severity)[:_MOST_DIAGNOSTICS]
    return tuple(sorted(kept, key=lambda d: (d.line or 0, d.column or 0)))


def _missing_parts(system: System) -> list[Diagnostic]:
    if system.outputs or (system.compartments and (system.flows or system.events)):
        return []
    lacking, example = (
        ("flows", "flow S -> I @ beta * S * I") if system.compartments else ("compartments", "compartments S, I, R")
    )
    return [Diagnostic("E218", f"the model has no {lacking}", system.span, f"add a line such as `{example}`")]


def _with_stand_ins(system: System, names: Names) -> System:
    """Give names whose own statements were faulty no value, so that the rest can still be checked."""
    lost = [Parameter(name, domain) for name, domain in names.families.items() if name not in system.family]
    return replace(system, parameters=(*system.parameters, *lost)) if lost else system


class _Checker:
    def __init__(self, source: Source, names: Names, statements: list[Syntax]) -> None:
        self.source = source
        self.names = names
        self.all = statements
        self.statements: dict[str, list[Syntax]] = defaultdict(list)
        for statement in statements:
            self.statements[statement.kind].append(statement)

    def system(self) -> System:
        names = self.names
        title, text = self._only("model") or (None, None)
        self._time()
        self._indices()
        items = self._families()
        named_flows = list(flows.flow_names(names, self.statements["flow"]))
        numbered_events = enumerate(self.statements["event"], 1)
        return System(
            name=title.text if title else Path(self.source.name).stem.strip("<>"),
            description=description(text),
            span=(title and title.span) or Span(self.source, 1),
            time_unit=names.time_unit,
            start_date=names.start_date,
            folder=str(names.folder),
            indices=tuple(names.indices.values()),
            compartments=self._compartments(items["compartment"]),
            parameters=self._each(declarations.parameter, items["param"]),
            lets=self._each(declarations.definition, items["let"]),
            outputs=self._each(declarations.definition, items["output"]),
            flows=_joined(self._each(lambda _, named: flows.flows(names, *named), named_flows)),
            events=_joined(self._each(lambda _, pair: events.events(names, pair[1], pair[0]), numbered_events)),
            initial=self._assignments(self._listed("init"), "compartment"),
            disease_free=self._assignments(self._listed("disease_free"), "compartment"),
            infected=self._infected(),
            reproductions=self._each(self._reproduction, self.statements["reproduction"]),
            scenarios=self._each(self._scenario, self.statements["scenario"]),
        )

    def _each(self, make: Callable[[Names, U], T], items: Iterable[U]) -> tuple[T, ...]:
        made = []
        for item in items:
            with self.names.collecting():
                made.append(make(self.names, item))
        return tuple(made)

    def _only(self, kind: str) -> tuple[Syntax | None, ...] | None:
        for repeated in self.statements[kind][1:]:
            self.names.report("E202", f"a spec has one `{kind}` line", repeated, "remove one of them")
        return self.statements[kind][0].parts if self.statements[kind] else None

    def _listed(self, kind: str) -> list[Syntax]:
        return [item for statement in self.statements[kind] for item in statement.parts[0].parts]

    def _time(self) -> None:
        unit, start, _ = self._only("time") or (None, None, None)
        self.names.time_unit = unit.text if unit else None
        with self.names.collecting():
            self.names.start_date = date(start).date().isoformat() if start else None

    def _indices(self) -> None:
        labels = 0
        for statement in self.statements["index"]:
            name = statement.parts[0]
            self.names.excused.add(name.text)
            with self.names.collecting():
                self.names.indices[self.names.declare(name)] = index = declarations.index(self.names, statement)
                labels += len(index.labels)
            if labels > MODEL_LABELS:
                raise fault("E232", f"the indices have more than the limit of {MODEL_LABELS:,} labels in all", name)

    def _families(self) -> dict[str, list[Syntax]]:
        """Declare every name before any formula is read, as statements come in any order."""
        names, declared = self.names, []
        for statement in self.all:
            for item in statement.parts if statement.kind in _KINDS else ():
                name = item.parts[0].parts[0]
                names.excused.add(name.text)
                with names.collecting():
                    names.kinds[names.declare(name)] = _KINDS[statement.kind]
                    declared.append(item)
        items: dict[str, list[Syntax]] = defaultdict(list)
        for item in declared:
            name = item.parts[0].parts[0].text
            with names.collecting():
                names.families[name] = declarations.family_scope(names, item.parts[0])[0]
                names.excused.discard(name)
                items[names.kinds[name]].append(item)
        held = sum(names.size(names.families[item.parts[0].parts[0].text], item) for item in items["param"])
        if held > HELD_NUMBERS:
            message = f"the parameters have {held:,} elements in all; the limit is {HELD_NUMBERS:,}"
            raise fault("E232", message, items["param"][-1].parts[0].parts[0], "use fewer groups")
        return items

    def _compartments(self, items: list[Syntax]) -> tuple[Compartment, ...]:
        # A description covers the names before it on its line, back to the last description.
        texts: dict[int, Syntax | None] = {}
        for statement in self.statements["compartments"]:
            text = None
            for item in reversed(statement.parts):
                texts[id(item)] = text = item.parts[2] or text
        made = self._each(lambda names, item: declarations.compartment(names, item, texts[id(item)]), items)
        if (size := sum(self.names.size(c.domain, items[0]) for c in made)) > ELEMENTS:
            message = f"the model has {size:,} compartments; the limit is {ELEMENTS:,}"
            raise fault("E232", message, items[0], "use fewer groups")
        return made

    def _assignments(self, items: Iterable[Syntax], *kinds: str) -> tuple[Assignment, ...]:
        made = self._each(lambda names, item: declarations.assignment(names, item, *kinds), items)
        return declarations.general_first(self.names, list(made))

    def _infected(self) -> tuple[str, ...]:
        lists = (declarations.whole_compartments(self.names, s.parts[0]) for s in self.statements["infected"])
        return tuple(dict.fromkeys(_joined(lists)))

    def _reproduction(self, names: Names, statement: Syntax) -> Reproduction:
        name, compartments, counted, text = statement.parts
        chosen = _joined(self._each(flows.whole_flows, counted.parts))
        return Reproduction(
            names.declare(name, "reproduction number"),
            declarations.whole_compartments(names, compartments),
            tuple(dict.fromkeys(chosen)),
            description=description(text),
            span=name.span,
        )

    def _scenario(self, names: Names, statement: Syntax) -> Scenario:
        name, listed, text = statement.parts
        assignments = self._assignments(listed.parts, "param", "compartment")
        return Scenario(names.declare(name, "scenario"), assignments, description=description(text), span=name.span)


def _joined(groups: Iterable[Iterable[T]]) -> tuple[T, ...]:
    return tuple(item for group in groups for item in group)

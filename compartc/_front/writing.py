"""A checked model as the text of a spec, which reads back to an equal model."""

from __future__ import annotations

import itertools
import os
import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from compartc._base.errors import Span
from compartc._base.files import StrPath
from compartc._front.checking.declarations import general_first
from compartc._front.checking.names import Names
from compartc._front.phrases import Phrases
from compartc._model.elements import quoted
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Ref, Subscript
from compartc._model.flow_rates import flow_of_rate
from compartc._model.notation import RESERVED, label_text
from compartc._model.system import Assignment, Declaration, Flow, Formula, Index, Parameter, System
from compartc._model.values import range_text
from compartc._model.walk import rebound

_WIDTH = 100
# What a line may end with, from the loosest to the tightest.
_JOINTS = (" @ ", ": ", ", ", " else ", " or ", " and ", " + ", " - ", " / ", " * ")
_PIECE = re.compile(r'"(?:[^"\\]|\\.)*"|[][()]|' + "|".join(map(re.escape, _JOINTS)))


class Statement(NamedTuple):
    text: str
    description: str = ""
    # Where the model that is being written declared it.
    span: Span | None = None

    def __str__(self) -> str:
        return _wrapped(self.text) + (f" {quoted(self.description)}" if self.description else "")


def spec_text(system: System, folder: StrPath | None = None) -> str:
    """`folder` is where the spec will lie. Paths to data are relative to it, or absolute if it is None."""
    return "\n\n".join("\n".join(map(str, part)) for part in Writer(system, folder).sections()) + "\n"


class Writer:
    def __init__(self, system: System, folder: StrPath | None = None) -> None:
        self._system = system
        self._phrases = Phrases(system, lambda path: _moved(Path(system.folder, path.replace("\\", "/")), folder))

    def sections(self) -> list[list[Statement]]:
        system = self._system
        sections = [
            [*self._heading()],
            [_stated(index, f"index {index.name} = {_labels(index)}") for index in system.indices],
            [*self._compartments(), *self.infected()],
            [self._parameter(parameter) for parameter in system.parameters],
            [self._definition("let", formula) for formula in system.lets if not flow_of_rate(formula.name)],
            [*self._flows()],
            [_stated(event, self._phrases.event(event)) for event in system.events],
            [_stated(given, f"init {self._phrases.start(given)}") for given in self._initial()],
            [*self.outputs(), *self.analyses()],
            self.scenarios(),
        ]
        return [section for section in sections if section]

    def infected(self) -> list[Statement]:
        return [Statement(f"infected {', '.join(self._system.infected)}")] if self._system.infected else []

    def outputs(self) -> list[Statement]:
        return [self._definition("output", output) for output in self._system.outputs]

    def analyses(self) -> Iterator[Statement]:
        for stated in self._system.disease_free:
            yield _stated(stated, f"disease_free {self._phrases.start(stated)}")
        for number in self._system.reproductions:
            compartments, flows = ", ".join(number.compartments), ", ".join(number.flows)
            yield _stated(number, f"reproduction {number.name} of {compartments} by {flows}")

    def scenarios(self) -> list[Statement]:
        return [
            _stated(
                scenario,
                f"scenario {scenario.name}: {', '.join(map(self._phrases.start, scenario.assignments))}",
            )
            for scenario in self._system.scenarios
        ]

    def _heading(self) -> Iterator[Statement]:
        system = self._system
        yield _stated(system, f"model {as_name(system.name)}")
        if system.time_unit:
            yield Statement(f"time {system.time_unit}" + (f" from {system.start_date}" if system.start_date else ""))

    def _initial(self) -> Sequence[Assignment]:
        """Reading lets an element override its family, whereas a value that was set later overrides both."""
        system = self._system
        by_name: dict[str, list[Assignment]] = {}
        for given in system.initial:
            by_name.setdefault(system.compartment_of(given.target.name), []).append(given)
        unclear = [given for own in by_name.values() if not _reads_in_order(system, own) for given in own]
        last: dict[Ref, Assignment] = {}
        for part in (part for given in unclear for part in _elements(system, given)):
            # A total cancels the earlier values of its stages.
            for stage in system.stages.get(part.target.name, ()):
                last.pop(Ref(stage, part.target.subscripts), None)
            last[part.target] = part
        rewritten = {given.target.name for given in unclear}
        return [*(given for given in system.initial if given.target.name not in rewritten), *last.values()]

    def _compartments(self) -> Iterator[Statement]:
        for _, alike in itertools.groupby(self._system.compartments, lambda compartment: compartment.description):
            members = list(alike)
            listed = (self._phrases.declared(c.name, c.domain) + " in [-inf, inf]" * c.signed for c in members)
            yield _stated(members[0], f"compartments {', '.join(listed)}")

    def _parameter(self, parameter: Parameter) -> Statement:
        text = f"param {self._phrases.declared(parameter.name, parameter.domain)}"
        if parameter.value is not None:
            text += f" = {self._phrases.value(parameter.value, parameter.domain)}"
        if parameter.lower != 0 or parameter.upper is not None:
            text += f" in {range_text(parameter)}"
        return _stated(parameter, text)

    def _definition(self, keyword: str, formula: Formula) -> Statement:
        declared = self._phrases.declared(formula.name, formula.domain)
        return _stated(formula, f"{keyword} {declared} = {self._phrases.formula(formula.value)}")

    def _flows(self) -> Iterator[Statement]:
        for _, alike in itertools.groupby(self._system.flows, _shared):
            flows = list(alike)
            name = flows[0].group if len(flows) > 1 or not flows[0].group else flows[0].name
            yield _stated(flows[0], self._phrases.flow(name or "", flows))


def is_name(text: str) -> bool:
    """A model that states no name has its file's, which may not be one."""
    return text.isidentifier() and text not in RESERVED


def as_name(text: str) -> str:
    """The nearest name, such as `my_model` for `my-model`."""
    name = "".join(character if f"_{character}".isidentifier() else "_" for character in text)
    return name if is_name(name) else f"model_{name}"


def _reads_in_order(system: System, assignments: list[Assignment]) -> bool:
    stages = system.stages.get(system.compartment_of(assignments[0].target.name), ())
    names = Names(Path(), kinds=dict.fromkeys(stages, "stage"))
    return list(general_first(names, assignments)) == assignments and not names.faults


def _elements(system: System, given: Assignment) -> Iterator[Assignment]:
    members = Evaluator(system, {}).members(given.domain)
    for row in range(members.count):
        pairs = zip(given.domain.bindings, members.member(row), strict=True)
        fixed = {binding.variable: Subscript(None, position) for binding, position in pairs}
        yield Assignment(Domain(), cast(Ref, rebound(given.target, fixed)), rebound(given.value, fixed))


def _shared(flow: Flow) -> object:
    """What the flows of one statement with several sources have in common."""
    sources = "_".join(term.compartment.name for term in flow.sources)
    if flow.name != f"{flow.group}.{sources}":
        return object()
    law = flow.stay or flow.per_capita or (flow.rate,)
    return flow.group, flow.domain, flow.targets, law, flow.description


def _stated(declaration: Declaration, text: str) -> Statement:
    return Statement(text, declaration.description, declaration.span)


def _labels(index: Index) -> str:
    if index.is_numeric and len(index.labels) > 1:
        return f"{index.labels[0]}..{index.labels[-1]}"
    return ", ".join(map(label_text, index.labels))


def _moved(path: Path, folder: StrPath | None) -> str:
    """The path of a data file, for a spec in `folder`."""
    try:
        # Links are resolved first, since `..` leaves the folder that a link points to.
        found = path.resolve() if folder is None else os.path.relpath(path.resolve(), Path(folder).resolve())
    except ValueError:
        # No relative path leads from one Windows drive to another.
        found = path.resolve()
    return Path(found).as_posix()


def _wrapped(text: str) -> str:
    if len(text) <= _WIDTH:
        return text
    return "\n".join(itertools.chain.from_iterable(map(_broken, text.split("\n"))))


def _broken(line: str) -> Iterator[str]:
    """Each piece ends at the loosest joint that fits and leaves it a third full, or else at the next one."""
    tightness = dict(_joints(line))
    ends, first, indent = list(tightness), 0, ""
    while len(indent) + len(line) - first > _WIDTH:
        room = first + _WIDTH - len(indent)
        low, high = bisect(ends, first + _WIDTH // 3), bisect(ends, room)
        if low == len(ends):
            break
        end = min(reversed(ends[low : max(high, low + 1)]), key=tightness.__getitem__)
        yield indent + line[first:end].rstrip()
        first, indent = end, "    "
    yield indent + line[first:]


def _joints(line: str) -> Iterator[tuple[int, tuple[int, int]]]:
    """Where a line may end, and how tightly it holds together there."""
    depth = 0
    for found in _PIECE.finditer(line):
        depth += (found[0] in "([") - (found[0] in ")]")
        if found[0] in _JOINTS:
            yield found.end(), (depth, _JOINTS.index(found[0].replace("-", "+")))

"""The writer, which turns a checked model into the text of a spec that reads back as an equal model."""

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
from compartc._front.checking.declarations import sort_assignments
from compartc._front.checking.symbol_table import SymbolTable
from compartc._front.statement_printer import StatementPrinter
from compartc._model.elements import quoted
from compartc._model.evaluate import Evaluator
from compartc._model.expression import Domain, Ref, Subscript
from compartc._model.flow_rates import flow_of_rate
from compartc._model.notation import RESERVED, decimal, label_text
from compartc._model.system import Assignment, Declaration, Flow, Formula, Index, Parameter, System
from compartc._model.units import model_unit
from compartc._model.values import range_text
from compartc._model.walk import substitute_variables

_WIDTH = 100
# A long line may be broken after these, which are listed from the lowest precedence to the highest.
_BREAK_AFTER = (" @ ", ": ", ", ", " else ", " or ", " and ", " + ", " - ", " / ", " * ")
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*"|[][()]|' + "|".join(map(re.escape, _BREAK_AFTER)))


class Statement(NamedTuple):
    """One statement of a spec. `str` wraps its text and adds the description."""

    text: str
    description: str = ""
    # The place of the declaration in the source of the model that is being written.
    span: Span | None = None

    def __str__(self) -> str:
        return _wrap(self.text) + (f" {quoted(self.description)}" if self.description else "")


def spec_text(system: System, folder: StrPath | None = None) -> str:
    """Return the text of a spec to be saved in `folder`. Data paths are relative to it, or absolute if it is None."""
    return "\n\n".join("\n".join(map(str, part)) for part in Writer(system, folder).sections()) + "\n"


class Writer:
    """Writes the statements of a model. `folder` is as in `spec_text`."""

    def __init__(self, system: System, folder: StrPath | None = None) -> None:
        self._system = system
        self._printer = StatementPrinter(
            system, lambda path: _relative_path(Path(system.folder, path.replace("\\", "/")), folder)
        )

    def sections(self, flows: list[Statement] | None = None) -> list[list[Statement]]:
        """Return all the statements, in the groups that blank lines separate. `flows` replaces the model's own."""
        system = self._system
        sections = [
            [*self._heading()],
            [_statement(index, f"index {index.name} = {_labels(index)}") for index in system.indices],
            [*self._compartments(), *self.infected()],
            [self._parameter(parameter) for parameter in system.parameters],
            [*self.noises(), *self._lets()],
            flows or [*self._flows()],
            [_statement(event, self._printer.event(event)) for event in system.events],
            [*self._initial_statements()],
            [*self.outputs(), *self.analyses()],
            [*self.observations_and_priors()],
            self.scenarios(),
        ]
        return [section for section in sections if section]

    def infected(self) -> list[Statement]:
        return [Statement(f"infected {', '.join(self._system.infected)}")] if self._system.infected else []

    def outputs(self) -> list[Statement]:
        return [self._definition("output", output) for output in self._system.outputs]

    def analyses(self) -> Iterator[Statement]:
        """Yield the `disease_free` and `reproduction` statements."""
        for stated in self._system.disease_free:
            yield _statement(stated, f"disease_free {self._printer.assignment(stated)}")
        for number in self._system.reproductions:
            compartments, flows = ", ".join(number.compartments), ", ".join(number.flows)
            yield _statement(number, f"reproduction {number.name} of {compartments} by {flows}")

    def noises(self) -> Iterator[Statement]:
        for noise in self._system.noises:
            declared = self._printer.heading(noise.name, noise.domain)
            yield _statement(noise, f"noise {declared} with sd {self._printer.formula(noise.sd)}")

    def observations_and_priors(self) -> Iterator[Statement]:
        for observed in self._system.observations:
            declared = self._printer.heading(observed.name, observed.domain)
            yield _statement(observed, f"observe {declared} ~ {self._printer.distribution(observed.distribution)}")
        for prior in self._system.priors:
            yield _statement(prior, self._printer.prior(prior))

    def scenarios(self) -> list[Statement]:
        return [
            _statement(
                scenario,
                f"scenario {scenario.name}: {', '.join(map(self._printer.assignment, scenario.assignments))}",
            )
            for scenario in self._system.scenarios
        ]

    def _heading(self) -> Iterator[Statement]:
        system = self._system
        valid = all(map(is_name, system.name.split(".")))
        yield _statement(system, f"model {system.name if valid else as_name(system.name)}")
        if system.time_unit:
            origin = system.start_date or (system.start_time and decimal(system.start_time))
            yield Statement(f"time {system.time_unit}" + (f" from {origin}" if origin else ""))

    def _lets(self) -> Iterator[Statement]:
        """Yield the `let`s that the spec wrote, and not those that stand for a noise or the rate of a flow."""
        noises = {noise.name for noise in self._system.noises}
        for let in self._system.lets:
            if let.name not in noises and not flow_of_rate(let.name):
                yield self._definition("let", let)

    def _initial_statements(self) -> Iterator[Statement]:
        for given in self._initial():
            yield _statement(given, f"init {self._printer.assignment(given)}")
        if self._system.starts_at_equilibrium:
            yield Statement("init at equilibrium")

    def _initial(self) -> Sequence[Assignment]:
        """Return initial values that mean the same when they are read back.

        In a spec, an element's value overrides its family's. In a model, a value that was set later overrides both.
        Where the two orders differ, the values are written element by element.
        """
        system = self._system
        by_name: dict[str, list[Assignment]] = {}
        for given in system.initial:
            by_name.setdefault(system.compartment_of(given.target.name), []).append(given)
        reordered = [given for own in by_name.values() if not _survives_sorting(system, own) for given in own]
        last: dict[Ref, Assignment] = {}
        for part in (part for given in reordered for part in _by_element(system, given)):
            # A total cancels the earlier values of its stages.
            for stage in system.stages.get(part.target.name, ()):
                last.pop(Ref(stage, part.target.subscripts), None)
            last[part.target] = part
        rewritten = {given.target.name for given in reordered}
        return [*(given for given in system.initial if given.target.name not in rewritten), *last.values()]

    def _compartments(self) -> Iterator[Statement]:
        for _, group in itertools.groupby(self._system.compartments, lambda compartment: compartment.description):
            members = list(group)
            listed = (self._printer.heading(c.name, c.domain) + " in [-inf, inf]" * c.signed for c in members)
            yield _statement(members[0], f"compartments {', '.join(listed)}")

    def _parameter(self, parameter: Parameter) -> Statement:
        text = f"param {self._printer.heading(parameter.name, parameter.domain)}"
        if parameter.value is not None:
            text += f" = {self._printer.value(parameter.value, parameter.domain)}"
        elif parameter.unit:
            text += f" {parameter.unit.text()}"
        if parameter.lower != 0 or parameter.upper is not None:
            text += f" in {range_text(parameter)}"
            if parameter.unit and parameter.unit.scale != 1:
                text += f" {model_unit(parameter.unit.dimension, self._system.time_unit).text()}"
        return _statement(parameter, text)

    def _definition(self, keyword: str, formula: Formula) -> Statement:
        declared = self._printer.heading(formula.name, formula.domain)
        return _statement(formula, f"{keyword} {declared} = {self._printer.formula(formula.value)}")

    def _flows(self) -> Iterator[Statement]:
        forks = {fork.name: fork for fork in self._system.forks}
        for _, group in itertools.groupby(self._system.flows, _statement_key):
            flows = list(group)
            if fork := forks.get(flows[0].fork or ""):
                yield _statement(flows[0], self._printer.fork(fork, flows))
                continue
            name = flows[0].group if len(flows) > 1 or not flows[0].group else flows[0].name
            yield _statement(flows[0], self._printer.flow(name or "", flows))


def is_name(text: str) -> bool:
    """Tell whether `text` is a valid name. A model without a `model` line has its file's name, which may not be."""
    return text.isidentifier() and text not in RESERVED


def as_name(text: str) -> str:
    """Return the nearest valid name, such as `my_model` for `my-model`."""
    name = "".join(character if f"_{character}".isidentifier() else "_" for character in text)
    return name if is_name(name) else f"model_{name}"


def _survives_sorting(system: System, assignments: list[Assignment]) -> bool:
    """Tell whether the checker would accept these assignments to one compartment and leave them in this order."""
    stages = system.stages.get(system.compartment_of(assignments[0].target.name), ())
    names = SymbolTable(Path(), kinds=dict.fromkeys(stages, "stage"))
    return list(sort_assignments(names, assignments)) == assignments and not names.diagnostics


def _by_element(system: System, given: Assignment) -> Iterator[Assignment]:
    """Yield one assignment for each member of the domain of `given`."""
    members = Evaluator(system, {}).members(given.domain)
    for row in range(members.count):
        pairs = zip(given.domain.bindings, members.member(row), strict=True)
        fixed = {binding.variable: Subscript(None, position) for binding, position in pairs}
        yield Assignment(
            Domain(), cast(Ref, substitute_variables(given.target, fixed)), substitute_variables(given.value, fixed)
        )


def _statement_key(flow: Flow) -> object:
    """Return a key that is equal for flows that can be written as one statement, with several sources or branches."""
    if flow.fork:
        return flow.fork
    sources = "_".join(term.compartment.name for term in flow.sources)
    if flow.name != f"{flow.group}.{sources}":
        return object()
    law = flow.stay or flow.per_capita or (flow.rate,)
    return flow.group, flow.domain, flow.targets, law, flow.description


def _statement(declaration: Declaration, text: str) -> Statement:
    return Statement(text, declaration.description, declaration.span)


def _labels(index: Index) -> str:
    if index.is_numeric and len(index.labels) > 1:
        return f"{index.labels[0]}..{index.labels[-1]}"
    return ", ".join(map(label_text, index.labels))


def _relative_path(path: Path, folder: StrPath | None) -> str:
    """Return the path of a data file as a spec in `folder` should write it."""
    try:
        # Links are resolved first, since `..` leaves the folder that a link points to.
        found = path.resolve() if folder is None else os.path.relpath(path.resolve(), Path(folder).resolve())
    except ValueError:
        # No relative path leads from one Windows drive to another.
        found = path.resolve()
    return Path(found).as_posix()


def _wrap(text: str) -> str:
    if len(text) <= _WIDTH:
        return text
    return "\n".join(itertools.chain.from_iterable(map(_break_line, text.split("\n"))))


def _break_line(line: str) -> Iterator[str]:
    """Break a long line at the points of lowest precedence that leave each piece at least a third full.

    If no such point fits within the width, the piece ends at the next one.
    """
    precedence = dict(_break_points(line))
    ends, first, indent = list(precedence), 0, ""
    while len(indent) + len(line) - first > _WIDTH:
        room = first + _WIDTH - len(indent)
        low, high = bisect(ends, first + _WIDTH // 3), bisect(ends, room)
        if low == len(ends):
            break
        end = min(reversed(ends[low : max(high, low + 1)]), key=precedence.__getitem__)
        yield indent + line[first:end].rstrip()
        first, indent = end, "    "
    yield indent + line[first:]


def _break_points(line: str) -> Iterator[tuple[int, tuple[int, int]]]:
    """Yield each offset where the line may be broken, with its bracket depth and the rank of its operator."""
    depth = 0
    for found in _TOKEN.finditer(line):
        depth += (found[0] in "([") - (found[0] in ")]")
        if found[0] in _BREAK_AFTER:
            yield found.end(), (depth, _BREAK_AFTER.index(found[0].replace("-", "+")))

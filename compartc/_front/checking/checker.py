"""The checker's driver, which turns the statements of a spec into a model and reports all its errors together."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from compartc._base.errors import Diagnostic, Source, Span, SpecError, UsageError, issue_warning
from compartc._base.limits import ELEMENTS, HELD_NUMBERS, MODEL_LABELS
from compartc._front.checking import declarations, events, flows, formulas, lints, noise, observations
from compartc._front.checking.completeness import lost_entries
from compartc._front.checking.literals import date, exact_number
from compartc._front.checking.scope_check import ScopeChecker, check_scopes
from compartc._front.checking.stage_lints import doubtful_stages
from compartc._front.checking.symbol_table import SymbolTable, description, error_at
from compartc._front.checking.user_functions import declare_functions
from compartc._front.checking.validation import FormulaValidator, validate
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.parser import parse, parse_formula
from compartc._model.dimensions import Dimensions
from compartc._model.expression import ONE, Domain, Expr
from compartc._model.flow_rates import rate_let, rate_name
from compartc._model.rewriting import Role, Site
from compartc._model.system import Assignment, Compartment, Formula, Parameter, Reproduction, Scenario, System

T = TypeVar("T")
U = TypeVar("U")

_MOST_DIAGNOSTICS = 200
_KINDS = {"compartments": "compartment", "params": "param", "lets": "let", "outputs": "output", "noise": "noise"}


class CheckResult(NamedTuple):
    """A model and all its diagnostics, in the order of their places.

    If there are errors, the model is partial. It lacks the statements that have them, and those that depend
    on a declaration that has one. A compartment, parameter, `let` or output whose own definition failed is a
    parameter without a value, so every `Ref` still resolves. Such a model is for inspection only: its formulas
    may be out of order or cyclic, and may count a flow that it lacks.
    """

    system: System
    diagnostics: tuple[Diagnostic, ...]


def check(source: Source, folder: Path, warnings: Iterable[Diagnostic] = ()) -> System:
    """Return the model that `source` describes, with its warnings, or raise a `SpecError` if it has errors."""
    system, diagnostics = check_partial(source, folder, warnings)
    if _has_errors(diagnostics):
        raise SpecError(*diagnostics)
    return replace(system, warnings=diagnostics)


def check_partial(source: Source, folder: Path, warnings: Iterable[Diagnostic] = ()) -> CheckResult:
    """Check `source` without raising, and return as much of its model as could be built.

    Data paths are relative to `folder`. `warnings` are those already found in decoding the file.
    """
    parsed = parse(source)
    names = SymbolTable(folder, diagnostics=[*warnings, *parsed.diagnostics], unparsed=parsed.unparsed_names)
    system = System(Path(source.name).stem, (), ())
    # An error that gets this far means that the model exceeds a limit on its size, so checking stops.
    with names.collecting():
        system = _with_placeholders(_ModelBuilder(source, names, parsed.statements).build(), names)
        system = _checked_as_a_whole(system, names)
    if not _has_errors(names.diagnostics):
        names.diagnostics += lost_entries(parsed.statements, system)
    return CheckResult(system, _sorted_by_place(names.diagnostics))


def check_formula(system: System, source: Source, role: Role, domain: Domain, like: Expr | None = None) -> Expr:
    """Check a formula that is given after loading, such as a stopping condition or the text of a setting.

    `role` says what it may read, and `domain` binds its index variables. Data paths are relative to the working
    directory. If the formula has a unit, it must have the dimension of `like`. Errors are raised as a `UsageError`.
    """
    syntax = parse_formula(source, system.time_unit)
    if isinstance(syntax, Diagnostic):
        raise UsageError(syntax)
    names, site = SymbolTable.of(system), Site(role, domain, Span(source, 1))
    names.folder = Path().absolute()
    with names.collecting():
        scope = {binding.variable: binding for binding in domain.bindings}
        if role in ("setting", "initial"):
            node = formulas.value(names, syntax, scope, domain.bindings)
        else:
            node = formulas.formula(names, syntax, scope)
        node = ScopeChecker(system, (*system.lets, *system.outputs)).check(node, site)
        FormulaValidator(system).check(node, site)
        if names.has_units and like:
            names.diagnostics += Dimensions(system).clashes_of(node, like, site.span)
        if not _has_errors(names.diagnostics):
            for warning in names.diagnostics:
                issue_warning(warning)
            return node
    raise UsageError(*names.diagnostics)


def _checked_as_a_whole(system: System, names: SymbolTable) -> System:
    """Run the checks that need the whole model, and return it with its formulas in order if they can be."""
    diagnostics = names.diagnostics
    complete = not _has_errors(diagnostics)
    if complete:
        diagnostics += _empty_model_errors(system)
    if scoped := check_scopes(system, diagnostics):
        before = len(diagnostics)
        validate(scoped, diagnostics)
        # The lints evaluate formulas, which a subscript out of range or a huge number would prevent.
        if not any(found.code in ("E217", "E232", "E233") for found in diagnostics[before:]):
            for lint in (
                lints.suspicious_flows,
                lints.overwritten_actions,
                lints.empty_domains,
                lints.incomplete_forks,
                doubtful_stages,
                noise.doubtful_randomness,
            ):
                diagnostics += lint(scoped)
            if names.has_units and not _has_errors(diagnostics):
                diagnostics += Dimensions(scoped).clashes
    if complete:
        diagnostics += lints.unused(system, names.used)
    return scoped or system


def _has_errors(diagnostics: Iterable[Diagnostic]) -> bool:
    return any(found.severity == "error" for found in diagnostics)


def _sorted_by_place(diagnostics: list[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Sort diagnostics by place and remove repeats. If there are too many, errors are kept before warnings."""
    distinct = {(d.code, d.message, d.file, d.line, d.column): d for d in diagnostics}
    kept = sorted(distinct.values(), key=lambda d: d.severity)[:_MOST_DIAGNOSTICS]
    return tuple(sorted(kept, key=lambda d: (d.line or 0, d.column or 0)))


def _empty_model_errors(system: System) -> list[Diagnostic]:
    if system.outputs or (system.compartments and (system.flows or system.events)):
        return []
    missing, example = (
        ("flows", "flow S -> I @ beta * S * I") if system.compartments else ("compartments", "compartments S, I, R")
    )
    return [Diagnostic("E218", f"the model has no {missing}", system.span, f"add a line such as `{example}`")]


def _with_placeholders(system: System, names: SymbolTable) -> System:
    """Add a parameter without a value for each name whose definition has an error, so that its readers resolve."""
    domains = dict(names.families)
    for flow, domain in (member for members in names.flows.values() for member in members):
        if rate_name(flow) in names.used:
            domains[rate_name(flow)] = domain
    failed = [Parameter(name, domain) for name, domain in domains.items() if name not in system.family]
    return replace(system, parameters=(*system.parameters, *failed)) if failed else system


class _ModelBuilder:
    """Builds a `System` from the statements that have no errors, and records the errors of the others in `names`."""

    def __init__(self, source: Source, names: SymbolTable, statements: list[Syntax]) -> None:
        self.source = source
        self.names = names
        self.in_order = statements
        self.statements: dict[str, list[Syntax]] = defaultdict(list)
        for statement in statements:
            self.statements[statement.kind].append(statement)

    def build(self) -> System:
        """Declare every name first, since statements come in any order, and then check each statement."""
        names = self.names
        title, text = self._single_statement("model") or (None, None)
        self._declare_time()
        self._declare_indices()
        items = self._declare_families()
        flows.declare_stages(names, self.statements["flow"])
        named_flows = list(flows.declare_flows(names, self.statements["flow"]))
        numbered_events = [(statement, number) for number, statement in enumerate(self.statements["event"], 1)]
        self._note_valueless_names()
        declare_functions(names, self.statements["function"])
        functions = self._check_each(formulas.user_function, self._function_names())
        checked_flows = self._check_each(lambda _, named: flows.flows(names, *named), named_flows)
        noises = self._check_each(noise.noise, items["noise"])
        means = (Formula(n.name, n.domain, ONE, description=n.description, span=n.span) for n in noises)
        system = System(
            name=title.text if title else Path(self.source.name).stem.strip("<>"),
            description=description(text),
            span=(title and title.span) or Span(self.source, 1),
            time_unit=names.time_unit,
            start_date=names.start_date,
            start_time=names.start_time,
            folder=str(names.folder),
            indices=tuple(names.indices.values()),
            compartments=self._compartments(items["compartment"]),
            parameters=self._check_each(declarations.parameter, items["param"]),
            lets=(*means, *self._check_each(declarations.definition, items["let"])),
            outputs=self._check_each(declarations.definition, items["output"]),
            flows=_flatten(checked.flows for checked in checked_flows),
            forks=_flatten(checked.forks for checked in checked_flows),
            noises=noises,
            observations=self._check_each(observations.observation, self.statements["observe"]),
            priors=self._check_each(observations.prior, self.statements["prior"]),
            functions=functions,
            events=_flatten(self._check_each(lambda _, pair: events.events(names, *pair), numbered_events)),
            initial=self._assignments(self._entries("init"), "compartment", "stage"),
            starts_at_equilibrium=bool(self.statements["init_equilibrium"]),
            disease_free=self._assignments(self._entries("disease_free"), "compartment", "stage"),
            infected=self._infected(),
            reproductions=self._check_each(self._reproduction, self.statements["reproduction"]),
            scenarios=self._check_each(self._scenario, self.statements["scenario"]),
        )
        # A flow with an error is missing, and the checks that follow look up every flow that is listed.
        listed = (replace(n, flows=tuple(f for f in n.flows if f in system.flow)) for n in system.reproductions)
        rates = tuple(rate_let(system, flow) for flow in system.flows if rate_name(flow.name) in names.used)
        return replace(system, lets=system.lets + rates, reproductions=tuple(listed))

    def _function_names(self) -> list[Syntax]:
        declared = (statement.parts[0] for statement in self.statements["function"])
        return list({name.text: name for name in declared if name.text in self.names.functions}.values())

    def _note_valueless_names(self) -> None:
        nouns = {"reproduction": "a reproduction number", "scenario": "a scenario"}
        self.names.valueless = {s.parts[0].text: noun for kind, noun in nouns.items() for s in self.statements[kind]}
        for statement in self.statements["event"]:
            if name := flows.heading(statement.parts[0])[0]:
                self.names.valueless[name.text] = "an event"

    def _check_each(self, check_item: Callable[[SymbolTable, U], T], items: Iterable[U]) -> tuple[T, ...]:
        """Return the result of `check_item` for each item, leaving out the items that have an error."""
        checked = []
        for item in items:
            with self.names.collecting():
                checked.append(check_item(self.names, item))
        return tuple(checked)

    def _single_statement(self, kind: str) -> tuple[Syntax | None, ...] | None:
        """Return the parts of a statement that may appear only once, or None if it is absent."""
        for repeated in self.statements[kind][1:]:
            self.names.report("E202", f"a spec has one `{kind}` line", repeated, "remove one of them")
        return self.statements[kind][0].parts if self.statements[kind] else None

    def _entries(self, kind: str) -> list[Syntax]:
        """Return the assignments of all the `init` or all the `disease_free` statements."""
        return [item for statement in self.statements[kind] for item in statement.parts[0].parts]

    def _declare_time(self) -> None:
        unit, start, _ = self._single_statement("time") or (None, None, None)
        self.names.time_unit = unit.text if unit else None
        with self.names.collecting():
            if start and start.kind == "DATE":
                self.names.start_date = date(start).date().isoformat()
            elif start:
                self.names.start_time = exact_number(start)

    def _declare_indices(self) -> None:
        labels = 0
        for statement in self.statements["index"]:
            name = statement.parts[0]
            with self.names.declaring("index", [name.text]):
                self.names.indices[self.names.declare(name)] = index = declarations.index(self.names, statement)
                labels += len(index.labels)
            if labels > MODEL_LABELS:
                raise error_at("E232", f"the indices have more than the limit of {MODEL_LABELS:,} labels in all", name)

    def _declare_families(self) -> dict[str, list[Syntax]]:
        """Declare the compartments, parameters, `let`s, outputs and noises, and return their entries by kind."""
        names, declared = self.names, []
        for statement in self.in_order:
            entries = (statement,) if statement.kind == "noise" else statement.parts
            for item in entries if statement.kind in _KINDS else ():
                name = item.parts[0].parts[0]
                with names.declaring("name", [name.text]):
                    names.kinds[names.declare(name)] = _KINDS[statement.kind]
                    declared.append(item)
        items: dict[str, list[Syntax]] = defaultdict(list)
        for item in declared:
            name = item.parts[0].parts[0].text
            with names.declaring("name", [name]):
                names.families[name] = declarations.family_scope(names, item.parts[0])[0]
                items[names.kinds[name]].append(item)
        elements = sum(names.size(names.families[item.parts[0].parts[0].text], item) for item in items["param"])
        if elements > HELD_NUMBERS:
            message = f"the parameters have {elements:,} elements in all; the limit is {HELD_NUMBERS:,}"
            raise error_at("E232", message, items["param"][-1].parts[0].parts[0], "use fewer groups")
        return items

    def _compartments(self, items: list[Syntax]) -> tuple[Compartment, ...]:
        # A description covers the names before it on its line, back to the last description.
        texts: dict[int, Syntax | None] = {}
        for statement in self.statements["compartments"]:
            text = None
            for item in reversed(statement.parts):
                texts[id(item)] = text = item.parts[2] or text
        checked = self._check_each(lambda names, item: declarations.compartment(names, item, texts[id(item)]), items)
        if (size := sum(self.names.size(c.domain, items[0]) for c in checked)) > ELEMENTS:
            message = f"the model has {size:,} compartments; the limit is {ELEMENTS:,}"
            raise error_at("E232", message, items[0], "use fewer groups")
        return checked

    def _assignments(self, items: Iterable[Syntax], *kinds: str) -> tuple[Assignment, ...]:
        """Check assignments whose targets must be of one of `kinds`, and sort them into the order of application."""
        checked = self._check_each(lambda names, item: declarations.assignment(names, item, *kinds), items)
        return declarations.sort_assignments(self.names, list(checked))

    def _infected(self) -> tuple[str, ...]:
        lists = (declarations.listed_compartments(self.names, s.parts[0]) for s in self.statements["infected"])
        return tuple(dict.fromkeys(_flatten(lists)))

    def _reproduction(self, names: SymbolTable, statement: Syntax) -> Reproduction:
        name, compartments, counted, text = statement.parts
        chosen = _flatten(self._check_each(flows.listed_flows, counted.parts))
        return Reproduction(
            names.declare(name, "reproduction number"),
            declarations.listed_compartments(names, compartments),
            tuple(dict.fromkeys(chosen)),
            description=description(text),
            span=name.span,
        )

    def _scenario(self, names: SymbolTable, statement: Syntax) -> Scenario:
        name, listed, text = statement.parts
        assignments = self._assignments(listed.parts, "param", "compartment", "stage")
        return Scenario(names.declare(name, "scenario"), assignments, description=description(text), span=name.span)


def _flatten(groups: Iterable[Iterable[T]]) -> tuple[T, ...]:
    return tuple(item for group in groups for item in group)

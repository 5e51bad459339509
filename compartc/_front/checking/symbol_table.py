"""The symbol table: what a spec has declared, and the diagnostics found so far."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from compartc._base.errors import Diagnostic, Span, SpecError, suggestion
from compartc._base.limits import ELEMENTS, VARIABLES
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.syntax_errors import reserved_word
from compartc._model.expression import Domain, Expr, Ref
from compartc._model.flow_rates import flow_of_rate
from compartc._model.system import Index, System, UserFunction

# Comparing a misspelt name with every known one is slow, so a large spec gets suggestions for its first errors only.
_MOST_COMPARISONS = 20_000


class CascadingError(Exception):
    """A statement cannot be checked because of an error that has already been reported."""


@dataclass
class SymbolTable:
    """The state that the checker builds up while it reads a spec. `folder` is where data paths start."""

    folder: Path
    time_unit: str | None = None
    start_date: str | None = None
    start_time: Fraction = Fraction(0)
    # Whether a unit has been read. Without one, dimensions are not checked.
    has_units: bool = False
    indices: dict[str, Index] = field(default_factory=dict)
    # The domain of each compartment, parameter, `let` and output.
    families: dict[str, Domain] = field(default_factory=dict)
    # Whether each of those is a "compartment", "param", "let", "output", "noise" or "stage".
    kinds: dict[str, str] = field(default_factory=dict)
    # The flows, with their domains, that a name refers to: one for `death.S`, and several for `death`.
    flows: dict[str, list[tuple[str, Domain]]] = field(default_factory=dict)
    # What each name of an event, a scenario or a reproduction number is, such as "an event", for hints.
    valueless: dict[str, str] = field(default_factory=dict)
    # The name of the flow statement that is being checked, for hints.
    current_flow: str | None = None
    # The spec's functions: the statement until it has been checked, and None if it has an error.
    functions: dict[str, Syntax | UserFunction | None] = field(default_factory=dict)
    # The arguments of the functions whose bodies are being checked, with the innermost function last.
    open_functions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # The size of the formulas that the checker has written out, for calls and for `max` and the like over an index.
    generated_nodes: int = 0
    diagnostics: list[Diagnostic] = field(default_factory=list)
    # The names in statements with a syntax error, any of which may be declared there.
    unparsed: set[str] = field(default_factory=set)
    # The names that formulas and brackets have read, including the `let`s that stand for `rate(flow)`.
    used: set[str] = field(default_factory=set)
    # Both are keyed by a namespace and a name.
    _declared: dict[tuple[str, str], Span | None] = field(default_factory=dict)
    _failed: set[tuple[str, str]] = field(default_factory=set)

    @classmethod
    def of(cls, system: System) -> SymbolTable:
        """Return the symbol table of a checked model, for a formula that is given after loading."""
        names = cls(Path(system.folder), system.time_unit, system.start_date, system.start_time)
        names.indices = dict(system.index)
        names.families = {name: family.domain for name, family in system.family.items() if not flow_of_rate(name)}
        groups = ("compartment", system.compartments), ("param", system.parameters), ("let", system.lets)
        names.kinds = {f.name: kind for kind, families in (*groups, ("output", system.outputs)) for f in families}
        names.kinds.update((noise.name, "noise") for noise in system.noises)
        names.valueless = {event.name: "an event" for event in system.events}
        names.kinds.update((stage, "stage") for stages in system.stages.values() for stage in stages)
        names.functions.update((function.name, function) for function in system.functions)
        for flow in system.flows:
            names.add_flow(flow.name, flow.group, flow.domain)
        return names

    def add_flow(self, name: str, group: str | None, domain: Domain) -> None:
        """Declare a flow under its own name and those of its groups, such as `leave` and `leave.I` for `leave.I.R`."""
        pieces = name.split(".")
        for key in {name, group or name, *(".".join(pieces[:count]) for count in range(1, len(pieces)) if group)}:
            self.flows.setdefault(key, []).append((name, domain))

    def domain_of(self, name: str, reader: Expr) -> Domain:
        """Return the domain of a family that `reader` reads, or of a flow that it counts or reads the rate of."""
        flow = flow_of_rate(name) if isinstance(reader, Ref) else name
        return dict(self.flows[flow])[flow] if flow else self.families.get(name, Domain())

    def report(self, code: str, message: str, place: Syntax, hint: str | None = None) -> None:
        self.diagnostics.append(Diagnostic(code, message, place.span, hint))

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Record an error raised in the block and continue after it, so that one check finds every error."""
        try:
            yield
        except SpecError as error:
            self.diagnostics += error.diagnostics
        except CascadingError:
            pass

    @contextlib.contextmanager
    def declaring(self, namespace: str, declared: Iterable[str]) -> Iterator[None]:
        """Collect errors in a block that declares names. If it fails, later uses of them are not reported again."""
        with self.collecting():
            try:
                yield
            except (SpecError, CascadingError):
                self._failed.update((namespace, name) for name in declared)
                raise

    def declare(self, name: Syntax, namespace: str = "name") -> str:
        """Return the text of a new name, or raise if it is not allowed or is already taken in `namespace`."""
        if namespace == "name" and name.text == "t":
            raise SpecError(reserved_word(name))
        if "." in name.text and namespace != "flow":
            raise error_at("E109", "a name cannot hold a dot", name, f"write `{name.text.replace('.', '_')}`")
        if first := self._declared.get((namespace, name.text)):
            noun = "" if namespace == "name" else f"the {namespace} "
            message = f"{noun}`{name.text}` is already declared, on line {first.line}"
            raise error_at("E202", message, name, "rename or remove one of them")
        self._declared[namespace, name.text] = name.span
        return name.text

    def unknown(self, noun: str, name: Syntax, known: Collection[str], hint: str | None = None) -> Exception:
        """Return the exception for a name that is not among `known`. `noun` says what it should have been.

        `hint` is used if the name is neither something else that the spec declares nor a near miss.
        """
        namespace = "name" if noun == "compartment" else noun
        if name.text in self.unparsed or (namespace, name.text) in self._failed:
            return CascadingError()
        if not (best := self._wrong_kind_hint(noun, name.text)):
            close = suggestion(name.text, known) if len(self.diagnostics) * len(known) < _MOST_COMPARISONS else None
            best = close if not hint or (close and close.startswith("did you")) else hint
        return error_at("E201", f"unknown {noun} `{name.text}`", name, best)

    def _wrong_kind_hint(self, noun: str, name: str) -> str | None:
        """Explain a name that the spec declares, but as another kind of thing than the `noun` expected."""
        declare = f"declare a parameter, as in `param {name} = 1`"
        if noun != "name":
            return None
        if name == self.current_flow:
            return f"`{name}` is the name of this flow; to use the name in its rate too, {declare}"
        if name in self.flows:
            return (
                f"`{name}` is a flow: write `rate({name})` for its present rate, "
                f"or `incidence({name})` to count it in an output; or {declare}"
            )
        if name in self.functions:
            return f"`{name}` is a function: write `{name}(...)` with its arguments"
        if name in self.indices:
            return f"`{name}` is an index; bind a variable to it, as in `[a in {name}]`"
        if self.valueless.get(name) == "an event":
            return f"`{name}` is an event, which has no value; to tell that it has fired, let it set a parameter"
        if name in self.valueless:
            return f"`{name}` is {self.valueless[name]}, which formulas cannot read; {declare}"
        return None

    def index(self, name: Syntax) -> Index:
        """Look up an index, and mark it as used."""
        if name.text not in self.indices:
            raise self.unknown("index", name, self.indices, f"declare it: `index {name.text} = first, second`")
        self.used.add(name.text)
        return self.indices[name.text]

    def size(self, domain: Domain, place: Syntax, limit: int = ELEMENTS) -> int:
        """Return the number of members of `domain`, or raise an error at `place` if it exceeds `limit`."""
        if len(domain.bindings) > VARIABLES:
            raise error_at("E232", f"this runs over more than the limit of {VARIABLES} indices", place)
        size = 1
        for binding in domain.bindings:
            size *= len(self.indices[binding.index].labels)
        if size > limit:
            raise error_at("E232", f"this has {size:,} elements; the limit is {limit:,}", place, "use fewer groups")
        return size


def error_at(code: str, message: str, place: Syntax, hint: str | None = None) -> SpecError:
    """Return an error that is located at a node of the syntax tree."""
    return SpecError._of(code, message, place.span, hint)


def description(string: Syntax | None) -> str:
    """Return the text of an optional description."""
    return string.text if string else ""

"""What a spec has declared, and the faults found so far, while it is being checked."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from compartc._base.errors import Diagnostic, Span, SpecError, suggestion
from compartc._base.limits import ELEMENTS, VARIABLES
from compartc._front.syntax.grammar import Syntax
from compartc._front.syntax.syntax_errors import reserved_word
from compartc._model.expression import Domain
from compartc._model.system import Index, System

# Searching every name for a spelling is slow, so a large spec gets hints for its first faults only.
_MOST_COMPARED = 20_000


class Excused(Exception):
    """A statement cannot be checked because of a fault that is already reported."""


@dataclass
class Names:
    folder: Path
    time_unit: str | None = None
    start_date: str | None = None
    indices: dict[str, Index] = field(default_factory=dict)
    # Compartments, parameters, `let`s and outputs.
    families: dict[str, Domain] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)
    # A flow's own name, or the name of several, and the flows that it stands for.
    flows: dict[str, list[tuple[str, Domain]]] = field(default_factory=dict)
    faults: list[Diagnostic] = field(default_factory=list)
    excused: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)
    _declared: dict[tuple[str, str], Span | None] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System) -> Names:
        """The names of a checked model, for a formula that is given later."""
        names = cls(Path(system.folder), system.time_unit, system.start_date, dict(system.index))
        names.families = {name: family.domain for name, family in system.family.items()}
        groups = ("compartment", system.compartments), ("param", system.parameters), ("let", system.lets)
        names.kinds = {f.name: kind for kind, families in (*groups, ("output", system.outputs)) for f in families}
        for flow in system.flows:
            names.add_flow(flow.name, flow.group, flow.domain)
        return names

    def add_flow(self, name: str, group: str | None, domain: Domain) -> None:
        for key in {name, group or name}:
            self.flows.setdefault(key, []).append((name, domain))

    def report(self, code: str, message: str, place: Syntax, hint: str | None = None) -> None:
        self.faults.append(Diagnostic(code, message, place.span, hint))

    @contextlib.contextmanager
    def collecting(self) -> Iterator[None]:
        """Note a fault in the block and carry on after it, so that all faults come at once."""
        try:
            yield
        except SpecError as error:
            self.faults += error.diagnostics
        except Excused:
            pass

    def declare(self, name: Syntax, namespace: str = "name") -> str:
        if namespace == "name" and name.text == "t":
            raise SpecError(reserved_word(name))
        if "." in name.text and namespace != "flow":
            raise fault("E109", "a name cannot hold a dot", name, f"write `{name.text.replace('.', '_')}`")
        if first := self._declared.get((namespace, name.text)):
            noun = "" if namespace == "name" else f"the {namespace} "
            message = f"{noun}`{name.text}` is already declared, on line {first.line}"
            raise fault("E202", message, name, "rename or remove one of them")
        self._declared[namespace, name.text] = name.span
        return name.text

    def unknown(self, noun: str, name: Syntax, known: Collection[str], hint: str | None = None) -> Exception:
        if name.text in self.excused:
            return Excused()
        close = suggestion(name.text, known) if len(self.faults) * len(known) < _MOST_COMPARED else None
        best = close if not hint or (close and close.startswith("did you")) else hint
        return fault("E201", f"unknown {noun} `{name.text}`", name, best)

    def index(self, name: Syntax) -> Index:
        if name.text not in self.indices:
            raise self.unknown("index", name, self.indices, f"declare it: `index {name.text} = first, second`")
        self.used.add(name.text)
        return self.indices[name.text]

    def size(self, domain: Domain, place: Syntax, limit: int = ELEMENTS) -> int:
        if len(domain.bindings) > VARIABLES:
            raise fault("E232", f"this runs over more than the limit of {VARIABLES} indices", place)
        size = 1
        for binding in domain.bindings:
            size *= len(self.indices[binding.index].labels)
        if size > limit:
            raise fault("E232", f"this has {size:,} elements; the limit is {limit:,}", place, "use fewer groups")
        return size


def fault(code: str, message: str, place: Syntax, hint: str | None = None) -> SpecError:
    return SpecError._of(code, message, place.span, hint)


def description(string: Syntax | None) -> str:
    return string.text if string else ""
